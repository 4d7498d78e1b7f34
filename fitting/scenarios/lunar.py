"""The Moon to centimetres, as lunar laser ranges need it."""

from fitting.initial.stated import Guess, stated_orbit
from fitting.inputs.center import natural_satellite
from fitting.inputs.data import Data
from fitting.inputs.observations import lunar_orientation
from fitting.inputs.reference import ReferenceSystem, center_of
from fitting.inputs.settings import YEAR, Settings
from fitting.scenarios.base import Case, Span
from fitting.scenarios.laser import LASER_BIAS, AbstractLaserRanging
from fitting.scenarios.natural import NATURAL_TOLERANCE, NaturalBody
from jaxorb.environment import ephemeris
from jaxorb.errors import InputError
from jaxorb.model import Model
from jaxorb.models.moon import with_precise_moon
from jaxorb.orbit import Orbit

#: In m over the square of the years from the epoch: the least tolerance that rounding allows the solver of a
#: fit. A finer one costs three times as much on 15 years of APOLLO, and moves the lag by 0.03%.
LUNAR_ROUNDING = 3.2e-4
#: In m: the a priori sigma of a reflector's coordinates. The principal axes of DE421 and DE440 differ by 1 m.
REFLECTOR_SIGMA = 2.0
#: In m/s^2, considered: all of the term that the model holds, and 2.5% of the tides' push. It is most of the
#: recession's sigma, which then covers the difference between the halves of APOLLO's data.
NODAL_TIDE_SIGMA = 4e-17


class Lunar(AbstractLaserRanging, NaturalBody):
    name = "lunar"

    def matches(self, case: Case) -> bool:
        return _is_ranged(case.data) or bool(case.data.settings.precise_moon)

    def with_body(self, data: Data) -> Data:
        if data.own_model is None and _is_ranged(data):
            return super().with_body(data.choosing(_choices(data)))
        if data.own_model is None and (center_of(data), natural_satellite(data.settings, "Earth")) != (
            "Earth",
            "Moon",
        ):
            raise InputError("precise_moon and the scenario lunar are only for the Moon about the Earth.")
        return super().with_body(data)

    def model(self, data: Data, reference: ReferenceSystem, orbit: Orbit, span: Span) -> Model:
        model = super().model(data, reference, orbit, span)
        return (
            with_precise_moon(model, span, lunar_orientation(data)) if data.settings.precise_moon else model
        )

    def known_orbit(self, data: Data, reference: ReferenceSystem) -> Guess | None:
        """With no lag, DE440's state is within a kilometre after 15 years."""
        if not _is_ranged(data):
            return None
        return stated_orbit(data, reference, 0.0) or Guess(
            0.0, ephemeris.state("Moon", "Earth", reference.epoch), "DE440"
        )

    def with_tolerance(self, data: Data, span: Span) -> Data:
        """A moon's usual tolerance is over the error of a range, and a fit stops once it is that close."""
        if not _is_ranged(data) or "tolerance" in data.stated.given():
            return data
        least, usual = LUNAR_ROUNDING * (max(map(abs, span)) / YEAR) ** 2, Settings().tolerance
        return data.choosing({"tolerance": round(least, 3) + usual if least < NATURAL_TOLERANCE else usual})


def _is_ranged(data: Data) -> bool:
    ranged = data.settings.types is None or "range" in data.settings.types
    return ranged and any(track.reflector for track in data.records("tracks"))


def _choices(data: Data) -> dict[str, object]:
    settings = data.settings
    chosen: dict[str, object] = {"precise_moon": settings.precise_moon is not False}
    if settings.estimate is not None:
        return chosen
    priors, tidal = {"reflector": REFLECTOR_SIGMA}, "tide" not in settings.without
    # One station's bias only moves every reflector toward the Earth.
    if len({track.station for track in data.records("tracks")}) > 1:
        priors["range_bias"] = LASER_BIAS
    if tidal and chosen["precise_moon"]:
        chosen["consider"] = {"nodal_tide": NODAL_TIDE_SIGMA} | settings.consider
    return chosen | {
        "estimate": [
            name for name in ["tidal_lag"] * tidal + ["gm", *priors] if name not in settings.consider
        ],
        "prior": {name: priors[name] for name in priors if name not in settings.consider} | settings.prior,
    }
