"""Setting JAX up for a command or a worker."""

import os
from contextlib import AbstractContextManager, nullcontext
from typing import Any

from jaxorb.errors import InputError


def start_jax(device: str | None = None) -> None:
    """Choose the device of this whole process, before JAX has started any."""
    check_device(device)
    # Otherwise each process takes three quarters of the first GPU's memory.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    import jax

    if device == "cpu":  # a GPU that is full or broken then stops nothing
        jax.config.update("jax_platforms", "cpu")
    if device:
        jax.config.update("jax_default_device", _first(device))


def computing_on(device: str | None) -> AbstractContextManager[Any]:
    """The same for a while, in a process that is the user's."""
    import jax

    return jax.default_device(_first(device)) if device else nullcontext()


def check_device(device: str | None) -> None:
    if device not in (None, "cpu", "gpu", "tpu"):
        raise InputError(f'the device is cpu, gpu or tpu, not "{device}".')


def _first(device: str) -> Any:
    import jax

    try:
        return jax.devices(device)[0]
    except RuntimeError:
        raise InputError(f'JAX finds no {device} here. For NVIDIA, pip install "jaxorb[cuda]".') from None
