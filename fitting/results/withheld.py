"""Measurements that were not fitted, against the fitted orbit and its covariance."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fitting.estimators.editing import median_length
from fitting.estimators.estimate import Estimate
from fitting.measurements.base import Block, component_names, reach_of
from fitting.pipeline.setup import ProblemSetup
from fitting.problem.observations import NONE, Observations
from fitting.problem.partials import evaluate
from fitting.results.comparison import rms
from fitting.results.fitted_orbit import FittedOrbit
from fitting.results.residuals import Residuals


@dataclass(frozen=True)
class Withheld(Residuals):
    """Its `sigmas` are those predicted: from the orbit, the biases and the noise."""

    def summary(self) -> dict[str, Any]:
        values, sigmas = self.values[self.used], self.sigmas[self.used]
        figures = {"count": len(values), "rejected": int(np.sum(~self.used)), "unit": self.unit}
        if not len(values):
            return figures | {"rms": None, "normalised_rms": None}
        return figures | {"rms": rms(values), "normalised_rms": rms(values / sigmas)}


def withheld_residuals(
    estimate: Estimate, orbit: FittedOrbit, blocks: Sequence[Block], setup: ProblemSetup
) -> dict[str, Withheld]:
    """By kind, where the orbit reaches. Stations that the fit rejected, and gross outliers, are marked."""
    problem, settings, found = estimate.problem, setup.data.settings, {}
    fitted = zip(problem.blocks, estimate.robust, estimate.noise.scatter, strict=True)
    known = {block.kind: (block, robust, scale) for block, robust, scale in fitted}
    for given in blocks:
        # No pass of these is one of the fit's, whose biases go by number.
        block = Observations.of(replace(given, passes=-1 - given.passes), problem.unknowns)
        reach = reach_of(block.measurement)
        if not (
            inside := (block.times - reach >= orbit.span[0]) & (block.times + reach <= orbit.span[1])
        ).any():
            continue
        block = block.take(inside)
        at = evaluate([block], estimate.x, orbit.motion, False)
        (values,), used, scale = at.residuals, np.ones(len(block), bool), 1.0
        if block.kind in known:
            own, robust, scale = known[block.kind]
            wrong = [name for name in own.site_names if np.mean(robust[own.stations == name] > 0) < 0.5]
            used = ~np.isin(block.stations, wrong)
        unbiased = np.all(block.acting[:, 0] == NONE, axis=-1)[:, None]
        biases = settings.prior.get(f"{block.kind}_bias", 0.0) ** 2 * unbiased
        variances = (
            np.sum(orbit.spread(block.times, at.jacobians[0]) ** 2, axis=-1) + (scale * block.sigmas) ** 2
        )
        sigmas = np.sqrt(variances + biases + settings.prior.get("pass_bias", 0.0) ** 2)
        if settings.reject and used.any():
            # Against their own scatter, so that sigmas that are too small reject nothing.
            sizes = np.linalg.norm(values / sigmas, axis=1)
            used &= sizes <= settings.reject * max(
                np.median(sizes[used]) / median_length(values.shape[1]), 1.0
            )
        where = block.times, setup.reference.epochs(block.times), block.stations
        unit, components = block.measurement.unit, component_names(block.measurement)
        found[block.kind] = Withheld(block.kind, *where, values, sigmas, used, unit, components)
    return found
