"""Which channels, conditions and runs to keep: those that are usable, and those asked for."""

from collections.abc import Iterator, Set
from typing import Any

import numpy as np

from bayespcm.data.labels import Labels, plain, positions
from bayespcm.support.messages import listed, warn

# A run of zeros counts as lost signal if the channel's other zeros make it less likely than this.
_CHANCE = 1e-3


def labels_among(wanted: Any, labels: Labels, kind: str, owner: str) -> np.ndarray:
    """Flag the labels that are wanted, which are all of them for None."""
    if wanted is None:
        return np.ones(len(labels), dtype=bool)
    alone = isinstance(wanted, str) or not np.iterable(wanted)
    alone = alone or (isinstance(wanted, tuple) and wanted in labels)
    given = [plain(label) for label in ([wanted] if alone else wanted)]
    places = positions(given, labels)
    if None in places or not given:
        missing = (label for label, place in zip(given, places, strict=True) if place is None)
        cause = f"there is no {kind} {listed(missing)}" if given else f"no {kind} is selected"
        raise ValueError(f"{owner}: {cause}. Choose from {listed(labels)}.")
    return np.isin(np.arange(len(labels)), np.array(places))


def columns_among(wanted: Any, channels: np.ndarray, count: int, owner: str) -> np.ndarray:
    """Return the places, among the kept `channels`, of some of the `count` that were given."""
    if wanted is None or isinstance(wanted, slice):
        wanted = range(count)[wanted or slice(None)]
    given = np.ravel(list(wanted) if isinstance(wanted, Set | Iterator) else wanted)
    if given.dtype == bool and len(given) in (count, len(channels)):
        given = np.flatnonzero(given) if len(given) == count else channels[given]
    valid = given.dtype.kind in "iu" and ((given >= 0) & (given < count)).all()
    if not valid or not len(columns := np.flatnonzero(np.isin(channels, given))):
        raise ValueError(
            f"{owner}: `channels` must select some of the usable channels. Give whole numbers from "
            f"0 to {count - 1}, or a boolean mask of {count} values."
        )
    return columns


def usable_channels(Y: np.ndarray, run_codes: np.ndarray, owner: str) -> np.ndarray:
    """Return the columns of Y to keep, with a warning that counts the others.

    Constant channels and those that are zero throughout a run lie outside the brain or the field
    of view. Left in, they would count as evidence that signal and noise are small.
    """
    constant, lost = unusable_channels(Y, run_codes)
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


def unusable_channels(Y: np.ndarray, run_codes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Flag the columns that are constant, and the others that are zero throughout a run."""
    constant = ~(Y[0] != Y).any(axis=0)
    return constant, _zero_in_a_run(Y, run_codes) & ~constant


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
