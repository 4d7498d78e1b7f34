"""A state at an epoch."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxorb._tools.tracing import known, namespace
from jaxorb._tools.units import GM, STATE, in_unit, takes
from jaxorb._tools.vectors import as_float
from jaxorb.body import EARTH_GM
from jaxorb.elements import keplerian
from jaxorb.environment.dated import AbstractDated, instant_of
from jaxorb.errors import InputError, warn


class Orbit(AbstractDated):
    """Position and velocity (6,) in m and m/s, on GCRF axes about the central body.

    Without an `epoch`, the orbit starts at the epoch of whatever model it is given. `gm` is the central
    body's, for `elements`; None is the Earth's.
    """

    state: Float[Array, "*orbit 6"]
    instant: Float[Array, "*orbit 2"] | None
    gm: Float[Array, "*orbit"] | None

    def __init__(self, state: ArrayLike | list, epoch: Any = None, gm: ArrayLike | None = None):
        state, gm = in_unit(state, STATE, "a state"), in_unit(gm, GM, "gm")
        dtype = getattr(state, "dtype", None)
        if dtype is not None and jnp.issubdtype(dtype, jnp.floating) and dtype != np.float64:
            raise InputError(
                f"the state is {dtype}, which places a satellite only to half a metre. "
                "Make it in float64, and import jaxorb before making JAX arrays."
            )
        self.state, self.instant = as_float(state), instant_of(epoch)
        if self.state.shape[-1:] != (6,):
            raise InputError(f"a state is x, y, z, vx, vy, vz, not an array of shape {self.state.shape}.")
        # One for each state, so that `vmap` can split them.
        of_earth = gm is None or ((given := known(gm)) is not None and np.all(given == EARTH_GM))
        self.gm = None if of_earth else as_float(namespace(gm).broadcast_to(gm, self.state.shape[:-1]))

    @staticmethod
    @takes(a="m", e="", i="rad", node="rad", argp="rad", mean_anomaly="rad", gm=GM)
    def from_elements(
        a: ArrayLike,
        e: ArrayLike = 0.0,
        i: ArrayLike = 0.0,
        node: ArrayLike = 0.0,
        argp: ArrayLike = 0.0,
        mean_anomaly: ArrayLike = 0.0,
        epoch: Any = None,
        gm: ArrayLike = EARTH_GM,
    ) -> "Orbit":
        """Osculating Keplerian elements in m and radians. A hyperbola has a negative `a`.

        An inclination beyond a whole turn must be in degrees. It is an error or, when traced, gives NaN.
        """
        axis, eccentricity = known(a), known(e)
        both = axis is not None and eccentricity is not None
        if both and not np.all((eccentricity >= 0) & (axis * (1 - eccentricity) > 0)):  # type: ignore[operator]
            raise InputError(
                f"a = {a} m and e = {e} make no orbit. An ellipse has a > 0 and 0 <= e < 1, and a hyperbola "
                "a < 0 and e > 1. Give a parabola by its state."
            )
        i = inclination_in_radians(i)
        hyperbolic = eccentricity is None or np.any(eccentricity > 1)
        _warn_of_degrees(node=node, argp=argp, mean_anomaly=0.0 if hyperbolic else mean_anomaly)
        elements = jnp.stack(jnp.broadcast_arrays(*map(as_float, (a, e, i, node, argp, mean_anomaly))))
        return Orbit(jnp.moveaxis(keplerian.to_cartesian(gm, elements), 0, -1), epoch, gm)

    def elements(self, gm: ArrayLike | None = None) -> Float[Array, "*orbit 6"]:
        """a, e, i, node, argp and mean anomaly, along the last axis."""
        if gm is None:
            gm = EARTH_GM if self.gm is None else self.gm.T
        return keplerian.from_cartesian(in_unit(gm, GM, "gm"), self.state.T).T


def inclination_in_radians(i: Any) -> Any:
    """`i`, unless it must be in degrees: that is an error or, when traced, NaN."""
    if (given := known(i)) is None:
        return i * jnp.where(jnp.abs(i) > 2 * np.pi, np.nan, 1.0)
    largest = np.abs(given).max(initial=0.0)
    advice = f"i = {largest:g} is more than pi. Angles are in radians, not degrees."
    if largest > 2 * np.pi:
        raise InputError(advice)
    if largest > np.pi + 0.01:
        warn(advice, "unlikely-value")
    return i


def _warn_of_degrees(**angles: Any) -> None:
    """Radians that have run on for many turns are never round numbers."""
    for name, angle in angles.items():
        if (given := known(angle)) is not None and np.all(np.round(given, 6) == given):
            largest = np.abs(given).max(initial=0.0)
            if 7 < largest <= 360:
                warn(
                    f"{name} = {largest:g} is more than a turn. Angles are in radians, not degrees.",
                    "unlikely-value",
                )
