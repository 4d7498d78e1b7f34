"""Whether an estimate can be trusted, and what a user should know about it."""

import numpy as np

from fitting.estimators.covariance import looseness
from fitting.estimators.estimate import Estimate
from fitting.formats.conventions import rtn_axes
from fitting.formats.result_json import FitStatus
from fitting.problem.linear_system import LinearSystem
from fitting.results.comparison import rms
from fitting.results.doubts import LONG_RUN
from fitting.results.residuals import Residuals
from fitting.results.units import quantity
from jaxorb.errors import Note

#: A misfit of this share of the orbit's size is a wrong orbit, not a rough model.
WORST_MISFIT = 3e-3
#: The inflation of the noise for its correlation, under which residuals show no pattern.
NEARLY_WHITE = 1.2
#: Measured values under which the residuals cannot show an error: three times the state's.
FEWEST_TO_CHECK = 18
#: Sigmas from which a single outlier is worth a warning.
GROSS_OUTLIER = 50.0
_DIRECTIONS = np.array(
    [
        f"{axis} {part}"
        for part in ("position", "velocity")
        for axis in ("radial", "along-track", "cross-track")
    ]
)


def verdict(estimate: Estimate) -> tuple[FitStatus, str]:
    """The status, and a sentence that explains it."""
    problem, x = estimate.problem, estimate.x
    system, free = problem.system(estimate.evaluation), problem.unknowns.free
    if system.rows < len(free):
        known = sum(len(prior.root) for prior in problem.priors)
        return FitStatus.UNDER_DETERMINED, (
            f"{system.rows - known} measured values cannot fix {len(free) - known} unknowns. Give more data."
        )
    if not system.full_rank:
        return FitStatus.UNDER_DETERMINED, blind_message(system, np.array(problem.unknowns.names)[free])

    radius = np.linalg.norm(x[:3])
    misfit = _misfit(estimate)
    if misfit > WORST_MISFIT * radius:
        return FitStatus.DIVERGED, (
            f"the best orbit found misses the data by about {misfit:.3g} m. Check their units, frame and "
            "time scale, look for a burn, or give a better a priori orbit."
        )
    axes = np.nan_to_num(rtn_axes(x[None, :6])[0], nan=1.0)
    shares = looseness((axes @ estimate.root[:6].reshape(2, 3, -1)).reshape(6, -1), x, problem.model.body.gm)
    if (worst := np.linalg.norm(shares, axis=1).max()) > problem.strategy.loosest:
        position, velocity = np.linalg.norm(estimate.root[:3]), np.linalg.norm(estimate.root[3:6])
        loose = shares.ravel() > min(problem.strategy.loosest, worst / 2)
        return FitStatus.UNDER_DETERMINED, (
            f"the orbit is not observable in its {', '.join(_DIRECTIONS[loose])}: its sigmas are "
            f"{position:.3g} m and {velocity:.3g} m/s. Add a longer arc, "
            "another station or another kind of measurement, or trust an a priori orbit: "
            "--set prior.position=METRES --set prior.velocity=M/S."
        )
    if not estimate.converged:
        return (
            FitStatus.DIVERGED,
            "the iterations did not settle. Give a better a priori orbit, or raise max_iterations.",
        )
    return FitStatus.CONVERGED, "the fit converged."


def blind_message(system: LinearSystem, names: np.ndarray) -> str:
    """For a system that lacks full rank."""
    scaled = system.root / (np.linalg.norm(system.root, axis=0) + 1e-300)
    listed = ", ".join(names[np.abs(np.linalg.svd(scaled)[2][-1]) > 0.1])
    return f"the data cannot tell these apart, or do not feel them: {listed}. Estimate fewer, or set a prior."


def remarks(estimate: Estimate, residuals: dict[str, Residuals]) -> list[str]:
    """Warnings about wrong stations, outliers, and data too few to check the fit."""
    notes: list[str] = []
    for table in residuals.values():
        wrong = [str(name) for name in np.unique(table.stations) if name and _mostly_rejected(table, name)]
        notes += [Note(_wrong_station(table, name), "wrong-station") for name in wrong]
        notes += [
            Note(text, "outliers") for text in _outliers(table, ~table.used & ~np.isin(table.stations, wrong))
        ]
    count = sum(table.values[table.used].size for table in residuals.values())
    if count < FEWEST_TO_CHECK:
        text = (
            f"only {count} measured values are fitted, too few for the residuals to show an error. The "
            "sigmas rest on the noise assumed: state it with --set sigma.TYPE=VALUE, or give more data."
        )
        notes.append(Note(text, "few-data"))
    return notes


def _mostly_rejected(table: Residuals, station: str) -> bool:
    """One bad night is usual in astrometry, and is all that many observatories give."""
    used = table.used[table.stations == station]
    return bool(used.mean() < 0.5) and (table.kind != "astrometry" or len(used) > LONG_RUN)


def _wrong_station(table: Residuals, station: str) -> str:
    own = table.stations == station
    typical = np.median(np.linalg.norm(table.values[own], axis=1))
    return (
        f"station {station} is wrong as a whole: {np.sum(~table.used[own])} of its {own.sum()} {table.kind} "
        f"measurements are rejected, and typically miss by {quantity(typical, table.unit)}. "
        "Check its coordinates, clock and bias."
    )


def _outliers(table: Residuals, rejected: np.ndarray) -> list[str]:
    """A few mild ones are usual, and are only listed with the residuals."""
    sizes = np.linalg.norm(table.values, axis=1) * rejected
    worst = int(sizes.argmax())
    if np.mean(rejected) < 0.1 and sizes[worst] <= GROSS_OUTLIER * np.linalg.norm(table.sigmas[worst]):
        return []
    source = f" from station {table.stations[worst]}" if table.stations[worst] else ""
    return [
        f"{rejected.sum()} of {len(rejected)} {table.kind} measurements are rejected as outliers. The worst"
        f"{source}, at {table.epochs[worst].iso('UTC', 0)} UTC, misses by "
        f"{quantity(sizes[worst], table.unit)}. residuals.csv marks each; --set reject=0 keeps them."
    ]


def _misfit(estimate: Estimate) -> float:
    """The RMS of the residuals beyond five of their nominal sigmas, as metres of orbit."""
    excess, evaluation, noise = [], estimate.evaluation, estimate.noise
    for k, block in enumerate(estimate.problem.blocks):
        # A wrong orbit leaves a pattern in each pass. Without one, a large scatter is the stations' own.
        dense = len(block) > FEWEST_TO_CHECK * len(np.unique(block.passes)) and block.site_names[0]
        scale = max(noise.scales[k], 1.0) if dense and noise.inflation[k] < NEARLY_WHITE else 1.0
        beyond = np.maximum(np.abs(evaluation.residuals[k]) - 5 * scale * block.sigmas, 0)
        metres = beyond / np.where(evaluation.per_metre[k] > 0, evaluation.per_metre[k], np.inf)
        excess.append(metres[estimate.robust[k] > 0].ravel())
    return rms(np.concatenate(excess))
