import pickle
import tracemalloc
from functools import reduce

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from bayespcm import matnormal as mn
from bayespcm.matnormal.covariances.kronecker import solve_masked
from tests.matnormal import dense

RNG = np.random.default_rng(0)
RUN = ["b", "b", "a", "b", "a", "a", "c"]
A, B, F = dense.spd(RNG, 3), dense.spd(RNG, 2), RNG.normal(size=(7, 2))
AXES = [mn.Unconstrained(A), mn.AR1(4, 0.6), mn.Diagonal([0.5, 2.0]), B]
MATRICES = [A, dense.ar1(0.6, [0] * 4), np.diag([0.5, 2.0]), B]
GRID = reduce(np.kron, MATRICES)
BOX = np.zeros((3, 4, 2, 2), bool)
BOX[1:, [0, 2, 3], :, 1] = True
MASKS = {
    "few kept": RNG.random(BOX.shape) < 0.35,
    "few dropped": RNG.random(BOX.shape) < 0.8,
    "product": BOX,
    "empty slices": BOX & (RNG.random(BOX.shape) < 0.8),
}


def kept(matrix, mask):
    return matrix[np.ix_(mask.ravel(), mask.ravel())]


def masked_root(matrix, mask):
    root = kept(np.linalg.cholesky(matrix), mask)
    return root @ root.T


CASES = {
    "identity": (mn.Identity(3), np.eye(3)),
    "isotropic": (mn.Isotropic(3, 2.5), 2.5 * np.eye(3)),
    "diagonal": (mn.Diagonal([1, 2, 5]), np.diag([1.0, 2, 5])),
    "ar1": (mn.AR1(5, -0.7), dense.ar1(-0.7, [0] * 5)),
    "ar1 with runs": (np.float64(3) * mn.AR1(7, 0.5, run=RUN), 3 * dense.ar1(0.5, RUN)),
    "unconstrained": (mn.Unconstrained(A), A),
    "low rank": (mn.LowRank(mn.AR1(7, 0.5, run=RUN), F), dense.ar1(0.5, RUN) + F @ F.T),
    "wide low rank": (mn.LowRank(mn.Unconstrained(B), F.T), B + F.T @ F),
    "kronecker": (mn.Kronecker(AXES), GRID),
    "masked diagonals": (
        mn.Kronecker([mn.Isotropic(2, 3), mn.Diagonal([1, 2])], mask=[1, 0, 1, 1]),
        np.diag([3.0, 3, 6]),
    ),
    "low rank on a mask": (
        mn.LowRank(mn.Kronecker([mn.AR1(8, 0.4)], mask=np.arange(8) != 3), F),
        kept(dense.ar1(0.4, [0] * 8), np.arange(8) != 3) + F @ F.T,
    ),
}
for label, mask in MASKS.items():
    CASES[label] = mn.Kronecker(AXES, mask=mask), kept(GRID, mask)
    CASES[f"{label}, cholesky"] = (
        mn.Kronecker(AXES, mask=mask, masking="cholesky"),
        masked_root(GRID, mask),
    )
every_case = pytest.mark.parametrize(("cov", "matrix"), CASES.values(), ids=CASES)


def assert_is(cov, matrix):
    X = np.random.default_rng(1).normal(size=(len(matrix), 3))
    X.flags.writeable = False
    assert_allclose(cov.dense(), matrix, atol=1e-11)
    assert_allclose(cov.diagonal(), matrix.diagonal(), atol=1e-11)
    assert_allclose(cov.logdet(), np.linalg.slogdet(matrix)[1], atol=1e-10)
    assert_allclose(matrix @ cov.solve(X), X, atol=1e-10)
    assert_allclose(cov.multiply(X[:, 0]), matrix @ X[:, 0], atol=1e-11)
    assert_allclose(cov.whiten(X).T @ cov.whiten(X), X.T @ np.linalg.solve(matrix, X), rtol=1e-9)
    assert not np.shares_memory(cov.whiten(X), X)


@every_case
def test_operations_match_the_dense_matrix(cov, matrix):
    assert_is(cov, matrix)
    assert_is(cov.with_parameters(cov.parameters), matrix)
    assert_is(pickle.loads(pickle.dumps(0.5 * cov)), matrix / 2)


@every_case
def test_gradients_match_finite_differences(cov, matrix):
    left, right = np.random.default_rng(2).normal(size=(2, len(matrix), 3))

    def numeric(function):
        return dense.slope(lambda x: function(cov.with_parameters(x).dense()), cov.parameters, 1e-5)

    assert_allclose(cov.logdet_gradient(), numeric(lambda M: np.linalg.slogdet(M)[1]), atol=1e-6)
    expected = numeric(lambda M: np.trace(left.T @ M @ right))
    assert_allclose(cov.trace_gradient(left, right), expected, atol=1e-6)


