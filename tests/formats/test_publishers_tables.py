"""CelesTrak's CSV files after a spreadsheet has saved them again, and the limits on model files."""

import re

import numpy as np
import pytest
from forces.simulated_weather import as_csv
from numpy.testing import assert_allclose, assert_array_equal

from fitting.formats.detect import read_string
from jaxorb.environment import celestrak, eop_files, icgem
from jaxorb.errors import InputError
from jaxorb.files.text import MAX_LINES

EOP = """\
DATE,MJD,X,Y,UT1-UTC,DX,DY,DATA_TYPE
2024-01-13,60322,0.1369,0.2022,0.0087,0.0003,-0.0001,O
2024-01-14,60323,0.1370,0.2023,0.0088,0.0003,-0.0001,P
"""
FIELD = "earth_gravity_constant 3.986e14\nradius 6378137\nend_of_head\n"
FIELD += "gfc 2 0 -4.8e-04 0.00e+00\ngfc 2 1 0.0e+00 0.00e+00\ngfc 2 2 2.4e-06 -0.14e-05\n"
FORMS = {
    "reversed": lambda text: "\n".join(",".join(line.split(",")[::-1]) for line in text.split()),
    "German": lambda text: re.sub(
        r"(\d{4})-(..)-(..)", r"\3.\2.\1", re.sub(r"\.(?!7_)", ",", text.replace(",", ";"))
    ),
    "American": lambda text: re.sub(r"(\d{4})-0?(\d+)-0?(\d+)", r"\2/\3/\1", text),
    "titled": lambda text: "Title\n" + text.replace("_", " ").replace("UT1-UTC", "UT1 - UTC (s)").lower(),
}


@pytest.mark.parametrize("change", FORMS.values(), ids=FORMS)
def test_resaved_tables_read_alike(change):
    weather = as_csv("2024-01-10")
    assert [read_string(change(text)).format for text in (EOP, weather)] == [
        "earth-orientation",
        "space-weather",
    ]
    rows, last_measured = eop_files.read_rows(change(EOP), "eop")
    assert_allclose(rows[0, :4], [60322, *np.radians([0.1369, 0.2022]) / 3600, 0.0087])
    assert last_measured == 60322
    for found, expected in zip(
        *(celestrak.read_rows(t, "sw") for t in (change(weather), weather)), strict=True
    ):
        assert_array_equal(found, expected)


def test_a_day_number_with_a_thousands_point_is_refused():
    with pytest.raises(InputError, match=r"line 2: .*MJD"):
        eop_files.read_rows(EOP.replace("603", "60.3"), "eop")


def test_a_field_cut_before_its_last_exponent_is_refused():
    assert icgem.read(FIELD.rstrip(), "field").static[2, 2] == 2.4e-6 - 1.4e-6j
    with pytest.raises(InputError, match=r"line 6: .*cut short"):
        icgem.read(FIELD[:-5], "field")


@pytest.mark.parametrize(
    ("read", "text"),
    [(icgem.read, FIELD), (eop_files.read_rows, EOP), (celestrak.read_rows, as_csv())],
    ids=["gravity", "orientation", "weather"],
)
def test_limits_on_lines(read, text):
    for more in ("\n" * MAX_LINES, "1 " * 6000):
        with pytest.raises(InputError, match="beyond the limit"):
            read(text + more, "file")
