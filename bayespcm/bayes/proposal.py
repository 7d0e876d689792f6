"""A mixture of multivariate t densities, from which importance sampling draws."""

from collections.abc import Sequence
from math import lgamma, log, pi

import numpy as np
from scipy.special import softmax

from bayespcm.bayes.target import Mode


class Proposal:
    """One heavy-tailed component per mode."""

    def __init__(self, shares: np.ndarray, means: np.ndarray, covariances: np.ndarray) -> None:
        # No mode is starved, since its share is only an estimate.
        self.shares = 0.9 * shares + 0.1 / len(shares)
        self.means, self.covariances = means, covariances
        self.roots = np.linalg.cholesky(covariances)
        self._inverses, size = np.linalg.inv(self.roots), means.shape[1]
        # Few degrees of freedom waste draws in many dimensions, where the radius hardly varies.
        self.freedom = nu = 5 + size / 2
        self._levels = np.log(self.shares) - np.log(np.einsum("cii->ci", self.roots)).sum(axis=1)
        self._levels += lgamma((nu + size) / 2) - lgamma(nu / 2) - size / 2 * log(nu * pi)

    @classmethod
    def around(cls, modes: Sequence[Mode]) -> "Proposal":
        """Start from the Laplace fits."""
        means, covariances, masses = map(np.array, zip(*modes, strict=True))
        return cls(softmax(masses), means, covariances)

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Return (count, size) points."""
        which = np.searchsorted(self.shares.cumsum()[:-1], rng.random(count))
        stretch = np.sqrt(self.freedom / rng.chisquare(self.freedom, (count, 1)))
        points = rng.normal(size=(count, self.means.shape[1])) * stretch
        for c, (mean, root) in enumerate(zip(self.means, self.roots, strict=True)):
            points[which == c] = mean + points[which == c] @ root.T
        return points

    def __call__(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the log density and its gradient at each row of y."""
        logs, white, pull = self._components(y)
        total = np.logaddexp.reduce(logs, axis=0)
        return total, -((np.exp(logs - total) * pull)[:, :, None] * white @ self._inverses).sum(0)

    def refitted(self, y: np.ndarray, log_weights: np.ndarray) -> "Proposal":
        """Move to the weighted moments of draws, as far as their effective number warrants."""
        weights = softmax(self._components(y)[0], axis=0) * softmax(log_weights) + 1e-150
        shares = weights.sum(axis=1)
        weights /= shares[:, None]
        effective = 1 / np.square(weights).sum(axis=1, keepdims=True)
        trust = effective / (effective + 5 * y.shape[1])
        centred = y - (means := weights @ y)[:, None]
        spread = (centred * weights[:, :, None]).mT @ centred
        covariances = self.covariances + trust[:, :, None] * (spread - self.covariances)
        return Proposal(shares, self.means + trust * (means - self.means), covariances)

    def _components(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        white = (y - self.means[:, None]) @ self._inverses.mT
        distance, power = np.einsum("cnk,cnk->cn", white, white), self.freedom + y.shape[1]
        logs = self._levels[:, None] - power / 2 * np.log1p(distance / self.freedom)
        return logs, white, power / (self.freedom + distance)
