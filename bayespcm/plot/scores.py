"""Figures of model comparisons."""

import numpy as np
from matplotlib.axes import Axes

from bayespcm.comparison.bayes_factors import Comparison
from bayespcm.plot.style import MAIN, MUTED, axes_or_new, literal


def evidence(comparison: Comparison, *, subjects: bool = True, ax: Axes | None = None) -> Axes:
    """Draw each model's mean log Bayes factor and its standard error, against the noise ceiling.

    Parameters
    ----------
    comparison
        What `compare` returns. The null model is the line at 0, and the ceiling model the band.
    subjects : bool
        Add a dot per subject.
    ax : Axes, optional
    """
    ax = axes_or_new(ax)
    shown = [m for m in comparison.table.index if m not in (comparison.null, comparison.ceiling)]
    table, places = comparison.table.loc[shown], np.arange(len(shown))
    errors = table["se_log_bf"].fillna(0)
    ax.bar(places, table["mean_log_bf"], 0.6, yerr=errors, color=MAIN, alpha=0.85, zorder=2)
    if subjects and len(comparison.log_bf) > 1:
        offsets = np.linspace(-0.22, 0.22, len(comparison.log_bf))[:, None]
        dots = comparison.log_bf[shown].to_numpy().ravel()
        style: dict = {"s": 14, "c": "white", "edgecolors": "black", "linewidths": 0.7, "zorder": 3}
        ax.scatter((places + offsets).ravel(), dots, label="single subjects", **style)
    if comparison.lower_ceiling is not None and comparison.upper_ceiling is not None:
        lower, upper = comparison.lower_ceiling.mean(), comparison.upper_ceiling.mean()
        ax.axhspan(lower, upper, color=MUTED, alpha=0.4, label="noise ceiling (mean)")
    ax.axhline(0, color="black", linewidth=0.8)
    crowded = sum(len(str(model)) + 2 for model in shown) > 50
    ax.set_xticks(
        places, literal(shown), rotation=30 * crowded, ha="right" if crowded else "center"
    )
    ax.set_xlim(-0.8, len(shown) - 0.2)
    ax.set_ylabel(f"log Bayes factor against {literal([comparison.null])[0]}")
    if ax.get_legend_handles_labels()[0]:
        ax.legend(frameon=False, loc="lower left", bbox_to_anchor=(0, 1), ncols=2)
    return ax
