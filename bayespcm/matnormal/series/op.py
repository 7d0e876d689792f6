"""The marginal likelihood of time series in PyMC: as a whole model, and as a term in any other."""

from collections.abc import Sequence
from functools import partial
from math import sqrt
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pytensor.graph.basic import Apply

from bayespcm.data.checks import as_matrix
from bayespcm.data.dataset import Dataset, fixed_effects
from bayespcm.data.projection import column_space
from bayespcm.data.study import Data
from bayespcm.graph.likelihood import WithGradients
from bayespcm.graph.model import declare_noise, graph_of
from bayespcm.graph.pooling import Group, Individual
from bayespcm.inference.parameterisation import Parameterisation
from bayespcm.inference.results import POOLINGS
from bayespcm.likelihood.noise import NoiseBlock
from bayespcm.matnormal import inputs
from bayespcm.matnormal.covariances.base import Covariance
from bayespcm.matnormal.covariances.plain import Identity, as_covariance
from bayespcm.matnormal.covariances.structured import AR1
from bayespcm.matnormal.series.likelihood import Reduced, Series
from bayespcm.matnormal.series.noise import principal_axes, space_start, worth
from bayespcm.matnormal.series.recordings import (
    RUN_EFFECTS,
    NoiseOptions,
    Recording,
    reduce_study,
    warn_understated,
)
from bayespcm.models.base import Model, one_model
from bayespcm.models.priors import Priors, check_priors
from bayespcm.support.messages import check_choice
from bayespcm.support.workers import one_blas_thread

_RANKS = {"design": 2, "G": 2, "rho": 0, "noise": 0}


class MarginalLikelihood(WithGradients):
    """Maps ``(X, Γ, ρ, ln σ²)`` to the log-likelihood of a series and its four gradients.

    Without `has_noise`, σ² is profiled out. Inputs outside the model give minus infinity.
    """

    def __init__(self, series: Series, has_noise: bool) -> None:
        super().__init__(self._evaluate)
        self.series, self.has_noise = series, has_noise

    def make_node(self, *inputs: Any) -> Apply:
        """Check ranks and any shapes that are known."""
        node = super().make_node(*inputs)
        for (name, rank), tensor in zip(_RANKS.items(), node.inputs, strict=True):
            if tensor.ndim != rank:
                raise ValueError(f"{name} has {tensor.ndim} dimensions but needs {rank}.")
        self._check_shapes(node.inputs[0].type.shape, node.inputs[1].type.shape)
        return node

    def _evaluate(self, X: np.ndarray, G: np.ndarray, rho: Any, log_noise: Any) -> tuple | None:
        self._check_shapes(X.shape, G.shape)
        reduced = Reduced(self.series, X)
        at = reduced.at(G, float(rho), float(np.exp(log_noise)) if self.has_noise else None)
        if at is None or not np.isfinite(at.value):
            return None
        return at.value, reduced.by_design(at), at.by_G, at.by_rho, at.by_log_noise

    def _check_shapes(self, design: tuple, G: tuple) -> None:
        n_rows = len(self.series.Y)
        if design[0] not in (None, n_rows) or len({design[1], *G} - {None}) > 1:
            raise ValueError(
                f"design has shape {design} and G {G}. Give a design of {n_rows} rows, and a G "
                "with a row and a column for each of its columns."
            )


