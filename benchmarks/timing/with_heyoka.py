"""heyoka's Taylor integrator, in units of the Earth's radius and gm."""

import math
import os
import time

import heyoka as hy
import numpy as np

from timing import cases
from timing.cases import DAY, GM, RADIUS, Case
from timing.ladder import Entrant, Outcome, Run, Unavailable

_TIME = math.sqrt(RADIUS**3 / GM)
_UNITS = np.repeat([RADIUS, RADIUS / _TIME], 3)
# The tolerance only sets the order, ceil(1 - ln(tolerance) / 2), so the ladder has a rung for each.
_LADDER = [math.exp(3 - 2 * order) for order in range(10, 20)]
_TIGHT = 1e-19

# Its caches would hide the time of compiling. They stay on only where JAX has one too.
hy.llvm_state.set_memcache_limit(0)
hy.llvm_state.set_diskcache_enabled(bool(os.environ.get("JAX_COMPILATION_CACHE_DIR")))


def _equations() -> list:
    x, y, z, vx, vy, vz = variables = hy.make_vars("x", "y", "z", "vx", "vy", "vz")
    square, spin = hy.sum([x * x, y * y, z * z]), cases.SPIN * _TIME
    oblate = -1.5 * cases.J2 * square**-2.5
    inward = oblate * (1 - 5 * z * z / square) - square**-1.5
    wx, wy = vx + spin * y, vy - spin * x
    thinning = hy.exp((cases.DENSITY_RADIUS - RADIUS * hy.sqrt(square)) * (1 / cases.SCALE_HEIGHT))
    strength = -0.5 * cases.CD * cases.AREA / cases.MASS * cases.DENSITY * RADIUS
    drag = strength * thinning * hy.sqrt(hy.sum([wx * wx, wy * wy, vz * vz]))
    pull = [inward * x + drag * wx, inward * y + drag * wy, (inward + 2 * oblate) * z + drag * vz]
    return list(zip(variables, [vx, vy, vz, *pull], strict=True))


def entrants(case: Case) -> list[Entrant]:
    if case.degree is not None:
        raise Unavailable("other forces: it has a neural fit for NRLMSISE-00, and series for DE440")
    system = hy.var_ode_sys(_equations(), hy.var_args.vars) if case.jacobian else _equations()
    setup: dict[str, float] = {}

    def prepare(tolerance: float) -> Run:
        start = time.perf_counter()
        # Compact mode would compile sooner, but runs three times slower.
        integrator = hy.taylor_adaptive(system, case.orbit.state() / _UNITS, tol=tolerance, fast_math=True)
        setup["compile_seconds"] = time.perf_counter() - start
        first = integrator.state.copy()

        def run() -> Outcome:
            integrator.time, integrator.state[:] = 0.0, first
            integrator.propagate_until(DAY / _TIME)
            last = integrator.state
            jacobian = last[6:].reshape(6, 6) * _UNITS[:, None] / _UNITS if case.jacobian else None
            return Outcome(last[None, :6] * _UNITS, jacobian)

        return run

    return [Entrant("Taylor", _LADDER, prepare, _TIGHT, setup=setup)]
