"""A satellite that is tracked by laser, which is work to millimetres."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from fitting import satellites
from fitting.estimators.estimate import Estimate
from fitting.inputs.data import Data
from fitting.measurements.base import Block
from fitting.measurements.position import STATE_PARTS
from fitting.measurements.range import Range
from fitting.problem.observations import ErrorModel, Observations
from fitting.problem.processes import ACCELERATIONS, Processes
from fitting.scenarios.base import AbstractScenario, Case, chooses_forces, has_usual_forces
from fitting.scenarios.earth import EarthOrbiter
from jaxorb.errors import Note
from jaxorb.model import Model

#: The independent errors of a laser pass in a dynamic fit: in effect, one of range and one of time.
ERRORS_PER_LASER_PASS = 2
#: In m of range: the error that no residual shows, from the stations' frame and the Earth's orientation.
#: With it the sigma of a LAGEOS orbit is about the 2.4 cm by which fits of alternate passes differ.
LASER_FRAME_ERROR = 0.01
#: For a geodetic sphere above the air, tracked by laser: the a priori sigmas in m/s^2 of its constant thermal
#: forces, those of the changes in the seven empirical accelerations, and their correlation time. Sizes
#: learned from the ranges follow the stations' errors. These predict best the withheld days and passes of
#: both LAGEOS, LARES-2 and Etalon-1, forward and backward. Lower spheres do better with learned sizes.
SPHERE_PRIORS = {"along": 2e-11, "once_per_rev": 3e-10}
SPHERE_SIGMAS, SPHERE_CORRELATION = (1e-11, 1e-13, 1e-11, 5e-11, 5e-11, 5e-11, 5e-11), 3 * 86400.0
#: In m. It also takes up the detector's own centre of mass. Half as much predicts worse, and freeing the
#: stations, the geocentre or the pole in a single arc predicts no better.
LASER_BIAS = 0.02
#: In m: five a priori sigmas of a laser bias.
LARGEST_LASER_BIAS = 0.1


class AbstractLaserRanging(AbstractScenario):
    """The errors of laser ranges, whatever their target."""

    def bias_priors(self, blocks: Sequence[Block]) -> dict[str, float]:
        ranged = any(block.laser and block.kind == "range" for block in blocks)
        return ({"range_bias": LASER_BIAS} if ranged else {}) | super().bias_priors(blocks)

    def errors(self, block: Observations) -> ErrorModel:
        usual = super().errors(block)
        laser = block.laser and usual.least
        return usual._replace(per_pass=ERRORS_PER_LASER_PASS, hidden=LASER_FRAME_ERROR) if laser else usual

    def remarks(self, estimate: Estimate) -> Iterator[str]:
        """An estimated bias would otherwise hide a wrong station."""
        if not any(block.laser for block in estimate.problem.blocks):
            return
        for parameter, column in estimate.problem.unknowns.columns.items():
            value, sigma = estimate.x[column], np.linalg.norm(estimate.root[column])
            if parameter.block == "range_bias" and abs(value) > LARGEST_LASER_BIAS + 3 * sigma:
                yield Note(
                    f"station {parameter.name.partition('.')[2]} is wrong as a whole: its ranges have a "
                    f"bias of {value:.2g} m, which the fit removes. Check its coordinates and calibration.",
                    "wrong-station",
                )


class Laser(AbstractLaserRanging, EarthOrbiter):
    """The geodetic spheres above the air have small forces that are known better than one arc can show."""

    name = "laser"
    rank = 1

    def matches(self, case: Case) -> bool:
        tracked = not case.blocks or any(block.kind not in STATE_PARTS for block in case.blocks)
        return tracked and any(track.wavelength for track in case.data.records("tracks"))

    def force_choices(self, data: Data, state: np.ndarray) -> dict[str, object]:
        return super().force_choices(data, state) | {"earth_radiation": True, "geodetic": True}

    def with_unknowns(self, data: Data, blocks: Sequence[Block], state: np.ndarray) -> Data:
        """A radio station among the lasers is not calibrated as they are."""
        ranged = {str(name) for block in blocks if block.laser for name in block.stations}
        radio = {t.station for t in data.records("tracks") if t.kind == "range" and not t.wavelength} & ranged
        wide = {
            f"range_bias.{name}": Range.bias_scale or 1.0
            for name in radio
            if "range_bias" not in data.settings.consider
        }
        data = data.choosing({"prior": data.unstated_priors(wide) | data.settings.prior}) if wide else data
        return super().with_unknowns(data, blocks, state)

    def force_priors(self, data: Data, blocks: Sequence[Block], state: np.ndarray) -> dict[str, float]:
        usual = super().force_priors(data, blocks, state)
        thermal = chooses_forces(data) and "cd" not in usual and _is_ranged_sphere(data, blocks)
        return SPHERE_PRIORS | usual if thermal else usual

    def with_noise_prior(
        self, processes: Processes, data: Data, blocks: Sequence[Block], model: Model, state: np.ndarray
    ) -> Processes:
        """Those sizes are of the changes alone, so they hold only if the constant parts are unknowns too."""
        unknown = {*(data.settings.estimate or ()), *data.settings.consider} >= SPHERE_PRIORS.keys()
        if not (unknown and _is_ranged_sphere(data, blocks) and processes.names == ACCELERATIONS):
            return super().with_noise_prior(processes, data, blocks, model, state)
        known = processes.with_prior(np.outer(SPHERE_SIGMAS, [0.0, 1.0]), is_known=True)
        return replace(known, correlation_time=SPHERE_CORRELATION)


def _is_ranged_sphere(data: Data, blocks: Sequence[Block]) -> bool:
    sphere = satellites.lookup(data.settings.object or "") is not None
    return sphere and all(block.laser for block in blocks) and has_usual_forces(data)
