"""Draws of G over many conditions, which are kept in the space of the features.

A posterior holds the small ``feature_G`` and an orthonormal ``feature_basis`` N. Its ``G`` is
``N feature_G N'``, computed only for the entries that someone reads.
"""

from collections.abc import Mapping

import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

from bayespcm.data.study import MATRIX_DIMS, Study

SMALL, BASIS = "feature_G", "feature_basis"


def in_features(draws: xr.Dataset, study: Study) -> tuple[xr.Dataset, dict[str, xr.DataArray]]:
    """Rename the G of a study whose conditions are features, and return it with any basis."""
    if study.features is None:
        return draws, {}
    draws = draws.rename(G=SMALL, condition="feature", condition_2="feature_2")
    return draws, {
        BASIS: xr.DataArray(study.features[0], [study.condition_index, draws["feature"]])
    }


def with_G(groups: Mapping[str, xr.Dataset]) -> dict[str, xr.Dataset]:
    """Add ``G`` to each group that holds it in the space of the features."""
    found = dict(groups)
    for name, draws in groups.items():
        if SMALL in draws and BASIS in groups.get("constant_data", ()):
            basis, small = groups["constant_data"][BASIS], draws[SMALL]
            small = small.transpose(..., "feature", "feature_2")
            G = indexing.LazilyIndexedArray(_Expanded(small.values, basis.values))
            found[name] = draws.assign(G=((*small.dims[:-2], *MATRIX_DIMS[1:]), G)).assign_coords(
                {dim: basis.indexes["condition"].rename(dim) for dim in MATRIX_DIMS[1:]}
            )
    return found


def without_G(draws: xr.Dataset) -> xr.Dataset:
    """Drop what `with_G` adds, which may not fit on any disk."""
    return draws.drop_dims(MATRIX_DIMS[1:], errors="ignore") if SMALL in draws else draws


class _Expanded(BackendArray):
    def __init__(self, small: np.ndarray, basis: np.ndarray) -> None:
        self.small, self.basis = small, basis
        self.shape, self.dtype = (*small.shape[:-2], len(basis), len(basis)), small.dtype

    def __getitem__(self, key: indexing.ExplicitIndexer) -> np.ndarray:
        support = indexing.IndexingSupport.OUTER
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._entries)

    def _entries(self, key: tuple) -> np.ndarray:
        places = [np.arange(size)[part] for size, part in zip(self.shape, key, strict=True)]
        *leading, rows, columns = map(np.atleast_1d, places)
        G = self.basis[rows] @ self.small[np.ix_(*leading)] @ self.basis[columns].T
        return G.reshape([size for each in places for size in each.shape])
