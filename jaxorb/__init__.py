"""A differentiable orbit propagator. Importing it turns on JAX's 64-bit mode."""

import os
import sys
from typing import TYPE_CHECKING

from jaxorb._tools.lazy import lazy_names

# JAX is imported only when first needed, so that reading files stays quick.
if "jax" in sys.modules:
    sys.modules["jax"].config.update("jax_enable_x64", True)
else:
    os.environ["JAX_ENABLE_X64"] = "1"

_PUBLIC = {
    "batch": ["propagate_many"],
    "body": ["Body"],
    "environment.epoch": ["Epoch"],
    "equations": ["equations_of_motion"],
    "errors": ["InputError", "JaxorbError", "JaxorbWarning", "NoAnswerError", "PropagationError"],
    "forces.base": ["AbstractForce"],
    "model": ["Model"],
    "models.checked": ["body_model", "earth_model"],
    "models.minor_planet": ["minor_planet_model"],
    "models.primary": ["Primary"],
    "orbit": ["Orbit"],
    "parameters": ["parameter"],
    "propagation": ["propagate"],
    "solvers.segments": ["Status"],
    "trajectory": ["Trajectory"],
}
__all__ = [name for names in _PUBLIC.values() for name in names]

if TYPE_CHECKING:
    from jaxorb.batch import propagate_many as propagate_many
    from jaxorb.body import Body as Body
    from jaxorb.environment.epoch import Epoch as Epoch
    from jaxorb.equations import equations_of_motion as equations_of_motion
    from jaxorb.errors import InputError as InputError
    from jaxorb.errors import JaxorbError as JaxorbError
    from jaxorb.errors import JaxorbWarning as JaxorbWarning
    from jaxorb.errors import NoAnswerError as NoAnswerError
    from jaxorb.errors import PropagationError as PropagationError
    from jaxorb.forces.base import AbstractForce as AbstractForce
    from jaxorb.model import Model as Model
    from jaxorb.models.checked import body_model as body_model
    from jaxorb.models.checked import earth_model as earth_model
    from jaxorb.models.minor_planet import minor_planet_model as minor_planet_model
    from jaxorb.models.primary import Primary as Primary
    from jaxorb.orbit import Orbit as Orbit
    from jaxorb.parameters import parameter as parameter
    from jaxorb.propagation import propagate as propagate
    from jaxorb.solvers.segments import Status as Status
    from jaxorb.trajectory import Trajectory as Trajectory
else:
    __getattr__ = lazy_names(__name__, _PUBLIC)
