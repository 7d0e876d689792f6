"""Figures of decoding results, and of a fitted haemodynamic response."""

from collections.abc import Hashable
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes

from bayespcm.item.design import Response, Shape, kernel_of
from bayespcm.plot.style import ACCENT, MAIN, MUTED, axes_or_new, literal
from bayespcm.support.messages import listed

if TYPE_CHECKING:
    from bayespcm.item.decoding import Decoding

_MOST_ANNOTATED = 12


def confusion(decoding: "Decoding", *, ax: Axes | None = None) -> Axes:
    """Draw how often each class was taken for each other one.

    Parameters
    ----------
    decoding
        What `item.decode` returns for classes.
    ax : Axes, optional
        The matplotlib axes to draw on. Default: a new figure.

    Examples
    --------
    >>> import numpy as np
    >>> import pandas as pd
    >>> import bayespcm as bp
    >>> rng, events = np.random.default_rng(0), pd.DataFrame({"trial_type": ["face", "house"] * 8})
    >>> signal = np.tile(rng.normal(0, 0.3, size=(2, 20)), (8, 1))  # 16 trials by 20 voxels
    >>> runs = [bp.item.Trials(rng.normal(signal), np.eye(16), events) for _ in range(4)]
    >>> ax = bp.plot.confusion(bp.item.decode(runs))
    """
    counts = decoding.confusion
    if counts is None:
        raise ValueError("A reconstruction has no confusion matrix. Use plot.reconstruction.")
    ax, shares = axes_or_new(ax, frame=True), counts.div(counts.sum(axis=1), axis=0).to_numpy()
    image = ax.imshow(shares, vmin=0, vmax=1, cmap="Blues")
    ax.figure.colorbar(image, ax=ax, label="proportion of the true class", shrink=0.8)
    for i, j in np.argwhere(shares > 0) if len(counts) <= _MOST_ANNOTATED else ():
        colour = "white" if shares[i, j] > 0.55 else "black"
        ax.text(j, i, str(counts.iloc[i, j]), ha="center", va="center", color=colour)
    ax.set_xticks(range(len(counts)), literal(counts.columns), rotation=45, ha="right")
    ax.set_yticks(range(len(counts)), literal(counts.index))
    ax.set(xlabel="predicted", ylabel="true")
    return ax


def reconstruction(
    decoding: "Decoding", *, variable: Hashable | None = None, ax: Axes | None = None
) -> Axes:
    """Draw a variable and its reconstruction over the trials, with a line between runs.

    Parameters
    ----------
    decoding
        What `item.decode` returns for continuous variables.
    variable : str, optional
        The name of the decoded variable to draw. Default: the first.
    ax : Axes, optional
        The matplotlib axes to draw on. Default: a new figure.

    Examples
    --------
    >>> import numpy as np
    >>> import pandas as pd
    >>> import bayespcm as bp
    >>> rng = np.random.default_rng(0)
    >>> events = pd.DataFrame({"trial_type": "grating", "contrast": np.linspace(0, 1, 16)})
    >>> signal = np.outer(events["contrast"], rng.normal(size=20))  # 16 trials by 20 voxels
    >>> runs = [bp.item.Trials(rng.normal(signal), np.eye(16), events) for _ in range(4)]
    >>> ax = bp.plot.reconstruction(bp.item.decode(runs, target="contrast"))
    """
    if decoding.confusion is not None:
        raise ValueError("Classes have no reconstruction. Use plot.confusion.")
    known = decoding.outputs.columns
    variable = known[0] if variable is None else variable
    if variable not in known:
        raise ValueError(f"There is no variable {variable!r}. Choose from {listed(known)}.")
    ax, runs = axes_or_new(ax), decoding.outputs.index.codes[0]
    for edge in np.flatnonzero(np.diff(runs)):
        ax.axvline(edge + 0.5, color=MUTED, linewidth=0.6)
    ax.plot(decoding.truth[variable].to_numpy(), color=ACCENT, linewidth=1, label="true")
    label = f"reconstructed, r = {decoding.run_scores[variable].mean():.2f}"
    ax.plot(decoding.outputs[variable].to_numpy(), color=MAIN, linewidth=1, label=label)
    ax.set(xlabel="trial", ylabel=literal([variable])[0])
    ax.legend(frameon=False, loc="lower left", bbox_to_anchor=(0, 1), ncols=2)
    return ax


