"""Figures of posterior draws."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from bayespcm.plot.style import ACCENT, MAIN, axes_or_new, literal, mark_truth
from bayespcm.support.messages import listed


def intervals(
    posterior: Any,
    *,
    var_name: str = "weight",
    prob: float = 0.95,
    truth: ArrayLike | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw a forest plot: the median and equal-tailed interval of each entry of a variable.

    Parameters
    ----------
    posterior
        What `sample` or `sample_pymc` returns.
    var_name : str
        The variable of the posterior to draw, such as "weight", "r" or "noise".
    prob : float
        The probability inside each interval.
    truth : array, optional
        Known values to mark, in the shape of the variable.
    ax : Axes, optional
        The matplotlib axes to draw on. Default: a new figure.

    Examples
    --------
    >>> import numpy as np
    >>> import bayespcm as bp
    >>> design = {"condition": np.tile(range(3), 8), "run": np.repeat(range(8), 3)}
    >>> model = bp.Fixed("distinct", np.eye(3))
    >>> data = bp.simulate(model, [0.5], **design, seed=0)
    >>> ax = bp.plot.intervals(bp.sample(data, model, draws=500, seed=0), truth=[[0.5]])
    """
    names, draws = _entries(posterior, var_name)
    lower, median, upper = np.quantile(draws, [(1 - prob) / 2, 0.5, (1 + prob) / 2], axis=(0, 1))
    ax, places = axes_or_new(ax), np.arange(len(names))
    ax.hlines(places, lower, upper, color=MAIN, linewidth=2.5)
    ax.plot(median, places, "o", color=MAIN, markerfacecolor="white")
    if truth is not None:
        mark_truth(np.ravel(truth).tolist(), ax)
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
        What `sample` or `sample_pymc` returns.
    var_name : str
        The variable of the posterior to draw, such as "weight", "r" or "noise".
    ax : Axes, optional
        The matplotlib axes to draw on. Default: a new figure.

    Examples
    --------
    >>> import numpy as np
    >>> import bayespcm as bp
    >>> design = {"condition": np.tile(range(3), 8), "run": np.repeat(range(8), 3)}
    >>> model = bp.Fixed("distinct", np.eye(3))
    >>> data = bp.simulate(model, [0.5], **design, seed=0)
    >>> ax = bp.plot.trace(bp.sample(data, model, draws=500, seed=0))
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


def rank(posterior: Any, *, entry: str, ax: Axes | None = None) -> Axes:
    """Draw a histogram per chain of one quantity's ranks. Chains that have mixed are all flat.

    Parameters
    ----------
    posterior
        What `sample` or `sample_pymc` returns.
    entry : str
        The quantity, named as in the rows of `summarize`.
    ax : Axes, optional
        The matplotlib axes to draw on. Default: a new figure.

    Examples
    --------
    >>> import numpy as np
    >>> import bayespcm as bp
    >>> design = {"condition": np.tile(range(3), 8), "run": np.repeat(range(8), 3)}
    >>> model = bp.Fixed("distinct", np.eye(3))
    >>> data = bp.simulate(model, [0.5], **design, seed=0)
    >>> posterior = bp.sample(data, model, draws=500, seed=0)
    >>> ax = bp.plot.rank(posterior, entry="weight[subject_1, distinct]")
    """
    draws, ax = _entry(posterior, entry), axes_or_new(ax)
    ranks = (draws.ravel().argsort().argsort().reshape(draws.shape) + 0.5) / draws.size
    for chain, own in enumerate(ranks):
        heights, edges = np.histogram(own, 20, (0, 1), density=True)
        ax.bar(edges[:-1], 0.45 * heights, 0.05, chain, align="edge", color=MAIN, edgecolor="white")
        ax.axhline(chain + 0.45, color="black", linewidth=0.8, linestyle="--")
    ax.set_yticks(np.arange(len(ranks)) + 0.2, [f"chain {c}" for c in range(len(ranks))])
    ax.set_xlabel(f"rank of {literal([entry])[0]} among all draws")
    return ax


