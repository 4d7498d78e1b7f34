"""One batch of SIMULATED minor planets, observed at the times and sites at which real ones were.

python benchmarks/survey.py DATA FOLDER 125 1000    writes survey.psv, and fits the first so many objects
python benchmarks/survey_layup.py FOLDER            the smallest set by layup, in its own environment
"""

import sys
import time
from collections import Counter
from pathlib import Path

import numpy as np
from erfa import DAU

import fitting
import jaxorb
from fitting.formats.ades_writer import write_ades
from fitting.formats.records import with_rows
from fitting.initial.two_body import coast_state, inner, length
from fitting.inputs.observations import observations
from fitting.measurements.simulate import simulate_astrometry
from jaxorb.environment import ephemeris
from jaxorb.propagation import Options
from jaxorb.sensitivity.linearised import linearise

PATTERNS = ("3666-holman/03666.txt.gz", "119839/119839_ades.csv", "99942-apophis/99942.dat.gz")
#: Each class's share, the ranges of its q in au and its e, and the distance in au out to which it is seen.
CLASSES = {
    "main belt": (0.80, (1.8, 2.9), (0.02, 0.25), 4.0),
    "near-Earth": (0.10, (0.6, 1.3), (0.15, 0.65), 0.8),
    "Trojan": (0.04, (4.7, 5.1), (0.02, 0.1), 7.0),
    "trans-Neptunian": (0.05, (30.0, 44.0), (0.02, 0.4), 70.0),
    "interstellar": (0.01, (0.5, 3.0), (1.1, 4.0), 4.0),
}
DAY, YEAR, GM = 86400.0, 365.25 * 86400, ephemeris.GM["Sun"]
J2000 = jaxorb.Epoch.parse("2000-01-01T12:00:00 TDB")
MOST_NIGHTS, FEWEST_NIGHTS, SHORTEST_ARC = 40, 5, 20 * DAY


