"""The solvers by name. Reading the names does not import JAX."""

SOLVERS = {
    "collocation": "jaxorb.solvers.collocation:Collocation",
    "dopri8": "diffrax:Dopri8",
    "dopri5": "diffrax:Dopri5",
    "tsit5": "diffrax:Tsit5",
    "bulirsch-stoer": "jaxorb.solvers.bulirsch_stoer:BulirschStoer",
    "modified-midpoint": "jaxorb.solvers.modified_midpoint:ModifiedMidpoint",
    "midpoint": "diffrax:Midpoint",
    "euler": "diffrax:Euler",
}
