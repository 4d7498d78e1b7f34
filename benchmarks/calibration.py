"""Whether the sigmas of a default fit hold: real orbits as the truth, with simulated tracking and errors.

python benchmarks/calibration.py SHARED [--part choose] [--draws N] [WORD ...]    the cells with these words
python benchmarks/calibration.py SHARED --fixes                                 correlated fixes
python benchmarks/calibration.py SHARED --lasers                                real ranges, a day withheld

The truths of the part "choose" may guide a default. Those of "report" are only reported.
"""

import argparse
import functools
import itertools
import warnings
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from interpolated import InterpolatedTrajectory

import fitting
import jaxorb
from fitting.formats.conventions import rtn_axes
from fitting.formats.records import Ephemeris, Track
from fitting.inputs.observations import catalogue
from fitting.jobs.simulate import Simulated
from fitting.measurements.simulate import simulate_tracks

HOUR, ARCSEC = 3600.0, np.radians(1 / 3600)
ORBITS = ("low", "medium", "geostationary", "eccentric")
#: The sigma of each type of measurement.
TRACKING: dict[str, dict[str, float]] = {
    "fixes": {"position": 3.0},
    "precise": {"position": 0.02},
    "radar": {"range": 10.0, "azel": np.radians(0.02)},
    "laser": {"range": 0.01},
    "angles": {"radec": 2 * ARCSEC},
    "doppler": {"range_rate": 0.01},
}
ERRORS = ("white", "correlated", "biased", "heavy-tailed")
CORRELATION_TIME = 900.0  # s
STATIONS = {
    "station": list("ABCDEF"),
    "latitude_deg": [48.0, -29.0, 35.0, 36.0, -26.0, -16.0],
    "longitude_deg": [11.0, 115.0, -117.0, 128.0, 28.0, -71.0],
    "height_m": [600.0, 250.0, 900.0, 100.0, 1400.0, 2500.0],
}


class Truth(NamedTuple):
    """A real orbit, fitted for some hours from `start` after its first epoch, and predicted for some more."""

    pattern: str  #: of its files
    object: str | None = None
    start: float = 0.0
    fitted: float = 24.0
    ahead: float = 24.0


def _navigation(first_day: int, *names: str) -> list[Truth]:
    """Not within an hour of a file's end, where it cannot be interpolated."""
    days = f"*/orbits/gnss-2019-04/*_2019[01][09][{first_day % 10}{(first_day + 1) % 10}]0000_*"
    return [Truth(days, name, 1.0, 22.0) for name in names]


_SENTINEL = "data/orbits/sentinel3a*/*"
TRUTHS: dict[str, dict[str, list[Truth]]] = {
    "choose": {
        "low": [Truth("data/orbits/swarm*/*2__2018100[67]*"), Truth(_SENTINEL, start=2.0)],
        "medium": _navigation(97, "G01", "E01"),
        "geostationary": _navigation(97, "C01", "C03"),
        "eccentric": _navigation(97, "E14", "J01"),
    },
    "report": {
        "low": [
            Truth(_SENTINEL, start=122.0),
            Truth("cases/shape/sentinel6a*/*.sp3.gz", fitted=13.0, ahead=12.0),
            Truth("cases/gnss/grace-a*/GRAA*", fitted=12.0, ahead=12.0),
            Truth("data/orbits/grace-c*/*trf*", fitted=12.0, ahead=11.9),
        ],
        "medium": _navigation(105, "G17", "R07", "E30", "C12"),
        "geostationary": _navigation(105, "C01", "C02", "C03", "C05"),
        "eccentric": _navigation(105, "E14", "E18", "J02", "J03"),
    },
}


@functools.cache
def _loaded(shared: Path, truth: Truth) -> tuple[InterpolatedTrajectory, Any]:
    """With times from the start of the fit."""
    data = fitting.read(sorted(shared.glob(truth.pattern), key=lambda path: path.name))
    parts = [own for own in data.records("ephemerides") if truth.object in (None, own.object)]
    epoch = parts[0].epochs[0] + (truth.start * HOUR + 120.0)
    return InterpolatedTrajectory.from_ephemerides(parts, epoch), epoch


def gauss_markov(times: np.ndarray, count: int, lasting: float, random: Any) -> np.ndarray:
    """(time, component), of unit variance."""
    values = random.normal(size=(len(times), count))
    for k, decay in enumerate(np.exp(-np.diff(times) / lasting), start=1):
        values[k] = decay * values[k - 1] + np.sqrt(1 - decay**2) * values[k]
    return values


