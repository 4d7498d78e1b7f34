"""The base of the pytrees that host code reads most."""

from collections.abc import Callable
from types import MethodType
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax


@jax.tree_util.register_pytree_node_class
class BoundMethod:
    """A pytree, as equinox's is. It hashes as Python's own does, so that `jax.jit` takes it too."""

    def __init__(self, function: Callable[..., Any], owner: Any):
        self.__func__ = function
        self.__self__ = owner
        self.__doc__ = function.__doc__
        self.__name__ = function.__name__

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        return self.__func__(self.__self__, *arguments, **keywords)

    @property
    def __wrapped__(self) -> MethodType:
        return MethodType(self.__func__, self.__self__)

    def __hash__(self) -> int:
        return hash(self.__wrapped__)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, BoundMethod) and self.__wrapped__ == other.__wrapped__

    def tree_flatten(self) -> tuple[list[Any], Callable[..., Any]]:
        return [self.__self__], self.__func__

    @classmethod
    def tree_unflatten(cls, function: Callable[..., Any], children: list[Any]) -> "BoundMethod":
        return cls(function, *children)


class Module(eqx.Module):
    """Equinox's, with a quicker way to the same attributes. Its own would take a third of a small fit."""

    if not TYPE_CHECKING:

        def __getattribute__(self, name: str, /) -> Any:
            found = object.__getattribute__(self, name)
            if type(found) is not MethodType or found.__self__ is not self or name.startswith("__"):
                return found
            return BoundMethod(found.__func__, self)
