import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from scipy.linalg import block_diag

import bayespcm as bp
from bayespcm import rsa
from bayespcm.rsa.estimates import DistanceEstimator
from bayespcm.rsa.moments import variance_terms
from tests.rsa import dense


@settings(max_examples=12)
@given(st.integers(0, 10**6), st.booleans(), st.sampled_from(["equal", "scaled", "unlike"]))
def test_moments_are_those_of_the_quadratic_forms(seed, crossvalidated, runs):
    rng = np.random.default_rng(seed)
    U, spatial, shape = rng.normal(size=(4, 5)), dense.covariance(rng, 5), dense.covariance(rng, 4)
    covariances = {
        "equal": [shape] * 3,
        "scaled": [shape, 2 * shape, 7 * shape],
        "unlike": [dense.covariance(rng, 4) for _ in range(3)],
    }[runs]
    S, mean = block_diag(*covariances), np.tile(U, (3, 1))
    data = dense.with_design({"noise_cov": S, **dense.balanced(4, 3)})
    A = dense.quadratic_forms(DistanceEstimator(data, "s", crossvalidated), 12) / 5
    middle = 2 * np.square(spatial).sum() * S + 4 * mean @ spatial @ mean.T
    expected = np.einsum("aij,bji->ab", A @ S, A @ middle)
    found = rsa.distance_moments(
        U, n_runs=3, condition_cov=covariances, channel_cov=spatial, crossvalidated=crossvalidated
    )
    assert_allclose(found.mean, np.tensordot(A, mean @ mean.T + spatial.trace() * S), rtol=1e-9)
    assert_allclose(found.covariance(), expected, atol=1e-9 * expected.max())
    assert_allclose(found.variance, expected.diagonal(), rtol=1e-9)


@pytest.mark.parametrize("crossvalidated", [True, False])
def test_monte_carlo_with_correlated_channels(crossvalidated):
    rng, n = np.random.default_rng(0), 100_000
    U, spatial, shape = rng.normal(size=(3, 6)), dense.smooth(6, 0.7), dense.covariance(rng, 3)
    noise = (
        np.linalg.cholesky(shape) @ rng.normal(size=(n, 3, 3, 6)) @ np.linalg.cholesky(spatial).T
    )
    deltas = dense.contrast_matrix(3) @ (U + noise)
    products = np.square(deltas.sum(axis=1)) - crossvalidated * np.square(deltas).sum(axis=1)
    drawn = products.mean(axis=-1) / (6 if crossvalidated else 9)
    found = rsa.distance_moments(
        U, n_runs=3, condition_cov=shape, channel_cov=spatial, crossvalidated=crossvalidated
    )
    dense.assert_mean(drawn, found.mean.to_numpy())
    gaps = drawn - found.mean.to_numpy()
    dense.assert_mean((gaps[:, None] * gaps[..., None]).reshape(n, 9), np.ravel(found.covariance()))
    assert (found.bias > 0).all() != crossvalidated


@pytest.mark.parametrize("K", [4, 15])
def test_pooling_is_never_less_precise_than_appendix_c(K):
    rng = np.random.default_rng(0)
    shape, U = dense.covariance(rng, K), np.zeros((K, 7))
    scaled, unlike = [shape, 3 * shape, 4 * shape], [dense.covariance(rng, K) for _ in range(3)]
    printed = [dense.precision_weighted(np.zeros((3, K, 7)), S)[1] for S in (scaled, unlike)]
    ours = [rsa.distance_moments(U, n_runs=3, condition_cov=S) for S in (scaled, unlike)]
    assert_allclose(ours[0].covariance(), printed[0], atol=1e-9)
    assert np.linalg.eigvalsh(printed[1] - ours[1].covariance()).min() > -1e-9
    assert_allclose(ours[1].variance, np.diag(ours[1].covariance()), rtol=1e-6)


def test_signal_elsewhere_is_what_remains_when_a_pair_is_merged():
    rng = np.random.default_rng(0)
    pooling = DistanceEstimator(dense.with_design(dense.gappy(4, 4)), "s").pooling
    U = pooling.colour.T @ rng.normal(size=(4, 6))
    c = pooling.whiten[0] - pooling.whiten[1]
    merged = U - np.outer(c, c @ U) / (c @ c)
    expected = variance_terms(pooling, pooling.shares, merged @ merged.T).signal[0]
    assert expected > 1e-4
    assert_allclose(variance_terms(pooling, pooling.shares, U @ U.T).other_signal[0], expected)


def test_with_two_runs_the_test_is_the_f_test():
    runs = np.random.default_rng(0).normal(size=(2, 4, 30)) + 0.3 * np.arange(4)[:, None]
    data = bp.Dataset(runs.reshape(8, 30), effective_channels=30, **dense.balanced(4, 2))
    a, b = dense.contrast_matrix(4) @ runs
    F = np.square(a + b).sum(axis=1) / np.square(a - b).sum(axis=1)
    assert_allclose(rsa.distance_test(data)["p"], stats.f.sf(F, 30, 30))


