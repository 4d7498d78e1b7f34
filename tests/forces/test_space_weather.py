import contextlib
import gzip
import random
import warnings

import numpy as np
import pytest
from forces.simulated_weather import as_csv, as_text
from numpy.testing import assert_allclose, assert_array_equal

from jaxorb.environment.epoch import Epoch
from jaxorb.environment.space_weather import FILE_NAME, SpaceWeather
from jaxorb.errors import InputError, JaxorbWarning

WEATHER = SpaceWeather.parse(as_csv(), "simulated.csv")


def at(text, weather=WEATHER):
    return weather.at(Epoch.parse(text, "UTC"))


def test_the_flux_is_the_observed_one_of_the_day_before_and_the_mean_is_centred():
    indices = at("2024-01-06T10:00:00")
    assert_allclose([indices.f107[0], indices.f107a[0]], [104, 125])
    assert_allclose(indices.ap[0], [5, 43, 42, 41, 40, 35.5, 27.5])


def test_the_shipped_table_holds_the_storm_of_may_2024_without_a_gap_at_noon(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXORB_DATA", str(tmp_path))
    weather = SpaceWeather.default()
    noon, later = at("2024-05-11T12:00:00", weather), at("2024-05-11T12:00:00.5", weather)
    assert noon.ap[0, 0] == 271
    assert_array_equal(np.column_stack(noon), np.column_stack(later))
    with pytest.warns(JaxorbWarning, match="2006-12-06 was measured during a radio burst"):
        assert at("2006-12-07T03:00:00", weather).f107 < 150


@pytest.mark.filterwarnings("error")
def test_predictions_warn_and_dates_beyond_them_are_refused():
    assert WEATHER.coverage == ("2024-01-01", "2024-01-10", "2024-01-15", "2024-03-01")
    assert at("2024-01-10T23:00:00").f107 == 108
    with pytest.warns(JaxorbWarning, match="observed only to 2024-01-10.*daily predictions.*data update"):
        assert at("2024-01-13T00:00:00").f107 == 111
    with pytest.warns(JaxorbWarning, match="monthly predictions.*Ap = 13"):
        assert 81 < at("2024-02-15T00:00:00").f107 < 82
    with pytest.raises(InputError, match=r"covers 2024-01-01 to 2024-03-01.*jaxorb data update"):
        at("2024-03-03T00:00:00")
    with pytest.raises(InputError, match="starts a day or more before"):
        at("2024-01-01T12:00:00")


@pytest.mark.parametrize(
    "data",
    [
        as_text().encode(),
        gzip.compress(as_text().lower().encode()),
        as_csv().replace("\n", "\r\n").encode("utf-16"),
        ("Space weather\n\n" + as_csv().replace(",", ";").replace(".0", ",0")).encode(),
        "\n".join(",".join(line.split(",")[::-1]) for line in as_csv().split()).encode(),
        "\n".join(as_csv().split()[:1] + as_csv().split()[:0:-1] * 2).encode(),
    ],
    ids=["text", "gzip", "utf-16", "semicolons", "columns reversed", "rows reversed and repeated"],
)
def test_ordinary_variants_read_alike(tmp_path, data):
    (tmp_path / "weather").write_bytes(data)
    weather = SpaceWeather.read(tmp_path / "weather")
    assert weather.coverage == WEATHER.coverage
    assert_array_equal(weather.rows, WEATHER.rows)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (as_text().partition("END OBSERVED")[0], "cut short"),
        (as_csv()[:-12], "line 18: the row has"),
        (as_csv().replace("2024-01-03", "2023-12-03"), "days are missing"),
        (as_csv().replace("2024-01-03", "2024-01-04"), "appears twice"),
        (as_csv().replace("102.0", "NaN"), "line 4: expected a finite number"),
        (as_csv().replace("102.0", "-1"), "outside 30 to 3000"),
        (as_csv().replace("AP_AVG", "X"), "lacks AP_AVG"),
        ("<html>Not found</html>", "fewer than two days"),
    ],
    ids=range(8),
)
def test_damaged_files_are_refused(text, message):
    with pytest.raises(InputError, match=message):
        SpaceWeather.parse(text, "weather")


@pytest.mark.parametrize("text", [as_csv(), as_text()], ids=["csv", "text"])
def test_mutated_files_give_finite_indices_or_our_own_error(text):
    draw = random.Random(0)
    for _ in range(300):
        place = draw.randrange(len(text))
        insert = draw.choice(["", "\n", ",", "-", '"', " ", "9" * 30, "1e999", "é", "END", "PRM"])
        with contextlib.suppress(InputError):
            weather = SpaceWeather.parse(text[:place] + insert + text[place + draw.choice([0, 1, 40]) :], "x")
            assert np.isfinite(weather.rows).all() and weather.coverage


def test_constant_indices_hold_at_any_date_and_must_be_possible():
    with warnings.catch_warnings(action="error"):
        indices = at("2090-01-01T00:00:00", SpaceWeather.constant(150, 140, 15))
    assert_allclose(np.column_stack(indices)[0], [150, 140] + [15] * 7)
    with pytest.raises(InputError, match="solar flux units"):
        SpaceWeather.constant(1.5e-20, 140, 15)


def test_a_damaged_or_older_update_gives_way_to_the_shipped_table(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXORB_DATA", str(tmp_path))
    (tmp_path / FILE_NAME).write_bytes(WEATHER.to_bytes())
    assert "shipped" in SpaceWeather.default().source
    (tmp_path / FILE_NAME).write_bytes(WEATHER.to_bytes()[:200])
    with pytest.warns(JaxorbWarning, match="damaged"):
        assert "shipped" in SpaceWeather.default().source
