"""Figures of representational similarity analyses."""

from collections.abc import Hashable

import numpy as np
from matplotlib.axes import Axes

from bayespcm.plot.style import ACCENT, MAIN, MUTED, axes_or_new, literal
from bayespcm.rsa.comparison import SimilarityComparison
from bayespcm.rsa.evaluation import Evaluation
from bayespcm.rsa.fitting import FitOfDistances
from bayespcm.support.messages import listed


def similarities(
    comparison: SimilarityComparison | Evaluation, *, subjects: bool = True, ax: Axes | None = None
) -> Axes:
    """Draw each model's mean similarity and its interval, against the noise ceiling.

    Parameters
    ----------
    comparison
        What `rsa.compare` or `rsa.evaluate` returns. The null model of the first is the dashed
        line. For the second, a tick marks each model's chance level.
    subjects : bool
        Add a dot per subject.
    ax : Axes, optional
        The matplotlib axes to draw on. Default: a new figure.

    Examples
    --------
    >>> import numpy as np
    >>> import bayespcm as bp
    >>> rng = np.random.default_rng(0)
    >>> models = {"shape": rng.uniform(size=45), "colour": rng.uniform(size=45)}  # 10 conditions
    >>> rdms = models["shape"] + rng.normal(0, 0.5, size=(8, 45))  # 8 subjects
    >>> ax = bp.plot.similarities(bp.rsa.evaluate(rdms, models))
    """
    if not isinstance(comparison, SimilarityComparison | Evaluation):
        raise TypeError(f"Cannot draw a {type(comparison).__name__}. Pass it to rsa.compare first.")
    ax, table = axes_or_new(ax), comparison.table
    if comparison.lower_ceiling is not None and comparison.upper_ceiling is not None:
        lower, upper = comparison.lower_ceiling.mean(), comparison.upper_ceiling.mean()
        ax.axvspan(lower, upper, color=MUTED, alpha=0.3, linewidth=0, label="noise ceiling")
    shown = np.ones(len(table), dtype=bool)
    if isinstance(comparison, SimilarityComparison):
        shown, label = table.index != comparison.null, f"model {literal([comparison.null])[0]}"
        ax.axvline(table["mean"][~shown].item(), color=ACCENT, linestyle="--", label=label)
    else:
        ax.plot(table["chance"], range(len(table)), "|", color=ACCENT, ms=14, label="chance")
    table, places = table[shown], np.arange(shown.sum())
    if subjects:
        scores = comparison.similarity.loc[:, shown].to_numpy()
        rows = places + np.linspace(0.12, 0.3, len(scores))[:, None]
        ax.scatter(scores.ravel(), rows.ravel(), s=9, color="black", alpha=0.5, label="subjects")
    reach = np.array([table["mean"] - table["lower"], table["upper"] - table["mean"]])
    label = f"mean and {100 * comparison.prob:g}% interval"
    ax.errorbar(table["mean"], places, xerr=reach, fmt="o", color=MAIN, label=label)
    ax.set_yticks(places, literal(table.index))
    ax.set(xlabel=comparison.method.replace("_", " "), ylim=(len(places) - 0.4, -0.6))
    ax.legend(frameon=False, loc="lower left", bbox_to_anchor=(0, 1), ncols=2)
    return ax


def distance_fit(fit: FitOfDistances, model: Hashable, *, ax: Axes | None = None) -> Axes:
    """Draw the distances against those that a fitted model predicts, both averaged over subjects.

    Parameters
    ----------
    fit
        What `rsa.fit` returns.
    model : str
        The name of one of its models.
    ax : Axes, optional
        The matplotlib axes to draw on. Default: a new figure.

    Examples
    --------
    >>> import numpy as np
    >>> import bayespcm as bp
    >>> rng = np.random.default_rng(0)
    >>> models = {"shape": rng.uniform(size=45), "colour": rng.uniform(size=45)}  # 10 conditions
    >>> rdms = models["shape"] + rng.normal(0, 0.5, size=(8, 45))  # 8 subjects
    >>> ax = bp.plot.distance_fit(bp.rsa.fit(rdms, models), "shape")
    """
    if model not in fit.predicted:
        raise ValueError(f"The fit has no model {model!r}. Choose from {listed(fit.predicted)}.")
    ax, observed, predicted = axes_or_new(ax), fit.observed.mean(axis=1), fit.predicted[model]
    x = predicted.mean(axis=1)
    if fit.method.endswith("pearson"):
        x = x + observed.mean() - x.mean()
    size = float(np.clip(3000 / len(x), 2, 30))
    ax.scatter(x, observed, s=size, color=MAIN, alpha=0.7, linewidths=0)
    ax.axline((x.mean(), x.mean()), slope=1, color=MUTED, linewidth=0.8, zorder=0)
    ax.set(xlabel=f"distance predicted by {literal([model])[0]}", ylabel="measured distance")
    return ax
