"""Whether an estimate can be trusted, and what a user should know about it."""

import numpy as np

from fitting.comparison import rms
from fitting.estimation.parameters import STATE_NAMES
from fitting.estimation.solve import Estimate
from fitting.residuals import Residuals

CONVERGED, UNDER_DETERMINED, DIVERGED, IMPACT = "converged", "under-determined", "diverged", "impact"
# Beyond this share of the position or speed, the error is no longer near an ellipsoid.
_LOOSEST = 3e-3
# A misfit of this share of the orbit's size is a wrong orbit, not a rough model.
_WORST_MISFIT = 3e-3


def verdict(estimate: Estimate) -> tuple[str, str]:
    """The status, and a sentence that explains it."""
    problem, x = estimate.problem, estimate.x
    system = estimate.objective.linear(estimate.evaluation)
    if system.rows < len(system.free):
        return (
            UNDER_DETERMINED,
            f"{system.rows} measured values cannot fix {len(system.free)} unknowns. Give more data.",
        )
    names = np.array([*STATE_NAMES, *(parameter.name for parameter in problem.parameters)])
    if not system.full_rank:
        scaled = system.root / (np.linalg.norm(system.root, axis=0) + 1e-300)
        blind = system.free[np.abs(np.linalg.svd(scaled)[2][-1]) > 0.1]
        listed = ", ".join(names[blind[blind < len(names)]])
        return (
            UNDER_DETERMINED,
            f"the data cannot tell these apart, or do not feel them: {listed}. Estimate fewer, or set a prior.",
        )

    radius = np.linalg.norm(x[:3])
    misfit = _misfit(estimate)
    if misfit > _WORST_MISFIT * radius:
        return DIVERGED, (
            f"the best orbit found misses the data by about {misfit:.3g} m. Check their units, frame and time "
            "scale, look for a burn, or give a better first orbit."
        )
    position, velocity = np.linalg.norm(estimate.root[:3]), np.linalg.norm(estimate.root[3:6])
    speed = max(np.linalg.norm(x[3:6]), np.sqrt(float(problem.model.body.gm) / radius))
    if position > _LOOSEST * radius or velocity > _LOOSEST * speed:
        return UNDER_DETERMINED, (
            f"the data leave the orbit open by {position:.3g} m and {velocity:.3g} m/s. Add a longer arc, "
            "another station or another kind of measurement, or a first orbit with a prior."
        )
    if not estimate.converged:
        return DIVERGED, "the iterations did not settle. Give a better first orbit, or raise max_iterations."
    return CONVERGED, "the fit converged."


def remarks(residuals: dict[str, Residuals]) -> list[str]:
    """Warnings about stations that are wrong as a whole, and about heavy editing."""
    notes = []
    for kind, table in residuals.items():
        for station in np.unique(table.stations[table.stations != ""]):
            own = table.stations == station
            if np.mean(table.used[own]) < 0.5:
                offset = np.median(table.values[own], axis=0)
                notes.append(
                    f"station {station} is wrong as a whole: {np.sum(~table.used[own])} of its {own.sum()} {kind} "
                    f"measurements are rejected, with a median residual of {max(offset, key=abs):.4g} "
                    f"{table.summary()['unit']}. Check its coordinates, clock and bias."
                )
        if np.mean(table.used) < 0.9:
            notes.append(f"{np.mean(~table.used):.0%} of the {kind} measurements are rejected.")
    return notes


def _misfit(estimate: Estimate) -> float:
    """The RMS of the residuals beyond five of their nominal sigmas, as metres of orbit."""
    parts = (
        estimate.problem.blocks,
        estimate.evaluation.residuals,
        estimate.evaluation.per_metre,
        estimate.trust,
    )
    excess = [
        (np.maximum(np.abs(values) - 5 * block.sigmas, 0) / per_metre)[trust > 0].ravel()
        for block, values, per_metre, trust in zip(*parts, strict=True)
    ]
    return rms(np.concatenate(excess))
