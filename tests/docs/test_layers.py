"""Imports run one way."""

import ast
import graphlib
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[2]
#: A part may import only those that come before it.
ORDER = [
    f"{package}.{part}"
    for package, parts in {
        "jaxorb": """
            errors files _tools spline parameters elements environment body forces orbit model suitability
            rates solvers trajectory propagation equations models theory batch sensitivity
        """,
        "fitting": """
            satellites formats measurements inputs problem initial estimators manoeuvres scenarios pipeline
            results report jobs sensitivity batch joint entry cli comparison simulation __main__
        """,
    }.items()
    for part in parts.split()
]
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts): ast.parse(path.read_text(encoding="utf-8"))
    for package in ("jaxorb", "fitting")
    for path in (ROOT / package).rglob("*.py")
}


def imported(nodes):
    for node in nodes:
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0
            names = [f"{node.module}.{alias.name}" for alias in node.names]
            yield from (
                name if {name, f"{name}.__init__"} & MODULES.keys() else node.module for name in names
            )


def part_of(module):
    return ".".join(module.split(".")[:2])


def test_every_part_has_a_place():
    assert {part_of(module) for module in MODULES} == {*ORDER, "jaxorb.__init__", "fitting.__init__"}


def test_parts_import_only_those_before_them():
    backward = {
        (module, part)
        for module, tree in MODULES.items()
        if part_of(module) in ORDER
        for part in map(part_of, imported(ast.walk(tree)))
        if part in ORDER[ORDER.index(part_of(module)) + 1 :]
    }
    assert backward == set()


def test_no_modules_import_each_other_even_late_or_for_types():
    graph = {module: set(imported(ast.walk(tree))) for module, tree in MODULES.items()}
    order = list(graphlib.TopologicalSorter(graph).static_order())
    assert order.index("jaxorb.propagation") < order.index("fitting.jobs.fit")


def test_a_fit_imports_none_of_the_slow_libraries_that_it_does_not_use():
    script = "import sys, fitting.entry, fitting.report.outputs; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    assert {"scipy.optimize", "scipy.interpolate", "scipy.linalg", "matplotlib"} & set(
        loaded.split()
    ) == set()
