"""Default fits of every navigation satellite in daily SP3 files, each predicting what follows.

python benchmarks/navigation.py DAYS FILE FILE ...    so many consecutive files, and then the next
python benchmarks/navigation.py 16h FILE ...          the first hours of each file, and then its day
"""

import sys
import warnings
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

import fitting
from fitting.inputs.observations import between
from fitting.inputs.settings import seconds


def arcs(paths: list[Path], fitted: str) -> Iterator[fitting.Data]:
    if not fitted.endswith("h"):
        for first in range(len(paths) - (days := int(fitted))):
            yield fitting.read(paths[first : first + days], compare=paths[first + days])
        return
    for path in paths:
        start = min(part.epochs[0] for part in fitting.read(path).records("ephemerides"))
        data = fitting.read(path, compare=path, stop=str(start + seconds(fitted)))
        day = data.settings.updated({"stop": str(start + 86400.0)})
        yield replace(
            data, compared=tuple(replace(c, ephemerides=between(c.ephemerides, day)) for c in data.compared)
        )


def predictions(data: fitting.Data) -> Iterator[tuple[str, float, float, float, bool]]:
    """For each fit: its satellite, RMS error and sigma, share of epochs within three sigma, and any doubt."""
    for name in (name for name in data.objects if name in data.compared[0].objects):
        result = fitting.fit(data, object=name)
        if result.comparison and (ahead := result.comparison.summary()["predicted"])["count"]:
            yield name, ahead["rms"], ahead["sigma_rms"], ahead["within_3_sigma"], bool(result.doubt)
        else:
            print(f"{Path(data.files[0].path).name} {name}: no prediction: {result.message}", flush=True)


def summarise(label: str, rows: list[tuple[str, float, float, float, bool]]) -> None:
    names, errors, sigmas, within, doubted = map(np.array, zip(*rows, strict=True))
    for system in ["", *sorted({name[0] for name in names})]:
        own = np.char.startswith(names, system)
        print(
            f"{label} {system or 'all'}: {own.sum()} fits ({doubted[own].sum()} in doubt), median error "
            f"{100 * np.median(errors[own]):.1f} cm, {within[own].mean():.1%} within 3 sigma, "
            f"median sigma / error {np.median(sigmas[own] / errors[own]):.2f}",
            flush=True,
        )


def main(fitted: str, paths: list[Path]) -> None:
    warnings.simplefilter("ignore")
    rows = []
    for data in arcs(paths, fitted):
        rows += (own := list(predictions(data)))
        summarise(Path(data.files[0].path).name, own)
    summarise("Together", rows)


if __name__ == "__main__":
    main(sys.argv[1], sorted(map(Path, sys.argv[2:]), key=lambda path: path.name))
