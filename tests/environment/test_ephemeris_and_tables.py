import json

import erfa
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxorb.environment import body_orientation, ephemeris, frames, tables
from jaxorb.environment.earth_orientation import EarthOrientation
from jaxorb.environment.epoch import Epoch
from jaxorb.errors import InputError

EPOCH = Epoch.parse("2022-03-10T06:00:00 UTC")
DAY = 86400.0
CENTURY = 36525 * DAY
SHARES = np.linspace(0, 1, 41) ** 1.1


@jax.jit
def _evaluate(table, t):
    return table(t)


def values(table, t):
    return np.moveaxis(np.asarray(_evaluate(table, t)), -1, 0)


def test_reference_sun_and_moon(shared):
    for case in json.loads((shared / "reference/accelerations.json").read_text())["cases"]:
        epoch = Epoch.parse(case["epoch_utc"], "UTC")
        # The reference's TDB has two terms, and is off by up to 3e-5 s.
        assert_allclose(ephemeris.position("Sun", "Earth", epoch), case["sun_gcrf"], rtol=0, atol=1.0)
        assert_allclose(ephemeris.position("Moon", "Earth", epoch), case["moon_gcrf"], rtol=0, atol=0.03)


def test_bodies_agree_with_analytical_theories():
    date = EPOCH.julian("TDB")
    expected = {("Moon", "Earth"): erfa.moon98(*date), ("Earth", "Sun"): erfa.epv00(*date)[0]}
    planets = ["Mercury", "Venus", "Earth-Moon barycentre", "Mars", "Jupiter", "Saturn", "Uranus", "Neptune"]
    expected |= {(name, "Sun"): erfa.plan94(*date, k) for k, name in enumerate(planets, 1)}
    for pair, theory in expected.items():
        state = ephemeris.state(*pair, EPOCH) / erfa.DAU
        assert np.linalg.norm(state[:3] - theory["p"]) < 5e-4 * np.linalg.norm(theory["p"])
        assert np.linalg.norm(state[3:] * DAY - theory["v"]) < 5e-3 * np.linalg.norm(theory["v"])


def test_masses_put_the_barycentres_where_de440_has_them():
    def centre(names, origin):
        moments = sum(ephemeris.GM[name] * ephemeris.position(name, origin, EPOCH) for name in names)
        return np.linalg.norm(moments) / sum(ephemeris.GM[name] for name in names)

    assert centre(["Earth", "Moon"], "Earth-Moon barycenter") < 1e-3
    # DE440 also has asteroids and the Kuiper belt.
    assert centre(ephemeris.GM, "Solar system barycenter") < 2e5


def test_earth_rotation_table():
    t = -DAY + 3 * DAY * SHARES
    table = tables.earth_rotation(EPOCH, -DAY, 2 * DAY)
    assert_allclose(values(table, t), frames.rotation(EPOCH + t, "GCRF", "ITRF"), rtol=0, atol=5e-12)
    assert_allclose(tables.body_rotation("earth", EPOCH, -DAY, 2 * DAY).coefficients, table.coefficients)


def test_daily_rows_give_the_reference_rotation(shared):
    point = json.loads((shared / "reference/accelerations.json").read_text())["cases"][0]
    arc = json.loads((shared / "reference/propagation_earth.json").read_text())["cases"][0]
    epoch = Epoch.parse(point["epoch_utc"], "UTC")
    table = tables.earth_rotation(epoch, 0.0, DAY, EarthOrientation.from_rows(arc["eop"]))
    assert_allclose(values(table, 0 * SHARES)[0], point["gcrf_to_itrf"], rtol=0, atol=3e-10)


