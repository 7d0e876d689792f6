"""Preconditioned conjugate gradient, which never forms an information matrix."""

import numpy as np
from scipy.optimize import minimize

from bayespcm.fitting.solvers.objective import GRADIENT, curvature, evaluate
from bayespcm.fitting.solvers.problem import Problem

MAX_ITERATIONS = 20_000
# The preconditioner is renewed after this many steps, or one per parameter if that is more.
_ROUND = 50
# Gains in nats that the scaled gradient promises: at a maximum, and where rounding stops it.
_TOLERANCE, _ROUNDING = 1e-10, 1e-5


def conjugate_batch(problem: Problem, x: np.ndarray, limit: int) -> tuple[np.ndarray, ...]:
    """Maximise every problem from its row of x, in place, and return what `newton_batch` does."""
    # Line searches probe points at which variances overflow; those count as infinitely bad.
    with np.errstate(over="ignore", invalid="ignore"):
        flags = [_maximise(problem, b, row, limit) for b, row in enumerate(x)]
    ends = [evaluate(problem, b, row, GRADIENT) for b, row in enumerate(x)]
    columns = ([at.value for at in ends], [at.loglik for at in ends], *zip(*flags, strict=True))
    return tuple(np.array(column) for column in columns)


def _maximise(problem: Problem, b: int, x: np.ndarray, limit: int) -> tuple[bool, int]:
    iterations = 0
    while iterations < limit:
        local = _Preconditioned(problem, b, x.copy())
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

    def __init__(self, problem: Problem, b: int, centre: np.ndarray) -> None:
        self.problem, self.b, self.centre = problem, b, centre
        self.level = evaluate(problem, b, centre, GRADIENT).value
        self.scale = ~problem.held[b] / np.sqrt(np.maximum(curvature(problem, b, centre), 1e-10))
        self.normal = np.zeros(len(centre))
        if problem.balanced >= 0:
            p = problem.n_shared
            balanced = slice(p + problem.balanced, None, len(problem.links) - p)
            self.normal[balanced] = self.scale[balanced] / np.linalg.norm(self.scale[balanced])

    def point(self, move: np.ndarray) -> np.ndarray:
        return self.centre + self.scale * self._allowed(move)

    def loss(self, move: np.ndarray) -> tuple[float, np.ndarray]:
        at = evaluate(self.problem, self.b, self.point(move), GRADIENT)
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
