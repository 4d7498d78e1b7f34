"""Compiled programs that host code calls. They are kept on disk, so a later run need not even trace."""

import functools
import os
import pickle
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxorb._tools import cache
from jaxorb._tools.devices import local_devices, on_all_cores

try:
    from jax.experimental import serialize_executable
except ImportError:  # then nothing is kept
    serialize_executable = None  # type: ignore[assignment]

_KNOWN_CLASSES = re.compile(r"(jaxorb|fitting|diffrax|builtins)\b")
# JAX's settings that change what a function compiles to.
_SETTINGS = ("jax_enable_x64", "jax_default_matmul_precision", "jax_disable_most_optimizations")
_DEBUGGING = ("jax_disable_jit", "jax_debug_nans", "jax_debug_infs")
# XLA keeps to 256 bits even on a processor that has wider vectors, which sum a gravity field faster.
_WIDE_VECTORS: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512}
_PLAIN = (bool, int, float, str, type(None))
_ARRAYS = (jax.Array, np.ndarray, np.generic)


@dataclass(frozen=True)
class Holding:
    """A program with the arrays of its first argument. It takes the other arguments."""

    executable: Callable[[list], Any]
    held: list

    def __call__(self, *rest: Any) -> Any:
        return self.executable([*self.held, *jax.tree.leaves(rest)])


class Program:
    """`equinox.filter_jit` for a pure function of positional arguments. When traced, it is just that."""

    def __init__(self, function: Callable[..., Any]):
        self.function, self.jitted = function, eqx.filter_jit(function)
        self.ready: dict[Any, Callable[[list], Any]] = {}
        functools.update_wrapper(self, function)

    def __call__(self, *arguments: Any) -> Any:
        arrays, key = _split(arguments)
        if key is None:
            return self.jitted(*arguments)
        if (executable := self.ready.get(key)) is None:
            executable = self._make(key, arguments)
        return executable(arrays)

    def prepare(self, calls: Sequence[tuple]) -> list[Callable[..., Any]]:
        """Load or compile it for each of these `calls`, on every core.

        Each function that comes back holds its call's first argument. It takes other arrays like the rest,
        and saves looking the program up again.
        """
        splits = list(map(_split, calls))
        _make_all([(self, call, key) for call, (_, key) in zip(calls, splits, strict=True)])

        def holding(call: tuple, arrays: list, key: Any) -> Callable[..., Any]:
            if key is None:
                return functools.partial(self.jitted, call[0])
            return Holding(self.ready[key], arrays[: len(arrays) - len(jax.tree.leaves(call[1:]))])

        return [holding(call, *split) for call, split in zip(calls, splits, strict=True)]

    def _make(self, key: Any, arguments: tuple) -> Callable[[list], Any]:
        structure, kinds, device, settings = key
        name = f"{self.function.__module__}.{self.function.__qualname__}"
        machine = (
            f"{device.client.platform_version} {device.device_kind} {device.id} {os.environ.get('XLA_FLAGS')}"
        )
        description = f"{name} {structure} {kinds} {settings} {machine}"
        keepable = serialize_executable and " at 0x" not in description and _is_ours(structure)
        found = _loaded(description, device) if keepable else None
        if found is None:
            *found, uses_lapack = _compiled(self.function, arguments)
            with suppress(Exception):  # a program that cannot be kept still runs
                # One that came from JAX's own cache would be written without its machine code.
                if keepable and cache.folder() and not jax.config.values["jax_compilation_cache_dir"]:
                    cache.write(
                        description,
                        pickle.dumps((serialize_executable.serialize(found[0]), found[1], uses_lapack)),
                    )
        compiled, outline = found
        leaves, shape = jax.tree.flatten(outline)

        def executable(arrays: list) -> Any:
            results = iter(compiled(*arrays))
            return jax.tree.unflatten(shape, [next(results) if leaf is ... else leaf for leaf in leaves])

        return self.ready.setdefault(key, executable)


def program(function: Callable[..., Any]) -> Program:
    _PROGRAMS.append(made := Program(function))
    return made


def prepare_all(calls: Sequence[tuple]) -> None:
    """Load or compile programs on every core. Each call is a program followed by its arguments."""
    _make_all([(call[0], call[1:], _split(call[1:])[1]) for call in calls])


def _make_all(calls: Sequence[tuple[Program, tuple, Any]]) -> None:
    missing = {(own, key): arguments for own, arguments, key in calls if key and key not in own.ready}
    on_all_cores(lambda pair: pair[0]._make(pair[1], missing[pair]), missing)


def forget_programs() -> None:
    """Free the memory of all that are loaded."""
    for each in _PROGRAMS:
        each.ready.clear()


_PROGRAMS: list[Program] = []


def _split(arguments: tuple) -> tuple[list, Any]:
    """The arrays, and all else that tells programs apart: None where `jit` must serve."""
    leaves, structure = jax.tree.flatten(arguments)
    settings, arrays, kinds = jax.config.values, list[Any](), list[Any]()
    device = settings["jax_default_device"]
    device = device if isinstance(device, jax.Device) else local_devices()[0]
    for leaf in leaves:
        if type(leaf) in _PLAIN:
            kinds.append((type(leaf), leaf))
            continue
        if not isinstance(leaf, _ARRAYS):  # such as a function, which may close over anything
            return [], None
        if isinstance(leaf, jax.Array) and (
            isinstance(leaf, jax.core.Tracer) or leaf.sharding.device_set != {device}
        ):
            return [], None
        arrays.append(leaf)
        kinds.append((leaf.shape, leaf.dtype))
    under_jit = isinstance(jax.lax.neg(np.int32(0)), jax.core.Tracer)
    if under_jit or any(settings.get(name) for name in _DEBUGGING):
        return [], None
    return arrays, (structure, tuple(kinds), device, tuple(map(settings.get, _SETTINGS)))


def _is_ours(structure: Any) -> bool:
    """A user's class can change while its name stays, so nothing that holds one is kept."""
    node = structure.node_data()
    return node is None or (
        bool(_KNOWN_CLASSES.match(node[0].__module__)) and all(map(_is_ours, structure.children()))
    )


def _loaded(description: str, device: Any) -> Any:
    with suppress(Exception):  # whatever cannot be loaded is compiled again
        if stored := cache.read(description):
            (code, inputs, outputs), outline, uses_lapack = pickle.loads(stored)
            if uses_lapack:  # its routines are registered while lowering, which a kept program skips
                jax.jit(jax.lax.linalg.lu).lower(np.eye(2))
            return serialize_executable.deserialize_and_load(
                code, inputs, outputs, backend=device.client, execution_devices=[device]
            ), outline
    return None


def _compiled(function: Callable[..., Any], arguments: tuple) -> tuple[Any, Any, bool]:
    """The function from and to lists of arrays, the outline of its result, and whether it calls LAPACK."""
    (leaves, structure), outlines = jax.tree.flatten(arguments), []

    def on_arrays(*arrays: Any) -> list:
        remaining = iter(arrays)
        result = function(
            *jax.tree.unflatten(
                structure, [next(remaining) if isinstance(leaf, _ARRAYS) else leaf for leaf in leaves]
            )
        )
        outlines.append(jax.tree.map(lambda leaf: ... if eqx.is_array(leaf) else leaf, result))
        return [leaf for leaf in jax.tree.leaves(result) if eqx.is_array(leaf)]

    on_arrays.__name__ = function.__name__
    shapes = [jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves if isinstance(leaf, _ARRAYS)]
    lowered = jax.jit(on_arrays).lower(*shapes)
    return lowered.compile(_WIDE_VECTORS), outlines[0], "@lapack" in lowered.as_text()
