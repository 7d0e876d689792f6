"""Figures of brain maps."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from bayespcm.plot.style import axes_or_new, literal

_MOST_SLICES, _PER_ROW = 12, 6


def slices(image: Any, *, centre: float = 0.0, label: str = "", ax: Axes | None = None) -> Axes:
    """Draw up to twelve axial slices of a map, the peak's among them, with left on the left.

    For anatomy behind the map, or a surface, use nilearn's plotting.

    Parameters
    ----------
    image : 3D nibabel image
        NaN is drawn as background.
    centre : float
        The value of no effect, which is drawn white.
    label : str
        For the colour bar.
    ax : Axes, optional
    """
    from nibabel import as_closest_canonical

    upright = as_closest_canonical(image)
    values = upright.get_fdata()
    if values.ndim != 3 or not np.isfinite(values).any():
        raise ValueError("The image must be 3D and hold some finite values.")
    used = np.argwhere(np.isfinite(values))
    (x0, y0, _), (x1, y1, _), levels = used.min(axis=0), used.max(axis=0), np.unique(used[:, 2])
    chosen = np.unique(levels[np.linspace(0, len(levels) - 1, _MOST_SLICES).round().astype(int)])
    peak = np.unravel_index(np.nanargmax(values), values.shape)[2]
    chosen[np.abs(chosen - peak).argmin()] = peak
    width, height, columns = x1 - x0 + 2, y1 - y0 + 2, min(len(chosen), _PER_ROW)
    montage = np.full((-(-len(chosen) // columns) * height, columns * width), np.nan)
    ax, zooms = axes_or_new(ax), upright.header.get_zooms()
    for n, k in enumerate(chosen):
        top, left = n // columns * height + 1, n % columns * width
        montage[top : top + height - 1, left : left + width - 1] = values[
            x0 : x1 + 1, y0 : y1 + 1, k
        ].T[::-1]
        z = (upright.affine @ [(x0 + x1) / 2, (y0 + y1) / 2, k, 1])[2]
        ax.text(left - 0.4, top - 1.4, f"z = {z:.0f}", va="top", fontsize=8)
    limit = np.nanmax(np.abs(values - centre)) or 1.0
    style: dict = {"cmap": "RdBu_r", "interpolation": "nearest", "aspect": zooms[1] / zooms[0]}
    drawn = ax.imshow(montage, vmin=centre - limit, vmax=centre + limit, **style)
    ax.figure.colorbar(drawn, ax=ax, label=literal([label])[0], shrink=0.8)
    ax.set(xticks=[], yticks=[], facecolor="#c9ccd2", frame_on=True)
    ax.spines[:].set_visible(False)
    return ax
