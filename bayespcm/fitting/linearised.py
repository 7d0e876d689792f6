"""The objective when some terms are computed in Python: nonlinear models and AR(1) noise."""

from collections.abc import Callable
from functools import partial

import numpy as np

from bayespcm.fitting.layout import Layout
from bayespcm.fitting.solvers.objective import GRADIENT, OBSERVED, evaluate
from bayespcm.fitting.solvers.problem import LINEARISED, Problem, Slopes

Objective = Callable[[Problem, int, np.ndarray, int], Slopes]

_STEP = 1e-7


def objective_of(layout: Layout) -> Objective:
    """Return the compiled objective or, where terms must be renewed at each point, a wrapper."""
    return partial(_linearised, layout) if LINEARISED in layout.links else evaluate


def _linearised(layout: Layout, problem: Problem, b: int, x: np.ndarray, order: int) -> Slopes:
    """Write the terms at x into the problem, and let the compiled objective do the rest."""
    members = problem.members[b]
    problem.terms[members] = terms = _terms(layout, members, x)
    at = evaluate(problem, b, x, order)
    if order == OBSERVED and np.isfinite(at.value):
        _add_curvature(layout, problem, b, x, at)
        problem.terms[members] = terms
    return at


def _terms(layout: Layout, members: np.ndarray, x: np.ndarray) -> np.ndarray:
    with np.errstate(over="ignore"):
        values = layout.from_x(x[None])[0]
    signal = layout.form.linearise(values[:, layout.signal], members)
    signal *= layout.gain[members, None, None, None]
    return np.hstack([signal, layout.noise_block.linearise(values[:, layout.noise], members)])


def _add_curvature(layout: Layout, problem: Problem, b: int, x: np.ndarray, at: Slopes) -> None:
    """Add the second derivatives of the terms, which the compiled objective takes to be 0.

    Only the terms that hold derivatives are moved. Their coefficients are 0, so V stays as it is,
    and the change in the gradient is that curvature alone.
    """
    members, p = problem.members[b], problem.n_shared
    q, n_terms = len(problem.links) - p, problem.terms.shape[1]
    factors = problem.factors[:n_terms]
    slopes = np.flatnonzero(((problem.links[factors] == LINEARISED) & (factors >= 0)).any(axis=1))
    for k in np.flatnonzero(problem.links == LINEARISED):
        # Members are independent, so one move serves the same private parameter of them all.
        move = np.zeros(len(x))
        move[k if k < p else slice(k, None, q)] = _STEP
        move[problem.held[b]] = 0
        if move.any():
            problem.terms[np.ix_(members, slopes)] = _terms(layout, members, x + move)[:, slopes]
            bend = (evaluate(problem, b, x, GRADIENT).gradient - at.gradient) / _STEP
            at.private[:, :, k] -= bend[p:].reshape(len(members), q)
            if k < p:
                at.shared[:, k] -= bend[:p]
