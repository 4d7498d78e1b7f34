"""One segment of an orbit, by Picard iteration on all its nodes at once."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxorb._tools.nodes import Nodes
from jaxorb._tools.vectors import cross, dot, norm
from jaxorb.solvers.dynamics import Dynamics
from jaxorb.solvers.linking import linked, small_product

MOST_ITERATIONS = 30
_ROUNDING = 4e-16
_LEAST_SHARE = 1e-5
# Rounding is typically a quarter of its bound, and its sum over a segment's nodes an eighth of that.
_JITTER_LEFT = 1 / 32


class Budget(NamedTuple):
    """A position error of `tolerance` metres, to be spread over `duration` seconds."""

    tolerance: Array
    duration: Array


class Allowance(NamedTuple):
    """The error allowed in each variable at a segment's end, from where it grows, and inside it."""

    at_end: Array
    inside: Array
    #: The share of the radius by which the rounding of the variables moves the satellite.
    jitter: Array | float = 0.0


class Iterated(NamedTuple):
    rates: Array
    states: Array  #: (6, node), from which those rates were found
    iterations: Array  #: infinite if they did not converge


def iterate(
    dynamics: Dynamics,
    nodes: Nodes,
    allowance: Allowance,
    start: Array,
    length: Array,
    y0: Array,
    guess: tuple[Array, Array],
    goal: Array,
    best_pace: Array,
) -> Iterated:
    """From a `guess` of `y` and its rates at the nodes, until the error left is `goal` allowances.

    That error is the last change times the pace at which the changes fall, taken as `best_pace` at best.
    """
    t = node_times(nodes, start, length)

    def integral(rates: Array, rows: slice = slice(None)) -> Array:
        return y0[rows, None] + length / 2 * small_product(rates[rows], nodes.integrate)

    def iteration(carry: Any) -> Any:
        y, last_rates, _, last_change, count, _ = carry
        rates = dynamics.rates_at_nodes(t, y)
        after, rows = integral(rates), dynamics.formulation.fed_back
        if (fed_back := dynamics.formulation.two_body_feedback(dynamics.gm, y, after, rates)) is not None:
            rates = fed_back
            after = lax.dynamic_update_slice_in_dim(after, integral(rates, rows), rows.start or 0, 0)
        change = allowances(nodes, allowance, length, rates - last_rates)
        # The very first change is the two-body motion, which says nothing of the pace.
        pace = jnp.where(jnp.any(last_rates != 0), change, 0.0)
        left = change * jnp.where(change < last_change, jnp.maximum(change / last_change, best_pace), 1.0)
        return after, rates, left, pace, count + 1, jnp.concatenate(dynamics.cartesian_at_nodes(t, y))

    first = *guess, jnp.array(np.inf), jnp.array(0.0), jnp.array(0), jnp.zeros((6, t.size))
    _, rates, left, _, count, states = linked(
        lambda: lax.while_loop(lambda c: (c[2] > goal) & (c[4] < MOST_ITERATIONS), iteration, first)
    )
    return Iterated(rates, states, jnp.where(left <= goal, count, jnp.inf))


def node_times(nodes: Nodes, start: Any, length: Any) -> Any:
    return start + length * (nodes.points + 1) / 2


def allowances(nodes: Nodes, allowance: Allowance, length: Array, rates_change: Array) -> Array:
    """The size of a change in a segment's rates."""
    at_end = jnp.abs(rates_change @ nodes.weights) / allowance.at_end
    inside = jnp.max(jnp.abs(rates_change), axis=1) / allowance.inside
    return jnp.max(jnp.maximum(at_end, inside)) * jnp.abs(length) / 2


def first_guess(dynamics: Dynamics, start: Array, y0: Array, t: Array) -> Array:
    formulation, gm = dynamics.formulation, dynamics.gm
    if not formulation.broadcasts:
        return eqx.filter_vmap(lambda t: formulation.guess(gm, start, y0, t))(t).T
    return jnp.broadcast_to(formulation.guess(gm, start, y0, t).reshape(y0.size, -1), (y0.size, t.size))


def allowance_of(
    dynamics: Dynamics, budget: Budget, start: Array, length: Array, y0: Array, radius: Array, rates: Array
) -> Allowance:
    """For a segment that starts at about this `radius`, and has about these `rates`."""
    formulation, gm = dynamics.formulation, dynamics.gm
    metres = formulation.metres_per_unit(gm, start, y0)
    growth = formulation.error_growth(gm, start, y0, budget.duration)
    # After many revolutions the angle has lost digits, and so has every rate that depends on it.
    jitter = _ROUNDING * jnp.max(jnp.abs(y0) * metres) / radius
    rounding = _ROUNDING * (radius / metres + jnp.abs(y0)) + _JITTER_LEFT * jitter * jnp.max(
        jnp.abs(rates * length), axis=1
    )
    share = jnp.maximum(jnp.abs(length) / budget.duration, 1e-3 / (1 + growth) ** 0.5)
    at_end = jnp.maximum(budget.tolerance * share / (metres * growth), rounding)
    return Allowance(at_end, jnp.maximum(budget.tolerance / metres, 10 * rounding), jitter)


def truncation(nodes: Nodes, rates: Array, length: Array, allowance: Allowance, noise: Any = 0.0) -> Array:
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


def rough_truncation(
    nodes: Nodes, budget: Budget, length: Array, held: Array, noise: Any, position: Array, velocity: Array
) -> Array:
    """The same for an acceleration: its error in speed grows along the track at three times that speed."""
    seconds_per_radian = jnp.max(norm(position) / norm(velocity))
    # Without a floor, no segment would be short enough to cross the faint step between two pieces of a table.
    share = jnp.maximum(jnp.abs(length) / budget.duration, _LEAST_SHARE)
    at_end = budget.tolerance * share / (seconds_per_radian + 3 * budget.duration)
    at_end = jnp.maximum(at_end, _ROUNDING * jnp.max(norm(velocity)))
    along = dot(held, velocity) / norm(velocity)
    inside = budget.tolerance / seconds_per_radian * nodes.points.size / 8
    across = budget.tolerance * share / seconds_per_radian
    allowance = Allowance(jnp.stack([at_end, across, across, across]), inside)
    return truncation(nodes, jnp.concatenate([along[None], held]), length, allowance, noise)


def impact(
    dynamics: Dynamics, nodes: Nodes, t: Array, position: Array, velocity: Array, clearance: Array | float
) -> tuple[Array, Array]:
    """The nodes on each side of an impact, which may be a dip between two that are both above ground."""
    radius, momentum = norm(position), cross(position, velocity)
    p = dot(momentum, momentum) / dynamics.gm
    eccentricity = jnp.sqrt(jnp.abs(1 + p * (dot(velocity, velocity) / dynamics.gm - 2 / radius)))
    climbing = dot(position, velocity) > 0
    turned = climbing & ~jnp.concatenate([climbing[:1], climbing[:-1]])
    down = (radius < dynamics.lowest_radius) | (turned & (p / (1 + eccentricity) < dynamics.lowest_radius))
    for height in (clearance, *dynamics.forces.clearances(t, position).values()):
        down |= height < 0
    places = (nodes.points + 1) / 2
    down_by = jnp.min(jnp.where(down, places, jnp.inf))
    return jnp.max(jnp.where(places < down_by, places, 0.0)), down_by
