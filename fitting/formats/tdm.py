"""Reading CCSDS Tracking Data Messages (CCSDS 2020)."""

import re
from collections import defaultdict
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from erfa import CMPS

from fitting.formats import ccsds
from fitting.formats.ccsds import Block, Entry
from fitting.formats.conventions import frame_name
from fitting.formats.names import cospar_id, same_object
from fitting.formats.records import APPLIED_FLAGS, Track, Weather
from fitting.formats.series import add_track, spherical_angles, weather_at
from fitting.formats.source import Source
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
_WEATHER = ("PRESSURE", "TEMPERATURE", "RHUMIDITY")
_DOPPLER = ("DOPPLER_INSTANTANEOUS", "DOPPLER_INTEGRATED")
_ANGLES = ("ANGLE_1", "ANGLE_2")
_TO_MIDDLE = {"START": 0.5, "MIDDLE": 0.0, "END": -0.5}
_SURELY_AMBIGUOUS = 5e7  # m: a smaller modulus does not reach the geostationary belt
_NEVER_AMBIGUOUS = 2e9  # m

Series = tuple[Epoch, np.ndarray]


@dataclass
class _Segment:
    meta: Block
    data: dict[str, Series]
    comments: list[str]

    def __post_init__(self) -> None:
        self.source = self.meta.source
        self.notes = ccsds.commented_values(self.comments)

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
        self.source.warn(f"{key} is left out: {reason}.")


def read_tdm(source: Source, entries: list[Entry]) -> None:
    segments = [
        _Segment(meta, _series(meta, data), comments)
        for meta, data, comments in ccsds.segments(source, entries)
    ]
    # Weather and transmitted frequencies may come in segments of their own.
    parts: dict[tuple[str, str], list[Series]] = defaultdict(list)
    for segment in segments:
        segment.meta.check_keys(_META_KEYS)
        for key, (epochs, values) in list(segment.data.items()):
            if match := re.fullmatch(r"(TRANSMIT_FREQ(_RATE)?)_([1-5])", key):
                correction = 0.0 if match[2] else segment.correction("TRANSMIT")
                parts[segment.participant(match[3]), match[1]].append((epochs, values + correction))
            elif key in _WEATHER:
                index = _path(segment)[-1] if "PATH" in segment.meta else "1"
                parts[segment.participant(index), key].append((epochs, values))
            else:
                continue
            del segment.data[key]
    shared = {key: _joined(series) for key, series in parts.items()}
    for segment in segments:
        if segment.data:
            _Link(segment, shared).add_tracks()


def _series(meta: Block, data: list[Entry]) -> dict[str, Series]:
    source, epoch = meta.source, ""
    if not data or data[-1].key != "DATA_STOP":
        source.warn("DATA_STOP is missing; the file may be cut short.")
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


