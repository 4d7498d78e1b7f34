"""The parts of speed.py: the cases, the method of comparison, and one module for each program."""
