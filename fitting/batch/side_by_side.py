"""Several fits at once, whose propagations and Jacobians are gathered into one vmapped, sharded call.

A fit is host code around a compiled program. Each runs in a thread of its own, which waits when it needs
that program. Once all are waiting, the largest set of like requests is stacked and answered together.
"""

import contextvars
import queue
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxorb.errors import collected_warnings
from jaxorb.linearised import DISPATCH

T = TypeVar("T")
_AXIS = "fits"


class _Request(NamedTuple):
    function: Callable[..., Any]
    arguments: tuple[Any, ...]
    answer: Future

    @property
    def kind(self) -> Any:
        """Equal for requests that one compiled program serves."""
        leaves, structure = jax.tree.flatten(self.arguments)
        return self.function, structure, *((x.shape, x.dtype) if eqx.is_array(x) else x for x in leaves)


def side_by_side(tasks: Sequence[Callable[[], T]], width: int, devices: Sequence[Any]) -> list[T]:
    """The results of up to `width` tasks. Every call is padded to that width, so none compiles anew."""
    mesh = Mesh(np.array(devices), (_AXIS,))
    size = -(-width // mesh.size) * mesh.size
    inbox: queue.SimpleQueue[_Request | None] = queue.SimpleQueue()
    results: list[Future] = [Future() for _ in tasks]

    def ask(function: Callable[..., Any], *arguments: Any) -> Any:
        inbox.put(request := _Request(function, arguments, Future()))
        return request.answer.result()

    def work(task: Callable[[], T], result: Future) -> None:
        DISPATCH.set(ask)
        _settle([result], lambda: [task()])
        inbox.put(None)

    with collected_warnings():
        waiting: dict[Any, list[_Request]] = {}

        def await_one() -> None:
            if request := inbox.get():
                waiting.setdefault(request.kind, []).append(request)

        # Threads take turns, so that the small programs they share are compiled only once.
        for pair in zip(tasks, results, strict=True):
            threading.Thread(target=contextvars.copy_context().run, args=(work, *pair), daemon=True).start()
            await_one()
        while waiting:
            requests = waiting.pop(max(waiting, key=lambda kind: len(waiting[kind])))
            _settle([r.answer for r in requests], lambda r=requests: _answers(r, size, mesh), await_one)  # type: ignore[misc]
    return [result.result() for result in results]


def _settle(futures: list[Future], compute: Callable[[], list], after_each: Callable = lambda: None) -> None:
    """Give each future its value, or all of them the error."""
    try:
        values, error = compute(), None
    except Exception as caught:
        values, error = [None] * len(futures), caught
    for future, value in zip(futures, values, strict=True):
        future.set_result(value) if error is None else future.set_exception(error)
        after_each()


def _answers(requests: list[_Request], size: int, mesh: Mesh) -> list[Any]:
    rows = [eqx.filter(request.arguments, eqx.is_array) for request in requests]
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *rows, *rows[-1:] * (size - len(rows)))
    stacked = jax.device_put(stacked, NamedSharding(mesh, PartitionSpec(_AXIS)))
    rest = eqx.filter(requests[0].arguments, eqx.is_array, inverse=True)
    answers = jax.device_get(mapped(requests[0].function, stacked, rest, mesh))
    return [jax.device_put(jax.tree.map(lambda x, k=k: x[k], answers)) for k in range(len(rows))]


@eqx.filter_jit
def mapped(function: Callable[..., Any], stacked: Any, rest: Any, mesh: Mesh) -> Any:
    """`function` of each row of `stacked`, with the `rest` of its arguments, on every device of `mesh`."""
    each = jax.vmap(lambda arrays: function(*eqx.combine(arrays, rest)))
    split = PartitionSpec(_AXIS)
    return jax.shard_map(each, mesh=mesh, in_specs=split, out_specs=split, check_vma=False)(stacked)
