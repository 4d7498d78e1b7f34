"""First orbits from observations alone."""
