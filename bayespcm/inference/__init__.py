"""Fits, cross-validation, evidence and the comparison of models. None of it needs PyMC."""
