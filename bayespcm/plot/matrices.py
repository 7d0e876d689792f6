"""Figures of matrices over conditions."""

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from bayespcm.plot.style import axes_or_new, literal

_MOST_TICKS = 16


def second_moment(G: ArrayLike, *, limit: float | None = None, ax: Axes | None = None) -> Axes:
    """Draw a second moment matrix, with white at 0.

    Parameters
    ----------
    G : square array, DataFrame or DataArray
        A DataArray with a subject dim is averaged over subjects.
    limit : float, optional
        The value at the end of the colour scale. Default: the largest entry.
    ax : Axes, optional
    """
    frame = labelled(G)
    limit = limit or float(np.nanmax(np.abs(frame.to_numpy()))) or 1.0
    return _image(frame, ax, "RdBu_r", -limit, limit)


def labelled(matrix: ArrayLike) -> pd.DataFrame:
    """Return one square matrix with its labels."""
    if isinstance(matrix, xr.DataArray):
        matrix = matrix.mean("subject") if "subject" in matrix.dims else matrix
        matrix = matrix.to_pandas() if matrix.ndim == 2 else matrix.values
    shape = np.shape(matrix)
    if len(shape) != 2 or shape[0] != shape[1]:
        raise ValueError(f"The matrix has shape {shape}. Select or average to one square matrix.")
    return matrix if isinstance(matrix, pd.DataFrame) else pd.DataFrame(np.asarray(matrix))


def _image(frame: pd.DataFrame, ax: Axes | None, colours: str, low: float, high: float) -> Axes:
    ax = axes_or_new(ax, frame=True)
    image = ax.imshow(frame.to_numpy(), cmap=colours, vmin=low, vmax=high, interpolation="nearest")
    ticks = np.arange(0, len(frame), -(-len(frame) // _MOST_TICKS))
    labels = literal(frame.index[ticks])
    ax.set_xticks(ticks, labels, rotation=90 * (sum(map(len, labels)) > 16))
    ax.set_yticks(ticks, labels)
    ax.figure.colorbar(image, ax=ax, shrink=0.75)
    return ax
