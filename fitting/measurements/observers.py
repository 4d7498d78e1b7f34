"""Where the observers of minor planets were. Their data span centuries, so this needs no table of them."""

from collections.abc import Sequence

import erfa
import numpy as np

from fitting.formats.observatories import observatories
from fitting.formats.records import Track
from fitting.measurements.station_tides import east_north_up
from fitting.measurements.stations import StationCatalogue
from jaxorb.environment import ephemeris
from jaxorb.environment.earth_orientation import EarthOrientation
from jaxorb.environment.epoch import Epoch
from jaxorb.environment.frames import geodetic
from jaxorb.environment.time_scales import DAY, tai_minus_utc

SPIN = 7.292115e-5  # rad/s


def is_placed(track: Track, stations: StationCatalogue) -> bool:
    moving = track.exposures is not None and track.exposures.observers is not None
    return moving or track.station in stations or observatories().get(track.station) is not None


def fixed_sites(tracks: Sequence[Track], stations: StationCatalogue) -> np.ndarray:
    """(n, 3) in the ITRF, and zero for spacecraft. The user's coordinates come before the MPC's."""
    parts = []
    for track in tracks:
        if (own := track.exposures) and own.observers is not None:
            parts.append(own.observers * (own.frame == "ITRF"))
        elif track.station in stations:
            parts.append(stations.positions(track.station, track.epochs))
        else:
            parts.append(np.broadcast_to(observatories()[track.station], (len(track.values), 3)))  # type: ignore[arg-type]
    return np.concatenate(parts)


def geocentric_states(
    tracks: Sequence[Track], sites: np.ndarray, epochs: Epoch, eop: EarthOrientation
) -> np.ndarray:
    """(n, 6) in the GCRF. A spacecraft's velocity is taken as that of the centre of its position."""
    to_itrf = earth_rotation(epochs, eop)
    position = erfa.trxp(to_itrf, sites)
    states, end = np.hstack([position, np.cross(SPIN * to_itrf[:, 2], position)]), 0
    for track in tracks:
        start, end = end, end + len(track.values)
        if (own := track.exposures) and own.observers is not None and own.frame != "ITRF":
            states[start:end] = ephemeris.state(own.center, "Earth", track.epochs)
            states[start:end, :3] += own.observers
    return states


def horizon_angles(
    vectors: np.ndarray, sites: np.ndarray, epochs: Epoch, eop: EarthOrientation
) -> tuple[np.ndarray, np.ndarray]:
    """The azimuths and elevations of GCRF `vectors` (..., n, 3). NaN off the ground."""
    axes = east_north_up(*geodetic(sites)[:2]) @ earth_rotation(epochs, eop)
    east, north, up = np.moveaxis(erfa.rxp(axes, vectors), -1, 0) * np.where(sites.any(axis=1), 1, np.nan)
    return np.arctan2(east, north) % (2 * np.pi), np.arctan2(up, np.hypot(east, north))


def earth_rotation(epochs: Epoch, eop: EarthOrientation) -> np.ndarray:
    """From the GCRF to the ITRF, by IAU 2000B: good to 10 cm, and cheap at scattered epochs.

    Outside the table UT1 is taken as UTC, which is within 400 m, and before 1960 is the same thing.
    """
    day, seconds = epochs.mjd("UTC")
    offset, drift = tai_minus_utc(day)
    days = day + seconds / DAY
    inside = (days >= eop.days[0]) & (days <= eop.days[-1])
    xp, yp, ut1_minus_tai = (np.interp(days, eop.days, column) for column in eop.values.T[:3])
    ut1_minus_tai = np.where(inside, ut1_minus_tai, -offset - drift * seconds)
    whole, part = epochs.julian("TAI")
    return erfa.c2t00b(*epochs.julian("TT"), whole, part + ut1_minus_tai / DAY, xp * inside, yp * inside)
