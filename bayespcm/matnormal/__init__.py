"""Matrix-normal models, which estimate the noise in time and space.

Names load on first use, so that only `sample` and `pymc_loglik` bring in PyMC's stack.
"""

from typing import TYPE_CHECKING

from bayespcm.lazy import lazy_names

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
    from bayespcm.matnormal.series.evidence import evidence, laplace_intervals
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
    "laplace_intervals",
    "logpdf",
    "pymc_loglik",
    "sample",
]

__getattr__, __dir__ = lazy_names(
    __name__,
    {
        "connectivity": ["isfc"],
        "covariances.autoregressive": ["AR1"],
        "covariances.base": ["Covariance"],
        "covariances.kronecker": ["Kronecker"],
        "covariances.low_rank": ["LowRank"],
        "covariances.plain": ["Diagonal", "Identity", "Isotropic", "Unconstrained"],
        "decoder": ["JointDecoder"],
        "density": ["MatrixNormal", "logpdf"],
        "regression": ["Regression"],
        "series.estimator": ["RSA"],
        "series.evidence": ["evidence", "laplace_intervals"],
        "series.fits": ["fit"],
        "series.op": ["pymc_loglik"],
        "series.sampling": ["sample"],
        "srm": ["SRM"],
    },
)
