"""Initial orbit determination: an a priori orbit from the observations alone."""
