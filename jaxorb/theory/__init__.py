"""Perturbation theory: orbit averages, mean elements, secular rates and invariants."""
