"""A faster likelihood for recordings with many nuisance regressors.

Removing fixed effects costs the square of their number, and must be redone for each ρ. What is
left is analytic in ``artanh ρ`` within π/4 of the real line. So on short panels, polynomials
through a few exact values reproduce it to rounding error.
"""

from math import atanh, tanh

import numpy as np
from numpy.polynomial import chebyshev
from scipy.linalg import lapack, solve_triangular

from bayespcm.matnormal.series.likelihood import Reduced, Sums

# With these the error of interpolation is about 16⁻¹³.
_HALF_WIDTH, _NODES = 0.1, 13
_MOST_PANELS = 6
_PLACES = chebyshev.chebpts1(_NODES)
# Takes the powers of a place on the panel to the weights of the nodes.
_WEIGHTS = np.linalg.inv(np.vander(_PLACES, increasing=True))
_POWERS = np.arange(_NODES)


class Projected(Reduced):
    """The same likelihood, whose only coefficients are those of X. It has no gradient by X."""

    def __init__(self, exact: Reduced) -> None:
        self.series, self.q, self._exact = exact.series, 0, exact
        self._panels: dict[int, list[np.ndarray]] = {}

    def sums(self, rho: float) -> Sums:
        """Interpolate the sums and their slopes."""
        z = atanh(rho) / _HALF_WIDTH
        index = round(z / 2)
        powers = (z - 2 * index) ** _POWERS
        slopes = _POWERS * powers[_POWERS - 1] / (_HALF_WIDTH * (1 - rho * rho))
        mix = np.array([powers, slopes]) @ _WEIGHTS
        return Sums.mixed(mix, *self._panel(index))

    def _panel(self, index: int) -> list[np.ndarray]:
        """Return the sums at the nodes of a panel. The panels in recent use are kept."""
        if (panel := self._panels.pop(index, None)) is None:
            nodes = [self._without_fixed(tanh(_HALF_WIDTH * (2 * index + x))) for x in _PLACES]
            panel = [np.array(each) for each in zip(*nodes, strict=True)]
        if len(self._panels) >= _MOST_PANELS:
            del self._panels[next(iter(self._panels))]
        self._panels[index] = panel
        return panel

    def _without_fixed(self, rho: float) -> tuple:
        (C, _), (b, _), (s, _), (logdet, _) = self._exact.sums(rho)
        q = self._exact.q
        root, failed = lapack.dpotrf(C[:q, :q], lower=True, clean=True)
        if failed:  # ρ is so near ±1 that nothing can be computed
            root = np.full((q, q), np.nan)
        both = solve_triangular(root, np.hstack([C[:q, q:], b[:q]]), lower=True, check_finite=False)
        design, data = np.hsplit(both, [len(C) - q])
        explained = np.square(data).sum(axis=0 if self.series.per_channel else None)
        logdet += 2 * np.log(root.diagonal()).sum()
        return C[q:, q:] - design.T @ design, b[q:] - design.T @ data, s - explained, logdet
