"""Monte Carlo from a fit's covariance."""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np
from jax.typing import ArrayLike

from fitting.problem.unknowns import STATE
from fitting.results.fitted_orbit import FittedOrbit
from fitting.results.outcome import Outcome
from fitting.results.stored import load
from jaxorb.batch import Batch, propagate_many
from jaxorb.environment.epoch import as_seconds
from jaxorb.errors import InputError
from jaxorb.orbit import Orbit


def propagate_samples(
    result: Any, times: ArrayLike | Sequence[float], count: int = 1000, seed: int = 0
) -> Batch:
    """Orbits drawn from a fit's uncertainty, at `times` in seconds from its epoch, or at epochs.

    Each draws its state, force parameters and process noise together, and is propagated in full.
    `result` is what `fit` or `load` returned, or the path of a stored one without process noise.
    """
    result = load(result) if isinstance(result, str | os.PathLike) else result
    if (fitted := result.covering((0.0, 0.0))).stages is not None and not isinstance(result, Outcome):
        raise InputError(
            "a stored result cannot draw its process noise. Give what fit returned, or use predict."
        )
    seconds = np.asarray(as_seconds(times, result.reference.seconds), float)
    if count < 1 or not seconds.size or not np.isfinite(seconds).all():
        raise InputError("give a count of at least 1, and finite times.")
    fitted = fitted.over((min(float(seconds.min()), 0.0), max(float(seconds.max()), 0.0)))
    arc, (draws, coefficients) = fitted.arc, _draw(result, fitted, np.random.default_rng(seed), count)
    values: dict[str, np.ndarray] = {}
    for parameter, column in arc.unknowns.forces.items():
        usual = np.asarray(fitted.model.parameter(parameter.target))
        own = values.setdefault(parameter.target, np.repeat(usual[None], count, axis=0))
        own[np.index_exp[:] + np.index_exp[parameter.index]] = draws[:, column]
    if coefficients is not None:
        each = list(map(arc.process_values, draws, coefficients))
        values |= {name: np.stack([one[name] for one in each]) for name in each[0]}
    options: dict[str, Any] = {
        "tolerance": float(arc.tolerance),
        "formulation": arc.formulation,
        "solver": arc.solver,
    }
    return propagate_many(
        Orbit(draws[:, STATE], result.epoch), fitted.model, seconds, parameters=values, **options
    )


def _draw(
    result: Any, orbit: FittedOrbit, random: np.random.Generator, count: int
) -> tuple[np.ndarray, np.ndarray | None]:
    """Vectors (count, unknown), and any coefficients (count, process, knot) that go with them."""
    root = orbit.root if orbit.stages is None else result.answer()[0].dense_root()
    errors = np.zeros((count, len(orbit.x)))
    errors[:, : len(root)] = random.standard_normal((count, root.shape[1])) @ root.T
    if orbit.stages is None or orbit.coefficients is None:
        return orbit.x + errors, None
    fitted, kernels = orbit.processes.fitted, orbit.processes.kernels(np.arange(orbit.processes.knots))
    inside, changes = slice(fitted.start, fitted.stop), []
    own_errors = np.split(errors[:, orbit.arc.unknowns.scalars :], len(orbit.coefficients), axis=1)
    for variances, wanted in zip(orbit.stages.variances, own_errors, strict=True):
        # A draw of the prior at all knots, moved to agree with the draw at the fitted ones.
        covariance = np.tensordot(variances, kernels, 1)
        free = random.standard_normal((count, len(covariance))) @ np.linalg.cholesky(covariance).T
        gain = np.linalg.solve(covariance[inside, inside], covariance[inside])
        changes.append(free + (wanted - free[:, inside]) @ gain)
    return orbit.x + errors, orbit.coefficients + np.stack(changes, axis=1)
