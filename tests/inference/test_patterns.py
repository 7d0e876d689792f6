import numpy as np
import pytest
from numpy.testing import assert_allclose

import bayespcm as bp
from tests import oracle, samples
from tests.catalogue import CASES, SETS


def dense_posterior(arrays, V, run_effect, to_conditions, prior):
    K = oracle.contrast_basis(arrays, run_effect)
    link = K.T @ oracle.design(arrays) @ to_conditions @ prior
    gain = np.linalg.solve(K.T @ V @ K, link).T
    return gain @ K.T @ arrays["Y"], prior - gain @ link


@pytest.mark.parametrize(
    "name", ["component", "free", "AR(1) noise", "noise per run", "nonlinear, NumPy"]
)
def test_patterns_equal_the_dense_posterior(name):
    case = CASES[name]
    many, options = case.arrays(), {"pooling": "group", **case.options}
    found = bp.estimate_patterns(samples.datasets(many), case.model, **options)
    result = bp.fit(samples.datasets(many), case.model, **options)
    V, G = oracle.fitted_covariance(many[1], result, "m", 1), result.G["m"][1].values
    mean, covariance = dense_posterior(many[1], V, result.run_effect, np.eye(4), G)
    assert_allclose(found.U["subject_2"], mean, atol=1e-10)
    assert_allclose(found.U_covariance[1], covariance, atol=1e-10)
    assert found.W is None


@pytest.mark.filterwarnings("ignore:.*'second', 'unique' cannot be told apart")
@pytest.mark.parametrize("build", [bp.Feature, bp.Component.from_features])
def test_feature_weights_equal_the_dense_posterior(build):
    many, model = [samples.awkward(seed) for seed in range(2)], build("m", SETS)
    found = bp.estimate_patterns(samples.datasets(many), model, pooling="group")
    result, M = bp.fit(samples.datasets(many), model, pooling="group"), found.M[0].values
    V = oracle.fitted_covariance(many[0], result, "m", 0)
    mean, covariance = dense_posterior(many[0], V, "fixed", M, np.eye(M.shape[1]))
    assert_allclose(M @ M.T, result.G["m"][0], atol=1e-12)
    assert_allclose(found.W["subject_1"], mean, atol=1e-10)
    assert_allclose(found.W_covariance[0], covariance, atol=1e-10)
    assert_allclose(M @ mean, found.U["subject_1"], atol=1e-10)


@pytest.mark.parametrize(
    ("folds", "held_out"),
    [
        ("leave_one_out", [[0], [1], [2], [3], [4]]),
        ("leave_two_out", [[0, 1], [2, 3], [4]]),
        ("odd_even", [[0, 2, 4], [1, 3]]),
    ],
)
def test_predictions_over_runs(folds, held_out):
    given, model = samples.arrays(run_sd=3), samples.models()[2]
    observed, predicted = [], []
    for runs in held_out:
        test = np.isin(given["run"], runs)
        U = bp.estimate_patterns(bp.Dataset(**oracle.rows_of(given, ~test)), model).U["subject_1"]
        K = oracle.contrast_basis(oracle.rows_of(given, test), "fixed")
        observed.append(K.T @ given["Y"][test])
        predicted.append(K.T @ U.to_numpy()[given["condition"][test]])
    y, p = np.vstack(observed).ravel(), np.vstack(predicted).ravel()
    result = bp.crossvalidate(bp.Dataset(**given), model, over="runs", folds=folds)
    assert_allclose(result.r2, 1 - (y - p) @ (y - p) / (y @ y), rtol=1e-6)
    assert_allclose(result.r, y @ p / np.sqrt((y @ y) * (p @ p)), rtol=1e-6)


def test_held_out_density_is_the_conditional_normal():
    given, model = samples.arrays(runs=4), samples.models()[1]
    expected = 0.0
    for run in range(4):
        test = given["run"] == run
        trained = bp.fit(bp.Dataset(**oracle.rows_of(given, ~test)), model, run_effect="none")
        V = oracle.fitted_covariance(given, trained, "line", 0)
        gain = np.linalg.solve(V[~test][:, ~test], V[~test][:, test]).T
        rest = {"Y": given["Y"][test] - gain @ given["Y"][~test]}
        expected += oracle.density(rest, V[test][:, test] - gain @ V[~test][:, test], "none")
    found = bp.crossvalidate(bp.Dataset(**given), model, over="runs", run_effect="none")
    assert_allclose(found.loglik, expected, rtol=1e-9)


def test_too_few_runs_are_refused():
    with pytest.raises(ValueError, match=r"'subject_1' has 2 runs.*none to train on"):
        bp.crossvalidate(
            bp.Dataset(**samples.arrays(runs=2)), bp.Free("f"), over="runs", folds="leave_two_out"
        )
