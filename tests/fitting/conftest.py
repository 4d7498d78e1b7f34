"""One simulated satellite under J2 alone, shared by these tests so that they compile few programs."""

import io
import json
from contextlib import redirect_stderr, redirect_stdout
from typing import NamedTuple

import pytest

import fitting
from fitting.cli.main import main

TRUTH = """\
inputs = ["stations.csv"]
object = "TESTSAT"
forces = "j2"
j2 = 1.0826e-3
carrier = 2.2e9
sigma = {position = 2.0, range = 1.0, range_rate = 0.01, frequency = 0.1, azel = 1e-4, radec = 1e-5}

[orbit]
epoch = "2024-03-01T00:00:00 UTC"
a = 8000e3
e = 0.01
i_deg = 60.0
node_deg = 170.0

[simulate]
span = "8h"
step = "2min"
types = ["position", "range", "range_rate", "frequency", "azel", "radec"]
"""
STATIONS = """\
station,latitude_deg,longitude_deg,height_m
North,55.0,40.0,100
South,-30.0,140.0,300
West,35.0,-60.0,50
"""
CASE = """\
inputs = ["positions.csv"]
compare = ["truth.oem"]
stop = "2024-03-01T06:00:00 UTC"
forces = "j2"
estimate = ["j2"]
process_noise = "off"
j2 = 1.1e-3
"""


class Run(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out)


@pytest.fixture(scope="session")
def jaxorb_command():
    """Runs the command in this process. Any exception but an exit reaches the test."""

    def run(*arguments):
        out, err = io.StringIO(), io.StringIO()
        with pytest.MonkeyPatch.context() as patch, redirect_stdout(out), redirect_stderr(err):
            patch.setenv("JAXORB_CACHE", "off")
            with pytest.raises(SystemExit) as stop:
                main([str(argument) for argument in arguments])
        return Run(stop.value.code, out.getvalue(), err.getvalue())

    return run


@pytest.fixture(scope="session")
def folder(tmp_path_factory, jaxorb_command):
    """Holds truth.toml, what it simulates, and case.toml, which fits the first six hours of positions."""
    folder = tmp_path_factory.mktemp("simulated")
    for name, text in {"truth.toml": TRUTH, "stations.csv": STATIONS, "case.toml": CASE}.items():
        (folder / name).write_text(text)
    run = jaxorb_command("simulate", folder / "truth.toml", "--out", folder)
    assert run.status == 0, run.err
    return folder


@pytest.fixture(scope="session")
def result(folder):
    return fitting.fit(folder / "case.toml")


@pytest.fixture(scope="session")
def fitted(folder, jaxorb_command):
    """The run of `jaxorb fit case.toml --json`, whose files are in `folder`/fit."""
    run = jaxorb_command("fit", folder / "case.toml", "--json", "--out", folder / "fit")
    assert run.status == 0, run.err
    return run


@pytest.fixture(scope="session")
def truth(folder):
    return fitting.read(folder / "truth.oem").records("ephemerides")[0]


@pytest.fixture
def edited(folder, tmp_path):
    """Writes a simulated file again, with its text changed by a function."""

    def write(name, change):
        (tmp_path / name).write_text(change((folder / name).read_text()))
        return tmp_path / name

    return write
