"""The observations of one object as blocks of measurements, and the surroundings that they need."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fitting import satellites
from fitting.center import primary_of, standard_name
from fitting.data import Data
from fitting.formats.records import Ephemeris
from fitting.measurements.base import Block
from fitting.measurements.blocks import station_blocks
from fitting.measurements.corrections import Corrections
from fitting.measurements.position import position_block
from fitting.measurements.stations import StationCatalogue
from fitting.settings import Settings, stated_time
from jaxorb.environment.earth_orientation import EarthOrientation
from jaxorb.environment.epoch import Epoch
from jaxorb.errors import InputError, unknown_name

_SWITCHES = [field.name for field in dataclasses.fields(Corrections) if field.default is True]
_PER_ROW = (
    *("epochs", "positions", "velocities", "sigmas", "predicted", "values"),
    *("pressure", "temperature", "humidity"),
)


@dataclass(frozen=True)
class Scene:
    """Where and when a run takes place. Times are seconds of `scale` from `epoch`."""

    center: str
    epoch: Epoch
    eop: EarthOrientation

    @property
    def scale(self) -> str:
        return "TT" if self.center == "Earth" else "TDB"

    def seconds(self, epochs: Epoch) -> np.ndarray:
        return np.asarray(epochs.seconds_since(self.epoch, self.scale), dtype=float)

    def epochs(self, times: np.ndarray | float) -> Epoch:
        return self.epoch.shifted(times, self.scale)

    def positions(self, ephemerides: Sequence[Ephemeris], sigma: float | None = None) -> Block:
        for part in ephemerides:
            if standard_name(part.center) != self.center:
                raise InputError(
                    f"an ephemeris of {part.object} is about the {part.center}, not the {self.center}."
                )
        return position_block(ephemerides, self.epoch, self.eop, sigma, self.scale)


def center_of(data: Data) -> str:
    centers = [record.center for kind in ("ephemerides", "states") for record in data.records(kind)]
    return primary_of(data.settings, data.settings.center or next(iter(centers), "Earth")).name


def scene_of(data: Data, epoch: Epoch) -> Scene:
    path = data.path_of("earth-orientation")
    return Scene(
        center_of(data),
        # As it prints, so that a state and its written epoch belong together.
        Epoch.parse(str(epoch.in_scale("UTC"))),
        EarthOrientation.read(path) if path else EarthOrientation.default(),
    )


def observations(data: Data, epoch: Epoch | None = None) -> tuple[Scene, tuple[Block, ...]]:
    """Station measurements if there are any, or else positions. The epoch defaults to the first of them."""
    settings = data.settings
    records = data.records("tracks") or data.records("ephemerides")
    if not records:
        raise InputError(
            "there is nothing to fit. Give positions (SP3, OEM, CSV) or station measurements (CRD, TDM, CSV)."
        )
    records = between(records, settings)
    first = min(record.epochs[0] for record in records)
    scene = scene_of(data, stated_time(settings.epoch) if settings.epoch else epoch or first)
    if isinstance(records[0], Ephemeris):
        return scene, (scene.positions(records, settings.sigma.get("position")),)
    if scene.center != "Earth":
        raise InputError(f"station measurements need the Earth at the centre, not the {scene.center}.")
    blocks = station_blocks(records, catalogue(data), scene.epoch, scene.eop, corrections(settings))
    return scene, tuple(_with_sigma(block, settings.sigma.get(block.kind)) for block in blocks)  # type: ignore[call-overload]


def catalogue(data: Data) -> StationCatalogue:
    return StationCatalogue(data.records("stations"), data.records("eccentricities"))


def corrections(settings: Settings) -> Corrections:
    if unknown := set(settings.uncorrected) - set(_SWITCHES):
        raise InputError(unknown_name("correction", min(unknown), _SWITCHES))
    satellite = satellites.lookup(settings.object or "")
    usual = satellite.center_of_mass if satellite else 0.0
    return Corrections(
        **dict.fromkeys(settings.uncorrected, False),
        center_of_mass=usual if settings.center_of_mass is None else settings.center_of_mass,
        transponder_delay=settings.transponder_delay,
        carrier=settings.carrier,
    )


def _with_sigma(block: Block, sigma: float | None) -> Block:
    if sigma is None:
        return block
    return dataclasses.replace(block, sigmas=np.full_like(block.sigmas, sigma), sigma_stated=True)


def between(records: list, settings: Settings) -> list:
    """The records cut to the settings' `start` and `stop`."""
    kept = []
    for record in records:
        inside = np.ones(len(record.epochs), bool)
        if settings.start:
            inside &= record.epochs >= stated_time(settings.start)
        if settings.stop:
            inside &= record.epochs <= stated_time(settings.stop)
        if inside.any():
            kept.append(record if inside.all() else _rows(record, inside))
    if not kept:
        first, last = min(r.epochs[0] for r in records), max(r.epochs[-1] for r in records)
        raise InputError(f"no observation lies between start and stop. The data run from {first} to {last}.")
    return kept


def _rows(record: object, inside: np.ndarray) -> object:
    changes = {name: value[inside] for name in _PER_ROW if (value := getattr(record, name, None)) is not None}
    if (weather := getattr(record, "weather", None)) is not None:
        changes["weather"] = _rows(weather, inside)
    return dataclasses.replace(record, **changes)  # type: ignore[type-var]
