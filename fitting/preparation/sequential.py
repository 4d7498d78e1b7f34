"""A stored result as the prior of a new fit, so that the answer is that of both sets of data together."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fitting.data import Data
from fitting.estimation.fitted_orbit import FittedOrbit
from fitting.estimation.parameters import Prior
from fitting.estimation.problem import Problem, data_span
from fitting.estimation.solve import Estimate, Plan
from fitting.measurements.base import Block
from fitting.preparation.first_guess import Guess
from fitting.preparation.observations import Scene
from fitting.result_file import read_result
from fitting.settings import FORCE_PARAMETERS, Settings
from jaxorb.environment.epoch import Epoch
from jaxorb.errors import InputError, warn

_MODEL = ("forces", "without", "mass", "area", "degree", "ocean_degree", "earth_radiation", "storm_time")
_INHERITED = (
    *_MODEL,
    "tolerance",
    "sigma",
    "process_noise",
    "center_of_mass",
    "transponder_delay",
    "carrier",
)


def handover(estimate: Estimate, orbit: FittedOrbit, data: Data) -> dict[str, Any]:
    """What a later fit needs, besides the state and covariance at the epoch.

    Random forces cut the tie between the epoch and the end of the data, so with them the end is stored too.
    """
    problem, free = estimate.problem, estimate.objective.free
    first, last = data_span(problem.blocks)
    files = [contents.sha256 for contents in data.files if contents.tracks or contents.ephemerides]
    entries: dict[str, Any] = {"first": first, "last": last, "files": files}
    if orbit.knots is not None:
        states, partials = orbit.motion.at(np.array([last]), orbit.knots)
        root = np.vstack([partials[0] @ orbit.root, orbit.root[free[free < problem.scalars][6:]]])
        entries |= {"last_state": states[0].tolist(), "last_covariance": (root @ root.T).tolist()}
    return entries


@dataclass(frozen=True)
class Earlier:
    """What an earlier fit knows of the state at `epoch` and of its parameters, by `names`."""

    path: str
    stored: dict[str, Any]
    epoch: Epoch
    names: list[str]
    mean: np.ndarray
    covariance: np.ndarray

    @staticmethod
    def among(data: Data, scene: Scene, blocks: tuple[Block, ...]) -> "Earlier | None":
        """None without a stored result, or if it already holds these observations."""
        if not (path := data.path_of("result")):
            return None
        stored = read_result(path)
        if stored.get("center", scene.center) != scene.center:
            raise InputError(f"this orbit is about the {stored['center']}, not the {scene.center}.", path)
        epoch, state, matrix = Epoch.parse(stored["epoch"]), stored["state"], stored["covariance"]["matrix"]
        start, (first, last) = float(scene.seconds(epoch)), data_span(blocks)
        try:
            old, names = (
                stored.get("fitted_data") or {},
                [str(name) for name in stored["covariance"]["names"]],
            )
            overlap = min(last, start + old.get("last", 0.0)) - max(first, start + old.get("first", 0.0))
            if overlap > 1e-3 and any(contents.sha256 in old["files"] for contents in data.files):
                warn(f"{path} already holds some of these observations, so it is only the first guess.")
                return None
            if "last_state" in old and first > start + old["first"]:
                epoch = epoch.shifted(float(old["last"]), scene.scale)
                state, matrix = old["last_state"], old["last_covariance"]
            values = [stored["parameters"][name]["value"] for name in names[6:]]
            mean = np.array([*np.reshape(state, 6), *values], float)
            covariance = np.array(matrix, float).reshape(len(mean), len(mean))
            with np.errstate(all="ignore"):
                whole = bool(np.isfinite(Prior.correlated(np.arange(len(mean)), mean, covariance).root).all())
        except (AttributeError, KeyError, TypeError, ValueError):
            whole = False
        if not whole:
            raise InputError("the covariance of this result is damaged or not positive definite.", path)
        if stored.get("object") and data.settings.object not in (None, stored["object"]):
            warn(f'{path}: its object "{stored["object"]}" is taken to be {data.settings.object}.')
        return Earlier(path, stored, epoch, names, mean, covariance)

    def inherited(self, data: Data, blocks: tuple[Block, ...]) -> Data:
        """The data, with the earlier fit's model and parameters wherever the settings leave them open."""
        old, new = Settings().updated(self.stored.get("settings", {}), self.path), data.settings
        given = new.model_dump(exclude_defaults=True)
        if changed := [
            name for name in _MODEL if name in given and getattr(old, name) not in (None, given[name])
        ]:
            warn(f"{self.path} was fitted with another {', '.join(changed)}, so its prior is less apt.")
        if old.consider:
            warn(
                f"the errors of what {self.path} considered are taken to be independent of those in this fit."
            )
        estimate = new.estimate
        if estimate is None:
            estimate = [
                name for name in old.estimate or () if acts_on(name, blocks) and name not in new.consider
            ]
        families = {name.partition(".")[0] for name in estimate}
        fitted = self.stored.get("force_values", {}).items()
        changes = {name: getattr(old, name) for name in _INHERITED if name not in given} | {
            "estimate": estimate,
            "prior": {name: s for name, s in old.prior.items() if name.partition(".")[0] in families}
            | new.prior,
            "values": old.values
            | {name: value for name, value in fitted if name in FORCE_PARAMETERS}
            | new.values,
            "burns": [
                burn.model_dump() for burn in (*old.burns, *(b for b in new.burns if b not in old.burns))
            ],
        }
        return data.updated(changes)

    def guess(self, scene: Scene) -> Guess:
        return Guess(float(scene.seconds(self.epoch)), self.mean[:6], f"{self.path}, which is also the prior")

    def added_to(self, plan: Plan, problem: Problem, scene: Scene) -> Plan:
        """The plan with this prior, in place of any other on the same unknowns, which it already holds."""
        held = {column for prior in plan.considered for column in prior.columns}
        # Passes are numbered afresh in each fit.
        known = {
            parameter.name: column
            for column, parameter in enumerate(problem.parameters, start=6)
            if column not in held and parameter.family != "pass_bias"
        }
        rows = [k for k, name in enumerate(self.names) if k < 6 or name in known]
        columns = np.array([*range(6), *(known[self.names[k]] for k in rows[6:])])
        if lost := [
            name for name in self.names[6:] if name not in known and not name.startswith("pass_bias")
        ]:
            warn(f"{self.path} estimated {', '.join(lost)}, which this fit does not carry on.")
        mean, covariance = self.mean[rows], self.covariance[np.ix_(rows, rows)]
        if abs(time := float(scene.seconds(self.epoch))) > 1e-9:
            x, moved = problem.start(mean[:6]), np.eye(len(columns))
            x[columns] = mean
            states, partials = (
                replace(problem, origin=time).motion(x, (min(time, 0), max(time, 0))).at(np.zeros(1))
            )
            mean[:6], moved[:6] = states[0], partials[0][:, columns]
            # Moving the root keeps the digits that a covariance stretched along the track would lose.
            root = Prior.correlated(columns, mean, covariance).root @ np.linalg.inv(moved)
            joined = Prior(columns, mean, root)
        else:
            joined = Prior.correlated(columns, mean, covariance)
        others = [_without(prior, columns) for prior in plan.priors]
        return replace(plan, priors=[joined, *(prior for prior in others if len(prior.columns))])


def acts_on(name: str, blocks: tuple[Block, ...]) -> bool:
    """Whether a name in `estimate` has anything to act on among these observations."""
    family, kinds = name.partition(".")[0], {block.kind for block in blocks} - {"position"}
    if family in ("time_bias", "pass_bias", "station_position"):
        return bool(kinds)
    return not family.endswith("_bias") or family.removesuffix("_bias") in kinds


def _without(prior: Prior, columns: np.ndarray) -> Prior:
    """Of a prior whose entries are independent."""
    kept = ~np.isin(prior.columns, columns)
    return Prior(prior.columns[kept], prior.mean[kept], prior.root[np.ix_(kept, kept)])
