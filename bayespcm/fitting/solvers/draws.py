"""The objective at many points: for Monte Carlo, and for Laplace's approximation."""

import numpy as np

from bayespcm.fitting.solvers.arrowhead import solve_arrowhead
from bayespcm.fitting.solvers.objective import GRADIENT, OBSERVED, evaluate
from bayespcm.fitting.solvers.problem import Problem, Slopes
from bayespcm.likelihood.compiling import compiled


@compiled
def evaluate_draws(problem: Problem, b: int, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the value and the gradient at each row of x."""
    values, gradients = np.empty(len(x)), np.empty(x.shape)
    for i in range(len(x)):
        at = evaluate(problem, b, x[i], int(np.int64(GRADIENT)))
        values[i] = at.value
        for k in range(x.shape[1]):
            gradients[i, k] = at.gradient[k]
    return values, gradients


@compiled
def normal_mass(at: Slopes, balanced: int) -> float:
    """Return the objective less half the log determinant of its information."""
    return at.value - solve_arrowhead(at, np.zeros(len(at.gradient)), balanced)[1] / 2


@compiled
def normal_masses(problem: Problem, x: np.ndarray) -> np.ndarray:
    """Return `normal_mass` for each problem at its row of x."""
    masses = np.empty(len(x))
    for b in range(len(x)):
        at = evaluate(problem, b, x[b], int(np.int64(OBSERVED)))
        masses[b] = normal_mass(at, problem.balanced)
    return masses
