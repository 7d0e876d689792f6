"""Running an optimiser on the problems of a layout."""

from typing import NamedTuple

import numpy as np

from bayespcm.fitting.layout import Layout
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
    exact = layout.form.closed_form()
    if exact is None:
        return maximise(layout, problem, layout.start(members), method)
    values = np.column_stack([exact[0], np.sqrt(exact[1])])[members]
    ends = [evaluate(problem, b, x, GRADIENT) for b, x in enumerate(layout.to_x(values))]
    objective = np.array([at.value for at in ends])
    loglik = objective[:, None] + layout.setting.subjects.statistics.constant[members]
    return Solution(problem, values, objective, loglik, np.isfinite(objective), 0 * members[:, 0])


def maximise(layout: Layout, problem: Problem, start: np.ndarray, method: str) -> Solution:
    """Climb from the given values."""
    x = layout.to_x(start)
    if method == "cg" or (method == "auto" and problem.n_shared > _MOST_FOR_NEWTON):
        # SciPy's optimisers take longer to import than most fits take to run.
        from bayespcm.fitting.solvers import conjugate

        found = conjugate.conjugate_batch(problem, x, conjugate.MAX_ITERATIONS)
    else:
        found = newton.newton_batch(problem, x, newton.MAX_ITERATIONS)
    objective, loglik, converged, iterations = found
    values = layout.from_x(x)
    if layout.setting.priors is None:
        values = _on_boundary(layout, problem, values)
    loglik = loglik + layout.setting.subjects.statistics.constant[problem.members]
    return Solution(problem, values, objective, loglik, converged, iterations)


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
