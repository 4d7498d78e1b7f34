"""The worst position error over a day, as a share of the tolerance, against a run at a micrometre.

The constants in `jaxorb/solvers/segment_length.py` were set on `field20`, `field70` and 23 more orbits.
The other rows are seeded orbits that took no part in that.
"""

import argparse

import jax
import numpy as np
from timing import cases
from timing.with_jaxorb import build_model, on_grid

TOLERANCES = np.array([1.0, 0.3, 0.1, 0.03, 0.01, 0.003, 0.001])
_on_grid = jax.jit(on_grid)


def shares(elements: cases.Elements, degree: int) -> np.ndarray:
    model = build_model(elements, degree)[0]
    tight, *others = (
        np.asarray(_on_grid(elements.state(), model, tolerance)[1])[:, :3]
        for tolerance in (1e-6, *TOLERANCES)
    )
    return np.linalg.norm(others - tight, axis=-1).max(axis=1) / TOLERANCES


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--orbits", type=int, default=4, help="for each degree")
    count, generator, found = parser.parse_args().orbits, np.random.default_rng(2), []
    print(f"{'tolerance, m':40}", *(f"{tolerance:7g}" for tolerance in TOLERANCES))
    for degree in (20, 70):
        print(f"{f'field{degree}':40}", *(f"{share:7.3f}" for share in shares(cases.LOW, degree)), flush=True)
    for degree in (8, 12, 36, 50, 120):
        for low, rise, *angles in generator.uniform(
            [300e3, 3, 0, 0, 0], [900e3, 7, 180, 360, 360], (count, 5)
        ):
            found.append(shares(cases.Elements(low, low + 10**rise, *angles), degree))
            name = f"degree {degree}, {low / 1e3:.0f} by {(low + 10**rise) / 1e3:.0f} km, {angles[0]:.0f} deg"
            print(f"{name:40}", *(f"{share:7.3f}" for share in found[-1]), flush=True)
    over = np.count_nonzero(np.array(found) > 1)
    print(
        f"seeded: median {np.median(found):.2f}, worst {np.max(found):.2f}; {over} of {np.size(found)} over 1"
    )


if __name__ == "__main__":
    main()
