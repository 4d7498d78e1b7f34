"""Reading CCSDS Tracking Data Messages (CCSDS 2020)."""

import re
from collections import defaultdict
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from erfa import CMPS

from fitting.formats import ccsds
from fitting.formats.carriers import Leg, Series, Transmissions, by_carrier, carrier_log, joined
from fitting.formats.ccsds import Block, Entry
from fitting.formats.conventions import frame_name
from fitting.formats.names import cospar_id, same_object
from fitting.formats.records import APPLIED_FLAGS, Track, WeatherLog
from fitting.formats.series import add_track, spherical_angles
from fitting.formats.source import Source
from fitting.formats.weather import weather_at
from jaxorb.environment.epoch import Epoch
from jaxorb.errors import unknown_name

_INDEXED = "PARTICIPANT EPHEMERIS_NAME TRANSMIT_DELAY RECEIVE_DELAY PATH"
_CORRECTED = "ANGLE_1 ANGLE_2 DOPPLER MAG RANGE RCS RECEIVE TRANSMIT ABERRATION_YEARLY ABERRATION_DIURNAL"
_PLAIN = """TRACK_ID DATA_TYPES TIME_SYSTEM START_TIME STOP_TIME MODE PATH TRANSMIT_BAND RECEIVE_BAND
    TURNAROUND_NUMERATOR TURNAROUND_DENOMINATOR TIMETAG_REF INTEGRATION_INTERVAL INTEGRATION_REF FREQ_OFFSET
    RANGE_MODE RANGE_MODULUS RANGE_UNITS ANGLE_TYPE REFERENCE_FRAME INTERPOLATION INTERPOLATION_DEGREE
    DOPPLER_COUNT_BIAS DOPPLER_COUNT_SCALE DOPPLER_COUNT_ROLLOVER DATA_QUALITY CORRECTIONS_APPLIED"""
_META_KEYS = {*_PLAIN.split(), *(f"CORRECTION_{name}" for name in _CORRECTED.split())}
_META_KEYS |= {f"{name}_{n}" for name in _INDEXED.split() for n in range(1, 6)}
#: Keyword -> the quantity, and the size of its unit.
_WEATHER: dict[str, tuple[Any, float]] = {
    "PRESSURE": ("pressure", 100.0),
    "TEMPERATURE": ("temperature", 1.0),
}
_WEATHER["RHUMIDITY"] = "humidity", 0.01
#: Why these data are left out, and what that costs.
_NOT_USED = {
    "TROPO_(DRY|WET)": "a model gives the troposphere's delay, to about 0.1 m at the zenith",
    "STEC": "the ionosphere is not modelled, and adds 0.1 m to a range at 2 GHz for each TECU",
    "CLOCK_(BIAS|DRIFT)": "a clock 1 ms off moves a low orbit by 7 m, unless time_bias is estimated",
    "CARRIER_POWER|P[CR]_N0|MAG|RCS": "it has no effect on an orbit",
    r"DOPPLER_COUNT|(RECEIVE|TRANSMIT)_PHASE_CT_\d|DOR|VLBI_DELAY": "this measurement is not modelled",
}
_DOPPLER = ("DOPPLER_INSTANTANEOUS", "DOPPLER_INTEGRATED")
_ANGLES = ("ANGLE_1", "ANGLE_2")
_ANGLE_TYPES = ("AZEL", "RADEC", "XEYN", "XSYE")
_MEASURED = ("RANGE", *_DOPPLER, *_ANGLES, "RECEIVE_FREQ", *(f"RECEIVE_FREQ_{n}" for n in range(1, 6)))
_TO_MIDDLE = {"START": 0.5, "MIDDLE": 0.0, "END": -0.5}
_SURELY_AMBIGUOUS = 5e7  # m: a smaller modulus does not reach the geostationary belt
_NEVER_AMBIGUOUS = 2e9  # m


