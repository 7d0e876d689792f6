import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.linalg import block_diag
from threadpoolctl import threadpool_info, threadpool_limits

import bayespcm as bp
from bayespcm.kernels.density import density, information, loglik
from bayespcm.likelihood.options import Likelihood
from bayespcm.likelihood.subjects import Subjects
from bayespcm.support.workers import one_blas_thread
from tests import oracle, samples


def plain_loglik(G, log_noise, stats):
    noise, no_terms = np.exp(log_noise), np.empty((len(G), 0, *stats.B.shape[1:]))
    values, by_G, by_noise, _ = loglik(G, noise[:, None], no_terms, *stats)
    return values, by_G, by_noise[:, 0] * noise


def statistics(many, run_effect):
    subjects = Subjects.of(samples.datasets(many), Likelihood(run_effect))
    return subjects.statistics.in_units(1 / subjects.unit)


@pytest.mark.parametrize("run_effect", samples.RUN_EFFECTS)
@pytest.mark.parametrize("noise_cov", [False, True])
@given(
    seed=st.integers(0, 10**6),
    K=st.sampled_from([3, 5, 20]),
    rank=st.sampled_from([0, 1, 2, None]),
    nuisance=st.booleans(),
    encoding=st.booleans(),
)
def test_value_and_gradients_match_the_dense_density(
    run_effect, noise_cov, seed, K, rank, nuisance, encoding
):
    rng = np.random.default_rng(seed)
    many = [samples.awkward(seed + i, K, noise_cov, nuisance, encoding) for i in range(2)]
    stats = statistics(many, run_effect)
    G, log_noise = samples.semidefinite(rng, K, rank), rng.normal(size=2)
    run_variance = 0.4 * (run_effect == "random")
    whole = block_diag(G, run_variance * np.eye(stats.R.shape[2] - K))
    values, by_G, by_noise = plain_loglik(np.array([whole, whole]), log_noise, stats)
    direction = samples.semidefinite(rng, K) - samples.semidefinite(rng, K)
    for s, each in enumerate(many):

        def dense(move, s=s, each=each):
            noise = np.exp(log_noise[s] + move[1])
            return oracle.loglik(each, G + move[0] * direction, noise, run_effect, run_variance)

        assert_allclose(values[s], dense([0, 0]), rtol=1e-11)
        slopes = [np.sum(by_G[s, :K, :K] * direction), by_noise[s]]
        assert_allclose(slopes, oracle.slope(dense, [0, 0], 2e-6), rtol=1e-6, atol=1e-4)


@pytest.mark.parametrize("K", [4, 20])
@pytest.mark.parametrize("bad", [-50.0, np.nan, np.inf])
def test_failed_factorisation_gives_minus_infinity(K, bad):
    stats = statistics([samples.awkward(0, K)] * 2, "fixed")
    values, by_G, by_noise = plain_loglik(
        np.array([np.diag([bad] * K), np.eye(K)]), np.zeros(2), stats
    )
    assert values[0] == -np.inf
    assert np.isfinite(values[1])
    assert not by_G[0].any()
    assert by_noise[0] == 0


def test_wrong_shapes_are_refused():
    with pytest.raises(ValueError, match="a row per condition"):
        plain_loglik(np.ones((1, 3, 3)), np.zeros(1), statistics([samples.arrays()], "fixed"))


def test_fisher_information_matches_the_dense_formula():
    rng, each = np.random.default_rng(0), samples.awkward(0)
    stats = statistics([each], "fixed")
    R, B, rss, n, P, _ = (field[0] for field in stats)
    parts, weights = [samples.semidefinite(rng, 4, 2) for _ in range(2)], np.array([0.3, 0.8, 1.4])
    terms = np.array([R @ G @ R.T for G in parts])
    *_, W, M = density(np.tensordot(weights[:2], terms, 1), weights[2], B, rss, n, P)
    found = information(
        weights, terms, np.empty((len(R), 0)), W, M, rss, n, P, False, np.ones(3, bool)
    )
    K = oracle.contrast_basis(each, "fixed")
    changes = [oracle.covariance(each, G, 0) for G in parts] + [each["noise_cov"]]
    changes = K.T @ np.array(changes) @ K
    scaled = np.linalg.solve(np.tensordot(weights, changes, 1), changes)
    assert_allclose(found, P / 2 * np.einsum("aij,bji->ab", scaled, scaled), rtol=1e-10)


def test_statistics_do_not_grow_with_channels_or_runs():
    small, large = (
        statistics([samples.arrays(runs=5 * f, channels=40 * f)], "fixed") for f in (1, 10)
    )
    assert [field.shape for field in small] == [field.shape for field in large]


def test_blas_threads_are_limited_and_restored():
    def threads():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    with threadpool_limits(2):
        with one_blas_thread():
            assert threads() == {1}
        bp.fit(bp.Dataset(**samples.arrays()), samples.models())
        assert threads() == {2}
