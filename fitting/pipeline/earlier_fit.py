"""A stored result as the prior of a new fit, so that the answer is that of both sets of data together."""

from dataclasses import dataclass, replace

import numpy as np

from fitting.formats.doubt import doubt_warning
from fitting.formats.result_json import ResultRecord, read_result, unpacked
from fitting.initial.stated import Guess
from fitting.inputs.data import Data
from fitting.inputs.reference import ReferenceSystem
from fitting.inputs.settings import is_parameter
from fitting.measurements.base import Block
from fitting.pipeline.modelling import FORCE_SETTINGS
from fitting.pipeline.stored_model import StoredProcesses, stored_processes, stored_settings
from fitting.problem.catalogue import acts_on
from fitting.problem.linear_system import compress
from fitting.problem.observations import data_span
from fitting.problem.priors import Prior
from fitting.problem.problem import Problem
from fitting.problem.processes import Carried, Processes
from fitting.problem.unknowns import STATE, Scope
from jaxorb._tools.tracing import with_entries
from jaxorb.environment.epoch import Epoch
from jaxorb.errors import InputError, warn

_MODEL = (*FORCE_SETTINGS, "mass", "area")
_INHERITED = (
    "tolerance",
    "sigma",
    "process_noise",
    "center_of_mass",
    "transponder_delay",
    "carrier",
    "correlated_sigma",
    "correlation_time",
)


