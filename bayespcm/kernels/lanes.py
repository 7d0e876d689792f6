"""Newton's method for many small problems side by side, as a searchlight or a family poses them.

With a few conditions, `newton_batch` spends its time setting up short loops. Here the last axis of
every array holds a number of problems, its lanes, so each loop is long and runs on vector
instructions. It takes the steps that `newton` takes, for one subject whose V is a sum of terms
with a variance each. A problem that meets a saddle or fails is left to `newton`.
"""

import math
from typing import Any

import numpy as np
from numba.extending import register_jitable

from bayespcm.kernels.compiling import compiled
from bayespcm.kernels.newton import (
    _FISHER_GAIN,
    _FISHER_STEPS,
    _LEAST_DAMPING,
    _LONGEST_LOG_STEP,
    _ROUNDING,
    _TOLERANCE,
    _TYPICAL_STEPS,
)
from bayespcm.kernels.objective import FISHER
from bayespcm.kernels.problem import IDENTITY, ROOT_EXP, Problem

_LANES, _MOST_STEPS = 32, 60
# Fewer problems leave lanes empty, and with more contrasts LAPACK is as quick.
_FEWEST_PROBLEMS, _MOST_CONTRASTS = 64, 24

_inner = register_jitable(fastmath={"reassoc", "contract"}, error_model="numpy")


def suits(problem: Problem) -> bool:
    """Say whether these are many small problems of the kind that lanes can take."""
    factors, (count, n_members) = problem.factors, problem.members.shape
    return bool(
        count >= _FEWEST_PROBLEMS
        and n_members == 1
        and problem.B.shape[1] <= _MOST_CONTRASTS
        and problem.balanced < 0
        and not (problem.loadings.size or problem.shape_rank.any())
        and set(problem.links.tolist()) <= {IDENTITY, ROOT_EXP}
        and factors.shape[1] == 2
        and (factors[:, 0] == factors[:, 1]).all()
    )


