"""What sharing parameters with other arcs changes in the setup of one."""

import re
from collections.abc import Iterable, Sequence

import numpy as np

from fitting.inputs.data import Data
from fitting.problem.catalogue import Blocks, acts_on, choices_of
from fitting.problem.priors import Prior
from fitting.problem.problem import Problem
from fitting.problem.unknowns import STATE, Parameter, Scope, Unknowns
from jaxorb.errors import InputError, warn
from jaxorb.forces.catalogue import declaration_of
from jaxorb.model import Model

#: In m/s^2: what is left of the lasting once-per-revolution cross-track terms where even zonals are shared.
#: Analysis centres leave them out of such solutions. With them, the sigma of J2 is ten times larger.
STEADY_PRECESSION = 1e-12
_EVEN_ZONAL = re.compile(r"j\d*[02468]|c[2468]0|c\d+[02468]_0")


def shares_even_zonals(data: Data) -> bool:
    """They turn the node. So does a lasting cross-track push once a revolution, which would hide them."""
    return any(map(_EVEN_ZONAL.fullmatch, data.shared))


def with_shared_estimated(data: Data) -> Data:
    """Only an arc that estimates all that is uncertain in it gets its true weight among the others."""
    settings = data.settings
    if data.stated.consider or data.stated.process_noise == "consider":
        warn(
            "a joint solution considers nothing: it estimates those quantities, under the same priors.",
            "setting-unused",
        )
    estimate = list(dict.fromkeys([*(settings.estimate or ()), *data.shared, *settings.consider]))
    noise = "off" if settings.process_noise == "off" else "estimate"
    priors = dict(settings.consider)
    if shares_even_zonals(data) and "once_per_rev" in estimate and data.stated.estimate is None:
        cross = dict.fromkeys(("once_per_rev.cross_cos", "once_per_rev.cross_sin"), STEADY_PRECESSION)
        priors |= cross | data.stated.prior
    data = data.choosing({"estimate": estimate, "prior": priors, "process_noise": noise})
    return data.replacing(consider={})


def without_absent(data: Data, model: Model, blocks: Blocks) -> Data:
    """Without the shared parameters, and their priors, that belong only to other arcs."""
    families = {name.partition(".")[0] for name in data.shared}

    def belongs(name: str) -> bool:
        head = name.partition(".")[0]
        if head not in families or _names_any(name, model, blocks):
            return True
        # A name that nothing knows stays, and is refused.
        return acts_on(name, blocks) and not (declaration_of(name) or _names_any(head, model, blocks))

    settings = data.settings
    priors = {name: sigma for name, sigma in settings.prior.items() if belongs(name)}
    return data.replacing(estimate=list(filter(belongs, settings.estimate or ())), prior=priors)


def shared_columns(data: Data, unknowns: Unknowns) -> dict[str, int]:
    """By the parameters' full names."""
    found = {own: k for own, k in unknowns.columns.items() if any(map(own.answers_to, data.shared))}
    for parameter in found:
        if parameter.scope == Scope.PASS or parameter.block.startswith("burn"):
            raise InputError(f"{parameter.block} belongs to one arc, so it cannot be shared. Estimate it.")
    return {parameter.name: column for parameter, column in found.items()}


def check_all_act(names: Iterable[str], parameters: Sequence[Parameter]) -> None:
    for name in names:
        if not any(parameter.answers_to(name) for parameter in parameters):
            raise InputError(f"{name} cannot be shared: no force or measurement of any arc has it.")


def loose_prior(problem: Problem, data: Data, priors: tuple[Prior, ...]) -> Prior:
    """On the shared parameters that have none of these `priors`, for an arc that is fitted alone."""
    covered = [column for prior in priors for column in prior.columns]
    columns = np.setdiff1d(list(shared_columns(data, problem.unknowns).values()), covered).astype(int)
    return Prior.independent(columns, problem.x0[columns], problem.scales[columns - STATE.stop])


def _names_any(name: str, model: Model, blocks: Blocks) -> bool:
    try:
        return bool(choices_of([name], model, blocks))
    except InputError:
        return False
