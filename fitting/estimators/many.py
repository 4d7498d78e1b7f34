"""Many default fits at once: `vmap` of the traced fit, sharded over devices."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from fitting.estimators.minimise import Minimiser
from fitting.estimators.solve import TracedFit, traced_fit
from fitting.problem.problem import Problem
from fitting.problem.stack import stacked

_AXIS = "fits"
_LARGE = 2**19  # numbers


def solve_many(
    problems: Sequence[Problem], minimiser: Minimiser, width: int, devices: Sequence[Any]
) -> list[TracedFit]:
    """Of problems of one shape, `width` at a time. If a device runs out of memory, the width is halved."""
    mesh, found = Mesh(np.array(devices), (_AXIS,)), list[TracedFit]()
    shared = jax.tree.map(_is_shared, *problems)
    rest = eqx.filter(problems[0], shared)
    own = [eqx.filter(problem, shared, inverse=True) for problem in problems]
    each = -(-width // mesh.size)
    while len(found) < len(own):
        chunk = own[len(found) : len(found) + each * mesh.size]
        try:
            stack = stacked(chunk + chunk[-1:] * (each * mesh.size - len(chunk)))
            stack = jax.device_put(stack, NamedSharding(mesh, PartitionSpec(_AXIS)))
            fits = jax.device_get(sharded_fits(stack, rest, minimiser, mesh, devices[0].platform == "cpu"))
        except jax.errors.JaxRuntimeError as error:
            if "RESOURCE_EXHAUSTED" not in str(error) or each == 1:
                raise
            each //= 2
        else:
            found += [jax.tree.map(lambda leaf, k=k: leaf[k], fits) for k in range(len(chunk))]
    return found


def _is_shared(first: Any, *others: Any) -> bool:
    """What is no array, and a table such as the planets' ephemeris, whose copies would fill the device."""
    return not eqx.is_array(first) or (first.size > _LARGE and all(other is first for other in others))


@eqx.filter_jit
def sharded_fits(stack: Problem, rest: Problem, minimiser: Minimiser, mesh: Mesh, in_turn: bool) -> TracedFit:
    """`stack` holds the problems' arrays, and `rest` what they share. A CPU is quicker `in_turn`."""

    def one(arrays: Problem) -> TracedFit:
        return traced_fit(eqx.combine(arrays, rest), minimiser)

    each = (lambda own: jax.lax.map(one, own)) if in_turn else jax.vmap(one)
    split = PartitionSpec(_AXIS)
    return jax.shard_map(each, mesh=mesh, in_specs=split, out_specs=split, check_vma=False)(stack)
