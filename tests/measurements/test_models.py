"""The measurement models against closed forms, brute-force light time and finite differences."""

from dataclasses import replace

import erfa
import jax
import numpy as np
import pytest
from measurements.scenes import (
    ARCSECOND,
    EPOCH,
    GM,
    LIGHT_SPEED,
    Circle,
    TwoBody,
    network,
    padded,
    predict,
    residuals,
    site,
)
from numpy.testing import assert_allclose

from fitting.formats.records import Track, Weather
from fitting.initial.two_body import coast
from fitting.measurements.blocks import station_blocks
from fitting.measurements.corrections import Corrections
from fitting.measurements.station_tides import pole_tide, solid_tide
from fitting.measurements.stations import StationCatalogue
from fitting.measurements.troposphere import refraction
from jaxorb.environment import ephemeris
from jaxorb.environment.epoch import Epoch
from jaxorb.environment.frames import transform
from jaxorb.errors import InputError, JaxorbWarning

STATIONS, BARE, CARRIER = network((40.0, 10.0)), Corrections.none(), 2.2e9
TIMES = np.array([-200.0, 0.0, 150.0])
SEA_LEVEL = Weather(np.full(3, 101325.0), np.full(3, 288.0), np.zeros(3))


def station(t):
    epochs = (EPOCH + t).ravel()
    return transform(STATIONS.positions("A", epochs), epochs, "ITRF", "GCRF")


def overhead(height):
    """An orbit through the station's zenith at time 0."""
    up = transform(erfa.s2c(*np.radians([10.0, 40.0]))[None], EPOCH.ravel(), "ITRF", "GCRF")[0]
    position = station(0.0)[0] + height * up
    heading = np.cross([0.3, 0.2, 1.0], up)
    return TwoBody(
        np.append(position, np.sqrt(GM / np.linalg.norm(position)) * heading / np.linalg.norm(heading))
    )


LOW = overhead(1e6)


def block(kind, corrections=BARE, times=TIMES, values=None, stations=STATIONS, **fields):
    if values is None:
        values = np.full((len(times), 1 + (kind in ("azel", "radec"))), CARRIER * (kind == "frequency"))
    track = Track("X", "A", kind, EPOCH + times, np.array(values), **{"carrier": CARRIER, **fields})
    return station_blocks([track], stations, EPOCH, corrections=corrections)[0]


def effect(kind, corrections, **fields):
    return predict(block(kind, corrections, **fields), LOW) - predict(block(kind, **fields), LOW)


@pytest.mark.parametrize("height", [1e6, 3.8e8])
@pytest.mark.parametrize(("tag", "sign"), [("receive", -1), ("bounce", 0), ("transmit", 1)])
def test_two_way_light_time_equals_plain_iteration(tag, sign, height):
    orbit, up, down = overhead(height), np.zeros(3), np.zeros(3)
    for _ in range(5):
        bounce = TIMES + sign * (up if sign > 0 else down)
        satellite = coast(GM, orbit.start, bounce)
        up = np.linalg.norm(satellite - station(bounce - up), axis=1) / LIGHT_SPEED
        down = np.linalg.norm(satellite - station(bounce + down), axis=1) / LIGHT_SPEED
    computed = predict(block("range", two_way=True, time_tag=tag), orbit)
    assert_allclose(computed[:, 0], LIGHT_SPEED * (up + down) / 2, rtol=0, atol=2e-5)


@pytest.mark.parametrize("two_way", [False, True])
def test_doppler_is_the_rate_of_the_path(two_way):
    air = replace(BARE, troposphere=True)
    later, earlier = (predict(block("range", air, TIMES + h, two_way=two_way), LOW) for h in (0.01, -0.01))
    rate = (later - earlier) / 0.02
    received = predict(block("frequency", air, two_way=two_way), LOW)
    assert_allclose(LIGHT_SPEED * (1 - received / CARRIER) / (1 + two_way), rate, rtol=0, atol=2e-4)
    # Range rate leaves out the terms in v^2 / c.
    assert_allclose(predict(block("range_rate", air, two_way=two_way), LOW), rate, rtol=0, atol=0.2)


