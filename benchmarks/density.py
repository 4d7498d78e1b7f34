"""Swarm A's density through two storms, from default fits, against published densities.

python benchmarks/density.py SHARED_FOLDER
"""

import gzip
import sys
import tempfile
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np

import fitting

SIX_HOURS = 21600.0
REVOLUTION = 5620.0  # s, over which the reference of 2018 is averaged


class Reference(NamedTuple):
    epochs: np.ndarray  #: UTC
    density: np.ndarray


def storm_of_2018(shared: Path) -> tuple[fitting.Data, Reference]:
    files = sorted((shared / "campaigns/density/swarm-a-2018-10").iterdir())
    rows = np.concatenate([np.loadtxt(path, str, delimiter=",", skiprows=1) for path in files])
    rows = rows[rows[:, 1].astype(float) < 1]  # the rest are missing values
    data = fitting.read(sorted((shared / "data/orbits/swarm-a-2018-10").iterdir()))
    return data, Reference(rows[:, 0].astype("M8[s]"), rows[:, 1].astype(float))


def storm_of_2024(shared: Path) -> tuple[fitting.Data, Reference]:
    """The track is the one in the reference's file."""
    (path,) = (shared / "campaigns/density/swarm-a-2024-05").iterdir()
    with gzip.open(path, "rt") as text:
        rows = np.loadtxt(text, str)
    epochs = np.char.add(np.char.add(rows[:, 0], "T"), rows[:, 1])
    with tempfile.TemporaryDirectory() as folder:
        track, header = Path(folder, "track.csv"), "epoch_utc,height_m,longitude_deg,latitude_deg"
        np.savetxt(track, np.c_[epochs, rows[:, 3:6]], "%s", ",", header=header, comments="")
        return fitting.read(track), Reference(epochs.astype("M8[ms]"), rows[:, 8].astype(float))


def window_means(times: np.ndarray, values: np.ndarray, length: float, count: int) -> np.ndarray:
    """Over each of `count` spans of this `length`, from time zero."""
    inside = (times >= 0) & (times < count * length)
    windows = (times[inside] // length).astype(int)
    return np.bincount(windows, values[inside]) / np.bincount(windows)


def compare(results: list[fitting.Result], reference: Reference) -> None:
    """The data fix only density times Cd, so consecutive fits are joined at one Cd."""
    start, cds = results[0].epoch, np.array([result.parameters["cd"].value for result in results])
    own_times = np.concatenate([result.accelerations.times + (result.epoch - start) for result in results])
    parts = zip(results, cds / cds.mean(), strict=True)
    density = np.concatenate([result.accelerations.density * [share, share, 1] for result, share in parts])
    times = (reference.epochs - np.datetime64(start.iso("UTC", 3))) / np.timedelta64(1, "s")
    for name, length in (("six-hour", SIX_HOURS), ("orbit", REVOLUTION)):
        count = int(own_times[-1] / length + 0.1)
        true = window_means(times, reference.density, length, count)
        fitted, sigma, model = (window_means(own_times, own, length, count) for own in density.T)
        for label, own in (("fitted", fitted), ("NRLMSISE-00", model)):
            ratios = own / true
            scatter = ratios.std() / ratios.mean()
            print(f"  {name} means, {label}: {ratios.mean():.2f} times the reference, then {scatter:.1%} RMS")
        errors = fitted - true * np.array([[1.0], [np.mean(fitted / true)]])
        whole, scaled = np.sqrt(np.mean((errors / sigma) ** 2, axis=1))
        print(
            f"  median sigma {np.median(sigma / fitted):.0%}; RMS error {whole:.2f} sigmas, "
            f"and {scaled:.2f} after the factor"
        )


def main(shared: Path) -> None:
    warnings.simplefilter("ignore")
    data, reference = storm_of_2018(shared)
    print("2018-10-06 to 09, in one fit")
    compare([fitting.fit(data)], reference)
    data, reference = storm_of_2024(shared)
    days = [f"2024-05-{day:02}" for day in range(9, 13)]
    print("2024-05-09 to 12, in one fit across the track's steps")
    compare([fitting.fit(data, start=f"{days[0]}T00:00:00", stop=f"{days[-1]}T23:59:59")], reference)
    print("2024-05-09 to 12, day by day")
    compare([fitting.fit(data, start=f"{day}T00:00:00", stop=f"{day}T23:59:59") for day in days], reference)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
