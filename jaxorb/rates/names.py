"""The formulations by name. Reading the names does not import JAX."""

FORMULATIONS = {
    "ideal": "jaxorb.rates.ideal:Ideal",
    "cowell": "jaxorb.rates.cowell:Cowell",
}
