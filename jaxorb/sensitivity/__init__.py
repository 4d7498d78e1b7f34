"""How an orbit depends on its state and its forces."""

from jaxorb.sensitivity.budget import force_budget, force_sizes

__all__ = ["force_budget", "force_sizes"]
