"""Epochs, frames, ephemerides, gravity fields and the atmosphere: tables built on the host."""
