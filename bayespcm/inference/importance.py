"""The mass of a posterior by importance sampling, annealed where the plain kind fails."""

from collections.abc import Sequence
from functools import cached_property
from math import lgamma, log, pi, sqrt

import numpy as np
from scipy.special import softmax

from bayespcm.inference.posterior import Mode, Target

MOST_PARETO_K, MOST_ERROR = 0.7, 0.1

_MOST_DRAWS = 4000
# By the most that a draw may cost: the fewest draws, and the error to aim at.
_EFFORT = [(3e4, 500, 0.015), (2e7, 200, 0.015), (np.inf, 200, 0.03)]
# In up to this many dimensions, several components can follow a posterior that bends.
_FEW_DIMENSIONS = 6
_RESAMPLED = 500
_WANTED_ERROR = 0.05
_PARTICLES, _LEAPS, _LADDERS = 600, 3, (8, 32, 128)
# Multiplications that one ladder may take, which is about a minute.
_BUDGET = 3e11


class Proposal:
    """A mixture of multivariate t densities, at first with one for each mode."""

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
        stretch = np.sqrt(self.freedom / rng.chisquare(self.freedom, (count, 1)))
        points = rng.normal(size=(count, self.means.shape[1])) * stretch
        parts = np.split(points, np.sort(rng.random(count)).searchsorted(self.shares.cumsum()[:-1]))
        return np.vstack(
            [m + part @ L.T for m, part, L in zip(self.means, parts, self.roots, strict=True)]
        )

    def __call__(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the log density and its gradient at each row of y."""
        logs, white, pull = self._components(y)
        total = np.logaddexp.reduce(logs, axis=0)
        return total, -((np.exp(logs - total) * pull)[:, :, None] * white @ self._inverses).sum(0)

    def refitted(self, found: "Weighted") -> "Proposal":
        """Move to the weighted moments of draws, as far as their effective number warrants."""
        y = found.y
        weights = softmax(self._components(y)[0], axis=0) * found.shares + 1e-150
        shares = weights.sum(axis=1)
        weights /= shares[:, None]
        effective = 1 / np.square(weights).sum(axis=1, keepdims=True)
        trust = effective / (effective + 5 * y.shape[1])
        centred = y - (means := weights @ y)[:, None]
        spread = (centred * weights[:, :, None]).mT @ centred
        covariances = self.covariances + trust[:, :, None] * (spread - self.covariances)
        return Proposal(shares, self.means + trust * (means - self.means), covariances)

    def split(self) -> "Proposal":
        """Cut each component in three along its longest axis."""
        values, axes = np.linalg.eigh(self.covariances)
        step = axes[..., -1] * np.sqrt(values[:, -1:])
        narrower = self.covariances - step[:, :, None] * step[:, None, :] / 2
        means = np.vstack([self.means - step, self.means, self.means + step])
        return Proposal(np.tile(self.shares, 3) / 3, means, np.tile(narrower, (3, 1, 1)))

    def log_density(self, y: np.ndarray) -> np.ndarray:
        """Return the log density at each row of y."""
        return np.logaddexp.reduce(self._components(y)[0], axis=0)

    def _components(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        white = (y - self.means[:, None]) @ self._inverses.mT
        distance, power = np.einsum("cnk,cnk->cn", white, white), self.freedom + y.shape[1]
        logs = self._levels[:, None] - power / 2 * np.log1p(distance / self.freedom)
        return logs, white, power / (self.freedom + distance)


class Weighted:
    """Draws whose weights have the posterior's mass as their mean.

    Attributes
    ----------
    shares : array
        The weights, scaled to a sum of 1.
    log_mass, error : float
        The estimate of the log evidence, and its Monte Carlo standard error.
    """

    def __init__(self, y: np.ndarray, log_weights: np.ndarray, annealed: bool) -> None:
        weights = np.exp(log_weights - (top := log_weights.max()))
        self.y, self.annealed, self.shares = y, annealed, weights / weights.sum()
        self.log_mass = top + np.log(weights.mean())
        self.error = float(self.shares.std(ddof=1) * sqrt(len(y)))

    @cached_property
    def pareto_k(self) -> float:
        """The shape of the upper tail of the weights. Above 0.7 the error cannot be trusted."""
        return tail_shape(self.shares)

    @property
    def is_reliable(self) -> bool:
        """Whether the diagnostics leave nothing to improve."""
        return self.error <= _WANTED_ERROR and self.pareto_k <= MOST_PARETO_K

    def resampled(self) -> np.ndarray:
        """Return draws of equal weight.

        Systematic resampling keeps the cost down, and leaves out the wild draws of no weight.
        """
        places = (np.arange(_RESAMPLED) + 0.5) / _RESAMPLED
        return self.y[np.searchsorted(self.shares.cumsum(), places)]


def integrate(target: Target, rng: np.random.Generator) -> Weighted:
    """Fit a proposal to pilot draws, and weigh as many fresh ones as the pilot's spread asks for.

    If the diagnostics then fail, try the most draws, and after that anneal.
    """
    least, aim = next(row[1:] for row in _EFFORT if target.cost < row[0])
    few, proposal = target.size <= _FEW_DIMENSIONS, Proposal.around(target.modes())
    pilot = least if few else 1000
    for turn in range(3):
        found = _plain(target, proposal, pilot, rng)
        proposal = proposal.refitted(found)
        if (variance := found.error**2 * pilot) < (0.3 if few else 2.5):
            break
        if few and not turn:
            proposal = proposal.split().refitted(found)
    count = int(np.clip(np.nan_to_num(variance, nan=_MOST_DRAWS) / aim**2, least, _MOST_DRAWS))
    found = _plain(target, proposal, count, rng)
    if count < _MOST_DRAWS and not found.is_reliable:
        proposal = proposal.refitted(found)
        found = _plain(target, proposal, _MOST_DRAWS, rng)
    for rungs in _LADDERS:
        if found.is_reliable or rungs * _LEAPS * _PARTICLES * target.cost > _BUDGET:
            break
        proposal = proposal.refitted(found)
        found = anneal(target, proposal, rungs, rng)
    return found


def anneal(target: Target, proposal: Proposal, rungs: int, rng: np.random.Generator) -> Weighted:
    """Carry draws from the proposal to the posterior by Hamiltonian steps, and weigh the path.

    This is annealed importance sampling (Neal 2001). Each rung takes a small proportion of the
    mismatch, so the variance of the log weights falls as one over their number.
    """
    root = np.linalg.cholesky(np.tensordot(proposal.shares, proposal.covariances, 1))
    y, log_weights, step = proposal.draw(_PARTICLES, rng), np.zeros(_PARTICLES), target.size**-0.25

    def state(y: np.ndarray) -> list[np.ndarray]:
        (low, low_slope), (high, high_slope) = proposal(y), target(y)
        return [y, low, high - low, low_slope @ root, (high_slope - low_slope) @ root]

    now = state(y)
    for heat in np.arange(1, rungs + 1) / rungs:
        log_weights += now[2] / rungs
        start = rng.normal(size=y.shape)
        steps = step * rng.uniform(0.4, 1.4, (_PARTICLES, 1))
        new, momentum = now, start + steps / 2 * (now[3] + heat * now[4])
        with np.errstate(over="ignore", invalid="ignore"):
            for leap in range(_LEAPS, 0, -1):
                new = state(new[0] + steps * momentum @ root.T)
                momentum += steps * min(leap / 2, 1) * (new[3] + heat * new[4])
            gain = new[1] - now[1] + heat * (new[2] - now[2]) + (start**2 - momentum**2).sum(1) / 2
        accepted = np.log(rng.random(_PARTICLES)) < gain
        for kept, proposed in zip(now, new, strict=True):
            kept[accepted] = proposed[accepted]
        step *= np.exp(accepted.mean() - 0.75)
    return Weighted(now[0], log_weights, annealed=True)


def tail_shape(weights: np.ndarray) -> float:
    """Fit a generalised Pareto density to the largest weights, and return its shape.

    The estimator is that of Zhang and Stephens (2009): a posterior mean over a grid of scales.
    """
    count = int(min(len(weights) / 5, 3 * sqrt(len(weights))))
    tail = np.sort(weights)[-count - 1 :]
    excess = tail[1:] - tail[0]
    quartile = excess[int(count / 4 + 0.5) - 1]
    if not quartile > 1e-200:
        return -np.inf if excess[-1] == 0 else np.inf
    points = 30 + int(sqrt(count))
    rates = 1 / excess[-1] + (1 - np.sqrt(points / (np.arange(points) + 0.5))) / (3 * quartile)
    shapes = np.log1p(-rates[:, None] * excess).mean(axis=1)
    rate = softmax(count * (np.log(-rates / shapes) - shapes - 1)) @ rates
    return float(np.log1p(-rate * excess).mean())


def _plain(target: Target, proposal: Proposal, count: int, rng: np.random.Generator) -> Weighted:
    y = proposal.draw(count, rng)
    return Weighted(y, target(y, False)[0] - proposal.log_density(y), annealed=False)
