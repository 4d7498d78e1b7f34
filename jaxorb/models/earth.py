"""The forces that an expert would choose for an orbit about the Earth."""

import math
from collections.abc import Collection
from dataclasses import replace

import erfa
import numpy as np

from jaxorb import environment, forces
from jaxorb._tools.tracing import known
from jaxorb.body import Body
from jaxorb.environment import ephemeris
from jaxorb.environment.earth_orientation import EarthOrientation
from jaxorb.environment.epoch import Epoch
from jaxorb.environment.gravity_field import GravityField
from jaxorb.environment.ocean_tides import OceanTides
from jaxorb.environment.space_weather import SpaceWeather
from jaxorb.environment.tidal_series import wobble
from jaxorb.errors import InputError, unknown_name
from jaxorb.forces.base import AbstractForce
from jaxorb.model import Model
from jaxorb.models.spacecraft import Spacecraft, with_burns
from jaxorb.orbit import Orbit
from jaxorb.solvers.capacity import expected_segments

PRESETS = ("auto", "j2", "two-body")
FORCE_NAMES = ("gravity", "sun", "moon", "venus", "jupiter", "tides", "radiation", "drag", "relativity")
#: The height of perigee in m above which drag is left out.
DRAG_CEILING = 1.6e6
_DEGREES = (8, 12, 20, 30, 50, 70, 90, 120)
_PLANETS_BEYOND = 1e8  # m of apogee


def apsides(state: np.ndarray, gm: float) -> tuple[float, float]:
    """The least and greatest distance from the centre; the second is infinite on an open orbit."""
    p = float(np.sum(np.cross(state[:3], state[3:]) ** 2)) / gm
    e = math.sqrt(abs(1 + p * (state[3:] @ state[3:] / gm - 2 / np.linalg.norm(state[:3]))))
    return p / (1 + e), p / (1 - e) if e < 1 else math.inf


def usual_degree(field: GravityField, perigee: float) -> int:
    """The degree by which the field has faded ten million times at `perigee`, rounded up to a usual one."""
    faded = (degree for degree in _DEGREES if (field.radius / max(perigee, 1.0)) ** degree < 1e-7)
    return min(next(faded, _DEGREES[-1]), field.degree)


def _following_the_pole(field: GravityField, epoch: Epoch) -> GravityField:
    """With the figure axis on the secular pole of `epoch`: IERS Conventions (2010), eq. 6.5."""
    minus_x, y = (erfa.DAS2R * angle.item() for angle in wobble(epoch.ravel(), np.zeros(1), np.zeros(1)))
    x, c, s = -minus_x, field.c.copy(), field.s.copy()
    c[2, 1] = math.sqrt(3) * x * c[2, 0] - x * c[2, 2] + y * s[2, 2]
    s[2, 1] = -math.sqrt(3) * y * c[2, 0] - y * c[2, 2] - x * s[2, 2]
    return replace(field, c=c, s=s)