def permutations(decoding: "Decoding", *, ax: Axes | None = None) -> Axes:
    """Draw the scores with shuffled targets, and the real one.

    Parameters
    ----------
    decoding
        What `item.decode` returns with ``permutations``.
    ax : Axes, optional
        The matplotlib axes to draw on. Default: a new figure.

    Examples
    --------
    >>> import numpy as np
    >>> import pandas as pd
    >>> import bayespcm as bp
    >>> rng, events = np.random.default_rng(0), pd.DataFrame({"trial_type": ["face", "house"] * 8})
    >>> signal = np.tile(rng.normal(0, 0.3, size=(2, 20)), (8, 1))  # 16 trials by 20 voxels
    >>> runs = [bp.item.Trials(rng.normal(signal), np.eye(16), events) for _ in range(4)]
    >>> ax = bp.plot.permutations(bp.item.decode(runs, permutations=20))
    """
    if not len(decoding.null_scores):
        raise ValueError("There was no permutation test. Decode with permutations=1000.")
    ax = axes_or_new(ax)
    ax.hist(decoding.null_scores, bins="auto", color=MUTED, label="shuffled within runs")
    ax.axvline(decoding.score, color=ACCENT, label=f"observed, p = {decoding.p_value:.3g}")
    ax.set(xlabel=decoding.metric, ylabel="permutations")
    ax.legend(frameon=False, loc="lower left", bbox_to_anchor=(0, 1), ncols=2)
    return ax


def response(fitted: Response, *, ax: Axes | None = None) -> Axes:
    """Draw a fitted response beside the canonical one, with the interval of the time of its peak.

    Parameters
    ----------
    fitted
        What `item.fit_response` returns. The responses of single channels are drawn as thin lines,
        which are darker if more channels have them.
    ax : Axes, optional
        The matplotlib axes to draw on. Default: a new figure.

    Examples
    --------
    >>> import numpy as np
    >>> import pandas as pd
    >>> import bayespcm as bp
    >>> events = pd.DataFrame({"onset": range(0, 160, 8), "duration": 1, "trial_type": [1, 2] * 10})
    >>> rng, X = np.random.default_rng(0), bp.item.trial_design(events, n_scans=90, tr=2).trials
    >>> bold = rng.normal(X @ rng.normal(5, 1, size=(20, 30)))
    >>> ax = bp.plot.response(bp.item.fit_response([bold], [events], tr=2))
    """
    if not isinstance(fitted, Response):
        raise TypeError(
            f"Cannot draw a {type(fitted).__name__}. Pass the result of item.fit_response."
        )
    ax, canonical, own = axes_or_new(ax), kernel_of("spm", 1), kernel_of(fitted, 1)
    if (family := fitted.family) is not None:
        for row in family.itertuples():
            each = kernel_of(Shape(row.shift, row.width, row.undershoot), 1)
            alpha = 0.1 + 0.5 * row.channels / family["channels"].max()
            ax.plot(each.lags, each.heights, color=MAIN, linewidth=0.6, alpha=alpha)
    ax.axhline(0, color=MUTED, linewidth=0.6)
    ax.plot(canonical.lags, canonical.heights, "--", color=MUTED, label="canonical")
    ax.plot(own.lags, own.heights, color=MAIN, linewidth=2, label=f"fitted, {fitted.shift:+.1f} s")
    ends = canonical.lags[canonical.areas.argmax()] + np.array(fitted.interval)
    ax.axvspan(*ends, color=ACCENT, alpha=0.25, lw=0, label=f"peak, {fitted.prob:.0%} interval")
    ax.set(xlabel="seconds after the event", ylabel="response to an impulse")
    ax.legend(frameon=False, loc="lower left", bbox_to_anchor=(0, 1), ncols=3)
    return ax
