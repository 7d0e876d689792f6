"""Matrix-normal models, which estimate the noise in time and space.

Names load on first use, so that PyMC's stack comes in only where it is needed.
"""

from typing import TYPE_CHECKING

from bayespcm.support.importing import public_names

if TYPE_CHECKING:
    from bayespcm.matnormal.connectivity import isfc
    from bayespcm.matnormal.covariances.base import Covariance
    from bayespcm.matnormal.covariances.kronecker import Kronecker
    from bayespcm.matnormal.covariances.plain import Diagonal, Identity, Isotropic, Unconstrained
    from bayespcm.matnormal.covariances.structured import AR1, LowRank
    from bayespcm.matnormal.decoder import JointDecoder
    from bayespcm.matnormal.density import MatrixNormal, logpdf
    from bayespcm.matnormal.regression import Regression
    from bayespcm.matnormal.series.estimator import RSA
    from bayespcm.matnormal.series.fits import evidence, fit, laplace_intervals
    from bayespcm.matnormal.series.op import pymc_loglik, pymc_model
    from bayespcm.matnormal.series.sampling import sample
    from bayespcm.matnormal.srm import SRM

__all__, __getattr__, __dir__ = public_names(__name__)
