"""The simulated satellite's files and its fit, made by the commands."""

import io
import json
from contextlib import redirect_stderr, redirect_stdout
from typing import NamedTuple

import pytest
from measurements.testsat import STATIONS, TRUTH

import fitting
from fitting.cli.main import main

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
