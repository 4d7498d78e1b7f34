"""How the fitted answer depends on each observation, each pass and each assumption.

At the minimum J^T W r = 0. Differentiating that with J held still gives the gain (J^T W J)^-1 J^T W, from
which all here follows with no new fit (Tapley, Schutz and Born 2004, sections 4.4 and 6.3).
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from fitting.estimators.estimate import Estimate
from fitting.estimators.smoother import Smoother
from fitting.initial.two_body import period
from fitting.problem.catalogue import choices_of
from fitting.problem.chain import through_stages
from fitting.problem.linear_system import compress, weighted_rows
from fitting.problem.observations import Observations
from fitting.problem.problem import Problem
from fitting.problem.unknowns import STATE, Choice, ForceParameter
from fitting.results.outcome import Outcome
from jaxorb.errors import InputError

_USUAL_ASSUMPTIONS = ("cd", "cr", "mass", "area", "j2", "gm")
_MOST_GROUPS = 200


class PassInfluence(NamedTuple):
    """Of one kind of measurement in one pass; for positions, in one revolution or a few."""

    kind: str
    station: str
    start: float
    stop: float
    observations: int
    #: How far the answer moves if the pass is left out. None if the rest cannot fix the orbit.
    shift: np.ndarray | None
    #: The largest of those moves, in its own formal sigma.
    shift_in_sigmas: float | None
    #: (name, component): the derivative of the answer by a bias on the whole pass.
    per_bias: np.ndarray


class Assumption(NamedTuple):
    value: float
    unit: str
    derivative: np.ndarray  #: of the answer
    #: The error in it that moves some part of the answer by one sigma. None if it moves nothing.
    tolerance: float | None
    most_affected: str | None


@dataclass(frozen=True)
class Influence:
    """Every vector here runs over `names`: the state, then the estimated parameters."""

    names: list[str]
    #: By kind, (row, component, name): the derivative of the answer by each observed value.
    gains: dict[str, np.ndarray]
    #: By kind, (row,): how many of the unknowns each observation fixes by itself.
    leverage: dict[str, np.ndarray]
    passes: list[PassInfluence]
    assumptions: dict[str, Assumption]


def influence(result: Outcome, assumptions: Sequence[str] | None = None) -> Influence:
    """`assumptions` name what the fit held fixed: anything it could estimate, or any value in its model.

    By default they are the body's properties, J2, GM and, for stations, the biases of time and of each
    measurement. With none, nothing is propagated or compiled.
    """
    estimate, revolution = result.answer()[0], period(float(result.model.body.gm), result.state)
    problem, sigmas = estimate.problem, np.linalg.norm(estimate.formal_root, axis=1)
    blocks = _of_chain(estimate) if estimate.smoother else _of_dynamic_fit(estimate)
    gains = {}
    leverage = {}
    passes = []
    for block, (own, shares, without) in zip(problem.blocks, blocks, strict=True):
        gains[block.kind], leverage[block.kind] = own * block.weights[..., None], shares
        for group in _groups(block, revolution):
            times, shift = block.times[group], without(group)
            size = (
                None
                if shift is None
                else float(np.max(np.abs(shift) / sigmas[problem.unknowns.free_scalars]))
            )
            place = block.kind, str(block.stations[group[0]]), float(times[0]), float(times[-1]), len(group)
            passes.append(PassInfluence(*place, shift, size, gains[block.kind][group].sum(axis=0).T))
    fixed = _fixed_parameters(result, assumptions)
    return Influence(result.names, gains, leverage, passes, _assumptions(result, fixed, gains))


def _of_dynamic_fit(estimate: Estimate) -> Iterator[tuple[np.ndarray, np.ndarray, Callable[..., Any]]]:
    """For each block, W H P, the rows' leverages, and how the answer moves if some are left out."""
    problem, at = estimate.problem, estimate.evaluation
    system = problem.system(at)
    for block, residuals, jacobian in zip(problem.blocks, at.residuals, at.jacobians, strict=True):
        rows = weighted_rows(residuals, jacobian, block.weights, problem.unknowns.free).reshape(
            *residuals.shape, -1
        )
        basis = rows[..., :-1] @ system.inverse
        # The residuals at the exact minimum, of which the fit stops a little short.
        equations = np.concatenate([basis, (rows[..., -1] - basis @ system.right)[..., None]], axis=-1)
        yield (
            basis @ system.inverse.T,
            np.sum(basis**2, axis=(1, 2)),
            partial(_shift_without, equations, system.inverse),
        )


