"""`jaxorb data`: the dates that the tables cover, and their renewal."""

import json
from typing import Annotated

import typer

from fitting.cli.common import Json, Quiet, inform, say
from jaxorb.errors import InputError

app = typer.Typer()

Source = Annotated[
    str | None, typer.Option(metavar="URL_OR_FILE", help="Take this table from here, not from its publisher.")
]


@app.callback(invoke_without_command=True)
def data(context: typer.Context, as_json: Json = False, quiet: Quiet = False) -> None:
    """Show the dates that Earth orientation, space weather and the ephemeris cover."""
    if context.invoked_subcommand is None:
        _show(as_json)


@app.command()
def update(
    earth_orientation: Source = None,
    space_weather: Source = None,
    as_json: Json = False,
    quiet: Quiet = False,
) -> None:
    """Fetch Earth orientation from the IERS and space weather from CelesTrak.

    If a source is given for only one of them, the other is left alone.
    """
    from jaxorb.environment import update as tables

    if earth_orientation is None and space_weather is None:
        earth_orientation, space_weather = tables.EARTH_ORIENTATION_URL, tables.SPACE_WEATHER_URL
    failures = []
    for title, renew, source in (
        ("Earth orientation", tables.update_earth_orientation, earth_orientation),
        ("Space weather", tables.update_space_weather, space_weather),
    ):
        if source is None:
            continue
        inform(f"Fetching {source}", err=True)
        try:
            renew(source)
        except InputError as error:
            failures.append(f"{title} is unchanged. {error}")
            say(failures[-1], err=True)
    _show(as_json, failures=failures)
    if failures:
        raise typer.Exit(1)


def _show(as_json: bool, **more: list[str]) -> None:
    from jaxorb.environment import data_folder, ephemeris
    from jaxorb.environment.earth_orientation import EarthOrientation
    from jaxorb.environment.space_weather import SpaceWeather

    covered = {
        "earth_orientation": EarthOrientation.default().coverage,
        "space_weather": str(SpaceWeather.default().coverage),
        "ephemeris": f"DE440, {ephemeris.coverage()}",
        "folder": str(data_folder()),
    }
    if as_json:
        typer.echo(json.dumps(covered | more))
        return
    for name, text in covered.items():
        inform(f"{name.replace('_', ' ').capitalize():19}{text}")
