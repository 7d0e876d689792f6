"""Screening for channels that hold no measurement."""

import numpy as np

from bayespcm.messages import listed, warn

# A run of zeros counts as lost signal if the channel's other zeros make it less likely than this.
_CHANCE = 1e-3


def usable_channels(Y: np.ndarray, run_codes: np.ndarray, owner: str) -> np.ndarray:
    """Return the columns of Y to keep, with a warning that counts the others.

    Constant channels and those that are zero throughout a run lie outside the brain or the field
    of view. Left in, they would count as evidence that signal and noise are small.
    """
    constant = ~(Y[0] != Y).any(axis=0)
    lost = _zero_in_a_run(Y, run_codes) & ~constant
    kept = np.flatnonzero(~(constant | lost))
    if len(kept) == 0:
        raise ValueError(
            f"{owner}: every channel is constant or is zero throughout a run. "
            "Check the mask that selected the channels, and remove runs without data."
        )
    causes = [
        f"{bad.sum()} {cause} (column {listed(np.flatnonzero(bad))})"
        for bad, cause in [(constant, "constant"), (lost, "zero throughout a run")]
        if bad.any()
    ]
    if causes:
        warn(
            f"{owner}: dropped {Y.shape[1] - len(kept)} of {Y.shape[1]} channels: "
            f"{'; '.join(causes)}. Columns are counted from 0."
        )
    return kept


def _zero_in_a_run(Y: np.ndarray, run_codes: np.ndarray) -> np.ndarray:
    """Flag runs of zeros, except in data such as spike counts where they arise by chance."""
    zero = Y == 0
    if not zero.any():
        return np.zeros(Y.shape[1], dtype=bool)
    lengths = np.bincount(run_codes)
    blank = np.array([zero[run_codes == run].all(axis=0) for run in range(len(lengths))])
    blank_rows = lengths @ blank
    zero_rate = (zero.sum(axis=0) - blank_rows) / np.maximum(len(Y) - blank_rows, 1)
    zero_rate = np.maximum(zero_rate, np.median(zero_rate))
    return (blank_rows > 1) & (zero_rate**blank_rows < _CHANCE)
