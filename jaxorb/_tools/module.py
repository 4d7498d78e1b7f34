"""The base of the pytrees that host code reads most."""

from types import MethodType
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax

_BOUND: dict[Any, Any] = {}  # by function, the structure of its bound method


class Module(eqx.Module):
    """Equinox's, with a quicker way to the same attributes. Its own would take a third of a small fit.

    It makes each bound method a pytree, and checks that as a new module. Here only the first is checked.
    """

    if not TYPE_CHECKING:

        def __getattribute__(self, name: str, /) -> Any:
            found = object.__getattribute__(self, name)
            if type(found) is not MethodType or found.__self__ is not self:
                return found
            if (structure := _BOUND.get(key := (name, found.__func__))) is not None:
                return structure.unflatten([self])
            bound = super().__getattribute__(name)
            if isinstance(bound, eqx.Module):
                _BOUND[key] = jax.tree.structure(bound, is_leaf=lambda node: node is self)
            return bound
