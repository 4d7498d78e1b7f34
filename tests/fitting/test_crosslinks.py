"""Two satellites that measure each other. All data are simulated, with light time by plain iteration."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose
from wandering import EPOCH, START, Truth

import fitting
import jaxorb
from fitting.formats.records import Track
from fitting.initial.two_body import coast
from fitting.measurements.corrections import Corrections
from fitting.measurements.crosslink import Crosslink
from jaxorb.body import EARTH_GM

LIGHT, TIMES = 299792458.0, np.arange(0, 12000, 120.0)
SETTINGS = {"forces": "two-body", "frame": "GCRF"}
BEHIND = coast(EARTH_GM, START, np.array([-30.0]))[0]
STARTS = {
    "A": START,
    "B": np.r_[
        BEHIND + np.array([300.0, 0, 5e3]),
        (coast(EARTH_GM, START, np.array([-29.5]))[0] - coast(EARTH_GM, START, np.array([-30.5]))[0]),
    ],
}


def conic(start):
    return lambda times: coast(EARTH_GM, start, times)


def legs(target, observer, times, tag="receive"):
    """The lengths of the downlink and the uplink, and when the signal meets the target."""
    down, up = np.zeros((2, len(times)))
    for _ in range(4):
        bounce = times + {"receive": -down, "transmit": up}[tag] / LIGHT
        down = np.linalg.norm(target(bounce) - observer(bounce + down / LIGHT), axis=1)
        up = np.linalg.norm(target(bounce) - observer(bounce - up / LIGHT), axis=1)
    return down, up, bounce


def write(folder, seed=0, paths=None, times=TIMES, bias=0.0, sigma=1.0):
    """Positions good to `sigma`, and two-way ranges good to 1 cm."""
    random, paths = np.random.default_rng(seed), paths or {name: conic(own) for name, own in STARTS.items()}
    dates = (EPOCH + times).iso("UTC", 3)
    for name, path in paths.items():
        points = path(times) + random.normal(0, sigma, (len(times), 3))
        rows = (
            f"{date},{name},{x:.4f},{y:.4f},{z:.4f},{sigma}"
            for date, (x, y, z) in zip(dates, points, strict=True)
        )
        (folder / f"{name}.csv").write_text("\n".join(["epoch_utc,object,x_m,y_m,z_m,sigma_m", *rows]))
    ranges = np.mean(legs(paths["A"], paths["B"], times)[:2], axis=0) + random.normal(bias, 0.01, len(times))
    rows = (f"{date},A,B,{value:.5f},0.01" for date, value in zip(dates, ranges, strict=True))
    (folder / "link.csv").write_text("\n".join(["epoch_utc,object,station,range_m,range_sigma_m", *rows]))
    return [folder / f"{name}.csv" for name in ("A", "B", "link")]


def squared_distance(joint):
    states = np.concatenate([arc["state"] for arc in joint["results"]])
    gap, matrix = (
        states - np.concatenate(list(STARTS.values())),
        np.array(joint["state_covariance"]["matrix"]),
    )
    sigmas = np.sqrt(np.diag(matrix))
    return (gap / sigmas) @ np.linalg.solve(matrix / np.outer(sigmas, sigmas), gap / sigmas)


@pytest.mark.parametrize(("two_way", "tag"), [(True, "receive"), (True, "transmit"), (False, "receive")])
def test_a_link_to_a_geostationary_relay_has_the_light_time(two_way, tag):
    starts, times = (START, np.array([3e7, 2.96e7, 0, -2160.0, 2189.0, 0])), TIMES[:8]
    low, high = map(conic, starts)

    def states(path, times):
        return np.c_[path(times), (path(times + 0.05) - path(times - 0.05)) / 0.1]

    def computed(kind):
        track = Track("A", "B", kind, EPOCH + times, np.zeros((8, 1)), two_way, tag)
        link = Crosslink.of([track], times, EARTH_GM, Corrections.none())
        meetings = link.meetings(np.linalg.norm(low(times) - high(times), axis=1))
        return link.predict(meetings, np.array(list(map(states, (low, high, high), meetings))))[:, 0]

    down, up, bounce = legs(low, high, times, tag)
    assert_allclose(computed("range"), (down + up) / 2 if two_way else down, rtol=0, atol=1e-6)
    apart = [
        states(low, bounce) - states(high, bounce + flight / LIGHT) for flight in (down, -up)[: 1 + two_way]
    ]
    rates = [np.sum(own[:, :3] * own[:, 3:], axis=1) / np.linalg.norm(own[:, :3], axis=1) for own in apart]
    assert_allclose(computed("range_rate"), np.mean(rates, axis=0), rtol=0, atol=1e-6)


def test_the_command_fits_both_and_the_result_opens(tmp_path, jaxorb_command):
    files = write(tmp_path)
    run = jaxorb_command(
        "fit", *files, "--forces", "two-body", "--set", "frame=GCRF", "--json", "--out", tmp_path / "fit"
    )
    assert run.status == 0, run.err
    joint = run.json
    assert [arc["name"] for arc in joint["results"]] == ["A", "B"] and not joint["doubt"]
    assert joint["links"]["range"]["count"] == 100 and joint["links"]["range"]["rms"] == pytest.approx(
        0.01, rel=0.15
    )
    assert squared_distance(joint) < 26  # the 1% point of chi-squared
    stored = fitting.load(tmp_path / "fit")
    assert stored.links == joint["links"] and stored.to_dict() == json.loads(json.dumps(joint))
    assert "Links" in (tmp_path / "fit/report.html").read_text()
    alone = fitting.fit(files[0], **SETTINGS)
    assert np.trace(stored.results[0].covariance) < 0.9 * np.trace(alone.covariance)


@pytest.mark.slow
def test_the_sigmas_of_the_twelve_states_hold(tmp_path):
    squares = [
        squared_distance(fitting.fit(write(tmp_path, seed), **SETTINGS).to_dict()) for seed in range(100)
    ]
    assert np.mean(squares) == pytest.approx(12, rel=0.1)


@pytest.mark.slow
def test_process_noise_lets_the_orbits_follow_the_link(tmp_path):
    """One satellite wanders by accelerations that the model lacks."""
    times, truth = np.arange(0, 30000, 120.0), Truth(30010.0, sigma=3e-7, seed=3)
    paths = {"A": lambda t: truth.states(t)[:3].T, "B": conic(STARTS["B"])}
    files = write(tmp_path, paths=paths, times=times)
    stiff, joint = (fitting.fit(files, process_noise=noise, **SETTINGS) for noise in ("off", None))
    assert stiff.links["range"]["rms"] > 0.1 and "link scatters" in stiff.doubt
    assert joint.links["range"]["rms"] < 0.0102 and not joint.doubt
    for result, path in zip(joint.results, paths.values(), strict=True):
        found = result.predict(times)
        errors = (found.states[:, :3] - path(times)) / np.sqrt(np.diagonal(found.covariances, 0, 1, 2)[:, :3])
        assert 1.0 < np.sqrt(np.mean(errors**2)) < 1.3


def test_a_bias_of_the_link_and_a_shared_parameter_are_found(tmp_path):
    joint = fitting.fit(write(tmp_path, bias=25.0), prior={"link_bias": 100}, shared=["gm"], **SETTINGS)
    assert list(joint.shared) == ["gm", "link_bias.B.A"] and not joint.doubt
    for found, true in zip(joint.shared.values(), (EARTH_GM, 25.0), strict=True):
        assert abs(found.value - true) < 3 * found.sigma
    assert joint.shared["link_bias.B.A"].sigma < 0.2


def test_what_links_cannot_do_is_refused(tmp_path):
    a, b, link = write(tmp_path)
    with pytest.raises(jaxorb.InputError, match="A has a link, and needs positions"):
        fitting.fit([b, link], **SETTINGS)
    with pytest.raises(jaxorb.InputError, match="fitted by fit"):
        fitting.prepare([a, b, link], **SETTINGS)
    with pytest.raises(jaxorb.InputError, match="arc cannot be set"):
        fitting.fit([a, b, link], arc="1h", **SETTINGS)
