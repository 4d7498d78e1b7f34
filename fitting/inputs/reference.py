"""The centre, the epoch and the Earth's orientation of a run."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fitting.formats.kinds import MINOR_PLANET_UNITS
from fitting.formats.records import Ephemeris, Track, usable_parts
from fitting.inputs.center import primary_of, standard_name
from fitting.inputs.data import Data
from fitting.measurements.base import Block
from fitting.measurements.position import position_block, velocity_block
from jaxorb.environment.earth_orientation import EarthOrientation
from jaxorb.environment.epoch import Epoch
from jaxorb.environment.time_scales import counting_scale
from jaxorb.errors import InputError


@dataclass(frozen=True)
class ReferenceSystem:
    """Where and when a run takes place. Times are seconds of `scale` from `epoch`."""

    center: str
    epoch: Epoch
    eop: EarthOrientation

    @property
    def scale(self) -> str:
        return counting_scale(self.center)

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
        return position_block(usable_parts(ephemerides), self.epoch, self.eop, sigma, self.scale)

    def velocities(self, ephemerides: Sequence[Ephemeris]) -> Block:
        return velocity_block(ephemerides, self.epoch, self.eop, self.scale)


def center_of(data: Data) -> str:
    if data.own_model is not None:
        center = standard_name(data.own_model.body.name)
        if standard_name(data.settings.center or center) != center:
            raise InputError(f"center is {data.settings.center}, but the model's body is the {center}.")
        return center
    centers = [record.center for kind in ("ephemerides", "states") for record in data.records(kind)]
    usual = "Sun" if has_astrometry(data.records("tracks")) else next(iter(centers), "Earth")
    return primary_of(data.settings, data.settings.center or usual).name


def has_astrometry(tracks: Sequence[Track]) -> bool:
    """Or the radar that comes in the same formats."""
    return any(track.kind in MINOR_PLANET_UNITS for track in tracks)


def reference_of(data: Data, epoch: Epoch) -> ReferenceSystem:
    path = data.path_of("earth-orientation")
    return ReferenceSystem(
        center_of(data),
        # As it prints, so that a state and its written epoch belong together.
        Epoch.parse(str(epoch.in_scale("UTC"))),
        EarthOrientation.read(path) if path else EarthOrientation.default(),
    )
