"""Ridge regression with one penalty per feature set, found by the PCM likelihood."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from bayespcm.data.dataset import Dataset
from bayespcm.data.labels import encode
from bayespcm.inference.parameterisation import Estimates, Parameterisation
from bayespcm.inference.solve import solve, warn_unconverged
from bayespcm.likelihood.noise import NoiseBlock
from bayespcm.likelihood.options import Likelihood
from bayespcm.likelihood.subjects import NoNoiseError, Subjects
from bayespcm.models.component import ColumnSets
from bayespcm.support.workers import one_blas_thread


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
    loglik_ : float
        The restricted log-likelihood at the maximum.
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

    def __init__(self, feature_sets: Sequence | None = None, *, fit_intercept: bool = True) -> None:
        self.feature_sets = feature_sets
        self.fit_intercept = fit_intercept

    @one_blas_thread()
    def fit(self, X: ArrayLike, y: ArrayLike) -> Self:
        """Find the penalties and the coefficients. X is observations by features."""
        features, targets = validate_data(
            self, X, y, dtype=np.float64, multi_output=True, y_numeric=True, ensure_min_samples=3
        )
        Y = np.asarray(targets, dtype=float).reshape(len(targets), -1)
        self.sets_, codes = self._sets(features.shape[1])
        offset = features.mean(axis=0) * self.fit_intercept
        centred = features - offset
        blocks = [_compress(centred[:, codes == h]) for h in range(len(self.sets_))]
        try:
            coef = (self._fit_variances(blocks, Y) @ centred) * self.variance_[codes]
        except NoNoiseError:
            coef = self._fit_exactly(centred, Y, codes)
        intercept = Y.mean(axis=0) * self.fit_intercept - coef @ offset
        self.coef_, self.intercept_ = (
            (coef, intercept) if targets.ndim == 2 else (coef[0], intercept[0])
        )
        return self

    def predict(self, X: ArrayLike) -> np.ndarray:
        """Return the posterior mean of the targets."""
        check_is_fitted(self)
        return (
            validate_data(self, X, dtype=np.float64, reset=False) @ self.coef_.T + self.intercept_
        )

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


def _compress(block: np.ndarray) -> np.ndarray:
    """Return at most as many columns as rows, with the same ``X X'``."""
    if block.shape[1] <= len(block):
        return block
    values, vectors = np.linalg.eigh(block @ block.T)
    return vectors * np.sqrt(np.where(values > 1e-13 * values[-1], values, 0))
