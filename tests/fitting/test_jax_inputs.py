"""What JAX users hand to a problem. The positions are simulated."""

import jax
import numpy as np
import pytest

import fitting
import jaxorb

ORBIT = jaxorb.Orbit.from_elements(a=8000e3, e=0.01, i=1.0, epoch="2024-03-01T00:00:00 UTC")
CASE = {"orbit": ORBIT, "forces": "j2", "sigma": 2.0}


@pytest.fixture(scope="module")
def problem():
    data = fitting.simulate([], simulate={"span": "6h", "step": "2min"}, **CASE)
    return fitting.prepare(data, estimate=["j2"], **CASE)


@pytest.fixture(scope="module")
def loss(problem):
    return float(problem.loss(problem.start))


def test_jit_takes_a_bound_method(problem):
    assert jax.jit(problem.loss).trace(problem.start).out_info.shape == ()
    assert jax.jit(problem.predict).trace(problem.start).out_info["position"].shape == (181, 3)
    assert jax.jit(problem.model.acceleration).trace(0.0, *ORBIT.state.reshape(2, 3)).out_info.shape == (3,)
    assert problem.loss == problem.loss != problem.predict and "Half the sum" in problem.loss.__doc__


def test_float32_values_are_refused(problem):
    with pytest.raises(jaxorb.InputError, match="state is float32"):
        problem.loss(jax.tree.map(lambda value: np.asarray(value, np.float32), problem.start))


def test_a_model_of_another_epoch_is_refused_or_gives_nan(problem):
    other = jaxorb.earth_model(jaxorb.Orbit(ORBIT.state, "2020-03-01T00:00:00 UTC"), 21600, preset="j2")
    with pytest.raises(jaxorb.InputError, match="epoch is 2020-03-01"):
        problem.with_model(other)
    gm = jax.jit(lambda model: problem.with_model(model).model.body.gm)
    assert np.isnan(gm(other)) and gm(problem.model) == problem.model.body.gm


def test_a_new_value_of_an_estimated_parameter_is_its_start(problem):
    assert problem.with_model(problem.model.replace(j2=1e-3)).start["j2"] == 1e-3


@pytest.mark.slow
def test_nan_of_no_weight_leaves_the_loss_alone(problem, loss):
    observed, weights = np.array(problem.observed["position"]), np.array(problem.weights["position"])
    share = np.sum((problem.weighted_residuals(problem.start)[15:18]) ** 2) / 2
    observed[5], weights[5] = np.nan, 0.0
    masked = problem.with_weights({"position": weights}).with_observed({"position": observed})
    assert masked.loss(problem.start) == pytest.approx(loss - float(share), rel=1e-12)


def test_a_traced_epoch_is_refused_with_advice():
    def start(epoch):
        return jaxorb.Orbit(ORBIT.state, epoch).instant

    seconds = np.arange(3) * 600.0
    for function, argument in (start, ORBIT.epoch + seconds), (lambda s: start(ORBIT.epoch + s), seconds):
        with pytest.raises(jaxorb.InputError, match="Stack Orbits"):
            jax.eval_shape(jax.vmap(function), argument)
