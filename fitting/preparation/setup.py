"""A problem and its plan, from data and a rough orbit."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fitting import tuning
from fitting.estimators.steps import Optimizer, as_optimizer
from fitting.initial.two_body import period
from fitting.inputs.data import Data
from fitting.inputs.settings import YEAR
from fitting.measurements.base import Block
from fitting.preparation.catalogue import choices_of
from fitting.preparation.earlier_fit import EarlierFit
from fitting.preparation.estimated import navigation_choices, priors_of, uncalibrated, usual_estimate
from fitting.preparation.lunar import with_lunar_tolerance
from fitting.preparation.modelling import build_model, with_body_chosen, with_forces_chosen
from fitting.preparation.observations import Scene
from fitting.preparation.other_bodies import is_earth_spacecraft
from fitting.preparation.shared import loose_prior, shared_columns, with_shared_estimated, without_absent
from fitting.preparation.spheres import with_known_sizes
from fitting.problem.arc import Arc
from fitting.problem.observations import Observations, are_coarse, data_span, reached_span
from fitting.problem.priors import Prior
from fitting.problem.problem import Problem
from fitting.problem.processes import Carried, Processes
from fitting.problem.unknowns import PROCESS_NOISE, STATE
from fitting.stages.biases import bias_sigma
from fitting.stages.editing import Editor
from fitting.stages.plan import Estimate, Plan
from jaxorb.errors import InputError
from jaxorb.model import Model
from jaxorb.models.earth import apsides
from jaxorb.propagation import TABLE_MARGIN, coverage

MOST_OBSERVATIONS = 5_000_000
LONGEST_SPAN = 300 * YEAR
# Seconds by which the model's tables reach beyond the data, at least.
_MARGIN = 30.0


@dataclass(frozen=True)
class Setup:
    """`data` holds the settings with every choice spelled out."""

    data: Data
    scene: Scene
    without_priors: Problem
    #: The families of biases whose priors are still to be learned from a first fit.
    unsized: tuple[str, ...] = ()
    #: The user's a priori orbit at the epoch, on which any prior of the state is centred.
    centre: np.ndarray | None = None
    #: From an earlier fit. It replaces any other prior on the same unknowns, which it already holds.
    inherited: Prior | None = None
    carried: Carried | None = None

    @property
    def needs_centre(self) -> bool:
        return bool(self.data.settings.prior.keys() & {"position", "velocity"})

    @cached_property
    def stated_priors(self) -> tuple[Prior, ...]:
        """Those of the settings, whether the user or we chose them."""
        return priors_of(self.data.settings.prior, self.without_priors.unknowns, self._centred)

    @property
    def unshared_priors(self) -> tuple[Prior, ...]:
        """The stated priors without those of shared parameters, which a joint solution counts once."""
        shared = np.array(list(shared_columns(self.data, self.without_priors.unknowns).values()), int)
        priors = (prior.without(shared) for prior in self.stated_priors)
        return tuple(prior for prior in priors if len(prior.columns))

    @cached_property
    def problem(self) -> Problem:
        problem, priors = self.without_priors, self.stated_priors
        if self.inherited is not None:
            priors = (self.inherited, *(prior.without(self.inherited.columns) for prior in priors))
        if self.data.shared:
            priors = (*priors, loose_prior(problem, self.data, priors))
        priors = tuple(prior for prior in priors if len(prior.columns))
        considered = priors_of(self.data.settings.consider, problem.unknowns, self._centred)
        return replace(problem, priors=priors, considered=considered, carried=self.carried)

    @property
    def _centred(self) -> np.ndarray:
        if self.centre is None and self.needs_centre:
            raise InputError("a prior on the position or velocity needs an a priori orbit to centre it on.")
        problem = self.without_priors
        return problem.x0 if self.centre is None else problem.start_from(self.centre)

    def plan(self, optimizer: Optimizer | None = None) -> Plan:
        settings = self.data.settings
        return Plan(
            as_optimizer(optimizer or settings.optimizer),
            Editor(settings.reject, settings.loss),
            settings.max_iterations,
            settings.process_noise == "estimate",
            tuple(
                p.name
                for p in self.without_priors.unknowns.estimated
                if p.block in ("burn_times", "burn_durations")
            ),
            self._hidden_error(),
            self._least_inflation(),
        )

    def _hidden_error(self) -> float:
        first, *others = self.without_priors.blocks
        if others or first.sigma_stated:
            return 0.0
        return tuning.EPHEMERIS_ERROR if first.kind == "position" else tuning.LASER_FRAME_ERROR * first.laser

    def _least_inflation(self) -> float:
        problem = self.without_priors
        (positions, *others), gm = problem.blocks, float(problem.model.body.gm)
        if (
            others
            or positions.kind != "position"
            or positions.sigma_stated
            or "ecom" not in problem.model.forces
        ):
            return 1.0
        revolutions = max(np.ptp(positions.times) / period(gm, problem.x0[STATE]), 1.0)
        return float(np.sqrt(len(positions) / revolutions / tuning.ECOM_EPOCHS_PER_REVOLUTION))

    def with_biases_sized(self, estimate: Estimate) -> "Setup":
        sigmas = {name: bias_sigma(estimate, name) for name in self.unsized}
        return replace(self, data=self.data.choosing({"prior": sigmas}), unsized=())


def set_up(
    data: Data,
    scene: Scene,
    blocks: Sequence[Block],
    state: np.ndarray,
    also: Sequence[float] = (),
    earlier: EarlierFit | None = None,
    built: Model | None = None,
) -> Setup:
    """`state` is any state of roughly the right orbit. The model reaches the data and the times `also`.

    Process noise acts from the epoch, and from the time of an `earlier` fit, across any gap to the data.
    """
    fitted, reached = data_span(blocks), reached_span(blocks)
    if earlier is not None:
        since = earlier.guess(scene).time
        fitted = min(fitted[0], since), max(fitted[1], since)
    ends = [fitted[0] - _MARGIN, fitted[1] + _MARGIN, *map(float, reached), 0.0, *also]
    span = min(ends), max(ends)
    if (count := sum(map(len, blocks))) > MOST_OBSERVATIONS:
        raise InputError(
            f"{count} observations are over the limit of {MOST_OBSERVATIONS}. Set start and stop."
        )
    if span[1] - span[0] > LONGEST_SPAN:
        raise InputError("the data and orbits given span more than 300 years. Check their dates.")
    data, unsized = _with_unknowns_chosen(with_body_chosen(data), scene, blocks, state)
    data = with_shared_estimated(data) if data.shared else data
    data = _with_coarse_model(data, scene) if are_coarse(blocks) else data
    data = with_lunar_tolerance(data, span)
    data = with_forces_chosen(
        data.choosing({"epoch": str(scene.epoch), "center": scene.center}), scene, state
    )

    model, processes = build_model(data, scene, state, span, built), None
    data = without_absent(data, model, blocks) if data.shared else data
    settings = data.settings
    first, last = coverage(model)
    if fitted[0] < first - TABLE_MARGIN or fitted[1] > last + TABLE_MARGIN:
        raise InputError(
            f"the model's tables cover {first:.0f} s to {last:.0f} s from its epoch, and the data "
            f"{fitted[0]:.0f} s to {fitted[1]:.0f} s. Build the model for that span."
        )
    if both := settings.consider.keys() & set(settings.estimate or ()):
        raise InputError(f"{min(both)} cannot be both estimated and considered.")
    choices = choices_of((*(settings.estimate or ()), *settings.consider), model, blocks)
    if settings.process_noise != "off":
        processes = with_known_sizes(processes_for(model, state, fitted, blocks), data, blocks).covering(span)
        if earlier and (continued := earlier.continued(processes, scene, fitted[1])):
            processes = continued.covering(span)
        model = processes.added_to(model)
    problem = Problem.of(arc_of(data, model, processes), blocks, choices, state)
    held = [p.name for p in problem.unknowns.parameters if any(map(p.answers_to, settings.consider))]
    return Setup(data, scene, problem.with_unknowns(problem.unknowns.holding(PROCESS_NOISE, *held)), unsized)


def arc_of(data: Data, model: Model, processes: Processes | None = None) -> Arc:
    settings = data.settings
    tolerance = np.float64(settings.tolerance)
    return Arc(
        model,
        processes=processes,
        tolerance=tolerance,
        formulation=settings.formulation,
        solver=settings.solver,
    )


def _with_unknowns_chosen(
    data: Data, scene: Scene, blocks: Sequence[Block], state: np.ndarray
) -> tuple[Data, tuple[str, ...]]:
    """Also the biases whose priors are to be learned."""
    settings = data.settings
    if settings.estimate is not None:
        return data.choosing({"process_noise": settings.process_noise or "consider"}), ()
    usual = usual_estimate(data, scene, blocks, state)
    # What ECOM leaves out repeats each revolution. Process noise would chase it, and predict worse.
    process_noise = settings.process_noise or ("off" if "ecom" in usual else "estimate")
    # Within one arc, only its prior would tell Cd from a scale of the density.
    held = {*settings.consider, *(["cd"] if "density_scale" in data.shared else [])}
    usual = {name: sigma for name, sigma in usual.items() if name not in held}
    if "ecom" in usual:
        data = data.choosing(navigation_choices(settings, state))
    data = data.choosing(
        {"estimate": list(usual), "prior": usual | data.settings.prior, "process_noise": process_noise}
    )
    return data, tuple(sorted(uncalibrated(blocks).keys() - {*settings.prior, *settings.consider}))


def _with_coarse_model(data: Data, scene: Scene) -> Data:
    settings = data.settings
    if not is_earth_spacecraft(settings, scene.center):
        return data
    chosen: dict[str, object] = {"tolerance": tuning.COARSE_TOLERANCE}
    if data.own_model is None and settings.forces == "auto" and not data.path_of("gravity"):
        chosen |= {"degree": tuning.COARSE_DEGREE, "ocean_degree": 0}
    return data.choosing({name: value for name, value in chosen.items() if name not in settings.given()})


def processes_for(
    model: Model, state: np.ndarray, data: tuple[float, float], blocks: Sequence[Block | Observations]
) -> Processes:
    """The process noise that suits an orbit like that of `state`, over the `data` and the epoch."""
    gm = float(model.body.gm)
    low = (
        "drag" in model.forces and apsides(state, gm)[0] - float(model.body.radius) < tuning.DRAG_RULES_BELOW
    )
    correlation_time = tuning.DRAG_CORRELATION if low else tuning.RADIATION_CORRELATION
    revolutions = tuning.COARSE_REVOLUTIONS if are_coarse(blocks) else 0.5
    return Processes.plan(
        model, period(gm, state), (min(data[0], 0.0), max(data[1], 0.0)), correlation_time, revolutions
    )
