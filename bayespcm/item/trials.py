"""The trial estimates of one run or several, and the `Dataset` that PCM and RSA take of them."""

from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from bayespcm.data.checks import (
    as_matrix,
    as_symmetric,
    check_unique,
    one_or_many,
    refuse_copies,
    sketch,
)
from bayespcm.data.dataset import Dataset, run_indicator, runs_are_independent
from bayespcm.data.labels import as_index, plain
from bayespcm.item.design import run_name
from bayespcm.item.events import CONDITION, UNLABELLED, as_table, labels_of, transformation
from bayespcm.item.spectrum import trial_share
from bayespcm.support.display import Headlined, Summary, Table
from bayespcm.support.messages import check_choice, check_values, listed, warn

METHODS = ("lsa", "lss", "condition")


@dataclass(frozen=True, eq=False, repr=False)
class Trials(Headlined):
    """The estimated responses of one run's trials, with the covariance of their errors.

    The responses of neighbouring trials overlap, so their estimates correlate. In every channel,
    ``patterns ~ N(amplitudes, σ² U)``. `estimate_trials` returns this class. Build it yourself for
    estimates from other software.

    Parameters
    ----------
    patterns : (n_trials, n_channels) array
        The estimates, or betas.
    U : (n_trials, n_trials) array
        The covariance that scan noise gives the estimates, up to a factor.
    events : DataFrame
        A row per trial.
    condition : str
        The column of `events` that holds the conditions.
    T : DataFrame, optional
        The design at the level of trials: trial by regressor. Default: an indicator per condition.
    method : {"lsa", "lss", "condition"}
        How the patterns were estimated.
    residuals : (degrees of freedom, n_channels) array, optional
        The noise that no regressor explains, as independent rows of variance σ².
    name : str or int, optional
        The run's label in results and messages.
    settings : dict, optional
        The options of the estimation, with the AR(1) coefficient as ``rho``.
    frame_times : (n_scans,) array, optional
        The time that each scan stands for, in seconds.
    dropped : DataFrame, optional
        The events that could not be estimated, with the ``reason``.
    member_U : (n_responses, n_trials, n_trials) array, optional
        If channels have haemodynamic responses of their own, the U of each response. `U` is then
        the mean over the channels.
    member : (n_channels,) int array, optional
        Each channel's entry of `member_U`.
    onsets : (n_trials,) array, optional
        If each row is a condition, the mean onset of its trials. Single trials have theirs in
        `events`.
    deviations : (n_channels,) array, optional
        If the patterns were divided by the noise of each channel, those divisors. `population`
        multiplies them back before it compares groups.

    References
    ----------
    Soch et al. (2020), https://doi.org/10.1016/j.neuroimage.2019.116449

    Examples
    --------
    >>> import numpy as np
    >>> import pandas as pd
    >>> import bayespcm as bp
    >>> betas = np.random.default_rng(0).normal(size=(4, 50))
    >>> bp.item.Trials(betas, np.eye(4), pd.DataFrame({"trial_type": ["face", "house"] * 2}))
    <Trials (lsa): 4 estimates, 50 channels; T holds 'face', 'house'>
    """

    patterns: np.ndarray
    U: np.ndarray
    events: pd.DataFrame
    _: KW_ONLY
    condition: Hashable = CONDITION
    T: pd.DataFrame = None
    method: str = "lsa"
    residuals: np.ndarray | None = None
    name: Hashable | None = None
    settings: Mapping[str, Any] = field(default_factory=dict)
    frame_times: np.ndarray | None = None
    dropped: pd.DataFrame | None = None
    member_U: np.ndarray | None = None
    member: np.ndarray | None = None
    onsets: np.ndarray | None = None
    deviations: np.ndarray | None = None

    def __post_init__(self) -> None:
        owner = run_name(self.name)
        check_choice("method", self.method, METHODS)
        events = as_table(self.events, owner)
        if isinstance(self.events, pd.DataFrame):
            events.index = self.events.index
        patterns = as_matrix(self.patterns, f"{owner}: patterns", allow_vector=True)
        U = as_symmetric(self.U, f"{owner}: U")
        T = transformation(events, self.condition, (), owner) if self.T is None else self.T
        T = pd.DataFrame(T).astype(float)
        if not len(patterns) == len(U) == len(events) == len(T):
            raise ValueError(
                f"{owner}: patterns, U, events and T have {len(patterns)}, {len(U)}, {len(events)} "
                f"and {len(T)} rows. Give each a row per trial."
            )
        if self.method != "lss" and (values := np.linalg.eigvalsh(U))[0] <= 1e-13 * values[-1]:
            raise ValueError(f"{owner}: U is not positive definite. Remove redundant trials.")
        if self.member is not None and len(self.member) != patterns.shape[1]:
            raise ValueError(
                f"{owner}: patterns has {patterns.shape[1]} channels but member has "
                f"{len(self.member)}. Select the same channels of both."
            )
        vars(self).update(patterns=patterns, U=U, events=events, T=T, name=plain(self.name))

    def _summary(self) -> Summary:
        name = "" if self.name is None else f" of run {self.name!r}"
        dropped = "" if self.dropped is None else f", {len(self.dropped)} events dropped"
        return [
            f"Trials{name} ({self.method}): {len(self.patterns)} estimates, "
            f"{self.patterns.shape[1]} channels{dropped}; T holds {listed(self.T.columns)}",
            Table(self.events, "g", max_rows=10, max_cols=8),
        ]


