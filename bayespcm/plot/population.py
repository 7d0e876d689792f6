"""Figures of the conclusions about a population, also over time."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import TwoSlopeNorm

from bayespcm.plot.style import ACCENT, MAIN, MUTED, axes_or_new, literal
from bayespcm.populations.plan import WANTED, Plan
from bayespcm.populations.population import Population
from bayespcm.populations.regions import RegionComparison
from bayespcm.populations.timecourse import Timecourse
from bayespcm.populations.verdicts import PRESENT
from bayespcm.support.messages import check_choice, listed

_MOST_NAMED = 30
_LABELS = {"weight": "weight", "log_bf": "log Bayes factor", "share": "share of the reliable G"}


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
    whose = "over stimuli" if population.over == "conditions" else "of the population"
    ax.set_xlabel(f"weight: mean {whose} and {100 * population.prob:g}% interval")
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
    ax.axvline(100, color=MUTED, linewidth=0.8, linestyle="--", label="ceiling")
    if population.identity is not None and population.identity["mean"].notna().all():
        ax.axvline(
            100 * population.identity["mean"].item(),
            color=ACCENT,
            linewidth=1,
            label="identity alone",
        )
        ax.legend(frameon=False, loc="lower left", bbox_to_anchor=(0, 1), ncols=2)
    ax.set_xlabel(f"share of the reliable structure (%), with {100 * population.prob:g}% interval")
    return ax


def fractions(population: Population, *, model: str | None = None, ax: Axes | None = None) -> Axes:
    """Draw each component's fraction of the signal, in the model's order, such as layer by layer.

    Filled marks are components that are present. The line is the ceiling: all of the signal.

    Parameters
    ----------
    population
        What `population` returns.
    model : str, optional
        The name of the model to draw. Default: the one with the most components.
    ax : Axes, optional
        The matplotlib axes to draw on. Default: a new figure.

    Examples
    --------
    >>> import bayespcm as bp
    >>> model = bp.Component("full", bp.factorial({"hand": list("LLRR"), "finger": [1, 2, 1, 2]}))
    >>> design = {"condition": [0, 1, 2, 3] * 6, "run": sorted([1, 2, 3, 4, 5, 6] * 4)}
    >>> data = bp.simulate(model, [0.5, 0.2, 0], **design, n_subjects=12, seed=0)
    >>> ax = bp.plot.fractions(bp.population(data, model))
    """
    model, table = _of_model(population.fractions, model)
    words, ax = population.verdicts["verdict"].to_dict(), axes_or_new(ax)
    shown = np.array([words["component", model, label, ""] == "present" for label in table.index])
    (mean, lower, upper), places = 100 * table.to_numpy().T, np.arange(len(table))
    ax.vlines(places, lower, upper, color=MAIN, linewidth=2.5)
    for own, face, label in [(shown, MAIN, "present"), (~shown, "white", "not shown to be")]:
        ax.plot(places[own], mean[own], "o", color=MAIN, mfc=face, ms=8, label=label)
    ax.axhline(0, color="black", linewidth=0.8)
    ax.axhline(100, color=MUTED, linewidth=0.8, linestyle="--", label="ceiling")
    ax.set_xticks(places, literal(table.index), rotation=30 * (len(table) > 6))
    ax.set_ylabel(f"fraction of the signal (%), with {100 * population.prob:g}% interval")
    ax.legend(frameon=False, loc="lower left", bbox_to_anchor=(0, 1), ncols=3)
    return ax


def regions(
    result: RegionComparison,
    *,
    model: str | None = None,
    show: str = "fraction",
    ax: Axes | None = None,
) -> Axes:
    """Draw each component by region, or how alike the regions are.

    More than 30 regions are sorted by the first component, and only some of them are named.

    Parameters
    ----------
    result
        What `compare_regions` returns.
    model : str, optional
        The name of the model to draw. Default: the one with the most components.
    show : {"fraction", "weight", "similarity"}
        Fractions show the geometry, and weights the strength too.
    ax : Axes, optional
        The matplotlib axes to draw on. Default: a new figure.

    Examples
    --------
    >>> import bayespcm as bp
    >>> model = bp.Component("full", bp.factorial({"hand": list("LLRR"), "finger": [1, 2, 1, 2]}))
    >>> design = {"condition": [0, 1, 2, 3] * 6, "run": sorted([1, 2, 3, 4, 5, 6] * 4)}
    >>> M1 = bp.simulate(model, [0.5, 0.2, 0], **design, n_subjects=8, seed=0)
    >>> S1 = bp.simulate(model, [0.1, 0.3, 0], **design, n_subjects=8, seed=1)
    >>> ax = bp.plot.regions(bp.compare_regions({"M1": M1, "S1": S1}, model))
    """
    check_choice("show", show, ("fraction", "weight", "similarity"))
    labels, many = result.regions, len(result.regions) > _MOST_NAMED
    named = np.unique(
        np.linspace(0, len(labels) - 1, min(len(labels), _MOST_NAMED)).round().astype(int)
    )
    if show == "similarity":
        square, ax = np.ones((len(labels),) * 2), axes_or_new(ax, frame=True)
        square[~np.eye(len(labels), dtype=bool)] = result.similarity["mean"]
        ax.figure.colorbar(ax.imshow(square, vmax=1), label="cosine of the true G")
        ax.set_xticks(named, literal(labels[named]), rotation=90)
        ax.set_yticks(named, literal(labels[named]))
        return ax
    table = _of_model(result.fractions if show == "fraction" else result.components, model)[1]
    components, ax = table.index.unique("component"), axes_or_new(ax)
    own = [table.loc[label].reindex(labels).to_numpy()[:, :3] for label in components]
    order = np.argsort(-own[0][:, 0]) if many else np.arange(len(labels))
    for k, (label, values) in enumerate(zip(literal(components), own, strict=True)):
        places = np.arange(len(labels)) + (k - (len(own) - 1) / 2) * 0.6 / len(own)
        mean, lower, upper = values[order].T
        ax.hlines(places, lower, upper, color=f"C{k}", linewidth=2 - many, alpha=1 - 0.7 * many)
        ax.plot(mean, places, "o", color=f"C{k}", markersize=5 - 3 * many, label=label)
    ax.axvline(0, color="black", linewidth=0.8)
    ax.set_yticks(named, literal(labels[order][named]))
    what = "fraction of the signal" if show == "fraction" else "weight"
    ax.set(ylim=(len(labels) - 0.5, -0.5), xlabel=f"{what}, with {100 * result.prob:g}% interval")
    if show == "fraction":
        ax.set_xlim(max(ax.get_xlim()[0], -0.5), min(ax.get_xlim()[1], 1.5))
    ax.legend(frameon=False, loc="lower left", bbox_to_anchor=(0, 1), ncols=4)
    return ax


def _of_model(table: pd.DataFrame | None, model: str | None) -> tuple[str, pd.DataFrame]:
    if table is None or table["mean"].isna().all():
        raise ValueError("There is nothing to draw: that takes components, and clear signal.")
    counts = table.index.get_level_values("model").value_counts(sort=False)
    check_choice("model", model := counts.idxmax() if model is None else model, list(counts.index))
    return model, table.loc[model]


def power(
    plan: Plan,
    *,
    model: str | None = None,
    component: Any = None,
    verdict: str = "present",
    ax: Axes | None = None,
) -> Axes:
    """Draw the chance of a verdict by people, with a line per component and number of runs.

    Parameters
    ----------
    plan
        What `plan` returns.
    model : str, optional
        The name of the model to draw. Default: the first that has components.
    component : label, optional
        The one component to draw. Default: all.
    verdict : str
        Whose chance to draw, such as "present" or "absent".
    ax : Axes, optional
        The matplotlib axes to draw on. Default: a new figure.

    Examples
    --------
    >>> import bayespcm as bp
    >>> model = bp.Component("full", bp.factorial({"hand": list("LLRR"), "finger": [1, 2, 1, 2]}))
    >>> found = bp.plan(None, model, weights=[0.3, 0.05, 0], n_people=[8, 16, 24], n_runs=[4, 8])
    >>> ax = bp.plot.power(found)
    """
    check_choice("verdict", verdict, list(plan.power))
    known = list(plan.power.index.unique("model"))
    check_choice("model", model := known[len(known) > 1] if model is None else model, known)
    table = plan.power[verdict].loc[model]
    labels = list(table.index.unique("component"))
    if component is not None and component not in labels:
        raise ValueError(f"Model {model!r} has no {component!r}. Choose from {listed(labels)}.")
    ax, runs = axes_or_new(ax), table.index.unique("n_runs")
    for k, label in enumerate(labels if component is None else [component]):
        for count, shade in zip(runs, np.linspace(1, 0.3, len(runs))[::-1], strict=True):
            own = table.loc[label].xs(count, level="n_runs")
            name = f"{literal([label])[0]}, {count} runs"
            ax.plot(own.index, own, "o-", color=f"C{k}", alpha=shade, markersize=4, label=name)
    ax.axhline(WANTED, color=MUTED, linewidth=0.8, linestyle="--")
    ax.set_xticks(table.index.unique("n_people"))
    ax.set(xlabel="people", ylabel=f'chance of the verdict "{verdict}"', ylim=(-0.02, 1.02))
    ax.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1), fontsize="small")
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


def timecourse(
    result: Timecourse, *, model: str | None = None, show: str = "weight", ax: Axes | None = None
) -> Axes:
    """Draw each component over time, or each model's share.

    Beneath the components, dots mark the times at which their verdict is "present", and a
    triangle with a bar marks the onset and its interval.

    Parameters
    ----------
    result
        What `timecourse` returns.
    model : str, optional
        The name of the model to draw. Default: all models.
    show : {"weight", "log_bf", "share"}
        Draw the components' weights, their log Bayes factors, or the models' shares.
    ax : Axes, optional
        The matplotlib axes to draw on. Default: a new figure.

    Examples
    --------
    >>> import numpy as np
    >>> import bayespcm as bp
    >>> rng, times = np.random.default_rng(0), np.arange(-10, 30) / 100
    >>> condition, run = np.tile(range(4), 10), np.repeat(range(10), 4)
    >>> signal = rng.normal(size=(12, 4, 30, 1))[:, condition] * (times >= 0.1)
    >>> data = signal + rng.normal(size=signal.shape)
    >>> epochs = [bp.Epochs(Y, times=times, condition=condition, run=run) for Y in data]
    >>> ax = bp.plot.timecourse(bp.timecourse(epochs, bp.Fixed("distinct", np.eye(4))))
    """
    check_choice("show", show, _LABELS)
    table, times = result.explained if show == "share" else result.components, result.times
    keys, known = list(table.index[:: len(times)].droplevel("time")), table.index.unique("model")
    if not keys or model not in (None, *known):
        raise ValueError(
            f"There is no {_LABELS[show]} to draw for {model or 'these models'!r}. "
            f"The models that have one: {listed(known) or 'none'}."
        )
    values = table.to_numpy().reshape(len(keys), len(times), -1)
    chosen = [
        k for k, key in enumerate(keys) if model in (None, key if show == "share" else key[0])
    ]
    ax, marker = axes_or_new(ax), "o" if len(times) < 8 else None
    for row, k in enumerate(chosen):
        (mean, lower, upper), key = values[k].T[:3], keys[k]
        alone = model is not None or len(known) == 1
        name = (
            key
            if show == "share"
            else key[1]
            if alone or key[0] == key[1]
            else "{}: {}".format(*key)
        )
        curve = values[k, :, 3] if show == "log_bf" else mean
        colour = ax.plot(times, curve, marker=marker, label=literal([name])[0])[0].get_color()
        if show != "log_bf":
            ax.fill_between(times, lower, upper, color=colour, alpha=0.2, linewidth=0)
        if show != "share":
            _mark(result, key, 0.03 + 0.035 * row, colour, ax)
    if show == "share":
        ax.set_ylim(max(ax.get_ylim()[0], -0.5), min(ax.get_ylim()[1], 1.5))
    else:
        (bottom, top), room = ax.get_ylim(), min(0.03 + 0.035 * len(chosen), 0.6)
        ax.set_ylim(bottom - (top - bottom) * room / (1 - room), top)
    ax.axhline(0, color="black", linewidth=0.8)
    if show != "weight":
        ax.axhline(PRESENT if show == "log_bf" else 1, color=MUTED, linewidth=0.8, linestyle="--")
    if times[0] < 0 < times[-1]:
        ax.axvline(0, color=MUTED, linewidth=0.8)
    interval = "" if show == "log_bf" else f", with {100 * result.prob:g}% interval"
    ax.set(xlabel="time", ylabel=_LABELS[show] + interval)
    ax.legend(frameon=False, loc="lower left", bbox_to_anchor=(0, 1), ncols=3)
    return ax


def _mark(result: Timecourse, key: tuple, height: float, colour: object, ax: Axes) -> None:
    """Mark the onset of a (model, component), and the times at which it is present."""
    times = result.times
    style: dict = {"color": colour, "transform": ax.get_xaxis_transform()}
    rows = list(result.verdicts.index[:: len(times)].droplevel("time"))
    words = result.verdicts["verdict"].to_numpy().reshape(-1, len(times))
    present = times[words[rows.index(("component", *key, ""))] == "present"]
    ax.plot(present, np.full(len(present), height), ".", markersize=4, **style)
    onset, lower, upper, _ = result.onsets.iloc[list(result.onsets.index).index(key)]
    if np.isfinite(onset):
        ax.plot([max(lower, times[0]), upper], [height] * 2, linewidth=5, alpha=0.35, **style)
        ax.plot(onset, height, "^", markersize=6, **style)
