"""Burns among simulated positions that are sampled, and err, as those of element sets do."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from wandering import EPOCH, START

import fitting
from jaxorb.body import EARTH_GM

pytestmark = pytest.mark.slow

DAY, REVOLUTION = 86400.0, 5700.0
EPOCHS = np.arange(0, 8 * DAY, DAY / 4)
TIMES = (EPOCHS[:, None] + np.arange(6) * REVOLUTION / 6).ravel()


def rates(_, state):
    return np.r_[state[3:], -EARTH_GM * state[:3] / (state[:3] @ state[:3]) ** 1.5]


def fit(burns, lag=0.0):
    """Each burn is a time, and m/s along and across the track. Each set is off along it, by `lag` more."""
    state, parts, now = START, [], 0.0
    for time, along, cross in [*burns, (TIMES[-1] + 1, 0, 0)]:
        orbit = solve_ivp(rates, (now, time), state, "DOP853", rtol=1e-9, dense_output=True).sol
        if len(times := TIMES[(now <= TIMES) & (time > TIMES)]):
            parts.append(orbit(times).T)
        state, now = orbit(time), time
        ahead, normal = (own / np.linalg.norm(own) for own in (state[3:], np.cross(state[:3], state[3:])))
        state = state + np.r_[0, 0, 0, along * ahead + cross * normal]
    states, random = np.concatenate(parts), np.random.default_rng(0)
    seconds = (random.normal(0, 400, len(EPOCHS)) + lag).repeat(6) / np.linalg.norm(START[3:])
    positions = states[:, :3] + states[:, 3:] * seconds[:, None] + random.normal(0, 100, (len(TIMES), 3))
    table = {"epoch_utc": np.array((EPOCH + TIMES).iso("UTC", 3))}
    table |= dict(zip(("x_m", "y_m", "z_m"), positions.T, strict=True))
    return fitting.fit(table, forces="two-body", frame="GCRF", sigma=880.0)


def days(result):
    return [float(burn.epoch - EPOCH) / DAY for burn in result.burns]


def test_a_transfer_is_a_pair_and_a_trim_has_one_component():
    result = fit([(1.15 * DAY, 3.0, 0), (1.15 * DAY + REVOLUTION / 2, 3.0, 0), (4.6 * DAY, 0.05, 0)])
    first, second, trim = (burn.delta_v for burn in result.burns)
    assert not result.doubt and days(result) == pytest.approx([1.15, 1.18, 4.6], abs=0.15)
    assert np.linalg.norm(first) + np.linalg.norm(second) == pytest.approx(6.0, rel=0.01)
    assert first[2] == second[2] == trim[0] == trim[2] == 0 and trim[1] == pytest.approx(0.05, rel=0.06)
    assert "only rough" in " ".join(result.warnings)


def test_a_turn_of_the_plane_is_not_left_to_the_process_noise():
    (burn,) = fit([(4.15 * DAY, 0.01, 2.0)]).burns
    assert burn.delta_v[0] == 0 and abs(burn.delta_v[2]) == pytest.approx(2.0, rel=0.03)


def test_a_jump_of_the_sets_along_the_track_is_no_burn():
    result = fit([], lag=4e3 * (EPOCHS > 4.1 * DAY))
    assert result.converged and result.burns == []
