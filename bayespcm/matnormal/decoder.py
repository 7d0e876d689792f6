"""Predicting the parameters of a cognitive model from new brain data."""

from math import inf
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import block_diag, solve_triangular
from scipy.special import chdtr, ndtri
from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin, clone
from sklearn.utils.validation import check_is_fitted, validate_data

from bayespcm.data.projection import column_space, residual
from bayespcm.matnormal import inputs
from bayespcm.matnormal.climbing import climb, warn_unsettled
from bayespcm.matnormal.covariances.plain import Diagonal
from bayespcm.matnormal.covariances.structured import AR1
from bayespcm.matnormal.gls import LeastSquares
from bayespcm.matnormal.series.estimator import RSA
from bayespcm.matnormal.series.likelihood import Reduced, Series
from bayespcm.matnormal.series.noise import evaluated
from bayespcm.support.messages import check_choice, check_probability, warn
from bayespcm.support.workers import one_blas_thread

_STEP = 1e-4
# So many draws of the old parameters are refitted, and so many of those give a curvature.
_MOST_DRAWS, _MOST_CURVATURES = 30, 3
# The brain's scatter around known parameters, over what the noise predicts, stays within these.
_USUAL_SCATTER, _CHANCE = (0.6, 1.5), 0.001


class JointDecoder(MultiOutputMixin, RegressorMixin, BaseEstimator):
    """Decode trial-wise parameters of a cognitive model, such as confidence, from new brain data.

    It finds the values under which the new data are most likely, given training data whose values
    are known. Both share their patterns, which are integrated out, so the uncertainty of the
    patterns is allowed for. Each new run gets a baseline of its own.

    Parameters
    ----------
    time_cov : {"ar1", "identity"}
        Whether the noise is autocorrelated across rows, or white.
    space_cov : "diagonal", "isotropic", "unconstrained", Covariance or array
        The covariance across channels: a variance for each, one for all, or any matrix.
    run_effect : {"fixed", "none"}
        Whether to remove each run's mean.
    temper : bool
        Count the effective number of channels.
    shrink : bool
        Give each new row a normal prior with the mean and covariance of the old parameters.
        Without it the likelihood is maximised, and only what run effects and nuisance hide, such
        as the mean of a run, is left to that prior.

    Attributes
    ----------
    rsa_ : RSA
        The fit to the old data. Its conditions are the columns of y, then those of the stimulus.
    converged_ : bool
        Whether that fit converged.

    References
    ----------
    Shvartsman et al. (2018), https://arxiv.org/abs/1711.03058

    Examples
    --------
    >>> import numpy as np
    >>> from bayespcm import matnormal
    >>> rng = np.random.default_rng(0)
    >>> confidence = rng.normal(size=120)
    >>> Y = rng.normal(np.outer(confidence, rng.normal(size=30)))  # 120 trials by 30 voxels
    >>> decoded = matnormal.JointDecoder().fit(Y[:100], confidence[:100]).predict(Y[100:])
    >>> np.corrcoef(decoded, confidence[100:])[0, 1].round(2).item()
    0.99
    """

    def __init__(
        self,
        *,
        time_cov: str = "ar1",
        space_cov: Any = "diagonal",
        run_effect: str = "fixed",
        temper: bool = True,
        shrink: bool = True,
    ) -> None:
        self.time_cov = time_cov
        self.space_cov = space_cov
        self.run_effect = run_effect
        self.temper = temper
        self.shrink = shrink

    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        *,
        stimulus: Any = None,
        run: Any = None,
        nuisance: Any = None,
        draws: Any = None,
    ) -> Self:
        """Learn how parameters and stimulus show in the brain.

        Parameters
        ----------
        X : (n_rows, n_channels) array
            The brain data.
        y : (n_rows, n_parameters) array
            The cognitive parameters, such as their posterior means.
        stimulus : (n_rows, n_features) array, optional
            Known regressors whose patterns carry over to new data.
        run : (n_rows,) labels, optional
        nuisance : (n_rows, n_regressors) array, optional
            Regressors whose patterns do not.
        draws : (n_draws, n_rows, n_parameters) array, optional
            Posterior draws of y; leading axes, such as chain and draw, are joined. Give them if y
            is an estimate. The decoder is then fitted to each of 30, and predicts from them all.
        """
        check_choice("time_cov", self.time_cov, ("ar1", "identity"))
        Y, targets = validate_data(self, X, y, dtype=np.float64, multi_output=True, y_numeric=True)
        self._psi, self._shape = inputs.regressors(targets, len(Y), "y"), targets.shape[1:]
        self._stimulus = inputs.regressors(stimulus, len(Y), "stimulus")
        self._codes, self._fixed = self._baseline(Y, run, nuisance)
        design = np.hstack([self._psi, self._stimulus])
        rank = column_space(np.hstack([self._fixed, design])).shape[1] - self._fixed.shape[1]
        if rank < design.shape[1] or not np.ptp(self._psi, axis=0).all():
            raise ValueError(
                "Some parameters or stimulus features are constant, or repeat others or the "
                "nuisance, so their patterns cannot be learnt. Remove those columns."
            )
        options = {key: value for key, value in self.get_params().items() if key != "shrink"}
        self.rsa_ = RSA(**options, noise_model="constant").fit(
            design, Y, run=run, nuisance=nuisance
        )
        self._Y, self.converged_ = np.array(residual(Y, self._fixed)), self.rsa_.converged_
        self._refits = [
            clone(self).fit(Y, each, stimulus=stimulus, run=run, nuisance=nuisance)
            for each in _thinned(draws, targets.shape)
        ]
        self.converged_ &= all(each.converged_ for each in self._refits)
        return self

    @one_blas_thread()
    def predict(
        self, X: ArrayLike, *, stimulus: Any = None, run: Any = None, nuisance: Any = None
    ) -> np.ndarray:
        """Return the most probable parameters for each new row. Arguments are as in `fit`."""
        modes = [each.mode for each in self._posteriors(X, stimulus, run, nuisance)]
        return np.mean(modes, axis=0).reshape(-1, *self._shape)

    @one_blas_thread()
    def predict_interval(
        self,
        X: ArrayLike,
        *,
        prob: float = 0.95,
        stimulus: Any = None,
        run: Any = None,
        nuisance: Any = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the two ends of equal-tailed intervals of mass `prob` around `predict`.

        They come from the Laplace approximation, with G and ρ held. If `fit` had `draws`, the
        variance between the draws' predictions is added. Otherwise the old parameters count as
        known, and there is a warning if the old brain data contradict that.
        """
        check_probability("prob", prob)
        found = self._posteriors(X, stimulus, run, nuisance)
        modes = np.array([each.mode for each in found])
        variance = np.mean([each.sd() ** 2 for each in found[:_MOST_CURVATURES]], axis=0)
        if len(found) > 1:
            variance += (1 + 1 / len(found)) * modes.var(axis=0, ddof=1)
        else:
            self._warn_if_estimated()
        middle, reach = modes.mean(axis=0), ndtri((1 + prob) / 2) * np.sqrt(variance)
        lower, upper = (np.reshape(middle + s * reach, (-1, *self._shape)) for s in (-1, 1))
        return lower, upper

    def _warn_if_estimated(self) -> None:
        """Check the noise along each parameter's pattern, where errors of the parameter would show.

        Estimates that used the same brain data leave too little of it, and others too much. It
        should lie between the noise of independent channels and that of the effective ones.
        """
        rsa, design = self.rsa_, np.hstack([self._psi, self._stimulus, self._fixed])
        basis, white = column_space(design), rsa.space_cov_._whiten(self._Y.T).T
        fitted = LeastSquares(white, basis, rsa.time_cov_)
        left, n = fitted.white, fitted.n
        patterns = rsa.space_cov_._whiten(np.atleast_2d(rsa.coef_)[:, : self._psi.shape[1]])
        scatter = np.square(left @ patterns).mean(axis=0) / np.square(patterns).sum(axis=0)
        scatter /= np.square(left).mean()
        tempered = scatter * rsa.effective_channels_ / white.shape[1]
        little = ((scatter < _USUAL_SCATTER[0]) & (chdtr(n, n * scatter) < _CHANCE)).any()
        much = ((tempered > _USUAL_SCATTER[1]) & (chdtr(n, n * tempered) > 1 - _CHANCE)).any()
        if little or much:
            warn(
                f"The old brain data follow y {'more' if little else 'less'} closely than their "
                "noise would let them, as when y is an estimate, such as a posterior mean. The "
                "intervals take y as known and may be too narrow. Give its posterior draws to "
                "`fit`, as `draws`."
            )

    def _posteriors(self, X: ArrayLike, *given: Any) -> list["_NewParameters"]:
        check_is_fitted(self)
        Y = validate_data(self, X, dtype=np.float64, reset=False)
        # Estimators that were pickled by the first release lack the attribute.
        return [each._posterior(Y, *given) for each in getattr(self, "_refits", None) or [self]]

    def _baseline(self, Y: np.ndarray, run: Any, nuisance: Any) -> tuple[np.ndarray, np.ndarray]:
        """Return the run of each row, and an orthonormal basis of the fixed effects."""
        codes = inputs.run_codes(run, len(Y))
        if len(Y) > 1:
            inputs.check_channels(Y, codes, "X")
        runs = inputs.intercepts(codes)[:, : None if self.run_effect == "fixed" else 0]
        return codes, column_space(
            np.hstack([runs, inputs.regressors(nuisance, len(Y), "nuisance")])
        )

    def _posterior(self, Y: np.ndarray, stimulus: Any, run: Any, nuisance: Any) -> "_NewParameters":
        known = inputs.regressors(stimulus, len(Y), "stimulus")
        codes, fixed = self._baseline(Y, run, nuisance)
        if known.shape[1] != self._stimulus.shape[1]:
            raise ValueError(
                f"stimulus has {known.shape[1]} columns. Give {self._stimulus.shape[1]}, as in fit."
            )
        if len(Y) <= fixed.shape[1]:
            raise ValueError(
                "Run effects and nuisance leave nothing of the new data. Give several rows per "
                "run, or choose run_effect='none' for data without a baseline."
            )
        return _NewParameters(self, residual(Y, fixed), known, codes, fixed)


def _thinned(draws: Any, shape: tuple[int, ...]) -> np.ndarray:
    """Return evenly spaced draws, each with the shape of y."""
    if draws is None:
        return np.empty(0)
    found = np.asarray(draws, dtype=float)
    if found.shape[-len(shape) :] != shape or found.size < 10 * np.prod(shape):
        raise ValueError(
            f"draws has shape {found.shape}. Give ten or more draws, along the first axes, that "
            f"each have the shape of y, {shape}."
        )
    found = found.reshape(-1, *shape)
    return found[np.linspace(0, len(found) - 1, min(len(found), _MOST_DRAWS)).astype(int)]


class _NewParameters:
    """The posterior of the new parameters, from the likelihood of old and new rows together."""

    def __init__(
        self,
        old: JointDecoder,
        Y: np.ndarray,
        known: np.ndarray,
        codes: np.ndarray,
        fixed: np.ndarray,
    ) -> None:
        rsa, count = old.rsa_, old._psi.shape[1]
        self._rho = rsa.time_cov_.rho if isinstance(rsa.time_cov_, AR1) else 0.0
        runs = np.r_[old._codes, old._codes.max() + 1 + codes]
        space = None if isinstance(rsa.space_cov_, Diagonal) else rsa.space_cov_
        time, both = AR1(len(runs), run=runs), block_diag(old._fixed, fixed)
        self._series = Series(np.vstack([old._Y, Y]), both, time, space)
        self._mean, self._new = old._psi.mean(axis=0), np.s_[len(old._Y) :, :count]
        self._design = np.block(
            [[old._psi, old._stimulus], [np.tile(self._mean, (len(Y), 1)), known]]
        )
        self._G, self._power = rsa.G_.to_numpy() / rsa.noise_, rsa.effective_channels_ / Y.shape[1]
        self._precision = np.linalg.inv(np.atleast_2d(np.cov(old._psi, rowvar=False)))
        self._hidden = None if old.shrink else fixed
        # The old mean is itself uncertain, which widens the prior along this direction.
        level = self._under_prior(np.ones((len(Y), 1)))
        self._level = level / np.sqrt(len(old._Y) + level.sum())
        patterns = rsa.space_cov_._whiten(np.atleast_2d(rsa.coef_)[:, :count])
        curvature = self._power * patterns.T @ patterns / rsa.noise_ + self._precision
        self._root = solve_triangular(np.linalg.cholesky(curvature).T, np.eye(count))
        evaluated(Reduced(self._series, self._design), self._G, self._rho)
        self._move, flat = climb(self._density, np.zeros(len(Y) * count))
        warn_unsettled("The prediction", flat, "Choose shrink=True, or give more channels.")
        self.mode = self._mean + self._move.reshape(-1, count) @ self._root.T

    def sd(self) -> np.ndarray:
        """Return the standard deviations, from the observed Hessian."""
        slope, (rows, count) = self._density(self._move)[1], self.mode.shape
        moves = self._move + _STEP * np.eye(len(slope))
        bend = np.array([slope - self._density(move)[1] for move in moves]) / (2 * _STEP)
        values, vectors = np.linalg.eigh(bend + bend.T)
        if values[0] < 1e-6:
            raise ValueError(
                "The data do not determine all new parameters, so there are no intervals. "
                "Choose shrink=True, or leave out parameters that do not show in the brain."
            )
        axes = self._root @ (vectors / np.sqrt(values)).reshape(rows, count, -1)
        return np.linalg.norm(axes, axis=2)

    def _under_prior(self, gap: np.ndarray) -> np.ndarray:
        return gap if self._hidden is None else self._hidden @ (self._hidden.T @ gap)

    def _density(self, move: np.ndarray) -> tuple[float, np.ndarray]:
        gap, design = move.reshape(-1, len(self._root)) @ self._root.T, self._design.copy()
        design[self._new] += gap
        reduced = Reduced(self._series, design)
        if (at := reduced.at(self._G, self._rho)) is None:
            return -inf, move
        pull = (self._under_prior(gap) - self._level @ (self._level.T @ gap)) @ self._precision
        slope = self._power * reduced.by_design(at)[self._new] - pull
        return self._power * at.value - np.vdot(gap, pull) / 2, (slope @ self._root).ravel()
