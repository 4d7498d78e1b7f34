"""No command loses a user's file, or leaves an earlier run's looking current."""

import json
import os
import shutil
from pathlib import Path

import pytest

import fitting
from fitting.report.folder import OutputFolder
from jaxorb.errors import InputError, JaxorbWarning

SAMPLES = Path(__file__).parents[1] / "formats/samples"
RESULT = '{"format_version": 1}'
QUICK = "--forces", "two-body", "--for", "1h"


def held(folder):
    return {p.relative_to(folder).as_posix(): p.read_bytes() for p in folder.rglob("*") if p.is_file()}


@pytest.mark.parametrize(
    "route", ["direct", "symlink", "hard link", "folder link", "case", "copy", "compare"]
)
@pytest.mark.parametrize("command", ["fit", "propagate"])
def test_an_input_is_refused_by_any_route(jaxorb_command, folder, tmp_path, command, route):
    (out := tmp_path / "out").mkdir()
    own, other = Path(shutil.copy(folder / "truth.oem", out / "orbit.oem")), tmp_path / "other.oem"
    inputs = [own]
    if route in ("symlink", "hard link", "copy"):
        {"symlink": os.symlink, "hard link": os.link, "copy": shutil.copy}[route](own, other)
        inputs = [other, own] if route == "copy" else [other]
    elif route == "folder link":
        (tmp_path / "link").symlink_to(out)
        inputs = [tmp_path / "link/orbit.oem"]
    elif route != "direct":
        named = (
            f'inputs = ["{(folder / "truth.oem").as_posix()}"]\ncompare' if route == "compare" else "inputs"
        )
        (tmp_path / "a.toml").write_text(f'{named} = ["out/*.oem"]\n')
        inputs = [tmp_path / "a.toml"]
    before = held(out)
    run = jaxorb_command(command, *inputs, "--forces", "two-body", "--out", out)
    assert run.status == 2 and "orbit.oem: this input would be overwritten" in run.err
    assert "Iteration" not in run.err and held(out) == before


def test_a_users_case_file_stays_and_an_earlier_result_is_kept(jaxorb_command, folder, fitted, tmp_path):
    for name in ("case.toml", "positions.csv", "truth.oem", "fit/result.json"):
        shutil.copy(folder / name, tmp_path)
    before, later = held(tmp_path), ("--set", "start=2024-03-01T06:01", "--set", "stop=2024-03-01T08:00")
    run = jaxorb_command("fit", tmp_path / "case.toml", tmp_path / "result.json", *later, "--out", tmp_path)
    assert run.status == 0 and "is now earlier-result.json" in run.err and "case-as-run.toml" in run.out
    before["earlier-result.json"] = before.pop("result.json")
    assert before.items() <= held(tmp_path).items()
    again = fitting.fit(tmp_path / "case-as-run.toml")
    assert again.state.tolist() == json.loads((tmp_path / "result.json").read_text())["state"]


def test_python_guards_the_inputs_too(result, folder, tmp_path):
    os.link(folder / "positions.csv", tmp_path / "orbit.csv")
    with pytest.raises(InputError, match="overwritten"):
        result.save(tmp_path, write="csv")
    result.save(tmp_path)
    assert (tmp_path / "orbit.csv").samefile(folder / "positions.csv")


def test_a_second_propagation_renames_the_first_ones_files(jaxorb_command, tmp_path):
    command = "propagate", SAMPLES / "state.opm", *QUICK, "--out", tmp_path
    assert jaxorb_command(*command, "--write", "tle,sp3,csv,stk").status == 0
    first = held(tmp_path)
    assert jaxorb_command(*command).status == 0
    kept = {f"earlier-{name}": data for name, data in first.items() if name != "orbit.oem"}
    assert len(kept) == 5 and held(tmp_path).items() - kept.items() == {
        ("orbit.oem", held(tmp_path)["orbit.oem"])
    }
    assert held(tmp_path).keys() > kept.keys()


def test_a_propagation_supersedes_a_fit_unless_it_continues_it(jaxorb_command, folder, fitted, tmp_path):
    out = shutil.copytree(folder / "fit", tmp_path / "fit")
    names = held(out).keys()
    assert jaxorb_command("propagate", out / "orbit.opm", *QUICK, "--out", out).status == 0
    assert held(out).keys() == names
    assert jaxorb_command("propagate", SAMPLES / "state.opm", *QUICK, "--out", out).status == 0
    assert held(out).keys() == {"orbit.oem", *(f"earlier-{name}" for name in names - {"orbit.oem"})}


def test_a_simulation_keeps_real_data_and_renames_its_own(jaxorb_command, folder, tmp_path):
    for name in ("tracking.tdm", "truth.oem"):
        shutil.copy(folder / name, tmp_path)
    for name in ("positions.csv", "earlier-positions.csv", "tracking.csv"):
        (tmp_path / name).write_text(f"my {name}")
    run = jaxorb_command(
        "simulate", folder / "truth.toml", "--set=simulate.types=position", "--out", tmp_path
    )
    assert run.status == 0 and "is now earlier-positions-2.csv" in run.err
    found = held(tmp_path)
    assert {name: data for name, data in found.items() if data.startswith(b"my ")} == {
        "earlier-positions-2.csv": b"my positions.csv",
        "earlier-positions.csv": b"my earlier-positions.csv",
        "tracking.csv": b"my tracking.csv",
    }
    assert "tracking.tdm" not in found and "earlier-tracking.tdm" in found


def test_a_prediction_replaces_its_own_files_and_no_input(jaxorb_command, folder, tmp_path):
    command = "predict", SAMPLES / "elements.tle", "--out", tmp_path
    for _ in range(2):
        assert jaxorb_command(*command, folder / "stations.csv").status == 0
    assert held(tmp_path).keys() == {"passes.csv", "pointing.csv", "passes.html"}
    shutil.copy(folder / "stations.csv", tmp_path / "pointing.csv")
    before = held(tmp_path)
    assert jaxorb_command(*command, tmp_path / "pointing.csv").status == 2 and held(tmp_path) == before


def test_arcs_of_another_solution_are_moved_unless_read(tmp_path):
    out = OutputFolder(tmp_path, "fit", ())
    for name in "ABC":
        out.of_fit(name).write({"result.json": RESULT})
    (tmp_path / "arcs/notes").mkdir()
    OutputFolder(tmp_path, "fit", [tmp_path / "arcs/B/result.json"]).write({"result.json": RESULT}, ["A"])
    assert sorted(path.name for path in (tmp_path / "arcs").iterdir()) == ["A", "B", "notes"]
    assert (tmp_path / "earlier-arcs/C/result.json").read_text() == RESULT


def test_an_edited_example_is_kept(tmp_path):
    out = OutputFolder(tmp_path, "demo", ())
    for _ in range(2):
        out.write({"truth.toml": "cd = 2"})
    (tmp_path / "truth.toml").write_text("cd = 3")
    with pytest.warns(JaxorbWarning, match="in the way"):
        out.write({"truth.toml": "cd = 2"})
    assert held(tmp_path) == {"truth.toml": b"cd = 2", "earlier-truth.toml": b"cd = 3"}
