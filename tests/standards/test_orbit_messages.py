"""What the keywords and flags of orbit files and gravity fields do."""

from dataclasses import replace

import erfa
import numpy as np
import pytest
from numpy.testing import assert_allclose
from standards.messages import DAY, GEO, LEO, burn, circle, data_of, header, oem, opm, parsed

import jaxorb
from fitting.formats.ccsds import COVARIANCE_KEYS
from fitting.initial.stated import stated_epoch, stated_orbit
from fitting.inputs.observations import observations
from fitting.inputs.reference import reference_of
from jaxorb.environment import ephemeris, icgem
from jaxorb.environment.earth_orientation import EarthOrientation
from jaxorb.environment.epoch import Epoch
from jaxorb.environment.frames import transform
from jaxorb.environment.gravity_field import GravityField
from jaxorb.errors import InputError, JaxorbWarning, collected_warnings

START = Epoch.parse(f"{DAY}00:00:00 UTC")


def a_priori_orbit(data):
    reference = reference_of(data, stated_epoch(data))
    return reference, stated_orbit(data, reference, 0.0)


def gcrf_state(text):
    (record,) = parsed(text).states
    return transform(record.state, record.epoch, record.frame, "GCRF")


def diagonal(*variances):
    return dict(zip(COVARIANCE_KEYS, np.diag(variances)[np.tril_indices(6)], strict=True))


def test_points_outside_the_usable_span_are_neither_fitted_nor_propagated(tmp_path):
    states = circle(np.arange(-3, 22))
    states[[0, 1, 2, -1]] *= 1.01
    span = {"USEABLE_START_TIME": f"{DAY}00:03:00", "USEABLE_STOP_TIME": f"{DAY}00:23:00"}
    data = data_of(tmp_path, oem(states, **span))
    reference, guess = a_priori_orbit(data)
    assert len(observations(data)[1][0]) == len(reference.positions(data.records("ephemerides"))) == 21
    assert reference.epoch == START + 180
    assert_allclose(guess.state, 1e3 * circle([0])[0], atol=1e-6)


def sp3(flags):
    text = (
        "#dP2024  3  1  0  0  0.00000000       4 ORBIT IGS20 FIT TEST\n## 2303\n+    1   G01\n%c G  cc GPS\n"
    )
    for index, flag in enumerate(flags):
        position = f"PG01{26560:14.6f}{1700 * index:14.6f}{100:14.6f}"
        text += f"*  2024  3  1  0 {15 * index}  0.0\n{position:79}{flag}\n"
    return text + "EOF\n"


@pytest.mark.parametrize(
    ("flags", "settings", "count", "note"),
    [
        ("  PP", {}, 2, "2 positions are flagged as predicted"),
        ("PPPP", {}, 4, "are predictions"),
        ("  PP", {"start": f"{DAY}00:20:00"}, 2, "are predictions"),
    ],
)
def test_predicted_positions_are_data_only_where_there_are_no_others(tmp_path, flags, settings, count, note):
    with pytest.warns(JaxorbWarning, match=note):
        assert len(observations(data_of(tmp_path, sp3(flags), **settings))[1][0]) == count


def test_an_orbit_about_another_body_is_moved_or_refused(tmp_path):
    lunar = (9000, 0, 0, 0, 0.738, 0)
    with pytest.warns(JaxorbWarning, match="about the Moon"):
        state = a_priori_orbit(data_of(tmp_path, opm(lunar, CENTER_NAME="MOON"), center="Earth"))[1].state
    moon = erfa.moon98(*START.julian("TT"))
    assert_allclose(state[:3] - erfa.DAU * moon["p"], [9e6, 0, 0], atol=2e4)
    assert_allclose(state[3:] - erfa.DAU / 86400 * moon["v"], [0, 738, 0], atol=0.1)
    assert_allclose(state - ephemeris.state("Moon", "Earth", START), 1e3 * np.array(lunar), atol=1e-6)
    with pytest.raises(InputError, match="about Eros, not Earth"):
        a_priori_orbit(data_of(tmp_path, opm(lunar, CENTER_NAME="EROS"), center="Earth"))


