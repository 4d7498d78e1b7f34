"""A simulated orbit under Gauss-Markov accelerations and density errors, which scipy integrates."""

import numpy as np
from scipy.integrate import solve_ivp
from scipy.interpolate import make_interp_spline
from scipy.signal import lfilter

from jaxorb.body import EARTH_GM
from jaxorb.environment.epoch import Epoch

EPOCH = Epoch.parse("2024-03-01T00:00:00 UTC")
START = np.array([6.85e6, 0, 0, 0, 5.45e3, 5.38e3])
#: Of an atmosphere at rest: kg/m^3 at the radius in m, and the scale height. Then Cd times area over mass.
DENSITY, RADIUS, SCALE_HEIGHT, BALLISTIC = 1e-12, 6.85e6, 6e4, 0.022
_STEP = 300.0


class Truth:
    """`sigma` is that of each RTN acceleration in m/s^2, and any `density` that of the relative density."""

    def __init__(
        self, span: float, sigma: float, seed: int, density: float | None = None, correlation: float = 21600.0
    ):
        self.seed, times = seed, np.arange(0, span + 2 * _STEP, _STEP)
        decay, noise = np.exp(-_STEP / correlation), np.random.default_rng(seed).normal(size=(len(times), 4))
        noise[1:] *= np.sqrt(1 - decay**2)
        wander = make_interp_spline(times, lfilter([1], [1, -decay], noise, axis=0))
        #: The true density over the model's, at any times.
        self.thickness = lambda times: 1 + (density or 0.0) * wander(times)[..., 3]

        def rates(t: float, state: np.ndarray) -> np.ndarray:
            r, v, (radial, along, cross, thicker) = state[:3], state[3:], wander(t)
            radius, speed = np.sqrt(r @ r), np.sqrt(v @ v)
            ahead = v - r * (r @ v) / radius**2
            ahead /= np.sqrt(ahead @ ahead)
            normal = (r[[1, 2, 0]] * ahead[[2, 0, 1]] - r[[2, 0, 1]] * ahead[[1, 2, 0]]) / radius
            push = sigma * (radial * r / radius + along * ahead + cross * normal) - EARTH_GM * r / radius**3
            if density is not None:
                air = DENSITY * np.exp((RADIUS - radius) / SCALE_HEIGHT) * (1 + density * thicker)
                push -= BALLISTIC / 2 * air * speed * v
            return np.concatenate([v, push])

        self.states = solve_ivp(
            rates, (0, span), START, "DOP853", rtol=1e-12, atol=1e-8, dense_output=True
        ).sol

    def table(self, times: np.ndarray, noise: float) -> dict[str, np.ndarray]:
        """GCRF positions with white `noise` in m."""
        points = self.states(times)[:3] + np.random.default_rng([self.seed, 1]).normal(
            0, noise, (3, len(times))
        )
        return {
            "epoch_utc": np.array((EPOCH + times).iso("UTC", 3)),
            **dict(zip(("x_m", "y_m", "z_m"), points, strict=True)),
        }
