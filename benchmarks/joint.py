"""Joint solutions: the low zonals from ten laser satellites, and how the cost grows with the arcs.

python benchmarks/joint.py zonals SHARED    the command twice, and then each half of the passes
python benchmarks/joint.py growth           10 and 100 arcs of simulated positions
"""

import argparse
import json
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
from whole_process import measure

import fitting
from fitting.formats.records import with_rows
from fitting.measurements.blocks import PASS_GAP

SHARED = "j2,j3,j4,j5,j6,range_bias"
ZONALS = ["j2_zero_tide", "j3", "j4", "j5", "j6"]


def laser_files(shared):
    patterns = (
        "data/slr/*-2026-04/*_2026042[0-4].np2",
        "campaigns/slr/multi-2026-04/*_2026042[0-4].np2*",
        "campaigns/slr/models/SLRF2020*",
        "data/slr/lageos1-2026-04/ecc_xyz*",
    )
    return [str(path) for pattern in patterns for path in sorted(shared.glob(pattern))]


def alternate_passes(data, parity):
    """Every second pass of each satellite, in the order of time."""
    starts = {}
    for track in data.records("tracks"):
        seconds = np.asarray(track.epochs.tai_seconds, float)
        for first in seconds[np.r_[True, np.diff(seconds) > PASS_GAP]]:
            starts.setdefault(track.object, []).append((first, track.station))

    def half(track):
        seconds = np.asarray(track.epochs.tai_seconds, float)
        opens = np.r_[True, np.diff(seconds) > PASS_GAP]
        ranks = np.array(
            [sorted(starts[track.object]).index((first, track.station)) for first in seconds[opens]]
        )
        return with_rows(track, ranks[np.cumsum(opens) - 1] % 2 == parity)

    files = (replace(c, tracks=[t for t in map(half, c.tracks) if len(t.epochs)]) for c in data.files)
    return replace(data, files=tuple(c for c in files if c.objects or c.stations or c.eccentricities))


def zonals_of(result):
    found = result["derived"] | result["shared"]
    used = sum(arc["used"] for arc in result["results"])
    return {
        "arcs": used,
        **{name: [found[name][key] for key in ("value", "sigma", "formal_sigma")] for name in ZONALS},
    }


def zonals(shared, runs):
    files = laser_files(shared)
    with tempfile.TemporaryDirectory() as out:
        for _ in range(runs):
            command = [
                sys.executable,
                "-m",
                "fitting",
                "fit",
                *files,
                "--shared",
                SHARED,
                "--json",
                "--out",
                out,
            ]
            printed, cost = measure(command, Path.cwd())
            yield cost | zonals_of(json.loads(printed))
    data = fitting.read(files, shared=SHARED)
    halves = [zonals_of(fitting.fit(alternate_passes(data, k), workers=2).to_dict()) for k in (0, 1)]
    yield from halves
    first, second = (np.array([half[name] for name in ZONALS]) for half in halves)
    apart = (first[:, 0] - second[:, 0]) / np.hypot(first[:, 1], second[:, 1])
    yield {"sigmas_apart": dict(zip(ZONALS, apart.tolist(), strict=True))}


def growth():
    orbit = {"epoch": "2024-03-01T00:00:00 UTC", "a": 8000e3, "e": 0.01, "i_deg": 60.0}
    for count in (10, 10, 100):  # the first run compiles
        span = {"span": count * 6 * 3600 - 60, "step": 120}
        data = fitting.simulate([], orbit=orbit, forces="j2", sigma=2.0, simulate=span, tolerance=0.1)
        start = time.process_time()
        result = fitting.fit(data, shared="j2", arc="6h", forces="j2")
        seconds = time.process_time() - start
        yield {
            "arcs": sum(arc.used for arc in result.arcs),
            "cpu_seconds": seconds,
            "j2": result.shared["j2"][:2],
        }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("part", choices=("zonals", "growth"))
    parser.add_argument("shared", nargs="?", type=lambda name: Path(name).resolve())
    parser.add_argument("--runs", type=int, default=2, help="of the command; the last has a warm cache")
    given = parser.parse_args()
    for line in zonals(given.shared, given.runs) if given.part == "zonals" else growth():
        print(json.dumps(line), flush=True)
