"""Whitened time series, reduced to each run's patterns and kept beside the draws.

A posterior of time series carries them, so that `predictive_check` can treat it as one of PCM
without estimating the noise again.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bayespcm.data.dataset import Dataset
from bayespcm.data.labels import as_index
from bayespcm.data.projection import contrasts
from bayespcm.data.study import Study

_DIMS = {
    "run_patterns": ("subject", "pattern", "pattern_channel"),
    "pattern_design": ("subject", "pattern", "pattern_condition"),
    "pattern_run": ("subject", "pattern", "one"),
}


class RunPatterns(NamedTuple):
    """``Y = design U + white noise``, with at most one row per run and condition."""

    Y: np.ndarray
    design: np.ndarray
    run: np.ndarray  # one column

    @classmethod
    def of(
        cls, Y: np.ndarray, design: np.ndarray, fixed: np.ndarray, run: np.ndarray
    ) -> "RunPatterns":
        """Reduce white rows. Many channels become a few with the same mean products."""
        each = [contrasts(Y[r], design[r], fixed[r], None) for r in run == np.unique(run)[:, None]]
        patterns = np.vstack([one.Q.T @ one.Y for one in each])
        if Y.shape[1] > len(patterns):
            values, vectors = np.linalg.eigh(patterns @ patterns.T / Y.shape[1])
            patterns = (vectors * np.sqrt(len(values) * values.clip(0))) @ vectors.T
        codes = np.repeat(np.arange(len(each)), [len(one.R) for one in each])
        return cls(patterns, np.vstack([one.R for one in each]), codes[:, None])


def packed(subjects: Sequence[RunPatterns]) -> dict[str, tuple]:
    """Return variables for ``constant_data``, with NaN where a subject has fewer entries."""
    found = {}
    for (name, dims), parts in zip(_DIMS.items(), zip(*subjects, strict=True), strict=True):
        values = np.full((len(parts), *np.max([part.shape for part in parts], axis=0)), np.nan)
        for target, part in zip(values, parts, strict=True):
            target[: part.shape[0], : part.shape[1]] = part
        found[name] = (dims, values)
    return found


def unpacked(study: Study, constants: xr.Dataset) -> Study:
    """Return the study with the stored patterns in the place of its time series."""
    if "run_patterns" not in constants:
        raise ValueError("These draws come from an earlier matnormal.sample. Sample again.")
    datasets = []
    for s, given in enumerate(study.datasets):
        Y, design, run = (
            pd.DataFrame(constants[name].values[s]).dropna(how="all").dropna(axis=1)
            for name in _DIMS
        )
        design.columns = as_index(given.conditions, "condition")
        channels = float(constants["effective_channels"][s])
        # Copies leave the mean products as they are, and make room for that many channels.
        Y = np.tile(Y, int(np.ceil(channels / Y.shape[1])))
        datasets.append(Dataset(Y, design=design, run=run[0], effective_channels=channels))
    return replace(study, datasets=tuple(datasets))
