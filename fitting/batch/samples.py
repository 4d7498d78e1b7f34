"""Monte Carlo from a fit's covariance."""

from collections.abc import Sequence

import numpy as np
from jax.typing import ArrayLike

from fitting.estimation.parameters import ForceParameter
from fitting.preparation.modelling import build_model
from fitting.result import Result
from jaxorb.batch import Batch, propagate_many
from jaxorb.errors import InputError, warn
from jaxorb.orbit import Orbit


def propagate_samples(
    result: Result, times: ArrayLike | Sequence[float], count: int = 1000, seed: int = 0
) -> Batch:
    """Orbits drawn from a fit's uncertainty, at `times` in seconds from its epoch.

    Each draws its state, force parameters and random forces together, and is propagated in full.
    """
    estimate, fitted = result.answer()
    problem, seconds = estimate.problem, np.asarray(times, float)
    if count < 1 or not seconds.size or not np.isfinite(seconds).all():
        raise InputError("give a count of at least 1, and finite times.")
    span = min(float(seconds.min()), 0.0), max(float(seconds.max()), 0.0)
    model = build_model(result.data, result.scene, result.state, span)
    changes = np.random.default_rng(seed).standard_normal((count, fitted.root.shape[1])) @ fitted.root.T
    draws = estimate.x[: problem.scalars] + changes[:, : problem.scalars]

    values: dict[str, np.ndarray] = {}
    for column, parameter in enumerate(problem.parameters, start=6):
        if isinstance(parameter, ForceParameter):
            usual = np.asarray(fitted.model.parameter(parameter.target))
            own = values.setdefault(parameter.target, np.repeat(usual[None], count, axis=0))
            own[np.index_exp[:] + np.index_exp[parameter.index]] = draws[:, column]
    if problem.processes is not None and fitted.coefficients is not None:
        processes, model = problem.processes, problem.processes.added_to(model)
        wander = fitted.coefficients + changes[:, problem.scalars :].reshape(
            count, *fitted.coefficients.shape
        )
        each = [processes.values(coefficients) for coefficients in wander]
        values |= {name: np.stack([one[name] for one in each]) for name in each[0]}
        if span[0] < fitted.span[0] - processes.spacing or span[1] > fitted.span[1] + processes.spacing:
            warn(
                "random forces are drawn only over the fitted and compared data, so beyond them the "
                "samples spread too little."
            )
    options = problem.options
    return propagate_many(
        Orbit(draws[:, :6], result.epoch),
        model,
        seconds,
        parameters=values,
        tolerance=float(options.tolerance),  # type: ignore[arg-type]
        formulation=options.formulation,
        solver=options.solver,
    )
