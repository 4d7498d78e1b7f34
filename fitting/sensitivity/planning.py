"""Before any data exist: what a planned schedule of tracking could determine."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fitting.estimators.covariance import consider_root
from fitting.inputs.data import Data, as_data
from fitting.inputs.observations import catalogue, corrections
from fitting.inputs.settings import Simulation
from fitting.jobs.propagate import start_of
from fitting.jobs.simulate import simulate
from fitting.measurements.blocks import station_blocks
from fitting.pipeline.setup import set_up
from fitting.problem.catalogue import acts_on
from fitting.problem.linear_system import LinearSystem
from fitting.problem.partials import HostLinearisation
from fitting.problem.problem import Problem
from jaxorb.files.text import FilePath

# Partials are good to about 1e-10, so a singular value below this share of the largest is no information.
_BLIND = 1e-9
_CONFOUNDED = 0.99


@dataclass(frozen=True)
class Observability:
    """Every vector runs over `names`: the GCRF state, then the parameters."""

    names: list[str]
    units: list[str]
    counts: dict[str, int]  #: of observations, by kind
    #: With any considered parameters' share. The rows of what is not observable are zero.
    covariance: np.ndarray
    observable: np.ndarray
    #: What each sigma would be if everything else were known. Infinite where the data do not feel it.
    sigmas_alone: np.ndarray
    singular_values: np.ndarray  #: of the weighted Jacobian with unit columns, over the largest
    #: Sets of unknowns in which some combination leaves no trace in the data.
    blind: list[list[str]]

    @property
    def sigmas(self) -> dict[str, float]:
        """Infinite for what is not observable."""
        sigmas = np.where(self.observable, np.sqrt(np.diag(self.covariance)), np.inf)
        return dict(zip(self.names, sigmas.tolist(), strict=True))

    @property
    def correlations(self) -> np.ndarray:
        sigmas = np.array(list(self.sigmas.values()))
        return self.covariance / np.outer(sigmas, sigmas)

    @property
    def confounded(self) -> list[tuple[str, str, float]]:
        """Pairs correlated beyond 0.99, worst first. Pairs within the state always are, and are left out."""
        matrix = self.correlations
        pairs = zip(*np.nonzero(np.triu(np.abs(matrix) > _CONFOUNDED, 1)), strict=True)
        found = [(self.names[j], self.names[k], float(matrix[j, k])) for j, k in pairs if k >= 6]
        return sorted(found, key=lambda pair: -abs(pair[2]))


def plan_tracking(case: Data | FilePath | list[FilePath], **settings: Any) -> Observability:
    """The covariance that a fit would reach on the schedule in the settings' `simulate` table.

    `case` gives an orbit and any stations, as for `jaxorb simulate`. `estimate`, `prior`, `consider` and
    `sigma` act as in a fit. The noise is taken to be white, with no process noise.
    """
    data = as_data(case, settings)
    data = data.updated({"simulate.noise": False, "process_noise": "off"})
    simulated, span = simulate(data), (data.settings.simulate or Simulation()).span
    start = start_of(data, (min(span, 0.0), max(span, 0.0)))
    reference, blocks = start.reference, []
    if simulated.positions is not None:
        blocks.append(reference.positions([simulated.positions]))
    if simulated.tracks:
        delays = corrections(start.data.settings)
        blocks += station_blocks(simulated.tracks, catalogue(data), reference.epoch, reference.eop, delays)
    chosen = start.data.settings.model_copy(update={"scenario": data.settings.scenario})
    if data.settings.estimate is None and chosen.estimate:
        # A stored result's biases may belong to measurements that are not planned.
        estimate = [name for name in chosen.estimate if acts_on(name, blocks)]
        prior = {name: sigma for name, sigma in chosen.prior.items() if acts_on(name, blocks)}
        chosen = chosen.model_copy(update={"estimate": estimate, "prior": prior})
    setup = set_up(replace(start.data, settings=chosen), reference, blocks, start.state)
    problem = replace(setup, centre=start.state).problem
    evaluation = problem.evaluate(problem.x0)
    return observability(problem, evaluation, consider_root(problem, evaluation, problem.system(evaluation)))


def observability(problem: Problem, evaluation: HostLinearisation, root: np.ndarray) -> Observability:
    """`root` is a square root of the covariance of the problem's vector."""
    system, columns = problem.system(evaluation), problem.unknowns.free_scalars
    names, units = np.array(problem.unknowns.names)[columns], np.array(problem.unknowns.units)[columns]
    lengths, values, null = _null_space(system)
    linked = np.abs(null.T @ null)[: len(columns), : len(columns)] > 1e-6
    observable = ~np.diag(linked)
    for _ in columns:
        linked = linked @ linked
    blind = [names[row].tolist() for row in np.unique(linked[~observable], axis=0)[::-1]]
    root = root[columns] * observable[:, None]
    alone = np.divide(1, lengths, out=np.full(len(lengths), np.inf), where=lengths > 0)[: len(columns)]
    counts = {block.kind: len(block) for block in problem.blocks}
    return Observability(
        names.tolist(), units.tolist(), counts, root @ root.T, observable, alone, values, blind
    )


def _null_space(system: LinearSystem) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The columns' lengths and, with unit columns, the singular values and the rows of a null basis."""
    lengths = np.linalg.norm(system.root, axis=0)
    _, values, vectors = np.linalg.svd(system.root / np.where(lengths > 0, lengths, 1.0))
    return lengths, values / values[0], vectors[values < _BLIND * values[0]]
