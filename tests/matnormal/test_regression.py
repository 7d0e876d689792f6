import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.model_selection import cross_val_score

import bayespcm as bp
from bayespcm import matnormal as mn
from tests.matnormal import dense

GRID = np.kron(dense.ar1(0.6, [0] * 3), dense.ar1(-0.3, [0] * 4))
MASK = np.arange(12) != 5
ARRAYS = dense.recording(0, np.eye(3), space=2 * GRID[np.ix_(MASK, MASK)])
X, Y, REST = ARRAYS["design"], ARRAYS["Y"], {key: ARRAYS[key] for key in ("run", "nuisance")}
FULL = np.c_[X, dense.fixed_effects(ARRAYS)]


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"time_cov": "identity", "space_cov": "unconstrained"},
        {"time_cov": dense.ar1(0.2, ARRAYS["run"]), "space_cov": "isotropic"},
        {"space_cov": mn.Kronecker([mn.AR1(3), mn.AR1(4)], mask=MASK)},
        {"time_cov": mn.Kronecker([mn.Diagonal([1, 1]), mn.AR1(30)]), "space_cov": np.eye(11)},
    ],
)
def test_the_fit_maximises_the_dense_restricted_likelihood(options):
    model = mn.Regression(**options, tol=1e-10).fit(X, Y, **REST)
    time, space = model.time_cov_, model.space_cov_

    def value(time=time, space=space):
        return dense.restricted(Y, FULL, time.dense(), space.dense())

    assert model.converged_
    assert model.loglik_ == pytest.approx(value(), rel=1e-12)
    assert_allclose(
        dense.slope(lambda x: value(time.with_parameters(x)), time.parameters), 0, atol=2e-3
    )
    by_space = dense.slope(lambda x: value(time, space.with_parameters(x)), space.parameters)
    assert_allclose(by_space, 0, atol=2e-3)
    stacked = np.kron(FULL, np.eye(11))
    weighted = np.linalg.solve(np.kron(time.dense(), space.dense()), stacked).T
    spread = np.linalg.inv(weighted @ stacked)
    assert_allclose(model.coef_.T.ravel(), (spread @ weighted @ Y.ravel())[:33], atol=1e-9)
    assert_allclose(model.coef_se_.T.ravel(), np.sqrt(spread.diagonal()[:33]), rtol=1e-9)


def test_recovery_prediction_and_decoding():
    rng, space = np.random.default_rng(1), np.kron(GRID, np.eye(5))
    design, coef = rng.normal(size=(600, 3)), rng.normal(size=(3, 60))
    data = design @ coef + 7 + dense.draw(rng, dense.ar1(0.5, np.arange(600) // 300), 2 * space)
    family = mn.Kronecker([mn.AR1(3), mn.AR1(4), mn.Identity(5)])
    model = mn.Regression(space_cov=family).fit(design[:300], data[:300])
    assert model.time_cov_.rho == pytest.approx(0.5, abs=0.02)
    assert_allclose(model.space_cov_.dense(), 2 * space, atol=0.1)
    # Errors are correlated between channels, which the true covariance undoes.
    errors = np.linalg.solve(np.linalg.cholesky(space), (model.coef_ - coef.T) / model.coef_se_)
    assert np.std(errors) == pytest.approx(1, abs=0.15)
    assert np.std(model.predict(design[300:]) - design[300:] @ coef - 7) < 0.25
    weighted = np.linalg.solve(model.space_cov_.dense(), model.coef_)
    expected = (data[300:] - model.intercept_) @ weighted @ np.linalg.inv(model.coef_.T @ weighted)
    assert_allclose(model.decode(data[300:]), expected, atol=1e-10)
    assert np.std(expected - design[300:]) < 0.2
    assert cross_val_score(mn.Regression(), design, data, cv=2).min() > 0.4


def test_units_do_not_matter():
    model = mn.Regression(space_cov=mn.LowRank(mn.Identity(11), np.ones(11)))
    coef, error = model.fit(X, Y, **REST).coef_, model.coef_se_
    for unit in (1e-13, 1e6):
        model.fit(X, Y * unit, **REST)
        assert_allclose(model.coef_ / unit, coef, atol=1e-6)
        assert_allclose(model.coef_se_ / unit, error, rtol=1e-5)


def test_one_target_without_intercept_is_least_squares():
    model = mn.Regression(time_cov="identity", fit_intercept=False).fit(X[:, :1], Y[:, 0])
    assert_allclose(model.predict(X[:, :1]), X[:, :1] @ np.linalg.lstsq(X[:, :1], Y[:, 0])[0])
    assert_allclose(model.decode(Y[:, 0])[:, 0], Y[:, 0] / model.coef_)


def test_trouble_is_reported():
    with pytest.warns(bp.ConvergenceWarning, match="max_iter"):
        assert not mn.Regression(max_iter=1).fit(X, Y).converged_
    for call, message in [
        (lambda: mn.Regression().fit(X[:, [0, 0]], Y), "repeat others"),
        (lambda: mn.Regression().fit(X, np.c_[Y, np.ones(60)]), "column 11 .* constant"),
        (lambda: mn.Regression().fit(X, np.c_[Y, X[:, 0]]), "explain column 11"),
        (lambda: mn.Regression(space_cov="unconstrained").fit(X[:9], Y[:9]), "too few"),
        (lambda: mn.Regression(time_cov=mn.Unconstrained(np.eye(60))).fit(X, Y), "absorb"),
        (lambda: mn.Regression(time_cov="ar2").fit(X, Y), "'ar1', 'identity'"),
        (lambda: mn.Regression().fit(X, Y[:, :2]).decode(Y[:, :2]), "cannot tell"),
        (lambda: mn.Regression().fit(X, Y).decode(Y[:, :4]), "11 channels"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
