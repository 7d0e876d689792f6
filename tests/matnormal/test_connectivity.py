from itertools import permutations

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import minimize

from bayespcm import matnormal as mn
from tests.matnormal import dense
from tests.oracle import indicator

C = np.outer([1, 0.8, 0], [1, 0.8, 0])
R = np.array([[1, 0, 0.7], [0, 1, 0], [0.7, 0, 1]])


def stacked(C, R, n):
    return np.kron(np.ones((n, n)), C) + np.kron(np.eye(n), R)


def simulate(seed, n, run):
    rng = np.random.default_rng(seed)
    X = dense.draw(rng, dense.ar1(0.5, run), stacked(C, R, n))
    return np.hsplit(X + indicator(run) @ rng.normal(size=(len(set(run)), 3 * n)), n)


def test_the_estimate_is_the_numerical_maximum():
    run = np.arange(30) // 15
    data, lower = simulate(0, 3, run), np.tril_indices(3)
    found = mn.isfc(data, run=run)

    def loglik(C, R, rho):
        return dense.restricted(
            np.hstack(data), indicator(run), dense.ar1(rho, run), stacked(C, R, 3)
        )

    def unpack(x):
        roots = np.zeros((2, 3, 3))
        roots[:, *lower] = x[:-1].reshape(2, -1)
        return *(roots @ roots.mT), np.tanh(x[-1])

    best = minimize(lambda x: -loglik(*unpack(x)), np.r_[np.tile(np.eye(3)[lower], 2), 0])
    assert found.loglik == pytest.approx(loglik(found.shared_cov, found.residual_cov, found.rho))
    assert found.loglik == pytest.approx(-best.fun, abs=1e-6)
    assert np.linalg.matrix_rank(found.shared_cov) < 3
    assert_allclose([found.shared_cov, found.residual_cov], unpack(best.x)[:2], atol=1e-4)


@given(seed=st.integers(0, 999), n=st.integers(2, 5))
def test_moment_and_classical_estimates_match_plain_loops(seed, n):
    data = simulate(seed, n, np.zeros(20))
    found = mn.isfc(data, time_cov="identity")
    pairs = list(permutations(data, 2))
    assert_allclose(found.unbiased_cov, np.mean([np.cov(a.T, b.T)[:3, 3:] for a, b in pairs], 0))
    assert_allclose(found.classical, np.mean([np.corrcoef(a.T, b.T)[:3, 3:] for a, b in pairs], 0))
    left_out = np.mean([np.corrcoef(X.T, (sum(data) - X).T)[:3, 3:] for X in data], axis=0)
    assert_allclose(mn.isfc(data, pairing="leave_one_out").classical, (left_out + left_out.T) / 2)
    assert np.linalg.eigvalsh(found.shared_cov).min() > -1e-12


def test_private_connectivity_is_not_taken_for_shared():
    run = np.arange(1200) // 100
    found = mn.isfc(simulate(1, 6, run), run=run)
    sd = np.sqrt(np.diag(C + R))
    assert_allclose(found.isfc, C / np.outer(sd, sd), atol=0.04)
    assert_allclose(found.residual_cov, R, atol=0.06)
    assert found.rho == pytest.approx(0.5, abs=0.02)
    assert "6 subjects" in repr(found)


def test_labels_and_units():
    data, names = simulate(2, 3, np.zeros(40)), ["v1", "mt", "a1"]
    frames = [pd.DataFrame(X, columns=names) for X in data]
    frames[1] = frames[1].iloc[:, ::-1] * 1e6
    found = mn.isfc(frames, standardize=True).isfc
    assert list(found.index) == names
    assert_allclose(found, mn.isfc(data, standardize=True).isfc, atol=1e-8)
    assert_allclose(
        mn.isfc([X * [1e-13, 1, 1e6] for X in data]).isfc, mn.isfc(data).isfc, atol=1e-6
    )
    for bad, message in [
        (data[:1], "at least two"),
        ([data[0], data[1][:, :2]], "2, 3 columns"),
        ([data[0], data[0]], "singular"),
        ([X[:2] for X in data], "singular"),
        ([frames[0], frames[2].rename(columns={"mt": "v5"})], "Only some subjects"),
    ]:
        with pytest.raises(ValueError, match=message):
            mn.isfc(bad)
