"""The encoding model ``patterns = T β + noise``: its contrasts, and T as what is decoded."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from bayespcm.data.checks import as_matrix
from bayespcm.data.labels import Labels, in_order, plain, positions
from bayespcm.data.projection import inverse_root
from bayespcm.item.events import CONDITION, UNLABELLED, column, is_missing, labels_of, numbers
from bayespcm.item.spectrum import trial_share
from bayespcm.item.trials import AnyRuns, Runs
from bayespcm.support.display import Headlined, Summary, Table
from bayespcm.support.messages import check_choice, listed

TRIAL_VARIANCES = ("reml", "none")

TASKS = ("auto", "classify", "reconstruct")


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Contrast(Headlined):
    """A test in every channel. Channels without noise have a statistic of NaN.

    Attributes
    ----------
    beta : DataFrame
        Regressor by channel.
    effect : (n_rows, n_channels) array
        The contrast of β, with a row for each of its rows.
    statistic, p_value : (n_channels,) arrays
        t with its two-sided p, or F. They are not corrected for the number of channels.
    kind : {"t", "F"}
        The kind of statistic.
    df : tuple of int
        The degrees of freedom of the contrast and of the noise.
    trial_variance : str
        The option of the call.
    """

    beta: pd.DataFrame
    effect: np.ndarray
    statistic: np.ndarray
    p_value: np.ndarray
    kind: str
    df: tuple[int, int]
    trial_variance: str

    def _summary(self) -> Summary:
        df = self.df[1] if self.kind == "t" else f"{self.df[0]}, {self.df[1]}"
        tests = pd.DataFrame({self.kind: self.statistic, "p": self.p_value}, self.beta.columns)
        return [
            f"Contrast: {self.kind}({df}); {(self.p_value < 0.05).sum()} of {len(self.p_value)} "
            "channels have an uncorrected p below 0.05",
            Table(tests, max_rows=10),
        ]


def contrast(runs: AnyRuns, weights: Any, *, trial_variance: str = "reml") -> Contrast:
    """Test a contrast between conditions in each channel, from the estimates of single trials.

    The trials are regressed on their design T by generalised least squares, with one β for all
    runs: ``β = (T' C⁻¹ T)⁻¹ T' C⁻¹ patterns``, where C is their covariance.

    Parameters
    ----------
    runs : Trials or sequence of Trials
        One subject's trial estimates, a `Trials` per run.
    weights : dict, or list of dicts
        Weights by column of T, such as ``{"face": 1, "house": -1}``, for a t test; a list of such
        rows for an F test. Bare vectors follow the columns of T.
    trial_variance : {"reml", "none"}
        With "reml", C holds both scan noise and the variation of the response from trial to trial.
        With "none" it holds scan noise only. β is then that of the usual first-level model, and the
        test holds only if responses do not vary.

    Returns
    -------
    Contrast
        With a ``.statistic`` and a ``.p_value`` per channel.

    References
    ----------
    Soch et al. (2020), https://doi.org/10.1016/j.neuroimage.2019.116449

    Examples
    --------
    >>> import numpy as np
    >>> import pandas as pd
    >>> import bayespcm as bp
    >>> rng, events = np.random.default_rng(0), pd.DataFrame({"trial_type": ["face", "house"] * 8})
    >>> signal = np.tile(rng.normal(0, 0.3, size=(2, 20)), (8, 1))  # 16 trials by 20 voxels
    >>> runs = [bp.item.Trials(rng.normal(signal), np.eye(16), events) for _ in range(4)]
    >>> bp.item.contrast(runs, {"face": 1, "house": -1})
    <Contrast: t(62); 4 of 20 channels have an uncorrected p below 0.05>
    """
    check_choice("trial_variance", trial_variance, TRIAL_VARIANCES)
    joined = Runs(runs, unbiased_for="the test")
    C, single = _weights(weights, joined.T.columns)
    T, Y = joined.T.to_numpy(), joined.patterns
    share = trial_share(Y, joined.U, T, joined.codes) if trial_variance == "reml" else 0.0
    beta, statistic = np.empty((T.shape[1], Y.shape[1])), np.empty(Y.shape[1])
    for channels, U in joined.by_own_U():
        cov = share * np.eye(len(T)) + (1 - share) * U
        beta[:, channels], statistic[channels], df = _test(Y[:, channels], T, cov, C)
    return Contrast(
        beta=pd.DataFrame(beta, joined.T.columns).rename_axis(columns="channel"),
        effect=C @ beta,
        statistic=np.sign(C[0] @ beta) * np.sqrt(statistic) if single else statistic,
        p_value=stats.f.sf(statistic, *df),
        kind="t" if single else "F",
        df=df,
        trial_variance=trial_variance,
    )


def _test(
    Y: np.ndarray, T: np.ndarray, cov: np.ndarray, C: np.ndarray
) -> tuple[np.ndarray, np.ndarray, tuple[int, int]]:
    """Return β by generalised least squares, F for the contrast, and its degrees of freedom."""
    root, _ = inverse_root(cov)
    T, Y = root @ T, root @ Y
    lengths = np.where(T.any(axis=0), np.linalg.norm(T, axis=0), 1.0)
    inverse = np.linalg.pinv(T / lengths, rtol=1e-9) / lengths[:, None]
    df = len(T) - round((inverse @ T).trace())
    if df < 1 or np.abs(C @ inverse @ T - C).max() > 1e-6 * np.abs(C).max():
        raise ValueError(
            "The contrast cannot be tested: T has as many columns as there are trials, or its "
            "columns are redundant. Add runs, or weigh regressors that the design separates."
        )
    beta = inverse @ Y
    noise = np.square(Y - T @ beta).sum(axis=0) / df
    values, vectors = np.linalg.eigh(C @ inverse @ inverse.T @ C.T)
    kept = values > 1e-12 * values[-1]
    z = (vectors[:, kept] / np.sqrt(values[kept])).T @ C @ beta
    return beta, np.square(z).mean(axis=0) / np.where(noise > 0, noise, np.nan), (len(z), df)


def weight_vector(weights: Any, labels: Any, what: str) -> np.ndarray:
    """Spread weights by label over all the labels, or check the length of a bare vector."""
    if not isinstance(weights, Mapping | pd.Series):
        vector = as_matrix(weights, what, allow_vector=True).ravel()
        if len(vector) != len(labels):
            raise ValueError(
                f"{what} has {len(vector)} entries. Give one each for {listed(labels)}."
            )
        return vector
    named = dict(weights)
    places = positions(list(named), list(labels))
    if unknown := [label for label, place in zip(named, places, strict=True) if place is None]:
        raise ValueError(f"{what} names {listed(unknown)}. Choose from {listed(labels)}.")
    vector = np.zeros(len(labels))
    vector[np.array(places, dtype=int)] = as_matrix([list(named.values())], what)[0]
    return vector


def _weights(weights: Any, labels: pd.Index) -> tuple[np.ndarray, bool]:
    if isinstance(weights, pd.DataFrame):
        weights = [row for _, row in weights.iterrows()]
    single = isinstance(weights, Mapping | pd.Series) or not (
        np.iterable(weights) and any(np.iterable(row) for row in weights)
    )
    C = np.array([weight_vector(w, labels, "weights") for w in ([weights] if single else weights)])
    if not C.any():
        raise ValueError("All weights are 0. Give a contrast such as {'face': 1, 'house': -1}.")
    return C, single


class Targets(NamedTuple):
    """The matrix ``T C`` of the paper."""

    values: np.ndarray  # (n_trials, n_outputs); 0 in rows that are not scored
    scored: np.ndarray  # (n_trials,) bool
    labels: Labels
    classes: bool

    def take(self, rows: np.ndarray) -> "Targets":
        """Return the given trials."""
        return self._replace(values=self.values[rows], scored=self.scored[rows])


def targets_of(runs: Runs, target: Any, task: str, classes: Any, contrast: Any) -> Targets:
    """Read the targets from the events, and combine them as `classes` or `contrast` says."""
    check_choice("task", task, TASKS)
    if classes is not None and contrast is not None:
        raise ValueError("Give `classes` or `contrast`, not both.")
    names = list(target) if isinstance(target, list | tuple) else [target]
    owners = [f"Run {name!r}" for name in runs.names]
    tables = [(run.events, owner) for run, owner in zip(runs.each, owners, strict=True)]
    given = pd.concat([column(events, name, o) for events, o in tables for name in names])
    if task == "auto":
        continuous = _is_continuous(given) and names[0] not in (CONDITION, runs.each[0].condition)
        task = "reconstruct" if classes is None and (len(names) > 1 or continuous) else "classify"
    if task == "reconstruct":
        if classes is not None:
            raise ValueError("`classes` applies to classification. Use `contrast` here.")
        values = np.vstack([np.array([numbers(e, n, o) for n in names]).T for e, o in tables])
        return _variables(values, names, contrast)
    if len(names) > 1:
        raise ValueError(f"target names {listed(names)}. Classify one column at a time.")
    labels = [label for events, owner in tables for label in labels_of(events, names[0], owner)]
    return _classes(labels, classes, contrast)


def _is_continuous(values: pd.Series) -> bool:
    found = pd.to_numeric(values[~is_missing(values)], errors="coerce")
    return bool(found.notna().all()) and found.nunique() > 2


def _matrix(contrast: Any, labels: Any) -> tuple[np.ndarray, Labels]:
    """Return C, with a row per label and a column per output, and the names of the outputs."""
    if isinstance(contrast, Mapping) and all(map(np.iterable, contrast.values())):
        columns = dict(contrast)
    elif isinstance(contrast, pd.DataFrame):
        columns = dict(contrast.fillna(0).items())
    elif isinstance(contrast, Mapping | pd.Series) or np.ndim(contrast) < 2:
        columns = {"contrast": contrast}
    else:
        columns = dict(enumerate(np.transpose(contrast)))
    if not columns:
        raise ValueError("Nothing is left to decode. Name at least one class or variable.")
    C = np.column_stack([weight_vector(w, labels, "The contrast") for w in columns.values()])
    return C, tuple(map(plain, columns))


def _classes(labels: list[Hashable], classes: Any, contrast: Any) -> Targets:
    levels = in_order(label for label in labels if label != UNLABELLED)
    if contrast is None:
        chosen = levels if classes is None else [classes] if isinstance(classes, str) else classes
        groups = chosen if isinstance(chosen, Mapping) else {label: [label] for label in chosen}
        contrast = {
            name: dict.fromkeys(
                members if isinstance(members, list | tuple | set) else [members], 1
            )
            for name, members in groups.items()
        }
    C, names = _matrix(contrast, levels)
    if C.shape[1] == 1 and C.min() < 0:
        C = np.hstack([C > 0, C < 0]).astype(float)
        names = tuple("+".join(str(levels[i]) for i in np.flatnonzero(c)) for c in C.T)
    if C.shape[1] < 2 or not np.isin(C, (0, 1)).all() or C.sum(1).max() > 1 or C.sum(0).min() < 1:
        raise ValueError(
            f"Classification needs two or more classes that share no label; the labels are "
            f"{listed(levels)}. A contrast holds a 1 where a label belongs to a class, or is one "
            "column of +1 and -1."
        )
    row = dict(zip(levels, C, strict=True))
    values = np.array([row.get(label, 0 * C[0]) for label in labels])
    return Targets(values, values.sum(axis=1) > 0, names, classes=True)


def _variables(values: np.ndarray, names: list, contrast: Any) -> Targets:
    missing = np.isnan(values)
    if (missing.any(axis=1) != missing.all(axis=1)).any():
        raise ValueError(
            f"The columns {listed(names)} are n/a in different trials. Reconstruct them one by one."
        )
    C, labels = (np.eye(len(names)), tuple(names)) if contrast is None else _matrix(contrast, names)
    values, scored = np.nan_to_num(values) @ C, ~missing[:, 0]
    for label, each in zip(labels, values[scored].T, strict=True):
        if len(set(each)) < 2:
            raise ValueError(f"{label!r} does not vary over trials, so cannot be reconstructed.")
    return Targets(values, scored, labels, classes=False)
