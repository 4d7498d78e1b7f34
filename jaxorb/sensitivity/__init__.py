"""How an orbit depends on its state and its forces."""

from jaxorb.sensitivity import events
from jaxorb.sensitivity.budget import force_budget, force_sizes
from jaxorb.sensitivity.derivatives import partials, second_partials
from jaxorb.sensitivity.linearity import monte_carlo

__all__ = ["events", "force_budget", "force_sizes", "monte_carlo", "partials", "second_partials"]
