"""The mass of a posterior by importance sampling, annealed where the plain kind fails."""

from math import sqrt
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from bayespcm.bayes.proposal import Proposal
from bayespcm.bayes.target import Target

MOST_PARETO_K, MOST_ERROR = 0.7, 0.1

_PILOT, _DRAWS = 1000, 4000
_RESAMPLED = 1000
_WANTED_ERROR = 0.05
_PARTICLES, _LEAPS, _LADDERS = 600, 3, (8, 32, 128)
# Multiplications that one ladder may take, which is about a minute.
_BUDGET = 3e11


class Weighted(NamedTuple):
    """Draws whose weights have the posterior's mass as their mean."""

    y: np.ndarray
    log_weights: np.ndarray
    annealed: bool

    @property
    def log_mass(self) -> float:
        """The estimate of the log evidence."""
        top = self.log_weights.max()
        return top + np.log(np.exp(self.log_weights - top).mean())

    @property
    def error(self) -> float:
        """Its Monte Carlo standard error."""
        return float(softmax(self.log_weights).std(ddof=1) * sqrt(len(self.y)))

    @property
    def pareto_k(self) -> float:
        """The shape of the upper tail of the weights. Above 0.7 the error cannot be trusted."""
        return tail_shape(softmax(self.log_weights))

    @property
    def is_reliable(self) -> bool:
        """Whether the diagnostics leave nothing to improve."""
        return self.pareto_k <= MOST_PARETO_K and self.error <= _WANTED_ERROR

    def resampled(self) -> np.ndarray:
        """Return draws of equal weight.

        Systematic resampling keeps the cost down, and leaves out the wild draws of no weight.
        """
        places = (np.arange(_RESAMPLED) + 0.5) / _RESAMPLED
        return self.y[np.searchsorted(softmax(self.log_weights).cumsum(), places)]


def integrate(target: Target, rng: np.random.Generator) -> Weighted:
    """Fit a proposal to pilot draws, and weigh fresh ones; anneal if the diagnostics ask for it."""
    proposal = Proposal.around(target.modes())
    for _ in range(3):
        found = _plain(target, proposal, _PILOT, rng)
        proposal = proposal.refitted(found.y, found.log_weights)
        if found.error < _WANTED_ERROR:
            break
    found = _plain(target, proposal, _DRAWS, rng)
    for rungs in _LADDERS:
        if found.is_reliable or rungs * _LEAPS * _PARTICLES * _cost(target) > _BUDGET:
            break
        proposal = proposal.refitted(found.y, found.log_weights)
        found = anneal(target, proposal, rungs, rng)
    return found


def anneal(target: Target, proposal: Proposal, rungs: int, rng: np.random.Generator) -> Weighted:
    """Carry draws from the proposal to the posterior by Hamiltonian steps, and weigh the path.

    This is annealed importance sampling (Neal 2001). Each rung takes a small share of the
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
    threshold, *tail = np.sort(weights)[-count - 1 :]
    excess = np.array(tail) - threshold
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
    return Weighted(y, target(y)[0] - proposal(y)[0], annealed=False)


def _cost(target: Target) -> float:
    """Roughly count the multiplications in one evaluation; a call into Python is worth many."""
    members, (terms, r, _) = target.problem.members.shape[1], target.problem.terms.shape[1:]
    return (
        members * (r * r * (12 * r + 2 * terms) + 1e4) + 6 * target.size**2 + 1e7 * target.in_python
    )
