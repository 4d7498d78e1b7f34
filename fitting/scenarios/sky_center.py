"""The centre of a fit of astrometry, where the settings name none."""

import numpy as np

from fitting.formats.names import cospar_id, objects_called
from fitting.formats.result_json import read_result
from fitting.initial.earth_or_sun import HILL_RADIUS, SLOWEST, circles_the_earth, sky_rate
from fitting.inputs.center import standard_name
from fitting.inputs.data import Data
from fitting.inputs.observations import catalogue
from fitting.inputs.reference import has_astrometry
from fitting.measurements.astrometry import astrometry_block
from fitting.measurements.observers import is_placed
from fitting.measurements.stations import StationCatalogue
from jaxorb.environment.earth_orientation import EarthOrientation


def with_center_chosen(data: Data) -> Data:
    if data.settings.center or data.own_model is not None or not has_astrometry(data.records("tracks")):
        return data
    return data.choosing({"center": _sky_center(data, catalogue(data))})


def _sky_center(data: Data, stations: StationCatalogue) -> str:
    """The Sun, unless the object circles the Earth. Of several objects, the first stands for all."""
    settings, tracks = data.settings, data.records("tracks")
    name = settings.object or tracks[0].object
    own = objects_called(name, data.files)
    tracks = [track for track in tracks if track.object in own] or tracks
    if settings.minor_planet or any(track.kind in ("delay", "doppler") for track in tracks):
        return "Sun"
    if path := data.path_of("result"):
        return "Earth" if read_result(path).center == "Earth" else "Sun"
    if data.records("mean_elements"):
        return "Earth"
    if orbit := settings.orbit:
        size = orbit.a or np.linalg.norm((orbit.state or [0.0])[:3])
        return "Earth" if 0 < size < HILL_RADIUS else "Sun"
    # A geocentric state may also be that of an asteroid that passes by.
    centers = {standard_name(r.center) for kind in ("states", "ephemerides") for r in data.records(kind)}
    seen = [track for track in tracks if track.kind == "astrometry" and is_placed(track, stations)]
    likely, rate = bool(centers or cospar_id(name)), sky_rate(seen)
    if centers - {"Earth"} or not seen or not (likely or rate > SLOWEST):
        return "Sun"
    block = astrometry_block(seen, stations, seen[0].epochs[0], EarthOrientation.default(), "Earth")
    return "Earth" if circles_the_earth(block, rate, likely) else "Sun"
