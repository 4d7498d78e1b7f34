import csv
import json
import re
import shutil
from dataclasses import replace
from pathlib import Path
from unittest import mock

import numpy as np
import pyarrow.parquet
import pytest
from numpy.testing import assert_allclose

import fitting
from fitting.batch import checkpoint, executors
from fitting.batch.jobs import Job
from fitting.cli.main import main
from fitting.jobs import fit as fit_job
from jaxorb import InputError
from jaxorb.environment import SpaceWeather, space_weather

from . import fleet

CASE = 'inputs = ["{}"]\nobject = "{}"\nforces = "two-body"\nestimate = []\nprocess_noise = "off"\n'
SAMPLES = Path(__file__).parent / "samples"


@pytest.fixture
def command(monkeypatch, capsys):
    def run(*arguments):
        monkeypatch.setenv("JAXORB_CACHE", "off")
        with pytest.raises(SystemExit) as stop:
            main(["batch", *map(str, arguments), "--workers", "1"])
        return stop.value.code, *capsys.readouterr()

    return run


def three(folder):
    return fleet.write(folder / "three.csv", map(fleet.ephemeris, range(3)))


def test_objects_of_different_epochs_and_lengths_match_the_truth_and_single_fits(positions, undisturbed):
    for number, result in enumerate(undisturbed.results):
        assert (result["name"], result["residuals"]["position"]["used"]) == (f"S{number}", 30 + number)
        assert_allclose(result["state"], fleet.states(number, fleet.start_of(number)), rtol=0, atol=0.2)
    single = fitting.fit(positions, object="S7", **fleet.SETTINGS)
    assert_allclose(undisturbed.results[7]["state"], single.state, rtol=0, atol=1e-6)
    assert_allclose(undisturbed.results[7]["covariance"]["matrix"], single.covariance, rtol=1e-6)
    assert not undisturbed.doubtful


def test_the_command_lists_failures_and_manoeuvres_and_writes_every_table(tmp_path, command):
    given = fleet.write(tmp_path / "a.csv", [*map(fleet.ephemeris, range(4)), fleet.ephemeris(4, rows=1)])
    later = [fleet.ephemeris(number, later=7000.0) for number in range(3)]
    later[2] = replace(later[2], positions=later[2].positions + 500)
    compared, out = fleet.write(tmp_path / "b.csv", later), tmp_path / "out"
    status, text, log = command(
        given, *fleet.FLAGS, "--compare", compared, "--out", out, "--json", "--parquet"
    )
    printed = json.loads(text)
    assert status == 0
    assert [result["status"] for result in printed["results"]] == ["converged"] * 4 + ["under-determined"]
    assert printed["doubtful"] == ["S2", "S4"]
    assert re.search(r"S2: .* Suspect a manoeuvre", log) and "5 of 5 fits done" in log
    assert "no ephemeris of S3" in printed["results"][3]["warnings"][0]
    assert json.loads((out / "results.json").read_text()) == printed
    label, *lines = (out / "results.csv").read_text().splitlines()
    assert "SIMULATED" in label
    rows, table = list(csv.DictReader(lines)), pyarrow.parquet.read_table(out / "results.parquet").to_pydict()
    assert float(rows[1]["vy"]) == table["vy"][1] == printed["results"][1]["state"][4]
    assert table["predicted_rms"][2] == pytest.approx(500 * np.sqrt(3), abs=1)
    for result in printed["results"]:
        assert f'href="{result["folder"]}/report.html"' in (out / "report.html").read_text()
        assert (out / result["folder"] / "report.html").is_file()
    assert_allclose(
        fitting.fit(out / "objects/S1/case.toml").state, printed["results"][1]["state"], atol=1e-3
    )