@dataclass
class _Segment:
    meta: Block
    data: dict[str, Series]
    comments: list[str]

    def __post_init__(self) -> None:
        self.source = self.meta.source
        self.notes = ccsds.commented_values(self.comments)
        self.band = self.meta.text("TRANSMIT_BAND").upper() or None

    def participant(self, index: str) -> str:
        return self.meta[f"PARTICIPANT_{index}"].value

    def correction(self, name: str) -> float:
        """What must still be added to the values, in their unit."""
        value = self.meta.number(f"CORRECTION_{name}", 0.0)
        if value and "CORRECTIONS_APPLIED" not in self.meta:
            cause = f"CORRECTION_{name} may or may not be in the data. Add CORRECTIONS_APPLIED = YES or NO."
            raise self.source.error(cause, self.meta.line_of(f"CORRECTION_{name}"))
        return 0.0 if self.meta.choice("CORRECTIONS_APPLIED", ("YES", "NO")) == "YES" else value

    def leave_out(self, key: str, reason: str) -> None:
        facts, fact = self.source.contents.facts, f"{key} records left out"
        facts[fact] = int(facts.get(fact, 0)) + len(self.data[key][1])
        self.source.warn(f"{key} is left out: {reason}.", "left-out")


def read_tdm(source: Source, entries: list[Entry]) -> None:
    segments = [
        _Segment(meta, _series(meta, data), comments)
        for meta, data, comments in ccsds.segments(source, entries)
    ]
    # Weather and transmitted frequencies may come in segments of their own.
    transmissions = Transmissions()
    readings: dict[tuple[str, str], list[Series]] = defaultdict(list)
    for segment in segments:
        segment.meta.check_keys(_META_KEYS)
        measures = any(key in _MEASURED for key in segment.data)
        for key in [key for key in segment.data if key not in _MEASURED]:
            epochs, values = segment.data[key]
            if match := re.fullmatch(r"TRANSMIT_FREQ(_RATE)?_([1-5])", key):
                series = epochs, values + (0.0 if match[1] else segment.correction("TRANSMIT"))
                leg = Leg(segment.participant(match[2]), _target(segment, match[2]), segment.band)
                transmissions.add(leg, bool(match[1]), series, id(segment) if measures else None)
            elif key in _WEATHER:
                index = _path(segment)[-1] if "PATH" in segment.meta else "1"
                readings[segment.participant(index), key].append((epochs, values))
            else:
                reasons = (reason for keys, reason in _NOT_USED.items() if re.fullmatch(keys, key))
                segment.leave_out(key, next(reasons, "the standard has no such keyword"))
            del segment.data[key]
    weather: dict[str, list[WeatherLog]] = defaultdict(list)
    for (station, key), parts in readings.items():
        (epochs, values), (quantity, size) = joined(parts), _WEATHER[key]
        weather[station].append(WeatherLog(station, quantity, epochs, size * values))
        source.contents.weather.append(weather[station][-1])
        source.contents.facts[f"{key} records at {station}"] = len(values)
    for segment in segments:
        if segment.data:
            _Link(segment, transmissions, weather).add_tracks()


def _target(segment: _Segment, index: str) -> str | None:
    path = re.split(r"[,\s]+", segment.meta.text("PATH"))
    if index not in path[:-1]:
        return None
    return segment.meta.text(f"PARTICIPANT_{path[path.index(index) + 1]}") or None


def _series(meta: Block, data: list[Entry]) -> dict[str, Series]:
    source, epoch = meta.source, ""
    if not data or data[-1].key != "DATA_STOP":
        source.warn("DATA_STOP is missing; the file may be cut short.", "cut-short")
        if data and source.drops_unfinished(data[-1].line):
            data = data[:-1]
    rows: dict[str, list[tuple[str, str, int]]] = defaultdict(list)
    for key, value, line, unit in data:
        if key == "EPOCH":
            epoch = value
        elif key not in ("DATA_START", "DATA_STOP"):
            words = [epoch, *value.split()] if epoch else value.split()
            if len(words) == 3 and ":" in words[1]:  # a space in place of the T
                words[:2] = ["T".join(words[:2])]
            if not key or len(words) != 2:
                raise source.error("expected KEYWORD = epoch value.", line)
            if unit and unit.lower() not in _standard_units(meta, key):
                raise source.error(f'{key} is in "{unit}", which is not the unit of the standard.', line)
            rows[key].append((words[0], words[1], line))
            epoch = ""
    series = {}
    for key, own in rows.items():
        dates, values, lines = zip(*own, strict=True)
        series[key] = meta.epochs(dates, lines), source.numbers(values, lines)
    return series


