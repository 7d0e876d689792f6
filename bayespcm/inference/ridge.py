"""Encoding models: ridge regression with a penalty per set of features, and the noise ceiling."""

from collections.abc import Sequence
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import stdtrit
from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from bayespcm.data.dataset import Dataset, condition_codes, fixed_effects, indicator
from bayespcm.data.labels import encode
from bayespcm.data.prewhitening import is_single
from bayespcm.data.projection import column_space, fewest_columns, residual
from bayespcm.data.study import RUN_EFFECTS, Data, Study
from bayespcm.inference.parameterisation import Estimates, Parameterisation
from bayespcm.inference.per_target import OfTargets, Weightings
from bayespcm.inference.solve import solve, warn_unconverged
from bayespcm.likelihood.noise import NoiseBlock
from bayespcm.likelihood.options import Likelihood
from bayespcm.likelihood.subjects import NoNoiseError, Subjects
from bayespcm.models.component import ColumnSets
from bayespcm.support.messages import check_choice, check_probability
from bayespcm.support.workers import one_blas_thread, run_tasks

_VALUES_AT_ONCE = 2**24


class Ridge(MultiOutputMixin, RegressorMixin, BaseEstimator):
    """Ridge regression with a penalty per set of features, as a scikit-learn estimator.

    The model is ``y = Σ_h X_h w_h + b + e``, with ``w_h ~ N(0, v_h I)`` and ``e ~ N(0, σ² I)``. The
    variances maximise the restricted likelihood of all targets together, so no cross-validation is
    needed. The penalty of set h is ``σ² / v_h``.

    Parameters
    ----------
    feature_sets : (n_features,) labels, optional
        The set of each column of X. Default: one set.
    fit_intercept : bool
        Whether to fit the constant b.
    per_target : bool
        Give each target variances of its own, as voxels need. Its coefficients are then averaged
        over the posterior of those. `alpha_`, `variance_` and `noise_` get a first axis of targets.
    n_jobs : int, optional
        With `per_target`, the number of workers that share the blocks of targets; -1 takes all.

    Attributes
    ----------
    sets_ : tuple
        The sorted labels of the sets.
    alpha_, variance_ : (n_sets,) arrays
        The penalty and the variance of each set. A set that does not help has ``alpha_ = inf``.
    noise_ : float
        The noise variance σ².
    coef_ : (n_targets, n_features) array, or (n_features,) for a vector y
        The posterior mean of the weights w.
    intercept_ : (n_targets,) array or float
        The constant b.
    probability_, fraction_ : (n_targets, n_sets) arrays
        With `per_target`: the probability that a set drives a target, from a prior of one half, and
        its fraction of what all sets explain there.
    log_bf_ : (n_targets,) array
        With `per_target`: the log Bayes factor that any set drives the target.
    loglik_ : float
        The restricted log-likelihood at the maximum. It is NaN with `per_target`.
    converged_ : bool
        Whether the fit reached a maximum.

    Examples
    --------
    Only the first set of features drives the 50 voxels.

    >>> import numpy as np
    >>> import bayespcm as bp
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(100, 6))
    >>> Y = X[:, :3] @ rng.normal(size=(3, 50)) + rng.normal(size=(100, 50))
    >>> bp.Ridge(["first"] * 3 + ["second"] * 3).fit(X, Y).variance_.round(1)
    array([1., 0.])
    """

    # Estimators that were pickled by an earlier release lack these.
    per_target: bool = False
    n_jobs: int | None = None

    def __init__(
        self,
        feature_sets: Sequence | None = None,
        *,
        fit_intercept: bool = True,
        per_target: bool = False,
        n_jobs: int | None = None,
    ) -> None:
        self.per_target, self.n_jobs = per_target, n_jobs
        self.feature_sets = feature_sets
        self.fit_intercept = fit_intercept

    @one_blas_thread()
    def fit(self, X: ArrayLike, y: ArrayLike) -> Self:
        """Find the penalties and the coefficients. X is observations by features."""
        features, targets = validate_data(
            self, X, y, dtype=np.float64, multi_output=True, y_numeric=True, ensure_min_samples=3
        )
        Y = np.asarray(targets).reshape(len(targets), -1)
        self.sets_, codes = self._sets(features.shape[1])
        offset = features.mean(axis=0) * self.fit_intercept
        centred, means = features - offset, Y.mean(axis=0, dtype=float) * self.fit_intercept
        if self.per_target:
            self._offset, coef = offset, self._fit_each(centred, Y, means, codes)
        else:
            blocks = [fewest_columns(centred[:, codes == h]) for h in range(len(self.sets_))]
            try:
                dual = self._fit_variances(blocks, Y := np.asarray(Y, dtype=float))
                coef = (dual @ centred) * self.variance_[codes]
            except NoNoiseError:
                coef = self._fit_exactly(centred, Y, codes)
        intercept = means - coef @ offset
        self.coef_: np.ndarray = coef if targets.ndim == 2 else coef[0]
        self.intercept_ = intercept if targets.ndim == 2 else intercept[0]
        self.noise_: float | np.ndarray
        return self

    def predict(self, X: ArrayLike) -> np.ndarray:
        """Return the posterior mean of the targets."""
        check_is_fitted(self)
        return (
            validate_data(self, X, dtype=np.float64, reset=False) @ self.coef_.T + self.intercept_
        )

    def predict_interval(
        self, X: ArrayLike, *, prob: float = 0.95
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the bounds within which new observations lie. It needs `per_target`.

        Parameters
        ----------
        X : (n_observations, n_features) array
            The features of the new observations.
        prob : float
            The probability inside each equal-tailed interval.
        """
        check_probability("prob", prob)
        mean = self.predict(X)
        if not hasattr(self, "_spectra") or not self.per_target:
            raise ValueError("Intervals need each target's own noise. Fit with per_target=True.")
        leverage = self._spectra.leverage(np.asarray(X, float) - self._offset, self._best)
        spread = np.sqrt((1 + self.fit_intercept / (self._dof + 1) + leverage) * self.noise_)
        reach = stdtrit(self._dof, (1 + prob) / 2) * spread.reshape(mean.shape)
        return mean - reach, mean + reach

    def _fit_each(
        self, X: np.ndarray, Y: np.ndarray, means: np.ndarray, codes: np.ndarray
    ) -> np.ndarray:
        if not X.any():
            raise ValueError("The features do not vary, so they can explain nothing. Check X.")
        self._dof = len(X) - self.fit_intercept
        self._spectra = spectra = Weightings(X, codes, self._dof)
        step = int(np.clip(_VALUES_AT_ONCE // (len(spectra.shares) * min(X.shape)), 100, 2000))
        parts = [slice(first, first + step) for first in range(0, Y.shape[1], step)]
        blocks = [(Y[:, part], means[part]) for part in parts]
        coef, rest = np.empty((Y.shape[1], X.shape[1])), []
        tasks = run_tasks(partial(_of_block, spectra), blocks, self.n_jobs, "Targets")
        for part, found in zip(parts, tasks, strict=True):
            coef[part] = found.coef
            rest.append(found[1:])
        columns = map(np.concatenate, zip(*rest, strict=True))
        self.noise_, signal, self.probability_, self.log_bf_, self._best = columns
        with np.errstate(divide="ignore", invalid="ignore"):
            self.fraction_ = signal / signal.sum(axis=1, keepdims=True)
            self.variance_ = signal / np.where(spectra.sizes > 0, spectra.sizes, np.inf)
            self.alpha_ = np.asarray(self.noise_)[:, None] / self.variance_
        self.loglik_, self.converged_ = np.nan, True
        return coef

    def _sets(self, count: int) -> tuple[tuple, np.ndarray]:
        labels: Any = [0] * count if self.feature_sets is None else self.feature_sets
        if len(labels) != count:
            raise ValueError(
                f"feature_sets has {len(labels)} labels but X has {count} features. "
                "Give one label per column."
            )
        return encode(labels, count, "feature_sets")

    def _fit_exactly(self, centred: np.ndarray, Y: np.ndarray, codes: np.ndarray) -> np.ndarray:
        """Take the limit without noise, which is least squares."""
        coef = np.linalg.lstsq(centred, Y)[0].T
        self.variance_ = np.bincount(codes, np.square(coef).mean(axis=0)) / np.bincount(codes)
        self.alpha_, self.noise_ = np.zeros(len(self.sets_)), 0.0
        self.loglik_, self.converged_ = np.inf, True
        return coef

    def _fit_variances(self, blocks: list[np.ndarray], Y: np.ndarray) -> np.ndarray:
        """Fit the variances, and return ``Y' V⁻¹``, which takes features to coefficients."""
        data = Dataset(Y, design=np.hstack(blocks), name="y")
        subjects = Subjects.of(data, Likelihood("fixed" if self.fit_intercept else "none"))
        widths = [block.shape[1] for block in blocks]
        model = ColumnSets("ridge", dict(zip(self.sets_, widths, strict=True)))
        parameters = Parameterisation([model], NoiseBlock(subjects))
        solution = solve(parameters, "auto")
        warn_unconverged(parameters, solution.converged)
        found = Estimates(parameters, solution.values)
        self.variance_ = parameters.signal_block.params(found.signal)[1][0, 0]
        self.noise_ = float(parameters.noise_block.variances(found.noise)[0][0, 0])
        self.loglik_, self.converged_ = float(solution.loglik[0, 0]), bool(solution.converged[0])
        with np.errstate(divide="ignore"):
            self.alpha_ = self.noise_ / self.variance_
        R, rows = subjects.design[0], subjects.rows[0]
        V = R * np.repeat(self.variance_, widths) @ R.T + self.noise_ * np.eye(len(R))
        return np.linalg.solve(V, rows @ Y).T @ rows


def _of_block(spectra: Weightings, block: tuple[np.ndarray, np.ndarray]) -> OfTargets:
    return spectra(block[0] - block[1])


def noise_ceiling(
    data: Data, *, averaged: bool = False, run_effect: str = "fixed"
) -> pd.Series | pd.DataFrame:
    """Give each channel's explainable share of variance: the R² that the true model would reach.

    It is the covariance between showings of one stimulus in different runs, over the variance of
    all rows. That is unbiased, so noise can carry it below 0.

    Parameters
    ----------
    data : Dataset or sequence of Dataset
        A row for each showing. Stimuli may differ in their number of repeats. In a dataset of one
        run, all repeats count as independent.
    averaged : bool
        Give the ceiling for each stimulus's mean over its showings, and not for single showings.
    run_effect : {"fixed", "random", "none"}
        "fixed" removes each run's mean first. Otherwise only the overall mean is removed.

    Returns
    -------
    Series or DataFrame
        By channel for one dataset, and subject by channel for a sequence.

    References
    ----------
    Schoppe et al. (2016), https://doi.org/10.3389/fncom.2016.00010

    Examples
    --------
    >>> import numpy as np
    >>> import bayespcm as bp
    >>> design = {"condition": np.tile(range(200), 3), "run": np.repeat(range(3), 200)}
    >>> (data,) = bp.simulate(bp.Fixed("each", np.eye(200)), [1.0], **design, seed=0)
    >>> [round(bp.noise_ceiling(data, averaged=x).mean(), 2).item() for x in (False, True)]
    [0.5, 0.75]
    """
    check_choice("run_effect", run_effect, RUN_EFFECTS)
    study, found = Study.of(data), []
    for name, dataset in zip(study.names, study.datasets, strict=True):
        ceiling = _ceiling(dataset, f"Subject {name!r}", averaged, run_effect)
        found.append(pd.Series(ceiling, pd.Index(dataset.channels, name="channel"), name="ceiling"))
    return (
        found[0]
        if is_single(data)
        else pd.DataFrame(found).set_axis(study.index).sort_index(axis=1)
    )


def _ceiling(dataset: Dataset, owner: str, averaged: bool, run_effect: str) -> np.ndarray:
    remedy = "Give a row for each showing, with `condition` labels."
    if not dataset._from_labels:
        raise ValueError(f"{owner} has a `design`, and so no repeats. {remedy}")
    codes, count = condition_codes(dataset), len(dataset.Y)
    runs = dataset._run_codes if len(dataset.runs) > 1 else np.arange(count)
    cells = np.unique(codes * count + runs, return_inverse=True)[1]
    stimuli, together = (indicator(x, int(x.max()) + 1) for x in (codes, cells))
    X = column_space(np.c_[np.ones(count), fixed_effects(dataset, run_effect)])

    def products(Y: np.ndarray) -> np.ndarray:
        return np.square(stimuli @ Y).sum(axis=0) - np.square(together @ Y).sum(axis=0)

    if not products(np.ones((count, 1))).item():
        raise ValueError(f"{owner}: no stimulus is shown in two runs. {remedy}")
    # Both sums are linear in the variances of signal and noise, also once X is removed.
    Z, same = stimuli @ X, stimuli.T @ (stimuli @ X) - together.T @ (together @ X)
    near, n = X.T @ same, np.bincount(codes)
    signal = products(np.ones((count, 1))).item() - 2 * np.vdot(stimuli @ same, Z)
    expected = [
        [signal + np.vdot(near, Z.T @ Z), -near.trace()],
        [count - np.vdot(Z, Z), count - X.shape[1]],
    ]
    step = max(_VALUES_AT_ONCE // count, 1)
    blocks = (residual(dataset.Y[:, k : k + step], X) for k in range(0, dataset.Y.shape[1], step))
    sums = np.hstack([[products(Y), np.vecdot(Y.T, Y.T)] for Y in blocks])
    variance, noise = np.linalg.solve(expected, sums)
    return variance / np.maximum(variance + noise * (np.mean(1 / n) if averaged else 1), 1e-300)