@every_case
def test_refitting_climbs_to_a_stationary_point(cov, matrix):
    X = 1.3 * dense.draw(np.random.default_rng(3), matrix, np.eye(200))
    losses = []
    for _ in range(12):
        losses.append(200 * cov.logdet() + np.vdot(X, cov.solve(X)))
        cov = cov._refit(X, 200)
    assert (np.diff(losses) < 1e-8).all()
    solved = cov.solve(X)
    assert_allclose(200 * cov.logdet_gradient(), cov.trace_gradient(solved, solved), atol=1e-2)


@given(
    shape=st.lists(st.integers(1, 4), min_size=1, max_size=4),
    share=st.floats(0.05, 1),
    seed=st.integers(0, 999),
)
def test_any_grid_and_mask(shape, share, seed):
    rng = np.random.default_rng(seed)
    factors, mask = (
        [dense.spd(rng, size) + np.eye(size) for size in shape],
        rng.random(shape) < share,
    )
    mask.flat[rng.integers(mask.size)] = True
    whole = reduce(np.kron, factors)
    assert_is(mn.Kronecker(factors, mask=mask), kept(whole, mask))
    assert_is(
        mn.Kronecker(factors, mask=mask.ravel(), masking="cholesky"), masked_root(whole, mask)
    )


@given(rho=st.floats(-0.95, 0.95), run=st.lists(st.integers(0, 2), min_size=1, max_size=12))
def test_any_runs(rho, run):
    assert_is(mn.AR1(len(run), rho, run=run), dense.ar1(rho, run))


def test_the_recursive_triangular_solve():
    roots, X = [np.linalg.cholesky(M) for M in MATRICES], RNG.normal(size=(48, 2))
    expected = np.linalg.solve(np.linalg.cholesky(GRID), X)
    assert_allclose(solve_masked(roots, X, np.ones(48, bool)), expected, atol=1e-11)
    assert_allclose(mn.Kronecker(AXES).whiten(X), expected, atol=1e-11)


def test_the_two_maskings_agree_only_on_a_box_at_the_origin():
    axes, mask = [mn.AR1(size, 0.7) for size in (3, 4, 5)], np.zeros((3, 4, 5), bool)
    mask[:2, :2, :3] = True
    gaps = [
        mn.Kronecker(axes, mask=m).dense() - mn.Kronecker(axes, mask=m, masking="cholesky").dense()
        for m in (mask, mask[::-1, ::-1, ::-1])
    ]
    assert np.abs(gaps[0]).max() < 1e-12
    assert gaps[1][0, 0] == pytest.approx(1 - (1 - 0.7**2) ** 3)


def test_large_structures_are_never_written_out():
    size, axes = 27_000, [mn.AR1(30, 0.5)] * 3
    holes, half = np.arange(size) % 401 > 0, np.arange(size) % 7 < 4
    tracemalloc.start()
    for cov in [
        mn.LowRank(mn.AR1(size, 0.3), np.ones(size)),
        mn.Kronecker(axes, mask=holes),
        mn.Kronecker(axes, mask=np.arange(size) < size / 2),
        mn.Kronecker(axes, mask=half, masking="cholesky"),
        mn.Kronecker([mn.Diagonal(np.arange(size) + 1)], mask=half),
    ]:
        x = np.cos(np.arange(cov.size))
        assert_allclose(cov.multiply(cov.solve(x)), x, atol=1e-8)
        assert np.isfinite(cov.logdet_gradient() + cov.trace_gradient(x, x)).all()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 30e6


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: mn.AR1(4, 1.0), "between -1 and 1"),
        (lambda: mn.AR1(4, run=[1, 2]), "2 labels"),
        (lambda: mn.Identity(0), "whole number"),
        (lambda: mn.Diagonal([1, 0]), "Variance 1 .* not positive"),
        (lambda: mn.Diagonal(np.eye(2)), "Give a vector"),
        (lambda: -1 * mn.Identity(2), "positive"),
        (lambda: mn.Unconstrained(np.ones((2, 2))), "not positive definite"),
        (lambda: mn.Kronecker([[[1, 2], [0, 1]]]), "Factor 0 is not symmetric"),
        (lambda: mn.Kronecker([]), "list"),
        (lambda: mn.Kronecker([A, B], mask=np.ones((2, 3))), r"\(3, 2\)"),
        (lambda: mn.Kronecker([A], mask=[0, 1, 2]), "True and False"),
        (lambda: mn.Kronecker([A], mask=[0, 0, 0]), "keeps nothing"),
        (lambda: mn.Kronecker([A], masking="fast"), "'exact', 'cholesky'"),
        (lambda: mn.Kronecker([mn.AR1(50_000)], mask=np.arange(50_000) % 2), "masking='cholesky'"),
        (lambda: mn.LowRank(A, F), "7 rows"),
        (lambda: mn.Identity(3).solve(np.ones(4)), "3 rows"),
        (lambda: mn.AR1(3).with_parameters([1, 2]), "1 finite"),
    ],
)
def test_bad_input(build, message):
    with pytest.raises(ValueError, match=message):
        build()
