import json
from dataclasses import replace

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxorb.environment import ephemeris
from jaxorb.environment.earth_orientation import EarthOrientation
from jaxorb.environment.epoch import Epoch
from jaxorb.environment.gravity_field import GravityField
from jaxorb.environment.tidal_series import doodson_multipliers, tables, wobble
from jaxorb.errors import InputError
from jaxorb.forces.tides import LoveNumbers, OceanTides, Tides

EPOCH = Epoch.parse("2022-03-10T06:00:00 UTC")
POSITION = np.array([4046014.0, -2301380.0, -5067000.0])
STEP_1 = {"frequency_dependent": False, "pole_tide": False}
OCEAN_FILE = """Simulated coefficients (unit = 10^-11)
Doodson Darw  l   m    DelC+     DelS+       DelC-     DelS-
255.555 M2    1   1   9.0   9.0   9.0   9.0
255.555 M2    2   2   1.0   2.0   3.0   5.0
 55.565 Om1   2   0  -6.0   0.0   0.0   0.0
"""


@jax.jit
def pull(tides, t, position):
    return tides.acceleration(t, position, position)


def at_epoch(position=POSITION, epoch=EPOCH, **options):
    return np.asarray(pull(Tides.build(epoch, 0.0, 3e4, **options), 0.0, np.asarray(position)))


def relative(value, expected):
    return np.linalg.norm(value - np.asarray(expected)) / np.linalg.norm(expected)


@pytest.mark.parametrize("model", ["tides_k2", "tides_step1", "tides_step2", "tides_step2_pole"])
def test_reference_accelerations(shared, model):
    reference = json.loads((shared / "reference/accelerations.json").read_text())
    numbers = reference["models"][model]["solid_tides"]
    switches = {name: numbers.pop(name) for name in STEP_1}
    for case in reference["cases"]:
        epoch = Epoch.parse(case["epoch_utc"], "UTC")
        eop = EarthOrientation.from_values(epoch, **case["eop"])
        options = {"eop": eop, "love": LoveNumbers(**numbers), "mean_pole": "2010", **switches}
        assert relative(at_epoch(case["state"][:3], epoch, **options), case["acceleration"][model]) < 2e-10


def test_one_love_number_gives_the_closed_form():
    tides = Tides.build(EPOCH, 0.0, 3e4, love=LoveNumbers.elastic(0.3), **STEP_1)
    distance, t, expected = np.linalg.norm(POSITION), 12345.0, 0.0
    for name in ("Sun", "Moon"):
        body = ephemeris.position(name, "Earth", EPOCH + t)
        up, toward = POSITION / distance, body / np.linalg.norm(body)
        size = 0.45 * ephemeris.GM[name] * 6378136.3**5 / (np.linalg.norm(body) ** 3 * distance**4)
        expected += size * ((1 - 5 * (up @ toward) ** 2) * up + 2 * (up @ toward) * toward)
    assert relative(pull(tides, t, POSITION), expected) < 1e-10


def test_the_mean_tide_is_what_separates_the_tide_systems():
    table = Tides.build(EPOCH - 6e8, 0.0, 365.25 * 86400, pole_tide=False).changes
    c20 = np.asarray(table.coefficients)[:2191, 0, 0, 2, 0].mean()
    field = GravityField.default()
    # What is left is the 18.6-year tide.
    assert c20 == pytest.approx(field.in_tide_system("zero_tide").c[2, 0] - field.c[2, 0], rel=0.06)


def test_the_acceleration_is_the_gradient_of_the_potential_over_the_pole():
    tides, position = Tides.build(EPOCH, 0.0, 3e4), np.array([0.0, 0.0, 7e6])
    gradient = jax.jit(jax.grad(lambda position, tides: tides.potential(500.0, position)))(position, tides)
    assert relative(gradient, pull(tides, 500.0, position)) < 1e-12


def test_ocean_tides_agree_with_orekit():
    # Orekit 13.1.9, FES2004 to degree and order 8, which has no nodal sidebands.
    expected = {
        False: [1.8893425e-8, -1.7007774e-8, -4.0856515e-8],
        True: [1.9598e-8, -1.6676e-8, -4.1403e-8],
    }
    ocean = replace(OceanTides.default(), nodal=False)
    for pole_tide, bound in ((False, 2e-5), (True, 1e-4)):
        solid = {"pole_tide": pole_tide, "mean_pole": "2010"}
        added = at_epoch(ocean=ocean, ocean_degree=8, **solid) - at_epoch(**solid)
        assert relative(added, expected[pole_tide]) < bound


@pytest.mark.parametrize(
    ("wave", "sideband"),
    [("145.555", "145.545"), ("165.555", "165.565"), ("255.555", "255.545"), ("275.555", "275.565")],
)
def test_sidebands_have_the_ratios_that_the_oceans_show_in_ut1(wave, sideband):
    main, side = doodson_multipliers(wave), doodson_multipliers(sideband)
    ut1 = {tuple(row[:6]): complex(*row[10:]) for row in tables()["orientation"]}
    amplitudes = np.zeros((1, 3, 3, 4))
    amplitudes[0, 2, 2, 0] = 1.0
    arguments = np.zeros((8, 6))
    arguments[:, 4] = np.arange(8) * np.pi / 4
    spectrum = (
        np.fft.fft(OceanTides("one", np.array([main]), amplitudes).coefficients(arguments, 2)[:, 2, 2]) / 8
    )
    assert spectrum[side[4]] == pytest.approx(ut1[tuple(side)] / ut1[tuple(main)], abs=2e-3)


def test_the_secular_pole_follows_the_real_one():
    epochs = Epoch.from_mjd(np.arange(44000.0, 60000.0, 20), 0.0, "UTC")
    measured = EarthOrientation.default().at(epochs)
    for part in wobble(epochs, measured.xp, measured.yp):
        assert abs(part.mean()) < 0.015 < part.std()


def test_an_ocean_file_gives_equation_6_15(tmp_path):
    (tmp_path / "ocean.dat").write_text(OCEAN_FILE)
    ocean = OceanTides.read(tmp_path / "ocean.dat", nodal=False)
    change = ocean.coefficients(np.array([[0.2, 0, 0, 0, 1.0, 0]]), 2)[0] / 1e-11
    cosine, sine = np.cos(0.4), np.sin(0.4)
    assert_allclose([change[2, 2].real, -change[2, 2].imag], [4 * cosine + 7 * sine, -3 * cosine + 2 * sine])
    assert change[2, 0].real == pytest.approx(-6 * np.cos(1.0))
    assert change[1, 1] == 0


def test_damaged_ocean_files_give_a_model_or_an_input_error(survives_damage):
    survives_damage(OCEAN_FILE, lambda path: OceanTides.read(path).coefficients(np.ones((1, 6)), 2))


def test_bad_settings_are_refused():
    with pytest.raises(InputError, match="from 2 to 30"):
        Tides.build(EPOCH, 0.0, 1.0, ocean=OceanTides.default(), ocean_degree=50)
    with pytest.raises(InputError, match="k2 needs 3"):
        LoveNumbers(k2=0.3)
    with pytest.raises(InputError, match="mean pole"):
        Tides.build(EPOCH, 0.0, 1.0, mean_pole="linear")
