"""The usual forces about the Sun, the Moon, a planet or a user's own body, and on moons and planets."""

import math
import warnings
from collections.abc import Collection, Sequence

import numpy as np

from jaxorb._tools.tracing import known
from jaxorb.body import Body
from jaxorb.environment import ephemeris, tables
from jaxorb.environment.epoch import Epoch
from jaxorb.environment.gravity_field import GravityField
from jaxorb.errors import InputError, JaxorbWarning, Note, unknown_name
from jaxorb.forces.base import AbstractForce
from jaxorb.forces.harmonics import Harmonics
from jaxorb.forces.j2 import J2
from jaxorb.forces.point_masses import PointMasses
from jaxorb.forces.radiation import RadiationPressure
from jaxorb.forces.relativity import Relativity
from jaxorb.forces.satellite_figure import SatelliteFigure
from jaxorb.forces.shadow import Shadow
from jaxorb.forces.tidal_lag import PlanetTide
from jaxorb.model import Model
from jaxorb.models.earth import PRESETS, apsides, usual_degree
from jaxorb.models.primary import Primary
from jaxorb.orbit import Orbit
from jaxorb.solvers.capacity import expected_segments

GRAVITATIONAL_CONSTANT = 6.6743e-11  # CODATA 2018
#: In kg. Anything heavier is a moon or a planet: it raises a tide, and feels no radiation pressure.
NATURAL_MASS = 1e12
_PAIR = "Earth-Moon barycenter"
_GM = ephemeris.GM | {_PAIR: ephemeris.GM["Earth"] + ephemeris.GM["Moon"]}
FORCE_NAMES = (
    "gravity",
    "planets",
    "radiation",
    "relativity",
    "tide",
    "figure",
    *map(str.lower, ephemeris.GM),
)
_USUAL_K2 = 0.3
_ECLIPTIC_POLE = (0.0, -math.sin(ephemeris.OBLIQUITY), math.cos(ephemeris.OBLIQUITY))
# Heights in m below which the air, which is not modelled, moves a spacecraft.
_AIR_HEIGHT = {"Venus": 3e5, "Mars": 4e5}
_ROCKY = ("Mercury", "Venus", "Moon", "Mars")


def natural_mass(name: str) -> float | None:
    """The mass in kg of a body of DE440, or None if `name` is not one."""
    gm = _GM.get(ephemeris.known_name(name) or "")
    return gm and gm / GRAVITATIONAL_CONSTANT


def body_model(
    center: str | Primary,
    orbit: Orbit,
    span: float | tuple[float, float],
    *,
    satellite: str | None = None,
    mass: float | None = None,
    area: float = 10.0,
    cr: float = 1.3,
    preset: str = "auto",
    without: Collection[str] = (),
    also: Collection[str] = (),
    degree: int | None = None,
    gravity: GravityField | None = None,
) -> Model:
    """A model about `center` for `span` seconds from the orbit's epoch, or for a pair of times.

    "auto" has the centre's J2 or its `gravity` field, the Sun, Moon and planets, and relativity. A
    spacecraft (1000 kg unless `mass` is given) also feels solar radiation pressure. A moon or planet
    instead adds its mass to the centre's, and a moon raises a tide, with k2 = 0.3 and no lag. `satellite`
    names the body of DE440 that is on the orbit, if one is. `without` and `also` name forces to take from
    the preset and to add to it. Seconds are of TDB, except about the Earth. Call it outside `jit`,
    and use `earth_model` for a spacecraft about the Earth.
    """
    primary = Primary.named(center) if isinstance(center, str) else center
    satellite = satellite and ephemeris.body_name(satellite)
    if satellite and (satellite == primary.name or satellite not in _GM):
        raise InputError(f"the {satellite} cannot orbit the {primary.name}.")
    if mass is None:
        mass = natural_mass(satellite or "") or 1000.0
    wanted, state = _wanted(preset, without, also), known(orbit.state)
    if not (0 < mass < math.inf and 0 <= area < math.inf):
        raise InputError(f"mass must be positive and area not negative, not {mass} kg and {area} m^2.")
    if state is None or state.shape != (6,):
        raise InputError("body_model builds tables for one known orbit. Call it outside jit and vmap.")
    arc: tuple[Epoch, float, float] = orbit.epoch, min(np.min(span), 0.0), max(np.max(span), 0.0)
    field = gravity and _field_of(primary, gravity).at(orbit.epoch + (arc[1] + arc[2]) / 2)
    central_gm, own_gm = field.gm if field else primary.gm, GRAVITATIONAL_CONSTANT * mass
    gm, natural = central_gm + own_gm, mass > NATURAL_MASS
    periapsis = apsides(state, gm)[0]

    chosen: dict[str, AbstractForce] = {}
    if "gravity" in wanted and field and preset == "auto":
        field = field.truncated(usual_degree(field, periapsis) if degree is None else degree)
        harmonics = Harmonics.from_field(field, primary.rotation(*arc))
        chosen["gravity"] = Harmonics(
            gm, field.radius, harmonics.j2, harmonics.coefficients, harmonics.rotation
        )
    elif "gravity" in wanted:
        if preset == "auto" and degree not in (None, 2):
            raise InputError(
                f"only J2 of {primary.name} is built in. For degree {degree}, give a gravity file."
            )
        chosen["gravity"] = J2((field or primary).j2, gm, (field or primary).radius, primary.pole(*arc))
    if primary.in_ephemeris:
        chosen |= _third_bodies(primary, satellite, natural, wanted, arc)
    if "radiation" in wanted and primary.in_ephemeris and not natural:
        sun = tables.body_position("Sun", primary.name, *arc, primary.scale)
        shadow = None if primary.name == "Sun" else Shadow(primary.radius)
        chosen["radiation"] = RadiationPressure(sun, shadow, cr, area, mass)
    if "relativity" in wanted:
        chosen["relativity"] = Relativity(gm)
    if "tide" in wanted and natural and primary.name != "Sun":
        ratio, pole = own_gm / central_gm, primary.pole(*arc)
        chosen["tide"] = PlanetTide(_USUAL_K2, 0.0, gm, ratio, primary.radius, primary.spin_rate, pole)
    if "figure" in wanted and (primary.name, satellite) == ("Earth", "Moon"):
        chosen["figure"] = SatelliteFigure(np.zeros(2), gm, ephemeris.RADIUS["Moon"], _ECLIPTIC_POLE)
    if preset == "auto":
        _warn_of_omissions(primary, periapsis, natural, has_field=field is not None)
    body = Body(primary.name, gm, primary.radius)
    # With room to spare, so that a fit's changes of the state never ask for a larger program.
    segments = expected_segments(Model(body, chosen), state, 1.3 * (arc[2] - arc[1]), gm)
    return Model(body, chosen, orbit.instant, segments)


