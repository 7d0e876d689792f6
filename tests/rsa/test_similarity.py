import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from scipy.spatial.distance import pdist, squareform

import bayespcm as bp
from bayespcm import rsa
from bayespcm.rsa.measures import METHODS
from tests import samples
from tests.rsa import dense

SEEDS = st.integers(0, 10**6)
MODELS = {"line": dense.vector(samples.LINE), "pairs": dense.vector(samples.PAIRS)}


def one(d, m, method="whitened_cosine", **options):
    return rsa.similarity(d, {"m": m}, method=method, **options)["m"]


@given(SEEDS, st.integers(3, 12), st.sampled_from(["identity", "general", "centred"]))
def test_fast_whitening_equals_the_dense_form(seed, K, kind):
    rng, H = np.random.default_rng(seed), np.eye(K) - 1 / K
    (d, m), S = rng.normal(1, 1, (2, K * (K - 1) // 2)), dense.covariance(rng, K)
    S = {"identity": np.eye(K), "general": S, "centred": H @ S @ H}[kind]
    given = {"condition_cov": None if kind == "identity" else S}
    assert_allclose(one(d, m, **given), dense.whitened_cosine(d, m, S), atol=1e-12)
    expected = dense.whitened_cosine(d - d.mean(), m - m.mean(), S)
    assert_allclose(one(d, m, "whitened_pearson", **given), expected, atol=1e-12)


@given(SEEDS, st.integers(3, 12))
def test_whitened_cosine_of_biased_distances_is_cka(seed, K):
    rng = np.random.default_rng(seed)
    A, B = rng.normal(size=(K, 7)), rng.normal(size=(K, 3))
    d = rsa.distances(bp.Dataset(A, condition=range(K)), crossvalidated=False)
    m, a, b = pdist(B, "sqeuclidean"), A - A.mean(axis=0), B - B.mean(axis=0)
    cka = np.square(a.T @ b).sum() / np.linalg.norm(a.T @ a) / np.linalg.norm(b.T @ b)
    found = [one(d, m), one(d, m, "cka"), one(d, m, condition_cov=3 * np.eye(K))]
    assert_allclose(found, cka, atol=1e-12)


@given(SEEDS)
def test_plain_methods_with_ties(seed):
    d, m = np.random.default_rng(seed).integers(1, 5, (2, 15)).astype(float)
    concordance = np.sign(d[:, None] - d) * np.sign(m[:, None] - m)
    expected = {
        "cosine": d @ m / np.linalg.norm(d) / np.linalg.norm(m),
        "pearson": stats.pearsonr(d, m).statistic,
        "spearman": stats.spearmanr(d, m).statistic,
        "kendall_tau_a": concordance.sum() / (15 * 14),
    }
    assert_allclose([one(d, m, method) for method in expected], [*expected.values()], atol=1e-12)


@pytest.mark.parametrize("method", METHODS)
def test_many_at_once_equal_one_by_one(method):
    data = np.random.default_rng(0).random((3, 6))
    expected = [[one(d, m, method) for m in MODELS.values()] for d in data]
    matrices = np.array([squareform(d) for d in data])
    for many in (data, list(data), iter(data), matrices, dict(zip("xyz", data, strict=True))):
        assert_allclose(rsa.similarity(many, MODELS, method=method), expected, atol=1e-12)
    for single in (list(data[0]), matrices[0].tolist(), pd.DataFrame(matrices[0])):
        assert_allclose(rsa.similarity(single, MODELS, method=method), expected[0], atol=1e-12)


@pytest.mark.parametrize("method", METHODS)
def test_rounding_in_a_model_breaks_no_ties(method):
    d, H = np.random.default_rng(0).random(15), np.eye(6) - 1 / 6
    G = np.kron(np.eye(2), np.ones((3, 3))) / 3
    models = [bp.Fixed("null", H / 7), bp.Fixed("zero", 0 * H), bp.Fixed("two", H @ G @ H)]
    expected = [one(d, np.ones(15), method), 0, one(d, dense.vector(G), method)]
    assert_allclose(rsa.similarity(d, models, method=method), expected, atol=1e-12)
    assert (expected[0] == 0) == ("cosine" not in method and method != "cka")


def test_subjects_with_their_own_conditions_covariances_and_models():
    rng = np.random.default_rng(0)
    short = samples.arrays(1, np.eye(3))
    short["condition"] += 1
    subjects = [bp.Dataset(**samples.arrays(0), name="a"), bp.Dataset(**short, name="b")]
    (a, b), S = rsa.distances(subjects), [dense.covariance(rng, 4), dense.covariance(rng, 3)]
    expected = [
        dense.whitened_cosine(a.vector, MODELS["line"], S[0]),
        dense.whitened_cosine(b.vector, dense.vector(samples.PAIRS[1:, 1:]), S[1]),
    ]
    model = bp.Fixed("own", {"b": samples.PAIRS, "a": samples.LINE})
    for data in (subjects, [a, b], bp.G_to_distances(bp.crossvalidated_G(subjects))):
        for covariances in (S, {"b": S[1], "a": S[0]}):
            found = rsa.similarity(data, model, condition_cov=covariances)
            assert_allclose(found.loc[["a", "b"], "own"], expected)


def test_bare_data_follow_the_sorted_labels_of_a_model():
    d, order = np.random.default_rng(0).random(6), [2, 0, 3, 1]
    frame = pd.DataFrame(squareform(MODELS["pairs"]), list("abcd"), list("abcd")).iloc[order, order]
    with pytest.warns(UserWarning, match="The data RDMs.*sorted order"):
        assert_allclose(one(d, frame), one(d, MODELS["pairs"]))


def test_distances_labelled_by_pair():
    data = bp.Dataset(**samples.arrays())
    by_pair = rsa.distance_test(data)["distance"].iloc[::-1]
    assert_allclose(rsa.similarity(by_pair, MODELS), rsa.similarity(data, MODELS))


@pytest.mark.parametrize(
    ("rdm", "models", "options", "message"),
    [
        (np.ones(7), MODELS, {}, "7 entries"),
        (np.ones(10), MODELS, {}, "'line': the RDM has 4 rows but the data have 5"),
        ([np.ones(6), np.ones(10)], MODELS, {}, "'subject_2': the RDM has 5 rows"),
        ([1, np.nan, 2], MODELS, {}, "NaN"),
        ([], MODELS, {}, "no data RDMs"),
        (np.ones(6), {}, {}, "empty"),
        (np.ones(6), {"G": samples.LINE}, {}, "G_to_distances"),
        (np.ones(6), {"upper": np.triu(np.ones((4, 4)), 1)}, {}, "not symmetric"),
        (np.ones(6), samples.models(), {}, "'both', 'free' has parameters"),
        (np.ones(6), MODELS, {"method": "tau"}, "kendall_tau_a"),
        (np.ones(6), MODELS, {"method": "cka", "condition_cov": np.eye(4)}, "no use"),
        (np.ones(6), MODELS, {"condition_cov": np.eye(3)}, "the matrix has 3 rows"),
        (np.ones(6), MODELS, {"condition_cov": samples.PAIRS}, "not positive definite"),
        (np.ones((3, 6)), MODELS, {"condition_cov": [np.eye(4)] * 2}, "2 matrices for the 3"),
    ],
)
def test_refusals(rdm, models, options, message):
    with pytest.raises(ValueError, match=message):
        rsa.similarity(rdm, models, **options)
