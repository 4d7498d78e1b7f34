"""Laser ranges as the ILRS data-handling file would have them: corrected, or left out."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from fitting import satellites
from fitting.formats.records import Track, with_rows
from fitting.formats.station_effects import Handling, StationEffect
from jaxorb.errors import InputError, warn

# The satellites with ILRS range biases. It recommends the mean of the first two for all others.
_CALIBRATED = ("L51", "L52", "L53", "L54", "L67")


def handled(tracks: Sequence[Track], effects: Iterable[StationEffect]) -> list[Track]:
    rules, deleted, kept = defaultdict(list), Counter[str](), []
    for rule in dict.fromkeys(effect for effect in effects if isinstance(effect, Handling)):
        rules[rule.station].append(rule)
    for track in tracks:
        own = _handled(track, rules[track.station]) if track.wavelength and track.kind == "range" else track
        deleted[track.station] += len(track.values) - len(own.values)
        kept += [own] if len(own.values) else []
    if deleted := +deleted:
        if not kept:
            raise InputError("the data-handling file deletes all these ranges.")
        warn(
            f"the data-handling file deletes {deleted.total()} ranges of {', '.join(sorted(deleted))}.",
            "left-out",
        )
    return kept


def _handled(track: Track, rules: list[Handling]) -> Track:
    satellite = getattr(satellites.lookup(track.object), "sp3", None)
    band = int(1e7 * (track.wavelength or 0))
    errors, keep = defaultdict[str, np.ndarray | float](float), np.ones(len(track.values), bool)
    for rule in rules:
        share = _share(rule, satellite) * (rule.band in (None, band))
        if not share or not (inside := _inside(rule, track)).any():
            continue
        if rule.note:
            warn(f"the data-handling file says that station {rule.station} {rule.note}.", "station")
        keep &= ~inside | (rule.action != "delete")
        errors[rule.action] = errors[rule.action] + share * inside * _value(rule, track)
    if not errors:
        return track
    weather = track.weather and replace(
        track.weather,
        pressure=track.weather.pressure - errors["pressure"],
        humidity=track.weather.humidity - errors["humidity"],
    )
    values, epochs = (track.values.T - errors["range"]).T, track.epochs - errors["time"]
    return with_rows(replace(track, values=values, epochs=epochs, weather=weather), keep)


def _share(rule: Handling, satellite: str | None) -> float:
    if rule.satellite in (None, satellite):
        return 1.0
    return 0.5 * (
        rule.action == "range" and satellite not in _CALIBRATED and rule.satellite in _CALIBRATED[:2]
    )


def _inside(rule: Handling, track: Track) -> np.ndarray:
    inside = np.ones(len(track.values), bool)
    if rule.start is not None:
        inside &= rule.start <= track.epochs
    if rule.stop is not None:
        inside &= track.epochs < rule.stop
    return inside


def _value(rule: Handling, track: Track) -> np.ndarray | float:
    if rule.start is None or rule.stop is None:
        return rule.value
    return rule.value + rule.rate * (track.epochs - rule.start - (rule.stop - rule.start) / 2)