@one_blas_thread()
def pymc_model(
    data: Data,
    model: Model,
    *,
    pooling: str = "individual",
    priors: Priors | None = None,
    time_cov: Any = "ar1",
    space_cov: Any = "diagonal",
    n_latent: int = 0,
    run_effect: str = "fixed",
    temper: bool = True,
    noise_model: str = "auto",
) -> pm.Model:
    """Return the posterior that `matnormal.sample` draws from as a PyMC model, to extend it.

    Its variables are named as those of `bayespcm.pymc_model`, and ``rho`` is the coefficient of any
    AR(1) noise. The covariance across channels and the latent series stay at their estimates.

    Parameters
    ----------
    data : Dataset or sequence of Dataset
        One per subject, with scans in rows and the convolved regressors as `design`.
    model : model
        The hypothesis about G, such as a `Component` model.
    pooling : {"individual", "group"}
        Whether each subject has parameters of its own, or all share one G up to a scale.
    priors : Priors, optional
        The priors on the parameters. Default: ``Priors()``.
    time_cov : "ar1", "identity", Covariance or array
        The covariance of the noise across scans. An array is taken as known; see `matnormal.fit`.
    space_cov : "diagonal", "isotropic", "unconstrained", Covariance or array
        The covariance across channels: a variance for each, one for all, or any matrix.
    n_latent : int
        The largest number of unknown time courses of noise, shared by channels, to estimate.
    run_effect : {"fixed", "none"}
        Whether to remove each run's mean.
    temper : bool
        Count only the effective number of channels, since correlated ones repeat each other.
    noise_model : {"auto", "coupled", "constant"}
        "coupled" lets patterns vary from run to run, and "constant" does not. "auto" is "coupled"
        with `temper`.

    Examples
    --------
    >>> import numpy as np
    >>> import bayespcm as bp
    >>> X = np.random.default_rng(0).normal(size=(200, 3))  # 200 scans by 3 regressors
    >>> model = bp.Fixed("distinct", np.eye(3))
    >>> data = bp.simulate(model, [0.5], design=X, run=np.arange(200) // 50, seed=1)
    >>> bp.matnormal.pymc_model(data, model).free_RVs
    [raw_theta, raw_noise, raw_rho]
    """
    check_choice("pooling", pooling, POOLINGS)
    priors = check_priors(priors, models := [one_model(model)])
    options = NoiseOptions(time_cov, space_cov, n_latent, run_effect, temper, noise_model)
    (everyone,) = reduce_study(data, options, "group")[1]
    warn_understated([everyone])
    parameters = Parameterisation(models, NoiseBlock(everyone.subjects, priors), pooling == "group")
    pooled = (Group if parameters.pooled else Individual)(parameters, pooling)
    return graph_of(pooled, loglik=partial(_loglik_of_each, everyone.each, priors))


def _loglik_of_each(each: Sequence[Recording], priors: Priors, block: NoiseBlock, G: Any) -> Any:
    """Declare the noise, and return each subject's log-likelihood."""
    log_noise, rho = declare_noise(block)[:, 0], np.array([1.0 * one.has_rho for one in each])
    if rho.any():
        z = pm.Normal("raw_rho", priors.correlation.mu, priors.correlation.sigma, dims="subject")
        rho = pm.Deterministic("rho", pt.erf(z / sqrt(2)) * rho, dims="subject")
    R = pt.as_tensor(block.subjects.design / np.sqrt(block.subjects.unit)[:, None, None])
    relative = R @ G @ R.mT * pt.exp(-log_noise)[:, None, None]
    terms = []
    for s, one in enumerate(each):
        own = relative[s, : one.rank, : one.rank], rho[s], log_noise[s]
        terms.append(WithGradients(partial(_of_recording, one))(*own)[0] * np.float64(one.power))
    return pt.stack(terms)


def _of_recording(one: Recording, relative: np.ndarray, rho: Any, log_noise: Any) -> tuple | None:
    at = one.at(relative * (noise := float(np.exp(log_noise))), float(rho), noise)
    if at is None or not np.isfinite(at.value):
        return None
    return at.value, at.by_G[: one.rank, : one.rank], at.by_rho, at.by_log_noise


