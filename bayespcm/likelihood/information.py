"""Gradient and information by the coefficients of a structured covariance.

Every model reaches the fitters as

    V = Σ_t w_t C_t + E A A' E' + σ² I

with known terms C_t, known loadings E, and a lower-triangular factor A. The *coefficients* are
one vector: the weights w, then σ², then the entries of A row by row.
"""

import numpy as np

from bayespcm.likelihood.compiling import compiled
from bayespcm.likelihood.linalg import add_scaled, inner, multiply, product, sandwich, transposed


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
