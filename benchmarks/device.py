"""Propagations, Jacobians and default fits per second, on whatever device JAX finds. The data are simulated.

python benchmarks/device.py [WIDTH ...]

Each is of a day in low orbit at degree 20, with every usual force; a fit has about 100 positions. Each is
checked against the host's result, which the CPU computes. It needs no data file and no network.
"""

import json
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

import fitting
import jaxorb
from fitting.estimators.many import solve_many
from fitting.estimators.minimise import Minimiser
from fitting.problem.padding import padded_alike
from fitting.problem.stack import stacked
from jaxorb._tools.devices import local_devices

SETTINGS, ARCS = {"degree": 20, "mass": 400.0, "area": 2.0}, 4
EPOCH = jaxorb.Epoch.parse("2024-03-01T00:00:00 UTC")


def arc(number: int) -> fitting.Data:
    orbit = jaxorb.Orbit.from_elements(
        a=6850e3 + 3e4 * number, e=0.002, i=0.9 + 0.2 * number, node=number, epoch=EPOCH + 3e4 * number
    )
    plan = {"span": 86400 - 600 * number, "step": 800 + 20 * number, "seed": number}
    truth = fitting.simulate([], orbit=orbit, simulate=plan, storm_time=True, **SETTINGS)
    return fitting.read(truth, **SETTINGS)


def timed(work: Callable[[], Any], width: int) -> tuple[Any, dict[str, float]]:
    """The first call compiles."""
    times = [time.perf_counter()]
    for _ in range(2):
        found = jax.device_get(work())
        times.append(time.perf_counter())
    first, second = np.diff(times)
    return found, {"width": width, "per_second": width / second, "seconds_compiling": first - second}


def rows(widths: list[int]) -> Iterator[dict[str, Any]]:
    with jax.default_device(jax.devices("cpu")[0]):
        data = [arc(number) for number in range(ARCS)]
        problems = padded_alike([fitting.prepare(own) for own in data])
        starts, fits = [own.evaluate(own.x0) for own in problems], [fitting.fit(own) for own in data]
    propagate = jax.jit(jax.vmap(lambda own: own.residuals_at(own.x0)[0]))
    differentiate = jax.jit(jax.vmap(lambda own: own.differentiate(own.x0).jacobians[0]))
    for width in widths:
        members = [problems[k % ARCS] for k in range(width)]
        stack = jax.device_put(stacked(members), local_devices()[0])
        found, figures = timed(lambda stack=stack: propagate(stack), width)
        apart = max(np.abs(own - host.residuals[0]).max() for own, host in zip(found, starts, strict=False))
        yield {"work": "propagations", **figures, "metres_from_host": apart}
        found, figures = timed(lambda stack=stack: differentiate(stack), width)
        pairs = zip(found, (host.jacobians[0] for host in starts), strict=False)
        apart = max(
            (np.abs(own - host).max(axis=(0, 1)) / np.abs(host).max(axis=(0, 1))).max() for own, host in pairs
        )
        yield {"work": "jacobians", **figures, "share_from_host": apart}
        found, figures = timed(
            lambda own=members: solve_many(own, Minimiser(), len(own), local_devices()), width
        )
        changes = [
            (own.x[:6] - host.state, host.covariance[:6, :6]) for own, host in zip(found, fits, strict=False)
        ]
        apart = max(np.sqrt(change @ np.linalg.solve(covariance, change)) for change, covariance in changes)
        converged = all(own.state.converged for own in found)
        yield {"work": "fits", **figures, "sigmas_from_host": apart, "converged": converged}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    device = local_devices()[0]
    print(json.dumps({"device": device.device_kind, "devices": len(local_devices()), "jax": jax.__version__}))
    for row in rows([*map(int, sys.argv[1:])] or ([2, 8] if device.platform == "cpu" else [16, 256])):
        print(json.dumps(row), flush=True)
