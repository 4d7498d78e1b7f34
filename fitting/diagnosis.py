"""Whether an estimate can be trusted, and what a user should know about it."""

import numpy as np

from fitting.comparison import rms
from fitting.estimation.parameters import STATE_NAMES
from fitting.estimation.solve import Estimate
from fitting.residuals import COMPONENTS, Residuals

CONVERGED, UNDER_DETERMINED, DIVERGED, IMPACT = "converged", "under-determined", "diverged", "impact"
# Beyond this share of the position or speed, the error is no longer near an ellipsoid.
_LOOSEST = 3e-3
# A misfit of this share of the orbit's size is a wrong orbit, not a rough model.
_WORST_MISFIT = 3e-3
_FEWEST_TO_CHECK = 18  # measured values: three times the state's
_MOST_REJECTED = 0.2  # of one kind of measurement; more are no longer outliers
_GROSS = 50.0  # sigmas
_LARGEST_LASER_BIAS = 0.1  # m


def verdict(estimate: Estimate) -> tuple[str, str]:
    """The status, and a sentence that explains it."""
    problem, x = estimate.problem, estimate.x
    system = estimate.objective.linear(estimate.evaluation)
    if system.rows < len(system.free):
        known = sum(len(prior.root) for prior in estimate.objective.priors)
        return UNDER_DETERMINED, (
            f"{system.rows - known} measured values cannot fix {len(system.free) - known} unknowns. "
            "Give more data."
        )
    names = np.array([*STATE_NAMES, *(parameter.name for parameter in problem.parameters)])
    if not system.full_rank:
        scaled = system.root / (np.linalg.norm(system.root, axis=0) + 1e-300)
        blind = system.free[np.abs(np.linalg.svd(scaled)[2][-1]) > 0.1]
        listed = ", ".join(names[blind[blind < len(names)]])
        return (
            UNDER_DETERMINED,
            f"the data cannot tell these apart, or do not feel them: {listed}. "
            "Estimate fewer, or set a prior.",
        )

    radius = np.linalg.norm(x[:3])
    misfit = _misfit(estimate)
    if misfit > _WORST_MISFIT * radius:
        return DIVERGED, (
            f"the best orbit found misses the data by about {misfit:.3g} m. Check their units, frame and "
            "time scale, look for a burn, or give a better first orbit."
        )
    position, velocity = np.linalg.norm(estimate.root[:3]), np.linalg.norm(estimate.root[3:6])
    speed = max(np.linalg.norm(x[3:6]), np.sqrt(float(problem.model.body.gm) / radius))
    if position > _LOOSEST * radius or velocity > _LOOSEST * speed:
        return UNDER_DETERMINED, (
            f"the data leave the orbit open by {position:.3g} m and {velocity:.3g} m/s. Add a longer arc, "
            "another station or another kind of measurement, or trust a first orbit: "
            "--set prior.position=METRES --set prior.velocity=M/S."
        )
    if not estimate.converged:
        return DIVERGED, "the iterations did not settle. Give a better first orbit, or raise max_iterations."
    return CONVERGED, "the fit converged."


def doubt(residuals: dict[str, Residuals], burn: bool) -> str:
    """Why the model of a converged fit does not describe its data. Empty if it does."""
    reasons = ["the residuals show a burn"] if burn else []
    reasons += [
        f"{share:.0%} of the {kind.replace('_', ' ')} measurements are rejected"
        for kind, table in residuals.items()
        if (share := np.mean(~table.used)) > _MOST_REJECTED
    ]
    return ", and ".join(reasons)


def remarks(estimate: Estimate, residuals: dict[str, Residuals]) -> list[str]:
    """Warnings about wrong stations, outliers, and data too few to check the fit."""
    notes = []
    for table in residuals.values():
        wrong = [str(name) for name in np.unique(table.stations) if name and _mostly_rejected(table, name)]
        notes += [_wrong_station(table, name) for name in wrong]
        notes += _outliers(table, ~table.used & ~np.isin(table.stations, wrong))
    count = sum(table.values[table.used].size for table in residuals.values())
    if count < _FEWEST_TO_CHECK:
        notes.append(
            f"only {count} measured values are fitted, too few for the residuals to show an error. The "
            "sigmas rest on the noise assumed: state it with --set sigma.TYPE=VALUE, or give more data."
        )
    return notes + _odd_laser_biases(estimate)


def _mostly_rejected(table: Residuals, station: str) -> bool:
    return bool(np.mean(table.used[table.stations == station]) < 0.5)


def _wrong_station(table: Residuals, station: str) -> str:
    own = table.stations == station
    typical = np.median(np.linalg.norm(table.values[own], axis=1))
    return (
        f"station {station} is wrong as a whole: {np.sum(~table.used[own])} of its {own.sum()} {table.kind} "
        f"measurements are rejected, and typically miss by {typical:.3g} {COMPONENTS[table.kind][0]}. "
        "Check its coordinates, clock and bias."
    )


def _outliers(table: Residuals, rejected: np.ndarray) -> list[str]:
    """A few mild ones are usual, and are only listed with the residuals."""
    sizes = np.linalg.norm(table.values, axis=1) * rejected
    worst = int(sizes.argmax())
    if np.mean(rejected) < 0.1 and sizes[worst] <= _GROSS * np.linalg.norm(table.sigmas[worst]):
        return []
    source = f" from station {table.stations[worst]}" if table.stations[worst] else ""
    return [
        f"{rejected.sum()} of {len(rejected)} {table.kind} measurements are rejected as outliers. The worst"
        f"{source}, at {table.epochs[worst].iso('UTC', 0)} UTC, misses by {sizes[worst]:.3g} "
        f"{COMPONENTS[table.kind][0]}. residuals.csv marks each; --set reject=0 keeps them."
    ]


def _odd_laser_biases(estimate: Estimate) -> list[str]:
    """An estimated bias would otherwise hide a wrong station."""
    if not any(block.laser for block in estimate.problem.blocks):
        return []
    pairs = zip(
        estimate.problem.parameters, estimate.x[6:], np.linalg.norm(estimate.root[6:], axis=1), strict=False
    )
    return [
        f"station {parameter.name.partition('.')[2]} is wrong as a whole: its ranges have a bias of "
        f"{value:.2g} m, which the fit removes. Check its coordinates and calibration."
        for parameter, value, sigma in pairs
        if parameter.family == "range_bias" and abs(value) > _LARGEST_LASER_BIAS + 3 * sigma
    ]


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
