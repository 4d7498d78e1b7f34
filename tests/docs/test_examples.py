"""The manual's code and the notebooks run, and its links lead somewhere."""

import re
import shlex
import tomllib
from pathlib import Path

import matplotlib
import nbclient
import nbformat
import numpy as np
import pytest
import typer

import fitting
from fitting.cli.main import app, main
from fitting.inputs.settings import (
    APrioriOrbit,
    BurnSetting,
    OwnBody,
    Settings,
    Simulation,
    parse_assignments,
)
from jaxorb.forces.catalogue import force_classes
from jaxorb.parameters import declarations

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted({*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")} - {ROOT / "README.md"})]
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))


def blocks(page, language):
    """Each starts with enough empty lines that a traceback gives its line in the page."""
    text = page.read_text(encoding="utf-8")
    found = re.finditer(rf"^```{language}\n(.*?)^```", text, re.M | re.S)
    return ["\n" * text.count("\n", 0, block.start(1)) + block[1] for block in found]


def prose(page):
    return re.sub(r"^```.*?^```", "", page.read_text(encoding="utf-8"), flags=re.M | re.S)


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [page for page in PAGES[1:] if blocks(page, "python")], ids=lambda page: page.name
)
def test_python_blocks_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    matplotlib.use("agg")
    names = {"__name__": "__main__"}
    for block in blocks(page, "python"):
        exec(compile(block, str(page), "exec"), names)


@pytest.mark.parametrize("optimizer", ["adam", pytest.param("lbfgs", marks=pytest.mark.slow)])
def test_the_readmes_optax_loop_ends_at_the_fit(optimizer):
    (block,), names = map(str.strip, blocks(PAGES[0], "python")), {}
    assert len(block.splitlines()) <= 15
    if optimizer == "lbfgs":
        block, count = re.subn(r"optax\.adam.*# or ", "", block.replace("length=300", "length=10"))
        assert count == 1
    exec(block, names)
    found, problem = names["to_values"](names["z"]), names["problem"]
    result = fitting.fit(names["ranges"], estimate=["cd", "j2"], **names["case"])
    gap = problem.vector(found) - np.r_[result.state, [entry.value for entry in result.parameters.values()]]
    assert names["losses"][0] > 100 * names["losses"][-1]
    assert np.linalg.norm(np.linalg.solve(result.estimate.formal_root[:8], gap)) < 0.05


def commands(page):
    """The words of each command in the page's shell blocks."""
    lines = "\n".join(blocks(page, "sh") + blocks(page, "bash")).replace("\\\n", " ").splitlines()
    parts = (part for line in lines for part in line.split(" && "))
    return [words for part in parts if (words := shlex.split(part, comments=True))]


@pytest.mark.slow
def test_the_operators_guide_runs(tmp_path, monkeypatch):
    page = ROOT / "docs/operator.md"
    monkeypatch.chdir(tmp_path)
    Path("stations.csv").write_text(blocks(page, "csv")[0].lstrip())
    for words in commands(page):
        with pytest.raises(SystemExit) as stop:
            main(words[1:])
        assert stop.value.code == 0, words
    first, second = (fitting.load(name).to_dict() for name in ("first", "second"))
    assert first["comparison"]["predicted"]["within_3_sigma"] == 1
    whole = fitting.load("jaxorb-demo").parameters["cd"]
    assert second["parameters"]["cd"]["value"] == pytest.approx(whole.value, abs=0.05 * whole.sigma)
    assert Path("tomorrow/orbit.tle").exists() and "Home" in next(Path().glob("*/passes.csv")).read_text()


@pytest.mark.parametrize("page", [page for page in PAGES if commands(page)], ids=lambda page: page.name)
def test_commands_have_real_flags_settings_and_scripts(page):
    """They need the reader's own files, so they cannot be run."""
    for program, *words in commands(page):
        if program.endswith("jaxorb"):
            command = typer.main.get_command(app)
            while words and words[0] in getattr(command, "commands", ()):
                command = command.commands[words.pop(0)]
            given = command.make_context(program, words).params
            Settings().updated(parse_assignments(given.get("assignments") or ()))
        elif program == "python" and words[0].endswith(".py"):
            assert (ROOT / words[0]).exists()


def test_case_files_in_the_manual_are_valid():
    tables = [tomllib.loads(block) for page in PAGES for block in blocks(page, "toml")]
    cases = [Settings().updated({**table, "format_version": None}) for table in tables]
    assert cases and Settings() not in cases


def test_every_setting_is_explained():
    text = (ROOT / "docs/case-files.md").read_text(encoding="utf-8")
    tables = Settings, APrioriOrbit, OwnBody, BurnSetting, Simulation
    forces = [force for force in force_classes() if force.__module__.startswith("jaxorb.")]
    ours = [name for force in forces for name in declarations(force)]
    keys = {*ours, *(key for table in tables for key in table.model_fields)}
    assert keys - set(re.findall(r"`\[*(\w+)\]*`", text)) == set()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!https?:)([^)\s]+)\)", prose(page)):
        name, _, anchor = target.partition("#")
        path = page.parent / name if name else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", prose(path), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings], (
                target
            )


@pytest.mark.slow
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_notebook_is_stored_with_its_plots_and_runs(path, tmp_path):
    notebook = nbformat.read(path, as_version=4)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    assert any("image/png" in output.get("data", ()) for output in outputs)
    assert not re.search(r"/(tmp|home|Users|work)/", "".join(output.get("text", "") for output in outputs))
    nbclient.NotebookClient(notebook, timeout=900, resources={"metadata": {"path": tmp_path}}).execute()
