"""Setting JAX up for a command or a worker."""

import importlib.metadata
import os

from jaxorb.errors import InputError

_OLDER_EMITTERS = "--xla_cpu_use_fusion_emitters=false"


def choose_cpu_compiler() -> None:
    """On the last JAX for Python 3.11, XLA's older code generator compiles our kernels sooner and better.

    It takes effect only before JAX's first computation. Later versions abort on this flag.
    """
    flags = os.environ.get("XLA_FLAGS", "")
    if importlib.metadata.version("jaxlib") == "0.10.2" and "fusion_emitters" not in flags:
        os.environ["XLA_FLAGS"] = f"{flags} {_OLDER_EMITTERS}".strip()


def start_jax(device: str | None = None) -> None:
    """Choose the device, and keep compiled programs between runs."""
    if device not in (None, "cpu", "gpu", "tpu"):
        raise InputError(f'the device is cpu, gpu or tpu, not "{device}".')
    choose_cpu_compiler()
    import jax

    from jaxorb import programs

    if device:
        try:
            jax.config.update("jax_default_device", jax.devices(device)[0])
        except RuntimeError:
            raise InputError(f'JAX finds no {device} here. For NVIDIA, pip install "jaxorb[cuda]".') from None
    if os.environ.get("JAXORB_CACHE") != "off":
        programs.keep_on_disk()
