"""Readers for data and model matrices."""

from bayespcm.io.datasets import read_datasets
from bayespcm.io.matrices import read_matrix

__all__ = ["read_datasets", "read_matrix"]
