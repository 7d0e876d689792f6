import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.linalg import null_space

from bayespcm.kernels.newton import solve_arrowhead
from bayespcm.kernels.problem import Slopes
from tests import oracle, samples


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
    reduced = allowed.T @ (oracle.arrowhead(at) + np.diag(ridge)) @ allowed
    step, log_det = solve_arrowhead(at, ridge, balanced)
    assert_allclose(step, allowed @ np.linalg.solve(reduced, allowed.T @ at.gradient), atol=1e-9)
    assert_allclose(log_det, np.linalg.slogdet(reduced)[1], atol=1e-9)
    assert np.isnan(solve_arrowhead(at, ridge - 1e3, balanced)[1])
