import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import lsq_linear, minimize_scalar

import bayespcm as bp
from bayespcm import rsa
from bayespcm.models import least_squares
from tests import samples
from tests.rsa import dense

PARTS = {"line": samples.LINE, "pairs": samples.PAIRS}
LAGS = np.square(np.subtract.outer(np.arange(6), np.arange(6)))
SETS = dict(zip("abc", np.random.default_rng(0).normal(size=(3, 6, 3)), strict=True))


def tuning(theta):
    G = np.exp(-LAGS * np.exp(-theta[0]))
    return G, [G * LAGS * np.exp(-theta[0])]


def scaled_tuning(theta):
    G, (slope,) = tuning(theta)
    return np.exp(theta[1]) * G, np.exp(theta[1]) * np.array([slope, G])


@given(st.integers(0, 10**6), st.integers(4, 8))
def test_components_minimise_the_dense_loss(seed, K):
    rng = np.random.default_rng(seed)
    matrices, S = [samples.semidefinite(rng, K, 2) for _ in range(3)], dense.covariance(rng, K)
    A = np.column_stack([dense.vector(G) for G in matrices])
    d = A @ rng.normal(0.5, 1, 3) + rng.normal(size=len(A))
    root = np.linalg.inv(np.linalg.cholesky(dense.null_covariance(S)))
    expected = lsq_linear(root @ A, root @ d, (0, np.inf), method="bvls")
    for models in (bp.Component("m", dict(enumerate(matrices))), {"m": dict(enumerate(A.T))}):
        found = rsa.fit(d, models, condition_cov=S)
        assert_allclose(found.params["m"].iloc[0], expected.x, atol=1e-8)
        assert_allclose(found.predicted["m"].iloc[:, 0], A @ expected.x, atol=1e-8)
        assert_allclose(found.loss["m"], 2 * expected.cost)


@pytest.mark.parametrize("unit", [1, 1e-26, 1e12])
@pytest.mark.parametrize(
    ("model", "params", "scaling"),
    [
        (bp.Correlation("m", 3, common=False), [2, 0.5, -0.6], [1, 1, 0]),
        (bp.Correlation("m", 3), [1, 0.5, 0.3, 0.3, 0.7], [1, 1, 1, 1, 0]),
        (bp.Feature("m", SETS), [1, -0.7, 0.4], [0.5, 0.5, 0.5]),
        (bp.Component.from_features("m", SETS), [1, 0.1, 3], [1, 1, 1]),
        (bp.Nonlinear("m", tuning, [0.0]), [1.5], [0]),
    ],
)
def test_exact_distances_give_back_the_parameters(model, params, scaling, unit):
    d = unit * dense.vector(model.G(params, conditions=range(6)))
    found = rsa.fit(d, model)
    assert_allclose(found.params["m"].iloc[0], params * unit ** np.array(scaling), rtol=1e-5)
    assert_allclose(found.predicted["m"].iloc[:, 0], d, rtol=1e-5)
    assert_allclose(found.scale["m"], 1 if any(scaling) else unit, rtol=1e-5)


def test_nonlinear_model_minimises_the_dense_loss():
    rng = np.random.default_rng(0)
    d, S = 5 * dense.vector(tuning([1.0])[0]) + rng.normal(size=15), dense.covariance(rng, 6)
    best = minimize_scalar(lambda x: -dense.whitened_cosine(d, dense.vector(tuning([x])[0]), S))
    models = [bp.Nonlinear("bare", tuning, [0.0]), bp.Nonlinear("scaled", scaled_tuning, [0, 0])]
    found = rsa.fit(d, models, condition_cov=S)
    expected = [best.x, np.log(found.scale["bare"].item())]
    assert_allclose(found.params["bare"].iloc[0], best.x, rtol=1e-5)
    assert_allclose(found.params["scaled"].iloc[0], expected, rtol=1e-5)
    assert_allclose(found.similarity.iloc[0], -best.fun)
    assert found.scale["scaled"].item() == 1


def test_a_pattern_that_all_conditions_share_predicts_nothing():
    common = np.ones((4, 4)) + 1e-15 * samples.PAIRS
    d = dense.vector(samples.TRUTH)
    assert rsa.similarity(d, bp.Fixed("m", common)).item() == 0
    found = rsa.fit(d, bp.Component("m", {"line": samples.LINE, "common": common}))
    assert found.params["m"]["common"].item() == 0