AnyRuns = Trials | Iterable[Trials]


class Runs:
    """Several runs with the same channels. Unnamed ones are numbered from 1."""

    def __init__(self, runs: AnyRuns, *, unbiased_for: str | None = None) -> None:
        self.each: tuple[Trials, ...] = one_or_many(runs, Trials, "runs")
        self.names = tuple(i if r.name is None else r.name for i, r in enumerate(self.each, 1))
        check_unique(self.names, "run names")
        self.sizes = [len(run.patterns) for run in self.each]
        self.codes = np.repeat(np.arange(len(self.each)), self.sizes)
        for what, values in [
            ("numbers of channels", [run.patterns.shape[1] for run in self.each]),
            ("methods", [run.method for run in self.each]),
        ]:
            if len(set(values)) > 1:
                raise ValueError(
                    f"The runs have different {what}: {listed(values)}. Estimate them alike."
                )
        sketches = (sketch(run.patterns) for run in self.each)
        refuse_copies(zip(map(repr, self.names), sketches, strict=True), "runs")
        if unbiased_for and self.each[0].method == "lss":
            raise ValueError(
                f"LS-S estimates mix neighbouring trials, which would bias {unbiased_for}. "
                "Estimate with method='lsa' or method='condition'."
            )

    @cached_property
    def patterns(self) -> np.ndarray:
        """The estimates of all runs."""
        return np.vstack([run.patterns for run in self.each])

    @cached_property
    def U(self) -> np.ndarray:
        """Their block-diagonal covariance."""
        remedy = "Estimate each condition once per run, with method='condition'."
        check_values((len(self.codes),) * 2, "The covariance of all trials", remedy)
        return block_diag(*[run.U for run in self.each])

    def by_own_U(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield the channels that have the same response in every run, and their U."""
        members = [run.member for run in self.each if run.member is not None]
        if len(members) < len(self.each):
            yield np.arange(self.patterns.shape[1]), self.U
            return
        kinds, codes = np.unique(np.transpose(members), axis=0, return_inverse=True)
        for k, kind in enumerate(kinds):
            blocks = [run.member_U[j] for run, j in zip(self.each, kind, strict=True)]  # type: ignore[index]
            yield np.flatnonzero(codes == k), block_diag(*blocks)

    @cached_property
    def T(self) -> pd.DataFrame:
        """The transformation matrices, with 0 where a run lacks a regressor."""
        return pd.concat([run.T for run in self.each], ignore_index=True).fillna(0.0)

    @property
    def index(self) -> pd.MultiIndex:
        """Each trial's run, and its row among that run's events."""
        trials = np.concatenate([run.events.index for run in self.each])
        return pd.MultiIndex.from_arrays(
            [as_index(self.names, "run")[self.codes], trials], names=["run", "trial"]
        )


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
    for run, owner in zip(joined.each, joined.names, strict=True):
        column = run.condition if condition is None else condition
        labels += labels_of(run.events, column, f"Run {owner!r}")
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


def trial_table(runs: Sequence[Trials]) -> tuple[pd.DataFrame, np.ndarray]:
    """Return the events of all trials, and which of them become rows of `to_dataset`."""
    labels = (x for run in runs for x in labels_of(run.events, run.condition, f"Run {run.name!r}"))
    events = pd.concat([run.events for run in runs], ignore_index=True)
    return events, np.array([label != UNLABELLED for label in labels])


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
