"""Figures of posterior draws."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from bayespcm.plot.style import ACCENT, MAIN, axes_or_new, literal


def intervals(
    posterior: Any,
    *,
    var_name: str = "weight",
    prob: float = 0.95,
    truth: ArrayLike | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the median and the equal-tailed credible interval of each entry of a variable.

    Parameters
    ----------
    posterior
        What `sample` returns.
    var_name : str
    prob : float
        The mass of the interval.
    truth : array, optional
        Known values to mark, in the shape of the variable.
    ax : Axes, optional
    """
    names, draws = _entries(posterior, var_name)
    lower, median, upper = np.quantile(draws, [(1 - prob) / 2, 0.5, (1 + prob) / 2], axis=(0, 1))
    ax, places = axes_or_new(ax), np.arange(len(names))
    ax.hlines(places, lower, upper, color=MAIN, linewidth=2.5)
    ax.plot(median, places, "o", color=MAIN, markerfacecolor="white")
    if truth is not None:
        ax.plot(np.ravel(truth), places, "|", color=ACCENT, markersize=18, mew=2, label="truth")
        ax.legend(frameon=False, loc="lower left", bbox_to_anchor=(0, 1))
    ax.set_yticks(places, names)
    ax.set_ylim(len(names) - 0.5, -0.5)
    ax.set_xlabel(f"{var_name}: median and {100 * prob:g}% equal-tailed interval")
    return ax


def trace(posterior: Any, *, var_name: str = "weight", ax: Axes | None = None) -> Axes:
    """Draw the chains one after another, with a colour per entry of a variable.

    Chains that have mixed look alike, and do not drift.

    Parameters
    ----------
    posterior
        What `sample` returns.
    var_name : str
    ax : Axes, optional
    """
    names, draws = _entries(posterior, var_name)
    ax, (chains, length, _) = axes_or_new(ax), draws.shape
    lines = ax.plot(np.concatenate(draws), linewidth=0.4, alpha=0.8)
    for boundary in range(1, chains):
        ax.axvline(boundary * length, color="black", linewidth=0.8)
    ax.set_xticks((np.arange(chains) + 0.5) * length, [f"chain {c}" for c in range(chains)])
    ax.set(xlim=(0, chains * length), ylabel=var_name)
    if len(names) <= 10:
        legend = ax.legend(lines, names, frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
        for line in legend.get_lines():
            line.set_linewidth(2)
    return ax


def _entries(posterior: Any, var_name: str) -> tuple[list[str], np.ndarray]:
    # Imported here so that the other figures need neither ArviZ nor PyTensor.
    from bayespcm.bayes.summary import entries, entry_names, select

    draws = select(posterior, var_name)
    names = [name.removeprefix(f"{var_name}[").removesuffix("]") for name in entry_names(draws)]
    return literal(names), entries(draws)