def _side_by_side(problem: Problem, x: np.ndarray, climbs: bool) -> np.ndarray:
    """Maximise each problem from its row of x, in place; or without `climbs`, stay there.

    Returns rows of the objective, the log-likelihood, the number of steps, and the log determinant
    of the observed information. The row of a problem that failed is NaN, and its x is unchanged.
    """
    (count, p), r = x.shape, problem.B.shape[1]
    found, owner = np.full((count, 4), np.nan), np.full(_LANES, -1)
    # The terms of V: one for each parameter, and last what does not change. Each lane puts its
    # parameters in `slots` of its own, so that absent components come last and are skipped.
    T, B = np.zeros((p + 1, r, r, _LANES)), np.zeros((r, r, _LANES))
    sizes, used = np.ones((3, _LANES)), np.zeros(p, np.bool_)
    slots, filled = np.zeros((_LANES, p + 1), np.int64), np.zeros((_LANES, p), np.bool_)
    variances, observed = np.ones((p, _LANES)), np.zeros(_LANES)
    work, loglik = np.empty((2 * p + 4, r, r, _LANES)), np.empty(_LANES)
    slopes, bends = np.zeros((p, _LANES)), np.zeros((p, p, _LANES))
    # Each lane's search. `reached` and `best` hold the information, the gradient, and then x.
    reached, best = np.empty((_LANES, p + 2, p)), np.empty((_LANES, p + 2, p))
    values, metric = np.empty((_LANES, 2)), np.empty((_LANES, p))
    damping, gain = np.empty(_LANES), np.empty(_LANES)
    steps, settled = np.zeros(_LANES, np.int64), np.zeros(_LANES, np.bool_)
    factor, step = np.empty((p, p)), np.empty(p)
    links, held, means, precisions = (
        problem.links,
        problem.held,
        problem.prior_mean,
        problem.prior_precision,
    )
    waiting = 0
    while True:
        for k in range(p):
            used[k] = False
        for lane in range(_LANES):
            if owner[lane] < 0 and waiting < count:
                _load(problem, waiting, x, lane, T, B, sizes, slots, filled)
                owner[lane], steps[lane], settled[lane] = waiting, 0, False
                observed[lane], damping[lane] = 0.0 if climbs else 1.0, _LEAST_DAMPING
                for k in range(p):
                    reached[lane, p + 1, k], metric[lane, k] = x[waiting, k], 0.0
                waiting += 1
            for k in range(p if owner[lane] >= 0 else 0):
                at = reached[lane, p + 1, k]
                variances[slots[lane, k], lane] = np.exp(at) if links[k] == ROOT_EXP else at * at
                used[k] |= filled[lane, k]
        if owner.max() < 0:
            return found
        _evaluate(T, B, sizes, used, variances, observed, work, loglik, slopes, bends)
        for lane in range(_LANES):
            b, value = owner[lane], loglik[lane]
            if b < 0:
                continue
            # From variances to parameters, by the chain rule; then the prior.
            for k in range(p):
                logged, own = links[k] == ROOT_EXP, slots[lane, k]
                step[k] = variances[own, lane] if logged else 2.0 * reached[lane, p + 1, k]
                step[k] = 0.0 if held[b, k] else step[k]
                for h in range(k + 1):
                    reached[lane, k, h] = bends[own, slots[lane, h], lane] * step[k] * step[h]
                gap = reached[lane, p + 1, k] - means[b, k] if precisions[b, k] > 0 else 0.0
                curve = precisions[b, k] - slopes[own, lane] * (step[k] if logged else 2.0)
                reached[lane, k, k] = 1.0 if held[b, k] else reached[lane, k, k] + curve
                reached[lane, p, k] = slopes[own, lane] * step[k] - precisions[b, k] * gap
                value -= 0.5 * precisions[b, k] * gap * gap
            improved = steps[lane] == 0 or value >= values[lane, 0]
            if improved:
                values[lane, 0], values[lane, 1] = value, loglik[lane]
                for k in range(p + 2):
                    for h in range(p):
                        best[lane, k, h] = reached[lane, k, h]
            if not climbs or (
                settled[lane] and gain[lane] < (_TOLERANCE if improved else _ROUNDING)
            ):
                found[b, 0], found[b, 1], found[b, 2] = (
                    values[lane, 0],
                    values[lane, 1],
                    steps[lane],
                )
                found[b, 3], owner[lane] = 0.0, -1
                known = not math.isnan(_solve(best, lane, metric, 0.0, factor, step))
                for k in range(p):
                    x[b, k] = best[lane, p + 1, k]
                    found[b, 3] += 2.0 * np.log(factor[k, k]) if known else np.nan
                continue
            if steps[lane]:
                eased = max(damping[lane] / 10, _LEAST_DAMPING)
                damping[lane] = eased if improved else max(damping[lane] * 10, 1e-3)
            steps[lane] += 1
            gain[lane], damping[lane] = _damped_step(
                best, lane, metric, damping[lane], factor, step
            )
            settled[lane] = observed[lane] > 0 and damping[lane] < 1e-5
            flat = gain[lane] < _TOLERANCE and observed[lane] > 0
            if flat and not settled[lane]:
                gain[lane], damping[lane] = _damped_step(
                    best, lane, metric, _LEAST_DAMPING, factor, step
                )
                settled[lane] = damping[lane] < 1e-5
            saddle = flat and gain[lane] < _TOLERANCE and not settled[lane]
            if (
                saddle
                or steps[lane] > _MOST_STEPS
                or not math.isfinite(gain[lane] + values[lane, 0])
            ):
                owner[lane] = -1
                continue
            longest = _LONGEST_LOG_STEP
            for k in range(p):
                longest = max(longest, abs(step[k]) if links[k] == ROOT_EXP else 0.0)
            for k in range(p):
                reached[lane, p + 1, k] = (
                    best[lane, p + 1, k] + step[k] * _LONGEST_LOG_STEP / longest
                )
            if steps[lane] >= _FISHER_STEPS or gain[lane] < _FISHER_GAIN:
                observed[lane] = 1.0


