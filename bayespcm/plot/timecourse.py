"""Figures of time courses."""

import numpy as np
from matplotlib.axes import Axes

from bayespcm.comparison.timecourse import Timecourse
from bayespcm.comparison.verdicts import PRESENT
from bayespcm.messages import check_choice, listed
from bayespcm.plot.style import MUTED, axes_or_new, literal

_LABELS = {"weight": "weight", "log_bf": "log Bayes factor", "share": "share of the reliable G"}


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
