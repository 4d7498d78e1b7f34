"""Faults that give a wrong number and no error, where no one part's tests could see them."""

from dataclasses import replace

import erfa
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.spatial.transform import Rotation

import fitting
import jaxorb
from fitting.formats.position_csv import write_position_csv
from fitting.formats.records import Ephemeris
from fitting.formats.series import spherical_angles
from fitting.problem.linear_system import LinearSystem
from jaxorb.environment import ExponentialAtmosphere, GravityField, frames
from jaxorb.forces import Drag, PlanetTide

EPOCH = "2024-03-01T00:00:00 UTC"
GM, STATE, TIMES = 3.986004415e14, np.array([6.8e6, 0, 0, 0, 5e3, 5.8e3]), 120.0 * np.arange(120)
SIGMA, CD, CD_SIGMA = 2.0, 2.2, 0.3


def test_covariance_survives_a_condition_number_of_1e10():
    random = np.random.default_rng(0)
    left, right = (np.linalg.qr(random.normal(size=(rows, 6)))[0] for rows in (200, 6))
    sizes = np.logspace(0, -10, 6)
    system = LinearSystem.of(np.c_[left * sizes @ right.T, np.zeros(200)], 200)
    assert system.full_rank
    assert_allclose(np.linalg.norm(right.T @ system.inverse, axis=1), 1 / sizes, rtol=1e-4)


def test_one_field_in_either_tide_system_gives_one_model():
    orbit, field = jaxorb.Orbit([7e6, 0, 0, 0, 5e3, 5.6e3], EPOCH), GravityField.default()
    fields = field.in_tide_system("tide_free"), field.in_tide_system("zero_tide")
    assert fields[1].j2 - fields[0].j2 == pytest.approx(4.2e-9 * np.sqrt(5), rel=0.02)
    for options in (
        {"preset": "j2"},
        {"degree": 4, "without": ["drag"]},
        {"degree": 4, "without": ["drag", "tides"]},
    ):
        first, second = (jaxorb.earth_model(orbit, 600, gravity=f, **options).gravity.j2 for f in fields)
        assert float(first) == pytest.approx(float(second), abs=1e-15)


def test_one_instant_in_three_time_scales_gives_one_orbit(jaxorb_command, folder):
    runs = [
        jaxorb_command(
            "propagate",
            folder / "truth.toml",
            "--set",
            f"orbit.epoch=2024-03-01T{time}",
            "--for",
            "8h",
            "--step",
            "2min",
            "--json",
        ).json
        for time in ("00:00:00 UTC", "00:01:09.184 TT", "00:00:18 GPS")
    ]
    assert [(run["epoch"], run["states"]) for run in runs[1:]] == [(runs[0]["epoch"], runs[0]["states"])] * 2


def test_fit_crosses_a_polar_inclination_without_a_jump(jaxorb_command, folder, tmp_path):
    changes = "--set", "orbit.i_deg=90.001", "--set", "simulate.types=position"
    assert jaxorb_command("simulate", folder / "truth.toml", *changes, "--out", tmp_path).status == 0
    orbit = fitting.read(folder / "truth.toml").settings.table()["orbit"]
    settings = {"forces": "j2", "estimate": "j2", "process_noise": "off"}
    below, above = (
        fitting.fit(tmp_path / "positions.csv", orbit=orbit | {"i_deg": start}, **settings)
        for start in (89.9, 90.1)
    )
    assert np.degrees(below.elements["i"]) == pytest.approx(90.001, abs=1e-5)
    assert_allclose(below.state, above.state, atol=0.05, rtol=0)
    assert_allclose(np.diag(below.covariance), np.diag(above.covariance), rtol=1e-3)


def test_single_precision_is_refused_with_the_remedy():
    orbit, model = jaxorb.Orbit([7e6, 0, 0, 0, 7.5e3, 0]), jaxorb.Model("Earth")
    with jax.enable_x64(False), pytest.raises(jaxorb.InputError, match="64"):
        jaxorb.propagate(orbit, model, 600.0)


