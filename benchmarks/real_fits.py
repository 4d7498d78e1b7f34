"""Fits of real tracking data, with the figures of docs/validation.md.

python benchmarks/real_fits.py DATA [WORD ...]    runs the cases whose names hold any of the words
"""

import csv
import sys
import tempfile
import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

import fitting
from fitting import Result
from fitting.inputs.observations import between

Case = tuple[list[Path], dict[str, Any]]

# Two or three of each constellation and kind of orbit, chosen before any was fitted.
NAVIGATION = ("G01", "G12", "G25", "R01", "R14", "E01", "E24", "C06", "C11", "J01")
DAY = np.timedelta64(86400, "s")
W3B_GUESS = {
    "epoch": "2010-11-02T02:56:15.690",
    "frame": "EME2000",
    "state": [-40517522.9, -10003079.9, 166792.8, 762.559, -1474.468, 55.430],
}


def cases(data: Path, scratch: Path) -> dict[str, Case]:
    """Files and settings by name. Converted files are written to `scratch`."""
    return dict([*_orbits(data / "orbits"), *_lasers(data / "slr"), *_others(data, scratch)])


def _files(folder: Path, *patterns: str) -> list[Path]:
    return [path for pattern in patterns for path in sorted(folder.glob(pattern))]


def _compared(*paths: Path) -> dict[str, Any]:
    return {"compare": [str(path) for path in paths]}


def _orbits(folder: Path) -> Iterator[tuple[str, Case]]:
    grace, swarm, gnss, lageos, (sentinel,), (topex,) = (
        _files(folder, f"{name}*/*") for name in ("gracefo", "swarm", "gnss", "lageos2", "sentinel", "topex")
    )
    one_cd = {"estimate": "cd", "area": 1, "degree": 120}
    yield "one-cd grace", (grace[:1], one_cd | {"mass": 600} | _compared(grace[1]))
    yield "one-cd swarm", (swarm[:1], one_cd | {"mass": 430} | _compared(swarm[1]))
    yield (
        "j2 lageos2",
        (lageos[:1], {"estimate": "j2,cr,along", "j2": 1.09e-3, "mass": 405.38, "area": 0.2827}),
    )

    for name, days in (("grace", grace), ("swarm", swarm)):
        for k in range(len(days) - 1):
            yield f"predict {name} {k + 1}", ([days[k]], _compared(days[k + 1]))
    for name, path, days in (
        ("sentinel", sentinel, ["2018-12-25", "2018-12-28", "2018-12-31"]),
        ("topex", topex, ["1997-12-11", "1997-12-12"]),
    ):
        for k, day in enumerate(np.array(days, "datetime64[s]"), start=1):
            span = {"start": str(day), "stop": str(day + DAY)}
            yield f"predict {name} {k}", ([path], span | {"compare": [str(path)], "ahead": DAY})
    for name in NAVIGATION:
        yield f"predict gnss {name}", (gnss[:1], {"object": name} | _compared(gnss[1]))

    for name, files in (
        ("grace", grace[2:]),
        ("swarm", swarm[3:]),
        ("sentinel", [sentinel]),
        ("topex", [topex]),
    ):
        yield f"whole {name}", (files, {})
    yield "whole lageos2 a", (lageos[:1], _compared(lageos[1]))
    yield "whole lageos2 b", (lageos[1:], {})
    yield (
        "burn iss",
        (_files(folder, "iss-2024/*.txt.gz"), {"start": "2024-02-23T12:00", "stop": "2024-02-24T12:00"}),
    )


def _lasers(folder: Path) -> Iterator[tuple[str, Case]]:
    week = _files(folder / "lageos1-2026-04", "*2026042[0-4].np2", "*.snx*")
    orbits = _files(folder / "lageos1-2026-04", "*.sp3.gz")
    yield "laser lageos1", ([*week, orbits[0]], _compared(*orbits))
    yield "laser lageos1, no guess", (week, _compared(*orbits))
    for name in ("starlette", "larets", "etalon1"):
        files = _files(folder, f"{name}*/*")
        yield f"laser {name}", (files, _compared(*(path for path in files if ".sp3" in path.name)))
    yield "laser lageos2", (_files(folder, "lageos2*/*"), {})
    for name, own in (
        ("lageos1", folder / "lageos1-2026-04"),
        ("lageos2", folder.parents[1] / "campaigns/slr/multi-2026-04"),
    ):
        passes, (first, second) = _files(own, f"{name}_*"), _files(own, f"*.{name}.*")
        fitted = [*passes[:5], first, *_files(folder, "lageos1*/*.snx*")]
        yield f"withheld {name}", (fitted, _compared(second, *passes[5:]))
        yield f"dynamic {name}", (fitted, _compared(second, *passes[5:]) | {"process_noise": "off"})


