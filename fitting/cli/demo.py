"""`jaxorb demo`."""

from pathlib import Path
from typing import Annotated

import typer

from fitting.cli import common
from fitting.cli.fit import fit_and_report
from fitting.jobs.startup import start_jax

_TRUTH = {"cd": 2.6, "j2": 1.0826e-3}
_MODEL = """\
object = "DEMO"
mass = 500.0  # kg
area = 2.0    # m^2
degree = 4
without = ["sun", "moon", "tides", "radiation", "relativity"]
"""
_SIMULATION = f"""\
# The truth behind the SIMULATED data of this example. Run it with: jaxorb simulate truth.toml
format_version = 1
{_MODEL}cd = {_TRUTH["cd"]}
j2 = {_TRUTH["j2"]}
sigma.position = 5.0  # m on each axis

[orbit]
epoch = "2024-03-01T00:00:00 UTC"
a = 6828e3
e = 0.001
i_deg = 51.6

[simulate]
span = "1d"
step = "2min"
types = ["position"]
"""
_CASE = f"""\
# Recovers Cd and J2 from a day of SIMULATED positions. Run it with: jaxorb fit example.toml
format_version = 1
inputs = ["positions.csv"]
compare = ["truth.oem"]
{_MODEL}estimate = ["cd", "j2"]
process_noise = "off"

# Wrong on purpose.
cd = 1.0
j2 = 1.1e-3
"""


def demo(
    folder: Annotated[Path | None, typer.Argument(help="The same as --out.")] = None,
    out: common.Out = Path("jaxorb-demo"),
    as_json: common.Json = False,
    quiet: common.Quiet = False,
) -> None:
    """Write an example with simulated data to a folder, and fit it."""
    out = folder or out
    start_jax()

    from fitting.inputs.data import read
    from fitting.jobs.simulate import simulate
    from fitting.report.folder import OutputFolder
    from fitting.results.units import with_sigma

    OutputFolder(out, "demo", ()).write({"truth.toml": _SIMULATION, "example.toml": _CASE})
    with common.progress() as show:
        show("Simulating a day of tracking")
        truth = read(out / "truth.toml")
        OutputFolder(out, "simulate", truth.paths).write(simulate(truth).files())
    data = read(out / "example.toml")
    result = fit_and_report(data, OutputFolder(out, "fit", data.paths), as_json)
    lines = [
        f"  {name}  truth {_TRUTH[name]:<10g} estimate {with_sigma(entry.value, entry.sigma):<26}"
        f"off by {abs(entry.value - _TRUTH[name]) / entry.sigma:.1f} sigma"
        for name, entry in result.parameters.items()
    ]
    common.inform("\n".join(["", "The data are simulated, so the truth is known:", *lines]), err=as_json)
