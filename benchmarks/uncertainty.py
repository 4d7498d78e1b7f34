"""Checks of derivatives and covariances that are too slow for the tests. All data here are simulated.

python benchmarks/uncertainty.py [gradient] [hessian] [coverage] [posterior] [learned]
"""

import json
import sys
import time
from dataclasses import replace

import jax
import numpy as np

import fitting
import jaxorb
from fitting.determination import conclude
from fitting.estimation.parameters import ForceParameter, Prior
from fitting.estimation.problem import Problem
from fitting.estimation.solve import Plan, solve
from fitting.formats.records import Ephemeris
from fitting.preparation.observations import scene_of
from fitting.preparation.setup import Setup
from fitting.settings import Settings
from jaxorb import environment, forces
from jaxorb.environment.atmosphere import ExponentialAtmosphere
from jaxorb.propagation import Options
from jaxorb.sensitivity import partials

EPOCH, DAY = jaxorb.Epoch.parse("2024-03-01T00:00:00 UTC"), 86400.0
EARTH, J2, CD = jaxorb.Body.named("Earth"), 1.0826e-3, 2.2
ORBIT = jaxorb.Orbit.from_elements(a=6878e3, e=0.01, i=0.9, node=0.4, argp=0.7, epoch=EPOCH)
MODEL = jaxorb.Model(
    EARTH,
    {
        "gravity": forces.J2(J2, EARTH.gm, EARTH.radius),
        "drag": forces.Drag(ExponentialAtmosphere(1e-12, 6878e3, 6e4), CD, 2.0, 500.0),
    },
    EPOCH,
    max_segments=32,
)
PARAMETERS = ForceParameter("cd", "", CD, 10.0, "cd"), ForceParameter("j2", "", J2, 1e-5, "j2")
DATA = fitting.Data((), Settings())
SCENE = scene_of(DATA, EPOCH)


def gradient():
    """The cost of the gradient by every coefficient of a 20x20 field over a day, in propagations."""
    field = environment.GravityField.default().truncated(20)
    gravity = forces.Harmonics.from_field(field, environment.earth_rotation(EPOCH, 0.0, DAY))

    def final_x(coefficients, model):
        return jaxorb.propagate(ORBIT, model.replace(coefficients=coefficients), DAY).position(DAY)[0]

    arguments = gravity.coefficients, jaxorb.Model(EARTH, {"gravity": gravity}, EPOCH, max_segments=32)
    value, slope = jax.jit(final_x), jax.jit(jax.grad(final_x))
    seconds = np.min([[_cpu_seconds(f, *arguments) for f in (value, slope)] for _ in range(20)], axis=0)
    change = (
        1e-8 * np.random.default_rng(0).normal(size=gravity.coefficients.shape) * (gravity.coefficients != 0)
    )
    ahead, behind = (value(arguments[0] + sign * change, arguments[1]) for sign in (1, -1))
    return {
        "propagation_seconds": seconds[0],
        "gradient_seconds": seconds[1],
        "ratio": seconds[1] / seconds[0],
        "relative_error": float(abs(np.sum(slope(*arguments) * change) / ((ahead - behind) / 2) - 1)),
    }


def _cpu_seconds(function, *arguments):
    start = time.process_time()
    jax.block_until_ready(function(*arguments))
    return time.process_time() - start


def hessian():
    """`jax.hessian` through `propagate`, by the state, Cd and J2, against differences of the partials."""
    steps, span = np.array([100.0] * 3 + [0.1] * 3 + [1.0, 1e-5]), DAY / 4

    def changed(change):
        moved = change * steps
        return jaxorb.Orbit(ORBIT.state + moved[:6], EPOCH), MODEL.replace(cd=CD + moved[6], j2=J2 + moved[7])

    def final_x(change):
        return jaxorb.propagate(*changed(change), span, tolerance=1e-6).position(span)[0]

    def slope(change):
        return partials(*changed(change), span, ["cd", "j2"], tolerance=1e-6).matrix[0, 0] * steps

    expected = np.array([(slope(0.1 * axis) - slope(-0.1 * axis)) / 0.2 for axis in np.eye(8)])
    error = np.abs(jax.jit(jax.hessian(final_x))(np.zeros(8)) - expected)
    return {"worst_relative_error": float((error.max(axis=0) / np.abs(expected).max(axis=0)).max())}


def problem_of(times, positions, sigma, model=MODEL, parameters=PARAMETERS):
    block = SCENE.positions([Ephemeris("SIMULATED", SCENE.epochs(times), positions, "GCRF")], sigma)
    return Problem(model, EPOCH, (block,), parameters, Options())


def true_positions(times, cd=CD, j2=J2):
    problem = problem_of(times, np.ones((len(times), 3)), 1.0)
    return problem.motion(np.r_[ORBIT.state, cd, j2], problem.span).at(times)[0][:, :3]


