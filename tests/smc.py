"""A plain sequential Monte Carlo estimate of an integral, from the prior, without gradients."""

import numpy as np
from scipy.optimize import brentq
from scipy.special import logsumexp, softmax


def log_evidence(loglik, size, seed=0, particles=3000, moves=20):
    """Integrate exp(loglik(z)) over standard normal z. `loglik` takes (n, size) points."""
    rng = np.random.default_rng(seed)
    z = rng.normal(size=(particles, size))
    values, heat, total, step = loglik(z), 0.0, 0.0, 2.0 / size**0.5

    def spare(rise):
        return 1 / np.sum(softmax(rise * values) ** 2) - 0.7 * particles

    while heat < 1:
        rise = 1 - heat if spare(1 - heat) > 0 else brentq(spare, 0, 1 - heat, xtol=1e-14)
        heat, total = heat + rise, total + logsumexp(rise * values) - np.log(particles)
        chosen = rng.choice(particles, particles, p=softmax(rise * values))
        z, values = z[chosen], values[chosen]
        root = np.linalg.cholesky(np.cov(z.T))
        for _ in range(moves):
            new = z + step * rng.normal(size=z.shape) @ root.T
            found = loglik(new)
            gain = heat * (found - values) + (z**2 - new**2).sum(axis=1) / 2
            accepted = np.log(rng.random(particles)) < gain
            z[accepted], values[accepted] = new[accepted], found[accepted]
            step *= np.exp(accepted.mean() - 0.25)
    return total
