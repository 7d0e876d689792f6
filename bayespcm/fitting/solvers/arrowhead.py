"""Newton steps with an arrowhead matrix, in time linear in the number of subjects."""

import math

import numpy as np

from bayespcm.fitting.solvers.problem import Slopes
from bayespcm.likelihood.compiling import compiled
from bayespcm.likelihood.linalg import factorise, solve_factored


@compiled
def solve_arrowhead(at: Slopes, ridge: np.ndarray, balanced: int) -> tuple[np.ndarray, float]:
    """Solve ``(information + diag(ridge)) step = gradient``.

    Each member's private block is eliminated, which leaves a Schur complement in the shared
    parameters. If `balanced` names a private parameter, its steps are made to sum to 0.

    Returns
    -------
    step : (n_x,) array
    log_det : float
        Of the matrix, in orthonormal coordinates of the steps allowed. NaN if it is not positive
        definite there.
    """
    n_members, q, _ = at.private.shape
    p = len(at.shared)
    # The last row and column belong to the Lagrange multiplier of the balance.
    schur, right = np.zeros((p + 1, p + 1)), np.zeros(p + 1)
    for k in range(p):
        for h in range(k + 1):
            schur[k, h] = at.shared[k, h]
        schur[k, k] += ridge[k]
        right[k] = at.gradient[k]
    step, solved = np.zeros(len(ridge)), np.zeros((n_members, p + 2, q))
    log_det = 0.0
    for u in range(n_members):
        log_det += _eliminate(at, u, ridge, balanced, solved[u], schur, right)
        if math.isnan(log_det):
            return step, log_det
    pivot = schur[p, p] if balanced >= 0 else -float(n_members)
    reduced, head = np.zeros((p, p)), np.zeros(p + 1)
    for k in range(p):
        for h in range(k + 1):
            reduced[k, h] = schur[k, h] - schur[p, k] * schur[p, h] / pivot
        head[k] = right[k] - schur[p, k] * right[p] / pivot
    log_det += factorise(reduced) + np.log(-pivot / n_members)
    solve_factored(reduced, head)
    head[p] = right[p] / pivot
    for k in range(p):
        head[p] -= schur[p, k] * head[k] / pivot
        step[k] = head[k]
    for u in range(n_members):
        for i in range(q):
            total = solved[u, p + 1, i]
            for k in range(p + 1):
                total -= solved[u, k, i] * head[k]
            step[p + u * q + i] = total
    return step, log_det


@compiled
def _eliminate(
    at: Slopes,
    u: int,
    ridge: np.ndarray,
    balanced: int,
    solved: np.ndarray,
    schur: np.ndarray,
    right: np.ndarray,
) -> float:
    """Solve one member's block against its couplings, the balance and its gradient."""
    rows, p = at.private[u], len(at.shared)
    q = len(rows)
    first = p + u * q
    block = np.empty((q, q))
    for i in range(q):
        for j in range(q):
            block[i, j] = rows[i, p + j]
        block[i, i] += ridge[first + i]
        for k in range(p):
            solved[k, i] = rows[i, k]
        solved[p, i] = 1.0 if i == balanced else 0.0
        solved[p + 1, i] = at.gradient[first + i]
    log_det = factorise(block)
    for k in range(p + 2):
        solve_factored(block, solved[k])
    for k in range(p + 1):
        for i in range(q):
            coupling = rows[i, k] if k < p else 1.0 * (i == balanced)
            right[k] -= coupling * solved[p + 1, i]
            for h in range(k + 1):
                schur[k, h] -= coupling * solved[h, i]
    return log_det


@compiled
def diagonal_entry(at: Slopes, k: int) -> float:
    """Return entry (k, k) of the information."""
    p, q = len(at.shared), at.private.shape[1]
    if k < p:
        return at.shared[k, k]
    return at.private[(k - p) // q, (k - p) % q, p + (k - p) % q]
