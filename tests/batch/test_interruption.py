"""Real processes, killed in mid-run. The cluster is this test's own, on loopback."""

import json
import subprocess
import sys
import time

import psutil
import pytest
from distributed import LocalCluster
from numpy.testing import assert_allclose

import fitting

from . import fleet

pytestmark = pytest.mark.slow


def assert_same(results, undisturbed):
    assert [result["name"] for result in results] == [result["name"] for result in undisturbed.results]
    states = [[result["state"] for result in each] for each in (results, undisturbed.results)]
    assert_allclose(*states, rtol=0, atol=1e-6)


def test_a_killed_command_leaves_no_worker_and_resumes(positions, undisturbed, child_environment, tmp_path):
    arguments = [sys.executable, "-m", "fitting", "batch", positions, *fleet.FLAGS, "--out", tmp_path]
    with psutil.Popen(
        [*arguments, "--workers", "2"], env=child_environment, stderr=subprocess.DEVNULL
    ) as run:
        while run.poll() is None and not any(tmp_path.glob("objects/*/checkpoint.json")):
            time.sleep(0.005)
        workers = run.children()
        run.kill()
    while any(worker.is_running() and worker.status() != psutil.STATUS_ZOMBIE for worker in workers):
        time.sleep(0.05)
    stored = len(list(tmp_path.glob("objects/*/checkpoint.json")))
    assert len(workers) >= 2 and 0 < stored < len(undisturbed.results)
    resumed = fitting.fit_many(positions, tmp_path, **fleet.SETTINGS)
    assert resumed.reused == stored
    assert_same(json.loads((tmp_path / "results.json").read_text())["results"], undisturbed)


def test_a_killed_dask_worker_loses_and_doubles_nothing(positions, undisturbed, child_environment, tmp_path):
    with LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0", "dashboard": False},
        local_directory=str(tmp_path / "dask"),
        env=child_environment,
    ) as cluster:
        victim, counts = psutil.Process(cluster.workers[0].pid), []

        def advance(done, total):
            counts.append(done)
            if done == 3:
                victim.kill()

        options = {"scheduler": cluster.scheduler_address, "advance": advance, **fleet.SETTINGS}
        summary = fitting.fit_many(positions, tmp_path / "out", **options)
    assert not victim.is_running()
    assert counts == list(range(len(undisturbed.results) + 1))
    assert_same(summary.results, undisturbed)
    resumed = fitting.fit_many(positions, tmp_path / "out", **fleet.SETTINGS)
    assert resumed.reused == len(undisturbed.results)
    assert_same(resumed.results, undisturbed)
