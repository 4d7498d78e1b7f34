"""Simulated stations and trajectories for the measurement and initial-orbit tests."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from fitting.formats.records import StationSolution
from fitting.measurements.stations import StationCatalogue
from jaxorb.elements.kepler import kepler_state
from jaxorb.environment.epoch import Epoch
from jaxorb.environment.frames import from_geodetic

GM, RADIUS, LIGHT_SPEED = 3.986004415e14, 6378136.3, 299792458.0
EPOCH = Epoch.parse("2024-03-01T00:00:00 UTC")
ARCSECOND = np.radians(1 / 3600)


class TwoBody(eqx.Module):
    start: np.ndarray

    def state(self, t):
        return kepler_state(GM, self.start, t).T


class Circle(eqx.Module):
    """Harmonic motion, which is Keplerian from a circular `start` and compiles faster."""

    start: np.ndarray

    def state(self, t):
        position, velocity = self.start[:3], self.start[3:]
        n = jnp.sqrt(GM / jnp.linalg.norm(position) ** 3)
        turned = jnp.concatenate([velocity / n, -n * position])
        return jnp.cos(n * t)[:, None] * self.start + jnp.sin(n * t)[:, None] * turned


def site(name, latitude_degrees, longitude_degrees, height=0.0, **fields):
    position = from_geodetic(np.radians(latitude_degrees), np.radians(longitude_degrees), height)
    return StationSolution(name, position, **fields)


def network(*places):
    """Stations A, B, ... at (latitude, longitude) in degrees."""
    return StationCatalogue([site(chr(65 + k), *place) for k, place in enumerate(places)])


def padded(block, rows=16):
    """The measurement with its last row repeated, so that tests share compiled programs."""
    return block.take(np.minimum(np.arange(max(rows, len(block))), len(block) - 1)).measurement


@jax.jit
def _evaluate(measurement, trajectory, offsets):
    predicted = measurement.predict(trajectory, offsets)
    return predicted, measurement.residuals(trajectory, offsets)


def _both(block, trajectory, offsets):
    measurement = padded(block)
    offsets = np.zeros((len(measurement.times), 6)) + offsets
    return [np.asarray(part)[: len(block)] for part in _evaluate(measurement, trajectory, offsets)]


def predict(block, trajectory, offsets=0.0):
    return _both(block, trajectory, offsets)[0]


def residuals(block, trajectory, offsets=0.0):
    return _both(block, trajectory, offsets)[1]
