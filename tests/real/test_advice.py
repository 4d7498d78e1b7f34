"""What a fit says about mistakes. The positions are simulated on Kepler orbits, which scipy integrates."""

import re

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import fitting
from fitting.formats.opm import write_opm
from fitting.formats.records import Manoeuvre, StateRecord
from fitting.inputs.settings import parse_assignments
from fitting.pipeline.modelling import with_body_chosen
from fitting.report.page import page
from jaxorb.body import EARTH_GM
from jaxorb.environment.epoch import Epoch

pytestmark = pytest.mark.slow

EPOCH = Epoch.parse("2024-03-01T00:00:00 UTC")
START = np.array([7.0e6, 0, 0, 0, 5.6e3, 5.5e3])
TIMES = np.arange(0, 43200, 120.0)


def coast(span, state, push=lambda days, ahead: 0.0):
    def rates(t, state):
        r, v = state[:3], state[3:]
        return np.r_[v, -EARTH_GM * r / np.linalg.norm(r) ** 3 + push(t / 86400, v / np.linalg.norm(v))]

    return solve_ivp(rates, span, state, "DOP853", rtol=1e-12, atol=1e-9, dense_output=True).sol


def positions(burn_time=20010.0, speed_change=0.0, noise=1.0, **forces):
    before = coast((0, burn_time), START, **forces)
    state = before(burn_time)
    state[3:] *= 1 + speed_change / np.linalg.norm(state[3:])
    after = coast((burn_time, TIMES[-1]), state, **forces)
    exact = np.hstack([before(TIMES[burn_time > TIMES]), after(TIMES[burn_time <= TIMES])])[:3].T
    return exact + np.random.default_rng(1).normal(0, noise, exact.shape)


def fit(folder, points, *others, every=1, **settings):
    rows = (
        f"{(EPOCH + t).iso('UTC', 3)},SAT,GCRF,{x},{y},{z}"
        for t, (x, y, z) in zip(TIMES[::every], points[::every], strict=False)
    )
    path = folder / "positions.csv"
    path.write_text("\n".join(["epoch_utc,object,frame,x_m,y_m,z_m", *rows]) + "\n")
    return fitting.fit([path, *others], forces="two-body", **settings)


def test_sound_data_get_no_advice(tmp_path):
    result = fit(tmp_path, positions())
    assert result.converged and result.warnings == [] and not result.doubt
    assert result.residuals["position"].summary()["rms"] == pytest.approx(np.sqrt(3), rel=0.1)


@pytest.mark.parametrize(
    ("time", "size", "process_noise"),
    [
        (20010.0, 0.05, "estimate"),
        (9000.0, 2.0, "off"),
        (41000.0, 1.0, "estimate"),
        (25000.0, 60.0, "estimate"),
    ],
)
def test_a_burn_is_found_and_fitted(tmp_path, time, size, process_noise):
    result = fit(tmp_path, positions(time, size), process_noise=process_noise)
    (burn,) = result.to_dict()["burns"]
    assert result.converged and not result.doubt and burn["found"] and burn["duration"] == 0
    assert abs(np.linalg.norm(burn["delta_v"]) - size) < 3 * np.linalg.norm(burn["sigma"]) < 0.02
    assert abs(Epoch.parse(burn["epoch"]) - EPOCH - time) < 3 * burn["epoch_sigma"] < 1.5 / size
    assert result.residuals["position"].summary()["rms"] < 1.8 and result.residuals["position"].used.all()


def test_a_long_burn_gets_its_duration(tmp_path):
    def thrust(days, ahead):
        return 1e-3 * ahead * (20000 < 86400 * days < 21500)

    result = fit(tmp_path, positions(20000.0, push=thrust))
    (burn, *others), sigma = result.burns, result.to_dict()["burns"][0]["epoch_sigma"]
    assert burn.duration == pytest.approx(1500, abs=15) and abs(burn.epoch - EPOCH - 20000) < 3 * sigma < 10
    assert burn.epoch - EPOCH + burn.duration / 2 == pytest.approx(20750, abs=3)
    # The thrust follows the velocity and so turns on the RTN axes, which a small second burn may take up.
    assert np.linalg.norm(burn.delta_v + sum(other.delta_v for other in others)) == pytest.approx(
        1.5, rel=0.002
    )


