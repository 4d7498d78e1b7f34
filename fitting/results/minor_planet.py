"""What the fit of a minor planet adds to a result."""

from typing import Any, NamedTuple

from fitting.estimators.estimate import Estimate
from fitting.inputs.reference import ReferenceSystem
from fitting.inputs.settings import YEAR
from fitting.pipeline.setup import LONGEST_SPAN
from fitting.problem.observations import data_span
from fitting.problem.unknowns import STATE
from fitting.results.encounters import Encounters, Passage, bodies_in_reach
from fitting.results.fitted_orbit import FittedOrbit
from fitting.results.heliocentric import Elements, element_sets

#: How far beyond the last observation approaches and an impact are looked for.
LOOK_AHEAD = 10 * YEAR


class MinorPlanet(NamedTuple):
    ecliptic: Elements
    cometary: Elements
    encounters: Encounters

    @staticmethod
    def of(estimate: Estimate, orbit: FittedOrbit, reference: ReferenceSystem) -> "MinorPlanet":
        unknowns, state = estimate.problem.unknowns, estimate.x[STATE]
        names = [parameter.name for parameter in unknowns.estimated]
        sets = element_sets(
            reference, float(orbit.model.body.gm), state, estimate.root[unknowns.free_scalars], names
        )
        first, last = data_span(estimate.problem.blocks)
        last = min(last + LOOK_AHEAD, orbit.wanted[0] + LONGEST_SPAN - 1)
        if not bodies_in_reach(state):  # which spares most of a survey a further propagation
            early, late = reference.epochs(first), reference.epochs(last)
            return MinorPlanet(**sets, encounters=Encounters((early, late), [], None))
        ahead = orbit.over((first, last))
        passage = Passage(reference, ahead.states, lambda times: ahead.at(times)[1])
        return MinorPlanet(**sets, encounters=passage.encounters((first, min(last, ahead.span[1]))))

    def entries(self) -> dict[str, Any]:
        """Of `result.json`."""
        elements = {"ecliptic_elements": self.ecliptic.entry(), "cometary_elements": self.cometary.entry()}
        return elements | self.encounters.entries()
