"""The errors of optical astrometry: as stated, or else by era and observatory (Veres et al. 2017)."""

from typing import NamedTuple

import erfa
import numpy as np
from erfa import DAS2R

from fitting.formats.observatories import observatories
from fitting.formats.records import Exposures


class _Rule(NamedTuple):
    """The sigma of a CCD position in arcseconds. No catalogues, or no programs, stands for any."""

    stations: str
    sigma: float
    catalogues: str = ""
    programs: str = ""
    before: float = np.inf


_GAIA = "UVWX"
#: The last that applies counts.
_RULES = (
    # Their table 2: surveys that improved.
    _Rule("703", 0.8),
    _Rule("703", 1.0, before=2014.0),
    _Rule("691", 0.5),
    _Rule("691", 0.6, before=2003.0),
    _Rule("644", 0.4),
    _Rule("644", 0.6, before=2003.67),
    # Table 3: the other surveys.
    _Rule("F51 F52", 0.2),
    _Rule("G96", 0.5),
    _Rule("G45 608", 0.6),
    _Rule("D29 E12", 0.75),
    _Rule("699", 0.8),
    _Rule("704 C51 J75", 1.0),
    # Table 4: follow-up. The programs are those of OrbFit's vfcc17.rules.
    _Rule("645 673 H01", 0.3),
    _Rule("J04 K91 K92 K93 Q63 Q64 V37 W85 W86 W87 E10 F65", 0.4),
    _Rule("689 950 W84", 0.5),
    _Rule("Y28", 0.3, "t" + _GAIA),
    _Rule("G83", 0.3, "qt", "2"),
    _Rule("G83", 0.2, _GAIA, "2"),
    _Rule("309", 0.3, "qt", "&%"),
    _Rule("309", 0.2, _GAIA, "&%"),
    _Rule("568", 0.5, "os", "2"),
    _Rule("568", 0.2, "t", "2_"),
    _Rule("568", 0.1, _GAIA, "2_"),
    _Rule("T09 T12 T14", 0.1, _GAIA, before=2022.76),  # when they were given program codes
    _Rule("T09 T12 T14", 0.1, _GAIA, "0"),
    _Rule("T14", 0.1, _GAIA, "7"),
    # Spacecraft, from the same rules. Hubble's since 2017 is that of Micheli et al. (2018).
    _Rule("249 C49 C50", 60.0),
    _Rule("C57", 5.0),
    _Rule("250", 0.05),
    _Rule("250", 1.3, before=2017.0),
)
# Table 5.
_OF_MODE = {"OCC": 0.2, "PMT": 0.2, "MER": 0.5, "ENC": 0.75, "MIC": 2.0}
_PLATE_ERAS, _PLATE_SIGMAS = (1890.0, 1950.0), (10.0, 5.0, 2.5)
_FIRST_CCD_YEAR = 1990.0  # before it, an observation of unknown mode is a plate
_WITH_CATALOGUE, _WITHOUT_CATALOGUE, _FROM_SPACE = 1.0, 1.5, 1.5
_ROVING = ("247", "270")
#: In s, where no uncertainty is stated. Observers' clocks err by about that (Farnocchia et al. 2022).
_CLOCK_SIGMA = 1.0
#: A night's errors are largely shared, so more observations than this count as this many.
_PER_NIGHT = 4


def covariances(
    angles: np.ndarray,
    stated: np.ndarray,
    exposures: Exposures,
    stations: np.ndarray,
    years: np.ndarray,
    times: np.ndarray,
    nights: np.ndarray,
) -> np.ndarray:
    """(n, 2, 2) on the sky. An error of the time adds one along the motion. `stated` is zero if unknown."""
    known = stated.min(axis=1) > 0
    rounding = exposures.rounding / np.sqrt(12)
    rounding[:, 1] *= np.cos(angles[:, 1])
    usual = np.hypot(usual_sigmas(exposures, stations, years)[:, None], rounding[:, 1:])
    sigmas = np.where(stated > 0, stated, usual)
    matrices = sigmas[:, :, None] * sigmas[:, None]
    matrices[:, [0, 1], [1, 0]] *= exposures.correlations[:, None]
    clock = np.where(known | (exposures.modes == "OCC"), 0.0, np.hypot(_CLOCK_SIGMA, rounding[:, 0]))
    slip = (
        _sky_rates(angles, times, nights)
        * np.where(exposures.time_sigmas, exposures.time_sigmas, clock)[:, None]
    )
    crowding = np.maximum(np.bincount(nights)[nights] / _PER_NIGHT, 1.0)
    return (matrices + slip[:, :, None] * slip[:, None]) * crowding[:, None, None]


def usual_sigmas(exposures: Exposures, stations: np.ndarray, years: np.ndarray) -> np.ndarray:
    """Of each angle of a single position, in radians."""
    modes, catalogues = exposures.modes, exposures.catalogues
    programs = np.full(len(modes), "") if exposures.programs is None else exposures.programs
    sigmas, codes = np.where(catalogues == "", _WITHOUT_CATALOGUE, _WITH_CATALOGUE), set(stations.tolist())
    spacecraft = [code for code in codes.difference(_ROVING) if observatories().get(code, ()) is None]
    sigmas[np.isin(stations, spacecraft)] = _FROM_SPACE
    for rule in (rule for rule in _RULES if codes.intersection(rule.stations.split())):
        applies = np.isin(stations, rule.stations.split()) & (years < rule.before)
        for given, wanted in ((catalogues, rule.catalogues), (programs, rule.programs)):
            applies &= np.isin(given, list(wanted)) | (not wanted)
        sigmas[applies] = rule.sigma
    plates = np.isin(modes, ("PHO", "PHA", "NOR")) | ((modes == "UNK") & (years < _FIRST_CCD_YEAR))
    sigmas[plates] = np.take(_PLATE_SIGMAS, np.digitize(years[plates], _PLATE_ERAS))
    return DAS2R * np.array([*map(_OF_MODE.get, modes.tolist(), sigmas.tolist())])


def _sky_rates(angles: np.ndarray, times: np.ndarray, nights: np.ndarray) -> np.ndarray:
    """(n, 2) in rad/s, from each row's neighbours in its night. Zero for a row that has none."""
    order, index = np.lexsort((times, nights)), np.arange(len(times))
    joined = np.diff(nights[order]) == 0
    before, after = order[index - np.r_[False, joined]], order[index + np.r_[joined, False]]
    moves, steps = angles[after] - angles[before], (times[after] - times[before])[:, None]
    moves[:, 0] = erfa.anpm(moves[:, 0]) * np.cos(angles[order, 1])
    rates = np.zeros_like(angles)
    rates[order] = moves / np.where(steps > _CLOCK_SIGMA, steps, np.inf)
    return rates
