"""The objective of a fit: log-likelihood plus log prior, by the chain rule over coefficients."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import erf

from bayespcm.kernels.compiling import compiled
from bayespcm.kernels.density import (
    density,
    gradient,
    information,
    information_diagonal,
    signal_covariance,
)
from bayespcm.kernels.problem import (
    ERF,
    IDENTITY,
    ROOT_EXP,
    SINE,
    SINH,
    SQUARE,
    Problem,
    Slopes,
)

# How much `evaluate` computes.
GRADIENT, FISHER, OBSERVED = 0, 1, 2
# Another objective may then leave out the gradient too.
VALUE = -1


@compiled(seconds=lambda problem, b, x, order: problem.seconds(order))
def evaluate(problem: Problem, b: int, x: np.ndarray, order: int) -> Slopes:
    """Evaluate problem `b` at x, leaving out constants. Failure gives a value of minus infinity."""
    members, factors, p = problem.members[b], problem.factors, problem.n_shared
    q = len(problem.links) - p
    rows = 0 if order == GRADIENT else 1
    loglik, slope = np.zeros(len(members)), np.zeros(len(x))
    shared, private = np.zeros((rows * p, p)), np.zeros((len(members), rows * q, p + q))
    total = 0.0
    for u in range(len(members)):
        s = members[u]
        terms, E, rss, n, P = (
            problem.terms[s], problem.loadings[s], problem.rss[s], problem.n[s], problem.P[s]
        )  # fmt: skip
        values = _local_values(problem.links, x, p, u * q)
        coefficients, jacobian = _products(values, factors)
        V = signal_covariance(coefficients, terms, E)
        loglik[u], noise_slope, W, M = density(V, coefficients[len(terms)], problem.B[s], rss, n, P)
        total += loglik[u]
        if total == -math.inf:
            return Slopes(total, loglik, slope, shared, private)
        by_coefficient = gradient(coefficients, terms, E, M, noise_slope)
        _scatter(by_coefficient, jacobian, factors, p, u * q, slope)
        if order != GRADIENT:
            wanted = _moving(jacobian)
            info = information(coefficients, terms, E, W, M, rss, n, P, order == OBSERVED, wanted)
            _add_information(info, jacobian, factors, shared, private[u])
            _add_curvature(by_coefficient, values, factors, shared, private[u])
    total += add_prior(problem, b, x, slope, shared, private)
    _hold(problem.held[b], slope, shared, private)
    return Slopes(total, loglik, slope, shared, private)


def evaluate_with(own: Callable, problem: Problem, b: int, x: np.ndarray, order: int) -> Slopes:
    """Do the same for another likelihood of the coefficients, in Python.

    `own` takes a subject, its coefficients, which of them move, and the order. It returns the
    log-likelihood, its gradient and any information.
    """
    members, factors, p = problem.members[b], problem.factors, problem.n_shared
    q, rows = len(problem.links) - p, int(order > GRADIENT)
    loglik, slope = np.zeros(len(members)), np.zeros(len(x))
    shared, private = np.zeros((rows * p, p)), np.zeros((len(members), rows * q, p + q))
    for u, s in enumerate(members):
        values = _local_values(problem.links, x, p, u * q)
        coefficients, jacobian = _products(values, factors)
        loglik[u], by_coefficient, info = own(s, coefficients, _moving(jacobian), order)
        _scatter(by_coefficient, jacobian, factors, p, u * q, slope)
        if rows and np.isfinite(loglik[u]):
            _add_information(info, jacobian, factors, shared, private[u])
            _add_curvature(by_coefficient, values, factors, shared, private[u])
    total = loglik.sum() + add_prior(problem, b, x, slope, shared, private)
    _hold(problem.held[b], slope, shared, private)
    return Slopes(total, loglik, slope, shared, private)


@compiled(seconds=lambda problem, b, x: problem.seconds(GRADIENT))
def curvature(problem: Problem, b: int, x: np.ndarray) -> np.ndarray:
    """Return a rough, non-negative diagonal of the information, without forming the matrix."""
    members, factors, p = problem.members[b], problem.factors, problem.n_shared
    q = len(problem.links) - p
    diagonal = np.zeros(len(x))
    for k in range(len(x)):
        diagonal[k] = problem.prior_precision[b, k] + (problem.shape_rank[b] if 0 < k < p else 0)
    for u in range(len(members)):
        s = members[u]
        terms, E, n, P = problem.terms[s], problem.loadings[s], problem.n[s], problem.P[s]
        values = _local_values(problem.links, x, p, u * q)
        coefficients, jacobian = _products(values, factors)
        V, noise = signal_covariance(coefficients, terms, E), coefficients[len(terms)]
        _, noise_slope, W, M = density(V, noise, problem.B[s], problem.rss[s], n, P)
        slope = gradient(coefficients, terms, E, M, noise_slope)
        info = information_diagonal(coefficients, terms, E, W, M, n, P)
        for a in range(len(factors)):
            for i in range(factors.shape[1]):
                for j in range(factors.shape[1]):
                    k = factors[a, i]
                    if k >= 0 and k == factors[a, j]:
                        bend = abs(slope[a] * _second_derivative(values, factors, a, i, j))
                        fisher = info[a] * jacobian[a, i] * jacobian[a, j]
                        diagonal[k if k < p else k + u * q] += fisher + bend
    return diagonal


@compiled
def _local_values(links: np.ndarray, x: np.ndarray, p: int, offset: int) -> np.ndarray:
    """Return value, slope and curvature of each local parameter.

    One more row holds the constant 1, which is where a factor of -1 points.
    """
    values = np.zeros((len(links) + 1, 3))
    for k in range(len(links)):
        values[k, 0], values[k, 1], values[k, 2] = link(links[k], x[k if k < p else k + offset])
    values[-1, 0] = 1.0
    return values


@compiled
def _products(values: np.ndarray, factors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the coefficients, and the derivative of each through each of its slots."""
    count, slots = factors.shape
    coefficients, jacobian = np.empty(count), np.empty((count, slots))
    for a in range(count):
        before = 1.0
        for i in range(slots):
            jacobian[a, i] = before * values[factors[a, i], 1]
            before *= values[factors[a, i], 0]
        coefficients[a] = before
        after = 1.0
        for i in range(slots - 1, -1, -1):
            jacobian[a, i] *= after
            after *= values[factors[a, i], 0]
    return coefficients, jacobian


