"""Simulated satellites on circular two-body orbits, whose positions are known in closed form."""

import numpy as np

from fitting.formats.position_csv import write_position_csv
from fitting.formats.records import Ephemeris
from jaxorb import Epoch
from jaxorb.environment.gravity_field import GravityField

EPOCH = Epoch.parse("2024-03-01T00:00:00 UTC")
GM = GravityField.default().gm
SETTINGS = {"forces": "two-body", "estimate": "none", "process_noise": "off"}
FLAGS = ["--forces", "two-body", "--estimate", "none", "--set", "process_noise=off"]


def states(number, times, gm=GM):
    radius, tilt = 7e6 + 2e4 * number, 0.1 * number
    rate = np.sqrt(gm / radius**3)
    angle, axes = (
        rate * np.asarray(times, float)[..., None],
        np.array([[1, 0, 0], [0, np.cos(tilt), np.sin(tilt)]]),
    )
    position = np.cos(angle) * axes[0] + np.sin(angle) * axes[1]
    velocity = rate * (np.cos(angle) * axes[1] - np.sin(angle) * axes[0])
    return radius * np.concatenate([position, velocity], axis=-1)


def start_of(number):
    return 500.0 * number


def ephemeris(number, name=None, rows=None, later=0.0):
    """Each has its own epoch, span and number of positions, with 0.1 m of noise."""
    times = later + start_of(number) + 200.0 * np.arange(rows or 30 + number)
    positions = states(number, times)[:, :3] + np.random.default_rng(number).normal(0, 0.1, (len(times), 3))
    return Ephemeris(name or f"S{number}", EPOCH + times, positions, "GCRF", simulated=True)


def write(path, ephemerides):
    path.write_text(write_position_csv(list(ephemerides)))
    return path
