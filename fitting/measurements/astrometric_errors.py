"""The errors of optical astrometry: as stated, or else by era and observatory (Veres et al. 2017)."""

import erfa
import numpy as np
from erfa import DAS2R

from fitting.formats.records import Exposures

# In arcseconds, after their tables 2 to 5. Hubble's is that of Micheli et al. (2018).
_CCD = {
    0.05: "250",
    0.2: "F51 F52",
    0.3: "645 673 H01 G83 309 Y28",
    0.4: "644 J04 K91 K92 K93 Q63 Q64 V37 W85 W86 W87 E10 F65",
    0.5: "691 G96 689 950 W84 568",
    0.6: "G45 608",
    0.75: "D29 E12",
    0.8: "703 699",
    1.0: "704 C51 J75",
}
_OF_OBSERVATORY = {code: sigma for sigma, codes in _CCD.items() for code in codes.split()}
#: Observatory -> the year in which it improved, and its sigma until then.
_EARLIER = {"703": (2014.0, 1.0), "691": (2003.0, 0.6), "644": (2003.67, 0.6)}
#: On Maunakea, against Gaia's stars.
_BEST, _GAIA, _BEST_SIGMA = ("568", "T09", "T12", "T14"), ("U", "V", "W", "X"), 0.1
_OF_MODE = {"OCC": 0.2, "PMT": 0.2, "MER": 0.5, "ENC": 0.75, "MIC": 2.0}
_PLATE_ERAS, _PLATE_SIGMAS = (1890.0, 1950.0), (10.0, 5.0, 2.5)
_FIRST_CCD_YEAR = 1990.0  # before it, an observation of unknown mode is a plate
_WITH_CATALOGUE, _WITHOUT_CATALOGUE = 1.0, 1.5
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
    sigmas = np.where(known[:, None], stated, usual)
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
    others = np.where(catalogues == "", _WITHOUT_CATALOGUE, _WITH_CATALOGUE)
    sigmas = np.array([*map(_OF_OBSERVATORY.get, stations.tolist(), others.tolist())])
    for station, (year, sigma) in _EARLIER.items():
        sigmas[(stations == station) & (years < year)] = sigma
    sigmas[np.isin(stations, _BEST) & np.isin(catalogues, _GAIA)] = _BEST_SIGMA
    plates = (modes == "PHO") | ((modes == "UNK") & (years < _FIRST_CCD_YEAR))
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
