"""Second moments as distances and as points in space."""

from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from bayespcm.data.checks import as_matrix, as_symmetric
from bayespcm.data.labels import align_square, plain, positions
from bayespcm.support.messages import listed


def G_to_distances(G: Any) -> Any:
    """Return the squared distances between patterns, ``D_ij = G_ii + G_jj − 2 G_ij``.

    Parameters
    ----------
    G : array, DataFrame or DataArray
        The last two axes are conditions. The result has the same type and labels.

    Examples
    --------
    >>> import bayespcm as bp
    >>> bp.G_to_distances([[1, 1, 0], [1, 1, 0], [0, 0, 1]])
    array([[0., 0., 2.],
           [0., 0., 2.],
           [2., 2., 0.]])
    """
    G, values = _square(G, "G")
    lengths = np.einsum("...ii->...i", values)
    return _like(G, lengths[..., :, None] + lengths[..., None, :] - values - values.mT)


def pair_distances(G: np.ndarray) -> np.ndarray:
    """Return the squared distances of (..., K, K) matrices as upper triangles by rows."""
    first, second = pairs(G.shape[-1])
    lengths = np.einsum("...ii->...i", G)
    return lengths[..., first] + lengths[..., second] - 2 * G[..., first, second]


@lru_cache(maxsize=4)
def pairs(size: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the two conditions of each entry of an upper triangle by rows."""
    first, second = np.triu_indices(size, 1)
    first.flags.writeable = second.flags.writeable = False
    return first, second


def G_to_correlations(G: Any) -> Any:
    """Return the correlations ``G_ij / √(G_ii G_jj)``; NaN where a variance is not positive.

    Parameters
    ----------
    G : array, DataFrame or DataArray
        The last two axes are conditions. The result has the same type and labels.

    Examples
    --------
    >>> import bayespcm as bp
    >>> bp.G_to_correlations([[4, 1], [1, 1]])
    array([[1. , 0.5],
           [0.5, 1. ]])
    """
    G, values = _square(G, "G")
    variances = np.einsum("...ii->...i", values)
    lengths = np.sqrt(np.where(variances > 0, variances, np.nan))
    return _like(G, values / lengths[..., :, None] / lengths[..., None, :])


def distances_to_G(distances: Any) -> Any:
    """Turn squared distances D into the G of the patterns around their mean.

    That is ``G = −H D H / 2``, where H subtracts the mean over conditions.

    Parameters
    ----------
    distances : array, DataFrame or DataArray
        Square in its last two axes, or one upper triangle by rows. Dissimilarities that are not
        squared Euclidean distances may give an indefinite G; see `nearest_psd`.

    Examples
    --------
    >>> import bayespcm as bp
    >>> bp.distances_to_G([[0, 4], [4, 0]])
    array([[ 1., -1.],
           [-1.,  1.]])
    """
    from scipy.spatial.distance import is_valid_y, squareform  # slow to import, and seldom needed

    if np.ndim(distances) == 1 and is_valid_y(np.asarray(distances)):
        distances = squareform(np.asarray(distances, dtype=float))
    distances, D = _square(distances, "The distance matrix")
    if (np.abs(np.einsum("...ii->...i", D)) > 1e-6 * np.abs(D).max()).any():
        raise ValueError(
            "The distance matrix has a diagonal that is not 0. Pass squared distances; "
            "a matrix of similarities is a G already."
        )
    D = D - D.mean(axis=-1, keepdims=True)
    return _like(distances, (D.mean(axis=-2, keepdims=True) - D) / 2)


def nearest_psd(G: Any) -> Any:
    """Return the valid G nearest to an estimate, by setting its negative eigenvalues to 0.

    A crossvalidated estimate can have such eigenvalues, but a model's G must be positive
    semidefinite. Nearest means with the least sum of squared differences.

    Parameters
    ----------
    G : array, DataFrame or DataArray
        The last two axes are conditions. The result has the same type and labels.

    Examples
    --------
    >>> import bayespcm as bp
    >>> bp.nearest_psd([[1, 2], [2, 1]])
    array([[1.5, 1.5],
           [1.5, 1.5]])
    """
    G, values = _square(G, "G")
    if not np.isfinite(values).all():
        raise ValueError("G holds NaN or infinite values. Remove those conditions first.")
    spectrum, vectors = np.linalg.eigh((values + values.mT) / 2)
    return _like(G, vectors * np.maximum(spectrum, 0)[..., None, :] @ vectors.mT)


def mds(G: Any, *, contrast: ArrayLike | None = None) -> pd.DataFrame:
    """Place the conditions in space by classical multidimensional scaling.

    The coordinates X satisfy ``X X' = G``, negative eigenvalues apart. G is not centred first, so
    the origin is the baseline.

    Parameters
    ----------
    G : square array, DataFrame or DataArray
        A DataArray with a subject dim is averaged over subjects.
    contrast : (n_conditions, n_contrasts) array or DataFrame, optional
        Turn the space so that the first dimensions show these contrasts best.

    Returns
    -------
    DataFrame
        Condition by dimension, the largest first.

    Examples
    --------
    These squared distances put three conditions on a line.

    >>> import bayespcm as bp
    >>> bp.mds(bp.distances_to_G([1, 9, 4])).iloc[:, 0].round(2).tolist()
    [-1.33, -0.33, 1.67]
    """
    frame = one_matrix(G)
    spectrum, vectors = np.linalg.eigh(as_symmetric(frame, "G"))
    points = (vectors * np.sqrt(np.maximum(spectrum, 0)))[:, ::-1]
    if contrast is not None:
        C = _contrast(contrast, frame.index)
        points = points @ np.linalg.svd(C @ np.linalg.pinv(C) @ points)[2].T
    # Signs are arbitrary; fixing them keeps figures the same between machines.
    largest = points[np.abs(points).round(12).argmax(axis=0), np.arange(len(points))]
    dimensions = pd.RangeIndex(1, len(points) + 1, name="dimension")
    return pd.DataFrame(points * np.where(largest < 0, -1, 1), frame.index, dimensions)


def one_matrix(matrix: Any) -> pd.DataFrame:
    """Return one square matrix with its labels, averaging over any subject dim."""
    if isinstance(matrix, xr.DataArray):
        matrix = matrix.mean("subject") if "subject" in matrix.dims else matrix
        matrix = matrix.to_pandas() if matrix.ndim == 2 else matrix.values
    matrix, values = _square(matrix, "The matrix")
    if values.ndim != 2:
        raise ValueError(f"The matrix has shape {values.shape}. Select or average to one matrix.")
    return matrix if isinstance(matrix, pd.DataFrame) else pd.DataFrame(values)


def _square(matrix: Any, what: str) -> tuple[Any, np.ndarray]:
    if isinstance(matrix, pd.DataFrame):
        matrix = align_square(matrix, what)
    values = np.asarray(matrix, dtype=float)
    if values.ndim < 2 or values.shape[-1] != values.shape[-2]:
        raise ValueError(f"{what} has shape {values.shape}. Its last two axes must be conditions.")
    return matrix, values


def _like(template: Any, values: np.ndarray) -> Any:
    if isinstance(template, pd.DataFrame):
        return pd.DataFrame(values, template.index, template.columns)
    return template.copy(data=values) if isinstance(template, xr.DataArray) else values


def _contrast(contrast: Any, conditions: pd.Index) -> np.ndarray:
    C = as_matrix(contrast, "The contrast", allow_vector=True)
    if isinstance(contrast, pd.DataFrame | pd.Series):
        order = positions(list(map(plain, conditions)), list(map(plain, contrast.index)))
        if None not in order:
            return C[np.array(order)]
    elif len(C) == len(conditions):
        return C
    raise ValueError(
        f"The contrast needs a row for each condition ({listed(conditions)}), and a column for "
        "each contrast."
    )