def pair(posterior: Any, *, x: str, y: str, ax: Axes | None = None) -> Axes:
    """Plot the posterior draws of two quantities against each other, with any divergences in red.

    Parameters
    ----------
    posterior
        What `sample` or `sample_pymc` returns.
    x, y : str
        The two quantities, named as in the rows of `summarize`.
    ax : Axes, optional
        The matplotlib axes to draw on. Default: a new figure.

    Examples
    --------
    >>> import numpy as np
    >>> import bayespcm as bp
    >>> design = {"condition": np.tile(range(3), 8), "run": np.repeat(range(8), 3)}
    >>> model = bp.Fixed("distinct", np.eye(3))
    >>> data = bp.simulate(model, [0.5], **design, seed=0)
    >>> posterior = bp.sample(data, model, draws=500, seed=0)
    >>> ax = bp.plot.pair(posterior, x="weight[subject_1, distinct]", y="noise[subject_1]")
    """
    first, second = (_entry(posterior, entry).ravel() for entry in (x, y))
    ax = axes_or_new(ax)
    ax.scatter(first, second, s=4, color=MAIN, alpha=0.3, linewidths=0)
    if "sample_stats" in posterior:
        diverged = posterior["sample_stats"]["diverging"].values.ravel()
        ax.scatter(first[diverged], second[diverged], s=14, color=ACCENT)
    ax.set(xlabel=literal([x])[0], ylabel=literal([y])[0])
    return ax


def predictive(check: Any, *, prob: float = 0.95, ax: Axes | None = None) -> Axes:
    """Draw each entry of the crossvalidated G against its predictive interval, as group means.

    Parameters
    ----------
    check
        What `predictive_check` returns.
    prob : float
        The probability inside each equal-tailed interval.
    ax : Axes, optional
        The matplotlib axes to draw on. Default: a new figure.

    Examples
    --------
    >>> import numpy as np
    >>> import bayespcm as bp
    >>> design = {"condition": np.tile(range(3), 8), "run": np.repeat(range(8), 3)}
    >>> model = bp.Fixed("distinct", np.eye(3))
    >>> data = bp.simulate(model, [0.5], **design, seed=0)
    >>> posterior = bp.sample(data, model, draws=500, seed=0)
    >>> ax = bp.plot.predictive(bp.predictive_check(data, posterior, seed=0))
    """
    entries = (..., *np.triu_indices(check.observed.shape[1]))
    observed, replicated = (
        G.mean("subject").values[entries] for G in (check.observed, check.replicated)
    )
    lower, upper = np.quantile(replicated, [(1 - prob) / 2, (1 + prob) / 2], axis=0)
    ax, inside = axes_or_new(ax), (lower <= observed) & (observed <= upper)
    ax.vlines(observed, lower, upper, colors=list(np.where(inside, MAIN, ACCENT)), linewidth=2)
    ax.axline((observed[0], observed[0]), slope=1, color="black", linewidth=0.8)
    ax.set(xlabel="crossvalidated G", ylabel=f"{100 * prob:g}% equal-tailed predictive interval")
    return ax


def _entry(posterior: Any, entry: str) -> np.ndarray:
    from bayespcm.graph.draws import select
    from bayespcm.inference.posterior import entries, entry_names

    draws = select(posterior, entry.partition("[")[0])
    names = entry_names(draws)
    if entry not in names:
        raise ValueError(f"There is no entry {entry!r}. Choose from {listed(names)}.")
    return entries(draws)[:, :, names.index(entry)]


def _entries(posterior: Any, var_name: str) -> tuple[list[str], np.ndarray]:
    # Imported here so that the other figures need neither ArviZ nor PyTensor.
    from bayespcm.graph.draws import draws_of, select
    from bayespcm.inference.posterior import entries, entry_names

    # A PyMC model of one's own may have no weights. Its free variables then take their place.
    own = "free_variables" in (found := draws_of(posterior)).attrs and "weight" not in found
    draws = select(posterior, None if own and var_name == "weight" else var_name)
    names = [
        name[len(var_name) + 1 : -1] if name.startswith(f"{var_name}[") else name
        for name in entry_names(draws)
    ]
    return literal(names), entries(draws)
