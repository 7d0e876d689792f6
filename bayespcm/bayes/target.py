"""One posterior as a density on an unconstrained space, with its modes. It needs no PyMC."""

from collections.abc import Iterator
from functools import cached_property
from math import log, pi
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, helmert

from bayespcm.fitting.layout import Layout
from bayespcm.fitting.linearised import Objective, objective_of
from bayespcm.fitting.solve import Solution
from bayespcm.fitting.solvers.draws import evaluate_draws, normal_mass, normal_masses
from bayespcm.fitting.solvers.objective import GRADIENT, OBSERVED, evaluate
from bayespcm.fitting.solvers.problem import Problem

# A rival mode counts if it is within this many nats of the best.
_WITHIN = 10.0


class Mode(NamedTuple):
    """A normal density fitted at a maximum."""

    mean: np.ndarray
    covariance: np.ndarray
    log_mass: float


class Target:
    """Likelihood times normalised prior of one problem, around its best mode.

    Points y are orthonormal coordinates of the directions that are neither held nor tied.
    """

    def __init__(
        self, objective: Objective, solution: Solution, b: int, x: np.ndarray, constant: float
    ) -> None:
        self.problem, self.b, self._constant = solution.problem, b, constant
        self._objective, self._centre = objective, x
        self.in_python = self._objective is not evaluate
        self._rivals = [(value[b], point[b]) for value, point in solution.rivals]
        self.size = int(self.problem.n_free[b])

    @classmethod
    def each(cls, layout: Layout, solution: Solution) -> Iterator["Target"]:
        """Yield the target of every problem in a solution."""
        constants = _constants(layout, solution.problem)
        for b, x in enumerate(layout.to_x(solution.values)):
            yield cls(objective_of(layout), solution, b, x, constants[b])

    def modes(self) -> list[Mode]:
        """Return the best mode, then every distinct rival that the restarts found."""
        found, fitted = [self._mode(self._centre)], ~self.problem.held[self.b]
        best = max((value for value, _ in self._rivals), default=0.0)
        for value, x in self._rivals:
            y = (x[fitted] - self._centre[fitted]) @ self.directions[fitted]
            gaps = [(y - m.mean) @ np.linalg.solve(m.covariance, y - m.mean) for m in found]
            if value > best - _WITHIN and min(gaps) > 0.1:
                found.append(self._mode(x)._replace(mean=y))
        return found

    def __call__(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the log density and its gradient at each row of y."""
        x = self.x(y)
        if self.in_python:
            ends = [self._objective(self.problem, self.b, row, GRADIENT) for row in x]
            values, gradients = (
                np.array([at.value for at in ends]),
                np.array([at.gradient for at in ends]),
            )
        else:
            values, gradients = evaluate_draws(self.problem, self.b, x)
        usable = np.isfinite(values) & (np.abs(gradients) < 1e100).all(axis=1)
        gradients[~usable] = 0
        return np.where(usable, values + self._constant, -np.inf), gradients @ self.directions

    def x(self, y: np.ndarray) -> np.ndarray:
        """Return the solvers' vectors for rows of y."""
        return self._centre + y @ self.directions.T

    @cached_property
    def directions(self) -> np.ndarray:
        """The (n_x, size) basis of y."""
        problem, size = self.problem, len(self._centre)
        basis, fitted = np.eye(size), ~problem.held[self.b]
        if problem.balanced < 0:
            return basis[:, fitted]
        tied = slice(
            problem.n_shared + problem.balanced, None, len(problem.links) - problem.n_shared
        )
        fitted[tied] = False
        return np.hstack([basis[:, fitted], basis[:, tied] @ helmert(problem.members.shape[1]).T])

    def _mode(self, x: np.ndarray) -> Mode:
        at = self._objective(self.problem, self.b, x, OBSERVED)
        p = len(at.shared)
        matrix = block_diag(at.shared, *at.private[:, :, p:]) if p else block_diag(*at.private)
        matrix[p:, :p] = at.private[:, :, :p].reshape(len(matrix) - p, p)
        matrix[:p, p:] = matrix[p:, :p].T
        values, vectors = np.linalg.eigh(self.directions.T @ matrix @ self.directions)
        # This only shapes proposals, so a flat or saddle direction may simply be made wide.
        values = np.maximum(np.abs(values), 1e-2)
        log_mass = at.value + self._constant + np.log(2 * pi / values).sum() / 2
        return Mode(np.zeros(self.size), vectors / values @ vectors.T, log_mass)


def laplace(layout: Layout, solution: Solution) -> np.ndarray:
    """Return the log mass of a normal at each problem's mode; NaN if its Hessian is indefinite."""
    problem, objective, x = solution.problem, objective_of(layout), layout.to_x(solution.values)
    if objective is evaluate:
        found = normal_masses(problem, x)
    else:
        found = np.array(
            [
                normal_mass(objective(problem, b, row, OBSERVED), problem.balanced)
                for b, row in enumerate(x)
            ]
        )
    return found + _constants(layout, problem) + problem.n_free * log(2 * pi) / 2


def _constants(layout: Layout, problem: Problem) -> np.ndarray:
    constants = layout.setting.subjects.statistics.constant[problem.members].sum(axis=1)
    return constants + layout.log_prior_constant(problem)
