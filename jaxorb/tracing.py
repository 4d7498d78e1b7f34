"""Telling known values from traced ones, so that checks run whenever they can."""

from typing import Any

import jax
import numpy as np


def known(value: Any) -> np.ndarray | None:
    """`value` on the host, or None under `jit` or `vmap`. Values that are being differentiated are known."""
    if isinstance(value, jax.core.Tracer):
        value = value.to_concrete_value()
        if value is None or isinstance(value, jax.core.Tracer):
            return None
    return np.asarray(value)
