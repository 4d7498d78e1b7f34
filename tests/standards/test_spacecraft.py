"""The spacecraft of an orbit file, from its keywords to its forces."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from standards.messages import DAY, GEO, LEO, burn, data_of, opm

import jaxorb
from fitting.jobs.propagate import start_of
from fitting.pipeline.modelling import with_body_chosen
from fitting.scenarios.spacecraft import properties_at, spacecraft_of
from jaxorb.errors import InputError, JaxorbWarning
from jaxorb.forces.burn import Burn
from jaxorb.forces.mass import MassChange
from jaxorb.models.spacecraft import Spacecraft

FEW = {"without": ["gravity", "tides", "sun", "moon", "relativity"]}
CRAFT = {"MASS": 2000, "SOLAR_RAD_AREA": 60, "SOLAR_RAD_COEFF": 1.3, "DRAG_AREA": 5, "DRAG_COEFF": 2.2}


def departure(folder, text, span=1200.0, **settings):
    return start_of(data_of(folder, text, **FEW | settings), (0.0, span))


def test_a_zero_coefficient_means_no_such_force(tmp_path):
    text = opm(LEO, **CRAFT | {"SOLAR_RAD_COEFF": 0, "DRAG_COEFF": 0})
    start = departure(tmp_path, text)
    assert not start.model.forces
    assert properties_at(start.reference.epoch, start.model, start.data.settings) == {"cd": 0, "cr": 0}
    assert departure(tmp_path, text, cr=1.5).model.radiation.cr == 1.5
    assert departure(tmp_path, text, estimate=["cr"]).model.radiation.cr == 0


@pytest.mark.parametrize(
    ("keys", "settings", "areas"),
    [
        ({"DRAG_AREA": 5, "SOLAR_RAD_AREA": 60}, {}, (5, 60)),
        ({"DRAG_AREA": 5, "SOLAR_RAD_AREA": 60}, {"area": 2}, (2, 2)),
        ({"DRAG_AREA": 5, "SOLAR_RAD_AREA": 60}, {"drag_area": 2}, (2, 60)),
        ({"DRAG_AREA": 5}, {"srp_area": 2}, (5, 2)),
        ({"DRAG_AREA": 5}, {}, (5, 5)),
        ({"SOLAR_RAD_AREA": 60}, {}, (60, 60)),
        ({"DRAG_AREA": 0, "SOLAR_RAD_AREA": 60}, {}, (0, 60)),
        ({"DRAG_AREA": 0}, {}, (0, 10)),
    ],
)
def test_each_force_has_its_area(tmp_path, keys, settings, areas):
    craft = spacecraft_of(with_body_chosen(data_of(tmp_path, opm(**keys), **settings)).settings)
    assert (craft.drag_area, craft.srp_area) == areas


def test_a_burn_lightens_the_spacecraft_for_every_surface_force(tmp_path):
    start = departure(tmp_path, opm(LEO, **CRAFT) + burn(), earth_radiation=True)
    model, point = start.model, (start.state[:3], start.state[3:])
    assert (model.drag.area, model.radiation.area, model.earth_radiation.area) == (5, 60, 60)
    fixed = departure(tmp_path, opm(LEO, **CRAFT) + burn(mass=0), earth_radiation=True).model
    assert fixed.drag.mass_change is None
    for name in ("drag", "radiation", "earth_radiation"):
        size = jax.jit(lambda force, t: jax.numpy.linalg.norm(force.acceleration(t, *point)))
        ratios = [size(model.forces[name], t) / size(fixed.forces[name], t) for t in (599.0, 601.0)]
        assert_allclose(ratios, [1, 2000 / 1200], rtol=1e-12)
    written = properties_at(start.reference.epoch + 700, model, start.data.settings)
    assert written == {"mass": 1200, "area": 5, "srp_area": 60, "cd": 2.2, "cr": 1.3}


@pytest.mark.slow
def test_after_a_burn_the_orbit_is_that_of_the_lighter_spacecraft(tmp_path):
    def states(text, times):
        start = departure(tmp_path, text, times[-1])
        return np.asarray(start.propagate(times[-1]).state(np.array(times)))

    after, end = states(opm(GEO, **CRAFT) + burn(), [3600.0, 43200.0])
    light, heavy = (
        states(opm(after / 1e3, **CRAFT | {"MASS": mass, "EPOCH": f"{DAY}01:00:00"}), [39600.0])[0]
        for mass in (1200, 2000)
    )
    assert np.linalg.norm((end - light)[:3]) < 1e-3 and np.linalg.norm((end - heavy)[:3]) > 100


def test_the_mass_of_an_opm_is_that_at_its_epoch(tmp_path):
    text = opm(**CRAFT, EPOCH=f"{DAY}01:00:00") + burn() + burn("00:59:00", -100, duration=120)
    start = departure(tmp_path, text)
    masses = start.model.radiation.mass + start.model.radiation.mass_change(np.array([-3600.0, 0.0, 60.0]))
    assert_allclose(masses, [2850, 2000, 1950])


def test_masses_that_cannot_be(tmp_path):
    with pytest.raises(InputError, match="spend 800 kg, but the spacecraft has only 500"):
        departure(tmp_path, opm(MASS=500) + burn())
    with pytest.warns(JaxorbWarning, match="no mass is given"):
        assert departure(tmp_path, opm(MASS=0) + burn()).model.radiation.mass_change is None


def test_the_number_of_burns_does_not_change_the_shape_of_the_mass():
    one, nine = (MassChange.of([(100.0 * k, 50.0, -2.0) for k in range(count)]) for count in (1, 9))
    assert jax.tree.map(np.shape, one) == jax.tree.map(np.shape, nine)
    assert jax.grad(nine)(425.0) == pytest.approx(-2 / 50)


def test_earth_model_takes_a_spacecraft():
    orbit = jaxorb.Orbit(1e3 * np.array(GEO), f"{DAY}00:00:00 UTC")
    craft = Spacecraft(500, 2, 8, cr=1.1, burns=[(Burn([0, 1, 0], 60.0), -20)])
    model = jaxorb.earth_model(orbit, 600, spacecraft=craft, **FEW)
    assert (model.radiation.area, model.radiation.cr, model.burn1.ignition) == (8, 1.1, 60)
    assert model.radiation.mass + model.radiation.mass_change(100.0) == 480
    with pytest.raises(InputError, match="either a spacecraft"):
        jaxorb.earth_model(orbit, 600, spacecraft=craft, mass=3)