@pytest.mark.slow
def test_a_fit_of_angles_is_unchanged_by_turning_the_scene_about_the_pole(jaxorb_command, folder, tmp_path):
    # The Sun and the Moon do not turn with the scene, so their corrections are off.
    flags = "--set", "simulate.types=radec", "--set", "uncorrected=aberration,solid_tides"
    assert jaxorb_command("simulate", folder / "truth.toml", *flags, "--out", tmp_path).status == 0
    settings = fitting.read(folder / "truth.toml").settings.table()
    settings |= {
        "inputs": None,
        "estimate": "j2",
        "process_noise": "off",
        "uncorrected": "aberration,solid_tides",
    }
    data = fitting.read(tmp_path / "tracking.csv", folder / "stations.csv", epoch=EPOCH, **settings)
    plain = fitting.fit(data)
    middle = jaxorb.Epoch.parse(EPOCH) + 4 * 3600.0
    pole, fixed_pole = (frames.rotation(middle, "TEME", frame)[:, 2] for frame in ("GCRF", "ITRF"))

    # The turn puts right ascension zero between one observation and its computed value.
    seen, stations = data.files
    track, left = min(seen.tracks, key=lambda track: track.epochs[0]), plain.residuals["radec"]
    misses = left.values[np.array(left.stations) == track.station, 0][: len(track.values)]
    row = np.argmax(np.abs(misses))
    direction = track.values[row]
    miss = misses[row] / np.cos(direction[1])
    angle = 0.0
    for _ in range(9):
        angle -= erfa.c2s(Rotation.from_rotvec(angle * pole).apply(erfa.s2c(*direction)))[0] - miss / 2
    turn, fixed_turn = (Rotation.from_rotvec(angle * axis) for axis in (pole, fixed_pole))
    tracks = [replace(t, values=spherical_angles(*turn.apply(erfa.s2c(*t.values.T)).T)) for t in seen.tracks]
    sites = [replace(site, position=fixed_turn.apply(site.position)) for site in stations.stations]
    files = replace(seen, tracks=tracks), replace(stations, stations=sites)
    state = turn.apply(np.array(plain.state).reshape(2, 3)).ravel()
    start = {"epoch": EPOCH, "state": np.add(state, [100, 0, 0, 0, 0.1, 0]).tolist()}
    turned = fitting.fit(
        replace(data, files=files, settings=data.settings.model_copy(update={"orbit": None})), orbit=start
    )

    assert abs(miss) > 2e-6 and turned.residuals["radec"].used.all()
    sigmas = np.sqrt(np.diag(turned.covariance)[:6])
    assert_allclose((turned.state - state) / sigmas, 0, atol=0.1)
    sizes = [np.linalg.norm(fit.residuals["radec"].values, axis=1) for fit in (plain, turned)]
    assert_allclose(*sizes, atol=3e-7)


def positions_with_drag(cd):
    """By scipy, in the still air of `fit_with_drag`."""

    def rates(_, state):
        position, velocity, radius = state[:3], state[3:], np.linalg.norm(state[:3])
        drag = 0.5 * 3e-12 * np.exp((6.8e6 - radius) / 6e4) * cd * 0.01 * np.linalg.norm(velocity)
        return np.r_[velocity, -GM * position / radius**3 - drag * velocity]

    return solve_ivp(rates, TIMES[[0, -1]], STATE, "DOP853", TIMES, rtol=1e-12, atol=1e-7).y[:3].T


