"""Mistakes that would propagate without complaint: numbers in km, and a model built for a higher orbit.

Each is an error or a warning where its numbers are known, and `Status.UNSUITED` where they are traced.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from jaxorb._tools.tracing import known
from jaxorb.environment.atmosphere import ExponentialAtmosphere, GeodeticExponentialAtmosphere
from jaxorb.errors import InputError, warn
from jaxorb.model import Model

_IN_METRES = "Lengths are in metres, not km."
SLOW_START = "the satellite starts with a thousandth of an orbit's speed. Velocities are in m/s, not km/s."


class Mistake(NamedTuple):
    made: Any  #: a boolean, which may be traced, or one for each state
    text: str
    fatal: bool = True


def mistakes(states: Any, model: Model) -> list[Mistake]:
    """All that can be told from `model` and the first `states` (..., 6)."""
    found = [Mistake(starts_slowly(states, model.body.gm), SLOW_START, False), *too_low(states, model)]
    gm, radius = _numbers(model.body.gm), _numbers(model.body.radius)
    for name, force in model.forces.items():
        # In a user's force, the same names may mean anything.
        if type(force).__module__.startswith("jaxorb."):
            found += _of_fields(vars(force), name, gm, radius)
            found += _of_air(getattr(force, "atmosphere", None), f'the atmosphere of "{name}"', radius)
    return found


def report(found: list[Mistake]) -> None:
    """Raise or warn of each that is not traced."""
    for made, text, fatal in found:
        if (made := known(made)) is not None and made.any():
            if fatal:
                raise InputError(text)
            warn(text, "unlikely-value")


def any_made(found: list[Mistake]) -> Any:
    made: Any = np.False_
    for mistake in found:
        made = mistake.made | made
    return made


def starts_slowly(states: Any, gm: Any) -> Any:
    """Whether a thousand times the speed would be about that of a circular orbit."""
    states, gm = _numbers(states), _numbers(gm)
    square = 1e6 * (states[..., 3:] ** 2).sum(-1) * (states[..., :3] ** 2).sum(-1) ** 0.5
    return (square > 0.04 * gm) & (square < 4 * gm)


def too_low(states: Any, model: Model) -> list[Mistake]:
    """One for each force that the model would have had, or had in more detail, for a lower orbit."""
    if not model.lowest_periapsis:
        return []
    states, gm = _numbers(states), _numbers(model.body.gm)
    position, velocity = states[..., :3], states[..., 3:]
    with np.errstate(all="ignore"):
        r_squared, v_squared = (position**2).sum(-1), (velocity**2).sum(-1)
        p = (r_squared * v_squared - (position * velocity).sum(-1) ** 2) / gm
        periapsis = p / (1 + abs(1 + p * (v_squared / gm - 2 / r_squared**0.5)) ** 0.5)
    return [
        Mistake(
            periapsis < lowest,
            "this model was built for a higher orbit: "
            + (f'its "{name}" has too low a degree' if name in model.forces else f'it has no "{name}"')
            + f" for a periapsis under {lowest / 1e3:.0f} km from the centre. Build it for the lowest orbit.",
            False,
        )
        for name, lowest in model.lowest_periapsis
    ]


def _of_fields(fields: dict[str, Any], name: str, gm: Any, radius: Any) -> Iterator[Mistake]:
    fields = fields | {"shadow's radius": getattr(fields.get("shadow"), "body_radius", None)}
    least = {"gm": 1e-7 * gm, "radius": 0.01 * radius, "shadow's radius": 0.01 * radius}
    for field in ("mass", "area", *least):
        if not eqx.is_array(fields.get(field)):
            continue
        value, what = _numbers(fields[field]), f'the {field} of "{name}"'
        if field == "mass":
            yield Mistake(value <= 0, f"{what} must be positive.")
        elif field == "area":
            yield Mistake(value < 0, f"{what} is negative.", False)
        else:
            yield Mistake(
                (value > 0) & (value < least[field]), f"{what} is far under the body's. {_IN_METRES}"
            )


def _of_air(air: Any, what: str, radius: Any) -> Iterator[Mistake]:
    if not isinstance(air, ExponentialAtmosphere | GeodeticExponentialAtmosphere):
        return
    scale_height, density = _numbers(air.scale_height), _numbers(air.density)
    if isinstance(air, ExponentialAtmosphere):
        depth = radius - _numbers(air.reference_radius)
        yield Mistake(
            (depth > 0.1 * radius) & (depth > 10 * scale_height),
            f"the reference radius of {what} lies deep inside the body, which leaves no drag. "
            f"{_IN_METRES} A radius counts from the centre, not the ground.",
        )
    else:
        at_ground = (_numbers(air.reference_height) < 2e3) & (scale_height < 2e5)
        yield Mistake(
            at_ground & (density > 0) & (density < 1e-9),
            f"{what} is as thin at the ground as it should be in orbit. {_IN_METRES}",
        )
    yield Mistake(scale_height < 1e-4 * radius, f"the scale height of {what} is too small. {_IN_METRES}")


def _numbers(value: Any) -> Any:
    """On the host where they can be, since each eager JAX operation compiles."""
    return jax.lax.stop_gradient(value) if (given := known(value)) is None else given
