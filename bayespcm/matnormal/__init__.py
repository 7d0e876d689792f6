"""Matrix-normal models, which estimate the noise in time and space.

Names load on first use, so that only `sample` and `pymc_loglik` bring in PyMC's stack.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from bayespcm.matnormal.connectivity import isfc
    from bayespcm.matnormal.covariances.autoregressive import AR1
    from bayespcm.matnormal.covariances.base import Covariance
    from bayespcm.matnormal.covariances.kronecker import Kronecker
    from bayespcm.matnormal.covariances.low_rank import LowRank
    from bayespcm.matnormal.covariances.plain import Diagonal, Identity, Isotropic, Unconstrained
    from bayespcm.matnormal.decoder import JointDecoder
    from bayespcm.matnormal.density import MatrixNormal, logpdf
    from bayespcm.matnormal.regression import Regression
    from bayespcm.matnormal.series.estimator import RSA
    from bayespcm.matnormal.series.evidence import evidence
    from bayespcm.matnormal.series.fits import fit
    from bayespcm.matnormal.series.op import pymc_loglik
    from bayespcm.matnormal.series.sampling import sample
    from bayespcm.matnormal.srm import SRM

__all__ = [
    "AR1",
    "RSA",
    "SRM",
    "Covariance",
    "Diagonal",
    "Identity",
    "Isotropic",
    "JointDecoder",
    "Kronecker",
    "LowRank",
    "MatrixNormal",
    "Regression",
    "Unconstrained",
    "evidence",
    "fit",
    "isfc",
    "logpdf",
    "pymc_loglik",
    "sample",
]

_HOMES = {
    "AR1": "covariances.autoregressive",
    "Covariance": "covariances.base",
    "Diagonal": "covariances.plain",
    "Identity": "covariances.plain",
    "Isotropic": "covariances.plain",
    "JointDecoder": "decoder",
    "Kronecker": "covariances.kronecker",
    "LowRank": "covariances.low_rank",
    "MatrixNormal": "density",
    "RSA": "series.estimator",
    "Regression": "regression",
    "SRM": "srm",
    "Unconstrained": "covariances.plain",
    "evidence": "series.evidence",
    "fit": "series.fits",
    "isfc": "connectivity",
    "logpdf": "density",
    "pymc_loglik": "series.op",
    "sample": "series.sampling",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    value = globals()[name] = getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return list(__all__)
