"""Which object, station, element set and span the user means."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sgp4.api import Satrec

import fitting
import jaxorb
from fitting.batch.jobs import jobs_of
from fitting.formats.tle_writer import ElementSet, tle_lines
from fitting.jobs.predict import Subject
from jaxorb.environment.frames import transform

DAYS = 60384, 60385, 60387  # 15, 16 and 18 March 2024


def element_sets(path, days):
    sets = [tle_lines(ElementSet(day, 0.25, 14.0, 0.001, 98.0, 10.0, 0.0, day % 7, 0.0)) for day in days]
    path.write_text("".join(f"{first}\n{second}\n" for first, second in sets))
    return path


def positions(path, *names):
    rows = (f"{name},2024-03-01T00:0{k},GCRF,700{k},0,0\n" for k, name in enumerate(names))
    path.write_text("object,epoch_utc,frame,x_km,y_km,z_km\n" + "".join(rows))
    return path


def test_alike_names_in_one_file_are_two_objects(tmp_path):
    both = positions(tmp_path / "a.csv", "Sat 1", "SAT_01", "sat 1", "025544", "25544")
    other = positions(tmp_path / "b.csv", "SAT1")
    assert fitting.read(both).objects == ["Sat 1", "SAT_01", "025544"]
    own = fitting.read(both, other, object="SAT_01").of_one_object()
    assert [part.object for part in own.records("ephemerides")] == ["SAT_01"]
    jobs = jobs_of([both], {"compare": [str(positions(tmp_path / "c.csv", "SAT_01"))]})
    assert [(job.cost, len(job.source.compared)) for job in jobs] == [(2, 0), (1, 1), (2, 0)]
    assert fitting.read(other, tmp_path / "c.csv").objects == ["SAT1"]


def test_the_alike_file_holds_two_objects(shared):
    assert fitting.read(shared / "faults/files/alike.csv").objects == ["Sat 1", "SAT_01"]


def test_a_station_may_have_a_comma_in_its_name(tmp_path):
    names = '"Green Bank, WV"', "Green Bank", "Home"
    stations = tmp_path / "stations.csv"
    stations.write_text(
        "station,latitude_deg,longitude_deg,height_m\n" + "".join(f"{n},40,0,0\n" for n in names)
    )
    subject = Subject.of(fitting.read(element_sets(tmp_path / "a.tle", DAYS), stations))
    assert subject.stations_in("Green Bank, WV") == ["Green Bank, WV"]
    assert subject.stations_in("Home, Green Bank, WV,Green Bank,") == ["Home", "Green Bank, WV", "Green Bank"]


@pytest.mark.parametrize(
    ("start", "begins", "day"),
    [
        ("20240316", "16T00:00", 16),
        ("20240315T1230Z", "15T12:30", 15),
        ("2024-03-17T12:00", "17T12:00", 18),
        ("-2.25d", "16T00:00", 16),
        ("3600", "18T07:00", 18),
    ],
)
def test_a_prediction_starts_then_from_the_nearest_set(jaxorb_command, folder, tmp_path, start, begins, day):
    given = element_sets(tmp_path / "a.tle", DAYS), folder / "stations.csv"
    found = jaxorb_command("predict", *given, "--from", start, "--for", "1min", "--json").json
    assert found["start"] == f"2024-03-{begins}:00.000000 UTC"
    assert f"TLE of 2024-03-{day}T06:00" in found["assumed"][0]


def test_later_element_sets_are_compared_with(folder, result, tmp_path):
    result.save(tmp_path, write="tle")
    found = fitting.fit(folder / "case.toml", compare=[tmp_path / "orbit.tle"] * 2, start="2024-03-01T01:00")
    times, epochs = found.comparison.times, found.reference.epochs(found.comparison.times)
    satellite = Satrec.twoline2rv(*(tmp_path / "orbit.tle").read_text().splitlines())
    theirs = 1e3 * satellite.sgp4_array(*map(np.asarray, epochs.julian("UTC")))[1]
    apart = transform(theirs, epochs, "TEME", "GCRF") - found.predict(epochs).states[:, :3]
    assert len(times) > 5 and found.comparison.predicted.any()
    assert_allclose(*np.linalg.norm([found.comparison.errors, apart], axis=2), atol=0.01)
    assert any("1 of 1 element sets" in warning for warning in found.warnings)


def test_a_simulation_names_the_span_that_its_model_needs(folder):
    orbit = jaxorb.Orbit.from_elements(8e6, 0.01, 1.0, epoch="2024-03-01T00:00:00 UTC")
    given = {"orbit": orbit, "model": jaxorb.earth_model(orbit, 3600.0, preset="j2")}
    assert len(fitting.simulate([], simulate={"span": "1h"}, **given).truth.positions) == 61
    with pytest.raises(jaxorb.InputError, match="needs -30 s to 3630 s, with the light time"):
        fitting.simulate(folder / "stations.csv", simulate={"span": "1h", "types": "range"}, **given)
