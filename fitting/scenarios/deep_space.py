"""A spacecraft about any body but the Earth."""

from fitting.scenarios.base import AbstractScenario, Case


class DeepSpace(AbstractScenario):
    name = "deep-space"

    def matches(self, case: Case) -> bool:
        return case.center != "Earth"
