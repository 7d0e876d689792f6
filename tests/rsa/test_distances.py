import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import block_diag
from scipy.spatial.distance import pdist, squareform

import bayespcm as bp
from bayespcm import rsa
from bayespcm.rsa.estimates import DistanceEstimator
from tests import samples
from tests.rsa import dense

SEEDS = st.integers(0, 10**6)


@given(SEEDS, st.integers(2, 7), st.integers(2, 5), st.sampled_from(samples.RUN_EFFECTS))
def test_balanced_designs_follow_the_definitions(seed, K, M, run_effect):
    runs = np.random.default_rng(seed).normal(size=(M, K, 9))
    data = bp.Dataset(runs.reshape(-1, 9), **dense.balanced(K, M))
    deltas = dense.contrast_matrix(K) @ runs
    products = [np.vecdot(deltas[m], deltas[n]) for m in range(M) for n in range(m)]
    found = rsa.distances(data, run_effect=run_effect)
    assert_allclose(found.vector, np.mean(products, axis=0) / 9, atol=1e-12)
    assert_array_equal(found.matrix, squareform(found.vector))
    biased = rsa.distances(data, crossvalidated=False, run_effect=run_effect)
    assert_allclose(biased.vector, pdist(runs.mean(axis=0), "sqeuclidean") / 9, atol=1e-12)


@given(SEEDS, st.sampled_from([3, 5, 15]), st.sampled_from(["constant", "per_run"]), st.booleans())
def test_data_without_noise_give_the_truth(seed, K, noise_model, crossvalidated):
    rng = np.random.default_rng(seed)
    design, U = dense.trials(rng, K), rng.normal(size=(K, 6))
    Y = U[design["condition"]] + 50 * rng.normal(size=(4, 6))[design["run"]]
    data = bp.Dataset(Y + design["nuisance"] * rng.normal(size=6), **design)
    found = rsa.distances(data, crossvalidated=crossvalidated, noise_model=noise_model)
    assert_allclose(found.vector, pdist(U, "sqeuclidean") / 6, rtol=1e-7)


@pytest.mark.parametrize("run_effect", samples.RUN_EFFECTS)
def test_rows_of_one_run_are_never_multiplied(run_effect):
    """So no noise within runs, whatever its covariance, can bias the estimate."""
    design = dense.trials(np.random.default_rng(0), 3, 3)
    estimate = DistanceEstimator(dense.with_design(design), "s", run_effect=run_effect)
    forms = dense.quadratic_forms(estimate, len(design["run"]))
    same_run = design["run"][:, None] == design["run"]
    assert np.abs(forms[:, same_run]).max() < 1e-12 * np.abs(forms).max()


def test_runs_of_unequal_noise_are_weighted_as_in_appendix_c():
    rng = np.random.default_rng(0)
    runs, shape = rng.normal(size=(4, 5, 12)), dense.covariance(rng, 5)
    covariances = [variance * shape for variance in (1, 2, 5, 0.3)]
    design = {"noise_cov": block_diag(*covariances), **dense.balanced(5, 4)}
    found = rsa.distances(bp.Dataset(runs.reshape(20, 12), **design))
    assert_allclose(found.vector, dense.precision_weighted(runs, covariances)[0], atol=1e-12)


@pytest.mark.parametrize("repeats", [False, True])
def test_estimated_run_weights_add_precision_and_no_bias(repeats):
    rng = np.random.default_rng(1)
    design = dense.trials(rng) if repeats else dense.gappy(4, 5)
    spread = np.array([1, 1, 3, 0.7, 2])[design["run"], None]
    found = {"constant": [], "per_run": []}
    for _ in range(500 - 350 * repeats):
        data = bp.Dataset(spread * rng.normal(size=(len(spread), 20)), **design)
        for noise_model, vectors in found.items():
            vectors.append(rsa.distances(data, noise_model=noise_model).vector)
    dense.assert_mean(found["per_run"])
    assert np.var(found["per_run"]) < 0.5 * np.var(found["constant"])


def test_distances_are_those_of_the_crossvalidated_g():
    rng = np.random.default_rng(0)
    design = dense.trials(rng)
    data = bp.Dataset(rng.normal(size=(len(design["run"]), 7)), **design)
    expected = bp.G_to_distances(bp.crossvalidated_G(data))[0]
    assert_allclose(rsa.distances(data).matrix, expected, atol=1e-12)


def test_biased_distances_are_those_of_generalised_least_squares():
    given = samples.awkward(0)
    X = np.hstack([np.eye(4)[given["condition"]], np.eye(9)[given["run"]], given["nuisance"]])
    root = np.linalg.inv(np.linalg.cholesky(given["noise_cov"]))
    U = np.linalg.lstsq(root @ X, root @ given["Y"])[0][:4]
    found = rsa.distances(bp.Dataset(**given), crossvalidated=False)
    assert_allclose(found.vector, pdist(U, "sqeuclidean") / U.shape[1])


def test_one_estimator_serves_any_channels():
    design = dense.gappy()
    Y = np.random.default_rng(0).normal(size=(len(design["run"]), 30))
    estimate = DistanceEstimator(bp.Dataset(Y, **design), "s")
    assert_allclose(estimate(Y[:, 5:9]), rsa.distances(bp.Dataset(Y[:, 5:9], **design)).vector)


def test_each_subject_keeps_its_name_and_conditions():
    first, second = samples.arrays(0), samples.arrays(1, np.eye(3), runs=3, channels=11)
    a, b = rsa.distances([bp.Dataset(**first, name="a"), bp.Dataset(**second)])
    assert (a.name, b.name, list(b.matrix), b.n_runs, b.n_channels) == ("a", None, [0, 1, 2], 3, 11)
    assert "Crossvalidated squared distances of 'a': 4 conditions, 5 runs" in repr(a)


@pytest.mark.parametrize(
    ("design", "options", "message"),
    [
        ({"condition": [0, 1, 2, 3] * 2}, {}, "not measured in two runs.*crossvalidated=False"),
        ({"condition": [0] * 8, "run": [0, 1] * 4}, {}, "one condition"),
        ({"condition": [0, 1, 2, 3] * 2, "run": np.arange(8) // 2}, {}, "conditions 0 and 2"),
        (dense.balanced(4, 2), {"noise_model": "ar1"}, "'constant', 'per_run'"),
        (dense.balanced(4, 2), {"run_effect": None}, "run_effect=None"),
        ({"noise_cov": np.eye(8) + 1, **dense.balanced(4, 2)}, {}, "correlates different runs"),
    ],
)
def test_refusals(design, options, message):
    data = bp.Dataset(np.random.default_rng(0).normal(size=(8, 5)), **design)
    with pytest.raises(ValueError, match=message):
        rsa.distances(data, **options)