def _all_failed(problem: Problem, x: np.ndarray, climbs: bool) -> np.ndarray:
    """Uncompiled, lanes gain nothing."""
    return np.full((len(x), 4), np.nan)


def _seconds(problem: Problem, x: np.ndarray, climbs: bool) -> float:
    return (_TYPICAL_STEPS if climbs else 1) * len(x) * problem.seconds(FISHER)


side_by_side: Any = compiled(_side_by_side, python=_all_failed, seconds=_seconds)


@_inner
def _load(
    problem: Problem,
    b: int,
    x: np.ndarray,
    lane: int,
    T: np.ndarray,
    B: np.ndarray,
    sizes: np.ndarray,
    slots: np.ndarray,
    filled: np.ndarray,
) -> None:
    """Put problem b into a lane, with the noise in slot 0. Flag the slots whose term is not 0."""
    s, r, terms, factors = problem.members[b, 0], len(B), problem.terms, problem.factors
    sizes[0, lane], sizes[1, lane], sizes[2, lane] = problem.rss[s], problem.n[s], problem.P[s]
    p, present, last = x.shape[1], 1, x.shape[1] - 1
    for k in range(p):
        nothing = -math.inf if problem.links[k] == ROOT_EXP else 0.0
        if k == factors[-1, 0]:
            slots[lane, k] = 0
        elif problem.held[b, k] and x[b, k] == nothing:
            slots[lane, k], last = last, last - 1
        else:
            slots[lane, k], present = present, present + 1
        filled[lane, k] = False
    slots[lane, p] = p
    for i in range(r):
        for j in range(r):
            B[i, j, lane] = problem.B[s, i, j]
            for k in range(len(T)):
                T[k, i, j, lane] = 0.0
            for t in range(terms.shape[1]):
                T[slots[lane, factors[t, 0]], i, j, lane] += terms[s, t, i, j]
        T[0, i, i, lane] += 1.0
        for k in range(present):
            filled[lane, k] |= T[k, i, i, lane] != 0


@_inner
def _evaluate(
    T: np.ndarray,
    B: np.ndarray,
    sizes: np.ndarray,
    used: np.ndarray,
    variances: np.ndarray,
    observed: np.ndarray,
    work: np.ndarray,
    loglik: np.ndarray,
    slopes: np.ndarray,
    bends: np.ndarray,
) -> None:
    """Write the log-likelihood, and its gradient and information by the variances.

    The formulas are those of `likelihood.density` and `likelihood.information`.
    """
    # The compiler vectorises loops of unknown length, but only unrolls those over a constant.
    p, r, P, lanes = len(variances), len(B), sizes[2], len(loglik)
    W, M, U, spare = work[2 * p], work[2 * p + 1], work[2 * p + 2], work[2 * p + 3]
    for i in range(r):
        for j in range(r):
            for lane in range(lanes):
                W[i, j, lane] = T[p, i, j, lane]
            for k in range(p):
                for lane in range(lanes if used[k] else 0):
                    W[i, j, lane] += variances[k, lane] * T[k, i, j, lane]
    log_det = U[0, 0]
    _invert(W, log_det, spare[0, 0])
    _trace(W, B, loglik)
    for lane in range(lanes):
        outside, variance = P[lane] * (sizes[1, lane] - r), variances[0, lane]
        loglik[lane] += P[lane] * log_det[lane] + outside * np.log(variance)
        loglik[lane] = -0.5 * (loglik[lane] + sizes[0, lane] / variance)
    _multiply(W, B, spare)
    _multiply(spare, W, M)
    for i in range(r):
        for j in range(r):
            for lane in range(lanes):
                M[i, j, lane] = 0.5 * (M[i, j, lane] - P[lane] * W[i, j, lane])
            for lane in range(lanes):
                U[i, j, lane] = 0.5 * P[lane] * W[i, j, lane] + 2.0 * observed[lane] * M[i, j, lane]
    slopes[:], bends[:] = 0.0, 0.0
    for k in range(p):
        if used[k]:
            _trace(T[k], M, slopes[k])
            _multiply(W, T[k], work[k])
            _multiply(T[k], U, work[p + k])
            for h in range(k + 1):
                if used[h]:
                    _trace(work[k], work[p + h], bends[k, h])
                    for lane in range(lanes):
                        bends[h, k, lane] = bends[k, h, lane]
    for lane in range(lanes):
        outside, variance = 0.5 * P[lane] * (sizes[1, lane] - r), variances[0, lane]
        seen = sizes[0, lane] / variance
        slopes[0, lane] += (0.5 * seen - outside) / variance
        bends[0, 0, lane] += (seen - outside if observed[lane] else outside) / variance**2


