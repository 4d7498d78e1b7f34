"""Doppler curves and the list of sites of strf, the amateurs' satellite tracking toolkit for radio."""

import re
from collections import defaultdict

import numpy as np

from fitting.formats.body_fixed import from_geographic
from fitting.formats.conventions import code
from fitting.formats.records import Track
from fitting.formats.series import add_track
from fitting.formats.source import Source
from fitting.formats.station_csv import add_stations
from jaxorb.environment.time_scales import MJD_ZERO

_GAP, _REAL, _SITE = r"[ \t,;|\"]+", r"[+-]?\d+(?:[.,]\d*)?(?:[ed][+-]?\d+)?", r"\d{1,5}(?:[.,]0+)?"
_MJD = r"[4-7](?:\d{4}[.,]\d+|[.,]\d+e\+?0*4)"
_HERTZ = r"(?:\d{8,11}(?:[.,]\d*)?|\d[.,]\d+e\+?0*(?:[7-9]|10))"
DOPPLER_SIGNATURE = re.compile(
    rf'^"?{_MJD}{_GAP}{_HERTZ}{_GAP}{_REAL}({_GAP}{_SITE}){{1,2}}[ \t,;|"]*$', re.I | re.M
)
#: A table of stations with a header of its own is not this list.
SITES_HEADER = re.compile(rf"^\W*No{_GAP}ID{_GAP}Latitude{_GAP}Longitude{_GAP}Elev\b", re.I | re.M)
SITES_SIGNATURE = re.compile(rf'(?:[#%].*\n)*"?{_SITE}{_GAP}[A-Z]\w?({_GAP}{_REAL}){{3}}', re.I)


def read_strf_doppler(source: Source) -> None:
    """Each row has the MJD in UTC, Hz, the flux, the site, and for a radar's echo the transmitter's site."""
    groups = defaultdict(list)
    for number, words in source.records():
        if len(words) not in (4, 5) or not all(re.fullmatch(_SITE, word) for word in words[3:]):
            raise source.error("expected MJD, frequency in Hz, flux and the number of a site.", number)
        if len(code(words[-1])) >= 4 or not source.drops_unfinished(number):
            groups[tuple(map(_site, words[3:]))].append((number, words))
    for (station, *others), records in groups.items():
        lines, values = [line for line, _ in records], source.record_rows(records, 2)[:, 1:]
        if (values <= 0).any():
            raise source.error("a frequency must be above zero.", lines[np.argmax(values <= 0)])
        epochs = source.julian_dates([words[0] for _, words in records], lines, "UTC", MJD_ZERO)
        sender = next((site for site in others if int(site)), None)
        link = {"two_way": sender is not None, "transmitter": None if sender == station else sender}
        add_track(source, Track(source.object_name(), station, "frequency", epochs, values, **link))  # type: ignore[arg-type]


def read_strf_sites(source: Source) -> None:
    """Each row has a number, two letters, latitude and longitude in degrees, height in m and a name."""
    records = [record for record in source.records() if not SITES_HEADER.match(" ".join(record[1]))]
    for number, words in records:
        if len(words) < 5 or not re.fullmatch(_SITE, words[0]):
            raise source.error(
                "expected a site's number, its letters, latitude, longitude and height.", number
            )
    if records and len(records[-1][1]) == 5 and source.drops_unfinished(records[-1][0]):
        records.pop()
    lines = [line for line, _ in records]
    rows = source.rows([words[2:] for _, words in records], lines, 3) * [np.pi / 180, np.pi / 180, 1]
    names = [_site(words[0]) for _, words in records]
    add_stations(source, names, lines, from_geographic(source, "Earth", rows, lines))


def _site(word: str) -> str:
    return code(word).zfill(4)