def test_an_old_itrf_is_named_with_its_size():
    at_rest = (42164, 0, 0, 0, 0, 0)
    assert "up to 1.19 m off" in parsed(opm(at_rest, REF_FRAME="ITRF-93")).warnings[0]
    assert "ITRF1997 is taken as ITRF2020" in parsed(oem(circle([0, 1]), REF_FRAME="ITRF1997")).warnings[0]
    assert "IGS00 is taken" in parsed(sp3("    ").replace("IGS20", "IGS00")).warnings[0]
    assert parsed(opm(at_rest, REF_FRAME="ITRF2014")).warnings == []


def test_teme_keeps_the_axes_of_its_own_epoch():
    earlier = {"REF_FRAME": "TEME", "REF_FRAME_EPOCH": "2023-03-01T00:00:00"}
    fixed, of_date = gcrf_state(opm(LEO, **earlier)), gcrf_state(opm(LEO, REF_FRAME="TEME"))
    assert np.linalg.norm((fixed - of_date)[:3]) == pytest.approx(1681, abs=1)
    assert_allclose(fixed, gcrf_state(opm(LEO, REF_FRAME="TEME", EPOCH="2023-03-01T00:00:00")), atol=1e-6)
    (table,) = parsed(oem([LEO], **earlier)).ephemerides
    assert table.frame == "GCRF"
    assert_allclose(table.positions[0], fixed[:3], atol=1e-6)


@pytest.mark.parametrize("label", ["TDR", "GRC"])
def test_rotating_frames_are_teme_turned_by_sidereal_time(label):
    day, fraction = START.julian("TAI")
    angle = erfa.gmst82(day, fraction + EarthOrientation.default().at(START).ut1_minus_tai / 86400)
    position = np.array([4000.0, -3000.0, 5000.0])
    teme = erfa.rz(-angle, np.eye(3)) @ position
    expected = gcrf_state(opm([*teme, 0, 0, 0], REF_FRAME="TEME"))
    assert_allclose(gcrf_state(opm([*position, 0, 0, 0], REF_FRAME=label))[:3], expected[:3], atol=1e-3)


def test_mci_has_the_pole_of_mars_and_its_node():
    state = gcrf_state(opm((0, 0, 1, 1, 0, 0), REF_FRAME="MCI", CENTER_NAME="MARS"))
    assert_allclose(np.degrees(erfa.c2s(state[:3])), [317.68143 - 360, 52.8865])
    assert_allclose(np.degrees(erfa.c2s(state[3:])), [47.68143, 0], atol=1e-12)


def test_coordinate_and_universal_times():
    reading = erfa.dtf2d("", 2024, 3, 1, 0, 0, 0.0)
    expected = {
        "TCG": Epoch.from_julian(*erfa.tcgtt(*reading), "TT"),
        "TCB": Epoch.from_julian(*erfa.tcbtdb(*reading), "TDB"),
    }
    for name, epoch in expected.items():
        assert abs(parsed(opm(TIME_SYSTEM=name)).states[0].epoch - epoch) < 1e-8
    # UT1 - UTC was -0.0034 s.
    assert parsed(opm(TIME_SYSTEM="UT1")).states[0].epoch - START == pytest.approx(0.0034, abs=1e-4)
    with pytest.raises(InputError, match="MET cannot be dated"):
        parsed(opm(TIME_SYSTEM="MET"))


@pytest.mark.parametrize(
    ("frame", "axes"),
    [
        ("RSW_ROTATING", np.eye(3)),
        ("TNW", [[0, 1, 0], [-1, 0, 0], [0, 0, 1]]),
        ("VNC", [[0, 1, 0], [0, 0, 1], [1, 0, 0]]),
        ("NTW", np.eye(3)),
        ("LVLH", [[0, 1, 0], [0, 0, -1], [-1, 0, 0]]),
    ],
)
def test_frames_that_go_with_the_orbit(tmp_path, frame, axes):
    """On this orbit x is outward, y ahead and z along the angular momentum."""
    axes = np.array(axes)
    text = opm(GEO, COV_REF_FRAME=frame, **diagonal(1, 4, 9, 1, 1, 1)) + burn(frame=frame, delta_v=(1, 2, 3))
    data = data_of(tmp_path, text)
    assert_allclose(
        a_priori_orbit(data)[1].covariance[:3, :3], 1e6 * axes.T @ np.diag([1, 4, 9]) @ axes, atol=1e-6
    )
    (thrust,) = data.records("states")[0].manoeuvres
    to_inertial = np.eye(3) if thrust.frame == "RTN" else np.array([[0, -1, 0], [1, 0, 0], [0, 0, 1]])
    assert_allclose(to_inertial @ thrust.delta_v, [1e3, 2e3, 3e3] @ axes)


