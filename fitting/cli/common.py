"""What the commands share: flags, the output folder and the terminal."""

import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Annotated, Any

import typer

from fitting.report.notes import merged
from jaxorb.errors import InputError
from jaxorb.rates.names import FORMULATIONS
from jaxorb.solvers.names import SOLVERS

_QUIET = ContextVar("quiet", default=False)


def _keep_quiet(wanted: bool) -> bool:
    _QUIET.set(wanted)
    return wanted


def _named(help: str, *names: str, metavar: str = "NAME") -> Any:
    """An option whose value the shell completes from `names`. The settings check it, and suggest."""
    return typer.Option(metavar=metavar, help=help, autocompletion=lambda: names)


def _setting_keys() -> list[str]:
    from fitting.inputs.settings import Settings

    return [f"{key}=" for key in Settings.model_fields]


def _frames() -> tuple[str, ...]:
    from jaxorb.environment.frames import FRAMES

    return FRAMES


Inputs = Annotated[
    list[Path], typer.Argument(help="Tracking, station, orbit and model files, or a case file.")
]
Object = Annotated[
    str | None, typer.Option("--object", metavar="ID", help="Which object, if there are several.")
]
Estimate = Annotated[
    str | None, typer.Option(metavar="A,B", help="Exactly these besides the state, such as cd,cr or none.")
]
Set = Annotated[
    list[str] | None,
    typer.Option(
        "--set",
        metavar="KEY=VALUE",
        help="Any setting or starting value. Repeatable.",
        autocompletion=_setting_keys,
    ),
]
Forces = Annotated[str | None, _named("auto, j2 or two-body.", "auto", "j2", "two-body", metavar="PRESET")]
Compare = Annotated[
    list[Path] | None,
    typer.Option(metavar="FILE", help="An ephemeris, TLEs or tracking to compare with. Repeatable."),
]
Optimizer = Annotated[str | None, _named("lm (the default), lbfgs or adam.", "lm", "lbfgs", "adam")]
Formulation = Annotated[str | None, _named(f"{', '.join(FORMULATIONS)}.", *FORMULATIONS)]
Solver = Annotated[str | None, _named(f"{', '.join(SOLVERS)}.", *SOLVERS)]
Device = Annotated[str | None, _named("cpu, gpu or tpu. By default the best there is.", "cpu", "gpu", "tpu")]
Out = Annotated[Path, typer.Option(metavar="DIR", help="Where files go.")]
OutUnlessJson = Annotated[
    Path | None, typer.Option(metavar="DIR", help="Where files go. With --json alone, nowhere.")
]
Write = Annotated[
    list[str] | None,
    _named("Also write the orbit as tle, sp3, csv or stk.", "tle", "sp3", "csv", "stk", metavar="A,B"),
]
Frame = Annotated[
    str | None,
    typer.Option(
        metavar="NAME",
        help="Of the ephemerides written. By default GCRF, and ITRF for SP3.",
        autocompletion=_frames,
    ),
]
Json = Annotated[bool, typer.Option("--json", help="Print the result as JSON, and nothing else.")]
Quiet = Annotated[
    bool,
    typer.Option("--quiet", "-q", callback=_keep_quiet, help="Print only warnings, errors and any JSON."),
]


def settings_from(assignments: list[str] | None, **flags: Any) -> dict[str, Any]:
    """`--set` and the other flags, as keywords for `read`."""
    from fitting.inputs.settings import parse_assignments

    given = {name: value for name, value in flags.items() if value is not None}
    if "compare" in given:
        given["compare"] = [str(path) for path in given["compare"]]
    return parse_assignments(assignments or ()) | given


def refusal(error: InputError) -> dict[str, Any]:
    """The JSON of bad input."""
    return {"status": "bad-input", "message": str(error), "file": error.file, "line": error.line}


def say(text: str, err: bool = False) -> None:
    typer.echo(_printable(text), err=err)


def inform(text: str, err: bool = False) -> None:
    """Progress and summaries, which `--quiet` hides."""
    if not _QUIET.get():
        say(text, err)


def is_live() -> bool:
    """Whether progress is drawn in place."""
    return sys.stderr.isatty() and not _QUIET.get()


def _printable(text: str) -> str:
    """Text may hold names from files, whose control characters must not reach the terminal."""
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in text)


def say_assumed(assumed: Iterable[str]) -> None:
    inform("\n  ".join(["\nAssumed:", *assumed]))


def say_tle(contents: dict[str, Any]) -> None:
    if tle := contents.get("tle"):
        inform("\n".join(["", *tle["lines"], f"The TLE is within {tle['rms']:.0f} m RMS of the orbit."]))


def say_warnings(warnings: Iterable[str]) -> None:
    for warning in merged(warnings):
        say(f"warning: {warning}", err=True)


@contextmanager
def progress() -> Iterator[Callable[[str], None]]:
    """A function that shows each step on standard error: in place on a terminal, line by line elsewhere."""
    if is_live():
        from fitting.cli.checklist import checklist

        with checklist() as show:
            yield lambda text: show(_printable(text))
    else:
        yield lambda text: inform(text, err=True)