@pytest.fixture(scope="module")
def fit_with_drag(tmp_path_factory):
    """Cd and the lag of a faint tide are each estimated or considered, so one program serves every fit."""
    path = tmp_path_factory.mktemp("drag") / "positions.csv"
    forces = {
        "air": Drag(ExponentialAtmosphere(3e-12, 6.8e6, 6e4, np.zeros(3)), CD, 1.0, 100.0),
        "bulge": PlanetTide(0.3, 600.0, GM, 1e-16, 6.378e6, 7.29e-5),
    }

    def fit(positions, *estimate):
        epochs = jaxorb.Epoch.parse(EPOCH) + TIMES
        path.write_text(write_position_csv([Ephemeris("SAT", epochs, positions, "GCRF")]))
        usual = {"forces": "two-body", "gm": GM, "epoch": EPOCH, "sigma": SIGMA, "process_noise": "off"}
        sigmas = {"cd": CD_SIGMA, "tidal_lag": 1.0}
        held = {name: sigma for name, sigma in sigmas.items() if name not in estimate}
        prior = {"tidal_lag": 1.0} if "tidal_lag" in estimate else {}
        return fitting.fit(
            path, own_forces=forces, estimate=list(estimate), consider=held, prior=prior, **usual
        )

    return fit


def noise(random, *count):
    return random.normal(0, SIGMA, (*count, len(TIMES), 3))


def repeated(result, changes):
    """The estimates for observations moved by each of `changes`, from the fit's own linearised problem."""
    estimate = result.answer()[0]
    at = estimate.evaluation
    systems = (estimate.problem.system(replace(at, residuals=[at.residuals[0] + c])) for c in changes)
    return np.array(
        [estimate.x + system.step(estimate.problem.unknowns.free, len(estimate.x)) for system in systems]
    )


def mean_mahalanobis_squared(errors, covariance):
    return np.mean(np.sum(np.linalg.solve(np.linalg.cholesky(covariance), errors.T) ** 2, axis=0))


@pytest.mark.slow
def test_the_covariance_is_the_scatter_of_500_repeats(fit_with_drag):
    exact, draws = positions_with_drag(CD), noise(np.random.default_rng(0), 500)
    result, other = (fit_with_drag(exact + draw, "cd") for draw in draws[:2])
    estimates = repeated(result, draws - draws[0])[:, :7]
    whole = np.r_[other.state, other.parameters["cd"].value]
    assert mean_mahalanobis_squared(estimates[1:2] - whole, result.covariance) < 0.01
    found = mean_mahalanobis_squared(estimates - np.r_[STATE, CD], result.covariance)
    assert found == pytest.approx(7, abs=3 * np.sqrt(14 / 500))


@pytest.mark.slow
def test_a_considered_cd_covers_the_error_of_500_wrong_ones(fit_with_drag):
    random, exact = np.random.default_rng(1), positions_with_drag(CD)
    per_sigma, draws = positions_with_drag(CD + CD_SIGMA) - exact, noise(random, 500)
    result, wrong = (fit_with_drag(exact + draws[0] + k * per_sigma) for k in (0, 1))
    errors = repeated(result, draws - draws[0] + random.normal(size=(500, 1, 1)) * per_sigma)[:, :6] - STATE
    formal = result.answer()[0].formal_root[:6]
    assert mean_mahalanobis_squared(errors, formal @ formal.T) > 60
    assert mean_mahalanobis_squared(errors, result.covariance) == pytest.approx(6, abs=3 * np.sqrt(12 / 500))
    assert mean_mahalanobis_squared((wrong.state - STATE)[None], wrong.covariance) < 22.5  # the 99.9% point


@pytest.mark.slow
def test_a_tidal_lag_that_the_data_cannot_feel_returns_its_prior(fit_with_drag):
    positions = positions_with_drag(CD) + noise(np.random.default_rng(2))
    free, held = fit_with_drag(positions, "cd", "tidal_lag"), fit_with_drag(positions, "cd")
    assert 1e-11 < np.abs(free.answer()[0].evaluation.jacobians[0][..., 7]).max() < 1e-9
    assert_allclose(free.state, held.state, atol=1e-3, rtol=0)
    assert_allclose(free.covariance[:7, :7], held.covariance, rtol=1e-3)
    lag = free.parameters["tidal_lag"]
    assert_allclose([lag.value, lag.sigma], [600, 1], rtol=1e-6)
    assert "unobserved" in lag.note
