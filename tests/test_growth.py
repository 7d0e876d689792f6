"""The routes that keep the cost of many runs and many components down, against plain ones."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import block_diag, null_space
from scipy.optimize import minimize_scalar, nnls

import bayespcm as bp
from bayespcm.data.study import Study
from bayespcm.item import decoder
from bayespcm.item.spectrum import Spectrum, TrialShare
from bayespcm.populations import shares
from bayespcm.populations.shares import many_sets


def correlated(rng, size):
    return (-rng.uniform(0.3, 0.6)) ** np.abs(np.subtract.outer(range(size), range(size)))


@pytest.mark.parametrize("variance", [0.0, 0.05, 1.0, 20.0])
@pytest.mark.parametrize("sizes", [(9, 12), (40, 1, 55, 60)])
def test_the_trial_share_maximises_the_dense_restricted_likelihood(sizes, variance):
    rng, n = np.random.default_rng(0), sum(sizes)
    blocks, runs = [correlated(rng, size) for size in sizes], np.repeat(range(len(sizes)), sizes)
    U, T = block_diag(*blocks), np.c_[np.eye(3)[np.arange(n) % 3], runs, np.zeros(n)]
    Y = np.linalg.cholesky(U + variance * np.eye(n)) @ rng.normal(size=(n, 30))
    Y += T @ rng.normal(0, 100, size=(5, 30))
    free = null_space(np.c_[T, np.eye(len(sizes))[runs]].T)

    def cost(share):
        V, y = free.T @ (share * np.eye(n) + (1 - share) * U) @ free, free.T @ Y
        return len(V) * np.log(np.vdot(y, np.linalg.solve(V, y))) + np.linalg.slogdet(V)[1]

    share = TrialShare([Spectrum.of(B, B[:, :0], np.zeros(len(B))) for B in blocks], T)
    expected = minimize_scalar(cost, bounds=(0, 1), options={"xatol": 1e-8}).x
    assert share(Y) == pytest.approx(expected, abs=1e-6)
    wide = np.pad(Y, [(0, 0), (0, 400)])
    assert_allclose(share(np.array([wide, 0 * wide])), [expected, 0], atol=1e-6)


def trials(count):
    rng, events = np.random.default_rng(0), pd.DataFrame({"trial_type": ["a", "b"] * 20})
    return [
        bp.item.Trials(rng.normal(size=(40, 10)), correlated(rng, 40), events) for _ in range(count)
    ]


def test_decoding_decomposes_no_matrix_that_spans_the_runs(monkeypatch):
    sizes, eigh = [], np.linalg.eigh
    monkeypatch.setattr(np.linalg, "eigh", lambda A: sizes.append(A.shape[-1]) or eigh(A))
    bp.item.decode(trials(8))
    assert max(sizes) == 40


def test_long_runs_take_the_penalties_in_turn_with_the_same_result(monkeypatch):
    expected = bp.item.decode(trials(3)).outputs
    monkeypatch.setattr(decoder, "_LONG_RUN", 10)
    assert_allclose(bp.item.decode(trials(3)).outputs, expected, atol=1e-12)


@pytest.mark.parametrize("alike", [0, 5])
def test_many_sets_are_those_of_scipy(alike):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(25, 15)) + alike * rng.normal(size=(25, 1))
    Y = X @ rng.uniform(size=(15, 1)) + 3 * rng.normal(size=(25, 500))
    assert_array_equal(many_sets(X.T @ X, X.T @ Y, 1e-9), [nnls(X, y)[0] > 0 for y in Y.T])


@pytest.mark.parametrize("lacking", [[-1] * 8, [-1, 0, 1, 1, -1, -1, 0, 2]])
def test_draws_with_sets_of_their_own_get_the_same_shares(lacking, monkeypatch):
    rng, condition, run = np.random.default_rng(0), np.tile(range(8), 4), np.repeat(range(4), 8)
    roots = rng.normal(size=(14, 8, 1))
    model = bp.Component("m", dict(enumerate(roots @ roots.mT)))
    Y = rng.normal(size=(8, 8, 30))[:, condition] + rng.normal(size=(8, 32, 30))
    data = [
        bp.Dataset(y[condition != k], condition=condition[condition != k], run=run[condition != k])
        for y, k in zip(Y, lacking, strict=True)
    ]
    person, seen, found = [0, 0, 1, 2, 3, 4, 5, 6], [], []
    monkeypatch.setattr(shares, "many_sets", lambda *args: seen.append(1) or many_sets(*args))
    for common in (0, 2000):
        monkeypatch.setattr(shares, "_COMMON", common)
        moments = shares.SubjectMoments(Study.of(data), "fixed")
        own = shares.Shares([model], moments, np.array(person), 4000, np.random.default_rng(1))
        found.append(own(moments.G[:, 0], moments.total[:, 0]))
        assert len(seen) == bool(common)
    assert_allclose(*found, atol=1e-9, equal_nan=False)
