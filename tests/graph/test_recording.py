"""Recorded programs beside PyTensor's own evaluation. test_routes.py does so for every model."""

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from bayespcm.graph.recording import Program

M = np.random.default_rng(0).normal(size=(2, 3, 3))
# Each maps a 3 × 3 matrix to another.
NATIVE = {
    "arithmetic": lambda X: (2 - X) * X.T / (1 + X**2) - pt.reciprocal(2 + pt.abs(X)),
    "functions": lambda X: pt.exp(pt.sin(X)) + pt.log(pt.cosh(X)) + pt.sqrt(2 + pt.cos(X)),
    "more functions": lambda X: pt.erf(X) * pt.sinh(pt.tanh(X)) + pt.log1p(pt.sigmoid(X)),
    "powers": lambda X: (1 + pt.square(X)) ** pt.tanh(X.T),
    "choices": lambda X: pt.where((X > 0.1) & (X <= 1) | (X < -1), pt.maximum(X, 0.5), -X),
    "comparisons": lambda X: pt.minimum(X, 0.3) * (M[0] <= X) + pt.neq(X, X.T) * pt.sign(X),
    "priors": lambda X: pt.gammaln(0.1 + X**2) + pt.softplus(9 * X) + pt.erfc(X) * pt.expm1(X),
    "limits": lambda X: pt.clip(X, -0.4, 0.6) + pt.isinf(pt.where(X > 0, np.inf, X)),
    "extremes": lambda X: X.max(axis=0) * X.min() + X * (X > 0).any(axis=0) + (X > -1).all(axis=1),
    "running sums": lambda X: X.cumsum(axis=0) + X.cumsum(axis=1),
    "products": lambda X: (X @ M).sum(axis=0) + pt.outer(X @ M[0, 0], M[1, 0] @ X) + X[0] @ X[1],
    "sums": lambda X: X.sum(axis=1)[:, None] * X.mean() - X.mean(axis=0, keepdims=True),
    "repeated indices": lambda X: X[[0, 0, 2]] * X[::-1, [1, 1, 1]] + X[[2, 2, 0], [1, 1, 0]],
    "joins": lambda X: pt.concatenate([X[1:], pt.stack([X[0, 0], 1, X[0, 1]])[None]]),
    "assignments": lambda X: X[0].set(2)[1, :2].set(X[2, 1:])[[2, 2]].inc(X[:2]),
    "shapes": lambda X: X.T.ravel()[::-1].reshape(X.shape) + pt.alloc(X[1], 3, 3) * X.shape[0],
    "diagonals": lambda X: pt.diag(pt.diag(X) + 1) + pt.linalg.kron(X[:1], X[:, :1]),
}
IN_PYTHON = {
    "inverse": lambda X: pt.linalg.inv(X @ X.T + np.eye(3)),
    "an index that varies": lambda X: X[pt.argmax(X[0])] * X,
    "a special function": lambda X: pt.arctan(X),
    "a broadcast increment": lambda X: X[:2].inc(X[2, 0]),
    "whole numbers": lambda X: (3 * X).astype("int64") * X,
}


def compared(functions, seed):
    """Record a chain of functions with its gradient at one point, and check it at another."""
    X = Y = pt.matrix("X", shape=(3, 3))
    for function in functions:
        Y = pt.tanh(function(Y))
    first, second = np.random.default_rng(seed).normal(size=(2, 3, 3))
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        outputs = [Y, pytensor.grad((Y * M[0]).sum(), X)]
        program = Program([X], outputs, [first])
        expected = pytensor.function([X], outputs)(second)
    assert_allclose(program(second.ravel()), np.ravel(expected), rtol=1e-9, atol=1e-12)
    return program


@pytest.mark.parametrize("name", NATIVE)
def test_common_operations_need_no_python(name):
    assert not any(map(callable, compared([NATIVE[name]], 0).parts))


@pytest.mark.parametrize("name", IN_PYTHON)
def test_any_other_operation_runs_in_python(name):
    assert any(map(callable, compared([IN_PYTHON[name]], 0).parts))


@given(st.lists(st.sampled_from([*NATIVE, *IN_PYTHON]), min_size=2, max_size=3), st.integers(0, 99))
def test_operations_in_any_order(names, seed):
    compared([(NATIVE | IN_PYTHON)[name] for name in names], seed)
