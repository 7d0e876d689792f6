"""A model matrix: its checks, and its alignment with the conditions of the data."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from bayespcm.data.checks import as_symmetric, check_unique
from bayespcm.data.labels import Labels, plain, positions
from bayespcm.messages import listed

# Negative eigenvalues relative to the largest. Up to the first bound they are harmless; up to the
# second they come from single precision or printed digits, and are set to 0.
_ROUNDING, _TOLERATED = 1e-13, 1e-5


@dataclass(frozen=True, eq=False)
class ModelMatrix:
    """A positive semidefinite matrix over conditions, with its labels if it has any."""

    values: np.ndarray
    labels: Labels | None
    owner: str

    @classmethod
    def of(cls, G: ArrayLike, owner: str) -> "ModelMatrix":
        """Check an array, a DataFrame or a labelled DataArray. `owner` opens every message."""
        labels = None
        if isinstance(G, xr.DataArray) and G.ndim == len(G.indexes) == 2:
            G = G.to_pandas()
        if isinstance(G, pd.DataFrame):
            labels, G = _columns_like_rows(G, owner)
        return cls(_semidefinite(as_symmetric(G, f"{owner}: G"), owner), labels, owner)

    def over(self, conditions: Labels) -> np.ndarray:
        """Return the matrix in the order of `conditions`."""
        if self.labels is None:
            if len(self.values) != len(conditions):
                raise ValueError(
                    f"{self.owner}: G has {len(self.values)} rows but the data have "
                    f"{len(conditions)} conditions ({listed(conditions)}). Give one row and "
                    "column per condition in that order, or a DataFrame labelled by condition."
                )
            return self.values
        found = positions(conditions, self.labels)
        missing = [label for label, i in zip(conditions, found, strict=True) if i is None]
        if missing:
            raise ValueError(
                f"{self.owner}: G lacks the condition {listed(missing)}; its labels are "
                f"{listed(self.labels)}. Add or rename them, or pass a bare array, which follows "
                "the sorted conditions."
            )
        order = np.array(found)
        return self.values[np.ix_(order, order)]


def _columns_like_rows(frame: pd.DataFrame, owner: str) -> tuple[Labels, np.ndarray]:
    rows, columns = ([plain(label) for label in axis] for axis in frame.axes)
    check_unique(rows, f"row labels in G of {owner}")
    order = positions(rows, columns)
    if len(rows) != len(columns) or None in order:
        raise ValueError(
            f"{owner}: the rows of G are labelled {listed(rows)} but its columns "
            f"{listed(columns)}. Label both with the conditions, or pass a bare array."
        )
    return tuple(rows), frame.to_numpy()[:, np.array(order)]


def _semidefinite(G: np.ndarray, owner: str) -> np.ndarray:
    try:
        # A factorisation proves the usual case several times faster than eigenvalues do.
        np.linalg.cholesky(G + _ROUNDING * G.trace() * np.eye(len(G)))
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(G)
    else:
        return G
    if values[0] < -_TOLERATED * values[-1]:
        remedy = (
            "Its diagonal is 0, so it looks like a dissimilarity matrix D: convert it with "
            "G = -H @ D @ H / 2, where H = I - 1/K."
            if not G.diagonal().any()
            else "Check the matrix. If it is a noisy or rounded estimate, set its negative "
            "eigenvalues to 0: w, V = np.linalg.eigh(G); G = (V * w.clip(0)) @ V.T"
        )
        raise ValueError(
            f"{owner}: G is not positive semidefinite; its eigenvalues run from {values[0]:.3g} "
            f"to {values[-1]:.3g}. {remedy}"
        )
    return as_symmetric((vectors * values.clip(0)) @ vectors.T, owner)
