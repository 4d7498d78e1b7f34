"""Orbit determination on top of jaxorb."""