def estimate_of(problem, **plan):
    """From a start that is 100 m off."""
    start = problem.start(np.asarray(ORBIT.state) + np.array([100.0, 0, 0, 0, 0, 0]))
    return solve(problem, start, Plan(**plan), lambda *_: None)


def result_of(estimate):
    return conclude(Setup(DATA, SCENE, estimate.problem), estimate, None, "the truth", [])


def coverage(runs=500, sigma=5.0, cd_sigma=0.3):
    """The mean squared Mahalanobis error of repeated fits to six hours of positions."""
    random, times = np.random.default_rng(1), np.arange(0.0, DAY / 4, 120.0)
    exact, truth = true_positions(times), np.r_[ORBIT.state, CD, J2]
    held = [Prior.independent([6], [CD], [cd_sigma])]
    others, squares = [0, 1, 2, 3, 4, 5, 7], []
    for _ in range(runs):
        noise = random.normal(0, sigma, exact.shape)
        free = estimate_of(problem_of(times, exact + noise, sigma))
        other_cd = true_positions(times, cd=random.normal(CD, cd_sigma))
        fixed = estimate_of(problem_of(times, other_cd + noise, sigma), considered=held)
        assert free.converged and fixed.converged
        error = (fixed.x - truth)[others]
        cases = (free.root, free.x - truth), (fixed.root[others], error), (fixed.formal_root[others], error)
        squares.append([_mahalanobis_squared(*case) for case in cases])
    white, considered, ignored = np.mean(squares, axis=0)
    return {
        "white_noise": {"parameters": 8, "mean": white},
        "wrong_fixed_cd": {"parameters": 7, "considered": considered, "ignored": ignored},
    }


def _mahalanobis_squared(root, error):
    sigmas = np.linalg.norm(root, axis=1)
    return float(np.sum(np.linalg.lstsq(root / sigmas[:, None], error / sigmas)[0] ** 2))


def posterior(sigma=5.0):
    """The sampled sigmas over the fit's."""
    times = np.arange(0.0, DAY / 4, 120.0)
    noise = np.random.default_rng(2).normal(0, sigma, (len(times), 3))
    result = result_of(estimate_of(problem_of(times, true_positions(times) + noise, sigma)))
    sampled = fitting.sample_posterior(result, draws=800)
    ratios = np.array(list(sampled.sigmas.values())) / np.sqrt(np.diag(result.covariance))
    return {
        "sigma_ratios": dict(zip(result.names, ratios.round(3).tolist(), strict=True)),
        "r_hat": float(sampled.r_hat.max()),
        "effective_samples": float(sampled.effective_samples.min()),
        "divergences": sampled.divergences,
    }


def learned(sigma=0.1):
    """Train on 12 hours with a force missing, and judge on the next 12."""
    times = np.arange(0.0, DAY, 120.0)
    trained, found = times < DAY / 2, {}
    held = [Prior.independent([6, 7], [0.0, J2], [1e-12, 1e-20])]
    parameters = replace(PARAMETERS[0], start=0.0), PARAMETERS[1]
    for name, cd, j2 in (("drag", CD, J2), ("drag and 0.01% of J2", CD, 1.0001 * J2)):
        problem = problem_of(times, np.ones((len(times), 3)), 1.0)
        states = problem.motion(np.r_[ORBIT.state, cd, j2], problem.span).at(times)[0]
        noisy = states[trained, :3] + np.random.default_rng(3).normal(0, sigma, (trained.sum(), 3))
        estimate = estimate_of(
            problem_of(times[trained], noisy, sigma, parameters=parameters), considered=held
        )
        training = fitting.learn_force(result_of(estimate), forces.LearnedForce.around(states[trained], 1e-6))

        points = times[~trained], *np.split(states[~trained].T, 2)
        missing = sum(f.acceleration(*points) for f in MODEL.replace(cd=cd, j2=j2 - J2).forces.values())
        left = training.model.learned.acceleration(*points) - missing
        before = problem.motion(estimate.x, problem.span).at(times[~trained])[0]
        after = jaxorb.propagate(training.orbit, training.model, DAY).state(times[~trained])
        errors = (np.linalg.norm((x - states[~trained])[:, :3]) / np.sqrt(len(x)) for x in (before, after))
        found[name] = {
            "recovered": float(1 - np.linalg.norm(left) / np.linalg.norm(missing)),
            "prediction_rms": dict(zip(("without", "with"), map(float, errors), strict=True)),
        }
    return found


if __name__ == "__main__":
    checks = {check.__name__: check for check in (gradient, hessian, coverage, posterior, learned)}
    if set(sys.argv[1:]) - checks.keys():
        sys.exit(__doc__)
    for name in sys.argv[1:] or checks:
        print(json.dumps({name: checks[name]()}), flush=True)
