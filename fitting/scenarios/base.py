"""What a scenario chooses. The defaults are those of a spacecraft about any body."""

import abc
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import ClassVar, NamedTuple

import numpy as np

from fitting.estimators.estimate import Estimate
from fitting.initial.stated import Guess
from fitting.initial.two_body import period
from fitting.inputs.center import natural_satellite, primary_of
from fitting.inputs.data import Data
from fitting.inputs.reference import ReferenceSystem
from fitting.manoeuvres.burn_search import Search
from fitting.measurements.base import Block
from fitting.problem.observations import ErrorModel, Observations
from fitting.problem.problem import Problem
from fitting.problem.processes import Processes
from fitting.problem.strategy import Strategy
from fitting.scenarios.spacecraft import USUAL_AREA, USUAL_MASS, named_parameters, spacecraft_choices
from jaxorb._tools.discovery import concrete_classes
from jaxorb.environment.gravity_field import GravityField
from jaxorb.errors import InputError, unknown_name
from jaxorb.forces.catalogue import declared_parameters
from jaxorb.model import Model
from jaxorb.models.bodies import body_model
from jaxorb.models.earth import apsides, usual_degree
from jaxorb.orbit import Orbit

#: In rad: the residual of astrometry whose square, which the linear model leaves out, is 0.02".
LINEAR_ON_THE_SKY = 3e-4
#: By kind, a factor on the outlier limit. Position residuals are mostly the model's own error, whose tails
#: are long and are no fault of the data. It and the next were chosen on the fits in docs/validation.md.
LENIENCY = {"position": 4.0}
#: By kind, in m for each axis. Laser normal points and precise orbits are smooth to millimetres, but their
#: errors are larger and persist: station coordinates, loading, the troposphere, the Earth's orientation.
#: Without a floor, process noise would bend the orbit to follow those errors, and spoil the prediction.
LEAST_ERRORS = {"range": 0.01, "position": 0.02}
#: Of the lasting errors of positions, between two knots of the process noise. Twelve a revolution follow any
#: error that an orbit could take up, to 1%. A station's errors change with its elevation, and need half.
KNOTS_PER_STAGE = 6
#: In m, 3-D. Two of the best orbit products are smooth to millimetres, yet differ by 3 cm. No fit can see the
#: share of that which each has.
EPHEMERIS_ERROR = 0.03 / 2**0.5
#: Correlation times in s. Space weather persists for a day; errors of radiation pressure persist for the
#: weeks in which the Sun's angle to the orbit does.
DRAG_CORRELATION, RADIATION_CORRELATION = 86400.0, 30 * 86400.0
#: The height of perigee in m under which drag is the force that errs most.
DRAG_RULES_BELOW = 1e6
#: Of Cd, with and without a stated mass and area. That of Cr is half as large.
CD_SIGMA, CD_SIGMA_OF_UNKNOWN_BODY = 1.0, 10.0
#: Of a planned burn, as a share of its size.
THRUST_ERROR = 0.1
#: The degree under which a stated gravity field counts as cut down.
LEAST_USUAL_DEGREE = 20
#: The sigma, as a share of the distance or speed, beyond which astrometry fixes no orbit. What it leaves open
#: is the range, which moves the state along a straight line.
LOOSEST_ON_THE_SKY = 5e-2
#: The scatter of astrometry, in its sigmas, that is in doubt. The real files all give under 1.
POOR_ASTROMETRY = 4.0
#: The share of one kind of measurement beyond which rejections are no longer outliers.
MOST_REJECTED = 0.2
Span = tuple[float, float]
#: The forces that a model has only once a setting names their parameter.
FORCE_OF = {"tidal_lag": "tide", "k2": "tide", "figure": "figure", "relativity": "relativity"}


class Case(NamedTuple):
    """What a scenario is chosen by. A propagation has no `blocks`, and a fit has no `state` at first."""

    data: Data
    center: str
    blocks: Sequence[Block] = ()
    state: np.ndarray | None = None


class Doubt(NamedTuple):
    finding: str
    advice: str = ""


