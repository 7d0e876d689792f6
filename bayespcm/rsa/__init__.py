"""Representational similarity analysis: unbiased distances, and models compared by them."""

from typing import TYPE_CHECKING

from bayespcm.support.importing import public_names

if TYPE_CHECKING:
    from bayespcm.rsa.comparison import compare
    from bayespcm.rsa.crossvalidation import crossvalidate, noise_ceiling
    from bayespcm.rsa.estimates import distances
    from bayespcm.rsa.evaluation import evaluate
    from bayespcm.rsa.fitting import fit
    from bayespcm.rsa.moments import distance_moments
    from bayespcm.rsa.noise import condition_cov, distance_test, first_level_cov
    from bayespcm.rsa.scoring import similarity

__all__, __getattr__, __dir__ = public_names(__name__)
