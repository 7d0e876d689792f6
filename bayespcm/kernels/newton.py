"""Newton-Raphson with Levenberg-Marquardt damping, compiled over a batch of problems."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numba.extending import overload

from bayespcm.kernels.compiling import compiled
from bayespcm.kernels.linalg import factorise, solve_factored
from bayespcm.kernels.objective import FISHER, GRADIENT, OBSERVED, evaluate
from bayespcm.kernels.problem import LINEARISED, ROOT_EXP, SINH, Problem, Slopes

MAX_ITERATIONS = 500
# A maximum is reached when a step with the least damping promises less than this gain in nats.
_TOLERANCE = 1e-8
# A step that promises less than this, and fails, has met the rounding error of the objective.
_ROUNDING = 1e-5
# Enough to carry a step across flat directions, such as those of collinear components.
_LEAST_DAMPING = 1e-9
# Fisher scoring is safer far from the maximum; the observed information converges faster.
_FISHER_STEPS, _FISHER_GAIN = 8, 5.0
_LONGEST_LOG_STEP = 3.0
_TYPICAL_STEPS = 8


@compiled(seconds=lambda problem, x, limit: _TYPICAL_STEPS * len(x) * problem.seconds(FISHER))
def newton_batch(problem: Problem, x: np.ndarray, limit: int) -> tuple[np.ndarray, ...]:
    """Maximise every problem from its row of x, in place.

    Returns each problem's objective, log-likelihoods, convergence flag and number of iterations.
    """
    values, loglik = np.empty(len(x)), np.empty(problem.members.shape)
    converged, iterations = np.zeros(len(x), np.bool_), np.zeros(len(x), np.int64)
    for b in range(len(x)):
        at, converged[b], iterations[b] = newton(None, problem, b, x[b], limit)
        values[b] = at.value
        for u in range(len(at.loglik)):
            loglik[b, u] = at.loglik[u]
    return values, loglik, converged, iterations


@compiled
def newton(
    objective: Callable | None, problem: Problem, b: int, x: np.ndarray, limit: int
) -> tuple[Slopes, bool, int]:
    """Maximise problem `b` from x, in place. Return the last point, success, and iterations.

    Compiled code passes None for the compiled objective. With any other objective, the same
    source runs in Python as ``newton.python``.
    """
    # As a literal, the constant would make Numba compile a second version of `evaluate`.
    order = int(np.int64(FISHER))
    at = _call(objective, problem, b, x, order)
    metric, trial, damping = np.zeros(len(x)), np.empty(len(x)), _LEAST_DAMPING
    last_saddle = -math.inf
    for iteration in range(1, limit + 1):
        step, gain, damping = _damped_step(at, metric, damping, problem.balanced)
        if math.isnan(gain):
            return at, False, iteration
        settled = order == OBSERVED and damping < 1e-5
        saddle = False
        if gain < _TOLERANCE and order == OBSERVED and not settled:
            step, gain, damping = _damped_step(at, metric, _LEAST_DAMPING, problem.balanced)
            settled = damping < 1e-5
            saddle = gain < _TOLERANCE and not settled
        if saddle:
            if abs(at.value - last_saddle) < _ROUNDING:
                # Nothing was gained by leaving it: the bend is that of a parameter without effect.
                return at, True, iteration
            last_saddle = at.value
            _nudge(problem, b, metric, iteration, step)
        _advance(problem, x, step, trial)
        if iteration >= _FISHER_STEPS or gain < _FISHER_GAIN:
            order = OBSERVED
        if settled and gain < _TOLERANCE:
            order = GRADIENT  # this step is the last
        reached = _call(objective, problem, b, trial, order)
        improved = reached.value >= at.value or (saddle and reached.value > -math.inf)
        if improved:
            at = reached
            for k in range(len(x)):
                x[k] = trial[k]
        if settled and gain < (_TOLERANCE if improved else _ROUNDING):
            return at, True, iteration
        damping = max(damping / 10, _LEAST_DAMPING) if improved else max(damping * 10, 1e-3)
    return at, False, limit


def _call(objective: Any, problem: Problem, b: int, x: np.ndarray, order: int) -> Slopes:
    return (objective or evaluate)(problem, b, x, order)


@overload(_call, strict=False, inline="always")
def _call_compiled(*_: Any) -> Callable:
    return lambda objective, problem, b, x, order: evaluate(problem, b, x, order)


@compiled(seconds=lambda *_: 0.0)
def _damped_step(
    at: Slopes, metric: np.ndarray, damping: float, balanced: int
) -> tuple[np.ndarray, float, float]:
    """Return a step, the gain that it promises, and the damping that made it an ascent.

    Damping is relative to `metric`, which follows the diagonal of the information but fades
    slowly, so that a curvature that passes through 0 does not free its parameter.
    """
    ridge = np.empty(len(metric))
    for k in range(len(metric)):
        metric[k] = max(abs(diagonal_entry(at, k)), 0.25 * metric[k], 1e-10)
    while damping < 1e20 and at.value > -math.inf:
        for k in range(len(metric)):
            ridge[k] = damping * metric[k]
        step, log_det = solve_arrowhead(at, ridge, balanced)
        if not math.isnan(log_det):
            gain = 0.0
            for k in range(len(step)):
                gain += 0.5 * step[k] * (at.gradient[k] + ridge[k] * step[k])
            return step, gain, damping
        damping *= 30.0 if damping < 1e-3 else 3.0
    return ridge, math.nan, damping


@compiled
def _nudge(problem: Problem, b: int, metric: np.ndarray, seed: int, step: np.ndarray) -> None:
    """Leave a saddle, where the gradient gives no direction, by a tenth of a standard error."""
    p, q = problem.n_shared, len(problem.links) - problem.n_shared
    for k in range(len(step)):
        fixed = problem.held[b, k] or (k >= p and (k - p) % q == problem.balanced)
        size = min(0.1 / np.sqrt(metric[k]), 0.1)
        step[k] = 0.0 if fixed else size * np.sin(1.0 + seed + 2.4 * k * k)


@compiled
def _advance(problem: Problem, x: np.ndarray, step: np.ndarray, trial: np.ndarray) -> None:
    """Take the step, shortened if it would move a log variance beyond its quadratic range."""
    p, q = problem.n_shared, len(problem.links) - problem.n_shared
    longest = _LONGEST_LOG_STEP
    for k in range(len(x)):
        kind = problem.links[k if k < p else p + (k - p) % q]
        if kind == ROOT_EXP or kind == SINH or kind == LINEARISED:  # noqa: SIM109
            longest = max(longest, abs(step[k]))
    for k in range(len(x)):
        trial[k] = x[k] + step[k] * (_LONGEST_LOG_STEP / longest)


@compiled(seconds=lambda *_: 0.0)
def normal_mass(at: Slopes, balanced: int) -> float:
    """Return the objective less half the log determinant of its information."""
    return at.value - solve_arrowhead(at, np.zeros(len(at.gradient)), balanced)[1] / 2


@compiled(seconds=lambda problem, x: len(x) * problem.seconds(OBSERVED))
def normal_masses(problem: Problem, x: np.ndarray) -> np.ndarray:
    """Return `normal_mass` for each problem at its row of x."""
    masses = np.empty(len(x))
    for b in range(len(x)):
        at = evaluate(problem, b, x[b], int(np.int64(OBSERVED)))
        masses[b] = normal_mass(at, problem.balanced)
    return masses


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
