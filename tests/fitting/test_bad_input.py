"""Mistakes end with status 2 and advice, and write nothing."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

SAMPLES = Path(__file__).parents[1] / "formats/samples"


@pytest.mark.parametrize(
    ("arguments", "advice"),
    [
        ("fit", "Missing argument"),
        ("fit|absent.sp3", "absent.sp3"),
        ("fit|stations.csv", "nothing to fit"),
        ("fit|tracking.csv", "North"),
        ("fit|case.toml|truth.toml", "one case file"),
        ("fit|case.toml|--bogus", "No such option"),
        ("fit|case.toml|--object|TESTSAP", "TESTSAT"),
        ("fit|case.toml|--estimate|j3", "j2"),
        ("fit|case.toml|--estimate|cd", "no force of this model"),
        ("fit|case.toml|--estimate|range_bias", "cannot be estimated"),
        ("fit|case.toml|--forces|j3", "two-body"),
        ("fit|case.toml|--optimizer|adan", "adam"),
        ("fit|case.toml|--formulation|cowel", "cowell"),
        ("fit|case.toml|--solver|colocation", "collocation"),
        ("fit|case.toml|--device|abacus", "cpu"),
        ("fit|case.toml|--compare|stations.csv", "no ephemeris"),
        ("fit|case.toml|--set|mass", "KEY=VALUE"),
        ("fit|case.toml|--set|mas=3", "mass"),
        ("fit|case.toml|--set|mass=-3", "greater than 0"),
        ("fit|case.toml|--set|mass=nan", "mass"),
        ("fit|case.toml|--set|mass.dry=3", "mass"),
        ("fit|case.toml|--set|degree=9999", "360"),
        ("fit|case.toml|--set|j2=1,2", "j2"),
        ("fit|case.toml|--set|j2=big", "j2"),
        ("fit|case.toml|--set|ecom=1,2", "ecom"),
        ("fit|case.toml|--set|once_per_rev=1,2,3", "once_per_rev"),
        ("fit|case.toml|--set|sigma.rang=1", "range"),
        ("fit|case.toml|--set|sigma.doppler=1", "range_rate"),
        ("fit|case.toml|--set|prior.j3=1", "j2"),
        ("fit|case.toml|--set|prior.position=1", "a priori orbit"),
        ("fit|case.toml|--set|consider.j2=1", "both"),
        ("fit|case.toml|--set|without=mon", "moon"),
        ("fit|case.toml|--set|center=Vulcan", "Vulcan"),
        ("fit|case.toml|--set|start=yesterday", "yesterday"),
        ("fit|case.toml|--set|start=2030-01-01T00:00:00 UTC", "The data run from"),
        ("fit|case.toml|--set|paths=3", "paths"),
        ("fit|case.toml|--set|=3", "setting"),
        ('fit|case.toml|--set|orbit={epoch="2024-03-01T00:00:00 UTC", a=7000}', "not km"),
        ("propagate|stations.csv", "no orbit"),
        ("propagate|truth.toml|--for|3 weeks", "not a duration"),
        ("propagate|truth.toml|--for|1000y|--step|1y", "300 years"),
        ("propagate|truth.toml|--step|0", "step"),
        ("propagate|truth.toml|--step|1e-9", "states"),
        ("propagate|truth.toml|--set|orbit.a=7000", "not km"),
        ("propagate|truth.toml|--set|orbit.e=1.5", "hyperbola"),
        ("propagate|truth.toml|--set|orbit.frame=ECI", "ECI"),
        ("propagate|truth.toml|--set|orbit.inclination=3", "inclination"),
        ("propagate|truth.toml|--set|gm=1,2", "gm"),
        ("propagate|truth.toml|--set|gm=-1", "gm"),
        ("simulate|truth.toml|--set|inputs=none", "needs stations"),
        ("simulate|truth.toml|--set|simulate.types=doppler", "range_rate"),
        ("simulate|truth.toml|--set|simulate.types=none", "no type"),
    ],
)
def test_mistake_gets_advice(jaxorb_command, folder, tmp_path, monkeypatch, arguments, advice):
    monkeypatch.chdir(folder)
    run = jaxorb_command(*arguments.split("|"), "--json", "--out", tmp_path / "out")
    assert (run.status, run.json["status"]) == (2, "bad-input") and advice in run.json["message"]
    assert advice in run.err
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("text", "advice"),
    [
        ("mass = 3\nobject = L65\n", "line 2"),
        ("mass = 3\n\naera = 1\n", "line 3"),
        ("format_version = 2\n", "Upgrade"),
        ('inputs = ["*.sp3"]\n', "no file matches"),
        ('inputs = ["bad.toml"]\n', "bad.toml"),
        ("[orbit]\na = 7e6\n", "orbit.epoch is missing"),
        ("a = " + "[" * 5000, "TOML"),
    ],
    ids=["unquoted", "misspelt", "newer", "pattern", "itself", "incomplete", "nested"],
)
def test_bad_case_file(jaxorb_command, tmp_path, text, advice):
    (tmp_path / "bad.toml").write_text(text)
    run = jaxorb_command("fit", tmp_path / "bad.toml", "--out", tmp_path / "out")
    assert run.status == 2 and advice in run.err


@pytest.mark.parametrize(
    "damage",
    [
        {"format_version": 2},
        {"state": [1, 2, 3]},
        {"epoch": 5},
        {"covariance": None},
        {"settings": 3},
        {"inputs": [{}]},
        {"force_values": {"j2": "large"}},
        {"process_noise": {"processes": 1}},
    ],
    ids=lambda damage: next(iter(damage)),
)
def test_damaged_result(jaxorb_command, fitted, tmp_path, damage):
    (tmp_path / "result.json").write_text(json.dumps(fitted.json | damage))
    run = jaxorb_command("propagate", tmp_path / "result.json", "--for", "1h", "--json")
    assert run.status == 2 and "result.json" in run.err


def test_output_folder_is_checked_before_the_work(jaxorb_command, folder):
    run = jaxorb_command("fit", folder / "case.toml", "--out", folder / "case.toml" / "out")
    assert run.status == 2 and "--out" in run.err and "Iteration" not in run.err


def test_help_and_inspect_do_without_jax():
    script = """
import sys
from fitting.cli.main import main
for arguments in (["--version"], ["--help"], ["fit", "--help"], ["inspect", sys.argv[1]]):
    try:
        main(arguments)
    except SystemExit as stop:
        assert stop.code == 0
assert not {"jax", "matplotlib", "scipy"} & sys.modules.keys()
"""
    run = subprocess.run(
        [sys.executable, "-c", script, SAMPLES / "orbit.sp3"], capture_output=True, text=True
    )
    assert run.returncode == 0, run.stderr
    commands = "fit", "propagate", "simulate", "sensitivity", "batch", "inspect", "demo", "data"
    assert [command for command in commands if f"\n  {command} " not in run.stdout] == []
