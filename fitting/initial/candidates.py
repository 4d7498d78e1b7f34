"""Initial orbit determination, by the method that suits the observations."""

from collections.abc import Sequence

import erfa
import numpy as np

from fitting.initial.base import Candidate, UnderDeterminedError
from fitting.initial.mean_orbit import Planet
from fitting.initial.minor_planets import from_astrometry
from fitting.initial.positions import from_positions
from fitting.initial.search import from_sightings
from fitting.initial.sightings import SIGHTED, Sightings
from fitting.measurements.base import Block
from jaxorb.body import Body
from jaxorb.errors import NoAnswerError

_ROUGH_EARTH_J2 = 1.0826e-3


def first_orbits(blocks: Sequence[Block], body: Body, j2: float = _ROUGH_EARTH_J2) -> list[Candidate]:
    """Orbits about `body` from which a fit of `blocks` can start, best first.

    Station measurements are searched under `j2`: pass zero if the fit's forces have none.
    Raises `NoAnswerError`, saying why, where no orbit is found, and its subclass `UnderDeterminedError`
    where the data cannot fix one.
    """
    positions = [block.measurement for block in blocks if block.kind == "position" and len(block)]
    tracking = [block for block in blocks if isinstance(block.measurement, SIGHTED) and len(block)]
    if positions:
        times = np.concatenate([part.times for part in positions])
        try:
            return from_positions(times, np.concatenate([p.observed for p in positions]), float(body.gm))
        except NoAnswerError:
            if not tracking:
                raise
    if body.name == "Sun" and (astrometry := [block for block in blocks if block.kind == "astrometry"]):
        return from_astrometry(astrometry[0], float(body.gm))
    if not tracking:
        raise UnderDeterminedError(
            "there are no observations for initial orbit determination. Give an orbit."
        )
    if body.name.lower() != "earth":
        raise NoAnswerError(f"station measurements of an orbit about {body.name} need an a priori orbit.")
    data = Sightings.from_blocks(tracking)
    pole = erfa.pnm00b(*tracking[0].epochs[0].julian("TT"))[2]
    return from_sightings(data, Planet(float(body.gm), float(body.radius), float(j2), pole))
