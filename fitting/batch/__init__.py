"""Many fits: devices and Dask."""
