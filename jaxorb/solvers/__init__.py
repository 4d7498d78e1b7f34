"""diffrax solvers, and the derivative rules that go with them."""
