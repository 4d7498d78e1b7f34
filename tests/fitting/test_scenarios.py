"""Choosing a scenario; a scenario and a correction from outside the package. The data are simulated."""

from dataclasses import replace
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
import pytest
from measurements.scenes import predict
from measurements.test_models import BARE, LOW, block

import fitting
import jaxorb
from fitting.initial.two_body import coast
from fitting.pipeline.starts import Dataset
from fitting.scenarios.base import Case, scenario_for
from jaxorb.body import EARTH_GM

EPOCH = jaxorb.Epoch.parse("2024-03-01T00:00:00 UTC")


class Balloon(fitting.EarthOrbiter):
    name = "balloon"

    def matches(self, case):
        return case.data.settings.object == "ECHO 9"

    def force_priors(self, data, blocks, state):
        return {"gm": 1e9}


class Plasma(fitting.AbstractCorrection):
    """A delay in proportion to the path, of one station's signals."""

    name: ClassVar[str] = "plasma"
    share: np.ndarray

    @classmethod
    def from_rows(cls, rows):
        share = rows.each(lambda track: 1e-6 * (track.occupation == "in plasma"))
        return cls(share) if share.any() else None

    def length(self, link, legs):
        return jnp.asarray(self.share) * legs.length


def circle(radius, hours=24, **settings):
    times, state = np.arange(0, hours * 3600, 900.0), np.r_[radius, 0, 0, 0, np.sqrt(EARTH_GM / radius), 0]
    x, y, z = coast(EARTH_GM, state, times).T
    table = {"epoch_utc": np.array((EPOCH + times).iso("UTC", 3)), "x_m": x, "y_m": y, "z_m": z}
    return fitting.read(table, frame="GCRF", **settings), state


@pytest.mark.parametrize(
    ("radius", "settings", "name"),
    [
        (7e6, {}, "earth"),
        (2.66e7, {}, "navigation"),
        (2.66e7, {"hours": 6}, "earth"),
        (2.66e7, {"hours": 6, "estimate": ["ecom"]}, "navigation"),
        (4.2164e7, {}, "navigation"),
        (4.2164e7, {"sigma": 5e3}, "element-sets"),
        (2.66e7, {"scenario": "Earth"}, "earth"),
        (3.8e8, {"object": "Moon"}, "natural-body"),
        (3.8e8, {"object": "Moon", "precise_moon": True}, "lunar"),
        (7e6, {"center": "Mars"}, "deep-space"),
        (1.5e11, {"center": "Sun", "minor_planet": True}, "minor-planet"),
    ],
)
def test_the_data_choose_one(radius, settings, name):
    data, state = circle(radius, **settings)
    tracking = Dataset(data)
    assert scenario_for(Case(tracking.data, tracking.reference.center, tracking.blocks, state)).name == name


def test_a_wrong_one_is_refused():
    with pytest.raises(jaxorb.InputError, match=r'scenario "lazer".*laser'):
        fitting.fit(circle(7e6, scenario="lazer")[0])
    with pytest.raises(jaxorb.InputError, match="about the Earth, not the Mars"):
        fitting.fit(circle(7e6, center="Mars", scenario="navigation")[0])


def test_a_scenario_of_ones_own_makes_the_choices_and_is_named(tmp_path):
    result = fitting.fit(circle(7e6, 6, forces="two-body", object="ECHO 9")[0])
    assert result.scenario == result.to_dict()["scenario"] == "balloon" and list(result.parameters) == ["gm"]
    result.save(tmp_path)
    assert fitting.load(tmp_path).scenario == "balloon" and "balloon" in str(result)


@pytest.mark.parametrize("kind", ["range", "range_rate"])
def test_a_correction_of_ones_own_acts_on_every_kind_with_a_path(kind):
    plain, delayed, off = (
        predict(block(kind, own, occupation=occupation), LOW)
        for own, occupation in (
            (BARE, None),
            (replace(BARE, without=()), "in plasma"),
            (replace(BARE, without=("plasma",)), "in plasma"),
        )
    )
    assert delayed - plain == pytest.approx(1e-6 * plain, rel=1e-6) and np.array_equal(off, plain)
