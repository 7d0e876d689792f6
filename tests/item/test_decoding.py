from itertools import product

import numpy as np
import pandas as pd
import pytest
import sklearn
from matplotlib.figure import Figure
from scipy import linalg, special, stats
from sklearn.model_selection import KFold, LeaveOneGroupOut, cross_val_predict, cross_val_score
from sklearn.utils.estimator_checks import check_estimator

import bayespcm as bp
from bayespcm import item
from bayespcm.item.decoder import Backward, Forward, best_channels, crossvalidated_evidence
from tests.item.runs import ar1, remade, study

METHODS = ["posterior", "item", "independent", "iem"]


def stacked(runs):
    return (
        np.vstack([run.patterns for run in runs]),
        np.vstack([run.T for run in runs]),
        linalg.block_diag(*[run.U for run in runs]),
    )


@pytest.mark.parametrize("trial_variance", ["none", "reml"])
def test_the_authors_procedure(trial_variance):
    runs = study(signal=0.2, labels="abcd")
    found = item.decode(
        runs, method="item", alpha=0, classes=["a", "b"], trial_variance=trial_variance
    )
    X, T, U = stacked(runs[1:])
    share = found.folds.trial_share[1]
    assert (share > 0) == (trial_variance == "reml")
    C, held_out = (share * np.eye(len(u)) + (1 - share) * u for u in (U, runs[0].U))
    X = np.column_stack([X, np.ones(len(X))])
    W = np.linalg.solve(X.T @ np.linalg.solve(C, X), X.T @ np.linalg.solve(C, T[:, :2]))
    expected = np.linalg.solve(linalg.sqrtm(held_out), runs[0].patterns @ W[:-1] + W[-1])
    np.testing.assert_allclose(found.outputs.loc[1], expected[runs[0].T[["a", "b"]].any(axis=1)])


def test_the_inverted_encoding_model():
    runs = study(signal=0.2)
    X, T, _ = stacked(runs[1:])
    B = np.linalg.solve(T.T @ T, T.T @ X)
    expected = runs[0].patterns @ B.T @ np.linalg.inv(B @ B.T)
    np.testing.assert_allclose(item.decode(runs, method="iem").outputs.loc[1], expected)


@pytest.mark.parametrize("channels", [4, 50])
def test_held_out_ridge_predictions_equal_refits(channels):
    rng = np.random.default_rng(0)
    X, T, one = rng.normal(size=(20, channels)), rng.normal(size=(20, 2)), rng.uniform(1, 2, 20)
    folds, fitted = np.arange(20) // 5, Backward(X, T, one)
    centred = X - np.outer(one, one @ X / (one @ one))
    design = np.column_stack([one, X / np.linalg.norm(centred, axis=0)])
    penalty = 0.3 * channels / min(channels, 19) * np.diag([0] + [1] * channels)

    def ridge(rows):
        return np.linalg.solve(design[rows].T @ design[rows] + penalty, design[rows].T @ T[rows])

    W, intercept = fitted.weights(0.3)
    np.testing.assert_allclose(X @ W + np.outer(one, intercept), design @ ridge(folds >= 0))
    expected = np.vstack([design[folds == k] @ ridge(folds != k) for k in range(4)])
    np.testing.assert_allclose(fitted.out_of_fold(np.array([0.3]), folds)[0], expected)


def test_crossvalidated_evidence_is_the_predictive_t_density():
    rng = np.random.default_rng(0)
    x, T, folds = rng.normal(size=18), rng.normal(size=(18, 2)), np.arange(18) // 6
    expected = 0
    for out in (folds == k for k in range(3)):
        beta, rss = np.linalg.lstsq(T[~out], x[~out])[:2]
        shape = np.eye(6) + T[out] @ np.linalg.inv(T[~out].T @ T[~out]) @ T[out].T
        expected += stats.multivariate_t(T[out] @ beta, shape * rss / 12, 12).logpdf(x[out])
    assert crossvalidated_evidence(x[:, None], T[:, 1:], T[:, 0], folds)[1, 0] == pytest.approx(
        expected
    )
    X = rng.normal(size=(18, 30))
    X[:, [7, 21]] += 4 * T
    assert best_channels(X, T, np.ones(18), folds, 2).tolist() == [7, 21]


