"""Figures from results. Each function draws on the matplotlib axes given, and returns them."""

from bayespcm.plot.matrices import second_moment
from bayespcm.plot.posterior import intervals, trace
from bayespcm.plot.scores import evidence

__all__ = ["evidence", "intervals", "second_moment", "trace"]
