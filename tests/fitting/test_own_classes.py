"""A force and two kinds of measurement, defined here alone and given to `fit`. All data are simulated."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import fitting
import jaxorb
from fitting.measurements.link import Link

pytestmark = pytest.mark.slow

EPOCH, GM = jaxorb.Epoch.parse("2024-03-01T00:00:00 UTC"), 3.986004415e14
STATE, TIMES = np.array([8e6, 0, 0, 100.0, 4500, 5500]), np.arange(0, 20000, 200.0)
PUSH = np.array([2e-6, -1e-6, 3e-6])
TWO_BODY = {"forces": "two-body", "gm": GM, "frame": "GCRF", "process_noise": "off"}


class Wind(jaxorb.AbstractForce):
    gust: jax.Array = jaxorb.parameter("m/s^2", 1e-5, entries=("x", "y", "z"))

    @classmethod
    def on_request(cls, forces, value):
        return cls(np.zeros(3) if value is None else value)

    def acceleration(self, t, position, velocity):
        return self.gust


class Altimeter(fitting.AbstractMeasurement):
    unit: ClassVar[str] = "m"
    times: np.ndarray
    observed: np.ndarray
    stretch: jax.Array = jaxorb.parameter("", 1e-4, default=0.0)

    def predict(self, trajectory, offsets):
        height = jnp.linalg.norm(trajectory.state(self.times)[:, :3], axis=1) - 6.378e6
        return (height * (1 + self.stretch) + offsets[:, 0])[:, None]


class RoundTrip(fitting.AbstractStationMeasurement):
    unit: ClassVar[str] = "s"
    default_sigma: ClassVar[float] = 1e-8
    bias_scale: ClassVar[float] = 1e-5
    times: np.ndarray
    observed: np.ndarray
    link: Link

    @classmethod
    def from_rows(cls, rows):
        return cls(rows.times, rows.values, rows.link())

    def predict(self, trajectory, offsets):
        legs = self.link.solve(trajectory, self.times, offsets)
        return (2 * self.link.mean(legs.length) / 299792458 + offsets[:, 0])[:, None]


def positions(push):
    def rates(_, state):
        return np.r_[state[3:], push - GM * state[:3] / np.linalg.norm(state[:3]) ** 3]

    return solve_ivp(rates, TIMES[[0, -1]], STATE, "DOP853", TIMES, rtol=1e-13, atol=1e-9).y[:3].T


def table(exact):
    noisy = exact + np.random.default_rng(0).normal(0, 0.1, exact.shape)
    return {"epoch_utc": EPOCH + TIMES, "x_m": noisy[:, 0], "y_m": noisy[:, 1], "z_m": noisy[:, 2]}


def errors_in_sigmas(result, truth):
    assert result.converged and list(result.parameters) == list(truth)
    return np.array([(entry.value - truth[name]) / entry.sigma for name, entry in result.parameters.items()])


def test_a_declared_force_is_estimated_stored_and_loaded_by_its_name_alone(tmp_path):
    result = fitting.fit(table(positions(PUSH)), estimate="gust", prior={"gust": 1e-4}, sigma=0.1, **TWO_BODY)
    assert (
        np.abs(errors_in_sigmas(result, dict(zip(["gust.x", "gust.y", "gust.z"], PUSH, strict=True)))).max()
        < 3
    )
    assert result.parameters["gust.x"].unit == "m/s^2" and result.parameters["gust.x"].sigma < 1e-7
    result.save(tmp_path)
    assert_allclose(
        fitting.load(tmp_path).predict(TIMES).states, result.predict(TIMES).states, rtol=0, atol=1e-3
    )


def test_a_force_given_as_an_object_must_be_given_again_to_predict(tmp_path):
    wind = {"wind": Wind(PUSH)}
    result = fitting.fit(
        table(positions(PUSH)), own_forces=wind, estimate="gust.z", consider={"gust.x": 1e-8}, **TWO_BODY
    )
    assert abs(errors_in_sigmas(result, {"gust.z": PUSH[2]})[0]) < 3
    result.save(tmp_path)
    assert_allclose(fitting.load(tmp_path).state, result.state)
    with pytest.raises(jaxorb.InputError, match="own_forces"):
        fitting.load(tmp_path).predict(0.0)
    found, expected = (own.predict(3e4) for own in (fitting.load(tmp_path, own_forces=wind), result))
    assert_allclose(found.states, expected.states, rtol=0, atol=1e-3)
    assert_allclose(np.diag(found.covariances), np.diag(expected.covariances), rtol=1e-6)


def test_a_measurement_class_is_fitted_beside_positions_with_its_own_parameters(tmp_path):
    exact = positions(0.0)
    heights = (np.linalg.norm(exact, axis=1) - 6.378e6) * (1 + 2e-5) + 1.5
    heights += np.random.default_rng(1).normal(0, 0.02, len(TIMES))
    heights[40] += 5
    altimeter = Altimeter(TIMES[::-1], heights[::-1, None])
    sigma = {"position": 0.1, "altimeter": 0.02}
    result = fitting.fit(
        [table(exact), altimeter], estimate=["stretch", "altimeter_bias"], sigma=sigma, **TWO_BODY
    )
    assert np.abs(errors_in_sigmas(result, {"stretch": 2e-5, "altimeter_bias": 1.5})).max() < 3
    assert np.flatnonzero(~result.residuals["altimeter"].used).tolist() == [40]
    assert result.to_dict()["residuals"]["altimeter"]["rms"] == pytest.approx(0.02, rel=0.2)
    result.save(tmp_path)
    assert all("altimeter" in (tmp_path / name).read_text() for name in ("report.html", "residuals.csv"))


def test_a_station_measurement_class_is_simulated_and_fitted(folder):
    orbit = jaxorb.Orbit(STATE, EPOCH)
    strategy = {"types": ["round_trip"], "span": "12h"}
    data = fitting.simulate(folder / "stations.csv", orbit=orbit, simulate=strategy, **TWO_BODY)
    guess = jaxorb.Orbit(STATE + np.array([300.0, -200, 100, 0.1, 0, 0]), EPOCH)
    result = fitting.fit(data, orbit=guess, epoch=EPOCH, estimate="round_trip_bias.South", **TWO_BODY)
    assert abs(errors_in_sigmas(result, {"round_trip_bias.South": 0.0})[0]) < 3
    assert np.all(np.abs(result.state - STATE) < 3.5 * np.sqrt(np.diag(result.covariance))[:6])
    assert np.linalg.norm(result.state[:3] - STATE[:3]) < 5


@pytest.mark.parametrize(
    ("measurement", "settings", "message"),
    [
        (Altimeter(TIMES, TIMES), {"epoch": EPOCH}, r"shape \(n, k\)"),
        (
            Altimeter(TIMES, np.where(TIMES == 600, np.nan, 1.0)[:, None]),
            {"epoch": EPOCH},
            "row 3 of Altimeter",
        ),
        (Altimeter(TIMES, TIMES[:, None]), {}, "Set epoch"),
    ],
)
def test_a_faulty_measurement_is_refused(measurement, settings, message):
    with pytest.raises(jaxorb.InputError, match=message):
        fitting.fit(measurement, **settings)
