"""Preconditioned conjugate gradient, which never forms an information matrix."""

from collections.abc import Callable

import numpy as np
from scipy.optimize import minimize

from bayespcm.kernels.objective import GRADIENT, curvature
from bayespcm.kernels.problem import Problem, Slopes

MAX_ITERATIONS = 20_000
# The preconditioner is renewed after this many steps, or one per parameter if that is more.
_ROUND = 50
# Gains in nats that the scaled gradient promises: at a maximum, and where rounding stops it.
_TOLERANCE, _ROUNDING = 1e-10, 1e-5


def conjugate_gradient(
    objective: Callable, problem: Problem, b: int, x: np.ndarray, limit: int
) -> tuple[Slopes, bool, int]:
    """Maximise problem `b` from x, in place. Return the last point, success, and iterations."""
    # Line searches probe points at which variances overflow; those count as infinitely bad.
    with np.errstate(over="ignore", invalid="ignore"):
        flags = _maximise(objective, problem, b, x, limit)
    return objective(problem, b, x, GRADIENT), *flags


def _maximise(
    objective: Callable, problem: Problem, b: int, x: np.ndarray, limit: int
) -> tuple[bool, int]:
    iterations = 0
    while iterations < limit:
        local = _Preconditioned(objective, problem, b, x.copy())
        origin = np.zeros(len(x))
        value, slope = local.loss(origin)
        promise = slope @ slope / 2
        if not np.isfinite(value) or promise < _TOLERANCE:
            return bool(np.isfinite(value)), iterations
        steps = min(max(_ROUND, min(len(x), 4 * _ROUND)), limit - iterations)
        options = {"maxiter": steps, "gtol": np.sqrt(_TOLERANCE), "norm": 2}
        end = minimize(local.loss, origin, jac=True, method="CG", options=options)
        move, gain = (end.x, -end.fun) if end.fun < 0 else local.backtrack(slope)
        x[:] = local.point(move)
        iterations += max(end.nit, 1)
        if gain < _TOLERANCE:
            return bool(promise < _ROUNDING), iterations
    return False, iterations


class _Preconditioned:
    """The loss around a centre, in coordinates in which each parameter has curvature 1."""

    def __init__(self, objective: Callable, problem: Problem, b: int, centre: np.ndarray) -> None:
        self.objective, self.problem, self.b, self.centre = objective, problem, b, centre
        self.level = objective(problem, b, centre, GRADIENT).value
        self.scale = ~problem.held[b] / np.sqrt(np.maximum(curvature(problem, b, centre), 1e-10))
        self.normal = np.zeros(len(centre))
        if problem.balanced >= 0:
            p = problem.n_shared
            balanced = slice(p + problem.balanced, None, len(problem.links) - p)
            self.normal[balanced] = self.scale[balanced] / np.linalg.norm(self.scale[balanced])

    def point(self, move: np.ndarray) -> np.ndarray:
        return self.centre + self.scale * self._allowed(move)

    def loss(self, move: np.ndarray) -> tuple[float, np.ndarray]:
        at = self.objective(self.problem, self.b, self.point(move), GRADIENT)
        if not np.isfinite(at.value + at.gradient @ at.gradient):
            return np.inf, np.zeros(len(move))
        return self.level - at.value, -self._allowed(self.scale * at.gradient)

    def backtrack(self, slope: np.ndarray) -> tuple[np.ndarray, float]:
        """Take a plain gradient step, where the line search of SciPy found none."""
        for length in 4.0 ** -np.arange(20):
            value, _ = self.loss(-length * slope)
            if value < 0:
                return -length * slope, -value
        return np.zeros(len(slope)), 0.0

    def _allowed(self, move: np.ndarray) -> np.ndarray:
        return move - self.normal * (self.normal @ move)
