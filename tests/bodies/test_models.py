"""The usual models, against DE440's own motion, published gravity fields and geometry."""

import equinox as eqx
import numpy as np
import pytest
from numpy.testing import assert_allclose

import fitting
from fitting.jobs.propagate import start_of
from jaxorb import Epoch, InputError, JaxorbWarning, Orbit, Primary, body_model
from jaxorb.environment import GravityField, ephemeris

EPOCH = Epoch.parse("2024-03-01T00:00:00 TDB")
DAY = 86400.0


@eqx.filter_jit
def perturbation(model, state, t=0.0):
    return sum(force.acceleration(np.array(t), state[:3], state[3:]) for force in model.forces.values())


def circular(center, radius):
    return Orbit([radius, 0, 0, 0, 0, np.sqrt(center.gm / radius)], EPOCH)


@pytest.mark.parametrize(
    ("name", "center", "bound"),
    [("Venus", "Sun", 1e-11), ("Earth", "Sun", 2e-11), ("Moon", "Earth", 2e-10), ("Earth", "Moon", 2e-10)],
)
def test_the_acceleration_is_that_of_the_ephemeris(name, center, bound):
    """The planets pull Venus by 1e-7 m/s^2, relativity by 2e-10, and the Earth's J2 the Moon by 1e-9."""
    now, step, scale = EPOCH + 0.9 * DAY, 3000.0, Primary.named(center).scale
    states = ephemeris.state(name, center, now.shifted(step * np.arange(-2, 3), "TDB"))
    expected = np.array([1, -8, 0, 8, -1]) @ states[:, 3:] / (12 * step)
    model = body_model(center, Orbit(states[2], EPOCH), 2 * DAY, satellite=name)
    central = -float(model.body.gm) * states[2, :3] / np.linalg.norm(states[2, :3]) ** 3
    found = central + np.asarray(perturbation(model, states[2], float(now.seconds_since(EPOCH, scale))))
    # About the Moon, the model lacks the Earth's J2.
    assert np.linalg.norm(found - expected) < (3e-9 if center == "Moon" else bound)


def test_a_spacecraft_about_the_sun_feels_every_body_and_radiation_pressure():
    position = ephemeris.position("Earth", "Sun", EPOCH) + np.array([2e9, 0, 1e9])
    state = np.array([*position, 0, 3e4, 0])
    model = body_model("Sun", Orbit(state, EPOCH), DAY, mass=500, area=5, cr=1.5, without=["relativity"])
    distance = np.linalg.norm(position)
    expected = 4.56e-6 * (149597870700 / distance) ** 2 * 1.5 * 5 / 500 * position / distance
    for name in ephemeris.GM.keys() - {"Sun"}:
        body = ephemeris.position(name, "Sun", EPOCH)
        apart = body - position
        expected += ephemeris.GM[name] * (
            apart / np.linalg.norm(apart) ** 3 - body / np.linalg.norm(body) ** 3
        )
    assert_allclose(perturbation(model, state), expected, atol=1e-13, rtol=0)


@pytest.mark.parametrize(("name", "file"), [("Moon", "GrazLGM300c"), ("Mars", "jgm85f01")])
def test_a_gravity_file_agrees_with_the_built_in_j2_and_replaces_it(shared, name, file):
    field, center = GravityField.read(shared / f"data/gravity/{file}-truncated.gfc"), Primary.named(name)
    assert center.j2 * center.radius**2 == pytest.approx(field.j2 * field.radius**2, rel=1e-3)
    model = body_model(name, circular(center, 1.2 * center.radius), DAY, gravity=field)
    assert model.gravity.coefficients.shape == (2, 13, 13)
    assert float(model.body.gm) == pytest.approx(field.gm, rel=1e-15)


def test_an_own_body_turns_as_it_is_told():
    """With Mars's own pole and meridian, it keeps to the IAU's Mars but for the pole's slow drift."""
    angles = np.radians([317.68143, 52.88650, 176.630])
    own = Primary("Twin", 4.28e13, 3.4e6, 2e-3, np.radians(350.89198226) / DAY, *angles)
    mars, t = Primary.named("Mars"), np.array([0.0, 5e4])
    read = eqx.filter_jit(lambda table: table(t))
    assert_allclose(read(own.rotation(EPOCH, 0, DAY)), read(mars.rotation(EPOCH, 0, DAY)), atol=6e-4)
    assert_allclose(read(own.pole(EPOCH, 0, DAY)), read(mars.pole(EPOCH, 0, DAY)), atol=6e-4)


@pytest.mark.parametrize(
    ("center", "message"),
    [
        (Primary.named("Moon"), "J2 alone"),
        (Primary.named("Mars"), "air of Mars"),
        (Primary.named("Saturn"), "moons of Saturn"),
        (Primary("Rock", 5.0, 250.0), "no third body"),
    ],
)
def test_what_the_model_lacks_is_announced(center, message):
    with pytest.warns(JaxorbWarning) as notes:
        body_model(center, circular(center, 1.05 * center.radius), DAY)
    assert any(message in str(note.message) for note in notes)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"gravity": GravityField.default()}, "not that of Mars"),
        ({"degree": 20}, "give a gravity file"),
        ({"without": ["drag"]}, "unknown force"),
        ({"satellite": "Mars"}, "cannot orbit"),
        ({"mass": 0.0}, "mass must be positive"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        body_model("Mars", circular(Primary.named("Mars"), 2e7), DAY, **options)


def _start(**settings):
    orbit = {"epoch": str(EPOCH), "state": [2e7, 0, 0, 0, 400.0, 300.0]}
    return start_of(fitting.read(orbit=orbit, **settings), (0.0, DAY))


def test_settings_choose_the_center_and_the_kind_of_object():
    lunar = _start(center="moon")
    assert set(lunar.model.forces) == {"gravity", "sun", "earth", "planets", "radiation", "relativity"}
    assert lunar.reference.scale == "TDB"
    assert float(_start(object="Venus", forces="two-body").model.body.gm) == 3.986004415e14
    assert float(_start(object="Moon", forces="two-body").model.body.gm) == pytest.approx(4.03503235625e14)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"center": "Bennu"}, "set body.gm"),
        ({"body": {"gm": 5.0, "radius": 250.0}}, "set center to its name"),
        ({"center": "Bennu", "body": {"gm": 5.0}}, "body.radius is missing"),
        ({"center": "Moon", "earth_radiation": True}, "only for a spacecraft about the Earth"),
    ],
)
def test_bad_settings_are_refused(settings, message):
    with pytest.raises(InputError, match=message):
        _start(**settings)
