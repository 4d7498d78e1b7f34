"""A catalogue of TLEs or OMMs as starting states."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from fitting.initial.stated import sgp4_state
from fitting.inputs.data import Data, read
from jaxorb.environment.epoch import Epoch
from jaxorb.environment.frames import transform
from jaxorb.errors import InputError, warn
from jaxorb.files.text import FilePath
from jaxorb.orbit import Orbit


class Catalogue(NamedTuple):
    names: list[str]
    orbits: Orbit  #: states (n, 6), as `propagate_many` takes them


def read_catalogue(*paths: FilePath | Iterable[FilePath], epoch: Epoch | str | None = None) -> Catalogue:
    """SGP4's GCRF state of each object, good to a kilometre or so.

    With an `epoch`, SGP4 takes each object there from its nearest elements. Without one, each orbit
    has the epoch of its latest elements. Objects for which SGP4 fails are left out, with a warning.
    """
    data, wanted = read(*paths), None if epoch is None else Epoch.parse(epoch)
    for note in (note for contents in data.files for note in contents.warnings):
        warn(note)
    return catalogue_of(data, wanted)


def catalogue_of(data: Data, wanted: Epoch | None) -> Catalogue:
    sets = data.records("mean_elements")
    sets.sort(key=lambda s: float(s.epoch.tai_seconds) if wanted is None else -abs(float(s.epoch - wanted)))
    best = {elements.object: elements for elements in sets}
    records = []
    for name in dict.fromkeys(elements.object for elements in data.records("mean_elements")):
        try:
            records.append(sgp4_state(best[name], best[name].epoch if wanted is None else wanted))
        except InputError as error:
            warn(f"{name} is left out: {error}", "object-left-out")
    if not records:
        raise InputError("these files hold no TLE or OMM that SGP4 can use.")
    epochs = Epoch.concatenate([record.epoch.ravel() for record in records]) if wanted is None else wanted
    states = transform(np.stack([record.state for record in records]), epochs, "TEME", "GCRF")
    return Catalogue([record.object for record in records], Orbit(states, epochs))