@pytest.mark.parametrize(("rho", "limit"), [(0.0, 1e-10), (-0.4, 0.05)])
def test_class_posterior_against_enumeration(rho, limit):
    rng = np.random.default_rng(0)
    prior, B, C = np.array([0.5, 0.3, 0.2]), rng.normal(0, 0.6, (3, 2)), ar1(rho, 6)
    cov = np.diag(prior) - np.outer(prior, prior)
    axes = np.linalg.eigh(B.T @ cov @ B)[1]
    scores = B[rng.integers(3, size=6)] + np.linalg.cholesky(C) @ rng.normal(size=(6, 2))
    found = Forward(prior @ B, axes, B @ axes, prior, cov).probabilities(scores, np.linalg.eigh(C))
    labels = np.array(list(product(range(3), repeat=6)))
    gaps = scores - B[labels]
    logs = np.log(prior)[labels].sum(1) - np.einsum("nid,ij,njd->n", gaps, linalg.inv(C), gaps) / 2
    exact = np.einsum("n,nik->ik", special.softmax(logs), np.eye(3)[labels])
    assert np.abs(found - exact).max() < limit


def test_reconstruction_is_the_normal_posterior_mean():
    rng = np.random.default_rng(0)
    cov, B, C = np.array([[1, 0.5], [0.5, 2]]), rng.normal(size=(2, 3)), ar1(0.5, 5)
    scores, axes = rng.normal(size=(5, 3)), np.linalg.eigh(B.T @ cov @ B)[1]
    forward = Forward(np.zeros(3), axes, B @ axes, np.zeros(2), cov)
    total = np.kron(np.eye(5), B.T @ cov @ B) + np.kron(C, np.eye(3))
    expected = np.kron(np.eye(5), cov @ B) @ np.linalg.solve(total, scores.ravel())
    np.testing.assert_allclose(forward.expectations(scores, np.linalg.eigh(C)).ravel(), expected)


def test_probabilities_are_calibrated_with_more_channels_than_trials():
    found = [
        item.decode(study(seed, channels=150, signal=0.13, repeats=(10,) * 4)) for seed in range(6)
    ]
    confidence = np.mean([each.probabilities.max(axis=1) for each in found])
    accuracy = np.mean([each.score for each in found])
    assert 0.5 < accuracy < 0.95
    assert confidence == pytest.approx(accuracy, abs=0.06)


@pytest.mark.parametrize("method", METHODS)
def test_two_of_four_separable_conditions(method):
    runs = study(labels="abcd", signal=5, noise=0.01)
    for choice in ({"classes": ["b", "d"]}, {"contrast": {"b": 1, "d": -1}}):
        found = item.decode(runs, method=method, **choice)
        assert found.score == 1
        assert found.confusion.to_dict() == {"b": {"b": 24, "d": 0}, "d": {"b": 0, "d": 24}}
    merged = item.decode(runs, method=method, classes={"x": ["a", "b"], "y": ["c", "d"]})
    assert (merged.score, len(merged.truth)) == (1, 96)


@pytest.mark.parametrize("method", METHODS)
def test_reconstruction(method):
    runs = study(gain=1, signal=0.1, noise=0.05)
    runs[0].events.loc[3, "gain"] = np.nan
    found = item.decode(runs, target="gain", method=method)
    assert (found.metric, len(found.truth)) == ("correlation", 71)
    assert found.score > 0.85
    expected = np.corrcoef(found.outputs.loc[2].gain, runs[1].events.gain)[0, 1]
    assert found.run_scores.gain[2] == pytest.approx(expected)


def test_nothing_of_the_held_out_labels_reaches_the_decoder():
    runs = study(channels=100, signal=0.15)
    before = item.decode(runs, n_channels=20)
    runs[0].events["trial_type"] = runs[0].events.trial_type.to_numpy()[::-1]
    after = item.decode(runs, n_channels=20)
    pd.testing.assert_frame_equal(before.outputs.loc[1], after.outputs.loc[1])
    assert not np.allclose(before.outputs.loc[2], after.outputs.loc[2])


def test_permutation_test():
    runs = study(channels=80, repeats=(4, 4, 4), signal=0.5)
    found = item.decode(runs, n_channels=10, permutations=60)
    assert found.p_value == 1 / 61
    assert found.null_scores.mean() == pytest.approx(1 / 3, abs=0.04)  # 3 standard errors
    again = item.decode(runs, n_channels=10, permutations=3)
    np.testing.assert_array_equal(again.null_scores, found.null_scores[:3])
    assert (
        bp.plot.permutations(found, ax=Figure().subplots()).lines[0].get_xdata()[0] == found.score
    )


