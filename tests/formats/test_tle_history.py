"""Element sets as observations."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import BarycentricInterpolator
from sgp4.api import Satrec

import fitting
from fitting.formats.detect import read_file
from jaxorb.environment.frames import transform
from jaxorb.errors import InputError, collected_warnings


@pytest.fixture
def history(samples, tmp_path):
    """A file of the sample's element set, at these days after its epoch."""
    *_, first, second = (samples / "elements.tle").read_text().splitlines()

    def write(*days):
        dated = (f"{first[:20]}{float(first[20:32]) + day:012.8f}{first[32:]}\n{second}\n" for day in days)
        (tmp_path / "history.tle").write_text("".join(dated))
        return tmp_path / "history.tle"

    return write


def sampled(*files, **settings):
    with collected_warnings() as notes:
        return fitting.read(*files, **settings).to_fit().records("ephemerides"), " ".join(notes)


def test_each_set_gives_a_revolution_that_weighs_as_one_point(history):
    path = history(0, 1, 2)
    parts, notes = sampled(path)
    assert "3 element sets serve as observations" in notes
    for part, elements in zip(parts, read_file(path).mean_elements, strict=True):
        satellite = Satrec.twoline2rv(elements.line1, elements.line2)
        assert_allclose(part.positions, 1e3 * satellite.sgp4_array(*part.epochs.julian("UTC"))[1], atol=1e-3)
        revolutions = (part.epochs - elements.epoch) / 86400 * float(elements.line2[52:63])
        assert_allclose(revolutions, np.arange(-5, 6, 2) / 12, atol=1e-8)
        assert part.frame == "TEME" and 330 < np.sum(part.sigmas**-2) ** -0.5 < 370


def test_a_set_issued_again_counts_once_and_start_and_stop_choose(history):
    parts, notes = sampled(history(0, 1e-5, 1, 2))
    assert len(parts) == 3 and "1 element sets are left out" in notes
    start = str(parts[1].epochs[0])
    assert [part.epochs for part in sampled(history(0, 1, 2), start=start)[0]] == [
        p.epochs for p in parts[1:]
    ]
    with pytest.raises(InputError, match="fewer than two element sets"):
        sampled(history(0, 1, 2), stop=start)


def test_sets_stay_an_a_priori_orbit_if_alone_or_beside_observations(history, samples):
    assert sampled(history(0))[0] == sampled(history(0, 0))[0] == []
    assert sampled(history(0, 1), samples / "measurements.csv")[0] == []
    assert fitting.read(history(0, 1)).of_one_object().records("ephemerides") == []


def test_the_stated_error_is_that_of_real_sets(shared):
    (truth,) = read_file(next((shared / "data/orbits/sentinel3a-2018-12").iterdir())).ephemerides
    span = {"start": str(truth.epochs[100]), "stop": str(truth.epochs[-100])}
    parts, misses = sampled(shared / "campaigns/manoeuvres/sentinel3a/Sentinel-3A.tle.gz", **span)[0], []
    for part in parts:
        positions = transform(part.positions, part.epochs, "TEME", truth.frame)
        for epoch, position, sigma in zip(part.epochs, positions, part.sigmas, strict=True):
            near = np.argsort(np.abs(truth.epochs - epoch))[:10]
            true = BarycentricInterpolator(truth.epochs[near] - epoch, truth.positions[near])(0.0)
            misses.append((position - true) / (sigma / np.sqrt(6)))
    assert len(parts) == 9 and 0.78 < np.sqrt(np.mean(np.square(misses))) < 0.84


def test_ten_real_sets_are_fitted(shared):
    with collected_warnings():
        data = fitting.read(shared / "faults/users/history.tle").to_fit()
    result = fitting.fit(data, forces="j2")
    assert result.status == "converged" and len(data.records("ephemerides")) == 10
    assert abs(result.elements["i"] - np.radians(97.8)) < 2e-3


def test_sets_that_were_fitted_across_a_manoeuvre_are_left_out(shared):
    """SPOT-5 manoeuvred on days 127 and 135."""
    with pytest.warns(UserWarning) as notes:
        data = fitting.read(shared / "data/tle/spot-5.tle").to_fit()
    assert any(str(note.message).startswith("4 element sets, from 2002-05-07T16") for note in notes)
    assert len(data.records("ephemerides")) > 200