@compiled
def _moving(jacobian: np.ndarray) -> np.ndarray:
    """Flag the coefficients that change to first order; those of absent components do not."""
    moving = np.zeros(len(jacobian), np.bool_)
    for a in range(len(jacobian)):
        for i in range(jacobian.shape[1]):
            moving[a] |= jacobian[a, i] != 0
    return moving


@compiled
def _second_derivative(values: np.ndarray, factors: np.ndarray, a: int, i: int, j: int) -> float:
    """Differentiate coefficient `a` through its slots i and j."""
    result = 1.0
    for slot in range(factors.shape[1]):
        result *= values[factors[a, slot], (slot == i) + (slot == j)]
    return result


@compiled
def _scatter(
    by_coefficient: np.ndarray,
    jacobian: np.ndarray,
    factors: np.ndarray,
    p: int,
    offset: int,
    out: np.ndarray,
) -> None:
    """Add derivatives by coefficients to those by parameters; private ones lie `offset` on."""
    for a in range(len(factors)):
        for i in range(factors.shape[1]):
            k = factors[a, i]
            if k < 0:
                break
            out[k if k < p else k + offset] += by_coefficient[a] * jacobian[a, i]


@compiled
def _add_information(
    info: np.ndarray,
    jacobian: np.ndarray,
    factors: np.ndarray,
    shared: np.ndarray,
    private: np.ndarray,
) -> None:
    """Add ``J' info J`` for one member."""
    p, size = len(shared), private.shape[1]
    row = np.empty(size)
    for a in range(len(factors)):
        for k in range(size):
            row[k] = 0.0
        _scatter(info[a], jacobian, factors, size, size, row)
        for i in range(factors.shape[1]):
            k, weight = factors[a, i], jacobian[a, i]
            if k >= p:
                for h in range(size):
                    private[k - p, h] += weight * row[h]
            elif k >= 0:
                for h in range(p):
                    shared[k, h] += weight * row[h]


@compiled
def _add_curvature(
    by_coefficient: np.ndarray,
    values: np.ndarray,
    factors: np.ndarray,
    shared: np.ndarray,
    private: np.ndarray,
) -> None:
    """Add the bend of the coefficients themselves. It makes a weight of 0 an ordinary maximum."""
    p = len(shared)
    for a in range(len(factors)):
        for i in range(factors.shape[1]):
            for j in range(factors.shape[1]):
                k, h = factors[a, i], factors[a, j]
                if k < 0 or h < 0 or k < p <= h:
                    continue
                bend = by_coefficient[a] * _second_derivative(values, factors, a, i, j)
                if k < p:
                    shared[k, h] -= bend
                else:
                    private[k - p, h] -= bend


