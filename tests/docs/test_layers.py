"""Imports run one way."""

import ast
import graphlib
from pathlib import Path

ROOT = Path(__file__).parents[2]
#: A part may import only those that come before it.
ORDER = [
    f"{package}.{part}"
    for package, parts in {
        "jaxorb": """
            errors lazy files vectors tracing nodes table spline programs devices
            environment elements dated body primary forces model orbit capacity
            rates solvers trajectory propagation linearised earth bodies theory batch sensitivity
        """,
        "fitting": """
            startup satellites formats settings case center sampling data result_file
            measurements initial estimation comparison residuals diagnosis preparation
            derived result determination prediction simulation sensitivity report outputs batch cli __main__
        """,
    }.items()
    for part in parts.split()
]
#: Averaging is a formulation that is built from the theory and the solvers' sum of forces, and
#: `propagate` takes its settings from there.
EXCEPTIONS = {
    "jaxorb.rates.averaged": {"jaxorb.solvers", "jaxorb.theory"},
    "jaxorb.propagation": {"jaxorb.theory"},
}
#: These are imported inside the functions that need them.
LATE = {"fitting.result": {"fitting.report", "fitting.outputs", "fitting.sensitivity"}}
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


def at_run_time(node):
    """All the nodes but those under `if TYPE_CHECKING`."""
    yield node
    for_types = isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING"
    for child in node.orelse if for_types else ast.iter_child_nodes(node):
        yield from at_run_time(child)


def part_of(module):
    return ".".join(module.split(".")[:2])


def test_every_part_has_a_place():
    assert {part_of(module) for module in MODULES} == {*ORDER, "jaxorb.__init__", "fitting.__init__"}


def test_parts_import_only_those_before_them():
    backward = {
        (module, part)
        for module, tree in MODULES.items()
        if part_of(module) in ORDER
        for part in map(part_of, imported(at_run_time(tree)))
        if part in ORDER[ORDER.index(part_of(module)) + 1 :]
    }
    allowed = {(module, part) for module, parts in (EXCEPTIONS | LATE).items() for part in parts}
    assert backward - allowed == set()


def test_modules_load_in_some_order():
    graph = {module: set(imported(tree.body)) for module, tree in MODULES.items()}
    order = list(graphlib.TopologicalSorter(graph).static_order())
    assert order.index("jaxorb.propagation") < order.index("fitting.determination")
