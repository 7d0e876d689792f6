"""MN-RSA of one recording, as a scikit-learn estimator."""

from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from bayespcm.data.dataset import Dataset
from bayespcm.data.geometry import G_to_correlations
from bayespcm.data.labels import as_index
from bayespcm.matnormal.covariances.kronecker import Kronecker
from bayespcm.matnormal.covariances.plain import Diagonal, as_covariance
from bayespcm.matnormal.covariances.structured import AR1, LowRank
from bayespcm.matnormal.series.fits import fit_model
from bayespcm.matnormal.series.likelihood import Reduced, Series
from bayespcm.matnormal.series.noise import evaluated
from bayespcm.matnormal.series.recordings import NoiseOptions, Recording, reduce_study
from bayespcm.models.base import Model, one_model
from bayespcm.models.free import Free
from bayespcm.models.priors import Priors, check_priors
from bayespcm.support.workers import one_blas_thread


class RSA(MultiOutputMixin, RegressorMixin, BaseEstimator):
    """Estimate G, the covariance of the conditions' patterns, from raw time series.

    This is `matnormal.fit` as a scikit-learn estimator. The patterns are integrated out, so
    correlations in the design do not pass for similarity between conditions.

    Parameters
    ----------
    model : model, optional
        The hypothesis about G. Default: `Free`, which allows any G.
    priors : Priors, optional
        If given, maximise the posterior density instead of the likelihood.
    time_cov : "ar1", "identity", Covariance or array
        The covariance of the noise across scans. An array is taken as known; see `matnormal.fit`.
    space_cov : "diagonal", "isotropic", "unconstrained", Covariance or array
        The covariance across all columns of y: a variance for each, one for all, or any matrix.
    n_latent : int
        The largest number of unknown time courses of noise, shared by channels, to estimate.
    run_effect : {"fixed", "none"}
        Whether to remove each run's mean.
    temper : bool
        Count only the effective number of channels, since correlated ones repeat each other.
    noise_model : {"auto", "coupled", "constant"}
        "coupled" lets patterns vary from run to run, and "constant" does not. "auto" is "coupled"
        with `temper`.

    Attributes
    ----------
    G_, correlation_ : (n_conditions, n_conditions) DataFrames
        G for a channel of average noise, and its correlations; NaN where a variance is 0.
    params_ : Series
        The model's fitted parameters.
    noise_ : float
        The noise variance σ².
    time_cov_, space_cov_ : Covariance
        The second covers `channels_`, and has a mean variance of 1.
    latent_ : (n_rows, at most n_latent) array
        F, which is determined up to a rotation and to what run effects and nuisance explain.
    noise_cov_ : Covariance
        All noise across rows, in units of σ²: `time_cov_`, F F', and an allowance for fitting F.
    channels_ : int array
        The columns of y that were kept.
    effective_channels_ : float
        The number of channels that the data counted for.
    coef_ : (n_channels, n_conditions) array, or (n_conditions,) for a vector y
        The posterior mean of the patterns; 0 for dropped channels.
    intercept_ : (n_channels,) array or float
        Each channel's baseline.
    loglik_ : float
        The restricted log-likelihood at the maximum.
    converged_ : bool
        Whether the fit reached a maximum.

    References
    ----------
    Shvartsman et al. (2018), https://arxiv.org/abs/1711.03058

    Examples
    --------
    The first two conditions have the same pattern.

    >>> import numpy as np
    >>> from bayespcm import matnormal
    >>> rng = np.random.default_rng(0)
    >>> X, patterns = rng.normal(size=(200, 3)), rng.normal(size=(2, 100))[[0, 0, 1]]
    >>> matnormal.RSA().fit(X, rng.normal(X @ patterns)).correlation_.iloc[0, 1].round(1).item()
    1.0
    """

    def __init__(
        self,
        model: Model | None = None,
        *,
        priors: Priors | None = None,
        time_cov: Any = "ar1",
        space_cov: Any = "diagonal",
        n_latent: int = 0,
        run_effect: str = "fixed",
        temper: bool = False,
        noise_model: str = "auto",
    ) -> None:
        self.model = model
        self.priors = priors
        self.time_cov = time_cov
        self.space_cov = space_cov
        self.n_latent = n_latent
        self.run_effect = run_effect
        self.temper = temper
        self.noise_model = noise_model

    @one_blas_thread()
    def fit(self, X: ArrayLike, y: ArrayLike, *, run: Any = None, nuisance: Any = None) -> Self:
        """Estimate G and the noise.

        Parameters
        ----------
        X : (n_rows, n_conditions) array or DataFrame
            The design. The columns of a DataFrame name the conditions.
        y : (n_rows, n_channels) array
        run : (n_rows,) labels, optional
        nuisance : (n_rows, n_regressors) array, optional
        """
        validate_data(self, X, y, skip_check_array=True)
        Y = np.asarray(y)[:, None] if np.ndim(y) == 1 else np.asarray(y)
        data = Dataset(Y, design=X, run=run, nuisance=nuisance, name="y")
        model = Free("free") if self.model is None else one_model(self.model)
        priors = None if self.priors is None else check_priors(self.priors, [model])
        space = self._kept_space(data, Y.shape[1])
        options = NoiseOptions(
            self.time_cov, space, self.n_latent, self.run_effect, self.temper, self.noise_model
        )
        _, sets = reduce_study(data, options, "individual")
        found = fit_model(sets, model, priors)
        labels, G = as_index(data.conditions, "condition"), found["G"][0]
        self.G_ = pd.DataFrame(G, labels, labels.rename("condition_2"))
        self.correlation_ = G_to_correlations(self.G_)
        self.params_ = pd.Series(found["params"][0], as_index(found["labels"], "parameter"))
        self.noise_, self.loglik_ = float(found["noise"][0]), float(found["loglik"][0])
        self.converged_, self.channels_ = bool(found["converged"][0]), data.channels
        coef = np.zeros((Y.shape[1], len(G)))
        coef[data.channels] = self._describe(sets[0].each[0], found["rho"][0])
        baseline = Y.mean(axis=0, dtype=float) - coef @ data.design.mean(axis=0)
        intercept = baseline * (self.run_effect == "fixed")
        channels = slice(None) if np.ndim(y) == 2 else 0
        self.coef_, self.intercept_ = coef[channels], intercept[channels]
        return self

    def predict(self, X: ArrayLike) -> np.ndarray:
        """Return the posterior mean of the data for a design."""
        check_is_fitted(self)
        design = validate_data(self, X, dtype=np.float64, reset=False)
        return design @ self.coef_.T + self.intercept_

    def _kept_space(self, data: Dataset, width: int) -> Any:
        if isinstance(self.space_cov, str) or len(data.channels) == width:
            return self.space_cov
        kept = np.isin(np.arange(width), data.channels)
        return Kronecker([as_covariance(self.space_cov, "space_cov", width)], mask=kept)

    def _describe(self, recording: Recording, rho: float) -> np.ndarray:
        """Set the attributes of the noise, and return the patterns of the kept channels."""
        data, (time, latent, factor, space, *_), K = (
            recording.dataset,
            recording.noise,
            len(self.G_),
        )
        relative = np.eye(K + factor.shape[1])
        relative[:K, :K] = self.G_.to_numpy() / self.noise_
        # The patterns do not depend on the covariance across channels, so nothing is whitened.
        reduced = Reduced(
            Series(data.Y, recording.fixed, time, None), np.hstack([data.design, factor])
        )
        at = evaluated(reduced, relative, rho)
        self.time_cov_ = time._at(rho) if isinstance(time, AR1) else time
        self.noise_cov_ = LowRank(self.time_cov_, factor) if factor.size else self.time_cov_
        self.space_cov_ = space or Diagonal(at.distances / at.distances.mean())
        self.latent_, self.effective_channels_ = latent, float(recording.statistics.P[0])
        return at.coef[reduced.q : reduced.q + K].T
