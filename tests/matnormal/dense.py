"""Slow, obvious versions of the matrix-normal mathematics, and simulated recordings."""

import numpy as np
from scipy import linalg, stats

from tests.oracle import indicator


def ar1(rho, run):
    run = np.asarray(run)
    place = (indicator(run).cumsum(axis=0) * indicator(run)).sum(axis=1).astype(int)
    return (run[:, None] == run) * rho ** np.abs(place[:, None] - place)


def spd(rng, size):
    root = rng.normal(size=(size, size + 3))
    return root @ root.T / size


def logpdf(Y, rows, columns, mean=0):
    return stats.multivariate_normal(cov=np.kron(rows, columns)).logpdf((Y - mean).ravel())


def restricted(Y, fixed, rows, columns):
    """The log density of orthonormal error contrasts."""
    K = linalg.null_space(fixed.T) if fixed.size else np.eye(len(Y))
    return stats.matrix_normal(rowcov=K.T @ rows @ K, colcov=columns).logpdf(K.T @ Y)


def best_variances(Y, fixed, rows):
    K = linalg.null_space(fixed.T)
    return np.diag(Y.T @ K @ np.linalg.solve(K.T @ rows @ K, K.T @ Y)) / K.shape[1]


def slope(function, x, step=1e-6):
    x = np.asarray(x, dtype=float)
    moves = step * np.eye(x.size).reshape(x.size, *x.shape)
    rises = [function(x + move) - function(x - move) for move in moves]
    return np.reshape(rises, x.shape) / (2 * step)


def draw(rng, rows, columns):
    left, right = np.linalg.cholesky(rows), np.linalg.cholesky(columns)
    return left @ rng.normal(size=(len(left), len(right))) @ right.T


def recording(seed, G, *, rows=60, channels=30, rho=0.4, latent=0.0, space=None, runs=2):
    """Return the arguments of a Dataset, with a correlated design and uneven channels."""
    rng, run = np.random.default_rng(seed), np.arange(rows) * runs // rows
    design = draw(rng, ar1(0.6, run), ar1(0.5, np.zeros(len(G))))
    course, nuisance = latent * rng.normal(size=(rows, 1)), rng.normal(size=(rows, 1))
    space = np.diag(rng.uniform(0.5, 2, channels)) if space is None else space
    Y = draw(rng, design @ G @ design.T + ar1(rho, run) + course @ course.T, space)
    Y += np.c_[indicator(run), nuisance] @ rng.normal(size=(runs + 1, len(space))) * 5
    return {"Y": Y, "design": design, "run": run, "nuisance": nuisance}


def fixed_effects(arrays):
    return np.c_[indicator(arrays["run"]), arrays["nuisance"]]
