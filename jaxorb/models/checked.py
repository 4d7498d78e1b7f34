"""The ready-made models as users call them.

They take any of Python's types, warn of a keyword that no force uses, and know how low an orbit they
suit. A fit does without the last two: it passes every keyword, and its trial orbits may go anywhere.
"""

import functools
import inspect
from collections.abc import Callable, Collection
from typing import Any, TypeVar

from jaxorb._tools.units import in_unit
from jaxorb.environment.epoch import as_seconds
from jaxorb.environment.gravity_field import GravityField
from jaxorb.errors import warn
from jaxorb.forces.catalogue import declaration_of
from jaxorb.forces.drag import Drag
from jaxorb.forces.harmonics import Harmonics
from jaxorb.forces.tides import Tides
from jaxorb.model import Model
from jaxorb.models import bodies, earth

_Builder = TypeVar("_Builder", bound=Callable[..., Model])
#: A degree serves down to where the field has faded this much by it: 100 times less than when it is chosen.
_FADED = 1e-5
#: The height in m below which a model without drag will not do.
_DRAG_MATTERS = 0.75 * earth.DRAG_CEILING
#: The kind of force that a keyword shapes. The others are parameters.
_SHAPES = {"degree": Harmonics, "ocean_degree": Tides, "ocean": Tides, "weather": Drag, "storm_time": Drag}


def warn_of_unused(keywords: Collection[str], model: Model) -> None:
    """Name those of the `keywords` or settings that are for a force which `model` lacks."""
    unused = [name for name in keywords if not _is_used(name, model)]
    if unused:
        warn(
            f"{', '.join(unused)} {'is' if len(unused) == 1 else 'are'} set, but used by no force of this "
            f"model, which has {', '.join(model.forces) or 'none'}.",
            "setting-unused",
        )


def _is_used(name: str, model: Model) -> bool:
    if name in _SHAPES:
        return any(isinstance(force, _SHAPES[name]) for force in model.forces.values())
    return declaration_of(name) is None or bool(Model.fields(model, name))


def _checked(build: _Builder) -> _Builder:
    signature = inspect.signature(build)

    @functools.wraps(build)
    def checked(*values: Any, **named: Any) -> Model:
        given = signature.bind(*values, **named).arguments
        given["span"] = as_seconds(given["span"], lambda epochs: epochs - given["orbit"].epoch, "span")
        for name in given:
            if declared := declaration_of(name):
                given[name] = in_unit(given[name], declared.unit, name)
        model = build(**given)
        changed = [name for name, value in given.items() if _differs(value, signature.parameters[name])]
        # J2 alone is degree 2, and about other bodies the mass joins the centre's.
        met = {"degree"} if given.get("degree") == 2 else set()
        met |= {"mass"} if build is bodies.body_model else set()
        warn_of_unused([name for name in changed if name not in met], model)
        limits = _lowest_periapsis(model, given, has_air=build is earth.earth_model)
        return Model(model.body, model.forces, model.instant, model.max_segments, limits)

    return checked  # type: ignore[return-value]


def _differs(value: Any, parameter: inspect.Parameter) -> bool:
    return value is not None and not (isinstance(value, int | float) and value == parameter.default)


def _lowest_periapsis(model: Model, given: dict[str, Any], has_air: bool) -> dict[str, float]:
    """Only what we chose to leave out counts, and not what the user did."""
    limits, gravity = {}, model.forces.get("gravity")
    if given.get("preset", "auto") != "auto":
        return {}
    has_air = has_air and given.get("cd", getattr(given.get("spacecraft"), "cd", None)) != 0
    if has_air and "drag" not in (*model.forces, *given.get("without", ())):
        limits["drag"] = float(model.body.radius) + _DRAG_MATTERS
    if isinstance(gravity, Harmonics) and given.get("degree") is None:
        field, degree = given.get("gravity") or GravityField.default(), gravity.coefficients.shape[-1] - 1
        if degree < earth.usual_degree(field, field.radius):
            limits["gravity"] = field.radius * _FADED ** (-1 / degree)
    return limits


earth_model = _checked(earth.earth_model)
body_model = _checked(bodies.body_model)
