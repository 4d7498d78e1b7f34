import json
import os
import re
import subprocess
import sys
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import pytest
import real_fits
from jax.sharding import Mesh
from numpy.testing import assert_allclose

import fitting
import jaxorb
from fitting.estimators.many import sharded_fits
from fitting.estimators.minimise import Minimiser
from jaxorb import batch
from jaxorb.propagation import Options, choose_method
from jaxorb.solvers import linking

from . import fleet

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def on_four_devices(tmp_path_factory, child_environment):
    ephemerides = [*map(fleet.ephemeris, range(6)), fleet.ephemeris(6, rows=1)]
    job = {
        "gm": fleet.GM,
        "states": [fleet.states(number, 0.0).tolist() for number in range(75)],
        "inputs": str(fleet.write(tmp_path_factory.mktemp("devices") / "fleet.csv", ephemerides)),
        "settings": fleet.SETTINGS,
    }
    script = [sys.executable, Path(__file__).with_name("on_four_devices.py")]
    run = subprocess.run(script, input=json.dumps(job), capture_output=True, text=True, env=child_environment)
    assert run.returncode == 0, run.stderr
    return json.loads(run.stdout)


def test_propagations_are_sharded_over_four_devices(on_four_devices):
    assert set(on_four_devices["spread"]["_chunk"]) == {4}
    assert_allclose(
        on_four_devices["states"], [fleet.states(k, 5000.0) for k in range(75)], rtol=0, atol=1e-3
    )


def test_fits_run_together_are_sharded_and_equal_those_run_alone(on_four_devices, undisturbed):
    *results, failed = on_four_devices["results"]
    calls = on_four_devices["spread"]["sharded_fits"]
    assert set(calls) == {4}
    assert len(calls) <= 2
    assert failed["status"] == "under-determined"
    assert on_four_devices["again"] == ["S6"]
    for together, alone in zip(results, undisturbed.results, strict=False):
        assert_allclose(together["state"], alone["state"], rtol=0, atol=1e-4)
        assert together["warnings"] == alone["warnings"]


def assert_lowers_for_cuda(function, *arguments):
    arrays, rest = eqx.partition(arguments, eqx.is_array)
    traced = jax.jit(lambda arrays: function(*eqx.combine(arrays, rest))).trace(arrays)
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert "f64" in text
    assert not re.search(r"custom_call @\w*(callback|lapack|cpu)|xla_cpu", text, re.I)


@pytest.fixture(scope="module")
def full_problem():
    """A low orbit with every usual force."""
    orbit = jaxorb.Orbit(fleet.states(0, 0.0), fleet.EPOCH)
    model, ends = jaxorb.earth_model(orbit, 600.0, degree=12), np.array([0.0, 600.0])
    assert {"gravity", "drag", "tides", "radiation", "moon"} <= model.forces.keys()
    return orbit, model, ends, choose_method(orbit, model, ends, Options())


def test_a_batch_of_propagations_lowers_for_cuda(full_problem):
    orbit, model, ends, method = full_problem
    chunk = batch._Members(np.tile(orbit.state, (1, 2, 1)), None, np.tile(ends, (1, 2, 1)), {})
    mesh = Mesh(np.array(jax.devices()[:1]), ("orbits",))
    assert_lowers_for_cuda(batch._chunk, chunk, np.array(1), model, method, False, mesh)


@pytest.mark.filterwarnings("ignore::jaxorb.JaxorbWarning")
@pytest.mark.parametrize(("case", "unknown"), [("predict grace 1", "cd"), ("laser lageos1", "range_bias")])
def test_a_batch_of_whole_real_fits_lowers_for_cuda(shared, tmp_path, case, unknown):
    problem = fitting.prepare(real_fits.cases(shared / "data", tmp_path)[case][0])
    assert unknown in problem.start
    arrays, rest = eqx.partition(problem, eqx.is_array)
    stacked = jax.tree.map(lambda leaf: np.stack([leaf, leaf]), arrays)
    mesh = Mesh(np.array(jax.devices()[:1]), ("fits",))
    assert_lowers_for_cuda(sharded_fits, stacked, rest, Minimiser(), mesh, False)


def test_the_cpu_starts_no_gpu_and_no_process_takes_its_memory(shared, tmp_path, child_environment):
    """The mock plugin stands for a GPU that another job has filled."""
    folder = shared / "faults/devices"
    environment = child_environment | {"PYTHONPATH": os.pathsep.join([str(folder / "mock_gpu"), *sys.path])}
    script = "import os, sys; from fitting.cli.main import app; app(sys.argv[1:], standalone_mode=False); "
    script += "assert os.environ['XLA_PYTHON_CLIENT_PREALLOCATE'] == 'false'"
    flags = "--for", "10min", "--forces", "two-body", "--device", "cpu", "--out", tmp_path
    arguments = [sys.executable, "-c", script, "propagate", folder / "orbit.opm", *flags]
    run = subprocess.run(arguments, capture_output=True, text=True, env=environment)
    assert run.returncode == 0 and (tmp_path / "orbit.oem").is_file(), run.stderr


def test_only_a_cpu_gets_the_marks_that_link_its_kernels():
    traced = jax.jit(lambda x: linking.linked(lambda: jax.numpy.sin(x) + 1) * 2).trace(np.ones(3))
    marked = ["xla_cpu" in traced.lower(lowering_platforms=(own,)).as_text() for own in ("cpu", "cuda")]
    assert marked == [linking.LINKS, False]
