"""When and where an orbit comes down."""

from typing import Any, NamedTuple

import numpy as np

from fitting.inputs.reference import ReferenceSystem
from jaxorb.environment import ephemeris
from jaxorb.environment.epoch import Epoch
from jaxorb.environment.frames import geodetic, transform
from jaxorb.models.primary import Primary


class Impact(NamedTuple):
    """On WGS84 for the Earth, and on a sphere for other bodies. In radians and metres, longitude east."""

    time: float
    epoch: Epoch
    latitude: float
    longitude: float
    height: float
    body: str

    @staticmethod
    def at(reference: ReferenceSystem, body: Primary, time: float, position: np.ndarray) -> "Impact":
        """The place over `body` of a `position` about the reference centre."""
        epoch = reference.epochs(time)
        if body.name != reference.center:
            position = position - ephemeris.position(body.name, reference.center, epoch)
        if body.name == "Earth":
            place = geodetic(transform(position, epoch, "GCRF", "ITRF", reference.eop))
        else:
            x, y, z = np.asarray(body.rotation(epoch, -1.0, 1.0)(0.0)) @ position
            place = np.arctan2(z, np.hypot(x, y)), np.arctan2(y, x), np.linalg.norm(position) - body.radius
        return Impact(time, epoch, float(place[0]), float(place[1]), float(place[2]), body.name)

    def to_dict(self) -> dict[str, Any]:
        return self._asdict() | {"epoch": str(self.epoch)}

    @property
    def place(self) -> str:
        north, east = np.degrees([self.latitude, self.longitude])
        return f"latitude {north:z.2f} deg, longitude {east:z.2f} deg, height {self.height / 1e3:z.0f} km"

    def __str__(self) -> str:
        when = f"{self.epoch.iso('UTC', 0)} UTC, {self.time / 3600:.2f} h from its epoch"
        return f"the orbit ends at {when}, at {self.place} ({self.body})."
