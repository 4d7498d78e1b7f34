"""What a terminal shows, and the exit statuses and encodings that scripts rely on."""

import io
import re
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path

import pytest

from fitting.cli.common import progress
from fitting.cli.main import main
from fitting.report.notes import merged

STATIONS = Path(__file__).parents[1] / "formats/samples/stations.csv"
NAME = "衛星"


def with_a_third_spoiled(text):
    rows = [line.split(",") for line in text.splitlines()]
    for count, row in enumerate(rows[5::3]):
        row[5] = str(float(row[5]) + 100 * (-1.05) ** count)
    return "\n".join(map(",".join, rows))


def test_strict_fails_only_a_doubted_fit(jaxorb_command, folder, edited, tmp_path):
    flags = "--forces", "j2", "--estimate", "j2", "--set", "process_noise=off", "--json", "--out", tmp_path
    assert jaxorb_command("fit", folder / "positions.csv", *flags, "--strict").status == 0
    spoiled = "fit", edited("positions.csv", with_a_third_spoiled), *flags
    lenient, strict = jaxorb_command(*spoiled), jaxorb_command(*spoiled, "--strict")
    assert (lenient.status, strict.status) == (0, 1)
    assert strict.json["status"] == "converged" and strict.json["doubt"]


@pytest.mark.parametrize("encoding", ["cp1252", "koi8-r"])
@pytest.mark.parametrize(
    ("command", "status"),
    [
        (["inspect"], 0),
        (["propagate", "--forces", "two-body", "--for", "0"], 0),
        (["fit", "--object", "x"], 2),
        (["predict", "--object", "x", str(STATIONS)], 2),
    ],
)
def test_a_narrow_encoding_gets_escapes(tmp_path, monkeypatch, encoding, command, status):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "name.csv").write_text(
        "epoch_utc,frame,object,x_km,y_km,z_km,vx_km_s,vy_km_s,vz_km_s\n"
        f"2024-03-01T00:00:00,GCRF,{NAME},7000,0,0,0,7.6,0\n",
        encoding="utf-8",
    )
    stream = io.TextIOWrapper(io.BytesIO(), encoding, write_through=True)
    with redirect_stdout(stream), redirect_stderr(stream), pytest.raises(SystemExit) as stop:
        main([*command, "name.csv"])
    assert stop.value.code == status
    assert NAME.encode("ascii", "backslashreplace") in stream.buffer.getvalue()


def test_a_warning_that_repeats_across_files_takes_one_line(jaxorb_command, tmp_path):
    paths = [tmp_path / f"{name}.csv" for name in "abc"]
    for k, path in enumerate(paths):
        path.write_text(f"epoch_utc,frame,x_km,y_km,z_km\n2024-03-01,GCRF,700{k},0,0\n2024-03-02,GCRF,,,\n")
    run = jaxorb_command("inspect", *paths, "--json")
    assert [len(file["warnings"]) for file in run.json["files"]] == [1, 1, 1]
    assert run.err.startswith("warning: a.csv and 2 other files: ") and run.err.count("\n") == 1
    apart = ["x", "b: y", "station 1 is wrong: x", "station 2 is wrong: x"]
    assert merged(["a: x", *apart, "my b.csv: x", "x"]) == ["a and my b.csv: x", *apart]


def test_inspect_shows_angles_in_degrees(jaxorb_command, tmp_path):
    (tmp_path / "a.csv").write_text("epoch_utc,station,azimuth_deg,elevation_deg\n2024-03-01,A,120.5,30\n")
    assert "the first 120.5 30 deg" in jaxorb_command("inspect", tmp_path / "a.csv").out


def test_a_terminal_shows_a_row_for_each_step(monkeypatch):
    stream = io.StringIO()
    stream.isatty = lambda: True
    monkeypatch.setenv("TERM", "xterm")
    with redirect_stderr(stream), progress() as show:
        for text in ("Reading [bold]\x07", "Iteration 1", "Iteration 2", "Writing"):
            show(text)
    last = re.sub(r"\x1b\[[\d;?]*\w", "", stream.getvalue()).rpartition("Starting")[2]
    assert re.findall(r"\d:\d\d:\d\d (.*\S)", last) == ["Reading [bold]\\x07", "Iteration 2", "Writing"]


@pytest.mark.parametrize(
    ("typed", "offered"),
    [
        ("pr", "propagate predict"),
        ("fit --forces t", "two-body"),
        ("fit --frame IT", "ITRF"),
        ("fit --set process", "process_noise="),
    ],
)
def test_the_shell_completes(jaxorb_command, monkeypatch, typed, offered):
    monkeypatch.setenv("_JAXORB_COMPLETE", "complete_bash")
    monkeypatch.setenv("COMP_WORDS", f"jaxorb {typed}")
    monkeypatch.setenv("COMP_CWORD", str(len(typed.split())))
    assert jaxorb_command().out.split() == offered.split()