def test_units_labels_and_flat_channels_do_not_matter():
    runs = study(signal=0.2)
    expected = item.decode(runs).outputs.to_numpy()
    np.testing.assert_allclose(
        item.decode(remade(runs, lambda Y: Y * 1e-13)).outputs, expected, atol=1e-6
    )
    with pytest.warns(UserWarning, match="dropped 1 of 13 channels"):
        padded = item.decode(remade(runs, lambda Y: np.pad(Y, [(0, 0), (1, 0)])))
    np.testing.assert_allclose(padded.outputs, expected, atol=1e-9)
    assert padded.channels.min() == 1
    for run in runs:
        run.events["trial_type"] = run.events.trial_type.map({"a": 0, "b": 5, "c": 9})
    np.testing.assert_array_equal(item.decode(runs).outputs, expected)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"target": "kind"}, "no column 'kind'"),
        ({"classes": ["a", "z"]}, "names 'z'"),
        ({"classes": ["a"]}, "two or more classes"),
        ({"alpha": 0, "method": "item"}, "more training trials than channels"),
        ({"alpha": -1}, "alpha is -1"),
        ({"target": "gain", "task": "classify"}, "occurs in one run only"),
        ({"target": "duration", "task": "reconstruct"}, "does not vary"),
    ],
)
def test_bad_requests(options, message):
    with pytest.raises(ValueError, match=message):
        item.decode(study(channels=40, repeats=(3, 3)), **options)


def test_one_run_or_one_run_twice_is_refused():
    (run,) = study(repeats=(4,))
    with pytest.raises(ValueError, match="two or more runs"):
        item.decode(run)
    with pytest.raises(ValueError, match="same patterns"):
        item.decode([run, run])


def test_the_estimator_under_scikit_learn_equals_decode():
    runs = study(signal=0.2)
    (X, T, U), run = stacked(runs), np.repeat(range(4), 18)
    options = {"cv": LeaveOneGroupOut(), "params": {"U": pd.DataFrame(U), "groups": run}}
    with sklearn.config_context(enable_metadata_routing=True):
        scores = cross_val_score(item.Classifier(), X, T.argmax(axis=1), **options)
    expected = item.decode(runs)
    np.testing.assert_allclose(scores, expected.run_scores.accuracy)
    fitted = item.Classifier().fit(X[18:], T.argmax(axis=1)[18:], U=U[18:, 18:])
    np.testing.assert_allclose(fitted.predict_proba(X[:18], U=runs[0].U), expected.outputs.loc[1])


@pytest.mark.parametrize("routing", [True, False])
@pytest.mark.parametrize(
    ("estimator", "validate", "options"),
    [
        (item.Classifier, cross_val_predict, {}),
        (item.Classifier, cross_val_predict, {"method": "predict_proba"}),
        (item.Classifier, cross_val_score, {"scoring": "accuracy"}),
        (item.Reconstructor, cross_val_predict, {}),
        (item.Reconstructor, cross_val_score, {"scoring": "r2"}),
    ],
)
def test_losing_U_between_fit_and_prediction_warns(estimator, validate, options, routing):
    X, T, U = stacked(study(repeats=(4, 4, 4)))
    options = options | {"cv": KFold(3), "params": {"U": pd.DataFrame(U)}}
    with sklearn.config_context(enable_metadata_routing=routing):
        with pytest.warns(UserWarning, match="fitted with U but predicts without it"):
            validate(estimator(), X, T.argmax(axis=1), **options)
        # Independent trials lose nothing. Any warning would fail the test.
        options["params"] = {"U": pd.DataFrame(np.eye(len(X)))}
        validate(estimator(), X, T.argmax(axis=1), **options)


@pytest.mark.parametrize("estimator", [item.Classifier, item.Reconstructor])
def test_scikit_learn_conventions(estimator):
    results = check_estimator(estimator(), on_skip=None, on_fail=None)
    assert [(r["check_name"], r["exception"]) for r in results if r["status"] == "failed"] == []


def test_figures():
    runs = study(gain=1)
    classes, values = item.decode(runs), item.decode(runs, target="gain")
    image = bp.plot.confusion(classes, ax=Figure().subplots()).images[0]
    np.testing.assert_allclose(image.get_array(), classes.confusion / 24)
    line = bp.plot.reconstruction(values, ax=Figure().subplots()).lines[-1]
    np.testing.assert_array_equal(line.get_ydata(), values.outputs.gain)
    with pytest.raises(ValueError, match="no confusion matrix"):
        bp.plot.confusion(values)
