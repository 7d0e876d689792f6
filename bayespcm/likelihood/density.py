"""The log-likelihood and its gradient, from sufficient statistics."""

import math

import numpy as np

from bayespcm.likelihood.compiling import compiled
from bayespcm.likelihood.linalg import (
    factorise,
    inner,
    invert_each,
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
    value = -0.5 * (P * (log_det + (n - r) * np.log(noise)) + inner(W, B) + rss / noise)
    if not math.isfinite(value):
        return -math.inf, 0.0, W, np.zeros((r, r))
    M = product(product(W, B), W)
    noise_slope = -0.5 * (P * (n - r) - rss / noise) / noise
    for i in range(r):
        for j in range(r):
            M[i, j] = 0.5 * (M[i, j] - P * W[i, j])
        noise_slope += M[i, i]
    return value, noise_slope, W, M


@compiled(seconds=lambda G, *_: 1e-4 * len(G))
def loglik(
    G: np.ndarray,
    coefficients: np.ndarray,
    terms: np.ndarray,
    R: np.ndarray,
    B: np.ndarray,
    rss: np.ndarray,
    n: np.ndarray,
    P: np.ndarray,
    constant: np.ndarray,
) -> tuple[np.ndarray, ...]:
    """Return each subject's log-likelihood, and its derivatives by G, the coefficients and V.

    ``V = R G R' + Σ_t coefficients[t] terms[t] + σ² I``, with σ² as the last coefficient. Only the
    symmetric part counts. Every argument has a first axis of subjects, and those from R on are the
    fields of `Statistics`.
    """
    (size, r, K), T = R.shape, terms.shape[1]
    if not (len(G) == len(coefficients) == size and G.shape[1] == G.shape[2] == K):
        raise ValueError("G and the noise need one entry per subject, and G a row per condition.")
    values, by_G, by_V = np.empty(size), np.empty((size, K, K)), np.empty((size, r, r))
    by_coefficient = np.empty((size, T + 1))
    V, Rt, RG, RtM = np.empty((r, r)), np.empty((K, r)), np.empty((r, K)), np.empty((K, r))
    for s in range(size):
        design = R[s]
        multiply(design, G[s], RG)
        multiply(RG, design, V)
        for i in range(r):
            for j in range(i + 1):
                V[i, j] = 0.5 * (V[i, j] + V[j, i])
                for t in range(T):
                    V[i, j] += 0.5 * coefficients[s, t] * (terms[s, t, i, j] + terms[s, t, j, i])
            for k in range(K):
                Rt[k, i] = design[i, k]
        value, by_coefficient[s, T], _, M = density(V, coefficients[s, T], B[s], rss[s], n[s], P[s])
        values[s] = value + constant[s]
        for t in range(T):
            by_coefficient[s, t] = inner(terms[s, t], M)
        for i in range(r):
            for j in range(r):
                by_V[s, i, j] = M[i, j]
        multiply(Rt, M, RtM)
        multiply(RtM, Rt, by_G[s])
    return values, by_G, by_coefficient, by_V


def density_of_draws(
    V: np.ndarray, noise: np.ndarray, B: np.ndarray, rss: float, n: float, P: float, slopes: bool
) -> tuple[np.ndarray, ...]:
    """Return one subject's `density` for a stack of V, which are overwritten: all of it but W.

    Without `slopes`, only the values mean anything.
    """
    r = len(B)
    np.einsum("nii->ni", V)[:] += noise[:, None]
    inside = P * invert_each(V) + V.reshape(len(V), -1) @ B.ravel()
    M = ((V.reshape(-1, r) @ B).reshape(V.shape) @ V - P * V) / 2 if slopes else V
    return *_with_residuals(inside, np.einsum("nii->n", M), noise, rss, P * (n - r)), M


def density_of_variances(
    V: np.ndarray, noise: np.ndarray, B: np.ndarray, rss: float, n: float, P: float
) -> tuple[np.ndarray, ...]:
    """Do the same for diagonal V, given the (n_draws, r) diagonals and that of B."""
    W = 1 / (V + noise[:, None])
    inside, M = W @ B - P * np.log(W).sum(axis=1), W * (W * B - P) / 2
    return *_with_residuals(inside, M.sum(axis=1), noise, rss, P * (n - len(B))), M


def _with_residuals(
    inside: np.ndarray, trace: np.ndarray, noise: np.ndarray, rss: float, count: float
) -> tuple[np.ndarray, np.ndarray]:
    value = -(inside + count * np.log(noise) + rss / noise) / 2
    return np.where(np.isfinite(value), value, -np.inf), trace - (count - rss / noise) / (2 * noise)
