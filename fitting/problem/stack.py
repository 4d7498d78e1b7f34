"""Arcs of one shape as one pytree, so that `vmap` takes them together."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import numpy as np

from fitting.problem.problem import Problem
from fitting.problem.strategy import Strategy


def anonymous(problem: Problem, whole: Problem) -> Problem:
    """Padded like `whole`, without the strategy and the stations' names that keep like problems apart."""
    padded = problem.padded(whole)
    return replace(
        padded, blocks=tuple(replace(block, site_names=()) for block in padded.blocks), strategy=Strategy()
    )


def by_shape(trees: Sequence[Any]) -> list[list[int]]:
    """The places of the trees that can be stacked together."""
    groups: dict[Any, list[int]] = {}
    for number, tree in enumerate(trees):
        leaves, structure = jax.tree.flatten(tree)
        kinds = ((leaf.shape, leaf.dtype) if eqx.is_array(leaf) else leaf for leaf in leaves)
        groups.setdefault((structure, *kinds), []).append(number)
    return list(groups.values())


def stacked(problems: Sequence[Problem]) -> Problem:
    """Every array gains a first axis."""
    return jax.tree.map(lambda *leaves: np.stack(leaves) if eqx.is_array(leaves[0]) else leaves[0], *problems)


def each(function: Callable[..., Any], *stacks: Any) -> Any:
    """`function` of each member of the `stacks`."""
    return eqx.filter_vmap(function)(*stacks)
