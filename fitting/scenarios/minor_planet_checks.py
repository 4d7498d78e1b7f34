"""What the residuals of an asteroid or a comet say of its model, and of a short arc."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from fitting.estimators.estimate import Estimate
from fitting.estimators.significance import ALARM_SIGMAS
from fitting.initial.allowed import short_arc_message
from fitting.initial.ranging import Sky
from fitting.problem.catalogue import choices_of
from fitting.problem.unknowns import STATE, Unknowns
from fitting.scenarios.base import MOST_REJECTED, POOR_ASTROMETRY, Doubt

#: In rad: the star catalogues err by 0.1" over the whole sky, which would pass for a3.
CATALOGUE_ERROR = np.radians(0.1 / 3600)
_CAUSES = {
    "a1": "away from the Sun, as from outgassing or solar radiation pressure",
    "a2": "along the track, as from the Yarkovsky effect or outgassing",
    "a3": "out of the orbit's plane, as from outgassing",
}


def nongravitational_doubts(estimate: Estimate) -> Iterator[Doubt]:
    """Of the term that would take most from the sum of squares, if that is significant: Rao's score test."""
    problem, at = estimate.problem, estimate.evaluation
    free = [name for name in _CAUSES if name not in problem.unknowns.names]
    if "nongravitational" not in problem.model.forces or not free:
        return
    model = problem.arc.model_at(at.x)
    choices = choices_of(free, model)
    arc = replace(
        problem.arc, model=model, processes=None, unknowns=Unknowns(tuple(own.parameter for own in choices))
    )
    motion = arc.motion(
        np.r_[at.x[STATE], [own.start for own in choices]], problem.span, model, near=at.motion
    )
    slopes, offsets = [], []
    for block, jacobian in zip(problem.blocks, at.jacobians, strict=True):
        partials = motion.at(block.times)[1]
        # Each term's effect, as the change of the state at the epoch that would have the same one.
        moved = jacobian[..., STATE] @ np.linalg.solve(partials[..., STATE], partials[..., STATE.stop :])
        slopes.append((moved * block.weights[..., None]).reshape(-1, len(free)))
        shared = np.eye(block.weights.shape[1], 2) * (block.kind == "astrometry")
        offsets.append((shared * block.weights[..., None]).reshape(-1, 2))
    equations, terms = problem.equations(at), np.c_[np.concatenate(slopes), np.concatenate(offsets)]
    terms, biases = np.split(np.pad(terms, ((0, len(equations) - len(terms)), (0, 0))), [len(free)], axis=1)
    equations, terms = (np.pad(own, ((0, 2), (0, 0))) for own in (equations, terms))
    basis = np.linalg.qr(np.c_[equations[:, :-1], np.r_[biases, np.eye(2) / CATALOGUE_ERROR]])[0]
    terms = terms - basis @ (basis.T @ terms)
    sizes = np.linalg.norm(terms, axis=0) + 1e-300
    scores = equations[:, -1] @ terms / sizes
    best = int(np.abs(scores).argmax())
    # The noise as it would be with that term, which may be all that swells it now.
    left = (equations[:, -1] @ equations[:, -1] - scores[best] ** 2) / max(len(basis) - basis.shape[1] - 1, 1)
    noise = (
        np.sqrt(np.clip(left, min(estimate.noise.scales.min() ** -2, 1.0), 1.0))
        * estimate.noise.inflation.max()
    )
    if (sigmas := abs(scores[best]) / noise) > ALARM_SIGMAS:
        name, estimated = free[best], [own.name for own in problem.unknowns.estimated if own.name in _CAUSES]
        yield Doubt(
            f"the residuals show an acceleration {_CAUSES[name]}",
            f"the data show {name} of about {scores[best] / sizes[best]:.1e} m/s^2 at 1 au, at "
            f"{sigmas:.0f} sigmas. Fit it: --estimate {','.join([*estimated, name])}.",
        )


def short_arc(estimate: Estimate) -> str | None:
    """The range of orbits within three sigmas, for astrometry that gives a covariance."""
    problem, at = estimate.problem, estimate.evaluation
    blocks = [block for block in problem.blocks if block.kind == "astrometry"]
    if not (blocks and problem.system(at).full_rank):
        return None
    rejected = np.mean(np.concatenate(estimate.robust) == 0)
    if estimate.noise.scales.max() > POOR_ASTROMETRY or rejected > MOST_REJECTED:
        return (
            "no orbit was found that fits all these nights. Add one near another, or give an a priori orbit."
        )
    sky = Sky.of(blocks[0])
    (state,), (partials,) = at.motion.at(sky.time[:1])
    draws = np.random.default_rng(0).normal(size=(2000, estimate.root.shape[1]))
    states = state + 3 * draws / np.linalg.norm(draws, axis=1, keepdims=True) @ (partials @ estimate.root).T
    ranges = np.linalg.norm(states[:, :3] - sky.observer[0], axis=1)
    return short_arc_message(sky, states, ranges, float(problem.model.body.gm))