def _wanted(preset: str, without: Collection[str], also: Collection[str]) -> set[str]:
    if preset not in PRESETS:
        raise InputError(unknown_name("force preset", preset, PRESETS))
    if unknown := {*without, *also} - set(FORCE_NAMES):
        raise InputError(unknown_name("force", min(unknown), FORCE_NAMES))
    usual: dict[str, Collection[str]] = {"auto": FORCE_NAMES, "j2": ["gravity"], "two-body": []}
    return {*usual[preset], *also} - set(without)


def _field_of(primary: Primary, field: GravityField) -> GravityField:
    if abs(field.gm / primary.gm - 1) > 0.01:
        raise InputError(
            f"the gravity field {field.name} has GM = {field.gm:.6g} m^3/s^2, so it is not that of "
            f"{primary.name} ({primary.gm:.6g})."
        )
    return field


def _third_bodies(
    primary: Primary, satellite: str | None, natural: bool, wanted: set[str], arc: tuple[Epoch, float, float]
) -> dict[str, AbstractForce]:
    """The Sun and the other half of the Earth-Moon pair each stand alone; the rest are "planets"."""
    present = {primary.name, satellite, *(("Earth", "Moon") if satellite == _PAIR else ())}
    names = [name for name in ephemeris.GM if name not in present and name.lower() in wanted]
    alone = [
        name for name in names if name == "Sun" or (name in ("Earth", "Moon") and present & {"Earth", "Moon"})
    ]
    names = [name for name in names if name not in alone]
    # From afar the pair pulls as one, and its monthly wobble would only shorten the segments.
    if {"Earth", "Moon"} <= set(names) and (natural or primary.name != "Sun"):
        names = [name for name in names if name not in ("Earth", "Moon")] + [_PAIR]

    def masses(names: Sequence[str], strong: bool) -> PointMasses:
        positions = tables.body_positions(names, primary.name, *arc, primary.scale)
        return PointMasses([_GM[name] for name in names], positions, strong)

    chosen: dict[str, AbstractForce] = {name.lower(): masses([name], strong=True) for name in alone}
    return chosen | ({"planets": masses(names, strong=False)} if names and "planets" in wanted else {})


def _warn_of_omissions(primary: Primary, periapsis: float, natural: bool, has_field: bool) -> None:
    notes = []
    if not primary.in_ephemeris:
        notes.append(f"{primary.name} is not in DE440, so the model has no third body or radiation pressure.")
    if primary.name in _ROCKY and periapsis < 2 * primary.radius and not has_field:
        notes.append(
            f"the gravity of {primary.name} is J2 alone, which misplaces so low an orbit by kilometres a "
            "day. Give a gravity file (ICGEM)."
        )
    if periapsis - primary.radius < _AIR_HEIGHT.get(primary.name, -math.inf) and not natural:
        notes.append(f"the air of {primary.name} is not modelled. Estimate `along` in place of its drag.")
    if primary.name in ("Jupiter", "Saturn", "Uranus", "Neptune", "Pluto"):
        notes.append(f"the moons of {primary.name} are not modelled: their mass is counted in its GM.")
    for note in notes:
        warnings.warn(Note(note, "model"), JaxorbWarning, stacklevel=3)
