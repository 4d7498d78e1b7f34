"""Which parameters a fit estimates by default, and what is known of them beforehand."""

from collections.abc import Sequence

import numpy as np

from fitting import satellites, tuning
from fitting.initial.two_body import period
from fitting.inputs.data import Data
from fitting.inputs.settings import Settings
from fitting.measurements.base import Block
from fitting.preparation.observations import Scene
from fitting.preparation.spheres import is_ranged_sphere
from fitting.problem.observations import data_span
from fitting.problem.priors import Prior
from fitting.problem.unknowns import Unknowns
from jaxorb.body import EARTH_GM
from jaxorb.environment.ephemeris import RADIUS
from jaxorb.errors import InputError, unknown_name
from jaxorb.forces.catalogue import declared_parameters
from jaxorb.forces.ecom import NAMES
from jaxorb.models.earth import DRAG_CEILING, apsides


def usual_estimate(data: Data, scene: Scene, blocks: Sequence[Block], state: np.ndarray) -> dict[str, float]:
    """What an expert would estimate besides the state, each with the sigma of a loose prior."""
    settings, chosen = data.settings, _usual_of_forces(data, scene, blocks, state)
    for block in blocks:
        if block.kind == "frequency":
            chosen["frequency_bias"] = block.measurement.bias_scale or 1.0
        if block.laser and block.kind == "range":
            chosen["range_bias"] = tuning.LASER_BIAS
    chosen |= uncalibrated(blocks)
    for number, burn in enumerate(settings.burns, start=1):
        planned = float(np.linalg.norm(burn.delta_v))
        chosen[f"burns.{number}"] = tuning.THRUST_ERROR * planned or _declared_scale("delta_v")
    return chosen


def _usual_of_forces(
    data: Data, scene: Scene, blocks: Sequence[Block], state: np.ndarray
) -> dict[str, float]:
    settings = data.settings
    if data.own_model is not None:
        usual = {"cd": tuning.CD_SIGMA, "cr": tuning.CD_SIGMA / 2}
        return {name: sigma for name, sigma in usual.items() if name in data.own_model.parameter_names()}
    if settings.forces != "auto" or settings.body is not None:
        return {}
    sigma = tuning.CD_SIGMA_OF_UNKNOWN_BODY if None in (settings.mass, settings.area) else tuning.CD_SIGMA
    chosen, navigation = dict[str, float](), False
    if scene.center == "Earth":
        height, (first, last) = apsides(state, EARTH_GM)[0] - RADIUS["Earth"], data_span(blocks)
        if height < DRAG_CEILING and "drag" not in settings.without:
            chosen["cd"] = sigma
        elif is_ranged_sphere(data, blocks):
            chosen |= tuning.SPHERE_PRIORS
        precise = (
            all(block.kind == "position" for block in blocks) and last - first > tuning.SHORTEST_ECOM_ARC
        )
        navigation = (
            precise
            and not satellites.lookup(settings.object or "")
            and np.digitize(height, tuning.NAVIGATION_HEIGHTS) == 1
        )
    if "radiation" not in settings.without:
        of_navigation = {"ecom": _declared_scale("ecom"), "radial": tuning.NAVIGATION_RADIAL}
        chosen |= of_navigation if navigation else {"cr": sigma / 2}
    return chosen


def navigation_choices(settings: Settings, state: np.ndarray) -> dict[str, object]:
    """The settings that go with ECOM, where the user has given none."""
    chosen: dict[str, object] = {}
    if "ecom" not in settings.values:
        even = (
            {}
            if "ecom" in settings.prior
            else {f"ecom.{name.lower()}": tuning.ECOM_EVEN_SIGMA for name in NAMES[5:]}
        )
        chosen |= {"ecom": [0.0] * len(NAMES), "prior": even | settings.prior}
    if period(EARTH_GM, state) > tuning.GEOSYNCHRONOUS_PERIOD and "along" not in settings.consider:
        chosen["consider"] = {"along": tuning.GEOSYNCHRONOUS_ALONG}
    return chosen


def _declared_scale(field: str) -> float:
    return declared_parameters()[field].scale or 1.0


def uncalibrated(blocks: Sequence[Block]) -> dict[str, float]:
    """The biases of radio stations, whose size only the data can show, and how large each could be."""
    radio = (b for b in blocks if getattr(b.measurement, "uncalibrated", False) and not b.laser)
    return {f"{block.kind}_bias": block.measurement.bias_scale or 1.0 for block in radio}


def priors_of(sigmas: dict[str, float], unknowns: Unknowns, x: np.ndarray) -> tuple[Prior, ...]:
    """Priors about the vector `x`."""
    by_column: dict[int, float] = {}
    for name in sorted(sigmas, key=len):  # a member overrides its family
        if not (columns := unknowns.columns_called(name)):
            known = ["position", "velocity", *(parameter.name for parameter in unknowns.parameters)]
            raise InputError(
                f"a prior is only for what is estimated: {unknown_name('parameter', name, known)}"
            )
        by_column |= dict.fromkeys(columns, sigmas[name])
    columns = list(by_column)
    return (Prior.independent(columns, x[columns], list(by_column.values())),) if columns else ()
