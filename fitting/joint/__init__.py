"""Many objects and arcs in one solution, with parameters in common."""