def test_a_second_run_fits_only_what_is_missing_or_changed(tmp_path):
    given, out = three(tmp_path), tmp_path / "out"

    def reused(path=given, **more):
        return fitting.fit_many(path, out, **fleet.SETTINGS, **more).reused

    assert [reused(), reused(), reused(shutil.copy(given, tmp_path / "moved.csv"))] == [0, 3, 3]
    (out / "objects/S0/checkpoint.json").write_text('{"format_version": 1, "resu')
    (out / "objects/S1/orbit.opm").unlink()
    assert [reused(), reused(reject=4), reused(reject=4)] == [1, 0, 3]
    fleet.write(given, [fleet.ephemeris(0, rows=1), fleet.ephemeris(1)])
    assert reused(reject=4) == 0
    assert not (out / "objects/S0/orbit.opm").exists()


def test_a_cut_file_is_fitted_again_and_other_objects_are_moved(tmp_path):
    given, out = three(tmp_path), tmp_path / "out"
    fitting.fit_many(given, out, **fleet.SETTINGS)
    cut = out / "objects/S0/result.json"
    cut.write_bytes((whole := cut.read_bytes())[:-200])
    assert fitting.fit_many(given, out, only=["S0"], **fleet.SETTINGS).reused == 0
    assert cut.read_bytes() == whole and not list(out.rglob("earlier*"))
    fitting.fit_many(given, out, only=["S0"], reject=4, **fleet.SETTINGS)
    assert sorted(path.parent.relative_to(out).as_posix() for path in out.rglob("result.json")) == [
        "earlier-objects/S1",
        "earlier-objects/S2",
        "objects/S0",
    ]
    with pytest.raises(InputError, match="overwritten"):
        fitting.fit_many(shutil.copy(given, out / "results.csv"), out, **fleet.SETTINGS)
    assert (out / "results.csv").read_bytes() == given.read_bytes()


