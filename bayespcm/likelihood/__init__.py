"""Sufficient statistics and the compiled likelihood, on bare arrays."""
