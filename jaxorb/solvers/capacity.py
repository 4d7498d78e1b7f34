"""How much storage a run will need, judged on the host before anything is traced."""

import math

import numpy as np

from jaxorb._tools.table import padded_count
from jaxorb._tools.tracing import known
from jaxorb.model import Model

MOST_SEGMENTS = 2**21


def collocation_nodes(model: Model) -> int:
    """Nodes in a segment: a gravity field needs more, since its detail sets the segment's length."""
    return 64 if _degree(model) > 8 else 32


def expected_segments(model: Model, state: np.ndarray, seconds: float, gm: float) -> int:
    """A generous count of collocation segments, rounded up to a power of two."""
    radius, momentum = np.linalg.norm(state[:3]), np.linalg.norm(np.cross(state[:3], state[3:]))
    inverse_axis = 2 / radius - state[3:] @ state[3:] / gm
    revolutions = seconds * math.sqrt(gm * max(inverse_axis, 0.0) ** 3) / (2 * math.pi)
    eccentricity = math.sqrt(abs(1 - momentum**2 * inverse_axis / gm))
    per_revolution = -7 * math.log(max(1 - eccentricity, 1e-3))
    # At the finest tolerance the series holds the field's waves to degree 120, and the quadrature all.
    nodes_needed = max(4.2 * min(_degree(model) + 2, 122), 2.7 * _degree(model))
    per_revolution += max(1.3, nodes_needed / collocation_nodes(model))
    periods = [known(force.shortest_period()) for force in model.forces.values()]
    quickest = min((float(period) for period in periods if period is not None), default=math.inf)
    count = max(revolutions * per_revolution, 7 * seconds / quickest / collocation_nodes(model))
    return padded_count(min(count + (40 if eccentricity > 0.9 else 8), MOST_SEGMENTS), smallest=32)


def _degree(model: Model) -> int:
    return max((force.most_waves for force in model.forces.values()), default=0)
