"""Formulations of the equations of motion."""
