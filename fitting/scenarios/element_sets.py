"""An Earth orbiter fitted to positions no better than those of element sets, such as a history of TLEs.

They show a burn's drift along the track well, and little else. Their own errors jump, by kilometres in the
days after a burn. So the search has no steps and no durations, and each component has to earn its place.
The numbers here were chosen on SPOT-5's sets, and on Sentinel-3A's of late 2021.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from fitting.formats.conventions import rtn_axes
from fitting.inputs.data import Data
from fitting.manoeuvres.burn_search import Search
from fitting.manoeuvres.dynamic_search import with_curvilinear_residuals
from fitting.manoeuvres.event_model import EventModel
from fitting.manoeuvres.events import CANDIDATE_EVENT, EVERY_AXIS, Event, Trials
from fitting.manoeuvres.shapes import impulse_on, pair_on
from fitting.measurements.base import Block
from fitting.problem.chain import Chain
from fitting.problem.observations import ErrorModel, Observations
from fitting.problem.problem import Problem
from fitting.problem.processes import Processes
from fitting.problem.strategy import Strategy
from fitting.scenarios.base import Case, Span, chooses_forces
from fitting.scenarios.earth import EarthOrbiter
from jaxorb.errors import InputError
from jaxorb.model import Model

#: The stated sigma in m from which positions, such as those of element sets, get a field of this degree.
COARSE_POSITIONS, COARSE_DEGREE = 100.0, 20
#: They also get this tolerance in m.
COARSE_TOLERANCE = 1.0
#: The miss, as a share of the radius, at which a growing arc is lost. Measured around the orbit, SPOT-5's
#: element sets stay linear to 880 km.
COARSE_LOST_ORBIT = 0.1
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
_ALONG, _ALONG_AND_CROSS, _IN_PLANE = (1,), (1, 2), (0, 1)


def _weighed_by_axis(chain: Chain) -> Chain:
    """With the residuals measured around the orbit, and those across the track given more weight."""
    evaluation = with_curvilinear_residuals(chain.evaluation)
    axes = rtn_axes(evaluation.states[0])
    stretch = axes.swapaxes(1, 2) * [ACROSS_THE_TRACK, 1.0, ACROSS_THE_TRACK] @ axes
    residuals = np.einsum("nij,nj->ni", stretch, evaluation.residuals[0])
    stretched = replace(evaluation, residuals=[residuals], jacobians=[stretch @ evaluation.jacobians[0]])
    return Chain.of(chain.problem, stretched, chain.markov)


def _faint_leads(model: EventModel, trials: Trials, others: Sequence[Event]) -> np.ndarray:
    """A missing burn hides in the noise that it swells, so a faint one will do, unless it echoes another."""
    since = np.subtract.outer(trials.times, [burn.time for burn in others])
    wake = np.any((since > -COARSE_BURN_REACH * model.period) & (since < TLE_MEMORY), axis=1)
    echo = wake & (np.abs(trials.delta_v[:, 1]) < TLE_ECHO)
    return trials.burn_gains * (trials.burn_gains > np.where(echo, CANDIDATE_EVENT, FAINT_EVENT))


class ElementSets(EarthOrbiter):
    name = "element-sets"
    rank = 2
    search = Search(
        (
            *(partial(impulse_on, axes) for axes in (_ALONG, _ALONG_AND_CROSS)),
            *(partial(pair_on, axes) for axes in (_IN_PLANE, EVERY_AXIS)),
        ),
        _ALONG_AND_CROSS,
        COARSE_BURN_REACH,
        _faint_leads,
        MOST_COARSE_WAVE,
        _weighed_by_axis,
    )
    revolutions_per_knot = 4.0

    def matches(self, case: Case) -> bool:
        coarse = (b.kind == "position" and b.sigmas.min() > COARSE_POSITIONS for b in case.blocks)
        return bool(case.blocks) and all(coarse)

    def with_tolerance(self, data: Data, span: Span) -> Data:
        """And with a field to match."""
        chosen: dict[str, object] = {"tolerance": COARSE_TOLERANCE}
        if chooses_forces(data) and not data.path_of("gravity"):
            chosen |= {"degree": COARSE_DEGREE, "ocean_degree": 0}
        return data.choosing(
            {key: value for key, value in chosen.items() if key not in data.settings.given()}
        )

    def with_noise_prior(
        self, processes: Processes, data: Data, blocks: Sequence[Block], model: Model, state: np.ndarray
    ) -> Processes:
        """That prior is for knots half a revolution apart."""
        return processes

    def errors(self, block: Observations) -> ErrorModel:
        """A lasting error would hide the small burns, which show only as a drift along the track."""
        return super().errors(block)._replace(knots_per_stage=0)

    def strategy(self, strategy: Strategy, problem: Problem) -> Strategy:
        if (kinds := [block.kind for block in problem.blocks]) != ["position"]:
            raise InputError(f"the scenario {self.name} fits positions alone, not {', '.join(kinds)}.")
        return replace(super().strategy(strategy, problem), lost_orbit=COARSE_LOST_ORBIT)
