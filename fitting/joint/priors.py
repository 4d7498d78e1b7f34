"""The priors of shared parameters, which count once however many arcs state them."""

from collections.abc import Sequence

from fitting.pipeline.setup import ProblemSetup
from fitting.pipeline.shared import shared_columns


def shared_priors(setups: Sequence[ProblemSetup]) -> dict[str, tuple[float, float]]:
    """By name, the mean and the sigma. Where arcs differ, the loosest holds."""
    found: dict[str, tuple[float, float]] = {}
    for setup in setups:
        names = {k: name for name, k in shared_columns(setup.data, setup.without_priors.unknowns).items()}
        for prior in setup.stated_priors:
            for column, mean, sigma in zip(prior.columns, prior.mean, 1 / prior.root.diagonal(), strict=True):
                if column in names and sigma > found.get(names[column], (0.0, 0.0))[1]:
                    found[names[column]] = float(mean), float(sigma)
    return found
