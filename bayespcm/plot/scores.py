"""Figures of scored models: comparisons, families, and similarities to RDMs."""

from collections.abc import Hashable

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from bayespcm.inference.comparison import Comparison
from bayespcm.models.family import Inclusion
from bayespcm.plot.style import ACCENT, MAIN, MUTED, axes_or_new, literal
from bayespcm.rsa.comparison import SimilarityComparison
from bayespcm.rsa.evaluation import Evaluation
from bayespcm.rsa.fitting import FitOfDistances
from bayespcm.support.messages import check_choice, listed

_QUANTITIES = {
    "log_bf": "log Bayes factor for inclusion",
    "probability": "posterior probability of inclusion",
    "knock_in": "knock-in: alone, less the base",
    "knock_out": "knock-out: without, less the full model",
}
_MOST_IN_LATTICE, _MOST_NAMED = 8, 4


def evidence(comparison: Comparison, *, subjects: bool = True, ax: Axes | None = None) -> Axes:
    """Draw each model's mean log Bayes factor and its standard error, against the noise ceiling.

    Parameters
    ----------
    comparison
        What `compare` returns. The null model is the line at 0, and the ceiling model the band.
    subjects : bool
        Add a dot per subject.
    ax : Axes, optional
        The matplotlib axes to draw on. Default: a new figure.

    Examples
    --------
    >>> import numpy as np
    >>> import bayespcm as bp
    >>> design = {"condition": np.tile(range(3), 8), "run": np.repeat(range(8), 3)}
    >>> models = [bp.Fixed("null", np.eye(3)), bp.Fixed("pair", [[1, 1, 0], [1, 1, 0], [0, 0, 1]])]
    >>> data = bp.simulate(models[1], [0.3], **design, n_subjects=6, seed=0)
    >>> ax = bp.plot.evidence(bp.compare(bp.evidence(data, models), null="null"))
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
        The matplotlib axes to draw on. Default: a new figure.

    Examples
    --------
    >>> import numpy as np
    >>> import bayespcm as bp
    >>> model = bp.Correlation("hands", sets=([0, 1, 2], [3, 4, 5]), common=False)
    >>> design = {"condition": np.tile(range(6), 8), "run": np.repeat(range(8), 6)}
    >>> data = bp.simulate(model, {"variance_1": 1, "variance_2": 0.5, "r": 0.6}, **design, seed=0)
    >>> ax = bp.plot.correlation_profile(bp.profile_correlation(data, model))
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


def inclusion(
    result: Inclusion, *, quantity: str = "log_bf", subjects: bool = True, ax: Axes | None = None
) -> Axes:
    """Draw the evidence for each component: the mean over subjects, with its standard error.

    Parameters
    ----------
    result
        What ``Family.inclusion`` returns.
    quantity : {"log_bf", "probability", "knock_in", "knock_out"}
        The table of the result to draw. "knock_in" is the change in the score from adding the
        component to the base, and "knock_out" that from dropping it from the full model.
    subjects : bool
        Add a dot per subject.
    ax : Axes, optional
        The matplotlib axes to draw on. Default: a new figure.

    Examples
    --------
    >>> import bayespcm as bp
    >>> family = bp.Family(bp.factorial({"hand": list("LLRR"), "finger": [1, 2, 1, 2]}))
    >>> design = {"condition": [0, 1, 2, 3] * 6, "run": sorted([1, 2, 3, 4, 5, 6] * 4)}
    >>> data = bp.simulate(family["hand+finger"], [0.5, 0.2], **design, seed=0)
    >>> ax = bp.plot.inclusion(family.inclusion(bp.evidence(data, family)))
    """
    check_choice("quantity", quantity, _QUANTITIES)
    ax = bars(getattr(result, quantity), subjects, ax)
    ax.set_ylabel(_QUANTITIES[quantity])
    return ax


def lattice(result: Inclusion, *, ax: Axes | None = None) -> Axes:
    """Draw the models of a family from its base up, with a line wherever one component is added.

    The colour of a model is its mean log Bayes factor against the base, and the best has a ring.

    Parameters
    ----------
    result
        What ``Family.inclusion`` returns, for up to 8 components.
    ax : Axes, optional
        The matplotlib axes to draw on. Default: a new figure.

    Examples
    --------
    >>> import bayespcm as bp
    >>> family = bp.Family(bp.factorial({"hand": list("LLRR"), "finger": [1, 2, 1, 2]}))
    >>> design = {"condition": [0, 1, 2, 3] * 6, "run": sorted([1, 2, 3, 4, 5, 6] * 4)}
    >>> data = bp.simulate(family["hand+finger"], [0.5, 0.2], **design, seed=0)
    >>> ax = bp.plot.lattice(family.inclusion(bp.evidence(data, family)))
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