def _others(data: Path, scratch: Path) -> Iterator[tuple[str, Case]]:
    w3b = w3b_tables(data / "radio/w3b-2010-11", scratch)
    yield "radio w3b", (w3b, {"orbit": W3B_GUESS})
    yield "radio w3b, no guess", (w3b, {})

    stations = scratch / "observers.csv"
    stations.write_text(
        "station,latitude_deg,longitude_deg,height_m\n"
        "COSPAR 8049,49.4348,-123.6685,40\nUTA-ASTRIANet-02,32.90305556,254.4704444,2225.04\n"
    )
    doppler = [*_files(data / "radio/artemis1-2022-11", "2022-11-1[789]*", "*OEM*"), stations]
    prior = {"position": 1000.0, "velocity": 0.01}
    yield "radio artemis", (doppler, {"carrier": 2216.5e6, "mass": 26000, "prior": prior})
    track, orbit = _files(data / "optical/gps-g16-2020-09", "*.tdm", "*.gz")
    settings = {"object": "G16", "estimate": "time_bias", "prior": {"position": 0.1, "velocity": 1e-4}}
    yield "optical gps", ([track, orbit, stations], settings)
    yield "optical gps, alone", ([track, stations], {})


def w3b_tables(folder: Path, scratch: Path) -> list[Path]:
    """W3B's tracking and stations as CSV. The range biases of 17 to 19 km are left for the fit to find."""
    tracking = ["epoch_utc,object,station,two_way,range_km,azimuth_deg,elevation_deg"]
    for line in (folder / "W3B.aer").read_text().splitlines():
        if line.startswith("20"):
            epoch, kind, station, *values = line.split()
            cells = [values[0], "", ""] if kind == "RANGE" else ["", *values]
            tracking.append(",".join([epoch, "W3B", station, "yes", *cells]))
    _, *sites = csv.reader((folder / "stations.csv").read_text().splitlines())
    stations = ["station,latitude_deg,longitude_deg,height_m", *(",".join(site[:4]) for site in sites)]
    paths = [scratch / "w3b.csv", scratch / "w3b_stations.csv"]
    for path, lines in zip(paths, (tracking, stations), strict=True):
        path.write_text("\n".join(lines) + "\n")
    return paths


def run(files: list[Path], settings: dict[str, Any], progress: Any = None) -> Result:
    """`ahead` keeps of the compared file only so long after `stop`."""
    settings = dict(settings)
    ahead = settings.pop("ahead", None)
    data = fitting.read(files, **settings)
    if ahead:
        following = {"start": settings["stop"], "stop": str(np.datetime64(settings["stop"]) + ahead)}
        (whole,) = data.compared
        cut = replace(whole, ephemerides=between(whole.ephemerides, data.settings.updated(following)))
        data = replace(data, compared=(cut,))
    return fitting.fit(data, progress=progress)


def figures(result: Result) -> str:
    lines = [f"{result.status}, {max(len(result.history) - 1, 0)} iterations"]
    if not result.converged:
        lines.append(result.message)
    for kind, table in result.residuals.items():
        summary = table.summary()
        lines.append(
            f"{kind}: RMS {summary['rms']:.4g} {summary['unit']}, {summary['used']} of {len(table.used)} used"
        )
    for name, entry in result.parameters.items() if result.converged else ():
        if "." not in name or name.startswith(("frequency", "time")):
            lines.append(f"{name}: {entry.value:.10g} +- {entry.sigma:.2g} (formal {entry.formal_sigma:.2g})")
    for name, part in result.comparison.summary().items() if result.comparison else ():
        if part["count"]:
            lines.append(
                f"{name}: RMS {part['rms']:.3g} m, sigma {part['sigma_rms']:.3g} m, "
                f"{part['within_3_sigma']:.0%} of {part['count']} within 3 sigma"
            )
    for kind, table in result.withheld.items():
        part = table.summary()
        lines.append(
            f"withheld {kind}: RMS {part['rms']:.3g}, normalised {part['normalised_rms']:.2f}, "
            f"of {part['count']}"
        )
    lines += [f"doubt: {result.doubt}"] * bool(result.doubt)
    return "\n    ".join(lines + [f"warning: {note}" for note in result.warnings])


def main(data: Path, words: list[str]) -> None:
    predictions = []
    with tempfile.TemporaryDirectory() as scratch:
        for name, case in cases(data, Path(scratch)).items():
            if words and not any(word in name for word in words):
                continue
            start, result = time.process_time(), run(*case)
            print(f"{name} ({time.process_time() - start:.0f} CPU s): {figures(result)}", flush=True)
            if name.startswith("predict") and result.comparison:
                predictions.append(result.comparison.summary()["predicted"])
    if predictions:
        counts, within = ([part[key] for part in predictions] for key in ("count", "within_3_sigma"))
        ratio = np.median([part["sigma_rms"] / part["rms"] for part in predictions])
        print(
            f"{len(predictions)} predictions: {np.average(within, weights=counts):.1%} of epochs "
            f"within 3 sigma, median sigma / RMS {ratio:.2f}"
        )


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2:])