class AbstractScenario(abc.ABC):
    """One kind of work. Defining a subclass with a `name` registers it, and only `matches` is required.

    Each method that returns data spells out settings that the user has left open, with `Data.choosing`.
    """

    name: ClassVar[str]
    #: Of those that match, the highest rank is chosen, and then the most derived class.
    rank: ClassVar[int] = 0
    center: ClassVar[str | None] = None  #: if it serves only one
    #: The search for burns and steps. None for a body that makes none.
    search: ClassVar[Search | None] = Search()
    revolutions_per_knot: ClassVar[float] = 0.5  #: of the process noise
    #: Whether a result has heliocentric elements, close approaches and any impact.
    has_encounters: ClassVar[bool] = False

    @abc.abstractmethod
    def matches(self, case: Case) -> bool:
        """Whether it suits the case, where the settings name no scenario."""

    # The model

    def with_body(self, data: Data) -> Data:
        """With what is known of the object before its orbit is, such as its mass."""
        if data.own_model is not None:
            return data
        unused = not data.settings.precise_moon and not any(own.reflector for own in data.records("tracks"))
        if unused and (path := data.path_of("pck")):
            raise InputError("a PCK serves only lunar ranges and the setting precise_moon.", path)
        return data.choosing(spacecraft_choices(data))

    def with_forces(self, data: Data, state: np.ndarray) -> Data:
        """With every setting of the model, to suit an orbit like that of `state`."""
        if data.settings.law:
            raise InputError("the setting law is only for a minor planet. Set minor_planet=true.")
        chosen: dict[str, object] = {"mass": USUAL_MASS, "area": USUAL_AREA}
        chosen |= self.force_choices(data, state) if data.settings.forces == "auto" else {}
        return data.choosing(
            {key: value for key, value in chosen.items() if getattr(data.settings, key) is None}
        )

    def force_choices(self, data: Data, state: np.ndarray) -> dict[str, object]:
        """With a gravity file, the degree that suits the orbit; and otherwise J2 alone."""
        field = gravity_of(data)
        return {"degree": usual_degree(field, apsides(state, field.gm)[0]) if field else 2}

    def model(self, data: Data, reference: ReferenceSystem, orbit: Orbit, span: Span) -> Model:
        settings, named = data.settings, named_parameters(data.settings)
        for name in ("ocean_degree", "earth_radiation", "storm_time"):
            if getattr(settings, name):
                raise InputError(f"the setting {name} is only for a spacecraft about the Earth.")
        return body_model(
            primary_of(settings, reference.center),
            orbit,
            span,
            satellite=natural_satellite(settings, reference.center),
            mass=settings.mass,
            area=(settings.area or 0.0) if settings.srp_area is None else settings.srp_area,
            preset=settings.forces,
            without=settings.without,
            also=[force for name, force in FORCE_OF.items() if name in named],
            degree=settings.degree,
            gravity=gravity_of(data),
        )

    # The fit

    def known_orbit(self, data: Data, reference: ReferenceSystem) -> Guess | None:
        """One so good that the arc need not grow, and no other is tried."""
        return None

    def with_unknowns(self, data: Data, blocks: Sequence[Block], state: np.ndarray) -> Data:
        """With what is estimated, its priors and the process noise, where `estimate` is not set."""
        settings, usual = data.settings, self.force_priors(data, blocks, state) | self.bias_priors(blocks)
        for number, burn in enumerate(settings.burns, start=1):
            planned = float(np.linalg.norm(burn.delta_v))
            usual[f"burns.{number}"] = THRUST_ERROR * planned or declared_scale("delta_v")
        # Within one arc, only its prior would tell Cd from a scale of the density.
        held = {*settings.consider, *(["cd"] if "density_scale" in data.shared else [])}
        usual = {name: sigma for name, sigma in usual.items() if name not in held}
        noise, priors = settings.process_noise or "estimate", data.unstated_priors(usual) | settings.prior
        return data.choosing({"estimate": list(usual), "prior": priors, "process_noise": noise})

    def force_priors(self, data: Data, blocks: Sequence[Block], state: np.ndarray) -> dict[str, float]:
        """The force parameters to estimate, each with the sigma of a loose prior."""
        if data.own_model is not None:
            usual = {"cd": CD_SIGMA, "cr": CD_SIGMA / 2}
            return {name: sigma for name, sigma in usual.items() if name in data.own_model.parameter_names()}
        sunlit = chooses_forces(data) and "radiation" not in data.settings.without
        return {"cr": cd_sigma(data) / 2} if sunlit else {}

    def bias_priors(self, blocks: Sequence[Block]) -> dict[str, float]:
        carriers = (block for block in blocks if block.kind == "frequency")
        return {f"{b.kind}_bias": b.measurement.bias_scale or 1.0 for b in carriers} | self.uncalibrated(
            blocks
        )

    def uncalibrated(self, blocks: Sequence[Block]) -> dict[str, float]:
        """The biases of radio stations, whose size only the data can show, and how large each could be."""
        radio = (b for b in blocks if getattr(b.measurement, "uncalibrated", False) and not b.laser)
        return {f"{block.kind}_bias": block.measurement.bias_scale or 1.0 for block in radio}

    def with_tolerance(self, data: Data, span: Span) -> Data:
        return data

    def processes(self, model: Model, state: np.ndarray, span: Span) -> Processes:
        """The process noise that suits an orbit like that of `state`, over the `span` and the epoch."""
        gm, span = float(model.body.gm), (min(span[0], 0.0), max(span[1], 0.0))
        low = "drag" in model.forces and apsides(state, gm)[0] - float(model.body.radius) < DRAG_RULES_BELOW
        correlation_time = DRAG_CORRELATION if low else RADIATION_CORRELATION
        return Processes.plan(model, period(gm, state), span, correlation_time, self.revolutions_per_knot)

    def with_noise_prior(
        self, processes: Processes, data: Data, blocks: Sequence[Block], model: Model, state: np.ndarray
    ) -> Processes:
        """With the likely size of what the model leaves out. Without it, only the data can call for any."""
        return processes

    def errors(self, block: Observations) -> ErrorModel:
        least = 0.0 if block.sigma_stated else LEAST_ERRORS.get(block.kind, 0.0)
        linear = LINEAR_ON_THE_SKY if block.kind == "astrometry" else np.inf
        hidden = EPHEMERIS_ERROR * (block.kind == "position" and not block.sigma_stated)
        knots = KNOTS_PER_STAGE if block.kind == "position" else KNOTS_PER_STAGE / 2
        return ErrorModel(
            LENIENCY.get(block.kind, 1.0), least, linear_within=linear, hidden=hidden, knots_per_stage=knots
        )

    def with_product_error(self, errors: ErrorModel, data: Data) -> ErrorModel:
        """For the positions of an orbit product, whose hidden error may be known better."""
        return errors

    def strategy(self, strategy: Strategy, problem: Problem) -> Strategy:
        """From the `strategy` of the settings."""
        loosest = LOOSEST_ON_THE_SKY if problem.blocks[0].kind == "astrometry" else strategy.loosest
        return replace(strategy, loosest=loosest)

    # The verdict

    def doubts(self, estimate: Estimate) -> Iterable[Doubt]:
        """Besides those that any fit can have."""
        return ()

    def remarks(self, estimate: Estimate) -> Iterable[str]:
        return ()

    def why_unobservable(self, estimate: Estimate) -> str | None:
        return None


