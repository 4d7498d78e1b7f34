"""An Earth orbiter fitted to positions no better than those of element sets, such as a history of TLEs."""

from dataclasses import replace

from fitting.inputs.data import Data
from fitting.manoeuvres.detection import among_coarse_positions
from fitting.problem.problem import Problem
from fitting.problem.strategy import Strategy
from fitting.scenarios.base import Case, Span, chooses_forces
from fitting.scenarios.earth import EarthOrbiter
from jaxorb.errors import InputError

#: The stated sigma in m from which positions, such as those of element sets, get a field of this degree.
COARSE_POSITIONS, COARSE_DEGREE = 100.0, 20
#: They also get this tolerance in m.
COARSE_TOLERANCE = 1.0
#: The miss, as a share of the radius, at which a growing arc is lost. Measured around the orbit, SPOT-5's
#: element sets stay linear to 880 km.
COARSE_LOST_ORBIT = 0.1


class ElementSets(EarthOrbiter):
    name = "element-sets"
    rank = 2
    find_events = staticmethod(among_coarse_positions)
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

    def strategy(self, strategy: Strategy, problem: Problem) -> Strategy:
        if (kinds := [block.kind for block in problem.blocks]) != ["position"]:
            raise InputError(f"the scenario {self.name} fits positions alone, not {', '.join(kinds)}.")
        return replace(super().strategy(strategy, problem), lost_orbit=COARSE_LOST_ORBIT)