def test_covariances_of_an_ephemeris_weigh_its_points(tmp_path):
    text = oem(circle(range(5))) + "COVARIANCE_START\n"
    for minute, sigma in ((0, 1e-3), (4, 5e-3)):
        values = " ".join(map(str, diagonal(*[sigma**2] * 6).values()))
        text += f"EPOCH = {DAY}00:0{minute}:00\nCOV_REF_FRAME = EME2000\n{values}\n"
    text += "COVARIANCE_STOP\n"
    (block,) = observations(data_of(tmp_path, text))[1]
    assert_allclose(block.sigmas[:, 0], [1, 2, 3, 4, 5])
    assert not block.sigma_stated
    assert_allclose(observations(data_of(tmp_path, text, sigma=7))[1][0].sigmas, 7)


def test_a_fit_says_how_to_use_the_covariance_of_an_opm(tmp_path):
    texts = opm(**diagonal(*[4e-4] * 3, *[9e-10] * 3)), oem(circle(range(5)))
    with pytest.warns(JaxorbWarning, match=r"prior.position=20 and prior.velocity=0.03"):
        observations(data_of(tmp_path, *texts))
    with collected_warnings() as notes:
        observations(data_of(tmp_path, *texts, prior={"position": 20}))
    assert notes == []


def test_mean_elements_of_another_theory_are_a_rough_orbit():
    keys = {"MEAN_ELEMENT_THEORY": "DSST", "EPOCH": f"{DAY}00:00:00", "SEMI_MAJOR_AXIS": 8000, "MASS": 50}
    keys |= {"ECCENTRICITY": 0.1, "INCLINATION": 90, "RA_OF_ASC_NODE": 90, "ARG_OF_PERICENTER": 90}
    contents = parsed(header("OMM", keys | {"MEAN_ANOMALY": 180}))
    speed = np.sqrt(3.986004415e14 * (2 / 8.8e6 - 1 / 8e6))
    assert_allclose(contents.states[0].state, [0, 0, -8.8e6, 0, speed, 0], atol=1e-6)
    assert "taken as osculating" in contents.warnings[0] and contents.states[0].properties == {"mass": 50}


@pytest.mark.parametrize(
    "lines",
    [
        "norm unnormalized (plain coefficients)\ntide_system zero_tide as the IERS advises",
        "norm Unnormalised\nnorm of the residuals\ntide_system zero tide (IERS)\nradius is equatorial",
    ],
)
def test_words_may_follow_the_values_of_a_gravity_field(lines):
    head = (
        f"earth_gravity_constant 3.986004415e14 m3/s2\nradius 6378136.3\nformat icgem2.0 (intervals)\n{lines}"
    )
    rows = "gfc 2 0 -1.08263e-3 0 (J2)\ngfct 2 1 0 0 20000101 20500101 from 2 missions\ngfc 2 2 0 0\n"
    field = icgem.read(f"{head}\nend_of_head\n{rows}", "field")
    assert -np.sqrt(5) * field.static[2, 0].real == pytest.approx(1.08263e-3)
    assert (field.tide_system, field.radius, field.variations["start"][0]) == ("zero_tide", 6378136.3, 51544)


def test_the_shipped_fields_figure_axis_follows_the_secular_pole():
    def figure_axis(**options):
        """x and -y, in mas, of the axis of greatest inertia."""
        orbit, few = jaxorb.Orbit(1e3 * np.array(GEO), START), ["sun", "moon", "radiation"]
        model = jaxorb.earth_model(orbit, 60, degree=2, without=few, **options)
        c21, s21, c22, s22 = (float(model.parameter(name)) for name in ("c21", "s21", "c22", "s22"))
        c20 = -float(model.gravity.j2) / np.sqrt(15)
        x, y, z = np.linalg.eigh([[c22 - c20, s22, c21], [s22, -c22 - c20, s21], [c21, s21, 2 * c20]])[1][
            :, 0
        ]
        return np.array([x, -y]) / z / erfa.DMAS2R

    assert_allclose(figure_axis(), [55 + 1.677 * 24.16, 320.5 + 3.46 * 24.16], atol=0.05)
    assert figure_axis(gravity=replace(GravityField.default()))[0] < 55
