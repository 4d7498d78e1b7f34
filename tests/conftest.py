import atexit
import gc
import importlib.metadata
import os
import shutil
import sys
import tempfile
import time
from pathlib import Path

import pytest
from hypothesis import settings

import jaxorb  # noqa: F401  (turns on float64)

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # the workers already fill the cores

# Tracing makes millions of lasting objects, which each collection would visit again.
gc.set_threshold(200_000)

SHARED = Path(__file__).resolve().parents[2] / "shared"

# Compiling dominates, so workers, notebooks and commands share one cache for the run.
# Set the variable to keep it from one run to the next.
if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
    os.environ["JAX_COMPILATION_CACHE_DIR"] = tempfile.mkdtemp(prefix="jaxorb-tests-")
    atexit.register(shutil.rmtree, os.environ["JAX_COMPILATION_CACHE_DIR"], ignore_errors=True)
os.environ.setdefault("JAXORB_CACHE", os.path.join(os.environ["JAX_COMPILATION_CACHE_DIR"], "jaxorb"))
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.1")

# Most programs run only a few times, so they are compiled quickly rather than well, in half the time.
# `XLA_FLAGS= pytest` compiles them as a user's are.
QUICK_COMPILE = "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1"
if importlib.metadata.version("jaxlib") == "0.10.2":  # later versions abort on this flag
    QUICK_COMPILE += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", QUICK_COMPILE)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Tests on real data are all slow, so the quick ones are the same with and without ../shared."""
    for item in items:
        if "shared" in item.fixturenames:
            item.add_marker(pytest.mark.slow)


@pytest.fixture(autouse=True)
def _room_for_programs():
    """Each compiled kernel maps memory, and Linux allows a process 65530 maps."""
    start = time.monotonic()
    yield
    maps, may_have_compiled = Path("/proc/self/maps"), time.monotonic() - start > 0.1  # counting is slow too
    if (
        may_have_compiled
        and "jax" in sys.modules
        and maps.exists()
        and maps.read_bytes().count(b"\n") > 35_000
    ):
        from jaxorb._tools.programs import forget_programs

        forget_programs()
        sys.modules["jax"].clear_caches()


@pytest.fixture(scope="session")
def shared():
    """The folder of real data and reference values that lies beside the checkout."""
    if not (SHARED / "reference").is_dir():
        reason = "the real data and reference values (../shared) are absent"
        pytest.fail(reason) if os.environ.get("CI") else pytest.skip(reason)
    return SHARED
