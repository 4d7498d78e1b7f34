"""The search for burns among coarse positions, such as those of element sets.

They show a burn's drift along the track well, and little else. Their own errors jump, by kilometres in the
days after a burn. So there are no steps and no durations here, and each component has to earn its place.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from fitting.estimators.noise import Noise
from fitting.formats.conventions import rtn_axes
from fitting.manoeuvres.dynamic_search import with_curvilinear_residuals
from fitting.manoeuvres.event_model import EventModel, Findings
from fitting.manoeuvres.events import (
    CANDIDATE_EVENT,
    EVERY_AXIS,
    SIGNIFICANT_EVENT,
    Step,
    TrialBurn,
    cheapest_pair,
)
from fitting.problem.chain import Chain
from fitting.problem.processes import ACCELERATIONS

#: How many times more coarse positions weigh across the track in a search. SPOT-5's sets miss a fitted orbit
#: by 650 m along it, 110 m radially and 170 m cross-track.
ACROSS_THE_TRACK = 3.0
#: In m/s^2: the most once-per-revolution noise in that search, which turns a low orbit's plane by 40 m in a
#: day. Three times as much hides Sentinel-3A's 1.9 m/s across the track, among one set a day.
MOST_COARSE_WAVE = 1e-6
#: The fall in the sum of squares that makes a candidate among them, except for so many seconds after a burn
#: and under so many m/s. For five days after 4 cm/s, SPOT-5's sets err as if by burns of up to 1.7 cm/s.
FAINT_EVENT, TLE_MEMORY, TLE_ECHO = 8.0, 6 * 86400.0, 0.03
#: Revolutions either way within which a burn among coarse positions is timed again.
COARSE_BURN_REACH = 15.0
#: Such a burn shows its time if in a radian it moves the orbit by this share of their sigma.
RESOLVED_BURN = 0.25
#: The share of its fuel that another pair of burns must spare to replace one that fits as well.
SPARED_FUEL = 0.02
_ALONG, _ALONG_AND_CROSS, _IN_PLANE = (1,), (1, 2), (0, 1)
_MOST_FOUND, _MOST_WEAK = 100, 2

#: One impulse, or a pair in one gap of the data.
Manoeuvre = tuple[TrialBurn, ...]


def weighed_by_axis(chain: Chain) -> Chain:
    """With the residuals measured around the orbit, and those across the track given more weight."""
    evaluation = with_curvilinear_residuals(chain.problem, chain.evaluation)
    axes = rtn_axes(evaluation.motion.at(chain.problem.blocks[0].times)[0])
    stretch = axes.swapaxes(1, 2) * [ACROSS_THE_TRACK, 1.0, ACROSS_THE_TRACK] @ axes
    residuals = np.einsum("nij,nj->ni", stretch, evaluation.residuals[0])
    stretched = replace(evaluation, residuals=[residuals], jacobians=[stretch @ evaluation.jacobians[0]])
    return Chain.of(chain.problem, stretched, chain.markov)


def find_coarse_burns(model: EventModel, known: Sequence[TrialBurn]) -> Findings:
    """The `known` burns, which the `model` is without, may be revised."""
    gaps = np.searchsorted(model.epochs.times, [burn.time for burn in known])
    given = [tuple(known[k] for k in np.flatnonzero(gaps == gap).tolist()) for gap in np.unique(gaps)]
    model.noise = _bounded(model.noise)
    found = _revised(model, given)
    weak = 0
    # Burns that are still missing swell the process noise, so a few weak candidates get a try.
    while weak < _MOST_WEAK and len(found) < _MOST_FOUND and (new := _strongest(model, _burns(found))):
        found.append(new)
        model.noise = _bounded(model.noise_with(_burns(found))[0])
        weak += _gain(model, found, new) < SIGNIFICANT_EVENT
    found = _significant(model, _revised(model, found) if len(found) > len(given) + 1 else found)
    burns = [own.event for own in model.sized(_burns(found)) if isinstance(own.event, TrialBurn)]
    changed = {*map(id, found)} != {*map(id, given)}
    return Findings(sorted(burns, key=lambda burn: burn.time), [], model.scalars(burns), changed)


def _bounded(noise: Noise) -> Noise:
    """Left to grow, the noise that turns the orbit's plane or its perigee would hide any burn that does."""
    assert noise.variances is not None
    variances = noise.variances.copy()
    waves = slice(ACCELERATIONS.index("along_cos") - len(ACCELERATIONS), None)
    variances[waves] = np.minimum(variances[waves], MOST_COARSE_WAVE**2)
    return noise._replace(variances=variances)


