"""Recognising a file by what it holds, and reading it."""

import hashlib
import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from fitting.formats import (
    ades,
    blq,
    ccsds,
    cpf,
    crd,
    eof,
    georb,
    gmd,
    horizons,
    iod,
    jpl_radar,
    measurement_csv,
    mini,
    mpc,
    nmea,
    planet,
    position_csv,
    sinex,
    sp3,
    star_catalogues,
    starlink,
    station_csv,
    stk,
    strf,
    tle,
)
from fitting.formats.doubt import doubt_in, doubt_warning
from fitting.formats.hints import Hints
from fitting.formats.limits import check_size
from fitting.formats.oem import read_oem
from fitting.formats.omm import CSV_TITLES, read_omm, read_omm_csv, read_omm_json
from fitting.formats.opm import read_opm
from fitting.formats.records import Contents
from fitting.formats.source import Source
from fitting.formats.spk import located
from fitting.formats.table_header import find_header
from fitting.formats.table_times import DATE_COLUMNS
from fitting.formats.tdm import read_tdm
from fitting.formats.toml import parse_toml
from jaxorb.environment.celestrak import is_space_weather
from jaxorb.environment.eop_files import is_earth_orientation
from jaxorb.errors import InputError
from jaxorb.files.columns import header_line
from jaxorb.files.text import FilePath, stored_bytes, text_and_encoding, unpacked

_HEAD = 2**18  # characters in which a file must show what it is
_KERNELS = {b"DAF/SPK": "spk", b"NAIF/DAF": "spk", b"DAF/PCK": "pck"}
_REAL = r"[+-]?\d*\.\d+(?:[de][+-]?\d+)?"
_MODEL_SIGNATURES = {
    "ocean-tides": r"^\d{2,3}\.\d{3} +[a-z0-9]\w* +\d+ +\d+( +[+-]?\d*\.\d+){4}|^doodson +darw",
    "gravity": rf"^(earth_)?gravity_constant\s|^gfct?\s+\d+\s+\d+\s|^2[\s,]+0[\s,]+{_REAL}[\s,]+{_REAL}",
}
_NOT_NEEDED = {
    r"10\.7 CM SOLAR FLUX": "Marshall's solar forecasts are not read. Give CelesTrak's SW-All.txt or .csv.",
    r"^BULLETIN [AB]\b|IERS +BULLETIN - A": (
        "IERS bulletins are not read. jaxorb has their values already; or give finals2000A or C04."
    ),
}
_UNSUPPORTED = {
    r"RINEX VERSION": "RINEX is not read. Give the positions that it leads to, as SP3 or CSV.",
    r"\A<(!doctype )?html": "this is a web page, perhaps an archive's log-in page. Fetch the file again.",
    r"\Aversion https://git-lfs": "this is a Git LFS pointer, not the file itself. Run git lfs pull.",
}
_MESSAGE_READERS = {"oem": read_oem, "opm": read_opm, "omm": read_omm, "tdm": read_tdm}

Reader = Callable[[Source], None]


class NothingUsableError(InputError):
    """The file was read, but holds nothing that can be used. The warnings of `contents` say why."""

    def __init__(self, cause: str, contents: Contents):
        super().__init__(cause, contents.path)
        self.cause, self.contents = cause, contents

    def __reduce__(self) -> tuple[type, tuple[str, Contents]]:
        return type(self), (self.cause, self.contents)  # so that it can leave a worker


def read_file(path: FilePath, hints: Hints | None = None) -> Contents:
    """The records of any file that jaxorb takes; of a model, case or result, only format and hash."""
    if kernel := _kernel(located(path)):
        return Contents(str(path), *kernel)
    star_catalogues.refuse_finest_table(path)
    stored = stored_bytes(path)
    digest, data = hashlib.sha256(stored).hexdigest(), unpacked(stored, path)
    if data.startswith(tuple(_KERNELS)):
        raise InputError("an SPK or PCK file is read in place, so unpack it first.", path)
    text, encoding = text_and_encoding(data, path)
    source = Source(str(path), text, hints or Hints())
    source.contents.sha256 = digest
    del stored, data, text
    contents = _read(source)
    names = contents.objects + [
        site.station for sites in (contents.tracks, contents.stations) for site in sites
    ]
    if not encoding.startswith("utf") and (odd := next((name for name in names if not name.isascii()), None)):
        source.warn(f'not UTF-8, so names such as "{odd}" are read as Latin-1. If wrong, save it as UTF-8.')
    return contents


