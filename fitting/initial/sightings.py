"""Station measurements of every kind, reduced to plain geometry for initial orbit determination."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import erfa
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from fitting.measurements.astrometry import Astrometry
from fitting.measurements.azel import AzimuthElevation
from fitting.measurements.base import Block
from fitting.measurements.frequency import Frequency
from fitting.measurements.radec import RightAscensionDeclination
from fitting.measurements.range import Range
from fitting.measurements.range_rate import RangeRate
from fitting.measurements.troposphere import refraction

DIRECTION, RANGE, RANGE_RATE, DOPPLER = range(4)
# What a mean orbit without light time, Sun or Moon can be expected to miss by.
_ANGLE_FLOOR, _RATE_FLOOR = 5e-4, 1.0
_RANGE_FLOOR, _RELATIVE_RANGE_FLOOR = 500.0, 2e-4
#: The measurements that an initial orbit can be found from, besides positions.
SIGHTED = (Astrometry, AzimuthElevation, RightAscensionDeclination, Range, RangeRate, Frequency)


class Sightings(NamedTuple):
    """Rows in time order; vectors are in GCRF."""

    time: np.ndarray
    kind: np.ndarray  # DOPPLER is a range rate with an unknown constant for each station
    value: np.ndarray  # (n, 3): a unit vector, or a number and two zeros
    tolerance: np.ndarray
    site: np.ndarray
    site_velocity: np.ndarray
    up: np.ndarray
    passes: np.ndarray
    station: np.ndarray  # a number, which tells apart the stations of one kind

    @staticmethod
    def from_blocks(blocks: Sequence[Block]) -> "Sightings":
        whole = Sightings(*(np.concatenate(field) for field in zip(*map(_reduced, blocks), strict=True)))
        return whole.take(np.argsort(whole.time, kind="stable"))

    def take(self, rows: np.ndarray) -> "Sightings":
        return Sightings(*(field[rows] for field in self))

    def positions(self) -> tuple[np.ndarray, np.ndarray]:
        """Times and positions, wherever a direction lies among the ranges of its pass."""
        distance = np.full(len(self.time), np.nan)
        for number in np.unique(self.passes[self.kind == RANGE]):
            ranges, angles = ((self.passes == number) & (self.kind == kind) for kind in (RANGE, DIRECTION))
            # The square is nearly a parabola in time, and has no sharp bend at closest approach.
            squares = np.interp(
                self.time[angles], self.time[ranges], self.value[ranges, 0] ** 2, left=np.nan, right=np.nan
            )
            distance[angles] = np.sqrt(squares)
        known = np.isfinite(distance)
        return self.time[known], (self.site + distance[:, None] * self.value)[known]


def _reduced(block: Block) -> Sightings:
    measurement, sigma = block.measurement, block.sigmas.max(axis=1)
    observed = np.asarray(measurement.observed)
    match measurement:
        case AzimuthElevation():
            azimuth, elevation = (observed - measurement.shift).T
            elevation = elevation - measurement.refracted * refraction(elevation, measurement.height)
            local = erfa.s2c(np.pi / 2 - azimuth, elevation)
            kind = DIRECTION
            value = np.einsum("ni,nij->nj", local, measurement.link.axes)
            floor = _ANGLE_FLOOR
        case RightAscensionDeclination():
            value = erfa.pn(erfa.s2c(*observed.T) + np.asarray(measurement.aberration))[1]
            kind, floor = DIRECTION, _ANGLE_FLOOR
        case Astrometry():
            value = erfa.pn(erfa.s2c(*observed.T) + np.asarray(measurement.center_velocity) / erfa.CMPS)[1]
            kind, floor = DIRECTION, _ANGLE_FLOOR
        case Range():
            kind, value = RANGE, observed - np.asarray(measurement.shift)[:, None]
            floor = _RANGE_FLOOR + _RELATIVE_RANGE_FLOOR * abs(value[:, 0])
        case RangeRate():
            kind, value, floor = RANGE_RATE, observed, _RATE_FLOOR
        case Frequency():
            per_hertz = np.asarray(erfa.CMPS / (measurement.carrier * (1 + measurement.link.two_way)))
            value = (per_hertz * (measurement.carrier - observed[:, 0]))[:, None]
            kind, floor, sigma = DOPPLER, _RATE_FLOOR, sigma * per_hertz
        case _:
            raise TypeError(f"{block.kind} is not a station measurement.")
    if kind >= RANGE_RATE:
        sigma = np.maximum(sigma, _scatter(block, value[:, 0]))
    return Sightings(
        np.asarray(measurement.times),
        np.full(len(block), kind),
        np.pad(value, ((0, 0), (0, 3 - value.shape[1]))),
        np.hypot(sigma, floor),
        *_sites(measurement),
        block.passes,
        np.unique(block.stations, return_inverse=True)[1],
    )


def _sites(measurement: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Positions, velocities and zeniths."""
    if isinstance(measurement, Astrometry):
        position, velocity = np.split(np.asarray(measurement.observer), 2, axis=1)
        # A spacecraft, which has no velocity here, has no horizon either.
        return position, velocity, erfa.pn(position)[1] * velocity.any(axis=1, keepdims=True)
    link = measurement.link
    return np.asarray(link.position), np.cross(link.spin, link.position), np.asarray(link.axes)[:, 2]


def _scatter(block: Block, rates: np.ndarray) -> np.ndarray:
    """The noise at each row's station, since a receiver's may be a hundred times the default.

    It is judged by fourth divided differences within each pass, in which little of a smooth curve is left.
    """
    found: dict[str, list[np.ndarray]] = {}
    for number in np.unique(block.passes):
        rows = np.flatnonzero(block.passes == number)
        times, first = np.unique(np.asarray(block.measurement.times)[rows], return_index=True)
        if len(times) >= 5:
            t, values = (sliding_window_view(part, 5) for part in (times, rates[rows][first]))
            weights = 1 / (t[:, :, None] - t[:, None] + np.eye(5)).prod(axis=2)
            sizes = abs((weights * values).sum(axis=1)) / np.linalg.norm(weights, axis=1)
            found.setdefault(block.stations[rows[0]], []).append(sizes)
    noise = {name: 1.48 * np.median(np.concatenate(sizes)) for name, sizes in found.items()}
    usual = np.median(list(noise.values())) if noise else 0.0
    return np.array([noise.get(name, usual) for name in block.stations])
