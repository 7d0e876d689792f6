"""Running an optimiser on the problems of a layout."""

from typing import NamedTuple

import numpy as np

from bayespcm.fitting.layout import Layout
from bayespcm.fitting.restarts import doubtful, other_starts
from bayespcm.fitting.solvers import newton
from bayespcm.fitting.solvers.objective import GRADIENT, evaluate
from bayespcm.fitting.solvers.problem import IDENTITY, Problem
from bayespcm.messages import ConvergenceWarning, listed, warn

METHODS = ("auto", "newton", "cg")
# Beyond this many shared parameters a Newton step costs more than it saves.
_MOST_FOR_NEWTON = 300
# A variance is set to exactly 0 if no data could tell the difference by more than this, in nats.
_NEGLIGIBLE = 1e-6


class Solution(NamedTuple):
    """The maxima of a batch of problems."""

    problem: Problem
    values: np.ndarray  # (n_problems, n_members, n_local)
    objective: np.ndarray  # (n_problems,), without constants
    loglik: np.ndarray  # (n_problems, n_members)
    converged: np.ndarray  # (n_problems,)
    iterations: np.ndarray  # (n_problems,)


def solve(layout: Layout, method: str, members: np.ndarray | None = None) -> Solution:
    """Fit a model to its usual problems, or to the given groups of subjects."""
    members = layout.members if members is None else members
    problem = layout.problem(members, ~np.isnan(layout.held[members]), layout.balanced)
    if members.shape[1] > 1 and problem.held[:, : layout.n_shared].all() and not layout.balanced:
        return _join(problem, solve(layout, method, members.reshape(-1, 1)))
    exact = layout.form.closed_form()
    if exact is None:
        return maximise(layout, problem, layout.start(members), method)
    values = np.column_stack([exact[0], np.sqrt(exact[1])])[members]
    ends = [evaluate(problem, b, x, GRADIENT) for b, x in enumerate(layout.to_x(values))]
    objective = np.array([at.value for at in ends])
    loglik = objective[:, None] + layout.setting.subjects.statistics.constant[members]
    return Solution(problem, values, objective, loglik, np.isfinite(objective), 0 * members[:, 0])


def maximise(layout: Layout, problem: Problem, start: np.ndarray, method: str) -> Solution:
    """Climb from the given values and, where the maximum is in doubt, from others too."""
    best = _climb(problem, layout.to_x(start), method)
    rows = np.flatnonzero(doubtful(layout, problem.members, best.loglik))
    if len(rows) and problem.n_shared <= _MOST_FOR_NEWTON:
        again = problem.take(rows)
        for values in other_starts(layout, again.members, start[rows]):
            found = _climb(again, np.where(again.held, best.x[rows], layout.to_x(values)), method)
            margin = np.where(found.converged > best.converged[rows], -_NEGLIGIBLE, _NEGLIGIBLE)
            better = found.objective > best.objective[rows] + margin
            for kept, rival in zip(best, found, strict=True):
                kept[rows[better]] = rival[better]
    values = layout.from_x(best.x)
    if layout.setting.priors is None:
        values = _on_boundary(layout, problem, values)
    loglik = best.loglik + layout.setting.subjects.statistics.constant[problem.members]
    return Solution(problem, values, best.objective, loglik, best.converged, best.iterations)


def warn_unconverged(layout: Layout, converged: np.ndarray, what: str = "fit") -> None:
    """Warn of the subjects whose flag is false."""
    if not converged.all():
        names = (layout.setting.subjects.study.names[s] for s in np.flatnonzero(~converged))
        warn(
            f"Model {layout.form.name!r}: the {what} did not converge for subject {listed(names)}, "
            "so its score may be too low. Try the other optimiser ('newton' or 'cg'), or a model "
            "with fewer parameters.",
            ConvergenceWarning,
        )


def _join(problem: Problem, apart: Solution) -> Solution:
    """Put together subjects that share no fitted parameter, and so were solved one by one."""
    shape = problem.members.shape
    return Solution(
        problem,
        apart.values.reshape(*shape, -1),
        apart.objective.reshape(shape).sum(axis=1),
        apart.loglik.reshape(shape),
        apart.converged.reshape(shape).min(axis=1),
        apart.iterations.reshape(shape).max(axis=1),
    )


class _Summit(NamedTuple):
    x: np.ndarray
    objective: np.ndarray
    loglik: np.ndarray
    converged: np.ndarray
    iterations: np.ndarray


def _climb(problem: Problem, x: np.ndarray, method: str) -> _Summit:
    if method == "cg" or (method == "auto" and problem.n_shared > _MOST_FOR_NEWTON):
        # SciPy's optimisers take longer to import than most fits take to run.
        from bayespcm.fitting.solvers import conjugate

        return _Summit(x, *conjugate.conjugate_batch(problem, x, conjugate.MAX_ITERATIONS))
    return _Summit(x, *newton.newton_batch(problem, x, newton.MAX_ITERATIONS))


def _on_boundary(layout: Layout, problem: Problem, values: np.ndarray) -> np.ndarray:
    """Set to 0 the variances that an optimiser can only approach."""
    reach = (problem.P * problem.n)[problem.members][..., None]
    signal, scale = values[..., layout.signal], values[..., layout.scale]
    amplitudes = np.square(signal) * layout.form.amplitudes
    effect = np.square(values) * reach
    effect[..., layout.scale] *= amplitudes.sum(axis=2, keepdims=True)
    weight = (np.square(scale).prod(axis=2, keepdims=True) * reach).sum(axis=1, keepdims=True)
    effect[..., layout.signal] = np.where(layout.form.amplitudes, amplitudes * weight, np.inf)
    return np.where((layout.links == IDENTITY) & (effect < _NEGLIGIBLE), 0.0, values)
