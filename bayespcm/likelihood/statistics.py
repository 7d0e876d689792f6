"""Sufficient statistics: all that the likelihood needs to know of the data."""

from collections.abc import Sequence
from math import log, pi
from typing import NamedTuple

import numpy as np

from bayespcm.data.projection import Contrasts


class Statistics(NamedTuple):
    """Reduced data. Every field has a leading axis of subjects.

    With ``V = R G R' + σ² I`` the log-likelihood is
    ``constant − P/2 [ln|V| + (n − r) ln σ²] − ½ [tr(V⁻¹ B) + rss / σ²]``.
    """

    R: np.ndarray  # (r, n_columns): the design, in the space that it spans
    B: np.ndarray  # (r, r): sums of squares and products of the data in that space
    rss: np.ndarray  # the sum of squares outside it
    n: np.ndarray  # error contrasts per channel
    P: np.ndarray  # channels
    constant: np.ndarray

    def tempered(self, power: np.ndarray) -> "Statistics":
        """Return statistics whose log-likelihood is `power` times this one."""
        return self._replace(
            B=self.B * power[:, None, None],
            rss=self.rss * power,
            P=self.P * power,
            constant=self.constant * power,
        )

    def in_units(self, variance: np.ndarray) -> "Statistics":
        """Return statistics with the same log-likelihood when G and σ² count in `variance`."""
        return self._replace(
            B=self.B / variance[:, None, None],
            rss=self.rss / variance,
            constant=self.constant - self.P * self.n * np.log(variance) / 2,
        )


def reduce(data: Contrasts) -> Statistics:
    """Reduce one subject's contrasts."""
    scores = data.Q.T @ data.Y
    B = scores @ scores.T
    P = data.Y.shape[1]
    rss = max(np.vdot(data.Y, data.Y) - B.trace(), 0.0) if data.n > len(B) else 0.0
    constant = -P * (data.n * log(2 * pi) + data.log_det) / 2
    return Statistics(data.R[None], B[None], *np.array([[rss], [data.n], [P], [constant]]))


def stack(parts: Sequence[Statistics], columns: Sequence[list[int]], width: int) -> Statistics:
    """Join single subjects, placing the design of each at its `columns` among `width`.

    Smaller subjects are padded with zeros. That is exact: a padded row of V holds σ² alone, and
    leaves one contrast fewer outside.
    """
    r = max(part.B.shape[1] for part in parts)
    R, B = np.zeros((len(parts), r, width)), np.zeros((len(parts), r, r))
    for i, (part, where) in enumerate(zip(parts, columns, strict=True)):
        size = part.B.shape[1]
        R[i][:size, where], B[i, :size, :size] = part.R[0], part.B[0]
    return Statistics(R, B, *np.ascontiguousarray(np.array([part[2:] for part in parts]).T[0]))
