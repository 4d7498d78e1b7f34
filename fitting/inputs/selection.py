"""Which of the records that were read are data to fit."""

from dataclasses import replace

import numpy as np

from fitting.formats.records import Ephemeris, Track, Weather, with_rows
from fitting.formats.repeats import without_repeats
from fitting.formats.weather import weather_at
from fitting.inputs.data import Data
from jaxorb.errors import warn


def distinct_tracks(data: Data) -> list[Track]:
    """Each observation once, with the weather that other files give for its station."""
    # Files call the one object of a run by different names.
    tracks = [replace(track, object=data.settings.object or "") for track in data.records("tracks")]
    owners = [contents for contents in data.files for _ in contents.tracks]
    for contents in data.files:
        for station in sorted({log.station.casefold() for log in contents.weather}):
            logs = [log for log in contents.weather if log.station.casefold() == station]
            there = [index for index, track in enumerate(tracks) if track.station.casefold() == station]
            if not there and not contents.tracks:
                warn(
                    f"{contents.path}: the weather at {logs[0].station} is not used, as it has no tracking.",
                    "left-out",
                )
            for index in there:
                if owners[index] is not contents and _lacks_weather(track := tracks[index]):
                    tracks[index] = _with_weather(track, weather_at(logs, track.epochs, warn))
    return without_repeats(tracks, warn)


def without_predictions(ephemerides: list[Ephemeris]) -> list[Ephemeris]:
    """Predicted positions are data only where there are no others."""
    count = sum(int(part.predicted.sum()) for part in ephemerides if part.predicted is not None)
    if not count:
        return ephemerides
    if count == sum(len(part.positions) for part in ephemerides):
        warn(
            "these positions are predictions, so the fit follows their maker's model, not measurements.",
            "predicted-positions",
        )
        return ephemerides
    warn(
        f"{count} positions are flagged as predicted, and are left out. To judge by them, use --compare.",
        "left-out",
    )
    parts = (part if part.predicted is None else with_rows(part, ~part.predicted) for part in ephemerides)
    return [part for part in parts if len(part.positions)]


def _lacks_weather(track: Track) -> bool:
    return track.weather is None or bool(np.isnan(track.weather.pressure).any())


def _with_weather(track: Track, more: Weather | None) -> Track:
    if more and track.weather:
        pairs = zip(vars(track.weather).values(), vars(more).values(), strict=True)
        more = Weather(*(np.where(np.isnan(own), other, own) for own, other in pairs))
    return replace(track, weather=more or track.weather)
