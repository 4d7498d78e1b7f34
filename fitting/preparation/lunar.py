"""What a fit of lunar laser ranges chooses, and what it needs besides the stations."""

from collections.abc import Sequence

from fitting import tuning
from fitting.formats.records import Track
from fitting.formats.reflectors import KNOWN
from fitting.inputs.center import natural_satellite, standard_name
from fitting.inputs.data import Data
from fitting.inputs.settings import YEAR, Settings
from fitting.measurements.lunar_range import Reflectors
from jaxorb.environment.lunar_orientation import LunarOrientation
from jaxorb.errors import InputError
from jaxorb.model import Model
from jaxorb.models.moon import with_precise_moon


def has_lunar_ranges(data: Data) -> bool:
    ranged = data.settings.types is None or "range" in data.settings.types
    return ranged and any(track.reflector for track in data.records("tracks"))


def orientation_of(data: Data) -> LunarOrientation:
    path = data.path_of("pck")
    return LunarOrientation.read(path) if path else LunarOrientation.default()


def reflectors_for(tracks: Sequence[Track], data: Data, center: str) -> Reflectors | None:
    if not any(track.reflector for track in tracks):
        return None
    if center != "Earth" or not all(track.reflector for track in tracks):
        raise InputError(
            "lunar laser ranges need the Earth at the centre, and no other station measurements."
        )
    return Reflectors(KNOWN | dict(data.records("reflectors")), orientation_of(data))


def lunar_choices(data: Data) -> dict[str, object]:
    """The settings that suit lunar ranges, where the user has chosen none."""
    settings = data.settings
    if not has_lunar_ranges(data):
        _check_use(data)
        return {}
    chosen: dict[str, object] = {"precise_moon": settings.precise_moon is not False}
    if settings.estimate is not None:
        return chosen
    priors, tidal = {"reflector": tuning.REFLECTOR_SIGMA}, "tide" not in settings.without
    # One station's bias only moves every reflector toward the Earth.
    if len({track.station for track in data.records("tracks")}) > 1:
        priors["range_bias"] = tuning.LASER_BIAS
    if tidal and chosen["precise_moon"]:
        chosen["consider"] = {"nodal_tide": tuning.NODAL_TIDE_SIGMA} | settings.consider
    return chosen | {
        "estimate": [
            name for name in ["tidal_lag"] * tidal + ["gm", *priors] if name not in settings.consider
        ],
        "prior": {name: priors[name] for name in priors if name not in settings.consider} | settings.prior,
    }


def with_lunar_tolerance(data: Data, span: tuple[float, float]) -> Data:
    """A moon's usual tolerance is over the error of a range, and a fit stops once it is that close."""
    if not has_lunar_ranges(data) or "tolerance" in data.stated.given():
        return data
    least, usual = tuning.LUNAR_ROUNDING * (max(map(abs, span)) / YEAR) ** 2, Settings().tolerance
    return data.choosing(
        {"tolerance": round(least, 3) + usual if least < tuning.NATURAL_TOLERANCE else usual}
    )


def with_lunar_forces(model: Model, data: Data, span: tuple[float, float]) -> Model:
    return with_precise_moon(model, span, orientation_of(data)) if data.settings.precise_moon else model


def _check_use(data: Data) -> None:
    settings = data.settings
    if (
        settings.precise_moon
        and not natural_satellite(settings, standard_name(settings.center or "Earth")) == "Moon"
    ):
        raise InputError("the setting precise_moon is only for the Moon about the Earth.")
    if not settings.precise_moon and (path := data.path_of("pck")):
        raise InputError("a PCK serves only lunar ranges and the setting precise_moon.", path)
