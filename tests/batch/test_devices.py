import json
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
from jaxorb import batch
from jaxorb.propagation import Options, choose_method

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
    assert len(calls) < sum(result["iterations"] + 1 for result in results)
    assert failed["status"] == "under-determined"
    for together, alone in zip(results, undisturbed.results, strict=False):
        assert_allclose(together["state"], alone["state"], rtol=0, atol=1e-4)
        assert together["warnings"] == alone["warnings"]


def assert_lowers_for_cuda(function, *arguments):
    arrays, rest = eqx.partition(arguments, eqx.is_array)
    traced = jax.jit(lambda arrays: function(*eqx.combine(arrays, rest))).trace(arrays)
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert "f64" in text
    assert not re.search(r"custom_call @\w*(callback|lapack|cpu)", text, re.I)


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
    assert_lowers_for_cuda(sharded_fits, stacked, rest, fitting.levenberg_marquardt(), mesh)