def _joined(parts: list[Series]) -> Series:
    epochs = Epoch.concatenate([epochs for epochs, _ in parts])
    order = np.argsort(epochs - epochs[0], kind="stable")
    return epochs[order], np.concatenate([values for _, values in parts])[order]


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

    def __init__(self, segment: _Segment, shared: dict[tuple[str, str], Series]):
        self.segment, self.shared = segment, shared
        self.meta, self.source = segment.meta, segment.source
        self.differenced = self.meta.choice("MODE", ("SEQUENTIAL", "SINGLE_DIFF")) == "SINGLE_DIFF"
        self.path = ["2", "1"] if self.differenced else _path(segment)
        self.object, self.station = map(segment.participant, self.path[-2:])
        self.two_way = len(self.path) == 3 and self.path[0] == self.path[2]
        self.time_tag = self.meta.choice("TIMETAG_REF", ("RECEIVE", "TRANSMIT"), "RECEIVE").lower()

    def add_tracks(self) -> None:
        segment = self.segment
        self.source.alias(self.object)
        if self.meta.text("DATA_QUALITY").upper() == "DEGRADED":
            self.source.warn(f"data from {self.station} are marked DEGRADED; they are kept.")
        for key, (epochs, values) in segment.data.items():
            frequency = key in ("RECEIVE_FREQ", *(f"RECEIVE_FREQ_{index}" for index in self.path))
            if not (frequency or key in ("RANGE", *_DOPPLER, *_ANGLES)):
                segment.leave_out(key, "jaxorb has no use for it")
            elif self.differenced:
                segment.leave_out(key, "differenced data are not modelled")
            elif key in _ANGLES:
                self._add_angles(key)
            elif len(self.path) > 2 and not self.two_way:
                segment.leave_out(key, "three-way and relayed signals are not modelled")
            elif key == "RANGE":
                self._add_ranges(epochs, values)
            elif frequency:
                self._add_frequencies(key, self._centred(epochs), values)
            else:
                rates = 1e3 * (values + segment.correction("DOPPLER")) * self._share("half")
                self._add("range_rate", self._centred(epochs) if key == _DOPPLER[1] else epochs, rates)

    def _add(self, kind: Any, epochs: Epoch, values: np.ndarray, **more: Any) -> None:
        notes, line = self.segment.notes, self.meta.line
        if self.time_tag == "receive":
            epochs = epochs - self.meta.number(f"RECEIVE_DELAY_{self.path[-1]}", 0.0)
        else:
            epochs = epochs + self.meta.number(f"TRANSMIT_DELAY_{self.path[0]}", 0.0)
        values = values.reshape(len(epochs), -1)
        track = Track(
            self.object,
            self.station,
            kind,
            epochs,
            values,
            two_way=self.two_way and (values.shape[1] == 1 or self.time_tag == "transmit"),
            time_tag=self.time_tag,  # type: ignore[arg-type]
            weather=self._weather(epochs),
            simulated=ccsds.is_simulated(self.segment.comments),
        )
        more = {flag: notes.get(flag.upper(), "").upper() == "YES" for flag in APPLIED_FLAGS} | more
        if stated := notes.get(f"SIGMA_{kind.upper()}_SI"):
            sigmas = self.source.rows([stated.split()], [line or 0], values.shape[1])
            more["sigmas"] = np.repeat(sigmas, len(values), axis=0)
        if stated := notes.get("WAVELENGTH_M"):
            more["wavelength"] = self.source.number(stated, line)
        add_track(self.source, replace(track, **more))

    def _weather(self, epochs: Epoch) -> Weather | None:
        found = [self.shared[self.station, key] for key in _WEATHER if (self.station, key) in self.shared]
        if len(found) < 3:
            if found:
                self.source.warn("weather is used only where PRESSURE, TEMPERATURE and RHUMIDITY all come.")
            return None
        times = epochs - epochs[0]
        columns = [np.interp(times, when - epochs[0], values) for when, values in found]
        return weather_at(self.source, times, np.column_stack([times, *columns]))

    def _share(self, default: str) -> float:
        """What turns a stated range or range rate into one of a single leg. The standard leaves it open."""
        if not self.two_way:
            return 1.0
        stated = self.segment.notes.get("RANGE_PATH") or self.source.hints.range_path
        if not stated:
            other = "full" if default == "half" else "half"
            self.source.warn(
                f"two-way values are taken as {default} round trips; if not, use --set range_path={other}."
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
        meta, sender = self.meta, self.segment.participant(self.path[0])
        values = values + meta.number("FREQ_OFFSET", 0.0) + self.segment.correction("RECEIVE")
        ramps = self.shared.get((sender, "TRANSMIT_FREQ_RATE"))
        if ramps and ramps[1].any():
            return self.segment.leave_out(key, "a ramped transmitter is not modelled")
        ratio = [meta.number(f"TURNAROUND_{part}", 1.0) for part in ("NUMERATOR", "DENOMINATOR")]
        if min(ratio) < 1:
            raise self.source.error("the turnaround ratio must be of whole numbers above zero.", meta.line)
        turnaround, carriers = ratio[0] / ratio[1] if self.two_way else 1.0, np.zeros(len(values))
        if steps := self.shared.get((sender, "TRANSMIT_FREQ")):
            latest = np.searchsorted(steps[0] - epochs[0], epochs - epochs[0] + 1e-9, side="right") - 1
            carriers = steps[1][np.maximum(latest, 0)]
        for carrier in np.unique(carriers).tolist():
            rows = carriers == carrier
            self._add("frequency", epochs[rows], values[rows], carrier=carrier or None, turnaround=turnaround)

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
            self.source.warn(f"{lone} angles without a partner at the same epoch are left out.")
        rows, partners = np.array(pairs).T
        a = np.radians(first[rows] + segment.correction("ANGLE_1"))
        b = np.radians(second[partners] + segment.correction("ANGLE_2"))
        kind = meta.choice("ANGLE_TYPE", ("AZEL", "RADEC", "XEYN", "XSYE")) or meta["ANGLE_TYPE"].value
        angles = np.column_stack([a % (2 * np.pi), np.where(b > 1.5 * np.pi, b - 2 * np.pi, b)])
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
