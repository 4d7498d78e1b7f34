"""The `jaxorb` command."""

import atexit
import contextvars
import gc
import io
import json
import sys
import warnings
from typing import Annotated, Any, NoReturn

import typer

from fitting.cli import batch, data, demo, fit, inspect, predict, propagate, sensitivity, simulate
from fitting.cli.common import refusal, say
from jaxorb.errors import InputError, JaxorbError, JaxorbWarning

app = typer.Typer(no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)
for command in (
    fit.fit,
    propagate.propagate,
    predict.predict,
    simulate.simulate,
    sensitivity.sensitivity,
    batch.batch,
    inspect.inspect,
    demo.demo,
):
    app.command()(command)
app.add_typer(data.app, name="data")


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        say(f"jaxorb {version('jaxorb')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Fit, propagate and simulate orbits.

    Exit status: 0 success, 1 no trustworthy answer, 2 bad input or usage.
    """


def _collect_seldom() -> None:
    """Importing and tracing make millions of lasting objects, which each collection would visit again."""
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)


def _escape_what_cannot_be_encoded() -> None:
    """A name may hold any character, and a pipe on Windows takes only those of its code page."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")


def main(arguments: list[str] | None = None) -> None:
    if arguments is None:  # the process is ours
        _collect_seldom()
    _escape_what_cannot_be_encoded()
    as_json = "--json" in (sys.argv if arguments is None else arguments)
    with warnings.catch_warnings():
        usual = warnings.showwarning

        def show(message: Warning | str, category: type[Warning], *place: Any, **more: Any) -> None:
            if issubclass(category, JaxorbWarning):
                say(f"warning: {message}", err=True)
            else:
                usual(message, category, *place, **more)

        warnings.showwarning = show
        try:
            contextvars.copy_context().run(app, arguments, prog_name="jaxorb")  # so that --quiet ends with it
        except OSError as error:
            _fail(InputError(f"{error.strerror or error}.", error.filename), as_json)
        except JaxorbError as error:
            _fail(error, as_json)
        except MemoryError:
            _fail(
                JaxorbError("out of memory. Use a shorter span, fewer observations or a lower degree."),
                as_json,
            )
        except SystemExit as stop:
            # Typer exits while it handles a usage error, which it has shown already.
            if as_json and (describe := getattr(stop.__context__, "format_message", None)):
                typer.echo(json.dumps(refusal(InputError(describe()))))
            raise


def _fail(error: JaxorbError, as_json: bool) -> NoReturn:
    say(f"error: {error}", err=True)
    if as_json and isinstance(error, InputError):
        typer.echo(json.dumps(refusal(error)))
    sys.exit(2 if isinstance(error, InputError) else 1)
