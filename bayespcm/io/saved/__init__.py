"""The format of saved results: netCDF variables for the numbers, and JSON for how they nest."""
