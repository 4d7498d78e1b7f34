"""The light time to another planet, against the Deep Space Network's ranges (Konopliv et al. 2011)."""

import csv
import gzip
from datetime import datetime

import jax
import numpy as np
from erfa import CMPS

from fitting.formats.records import StationSolution, Track
from fitting.inputs.settings import YEAR
from fitting.measurements.blocks import station_blocks
from fitting.measurements.corrections import Corrections
from fitting.measurements.nearby import Nearby
from fitting.measurements.stations import StationCatalogue
from jaxorb.environment import ephemeris
from jaxorb.environment.epoch import Epoch


def test_de440_gives_the_ranges_to_mars_with_nothing_fitted(shared):
    """The troposphere is already out of them. The Sun's plasma is not, so those near it are left out."""
    folder, sites, tracks = shared / "cases/deep-space", [], []
    for name, *numbers in list(csv.reader((folder / "dsn_stations.csv").read_text().splitlines()))[1:]:
        position, velocity = np.array(numbers, float).reshape(2, 3)
        sites.append(StationSolution(name, position, velocity / YEAR, Epoch.parse("2003-01-01T00:00:00 UTC")))
    lines = (
        gzip.decompress((folder / "mars-ranges/mrorange2006-2011.txt.gz").read_bytes()).decode().splitlines()
    )
    rows = np.array([line.split() for line in lines if line.strip() and not line.startswith("#")])
    for sender, receiver in np.unique(rows[:, 1:3], axis=0):
        own = rows[(rows[:, 1] == sender) & (rows[:, 2] == receiver)]
        dates = [datetime.strptime(" ".join(row[3:7]), "%Y %b %d %H:%M:%S") for row in own]
        seconds, cable = 1e-6 * own[:, 7:].astype(float).T
        uplink = f"DSS-{sender}" if sender != receiver else None
        values, epochs = CMPS * seconds[:, None] / 2, Epoch.parse(dates) - cable
        tracks.append(Track("Mars", f"DSS-{receiver}", "range", epochs, values, True, transmitter=uplink))
    start, corrections = Epoch.parse("2009-01-01T00:00:00 UTC"), Corrections(troposphere=False)
    (block,) = station_blocks(tracks, StationCatalogue(sites), start, None, corrections, "Sun")

    ranges = block.measurement
    bounces = ranges.times - ranges.observed[:, 0] / CMPS
    mars = Nearby(bounces, ephemeris.state("Mars", "Sun", start.shifted(bounces, "TDB")), ephemeris.GM["Sun"])
    residuals = np.asarray(jax.jit(ranges.residuals)(mars, np.zeros((len(block), 6))))[:, 0]
    to_mars, to_sun = (ephemeris.position(body, "Earth", block.epochs) for body in ("Mars", "Sun"))
    cosines = (
        np.sum(to_mars * to_sun, axis=1) / np.linalg.norm(to_mars, axis=1) / np.linalg.norm(to_sun, axis=1)
    )
    far = residuals[cosines < np.cos(np.radians(30))]
    assert len(far) == 1058 and far.std() < 1.7 and abs(far.mean() - 5.7) < 0.2
