"""The impact that ends a propagation."""

import numpy as np

from fitting.inputs.center import primary_of
from fitting.jobs.propagate import Departure
from fitting.results.impact import Impact
from jaxorb.models.primary import Primary
from jaxorb.propagation import failure, struck_body
from jaxorb.solvers.segments import Status
from jaxorb.trajectory import Trajectory


def impact_of(start: Departure, trajectory: Trajectory) -> Impact | None:
    """None if the run is whole. Raises `PropagationError` if it stopped for another reason."""
    statuses, reference = np.asarray(trajectory.legs.status), start.reference
    if not np.isin(statuses, [Status.SUCCESS, Status.UNSUITED, Status.IMPACT]).all():
        raise failure(trajectory, start.model)
    if Status.IMPACT not in statuses:
        return None
    time = float(np.asarray(trajectory.legs.edges)[np.argmax(statuses == Status.IMPACT), -1])
    position = np.asarray(trajectory.state(np.array([time])))[0, :3]
    name = struck_body(trajectory, start.model)
    body = (
        primary_of(start.data.settings, reference.center)
        if name == start.model.body.name
        else Primary.named(name)
    )
    return Impact.at(reference, body, time, position)