def _of_chain(estimate: Estimate) -> Iterator[tuple[np.ndarray, np.ndarray, Callable[..., Any]]]:
    """The same with process noise, where leaving rows out takes one more pass of the smoother."""
    assert estimate.smoother is not None
    chain, weights = estimate.smoother.chain, [block.weights for block in estimate.problem.blocks]
    rows = chain.rows(weights)
    data = chain.compressed(weights)
    answer = np.s_[chain.origin, : chain.scalars, -1]
    whole = Smoother(chain, data, estimate.noise)

    def without(block: int, group: np.ndarray) -> np.ndarray | None:
        stages, fewer = chain.stages[block], list(data[block])
        for stage in np.unique(stages[group]):
            kept = np.setdiff1d(np.flatnonzero(stages == stage), group)
            fewer[stage] = rows[block][kept].reshape(-1, chain.width + 1)
        rest = Smoother(chain, [*data[:block], fewer, *data[block + 1 :]], estimate.noise)
        return rest.means[answer] - whole.means[answer] if rest.last.full_rank else None

    for block, (own, stages) in enumerate(zip(rows, chain.stages, strict=True)):
        gains, basis = (
            through_stages(own[..., :-1], stages, by) for by in (whole.with_origin(), whole.roots)
        )
        yield gains, np.sum(basis**2, axis=(1, 2)), partial(without, block)


def _groups(block: Observations, revolution: float) -> list[np.ndarray]:
    labels, times = block.passes, np.asarray(block.measurement.times)
    if not block.stations[0]:
        length = max(times[-1] - times[0], 1.0) * (1 + 1e-9)
        labels = (times - times[0]) // np.clip(revolution, length / _MOST_GROUPS, length / 4)
    return sorted((np.flatnonzero(labels == label) for label in np.unique(labels)), key=lambda rows: rows[0])


def _shift_without(equations: np.ndarray, inverse: np.ndarray, group: np.ndarray) -> np.ndarray | None:
    """The whole fit's information is the identity in these variables, so the group's can be taken off it."""
    triangle = compress(equations[group].reshape(-1, equations.shape[-1]))
    basis, residuals = triangle[:, :-1], triangle[:, -1]
    values, vectors = np.linalg.eigh(np.eye(basis.shape[1]) - basis.T @ basis)
    return None if values[0] < 1e-10 else -inverse @ vectors @ (residuals @ basis @ vectors / values)


def _fixed_parameters(result: Outcome, names: Sequence[str] | None) -> list[Choice]:
    blocks, model, found = result.answer()[0].problem.blocks, result.model, []
    explicit = names is not None
    if names is None:
        biases = [f"{block.kind}_bias" for block in blocks if block.measurement.bias_scale]
        names = [name for name in _USUAL_ASSUMPTIONS if name in model.parameter_names()]
        names += [*biases, "time_bias"] if biases else []
    for name in names:
        members = [
            choice
            for choice in choices_of([name], model, blocks)
            if choice.parameter.name not in result.parameters
        ]
        if explicit and not members:
            raise InputError(f"{name} is estimated by this fit, so it is no assumption.")
        found += [_indexed(choice, name) for choice in members]
    return list({choice.parameter.name: choice for choice in found}.values())


def _indexed(choice: Choice, name: str) -> Choice:
    """The entries of an array at a path go by their indices, as in "burn1.delta_v[0]"."""
    own = choice.parameter
    if isinstance(own, ForceParameter) and own.index and own.target == name and "." in name:
        return choice._replace(parameter=replace(own, name=f"{name}{list(own.index)}"))
    return choice


def _assumptions(result: Outcome, fixed: list[Choice], gains: dict[str, np.ndarray]) -> dict[str, Assumption]:
    if not fixed:
        return {}
    sigmas, found = np.sqrt(np.diag(result.covariance)), {}
    by_kind = _partials_by(result.answer()[0], fixed)
    derivatives = -sum(np.einsum("nkp,nkc->cp", gains[kind], by_kind[kind]) for kind in gains)
    for (parameter, value, _), derivative in zip(fixed, np.asarray(derivatives), strict=True):
        moves = np.abs(derivative) / sigmas
        felt = (float(1 / moves.max()), result.names[moves.argmax()]) if moves.any() else (None, None)
        found[parameter.name] = Assumption(value, parameter.unit, derivative, *felt)
    return found


def _partials_by(estimate: Estimate, fixed: list[Choice]) -> dict[str, np.ndarray]:
    """By kind, (row, component, parameter): the derivatives of the computed observations."""
    arc, x = estimate.problem.arc, estimate.x
    blocks = [
        replace(block, measurement=block.measurement_at(arc.unknowns, x)) for block in estimate.problem.blocks
    ]
    problem = Problem.of(replace(arc, model=arc.model_at(x), processes=None), blocks, fixed, x[STATE])
    jacobians = problem.evaluate(problem.x0).jacobians
    return {
        block.kind: jacobian[..., STATE.stop :]
        for block, jacobian in zip(problem.blocks, jacobians, strict=True)
    }
