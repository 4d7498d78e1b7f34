import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxorb.environment.epoch import Epoch
from jaxorb.environment.gravity_field import GravityField
from jaxorb.errors import InputError, JaxorbWarning

HEAD = """A simulated field; its radius is given below.
begin_of_head
modelname small
earth_gravity_constant 0.3986004415D+15
radius 6378136.3
max_degree 2
tide_system tide_free
end_of_head ====
"""
REST = "gfc 2 1 0.0 0.0 0.0 0.0\ngfc 2 2 2.4d-6 -1.4d-6 0.0 0.0\n"
STATIC = HEAD + "gfc 2 0 -0.4841653D-03 0.0 0.0 0.0\n" + REST
FORMAT_1 = (
    HEAD
    + """gfct 2 0 -4.8e-4 0.0 0.0 0.0 20050101
trnd 2 0 1e-11 0.0 0.0 0.0
acos 2 0 2e-11 0.0 0.0 0.0 0.5
asin 2 0 5e-11 0.0 0.0 0.0 1.0
"""
    + REST
)
FORMAT_2 = (
    HEAD.replace("modelname", "format icgem2.0\nmodelname")
    + """gfct 2 0 -4.8e-4 0.0 0.0 0.0 20000101.0000 20050101.1200
trnd 2 0 1e-11 0.0 0.0 0.0 20000101.0000 20050101.1200
gfct 2 0 -4.9e-4 0.0 0.0 0.0 20050101.1200 20100101.0000
trnd 2 0 3e-11 0.0 0.0 0.0 20050101.1200 20100101.0000
"""
    + REST
)
YEAR = 365.25 * 86400


@pytest.fixture
def read(tmp_path):
    def from_text(text, **options):
        (tmp_path / "field.gfc").write_text(text)
        return GravityField.read(tmp_path / "field.gfc", **options)

    return from_text


def test_the_shipped_field_is_egm2008():
    field = GravityField.default()
    assert (field.degree, field.gm, field.radius, field.body) == (120, 3.986004415e14, 6378136.3, "Earth")
    # IERS Conventions (2010), table 6.2.
    assert_allclose(
        [field.c[2, 2], field.s[2, 2], field.c[3, 0]], [2.4393836e-6, -1.4002737e-6, 0.9571612e-6]
    )
    assert field.j2 == pytest.approx(1.0826262e-3, abs=1e-10)


def test_the_shipped_field_equals_the_published_file(shared):
    published = GravityField.read(shared / "data/gravity/EGM2008_120.gfc.gz")
    assert_array_equal([published.c, published.s], [GravityField.default().c, GravityField.default().s])


@pytest.mark.parametrize(
    ("name", "body", "degree", "c20"),
    [
        ("JGM3.gfc", "Earth", 70, -4.84169548456e-4),
        ("eigen-6s.gfc.gz", "Earth", 240, -4.84165299820e-4 + 4.10019292536e-11 + 3.33920225943e-11),
        ("GrazLGM300c-truncated.gfc", "Moon", 12, -9.087956353045e-05),
        ("jgm85f01-truncated.gfc", "Mars", 12, -8.75956908906e-4),
    ],
)
def test_real_files(shared, name, body, degree, c20):
    field = GravityField.read(shared / "data/gravity" / name, Epoch.parse("2005-01-01 TT"))
    assert (field.body, field.degree) == (body, degree)
    assert field.c[2, 0] == pytest.approx(c20, abs=1e-17)


def test_a_real_file_with_intervals_is_continuous_between_them(shared):
    field = GravityField.read(shared / "data/gravity/EIGEN-6S4-v2-truncated.gfc")
    before, after = (field.at(Epoch.parse("1988-01-01 TT") + step).c[2, 0] for step in (-1.0, 1.0))
    assert after == pytest.approx(before, abs=1e-12)
    assert abs(after - field.c[2, 0]) > 1e-11


def test_plain_columns_assume_their_constants(read):
    with pytest.warns(JaxorbWarning, match="no header"):
        field = read(STATIC.removeprefix(HEAD).replace("gfc", ""))
    assert (field.radius, field.s[2, 2]) == (6378136.3, -1.4e-6)