@pytest.mark.parametrize("design", [dense.balanced(4, 4), dense.gappy(4, 5)])
def test_errors_and_tests_are_calibrated(design):
    """The analysis is told neither that channels nor that the rows of a run are correlated."""
    rng, run = np.random.default_rng(0), design["run"]
    channels = np.linalg.cholesky(dense.smooth(60, 0.6)).T
    rows = np.linalg.cholesky(dense.smooth(len(run), 0.5) * (run[:, None] == run))
    U = (0.7 * rng.normal(size=(3, 60)))[[0, 0, 1, 2]][design["condition"]]
    tables = [
        rsa.distance_test(bp.Dataset((U + rows @ rng.normal(size=U.shape)) @ channels, **design))
        for _ in range(250)
    ]
    distance, se, null, p = np.moveaxis(np.array(tables), -1, 0)
    assert_allclose(se.mean(axis=0)[1:], distance.std(axis=0)[1:], rtol=0.2)
    assert_allclose(null.mean(axis=0)[0], distance.std(axis=0)[0], rtol=0.15)
    assert stats.kstest(p[:, 0], "uniform").pvalue > 0.01
    assert np.median(p[:, 1:]) < 1e-3


def test_noise_free_subjects_with_names_of_any_kind():
    Y = np.tile(np.random.default_rng(0).normal(size=(3, 12))[[0, 0, 1, 2]], (4, 1))
    names = [("s", 2), ("s", 1)]
    table = rsa.distance_test([bp.Dataset(Y, name=n, **dense.balanced(4, 4)) for n in names])
    assert list(table.index.get_level_values("subject")[::6]) == names
    assert list(table["p"] > 0.05) == [True, *[False] * 5] * 2


def test_work_that_would_not_end_is_announced_or_refused():
    design = dense.gappy(151, 4)
    data = bp.Dataset(np.random.default_rng(0).normal(size=(len(design["run"]), 2)), **design)
    with warnings.catch_warnings(action="error"), pytest.raises(UserWarning, match="fifth power"):
        rsa.distance_test(data)
    with pytest.raises(ValueError, match=r"Use \.variance"):
        rsa.distance_moments(np.zeros((310, 2)), n_runs=2).covariance()


def test_condition_cov_of_a_balanced_design_is_the_sample_covariance():
    runs = np.random.default_rng(0).normal(size=(5, 4, 20))
    expected = np.mean([np.cov(runs[:, :, p].T) for p in range(20)], axis=0)
    data = bp.Dataset(runs.reshape(20, 20), **dense.balanced(4, 5))
    assert_allclose(rsa.condition_cov(data, run_effect="none"), expected)
    assert_allclose(rsa.condition_cov(data, source="design"), np.eye(4) - 1 / 4, atol=1e-12)


def test_condition_cov_from_data_and_design_agree_on_trial_estimates():
    rng = np.random.default_rng(0)
    design = dense.trials(rng)
    Y = np.linalg.cholesky(design["noise_cov"]) @ rng.normal(size=(len(design["run"]), 40_000))
    data = bp.Dataset(Y + rng.normal(size=(4, 40_000))[design["condition"]], **design)
    expected = rsa.condition_cov(data, source="design").to_numpy()
    assert_allclose(rsa.condition_cov([data])[0], expected, atol=0.02 * expected.max())


def test_first_level_cov_is_a_block_of_the_joint_model():
    rng, V = np.random.default_rng(0), dense.smooth(30, 0.4)
    names = [["b", "drift", "a", "c"], ["c", "a", "motion"]]
    designs = [pd.DataFrame(rng.normal(size=(30, len(n))), columns=n) for n in names]
    X = pd.concat(designs).fillna(0)[["a", "b", "c", "drift", "motion"]].to_numpy()
    expected = 2 * np.linalg.inv(X.T @ np.linalg.solve(block_diag(V, V), X))[:3, :3]
    found = rsa.first_level_cov(designs, ["c", "b", "a"], noise_cov=V)
    assert list(found) == ["a", "b", "c"]
    assert_allclose(found, expected)
    with pytest.raises(ValueError, match="do not measure the conditions 'z'"):
        rsa.first_level_cov(designs, ["a", "b", "z"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_runs": 1}, "at least 2"),
        ({"n_runs": 3, "condition_cov": [np.eye(3)] * 2}, "holds 2 matrices"),
        ({"n_runs": 3, "condition_cov": np.ones((3, 3))}, "not positive definite"),
        ({"n_runs": 3, "channel_cov": np.eye(3)}, "has 4 channels"),
        ({"n_runs": 3, "channel_cov": -np.eye(4)}, "not positive semidefinite"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        rsa.distance_moments(np.ones((3, 4)), **options)
