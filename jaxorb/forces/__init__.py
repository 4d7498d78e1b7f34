"""Forces: (time, position, velocity) -> acceleration."""

from typing import TYPE_CHECKING

from jaxorb._tools.lazy import lazy_names

_PUBLIC = {
    "along_track": ["AlongTrack"],
    "base": ["AbstractForce"],
    "burn": ["Burn"],
    "cross_track": ["CrossTrack"],
    "drag": ["Drag"],
    "earth_radiation": ["EarthRadiation"],
    "ecom": ["Ecom"],
    "harmonics": ["Harmonics"],
    "j2": ["J2"],
    "learned": ["LearnedForce"],
    "once_per_revolution": ["OncePerRevolution"],
    "polynomial": ["PolynomialAcceleration"],
    "radial": ["Radial"],
    "radiation": ["RadiationPressure"],
    "random_acceleration": ["RandomAcceleration"],
    "relativity": ["Relativity"],
    "shadow": ["Shadow"],
    "third_body": ["ThirdBody"],
    "tidal_lag": ["PlanetTide"],
    "tides": ["Tides"],
}
__all__ = [name for names in _PUBLIC.values() for name in names]

if TYPE_CHECKING:
    from jaxorb.forces.along_track import AlongTrack as AlongTrack
    from jaxorb.forces.base import AbstractForce as AbstractForce
    from jaxorb.forces.burn import Burn as Burn
    from jaxorb.forces.cross_track import CrossTrack as CrossTrack
    from jaxorb.forces.drag import Drag as Drag
    from jaxorb.forces.earth_radiation import EarthRadiation as EarthRadiation
    from jaxorb.forces.ecom import Ecom as Ecom
    from jaxorb.forces.harmonics import Harmonics as Harmonics
    from jaxorb.forces.j2 import J2 as J2
    from jaxorb.forces.learned import LearnedForce as LearnedForce
    from jaxorb.forces.once_per_revolution import OncePerRevolution as OncePerRevolution
    from jaxorb.forces.polynomial import PolynomialAcceleration as PolynomialAcceleration
    from jaxorb.forces.radial import Radial as Radial
    from jaxorb.forces.radiation import RadiationPressure as RadiationPressure
    from jaxorb.forces.random_acceleration import RandomAcceleration as RandomAcceleration
    from jaxorb.forces.relativity import Relativity as Relativity
    from jaxorb.forces.shadow import Shadow as Shadow
    from jaxorb.forces.third_body import ThirdBody as ThirdBody
    from jaxorb.forces.tidal_lag import PlanetTide as PlanetTide
    from jaxorb.forces.tides import Tides as Tides
else:
    __getattr__ = lazy_names(__name__, _PUBLIC)
