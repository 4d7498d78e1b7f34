"""Compiled programs that host code calls."""

import equinox as eqx

program = eqx.filter_jit
