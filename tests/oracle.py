"""Slow, obvious versions of the mathematics, which share no code with the package."""

import numpy as np
from scipy import linalg, stats


def indicator(labels):
    labels = np.asarray(labels)
    return 1.0 * (labels[:, None] == np.unique(labels))


def contrast_basis(arrays, run_effect):
    """Orthonormal columns that span what the fixed effects leave."""
    X = np.zeros((len(arrays["Y"]), 1))
    if run_effect == "fixed":
        X = np.c_[X, indicator(arrays["run"])]
    if arrays.get("nuisance") is not None:
        X = np.c_[X, arrays["nuisance"]]
    return linalg.null_space(X.T)


def design(arrays):
    return arrays["design"] if "design" in arrays else indicator(arrays["condition"])


def covariance(arrays, G, noise, run_variance=0.0):
    Z, runs = design(arrays), indicator(arrays["run"])
    S = arrays.get("noise_cov", np.eye(len(Z)))
    return Z @ np.asarray(G) @ Z.T + run_variance * runs @ runs.T + noise * S


def density(arrays, V, run_effect):
    K = contrast_basis(arrays, run_effect)
    return stats.multivariate_normal(cov=K.T @ V @ K).logpdf(arrays["Y"].T @ K).sum()


def loglik(arrays, G, noise, run_effect="fixed", run_variance=0.0):
    """The log density of the error contrasts of the arrays that make a Dataset."""
    return density(arrays, covariance(arrays, G, noise, run_variance), run_effect)


def slope(function, x, step=1e-4):
    """Central differences of fourth order; the last axis runs over the entries of x."""
    x = np.asarray(x, dtype=float)

    def along(h):
        near, far = (function(x + k * h) - function(x - k * h) for k in (1, 2))
        return (8 * near - far) / (12 * step)

    return np.stack([along(h) for h in step * np.eye(x.size).reshape(-1, *x.shape)], axis=-1)


def grid_posterior(arrays, matrices, axes, medians, sigmas):
    """Evidence and posterior on a grid of log signal-to-noise ratios and log relative noise.

    The priors are written out as the manual describes them, for fixed run effects. Returns the
    log evidence, the probability of each grid point, and its weights and noise in data units.
    """
    K, Z, Y = contrast_basis(arrays, "fixed"), design(arrays), arrays["Y"]
    n, P, A = K.shape[1], Y.shape[1], K.T @ Z
    outside = linalg.null_space(A.T)
    unit = np.mean((outside.T @ K.T @ Y) ** 2)
    terms = np.array([A @ G @ A.T for G in matrices] + [np.eye(n)])
    points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))
    variances = unit * np.exp(points) * n / np.trace(terms, axis1=1, axis2=2)
    V = np.tensordot(variances, terms, 1)
    fit = np.einsum("gij,ij->g", np.linalg.inv(V), K.T @ Y @ Y.T @ K)
    joint = -(P * (n * np.log(2 * np.pi) + np.linalg.slogdet(V)[1]) + fit) / 2
    joint += stats.norm(np.log(medians), sigmas).logpdf(points).sum(axis=1)
    mass = np.exp(joint - joint.max())
    cell = np.prod([axis[1] - axis[0] for axis in axes])
    return joint.max() + np.log(mass.sum() * cell), mass / mass.sum(), variances