def test_tide_systems_describe_one_field(read):
    free = read(STATIC)
    zero = read(STATIC.replace("tide_free", "zero_tide").replace("4841653", "4841695"))
    assert zero.in_tide_system("tide-free").c[2, 0] == pytest.approx(free.c[2, 0], abs=1e-12)
    assert free.in_tide_system("mean_tide").c[2, 0] - zero.c[2, 0] == pytest.approx(-1.3914e-8, abs=2e-12)


def test_a_missing_tide_system_is_inferred_with_a_warning(read):
    field = read(STATIC.replace("tide_system tide_free\n", "").replace("4841653", "4841695"))
    with pytest.warns(JaxorbWarning, match='taken as "zero_tide"'):
        assert field.in_tide_system("tide_free").c[2, 0] == pytest.approx(-4.841653e-4, abs=1e-12)


def test_unnormalised_coefficients(read):
    field = read(STATIC.replace("modelname", "norm unnormalized\nmodelname"))
    assert_allclose([field.j2, field.c[2, 2]], [4.841653e-4, 2.4e-6 * np.sqrt(12 / 5)], rtol=1e-14)


def test_trend_and_periodic_terms(read):
    epoch = Epoch.parse("2005-01-01 TT") + 2.25 * YEAR
    assert read(FORMAT_1, epoch=epoch).c[2, 0] + 4.8e-4 == pytest.approx(2.25e-11 - 2e-11 + 5e-11, abs=1e-18)
    first, second = read(FORMAT_1).in_tide_system("zero_tide").at(epoch), read(FORMAT_1, epoch=epoch)
    assert first.c[2, 0] == pytest.approx(second.in_tide_system("zero_tide").c[2, 0], abs=1e-18)


def test_intervals_of_validity(read):
    field = read(FORMAT_2)
    assert field.at(Epoch.parse("2000-01-01 TT") + YEAR).c[2, 0] + 4.8e-4 == pytest.approx(1e-11, abs=1e-18)
    assert field.at(Epoch.parse("2005-01-01T12:00 TT") + YEAR).c[2, 0] + 4.9e-4 == pytest.approx(
        3e-11, abs=1e-18
    )
    with pytest.warns(JaxorbWarning, match="valid from 2000-01-01 to 2010-01-01"):
        assert field.at(Epoch.parse("2024-01-01 TT")).c[2, 0] + 4.9e-4 == pytest.approx(15e-11, abs=1e-13)


def test_truncation():
    field = GravityField.default().truncated(4, 1)
    assert field.c.shape == (5, 5)
    assert field.c[4, 1] != 0
    assert not field.s[:, 2:].any()
    with pytest.raises(InputError, match="0 to 120"):
        GravityField.default().truncated(121)
    with pytest.raises(InputError, match="order"):
        field.truncated(2, 3)


def test_missing_and_excess_terms_warn(read):
    with pytest.warns(JaxorbWarning, match="lacks 1 coefficients"):
        read(STATIC.replace("gfc 2 1 0.0 0.0 0.0 0.0\n", ""))
    with pytest.warns(JaxorbWarning) as caught:
        assert read(STATIC + "gfc 99999 0 0.0 0.0 0.0 0.0\n").degree == 360
    assert any("read to 360" in str(warning.message) for warning in caught)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (STATIC[:-11], "line 11.*cut short"),
        (STATIC.replace("2.4d-6", "NaN"), "line 11.*finite"),
        (STATIC.replace("gfc 2 1", "gfc 2 3"), "degree and an order"),
        (STATIC.replace("gfc 2 1", "gfc 2 2"), "twice"),
        (STATIC.replace("radius 6378136.3\n", ""), "no radius"),
        (STATIC.replace("6378136.3", "6378.1363"), "fit no body"),
        (STATIC.replace("tide_free", "tidal"), "line 7.*zero_tide"),
        (FORMAT_1.replace("20050101", "20051301"), "not a date"),
        (HEAD, "no coefficients"),
        ("hello", "end_of_head"),
    ],
    ids=lambda value: value if len(value) < 30 else "",
)
def test_bad_files_are_refused(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


@pytest.mark.parametrize("text", [STATIC, FORMAT_1, FORMAT_2], ids=["static", "format 1", "format 2"])
def test_damaged_files_give_a_field_or_an_input_error(survives_damage, text):
    survives_damage(text, lambda path: GravityField.read(path, Epoch.parse("2006-01-01 TT")).c)