def _standard_units(meta: Block, key: str) -> tuple[str, ...]:
    if key == "RANGE":
        return (meta.text("RANGE_UNITS", "km").lower(),)
    return ("deg", "km/s", "hz", "hz/s", "hpa", "k", "%", "s", "s/s", "m", "m**2", "dbw", "dbhz", "tecu")


def _path(segment: _Segment) -> list[str]:
    """The participants that the signal passes, of which the last is the station."""
    meta, source = segment.meta, segment.source
    if "PATH" not in meta:
        source.warn("PATH is missing; PARTICIPANT_1 is taken as the station, and ranges as two-way.")
        return ["1", "2", "1"] if {"RANGE", *_DOPPLER} & set(segment.data) else ["2", "1"]
    path = re.split(r"[,\s]+", meta.text("PATH"))
    if len(path) < 2 or not set(path) <= set("12345") or path[-1] == path[-2]:
        raise source.error("PATH must list participants, as in 1,2,1 or 2,1.", meta.line_of("PATH"))
    sender, receiver = map(segment.participant, path[-2:])
    hints = source.hints
    backwards = same_object(sender, hints.station) if hints.station else False
    backwards |= same_object(receiver, hints.object) if hints.object else False
    if backwards or ("-" in receiver and cospar_id(receiver) and not cospar_id(sender)):
        source.warn(f"PATH ends at {receiver}, but {sender} is taken as the station that receives.")
        swapped = {path[-1]: path[-2], path[-2]: path[-1]}
        return [swapped.get(index, index) for index in path]
    return path


