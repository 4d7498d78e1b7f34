"""One segment of an orbit, by Picard iteration on all its nodes at once."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxorb._tools.nodes import Nodes
from jaxorb._tools.vectors import cross, dot, norm
from jaxorb.forces.total import ForceSum
from jaxorb.solvers.dynamics import Dynamics
from jaxorb.solvers.linking import linked, small_product

MOST_ITERATIONS = 30
_MOST_PASSES = 6
_ROUNDING = 4e-16
LEAST_SHARE = 1e-5
# What a pass leaves undone barely changes the energy, so it grows far less than the allowance assumes.
_PASS_SLACK = 30


class Budget(NamedTuple):
    """A position error of `tolerance` metres, to be spread over `duration` seconds."""

    tolerance: Array
    duration: Array


class Verdict(NamedTuple):
    """How a segment went. Places are fractions of its length."""

    error: Array  #: truncation error over what is allowed; infinite if the iterations did not converge
    iterations: Array  #: the most that one pass needed
    up_until: Array  #: the last node before an impact
    down_by: Array  #: the first node after one; infinite if there is none


class _Allowance(NamedTuple):
    """The error allowed in each variable at a segment's end, from where it grows, and inside it."""

    at_end: Array
    inside: Array


class _Pass(NamedTuple):
    y: Array
    rates: Array
    smooth_rates: Array  # with the approximate force model alone
    held: Array  # what that leaves out: (band-limited or not, 3, node)
    change: Array
    iterations: Array
    number: Array
    done: Array


def solve_segment(
    dynamics: Dynamics, nodes: Nodes, budget: Budget, start: Array, length: Array, y0: Array
) -> tuple[Array, Verdict]:
    """The Chebyshev series (variable, term) of `y` over `length` seconds from `start`, and its quality.

    Picard iterations use an approximate force model. The full one is evaluated once a pass, and what
    it adds is held through that pass's iterations.
    """
    t = start + length * (nodes.points + 1) / 2
    allowance = _allowance(dynamics, nodes, budget, start, length, y0)
    cheap, left_out = _split(dynamics, start + length / 2)

    def size(rates_change: Array) -> Array:
        at_end = jnp.abs(rates_change @ nodes.weights) / allowance.at_end
        inside = jnp.max(jnp.abs(rates_change), axis=1) / allowance.inside
        return jnp.max(jnp.maximum(at_end, inside)) * jnp.abs(length) / 2

    def integral(rates: Array) -> Array:
        return y0[:, None] + length / 2 * small_product(rates, nodes.integrate)

    def converge(y: Array, rates: Array, held: Array | None, goal: Array | float) -> tuple[Array, ...]:
        def iteration(carry: Any) -> Any:
            y, last_rates, _, last_change, count = carry
            rates = cheap.rates_at_nodes(t, y, held)
            hastened = dynamics.formulation.hasten(dynamics.gm, y, integral(rates), rates)
            rates = rates if hastened is None else hastened
            change = size(rates - last_rates)
            # The very first change is the two-body motion, which says nothing of the pace.
            pace = jnp.where(jnp.any(last_rates != 0), change, 0.0)
            return integral(rates), rates, _still_to_come(change, last_change), pace, count + 1

        first = y, rates, jnp.array(np.inf), jnp.array(0.0), jnp.array(0)
        y, rates, left, _, count = linked(
            lambda: lax.while_loop(lambda c: (c[2] > goal) & (c[4] < MOST_ITERATIONS), iteration, first)
        )
        return y, rates, count, left <= goal

    def one_pass(last: _Pass) -> _Pass:
        first = last.number == 0
        held = _once_if(~first, lambda: left_out(t, *dynamics.cartesian_at_nodes(t, last.y)), last.held)
        # The first pass only has to bring the path as near as the approximate model allows.
        y, rates, iterations, converged = converge(
            last.y, last.rates, held[0] + held[1], jnp.where(first, 1e6, 1.0)
        )
        change = size(rates - last.rates)
        done = ~first & (_still_to_come(change, jnp.where(last.number > 1, last.change, 0.0)) <= _PASS_SLACK)
        iterations = jnp.where(converged, jnp.maximum(iterations, last.iterations), MOST_ITERATIONS + 1)
        smooth_rates = jnp.where(first, rates, last.smooth_rates)
        return _Pass(y, rates, smooth_rates, held, change, iterations, last.number + 1, done)

    y = _guess(dynamics, start, y0, t)
    zero, none = jnp.zeros_like(y), jnp.zeros((2, 3, t.size))
    if cheap is dynamics:
        y, rates, iterations, converged = converge(y, zero, None, 1.0)
        last = _Pass(y, rates, rates, none, jnp.array(0.0), iterations, jnp.array(1), converged)
    else:
        last = _Pass(y, zero, zero, none, jnp.array(0.0), jnp.array(0), jnp.array(0), jnp.array(False))
        last = lax.while_loop(
            lambda p: ~p.done & (p.number < _MOST_PASSES) & (p.iterations <= MOST_ITERATIONS), one_pass, last
        )

    position, velocity = dynamics.cartesian_at_nodes(t, last.y)
    error = _truncation(nodes, last.smooth_rates, length, allowance)
    if cheap is not dynamics:
        rounding = max(force.rounding for force in dynamics.forces.forces)
        noise = rounding and rounding * jnp.max(jnp.abs(last.held[1]))
        error = jnp.maximum(
            error, _held_truncation(nodes, budget, length, last.held[1], noise, position, velocity)
        )
    sound = last.done & (last.iterations <= MOST_ITERATIONS) & jnp.all(jnp.isfinite(position))
    series = (
        length / 2 * small_product(last.rates, nodes.to_integral_series) + y0[:, None] * np.eye(t.size + 1)[0]
    )
    impact = _impact(dynamics, nodes, t, position, velocity * jnp.sign(length))
    return series, Verdict(jnp.where(sound, error, jnp.inf), last.iterations.astype(float), *impact)


