"""The log prior of a problem, without its constant, and its derivatives."""

import numpy as np

from bayespcm.fitting.solvers.problem import Problem, link
from bayespcm.likelihood.compiling import compiled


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
