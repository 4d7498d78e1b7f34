"""One example of every force, for the tests that all forces share. Add a new force here."""

from functools import cache

import equinox as eqx
import jax
import numpy as np

from jaxorb.environment import ephemeris, tables
from jaxorb.environment.atmosphere import ExponentialAtmosphere, GeodeticExponentialAtmosphere
from jaxorb.environment.density_table import DensityTable
from jaxorb.environment.epoch import Epoch
from jaxorb.environment.gravity_field import GravityField
from jaxorb.forces.along_track import AlongTrack
from jaxorb.forces.burn import Burn
from jaxorb.forces.cross_track import CrossTrack
from jaxorb.forces.disturbing_function import DisturbingFunction, LegendreThirdBody
from jaxorb.forces.drag import Drag
from jaxorb.forces.earth_figure import EarthFigure
from jaxorb.forces.earth_radiation import EarthRadiation
from jaxorb.forces.ecom import Ecom
from jaxorb.forces.harmonics import Harmonics
from jaxorb.forces.j2 import J2
from jaxorb.forces.learned import LearnedForce
from jaxorb.forces.lunar_relativity import LunarRelativity
from jaxorb.forces.nongravitational import Nongravitational
from jaxorb.forces.once_per_revolution import OncePerRevolution
from jaxorb.forces.perturbers import Perturbers
from jaxorb.forces.point_masses import PointMasses
from jaxorb.forces.polynomial import PolynomialAcceleration
from jaxorb.forces.radial import Radial
from jaxorb.forces.radiation import RadiationPressure
from jaxorb.forces.random_acceleration import RandomAcceleration
from jaxorb.forces.relativity import Relativity
from jaxorb.forces.satellite_field import SatelliteField
from jaxorb.forces.satellite_figure import SatelliteFigure
from jaxorb.forces.shadow import Shadow
from jaxorb.forces.third_body import ThirdBody
from jaxorb.forces.tidal_lag import NodalTide, PlanetTide, RadialSatelliteTide, SatelliteTide
from jaxorb.forces.tides import Tides
from jaxorb.spline import TimeSpline

EPOCH, SPAN = Epoch.parse("2024-02-18T22:00:00 UTC"), (-100.0, 7000.0)
GM, RADIUS, MOON_GM = 3.986004415e14, 6378137.0, 4.9028e12


@cache
def _tables():
    sun, moon = (tables.body_position(name, "Earth", EPOCH, *SPAN) for name in ("Sun", "Moon"))
    return {"sun": sun, "moon": moon, "rotation": tables.earth_rotation(EPOCH, *SPAN)}


def table(name):
    return _tables()[name]


def _draw(size, *shape):
    return size * np.random.default_rng(0).normal(size=shape)


def _spline(size, *shape):
    return TimeSpline(-2000.0, 1800.0, _draw(size, *shape, 8))


def _nrlmsise00():
    return DensityTable.nrlmsise00(EPOCH, *SPAN, lowest=480e3, highest=540e3)


def _sun_state():
    return tables.tabulate(lambda t: ephemeris.state("Sun", "Earth", EPOCH + t), *SPAN, 86400.0)


def _learned():
    network = eqx.nn.MLP(5, 3, 4, 1, jax.numpy.tanh, key=jax.random.key(0))
    return LearnedForce(network, 1e-7, [0, 0, 0, 6.9e6, 0], [1, 1, 1, 1e5, 1e3])


EXAMPLES = {
    "AlongTrack": lambda: AlongTrack(1e-7),
    "CrossTrack": lambda: CrossTrack(1e-7),
    "Radial": lambda: Radial(1e-7),
    "Burn": lambda: Burn([0.1, 0.2, -0.3], 1000.0, 3000.0),
    "DisturbingFunction": lambda: DisturbingFunction(lambda t, r, k: k * r[0] * r[1] ** 2 / (r @ r), 1e-6),
    "Drag, exponential": lambda: Drag(ExponentialAtmosphere(1e-12, RADIUS + 5e5, 6e4), 2.2, 1.0, 100.0),
    "Drag, geodetic": lambda: Drag(
        GeodeticExponentialAtmosphere(1e-12, 5e5, 6e4, table("rotation")), 2, 1, 99
    ),
    "Drag, NRLMSISE-00": lambda: Drag(_nrlmsise00(), 2.2, 1.0, 100.0, _spline(0.1)),
    "EarthFigure": lambda: EarthFigure(1e-3, GM, RADIUS, tables.pole("Earth", EPOCH, *SPAN), table("sun")),
    "EarthRadiation": lambda: EarthRadiation(1.3, 1.0, 100.0, table("sun")),
    "Ecom": lambda: Ecom(table("sun"), Shadow(RADIUS), _draw(1e-8, 9)),
    "Harmonics": lambda: Harmonics.from_field(GravityField.default().truncated(8), table("rotation")),
    "J2": lambda: J2(1.08e-3, GM, RADIUS),
    "LearnedForce": _learned,
    "LegendreThirdBody": lambda: LegendreThirdBody(MOON_GM, table("moon"), 3),
    "LunarRelativity": lambda: LunarRelativity(GM, 0.0123, _sun_state()),
    "NodalTide": lambda: NodalTide(1.0, -1e-4, 1e-8),
    "Nongravitational": lambda: Nongravitational(1e-8, 2e-8, 3e-8, (0.1, 7e6, 2.15, 5.093, 4.6142)),
    "OncePerRevolution": lambda: OncePerRevolution(_draw(1e-8, 6)),
    "Perturbers": lambda: Perturbers(
        [MOON_GM], tables.body_positions(["Sun", "Moon"], "Earth", EPOCH, *SPAN), ("Moon",), (1,)
    ),
    "PlanetTide": lambda: PlanetTide(0.3, 600.0, GM, 1e-7, RADIUS, 7.3e-5),
    "PointMasses": lambda: PointMasses(
        [MOON_GM, 1.3e20], tables.body_positions(["Moon", "Sun"], "Earth", EPOCH, *SPAN)
    ),
    "PolynomialAcceleration": lambda: PolynomialAcceleration(_draw(1e-8, 3, 3), 3600.0),
    "RadialSatelliteTide": lambda: RadialSatelliteTide(0.3, 600.0, GM, 1e-9, 5e3),
    "RadiationPressure": lambda: RadiationPressure(table("sun"), Shadow(RADIUS), 1.3, 1.0, 100.0),
    "RandomAcceleration": lambda: RandomAcceleration(_spline(1e-8, 3)),
    "Relativity": lambda: Relativity(GM),
    "SatelliteField": lambda: SatelliteField(GM, 1.7e6, _draw(1e-4, 2, 4, 4), table("rotation")),
    "SatelliteFigure": lambda: SatelliteFigure([4e-4, 3e-4], GM, 1.7e6, [0.0, 0.6, 0.8]),
    "SatelliteTide": lambda: SatelliteTide(0.3, 600.0, GM, 1e-9, 5e3, 1.5),
    "ThirdBody": lambda: ThirdBody(MOON_GM, table("moon")),
    "Tides": lambda: Tides.build(EPOCH, *SPAN, rotation=table("rotation")),
}