class _Link:
    """Turns the data of one segment into tracks."""

    def __init__(self, segment: _Segment, sent: Transmissions, weather: dict[str, list[WeatherLog]]):
        self.segment, self.sent, self.weather = segment, sent, weather
        self.meta, self.source = segment.meta, segment.source
        self.differenced = self.meta.choice("MODE", ("SEQUENTIAL", "SINGLE_DIFF")) == "SINGLE_DIFF"
        self.path = ["2", "1"] if self.differenced else _path(segment)
        self.object, self.station = map(segment.participant, self.path[-2:])
        self.two_way = len(self.path) == 3 and self.path[0] == self.path[2]
        self.three_way = len(self.path) == 3 and not self.two_way
        self.time_tag = self.meta.choice("TIMETAG_REF", ("RECEIVE", "TRANSMIT"), "RECEIVE").lower()

    def add_tracks(self) -> None:
        segment = self.segment
        self.source.alias(self.object)
        if self.meta.text("DATA_QUALITY").upper() == "DEGRADED":
            self.source.warn(f"data from {self.station} are marked DEGRADED; they are kept.")
        for key, (epochs, values) in segment.data.items():
            if self.differenced:
                segment.leave_out(key, "differenced data are not modelled")
            elif key in _ANGLES:
                self._add_angles(key)
            elif len(self.path) > 3:
                segment.leave_out(key, "relayed signals are not modelled")
            elif key == "RANGE" and self.three_way:
                segment.leave_out(key, "a three-way range holds the offset between two stations' clocks")
            elif key == "RANGE":
                self._add_ranges(epochs, values)
            elif key in _DOPPLER:
                # Only over one station is the instantaneous value plainly the spacecraft's range rate.
                share = 1.0 if key == _DOPPLER[0] and self.two_way else self._share("half")
                rates = 1e3 * (values + segment.correction("DOPPLER")) * share
                self._add("range_rate", self._centred(epochs) if key == _DOPPLER[1] else epochs, rates)
            elif key == "RECEIVE_FREQ" or key[-1] in (self.path if len(self.path) == 2 else self.path[-1:]):
                self._add_frequencies(key, self._centred(epochs), values)
            else:
                segment.leave_out(key, f"it is not received at {self.station}, where the path ends")

    def _add(self, kind: Any, epochs: Epoch, values: np.ndarray, **more: Any) -> None:
        notes, line = self.segment.notes, self.meta.line
        if self.time_tag == "receive":
            epochs = epochs - self.meta.number(f"RECEIVE_DELAY_{self.path[-1]}", 0.0)
        else:
            epochs = epochs + self.meta.number(f"TRANSMIT_DELAY_{self.path[0]}", 0.0)
        values = values.reshape(len(epochs), -1)
        three_way = self.three_way and values.shape[1] == 1
        track = Track(
            self.object,
            self.station,
            kind,
            epochs,
            values,
            two_way=three_way or (self.two_way and (values.shape[1] == 1 or self.time_tag == "transmit")),
            time_tag=self.time_tag,  # type: ignore[arg-type]
            weather=weather_at(self.weather.get(self.station, []), epochs, self.source.warn),
            transmitter=self.segment.participant(self.path[0]) if three_way else None,
            simulated=ccsds.is_simulated(self.segment.comments),
        )
        more = {flag: notes.get(flag.upper(), "").upper() == "YES" for flag in APPLIED_FLAGS} | more
        if stated := notes.get(f"SIGMA_{kind.upper()}_SI"):
            sigmas = self.source.rows([stated.split()], [line or 0], values.shape[1])
            more["sigmas"] = np.repeat(sigmas, len(values), axis=0)
        if stated := notes.get("WAVELENGTH_M"):
            more["wavelength"] = self.source.number(stated, line)
        add_track(self.source, replace(track, **more))

    def _share(self, default: str) -> float:
        """What turns a stated range or range rate into one of a single leg. The standard leaves it open."""
        if len(self.path) == 2:
            return 1.0
        stated = self.segment.notes.get("RANGE_PATH") or self.source.hints.range_path
        if not stated:
            other, way = "full" if default == "half" else "half", "three" if self.three_way else "two"
            self.source.warn(
                f"{way}-way values are taken as {default} round trips; if not, use --set range_path={other}."
            )
        shares, name = {"half": 1.0, "full": 0.5}, (stated or default).lower()
        if name not in shares:
            raise self.source.error(unknown_name("range_path", name, shares))
        return shares[name]

    def _centred(self, epochs: Epoch) -> Epoch:
        interval = self.meta.number("INTEGRATION_INTERVAL", 0.0)
        reference = self.meta.choice("INTEGRATION_REF", tuple(_TO_MIDDLE), "MIDDLE")
        if interval and "INTEGRATION_REF" not in self.meta:
            self.source.warn("INTEGRATION_REF is missing; time tags are taken to mark the middle.")
        if interval > 1:
            self.source.warn(
                f"means over {interval:g} s are fitted as values at the middle of that time, which errs by "
                f"{interval**2 / 24:.2g} s^2 times the third derivative of the range."
            )
        return epochs + _TO_MIDDLE[reference] * interval

    def _add_ranges(self, epochs: Epoch, values: np.ndarray) -> None:
        unit = self.meta.choice("RANGE_UNITS", ("KM", "S", "RU", "M"), "KM")
        if unit == "RU":
            return self.segment.leave_out("RANGE", "range units (RU) differ by agency; give km or s")
        size = {"KM": 1e3, "M": 1.0, "S": CMPS}[unit] * self._share("full" if unit == "S" else "half")
        modulus = self.meta.number("RANGE_MODULUS", 0.0)
        if modulus > max(values.max(), 0) and size * modulus < _NEVER_AMBIGUOUS:
            if size * modulus < _SURELY_AMBIGUOUS:
                reason = "it is ambiguous; add the whole multiples of RANGE_MODULUS, and set that to 0"
                return self.segment.leave_out("RANGE", reason)
            self.source.warn("ranges are taken to be shorter than RANGE_MODULUS.")
        keys = [f"TRANSMIT_DELAY_{n}" for n in self.path[:-1]] + [f"RECEIVE_DELAY_{n}" for n in self.path[1:]]
        delay = CMPS * sum(self.meta.number(key, 0.0) for key in keys) / (len(self.path) - 1)
        if delay:
            self.source.warn(f"TRANSMIT_DELAY and RECEIVE_DELAY take {delay:.3f} m off the ranges.")
        self._add("range", epochs, size * (values + self.segment.correction("RANGE")) - delay)

    def _add_frequencies(self, key: str, epochs: Epoch, values: np.ndarray) -> None:
        meta = self.meta
        values = values + meta.number("FREQ_OFFSET", 0.0) + self.segment.correction("RECEIVE")
        ratio = [meta.number(f"TURNAROUND_{part}", 1.0) for part in ("NUMERATOR", "DENOMINATOR")]
        if min(ratio) < 1:
            raise self.source.error("the turnaround ratio must be of whole numbers above zero.", meta.line)
        turnaround = ratio[0] / ratio[1] if len(self.path) == 3 else 1.0
        sender, target = map(self.segment.participant, self.path[:2])
        # A spacecraft's beacon is the same for every station.
        leg = Leg(sender, target if len(self.path) == 3 else None, self.segment.band)
        first = epochs[0] + meta.number("INTEGRATION_INTERVAL", 0.0)
        steps, ramps = self.sent.along(leg, id(self.segment), first)
        if steps and steps[1].any():
            for rows, carrier in by_carrier(carrier_log(steps, ramps), epochs, self.time_tag == "transmit"):
                self._add("frequency", epochs[rows], values[rows], turnaround=turnaround, **carrier)
        elif ramps and ramps[1].any():
            self.segment.leave_out(key, "its transmitter is ramped from no stated TRANSMIT_FREQ")
        else:
            self._add("frequency", epochs, values, turnaround=turnaround)

    def _add_angles(self, key: str) -> None:
        segment, meta = self.segment, self.meta
        if len(self.path) > 2 and not self.two_way and self.time_tag == "transmit":
            return segment.leave_out(key, "its time tags are those of another station")
        (epochs, first), (others, second) = (segment.data.get(k, (Epoch([]), np.zeros(0))) for k in _ANGLES)
        origin = (epochs or others)[0]
        waiting = defaultdict(list)
        for row, time in reversed(list(enumerate((others - origin).tolist()))):
            waiting[time].append(row)
        pairs = [(row, waiting[t].pop()) for row, t in enumerate((epochs - origin).tolist()) if waiting[t]]
        if not pairs:
            return segment.leave_out(key, "ANGLE_1 and ANGLE_2 are used only in pairs with one epoch")
        if key == _ANGLES[1]:
            return None
        if lone := len(first) + len(second) - 2 * len(pairs):
            self.source.warn(f"{lone} angles without a partner at the same epoch are left out.", "left-out")
        rows, partners = np.array(pairs).T
        a = np.radians(first[rows] + segment.correction("ANGLE_1"))
        b = np.radians(second[partners] + segment.correction("ANGLE_2"))
        if (kind := meta["ANGLE_TYPE"].value.upper()) not in _ANGLE_TYPES:
            return segment.leave_out(key, unknown_name("ANGLE_TYPE", kind, _ANGLE_TYPES).rstrip("."))
        b = np.where(b > np.pi, b - 2 * np.pi, b)
        if (over := (np.abs(b) > np.pi / 2 + 1e-9) & (kind in ("AZEL", "RADEC"))).any():
            self.source.warn("ANGLE_2 is beyond 90 degrees, which is taken as a mount that turns over.")
        angles = np.column_stack(
            [(a + np.pi * over) % (2 * np.pi), np.where(over, np.sign(b) * np.pi - b, b)]
        )
        if kind == "RADEC":
            frame = frame_name(self.source, meta.text("REFERENCE_FRAME"), meta.line_of("REFERENCE_FRAME"))
            return self._add("radec", epochs[rows], angles, frame=frame, **self._aberration())
        if kind != "AZEL":
            # The X angle tilts from the zenith towards east or south, and Y out of that plane.
            along_x, along_y, up = np.cos(b) * np.sin(a), np.sin(b), np.cos(b) * np.cos(a)
            north, east = (along_y, along_x) if kind == "XEYN" else (-along_x, along_y)
            angles = spherical_angles(north, east, up)
        self._add("azel", epochs[rows], angles)

    def _aberration(self) -> dict[str, bool]:
        applied = self.meta.text("CORRECTIONS_APPLIED").upper() == "YES"
        return {"aberration_applied": True} if applied and "CORRECTION_ABERRATION_YEARLY" in self.meta else {}