@dataclass(frozen=True)
class EarlierFit:
    """What an earlier fit knows of the state at `epoch` and of its parameters, by `names`."""

    path: str
    record: ResultRecord
    epoch: Epoch
    names: list[str]
    mean: np.ndarray
    root: np.ndarray  #: of the covariance of these, and then of the last stage of any `noise`
    #: Where the new data follow the old, so that the earlier filter can carry on.
    noise: StoredProcesses | None = None

    @staticmethod
    def among(data: Data, reference: ReferenceSystem, blocks: tuple[Block, ...]) -> "EarlierFit | None":
        """None without a stored result, or if it already holds these observations."""
        if not (path := data.path_of("result")):
            return None
        record = read_result(path)
        if (record.center or reference.center) != reference.center:
            raise InputError(f"this orbit is about the {record.center}, not the {reference.center}.", path)
        written, state, stored = record.orbit()
        epoch, matrix = Epoch.parse(written), stored.matrix
        start, (first, last) = float(reference.seconds(epoch)), data_span(blocks)
        follows = False
        if old := record.fitted_data:
            overlap = min(last, start + old.last) - max(first, start + old.first)
            if overlap > 1e-3 and any(contents.sha256 in old.files for contents in data.files):
                warn(
                    f"{path} already holds some of these observations, so it is only the a priori orbit.",
                    "earlier-fit",
                )
                return None
            if old.last_state and first > start + old.first:
                follows = first > start + old.last - 1e-3
                epoch = epoch.shifted(old.last, reference.scale)
                state = old.last_state
                matrix = old.last_covariance or []
        mean = np.array([*state, *(record.parameters[name].value for name in stored.names[STATE.stop :])])
        entry, noise = record.process_noise, None
        try:
            root = np.linalg.cholesky(np.array(matrix, float).reshape(len(mean), len(mean)))
        except ValueError:
            root = None
        if entry and entry.filter and follows:
            noise = stored_processes(entry, 0.0, path)
            roots = unpacked(entry.filter.root, 1, len(mean) + 5 * len(noise.variances))
            sized = np.shape(entry.filter.squares) == np.shape(entry.filter.freedom) == noise.variances.shape
            root = roots[0] if roots is not None and sized else None
        if root is None or not np.all(np.abs(np.diag(root)) > 0):
            raise InputError("the covariance of this result is damaged or not positive definite.", path)
        if record.doubt:
            warn(f"{path}: {doubt_warning(record.doubt)}", "doubt")
        if record.object and data.settings.object not in (None, record.object):
            warn(
                f'{path}: its object "{record.object}" is taken to be {data.settings.object}.', "object-name"
            )
        return EarlierFit(path, record, epoch, stored.names, mean, root, noise)

    def inherited(self, data: Data, blocks: tuple[Block, ...]) -> Data:
        """The data, with the earlier fit's model and parameters wherever the settings state none."""
        old, new = stored_settings(self.record, self.path), data.settings
        given = new.given()
        if changed := [
            name for name in _MODEL if name in given and getattr(old, name) not in (None, given[name])
        ]:
            warn(
                f"{self.path} was fitted with another {', '.join(changed)}, so its prior is less apt.",
                "earlier-fit",
            )
        if old.consider:
            warn(
                f"the errors of what {self.path} considered are taken to be independent of those in this "
                "fit.",
                "earlier-fit",
            )
        estimate = new.estimate
        if estimate is None:
            estimate = [
                name for name in old.estimate or () if acts_on(name, blocks) and name not in new.consider
            ]
        families = {name.partition(".")[0] for name in estimate}
        fitted = {
            name: np.ravel(value).tolist() if np.ndim(value) else value
            for name, value in self.record.force_values.items()
        }
        changes = {name: getattr(old, name) for name in (*_MODEL, *_INHERITED) if name not in given} | {
            "estimate": estimate,
            "prior": {name: s for name, s in old.prior.items() if name.partition(".")[0] in families}
            | new.prior,
            "values": old.values
            | {
                name: value
                for name, value in fitted.items()
                if is_parameter(name) and "." not in name and np.ndim(self.record.force_values[name]) < 3
            }
            | new.values,
            "burns": [
                burn.model_dump() for burn in (*old.burns, *(b for b in new.burns if b not in old.burns))
            ],
        }
        return data.choosing(changes)

    def guess(self, reference: ReferenceSystem) -> Guess:
        return Guess(
            float(reference.seconds(self.epoch)), self.mean[STATE], f"{self.path}, which is also the prior"
        )

    def continued(self, processes: Processes, reference: ReferenceSystem, last: float) -> Processes | None:
        """On the earlier fit's knots, from its last stage to the time `last`. None if it cannot carry on."""
        if self.noise is None or self.record.fitted_data is None or abs(reference.seconds(self.epoch)) > 1e-3:
            return None
        if (old := self.noise.processes).names != processes.names:
            return None
        first = old.time_of(old.stages - 1) - self.record.fitted_data.last
        return replace(
            processes, spacing=old.spacing, correlation_time=old.correlation_time, drag_scale=old.drag_scale
        ).over(float(first), last)

    def prior(self, problem: Problem, reference: ReferenceSystem) -> tuple[Prior, Carried | None]:
        """On the state at the epoch and the parameters that both fits estimate; and on the process noise."""
        # Passes are numbered afresh in each fit.
        known = {p.name: column for p, column in problem.unknowns.estimated.items() if p.scope != Scope.PASS}
        names = self.names[STATE.stop :]
        if lost := [name for name in names if name not in known and not name.startswith("pass_bias")]:
            warn(f"{self.path} estimated {', '.join(lost)}, which this fit does not carry on.", "earlier-fit")
        carried = [name for name in names if name in known]
        rows = np.r_[STATE, list(map(self.names.index, carried))].astype(int)
        columns = np.r_[STATE, [known[name] for name in carried]].astype(int)
        mean, moved = self.mean[rows], np.eye(len(columns))
        # A burn's time counts from its own fit's epoch.
        since = float(reference.seconds(Epoch.parse(self.record.orbit()[0])))
        mean[STATE.stop :] += [since * name.startswith("burn_times") for name in carried]
        if abs(time := float(reference.seconds(self.epoch))) > 1e-9:
            x = with_entries(problem.x0, columns, mean)
            states, partials = (
                problem.from_origin(time).arc.motion(x, (min(time, 0), max(time, 0))).at(np.zeros(1))
            )
            mean[STATE], moved[STATE] = states[0], partials[0][:, columns]
        root = compress(self.root[np.r_[rows, len(self.mean) : len(self.root)]].T).T
        information, size = np.linalg.inv(root), len(columns)
        # Moving the root keeps the digits that a covariance stretched along the track would lose.
        information[:, :size] = information[:, :size] @ np.linalg.inv(moved)
        prior, processes = Prior(columns, mean, information[:size, :size]), problem.arc.processes
        if processes is None or self.noise is None or self.continued(processes, reference, 0.0) is None:
            return prior, None
        cd = self.record.force_values.get("cd", self.record.force_values.get("drag.cd"))
        stage = np.r_[self.noise.estimated(cd)[:, -4:].T.ravel(), self.noise.markov[1]]  # type: ignore[arg-type]
        columns = np.r_[columns, problem.unknowns.scalars + np.arange(len(stage))]
        known_so_far = self.record.process_noise and self.record.process_noise.filter
        assert known_so_far
        return prior, Carried(
            Prior(columns, np.r_[mean, stage], information[size:]),
            np.array(known_so_far.squares),
            np.array(known_so_far.freedom),
            known_so_far.stages,
        )
