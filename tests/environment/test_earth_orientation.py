import gzip
import warnings
from pathlib import Path

import astropy_iers_data
import numpy as np
import pytest
from erfa import DAS2R
from numpy.testing import assert_allclose

from jaxorb.environment.dates import date_text
from jaxorb.environment.earth_orientation import FILE_NAME, EarthOrientation
from jaxorb.environment.epoch import Epoch
from jaxorb.environment.tables import earth_rotation
from jaxorb.errors import InputError, JaxorbWarning

DAYS = range(59640, 59660)
EPOCH = Epoch.from_mjd(59648, 21600.0, "UTC")


def simulated(day):
    """x and y in arcseconds, UT1 - UTC in seconds, dX and dY in arcseconds: all linear in time."""
    step = day - 59640
    return 0.1 + 1e-4 * step, 0.4 - 1e-4 * step, -0.1 + 4e-5 * step, 2e-4, -1e-4


def finals_row(day, flag="I"):
    x, y, ut1, dx, dy = simulated(day)
    return (
        f"22 3 1 {day:8.2f} {flag} {x:9.6f}{0:9.6f} {y:9.6f}{0:9.6f}  {flag}{ut1:10.7f}{0:10.7f} "
        f"{0:7.4f}{0:7.4f}  {flag} {dx * 1e3:9.3f}{0:9.3f} {dy * 1e3:9.3f}{0:9.3f}"
    )


def table(head, row):
    lines = [
        row.format(day, *(f"{value:.7f}" for value in simulated(day)), date=date_text(day)) for day in DAYS
    ]
    return "\n".join([head, *lines, ""])


FILES = {
    "finals": "\n".join(finals_row(day) for day in DAYS),
    "c04_20": table("# EOP (IERS) 20 C04", "2022 3 1 0 {}.00 {} {} {} {} {}" + " 0.0" * 11),
    "c04_14": table("   EOP (IERS) 14 C04", "2022 3 1 {} {} {} {} 0.001 {} {}" + " 0.0" * 6),
    "celestrak": table("BEGIN OBSERVED", "2022 03 01 {} {} {} {} 0.001 -0.1 -0.01 {} {} 37"),
    "csv": table(
        "DATE,MJD,X,Y,UT1-UTC,LOD,DPSI,DEPS,DX,DY,DAT,DATA_TYPE", "{date},{},{},{},{},0,0,0,{},{},37,O"
    ),
}


def read(tmp_path, text, **options):
    path = tmp_path / "eop.txt"
    path.write_text(text)
    return EarthOrientation.read(path, **options)


@pytest.mark.parametrize("name", FILES)
def test_every_format_gives_the_same_values(tmp_path, name):
    path = tmp_path / "eop.gz"
    path.write_bytes(gzip.compress(FILES[name].replace("\n", "\r\n").encode("utf-16")))
    expected = np.multiply(simulated(59648.25), [DAS2R, DAS2R, 1, DAS2R, DAS2R]) - [0, 0, 37, 0, 0]
    assert_allclose(EarthOrientation.read(path, subdaily=False).at(EPOCH), expected, rtol=1e-11)


def test_the_two_installed_series_agree():
    epochs = Epoch.from_mjd(np.arange(55000.3, 60500, 97), 0.0, "UTC")
    c04 = EarthOrientation.read(astropy_iers_data.IERS_B_FILE)
    difference = np.abs(np.subtract(c04.at(epochs), EarthOrientation.default().at(epochs))).max(axis=1)
    assert (difference < [2e-9, 2e-9, 1e-4, 4e-9, 4e-9]).all()


def test_default_reaches_back_to_1962():
    epoch = Epoch.parse("1962-01-02 UTC")
    ut1 = epoch + EarthOrientation.default("refuse", subdaily=False).at(epoch).ut1_minus_tai
    assert ut1.mjd("TAI")[1] == pytest.approx(0.0320547, abs=1e-4)


def test_ut1_is_smooth_through_a_leap_second():
    epochs = Epoch.parse("2016-12-31T23:59:60 UTC") + np.arange(-2.0, 4.0)
    assert np.abs(np.diff(EarthOrientation.default().at(epochs).ut1_minus_tai)).max() < 3e-8