@compiled
def _hold(held: np.ndarray, slope: np.ndarray, shared: np.ndarray, private: np.ndarray) -> None:
    """Cut held parameters loose, so that no step moves them and no determinant counts them."""
    n_members, q, size = private.shape
    p = shared.shape[1]
    for k in range(len(held)):
        if not held[k]:
            continue
        slope[k] = 0.0
        if q and k < p:
            for h in range(p):
                shared[k, h] = shared[h, k] = 1.0 if h == k else 0.0
            for u in range(n_members):
                for i in range(q):
                    private[u, i, k] = 0.0
        elif q:
            u, own = (k - p) // q, (k - p) % q
            for h in range(size):
                private[u, own, h] = 0.0
            for i in range(q):
                private[u, i, p + own] = 1.0 if i == own else 0.0


@compiled
def add_prior(
    problem: Problem,
    b: int,
    x: np.ndarray,
    slope: np.ndarray,
    shared: np.ndarray,
    private: np.ndarray,
) -> float:
    """Return the log prior, and add its share to the gradient and any information."""
    mean, precision = problem.prior_mean[b], problem.prior_precision[b]
    p, q, d = problem.n_shared, private.shape[1], problem.shape_rank[b]
    total = 0.0
    if d:
        total += _add_free_prior(problem.links, d, mean[0], precision[0], x, slope, shared)
    for k in range(1 if d else 0, len(x)):
        if precision[k] > 0:
            total -= 0.5 * precision[k] * (x[k] - mean[k]) * (x[k] - mean[k])
            slope[k] -= precision[k] * (x[k] - mean[k])
            if q and k < p:
                shared[k, k] += precision[k]
            elif q:
                private[(k - p) // q, (k - p) % q, p + (k - p) % q] += precision[k]
    return total


@compiled
def _add_free_prior(
    links: np.ndarray,
    d: int,
    mean: float,
    precision: float,
    x: np.ndarray,
    slope: np.ndarray,
    shared: np.ndarray,
) -> float:
    """Add the prior of ``G = exp(x_0) L L'`` with ``L_00 = 1``; see `forms.free`.

    With ``t = |L|²`` it is normal in ``x_0 + ln(t / d)``, times
    ``t^(−d(d+1)/2) Π_i (L_ii²)^((d+1−i)/2)``.
    """
    size = d * (d + 1) // 2
    rise, bend = np.zeros(size), np.zeros(size)
    t = 1.0
    for k in range(1, size):
        value, first, second = link(links[k], x[k])
        t += value * value
        rise[k], bend[k] = 2.0 * value * first, 2.0 * (first * first + value * second)
    gap = x[0] + np.log(t / d) - mean
    total = -size * np.log(t) - 0.5 * precision * gap * gap
    for i in range(1, d):
        k = i * (i + 3) // 2
        total += 0.5 * (d + 1 - i) * x[k]
        slope[k] += 0.5 * (d + 1 - i)
    pull = size + precision * gap
    slope[0] -= precision * gap
    for k in range(1, size):
        slope[k] -= pull * rise[k] / t
    if len(shared):
        shared[0, 0] += precision
        for k in range(1, size):
            shared[0, k] += precision * rise[k] / t
            shared[k, 0] += precision * rise[k] / t
            shared[k, k] += pull * bend[k] / t
            for h in range(1, size):
                shared[k, h] += (precision - pull) * rise[k] * rise[h] / (t * t)
    return total


@compiled(python=erf)
def _erf(x: float) -> float:
    return math.erf(x)


@compiled
def link(kind: int, x: Any) -> tuple:
    """Return a parameter's value and its first two derivatives. In Python, x may be an array."""
    if kind == ROOT_EXP:
        value = np.exp(0.5 * x)
        return value, 0.5 * value, 0.25 * value
    if kind == IDENTITY:
        return x, 1.0, 0.0
    if kind == SQUARE:
        return x * x, 2.0 * x, 2.0
    if kind == SINE:
        return np.sin(x), np.cos(x), -np.sin(x)
    if kind == ERF:
        slope = math.sqrt(2.0 / math.pi) * np.exp(-0.5 * x * x)
        return _erf(x / math.sqrt(2.0)), slope, -x * slope
    if kind == SINH:
        return np.sinh(x), np.cosh(x), np.sinh(x)
    return 0.0, 1.0, 0.0
