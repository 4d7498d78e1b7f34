"""What scripts rely on: JSON for bad input, the codes of warnings, and --quiet."""

import ast
import pickle
import re
from pathlib import Path

import pytest

from jaxorb.errors import InputError, Note

ROOT = Path(__file__).parents[2]
HEADER = "epoch_utc,frame,x_km,y_km,z_km\n"


@pytest.mark.parametrize(
    "command", ["fit", "propagate", "predict", "simulate", "sensitivity", "batch", "inspect"]
)
def test_bad_input_gives_json_with_the_file_and_line(jaxorb_command, tmp_path, monkeypatch, command):
    monkeypatch.chdir(tmp_path)
    (path := tmp_path / "a.csv").write_text(f"{HEADER}2024-03-01,GCRF,7000,0,0\n2024-03-02,GCRF,7x00,0,0\n")
    run = jaxorb_command(command, path, "--json")
    message = run.err.removeprefix("error: ").strip()
    assert run.status == 2 and "7x00" in message
    assert run.json == {"status": "bad-input", "message": message, "file": str(path), "line": 3}


@pytest.mark.parametrize(
    ("flags", "cause"), [(["--wide"], "--wide"), (["--workers=0"], "--workers"), ([], "absent")]
)
def test_bad_usage_gives_json(jaxorb_command, flags, cause):
    run = jaxorb_command("fit", "absent.csv", *flags, "--json")
    assert (run.status, run.json["status"], run.json["line"]) == (2, "bad-input", None)
    assert cause in run.json["message"] and run.json["file"] == (None if flags else "absent.csv")


def test_codes_stand_beside_the_texts(jaxorb_command, folder, edited, tmp_path):
    cut = edited("positions.csv", lambda text: text[:-3])
    flags = "--forces", "j2", "--estimate", "j2", "--set", "process_noise=off", "--set", "cd=2"
    run = jaxorb_command("fit", cut, *flags, "--json", "--quiet", "--out", tmp_path)
    assert run.status == 0 and run.json["warning_codes"] == ["cut-short", "setting-unused"]
    assert run.err.splitlines() == [f"warning: {text}" for text in run.json["warnings"]]
    assert jaxorb_command("inspect", cut, "--json").json["files"][0]["warning_codes"] == ["cut-short"]


def test_codes_and_places_come_back_from_a_worker():
    note, error = pickle.loads(pickle.dumps((Note("text", "burn"), InputError("cause", "a.csv", 3))))
    assert (note, note.code, str(error), error.file, error.line) == (
        "text",
        "burn",
        "a.csv, line 3: cause",
        "a.csv",
        3,
    )


def test_the_manual_lists_the_codes_in_use():
    trees = (
        ast.parse(path.read_bytes()) for part in ("jaxorb", "fitting") for path in (ROOT / part).rglob("*.py")
    )
    used = {
        node.args[1].value
        for tree in trees
        for node in ast.walk(tree)
        if isinstance(node, ast.Call)
        and getattr(node.func, "id", getattr(node.func, "attr", "")) in ("warn", "Note")
        and isinstance([*node.args, None, None][1], ast.Constant)
    }
    table = (ROOT / "docs/scripts.md").read_text(encoding="utf-8").partition("| Code |")[2]
    listed = re.findall(r"`(.+?)`", "".join(re.findall(r"^\|.*?\|", table, re.M)))
    assert used | {"file", "other"} == set(listed)


def test_quiet_prints_only_what_went_wrong(jaxorb_command, folder, tmp_path):
    fit = "fit", folder / "case.toml", "--out", tmp_path
    assert jaxorb_command(*fit, "--quiet") == (0, "", "")
    assert jaxorb_command("propagate", tmp_path / "result.json", "--for=3h", "--out", tmp_path, "-q") == (
        0,
        "",
        "",
    )
    failed = jaxorb_command(*fit, "--set", "stop=2024-03-01T00:02", "--quiet")
    assert (failed.status, failed.out) == (1, "") and "\nunder-determined: " in failed.err
    assert jaxorb_command("inspect", tmp_path / "earlier-orbit.opm").out
