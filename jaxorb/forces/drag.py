"""Atmospheric drag on a sphere."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxorb._tools.vectors import Numbers, dot, safe_sqrt
from jaxorb.environment.atmosphere import AbstractAtmosphere
from jaxorb.forces.base import AbstractForce
from jaxorb.forces.mass import MassChange, mass_at
from jaxorb.parameters import parameter
from jaxorb.spline import TimeSpline


class Drag(AbstractForce):
    """a = -(1/2) rho cd (area / mass) |w| w, with w the velocity relative to the air.

    `area` is in m^2 and `mass` in kg. rho is multiplied by `density_scale`, and by 1 + `variation`(t).
    """

    broadcasts: ClassVar[bool] = True

    atmosphere: AbstractAtmosphere
    cd: Numbers = parameter("", 10.0)
    area: Numbers = parameter("m^2", 1.0, relative=True)
    mass: Numbers = parameter("kg", 1.0, relative=True)
    variation: TimeSpline | None = None
    mass_change: MassChange | None = None
    density_scale: Numbers = parameter("", 1.0, default=1.0)

    def acceleration(self, t: Array, position: Array, velocity: Array) -> Array:
        density, wind = self.atmosphere.air(t, position)
        if self.variation is not None:
            density = density * (1 + self.variation(t))
        relative, mass = velocity - wind, mass_at(t, self.mass, self.mass_change)
        factor = -0.5 * self.density_scale * self.cd * self.area / mass
        return factor * density * safe_sqrt(dot(relative, relative)) * relative

    def approximation(self, t: Array) -> "Drag | None":
        approximation = self.atmosphere.approximation(t)
        if approximation is self.atmosphere:
            return self
        return (
            None
            if approximation is None
            else Drag(
                approximation, self.cd, self.area, self.mass, None, self.mass_change, self.density_scale
            )
        )

    def shortest_period(self) -> Array | float:
        return jnp.inf if self.variation is None else 2 * self.variation.spacing

    def lowest_radius(self) -> Array | float:
        return self.atmosphere.lowest_radius()