def _still_to_come(change: Array, last_change: Array) -> Array:
    """The error left in an iteration whose last two steps were of these sizes."""
    return change * jnp.where(change < last_change, change / last_change, 1.0)


def _once_if(needed: Array, compute: Callable[[], Any], otherwise: Any) -> Any:
    """Like `lax.cond`, but under `vmap` it still skips the work when no member needs it."""
    return lax.while_loop(lambda c: c[0], lambda c: (jnp.array(False), compute()), (needed, otherwise))[1]


def _guess(dynamics: Dynamics, start: Array, y0: Array, t: Array) -> Array:
    formulation, gm = dynamics.formulation, dynamics.gm
    if not formulation.broadcasts:
        return eqx.filter_vmap(lambda t: formulation.guess(gm, start, y0, t))(t).T
    return jnp.broadcast_to(formulation.guess(gm, start, y0, t).reshape(y0.size, -1), (y0.size, t.size))


def _split(dynamics: Dynamics, middle: Array) -> tuple[Dynamics, Callable[..., Array]]:
    """The dynamics with the approximate force model, and a function for what that leaves out."""
    offset = dynamics.forces.offset
    pairs = [(force, force.stand_in(middle + offset)) for force in dynamics.forces.forces]
    costly = [(force, approximation) for force, approximation in pairs if approximation is not force]

    def left_out(t: Array, position: Array, velocity: Array) -> Array:
        parts = [jnp.zeros_like(position)] * 2
        for force, approximation in costly:
            part = force.across_segment(t + offset, position, velocity)
            if approximation is not None:
                part = part - approximation.across_segment(t + offset, position, velocity)
            parts[not force.band_limited] += part
        return jnp.stack(parts)

    if not costly or dynamics.formulation.needs_potential:
        return dynamics, left_out
    approximate = ForceSum(
        tuple(approximation for _, approximation in pairs if approximation is not None), offset
    )
    return Dynamics(dynamics.formulation, dynamics.gm, approximate, dynamics.lowest_radius), left_out


