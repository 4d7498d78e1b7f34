"""No field is read and then ignored: changing any one of them changes what a run starts from."""

import dataclasses
from pathlib import Path

import jax
import numpy as np
import pytest
from sgp4.api import WGS72, Satrec
from sgp4.exporter import export_tle

from fitting.formats import records as r
from fitting.formats.ccsds import PROPERTIES
from fitting.initial.stated import stated_orbit
from fitting.inputs.data import Data
from fitting.inputs.observations import observations
from fitting.inputs.reference import reference_of
from fitting.inputs.settings import Settings
from fitting.pipeline.modelling import with_body_chosen
from jaxorb.environment.epoch import Epoch
from jaxorb.errors import InputError, collected_warnings

#: Each is listed in the manual, under these words, as having no effect on an orbit.
NO_EFFECT = {
    (r.Ephemeris, "interpolation_degree"): "INTERPOLATION_DEGREE",
    (r.StationSolution, "name"): "site descriptions",
    (r.MeanElements, "name"): "An OMM's OBJECT_NAME",
}

NOW = Epoch.parse("2024-03-01T00:00:00 UTC")
TWO, ONES = NOW + np.array([0.0, 60.0]), np.ones(2)
PLACE, STATE = np.array([4449028.0, 784483.0, 4487419.0]), np.array([7e6, 0, 0, 0, 4500, 6000])


def lines(catalogue_epoch, anomaly):
    satellite = Satrec()
    satellite.sgp4init(WGS72, "i", 1, catalogue_epoch, 0, 0, 0, 0.001, 0, 1, anomaly, 0.06, 0)
    satellite.classification, satellite.intldesg = "U", ""
    return export_tle(satellite)


WEATHER = r.Weather(1e5 * ONES, 280 * ONES, 0.5 * ONES)
CARRIERS = r.CarrierLog(TWO - 10, 2e9 * ONES, ONES)
BURN = r.Manoeuvre(NOW + 60, 0.0, np.ones(3), "RTN", -1.0)
RANGE = r.Track("X", "A", "range", TWO, np.full((2, 1), 1e6), two_way=True, wavelength=532e-9)
RADIO = r.Track("X", "A", "frequency", TWO, np.full((2, 1), 2e9), carrier=2e9)
ANGLES = r.Track("X", "A", "radec", TWO, np.ones((2, 2)))
SITE = r.StationSolution("A", PLACE, np.full(3, 1e-9), NOW - 1e8)
LOGS = [r.WeatherLog("A", name, TWO, values) for name, values in vars(WEATHER).items()]
OFFSETS = [r.Eccentricity("A", np.full(3, x), "xyz", occupation=f"{x:g}") for x in (1.0, 2.0)]
TABLE = r.Ephemeris("X", TWO, STATE[:3] + np.array([[0], [9]]), "GCRF", np.tile(STATE[3:], (2, 1)))
COVARIED = dataclasses.replace(TABLE, covariances=np.array([np.eye(6), 4 * np.eye(6)]), covariance_epochs=TWO)
ORBIT = r.StateRecord("X", NOW, STATE, "GCRF", covariance=np.diag(np.arange(1.0, 7)), properties={"mass": 9})
ELEMENTS = [r.MeanElements("X", NOW + 9e3 * k, *lines(27089.0, k)) for k in (0, 1)]
TRACKED = {"stations": [SITE, r.StationSolution("B", PLACE + 9)], "tracks": [RANGE]}
SPACECRAFT = [{"mass": 9, name: 3} for name in PROPERTIES.values()]
TAKEN = r.Exposures(np.full(2, "CCD"), np.full(2, "U"), 0 * ONES, 0 * ONES, np.zeros((2, 3)))
FROM_SPACE = dataclasses.replace(TAKEN, observers=np.tile(STATE[:3], (2, 1)))
SEEN = r.Track("X", "568", "astrometry", TWO, np.array([[1.0, 1.0], [1.001, 1.0]]), exposures=TAKEN)
STATED = dataclasses.replace(SEEN, sigmas=np.full((2, 2), 1e-6))