def test_fresh_tables_make_stored_results_stale(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXORB_DATA", str(tmp_path))
    given, shipped = fleet.write(tmp_path / "one.csv", [fleet.ephemeris(0)]), SpaceWeather.default()

    def reused():
        return fitting.fit_many(given, tmp_path / "out", **fleet.SETTINGS).reused

    assert [reused(), reused()] == [0, 1]
    for weather in (shipped, replace(shipped, first_day=shipped.first_day + 1)):
        (tmp_path / space_weather.FILE_NAME).write_bytes(weather.to_bytes())
        assert [reused(), reused()] == [0, 1]


@pytest.mark.parametrize(("platform", "allowed"), [("win32", 61), ("linux", 128)])
def test_windows_gets_no_more_workers_than_it_allows(monkeypatch, platform, allowed):
    pool = mock.Mock()
    monkeypatch.setattr(executors, "ProcessPoolExecutor", pool)
    monkeypatch.setattr(executors, "sys", mock.Mock(platform=platform))
    assert list(executors.in_processes([], 128)) == []
    assert pool.call_args.args[0] == allowed


def test_a_folder_of_cases_survives_bad_ones_and_notices_an_edit(tmp_path):
    three(tmp_path)
    for number in range(2):
        (tmp_path / f"good{number}.toml").write_text(CASE.format("three.csv", f"S{number}"))
    (tmp_path / "missing.toml").write_text(CASE.format("absent.csv", "S0"))
    (tmp_path / "stranger.toml").write_text(CASE.format("three.csv", "S9"))
    (tmp_path / "torn.toml").write_text("inputs = [")
    results = fitting.fit_many(tmp_path, tmp_path / "out").results
    assert [result["status"] for result in results] == ["converged"] * 2 + ["bad-input"] * 3
    assert "absent.csv" in results[2]["message"] and "S9" in results[3]["message"]
    (tmp_path / "good1.toml").write_text(CASE.format("three.csv", "S2"))
    again = fitting.fit_many(tmp_path, tmp_path / "out")
    assert (again.reused, again.results[1]["object"]) == (1, "S2")


def test_an_unforeseen_fault_spoils_no_other_and_is_tried_again(tmp_path, monkeypatch, command):
    fit, arguments = fit_job.fit, (three(tmp_path), *fleet.FLAGS, "--out", tmp_path / "out")
    with monkeypatch.context() as patch:
        patch.setattr(fit_job, "fit", lambda data: 1 / 0 if data.settings.object == "S1" else fit(data))
        status, text, _ = command(*arguments)
    assert status == 1 and "S1: failed: ZeroDivisionError" in text
    status, text, log = command(*arguments)
    assert status == 0 and "2 of 3 fits are done already" in log and "3 converged" in text


def test_names_stay_text_and_steer_no_path(tmp_path):
    names = ["../../up", "/root/x", "<script>y</script>", "=SUM(1)", "NUL"]
    given = fleet.write(tmp_path / "a.csv", (fleet.ephemeris(k, name) for k, name in enumerate(names)))
    summary = fitting.fit_many(given, out := tmp_path / "deep/out", **fleet.SETTINGS)
    folders = {path.parent for path in tmp_path.rglob("result.json")}
    assert len(summary.converged) == len(folders) == 5
    assert {folder.parent for folder in folders} == {out / "objects"}
    assert "<script>" not in (out / "report.html").read_text()
    assert "\n=SUM" not in (out / "results.csv").read_text()
    assert len({Job(name, "", "").folder.lower() for name in ("g1", "G1", "a b", "a/b", "..", "")}) == 6


def test_the_frozen_checkpoint_loads_and_a_newer_one_is_refused(tmp_path):
    text = (SAMPLES / "checkpoint-1.json").read_text()
    stored, folder = json.loads(text), tmp_path / "S0"
    folder.mkdir()
    for name in (*stored["files"], "checkpoint.json"):
        (folder / name).write_text(text)
    job = Job("S0", "", stored["fingerprint"])
    assert_allclose(checkpoint.load(tmp_path, job, False)["state"], fleet.states(0, 0.0), atol=0.2)
    assert checkpoint.load(tmp_path, job, True) is None
    (folder / "checkpoint.json").write_text('{"format_version": 2}')
    with pytest.raises(InputError, match="newer"):
        checkpoint.load(tmp_path, job, False)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--object", "S9"], 'unknown object "S9"'),
        (["--set", "degre=4"], "degree"),
        (["--set", "out=4"], "unknown setting"),
        (["--estimate", "nonsense"], "nonsense"),
        (["--device", "abacus"], "cpu, gpu or tpu"),
    ],
)
def test_bad_usage_exits_with_2(tmp_path, command, flags, cause):
    status, text, log = command(three(tmp_path), *fleet.FLAGS, *flags, "--out", tmp_path / "out")
    assert status == 2 and cause in text + log


def test_summary_only_writes_no_report_and_a_later_run_adds_them(tmp_path, command):
    source, out = fleet.write(tmp_path / "two.csv", map(fleet.ephemeris, range(2))), tmp_path / "out"
    brief = fitting.fit_many(source, out, summary_only=True, **fleet.SETTINGS)
    assert {path.name for path in (out / "objects/S1").iterdir()} == {"result.json", "checkpoint.json"}
    assert "objects/S1" not in (out / "report.html").read_text()
    assert fitting.load(out / "objects/S1").state.tolist() == brief.results[1]["state"]
    assert fitting.fit_many(source, out, summary_only=True, **fleet.SETTINGS).reused == 2
    assert fitting.fit_many(source, out, **fleet.SETTINGS).reused == 0
    assert (out / "objects/S1/report.html").is_file()
    assert command(source, "--summary-only", "--full", "--out", out)[0] == 2


@pytest.mark.parametrize(("device", "cause"), [("banana", "cpu, gpu or tpu"), ("tpu", "finds no tpu")])
def test_a_device_is_honoured_or_refused(positions, device, cause):
    with pytest.raises(InputError, match=cause):
        fitting.fit_many(positions, device=device, **fleet.SETTINGS)
