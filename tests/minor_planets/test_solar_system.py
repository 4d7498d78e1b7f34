"""The forces on a minor planet, and both drivers through encounters, against ASSIST and closed forms."""

import jax
import numpy as np
import pytest
from erfa import DAU
from numpy.testing import assert_allclose

import jaxorb
from jaxorb.environment import ephemeris, solar_system
from jaxorb.errors import InputError, JaxorbWarning, PropagationError
from jaxorb.forces.nongravitational import LAWS, Nongravitational
from jaxorb.propagation import Options, struck_body
from jaxorb.sensitivity.linearised import linearise

DAY, GM = 86400.0, ephemeris.GM["Sun"]
EPOCH = jaxorb.Epoch.parse("2029-01-01T00:00:00 TDB")
APOPHIS = np.array(
    [-81542364212.71652, 129041395800.44676, 45894255688.739845, -24167.58488, -10027.783187, -4334.322111]
)
# By ASSIST 1.2.3, as in benchmarks/close_approach.py: 38,011 km from the Earth, and 30 days later.
TIMES = np.array([8891173.0, 11483173.0])
ASSIST = [
    [-137256968480.0, -55603811191.4, -24095790104.3],
    [-75775350643.3, -107533697466.6, -43410223510.8],
]


def model_for(orbit, span=DAY, **options):
    return jaxorb.minor_planet_model(orbit, span, **{"without": ["asteroids"], **options})


def on_the_host(orbit, model, span, directions=(), **options):
    return linearise(orbit, model, (min(span, 0.0), max(span, 0.0)), directions, Options(1.0, **options))


def aimed_at(body, speed=1.2e4):
    """From 40 radii away, a little off its centre."""
    radius = ephemeris.RADIUS[body]
    return jaxorb.Orbit(
        ephemeris.state(body, "Sun", EPOCH) + np.array([40 * radius, radius / 3, 0, -speed, 0, 0]), EPOCH
    )


def height_at_the_end(trajectory, body):
    end = float(trajectory.span[1])
    there = ephemeris.position(body, "Sun", EPOCH.shifted(end, "TDB"))
    return np.linalg.norm(trajectory.position(end) - there) - ephemeris.RADIUS[body]


def test_the_tables_are_de440s_and_are_shared_by_all_epochs():
    first, second = (
        model_for(jaxorb.Orbit(APOPHIS, epoch)).planets for epoch in (EPOCH, "1931-05-06T07:08:09 TT")
    )
    assert all(
        a.coefficients is b.coefficients
        for a, b in zip(first.positions.tables, second.positions.tables, strict=True)
    )
    times = np.random.default_rng(0).uniform(-7e9, 4e9, 20)
    expected = [ephemeris.position(name, "Sun", EPOCH.shifted(times, "TDB")) for name in first.names]
    assert_allclose(
        jax.jit(lambda own: own.bodies(times))(first), np.transpose(expected, (2, 0, 1)), rtol=0, atol=0.1
    )


def test_apophis_passes_the_earth_as_assist_has_it_with_true_partials():
    orbit = jaxorb.Orbit(APOPHIS, EPOCH)
    model = model_for(orbit, TIMES[1], a1=1.002e-11, a2=-5.815e-13)
    states, partials = on_the_host(orbit, model, TIMES[1]).at(TIMES)
    # ASSIST has the asteroids, J3 and J4 too, and the pole of 2000.
    assert (np.linalg.norm(states[:, :3] - ASSIST, axis=1) < [4, 800]).all()
    step = np.array([300.0, -200, 100, 1e-4, 2e-4, -1e-4])
    ahead, behind = (
        on_the_host(jaxorb.Orbit(APOPHIS + own, EPOCH), model, TIMES[1]).at(TIMES)[0] for own in (step, -step)
    )
    assert_allclose(partials[1] @ step, (ahead - behind)[1] / 2, rtol=1e-5)


@pytest.mark.parametrize("body", ["Earth", "Moon", "Jupiter"])
def test_an_orbit_ends_on_the_body_that_it_hits(body):
    orbit = aimed_at(body)
    run = on_the_host(orbit, model := model_for(orbit), 30 * DAY, throw=False).trajectory
    assert run.status == jaxorb.Status.IMPACT and struck_body(run, model) == body
    assert abs(height_at_the_end(run, body)) < 1.0


