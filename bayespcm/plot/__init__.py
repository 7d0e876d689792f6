"""Figures from results. Each function draws on the matplotlib axes given, and returns them."""

from typing import TYPE_CHECKING

from bayespcm.support.importing import public_names

if TYPE_CHECKING:
    from bayespcm.plot.decoding import confusion, permutations, reconstruction, response
    from bayespcm.plot.maps import slices, surface
    from bayespcm.plot.matrices import mds, rdm, second_moment
    from bayespcm.plot.population import fractions, power, regions, shares, timecourse, weights
    from bayespcm.plot.posterior import intervals, pair, predictive, rank, trace
    from bayespcm.plot.scores import (
        correlation_profile,
        distance_fit,
        evidence,
        inclusion,
        lattice,
        similarities,
    )

__all__, __getattr__, __dir__ = public_names(__name__)
