"""Compiled programs that host code calls."""

import os
from pathlib import Path

import equinox as eqx
import jax
import platformdirs

program = eqx.filter_jit


def keep_on_disk() -> None:
    """Keep compiled programs between runs, in $JAXORB_CACHE or the platform's cache folder."""
    folder = Path(os.environ.get("JAXORB_CACHE") or platformdirs.user_cache_dir("jaxorb"))
    if not jax.config.jax_compilation_cache_dir:
        jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