def test_a_sungrazing_hyperbola_comes_back_the_way_it_went():
    orbit = jaxorb.Orbit(np.array([3 * DAU, 0.0, 0.0, -4e4, 700.0, 900.0]), EPOCH)
    model, span = model_for(orbit), 3650 * DAY
    (end,), _ = on_the_host(orbit, model, span).at(np.array([span]))
    (back,), _ = on_the_host(jaxorb.Orbit(end, EPOCH.shifted(span, "TDB")), model, -span).at(
        np.array([-span])
    )
    assert np.linalg.norm(end[:3]) > 60 * DAU and np.linalg.norm(back[:3] - orbit.state[:3]) < 1.0


@pytest.mark.slow
def test_the_compiled_solver_passes_and_hits_the_earth_alike():
    orbit = jaxorb.Orbit(APOPHIS, EPOCH)
    model = model_for(orbit)
    expected = on_the_host(orbit, model, TIMES[1]).at(TIMES)[0][:, :3]
    assert_allclose(jaxorb.propagate(orbit, model, TIMES[1]).position(TIMES), expected, rtol=0, atol=0.5)
    assert 0 < height_at_the_end(jaxorb.propagate(aimed_at("Earth"), model, DAY, throw=False), "Earth") < 2e4
    with pytest.raises(PropagationError, match="comes down on the Earth"):
        jaxorb.propagate(aimed_at("Earth"), model, DAY)


def test_a2_changes_the_semi_major_axis_at_gausss_rate():
    a, e, a2 = 1.2 * DAU, 0.4, -1e-11
    orbit, rate = jaxorb.Orbit.from_elements(a, e, 0.2, epoch=EPOCH, gm=GM), np.sqrt(GM / a**3)
    model = model_for(orbit, a2=a2, without=["asteroids", "planets", "relativity", "gravity"])
    (state,), _ = on_the_host(orbit, model, 2 * np.pi / rate).at(np.array([2 * np.pi / rate]))
    reached = 1 / (2 / np.linalg.norm(state[:3]) - state[3:] @ state[3:] / GM)
    # Farnocchia et al. (2013), eq. 5.
    assert_allclose(
        (reached - a) * rate / (2 * np.pi), 2 * a2 * DAU**2 / (rate * a**2 * (1 - e**2)), rtol=1e-5
    )


@pytest.mark.parametrize(("law", "at_4_au"), [("inverse-square", 1 / 16), ("comet", 6.29e-6)])
def test_each_law_is_one_at_1_au(law, at_4_au):
    force, velocity = Nongravitational(1.0, 2.0, 3.0, np.array(LAWS[law])), np.array([1e3, 3e4, 0.0])
    near, far = (force.acceleration(0.0, np.array([r * DAU, 0, 0]), velocity) for r in (1, 4))
    assert_allclose(near, [1, 2, 3], rtol=1e-8)
    assert_allclose(far[0], at_4_au, rtol=1e-2)


def test_the_asteroids_are_there_or_their_lack_is_told(monkeypatch):
    orbit = jaxorb.Orbit(APOPHIS, "2020-01-01T00:00:00 TDB")
    if solar_system.has_asteroids():
        asteroids = model_for(orbit, without=["vesta"]).asteroids
        assert len(asteroids.names) == 15 and "Vesta" not in asteroids.names
        # Ceres was 2.92 au from the Sun.
        assert_allclose(np.linalg.norm(asteroids.bodies(np.array(0.0))[:, 0]) / DAU, 2.92, atol=0.01)
    monkeypatch.setattr(solar_system, "has_asteroids", lambda: False)
    with pytest.warns(JaxorbWarning, match="16 largest asteroids"):
        assert "asteroids" not in model_for(orbit, without=[]).forces


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"law": "water"}, "unknown law"),
        ({"without": ["drag"]}, "unknown force"),
        ({"span": 3e10}, "outside the ephemeris"),
    ],
)
def test_bad_options_are_refused(options, cause):
    with pytest.raises(InputError, match=cause):
        model_for(jaxorb.Orbit(APOPHIS, EPOCH), **options)