def read_string(text: str, name: str = "text", hints: Hints | None = None) -> Contents:
    """As `read_file`, for text in memory. Messages call it `name`."""
    digest = hashlib.sha256(text.encode(errors="replace")).hexdigest()
    return replace(_read(Source(name, text, hints or Hints())), sha256=digest)


def _read(source: Source) -> Contents:
    contents = source.contents
    contents.format, reader = _recognise(source)
    if reader is None:
        return contents
    check_size(source)
    with source.at(None):
        reader(source)
    if doubt := doubt_in(source.text):
        contents.doubt = doubt
        source.warn(doubt_warning(doubt), "doubt")
    of_stations = contents.stations, contents.eccentricities, contents.station_effects, contents.weather
    if not (contents.objects or contents.reflectors or any(of_stations)):
        reasons = " ".join(warning.partition(": ")[2] for warning in contents.warnings[:3])
        cause = f"nothing in this {contents.format} file can be used: {reasons or 'it has no data.'}"
        raise NothingUsableError(cause, contents)
    return contents


def _kernel(path: Path) -> tuple[str, str] | None:
    """The format and hash of one of NAIF's binary files, which may be too large to hold in memory."""
    with suppress(OSError):
        if path.is_file():
            with path.open("rb") as stream:
                if name := _KERNELS.get(stream.read(8).rstrip()):
                    stream.seek(0)
                    return name, hashlib.file_digest(stream, "sha256").hexdigest()
    return None


def _recognise(source: Source) -> tuple[str, Reader | None]:
    head = "\n".join(filter(None, (line.strip()[:400] for line in source.text[:_HEAD].split("\n"))))
    if not head:
        raise source.error("the file is empty.")
    if re.match(r'(\[\s*)?\{\s*"', head):
        return _recognise_json(source)
    if not ccsds.SIGNATURE.search(head) and _is_toml(source, head):
        return "case", None
    for name, signature, reader in (
        ("ccsds", ccsds.SIGNATURE, _read_messages),
        ("sp3", sp3.SIGNATURE, sp3.read_sp3),
        ("crd", crd.SIGNATURE, crd.read_crd),
        ("mini", mini.SIGNATURE, mini.read_mini),
        ("cpf", cpf.SIGNATURE, cpf.read_cpf),
        ("sinex", sinex.SIGNATURE, sinex.read_sinex),
        ("blq", blq.SIGNATURE, blq.read_blq),
        ("georb", georb.SIGNATURE, georb.read_georb),
        ("stk", stk.SIGNATURE, stk.read_stk),
        ("horizons", horizons.SIGNATURE, horizons.read_horizons),
        ("starlink", starlink.SIGNATURE, starlink.read_starlink),
        ("eof", eof.SIGNATURE, eof.read_eof),
        ("gmd", gmd.SIGNATURE, gmd.read_gmd),
        ("ades", ades.SIGNATURE, ades.read_ades),
        ("mpc", mpc.SIGNATURE, mpc.read_mpc),
        ("jpl-radar", jpl_radar.SIGNATURE, jpl_radar.read_jpl_radar),
        ("star-catalogue-biases", star_catalogues.SIGNATURE, None),
        ("iod", iod.SIGNATURE, iod.read_iod),
        ("strf-sites", strf.SITES_HEADER, strf.read_strf_sites),
        ("tle", tle.SIGNATURE, tle.read_tle),
    ):
        if signature.search(head):
            return name, reader
    for pattern, cause in _NOT_NEEDED.items():
        if re.search(pattern, head, re.I | re.M):
            raise NothingUsableError(cause, Contents(source.path, "unused", source.contents.sha256))
    for pattern, cause in _UNSUPPORTED.items():
        if re.search(pattern, head, re.I | re.M):
            raise source.error(cause)
    if is_earth_orientation(source.text):
        return "earth-orientation", None
    if is_space_weather(head):
        return "space-weather", None
    if header_line(source.text, *CSV_TITLES) is not None:
        return "omm", read_omm_csv
    if table := _recognise_table(source):
        return table
    if nmea.SIGNATURE.search(head):
        return "nmea", nmea.read_nmea
    if planet.SIGNATURE.search(head):
        return "planet", planet.read_planet
    if strf.DOPPLER_SIGNATURE.search(head):
        return "strf", strf.read_strf_doppler
    if strf.SITES_SIGNATURE.match(head):
        return "strf-sites", strf.read_strf_sites
    for name, pattern in _MODEL_SIGNATURES.items():
        if re.search(pattern, head, re.I | re.M):
            return name, None
    if source.path.lower().endswith(".toml") or re.search(r'^[a-z_]+ *= *["\[]', head, re.M):
        return "case", None  # broken TOML, which the reader of cases explains
    if re.search(r"(^\d{4,}.*\d\.\d.*\n){3}", head, re.M):
        raise source.error(
            "a table with no header row that names its columns and their units. Add one, such as "
            "epoch_utc,x_km,y_km,z_km or epoch_utc,station,range_km."
        )
    raise source.error(
        "the format is not recognised. jaxorb reads SP3, CCSDS (OEM, OPM, OMM, TDM), TLE, CRD, CPF, SINEX, "
        "BLQ, MINI, GEORB, STK, Horizons, Starlink, Planet, EOF, NMEA, IOD, strf, GMD, MPC, ADES, and tables "
        "whose header row names the columns, such as epoch_utc,x_km,y_km,z_km."
    )


