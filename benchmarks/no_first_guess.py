"""How often a whole fit converges from no first guess on random simulated tracking.

PYTHONPATH=tests python benchmarks/no_first_guess.py 100 geostationary_angles two_radar_passes
"""

import sys
import tempfile
from collections import Counter
from pathlib import Path

import numpy as np
from initial import draws
from measurements.scenes import EPOCH

import fitting
from fitting.formats.measurement_csv import write_measurement_csv
from fitting.formats.station_csv import write_station_csv


def outcome(draw, folder):
    """The fit's status, or "wrong" if it claims an orbit over 10 km or 10 sigma from the truth."""
    tracking, stations = folder / "tracking.csv", folder / "stations.csv"
    tracking.write_text(write_measurement_csv(draw.tracks))
    stations.write_text(write_station_csv([draw.stations.solution(n, EPOCH) for n in draw.stations.names]))
    result = fitting.fit([tracking, stations], forces="j2", estimate=[])
    if not result.converged:
        return f"{result.status}: {result.message}"
    error = np.linalg.norm((result.state - draw.truth(result.epoch - EPOCH))[:3])
    return "wrong" if error > min(1e4, 10 * np.sqrt(np.trace(result.covariance[:3, :3]))) else result.status


def main(count, scenes):
    with tempfile.TemporaryDirectory() as name:
        for scene in scenes:
            outcomes = Counter()
            for seed in range(count):
                found = outcome(getattr(draws, scene)(np.random.default_rng(seed)), Path(name))
                outcomes[found.partition(":")[0]] += 1
                if found != "converged":
                    print(f"{scene}, seed {seed}: {found}", flush=True)
            print(f"{scene}: {dict(outcomes)}", flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]), sys.argv[2:])