def errors_of(kind: str, times: np.ndarray, count: int, random: Any) -> np.ndarray:
    """The same for one pass. A lasting error holds 96% of the variance."""
    white = random.normal(size=(len(times), count))
    if kind == "white":
        return white
    if kind == "heavy-tailed":
        return random.standard_t(3, white.shape) / np.sqrt(3)
    lasting = CORRELATION_TIME if kind == "correlated" else np.inf
    return np.sqrt(0.96) * gauss_markov(times, count, lasting, random) + 0.2 * white


def _positions(orbit: InterpolatedTrajectory, epoch: Any, times: np.ndarray, errors: np.ndarray) -> Simulated:
    """With these `errors` on the RTN axes."""
    states = np.asarray(orbit.state(times))
    moved = states[:, :3] + (errors[:, None] @ rtn_axes(states))[:, 0]
    fixes = Ephemeris("SIMULATED", epoch + times, moved, "GCRF", simulated=True)
    return Simulated(fixes, fixes, [])


@functools.cache
def _exact_tracks(shared: Path, truth: Truth, tracking: str, step: float) -> tuple[list[Track], tuple]:
    (orbit, epoch), network = _loaded(shared, truth), fitting.read([STATIONS])
    times, light = np.arange(0, truth.fitted * HOUR, step), 532e-9 if tracking == "laser" else None
    tracks = simulate_tracks(
        orbit, epoch, catalogue(network), list(TRACKING[tracking]), times, noise=False, wavelength=light
    )
    return tracks, tuple(network.records("stations"))


def _with_errors(track: Track, sigma: float, kind: str, random: Any) -> Track:
    errors = sigma * errors_of(
        kind, np.asarray(track.epochs - track.epochs[0]), track.values.shape[1], random
    )
    if errors.shape[1] == 2:
        errors[:, 0] /= np.cos(track.values[:, 1])
    return replace(track, values=track.values + errors, sigmas=None)


def judged(
    result: fitting.Result, orbit: InterpolatedTrajectory, epoch: Any, times: np.ndarray
) -> np.ndarray:
    """The RMS error, the RMS sigma, and the share of the `times` within three sigma."""
    found = result.predict(epoch + (times := times[orbit.covers(times)]))
    squares = np.sum((found.states[:, :3] - np.asarray(orbit.state(times))[:, :3]) ** 2, axis=1)
    variances = np.trace(found.covariances[:, :3, :3], axis1=1, axis2=2)
    return np.array([np.sqrt(squares.mean()), np.sqrt(variances.mean()), np.mean(squares < 9 * variances)])


def one_fit(shared: Path, truth: Truth, tracking: str, errors: str, draw: int = 0) -> tuple[np.ndarray, str]:
    """What `judged` gives in the arc and ahead, or NaN with no orbit; and any doubt or failure.

    Station data get the true state as a first guess, which spares the search. No sigma is stated.
    """
    (orbit, epoch), sigmas = _loaded(shared, truth), TRACKING[tracking]
    random = np.random.default_rng([draw, zlib.crc32(f"{truth}{tracking}{errors}".encode())])
    state, end, settings = np.asarray(orbit.state(0.0)), truth.fitted * HOUR, dict[str, Any]()
    low = np.linalg.norm(state[:3]) < 1e7
    if "position" in sigmas:
        times = np.arange(0, end, 60.0 if low else 300.0)
        data = _positions(orbit, epoch, times, sigmas["position"] * errors_of(errors, times, 3, random))
    else:
        exact, stations = _exact_tracks(shared, truth, tracking, 30.0 if low else 600.0)
        tracks = [_with_errors(track, sigmas[track.kind], errors, random) for track in exact]
        data = Simulated(None, None, tracks, stations)  # type: ignore[arg-type]
        settings = {"orbit": jaxorb.Orbit(state, epoch)} | (
            {"center_of_mass": 0.0} if tracking == "laser" else {}
        )
    result = fitting.fit(data, **settings)
    if not result.converged:
        return np.full((2, 3), np.nan), result.status
    spans = np.arange(0, end, 900.0), np.arange(end + 900.0, end + truth.ahead * HOUR - 900.0, 900.0)
    return np.array(
        [judged(result, orbit, epoch, times) for times in spans]
    ), result.doubt or "a burn" * bool(result.burns)


def summary(figures: np.ndarray) -> np.ndarray:
    """In the arc and ahead: the median error, the median sigma over error, and the share within 3 sigma."""
    found = figures[np.isfinite(figures[:, 0, 0])]
    ratios = found[..., 1] / found[..., 0]
    return np.c_[np.median(found[..., 0], axis=0), np.median(ratios, axis=0), found[..., 2].mean(axis=0)]