def pymc_loglik(
    Y: ArrayLike,
    design: Any,
    G: Any,
    noise: Any = None,
    *,
    rho: Any = None,
    run: Any = None,
    nuisance: Any = None,
    time_cov: Any = None,
    space_cov: Any = "diagonal",
    run_effect: str = "fixed",
    temper: bool = True,
    effective_channels: float | None = None,
) -> Any:
    """Return the log-likelihood of ``Y ~ MN(X B, D G D' + σ² Σ_time, Σ_space)``, for a Potential.

    The patterns that the design D evokes are integrated out. D may hold the trial-wise parameters
    of a cognitive model, so that brain and behaviour both inform them. Only ``D G D'`` enters, so
    the rest of the model must fix the scale and the sign of such columns.

    Parameters
    ----------
    Y : (n_rows, n_channels) array
        One subject's time series.
    design : (n_rows, k) tensor
        The regressors D, which may depend on your model's parameters.
    G : (k, k) tensor
        The covariance of the patterns, in the units of the data.
    noise : scalar tensor, optional
        σ², the noise variance of an average channel. Without it σ² is profiled out, and G counts
        in units of σ².
    rho : scalar tensor, optional
        The coefficient of AR(1) noise within runs.
    run : (n_rows,) labels, optional
        The run of each row. Default: one run.
    nuisance : (n_rows, n_regressors) array, optional
        Regressors of no interest, X, such as drifts and motion.
    time_cov : Covariance or array, optional
        A known covariance, in the place of `rho`. Default: the identity.
    space_cov : "diagonal", "isotropic", Covariance or array
        The variances of "diagonal" are integrated out. A matrix is known up to its scale.
    run_effect : {"fixed", "none"}
        Whether to remove each run's mean.
    temper : bool
        Multiply by the proportion of channels that are effectively independent.
    effective_channels : float, optional
        Their number. By default it is estimated, with k principal components for the design.

    Returns
    -------
    scalar tensor
        It has analytic gradients by `design`, `G`, `noise` and `rho`.

    References
    ----------
    Shvartsman et al. (2018), https://arxiv.org/abs/1711.03058

    Examples
    --------
    >>> import numpy as np
    >>> import pymc as pm
    >>> from bayespcm import matnormal
    >>> X, Y = np.split(np.random.default_rng(0).normal(size=(100, 22)), [2], axis=1)
    >>> with pm.Model():
    ...     G = pm.HalfNormal("signal") * np.eye(2)
    ...     term = pm.Potential("brain", matnormal.pymc_loglik(Y, design=X, G=G))
    """
    check_choice("run_effect", run_effect, RUN_EFFECTS)
    Y = as_matrix(Y, "Y")
    codes = inputs.run_codes(run, len(Y))
    inputs.check_channels(Y, codes, "Y")
    given = {"run": codes, "nuisance": nuisance, "effective_channels": effective_channels}
    data = Dataset(Y, design=np.ones(len(Y)), name="Y", **given)
    if isinstance(space_cov, str):
        check_choice("space_cov", space_cov, ("diagonal", "isotropic"))
    fixed, space = column_space(fixed_effects(data, run_effect)), space_start(space_cov, Y.shape[1])
    series = Series(Y, fixed, _time(time_cov, rho, codes), space)
    if series.per_channel:
        inputs.check_residuals(np.square(series.Y).sum(axis=0), np.square(Y).sum(axis=0), "Y")
    design, G = pt.as_tensor_variable(design), pt.as_tensor_variable(G)
    level = pt.as_tensor_variable(1.0 if noise is None else noise).astype("float64")
    rho = np.float64(0.0) if rho is None else rho
    value = MarginalLikelihood(series, noise is not None)(design, G / level, rho, pt.log(level))[0]
    return value * np.float64(_share(series, data, design, G)) if temper else value


def _time(time_cov: Any, rho: Any, codes: np.ndarray) -> Covariance:
    if rho is not None and time_cov is not None:
        raise ValueError("rho and time_cov both describe the noise over time. Give one of them.")
    if time_cov is None:
        return Identity(len(codes)) if rho is None else AR1(len(codes), run=codes)
    if isinstance(time_cov, str):
        raise ValueError(f"time_cov is {time_cov!r}. Give a known covariance, or `rho` for AR(1).")
    # As a multiple, an AR1 keeps its own coefficient.
    return 1.0 * as_covariance(time_cov, "time_cov", len(codes))


def _share(series: Series, data: Dataset, design: Any, G: Any) -> float:
    """Return the proportion of effective channels. The design is unknown, so its k PCs stand in."""
    if data.effective_channels:
        return data.effective_channels / series.P
    count = next((k for k in (design.type.shape[1], *G.type.shape) if k is not None), None)
    if count is None:
        raise ValueError(
            "The number of columns of the design is not known before sampling. Fix it with "
            "pt.specify_shape, give effective_channels, or pass temper=False."
        )
    count = min(count, min(series.Y.shape) // 2)
    axes, variances = principal_axes(series.Y, count, standardize=series.per_channel)
    white = series.Y / np.sqrt(variances) if series.per_channel else series.Y
    return worth(white, data, axes, "Y") / series.P
