import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from sklearn import linear_model
from sklearn.utils.estimator_checks import estimator_checks_generator

import bayespcm as bp
from tests import oracle


def problem(rows, features, targets=30):
    rng = np.random.default_rng(0)
    sets = np.array(["b", "a"])[np.arange(features) % 2]
    X = rng.normal(size=(rows, features)) + 3
    W = rng.normal(size=(features, targets)) * np.where(sets == "a", 2, 1)[:, None] / features**0.5
    return X, X @ W + 5 + rng.normal(size=(rows, targets)), sets


@pytest.mark.parametrize("features", [6, 70])
@pytest.mark.parametrize("intercept", [True, False])
def test_penalties_maximise_the_dense_likelihood_and_coefficients_are_ridge(features, intercept):
    X, Y, sets = problem(25, features)
    ridge = bp.Ridge(sets, fit_intercept=intercept).fit(X, Y)
    terms = [X[:, sets == label] @ X[:, sets == label].T for label in "ab"] + [np.eye(25)]

    def loss(x):
        V = np.tensordot(x**2, terms, 1)
        return -oracle.density({"Y": Y, "run": np.zeros(25)}, V, "fixed" if intercept else "none")

    best = minimize(loss, [0.3, 0.3, 1])
    assert_allclose(ridge.loglik_, -best.fun, atol=1e-5, rtol=0)
    assert_allclose([*ridge.variance_, ridge.noise_], best.x**2, rtol=2e-3)
    scaled = X / np.sqrt(ridge.alpha_)[1 * (sets == "b")]
    peer = linear_model.Ridge(1.0, fit_intercept=intercept).fit(scaled, Y)
    assert_allclose(ridge.predict(X), peer.predict(scaled), atol=1e-7)


@pytest.mark.parametrize("shape", [(40, 20_000), (20_000, 40)])
def test_memory_follows_the_smaller_side(shape):
    bp.Ridge().fit(*problem(10, 3)[:2])
    X, Y, sets = problem(*shape, targets=5)
    tracemalloc.start()
    bp.Ridge(sets).fit(X, Y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 12 * X.nbytes


def test_targets_without_noise_get_no_penalty():
    X = problem(25, 3)[0]
    ridge = bp.Ridge().fit(X, X @ [1, -2, 3] + 4)
    assert_allclose([*ridge.coef_, ridge.intercept_, *ridge.alpha_], [1, -2, 3, 4, 0], atol=1e-10)


def test_wrong_number_of_labels():
    with pytest.raises(ValueError, match="2 labels but X has 6 features"):
        bp.Ridge([1, 2]).fit(*problem(25, 6)[:2])


CHECKS = [
    check for _, check in estimator_checks_generator(bp.Ridge()) if "array_api" not in repr(check)
]


@pytest.mark.parametrize("check", CHECKS, ids=lambda check: check.func.__name__)
def test_scikit_learn_conventions(check):
    check(bp.Ridge())