def _allowance(
    dynamics: Dynamics, nodes: Nodes, budget: Budget, start: Array, length: Array, y0: Array
) -> _Allowance:
    formulation, gm = dynamics.formulation, dynamics.gm
    metres = formulation.metres_per_unit(gm, start, y0)
    growth = formulation.error_growth(gm, start, y0, budget.duration)
    rounding = _ROUNDING * (norm(dynamics.cartesian(start, y0)[0]) / metres + jnp.abs(y0))
    share = jnp.maximum(jnp.abs(length) / budget.duration, 1e-3 / (1 + growth) ** 0.5)
    at_end = jnp.maximum(budget.tolerance * share / (metres * growth), rounding)
    return _Allowance(at_end, jnp.maximum(budget.tolerance / metres, 10 * rounding))


def _truncation(nodes: Nodes, rates: Array, length: Array, allowance: _Allowance, noise: Any = 0.0) -> Array:
    """The error of the series, from how the rates' Legendre coefficients fall.

    Gauss quadrature is exact to twice the series' degree, so the error at the end follows from the
    same fall continued that far.
    """
    count = nodes.points.size
    middle_and_last = np.r_[count // 2 - 4 : count // 2, count - 4 : count]
    coefficients = jnp.abs(small_product(rates, nodes.to_legendre[:, middle_and_last])) * jnp.abs(length) / 2
    middle, last = jnp.max(coefficients.reshape(-1, 2, 4), axis=2).T
    fall = jnp.minimum(last / (middle + 1e-300), 1.0)
    # Coefficients at the level of rounding do not fall, and are no error.
    noise = (noise + 100 * _ROUNDING * jnp.max(jnp.abs(rates), axis=1)) * jnp.abs(length)
    last = jnp.maximum(last - noise, 0.0) / count
    return jnp.max(jnp.maximum(last * fall**2 / allowance.at_end, last * fall**0.25 / allowance.inside))


def _held_truncation(
    nodes: Nodes, budget: Budget, length: Array, held: Array, noise: Any, position: Array, velocity: Array
) -> Array:
    """The same for an acceleration: its error in speed grows along the track at three times that speed."""
    seconds_per_radian = jnp.max(norm(position) / norm(velocity))
    # Without a floor, no segment would be short enough to cross the faint step between two pieces of a table.
    share = jnp.maximum(jnp.abs(length) / budget.duration, LEAST_SHARE)
    at_end = budget.tolerance * share / (seconds_per_radian + 3 * budget.duration)
    along = dot(held, velocity) / norm(velocity)
    inside = budget.tolerance / seconds_per_radian * nodes.points.size / 8
    across = budget.tolerance * share / seconds_per_radian
    allowance = _Allowance(jnp.stack([at_end, across, across, across]), inside)
    return _truncation(nodes, jnp.concatenate([along[None], held]), length, allowance, noise)


def _impact(
    dynamics: Dynamics, nodes: Nodes, t: Array, position: Array, velocity: Array
) -> tuple[Array, Array]:
    """The nodes on each side of an impact, which may be a dip between two that are both above ground."""
    radius, momentum = norm(position), cross(position, velocity)
    p = dot(momentum, momentum) / dynamics.gm
    eccentricity = jnp.sqrt(jnp.abs(1 + p * (dot(velocity, velocity) / dynamics.gm - 2 / radius)))
    climbing = dot(position, velocity) > 0
    turned = climbing & ~jnp.concatenate([climbing[:1], climbing[:-1]])
    down = (radius < dynamics.lowest_radius) | (turned & (p / (1 + eccentricity) < dynamics.lowest_radius))
    for height in dynamics.forces.clearances(t, position).values():
        down |= height < 0
    places = (nodes.points + 1) / 2
    down_by = jnp.min(jnp.where(down, places, jnp.inf))
    return jnp.max(jnp.where(places < down_by, places, 0.0)), down_by
