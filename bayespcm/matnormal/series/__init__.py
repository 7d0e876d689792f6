"""MN-RSA: pattern component models of raw time series."""
