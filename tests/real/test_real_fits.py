"""Default fits of real data, each bounded just above the figure in docs/validation.md.

The Moon's is in tests/bodies, since DE440 is installed. The other cases are left to the benchmark.
"""

import jax
import numpy as np
import pytest
import real_fits

import fitting
from jaxorb.forces.ecom import NAMES


@pytest.fixture(scope="module")
def fit(shared, tmp_path_factory):
    cases = real_fits.cases(shared / "data", tmp_path_factory.mktemp("converted"))
    return lambda name, **settings: real_fits.run(cases[name][0], cases[name][1] | settings)


def figures(result, kind):
    assert result.converged and not result.doubt and not result.burns
    summary = result.residuals[kind].summary()
    return summary["rms"], summary["used"]


def test_grace_fo_predicts_the_next_day(fit):
    result = fit("predict grace 1")
    (rms, used), predicted = figures(result, "position"), result.comparison.summary()["predicted"]
    assert rms < 0.0085 and used == 1682 and not result.warnings
    assert predicted["rms"] < 17.6 and predicted["within_3_sigma"] > 0.94
    assert predicted["sigma_rms"] == pytest.approx(16.4, rel=0.05)


def test_a_gps_satellite_keeps_ecom_with_a_stated_mass_and_predicts_the_next_day(fit):
    result = fit("predict gnss G01", mass=1630)
    (rms, used), predicted = figures(result, "position"), result.comparison.summary()["predicted"]
    assert rms < 0.0098 and used == 96
    assert list(result.parameters) == [*(f"ecom.{name}" for name in NAMES), "radial"]
    assert predicted["rms"] < 0.104 and predicted["within_3_sigma"] == 1
    assert predicted["sigma_rms"] == pytest.approx(0.172, rel=0.05)


def test_lageos_from_its_normal_points_alone(fit, shared):
    folder = shared / "data/slr/lageos1-2026-04"
    result = fit(
        "laser lageos1, no guess", compare=[*folder.glob("*.sp3.gz"), *sorted(folder.glob("*.np2"))[5:]]
    )
    (rms, used), compared = figures(result, "range"), result.to_dict()["comparison"]
    assert rms < 0.0059 and used >= 1090
    assert compared["fitted"]["rms"] < 0.088 and compared["predicted"]["rms"] < 0.17
    assert any(note.startswith("station 7817 is wrong") for note in result.warnings)
    withheld = compared["measurements"]["range"]
    assert withheld["count"] >= 850 and withheld["rms"] < 0.049
    assert withheld["normalised_rms"] == pytest.approx(0.82, abs=0.05)


@pytest.mark.parametrize(
    ("name", "rejected"), [("predict grace 1", 0), ("laser lageos1", 30), ("predict gnss G01", 0)]
)
def test_the_traced_fit_is_the_hosts(shared, tmp_path, name, rejected):
    inputs, settings = real_fits.cases(shared / "data", tmp_path)[name][:2]
    data = fitting.read(inputs, **{key: value for key, value in settings.items() if key != "compare"})
    result, problem = fitting.fit(data), fitting.prepare(data)
    solution, sigmas = jax.jit(fitting.solve)(problem), np.sqrt(np.diag(result.covariance))
    assert solution.converged and problem.names == result.names
    found = np.r_[result.state, [own.value for own in result.parameters.values()]]
    assert np.abs((problem.flatten(solution.values) - found) / sigmas).max() < 0.02
    assert np.sqrt(np.diag(solution.covariance)) == pytest.approx(sigmas, rel=1e-3)
    for kind, residuals in result.residuals.items():
        assert np.array_equal(solution.used[kind], residuals.used) and (~residuals.used).sum() == rejected


def test_w3b_from_ranges_and_angles_with_unknown_biases(fit):
    """It leaked propellant. Its angles have lasting errors, which stay in their residuals."""
    result = fit("radio w3b")
    (metres, ranges), (radians, angles) = figures(result, "range"), figures(result, "azel")
    assert metres < 3.5 and ranges == 182 and np.degrees(radians) < 0.0123 and angles == 339
    assert any("sustained thrust" in note for note in result.warnings)
    assert result.parameters["range_bias.Fucino"].value == pytest.approx(19437, abs=30)  # Orekit's


def test_artemis_from_one_amateurs_doppler(fit):
    result = fit("radio artemis")
    rms, used = figures(result, "frequency")
    assert rms < 0.78 and used == 6398
    assert result.parameters["frequency_bias.COSPAR 8049"].value == pytest.approx(-827.79, abs=0.05)


def test_ten_minutes_of_angles_fix_no_orbit(fit):
    assert fit("optical gps, alone", forces="two-body").status == "under-determined"


def test_lageos_with_no_process_noise_and_with_the_network_free(fit):
    assert figures(fit("laser lageos1", process_noise="off"), "range")[0] < 0.0064
    prior = {"range_bias": 0.02, "geocenter": 0.1, "polar_motion": 1e-8, "ut1": 1e-5}
    result = fit(
        "laser lageos1", estimate=["cr", "along", "once_per_rev", *prior], prior=prior, process_noise="off"
    )
    # The table of Earth orientation is good to 5e-10 rad, and the geocentre moves by under a centimetre.
    for name, bound in (("geocenter.x", 0.01), ("geocenter.y", 0.01), ("polar_motion.x", 2e-9)):
        assert abs(result.parameters[name].value) < bound and result.parameters[name].sigma < bound
