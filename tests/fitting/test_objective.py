import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.linalg import null_space

import bayespcm as bp
from bayespcm.fitting.forms.base import Setting
from bayespcm.fitting.layout import Layout
from bayespcm.fitting.solvers.arrowhead import solve_arrowhead
from bayespcm.fitting.solvers.objective import GRADIENT, OBSERVED, evaluate
from bayespcm.fitting.solvers.problem import Slopes
from bayespcm.fitting.subjects import Subjects
from tests import oracle, samples


def dense(at):
    p, (members, q, _) = len(at.shared), at.private.shape
    matrix = np.zeros((p + members * q,) * 2)
    matrix[:p, :p] = at.shared
    for u, rows in enumerate(at.private):
        own = slice(p + u * q, p + (u + 1) * q)
        matrix[own, :p], matrix[:p, own], matrix[own, own] = rows[:, :p], rows[:, :p].T, rows[:, p:]
    return matrix


@pytest.mark.parametrize("model", samples.models(), ids=lambda model: model.name)
@pytest.mark.parametrize("run_effect", samples.RUN_EFFECTS)
@pytest.mark.parametrize("pooled", [False, True])
@pytest.mark.parametrize("priors", [None, bp.Priors()], ids=["ml", "map"])
def test_gradient_and_hessian_match_finite_differences(model, run_effect, pooled, priors):
    subjects = Subjects.of(samples.datasets(map(samples.awkward, range(3))), run_effect)
    layout = Layout(model, Setting(subjects, pooled, priors))
    held = ~np.isnan(layout.held[layout.members])
    problem = layout.problem(layout.members, held, layout.balanced)
    x = layout.to_x(layout.start(layout.members))[0]
    x += 0.1 * np.random.default_rng(0).normal(size=len(x))
    at, free = evaluate(problem, 0, x, OBSERVED), ~problem.held[0]
    slopes = oracle.slope(lambda x: evaluate(problem, 0, x, GRADIENT).value, x)
    bends = oracle.slope(lambda x: evaluate(problem, 0, x, GRADIENT).gradient, x)
    assert_allclose(at.gradient[free], slopes[free], rtol=1e-6, atol=1e-5)
    assert_allclose(dense(at)[free][:, free], -bends[free][:, free], rtol=1e-6, atol=1e-5)


@given(
    seed=st.integers(0, 10**6),
    p=st.sampled_from([0, 1, 3, 20]),
    q=st.integers(1, 3),
    members=st.integers(1, 5),
    balanced=st.sampled_from([-1, 0]),
)
def test_arrowhead_solve_matches_the_dense_one(seed, p, q, members, balanced):
    rng = np.random.default_rng(seed)
    blocks = np.array([samples.semidefinite(rng, p + q) for _ in range(members)])
    size = p + members * q
    shared, private = blocks[:, :p, :p].sum(axis=0), blocks[:, p:].copy()
    at, ridge = (
        Slopes(0.0, np.zeros(members), rng.normal(size=size), shared, private),
        rng.random(size),
    )
    constraint = np.zeros((1, size))
    constraint[0, p::q] = balanced == 0
    allowed = null_space(constraint)
    reduced = allowed.T @ (dense(at) + np.diag(ridge)) @ allowed
    step, log_det = solve_arrowhead(at, ridge, balanced)
    assert_allclose(step, allowed @ np.linalg.solve(reduced, allowed.T @ at.gradient), atol=1e-9)
    assert_allclose(log_det, np.linalg.slogdet(reduced)[1], atol=1e-9)
    assert np.isnan(solve_arrowhead(at, ridge - 1e3, balanced)[1])