def test_a_found_burn_stays_in_the_past_when_the_next_data_follow(tmp_path):
    points = positions(12010.0, 0.5, push=SMOOTH["faint"])
    fit(tmp_path, points, stop=str(EPOCH + 25000.0)).save(tmp_path / "first")
    result = fit(tmp_path, points, tmp_path / "first/result.json", start=str(EPOCH + 25000.0))
    (burn,) = result.burns
    assert result.epoch - EPOCH > 24000 and abs(burn.epoch - EPOCH - 12010) < 3 and not result.doubt


@pytest.mark.parametrize("size", [0.02, 3.0])
def test_a_burn_between_passes_is_found_from_ranges(size):
    sites = {
        "station": list("ABCD"),
        "latitude_deg": [48, -35, 10, 60],
        "longitude_deg": [11, 149, -80, -150],
        "height_m": [0] * 4,
    }
    case = {
        "orbit": {"epoch": str(EPOCH), "a": 8e6, "e": 0.01, "i_deg": 70},
        "forces": "two-body",
        "sigma": {"range": 0.5},
    }
    burn = {"epoch": str(EPOCH + 50000.0), "delta_v": [0, size, 0]}
    result = fitting.fit(fitting.simulate(sites, simulate={"types": "range"}, burns=[burn], **case), **case)
    (found,) = result.burns
    assert result.converged and not result.doubt
    assert np.all(np.abs(found.delta_v - burn["delta_v"]) < 3.5 * found.sigma) and found.sigma[1] < 1e-4
    assert abs(found.epoch - EPOCH - 50000) < 3.5 * found.epoch_sigma


def test_two_burns_in_a_gap_are_given_as_the_pair_of_least_fuel(tmp_path):
    """They are half a revolution apart and along the track, so no other pair is cheaper."""
    arcs, state = [], START
    for span in ((0, 20000), (20000, 23300), (23300, TIMES[-1])):
        arcs.append(coast(span, state))
        state = arcs[-1](span[1])
        state[3:] *= 1 + 0.1 / np.linalg.norm(state[3:])
    seen = TIMES[(TIMES < 18000) | (TIMES > 25000)]
    points = np.hstack([arcs[0](seen[seen < 20000]), arcs[2](seen[seen > 20000])])[:3]
    points += np.random.default_rng(1).normal(0, 1, points.shape)
    table = {"epoch_utc": EPOCH + seen, **dict(zip(("x_m", "y_m", "z_m"), points, strict=True))}
    result = fitting.fit(table, frame="GCRF", forces="two-body")
    assert not result.doubt and [burn.epoch_sigma for burn in result.burns] == [0, 0]
    assert sum(np.linalg.norm(burn.delta_v) for burn in result.burns) == pytest.approx(0.2, rel=0.02)


def test_a_jump_of_the_clock_is_named_and_is_no_burn(tmp_path):
    late = coast((0, TIMES[-1] + 1), START)(TIMES + 0.01 * (TIMES > 19000))[:3].T
    result = fit(tmp_path, late + np.random.default_rng(1).normal(0, 5, late.shape))
    assert "2024-03-01T05:18:00 UTC" in result.doubt and "clock jumped by 10 ms" in result.doubt
    assert result.burns == []


def test_a_stretch_of_bad_fixes_is_a_doubt(tmp_path):
    points = positions()
    points[100:112] += np.random.default_rng(2).normal(0, 1e4, (12, 3))
    assert (
        "from 2024-03-01T03:20:00 UTC to 2024-03-01T03:42:00 UTC are rejected" in fit(tmp_path, points).doubt
    )