def test_held_parameters_stay():
    d, line = dense.vector(samples.TRUTH), dense.vector(samples.LINE)
    found = rsa.fit(d, bp.Component("m", PARTS, hold={"pairs": 0.1})).params["m"].iloc[0]
    weighted = np.linalg.solve(dense.null_covariance(np.eye(4)), line)
    rest = d - 0.1 * dense.vector(samples.PAIRS)
    assert_allclose(found, [weighted @ rest / (weighted @ line), 0.1])
    assert rsa.fit(d, bp.Correlation("m", 2, r=0.3)).params["m"]["r"].item() == 0.3


@pytest.mark.parametrize("method", ["whitened_cosine", "whitened_pearson", "cosine", "pearson"])
def test_group_fit_has_the_highest_mean_similarity(method):
    data = rsa.distances(samples.datasets(samples.study()))
    mixes = {
        w: dense.vector(w * samples.LINE + samples.PAIRS)
        for w in [0, *np.geomspace(0.01, 100, 400)]
    }
    grid = rsa.similarity(data, mixes, method=method).mean()
    found = rsa.fit(data, bp.Component("m", PARTS), pooling="group", method=method)
    assert -1e-12 < found.similarity["m"].mean() - grid.max() < 1e-4
    weights = found.params["m"].iloc[0]
    vector = dense.vector(weights["line"] * samples.LINE + weights["pairs"] * samples.PAIRS)
    assert_allclose(found.predicted["m"], np.outer(vector, found.scale["m"]))


def test_pearson_fit_ignores_a_constant_bias():
    d = dense.vector(samples.TRUTH) + 5
    found = rsa.fit(d, bp.Component("m", PARTS), method="whitened_pearson")
    assert_allclose(found.params["m"].iloc[0], [0.6, 0.3])


def test_matrices_of_each_subject():
    own = [samples.semidefinite(np.random.default_rng(seed), 4) for seed in range(3)]
    data = [dense.vector(2 * G + samples.LINE) for G in own]
    model = bp.Component("m", {"own": own, "line": samples.LINE})
    assert_allclose(rsa.fit(data, model).params["m"], [[2, 1]] * 3)
    assert_allclose(rsa.crossvalidate(data, model, bootstraps=0).similarity["m"], 1, atol=0.01)


def test_every_kind_of_model_takes_distances_that_are_zero_or_negative():
    models = [*samples.models(), bp.Correlation("r", 2), bp.Family(PARTS, base=np.eye(4))[-1]]
    found = rsa.fit([np.zeros(6), -np.ones(6)], models)
    assert_allclose(found.predicted["free"].T, [np.zeros(6), -np.ones(6)])
    for name in set(found.predicted) - {"free"}:
        assert_allclose(found.predicted[name], 0, atol=1e-6)


def test_a_fit_that_stops_early_says_so(monkeypatch):
    monkeypatch.setattr(least_squares, "_MOST_EVALUATIONS", 2)
    data, model = [dense.vector(tuning([3.0])[0])] * 2, bp.Nonlinear("slow", tuning, [0.0])
    for run in (rsa.fit, rsa.crossvalidate):
        with pytest.warns(bp.ConvergenceWarning, match="'slow'"):
            found = run(data, model)
        assert not found.converged["slow"].any()
        assert "NOT CONVERGED: 'slow'" in repr(found)
    with pytest.warns(bp.ConvergenceWarning, match="'slow'"):
        rsa.compare(found)


def test_refusals():
    data, model = np.ones((2, 6)), bp.Component("m", PARTS, per_subject=["line"])
    with pytest.raises(ValueError, match="per_subject"):
        rsa.fit(data, model, pooling="group")
    with pytest.raises(ValueError, match="method='spearman'"):
        rsa.fit(data, model, method="spearman")
    with pytest.raises(ValueError, match="one condition_cov"):
        rsa.fit(data, model, condition_cov=[np.eye(4)] * 2)
    with pytest.raises(TypeError, match="dict by name"):
        rsa.fit(data, [np.ones(6)])
    with pytest.raises(ValueError, match="'subject_2' lacks the condition 3"):
        rsa.fit(samples.datasets([samples.arrays(), samples.arrays(1, np.eye(3))]), model)
