"""A minor planet's elements on the ecliptic of J2000, Keplerian and cometary, with their covariances."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from fitting.inputs.reference import ReferenceSystem
from jaxorb._tools.programs import program
from jaxorb._tools.vectors import cross, dot, norm
from jaxorb.elements import keplerian
from jaxorb.environment.frames import rotation

_NAMES = ("a", "e", "i", "node", "argp", "mean_anomaly", "q", "perihelion_time")
_SETS = {"ecliptic": _NAMES[:6], "cometary": ("q", "e", "i", "node", "argp", "perihelion_time")}


class Elements(NamedTuple):
    """In m, radians, and seconds of TDB from the epoch. The fitted parameters follow the six elements."""

    names: list[str]
    values: np.ndarray  # (6,)
    covariance: np.ndarray

    def with_sigmas(self) -> dict[str, tuple[float, float]]:
        sigmas = np.sqrt(np.diag(self.covariance)).tolist()
        return dict(zip(self.names, zip(self.values.tolist(), sigmas, strict=False), strict=False))

    def entry(self) -> dict[str, Any]:
        pairs = self.with_sigmas()
        return {
            "values": {name: value for name, (value, _) in pairs.items()},
            "sigmas": {name: sigma for name, (_, sigma) in pairs.items()},
            "covariance": {"names": self.names, "matrix": self.covariance.tolist()},
        }


def element_sets(
    reference: ReferenceSystem, gm: float, state: np.ndarray, root: np.ndarray, parameters: list[str]
) -> dict[str, Elements]:
    """Each set by its name. `root` is that of the covariance of the state and the `parameters`."""
    turn = np.kron(np.eye(2), rotation(reference.epoch, "GCRF", "ECLIPJ2000"))
    slopes, values = map(np.asarray, _with_slopes(np.array(gm), turn @ state))
    sets = {}
    for label, names in _SETS.items():
        rows = list(map(_NAMES.index, names))
        turned = scipy.linalg.block_diag(slopes[rows] @ turn, np.eye(len(parameters))) @ root
        sets[label] = Elements([*names, *parameters], values[rows], turned @ turned.T)
    return sets


@program
def _with_slopes(gm: Array, state: Array) -> tuple[Array, Array]:
    return jax.jacfwd(lambda state: (_elements(gm, state),) * 2, has_aux=True)(state)


def _elements(gm: Array, state: Array) -> Array:
    """The perihelion is the nearest in time. Its time holds through e = 1."""
    classical, position, velocity = keplerian.from_cartesian(gm, state), state[:3], state[3:]
    momentum, r, e = norm(cross(position, velocity)), norm(position), classical[1]
    q = momentum**2 / gm / (1 + e)
    tangent = jnp.tan(jnp.arctan2(dot(position, velocity) * momentum, momentum**2 - gm * r) / 2)
    # With z = tan^2(E / 2), Kepler's equation is Barker's but for a power series in z.
    z = (1 - e) / (1 + e) * tangent**2
    series = sum((-z) ** k * (e - 1 / (2 * k + 3)) for k in range(8))
    near = 2 * jnp.sqrt(q**3 / gm / (1 + e)) * tangent * (1 + tangent**2 * series / (1 + e))
    anomaly = classical[5] - 2 * math.pi * ((e < 1) & (classical[5] > math.pi))
    since = jnp.where(jnp.abs(z) < 0.01, near, anomaly * jnp.sqrt(jnp.abs(classical[0]) ** 3 / gm))
    return jnp.concatenate([classical, jnp.stack([q, -since])])