@_inner
def _invert(A: np.ndarray, log_det: np.ndarray, factor: np.ndarray) -> None:
    """Invert by Gauss and Jordan, in place. `log_det` is NaN unless A is positive definite."""
    log_det[:], lanes = 0.0, len(log_det)
    for k in range(len(A)):
        for lane in range(lanes):
            log_det[lane] += np.log(A[k, k, lane])
            factor[lane], A[k, k, lane] = 1.0 / A[k, k, lane], 1.0
        for j in range(len(A)):
            for lane in range(lanes):
                A[k, j, lane] *= factor[lane]
        for i in range(len(A)):
            if i != k:
                for lane in range(lanes):
                    factor[lane], A[i, k, lane] = A[i, k, lane], 0.0
                for j in range(len(A)):
                    for lane in range(lanes):
                        A[i, j, lane] -= factor[lane] * A[k, j, lane]


@_inner
def _multiply(A: np.ndarray, B: np.ndarray, out: np.ndarray) -> None:
    lanes = out.shape[2]
    for i in range(len(A)):
        for j in range(len(A)):
            for lane in range(lanes):
                out[i, j, lane] = 0.0
            for k in range(len(A)):
                for lane in range(lanes):
                    out[i, j, lane] += A[i, k, lane] * B[k, j, lane]


@_inner
def _trace(A: np.ndarray, B: np.ndarray, out: np.ndarray) -> None:
    """Write ``tr(A B')``."""
    out[:], lanes = 0.0, len(out)
    for i in range(len(A)):
        for j in range(len(A)):
            for lane in range(lanes):
                out[lane] += A[i, j, lane] * B[i, j, lane]


@_inner
def _damped_step(
    at: np.ndarray,
    lane: int,
    metric: np.ndarray,
    damping: float,
    factor: np.ndarray,
    step: np.ndarray,
) -> tuple[float, float]:
    """Write one lane's step, and return its gain and its damping; see `newton`."""
    for k in range(len(step)):
        metric[lane, k] = max(abs(at[lane, k, k]), 0.25 * metric[lane, k], 1e-10)
    while damping < 1e20:
        gain = _solve(at, lane, metric, damping, factor, step)
        if not math.isnan(gain):
            return gain, damping
        damping *= 30.0 if damping < 1e-3 else 3.0
    return math.nan, damping


@_inner
def _solve(
    at: np.ndarray,
    lane: int,
    metric: np.ndarray,
    damping: float,
    factor: np.ndarray,
    step: np.ndarray,
) -> float:
    """Write the damped information's Cholesky factor and the step. Return its gain, or NaN."""
    p, gain = len(step), 0.0
    for i in range(p):
        step[i] = at[lane, p, i]
        for j in range(i + 1):
            total = at[lane, i, j] + (damping * metric[lane, i] if i == j else 0.0)
            for k in range(j):
                total -= factor[i, k] * factor[j, k]
            if j == i and not total > 0:
                return math.nan
            factor[i, j] = total / factor[j, j] if j < i else np.sqrt(total)
            step[i] = step[i] - factor[i, j] * step[j] if j < i else step[i] / factor[i, i]
    for i in range(p - 1, -1, -1):
        for k in range(i + 1, p):
            step[i] -= factor[k, i] * step[k]
        step[i] /= factor[i, i]
        gain += 0.5 * step[i] * (at[lane, p, i] + damping * metric[lane, i] * step[i])
    return gain
