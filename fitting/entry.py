"""`fit`, `prepare` and `load`, for one arc or for a joint solution of many."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from fitting.estimators.steps import Optimizer
from fitting.formats.result_json import JointRecord, read_any_record
from fitting.inputs.data import Data, as_data
from fitting.jobs.fit import fit as fit_arc
from fitting.jobs.prepare import check_solves_nothing, prepare_arc
from fitting.joint.arcs import arcs_of
from fitting.joint.prepare import joint_problem
from fitting.joint.sources import link_tracks, one_arc, sources_of
from fitting.results.stored import StoredResult
from jaxorb.errors import InputError
from jaxorb.files.text import FilePath
from jaxorb.forces.base import AbstractForce
from jaxorb.model import Model


def fit(
    data: Any,
    *,
    optimizer: str | Optimizer | None = None,
    own_forces: Mapping[str, AbstractForce] | None = None,
    progress: Callable[[str], None] | None = None,
    workers: int = 1,
    scheduler: str | None = None,
    **settings: Any,
) -> Any:
    """Fit an orbit to what `read` returned, or to anything that it takes. Keywords are settings.

    `optimizer` is "lm", "lbfgs", "adam" or any optax optimiser. `own_forces` join the model by name, with
    time counted from the fit's epoch, and `estimate` may name their fields. A fit that fails returns a
    `Result` whose status says so; only bad input raises.

    With `shared`, `arc` or links it fits every object and arc at once, and returns a `JointResult`. The arcs
    run in so many `workers` processes, or on the Dask cluster at `scheduler`.
    """
    if isinstance(optimizer, str):
        settings, optimizer = settings | {"optimizer": optimizer}, None
    sources = sources_of(data, settings, own_forces)
    if arc := one_arc(sources, scheduler):
        return fit_arc(arc, optimizer, progress)
    from fitting.joint.solve import fit_jointly

    return fit_jointly(sources, optimizer, progress or (lambda _: None), workers, scheduler)


def prepare(
    inputs: Any,
    *,
    elements: str = "cartesian",
    own_forces: Mapping[str, AbstractForce] | None = None,
    **settings: Any,
) -> Any:
    """The `Problem` that `fit` would solve, with the same inputs and settings. It runs on the host.

    The unknown orbit at the epoch is in "cartesian", "keplerian", "equinoctial" or "ideal" `elements`.
    It starts at the user's a priori orbit or, without one, at a rough fit to part of the data. Each
    observation has the weight of its stated or default sigma, and none is edited. There is no process noise
    unless the settings ask for it. Its size comes from the data, so then a whole fit runs, and this is
    `result.problem`. With `shared` or `arc` it gives a `JointProblem`.
    """
    sources = sources_of(inputs, settings, own_forces)
    check_solves_nothing(settings, elements)
    if arc := one_arc(sources):
        return prepare_arc(arc, elements)
    if isinstance(sources, Data) and link_tracks(sources):
        raise InputError("links between satellites are fitted by fit. A prepared problem cannot hold them.")
    return joint_problem(arcs_of(sources), elements)


def load(
    path: FilePath, *, own_forces: Mapping[str, AbstractForce] | None = None, model: Model | None = None
) -> Any:
    """Read a `result.json`, or that in a folder. To predict, give any `own_forces` or `model` again."""
    path = Path(path) / "result.json" if Path(path).is_dir() else path
    if isinstance(record := read_any_record(path), JointRecord):
        from fitting.joint.result import JointResult

        return JointResult.stored(
            record, Path(path).parent, lambda own: load(own, own_forces=own_forces, model=model)
        )
    return StoredResult(record, path, as_data([], {"model": model}, own_forces))
