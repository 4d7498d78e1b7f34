"""Many problems at once: `vmap` of the traced solver, sharded over devices."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from fitting.estimators.least_squares import least_squares
from fitting.estimators.solution import Solution
from fitting.estimators.steps import Optimizer
from fitting.problem.problem import Problem
from fitting.problem.stack import by_shape, stacked

_AXIS = "fits"
_LARGE = 2**19  # numbers


def solve_many(
    problems: Sequence[tuple[Problem, Optimizer]], width: int, devices: Sequence[Any]
) -> list[Solution]:
    """Each from its own start. Those of one shape go `width` at a time, in calls padded to that width."""
    mesh = Mesh(np.array(devices), (_AXIS,))
    size, groups, solutions = -(-width // mesh.size) * mesh.size, by_shape(problems), dict[int, Solution]()
    for numbers in (group[k : k + size] for group in groups for k in range(0, len(group), size)):
        own = [problems[number][0] for number in numbers]
        shared = jax.tree.map(_is_one_large_table, *own)
        tables, own = eqx.filter(own[0], shared), [eqx.filter(each, shared, inverse=True) for each in own]
        arrays, rest = eqx.partition(stacked(own + own[-1:] * (size - len(own))), eqx.is_array)
        rest = eqx.combine(rest, tables)
        arrays = jax.device_put(arrays, NamedSharding(mesh, PartitionSpec(_AXIS)))
        found = jax.device_get(sharded_fits(arrays, rest, problems[numbers[0]][1], mesh))
        solutions |= {number: jax.tree.map(lambda x, k=k: x[k], found) for k, number in enumerate(numbers)}
    return [solutions[number] for number in range(len(problems))]


def _is_one_large_table(first: Any, *others: Any) -> bool:
    """As the planets' ephemeris is, of which a copy for each fit would fill the device."""
    return eqx.is_array(first) and first.size > _LARGE and all(other is first for other in others)


@eqx.filter_jit
def sharded_fits(stack: Problem, rest: Problem, optimizer: Optimizer, mesh: Mesh) -> Solution:
    """`stack` holds the problems' arrays, and `rest` what they share."""
    each = jax.vmap(lambda arrays: least_squares(eqx.combine(arrays, rest), None, optimizer))
    split = PartitionSpec(_AXIS)
    return jax.shard_map(each, mesh=mesh, in_specs=split, out_specs=split, check_vma=False)(stack)
