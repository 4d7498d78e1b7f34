"""The search for burns among coarse positions, such as those of element sets.

They show a burn's drift along the track well, and little else. Their own errors jump, by kilometres in the
days after a burn. So there are no steps and no durations here, and each component has to earn its place.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from fitting import tuning
from fitting.formats.conventions import rtn_axes
from fitting.problem.chain import Chain
from fitting.problem.processes import ACCELERATIONS
from fitting.stages.dynamic_search import unbent
from fitting.stages.event_model import EventModel, Findings
from fitting.stages.events import EVERY_AXIS, Burn, Step, cheapest_pair
from fitting.stages.noise import Noise

_ALONG, _ALONG_AND_CROSS, _IN_PLANE = (1,), (1, 2), (0, 1)
_MOST_FOUND, _MOST_WEAK = 100, 2

#: One impulse, or a pair in one gap of the data.
Manoeuvre = tuple[Burn, ...]


def weighed_by_axis(chain: Chain) -> Chain:
    """With the residuals measured around the orbit, and those across the track given more weight."""
    evaluation = unbent(chain.problem, chain.evaluation)
    axes = rtn_axes(evaluation.motion.at(chain.problem.blocks[0].times)[0])
    stretch = axes.swapaxes(1, 2) * [tuning.ACROSS_THE_TRACK, 1.0, tuning.ACROSS_THE_TRACK] @ axes
    residuals = np.einsum("nij,nj->ni", stretch, evaluation.residuals[0])
    stretched = replace(evaluation, residuals=[residuals], jacobians=[stretch @ evaluation.jacobians[0]])
    return Chain.of(chain.problem, stretched, chain.markov)


def find_coarse_burns(model: EventModel, known: Sequence[Burn]) -> Findings:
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
        weak += _gain(model, found, new) < tuning.SIGNIFICANT_EVENT
    found = _significant(model, _revised(model, found) if len(found) > len(given) + 1 else found)
    burns = [own.event for own in model.sized(_burns(found)) if isinstance(own.event, Burn)]
    changed = {*map(id, found)} != {*map(id, given)}
    return Findings(sorted(burns, key=lambda burn: burn.time), [], model.scalars(burns), changed)


def _bounded(noise: Noise) -> Noise:
    """Left to grow, the noise that turns the orbit's plane or its perigee would hide any burn that does."""
    assert noise.variances is not None
    variances, waves = (
        noise.variances.copy(),
        slice(ACCELERATIONS.index("along_cos") - len(ACCELERATIONS), None),
    )
    variances[waves] = np.minimum(variances[waves], tuning.MOST_COARSE_WAVE**2)
    return replace(noise, variances=variances)


def _strongest(model: EventModel, others: list[Burn]) -> Manoeuvre:
    """A missing burn hides in the noise that it swells, so a faint one will do, unless it echoes another."""
    if (trials := model.scan(others, (-np.inf, np.inf), _ALONG_AND_CROSS)) is None:
        return ()
    since = np.subtract.outer(trials.times, [burn.time for burn in others])
    wake = np.any((since > -tuning.COARSE_BURN_REACH * model.period) & (since < tuning.TLE_MEMORY), axis=1)
    echo = wake & (np.abs(trials.delta_v[:, 1]) < tuning.TLE_ECHO)
    gains = trials.burn_gains * (
        trials.burn_gains > np.where(echo, tuning.CANDIDATE_EVENT, tuning.FAINT_EVENT)
    )
    return _best_near(model, others, trials.times[gains.argmax()]) if gains.any() else ()


def _revised(model: EventModel, manoeuvres: list[Manoeuvre]) -> list[Manoeuvre]:
    """Each gives way to one that fits better, or as well on less fuel."""
    found = list(manoeuvres)
    for index, own in enumerate(manoeuvres):
        others = _others(found, own)
        if rival := _best_near(model, others, float(np.mean([burn.time for burn in own]))):
            gain = (_cost(model, others, own) - _cost(model, others, rival)) / tuning.CANDIDATE_EVENT
            cheaper = len(own) > 1 and _fuel(rival) < (1 - tuning.SPARED_FUEL) * _fuel(own)
            found[index] = rival if gain > (-0.5 if cheaper else 0.5) else own
    return found


def _best_near(model: EventModel, others: list[Burn], time: float) -> Manoeuvre:
    return min(_options(model, others, time), key=lambda own: _cost(model, others, own), default=())


def _options(model: EventModel, others: list[Burn], time: float) -> Iterator[Manoeuvre]:
    """A burn shows its place in the revolution, and whether it is really two, only if it is large."""
    reach = tuning.COARSE_BURN_REACH * model.period
    sigma = float(np.median(model.chain.problem.blocks[0].sigmas))
    for axes in (_ALONG, _ALONG_AND_CROSS):
        if (trials := model.scan(others, (time - reach, time + reach), axes)) is None:
            return
        burn = trials.impulse(int(trials.burn_gains.argmax()))
        large = _fuel((burn,)) * model.period / (2 * np.pi) > tuning.RESOLVED_BURN * sigma
        yield (burn._replace(timed=large, axes=axes),)
    if large and len(gap := model.epochs.around(burn.time)) == 2:
        step = model.sized([*others, Step(burn.time, np.zeros(6))])[-1].event
        yield from (cheapest_pair(model.motion, [step], gap, axes) for axes in (_IN_PLANE, EVERY_AXIS))


def _cost(model: EventModel, others: list[Burn], own: Manoeuvre) -> float:
    return model.smoother([*others, *own]).rest + tuning.CANDIDATE_EVENT * sum(b.freedom for b in own)


def _significant(model: EventModel, manoeuvres: list[Manoeuvre]) -> list[Manoeuvre]:
    found = list(manoeuvres)
    while found and min(gains := [_gain(model, found, own) for own in found]) < tuning.SIGNIFICANT_EVENT:
        del found[int(np.argmin(gains))]
        model.noise = _bounded(model.noise_with(_burns(found))[0])
    return found


def _gain(model: EventModel, manoeuvres: Sequence[Manoeuvre], own: Manoeuvre) -> float:
    """The fall in the sum of squares that is owed to one of them."""
    return model.smoother(_others(manoeuvres, own)).rest - model.smoother(_burns(manoeuvres)).rest


def _fuel(own: Manoeuvre) -> float:
    return float(sum(np.linalg.norm(burn.delta_v) for burn in own))


def _burns(manoeuvres: Sequence[Manoeuvre]) -> list[Burn]:
    return [burn for own in manoeuvres for burn in own]


def _others(manoeuvres: Sequence[Manoeuvre], own: Manoeuvre) -> list[Burn]:
    return _burns([other for other in manoeuvres if other is not own])
