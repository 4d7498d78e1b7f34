"""The real files beside the checkout, against the figures that are published with them."""

import re

import numpy as np
import pytest
from numpy.testing import assert_allclose

from fitting.formats.detect import read_file
from jaxorb.errors import InputError

REFUSED = {
    "TDMExample4": "range units",
    "horizons_range_rate": "no header row",
    "bulletinb": "IERS bulletins",
    "W3B": "no header row",
    "Oct2010F10": "Marshall",
}


def test_every_file_is_read_or_refused_by_cause(shared):
    paths = {path.name: path for path in (shared / "data").glob("*/**/*") if path.is_file()}
    assert len(paths) > 100
    for path in (path for path in paths.values() if "asteroids" not in path.parts):
        if cause := REFUSED.get(re.split(r"[.-]", path.name)[0]):
            with pytest.raises(InputError, match=cause):
                read_file(path)
        else:
            assert read_file(path).format


@pytest.mark.parametrize(
    ("folder", "points", "stations"),
    [("lageos2-2016-02", 95, 4), ("lageos1-2026-04", 1984, 25), ("starlette-2026-04", 952, 15)],
)
def test_counts_of_normal_points(shared, folder, points, stations):
    tracks = [
        track for path in (shared / "data/slr" / folder).glob("*.np?") for track in read_file(path).tracks
    ]
    assert (sum(len(t.values) for t in tracks), len({t.station for t in tracks})) == (points, stations)


def test_crd_cpf_and_sinex_agree_to_the_size_of_the_troposphere(shared):
    folder = shared / "data/slr/lageos2-2016-02"
    (orbit,) = read_file(folder / "lageos2_cpf_160213_5441.sgf").ephemerides
    sites = {s.station: s.position for s in read_file(next(folder.glob("SLRF*"))).stations}
    nodes, misses = orbit.epochs - orbit.epochs[0], []
    for track in read_file(folder / "lageos2_20160214.npt").tracks:
        for time, value in zip(track.epochs - orbit.epochs[0], track.values[:, 0], strict=True):
            if nodes[0] < time < nodes[-1]:
                offsets = nodes - time - value / 299792458
                near = np.argsort(abs(offsets))[:10]
                position = np.polyfit(offsets[near] / 1e3, orbit.positions[near], 9)[-1]
                misses.append(value - np.linalg.norm(position - sites[track.station]))
    assert len(misses) > 50 and np.abs(misses).max() < 8


def test_the_iss_is_the_same_in_kvn_and_xml(shared):
    kvn, xml = (
        read_file(path).ephemerides[0] for path in sorted((shared / "data/orbits/iss-2024").iterdir())
    )
    assert kvn.epochs == xml.epochs
    assert_allclose(kvn.positions, xml.positions, rtol=0, atol=1e-6)
    assert kvn.properties == xml.properties == {"mass": 452886, "area": 1574.2, "cd": 2.1}


def test_topex_velocities_are_in_metres_a_second(shared):
    (orbit,) = read_file(next((shared / "data/orbits/topex-1997-12").iterdir())).ephemerides
    assert orbit.epochs.scale == "TAI"
    assert_allclose(np.linalg.norm(orbit.velocities, axis=1), 6970, rtol=0.01)
