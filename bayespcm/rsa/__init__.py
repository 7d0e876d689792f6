"""Representational similarity analysis: unbiased distances, and models compared by them."""

from bayespcm.rsa.comparison import compare
from bayespcm.rsa.crossvalidation import crossvalidate, noise_ceiling
from bayespcm.rsa.estimates import distances
from bayespcm.rsa.evaluation import evaluate
from bayespcm.rsa.fitting import fit
from bayespcm.rsa.moments import distance_moments
from bayespcm.rsa.noise import condition_cov, first_level_cov
from bayespcm.rsa.scoring import similarity
from bayespcm.rsa.significance import distance_test

__all__ = [
    "compare",
    "condition_cov",
    "crossvalidate",
    "distance_moments",
    "distance_test",
    "distances",
    "evaluate",
    "first_level_cov",
    "fit",
    "noise_ceiling",
    "similarity",
]
