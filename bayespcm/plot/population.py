"""Figures of the conclusions about a population."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import TwoSlopeNorm

from bayespcm.comparison.population import Population
from bayespcm.messages import listed
from bayespcm.plot.style import MAIN, MUTED, axes_or_new, literal


def weights(population: Population, *, model: str | None = None, ax: Axes | None = None) -> Axes:
    """Draw each component's weight in the population, with its verdict and the single subjects.

    Parameters
    ----------
    population
        What `population` returns.
    model : str, optional
        The name of the model whose components to draw. Default: all models.
    ax : Axes, optional
        The matplotlib axes to draw on. Default: a new figure.

    Examples
    --------
    >>> import bayespcm as bp
    >>> model = bp.Component("full", bp.factorial({"hand": list("LLRR"), "finger": [1, 2, 1, 2]}))
    >>> design = {"condition": [0, 1, 2, 3] * 6, "run": sorted([1, 2, 3, 4, 5, 6] * 4)}
    >>> data = bp.simulate(model, [0.5, 0.2, 0], **design, n_subjects=12, seed=0)
    >>> ax = bp.plot.weights(bp.population(data, model))
    """
    table, own = population.components, population.weights
    if not len(table) or model not in (None, *(known := table.index.unique("model"))):
        raise ValueError(
            f"There are no weights to draw for {model or 'these models'!r}. Only fixed, component "
            f"and correlation models have them: {listed(table.index.unique('model')) or 'none'}."
        )
    judged = population.verdicts["verdict"].to_dict()
    table = table.assign(verdict=[judged["component", *key, ""] for key in table.index])
    if model is None and len(known) > 1:
        table = table.set_axis([f"{name}: {label}" for name, label in table.index])
    else:
        table, own = table.loc[model or known[0]], own[model or known[0]]
    ax = forest(table.iloc[:, :3], own.to_numpy(), ax, table["verdict"])
    ax.set_xlabel(f"weight: mean of the population and {100 * population.prob:g}% interval")
    return ax


def shares(population: Population, *, ax: Axes | None = None) -> Axes:
    """Draw the share of the population's G that each model explains, with its interval.

    Parameters
    ----------
    population
        What `population` returns.
    ax : Axes, optional
        The matplotlib axes to draw on. Default: a new figure.

    Examples
    --------
    >>> import numpy as np
    >>> import bayespcm as bp
    >>> design = {"condition": np.tile(range(3), 8), "run": np.repeat(range(8), 3)}
    >>> models = [bp.Fixed("null", np.eye(3)), bp.Fixed("pair", [[1, 1, 0], [1, 1, 0], [0, 0, 1]])]
    >>> data = bp.simulate(models[1], [0.3], **design, n_subjects=6, seed=0)
    >>> ax = bp.plot.shares(bp.population(data, models))
    """
    if population.explained["mean"].isna().all():
        raise ValueError("The shares are withheld, so there are none to draw. `notes` says why.")
    ax = forest(100 * population.explained, None, ax)
    ax.axvline(100, color=MUTED, linewidth=0.8, linestyle="--")
    ax.set_xlabel(f"share of the reliable structure (%), with {100 * population.prob:g}% interval")
    return ax


def forest(
    table: pd.DataFrame, own: np.ndarray | None, ax: Axes | None, verdicts: Iterable[str] = ()
) -> Axes:
    """Draw rows of a mean and two bounds, over any (n_subjects, n_rows) single values."""
    ax, places = axes_or_new(ax), np.arange(len(table))
    mean, lower, upper = table.to_numpy()[:, :3].T
    if own is not None:
        heights = places + np.linspace(-0.28, 0.28, len(own))[:, None]
        style: dict = {"s": 14, "color": MUTED, "alpha": 0.6, "linewidths": 0}
        ax.scatter(own.ravel(), heights.ravel(), label="single subjects", **style)
        ax.legend(frameon=False, loc="lower left", bbox_to_anchor=(0, 1), ncols=2)
    ax.axvline(0, color="black", linewidth=0.8)
    ax.hlines(places, lower, upper, color=MAIN, linewidth=3, zorder=3)
    ax.plot(mean, places, "o", color=MAIN, markerfacecolor="white", zorder=4)
    ax.set_yticks(places, literal(table.index))
    for place, word in enumerate(verdicts):
        ax.text(1.02, place, word, transform=ax.get_yaxis_transform(), va="center")
    ax.set_ylim(len(table) - 0.5, -0.5)
    return ax


def evidence_by_region(
    log_bf: pd.DataFrame, verdicts: pd.DataFrame, *, ax: Axes | None = None
) -> Axes:
    """Draw regions by components in the colour of their log Bayes factor, marked with verdicts."""
    ax, norm = axes_or_new(ax, frame=True), TwoSlopeNorm(0, -6, 9)
    shown = ax.imshow(log_bf.to_numpy(float), cmap="RdBu_r", norm=norm, aspect="auto")
    style: dict = {"markerfacecolor": "white", "color": "black", "markersize": 6}
    for word, marker in [("present", "o"), ("unspecific", "x"), ("absent", "_")]:
        rows, columns = np.nonzero((verdicts == word).to_numpy())
        ax.plot(columns, rows, marker, label=word, **style)
    ax.set_xticks(range(log_bf.shape[1]), literal(log_bf.columns), rotation=30, ha="right")
    ax.set_yticks(range(len(log_bf)), literal(log_bf.index))
    ax.set_ylabel("region")
    ax.legend(frameon=False, loc="lower left", bbox_to_anchor=(0, 1), ncols=2)
    shrink = min(1, 12 / len(log_bf))
    ax.figure.colorbar(shown, label="log Bayes factor", extend="both", shrink=shrink, anchor=(0, 1))
    return ax
