"""The two ways in which this subpackage finds a maximum."""

from collections.abc import Callable
from math import inf
from numbers import Real
from typing import TypeVar

import numpy as np
from scipy.optimize import minimize

from bayespcm.support.messages import ConvergenceWarning, check_count, warn

State = TypeVar("State")
Slope = Callable[[np.ndarray], tuple[float, np.ndarray]]

# In coordinates of unit curvature, a slope g leaves g² / 2 nats to gain.
_AIM, _FLAT = 1e-5, 1e-2
MOST_STEPS = 2000


def climb(function: Slope, start: np.ndarray) -> tuple[np.ndarray, bool]:
    """Maximise by L-BFGS, and say whether the end is flat.

    `function` returns a value and its gradient, in coordinates whose curvature is roughly 1.
    """
    level = function(start)[0]
    if not len(start) or not np.isfinite(level):
        return start, bool(np.isfinite(level))

    def loss(x: np.ndarray) -> tuple[float, np.ndarray]:
        value, slope = function(x)
        # The line search backs off from a high finite loss, but gives up at an infinite one.
        return (level - value, -slope) if np.isfinite(value) else (1e3, np.zeros(len(x)))

    options = {"maxiter": MOST_STEPS, "gtol": _AIM, "ftol": 1e-13, "maxcor": 20}
    found = minimize(loss, start, jac=True, method="L-BFGS-B", options=options)
    return found.x, bool(np.abs(found.jac).max() < _FLAT)


def alternate(
    cycle: Callable[[State], tuple[State, float]], state: State, max_iter: int, tol: float
) -> tuple[State, np.ndarray, bool]:
    """Repeat a cycle until its objective moves by less than `tol` nats.

    Returns the last state, the objective after each cycle, and whether it settled.
    """
    check_count("max_iter", max_iter)
    if not isinstance(tol, Real) or not 0 <= tol < inf:
        raise ValueError(f"tol is {tol!r}. Give a number of nats, from 0 up.")
    history = [-inf]
    for _ in range(max_iter):
        state, value = cycle(state)
        history.append(value)
        if abs(value - history[-2]) < tol * (1 + 1e-8 * abs(value)):
            return state, np.array(history[1:]), True
    return state, np.array(history[1:]), False


def warn_unsettled(what: str, converged: bool, remedy: str) -> None:
    """Say that a fit stopped short of its maximum, if it did."""
    if not converged:
        warn(f"{what} did not converge, so its estimates may be off. {remedy}", ConvergenceWarning)
