"""The host driver, against closed forms, scipy, the references and the traced driver."""

import jax
import numpy as np
import pytest
from accuracy import measure_on_host
from numpy.testing import assert_allclose
from reference_cases import build, reference_cases
from scipy.integrate import solve_ivp

import jaxorb
from jaxorb import forces
from jaxorb.elements.kepler import kepler_state
from jaxorb.environment import ExponentialAtmosphere
from jaxorb.propagation import Options
from jaxorb.sensitivity.linearised import Linearised, OnHost, linearise, linearise_traced
from jaxorb.solvers import host, probes

EARTH = jaxorb.Body.named("Earth")
GM, RADIUS = float(EARTH.gm), float(EARTH.radius)
EMPTY = jaxorb.Model(EARTH, {})
LOW = jaxorb.Orbit.from_elements(6900e3, 0.01, 1.0, 0.3, 0.4, epoch="2024-03-01T00:00:00 UTC")


@pytest.mark.parametrize(
    ("a", "e", "i"),
    [(7e6, 0.0, 0.0), (7e6, 0.05, np.pi), (2.66e7, 0.74, 1.1), (2e8, 0.96, 0.5), (-2e7, 1.4, 2.0)],
)
def test_conics_both_ways(a, e, i):
    orbit, times = jaxorb.Orbit.from_elements(a, e, i, mean_anomaly=-0.2), np.linspace(-1e5, 3e5, 300)
    run = linearise(orbit, EMPTY, (-1e5, 3e5), (), Options())
    expected = np.asarray(kepler_state(GM, orbit.state, times)).T
    assert_allclose(run.at(times)[0], expected, rtol=0, atol=1e-4)
    assert_allclose(run.trajectory.state(times), expected, rtol=0, atol=1e-4)
    assert np.isnan(run.at(np.array([-1.1e5, 3.1e5]))[0]).all()


def test_a_year_holds_the_tolerance():
    orbit, times = jaxorb.Orbit.from_elements(4.2e7, 0.3, 1.0), np.linspace(0, 3.2e7, 400)
    run = linearise(orbit, EMPTY, (0.0, 3.2e7), (), Options(1e-2))
    assert len(run.legs[1].series) > 4 * host.WIDTH
    assert_allclose(run.at(times)[0], np.asarray(kepler_state(GM, orbit.state, times)).T, rtol=0, atol=1e-3)


@pytest.mark.slow
def test_gauss_equations_give_the_orbit_and_partials_of_the_ideal_elements():
    model, times = jaxorb.earth_model(LOW, 20000, preset="j2"), np.linspace(0, 2e4, 50)
    task = LOW, model, (0.0, 2e4), [{"j2": np.array(1e-6)}]
    ideal, gauss = (linearise(*task, Options(formulation=name)) for name in ("ideal", "gauss"))
    assert isinstance(gauss, OnHost)
    (states, partials), (expected, slopes) = gauss.at(times), ideal.at(times)
    assert_allclose(states, expected, rtol=0, atol=1e-5)
    sizes = np.abs(slopes).max(axis=(0, 1))
    assert_allclose(partials / sizes, slopes / sizes, rtol=0, atol=1e-9)


class Swell(jaxorb.AbstractForce):
    rate: jax.Array

    def acceleration(self, t, position, velocity):
        return 1e-9 * jax.numpy.sin(self.rate * t) * velocity


@pytest.mark.slow
def test_states_and_partials_match_the_traced_drivers():
    model = jaxorb.earth_model(LOW, (-3000, 20000), degree=4, without=["tides", "sun", "relativity"])
    model = model.with_forces(burn=forces.Burn(np.array([0.1, 2.0, -0.3]), 9000.0, 100.0), swell=Swell(1e-3))
    directions = [{name: np.array(1.0)} for name in ("cd", "cr", "mass", "gm", "c22", "body_gm", "rate")]
    directions.append({"delta_v": np.array([0.0, 1.0, 0.0])})
    task, times = (LOW, model, (-3000.0, 20000.0), directions), np.linspace(-3000, 20000, 200)
    states, partials = linearise(*task, Options()).at(times)
    expected, slopes = linearise_traced(*task, Options(1e-5)).at(times)
    assert_allclose(states, expected, rtol=0, atol=3e-4)
    sizes = np.abs(slopes[:, :3]).max(axis=(0, 1))
    assert_allclose(partials[:, :3] / sizes, slopes[:, :3] / sizes, rtol=0, atol=2e-5)


def test_a_nearby_run_as_the_first_guess_changes_nothing():
    model = jaxorb.earth_model(LOW, 20000, degree=4, without=["tides", "sun", "relativity"])
    near, times = linearise(LOW, model, (0.0, 2e4), (), Options()), np.linspace(0, 2e4, 50)
    for metres in (0.1, 100.0, 3e5):
        moved = jaxorb.Orbit(np.asarray(LOW.state) + metres * np.eye(6)[0], LOW.instant)
        alone, helped = (
            linearise(moved, model, (0.0, 2e4), (), Options(), guess).at(times)[0] for guess in (None, near)
        )
        assert_allclose(helped, alone, rtol=0, atol=5e-4)


