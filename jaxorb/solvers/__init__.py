"""diffrax solvers, and the variational equations that differentiate them."""
