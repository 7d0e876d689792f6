"""The log-likelihood and its gradient, from sufficient statistics."""

import math

import numpy as np

from bayespcm.likelihood.compiling import compiled
from bayespcm.likelihood.linalg import (
    factorise,
    inner,
    invert_factored,
    multiply,
    product,
)


@compiled
def density(
    V: np.ndarray, noise: float, B: np.ndarray, rss: float, n: float, P: float
) -> tuple[float, float, np.ndarray, np.ndarray]:
    """Evaluate one subject's log-likelihood, without its constant.

    Parameters
    ----------
    V : (r, r) array
        The signal covariance ``R G R'``. Its lower triangle is read, and all of it overwritten.
    noise : float
        The variance σ².
    B, rss, n, P
        As in `Statistics`.

    Returns
    -------
    value : float
        Minus infinity, with zero gradients, if the covariance is not positive definite.
    noise_slope : float
        The derivative by σ².
    W : (r, r) array
        The inverse of ``R G R' + σ² I``.
    M : (r, r) array
        The derivative by V: ``½ (W B W − P W)``.
    """
    r = len(V)
    for i in range(r):
        V[i, i] += noise
    log_det = factorise(V)
    if math.isnan(log_det):
        return -math.inf, 0.0, V, np.zeros((r, r))
    W = invert_factored(V)
    value = -0.5 * (P * (log_det + (n - r) * math.log(noise)) + inner(W, B) + rss / noise)
    if not math.isfinite(value):
        return -math.inf, 0.0, W, np.zeros((r, r))
    M = product(product(W, B), W)
    noise_slope = -0.5 * (P * (n - r) - rss / noise) / noise
    for i in range(r):
        for j in range(r):
            M[i, j] = 0.5 * (M[i, j] - P * W[i, j])
        noise_slope += M[i, i]
    return value, noise_slope, W, M


@compiled
def loglik(
    G: np.ndarray,
    log_noise: np.ndarray,
    R: np.ndarray,
    B: np.ndarray,
    rss: np.ndarray,
    n: np.ndarray,
    P: np.ndarray,
    constant: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each subject's log-likelihood, and its derivatives by G and by ln σ².

    G is (n_subjects, K, K), and only its symmetric part counts. The arguments after `log_noise`
    are the fields of `Statistics`.
    """
    size, K = len(R), R.shape[2]
    if not (len(G) == len(log_noise) == size and G.shape[1] == G.shape[2] == K):
        raise ValueError("G and log_noise need one entry per subject, and G a row per condition.")
    values, G_slopes, noise_slopes = np.empty(size), np.empty((size, K, K)), np.empty(size)
    r = R.shape[1]
    V, Rt, RG, RtM = np.empty((r, r)), np.empty((K, r)), np.empty((r, K)), np.empty((K, r))
    for s in range(size):
        design = R[s]
        multiply(design, G[s], RG)
        multiply(RG, design, V)
        for i in range(r):
            for j in range(i):
                V[i, j] = 0.5 * (V[i, j] + V[j, i])
            for k in range(K):
                Rt[k, i] = design[i, k]
        noise = math.exp(log_noise[s])
        value, slope, _, M = density(V, noise, B[s], rss[s], n[s], P[s])
        values[s] = value + constant[s]
        noise_slopes[s] = noise * slope if value > -math.inf else 0.0
        multiply(Rt, M, RtM)
        multiply(RtM, Rt, G_slopes[s])
    return values, G_slopes, noise_slopes


@compiled
def density_of_draws(
    V: np.ndarray, noise: np.ndarray, B: np.ndarray, rss: float, n: float, P: float
) -> np.ndarray:
    """Return one subject's `density` for each of a stack of V, which are overwritten."""
    values = np.empty(len(V))
    for i in range(len(V)):
        values[i] = density(V[i], noise[i], B, rss, n, P)[0]
    return values
