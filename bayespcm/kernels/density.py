"""The log-likelihood of sufficient statistics, with its gradient and its information matrix.

Every model reaches the fitters as

    V = Σ_t w_t C_t + E A A' E' + σ² I

with known terms C_t, known loadings E, and a lower-triangular factor A. The *coefficients* are
one vector: the weights w, then σ², then the entries of A row by row.
"""

import math

import numpy as np

from bayespcm.kernels.compiling import compiled
from bayespcm.kernels.linalg import (
    add_scaled,
    factorise,
    inner,
    invert_each,
    invert_factored,
    multiply,
    product,
    sandwich,
    transposed,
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


@compiled
def signal_covariance(coefficients: np.ndarray, terms: np.ndarray, E: np.ndarray) -> np.ndarray:
    """Return V without its noise."""
    V = np.zeros((len(E), len(E)))
    if E.shape[1]:
        F = product(E, _factor_transposed(coefficients, E))
        multiply(F, F, V)
    for t in range(len(terms)):
        if coefficients[t] != 0:
            add_scaled(V, coefficients[t], terms[t])
    return V


@compiled
def gradient(
    coefficients: np.ndarray, terms: np.ndarray, E: np.ndarray, M: np.ndarray, noise_slope: float
) -> np.ndarray:
    """Return the derivative of the log-likelihood by each coefficient."""
    slopes = np.empty(len(coefficients))
    for t in range(len(terms)):
        slopes[t] = inner(terms[t], M)
    slopes[len(terms)] = noise_slope
    if E.shape[1]:
        _factor_slopes(M, transposed(E), _factor_transposed(coefficients, E), slopes)
    return slopes


@compiled
def information(
    coefficients: np.ndarray,
    terms: np.ndarray,
    E: np.ndarray,
    W: np.ndarray,
    M: np.ndarray,
    rss: float,
    n: float,
    P: float,
    observed: bool,
    wanted: np.ndarray,
) -> np.ndarray:
    """Return the Fisher information, or the observed one: minus the Hessian.

    Both are ``tr(W V_a U V_b)``, with ``U = P W / 2`` in expectation and ``U = 2 M + P W / 2``
    as observed. The entries of A always get the curvature of ``A A'`` as well: it has mean 0, but
    is all that is left where G loses rank. Terms that are not `wanted` get zeros, at no cost.
    """
    r, T = len(W), len(terms)
    U = np.zeros((r, r))
    add_scaled(U, 0.5 * P, W)
    if observed:
        add_scaled(U, 2.0, M)
    left, right = np.zeros((T + 1, r, r)), np.zeros((T + 1, r, r))
    for t in range(T):
        if wanted[t]:
            multiply(W, terms[t], left[t])
            multiply(terms[t], U, right[t])
    add_scaled(left[T], 1.0, W)
    add_scaled(right[T], 1.0, U)
    info = np.empty((len(coefficients), len(coefficients)))
    for a in range(T + 1):
        for b in range(a + 1):
            info[a, b] = info[b, a] = inner(left[a], right[b]) if wanted[a] and wanted[b] else 0.0
    noise = coefficients[T]
    outside = 0.5 * P * (n - r)
    info[T, T] += (rss / noise - outside if observed else outside) / (noise * noise)
    if E.shape[1]:
        Et, At = transposed(E), _factor_transposed(coefficients, E)
        for t in range(T + 1):
            _factor_slopes(product(left[t], U), Et, At, info[t])
            for a in range(T + 1, len(coefficients)):
                info[a, t] = info[t, a]
        _factor_block(sandwich(Et, W), sandwich(Et, U), sandwich(Et, M), At, info)
    return info


@compiled
def information_diagonal(
    coefficients: np.ndarray,
    terms: np.ndarray,
    E: np.ndarray,
    W: np.ndarray,
    M: np.ndarray,
    n: float,
    P: float,
) -> np.ndarray:
    """Return the diagonal of the Fisher information, with the curvature of A A' made positive."""
    T = len(terms)
    diagonal = np.empty(len(coefficients))
    for t in range(T):
        diagonal[t] = 0.5 * P * inner(product(W, terms[t]), product(terms[t], W))
    diagonal[T] = 0.5 * P * (inner(W, W) + (n - len(W)) / (coefficients[T] * coefficients[T]))
    Et, At = transposed(E), _factor_transposed(coefficients, E)
    w, m = sandwich(Et, W), sandwich(Et, M)
    wA, AwA = product(w, At), sandwich(At, w)
    a = T + 1
    for i in range(len(At)):
        for j in range(i + 1):
            diagonal[a] = P * (w[i, i] * AwA[j, j] + wA[i, j] * wA[i, j]) + 2.0 * abs(m[i, i])
            a += 1
    return diagonal


@compiled
def _factor_transposed(coefficients: np.ndarray, E: np.ndarray) -> np.ndarray:
    d = E.shape[1]
    At = np.zeros((d, d))
    a = len(coefficients) - d * (d + 1) // 2
    for i in range(d):
        for j in range(i + 1):
            At[j, i] = coefficients[a]
            a += 1
    return At


@compiled
def _factor_slopes(N: np.ndarray, Et: np.ndarray, At: np.ndarray, out: np.ndarray) -> None:
    """Write ``tr(N ∂V/∂A_ij)`` into the last entries of `out`."""
    reduced = sandwich(Et, N)
    add_scaled(reduced, 1.0, transposed(reduced))
    slopes = product(reduced, At)
    d = len(At)
    a = len(out) - d * (d + 1) // 2
    for i in range(d):
        for j in range(i + 1):
            out[a] = slopes[i, j]
            a += 1


@compiled
def _factor_block(
    w: np.ndarray, u: np.ndarray, m: np.ndarray, At: np.ndarray, info: np.ndarray
) -> None:
    """Fill the last rows and columns of `info`. Each ∂V/∂A_ij has rank 2, so an entry is O(1)."""
    wA, uA, AwA, AuA = product(w, At), product(u, At), sandwich(At, w), sandwich(At, u)
    d = len(At)
    first = len(info) - d * (d + 1) // 2
    a = first
    for i in range(d):
        for j in range(i + 1):
            b = first
            for k in range(d):
                for h in range(k + 1):
                    info[a, b + h] = (
                        uA[k, j] * wA[i, h]
                        + wA[k, j] * uA[i, h]
                        + w[i, k] * AuA[j, h]
                        + u[i, k] * AwA[j, h]
                    )
                if j <= k:
                    info[a, b + j] -= 2.0 * m[i, k]
                b += k + 1
            a += 1
