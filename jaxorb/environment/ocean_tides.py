"""What ocean tides add to the Earth's field: IERS Conventions (2010), section 6.3."""

import re
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path

import numpy as np

from jaxorb.environment.tidal_series import doodson_multipliers
from jaxorb.errors import InputError
from jaxorb.files.text import FilePath, parse_number, read_text

SHIPPED_FILE = Path(__file__).parents[1] / "data" / "fes2004.npz"
HIGHEST_DEGREE = 100
_ROW = re.compile(r"\s*(\d{2,3}\.\d{3})\s+\S+\s+(\d{1,4})\s+(\d{1,4})\s", re.ASCII)
_HEADER = re.compile(r"^\W*Doodson\s+Darw\w*\s+\w\s+m\s+DelC\+", re.MULTILINE | re.IGNORECASE)
_UNIT = re.compile(r"unit\s*=\s*(?:10\^|1e)\(?(-\d\d?)", re.IGNORECASE)
# The Moon's node gives each lunar wave neighbours, which the oceans answer as they do the wave itself.
# By multiple of N', their amplitudes relative to it in the tide-raising potential.
_SIDEBANDS = {
    "65.455": {-1: -0.066, 1: -0.065},
    "75.555": {1: 0.415, 2: 0.039},
    "85.455": {1: 0.415, 2: 0.039},
    "135.655": {-1: 0.189},
    "145.555": {-1: 0.189},
    "165.555": {-1: -0.020, 1: 0.136},
    "235.755": {-1: -0.037},
    "245.655": {-1: -0.037},
    "255.555": {-1: -0.037},
    "275.555": {-1: -0.013, 1: 0.298, 2: 0.032},
}


@dataclass(frozen=True, eq=False)
class OceanTides:
    """A model's waves. `nodal` adds the 18.6-year sidebands of the lunar ones that it does not list."""

    name: str
    multipliers: np.ndarray = field(repr=False)  # (wave, 6), of Doodson's arguments
    amplitudes: np.ndarray = field(repr=False)  # (wave, degree, order, 4): C+, S+, C-, S-
    nodal: bool = True

    @staticmethod
    @cache
    def default() -> "OceanTides":
        """The 18 waves of FES2004 (Lyard et al. 2006) to degree 30."""
        with np.load(SHIPPED_FILE) as archive:
            return OceanTides("FES2004", archive["multipliers"], archive["amplitudes"].astype(float))

    @staticmethod
    @cache
    def geodetic() -> "OceanTides":
        """`default`, with the equilibrium tides of 18.6 and 9.3 years in phase with their potential.

        The IERS's file has them opposed to it, unlike its other zonal waves. That moves J2 by up to 3e-10.
        """
        tides = OceanTides.default()
        signs = np.where(tides.multipliers[:, :4].any(axis=1), 1.0, -1.0)
        return replace(tides, amplitudes=signs[:, None, None, None] * tides.amplitudes)

    @staticmethod
    def read(path: FilePath, nodal: bool = True) -> "OceanTides":
        """A file laid out like the IERS's fes2004_Cnm-Snm.dat, to degree 100 at most."""
        text = read_text(path)
        header, unit = _HEADER.search(text, 0, 4000), _UNIT.search(text, 0, 4000)
        if not (header and unit):
            raise InputError(
                "expected Stokes coefficients laid out like fes2004_Cnm-Snm.dat: a header that states "
                '"unit = 10^-11", then the columns "Doodson Darw l m DelC+ DelS+ DelC- DelS-".',
                path,
            )
        start = text.count("\n", 0, header.end()) + 1
        waves = _waves(text.split("\n"), start, 10.0 ** int(unit[1]), path)
        size = 1 + max((n for terms in waves.values() for n, _ in terms), default=0)
        if size < 3:
            raise InputError("there are no coefficients of degree 2 or more.", path)
        amplitudes = np.zeros((len(waves), size, size, 4))
        for wave, terms in zip(amplitudes, waves.values(), strict=True):
            wave[tuple(np.array(list(terms)).T)] = list(terms.values())
        return OceanTides(
            Path(path).name, np.array([doodson_multipliers(w) for w in waves]), amplitudes, nodal
        )

    @property
    def degree(self) -> int:
        return self.amplitudes.shape[1] - 1

    def coefficients(self, arguments: np.ndarray, degree: int) -> np.ndarray:
        """(n, degree + 1, degree + 1): the normalised C - iS of eq. 6.15, from Doodson's `arguments`."""
        phasors = np.exp(1j * (arguments @ self.multipliers.T))
        if self.nodal:
            phasors *= self._nodal_factors(arguments[:, 4])
        c_plus, s_plus, c_minus, s_minus = np.moveaxis(self.amplitudes[:, : degree + 1, : degree + 1], -1, 0)
        change = np.tensordot(phasors, c_plus - 1j * s_plus, 1)
        change += np.tensordot(phasors.conj(), c_minus + 1j * s_minus, 1)
        change[:, :2] = 0  # the origin is the centre of mass, oceans included
        return change

    def _nodal_factors(self, node: np.ndarray) -> np.ndarray:
        waves = self.multipliers.tolist()
        factors = np.ones((len(node), len(waves)), complex)
        for number, sidebands in _SIDEBANDS.items():
            wave = doodson_multipliers(number)
            for multiple, ratio in sidebands.items():
                if wave in waves and [*wave[:4], multiple, wave[5]] not in waves:
                    factors[:, waves.index(wave)] += ratio * np.exp(1j * multiple * node)
        return factors


def _waves(
    lines: list[str], start: int, unit: float, path: FilePath
) -> dict[str, dict[tuple[int, int], list[float]]]:
    waves: dict[str, dict[tuple[int, int], list[float]]] = {}
    for number, line in enumerate(lines[start:], start + 1):
        if not line.strip() or line.lstrip().startswith("#"):
            continue
        row = _ROW.match(line)
        fields = line[row.end() :].split() if row else []
        if not row or len(fields) != 4 or int(row[3]) > int(row[2]):
            cause = "expected a Doodson number, a name, a degree, an order and four coefficients."
            raise InputError(cause, path, number)
        n, m = int(row[2]), int(row[3])
        if n > HIGHEST_DEGREE:
            continue
        values = [unit * parse_number(text, path, number) for text in fields]
        if max(map(abs, values)) > 1e-7:
            raise InputError("a coefficient is far too large for a tide. Check the unit.", path, number)
        if waves.setdefault(row[1].zfill(7), {}).setdefault((n, m), values) != values:
            raise InputError(f"degree {n}, order {m} appears twice, with different values.", path, number)
    return waves
