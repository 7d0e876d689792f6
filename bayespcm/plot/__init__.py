"""Figures from results. Each function draws on the matplotlib axes given, and returns them."""

from bayespcm.plot.decoding import confusion, permutations, reconstruction, response
from bayespcm.plot.maps import slices, surface
from bayespcm.plot.matrices import mds, rdm, second_moment
from bayespcm.plot.population import shares, weights
from bayespcm.plot.posterior import intervals, pair, predictive, rank, trace
from bayespcm.plot.rsa import distance_fit, similarities
from bayespcm.plot.scores import correlation_profile, evidence, inclusion, lattice
from bayespcm.plot.timecourse import timecourse

__all__ = [
    "confusion",
    "correlation_profile",
    "distance_fit",
    "evidence",
    "inclusion",
    "intervals",
    "lattice",
    "mds",
    "pair",
    "permutations",
    "predictive",
    "rank",
    "rdm",
    "reconstruction",
    "response",
    "second_moment",
    "shares",
    "similarities",
    "slices",
    "surface",
    "timecourse",
    "trace",
    "weights",
]
