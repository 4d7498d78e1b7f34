"""Drag and the atmospheres, against closed forms and against pymsis called point by point."""

import erfa
import jax
import numpy as np
import pymsis
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

from jaxorb.environment.atmosphere import EARTH_SPIN, ExponentialAtmosphere, height_and_normal
from jaxorb.environment.density_table import DensityTable
from jaxorb.environment.epoch import Epoch
from jaxorb.environment.space_weather import SpaceWeather
from jaxorb.errors import InputError
from jaxorb.forces.drag import Drag
from jaxorb.spline import TimeSpline

DAY, RADIUS = 86400.0, 6378137.0
TIMES = np.arange(10, DAY, 20)
CONSTANT = SpaceWeather.constant(150, 140, 15)
acceleration = jax.jit(lambda force, t, position, velocity: force.acceleration(t, position, velocity))
density = jax.jit(lambda atmosphere, t, position: atmosphere.air(t, position)[0])


def test_drag_has_si_units_opposes_the_airspeed_and_scales_with_its_variation():
    air = ExponentialAtmosphere(1e-12, 7e6, 5e4)
    state = 0.0, np.array([7e6, 0, 0]), np.array([0, 7e6 * EARTH_SPIN, 7500])
    assert_allclose(acceleration(Drag(air, 2.2, 1.0, 100.0), *state), [0, 0, -6.1875e-7], atol=1e-20)
    varied = Drag(air, 2.2, 1.0, 100.0, TimeSpline(-200.0, 100.0, np.full(5, 0.25)))
    assert_allclose(acceleration(varied, *state)[2], -1.25 * 6.1875e-7)


def test_drag_at_rest_in_the_air_has_zero_derivative():
    drag = Drag(ExponentialAtmosphere(1e-12, 7e6, 5e4, spin=(0, 0, 0)), 2.2, 1.0, 100.0)
    assert np.all(
        jax.jit(jax.jacrev(Drag.acceleration, 3))(drag, 0.0, np.array([7e6, 0, 0]), np.zeros(3)) == 0
    )


def test_heights_match_erfa_from_pole_to_pole():
    latitude, height = (x.ravel() for x in np.meshgrid(np.linspace(-1, 1, 37) * np.pi / 2, [1e5, 5e5, 3e6]))
    assert_allclose(jax.jit(height_and_normal)(erfa.gd2gc(1, 1.0, latitude, height).T)[0], height, 0, 3e-4)


def kepler_positions(lowest, highest, inclination):
    a = RADIUS + (lowest + highest) / 2
    e, mean = (highest - lowest) / (2 * a), np.sqrt(3.986e14 / a**3) * TIMES
    anomaly = mean
    for _ in range(80):
        anomaly = mean + e * np.sin(anomaly)
    plane = a * np.array([np.cos(anomaly) - e, np.sqrt(1 - e**2) * np.sin(anomaly), 0 * mean])
    return Rotation.from_euler("ZXZ", [2.0, inclination, 1.0]).as_matrix() @ plane


def to_itrf(epochs):
    return erfa.c2t00b(*epochs.julian("TT"), *epochs.julian("UTC"), 0.0, 0.0)


def pymsis_density(epochs, position, weather, storm_time=False):
    longitude, latitude, height = erfa.gc2gd(1, erfa.rxp(to_itrf(epochs), position.T))
    place = np.degrees(longitude), np.degrees(latitude), height / 1e3
    dates, switch = np.array(epochs.iso("UTC"), "datetime64[s]"), -1 if storm_time else 1
    return pymsis.calculate(dates, *place, *weather.at(epochs), version=0, geomagnetic_activity=switch)[:, 0]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("date", "observed", "storm_time", "lowest", "highest", "inclination", "scatter"),
    [
        ("2022-03-10T06:00:00", False, False, 490e3, 510e3, 1.7, 0.003),
        ("2016-12-31T16:00:00", False, False, 200e3, 220e3, 0.5, 0.003),
        ("2022-06-10T16:00:00", False, False, 250e3, 35000e3, 0.1, 0.003),
        ("2022-09-10T16:00:00", False, False, 1330e3, 1340e3, 1.1, 0.003),
        # Here the scatter is that of the model's own jumps, which the table smooths.
        ("2024-02-18T22:00:00", True, False, 470e3, 500e3, 1.55, 0.03),
        ("2024-05-10T12:00:00", True, True, 410e3, 420e3, 0.9, 0.04),
    ],
)
def test_the_table_moves_an_orbit_as_nrlmsise00_does(
    date, observed, storm_time, lowest, highest, inclination, scatter
):
    epoch, weather = Epoch.parse(date, "UTC"), SpaceWeather.default() if observed else CONSTANT
    table = DensityTable.nrlmsise00(
        epoch, 0, DAY, weather=weather, lowest=lowest, highest=highest, storm_time=storm_time
    )
    position = kepler_positions(lowest, highest, inclination)
    expected = pymsis_density(epoch + TIMES, position, weather, storm_time).astype(float)
    found = np.asarray(density(table, TIMES, position))
    # A kick moves the satellite along its track in proportion to the time that is left.
    assert_allclose(found @ (DAY - TIMES), expected @ (DAY - TIMES), rtol=0.005 if observed else 0.001)
    assert np.sqrt(np.average((found / expected - 1) ** 2, weights=expected)) < scatter
    assert 0.4 < np.sum(density(table.approximation(0.0), TIMES, position)) / found.sum() < 1.2


def test_density_at_420_km_50_north_120_east_with_indices_copied_from_the_table():
    epoch, weather = Epoch.parse("2023-04-20T13:30:00 UTC"), SpaceWeather.default()
    row = 60054 - weather.first_day
    flux, (mean, ap) = weather.rows[row - 1, 0], weather.rows[row, 1:3]
    expected = pymsis.calculate(
        np.datetime64("2023-04-20T13:30"), 120, 50, 420, flux, mean, [[ap] * 7], version=0
    )
    table = DensityTable.nrlmsise00(epoch, -3600, 3600, lowest=410e3, highest=430e3)
    position = to_itrf(epoch).T @ erfa.gd2gc(1, np.radians(120), np.radians(50), 420e3)
    assert_allclose(density(table, 0.0, position), expected[0, 0], rtol=0.005)


def test_tables_of_other_days_and_orbits_share_their_shapes_and_stay_finite_everywhere():
    tables = [
        DensityTable.nrlmsise00(Epoch.parse(date, "UTC"), *span, weather=CONSTANT, lowest=low, highest=high)
        for date, span, low, high in [
            ("2020-01-01T00:00:00", (0, 0), -1e6, np.inf),
            ("2024-07-03T22:10:00", (-DAY, 1.5 * DAY), 4e7, 4e7),
        ]
    ]
    assert jax.tree.structure(tables[0]) == jax.tree.structure(tables[1])
    assert len({tuple(leaf.shape for leaf in jax.tree.leaves(table)) for table in tables}) == 1
    position = np.geomspace(1e5, 1e9, len(TIMES)) * np.array([[0.0], [0.0], [1.0]])
    for table in tables:
        found = np.asarray(density(table, 0 * TIMES, position))
        assert np.all((found > 0) & (found < 1)) and found[-1] < 1e-17


def test_a_reversed_span_is_refused():
    with pytest.raises(InputError, match="start <= stop"):
        DensityTable.nrlmsise00(Epoch.parse("2020-01-01T00:00:00 UTC"), 10, 0, lowest=4e5, highest=5e5)
