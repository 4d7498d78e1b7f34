"""Unlike problems, padded to one shape. What is added to each changes nothing in its fit."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import numpy as np

from fitting.problem.correlated import ErrorKnots
from fitting.problem.observations import NONE, Observations
from fitting.problem.priors import Prior
from fitting.problem.problem import Problem
from fitting.problem.unknowns import STATE, ForceParameter, Parameter, Unknowns
from jaxorb._tools.table import padded_count
from jaxorb.errors import InputError
from jaxorb.model import Model

#: The a priori sigma, in its declared scale, of a parameter that a problem lacks. That of a force must not
#: move. That of a station has no rows, and must not seem known.
_PINNED, _UNSEEN = 1e-9, 1e3
#: How the arrays of these names in a model may be lengthened: series with zeros, and tables of the density
#: with their last knot.
_EXTENDED: dict[str, Any] = dict.fromkeys(("coefficients", "ecom", "once_per_rev"), "constant")
_EXTENDED |= dict.fromkeys(("axes", "maps"), "edge")


def padded_alike(problems: Sequence[Problem]) -> list[Problem]:
    """With the forces, unknowns, stations and kinds of measurement of all, and the most rows and stages."""
    for step in (
        _with_all_forces,
        _with_all_unknowns,
        _with_all_rows,
        _with_all_stages,
        _with_longest_tables,
    ):
        problems = step(problems)
    return list(problems)


def _with_all_forces(problems: Sequence[Problem]) -> list[Problem]:
    """An empirical force can join a model at zero."""
    forces = {name: force for problem in problems for name, force in problem.model.forces.items()}
    segments = max(problem.model.max_segments or 0 for problem in problems) or None
    capacity, found = max(problem.arc.capacity or 0 for problem in problems) or None, []
    for number, problem in enumerate(problems):
        own = dict(problem.model.forces)
        for name in forces.keys() - own.keys():
            if (absent := forces[name].on_request(own, None)) is None:
                raise InputError(f'problem {number} lacks the force "{name}", so stack it with its like.')
            own[name] = absent
        model = Model(problem.model.body, own, problem.model.instant, segments)
        found.append(replace(problem, arc=replace(problem.arc, model=model, capacity=capacity)))
    return found


def _with_all_unknowns(problems: Sequence[Problem]) -> list[Problem]:
    scales = {p: s for own in problems for p, s in zip(own.unknowns.parameters, own.scales, strict=True)}
    order = list(scales)
    if any(own.unknowns.parameters != tuple(order) for own in problems):
        order.sort(key=lambda own: (own.scope.value, own.block, getattr(own, "station", "")))
    held = {p.name for own in problems for p in own.unknowns.parameters if p not in own.unknowns.estimated}
    if both := held & {p.name for own in problems for p in own.unknowns.estimated}:
        raise InputError(f"{min(both)} is estimated in some problems and considered in others.")
    unknowns = Unknowns(tuple(order), 0, tuple(sorted(held)))
    return [_with_unknowns(problem, unknowns, scales) for problem in problems]


def _with_unknowns(problem: Problem, unknowns: Unknowns, scales: dict[Parameter, float]) -> Problem:
    places = problem.unknowns.places_in(unknowns)
    arc, size = replace(problem.arc, unknowns=unknowns), unknowns.size
    x0, spans = (
        np.array(arc.with_model_values(np.zeros(size))),
        np.array([scales[p] for p in unknowns.columns]),
    )
    x0[places], spans[places[STATE.stop :] - STATE.stop] = problem.x0, problem.scales

    def joined(priors: Sequence[Prior], columns: np.ndarray) -> Prior:
        lacking = [p for p, k in unknowns.columns.items() if k in columns and k not in places]
        sigmas = [scales[p] * (_PINNED if isinstance(p, ForceParameter) else _UNSEEN) for p in lacking]
        added = Prior.independent(own := [unknowns.columns[p] for p in lacking], x0[own], sigmas)
        whole = Prior.joined(
            [*(replace(prior, columns=places[prior.columns]) for prior in priors), added], size
        )
        return Prior(columns, whole.mean[columns], whole.root[np.ix_(columns, columns)])

    considered = np.setdiff1d(np.arange(size), unknowns.free)
    return replace(
        problem,
        arc=arc,
        x0=x0,
        scales=spans,
        priors=(joined(problem.priors, unknowns.free),),
        considered=(joined(problem.considered, considered),) if len(considered) else (),
    )


def _with_all_rows(problems: Sequence[Problem]) -> list[Problem]:
    by_kind: dict[str, list[Observations]] = {}
    for block in (block for problem in problems for block in problem.blocks):
        by_kind.setdefault(block.kind, []).append(block)
    kinds = list(by_kind)
    if any([block.kind for block in problem.blocks] != kinds for problem in problems):
        kinds.sort()
    columns = []
    for kind in kinds:
        blocks = [
            next((b for b in own.blocks if b.kind == kind), None)
            or by_kind[kind][0].muted(float(own.blocks[0].times[0]))
            for own in problems
        ]
        columns.append(_alike_blocks(blocks, problems[0].unknowns))
    unsized, found = {name for problem in problems for name in problem.strategy.unsized}, []
    for problem, alike in zip(problems, zip(*columns, strict=True), strict=True):
        lacking = unsized - {f"{block.kind}_bias" for block in problem.blocks}
        strategy = replace(problem.strategy, unsized=tuple(sorted({*problem.strategy.unsized, *lacking})))
        found.append(replace(problem, blocks=alike, strategy=strategy))
    return found


def _alike_blocks(blocks: Sequence[Observations], unknowns: Unknowns) -> list[Observations]:
    names = tuple(sorted({name for block in blocks for name in block.site_names}))
    rows, hidden = padded_count(max(map(len, blocks))), max(block.errors.hidden for block in blocks)
    found = [
        replace(
            block.padded(rows),
            errors=block.errors._replace(hidden=hidden),
            hidden_share=np.float64(
                block.errors.hidden and block.hidden_share * block.errors.hidden / hidden
            ),
        )
        for block in blocks
    ]
    found = [replace(b, site_names=names, sites=np.searchsorted(names, b.stations)) for b in found]
    found = [block.gathering(unknowns) for block in found]
    terms, shifted = max(block.acting.shape[-1] for block in found), any(b.shifts is not None for b in found)
    return [
        replace(
            block,
            acting=_lengthened(block.acting, (*block.acting.shape[:2], terms), constant_values=NONE),
            factors=_lengthened(block.factors, (*block.acting.shape[:2], terms)),
            shifts=np.zeros(block.acting.shape[:2]) if shifted and block.shifts is None else block.shifts,
        )
        for block in found
    ]


def _with_all_stages(problems: Sequence[Problem]) -> Sequence[Problem]:
    """Of the process noise and the lasting errors that `solve` adds."""
    additions: list[Any] = [problem.strategy.additions for problem in problems]
    if None in additions:
        return problems
    stages, cells = max(own.processes.stages for own in additions), max(own.cells for own in additions)
    processes = [own.processes.with_stages(stages) for own in additions]
    knots = [ErrorKnots.plan(own.blocks, noise) for own, noise in zip(problems, processes, strict=True)]
    ocean, found = any(own.tides is not None for own in additions), []
    for problem, more, noise, errors in zip(problems, additions, processes, knots, strict=True):
        tides = problem.model.tides.changes if ocean and more.tides is None else more.tides
        more = replace(more, processes=noise, cells=cells, knots=errors.padded(*knots), tides=tides)
        found.append(replace(problem, strategy=replace(problem.strategy, additions=more)))
    return found


def _with_longest_tables(problems: Sequence[Problem]) -> list[Problem]:
    def tables(problem: Problem) -> Any:
        return problem.arc.model, problem.strategy

    shapes: dict[Any, Any] = {}
    for path, leaf in (pair for problem in problems for pair in jax.tree.leaves_with_path(tables(problem))):
        if getattr(path[-1], "name", None) in _EXTENDED and eqx.is_array(leaf):
            shapes[path] = np.maximum(shapes.get(path, 0), leaf.shape)

    def longest(path: Any, leaf: Any) -> Any:
        return _lengthened(leaf, shapes[path], mode=_EXTENDED[path[-1].name]) if path in shapes else leaf

    pairs = (jax.tree.map_with_path(longest, tables(problem)) for problem in problems)
    return [
        replace(problem, arc=replace(problem.arc, model=model), strategy=strategy)
        for problem, (model, strategy) in zip(problems, pairs, strict=True)
    ]


def _lengthened(array: Any, shape: Sequence[int], **how: Any) -> Any:
    more = np.subtract(shape, array.shape)
    return np.pad(array, [(0, count) for count in more], **how) if more.any() else array
