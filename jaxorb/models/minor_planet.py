"""The forces on an asteroid or a comet."""

from collections.abc import Callable, Collection, Mapping
from typing import Any

import erfa
import numpy as np
from jax import Array

from jaxorb._tools.table import Table
from jaxorb._tools.tracing import known
from jaxorb._tools.vectors import as_float
from jaxorb.body import Body
from jaxorb.environment import body_orientation, ephemeris, solar_system
from jaxorb.environment.epoch import Epoch
from jaxorb.environment.time_scales import DAY
from jaxorb.errors import InputError, unknown_name, warn
from jaxorb.forces.base import AbstractForce
from jaxorb.forces.j2 import J2
from jaxorb.forces.nongravitational import LAWS, Nongravitational
from jaxorb.forces.perturbers import Perturbers
from jaxorb.forces.relativity import Relativity
from jaxorb.model import Model
from jaxorb.models.primary import Primary
from jaxorb.orbit import Orbit
from jaxorb.solvers.capacity import expected_segments

FORCE_NAMES = (
    *("gravity", "planets", "earth_j2", "asteroids", "relativity", "nongravitational"),
    *map(str.lower, (*solar_system.PLANETS, *solar_system.ASTEROID_GM)),
)
NO_ASTEROIDS = (
    "the 16 largest asteroids are not in the model. In 20 years they move a main-belt orbit by some 1000 km, "
    'of which a fit leaves 0.1" unless there is an encounter. To add them: pip install "jaxorb[asteroids]".'
)
_GM = ephemeris.GM | solar_system.ASTEROID_GM
# The fifth harmonic of Mercury's year, by which it still shakes the Sun.
_QUICKEST = 88 * DAY / 5
# Room for some ten close approaches, with the tries that the solver rejects.
_LEAST_SEGMENTS = 1024


def minor_planet_model(
    orbit: Orbit,
    span: float | tuple[float, float],
    *,
    a1: float = 0.0,
    a2: float = 0.0,
    a3: float = 0.0,
    law: str = "inverse-square",
    without: Collection[str] = (),
) -> Model:
    """A heliocentric model for `span` seconds of TDB from the orbit's epoch, or for a pair of times.

    It has the planets, the Moon and Pluto, the 16 largest asteroids if they are installed, relativity, and J2
    of the Sun and of the Earth. `a1`, `a2` and `a3` are in m/s^2 at 1 au, and fall off by the `law`
    "inverse-square" or "comet". `without` names forces or bodies to leave out: for Ceres, ["ceres"].
    Its tables hold the years 1800 to 2158 whatever the span, so it serves other objects and epochs too.
    """
    if unknown := set(without) - set(FORCE_NAMES):
        raise InputError(unknown_name("force", min(unknown), FORCE_NAMES))
    if law not in LAWS:
        raise InputError(unknown_name("law", law, LAWS))
    if (state := known(orbit.state)) is None or state.shape != (6,):
        raise InputError("minor_planet_model takes one known orbit. Call it outside jit and vmap.")
    arc: tuple[Epoch, float, float] = orbit.epoch, min(np.min(span), 0.0), max(np.max(span), 0.0)
    sun, planets = Primary.named("Sun"), solar_system.PlanetPositions.over(*arc)
    chosen: dict[str, AbstractForce] = {
        "gravity": J2(
            sun.j2, sun.gm, sun.radius, as_float(body_orientation.to_body_axes("Sun", np.zeros(1))[0, 2])
        ),
        "relativity": Relativity(sun.gm),
        "nongravitational": Nongravitational(a1, a2, a3, np.array(LAWS[law])),
    }
    if others := _others(solar_system.PLANETS, without):
        radii = tuple(ephemeris.RADIUS[name] for name in others)
        oblate = "Earth" in others and "earth_j2" not in without
        oblateness = _earth_j2(orbit.epoch, planets.tables[0]) if oblate else None
        chosen["planets"] = _perturbers(others, planets, radii, oblateness, _QUICKEST)
    if "asteroids" not in without and (others := _others(solar_system.ASTEROID_GM, without)):
        if solar_system.has_asteroids():
            chosen["asteroids"] = _perturbers(others, solar_system.asteroid_positions(*arc))
        else:
            warn(NO_ASTEROIDS, "model")
    body = Body("Sun", sun.gm, sun.radius)
    chosen = {name: force for name, force in chosen.items() if name not in without}
    segments = expected_segments(Model(body, chosen), state, arc[2] - arc[1], sun.gm)
    return Model(body, chosen, orbit.instant, max(segments, _LEAST_SEGMENTS))


def _others(names: Collection[str], without: Collection[str]) -> dict[str, int]:
    return {name: column for column, name in enumerate(names) if name.lower() not in without}


def _perturbers(columns: Mapping[str, int], positions: Callable[[Array], Array], *rest: Any) -> Perturbers:
    gms = np.array([_GM[name] for name in columns])
    return Perturbers(gms, positions, tuple(columns), tuple(columns.values()), *rest)


def _earth_j2(epoch: Epoch, like: Table) -> J2:
    """About the mean pole of date, over the times of the table `like`. Nutation would turn it by 10"."""
    earth, (day, fraction) = Primary.named("Earth"), epoch.julian("TT")
    start, stop = float(like.start), float(like.stop)
    pole = Table.fit(lambda t: erfa.pmat06(day, fraction + t / DAY)[:, 2], start, stop, stop - start, terms=4)
    return J2(earth.j2, earth.gm, earth.radius, pole)