def test_steady_thrust_is_named_and_estimated(tmp_path):
    result = fit(tmp_path, positions(push=lambda days, ahead: 1e-4 * ahead))
    assert result.parameters["along"].value == pytest.approx(1e-4, rel=0.01)
    assert "sustained thrust" in result.warnings[0] and result.burns == []


SMOOTH = {
    "steady": lambda days, ahead: 1e-5 * ahead,
    "faint": lambda days, ahead: -1e-6 * ahead,
    "growing": lambda days, ahead: -4e-5 * days * ahead,
    "leaking": lambda days, ahead: 2e-5 * np.exp(-5 * days) * ahead,
    "daily": lambda days, ahead: 1e-5 * (1 + np.sin(2 * np.pi * days)) * ahead,
    "inertial": lambda days, ahead: np.array([1e-5, 2e-5, 0.0]),
}


@pytest.mark.parametrize("name", SMOOTH)
def test_a_smooth_unmodelled_force_is_no_burn(tmp_path, name):
    """With few positions the search looks at the whole arc, where a steady drift is most like a burn's."""
    result = fit(tmp_path, positions(push=SMOOTH[name]), every=6)
    assert result.converged and result.warnings == [] and not result.doubt
    assert result.estimate.noise.variances is not None, "the force is too faint to show"


def test_a_burn_is_found_beside_a_smooth_force(tmp_path):
    result = fit(tmp_path, positions(20010.0, 0.5, push=SMOOTH["faint"]))
    (burn,) = result.burns
    assert np.linalg.norm(burn.delta_v) == pytest.approx(0.5, rel=0.01)


def test_following_the_advice_recovers_the_burn(tmp_path):
    points = positions(20010.0, 0.5)
    told = fit(tmp_path, points, find_burns=False)
    assert told.doubt == "the residuals show a burn" and told.burns == []
    advice = re.search(r"--set '(.*)'", told.warnings[0])[1]
    result = fit(tmp_path, points, **parse_assignments([advice]))
    assert result.converged and result.warnings == []
    assert np.linalg.norm([entry.value for entry in result.parameters.values()]) == pytest.approx(
        0.5, rel=0.02
    )


def test_a_manoeuvre_in_an_opm_is_a_burn(tmp_path):
    def plan(axes):
        planned = Manoeuvre(EPOCH + 20010.0, 0.0, np.array([0, 1.9, 0]), axes)
        path = tmp_path / f"{axes}.opm"
        path.write_text(write_opm(StateRecord("SAT", EPOCH, START, "GCRF", manoeuvres=(planned,))))
        return path

    r, v = coast((0, 20010.0), START)(20010.0).reshape(2, 3)
    climb = r @ v / np.linalg.norm(r) / np.linalg.norm(v)
    result = fit(tmp_path, positions(20010.0, 2.0), plan("RTN"))
    assert result.warnings == []
    found = [entry.value for entry in result.parameters.values()]
    assert found == pytest.approx([2 * climb, 2 * np.sqrt(1 - climb**2), 0], abs=2e-3)
    # A fit on other axes would compile another model.
    (burn,) = with_body_chosen(fitting.read(plan("TNW"))).settings.burns
    assert burn.axes == "velocity" and burn.delta_v == pytest.approx([0, 1.9, 0])


@pytest.mark.parametrize("count", [1, 40])
def test_gross_outliers_are_rejected_and_reported(tmp_path, count):
    points, random = positions(), np.random.default_rng(2)
    bad = random.choice(len(points), count, replace=False)
    points[bad] += random.normal(0, 1e5, (count, 3))
    result = fit(tmp_path, points)
    assert set(np.flatnonzero(~result.residuals["position"].used)) == set(bad)
    assert np.linalg.norm(result.state[:3] - START[:3]) < 1
    (warning,) = result.warnings
    assert warning.startswith(f"{count} of 360 position measurements are rejected")
    assert not result.doubt and 'class="box good"' in page(result, with_forces=False)


