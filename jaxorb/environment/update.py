"""Fetching fresh tables from their publishers. Nothing else in jaxorb uses the network."""

import http.client
import time
import urllib.request
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from astropy_iers_data import IERS_A_URL

from jaxorb.environment import data_folder, earth_orientation, space_weather
from jaxorb.environment.celestrak import MONTHLY
from jaxorb.environment.dates import date_text
from jaxorb.environment.earth_orientation import EarthOrientation
from jaxorb.environment.space_weather import SpaceWeather
from jaxorb.errors import InputError
from jaxorb.files.atomic import write_atomically
from jaxorb.files.text import decode, read_text

EARTH_ORIENTATION_URL = IERS_A_URL
SPACE_WEATHER_URL = "https://celestrak.org/SpaceData/SW-All.csv"
#: Each table is about 4 MB.
MAX_DOWNLOAD_BYTES = 64 * 2**20
_SILENCE_SECONDS, _TOTAL_SECONDS = 30, 600
# Measured values are revised by far less than this: 10 mas for the pole and 10 ms for UT1.
_LARGEST_REVISION = np.array([5e-8, 5e-8, 0.01])


def update_earth_orientation(source: str = EARTH_ORIENTATION_URL) -> None:
    """Check the table at `source`, a URL or a path, and make it the default."""
    text = _fetch(source)
    fresh, current = _read_back(text, source), EarthOrientation.default()
    if fresh.last_measured < current.last_measured or fresh.days[-1] < current.days[-1]:
        cause = f"it is older or cut short: {fresh.coverage}, but the table in use is {current.coverage}."
        raise InputError(cause, source)
    days, ours, theirs = np.intersect1d(current.days, fresh.days, return_indices=True)
    measured = days <= current.last_measured
    if not measured.any():
        raise InputError(f"it starts after {date_text(current.last_measured)}, which leaves a gap.", source)
    revised = np.abs(current.values[ours, :3] - fresh.values[theirs, :3]) > _LARGEST_REVISION
    # Series differ by more than that before satellite geodesy matured, in 1990.
    if (wrong := revised.any(axis=1) & measured & (days > 47892)).any():
        raise InputError(f"it contradicts the measured values of {date_text(days[wrong.argmax()])}.", source)
    write_atomically(data_folder() / earth_orientation.FILE_NAME, text)


def update_space_weather(source: str = SPACE_WEATHER_URL) -> None:
    """Check the CelesTrak file at `source`, a URL or a path, and make it the default."""
    fresh = SpaceWeather.parse(_fetch(source), source)
    # A CSV has no end mark, and a server need not state a length. The monthly predictions come last.
    if fresh.parts[-1] != MONTHLY:
        raise InputError(f"it is cut short before the monthly predictions: {fresh.coverage}.", source)
    merged = SpaceWeather.default().updated_with(fresh)
    write_atomically(data_folder() / space_weather.FILE_NAME, merged.to_bytes())


def _read_back(text: str, source: str) -> EarthOrientation:
    """`text` as later runs will read it from the data folder."""
    with TemporaryDirectory() as folder:
        path = Path(folder) / earth_orientation.FILE_NAME
        write_atomically(path, text)
        try:
            return EarthOrientation.read(path)
        except InputError as error:
            raise InputError(str(error).replace(str(path), source)) from None


def _fetch(source: str) -> str:
    if "://" not in source:
        return read_text(source)
    if not source.lower().startswith(("https://", "http://")):
        raise InputError("give an https or http address, or the path of a file.", source)
    try:
        data = _download(source)
    except InputError:
        raise
    except (OSError, ValueError, http.client.HTTPException) as error:
        cause = f"cannot be fetched ({error}). Try again later, or give another address or a file."
        raise InputError(cause, source) from None
    return decode(data, source)


def _download(url: str) -> bytes:
    request = urllib.request.Request(url, headers={"User-Agent": "jaxorb"})
    data, deadline = bytearray(), time.monotonic() + _TOTAL_SECONDS
    with urllib.request.urlopen(request, timeout=_SILENCE_SECONDS) as response:
        while chunk := response.read1(2**16):
            data += chunk
            if len(data) > MAX_DOWNLOAD_BYTES:
                raise InputError(f"it is larger than the limit of {MAX_DOWNLOAD_BYTES} bytes.", url)
            if time.monotonic() > deadline:
                raise TimeoutError(f"not finished after {_TOTAL_SECONDS} s")
        if response.length:
            raise ConnectionError(f"the connection closed {response.length} bytes early")
    return bytes(data)
