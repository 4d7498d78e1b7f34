"""The cores that a benchmark runs on, and a description of the machine."""

import os
import platform
from contextlib import suppress
from importlib import metadata
from pathlib import Path
from typing import Any

_PACKAGES = ("jaxorb", "jax", "diffrax", "heyoka", "satkit", "orekit-jpype")
#: The cores that this process started with. Empty where the system cannot pin a process.
CORES = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else []


def pin(count: int) -> int:
    """Keep this thread, and all that it starts, to `count` cores. Call it before importing JAX."""
    if CORES:
        os.sched_setaffinity(0, CORES[-count:])
    return cores()


def cores() -> int:
    return len(os.sched_getaffinity(0)) if CORES else os.cpu_count() or 1


def peak_bytes(usage: Any) -> int:
    """The peak resident memory in a `resource` record. It is at least that of the parent at the start."""
    return usage.ru_maxrss * (1 if platform.system() == "Darwin" else 1024)


def describe() -> dict[str, Any]:
    processor, versions = platform.processor(), {"python": platform.python_version()}
    with suppress(OSError, StopIteration):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        processor = next(line for line in lines if line.startswith("model name")).partition(":")[2].strip()
    for name in _PACKAGES:
        with suppress(metadata.PackageNotFoundError):
            versions[name] = metadata.version(name)
    return {"processor": processor, "system": platform.system(), "pinned": bool(CORES), "versions": versions}
