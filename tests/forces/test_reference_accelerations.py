"""Each force against Orekit's values in reference/accelerations.json."""

import json

import jax
import numpy as np
import pytest

from jaxorb.environment import tables
from jaxorb.environment.density_table import DensityTable
from jaxorb.environment.earth_orientation import EarthOrientation
from jaxorb.environment.epoch import Epoch
from jaxorb.environment.gravity_field import GravityField
from jaxorb.environment.space_weather import SpaceWeather
from jaxorb.forces.drag import Drag
from jaxorb.forces.harmonics import Harmonics
from jaxorb.forces.radiation import RadiationPressure
from jaxorb.forces.relativity import Relativity
from jaxorb.forces.shadow import Shadow
from jaxorb.forces.third_body import ThirdBody

SPAN = (-1000.0, 2000.0)
TOLERANCES = {
    "harmonics_2x0": 1e-12,
    "harmonics_20x20": 1e-12,
    "harmonics_70x70": 1e-12,
    "sun": 2e-11,
    "moon": 3e-10,
    "srp": 4e-9,
    "drag_quiet": 5e-3,
    "drag_active": 5e-3,
    "relativity": 1e-14,
}
acceleration = jax.jit(lambda force, state: force.acceleration(0.0, state[:3], state[3:]))


def build(kind, given, case, folder):
    epoch = Epoch.parse(case["epoch_utc"], "UTC")
    match kind:
        case "harmonics":
            field = GravityField.read(folder / given["file"]).truncated(given["degree"], given["order"])
            eop = EarthOrientation.from_values(epoch, **case["eop"])
            return Harmonics.from_field(field, tables.earth_rotation(epoch, *SPAN, eop))
        case "sun" | "moon":
            return ThirdBody(given["gm"], tables.body_position(kind, "Earth", epoch, *SPAN))
        case "srp":
            sun, shadow = tables.body_position("Sun", "Earth", epoch, *SPAN), Shadow(given["earth_radius"])
            return RadiationPressure(sun, shadow, given["cr"], given["area"], given["mass"])
        case "drag_nrlmsise00":
            weather, height = (
                SpaceWeather.constant(given["f107"], given["f107a"], given["ap"]),
                case["geodetic"][2],
            )
            air = DensityTable.nrlmsise00(epoch, *SPAN, weather=weather, lowest=height, highest=height)
            return Drag(air, given["cd"], given["area"], given["mass"])
        case "relativity":
            return Relativity(given["gm"])


@pytest.mark.parametrize(("name", "tolerance"), TOLERANCES.items())
def test_acceleration_matches_orekit(shared, name, tolerance):
    reference = json.loads((shared / "reference" / "accelerations.json").read_text())
    [(kind, given)] = reference["models"][name].items()
    cases = [case for case in reference["cases"] if name in case["acceleration"]]
    assert len(cases) >= 3
    for case in cases:
        found = acceleration(build(kind, given, case, shared / "reference"), np.array(case["state"]))
        expected = np.array(case["acceleration"][name])
        assert np.linalg.norm(found - expected) <= tolerance * np.linalg.norm(expected), case["name"]
