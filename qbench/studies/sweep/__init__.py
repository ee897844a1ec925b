"""Scenarios × parameter grids × policies × seeds, in this process or on Dask."""
