"""Mean elements against the full propagation, for a 460 km orbit under J2 and exponential drag."""

import argparse
import json

import numpy as np
from formulations import DAY, GM, RADIUS, best_seconds, model

from jaxorb import Orbit, propagate
from jaxorb.theory import lifetime, mean_elements, propagate_averaged

YEAR = 365.25 * DAY
_FULL_TOLERANCE = 1.0  # m


def measure() -> dict[str, float]:
    forces = model(with_drag=True).with_forces(moon=None)
    orbit = Orbit.from_elements(RADIUS + 460e3, 0.002, 0.9, 0.4, 1.1, 0.9, gm=GM)

    def full(span: float):
        return propagate(orbit, forces, span, tolerance=_FULL_TOLERANCE, throw=False)

    def gap(span: float) -> float:
        t = np.linspace(0, span, 200)
        apart = propagate_averaged(orbit, forces, span).position(t) - full(span).position(t)
        return float(np.linalg.norm(apart, axis=1).max())

    averaged = propagate_averaged(orbit, forces, YEAR)
    first_a, last_a = np.asarray(mean_elements(averaged, [0.0, YEAR]))[:, 0]
    last_ten_revolutions = YEAR - np.arange(1000) / 100 * 2 * np.pi * np.sqrt(last_a**3 / GM)
    miss = full(YEAR).elements(last_ten_revolutions) - mean_elements(averaged, last_ten_revolutions)
    thin_air = forces.replace(cd=0.022)
    return {
        "year_averaged_seconds": best_seconds(lambda: propagate_averaged(orbit, forces, YEAR)),
        "year_full_seconds": best_seconds(lambda: full(YEAR)),
        "year_fall_of_a_metres": first_a - last_a,
        "year_miss_of_mean_a_metres": float(np.mean(miss[:, 0])),
        "day_gap_metres": gap(DAY),
        "ten_days_gap_metres": gap(10 * DAY),
        "year_gap_metres": gap(YEAR),
        "lifetime_averaged_days": float(lifetime(orbit, forces, 2 * YEAR)) / DAY,
        "lifetime_full_days": float(full(2 * YEAR).span[1]) / DAY,
        "thirty_years_seconds": best_seconds(lambda: propagate_averaged(orbit, thin_air, 30 * YEAR)),
    }


if __name__ == "__main__":
    argparse.ArgumentParser(description=__doc__).parse_args()
    print(json.dumps(measure(), indent=1))
