"""The real tracking files beside the checkout, with their reference orbits."""

import csv
import warnings
from dataclasses import dataclass

import numpy as np
from interpolated import InterpolatedTrajectory
from measurements.scenes import site

from fitting.formats.detect import read_file
from fitting.formats.records import Track
from fitting.measurements.blocks import station_blocks
from fitting.measurements.corrections import Corrections
from fitting.measurements.stations import StationCatalogue
from fitting.satellites import lookup
from jaxorb.environment.epoch import Epoch
from jaxorb.environment.frames import transform
from jaxorb.errors import JaxorbWarning

W3B_EPOCH = Epoch.parse("2010-11-02T02:56:15.690 UTC")
W3B_STATE = transform(
    [-40541446.236, -9905357.943, 206777.082, 759.0685, -1476.5156, 54.7931], W3B_EPOCH, "EME2000", "GCRF"
)


@dataclass
class Case:
    blocks: list
    reference: InterpolatedTrajectory

    def covered(self):
        (block,) = self.blocks
        times = block.measurement.times
        return block.take(self.reference.covers(times - 2) & self.reference.covers(times + 2))


def _case(folder, patterns, stations=(), **settings):
    with warnings.catch_warnings(action="ignore", category=JaxorbWarning):
        files = [read_file(path) for pattern in patterns for path in sorted(folder.glob(pattern))]
        tracks, solutions, eccentricities, ephemerides = (
            [record for file in files for record in getattr(file, name)]
            for name in ("tracks", "stations", "eccentricities", "ephemerides")
        )
        if satellite := lookup(tracks[0].object):
            settings.setdefault("center_of_mass", satellite.center_of_mass)
        if len({part.object for part in ephemerides}) > 1:
            ephemerides = [part for part in ephemerides if part.object == "G16"]
        epoch, catalogue = tracks[0].epochs[0], StationCatalogue([*solutions, *stations], eccentricities)
        blocks = station_blocks(tracks, catalogue, epoch, corrections=Corrections(**settings))
        return Case(blocks, InterpolatedTrajectory.from_ephemerides(ephemerides, epoch))


def laser(shared, name, **settings):
    return _case(shared / "data/slr" / name, ["*.np[2t]", "*.snx*", "*.sp3.gz", "*.sgf"], **settings)


def artemis(shared):
    folder = shared / "data/radio/artemis1-2022-11"
    station = site(
        read_file(folder / "2022-11-17Z_2022-156A.tdm").tracks[0].station, 49.4348, -123.6685, 40.0
    )
    return _case(folder, ["2022-11-1[789]*", "*OEM*"], [station], carrier=2216.5e6)


def gps_track(shared, **settings):
    station = site("UTA-ASTRIANet-02", 32.90305556, 254.4704444, 2225.04)
    return _case(shared / "data/optical/gps-g16-2020-09", ["*"], [station], **settings)


def w3b_blocks(shared):
    """With times from the epoch of Orekit's solution."""
    folder, tracks = shared / "data/radio/w3b-2010-11", []
    stations = [
        site(name, *map(float, place), biases={"range": float(bias) + 5969})
        for name, *place, bias in list(csv.reader((folder / "stations.csv").read_text().splitlines()))[1:]
    ]
    lines = [line.split() for line in (folder / "W3B.aer").read_text().splitlines() if line[:2] == "20"]
    for label, station in sorted({(line[1], line[2]) for line in lines}):
        own = [line for line in lines if line[1:3] == [label, station]]
        epochs, values = (
            Epoch.parse([line[0] for line in own], "UTC"),
            np.array([line[3:] for line in own], float),
        )
        kind, unit = ("range", 1e3) if label == "RANGE" else ("azel", np.pi / 180)
        tracks.append(Track("W3B", station, kind, epochs, unit * values, two_way=kind == "range"))
    return station_blocks(tracks, StationCatalogue(stations), W3B_EPOCH)
