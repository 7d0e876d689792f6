"""A model for each voxel, against the dense posterior, and the noise ceiling."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import helmert
from scipy.special import softmax

import bayespcm as bp
from bayespcm.inference.per_target import RATIOS, weightings


def voxels(rows, width, count=6, seed=0):
    """The first half of the voxels follow set 0, and the others nothing."""
    rng = np.random.default_rng(seed)
    X = rng.normal(3, 1, size=(rows, 2 * width)) * np.repeat([1, 50], width)
    W = rng.normal(size=(width, count)) * (np.arange(count) < count / 2) / np.sqrt(width)
    return X, 7 + X[:, :width] @ W + rng.normal(size=(rows, count)), np.repeat([0, 1], width)


@pytest.mark.parametrize("width", [4, 30])
def test_it_is_the_dense_posterior(width):
    X, Y, sets = voxels(40, width)
    found, H = bp.Ridge(sets, per_target=True).fit(X, Y), helmert(40)
    A, y, (shares, prior) = H @ X, H @ Y, weightings(2)
    sizes = np.bincount(sets, np.square(A).sum(axis=0)) / 39
    variances = [np.zeros(2), *(ratio * own / sizes for own in shares for ratio in RATIOS)]
    logs, coefs = [], []
    for v, p in zip(
        variances, np.r_[0.25, np.repeat(prior / len(RATIOS), len(RATIOS))], strict=True
    ):
        dual = np.linalg.solve(V := A * v[sets] @ A.T + np.eye(39), y)
        logs.append(
            np.log(p) - np.linalg.slogdet(V)[1] / 2 - 39 / 2 * np.log((y * dual).sum(axis=0))
        )
        coefs.append(v[sets, None] * A.T @ dual)
    posterior = softmax(logs, axis=0)
    assert_allclose(found.probability_, posterior.T @ (np.array(variances) > 0), atol=1e-3)
    assert_allclose(A @ found.coef_.T, A @ np.einsum("gt,gft->ft", posterior, coefs), atol=0.01)


def test_probabilities_find_the_set_and_intervals_cover():
    X, Y, sets = voxels(600, 20, 200)
    found = bp.Ridge(sets, per_target=True).fit(X[:300], Y[:300])
    assert found.probability_[:100, 0].min() > 0.99
    assert (found.probability_[:, 1] > 0.95).mean() < 0.02
    assert (found.log_bf_[100:] > 3).mean() < 0.03
    assert_allclose([found.fraction_[:100, 0].mean(), found.noise_.mean()], 1, atol=0.03)
    lower, upper = found.predict_interval(X[300:], prob=0.9)
    inside = (lower < Y[300:]) & (Y[300:] < upper)
    assert_allclose([inside[:, :100].mean(), inside[:, 100:].mean()], 0.9, atol=0.01)
    assert found.score(X[300:], Y[300:]) > bp.Ridge(sets).fit(X[:300], Y[:300]).score(
        X[300:], Y[300:]
    )


def test_a_target_depends_on_no_other_and_on_no_unit(monkeypatch):
    X, Y, sets = voxels(50, 4, 250)
    Y[:, 5] = 2.0
    whole = bp.Ridge(sets, per_target=True).fit(X, Y)
    assert not whole.coef_[5].any()
    one = bp.Ridge(sets, per_target=True).fit(X, 1e-13 * Y[:, 1])
    assert_allclose(1e13 * one.predict(X), whole.predict(X)[:, 1], atol=1e-4)
    monkeypatch.setattr("bayespcm.inference.ridge._VALUES_AT_ONCE", 1)
    assert_allclose(
        bp.Ridge(sets, per_target=True, n_jobs=2).fit(X, Y).coef_, whole.coef_, atol=1e-4
    )
    with pytest.raises(ValueError, match="per_target=True"):
        bp.Ridge(sets).fit(X, Y[:, :3]).predict_interval(X)


@pytest.mark.parametrize("count", [1, 3, 5, 9])
def test_without_data_every_set_has_the_probability_one_half(count):
    shares, prior = weightings(count)
    assert_allclose(shares.sum(axis=1), 1)
    assert_allclose(prior @ (shares > 0), 0.5, atol=1e-12 if count < 7 else 0.05)


@pytest.mark.parametrize("runs", [1, 30])
def test_the_ceiling_is_unbiased_with_unequal_repeats_and_short_runs(runs):
    rng = np.random.default_rng(0)
    condition = rng.permutation(np.repeat(range(100), counts := rng.integers(1, 4, 100)))
    design = {"condition": condition, "run": np.arange(len(condition)) % runs}
    data = bp.simulate(
        bp.Fixed("each", np.eye(100)), [0.5], **design, n_channels=3000, run_variance=3, seed=0
    )
    assert_allclose(bp.noise_ceiling(data[0]).mean(), 1 / 3, atol=0.01)
    assert_allclose(
        bp.noise_ceiling(data, averaged=True).mean(axis=1),
        0.5 / (0.5 + np.mean(1 / counts)),
        atol=0.015,
    )
    with pytest.raises(ValueError, match="no stimulus is shown in two runs"):
        bp.noise_ceiling(bp.Dataset(data[0].Y, condition=range(len(condition))))
