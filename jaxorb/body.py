"""The central body."""

import equinox as eqx
from jax import Array

from jaxorb.vectors import as_float


class Body(eqx.Module):
    """What an orbit goes round: `gm` in m^3/s^2 and the equatorial `radius` in m.

    For a massive satellite, `gm` is that of both bodies together.
    """

    name: str = eqx.field(static=True)
    gm: Array = eqx.field(converter=as_float)
    radius: Array = eqx.field(converter=as_float)
