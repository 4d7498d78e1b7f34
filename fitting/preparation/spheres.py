"""The geodetic spheres above the air, whose small forces are known better than one arc can show."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fitting import satellites, tuning
from fitting.inputs.data import Data
from fitting.measurements.base import Block
from fitting.preparation.plausibility import has_usual_forces
from fitting.problem.processes import ACCELERATIONS, Processes


def is_ranged_sphere(data: Data, blocks: Sequence[Block]) -> bool:
    sphere = satellites.lookup(data.settings.object or "") is not None
    return sphere and all(block.laser for block in blocks) and has_usual_forces(data)


def with_known_sizes(processes: Processes, data: Data, blocks: Sequence[Block]) -> Processes:
    """Those sizes are of the changes alone, so they hold only if the constant parts are unknowns too."""
    unknown = {*(data.settings.estimate or ()), *data.settings.consider}
    if not (
        is_ranged_sphere(data, blocks)
        and processes.names == ACCELERATIONS
        and unknown >= tuning.SPHERE_PRIORS.keys()
    ):
        return processes
    return replace(
        processes, known_sigmas=np.array(tuning.SPHERE_SIGMAS), correlation_time=tuning.SPHERE_CORRELATION
    )
