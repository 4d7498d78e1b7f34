"""Run every reference propagation on the default solver, and print the errors.

The transition matrix's error is that of its worst 3 by 3 block, relative to the block.
"""

import argparse
import json
from pathlib import Path
from typing import Any

import jax
import numpy as np
from reference_cases import Case, build, reference_cases

import jaxorb
from jaxorb._tools.programs import forget_programs
from jaxorb.propagation import Options
from jaxorb.sensitivity.linearised import linearise


def measure(case: Case, with_matrix: bool = True) -> dict[str, Any]:
    times = np.array(case.reference["times"])
    span = (times.min(), times.max()) if times.min() < 0 < times.max() else times[np.abs(times).argmax()]

    def run(state: jax.Array) -> tuple[jax.Array, jax.Array]:
        states = jaxorb.propagate(jaxorb.Orbit(state, case.orbit.instant), case.model, span).state(times)
        return states[-1], states

    if with_matrix and "final_stm" in case.reference:
        matrix, states = jax.jacfwd(run, has_aux=True)(case.orbit.state)
        stm_error = block_error(np.asarray(matrix), np.array(case.reference["final_stm"]))
    else:
        states, stm_error = run(case.orbit.state)[1], None
    errors = np.linalg.norm((np.asarray(states) - case.reference["states"])[:, :3], axis=1)
    return {"name": case.name, "position_error": float(errors.max()), "stm_error": stm_error}


def measure_on_host(case: Case) -> dict[str, Any]:
    """The same from the host driver, which fits use."""
    times = np.array(case.reference["times"])
    run = linearise(case.orbit, case.model, (times.min(), times.max()), (), Options())
    states, matrices = run.at(times)
    errors = np.linalg.norm((states - case.reference["states"])[:, :3], axis=1)
    expected = case.reference.get("final_stm")
    stm_error = expected and block_error(matrices[-1], np.array(expected))
    return {"name": case.name, "position_error": float(errors.max()), "stm_error": stm_error}


def block_error(matrix: np.ndarray, expected: np.ndarray) -> float:
    def sizes(values: np.ndarray) -> np.ndarray:
        return np.linalg.norm(values.reshape(2, 3, 2, 3), axis=(1, 3))

    return float(np.max(sizes(matrix - expected) / sizes(expected)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--json", action="store_true")
    parser.add_argument("--only", default="", help="run the cases whose names contain this")
    parser.add_argument("--host", action="store_true", help="check the host driver, which fits use")
    options = parser.parse_args()
    results = []
    for reference in reference_cases(options.folder):
        if options.only in reference["name"]:
            result = (measure_on_host if options.host else measure)(build(reference, options.folder))
            results.append(result)
            forget_programs()
            jax.clear_caches()
            if not options.json:
                matrix = "" if result["stm_error"] is None else f"  matrix {result['stm_error']:.1e}"
                print(f"{result['name']:38} {result['position_error']:.1e} m{matrix}", flush=True)
    if options.json:
        print(json.dumps({"cases": results}))


if __name__ == "__main__":
    main()