def test_subdaily_terms_agree_with_orekit():
    added = np.subtract(
        EarthOrientation.default().at(EPOCH), EarthOrientation.default(subdaily=False).at(EPOCH)
    )
    # Orekit 13.1.9 has the ocean's terms alone; libration adds up to 2e-10 rad to the pole.
    assert_allclose(added[:2], [-1.0893e-9, 1.3303e-9], rtol=0, atol=1e-10)
    assert added[2] == pytest.approx(-3.056e-5, abs=2e-7)


def test_outside_the_table_holds_with_one_warning(tmp_path):
    eop = read(tmp_path, FILES["finals"], subdaily=False)
    with pytest.warns(JaxorbWarning, match="1 m for each day.*jaxorb data update") as caught:
        earth_rotation(EPOCH, 0.0, 380 * 86400.0, eop)
    assert len(caught) == 1
    with pytest.warns(JaxorbWarning):
        assert eop.at(EPOCH + 3e7).xp == pytest.approx(simulated(DAYS[-1])[0] * DAS2R, rel=1e-4)


@pytest.mark.parametrize(("seconds", "message"), [(3e7, "after.*2022-03-21.*data update"), (-3e7, "before")])
def test_outside_the_table_can_be_refused(tmp_path, seconds, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, FILES["finals"], outside="refuse").at(EPOCH + seconds)


def test_predictions_warn(tmp_path):
    eop = read(tmp_path, "\n".join(finals_row(day, "I" if day < 59650 else "P") for day in DAYS))
    assert eop.coverage == "measured from 2022-03-02 to 2022-03-11, predicted to 2022-03-21"
    with warnings.catch_warnings(action="error"):
        eop.at(EPOCH)
    with pytest.warns(JaxorbWarning, match="predicted.*1.5 m after a month.*jaxorb data update"):
        eop.at(EPOCH + 5e5)


def test_the_fresher_table_is_the_default(data_folder):
    installed = EarthOrientation.default()
    lines = Path(astropy_iers_data.IERS_A_FILE).read_text().splitlines()[-1500:]
    (data_folder / FILE_NAME).write_text("\n".join(line.replace("P", "I") for line in lines))
    fresher = EarthOrientation.default()
    assert fresher.last_measured == installed.days[-1] > installed.last_measured
    assert fresher.days[0] == installed.days[0]


def test_a_stale_table_is_passed_over(data_folder):
    installed = EarthOrientation.default()
    (data_folder / FILE_NAME).write_text(FILES["finals"])
    assert EarthOrientation.default().coverage == installed.coverage


def test_a_broken_table_is_passed_over_with_a_warning(data_folder):
    (data_folder / FILE_NAME).write_text("<html>Not found</html>")
    with pytest.warns(JaxorbWarning, match="installed table is used"):
        assert EarthOrientation.default().days[0] == 37665


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (FILES["finals"][:-75], "line 20.*cut short"),
        (FILES["finals"].replace("0.100300", "0.1oo300"), "line 4.*finite number"),
        (FILES["finals"].replace("    0.200", " -104.200"), "1980 nutation"),
        (FILES["finals"].replace("-0.0998800", " 0.9001200"), "UT1 jumps"),
        (FILES["finals"] + "\n" + finals_row(59700), "missing after 2022-03-21"),
        (FILES["finals"] + "\n" + finals_row(59641).replace("0.1001", "0.2001"), "twice"),
        (FILES["csv"].replace("0.1003000", "100.3"), "line 5.*arcseconds"),
        ("", "not Earth orientation"),
    ],
    ids=lambda value: value if len(value) < 30 else "",
)
def test_bad_files_are_refused(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, text)


def test_bad_arguments_are_refused():
    with pytest.raises(InputError, match="radians"):
        EarthOrientation.from_values(EPOCH, xp=0.1)
    with pytest.raises(InputError, match="eight finite numbers"):
        EarthOrientation.from_rows([[59640, 0, 0]])
    with pytest.raises(InputError, match="hold, refuse"):
        EarthOrientation.default("clamp")


@pytest.mark.parametrize("name", FILES)
def test_damaged_files_give_a_table_or_an_input_error(survives_damage, name):
    survives_damage(FILES[name], lambda path: EarthOrientation.read(path).values)
