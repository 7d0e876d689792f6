"""Figures of model comparisons."""

import numpy as np
import pandas as pd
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
    hidden = (comparison.null, comparison.ceiling)
    ax = bars(comparison.log_bf[[m for m in comparison.log_bf if m not in hidden]], subjects, ax)
    if comparison.lower_ceiling is not None and comparison.upper_ceiling is not None:
        lower, upper = comparison.lower_ceiling.mean(), comparison.upper_ceiling.mean()
        ax.axhspan(lower, upper, color=MUTED, alpha=0.4, label="noise ceiling (mean)")
    ax.set_ylabel(f"log Bayes factor against {literal([comparison.null])[0]}")
    if ax.get_legend_handles_labels()[0]:
        ax.legend(frameon=False, loc="lower left", bbox_to_anchor=(0, 1), ncols=2)
    return ax


def correlation_profile(
    profile: pd.DataFrame, *, subjects: bool = True, ax: Axes | None = None
) -> Axes:
    """Draw the log-likelihood along r, relative to the r that is best on average.

    Parameters
    ----------
    profile
        What `profile_correlation` returns.
    subjects : bool
        Add a thin line per subject.
    ax : Axes, optional
    """
    ax, relative = axes_or_new(ax), profile.sub(profile[profile.mean().idxmax()], axis=0)
    r, mean, error = profile.columns.to_numpy(float), relative.mean(), relative.sem().fillna(0)
    if subjects and len(profile) > 1:
        ax.plot(r, relative.to_numpy().T, color=MUTED, linewidth=0.5)
    ax.fill_between(r, mean - error, mean + error, color=MAIN, alpha=0.25, linewidth=0)
    ax.plot(r, mean.to_numpy(), color=MAIN, linewidth=2.5)
    ax.set(xlabel="correlation r", ylabel="log-likelihood, less that at the best r")
    return ax


def bars(table: pd.DataFrame, subjects: bool, ax: Axes | None) -> Axes:
    """Draw the mean and standard error of each column of a table with a row per subject."""
    ax, places = axes_or_new(ax), np.arange(table.shape[1])
    ax.bar(places, table.mean(), 0.6, yerr=table.sem().fillna(0), color=MAIN, alpha=0.85, zorder=2)
    if subjects and len(table) > 1:
        offsets = np.linspace(-0.22, 0.22, len(table))[:, None]
        style: dict = {"s": 14, "c": "white", "edgecolors": "black", "linewidths": 0.7, "zorder": 3}
        ax.scatter(
            (places + offsets).ravel(), table.to_numpy().ravel(), label="single subjects", **style
        )
    ax.axhline(0, color="black", linewidth=0.8)
    crowded = sum(len(str(label)) + 2 for label in table) > 50
    ax.set_xticks(
        places, literal(table), rotation=30 * crowded, ha="right" if crowded else "center"
    )
    ax.set_xlim(-0.8, len(places) - 0.2)
    return ax
