"""The formulations by name. Reading the names does not import JAX."""

FORMULATIONS = {
    "ideal": "jaxorb.rates.ideal:Ideal",
    "cowell": "jaxorb.rates.cowell:Cowell",
    "encke": "jaxorb.rates.encke:Encke",
    "equinoctial": "jaxorb.rates.equinoctial:Equinoctial",
    "gauss": "jaxorb.rates.gauss:Gauss",
    "gauss-tau": "jaxorb.rates.gauss:GaussTau",
    "gauss-chi": "jaxorb.rates.gauss:GaussChi",
    "lagrange": "jaxorb.rates.lagrange:Lagrange",
    "lagrange-tau": "jaxorb.rates.lagrange:LagrangeTau",
    "lagrange-chi": "jaxorb.rates.lagrange:LagrangeChi",
    "lagrange-epsilon": "jaxorb.rates.lagrange:LagrangeEpsilon",
    "delaunay": "jaxorb.rates.delaunay:Delaunay",
    "jacobi": "jaxorb.rates.jacobi:Jacobi",
    "brackets": "jaxorb.rates.brackets:Brackets",
    "averaged": "jaxorb.rates.averaged:Averaged",
    "ideal-cosines": "jaxorb.rates.direction_cosines:DirectionCosines",
    "ideal-euler": "jaxorb.rates.euler_angles:EulerAngles",
    "ideal-de-sitter": "jaxorb.rates.de_sitter:DeSitter",
    "ideal-rodrigues": "jaxorb.rates.rodrigues:Rodrigues",
    "ideal-apsidal": "jaxorb.rates.apsidal:Apsidal",
}
