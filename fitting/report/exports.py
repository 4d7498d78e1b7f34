"""An orbit in the formats and the frame that the user asks for."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fitting import satellites
from fitting.formats.ccsds_writer import plain
from fitting.formats.doubt import doubt_comments
from fitting.formats.names import cospar_id
from fitting.formats.oem import write_oem
from fitting.formats.position_csv import write_position_csv
from fitting.formats.records import Ephemeris, labelled
from fitting.formats.sp3_writer import COMMENT_WIDTH, write_sp3
from fitting.formats.stk_writer import write_stk
from fitting.formats.tle_writer import LARGEST_NUMBER, NO_NUMBER, ElementSet, tle_lines, write_omm
from fitting.inputs.data import Data
from fitting.inputs.reference import ReferenceSystem, center_of
from fitting.results.prediction import frame_about, state_turn
from fitting.scenarios.sky_center import with_center_chosen
from jaxorb.environment.frames import transform
from jaxorb.errors import InputError, unknown_name

_FILES = {
    "tle": ("orbit.tle", "orbit.omm"),
    "sp3": ("orbit.sp3",),
    "csv": ("orbit.csv",),
    "stk": ("orbit.e",),
}
_WRITERS: dict[str, Callable[[Ephemeris, str], str]] = {
    "orbit.oem": lambda ephemeris, doubt: write_oem([ephemeris], doubt_comments(doubt)),
    "orbit.sp3": lambda ephemeris, doubt: write_sp3(ephemeris, doubt_comments(doubt, COMMENT_WIDTH)),
    "orbit.csv": lambda ephemeris, doubt: write_position_csv([ephemeris], doubt_comments(doubt)),
    "orbit.e": lambda ephemeris, doubt: write_stk(ephemeris, doubt_comments(doubt)),
}


@dataclass(frozen=True)
class Export:
    """The files of an ephemeris. Without a `frame`, SP3 is in its usual ITRF, and the rest in GCRF."""

    names: tuple[str, ...] = ("orbit.oem",)
    frame: str | None = None

    @staticmethod
    def of(write: str | Iterable[str], frame: str | None, data: Data) -> "Export":
        """Checked, so that a mistake shows before the work and not after it."""
        listed = write if isinstance(write, str) else ",".join(map(str, write))
        words = listed.lower().replace(",", " ").split()
        if unknown := set(words) - {"oem", *_FILES}:
            raise InputError(unknown_name("format to write", min(unknown), _FILES))
        if not words and frame is None:
            return Export()
        center = center_of(with_center_chosen(data))
        names = [name for word in _FILES if word in words for name in _FILES[word]]
        if center != "Earth" and (only := {"tle", "sp3"} & set(words)):
            raise InputError(f"{min(only).upper()} is for an orbit about the Earth, not the {center}.")
        return Export(("orbit.oem", *names), None if frame is None else frame_about(center, frame))

    def files(
        self,
        ephemeris: Ephemeris,
        states: Callable[[np.ndarray], np.ndarray],
        span: tuple[float, float],
        reference: ReferenceSystem,
        data: Data,
        doubt: str,
    ) -> tuple[dict[str, str], dict[str, Any]]:
        """The texts by name, and the entries for the run's JSON. A TLE is fitted to `states` over `span`."""
        turned, files = in_frame(ephemeris, self.frame or "GCRF", reference), {}
        for name in (name for name in self.names if name in _WRITERS):
            fixed = name == "orbit.sp3" and self.frame is None
            files[name] = _WRITERS[name](in_frame(ephemeris, "ITRF", reference) if fixed else turned, doubt)
        if "orbit.tle" not in self.names:
            return files, {}
        from fitting.results.tle_fit import fit_tle  # scipy's optimisers are slow to import

        elements, rms = fit_tle(states, reference, span)
        elements = _identified(elements, data)
        first, last = map(reference.epochs, span)
        comment = f"Fitted to an orbit from {first} to {last}: {rms:.1f} m RMS."
        doubts = doubt_comments(doubt)
        lines, message = tle_lines(elements), write_omm(elements, labelled([ephemeris], [comment, *doubts]))
        # A TLE has no place for a remark. After its two lines, one troubles the fewest readers.
        files |= {
            "orbit.tle": "\n".join([*lines, *(f"# {plain(own)}" for own in doubts), ""]),
            "orbit.omm": message,
        }
        return files, {"tle": {"lines": list(lines), "rms": rms}}


def in_frame(ephemeris: Ephemeris, frame: str, reference: ReferenceSystem) -> Ephemeris:
    """An ephemeris with velocities, and any covariances, in another frame."""
    if frame == ephemeris.frame:
        return ephemeris
    given, covariances = np.c_[ephemeris.positions, ephemeris.velocities], ephemeris.covariances
    states = transform(given, ephemeris.epochs, ephemeris.frame, frame, reference.eop)
    if covariances is not None:
        turn = state_turn(ephemeris.covariance_epochs or ephemeris.epochs, ephemeris.frame, frame, reference)
        covariances = turn @ covariances @ turn.mT
    return replace(
        ephemeris, frame=frame, positions=states[:, :3], velocities=states[:, 3:], covariances=covariances
    )


def _identified(elements: ElementSet, data: Data) -> ElementSet:
    """With the catalogue number and the COSPAR identifier, if any file or the list of satellites has them."""
    name, sets = data.settings.object or "", data.records("mean_elements")
    names = [name, *(record.object for record in sets)]
    names += [alias for c in data.files for own in c.objects for alias in c.aliases.get(own, ())]
    numbers = [satellite.norad for satellite in map(satellites.lookup, names) if satellite]
    numbers += [int(own) for own in names if own.isascii() and own.isdigit() and len(own) < 7]
    return elements._replace(
        number=next((number for number in numbers if 0 < number <= LARGEST_NUMBER), NO_NUMBER),
        cospar=next(filter(None, map(cospar_id, names)), ""),
        name=next((record.name for record in sets if record.name), name),
    )