def case(kind, record, changes, others=(), inside=None, **contents):
    """`record` comes first among the contents' `kind`, or lies `inside` a record that does."""
    wrapped = inside or (lambda own: own)

    def build(own):
        return r.Contents("file", "test", **contents | {kind: [wrapped(own), *others]})

    for name, values in changes.items():
        for value in values if isinstance(values, list) else [values]:
            yield pytest.param(build, record, name, value, id=f"{type(record).__name__}.{name}")


def holding(record, name, wrap=lambda own: own):
    return lambda own: dataclasses.replace(record, **{name: wrap(own)})


CASES = [
    *case(
        "ephemerides",
        TABLE,
        {"object": "Y", "epochs": TWO + 1, "positions": 2 * TABLE.positions, "frame": "TEME"},
    ),
    *case("ephemerides", TABLE, {"velocities": 2 * TABLE.velocities, "center": "Moon", "sigmas": 3 * ONES}),
    *case("ephemerides", TABLE, {"usable": (NOW, NOW), "predicted": np.array([False, True])}),
    *case("ephemerides", TABLE, {"properties": SPACECRAFT, "simulated": True}),
    *case("ephemerides", COVARIED, {"covariances": 2 * COVARIED.covariances, "covariance_epochs": TWO + 9}),
    *case(
        "states",
        ORBIT,
        {"object": "Y", "epoch": NOW + 1, "state": 2 * STATE, "frame": "TEME", "center": "Moon"},
    ),
    *case(
        "states", ORBIT, {"covariance": np.eye(6), "covariance_frame": "RTN", "properties": SPACECRAFT[1:]}
    ),
    *case("states", ORBIT, {"manoeuvres": (BURN,)}),
    *case(
        "states",
        BURN,
        {"start": NOW, "duration": 5.0, "delta_v": np.zeros(3), "frame": "TNW", "delta_mass": -2.0},
        inside=holding(ORBIT, "manoeuvres", lambda own: (own,)),
    ),
    *case("mean_elements", ELEMENTS[0], {"object": "Y", "properties": SPACECRAFT}),
    *case("mean_elements", ELEMENTS[0], {"line1": lines(27088.0, 0)[0], "line2": ELEMENTS[1].line2}),
    *case("mean_elements", ELEMENTS[0], {"epoch": NOW + 1e6}, ELEMENTS[1:]),
    *case(
        "tracks", RANGE, {"object": "Y", "station": "B", "kind": "range_rate", "epochs": TWO + 1}, **TRACKED
    ),
    *case("tracks", RANGE, {"values": 2 * RANGE.values, "two_way": False, "time_tag": "bounce"}, **TRACKED),
    *case("tracks", RANGE, {"sigmas": np.ones((2, 1)), "wavelength": 1e-6, "weather": WEATHER}, **TRACKED),
    *case("tracks", RANGE, {"troposphere_applied": True, "center_of_mass_applied": True}, **TRACKED),
    *case("tracks", RANGE, {"simulated": True, "transmitter": "B"}, **TRACKED),
    *case("tracks", RANGE, {"occupation": "1"}, eccentricities=OFFSETS, **TRACKED),
    *case(
        "tracks",
        RANGE,
        {"release": 1, "full_rate": True},
        [dataclasses.replace(RANGE, epochs=TWO + 1)],
        **TRACKED,
    ),
    *case("tracks", RADIO, {"carrier": 2.0001e9, "turnaround": 1.0001, "carrier_log": CARRIERS}, **TRACKED),
    *case("tracks", ANGLES, {"frame": "TEME", "aberration_applied": True}, **TRACKED),
    *case(
        "tracks",
        dataclasses.replace(RANGE, object="Moon", reflector="apollo15"),
        {"reflector": "apollo11"},
        **TRACKED,
    ),
    *case("tracks", SEEN, {"exposures": None}),
    *case(
        "tracks",
        TAKEN,
        {"modes": np.full(2, "PHO"), "time_sigmas": 9 * ONES, "rounding": np.full((2, 3), 1e-4)},
        inside=holding(dataclasses.replace(SEEN, station="W88"), "exposures"),
    ),
    *case(
        "tracks",
        TAKEN,
        {"catalogues": np.full(2, "")},
        inside=holding(dataclasses.replace(SEEN, station="W88"), "exposures"),
    ),
    *case("tracks", TAKEN, {"programs": np.full(2, "2")}, inside=holding(SEEN, "exposures")),
    *case("tracks", TAKEN, {"correlations": ONES / 2}, inside=holding(STATED, "exposures")),
    *case(
        "tracks",
        FROM_SPACE,
        {"observers": 2 * FROM_SPACE.observers, "frame": "ITRF", "center": "Sun"},
        inside=holding(dataclasses.replace(SEEN, station="250"), "exposures"),
    ),
    *case(
        "tracks",
        WEATHER,
        {name: 0.9 * values for name, values in vars(WEATHER).items()},
        inside=holding(RANGE, "weather"),
        **TRACKED,
    ),
    *case(
        "tracks",
        CARRIERS,
        {"epochs": TWO - 5, "frequencies": 2.0001e9 * ONES, "rates": 2 * ONES},
        inside=holding(RADIO, "carrier_log"),
        **TRACKED,
    ),
    *case(
        "weather",
        LOGS[0],
        {"station": "B", "quantity": "humidity", "epochs": TWO + 1e6, "values": 9e4 * ONES},
        LOGS[1:],
        **TRACKED,
    ),
    *case(
        "stations",
        SITE,
        {"station": "B", "position": PLACE + 1, "velocity": np.zeros(3), "epoch": NOW},
        **TRACKED,
    ),
    *case(
        "stations",
        SITE,
        {"start": NOW + 1e3, "stop": NOW - 1e3, "sigma": 1e3, "earthquake": NOW - 1},
        **TRACKED,
    ),
    *case("stations", SITE, {"biases": {"range": 1.0}, "of_instrument": True}, **TRACKED),
    *case("eccentricities", OFFSETS[0], {"station": "B", "offset": np.zeros(3), "axes": "une"}, **TRACKED),
    *case("eccentricities", OFFSETS[0], {"start": NOW + 1e3, "stop": NOW - 1e3}, **TRACKED),
    *case(
        "eccentricities",
        OFFSETS[0],
        {"occupation": "9"},
        OFFSETS[1:],
        **TRACKED | {"tracks": [dataclasses.replace(RANGE, occupation="1")]},
    ),
]


