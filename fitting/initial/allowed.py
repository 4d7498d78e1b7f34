"""The range of orbits that a short arc of astrometry allows (Farnocchia, Chesley and Micheli 2015)."""

import numpy as np
from erfa import DAU

from fitting.initial.ranging import LOG_RANGE, RANGE_RATE, Chord, Sky
from fitting.initial.two_body import eccentricity, inner, length
from jaxorb.environment.ephemeris import OBLIQUITY
from jaxorb.environment.time_scales import DAY

#: The rise in the sum of squares that holds 99.7% of two unknowns.
_ALLOWED = 11.6
_USUAL_SQUARE = 2.4  # of the typical residual, if the tolerances are the true sigmas
_ROWS, _RATES = 40, 15
_FASTEST = 7e4  # m/s, of the range
_HELD = 1e-9
_ECLIPTIC_POLE = np.array([0.0, -np.sin(OBLIQUITY), np.cos(OBLIQUITY)])


def allowed_orbits(
    chord: Chord, sky: Sky, ranges: np.ndarray, best: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The states and ranges that fit, from a grid in range and range rate. `best` are coordinates that do.

    Orbits that escape the Sun count only if no others fit.
    """
    sky, found = sky.sample(_ROWS), best[:, LOG_RANGE]
    spacing, held = np.log(ranges[1] / ranges[0]), np.array([_HELD, *[np.inf] * 5])
    between = np.exp(np.linspace(found.min() - spacing, found.max() + spacing, len(ranges)))
    line = chord.fit(sky, np.vstack([best, chord.slowest(np.r_[ranges, between])]), held, 6)
    limit = line.misfit.min() + _ALLOWED * max(line.typical[line.misfit.argmin()] ** 2 / _USUAL_SQUARE, 1.0)
    line = line.take(line.misfit < limit)
    grid = np.repeat(line.coordinates[:, None], _RATES, axis=1)
    grid[..., RANGE_RATE] += np.outer(
        np.minimum(3 * line.sigmas[:, RANGE_RATE], _FASTEST), np.linspace(-1, 1, _RATES) ** 3
    )
    held[RANGE_RATE] = _HELD
    fits = chord.fit(sky, grid.reshape(-1, 6), held, 2)
    coordinates = np.vstack([line.coordinates, fits.coordinates[fits.misfit < limit]])
    states = chord.states(coordinates)
    bound = eccentricity(chord.gm, states) < 1
    return states[bound | ~bound.any()], np.exp(coordinates[bound | ~bound.any(), LOG_RANGE])


def short_arc_message(sky: Sky, states: np.ndarray, ranges: np.ndarray, gm: float) -> str:
    """Of the heliocentric `states` that fit, which lie at these `ranges` from the observer."""
    position, velocity = states[:, :3], states[:, 3:]
    momentum, e = np.cross(position, velocity), eccentricity(gm, states)
    perihelion = inner(momentum, momentum)[:, 0] / (gm * (1 + e) * DAU)
    inclination = np.degrees(np.arccos(np.clip((momentum / length(momentum)) @ _ECLIPTIC_POLE, -1, 1)))
    span, bound = np.ptp(sky.time), bool((e < 1).all())
    extents = {
        "distance": (ranges / DAU, " au"),
        "q": (perihelion, " au"),
        "e": (e, ""),
        "i": (inclination, " deg"),
    }
    listed = ", ".join(
        f"{name} {own.min():.3g} to {own.max():.3g}{unit}" for name, (own, unit) in extents.items()
    )
    if bound and (axes := perihelion / (1 - e)).size:
        listed += f", a {axes.min():.3g}" + (
            f" to {axes.max():.3g} au" if axes.max() < 1e3 else " au or more"
        )
    return (
        f"the orbit is under-determined: {len(sky.time)} positions over "
        f"{f'{span / DAY:.3g} days' if span > 2 * DAY else f'{span / 3600:.3g} hours'} allow "
        f"{'bound ' * bound}orbits with {listed}. Add a later night, or another observatory for the parallax."
    )
