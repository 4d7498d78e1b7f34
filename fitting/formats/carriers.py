"""A transmitter's frequency over time, from the steps and ramps that a TDM lists (CCSDS 2020, 3.5.2.9-10)."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from fitting.formats.records import CarrierLog
from jaxorb.environment.epoch import Epoch

#: The longest time in seconds from transmission to reception near the Earth, out to twenty times the Moon's
#: distance; and anywhere, out to 170 au.
NEAR_FLIGHT, _LONGEST_FLIGHT = 60.0, 2 * 86400.0
#: A signal sent this many seconds before a step has the new frequency, so that rounding does not decide.
SLACK = 1e-7

#: Epochs in order, and a value at each.
Series = tuple[Epoch, np.ndarray]


class Leg(NamedTuple):
    """Who sends, to whom and in which band. None stands for any."""

    sender: str
    target: str | None
    band: str | None

    def fits(self, other: "Leg") -> bool:
        return all(a == b or None in (a, b) for a, b in zip(self, other, strict=True))


class Transmissions:
    """The transmitted frequencies and rates of a message, by the segment whose measurements they go with."""

    def __init__(self) -> None:
        self._records: dict[int | None, list[tuple[Leg, bool, Series]]] = defaultdict(list)
        self._joined: dict[tuple[Leg, bool], list[list[Series]]] = {}

    def add(self, leg: Leg, is_rate: bool, series: Series, segment: int | None) -> None:
        self._records[segment].append((leg, is_rate, series))

    def along(self, leg: Leg, segment: int, first: Epoch) -> tuple[Series | None, Series | None]:
        """Frequencies and rates. Those beside other measurements count only if the segment's start late."""
        own = self._of(leg._replace(target=None), [segment])
        whole = any(epochs[0] - first < SLACK for epochs, _ in own[0])
        if (leg, whole) not in self._joined:
            shared = self._of(leg, [None] if whole else list(self._records))
            self._joined[leg, whole] = [[joined(parts)] if parts else [] for parts in shared]
        steps, ramps = (others + mine for others, mine in zip(self._joined[leg, whole], own, strict=True))
        return joined(steps) if steps else None, joined(ramps) if ramps else None

    def _of(self, leg: Leg, segments: list[int | None]) -> list[list[Series]]:
        found = [record for key in segments for record in self._records.get(key, ()) if leg.fits(record[0])]
        return [[series for _, is_rate, series in found if is_rate == wanted] for wanted in (False, True)]


def joined(parts: list[Series]) -> Series:
    epochs = Epoch.concatenate([epochs for epochs, _ in parts])
    order = np.argsort(epochs - epochs[0], kind="stable")
    return epochs[order], np.concatenate([values for _, values in parts])[order]


def carrier_log(steps: Series, ramps: Series | None) -> CarrierLog:
    """A frequency starts at its epoch, and a rate holds until the next rate."""
    origin = steps[0][0]
    step_times = np.asarray(steps[0] - origin)
    ramp_times, slopes = (np.asarray(ramps[0] - origin), ramps[1]) if ramps else (np.zeros(0), np.zeros(0))
    times = np.unique(np.concatenate([step_times, ramp_times[ramp_times > 0]]))
    rates = np.append(0.0, slopes)[np.searchsorted(ramp_times, times, side="right")]
    swept = np.append(0.0, np.cumsum(rates[:-1] * np.diff(times)))
    latest = np.searchsorted(step_times, times, side="right") - 1
    frequencies = steps[1][latest] + swept - swept[np.searchsorted(times, step_times[latest])]
    changes = np.append(True, (np.diff(frequencies) != 0) | (np.diff(rates) != 0))
    return CarrierLog(origin + times[changes], frequencies[changes], rates[changes])


def entries_in_force(
    log: CarrierLog, epochs: Epoch, at_transmission: bool, flight: float
) -> tuple[np.ndarray, np.ndarray]:
    """For each time tag, the first and last entry of `log` under which its signal may have been sent.

    The signal travels for at most `flight` seconds.
    """
    starts, tags = log.epochs - epochs[0], epochs - epochs[0] + SLACK
    earliest = tags if at_transmission else tags - flight
    first, last = (np.maximum(np.searchsorted(starts, t, side="right") - 1, 0) for t in (earliest, tags))
    return first, last


def by_carrier(
    log: CarrierLog, epochs: Epoch, at_transmission: bool
) -> Iterator[tuple[np.ndarray, dict[str, Any]]]:
    """Masks of rows, with the fields of a `Track` that give their carrier.

    The file does not tell the light time, so a steady track keeps the earlier entries that it may reach.
    """
    first, last = entries_in_force(log, epochs, at_transmission, NEAR_FLIGHT)
    earliest = entries_in_force(log, epochs, at_transmission, _LONGEST_FLIGHT)[0]
    steady, carriers = (first == last) & (log.rates[last] == 0), log.frequencies[last]
    for carrier in np.unique(carriers[steady]).tolist():
        rows = steady & (carriers == carrier)
        kept = slice(earliest[rows].min(), last[rows].max() + 1)
        part = CarrierLog(log.epochs[kept], log.frequencies[kept], log.rates[kept])
        yield rows, {"carrier": carrier, "carrier_log": part if len(part.rates) > 1 else None}
    if not steady.all():
        yield ~steady, {"carrier": float(log.frequencies[first[~steady].min()]), "carrier_log": log}