def starting_point(contents):
    """The observations, a priori orbit, settings and warnings of a run. The weather has its own file."""
    files = dataclasses.replace(contents, weather=[]), r.Contents("weather", "test", weather=contents.weather)
    with collected_warnings() as notes:
        try:
            data = with_body_chosen(Data(files, Settings(center_of_mass=0.25)).of_one_object())
            reference, blocks = (
                observations(data)
                if contents.tracks or contents.ephemerides
                else (reference_of(data, NOW), ())
            )
            found = (
                stated_orbit(data, reference, 0.0),
                [(block.measurement, block.sigmas) for block in blocks],
            )
        except InputError as error:
            return str(error)
    numbers = [np.asarray(leaf).tolist() for leaf in jax.tree.leaves(found)]
    return numbers, reference.center, reference.epoch, data.settings.table(), data.simulated, list(notes)


@pytest.mark.parametrize(("build", "record", "name", "value"), CASES)
def test_the_field_has_an_effect(build, record, name, value):
    before = starting_point(build(record))
    assert not isinstance(before, str)
    assert starting_point(build(dataclasses.replace(record, **{name: value}))) != before


def test_every_field_is_tried_or_listed_in_the_manual():
    kinds = [
        own for own in vars(r).values() if dataclasses.is_dataclass(own) and own not in (r.Contents, Epoch)
    ]
    fields = {(kind, field.name) for kind in kinds for field in dataclasses.fields(kind)}
    assert fields == {(type(case.values[1]), case.values[2]) for case in CASES} | NO_EFFECT.keys()
    manual = (Path(__file__).parents[2] / "docs" / "standards.md").read_text(encoding="utf-8")
    listed = " ".join(manual.partition("## No effect on an orbit")[2].replace("`", "").split())
    assert [words for words in NO_EFFECT.values() if words not in listed] == []
