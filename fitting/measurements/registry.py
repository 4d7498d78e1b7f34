"""The kinds of measurement: those in this folder, and any class that the user has defined."""

from typing import Any

from fitting.formats.kinds import KINDS
from fitting.measurements.base import AbstractMeasurement
from fitting.measurements.tracking import AbstractStationMeasurement
from jaxorb._tools.discovery import concrete_classes


def all_kinds() -> dict[str, type[AbstractMeasurement]]:
    return _by_kind(AbstractMeasurement)


def station_kinds() -> dict[str, type[AbstractStationMeasurement]]:
    return _by_kind(AbstractStationMeasurement)


def _by_kind(base: type) -> dict[str, Any]:
    """In the order of the tables' kinds. Ours keep their names, and of the user's the latest does."""
    classes = [found for found in concrete_classes(base, "fitting.measurements") if hasattr(found, "kind")]
    classes.sort(key=lambda found: (found.__module__.startswith("fitting."), "kind" in vars(found)))
    kinds = {found.kind: found for found in classes}
    return {kind: kinds[kind] for kind in (*KINDS, *sorted(kinds)) if kind in kinds}
