"""Other people's astrometry, and small inputs, that an earlier release misread or refused."""

import numpy as np
import pytest
from erfa import DAS2R

import fitting
import jaxorb
from fitting.inputs.data import read
from fitting.inputs.observations import observations


@pytest.fixture
def folder(shared):
    return shared / "faults/astrometry"


def sigmas_of(path):
    (block,) = observations(read(path))[1]
    sigmas = block.measurement.as_reported(0 * block.sigmas, block.sigmas)[1]
    return sigmas / DAS2R, block.measurement.shear * sigmas[:, 0] / sigmas[:, 1]


def test_a_comets_radar_joins_its_optical_data(folder):
    data = read(folder / "radar_comets.txt", folder / "comet_optical.obs")
    assert sorted(data.objects) == ["73P-B", "73P-C", "C/1996 B2", "P/2016 BA14"]
    for name, kinds in (("73P-B", ["delay", "astrometry"]), ("C/1996 B2", ["doppler", "astrometry"])):
        tracks = data.updated({"object": name}).of_one_object().records("tracks")
        assert [track.kind for track in tracks] == kinds


def test_weights(folder):
    assert sigmas_of(folder / "weights.obs")[0] == pytest.approx(np.ones((5, 2)), abs=1e-4)
    assert sigmas_of(folder / "one_sigma.psv")[0][1] == pytest.approx([0.2, 0.5], abs=1e-3)
    (sigmas,), correlation = sigmas_of(folder / "occultation_polar.psv")
    assert [*sigmas, *correlation] == pytest.approx([0.002, 0.001745, -0.9], abs=1e-6)


@pytest.mark.parametrize(
    ("name", "count", "remarks"),
    [
        ("remark.psv", 3, 0),
        ("one_sigma.psv", 2, 0),
        ("remark_line.txt", 8, 1),
        ("blank_padded_angles.txt", 32, 0),
        ("findorb_time_forms.txt", 42, 0),
        ("satellite_tt.obs", 2, 0),
    ],
)
def test_every_observation_is_read(folder, name, count, remarks):
    (contents,) = read(folder / name).files
    assert sum(len(track.values) for track in contents.tracks) == count and len(contents.warnings) == remarks


def test_a_rocket_stage_has_find_orbs_perigee(folder):
    result = fitting.fit(folder / "ce5.txt", epoch="2022-01-21T00:00:00 TT")
    a, e = np.asarray(jaxorb.Orbit(result.state).elements())[:2]
    assert result.reference.center == "Earth" and not result.doubt
    assert a * (1 - e) == pytest.approx(32_602e3, abs=500)


def test_satellites_are_fitted_about_the_earth(folder):
    result = fitting.fit(folder / "leo_in_mpc_format.txt", forces="j2")
    residuals = result.residuals["astrometry"]
    assert result.reference.center == "Earth" and residuals.used.all()
    assert np.sqrt(np.mean(residuals.values**2)) < 1.8 * DAS2R
    result = fitting.fit(folder / "artsat.psv")  # 20 minutes of a distant one
    assert (result.reference.center, result.status) == ("Earth", "under-determined")


def test_antennas_and_designations(folder):
    tracks = read(folder / "radar_antennas.txt").records("tracks")
    links = [(track.station, track.transmitter) for track in tracks]
    assert links == [("271", "265"), ("271", "263"), ("271", "264"), ("259", None), ("253", None)]
    (contents,) = read(folder / "designations.obs").files
    assert contents.aliases == {"2I": ["C/2019 Q4"]} and "A908 AB" in contents.objects
