"""The cache of compiled programs. Each run is a process of its own."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import jaxorb
from jaxorb._tools import cache

SCRIPT = """
import sys
import jax, numpy as np
jax.config.update("jax_num_cpu_devices", 2)
import jaxorb, jaxorb.forces
from jaxorb._tools import programs
from jaxorb.sensitivity.linearised import linearise
from jaxorb.propagation import Options

class Push(jaxorb.AbstractForce):
    def acceleration(self, t, position, velocity):
        return float(sys.argv[1]) * velocity

compiled, plain = [], programs._compiled
programs._compiled = lambda function, arguments: compiled.append(function) or plain(function, arguments)
jax.config.update("jax_default_device", jax.devices()[int(sys.argv[2])])
force = Push() if float(sys.argv[1]) else jaxorb.forces.AlongTrack(1e-3)
orbit, model = jaxorb.Orbit(np.array([7e6, 0, 0, 0, 7.6e3, 0])), jaxorb.Model("Earth", {"push": force})
state = linearise(orbit, model, (0.0, 600.0), (), Options()).trajectory.state(600.0)
assert state.devices() == {jax.devices()[int(sys.argv[2])]}
print(len(compiled), float(state[1]))
"""


@pytest.fixture
def run(tmp_path):
    """Gives how many programs were compiled, and an answer. The package is a copy, which may be edited."""
    shutil.copytree(Path(jaxorb.__file__).parent, tmp_path / "jaxorb")
    environment = {name: value for name, value in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}

    def run(push=0.0, device=0, **variables):
        command = [sys.executable, "-c", SCRIPT, str(push), str(device)]
        variables = environment | {"JAXORB_CACHE": str(tmp_path / "cache")} | variables
        done = subprocess.run(command, cwd=tmp_path, env=variables, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return int(done.stdout.split()[0]), float(done.stdout.split()[1])

    return run


@pytest.mark.slow
def test_a_second_process_compiles_nothing_until_anything_changes(run, tmp_path):
    count, answer = run()
    assert count == 6 and run() == (0, answer)
    assert run(device=1) == (6, answer) and run(device=1) == (0, answer)

    for path in (tmp_path / "cache/programs").iterdir():
        path.write_bytes(path.read_bytes()[:-1] + b"?")
    assert run() == (6, answer)

    source = tmp_path / "jaxorb/forces/along_track.py"
    source.write_text(source.read_text().replace("return self.along *", "return 2 * self.along *"))
    assert run()[1] > answer + 100


@pytest.mark.slow
def test_a_users_class_is_never_kept(run):
    assert run(push=2e-7)[1] > run(push=1e-7)[1] + 100


@pytest.mark.slow
def test_jaxs_own_cache_beside_ours_spoils_neither(run, tmp_path):
    both = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path / "jax"),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    assert run(JAXORB_CACHE="off", **both)[1] == run(**both)[1] == run()[1]


def test_the_least_recently_used_make_room(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXORB_CACHE", str(tmp_path))
    monkeypatch.setattr(cache, "MOST_BYTES", 2500)
    for name in "ab":
        cache.write(name, bytes(1000))
    for path in (tmp_path / "programs").iterdir():
        os.utime(path, (0, 0))
    (tmp_path / "programs/notes.txt").write_bytes(bytes(9000))
    assert cache.read("a")
    cache.write("c", bytes(1000))
    assert [bool(cache.read(name)) for name in "abc"] == [True, False, True]
    assert (tmp_path / "programs/notes.txt").exists()


@pytest.mark.skipif(not hasattr(os, "getuid"), reason="no owners on this system")
def test_a_folder_that_others_can_write_is_not_read(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXORB_CACHE", str(tmp_path))
    cache.write("a", b"code")
    assert cache.read("a") == b"code"
    (tmp_path / "programs").chmod(0o777)
    assert cache.read("a") is None
