"""Star catalogues, and JPL's tables of their biases (Farnocchia et al. 2015; Eggl et al. 2020)."""

import os
import re
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

import numpy as np
from erfa import DAS2R

from jaxorb.errors import InputError
from jaxorb.files.text import MAX_BYTES, FilePath, read_text

SIGNATURE = re.compile(r"^! *NSIDE *= *(\d{1,4})\b", re.M)
# The MPC's letter for each name of ADES.
_CODES = dict(
    entry.split(":")[::-1]
    for entry in [
        "a:USNOA1",
        "b:USNOSA1",
        "c:USNOA2",
        "d:USNOSA2",
        "e:UCAC1",
        "f:Tyc1",
        "g:Tyc2",
        "h:GSC1.0",
        "i:GSC1.1",
        "j:GSC1.2",
        "k:GSC2.2",
        "l:ACT",
        "m:GSCACT",
        "n:SDSS8",
        "o:USNOB1",
        "p:PPM",
        "q:UCAC4",
        "r:UCAC2",
        "s:USNOB2",
        "t:PPMXL",
        "u:UCAC3",
        "v:NOMAD",
        "w:CMC14",
        "x:Hip2",
        "y:Hip1",
        "z:GSC",
        "L:2MASS",
        "M:GSC2.3",
        "N:SDSS7",
        "Q:CMC15",
        "R:SSTRC4",
        "S:URAT1",
        "U:Gaia1",
        "V:Gaia2",
        "W:Gaia3",
        "X:Gaia3E",
        "Y:UCAC5",
        "Z:ATLAS2",
    ]
)
_BY_CAPITALS = {name.upper(): code for name, code in _CODES.items()} | {"UNK": ""}
_NAMES = {code: name for name, code in _CODES.items()} | {"": "UNK"}
#: The catalogues of the tables of 2014 and 2018, by their count.
_TABULATED = {len(codes): codes for codes in ("abcdegijlmopqruvwLN", "abcdegijlmnopqrtuvwLNQRSUY")}


def catalogue_code(name: str) -> str:
    """The MPC's letter; empty if the catalogue is unknown, and the name itself if it has no letter here."""
    return _BY_CAPITALS.get(name.upper(), name)


def catalogue_name(code: str) -> str:
    return _NAMES.get(code, code)


def refuse_finest_table(path: FilePath) -> None:
    """JPL's finest table is over the limit on a file's size, and cannot be split as other files can."""
    if os.access(path, os.R_OK) and os.path.getsize(path) > MAX_BYTES:
        with Path(path).open(encoding="latin-1") as stream:
            if SIGNATURE.search(stream.read(2**16)):
                raise InputError(
                    "this table of star-catalogue biases is too large. Give the bias.dat of JPL's "
                    "debias_2018.tgz (NSIDE 64), not that of debias_hires2018.tgz.",
                    path,
                )


@dataclass(frozen=True)
class CatalogueBiases:
    codes: str
    #: (tile, catalogue, 4): in right ascension (on the sky) and declination at J2000, and their yearly rates.
    table: np.ndarray

    @staticmethod
    def read(path: FilePath) -> "CatalogueBiases":
        return _read(str(path), Path(path).stat().st_mtime_ns)

    def at(self, angles: np.ndarray, years: np.ndarray, catalogues: np.ndarray) -> np.ndarray:
        """(n, 2) arcs on the sky, `years` after J2000. Zero for a catalogue that the table lacks."""
        columns = np.array([self.codes.find(code) if len(code) == 1 else -1 for code in catalogues])
        entries = self.table[healpix_tiles(round((len(self.table) / 12) ** 0.5), *angles.T), columns]
        return (entries[:, :2] + years[:, None] * entries[:, 2:]) * (columns >= 0)[:, None]


def healpix_tiles(side: int, longitude: np.ndarray, latitude: np.ndarray) -> np.ndarray:
    """Their numbers in the ring scheme (Gorski et al. 2005, section 4)."""
    z, quarters = np.sin(latitude), longitude / (np.pi / 2) % 4
    rising, falling = (np.floor(side * (0.5 + quarters + sign * 0.75 * z)) for sign in (-1, 1))
    ring = side + rising - falling
    belt = (
        2 * side * (side - 1) + 4 * side * ring + (rising + falling - side + 1 + ring % 2) // 2 % (4 * side)
    )
    reach = side * np.sqrt(3 * (1 - abs(z)))
    ring = np.floor(quarters % 1 * reach) + np.floor((1 - quarters % 1) * reach) + 1
    before = np.where(z > 0, 2 * ring * (ring - 1), 12 * side**2 - 2 * ring * (ring + 1))
    return np.where(abs(z) <= 2 / 3, belt, before + np.floor(quarters * ring) % (4 * ring)).astype(int)


@lru_cache(maxsize=1)
def _read(path: str, modified: int) -> CatalogueBiases:
    """`modified` only keys the cache."""
    text = read_text(path)
    stated, rows = SIGNATURE.search(text), list[np.ndarray]()
    for number, line in enumerate(text.split("\n"), 1):
        if line.strip() and not line.lstrip().startswith("!"):
            try:
                rows.append(np.asarray_chkfinite(line.split(), float))
            except ValueError:
                raise InputError("a bias is not a number.", path, number) from None
            if len(rows[-1]) != len(rows[0]) or len(rows[0]) / 4 not in _TABULATED:
                raise InputError("expected four numbers for each of 19 or 26 catalogues.", path, number)
    if not (stated and rows) or len(rows) != 12 * int(stated[1]) ** 2:
        raise InputError(f"the table has {len(rows)} tiles, not 12 NSIDE^2. It may be cut short.", path)
    table = np.reshape(rows, (len(rows), -1, 4)) * DAS2R * np.array([1, 1, 1e-3, 1e-3])
    return CatalogueBiases(_TABULATED[table.shape[1]], table)