def scenarios() -> dict[str, type[AbstractScenario]]:
    """By name: those in this folder, and any class that the user has defined."""
    found = concrete_classes(AbstractScenario, "fitting.scenarios")
    return {own.name: own for own in found if "name" in vars(own)}


def scenario_for(case: Case) -> AbstractScenario:
    """That which the settings name, or else the best match."""
    known, name = scenarios(), case.data.settings.scenario
    if name is None:
        ranked = sorted(known.values(), key=lambda own: (own.rank, len(own.__mro__)), reverse=True)
        return next(own() for own in ranked if own.center in (None, case.center) and own().matches(case))
    if name not in known:
        raise InputError(unknown_name("scenario", name, known))
    if (center := known[name].center) not in (None, case.center):
        raise InputError(f"the scenario {name} is for an orbit about the {center}, not the {case.center}.")
    return known[name]()


def chooses_forces(data: Data) -> bool:
    return data.own_model is None and data.settings.forces == "auto" and data.settings.body is None


def has_usual_forces(data: Data) -> bool:
    """False if the user has cut the model down."""
    stated = data.stated
    whole = stated.forces == "auto" and not stated.without and data.own_model is None
    return whole and (stated.degree is None or stated.degree >= LEAST_USUAL_DEGREE)


def cd_sigma(data: Data) -> float:
    return CD_SIGMA_OF_UNKNOWN_BODY if None in (data.settings.mass, data.settings.area) else CD_SIGMA


def declared_scale(field: str) -> float:
    return declared_parameters()[field].scale or 1.0


def gravity_of(data: Data) -> GravityField | None:
    return GravityField.read(path) if (path := data.path_of("gravity")) else None