def earth_model(
    orbit: Orbit,
    span: float | tuple[float, float],
    *,
    mass: float = 1000.0,
    area: float = 10.0,
    cd: float = 2.2,
    cr: float = 1.3,
    preset: str = "auto",
    without: Collection[str] = (),
    degree: int | None = None,
    ocean_degree: int = 0,
    gravity: GravityField | None = None,
    ocean: OceanTides | None = None,
    eop: EarthOrientation | None = None,
    weather: SpaceWeather | None = None,
    storm_time: bool = False,
    spacecraft: Spacecraft | None = None,
    geodetic: bool = False,
) -> Model:
    """A model for `span` seconds from the orbit's epoch, or for a pair of times. Call it outside `jit`.

    "auto" has a gravity field to a `degree` that suits the perigee, the Sun, the Moon, solid and pole
    tides, solar radiation pressure, NRLMSISE-00 drag in low orbit, relativity, and Venus and Jupiter in very
    high orbit. `without` names forces to leave out. `mass` is in kg and `area` in m^2. For separate areas or
    for burns, give a `spacecraft` in place of those, `cd` and `cr`.

    `geodetic` is for work to millimetres: the default field is that of the orbit's date, the default ocean
    tides are `OceanTides.geodetic`, and relativity includes the Lense-Thirring and de Sitter terms.
    """
    if preset not in PRESETS:
        raise InputError(unknown_name("force preset", preset, PRESETS))
    if unknown := set(without) - set(FORCE_NAMES):
        raise InputError(unknown_name("force", min(unknown), FORCE_NAMES))
    craft = Spacecraft(mass, area, area, cd, cr)
    if spacecraft is not None and craft != Spacecraft():
        raise InputError("give either a spacecraft, or mass, area, cd and cr.")
    craft = spacecraft or craft
    state = known(orbit.state)
    if state is None or state.shape != (6,):
        raise InputError("earth_model builds tables for one known orbit. Call it outside jit and vmap.")
    start, stop = min(np.min(span), 0.0), max(np.max(span), 0.0)
    arc: tuple[Epoch, float, float] = orbit.epoch, start, stop
    if geodetic and gravity in (None, GravityField.default()):
        # Not in the middle of the span, so that a prediction of any length continues the orbit of its fit.
        gravity = GravityField.time_variable().at(orbit.epoch)
    field = (gravity or GravityField.default()).at(orbit.epoch + (start + stop) / 2)
    body = Body("Earth", field.gm, ephemeris.RADIUS["Earth"])
    perigee, apogee = apsides(state, field.gm)

    wanted = {"auto": set(FORCE_NAMES), "j2": {"gravity"}, "two-body": set()}[preset] - set(without)
    wanted -= {"venus", "jupiter"} if apogee < _PLANETS_BEYOND else set()
    wanted -= {"drag"} if perigee - field.radius > DRAG_CEILING else set()
    chosen: dict[str, AbstractForce] = {}
    if preset == "j2" and wanted:
        j2 = field.in_tide_system("tide_free").j2
        chosen["gravity"] = forces.J2(j2, field.gm, field.radius, environment.pole("Earth", *arc))
    elif wanted & {"gravity", "tides"}:
        rotation = environment.earth_rotation(*arc, eop)
        if "gravity" in wanted:
            # The pole tide counts from the secular pole. A user's own field is left as it is.
            if "tides" in wanted and field is GravityField.default():
                field = _following_the_pole(field, orbit.epoch + (start + stop) / 2)
            # Without the tides, the field itself must hold their permanent part.
            field = field.in_tide_system("tide_free" if "tides" in wanted else "zero_tide")
            field = field.truncated(usual_degree(field, perigee) if degree is None else degree)
            chosen["gravity"] = forces.Harmonics.from_field(field, rotation)
        if "tides" in wanted:
            usual_ocean = OceanTides.geodetic if geodetic else OceanTides.default
            chosen["tides"] = forces.Tides.build(
                *arc,
                rotation=rotation,
                eop=eop,
                gm=field.gm,
                radius=field.radius,
                ocean=(ocean or usual_ocean()) if ocean_degree else None,
                ocean_degree=ocean_degree or None,
            )
    for name in sorted(wanted & {"sun", "moon", "venus", "jupiter"}):
        position = environment.body_position(name.title(), "Earth", *arc)
        chosen[name] = forces.ThirdBody(ephemeris.GM[name.title()], position)
    if "radiation" in wanted:
        sun = environment.body_position("Sun", "Earth", *arc)
        chosen["radiation"] = forces.RadiationPressure(
            sun, forces.Shadow(body.radius), craft.cr, craft.srp_area, craft.mass
        )
    if "drag" in wanted:
        lowest, highest = perigee - field.radius - 2e4, min(apogee - field.radius, 2 * DRAG_CEILING) + 4e4
        air = environment.DensityTable.nrlmsise00(
            *arc, weather=weather, lowest=lowest, highest=highest, storm_time=storm_time
        )
        chosen["drag"] = forces.Drag(air, craft.cd, craft.drag_area, craft.mass)
    if "relativity" in wanted:
        chosen["relativity"] = (
            forces.Relativity.of_the_earth(field.gm, orbit.epoch) if geodetic else forces.Relativity(field.gm)
        )
    model = with_burns(Model(body, chosen), craft.burns)
    segments = expected_segments(model, state, stop - start, field.gm)
    return Model(body, model.forces, orbit.instant, segments)
