"""A problem and its plan, from data and a rough orbit."""

from dataclasses import dataclass, replace

import numpy as np
import optax

from fitting.data import Data
from fitting.estimation.biases import bias_sigma
from fitting.estimation.editing import Editor
from fitting.estimation.minimise import optimizer_named
from fitting.estimation.problem import MARGIN, Problem, data_span
from fitting.estimation.processes import Processes
from fitting.estimation.solve import Estimate, Plan
from fitting.initial.two_body import period
from fitting.measurements.base import Block
from fitting.preparation.estimated import parameters_of, priors_of, uncalibrated, usual_estimate
from fitting.preparation.modelling import build_model, options_of, with_body_chosen, with_forces_chosen
from fitting.preparation.observations import Scene
from fitting.settings import YEAR
from jaxorb.earth import apsides
from jaxorb.errors import InputError

MOST_OBSERVATIONS = 5_000_000
LONGEST_SPAN = 300 * YEAR
# In m, 3-D. The best orbit products are smooth to millimetres, yet differ from each other and from laser
# ranges by 2 to 3 cm. No fit can see that error.
_EPHEMERIS_ERROR = 0.03
_DRAG_RULES_BELOW = 1e6  # m of perigee height


@dataclass(frozen=True)
class Setup:
    """`data` holds the settings with every choice spelled out."""

    data: Data
    scene: Scene
    problem: Problem
    #: The families of biases whose priors are still to be learned from a first fit.
    unsized: tuple[str, ...] = ()

    def plan(self, guess: np.ndarray | None, optimizer: optax.GradientTransformation | None = None) -> Plan:
        """`guess` is the user's first orbit at the epoch, on which any prior of the state is centred."""
        settings, parameters = self.data.settings, self.problem.parameters
        if guess is None and settings.prior.keys() & {"position", "velocity"}:
            raise InputError("a prior on the position or velocity needs a first orbit to centre it on.")
        if both := settings.consider.keys() & set(settings.estimate or ()):
            raise InputError(f"{min(both)} cannot be both estimated and considered.")
        state = np.zeros(6) if guess is None else guess
        return Plan(
            priors_of(settings.prior, parameters, state),
            priors_of(settings.consider, parameters, state),
            settings.process_noise == "estimate",
            optimizer or optimizer_named(settings.optimizer),
            Editor(settings.reject, settings.loss),
            settings.max_iterations,
            _EPHEMERIS_ERROR if self._ephemeris_of_unstated_error() else 0.0,
        )

    def with_biases_sized(self, estimate: Estimate) -> "Setup":
        sigmas = {name: bias_sigma(estimate, name) for name in self.unsized}
        return replace(self, data=self.data.updated({"prior": sigmas}), unsized=())

    def _ephemeris_of_unstated_error(self) -> bool:
        block = self.problem.blocks[0]
        return block.kind == "position" and not (block.sigma_stated or self.data.simulated)


def set_up(
    data: Data,
    scene: Scene,
    blocks: tuple[Block, ...],
    state: np.ndarray,
    also: list[float],
    since: float | None = None,
) -> Setup:
    """`state` is any state of roughly the right orbit. The model reaches the data and the times `also`.

    Random forces act from the time `since`, that of a prior, across any gap to the data.
    """
    fitted = data_span(blocks)
    if since is not None:
        fitted = min(fitted[0], since), max(fitted[1], since)
    span = min(fitted[0] - MARGIN, 0.0, *also), max(fitted[1] + MARGIN, 0.0, *also)
    if (count := sum(map(len, blocks))) > MOST_OBSERVATIONS:
        raise InputError(
            f"{count} observations are over the limit of {MOST_OBSERVATIONS}. Set start and stop."
        )
    if span[1] - span[0] > LONGEST_SPAN:
        raise InputError("the data and orbits given span more than 300 years. Check their dates.")
    data = with_body_chosen(data)
    settings = data.settings
    process_noise = settings.process_noise or ("estimate" if settings.estimate is None else "consider")
    unsized: tuple[str, ...] = ()
    if settings.estimate is None:
        usual = usual_estimate(data, scene, blocks, state)
        if "ecom" in usual:
            # What ECOM leaves out repeats each revolution. Random forces would chase it, and predict worse.
            process_noise = settings.process_noise or "off"
        unsized = tuple(sorted(uncalibrated(data, blocks).keys() - {*settings.prior, *settings.consider}))
        usual = {name: sigma for name, sigma in usual.items() if name not in settings.consider}
        data = data.updated({"estimate": list(usual), "prior": usual | settings.prior})
    spelled = {"process_noise": process_noise, "epoch": str(scene.epoch), "center": scene.center}
    data = with_forces_chosen(data.updated(spelled), scene, state)

    model, processes = build_model(data, scene, state, span), None
    parameters = parameters_of(data.settings, model, blocks)
    if process_noise != "off":
        rows = sum(block.sigmas.size for block in blocks)
        gm = float(model.body.gm)
        stormy = (
            "drag" in model.forces and apsides(state, gm)[0] - float(model.body.radius) < _DRAG_RULES_BELOW
        )
        processes = Processes.plan(model, period(gm, state), fitted, span, rows, stormy)
        model = processes.added_to(model)
    problem = Problem(model, scene.epoch, blocks, parameters, options_of(data.settings), processes)
    return Setup(data, scene, problem, unsized)
