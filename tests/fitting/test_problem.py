"""`prepare`, and the problem as a pure function. All data are simulated."""

import jax
import numpy as np
import optimistix
import pytest
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose

import fitting
import jaxorb
from jaxorb import forces
from jaxorb.environment import ExponentialAtmosphere

pytestmark = pytest.mark.slow

KINDS = ["position", "range", "range_rate", "frequency", "azel", "radec"]
EARTH = jaxorb.Body.named("Earth")
ORBIT = jaxorb.Orbit.from_elements(7200e3, 0.02, 1.0, 2.9, 0.7, 0.3, epoch="2024-03-01T00:00:00 UTC")
MODEL = jaxorb.Model(
    EARTH,
    {
        "gravity": forces.J2(1.0826e-3, EARTH.gm, EARTH.radius),
        "drag": forces.Drag(ExponentialAtmosphere(1e-11, 7.2e6, 2e5), 2.2, 2.0, 500.0),
        "tide": forces.PlanetTide(0.3, 600.0, EARTH.gm, 1e-6, EARTH.radius, 7.29e-5),
    },
    max_segments=32,
)


@pytest.fixture(scope="module")
def everything(folder):
    """Every type of measurement at once, from Keplerian elements, Cd, J2 and a tidal lag."""
    case = {"orbit": ORBIT, "model": MODEL, "carrier": 2.2e9, "tolerance": 1e-6}
    data = fitting.simulate(
        folder / "stations.csv", simulate={"types": KINDS, "span": "6h", "step": 300}, **case
    )
    return fitting.prepare(
        data, types=KINDS, estimate=["cd", "j2", "tidal_lag"], elements="keplerian", **case
    )


def test_the_start_is_the_a_priori_orbit_and_the_models_values(everything):
    assert list(everything.start) == ["elements", "cd", "j2", "tidal_lag"]
    assert everything.names == ["a", "e", "i", "node", "argp", "mean_anomaly", "cd", "j2", "tidal_lag"]
    assert_allclose(
        everything.flatten(everything.start), [7200e3, 0.02, 1, 2.9, 0.7, 0.3, 2.2, 1.0826e-3, 600], rtol=1e-9
    )


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev], ids=["jacfwd", "jacrev"])
def test_partials_of_every_type_of_measurement_match_central_differences(everything, mode):
    start, steps = (
        everything.flatten(everything.start),
        np.array([1.0, 1e-5, 1e-5, 1e-5, 1e-5, 1e-5, 0.2, 1e-6, 10.0]),
    )

    def predict(flat):
        return everything.predict(everything.unflatten(flat))

    found = jax.jit(mode(predict))(start)
    assert sorted(found) == sorted(KINDS)
    for column, step in enumerate(np.diag(steps)):
        ahead, behind = predict(np.asarray(start) + step), predict(np.asarray(start) - step)
        for kind in KINDS:
            expected = (np.asarray(ahead[kind]) - np.asarray(behind[kind])) / (2 * steps[column])
            error = np.abs(np.asarray(found[kind])[..., column] - expected).max() / np.abs(expected).max()
            assert error < 1e-5, (kind, everything.names[column])


def test_the_hosts_chain_rule_gives_the_traced_partials(everything):
    """They differ by how the acceleration changes within the light time."""
    x = everything.x0
    on_host, traced = everything.evaluate(x), everything.differentiate(x)
    for block, first, second in zip(everything.blocks, on_host.jacobians, traced.jacobians, strict=True):
        scale = np.abs(first).max(axis=(0, 1))
        assert_allclose(first / scale, second / scale, rtol=0, atol=1e-5, err_msg=block.kind)
    assert_allclose(everything.weigh(x, on_host.residuals), everything.weigh(x, traced.residuals), atol=1e-4)


def test_the_loss_is_half_the_weighted_sum_of_squares_with_the_priors(folder):
    problem = fitting.prepare(folder / "case.toml", prior={"j2": 1e-5})
    values = problem.start | {"j2": 1.13e-3}
    residuals = np.asarray(problem.residuals(values)["position"])
    assert_allclose(
        residuals, problem.observed["position"] - np.asarray(problem.predict(values)["position"]), atol=1e-8
    )
    assert problem.loss(values) == pytest.approx((np.sum((residuals / 2.0) ** 2) + 3.0**2) / 2, rel=1e-12)
    exact = problem.with_observed({"position": problem.predict(values)["position"]})
    assert exact.loss(values) == pytest.approx(4.5)