@pytest.mark.parametrize("kind", ["range", "range_rate", "frequency", "azel", "radec"])
def test_derivatives_equal_finite_differences(kind):
    measurement = padded(block(kind, Corrections(), TIMES + 40, two_way=kind in ("range", "frequency")))
    steps = np.array([10, 10, 10, 0.1, 0.1, 0.1, 1e-3, 1e-3, 1e-2, 10, 10, 10])

    def computed(x):
        return measurement.predict(Circle(LOW.start + (steps * x)[:6]), (steps * x)[6:] + np.zeros((16, 1)))

    with_slope = jax.jit(lambda x, direction: jax.jvp(computed, (x,), (direction,)))
    rounding, zero, slopes = {"frequency": 1e-6, "range": 1e-8}.get(kind, 1e-11), np.zeros(12), []
    for direction in np.eye(12):
        ahead, behind = (np.array(with_slope(x, zero)[0]) for x in (direction, -direction))
        slopes.append(np.array(with_slope(zero, direction)[1]))
        # Light time's share of a derivative is 2e-5 of it.
        assert_allclose(slopes[-1], (ahead - behind) / 2, rtol=2e-6, atol=rounding)
    if kind == "range":
        gradient = jax.jit(jax.grad(lambda x: computed(x).sum()))(zero)
        assert_allclose(gradient, np.sum(slopes, axis=(1, 2)), rtol=1e-9)


def test_offsets_mean_what_they_say():
    shifted = predict(block("range"), LOW, np.array([7.0, 0, 0.3, 0, 0, 0]))
    assert_allclose(shifted, predict(block("range", times=TIMES + 0.3), LOW) + 7, rtol=0, atol=1e-5)
    moved = StationCatalogue(
        [replace(site("A", 40.0, 10.0), position=site("A", 40.0, 10.0).position + np.array([3, -4, 5]))]
    )
    displaced = predict(block("range"), LOW, np.array([0, 0, 0, 3.0, -4, 5]))
    assert_allclose(displaced, predict(block("range", stations=moved), LOW), rtol=0, atol=1e-6)


def test_right_ascension_wraps():
    seen = erfa.s2c(*np.radians([0.0001, 60.0]))
    far = TwoBody(np.append(station(0.0)[0] + 1e9 * seen, [0, 0, 1e-6]))
    observed = block("radec", times=np.zeros(1), values=np.radians([[359.9999, 60.0]]))
    assert_allclose(residuals(observed, far) / ARCSECOND, [[-0.72 * 0.5, 0]], atol=1e-3)


def test_a_pass_through_north_has_no_jump():
    times = np.linspace(-300, 300, 16)
    south = network((35.0, 10.0))
    exact = predict(block("azel", times=times, stations=south), LOW)
    assert np.ptp(exact[:, 0]) > np.pi
    observed = np.column_stack([(exact[:, 0] + 0.7) % (2 * np.pi), exact[:, 1]])
    computed = residuals(block("azel", times=times, values=observed, stations=south), LOW)
    assert_allclose(computed[:, 0], 0.7 * np.cos(exact[:, 1]), atol=1e-12)


def test_shapiro_delay_at_the_zenith():
    radius = np.linalg.norm(station(0.0))
    expected = 2 * GM / LIGHT_SPEED**2 * np.log(1 + 1e6 / radius)
    assert effect("range", replace(BARE, shapiro=True))[1, 0] == pytest.approx(expected, rel=1e-4)


def test_zenith_delays_of_dry_air():
    air = replace(BARE, troposphere=True)
    assert effect("range", air, weather=SEA_LEVEL)[1, 0] == pytest.approx(2.307, abs=1e-3)
    green, infrared = (effect("range", air, weather=SEA_LEVEL, wavelength=w)[1, 0] for w in (532e-9, 1064e-9))
    assert green == pytest.approx(2.450, abs=2e-3)
    assert infrared / green == pytest.approx(0.955, abs=1e-3)


def test_what_a_file_has_applied_is_not_applied_again():
    settings = replace(BARE, troposphere=True, aberration=True, center_of_mass=0.251)
    assert_allclose(effect("range", settings, troposphere_applied=True), -0.251)
    assert not effect("range", settings, troposphere_applied=True, center_of_mass_applied=True).any()
    assert not effect("radec", settings, aberration_applied=True).any()


def test_transponder_delay_and_known_biases():
    biased = StationCatalogue([site("A", 40.0, 10.0, biases={"range": 12.0, "elevation": 1e-3})])
    settings = replace(BARE, station_biases=True, transponder_delay=2e-6)
    assert_allclose(effect("range", settings, stations=biased, two_way=True), 12 + 1e-6 * LIGHT_SPEED)
    assert_allclose(effect("azel", settings, stations=biased), [[0, 1e-3]] * 3, atol=1e-12)


