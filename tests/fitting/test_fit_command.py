import csv
import hashlib
import json
import os
import shutil
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fitting

FILES = {"result.json", "orbit.opm", "orbit.oem", "residuals.csv", "report.html", "case.toml"}


def test_json_has_the_promised_keys_and_the_truth(fitted, truth):
    found = fitted.json
    heading = {key: found[key] for key in ("format_version", "status", "object", "epoch", "frame", "center")}
    assert heading == {
        "format_version": 1,
        "status": "converged",
        "object": "TESTSAT",
        "epoch": "2024-03-01T00:00:00.000000 UTC",
        "frame": "GCRF",
        "center": "Earth",
    }
    assert 0 < found["iterations"] < 10 and found["warnings"] == [] and found["simulated"]
    assert_allclose([found["elements"][key] for key in "aei"], [8e6, 0.01, np.pi / 3], rtol=1e-5)
    assert found["covariance"]["names"] == ["x", "y", "z", "vx", "vy", "vz", "j2"]
    sigmas = np.sqrt(np.diag(found["covariance"]["matrix"]))
    assert found["parameters"]["j2"]["sigma"] == pytest.approx(sigmas[6]) and sigmas[6] < 1.3e-8
    errors = np.r_[found["state"], found["parameters"]["j2"]["value"]]
    errors -= np.r_[truth.positions[0], truth.velocities[0], 1.0826e-3]
    assert np.all(np.abs(errors) < 3.5 * sigmas)
    positions = found["residuals"]["position"]
    assert (positions["used"], positions["rejected"]) == (181, 0)
    assert positions["rms"] == pytest.approx(2 * np.sqrt(3), rel=0.1)


def test_comparison_is_split_at_the_end_of_the_data(fitted):
    inside, beyond = (fitted.json["comparison"][part] for part in ("fitted", "predicted"))
    assert (inside["count"], beyond["count"]) == (181, 60)
    assert 0 < inside["rms"] < inside["max"] < 2
    assert beyond["sigma_rms"] > inside["sigma_rms"] and beyond["within_3_sigma"] == 1
    assert beyond["rms"] < beyond["max"] < 3 * beyond["sigma_rms"]


def test_progress_goes_to_standard_error(fitted):
    assert "Compiling" in fitted.err and "Iteration 1" in fitted.err


def test_files_hold_the_same_answer(folder, fitted, truth):
    out, found = folder / "fit", fitted.json
    assert {path.name for path in out.iterdir()} == FILES
    assert json.loads((out / "result.json").read_text()) == found
    (state,) = fitting.read(out / "orbit.opm").records("states")
    assert_allclose(state.state, found["state"], atol=1e-6, rtol=0)
    assert_allclose(state.covariance, np.array(found["covariance"]["matrix"])[:6, :6], rtol=1e-8)
    (ephemeris,) = fitting.read(out / "orbit.oem").records("ephemerides")
    assert ephemeris.simulated and np.linalg.norm(ephemeris.positions[-1] - truth.positions[-1]) < 3
    lines = (out / "residuals.csv").read_text().splitlines()
    values = [float(row["residual"]) for row in csv.DictReader(line for line in lines if line[0] != "#")]
    assert np.sqrt(3 * np.mean(np.square(values))) == pytest.approx(found["residuals"]["position"]["rms"])
    assert found["inputs"][0]["sha256"] == hashlib.sha256((folder / "positions.csv").read_bytes()).hexdigest()


def test_written_case_repeats_the_run_even_when_moved(jaxorb_command, folder, fitted, tmp_path):
    moved = shutil.copytree(folder, tmp_path / "moved")
    again = jaxorb_command("fit", moved / "fit/case.toml", "--json", "--out", moved / "again").json
    for key in ("state", "parameters", "covariance", "residuals", "comparison"):
        assert again[key] == fitted.json[key]
    assert (moved / "again/case.toml").read_text() == (moved / "fit/case.toml").read_text()


def test_flags_do_what_the_case_file_does(jaxorb_command, folder, fitted, tmp_path):
    run = jaxorb_command(
        *("fit", folder / "positions.csv", "--object", "TESTSAT", "--forces", "j2", "--estimate", "j2"),
        *("--set", "j2=1.1e-3", "--set", "process_noise=off", "--set", "stop=2024-03-01T06:00:00 UTC"),
        *("--compare", folder / "truth.oem", "--optimizer", "lm", "--solver", "collocation"),
        *("--out", tmp_path, "--json"),
    )
    assert run.json["state"] == fitted.json["state"] and run.json["comparison"] == fitted.json["comparison"]


def test_flags_override_the_case_file(jaxorb_command, folder, tmp_path):
    changes = "--set", "stop=2024-03-01T05:00:00 UTC", "--optimizer", "lbfgs"
    run = jaxorb_command("fit", folder / "case.toml", *changes, "--out", tmp_path)
    assert run.status == 0 and "TESTSAT (simulated data): converged" in run.out
    assert ["position", "151", "0"] in [line.split()[:3] for line in run.out.splitlines()]
    assert 'optimizer = "lbfgs"' in (tmp_path / "case.toml").read_text()


def test_choices_are_spelled_out_and_repeat(jaxorb_command, folder, tmp_path):
    first = jaxorb_command(
        "fit", folder / "positions.csv", "--forces", "j2", "--out", tmp_path, "--json"
    ).json
    assert first["status"] == "converged" and first["parameters"] == {}
    assert first["settings"]["process_noise"] == "estimate"
    again = jaxorb_command("fit", tmp_path / "case.toml", "--estimate", "none", "--out", tmp_path, "--json")
    assert again.json["state"] == first["state"]


def test_failure_exits_with_1_and_leaves_no_orbit(jaxorb_command, folder, fitted, tmp_path):
    out = shutil.copytree(folder / "fit", tmp_path / "fit")
    short = "--set", "stop=2024-03-01T00:02:00 UTC"
    run = jaxorb_command("fit", folder / "case.toml", *short, "--out", out, "--json")
    assert run.status == 1 and "under-determined" in run.err
    assert (run.json["status"], run.json["state"]) == ("under-determined", None)
    assert not (out / "orbit.opm").exists() and not (out / "orbit.oem").exists()
    assert (out / "earlier-orbit.opm").read_text() == (folder / "fit/orbit.opm").read_text()
    assert "No orbit" in (out / "report.html").read_text()
    refused = jaxorb_command("propagate", out / "result.json", "--json")
    assert refused.status == 2 and "gave no orbit" in refused.err


def test_python_saves_the_same_files(result, fitted, tmp_path):
    assert {path.name for path in result.save(tmp_path)} == FILES
    assert json.loads((tmp_path / "result.json").read_text())["state"] == fitted.json["state"]


@pytest.mark.slow
def test_demo_recovers_cd_and_j2_when_compiled_as_for_a_user(tmp_path):
    run = subprocess.run(
        [sys.executable, "-m", "fitting", "demo", "--out", tmp_path, "--json"],
        env=os.environ | {"XLA_FLAGS": "", "JAXORB_CACHE": str(tmp_path / "cache")},
        capture_output=True,
        text=True,
        check=True,
    )
    found = json.loads(run.stdout)
    assert found["simulated"] and "truth 2.6" in run.stderr
    for name, true, sigma in (("cd", 2.6, 2e-3), ("j2", 1.0826e-3, 4e-9)):
        entry = found["parameters"][name]
        assert entry["sigma"] < sigma and abs(entry["value"] - true) < 3 * entry["sigma"]
    assert FILES | {"example.toml", "positions.csv"} <= {path.name for path in tmp_path.iterdir()}