@pytest.mark.parametrize("scale", ["TT", "TDB"])
@pytest.mark.parametrize(
    ("name", "center", "metres"),
    [("Moon", "Earth", 0.01), ("Sun", "Earth", 0.1), ("Mercury", "Sun", 1.0), ("Jupiter", "Sun", 1.0)],
)
def test_position_tables(name, center, metres, scale):
    t = 64 * DAY * SHARES
    table = tables.body_position(name, center, EPOCH, 0.0, 64 * DAY, scale)
    expected = ephemeris.position(name, center, EPOCH.shifted(t, scale))
    assert_allclose(values(table, t), expected, rtol=0, atol=metres)


def test_a_century_of_the_moon():
    epoch, t = Epoch.parse("1950-01-01 TDB"), CENTURY * SHARES
    expected = ephemeris.position("Moon", "Earth", epoch.shifted(t, "TDB"))
    table = tables.body_position("Moon", "Earth", epoch, 0.0, CENTURY, "TDB")
    assert_allclose(values(table, t), expected, rtol=0, atol=0.02)


def test_the_earths_pole_is_the_celestial_pole():
    t = 100 * DAY * SHARES
    pole = values(tables.pole("Earth", EPOCH, 0.0, 100 * DAY), t)
    assert_allclose(pole[:, :2].T, erfa.xy06(*(EPOCH + t).julian("TT")), rtol=0, atol=1e-8)


def test_the_moon_faces_the_earth_and_obeys_cassini():
    t = 60 * DAY * SHARES
    axes = values(tables.body_rotation("Moon", EPOCH, 0.0, 60 * DAY), t)
    longitude, latitude = erfa.c2s(erfa.rxp(axes, ephemeris.position("Earth", "Moon", EPOCH + t)))
    assert np.degrees(np.abs([longitude, latitude]).max()) < 8.0
    pole = values(tables.pole("Moon", EPOCH, 0.0, 60 * DAY), t)
    assert_allclose(pole, axes[:, 2], atol=1e-8)
    assert_allclose(np.degrees(erfa.sepp(pole, erfa.ecm06(*EPOCH.julian("TT"))[2])), 1.54, atol=0.05)


# The x axis of each body at EPOCH, by Orekit 13.1.9.
@pytest.mark.parametrize(
    ("name", "axis", "bound"),
    [
        ("Sun", [-0.895251, -0.4375386, -0.0841763], 1e-7),
        ("Mercury", [0.7148514, 0.6448105, 0.2705676], 1e-4),
        ("Venus", [0.7867944, 0.5744622, 0.2257161], 1e-7),
        ("Moon", [-0.2375555, -0.8951081, -0.3772916], 1e-7),
        ("Mars", [-0.4338317, 0.6809655, 0.5899797], 1e-7),
        ("Jupiter", [0.8659706, -0.4567087, -0.2037454], 5e-5),
        ("Saturn", [0.1968901, -0.9788702, 0.0552031], 1e-7),
        ("Uranus", [-0.0115936, -0.2654146, 0.9640647], 1e-7),
        ("Neptune", [-0.7130425, 0.2830454, 0.6414481], 1e-7),
        ("Pluto", [0.6672119, 0.5474681, -0.5050811], 1e-7),
    ],
)
def test_prime_meridians(name, axis, bound):
    day, fraction = EPOCH.julian("TDB")
    matrix = body_orientation.to_body_axes(name, np.array([day - erfa.DJ00 + fraction]))[0]
    assert_allclose(matrix[0], axis, rtol=0, atol=bound)


def test_bad_requests_are_refused():
    with pytest.raises(InputError, match=r"outside the ephemeris DE440.*2650"):
        tables.body_position("Sun", "Earth", Epoch.parse("2649-01-01 TT"), 0.0, 1e8)
    with pytest.raises(InputError, match='Did you mean "Jupiter"'):
        ephemeris.position("Jupitor", "Sun", EPOCH)
    with pytest.raises(InputError, match="start <= stop"):
        tables.earth_rotation(EPOCH, 1.0, 0.0)
    with pytest.raises(InputError, match="too long"):
        tables.earth_rotation(EPOCH, 0.0, 10 * CENTURY)