@pytest.mark.parametrize("elements", ["keplerian", "equinoctial", "ideal"])
@pytest.mark.parametrize(("e", "i"), [(0.1, 1.0), (0.0, 0.0), (0.0, np.pi)])
def test_every_set_of_elements_gives_the_same_orbit_with_finite_derivatives(folder, elements, e, i):
    orbit = jaxorb.Orbit.from_elements(8e6, e, i, 0.3, 0.4, 0.5, epoch=ORBIT.epoch)
    positions = {
        "epoch_utc": ORBIT.epoch + np.arange(3.0),
        **dict(zip(["x_m", "y_m", "z_m"], orbit.state[:3], strict=True)),
    }
    problem = fitting.prepare(
        positions, frame="GCRF", forces="j2", estimate="j2", orbit=orbit, elements=elements
    )
    assert_allclose(problem.vector(problem.start)[:6], orbit.state, rtol=0, atol=1e-6)
    slopes = np.asarray(state_by_elements(problem, problem.start)["elements"])[:6]
    assert np.isfinite(slopes).all()
    if elements != "keplerian" or e:
        scaled = slopes / np.repeat([8e6, 7e3], 3)[:, None]
        assert np.linalg.cond(scaled / np.linalg.norm(scaled, axis=0)) < 100


state_by_elements = jax.jit(jax.jacfwd(lambda problem, values: problem.vector(values), 1))


def test_whitened_variables_have_unit_covariance(result):
    to_values, z = result.problem.whiten(result.values)
    assert z.shape == (7,) and not z.any()
    axes = np.asarray(jax.jacfwd(lambda z: result.problem.flatten(to_values(z)))(z))
    sigmas = np.sqrt(np.diag(result.covariance))
    assert_allclose(
        axes @ axes.T / np.outer(sigmas, sigmas), result.covariance / np.outer(sigmas, sigmas), atol=1e-6
    )


def test_an_optimistix_solver_runs_on_the_residuals(folder, result):
    problem = fitting.prepare(folder / "case.toml")
    to_values, z = problem.whiten(problem.start)
    solver = optimistix.LevenbergMarquardt(rtol=1e-6, atol=1e-2)
    found = optimistix.least_squares(lambda z, _: problem.residuals(to_values(z)), solver, z)
    gap = np.asarray(problem.flatten(to_values(found.value))) - np.asarray(
        result.problem.flatten(result.values)
    )
    assert np.linalg.norm(np.linalg.solve(result.estimate.formal_root, gap)) < 0.05


@pytest.mark.parametrize(
    ("use", "message"),
    [
        (lambda p: p.loss({"state": np.zeros(6)}), "a dict of .'state', 'j2'"),
        (lambda p: p.predict(ravel_pytree(p.start)[0]), "a dict of"),
        (lambda p: p.residuals(p.start | {"state": np.zeros((2, 6))}), "use jax.vmap"),
        (lambda p: p.with_observed({"range": np.zeros((3, 1))}), 'unknown measurement type "range"'),
        (lambda p: p.with_observed({"position": np.zeros((3, 3))}), r"shape \(181, 3\)"),
        (lambda p: fitting.least_squares(p, optimizer="newton"), "unknown optimizer"),
    ],
)
def test_misuse_is_explained(result, use, message):
    with pytest.raises(jaxorb.InputError, match=message):
        use(result.problem)


def test_settings_that_prepare_cannot_honour_are_not_ignored(folder):
    with pytest.raises(jaxorb.InputError, match='Did you mean "keplerian"'):
        fitting.prepare(folder / "case.toml", elements="kepler")
    with pytest.raises(jaxorb.InputError, match="solves nothing"):
        fitting.prepare(folder / "case.toml", optimizer="adam")
    assert fitting.prepare(folder / "case.toml", loss="huber").strategy.loss == "huber"  # for solve
