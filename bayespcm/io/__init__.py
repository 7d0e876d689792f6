"""Readers for data and model matrices."""

from bayespcm.io.datasets import read_datasets
from bayespcm.io.frames import read_confounds, read_events
from bayespcm.io.matrices import read_matrix

__all__ = ["read_confounds", "read_datasets", "read_events", "read_matrix"]
