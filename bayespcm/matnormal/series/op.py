"""The marginal likelihood of time series as a PyTensor Op, and as a term in any PyMC model."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph.basic import Apply
from pytensor.link.numba.dispatch.basic import generate_fallback_impl, numba_funcify

from bayespcm.data.checks import as_matrix
from bayespcm.data.dataset import Dataset, fixed_effects
from bayespcm.data.projection import column_space
from bayespcm.graph.compat import DifferentiableOp
from bayespcm.matnormal import inputs
from bayespcm.matnormal.covariances.base import Covariance
from bayespcm.matnormal.covariances.plain import Identity, as_covariance
from bayespcm.matnormal.covariances.structured import AR1
from bayespcm.matnormal.series.likelihood import Reduced, Series
from bayespcm.matnormal.series.noise import principal_axes, space_start, worth
from bayespcm.matnormal.series.recordings import RUN_EFFECTS
from bayespcm.support.messages import check_choice, ignoring

_RANKS = {"design": 2, "G": 2, "rho": 0, "noise": 0}


class MarginalLikelihood(DifferentiableOp):
    """Maps ``(X, Γ, ρ, ln σ²)`` to the log-likelihood of a series and its four gradients.

    Without `has_noise`, σ² is profiled out. Inputs outside the model give minus infinity. Two Ops
    are never equal, so a compiled graph cannot be reused for other data.
    """

    def __init__(self, series: Series, has_noise: bool) -> None:
        self.series, self.has_noise = series, has_noise

    def __str__(self) -> str:
        return type(self).__name__

    def make_node(self, *inputs: Any) -> Apply:
        """Check ranks and any shapes that are known, and cast to float64."""
        tensors = [pt.as_tensor_variable(value).astype("float64") for value in inputs]
        for (name, rank), tensor in zip(_RANKS.items(), tensors, strict=True):
            if tensor.ndim != rank:
                raise ValueError(f"{name} has {tensor.ndim} dimensions but needs {rank}.")
        self._check_shapes(tensors[0].type.shape, tensors[1].type.shape)
        return Apply(self, tensors, [pt.dscalar(), *[tensor.type() for tensor in tensors]])

    def perform(self, node: Apply, inputs: Sequence, outputs: Sequence) -> None:
        """Evaluate in NumPy."""
        X, G, rho, log_noise = (np.asarray(value) for value in inputs)
        self._check_shapes(X.shape, G.shape)
        results: tuple = -np.inf, np.zeros(X.shape), np.zeros(G.shape), 0.0, 0.0
        with np.errstate(all="ignore"):
            reduced = Reduced(self.series, X)
            at = reduced.at(G, float(rho), float(np.exp(log_noise)) if self.has_noise else None)
            if at is not None and np.isfinite(at.value):
                results = at.value, reduced.by_design(at), at.by_G, at.by_rho, at.by_log_noise
        for output, result in zip(outputs, results, strict=True):
            output[0] = np.array(result, dtype=float, order="C")

    def infer_shape(self, *arguments: Any) -> list:
        """Return the shapes of the outputs, given those of the inputs as the last argument."""
        return [(), *arguments[-1]]

    def pullback(self, inputs: Sequence, outputs: Sequence, cotangents: Sequence) -> list:
        """Return the gradients by the inputs, from those that the forward pass has computed."""
        if not all(isinstance(c.type, DisconnectedType) for c in cotangents[1:]):
            return [grad_not_implemented(self, i, value) for i, value in enumerate(inputs)]
        return [cotangents[0] * slope for slope in outputs[1:]]

    def _check_shapes(self, design: tuple, G: tuple) -> None:
        n_rows = len(self.series.Y)
        if design[0] not in (None, n_rows) or len({design[1], *G} - {None}) > 1:
            raise ValueError(
                f"design has shape {design} and G {G}. Give a design of {n_rows} rows, and a G "
                "with a row and a column for each of its columns."
            )


@numba_funcify.register(MarginalLikelihood)
def _numba_likelihood(op: MarginalLikelihood, node: Apply, **_: Any) -> Callable:
    # The work is matrix products, so calling back into NumPy costs little and needs no warning.
    with ignoring(message="Numba will use object mode"):
        return generate_fallback_impl(op, node)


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
        Multiply by the share of channels that are effectively independent.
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
    """Return the share of effective channels. The design is unknown, so its k PCs stand in."""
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
