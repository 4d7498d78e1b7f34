"""The central body of a run, as its settings and files name it."""

import math
from typing import TYPE_CHECKING

from fitting.inputs.settings import Settings
from jaxorb.environment import ephemeris
from jaxorb.errors import InputError, unknown_name

if TYPE_CHECKING:
    from jaxorb.body import Body
    from jaxorb.models.primary import Primary


def standard_name(name: str) -> str:
    """One spelling for a centre, whether or not jaxorb knows it."""
    return ephemeris.known_name(name) or " ".join(name.replace("_", " ").split()).title()


def primary_of(settings: Settings, name: str) -> "Primary":
    from jaxorb.models.primary import Primary

    name, own = standard_name(name), settings.body
    if own is None:
        if not ephemeris.known_name(name):
            cause = unknown_name("central body", name, ephemeris.GM)
            raise InputError(f"{cause} For a body of your own, set body.gm and body.radius.")
        return Primary.named(name)
    if ephemeris.known_name(name):
        raise InputError(
            f"[body] describes a body of your own, so set center to its name, not {name}. To change a known "
            "body, set gm or j2, or give a gravity file."
        )
    spin_rate = 2 * math.pi / own.spin_period if own.spin_period else 0.0
    angles = map(math.radians, (own.pole_ra_deg, own.pole_dec_deg, own.meridian_deg))
    return Primary(name, own.gm, own.radius, own.j2, spin_rate, *angles)


def central_body(settings: Settings, name: str) -> "Body":
    """As a point mass, for initial orbit determination. A moon's or planet's own mass is counted in."""
    from jaxorb.body import Body
    from jaxorb.models.bodies import GRAVITATIONAL_CONSTANT

    primary, mass = primary_of(settings, name), natural_mass_of(settings, name)
    if mass is None and primary.in_ephemeris:
        return Body.named(name)
    return Body(primary.name, primary.gm + GRAVITATIONAL_CONSTANT * (mass or 0.0), primary.radius)


def natural_satellite(settings: Settings, center: str) -> str | None:
    """The body of DE440 that the object is. A spacecraft called Venus that orbits the Earth is none."""
    name = ephemeris.known_name(settings.object or "")
    orbits = center == "Sun" and name not in ("Sun", "Solar system barycenter")
    return name if orbits or (center, name) == ("Earth", "Moon") else None


def natural_mass_of(settings: Settings, center: str) -> float | None:
    """The object's mass in kg if it is a moon or a planet, and None for a spacecraft."""
    from jaxorb.models.bodies import NATURAL_MASS, natural_mass

    mass = settings.mass or natural_mass(natural_satellite(settings, center) or "")
    return mass if mass and mass > NATURAL_MASS else None
