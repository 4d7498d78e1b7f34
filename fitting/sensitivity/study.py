"""What `jaxorb sensitivity` finds: for an orbit and a planned schedule, or for a fit."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fitting.formats.doubt import doubt_warning
from fitting.formats.result_json import FORMAT_VERSION
from fitting.inputs.data import Data
from fitting.inputs.reference import ReferenceSystem
from fitting.inputs.settings import Simulation
from fitting.jobs.fit import fit
from fitting.jobs.propagate import start_of
from fitting.pipeline.modelling import options_of
from fitting.pipeline.stored_model import doubt_of
from fitting.problem.observations import data_span
from fitting.sensitivity.influence import Influence, influence
from fitting.sensitivity.planning import Observability, observability, plan_tracking
from jaxorb.errors import InputError, Note, warning_entries
from jaxorb.model import Model
from jaxorb.orbit import Orbit
from jaxorb.sensitivity.budget import ForceBudget, force_budget
from jaxorb.sensitivity.derivatives import Partials, partials
from jaxorb.sensitivity.forms import components

_TIMES = 241
_USUAL_PARAMETERS = ("cd", "cr", "j2")


@dataclass(frozen=True)
class Study:
    """A fit that fails leaves only its `observability`, if that."""

    data: Data
    reference: ReferenceSystem
    status: str = "done"
    message: str = ""
    partials: Partials | None = None
    values: dict[str, float] | None = None  #: of the scalar parameters among the partials' columns
    budget: ForceBudget | None = None
    observability: Observability | None = None
    influence: Influence | None = None
    warnings: Sequence[str] = ()
    doubt: str = ""

    def to_dict(self) -> dict[str, Any]:
        entries: dict[str, Any] = {
            "format_version": FORMAT_VERSION,
            "status": self.status,
            "message": self.message,
            "doubt": self.doubt,
            "object": self.data.settings.object,
            "epoch": str(self.reference.epoch),
            "frame": "GCRF",
            "center": self.reference.center,
        }
        if self.partials:
            entries["partials"] = {name: _plain(value) for name, value in vars(self.partials).items()}
        if budget := self.budget:
            moves = {name: float(distances.max()) for name, distances in budget.displacements.items()}
            entries["forces"] = {
                name: size._asdict() | {"displacement": moves.get(name)}
                for name, size in budget.sizes.items()
            }
        if known := self.observability:
            entries["observability"] = {
                "counts": known.counts,
                "sigmas": {name: sigma if sigma < np.inf else None for name, sigma in known.sigmas.items()},
                "covariance": {"names": known.names, "matrix": known.covariance.tolist()},
                "singular_values": known.singular_values.tolist(),
                "confounded": known.confounded,
                "unobservable": known.blind,
            }
        if found := self.influence:
            entries["influence"] = {
                "names": found.names,
                "passes": [_record(entry) for entry in found.passes],
                "assumptions": {name: _record(entry) for name, entry in found.assumptions.items()},
            }
        return entries | {"simulated": self.data.simulated} | warning_entries(self.warnings)


def study(
    data: Data, span: float | None, form: str, names: Sequence[str] | None, progress: Callable[[str], None]
) -> Study:
    """Observations are fitted first. `names` are the parameters of the partials, and a fit's assumptions."""
    components(form)
    if span == 0:
        raise InputError("the span must not be zero.")
    if not data.records("tracks") and not data.records("ephemerides"):
        return _of_plan(
            data if span is None else data.updated({"simulate.span": span}), form, names, progress
        )
    result = fit(data, progress=progress)
    notes = [Note(doubt_warning(result.doubt), "doubt")] * bool(result.doubt) + result.warnings
    found = Study(result.data, result.reference, warnings=notes, doubt=result.doubt)
    if (estimate := result.estimate) is not None:
        found = replace(
            found, observability=observability(estimate.problem, estimate.evaluation, estimate.root)
        )
    if not result.converged or estimate is None:
        return replace(found, status=result.status, message=result.message)
    progress("Differentiating the fit")
    estimated = {parameter.block for parameter in estimate.problem.unknowns.estimated}
    found = replace(
        found, influence=influence(result, names and [name for name in names if name not in estimated])
    )
    span = span or max(data_span(estimate.problem.blocks), key=abs)
    model = result.covering((min(span, 0.0), max(span, 0.0))).model
    if names is None:
        targets = [parameter.target for parameter in estimate.problem.unknowns.forces]
        names = list(dict.fromkeys([*_usual(model), *targets]))
    else:
        names = [
            name for name in names if name.partition(".")[0] in (*model.parameter_names(), *model.forces)
        ]
    if "random" in model.forces and estimate.noise.variances is None:
        model = model.with_forces(random=None)
    return _with_orbit(found, result.orbit, model, span, form, names, progress)


def _of_plan(data: Data, form: str, names: Sequence[str] | None, progress: Callable[[str], None]) -> Study:
    span = (data.settings.simulate or Simulation()).span
    start = start_of(data, (min(span, 0.0), max(span, 0.0)))
    for name in names or ():
        start.model.parameter(name)
    progress("Simulating the planned tracking")
    found = Study(start.data, start.reference, observability=plan_tracking(data), doubt=doubt_of(start.data))
    return _with_orbit(found, start.orbit, start.model, span, form, names or _usual(start.model), progress)


def _with_orbit(
    found: Study,
    orbit: Orbit,
    model: Model,
    span: float,
    form: str,
    names: Sequence[str],
    progress: Callable[[str], None],
) -> Study:
    options = options_of(found.data.settings)._asdict()
    progress("Differentiating the orbit")
    slopes = partials(orbit, model, np.linspace(0.0, span, _TIMES), names, form=form, **options)
    values = {name: float(model.parameter(name)) for name in names if name in slopes.columns}
    progress("Propagating without each force")
    return replace(found, partials=slopes, values=values, budget=force_budget(orbit, model, span, **options))


def _usual(model: Model) -> list[str]:
    return [name for name in _USUAL_PARAMETERS if name in model.parameter_names()]


def _plain(value: Any) -> Any:
    return value.tolist() if isinstance(value, np.ndarray) else value


def _record(entry: Any) -> dict[str, Any]:
    return {name: _plain(value) for name, value in entry._asdict().items()}
