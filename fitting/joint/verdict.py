"""Whether the shared parameters can be trusted, and their sigmas."""

from collections.abc import Collection, Iterable, Sequence

import numpy as np
import scipy

from fitting.estimators.elimination import Combination
from fitting.formats.result_json import FitStatus
from fitting.joint.joint_arc import JointArc
from fitting.results.outcome import Estimated, convention_of
from fitting.results.verdict import blind_message
from jaxorb.environment.gravity_field import GravityField

#: The sigma, in declared scales, from which a shared parameter is open, as a network with no datum is.
LOOSEST_SHARED = 10.0
#: The chance under which the scatter of the arcs is no accident, and widens the shared sigmas.
SIGNIFICANT_SCATTER = 0.01


def left_open(found: Combination, members: Iterable[JointArc]) -> str:
    """Which shared parameters the arcs and the priors do not determine, as a message; or nothing."""
    if not found.system.full_rank:
        return blind_message(found.system, np.array(found.names))
    scales = {
        name: scale for own in members for name, scale in zip(own.reduced.names, own.scales, strict=True)
    }
    sigmas = zip(found.names, np.linalg.norm(found.system.inverse, axis=1), strict=True)
    loose = [name for name, sigma in sigmas if sigma > LOOSEST_SHARED * scales[name]]
    return f"the arcs together leave these open: {', '.join(loose)}. Share fewer, or set a prior." * bool(
        loose
    )


def shared_verdict(
    found: Combination, members: Collection[JointArc], settled: bool, ended: Sequence[FitStatus]
) -> tuple[FitStatus, str]:
    """`ended` holds the status of each arc that is left out."""
    if not members:
        status = (
            FitStatus.UNDER_DETERMINED if set(ended) == {FitStatus.UNDER_DETERMINED} else FitStatus.DIVERGED
        )
        return status, "every arc failed or is in doubt."
    if message := left_open(found, members):
        return FitStatus.UNDER_DETERMINED, message
    if not settled:
        return FitStatus.DIVERGED, "the iterations did not settle. Share fewer parameters, or set a prior."
    return (
        FitStatus.CONVERGED,
        f"the joint solution converged with {len(members)} of {len(members) + len(ended)} arcs.",
    )


def shared_estimates(
    found: Combination, values: np.ndarray, members: Sequence[JointArc]
) -> tuple[dict[str, Estimated], np.ndarray]:
    """And a root of their covariance. `values` are those at which the members stand."""
    formal = np.linalg.norm(found.system.inverse, axis=1)
    factors, estimates = scatter_factors(found, len(members)), {}
    owners = {own.name: (own, member) for member in members for own in member.parameters}
    for name, value, sigma, factor in zip(found.names, values, formal, factors, strict=True):
        parameter, member = owners[name]
        notes = [convention_of(name, member.problem.model)]
        notes += [f"the arcs disagree by {factor:.2g} times their sigmas"] * bool(factor > 1.5)
        note = "; ".join(filter(None, notes))
        estimates[name] = Estimated(float(value), float(sigma * factor), float(sigma), parameter.unit, note)
    return estimates, factors[:, None] * found.system.inverse


def zero_tide_j2(shared: dict[str, Estimated], members: Iterable[JointArc]) -> dict[str, Estimated]:
    """J2 as time series of the field give it, with the Earth's permanent yielding to the tides."""
    models = (member.problem.model for member in members)
    if "j2" not in shared or not any("tides" in model.forces for model in models):
        return {}
    field, j2 = GravityField.default().truncated(2), shared["j2"]
    permanent = field.in_tide_system("zero_tide").j2 - field.in_tide_system("tide_free").j2
    return {"j2_zero_tide": j2._replace(value=j2.value + float(permanent), note="unnormalised")}


def scatter_factors(found: Combination, count: int) -> np.ndarray:
    """For each parameter, how much more the first `count` parts disagree than they should; 1 if by chance.

    Leaving a part out moves a parameter by a known share of its sigma. The squares of the true moves over
    the expected ones are averaged, each weighted by the part's share of the information.
    """
    root, size = found.system.inverse, len(found.names)
    squares, weights, freedom = np.zeros((3, size))
    for rows in found.rows_at_solution()[:count]:
        gain, residuals = rows[:, :-1] @ root, rows[:, -1]
        left, sizes, right = np.linalg.svd(gain, full_matrices=False)
        # What a part alone determines shows no disagreement.
        spare = np.maximum(1 - sizes**2, 0.0)
        slopes = root @ right.T * sizes * (spare > 1e-6)
        move = slopes @ (left.T @ residuals / np.sqrt(np.maximum(spare, 1e-6)))
        share = np.sum(slopes**2, axis=1)
        squares, weights, freedom = squares + move**2, weights + share, freedom + share**2
    seen = weights > 0
    ratios, freedom = squares / np.where(seen, weights, 1.0), weights**2 / np.where(seen, freedom, 1.0)
    freedom = np.maximum(freedom, 1.0)
    by_chance = (
        size * np.min(scipy.special.chdtrc(freedom, freedom * ratios), initial=1.0) > SIGNIFICANT_SCATTER
    )
    return np.ones(size) if by_chance else np.sqrt(np.maximum(ratios, 1.0))
