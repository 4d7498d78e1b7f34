"""Problems as one pytree, so that `vmap` takes them together."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import fields, is_dataclass, replace
from typing import Any

import equinox as eqx
import jax
import numpy as np

from fitting.problem.padding import padded_alike
from fitting.problem.problem import Problem
from fitting.problem.strategy import Strategy
from jaxorb.errors import InputError


def stack(problems: Iterable[Problem]) -> Problem:
    """One pytree whose arrays have a first axis over the `problems`, for `jax.vmap`.

    They may differ in epoch, span, rows, kinds of measurement, stations and the gravity field's degree.
    Each gets rows of no weight, and the parameters of all: a force's that it lacks stays at its value.
    """
    problems = list(problems)
    if not problems or not all(type(problem) is Problem for problem in problems):
        raise InputError("stack takes one or more problems of one arc each, from fitting.prepare.")
    return stacked(jax.tree.map(_as_array, _in_one_shape(problems)))


def in_groups(problems: Sequence[Problem], first: int = 0) -> Iterator[tuple[range, list[Problem]]]:
    """The places of runs that can be stacked, each with its problems in one shape."""
    try:
        padded = _in_one_shape(problems)
    except InputError:
        if (half := len(problems) // 2) == 0:
            raise
        yield from (*in_groups(problems[:half], first), *in_groups(problems[half:], first + half))
    else:
        yield range(first, first + len(problems)), padded


def _in_one_shape(problems: Sequence[Problem]) -> list[Problem]:
    """A fit has laid out the process noise of its `result.problem`, which then cannot be padded."""
    fitted = any(problem.unknowns.coefficients for problem in problems)
    padded = list(problems) if fitted else padded_alike(problems)
    if len(groups := by_shape(padded)) > 1:
        place = next(_differences(padded[0], padded[other := groups[1][0]], "problem"), "their classes")
        advice = "Prepare them with the same settings" + ", and with no process_noise" * fitted
        raise InputError(f"problems 0 and {other} differ in {place}, which padding cannot mend. {advice}.")
    return padded


def _differences(first: Any, second: Any, path: str) -> Iterator[str]:
    if type(first) is type(second) and is_dataclass(first):
        for name in (field.name for field in fields(first)):
            yield from _differences(getattr(first, name), getattr(second, name), f"{path}.{name}")
    elif isinstance(first, Mapping) and isinstance(second, Mapping) and first.keys() == second.keys():
        for key in first:
            yield from _differences(first[key], second[key], f"{path}.{key}")
    elif isinstance(first, tuple | list) and type(first) is type(second) and len(first) == len(second):
        for key, *pair in zip(getattr(first, "_fields", range(len(first))), first, second, strict=True):
            yield from _differences(pair[0], pair[1], f"{path}.{key}")
    elif len(by_shape([first, second])) > 1:
        yield path


def _as_array(leaf: Any) -> Any:
    return np.asarray(leaf) if isinstance(leaf, int | float) else leaf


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
    """Every array gains a first axis. One that they all share is not copied."""

    def joined(first: Any, *others: Any) -> Any:
        if not eqx.is_array(first):
            return first
        shared = all(other is first for other in others)
        return np.broadcast_to(first, (len(problems), *first.shape)) if shared else np.stack([first, *others])

    return jax.tree.map(joined, *problems)


def each(function: Callable[..., Any], *stacks: Any) -> Any:
    """`function` of each member of the `stacks`."""
    return eqx.filter_vmap(function)(*stacks)
