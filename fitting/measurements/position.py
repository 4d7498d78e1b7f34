"""Positions, as in a precise orbit or from a navigation receiver, and the velocities that a receiver logs."""

import math
from collections.abc import Sequence
from typing import ClassVar

import jax.numpy as jnp
import numpy as np

from fitting.formats.records import Ephemeris
from fitting.measurements.base import AbstractMeasurement, Block, HasStates, Offsets, Rows, Values
from jaxorb._tools.vectors import RTN_AXES
from jaxorb.environment.earth_orientation import EarthOrientation
from jaxorb.environment.epoch import Epoch
from jaxorb.environment.frames import transform
from jaxorb.errors import InputError

#: The kinds that measure a part of the state. Their errors and residuals are given on the RTN axes.
STATE_PARTS = {"position": slice(0, 3), "logged_velocity": slice(3, 6)}
#: In m/s: the scatter of a velocity that a receiver takes from its Doppler shifts. A smoother one is only the
#: slope of the positions, and adds nothing to them.
RECEIVER_SCATTER = 2e-3, 1.0
#: In rad: the turn of the orbit from row to row up to which sixth differences hold only the noise.
DENSE_ENOUGH = 0.1


class Position(AbstractMeasurement):
    """GCRF positions in m. No offset applies to them."""

    kind: ClassVar[str] = "position"
    unit: ClassVar[str] = "m"
    components: ClassVar[tuple[str, ...]] = RTN_AXES  # on which a result gives the residuals
    bias_scale: ClassVar[None] = None
    reach: ClassVar[float] = 0.0

    times: Rows
    observed: Rows

    def predict(self, trajectory: HasStates, offsets: Offsets) -> Values:
        return trajectory.state(jnp.asarray(self.times))[:, :3]


class LoggedVelocity(Position):
    """GCRF velocities in m/s."""

    kind: ClassVar[str] = "logged_velocity"
    unit: ClassVar[str] = "m/s"
    default_sigma: ClassVar[float] = 0.05

    def predict(self, trajectory: HasStates, offsets: Offsets) -> Values:
        return trajectory.state(jnp.asarray(self.times))[:, 3:]


def velocity_block(
    ephemerides: Sequence[Ephemeris], epoch: Epoch, eop: EarthOrientation, scale: str
) -> Block:
    """As `position_block`, of `ephemerides` that all have velocities."""
    states = (
        transform(np.c_[p.positions, p.velocities], p.epochs, p.frame, "GCRF", eop) for p in ephemerides
    )
    velocities = np.concatenate([own[:, 3:] for own in states])
    sigmas = np.full(len(velocities), LoggedVelocity.default_sigma)
    return _block(LoggedVelocity, ephemerides, velocities, sigmas, epoch, scale)


def has_measured_velocities(ephemeris: Ephemeris) -> bool:
    """Whether they have a receiver's noise, of their own, and otherwise agree with the positions' slope."""
    if (velocities := ephemeris.velocities) is None or len(velocities) <= 2 * 6:
        return False
    positions, times = ephemeris.positions, np.asarray(ephemeris.epochs - ephemeris.epochs[0])
    rates = np.linalg.norm(velocities, axis=1) / np.linalg.norm(positions, axis=1).clip(1)
    steps, (least, most) = np.diff(times).clip(1e-9), RECEIVER_SCATTER
    if not (np.median(rates[1:] * steps) < DENSE_ENOUGH and least < _scatter(velocities) < most):
        return False
    slopes = (positions[2:] - positions[:-2]) / (steps[1:] + steps[:-1])[:, None]
    simpson = (velocities[:-2] + 4 * velocities[1:-1] + velocities[2:]) / 6
    apart = np.median(np.linalg.norm(slopes - simpson, axis=1))
    return bool(apart < most + 3 * _scatter(positions) / np.median(steps))


def _scatter(values: np.ndarray) -> float:
    """The sigma of their white noise."""
    return float(np.median(np.abs(np.diff(values, 6, axis=0))) / math.comb(12, 6) ** 0.5 / 0.6745)


def position_block(
    ephemerides: Sequence[Ephemeris],
    epoch: Epoch,
    eop: EarthOrientation | None = None,
    sigma: float | None = None,
    scale: str = "TT",
) -> Block:
    """All points of `ephemerides` in GCRF and time order; `passes` says which ephemeris each came from.

    `sigma` (m, per axis) overrides what the files state. Times are seconds of `scale` from `epoch`.
    """
    if not sum(len(part.positions) for part in ephemerides):
        raise InputError("there are no positions to fit.")
    if sigma is not None and not 0 < sigma < np.inf:
        raise InputError(f"the sigma of a position must be positive, not {sigma}.")
    positions = np.concatenate(
        [transform(part.positions, part.epochs, part.frame, "GCRF", eop) for part in ephemerides]
    )
    sigmas = np.concatenate([_stated_sigmas(part, sigma) for part in ephemerides])
    stated = sigmas > 0
    # A covariance says which points are better, but sets no scale: its errors are far from white.
    sigmas = np.where(stated, sigmas, np.concatenate([_covariance_sigmas(part) for part in ephemerides]))
    known = sigmas > 0
    sigmas[~known] = np.median(sigmas[known]) if known.any() else Position.default_sigma
    return _block(Position, ephemerides, positions, sigmas, epoch, scale, bool(stated.all()))


def _block(
    measurement: type[Position],
    ephemerides: Sequence[Ephemeris],
    values: np.ndarray,
    sigmas: np.ndarray,
    epoch: Epoch,
    scale: str,
    stated: bool = False,
) -> Block:
    epochs = Epoch.concatenate([part.epochs for part in ephemerides])
    times = np.asarray(epochs.seconds_since(epoch, scale), dtype=float)
    block = Block(
        measurement.kind,
        measurement(times, values),
        np.repeat(sigmas[:, None], 3, axis=1),
        np.full(len(times), ""),
        np.repeat(np.arange(len(ephemerides)), [len(part.positions) for part in ephemerides]),
        epochs,
        sigma_stated=stated,
    )
    return block.take(np.argsort(times, kind="stable"))


def _covariance_sigmas(ephemeris: Ephemeris) -> np.ndarray:
    """The RMS of the three axes, interpolated in time; zero where there is no covariance."""
    if ephemeris.covariances is not None:
        variances = np.trace(ephemeris.covariances[:, :3, :3], axis1=1, axis2=2) / 3
        when = np.ravel((ephemeris.covariance_epochs or ephemeris.epochs) - ephemeris.epochs[0])
        rows = np.argsort(when, kind="stable")
        if len(rows := rows[variances[rows] > 0]):
            return np.interp(ephemeris.epochs - ephemeris.epochs[0], when[rows], np.sqrt(variances[rows]))
    return np.zeros(len(ephemeris.positions))


def _stated_sigmas(ephemeris: Ephemeris, sigma: float | None) -> np.ndarray:
    """Zero where nothing is stated."""
    if sigma is None and ephemeris.sigmas is not None:
        return np.nan_to_num(np.asarray(ephemeris.sigmas, dtype=float), posinf=0.0)
    return np.full(len(ephemeris.positions), sigma or 0.0, dtype=float)
