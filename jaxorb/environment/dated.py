"""An epoch held inside a pytree, so that a new date compiles nothing new."""

from typing import Any

import equinox as eqx
import numpy as np
from jax import Array

from jaxorb._tools.module import Module
from jaxorb._tools.tracing import known, namespace
from jaxorb._tools.vectors import as_float
from jaxorb.environment.epoch import Epoch
from jaxorb.errors import InputError


def instant_of(epoch: Any) -> Array | None:
    """Whole TAI seconds from J2000 and their fraction, along the last axis. It takes those too."""
    if epoch is None:
        return None
    if isinstance(epoch, Array) or (type(epoch) is np.ndarray and epoch.dtype.kind in "fiu"):
        if epoch.shape[-1:] != (2,) or _is_julian_date(epoch):
            raise InputError(
                "an epoch is a text with its time scale, a date or an Epoch, not bare numbers. For a Julian "
                'date, use Epoch.from_julian(jd1, jd2, "UTC") or Epoch.from_mjd.'
            )
        return as_float(epoch)
    epoch = Epoch.parse(epoch)
    return as_float(np.stack([epoch.tai_seconds, epoch.fraction], axis=-1))


def _is_julian_date(pairs: Array | np.ndarray) -> bool:
    """As seconds, Julian dates fall in January 2000. An `instant` of that month is a JAX array, and whole."""
    if (numbers := known(pairs)) is None:
        return False
    total, whole = numbers.sum(axis=-1), isinstance(pairs, Array) & (numbers[..., 0] % 1 == 0)
    return bool(np.any((total > 1e4) & (total < 3e6) & ~whole))


class AbstractDated(Module):
    instant: eqx.AbstractVar[Array | None]

    def seconds_to(self, epochs: Epoch) -> Any:
        """From the epoch to `epochs`. It works when the epoch is traced, too."""
        if namespace(self.instant) is np:
            return epochs - self.epoch
        own: Any = self.instant
        return (epochs.tai_seconds - own[..., 0]) + (epochs.fraction - own[..., 1])

    @property
    def epoch(self) -> Epoch:
        """The epoch, which prints in UTC. It cannot be read under `jit` or `vmap`."""
        instant = None if self.instant is None else known(self.instant)
        if instant is None:
            name = type(self).__name__.lower()
            raise InputError(f"this {name} has no epoch, or it is being traced. Give one when you make it.")
        return Epoch(instant[..., 0], instant[..., 1], "UTC")