def _strongest(model: EventModel, others: list[TrialBurn]) -> Manoeuvre:
    """A missing burn hides in the noise that it swells, so a faint one will do, unless it echoes another."""
    if (trials := model.scan(others, (-np.inf, np.inf), _ALONG_AND_CROSS)) is None:
        return ()
    since = np.subtract.outer(trials.times, [burn.time for burn in others])
    wake = np.any((since > -COARSE_BURN_REACH * model.period) & (since < TLE_MEMORY), axis=1)
    echo = wake & (np.abs(trials.delta_v[:, 1]) < TLE_ECHO)
    gains = trials.burn_gains * (trials.burn_gains > np.where(echo, CANDIDATE_EVENT, FAINT_EVENT))
    return _best_near(model, others, trials.times[gains.argmax()]) if gains.any() else ()


def _revised(model: EventModel, manoeuvres: list[Manoeuvre]) -> list[Manoeuvre]:
    """Each gives way to one that fits better, or as well on less fuel."""
    found = list(manoeuvres)
    for index, own in enumerate(manoeuvres):
        others = _others(found, own)
        if rival := _best_near(model, others, float(np.mean([burn.time for burn in own]))):
            gain = (_cost(model, others, own) - _cost(model, others, rival)) / CANDIDATE_EVENT
            cheaper = len(own) > 1 and _fuel(rival) < (1 - SPARED_FUEL) * _fuel(own)
            found[index] = rival if gain > (-0.5 if cheaper else 0.5) else own
    return found


def _best_near(model: EventModel, others: list[TrialBurn], time: float) -> Manoeuvre:
    return min(_options(model, others, time), key=lambda own: _cost(model, others, own), default=())


def _options(model: EventModel, others: list[TrialBurn], time: float) -> Iterator[Manoeuvre]:
    """A burn shows its place in the revolution, and whether it is really two, only if it is large."""
    reach = COARSE_BURN_REACH * model.period
    sigma = float(np.median(model.chain.problem.blocks[0].sigmas))
    for axes in (_ALONG, _ALONG_AND_CROSS):
        if (trials := model.scan(others, (time - reach, time + reach), axes)) is None:
            return
        burn = trials.impulse(int(trials.burn_gains.argmax()))
        large = _fuel((burn,)) * model.period / (2 * np.pi) > RESOLVED_BURN * sigma
        yield (burn._replace(timed=large, axes=axes),)
    if large and len(gap := model.epochs.around(burn.time)) == 2:
        step = model.sized([*others, Step(burn.time, np.zeros(6))])[-1].event
        yield from (cheapest_pair(model.motion, [step], gap, axes) for axes in (_IN_PLANE, EVERY_AXIS))


def _cost(model: EventModel, others: list[TrialBurn], own: Manoeuvre) -> float:
    return model.smoother([*others, *own]).rest + CANDIDATE_EVENT * sum(b.freedom for b in own)


def _significant(model: EventModel, manoeuvres: list[Manoeuvre]) -> list[Manoeuvre]:
    found = list(manoeuvres)
    while found and min(gains := [_gain(model, found, own) for own in found]) < SIGNIFICANT_EVENT:
        del found[int(np.argmin(gains))]
        model.noise = _bounded(model.noise_with(_burns(found))[0])
    return found


def _gain(model: EventModel, manoeuvres: Sequence[Manoeuvre], own: Manoeuvre) -> float:
    """The fall in the sum of squares that is owed to one of them."""
    return model.smoother(_others(manoeuvres, own)).rest - model.smoother(_burns(manoeuvres)).rest


def _fuel(own: Manoeuvre) -> float:
    return float(sum(np.linalg.norm(burn.delta_v) for burn in own))


def _burns(manoeuvres: Sequence[Manoeuvre]) -> list[TrialBurn]:
    return [burn for own in manoeuvres for burn in own]


def _others(manoeuvres: Sequence[Manoeuvre], own: Manoeuvre) -> list[TrialBurn]:
    return _burns([other for other in manoeuvres if other is not own])
