"""What each further fit compiles, counted in a fresh process with no cache."""

import json
import os
import subprocess
import sys
from pathlib import Path

SCRIPT = """
import json, pathlib, sys, tempfile
import jax, real_fits

names = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, _, fun_name="", **more: "backend_compile_duration" in event and names.append(fun_name)
)
cases = real_fits.cases(pathlib.Path(sys.argv[1]), pathlib.Path(tempfile.mkdtemp(dir=sys.argv[2])))
for name, settings in json.loads(sys.argv[3]):
    names.clear()
    assert real_fits.run(cases[name][0], cases[name][1] | settings).converged
    print(json.dumps(names))
"""


def test_further_fits_compile_only_the_forces_that_differ(shared, tmp_path):
    fits = [
        ("predict grace 1", {}),
        ("laser lageos1", {}),
        ("predict gnss G01", {}),
        ("predict grace 2", {"estimate": "cd,cr,j2,c22,moon.body_gm", "process_noise": "estimate"}),
    ]
    environment = {name: value for name, value in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
    environment |= {"JAXORB_CACHE": "off", "PYTHONPATH": str(Path(__file__).parents[2] / "benchmarks")}
    command = [sys.executable, "-c", SCRIPT, shared / "data", tmp_path, json.dumps(fits)]
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    compiled = [json.loads(line) for line in done.stdout.splitlines()]
    forces = [sum("_probe" in name for name in names) for names in compiled]
    assert forces == [7, 6, 4, 0]
    assert not any(name in ("jit(run)", "jit(_differentiate)") for names in compiled for name in names)
    assert [names.count("jit(settle)") for names in compiled] == [1, 0, 0, 0]
    # A force has one more program for its slopes by the parameters that a fit estimates.
    assert [names.count("jit(_forcing)") for names in compiled] == [3, 3, 2, 2]
    assert all(len(names) <= most for names, most in zip(compiled, [21, 14, 7, 2], strict=True))
