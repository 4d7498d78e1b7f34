import gzip
from pathlib import Path

import numpy as np
import pytest
from calibration import STATIONS
from numpy.testing import assert_allclose
from sgp4.api import Satrec

import fitting
from jaxorb import InputError, JaxorbWarning

from . import fleet

TLE = Path(__file__).parents[1] / "formats/samples/elements.tle"


@pytest.mark.slow
def test_samples_spread_as_the_linear_covariance_says(positions, tmp_path):
    result = fitting.fit(positions, object="S3", **fleet.SETTINGS)
    times = np.array([0.0, 6000.0])
    samples = fitting.propagate_samples(result, times, count=2000)
    states, covariances = result.fitted.at(times)
    sigmas = np.sqrt(np.einsum("tii->ti", covariances))
    assert_allclose(samples.states.std(axis=0), sigmas, rtol=0.07)
    assert np.all(np.abs(samples.states.mean(axis=0) - states) < 0.1 * sigmas)
    result.save(tmp_path)
    stored = fitting.propagate_samples(tmp_path / "result.json", times.astype("m8[s]"), count=2000)
    assert_allclose(stored.states.std(axis=0), sigmas, rtol=0.07)


def test_a_catalogue_gives_sgp4s_states_at_their_own_or_one_epoch():
    satellite = Satrec.twoline2rv(*TLE.read_text().splitlines()[1:])
    for epoch, minutes in ((None, 0.0), ("2024-03-15T13:00:00 UTC", 60.0)):
        names, orbits = fitting.read_catalogue(TLE, epoch=epoch)
        expected = 1e3 * np.array(satellite.sgp4_tsince(minutes)[1:])
        found = np.reshape(orbits.state, (2, 3))
        assert names == ["90001"]
        assert_allclose(found @ found.T, expected @ expected.T, rtol=1e-6)
        # 24 years of precession lie between TEME and the GCRF.
        assert 1e4 < np.linalg.norm(found[0] - expected[0]) < 5e4


def test_a_catalogue_names_what_it_leaves_out():
    with pytest.warns(JaxorbWarning, match="90001 is left out"), pytest.raises(InputError, match="no TLE"):
        fitting.read_catalogue(TLE, epoch="2061-03-15T00:00:00 TAI")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxorb.JaxorbWarning")
def test_a_catalogues_simulated_tracking_fits_back_to_its_truth(shared, tmp_path):
    lines = (
        gzip.decompress((shared / "cases/catalogue/all-2023-10-09.3le.gz").read_bytes()).decode().splitlines()
    )
    sets, sites = tmp_path / "sets.3le", tmp_path / "sites.csv"
    chosen = [k for k in range(0, len(lines), 3) if lines[k + 1][2:7] in ("46815", "38708", "39522")]
    sets.write_text("\n".join(line for k in chosen for line in lines[k : k + 3]))
    sites.write_text(
        "\n".join(",".join(map(str, row)) for row in (STATIONS, *zip(*STATIONS.values(), strict=True)))
    )
    model = {"degree": 2, "without": "sun,moon,tides,radiation,relativity", "epoch": "2023-10-09T00:00:00"}
    with pytest.raises(InputError, match="from stations"):
        fitting.simulate([sets, sites], **model)
    simulated = fitting.simulate([sets, sites], simulate={"types": "range,azel,radec"}, **model)
    assert {track.kind for track in simulated.tracks if track.object == "39522"} == {"radec"}
    (tmp_path / "tracking.csv").write_text(text := simulated.files()["tracking.csv"])
    assert text.startswith("# SIMULATED")
    results = fitting.fit_many([tmp_path / "tracking.csv", sets, sites], **model).results
    truths = {own.object: np.r_[own.positions[0], own.velocities[0]] for own in simulated.truths}
    for result in results:
        miss, covariance = (
            result["state"] - truths.pop(result["name"]),
            np.array(result["covariance"]["matrix"]),
        )
        assert miss @ np.linalg.solve(covariance[:6, :6], miss) < 17 and not result["doubt"]
        assert result["residuals"].get("range", {"rms": 10})["rms"] == pytest.approx(10, rel=0.2)
    assert not truths
