"""From trial estimates to the `Dataset` that PCM and RSA take, and back."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from bayespcm.data.dataset import Dataset, run_indicator, runs_are_independent
from bayespcm.data.labels import as_index
from bayespcm.item.events import CONDITION, UNLABELLED, labels_of
from bayespcm.item.spectrum import trial_share
from bayespcm.item.trials import AnyRuns, Runs, Trials
from bayespcm.messages import check_choice, listed, warn


def to_dataset(
    runs: AnyRuns,
    *,
    condition: Hashable | None = None,
    trial_variance: str = "none",
    name: Hashable | None = None,
) -> Dataset:
    """Join the trial estimates of several runs into a `Dataset`, for PCM and RSA.

    Their covariance U becomes its `noise_cov`, and modulators become nuisance. Trials whose
    condition is n/a are left out.

    Parameters
    ----------
    runs : Trials or sequence of Trials
        One subject's trial estimates, a `Trials` per run.
    condition : str, optional
        The column of the events that labels the rows. Default: the one given at estimation.
    trial_variance : {"none", "reml", "component"}
        How to allow for responses that vary between trials of a condition. "reml" estimates that
        variance once, as `fit_variances` does, and takes it as known. "component" fits it with each
        model, as the noise component "trial"; its cost grows with the cube of the number of trials.
    name : str or int, optional
        The subject's label.

    Returns
    -------
    Dataset

    Examples
    --------
    >>> import numpy as np
    >>> import pandas as pd
    >>> import bayespcm as bp
    >>> rng, events = np.random.default_rng(0), pd.DataFrame({"trial_type": ["face", "house"] * 8})
    >>> signal = np.tile(rng.normal(0, 0.3, size=(2, 20)), (8, 1))  # 16 trials by 20 voxels
    >>> runs = [bp.item.Trials(rng.normal(signal), np.eye(16), events) for _ in range(4)]
    >>> bp.item.to_dataset(runs)
    <Dataset: 64 rows, 20 channels, 2 conditions, 4 runs>
    """
    check_choice("trial_variance", trial_variance, ("none", "reml", "component"))
    joined = Runs(runs, unbiased_for="G and the distances")
    labels, modulators = [], []
    for run, run_name in zip(joined.each, joined.names, strict=True):
        column = run.condition if condition is None else condition
        labels += labels_of(run.events, column, f"Run {run_name!r}")
        modulators += list(
            run.T.columns[run.T.shape[1] - len(run.settings.get("modulators", ())) :]
        )
    rows = np.flatnonzero([label != UNLABELLED for label in labels])
    if not len(rows):
        raise ValueError("The condition of every trial is n/a. Name another column as `condition`.")
    if len({labels[i] for i in rows}) == 1:
        warn(
            f"All trials have the condition {labels[rows[0]]!r}. Name another column as "
            f"`condition`; the events have {listed(joined.each[0].events.columns)}."
        )
    S = joined.U
    if trial_variance == "reml":
        share = trial_share(joined.patterns, S, joined.T.to_numpy(), joined.codes)
        S = share * np.eye(len(S)) + (1 - share) * S
    modulated = modulators and joined.each[0].method != "condition"
    onsets = np.concatenate([_onsets(run) for run in joined.each])[rows]
    data = Dataset(
        joined.patterns[rows],
        condition=[labels[i] for i in rows],
        run=[joined.names[code] for code in joined.codes[rows]],
        onset=onsets if np.isfinite(onsets).all() else None,
        nuisance=joined.T[list(dict.fromkeys(modulators))].iloc[rows] if modulated else None,
        noise_cov=S[np.ix_(rows, rows)],
        noise_components={"trial": np.eye(len(rows))} if trial_variance == "component" else None,
        name=name,
    )
    divisors = [np.asarray(run.deviations) for run in joined.each]
    if all(own.shape == joined.patterns.shape[1:] for own in divisors):
        kept = np.array(divisors)[:, data.channels]
        vars(data)["_unwhitened"] = data.Y * kept[joined.codes[rows]]
    return data


def _onsets(run: Trials) -> np.ndarray:
    """Return the onset of each row, or NaN where it is not known."""
    if np.asarray(run.onsets).shape == (len(run.events),):
        return np.asarray(run.onsets, float)
    given = run.events.get("onset", pd.Series(np.nan, run.events.index))
    return pd.to_numeric(given, errors="coerce").to_numpy(float)


def from_dataset(data: Dataset) -> list[Trials]:
    """Return a dataset's rows as the trials of its runs, to decode their conditions."""
    if not data._from_labels or data.nuisance is not None or not runs_are_independent(data):
        raise ValueError(
            "Decoding takes condition labels, independent runs and no nuisance regressors. "
            "Pass the results of item.estimate_trials."
        )
    labels = as_index(data.conditions, CONDITION)[data.design.argmax(axis=1)]
    return [
        Trials(
            data.Y[rows],
            np.eye(rows.sum()) if data.noise_cov is None else data.noise_cov[np.ix_(rows, rows)],
            labels.to_frame(index=False)[rows],
            name=name,
        )
        for name, rows in zip(data.runs, run_indicator(data).T, strict=True)
    ]
