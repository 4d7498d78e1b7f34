"""Real fits as whole processes, beside Orekit."""

FITS: dict = {}