def _is_toml(source: Source, head: str) -> bool:
    first = re.search(r"^[^#\n].*", head, re.M)
    if first and not re.match(r"""\[|[\w"'][^=]*=""", first[0]):
        return False
    with suppress(InputError):
        return bool(parse_toml(source.text, source.path))
    return False


def _recognise_json(source: Source) -> tuple[str, Reader | None]:
    if re.search(r'"MEAN_MOTION"\s*:', source.text[:_HEAD], re.I):
        return "omm", read_omm_json
    if source.text.lstrip()[0] == "{" and re.search(r'"format_version"\s*:', source.text):
        return "result", None
    if horizons.SIGNATURE.search(source.text[:_HEAD]):
        return "horizons", horizons.read_horizons
    raise source.error("this JSON is neither the result of a fit nor a list of OMM elements.")


def _recognise_table(source: Source) -> tuple[str, Reader] | None:
    measured, placed, track, sites = (
        {heading.name for heading in header[2]} if (header := find_header(source, columns)) else set()
        for columns in (
            measurement_csv.COLUMNS,
            position_csv.COLUMNS,
            position_csv.TRACK_COLUMNS,
            station_csv.COLUMNS,
        )
    )
    timed = bool((measured | placed) & set(DATE_COLUMNS))
    cartesian, quantities = len(placed & set("xyz")) > 1, measured & set(measurement_csv.QUANTITIES)
    # A list of stations may say when each was surveyed.
    track_times = track & set(DATE_COLUMNS) - ({"date", "year"} if "station" in sites else set())
    if {"latitude", "longitude"} <= track and track_times and not cartesian and not quantities:
        return "position-csv", position_csv.read_track_csv
    listed = not timed or station_csv.has_plate_motion(source)
    if listed and ({"latitude", "longitude"} <= sites or (cartesian and "station" in sites)):
        return "station-csv", station_csv.read_station_csv
    if cartesian:
        return "position-csv", position_csv.read_position_csv
    if quantities and (timed or "station" in measured):
        return "measurement-csv", measurement_csv.read_measurement_csv
    return None


def _read_messages(source: Source) -> None:
    messages = ccsds.messages(source)
    source.contents.format = "+".join(dict.fromkeys(kind for kind, _ in messages)) or "ccsds"
    for kind, entries in messages:
        if kind in _MESSAGE_READERS:
            _MESSAGE_READERS[kind](source, entries)
        else:
            source.warn(
                f"CCSDS {kind.upper()} messages are not read, only OEM, OPM, OMM and TDM.", "left-out"
            )