class Pattern:
    """The ground-based rows of one real object."""

    def __init__(self, path):
        tracks = fitting.read(path).records("tracks")
        self.tracks = [track for track in tracks if track.exposures.observers is None]
        epochs = jaxorb.Epoch.concatenate([track.epochs for track in self.tracks])
        self.times, self.earth = (
            epochs.seconds_since(J2000, "TDB"),
            ephemeris.position("Earth", "Sun", epochs),
        )
        self.ends = np.cumsum([len(track.values) for track in self.tracks])[:-1]
        owners = np.searchsorted(self.ends, np.arange(len(self.times)), side="right")
        self.nights = np.unique(np.c_[owners, self.times // DAY], axis=0, return_inverse=True)[1]

    def of(self, rows):
        chosen = np.split(np.isin(np.arange(len(self.times)), rows), self.ends)
        return [with_rows(track, own) for track, own in zip(self.tracks, chosen, strict=True) if own.any()]


def at_perihelion(kind, random):
    q, e = (random.uniform(*limits) for limits in CLASSES[kind][1:3])
    tilt = np.arccos(random.uniform(-1, 1)) if e > 1 else random.rayleigh(0.15)
    state = np.array([[q * DAU, 0, 0], [0, np.sqrt(GM * (1 + e) / (q * DAU)), 0]])
    for angle, axes in zip(
        (random.uniform(0, 2 * np.pi), tilt, random.uniform(0, 2 * np.pi), ephemeris.OBLIQUITY),
        ([0, 1], [1, 2], [0, 1], [1, 2]),
        strict=True,
    ):
        state[:, axes] = state[:, axes] @ [[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]]
    return state.ravel(), 2 * np.pi * np.sqrt((q * DAU / (1 - e)) ** 3 / GM) if e < 1 else 0.0


def draw(kind, patterns, random):
    """An orbit, and those of a pattern's nights on which it is near enough and 80 degrees from the Sun."""
    while True:
        pattern, (state, period) = patterns[random.integers(len(patterns))], at_perihelion(kind, random)
        middle = random.choice(pattern.times[pattern.times > 0])
        rows = np.flatnonzero(np.abs(pattern.times - middle) < random.uniform(1.0, 7.5) * YEAR)
        perihelion = middle - random.uniform() * period
        sight = coast_state(GM, state, pattern.times[rows] - perihelion)[:, :3] - pattern.earth[rows]
        dark = inner(sight, pattern.earth[rows]) > -np.cos(np.radians(80)) * length(sight) * DAU
        rows = rows[(dark & (length(sight) < CLASSES[kind][3] * DAU))[:, 0]]
        rows = rows[
            np.isin(pattern.nights[rows], random.permutation(np.unique(pattern.nights[rows]))[:MOST_NIGHTS])
        ]
        if (
            len(np.unique(pattern.times[rows] // DAY)) >= FEWEST_NIGHTS
            and np.ptp(pattern.times[rows]) > SHORTEST_ARC
        ):
            break
    tracks = pattern.of(rows)
    days = jaxorb.Epoch.concatenate([track.epochs for track in tracks]).mjd("TT")[0]
    epoch = jaxorb.Epoch.from_mjd(np.sort(days)[len(days) // 2], 0.0, "TDB")  # that which a fit takes
    now = float(epoch.seconds_since(J2000, "TDB"))
    span = pattern.times[rows].min() - now - DAY, pattern.times[rows].max() - now + DAY
    return jaxorb.Orbit(coast_state(GM, state, now - perihelion), epoch), span, tracks


def simulate(data, folder, count):
    patterns, random = [Pattern(data / "asteroids" / name) for name in PATTERNS], np.random.default_rng(0)
    kinds, texts, states = random.choice(list(CLASSES), count, p=[own[0] for own in CLASSES.values()]), [], []
    for number, kind in enumerate(kinds):
        orbit, span, tracks = draw(kind, patterns, random)
        run = linearise(orbit, jaxorb.minor_planet_model(orbit, span), span, (), Options(1.0))
        texts.append(
            simulate_astrometry(run.trajectory, orbit.epoch, tracks, seed=number, object=f"S{number:04d}")
        )
        states.append(orbit.state)
    np.savez(folder / "truth.npz", kinds=kinds, states=states)
    return texts


def for_layup(path, folder):
    """Barycentric observers in au and au/d, since layup would fetch kernels to place them."""
    data, arrays = fitting.read(path), {}
    for name in data.objects:
        block = observations(data.updated({"object": name}).of_one_object())[1][0]
        observer = block.measurement.observer + ephemeris.state(
            "Sun", "Solar system barycenter", block.epochs
        )
        columns = sum(block.epochs.julian("TDB")), block.measurement.observed, block.sigmas
        arrays[name] = np.column_stack([*columns, observer / np.repeat([DAU, DAU / DAY], 3)])
    np.savez(folder / "layup.npz", **arrays)


def report(summary, folder):
    truth, distances = np.load(folder / "truth.npz"), []
    kinds, states = truth["kinds"], truth["states"]
    print(summary.headline, f"and {sum(bool(result['doubt']) for result in summary.results)} with a doubt")
    print(" ", dict(Counter((str(kinds[int(r["name"][1:])]), str(r["status"])) for r in summary.results)))
    for result in summary.converged:
        covariance = np.array(result["covariance"]["matrix"])
        sigmas = np.sqrt(np.diag(covariance))
        error = (result["state"] - states[int(result["name"][1:])]) / sigmas
        distances.append(error @ np.linalg.solve(covariance / np.outer(sigmas, sigmas), error))
    rows = [result["residuals"]["astrometry"]["used"] for result in summary.converged]
    print(f"  median of {np.median(rows):.0f} positions. Squared Mahalanobis distance from the truth:")
    far = np.sum(np.array(distances) > 27.9)
    print(f"  median {np.median(distances):.2f} (5.35 is honest), {far} beyond 99.99%")
    for result in summary.doubtful:
        print(f"  {result['name']}: {result['remark']}")


def main(data, folder, counts):
    folder.mkdir(exist_ok=True)
    paths = [folder / f"survey{count}.psv" for count in counts]
    if not all(path.exists() for path in paths):
        objects = simulate(data, folder, max(counts))
        for count, path in zip(counts, paths, strict=True):
            path.write_text(write_ades([track for tracks in objects[:count] for track in tracks]))
        for_layup(paths[0], folder)
    fitting.fit_many(paths[0], only=["S0000"])  # which compiles
    for path in paths:
        start = time.process_time()
        summary = fitting.fit_many(path)
        print(
            f"{(time.process_time() - start) / len(summary.results):.3f} CPU s for each, reading included.",
            end=" ",
        )
        report(summary, folder)


if __name__ == "__main__":
    main(Path(sys.argv[1]), Path(sys.argv[2]), sorted(map(int, sys.argv[3:])))
