"""Figures of a model family."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from bayespcm.messages import check_choice
from bayespcm.models.inclusion import Inclusion
from bayespcm.plot.scores import bars
from bayespcm.plot.style import MUTED, axes_or_new, literal

_QUANTITIES = {
    "log_bf": "log Bayes factor for inclusion",
    "probability": "posterior probability of inclusion",
    "knock_in": "knock-in: alone, less the base",
    "knock_out": "knock-out: without, less the full model",
}
_MOST_IN_LATTICE, _MOST_NAMED = 8, 4


def inclusion(
    result: Inclusion, *, quantity: str = "log_bf", subjects: bool = True, ax: Axes | None = None
) -> Axes:
    """Draw the evidence for each component: the mean over subjects, with its standard error.

    Parameters
    ----------
    result
        What ``Family.inclusion`` returns.
    quantity : {"log_bf", "probability", "knock_in", "knock_out"}
    subjects : bool
        Add a dot per subject.
    ax : Axes, optional
    """
    check_choice("quantity", quantity, _QUANTITIES)
    ax = bars(getattr(result, quantity), subjects, ax)
    ax.set_ylabel(_QUANTITIES[quantity])
    return ax


def lattice(result: Inclusion, *, ax: Axes | None = None) -> Axes:
    """Draw a family from its base up, with a line wherever one component is added.

    The colour of a model is its mean log Bayes factor against the base, and the best has a ring.

    Parameters
    ----------
    result
        What ``Family.inclusion`` returns, for up to 8 components.
    ax : Axes, optional
    """
    has = result.membership.to_numpy()
    if has.shape[1] > _MOST_IN_LATTICE:
        raise ValueError(
            f"A lattice of {len(has)} models cannot be read. Use plot.inclusion for more than "
            f"{_MOST_IN_LATTICE} components."
        )
    ax, size = axes_or_new(ax), has.sum(axis=1)
    place = np.arange(len(size)) - np.searchsorted(size, size)
    points = np.column_stack([(place + 0.5) / np.bincount(size)[size], size])
    steps = np.argwhere(np.triu((has[:, None] != has).sum(axis=2) == 1))
    ax.add_collection(LineCollection(list(points[steps]), colors=MUTED, linewidths=0.5, zorder=1))
    score = result.scores.mean().to_numpy() - result.scores.iloc[:, 0].mean()
    area = min(260, 2400 / np.bincount(size).max())
    dots = ax.scatter(points[:, 0], points[:, 1], c=score, s=area, cmap="viridis", zorder=2)
    x, y = points[score.argmax()]
    ax.scatter(x, y, s=2.2 * area, facecolors="none", edgecolors="black")
    for m, name in enumerate(literal(result.membership.index)):
        if has.shape[1] <= _MOST_NAMED or size[m] <= 1 or m == score.argmax():
            box = {"facecolor": "white", "edgecolor": "none", "pad": 1, "alpha": 0.8}
            offset: dict = {"xytext": (0, -11), "textcoords": "offset points", "bbox": box}
            label = name.replace("+", "\n+") if size[m] < has.shape[1] else name
            ax.annotate(label, tuple(points[m]), ha="center", va="top", fontsize=7, **offset)
    ax.set(xticks=[], yticks=np.unique(size), ylabel="components")
    ax.set(xlim=(0, 1), ylim=(-0.6, size.max() + 0.4))
    ax.spines["bottom"].set_visible(False)
    ax.figure.colorbar(dots, ax=ax, label="mean log Bayes factor against the base")
    return ax