def test_an_impact_is_timed_as_scipy_times_it():
    air = forces.Drag(ExponentialAtmosphere(1e-8, RADIUS + 1e5, 1e5, np.zeros(3)), 2.0, 1.0, 100.0)
    state = np.array([RADIUS + 2e5, 0, 0, 0, 7780.0, 0])

    def rates(_, y):
        radius = np.linalg.norm(y[:3])
        drag = 1e-10 * np.exp((RADIUS + 1e5 - radius) / 1e5) * np.linalg.norm(y[3:])
        return np.r_[y[3:], -GM * y[:3] / radius**3 - drag * y[3:]]

    def landed(_, y):
        return np.linalg.norm(y[:3]) - RADIUS

    landed.terminal = True
    expected = solve_ivp(rates, (0, 1e6), state, "DOP853", events=landed, rtol=1e-12, atol=1e-8).t[-1]
    task = jaxorb.Orbit(state), jaxorb.Model(EARTH, {"drag": air}), (0.0, 1e5), ()
    run = linearise(*task, Options(throw=False))
    assert run.trajectory.status == jaxorb.Status.IMPACT
    assert run.reached[1] == pytest.approx(expected, abs=0.01)
    with pytest.raises(jaxorb.PropagationError, match="impact"):
        linearise(*task, Options())


def test_a_span_beyond_the_tables_is_refused():
    with pytest.raises(jaxorb.PropagationError, match="leaves the model's tables"):
        linearise(LOW, jaxorb.earth_model(LOW, 600.0, preset="j2"), (0.0, 1e6), (), Options())


@pytest.mark.slow
@pytest.mark.parametrize(("name", "duration"), [("ignition", 0.0), ("ignition", 200.0), ("duration", 200.0)])
def test_the_partials_by_a_burns_time_match_differences(name, duration):
    model, times = (
        jaxorb.Model(EARTH, {"burn": forces.Burn(np.ones(3), 100.0, duration)}),
        np.array([250.0, 3000.0]),
    )
    found = linearise(LOW, model, (0.0, 3000.0), [{name: np.array(1.0)}], Options()).at(times)[1][..., 6]
    moved = (model.replace({name: np.asarray(model.parameter(name)) + step}) for step in (0.5, -0.5))
    later, earlier = (linearise(LOW, own, (0.0, 3000.0), (), Options()).at(times)[0] for own in moved)
    assert_allclose((found - later + earlier) * np.repeat([1, 1e3], 3), 0, atol=1e-3)  # the tolerance


class Switch(forces.AbstractForce):
    when: jax.Array

    def acceleration(self, t, position, velocity):
        return 1e-9 * velocity * (t > self.when)

    def breakpoints(self):
        return self.when[None]


def test_a_jump_that_moves_is_left_to_the_traced_driver():
    switched, times = jaxorb.Model(EARTH, {"switch": Switch(np.array(100.0))}), np.array([100.001])
    assert isinstance(linearise(LOW, switched, (0.0, 600.0), (), Options()), OnHost)
    run = linearise(LOW, switched, (0.0, 600.0), [{"when": np.array(1.0)}], Options())
    assert isinstance(run, Linearised)
    states, partials = run.at(times)
    assert_allclose(partials[0, 3:, 6], -1e-9 * states[0, 3:], rtol=1e-5)


def test_a_force_that_is_not_finite_is_an_error():
    with pytest.raises(jaxorb.PropagationError, match="not finite"):
        linearise(LOW, jaxorb.Model(EARTH, {"swell": Swell(np.nan)}), (0.0, 600.0), (), Options())


def test_a_new_model_compiles_only_its_forces():
    linearise(LOW, EMPTY, (0.0, 600.0), (), Options())
    before = len(host.settle.ready), len(host.partial_series.ready)
    model = jaxorb.earth_model(LOW, 20000, degree=4, without=["tides", "sun", "relativity"])
    assert linearise(LOW, model, (0.0, 2e4), [{"cd": np.array(1.0)}], Options(0.1)).complete
    assert (len(host.settle.ready), len(host.partial_series.ready)) == before


def test_a_nearby_run_evaluates_only_the_forces_that_changed(monkeypatch):
    model = jaxorb.earth_model(LOW, 20000, degree=4, without=["tides", "sun", "relativity"])
    near, called, run = linearise(LOW, model, (0.0, 2e4), (), Options()), [], probes.Forces._run
    monkeypatch.setattr(probes.Forces, "_run", lambda *given: called.append(given[2]) or run(*given))
    moved, times = jaxorb.Orbit(np.asarray(LOW.state) + 0.05 * np.eye(6)[0], LOW.instant), np.array([2e4])
    helped = linearise(moved, model.replace(cd=2.21), (0.0, 2e4), (), Options(), near)
    assert called == ["drag"]
    alone = linearise(moved, model.replace(cd=2.21), (0.0, 2e4), (), Options())
    assert np.linalg.norm(helped.at(times)[0] - near.at(times)[0]) > 0.8
    assert_allclose(helped.at(times)[0], alone.at(times)[0], rtol=0, atol=2e-5)


def test_the_references(shared):
    folder = shared / "reference"
    found = [measure_on_host(build(case, folder)) for case in reference_cases(folder)]
    errors = {case["name"]: case for case in found}
    assert len(errors) == 28
    for name, case in errors.items():
        metres, matrix = (
            (0.33, 1.3e-6)
            if name.endswith(("_drag", "_relativity", "_all")) and "x" in name
            else (2.5e-4, 4e-7)
        )
        assert case["position_error"] < metres and (case["stm_error"] or 0) < matrix, name
