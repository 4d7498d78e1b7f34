"""Initial orbit determination from simulated positions. The truth is the conic's closed form."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq
from scipy.spatial.transform import Rotation

from fitting.initial.positions import from_positions
from fitting.initial.two_body import coast, gauss, gibbs, herrick_gibbs, lambert
from jaxorb.errors import NoAnswerError

GM, PERIAPSIS = 3.986004418e14, 7e6
CIRCLE = 2 * np.pi * np.sqrt(PERIAPSIS**3 / GM)


def conic(e, times, inclination=50.0):
    """States at `times` from periapsis."""
    p = PERIAPSIS * (1 + e)

    def anomaly(t):
        if e == 1:
            return 2 * np.arctan(2 * np.sinh(np.arcsinh(3 * t * np.sqrt(GM / p**3)) / 3))
        mean, ratio = t * np.sqrt(GM * abs((1 - e) / PERIAPSIS) ** 3), np.sqrt(abs((1 + e) / (1 - e)))
        if e < 1:
            return 2 * np.arctan(ratio * np.tan(brentq(lambda x: x - e * np.sin(x) - mean, -1e4, 1e4) / 2))
        return 2 * np.arctan(ratio * np.tanh(brentq(lambda x: e * np.sinh(x) - x - mean, -30, 30) / 2))

    nu = np.array([anomaly(t) for t in times])
    position = p / (1 + e * np.cos(nu)) * np.array([np.cos(nu), np.sin(nu), 0 * nu])
    velocity = np.sqrt(GM / p) * np.array([-np.sin(nu), e + np.cos(nu), 0 * nu])
    turn = Rotation.from_euler("ZXZ", [20, inclination, 70], degrees=True)
    return np.hstack([turn.apply(position.T), turn.apply(velocity.T)])


def speed_error(candidate, e, inclination=50.0):
    truth = conic(e, [candidate.time], inclination)[0, 3:]
    return np.linalg.norm(candidate.state[3:] - truth) / np.linalg.norm(truth)


@pytest.mark.parametrize("e", [0.0, 0.7, 0.999, 1.0, 1.001, 3.0])
def test_coast_and_lambert_follow_the_conic(e):
    times = np.array([-900.0, -899.0, 300.0, -20000.0, 90000.0])
    states = conic(e, times)
    assert_allclose(coast(GM, states[0], times + 900), states[:, :3], rtol=2e-5)
    velocities = lambert(GM, states[0, :3], states[1:3, :3], times[1:3] + 900)
    assert_allclose(velocities, states[[0, 0], 3:], atol=0.01)


def test_lambert_matches_curtis_example_5_2():
    velocity = lambert(
        398600e9, np.array([5000e3, 10000e3, 2100e3]), np.array([-14600e3, 2500e3, 7000e3]), 3600
    )
    assert_allclose(velocity, [-5992.5, 1925.4, 3245.6], atol=0.05)


def test_lambert_has_two_branches_or_none_after_whole_revolutions():
    start, end = conic(0.1, [0.0, 3.2 * CIRCLE])
    velocities = lambert(GM, start[:3], end[:3], 3.2 * CIRCLE, True, [2, 2, 9], [False, True, False])
    assert np.sort(np.linalg.norm(velocities[:2] - start[3:], axis=1) < 1e-6).tolist() == [False, True]
    for velocity in velocities[:2]:
        assert_allclose(coast(GM, np.append(start[:3], velocity), 3.2 * CIRCLE), end[:3], atol=0.01)
    assert np.isnan(velocities[2]).all()


def test_gibbs_and_herrick_gibbs_recover_the_velocity():
    wide, close = conic(0.3, [0.0, 700.0, 1900.0]), conic(0.3, [690.0, 700.0, 720.0])
    assert_allclose(gibbs(GM, *wide[:, :3]), wide[1, 3:], atol=1e-6)
    assert_allclose(herrick_gibbs(GM, *close[:, :3], 10.0, 20.0), close[1, 3:], atol=1e-4)


def test_gauss_recovers_a_short_arc():
    times = np.array([0.0, 50.0, 110.0])
    states = conic(0.1, times)
    sites = 0.9 * states[1, :3] + [3e5, 0, 2e5] + np.outer(times, [300.0, 200.0, 0.0])
    sights = states[:, :3] - sites
    (found,) = gauss(GM, times, sites, sights / np.linalg.norm(sights, axis=1, keepdims=True))
    assert_allclose(found[:3], states[1, :3], atol=2e3)
    assert_allclose(found[3:], states[1, 3:], atol=20)


@pytest.mark.parametrize("inclination", [0.0, 98.0, 180.0])
@pytest.mark.parametrize("e", [0.0, 0.7, 1.0, 3.0])
@pytest.mark.parametrize("step", [1.0, 60.0, 0.3 * CIRCLE, 0.7 * CIRCLE, 3.4 * CIRCLE])
def test_any_conic_at_any_sampling(step, e, inclination):
    times = step * np.arange(-10, 50)
    positions = conic(e, times, inclination)[:, :3] + np.random.default_rng(1).normal(size=(60, 3))
    best = from_positions(times, positions, GM)[0]
    assert speed_error(best, e, inclination) < 1e-4
    assert best.window[0] <= best.time <= best.window[1]
    assert np.sum((times >= best.window[0]) & (times <= best.window[1])) >= 3


@pytest.mark.parametrize("seed", range(5))
def test_outliers_gaps_and_repeats(seed):
    random = np.random.default_rng(seed)
    times = np.concatenate([start + np.arange(40.0) * 10 for start in (0, 200, 9000, 50000)])
    positions = conic(0.05, times)[:, :3] + 30 * random.normal(size=(160, 3))
    positions[random.choice(160, 30)] += 3e6 * random.normal(size=(30, 3))
    positions[7] = 0.0
    assert speed_error(from_positions(times, positions, GM)[0], 0.05) < 1e-3


def test_the_window_stops_at_a_burn():
    times = np.arange(0.0, 6000.0, 60.0)
    states = conic(0.0, times)
    states[70:, :3] = coast(GM, states[70] * [1, 1, 1, 1.3, 1.3, 1.3], times[70:] - times[70])
    before = [found for found in from_positions(times, states[:, :3], GM) if found.time < times[60]]
    assert before
    assert all(found.window[1] < times[73] for found in before)


@pytest.mark.parametrize("count", [2, 3])
def test_the_fewest_points(count):
    times = 1000.0 * np.arange(count)
    assert speed_error(from_positions(times, conic(0.01, times)[:, :3], GM)[0], 0.01) < 1e-9


def test_one_instant_is_refused():
    with pytest.raises(NoAnswerError, match="one instant"):
        from_positions(np.zeros(3), conic(0.0, np.zeros(3))[:, :3], GM)


def test_points_on_no_orbit_are_refused():
    with pytest.raises(NoAnswerError, match="units, frame"):
        from_positions(np.arange(5.0), 7e6 * np.random.default_rng(0).normal(size=(5, 3)), GM)
