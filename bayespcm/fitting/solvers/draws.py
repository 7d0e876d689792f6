"""The objective at many points of one problem, for Monte Carlo."""

import numpy as np

from bayespcm.fitting.solvers.objective import GRADIENT, evaluate
from bayespcm.fitting.solvers.problem import Problem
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
