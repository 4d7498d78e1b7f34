"""Many fits, in processes or on Dask; many orbits, from a fit's covariance or a catalogue."""
