"""Ordinary mistakes give an error, a warning, a status or NaN, and never just a wrong number."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxorb
import jaxorb.sensitivity
import jaxorb.theory
from jaxorb import InputError, JaxorbWarning, Model, Orbit, PropagationError, Status, forces, propagate
from jaxorb.environment import ExponentialAtmosphere, GeodeticExponentialAtmosphere
from jaxorb.models.earth import FORCE_NAMES
from jaxorb.propagation import check_suited
from jaxorb.rates.equinoctial import Equinoctial

pytestmark = pytest.mark.filterwarnings("error::jaxorb.JaxorbWarning")
EPOCH, SPAN = jaxorb.Epoch.parse("2024-03-01T00:00:00 UTC"), 7200.0
EARTH = jaxorb.Body.named("Earth")


def drag(radius=6878e3, scale_height=60e3):
    return forces.Drag(ExponentialAtmosphere(1e-11, radius, scale_height), cd=2.2, area=10.0, mass=500.0)


def at_height(height):
    return Orbit.from_elements(6378e3 + height, 1e-3, 0.9, epoch=EPOCH)


MODEL = Model(EARTH, {"gravity": forces.J2(1.08263e-3, EARTH.gm, EARTH.radius), "drag": drag()}, EPOCH, 16)
ORBIT = at_height(500e3)


@pytest.mark.parametrize(
    ("model", "advice"),
    [
        (MODEL.with_forces(drag=drag(6878.0, 60.0)), "deep inside the body"),
        (MODEL.with_forces(drag=drag(500e3)), "not the ground"),
        (MODEL.with_forces(drag=drag(scale_height=60.0)), "scale height.*not km"),
        (
            MODEL.with_forces(
                drag=forces.Drag(GeodeticExponentialAtmosphere(1e-11, 400.0, 60e3, None), 2.2, 1.0, 1.0)
            ),
            "thin at the ground",
        ),
        (MODEL.replace(mass=-500.0), 'mass of "drag" must be positive'),
        (MODEL.replace({"gravity.radius": 6378.137}), "radius.*not km"),
        (MODEL.replace({"gravity.gm": 398600.4}), "gm.*not km"),
    ],
)
def test_an_impossible_force_is_refused(model, advice):
    for call in (propagate, jaxorb.propagate_many, jaxorb.sensitivity.partials):
        with pytest.raises(InputError, match=advice):
            call(ORBIT, model, SPAN)


def test_air_of_one_density_is_no_mistake():
    check_suited(ORBIT, MODEL.with_forces(drag=drag(0.0, 1e30)))


def test_a_velocity_in_km_per_second_is_named():
    slow = Orbit([6878e3, 0, 0, 0, 7.6, 0], EPOCH)
    with pytest.warns(JaxorbWarning, match="not km/s"), pytest.raises(PropagationError, match="not km/s"):
        propagate(slow, Model(), SPAN, max_segments=16)


def test_degrees_are_not_taken_for_radians():
    with pytest.raises(InputError, match="not degrees"):
        Orbit.from_elements(6878e3, 1e-3, 51.6)
    with pytest.raises(InputError, match="not degrees"):
        jaxorb.theory.j2_rates(EARTH.gm, [7e6, 0, 98, 0, 0, 0], 1e-3, 6378e3)
    for angles in ({"i": 5.2}, {"node": 120.0}, {"argp": -90}, {"mean_anomaly": 124.3709}):
        with pytest.warns(JaxorbWarning, match="not degrees"):
            Orbit.from_elements(42164e3, **angles)
    Orbit.from_elements(7e6, i=np.pi + 1e-6, node=6.28, mean_anomaly=30 * np.pi)
    Orbit.from_elements(-7e6, 2.0, mean_anomaly=50.0)


def test_an_orbit_remembers_its_central_body():
    gm = jaxorb.Primary.named("Mars").gm
    orbits = Orbit.from_elements(np.array([9.4e6, 2e7]), 0.015, 0.65, gm=gm)
    for elements in (orbits.elements(), jax.jit(jax.vmap(Orbit.elements))(orbits)):
        assert_allclose(elements[:, :2], [[9.4e6, 0.015], [2e7, 0.015]], rtol=1e-12)
    with pytest.warns(JaxorbWarning, match="made with gm"):
        check_suited(Orbit(orbits.state[0], gm=gm), Model())


def test_a_keyword_that_no_force_uses_is_named():
    with pytest.warns(JaxorbWarning, match="area, cd, degree are set, but used by no force"):
        jaxorb.earth_model(ORBIT, SPAN, preset="j2", cd=3.0, area=50.0, degree=20)
    with pytest.warns(JaxorbWarning, match="^cd is set"):
        jaxorb.earth_model(at_height(2e7), 60, cd=3.0, mass=50.0, without=["tides"])
    with pytest.warns(JaxorbWarning, match="^cr is set"):
        jaxorb.body_model("Mars", ORBIT, 60, preset="j2", cr=1.1, mass=50.0)


def test_a_model_knows_that_it_was_built_for_a_higher_orbit():
    high = jaxorb.earth_model(at_height(35786e3), 60, without=["tides"])
    with pytest.warns(JaxorbWarning) as caught:
        check_suited(ORBIT, high.replace(cr=1.1))
    assert ['no "drag"' in str(caught[0].message), "too low a degree" in str(caught[1].message)] == [True] * 2
    with pytest.warns(JaxorbWarning, match="too low a degree"):
        check_suited(ORBIT, high.with_forces(drag=drag()))
    check_suited(at_height(2e7), high)
    check_suited(ORBIT, jaxorb.earth_model(at_height(35786e3), 60, without=["tides", "drag"], degree=4))


@pytest.mark.slow
def test_a_batch_marks_the_orbits_that_its_model_does_not_suit():
    model = jaxorb.earth_model(at_height(35786e3), SPAN, without=set(FORCE_NAMES) - {"drag"})
    with pytest.warns(JaxorbWarning, match='no "drag"'):
        batch = jaxorb.propagate_many([at_height(300e3), at_height(2000e3)], model, SPAN)
    assert list(batch.status) == [Status.UNSUITED, Status.SUCCESS]
    assert propagate(ORBIT, model, SPAN, throw=False).status == Status.UNSUITED


def test_a_model_serves_as_a_force():
    elements, y0 = Equinoctial().start(EARTH.gm, ORBIT.state)
    rates = jax.jit(lambda force: elements.rates(EARTH.gm, 0.0, y0, force))
    bare = MODEL.replace(cd=0.0, j2=0.0)
    assert_allclose(rates(MODEL) + rates(bare), rates(MODEL.gravity) + rates(MODEL.drag), rtol=1e-10)


# One program in each mode serves all that follows.

GOOD = {"a": 6878e3, "i": 0.9, "cd": 2.2, "mass": 500.0, "delay": 0.0, "t": SPAN}
PUSHED = MODEL.with_forces(burn=forces.Burn([0.0, 1.0, 0.0], 1000.0, 500.0))


def along_x(values, model):
    state = Orbit.from_elements(values["a"], 1e-3, values["i"]).state
    orbit = Orbit(state, ORBIT.instant + jnp.stack([0.0, values["delay"]]))
    run = propagate(orbit, model.replace(cd=values["cd"], mass=values["mass"]), SPAN)
    x = run.position(values["t"])[0]
    return x, (x, run.status)


@pytest.fixture(scope="module")
def forward():
    model = Model(EARTH, PUSHED.forces, EPOCH, 16, {"tides": 6800e3})
    slopes = jax.jit(jax.jacfwd(lambda values: along_x(values, model), has_aux=True))
    return lambda **changes: slopes(GOOD | changes)


@pytest.mark.slow
@pytest.mark.parametrize("change", [{"t": SPAN + 600}, {"a": 6500e3}, {"a": 6878.0}, {"i": 51.6}], ids=str)
def test_where_the_value_is_nan_so_is_every_derivative(forward, change):
    slopes, (x, status) = forward(**change)
    assert np.isnan([x, *slopes.values()]).all() and (status != Status.SUCCESS) == ("t" not in change)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("change", "status"),
    [({}, Status.SUCCESS), ({"mass": -500.0}, Status.UNSUITED), ({"a": 6790e3}, Status.UNSUITED)],
)
def test_a_traced_mistake_is_a_status(forward, change, status):
    assert forward(**change)[1][1] == status


@pytest.mark.slow
def test_the_derivative_by_the_epoch_is_that_of_differences(forward):
    difference = float(forward(delay=1.0)[1][0] - forward(delay=-1.0)[1][0]) / 2
    assert abs(difference) > 0.1 and forward()[0]["delay"] == pytest.approx(difference, rel=1e-5)


@pytest.mark.slow
def test_a_masked_failure_spoils_no_shared_gradient_and_an_unmasked_one_does():
    @jax.jit
    @jax.value_and_grad
    def total(cd, axes, mask):
        x, status = jax.vmap(lambda a: along_x(GOOD | {"a": a, "cd": cd}, MODEL)[1])(axes)
        return jnp.sum(jnp.where(mask & (status != 0), 0.0, x))

    axes = np.array([6878e3, 6500e3, 6878.0])
    assert_allclose(total(2.2, axes, True), [-874422.65, -429.542], rtol=2e-6)
    assert np.isnan(total(2.2, axes, False)).all()
