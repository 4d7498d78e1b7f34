"""How the default fit treats a problem, beyond minimising its loss."""

from typing import Any

import equinox as eqx

from fitting.problem.correlated import ErrorKnots
from fitting.problem.processes import Carried, Processes
from jaxorb._tools.module import Module
from jaxorb._tools.table import Table
from jaxorb.model import Model


class Additions(Module):
    """What `fit` has in its model and a prepared problem lacks, since its loss would only be slower."""

    processes: Processes | None = None
    cells: int = eqx.field(static=True, default=0)
    carried: Carried | None = None
    knots: ErrorKnots | None = None
    tides: Table | None = None  #: `Tides.changes` with the ocean's share

    def added_to(self, model: Model) -> Model:
        if self.tides is None or "tides" not in model.forces:
            return model
        return eqx.tree_at(lambda own: own.forces["tides"].changes, model, self.tides)


class Strategy(Module):
    #: Residuals beyond so many robust sigmas are rejected; none if it is 0. The `loss` weighs the rest.
    reject: float = eqx.field(static=True, default=5.0)
    loss: str = eqx.field(static=True, default="squares")
    #: False: any process noise is only considered.
    estimate_processes: bool = eqx.field(static=True, default=True)
    #: Parameters that wait for the process noise, without which they would follow any fault of the model.
    late: tuple[str, ...] = eqx.field(static=True, default=())
    #: The families of biases whose priors are learned from a first fit.
    unsized: tuple[str, ...] = eqx.field(static=True, default=())
    #: The sigma, as a share of the radius or the speed, beyond which the error is no ellipsoid.
    loosest: float = eqx.field(static=True, default=3e-3)
    #: The miss of positions, as a share of the radius, at which a growing arc has lost its orbit.
    lost_orbit: float = eqx.field(static=True, default=3e-3)
    additions: Additions | None = None
    #: The noise that a fit has sized, with its Gauss-Markov part and lasting errors. Then the weights stay.
    sized: tuple[Any, Any, Any] | None = None