def test_refraction_lifts_by_about_the_optical_amount():
    elevations = np.radians([3.0, 5.0, 10.0])
    assert_allclose(np.degrees(refraction(elevations, np.zeros(3))) * 60, [14.4, 9.9, 5.3], rtol=0.15)
    geometric = predict(block("azel"), LOW)[:, 1]
    assert_allclose(effect("azel", replace(BARE, refraction=True))[:, 1], refraction(geometric, np.zeros(3)))


def test_aberration_is_undone_by_erfa():
    plain, starry = (
        erfa.s2c(*predict(block("radec", replace(BARE, aberration=on)), LOW).T) for on in (False, True)
    )
    beta = erfa.epv00(*(EPOCH + TIMES).julian("TT"))[1]["v"] / erfa.DC
    assert np.linalg.norm(plain - starry, axis=1).max() > 5 * ARCSECOND
    assert_allclose(erfa.ab(starry, beta, 1.0, np.sqrt(1 - np.sum(beta**2, axis=1))), plain, atol=1e-11)


def test_angles_in_eme2000_get_the_frame_bias():
    observed = block("radec", times=np.zeros(1), values=[[0.0, 0.0]], frame="EME2000").measurement.observed
    assert_allclose(7e6 * erfa.s2c(*observed[0])[1:], [-0.495, 0.564], atol=1e-3)


def test_solid_tide_matches_the_iers_test_case():
    """The first case in the header of DEHANTTIDEINEL.F."""
    place, sun = (
        [4075578.385, 931852.890, 4801570.154],
        [137859926952.015, 54228127881.4350, 23509422341.6960],
    )
    moon, epochs = (
        [-179996231.920342, -312468450.131567, -169288918.592160],
        Epoch.parse(["2009-04-13T00:00:00 UTC"]),
    )
    computed = solid_tide(*np.array([[place], [sun], [moon]]), epochs)
    assert_allclose(computed[0], [0.0770042036, 0.0630405632, 0.0551656815], atol=2e-4)


def test_tides_move_the_station_in_a_range():
    epochs, place = EPOCH.ravel(), STATIONS.positions("A", EPOCH.ravel())
    sun, moon = (
        transform(ephemeris.position(name, "Earth", epochs), epochs, "GCRF", "ITRF")
        for name in ("Sun", "Moon")
    )
    lift = solid_tide(place, sun, moon, epochs)[0] @ erfa.s2c(*np.radians([10.0, 40.0]))
    assert effect("range", replace(BARE, solid_tides=True))[1, 0] == pytest.approx(-lift, abs=1e-5)
    assert 1e-4 < abs(effect("range", replace(BARE, pole_tide=True))[1, 0]) < 0.025


def test_pole_tide_follows_the_centrifugal_potential():
    """A station sinks when the pole moves toward it: h2 times the change in potential, over g."""
    place, epochs = 6371e3 * erfa.s2c(0.0, np.pi / 4)[None], EPOCH.ravel()
    before, after = (pole_tide(place, np.array([x]), np.zeros(1), epochs)[0] for x in (0.0, ARCSECOND))
    expected = -0.6207 * (7.292115e-5 * 6371e3) ** 2 / 2 * ARCSECOND / 9.81
    assert (after - before) @ place[0] / 6371e3 == pytest.approx(expected, rel=0.02)


def test_missing_weather_and_carrier_are_announced():
    with pytest.warns(JaxorbWarning, match="standard atmosphere"):
        block("range", Corrections(), wavelength=532e-9)
    with pytest.warns(JaxorbWarning, match="2200 MHz is assumed"):
        block("frequency", carrier=None)


@pytest.mark.parametrize(
    ("kind", "fields", "message"),
    [
        ("range", {"values": [[1.0], [np.nan], [1.0]]}, "not a finite number"),
        ("range", {"wavelength": 532.0}, "wavelength"),
        ("frequency", {"carrier": 2200.0}, "too far from the carrier"),
        ("azel", {"values": [[10.0, 45.0]] * 3}, "radians"),
        ("rnage", {}, 'Did you mean "range"'),
        ("range", {"stations": StationCatalogue([])}, "no coordinates for station A"),
    ],
)
def test_bad_tracks_are_refused(kind, fields, message):
    with pytest.raises(InputError, match=message):
        block(kind, **fields)
