"""A few facts about the files that configure a model, from the readers that will use them."""

import json

from fitting.formats.records import Contents
from fitting.formats.spk import open_spk
from fitting.formats.star_catalogues import CatalogueBiases
from fitting.formats.toml import parse_toml
from jaxorb.errors import InputError, collected_warnings
from jaxorb.files.text import read_text

Facts = dict[str, str | float | int]


def add_model_facts(contents: Contents) -> None:
    """Read a file that `read_file` only recognised, so that its faults show. Others are left as they are."""
    if reader := _READERS.get(contents.format):
        with collected_warnings() as notes:
            contents.facts |= reader(contents.path)
        contents.warnings += notes


def _gravity(path: str) -> Facts:
    from jaxorb.environment.gravity_field import GravityField

    field = GravityField.read(path)
    return {name: getattr(field, name) for name in ("name", "degree", "gm", "radius", "j2", "tide_system")}


def _earth_orientation(path: str) -> Facts:
    from jaxorb.environment.earth_orientation import EarthOrientation

    return {"coverage": EarthOrientation.read(path).coverage}


def _space_weather(path: str) -> Facts:
    from jaxorb.environment.space_weather import SpaceWeather

    return {"coverage": str(SpaceWeather.read(path).coverage)}


def _ocean_tides(path: str) -> Facts:
    from jaxorb.environment.ocean_tides import OceanTides

    tides = OceanTides.read(path)
    return {"waves": len(tides.multipliers), "degree": tides.degree}


def _star_catalogue_biases(path: str) -> Facts:
    biases = CatalogueBiases.read(path)
    return {"tiles": len(biases.table), "catalogues": biases.codes}


def _spk(path: str) -> Facts:
    with open_spk(path) as kernel:
        first, last = (end.iso(digits=0)[:10] for end in kernel.coverage())
        return {"bodies": ", ".join(kernel.objects), "coverage": f"from {first} to {last}"}


def _pck(path: str) -> Facts:
    from jaxorb.environment.lunar_orientation import LunarOrientation

    return {"body": "Moon", "coverage": LunarOrientation.read(path).coverage}


def _case(path: str) -> Facts:
    return {"settings": ", ".join(parse_toml(read_text(path), path))}


def _result(path: str) -> Facts:
    text = read_text(path)
    try:
        result = json.loads(text)
    except (ValueError, RecursionError):
        raise InputError("broken JSON; the file may be damaged or cut short.", path) from None
    return {key: str(result[key]) for key in ("object", "status", "epoch") if key in result}


_READERS = {
    "gravity": _gravity,
    "earth-orientation": _earth_orientation,
    "space-weather": _space_weather,
    "ocean-tides": _ocean_tides,
    "star-catalogue-biases": _star_catalogue_biases,
    "spk": _spk,
    "pck": _pck,
    "case": _case,
    "result": _result,
}
