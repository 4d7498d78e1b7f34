"""What the surface forces need to know of a spacecraft, and the burns that lighten it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import equinox as eqx
import numpy as np

from jaxorb._tools.units import in_unit
from jaxorb.errors import InputError
from jaxorb.forces.burn import Burn
from jaxorb.forces.mass import MassChange
from jaxorb.model import Model


@dataclass(frozen=True)
class Spacecraft:
    """A `mass` in kg before any burn, and the areas in m^2 for drag and solar radiation pressure.

    `burns` pairs each `Burn` with its change of mass, which is negative or zero. A zero `cd` or `cr` means
    no such force.
    """

    mass: float = 1000.0
    drag_area: float = 10.0
    srp_area: float = 10.0
    cd: float = 2.2
    cr: float = 1.3
    burns: Sequence[tuple[Burn, float]] = ()

    def __post_init__(self) -> None:
        for name, unit in {"mass": "kg", "drag_area": "m^2", "srp_area": "m^2", "cd": "", "cr": ""}.items():
            object.__setattr__(self, name, in_unit(getattr(self, name), unit, name))
        burns = tuple((burn, in_unit(kg, "kg", "a burn's change of mass")) for burn, kg in self.burns)
        object.__setattr__(self, "burns", burns)
        for area in (self.drag_area, self.srp_area):
            if not (0 < self.mass < math.inf and 0 <= area < math.inf):
                raise InputError(
                    f"mass must be positive and area not negative, not {self.mass} kg and {area} m^2."
                )


def with_burns(model: Model, burns: Sequence[tuple[Burn, float]]) -> Model:
    """The model with the forces "burn1", "burn2", ..., and with their changes of mass in its other forces."""
    model = model.with_forces(**{f"burn{number}": burn for number, (burn, _) in enumerate(burns, start=1)})
    spending = [(float(burn.ignition), float(burn.duration), kg) for burn, kg in burns if kg]
    if not spending:
        return model
    if gains := [kg for *_, kg in spending if not kg < 0]:
        raise InputError(f"a burn's change of mass is negative or zero, not {gains[0]} kg.")
    change, spent = MassChange.of(spending), -sum(kg for *_, kg in spending)
    lightened = {name: force for name, force in model.forces.items() if hasattr(force, "mass_change")}
    for name, force in lightened.items():
        if spent >= (mass := float(np.min(model.parameter(f"{name}.mass")))):
            raise InputError(f"the burns spend {spent:g} kg, but the spacecraft has only {mass:g} kg.")
        lightened[name] = eqx.tree_at(lambda own: own.mass_change, force, change, is_leaf=lambda x: x is None)
    return model.with_forces(**lightened)
