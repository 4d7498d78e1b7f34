"""Positions to fit or to compare with, sampled from a history of element sets.

SGP4 is at its best near a set's own epoch, and one revolution there shows all six elements.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from sgp4.api import Satrec

from fitting.formats.records import Ephemeris, MeanElements
from fitting.inputs.settings import Settings, stated_time
from jaxorb.errors import InputError, warn

#: The positions that stand for one element set, and their error on each axis as a share of the semi-major
#: axis. Sentinel-3A's sets miss its precise orbit by 4e-5, mostly along the track and for hours.
TLE_POINTS, TLE_ERROR = 6, 5e-5
#: A set strays if it misses both neighbours by so many times that error and the usual miss. Those of SPOT-5
#: that span a manoeuvre miss by 29 times or more, and no other by over 4.
TLE_STRAY = 10.0
_SAME_EPOCH = 60.0  # s within which a set is a new issue of another


def with_history_sampled(data: Any) -> Any:
    """The `Data` of one object, with positions from its element sets if there is nothing else to fit."""
    if data.records("tracks") or data.records("ephemerides") or data.own_measurements:
        return data
    given = data.records("mean_elements")
    if len(distinct := _latest_issues(given)) < 2:
        return data
    sets = [elements for elements in distinct if _wanted(elements, data.settings)]
    if len(sets) < 2:
        raise InputError(
            f"fewer than two element sets lie between start and stop. They run from {distinct[0].epoch} "
            f"to {distinct[-1].epoch}."
        )
    sampled = {id(elements): part for elements in sets if (part := _sampled(elements))}
    if len(sampled) < 2:
        raise InputError("SGP4 cannot follow two of these element sets for a revolution, so there is no fit.")
    sigma = data.settings.sigma.get("position") or np.median(np.array([p.sigmas for p in sampled.values()]))
    warn(
        f"{len(sampled)} element sets serve as observations: {TLE_POINTS} SGP4 positions "
        f"over a revolution around each epoch, with a sigma of {sigma / 1e3:.2g} km.",
        "tle",
    )
    if replaced := len(given) - len(distinct):
        warn(
            f"{replaced} element sets are left out, as a later one in the files has the same epoch.",
            "left-out",
        )
    if failed := [elements for elements in sets if id(elements) not in sampled]:
        warn(
            f"{len(failed)} element sets, from {failed[0].epoch}, are left out: SGP4 fails on them.",
            "left-out",
        )
    if strays := _strays([elements for elements in sets if id(elements) in sampled]):
        warn(
            f"{len(strays)} element sets, from {strays[0].epoch}, are left out: they agree with neither "
            "neighbour, as sets that were fitted across a manoeuvre do.",
            "left-out",
        )
        sampled = {key: part for key, part in sampled.items() if key not in map(id, strays)}
    files = (
        replace(c, ephemerides=[sampled[id(own)] for own in c.mean_elements if id(own) in sampled])
        for c in data.files
    )
    return replace(data, files=tuple(files))


def with_compared_sets_sampled(data: Any) -> Any:
    """The `Data` of one object, with positions in place of the element sets that are to be compared with."""
    given = [elements for contents in data.compared for elements in contents.mean_elements]
    if not (sets := _latest_issues(given)):
        return data
    sampled = {id(elements): part for elements in sets if (part := _sampled(elements))}
    if not sampled:
        raise InputError("SGP4 cannot follow any of the compared element sets for a revolution.")
    warn(
        f"the orbit is compared with {len(sampled)} of {len(given)} element sets, over a revolution around "
        "each epoch. They err by a kilometre or so, which the comparison's sigmas leave out.",
        "tle",
    )
    compared = []
    for contents in data.compared:
        parts = [sampled[id(own)] for own in contents.mean_elements if id(own) in sampled]
        if (own := replace(contents, ephemerides=contents.ephemerides + parts, mean_elements=[])).objects:
            compared.append(own)
    return replace(data, compared=tuple(compared))


def _latest_issues(sets: Sequence[MeanElements]) -> list[MeanElements]:
    """In time order. Of those with one epoch, the last that was given."""
    times = np.array([float(elements.epoch - sets[0].epoch) for elements in sets])
    order = np.argsort(times, kind="stable")
    issues = np.split(order, np.flatnonzero(np.diff(times[order]) > _SAME_EPOCH) + 1)
    return [sets[rows.max()] for rows in issues if len(rows)]


def _strays(sets: Sequence[MeanElements]) -> list[MeanElements]:
    """Of `sets` in time order, those that lie far from both the one before and the one after."""
    satellites = [Satrec.twoline2rv(elements.line1, elements.line2) for elements in sets]

    def gap(own: Satrec, other: Satrec) -> float:
        """As a share of the semi-major axis, over a revolution."""
        days = own.jdsatepochF + np.linspace(-np.pi, np.pi, TLE_POINTS) / own.no_kozai / 1440
        first, second = (one.sgp4_array(np.full(TLE_POINTS, own.jdsatepoch), days)[1] for one in (own, other))
        return float(np.nan_to_num(np.linalg.norm(first - second, axis=1).mean(), nan=np.inf)) / (
            own.a * own.radiusearthkm
        )

    triples = zip(satellites, satellites[1:], satellites[2:], strict=False)
    gaps = [min(gap(own, before), gap(own, after)) for before, own, after in triples]
    limit = TLE_STRAY * max(float(np.median(gaps or [0.0])), TLE_ERROR)
    return [elements for elements, size in zip(sets[1:], gaps, strict=False) if size > limit]


def _wanted(elements: MeanElements, settings: Settings) -> bool:
    early = settings.start and elements.epoch < stated_time(settings.start)
    return not (early or (settings.stop and elements.epoch > stated_time(settings.stop)))


def _sampled(elements: MeanElements) -> Ephemeris | None:
    satellite, count = Satrec.twoline2rv(elements.line1, elements.line2), TLE_POINTS
    if satellite.error or not satellite.no_kozai > 0:
        return None
    minutes = ((np.arange(count) + 0.5) / count - 0.5) * 2 * np.pi / satellite.no_kozai
    codes, positions, _ = zip(*map(satellite.sgp4_tsince, minutes), strict=True)
    if any(codes) or not np.isfinite(positions).all():
        return None
    # The points of a set share most of their error, so together they may weigh only as much as one.
    error = TLE_ERROR * satellite.a * satellite.radiusearthkm * 1e3
    sigmas = np.full(count, error * np.sqrt(count))
    return Ephemeris(
        elements.object, elements.epoch + 60 * minutes, 1e3 * np.array(positions), "TEME", sigmas=sigmas
    )