def table(shared: Path, part: str, draws: int, words: Sequence[str]) -> Iterator[str]:
    parts = (f"{part}, m | ratio | within" for part in ("In the arc", "Ahead"))
    yield f"| Orbit | Tracking | Errors | Fits | Doubts | {' | '.join(parts)} | Holds |"
    for cell in itertools.product(ORBITS, TRACKING, ERRORS):
        if set(words) <= set(cell):
            runs = itertools.product(TRUTHS[part][cell[0]], range(draws))
            figures, notes = zip(
                *(one_fit(shared, truth, *cell[1:], draw) for truth, draw in runs), strict=True
            )
            fitted, found = np.isfinite(np.array(figures)[:, 0, 0]), summary(np.array(figures))
            holds = np.all((found[:, 1] >= 0.7) & (found[:, 1] <= 2.5) & (found[:, 2] >= 0.95))
            cells = [f"{fitted.sum()}/{len(notes)}", str(sum(map(bool, np.array(notes)[fitted])))]
            cells += [f"{error:.2g} | {ratio:.1f} | {share:.0%}" for error, ratio, share in found]
            yield f"| {' | '.join([*cell, *cells, 'yes' if holds else 'no'])} |"


def against_the_true_model(shared: Path, draws: int) -> Iterator[str]:
    """Swarm A's fixes every 10 s, with errors of 3, 1.5 and 1.5 m in RTN and 0.5 m of white noise."""
    orbit, epoch = _loaded(shared, Truth("data/orbits/swarm*/*2__2018100[78]*"))
    every, sizes, body = np.arange(0, 24 * HOUR, 10.0), np.array([3.0, 1.5, 1.5]), {"mass": 430, "area": 1}
    for name, times, lasting in (
        ("10 minutes in 94", every[every % 5640 < 600], 900.0),
        ("continuous", every, 1800.0),
        ("continuous", every, 7200.0),
    ):
        rows = []
        for random in map(np.random.default_rng, range(draws)):
            errors = sizes * gauss_markov(times, 3, lasting, random) + random.normal(0, 0.5, (len(times), 3))
            fixes, own = _positions(orbit, epoch, times, errors), np.sqrt(np.mean(np.sum(errors**2, axis=1)))
            stated = {"correlated_sigma": sizes.tolist(), "correlation_time": lasting}
            found = [
                judged(fitting.fit(fixes, **body | more), orbit, epoch, every[::30]) for more in ({}, stated)
            ]
            rows.append([found[0][0] / own, found[1][0] / own, found[0][1] / found[0][0], found[0][2]])
        learned, told, ratio, _ = np.median(rows, axis=0)
        yield (
            f"{name}, over {lasting / 60:.0f} min: the orbit's error over the fixes' is {learned:.2f}, and "
            f"{told:.2f} with the errors stated; sigma over error {ratio:.2f}; "
            f"{np.mean(rows, axis=0)[3]:.1%} within 3 sigma"
        )


def withheld_ranges(shared: Path) -> Iterator[str]:
    """Each laser satellite's three or four days, and then the day after or before."""
    stations = sorted(shared.glob("data/slr/lageos1-2026-04/*.snx*"))
    for name in sorted({path.name.split("_")[0] for path in shared.glob("*/slr/*-2026-04/*_20260424.np2*")}):
        days = sorted(shared.glob(f"*/slr/*-2026-04/{name}_2026042[0-4].np2*"), key=lambda path: path.name)
        orbit, found = sorted(shared.glob(f"*/slr/*-2026-04/*.{name}.260425*"))[:1], []
        for fitted, withheld in (days[:-2], days[-2]), (days[:-1], days[-1]), (days[1:], days[0]):
            result = fitting.fit([*fitted, *orbit, *stations], compare=withheld)
            found.append(result.withheld["range"].summary())
        sizes, ratios = (np.array([own[key] for own in found]) for key in ("rms", "normalised_rms"))
        yield (
            f"{name}: RMS {np.round(100 * sizes, 1)} cm, normalised {ratios.round(2)}, and together "
            f"{np.sqrt(np.mean(ratios**2)):.2f}"
        )


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("shared", type=Path)
    parser.add_argument("words", nargs="*")
    parser.add_argument("--part", choices=TRUTHS, default="report")
    parser.add_argument("--draws", type=int)
    parser.add_argument("--fixes", action="store_true")
    parser.add_argument("--lasers", action="store_true")
    given = parser.parse_intermixed_args()
    warnings.simplefilter("ignore")
    if given.fixes:
        lines = against_the_true_model(given.shared, given.draws or 20)
    elif given.lasers:
        lines = withheld_ranges(given.shared)
    else:
        lines = table(given.shared, given.part, given.draws or 1, given.words)
    for line in lines:
        print(line, flush=True)


if __name__ == "__main__":
    main()