def test_a_fit_that_rejects_much_of_its_data_says_so_first(tmp_path):
    points, random = positions(), np.random.default_rng(2)
    points[random.choice(360, 162, replace=False)] += (
        random.normal(0, 1, (162, 3)) * np.geomspace(1e2, 1e5, 162)[:, None]
    )
    result = fit(tmp_path, points)
    assert result.converged and result.to_dict()["doubt"] == "45% of the position measurements are rejected"
    html = page(result, with_forces=False)
    for text in (result.message, str(result).splitlines()[1], html, result._repr_html_()):
        assert "model does not describe the data" in text and result.doubt in text
    assert 'class="box bad"' in html and 'class="box good"' not in html


def test_too_few_positions(tmp_path):
    assert fit(tmp_path, positions()[:1]).status == "under-determined"
    assert "too few" in fit(tmp_path, positions()[:4]).warnings[0]


def test_an_ephemeris_is_not_trusted_to_millimetres_unless_it_says_so(tmp_path):
    points = positions(noise=1e-3)
    unstated, stated = (
        np.sqrt(np.trace(fit(tmp_path, points, **settings).covariance[:3, :3]))
        for settings in ({}, {"sigma": 1e-3})
    )
    assert stated < 1e-3 and 0.02 < unstated < 0.05


def test_a_file_that_adds_nothing_only_warns(tmp_path):
    bulletin = tmp_path / "bulletinb.txt"
    bulletin.write_text("BULLETIN B 337\n1 March 2016\n")
    result = fit(tmp_path, positions(), bulletin)
    assert result.converged and "IERS bulletins are not read" in result.warnings[0]


def test_burns_that_make_the_fit_worse_are_left_out_and_become_a_doubt(tmp_path, monkeypatch):
    """The burn is put an hour late, and made so large that it brings the satellite down."""
    from fitting.jobs.revising import RevisingFit

    points, adopt = positions(speed_change=0.05), RevisingFit._adopt
    plain = fit(tmp_path, points, find_burns=False)

    def late(self, findings, estimate):
        burns = [
            burn._replace(start=burn.start + 3600, delta_v=-2e4 * burn.delta_v) for burn in findings.burns
        ]
        return adopt(self, findings._replace(burns=burns), estimate)

    monkeypatch.setattr(RevisingFit, "_adopt", late)
    result = fit(tmp_path, points)
    assert not result.burns and "show a burn" in result.doubt and np.array_equal(result.state, plain.state)


def test_a_fit_that_runs_out_of_steps_has_not_converged(tmp_path):
    """Adam stops within a sigma of the minimum."""
    from fitting.estimators.minimise import Minimiser, Objective, minimise
    from fitting.estimators.steps import optimizer_named

    estimate = fit(tmp_path, positions(), process_noise="off").estimate
    problem, x = estimate.problem, estimate.x + 0.6 * estimate.formal_root[:, 0]
    found = minimise(
        Objective.of(problem, at := problem.evaluate(x)), x, at, Minimiser(optimizer_named("adam"), 1)
    )
    assert 0.1 < found.point.reduced.decrease < 1 and not found.converged


def test_a_second_type_of_measurement_leaves_the_hidden_error_of_positions(tmp_path):
    """Its ranges are far too coarse to show that error."""
    sites = {"station": ["A"], "latitude_deg": [30], "longitude_deg": [0], "height_m": [0]}
    orbit = {"epoch": str(EPOCH), "state": START.tolist()}
    ranges = fitting.simulate(
        sites, orbit=orbit, forces="two-body", simulate={"types": "range", "span": "12h"}
    )
    points = positions(noise=1e-3)
    alone, both = fit(tmp_path, points), fit(tmp_path, points, ranges, types="position,range")
    assert np.sqrt(np.diag(both.covariance)[:6]) == pytest.approx(
        np.sqrt(np.diag(alone.covariance)), rel=0.01
    )
