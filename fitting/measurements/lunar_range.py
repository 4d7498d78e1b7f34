"""Laser ranges to reflectors on the Moon.

The light time is that of any range, solved in the GCRS. So the Moon's barycentric position is first carried
into that frame, where the Sun's potential and the Earth's motion no longer act on the signal.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from erfa import CMPS
from jax import Array

from fitting.measurements.base import HasStates, Offsets, Rows, Values
from fitting.measurements.range import Range
from fitting.measurements.tracking import StationRows
from jaxorb._tools.vectors import Numbers, cross, dot, norm, rotate_back, unit
from jaxorb.environment import body_orientation, ephemeris
from jaxorb.environment.lunar_orientation import LunarOrientation
from jaxorb.errors import InputError, unknown_name
from jaxorb.forces.lunar_relativity import L_C
from jaxorb.parameters import parameter

#: In m, added in quadrature to each sigma. APOLLO's are 3 mm, far below what the model explains.
LUNAR_MODEL_ERROR = 0.03
_H2, _L2 = 0.0424, 0.0107  # the Moon's Love and Shida numbers (Williams et al. 2014)


class Reflector(eqx.Module):
    """For each row, a `site` on the Moon as a participant. It holds for a few seconds about the `times`."""

    moon: HasStates
    times: Rows
    site: Array  # (n, 3) on the principal axes
    to_axes: Rows  # (n, 3, 3)
    sun: Rows  # (n, 6): its state from the Earth
    solid_tide: Rows  # 1 or 0

    def state(self, t: Rows) -> Array:
        moon, to_axes = self.moon.state(t).T, jnp.moveaxis(self.to_axes, 0, -1)
        arm = rotate_back(to_axes, self.site.T)
        turning = cross(body_orientation.spin_rate("Moon") * to_axes[2], arm)
        arm += (t - self.times) * turning + self.solid_tide * tidal_displacement(arm, -moon[:3])
        centre = in_gcrs(moon[:3], moon[3:], jnp.asarray(self.sun).T)
        return jnp.concatenate([centre + arm, moon[3:] + turning]).T


class LunarRange(Range):
    """A range whose trajectory is that of the Moon's centre."""

    #: (k, 3) in m on the principal axes, without the tide.
    reflector: Numbers = parameter("m", 10.0, entries=lambda own: own.labels)
    labels: tuple[str, ...] = eqx.field(static=True, kw_only=True)
    aimed_at: Rows = eqx.field(kw_only=True)  # places in `reflector`
    to_axes: Rows = eqx.field(kw_only=True)
    sun: Rows = eqx.field(kw_only=True)
    solid_tide: Rows = eqx.field(kw_only=True)

    def predict(self, trajectory: HasStates, offsets: Offsets) -> Values:
        site = jnp.asarray(self.reflector)[self.aimed_at]
        target = Reflector(trajectory, self.times, site, self.to_axes, self.sun, self.solid_tide)
        return super().predict(target, offsets)


@dataclass(frozen=True)
class Reflectors:
    """Where the reflectors are, by name, and how the Moon turns."""

    positions: Mapping[str, Any]
    orientation: LunarOrientation

    def ranged(self, ranges: Any, sigmas: np.ndarray, rows: StationRows) -> tuple[LunarRange, np.ndarray]:
        """The `ranges` of these rows as lunar ones, and their sigmas with the model's error."""
        names, aimed = list(self.positions), rows.each(lambda track: track.reflector).tolist()
        if unknown := set(aimed) - set(names):
            cause = unknown_name("reflector", min(unknown), names)
            raise InputError(f"{cause} Add a CSV of its name,x_m,y_m,z_m on the Moon's principal axes.")
        lunar = LunarRange(
            **vars(ranges),
            reflector=np.array(list(self.positions.values())),
            labels=tuple(f"{name}.{axis}" * (name in aimed) for name in names for axis in "xyz"),
            aimed_at=np.array([names.index(name) for name in aimed]),
            to_axes=self.orientation.to_axes(rows.epochs),
            sun=ephemeris.state("Sun", "Earth", rows.epochs),
            solid_tide=np.full(len(aimed), float(rows.corrections.solid_tides)),
        )
        return lunar, np.hypot(sigmas, LUNAR_MODEL_ERROR)


def in_gcrs(position: Array, velocity: Array, sun: Array) -> Array:
    """A barycentric `position` (3, ...) from the Earth, in the GCRS at the same TT.

    IERS Conventions (2010), eq. 11.19, inverted, with the terms in the Earth's acceleration of IAU 2000
    Resolution B1.3, and with the relativity of simultaneity.
    """
    distance, speed = norm(sun[:3]), -sun[3:]
    potential, pull = ephemeris.GM["Sun"] / distance, ephemeris.GM["Sun"] * sun[:3] / distance**3
    stretch = (potential + dot(pull, position)) * position - dot(position, position) / 2 * pull
    return position * (1 + L_C) + (stretch + dot(speed, position) * (speed / 2 + velocity)) / CMPS**2


def tidal_displacement(site: Array, earth: Array) -> Array:
    """Both (3, ...) from the Moon's centre. IERS Conventions (2010), eq. 7.5; the Sun's share is 2 mm."""
    up, toward = unit(site), unit(earth)
    cosine = dot(up, toward)
    size = ephemeris.GM["Earth"] / ephemeris.GM["Moon"] * norm(site) ** 4 / norm(earth) ** 3
    return size * (_H2 * (1.5 * cosine**2 - 0.5) * up + 3 * _L2 * cosine * (toward - cosine * up))
