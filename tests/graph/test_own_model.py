"""The data as a variable of one's own PyMC model, and that model's posterior."""

import pickle

import arviz as az
import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose

import bayespcm as bp
from bayespcm.graph.draws import group
from bayespcm.graph.nuts import WITHOUT_COMPILER
from tests import oracle, samples

ARRAYS = [samples.arrays(seed, runs=6, channels=300) for seed in (0, 1)]
DATA = [bp.Dataset(**each, effective_channels=300) for each in ARRAYS]
G = 0.4 * samples.LINE + 0.2 * samples.PAIRS
LAG = np.abs(np.subtract.outer(range(24), range(24)))
# The noise, the options, and the covariance across rows that the oracle adds to Z G Z'.
ROUTES = {
    "white": (1.3, {"noise_model": "constant"}, 1.3 * np.eye(24)),
    "random runs": (
        1.3,
        {"noise_model": "constant", "run_effect": "random", "run_variance": 0.5},
        1.3 * np.eye(24) + 0.5 * np.equal.outer(*[ARRAYS[0]["run"]] * 2),
    ),
    "matrix": (0.4**LAG, {}, 0.4**LAG),
}


def two_weights(data=DATA, **options):
    with pm.Model(coords={"component": ["line", "pairs"]}) as model:
        w = pm.HalfNormal("w", dims="component")
        noise = pm.Gamma("noise", 2, 2, shape=len(data))
        bp.pymc_patterns("y", data, w[0] * samples.LINE + w[1] * samples.PAIRS, noise, **options)
    return model


@pytest.fixture(scope="module")
def posterior():
    return bp.sample_pymc(two_weights(), seed=0)


@pytest.mark.parametrize("name", ROUTES)
def test_the_density_is_the_dense_one(name):
    noise, options, V = ROUTES[name]
    with WITHOUT_COMPILER(), pm.Model() as model:
        bp.pymc_patterns("y", DATA, G, noise, **options)
        found = model.logp(sum=False)[0].eval()
    effect = "none" if "run_effect" in options else "fixed"
    expected = [oracle.density(each, oracle.covariance(each, G, 0) + V, effect) for each in ARRAYS]
    assert_allclose(found, expected, rtol=1e-9)


@pytest.mark.parametrize("name", ROUTES)
def test_draws_are_distributed_like_the_values_of_simulated_data(name):
    (noise, options, V), rng = ROUTES[name], np.random.default_rng(0)
    root = np.linalg.cholesky(oracle.covariance(ARRAYS[0], G, 0) + V)
    many = [
        bp.Dataset(**ARRAYS[0] | {"Y": root @ rng.normal(size=(24, 30))}, effective_channels=30)
        for _ in range(400)
    ]
    with WITHOUT_COMPILER(), pm.Model() as model:
        y = bp.pymc_patterns("y", many, G, noise, **options)
        real, drawn = model.rvs_to_values[y].eval(), pm.draw(y, random_seed=0)
    columns = real.std(axis=0) > 1e-9
    real, drawn = real[:, :10][:, columns[:10]], drawn[:, :10][:, columns[:10]]
    assert_allclose((drawn.mean(axis=0) - real.mean(axis=0)) / real.std(axis=0), 0, atol=0.25)
    assert_allclose(drawn.std(axis=0), real.std(axis=0), rtol=0.2)


def test_the_posterior_is_that_of_the_same_likelihood_elsewhere(posterior):
    fitted = bp.fit(DATA, samples.models()[2], temper=True).params["both"].mean()
    table = bp.summarize(posterior, var_names="w")
    assert list(table.index) == ["w[line]", "w[pairs]"]
    assert_allclose((table["mean"].values - fitted.values) / table["sd"], 0, atol=0.6)


@pytest.mark.filterwarnings("ignore:The inplace keyword")
def test_pymc_predicts_and_arviz_compares(posterior):
    with WITHOUT_COMPILER(), two_weights():
        prior = pm.sample_prior_predictive(50, random_seed=0)
        later = pm.sample_posterior_predictive(
            group(posterior, "posterior").isel(draw=slice(50)), random_seed=0, progressbar=False
        )
    seen, drawn = group(posterior, "observed_data")["y"], group(later, "posterior_predictive")["y"]
    assert group(prior, "prior_predictive")["y"].shape == (1, 50, *seen.shape)
    assert (abs(drawn.mean(("chain", "draw")) - seen) < 4 * drawn.std(("chain", "draw"))).all()
    other = bp.sample(DATA, bp.Fixed("each", np.eye(4)), seed=0)
    assert az.compare({"own": posterior, "each": other})["weight"]["own"] > 0.95


def test_checks_and_plots_take_it_also_from_a_file(posterior, tmp_path):
    bp.io.save(posterior, tmp_path / "own.nc")
    check = bp.predictive_check(DATA, posterior, seed=0)
    assert (check.p_value > 0.01).all()
    for copy in (bp.io.load(tmp_path / "own.nc"), pickle.loads(pickle.dumps(posterior))):
        assert bp.predictive_check(DATA, copy, seed=0).p_value.equals(check.p_value)
        assert group(copy, "log_likelihood").equals(group(posterior, "log_likelihood"))
    assert bp.plot.intervals(posterior).get_yticklabels()[0].get_text() == "w[line]"
    assert len(bp.plot.rank(posterior, entry="w[line]").patches) == 4 * 20
    with pytest.raises(ValueError, match="not the data of any pymc_patterns"):
        bp.predictive_check(DATA[::-1], posterior)


@pytest.mark.parametrize("name", ["random runs", "matrix"])
def test_runs_are_scored_under_any_noise(name):
    noise, options, V = ROUTES[name]
    with pm.Model() as model:
        bp.pymc_patterns("y", DATA, pm.HalfNormal("w") * G, noise, **options)
    with pytest.warns(bp.ConvergenceWarning):
        found = bp.sample_pymc(model, draws=20, tune=100, chains=1, seed=0)
    kept, effect = ARRAYS[1]["run"] != 3, "none" if "run_effect" in options else "fixed"
    expected = [
        oracle.density(ARRAYS[1], whole, effect)
        - oracle.density(oracle.rows_of(ARRAYS[1], kept), whole[np.ix_(kept, kept)], effect)
        for w in group(found, "posterior")["w"].values[0]
        for whole in [oracle.covariance(ARRAYS[1], w * G, 0) + V]
    ]
    values = group(found, "log_likelihood")["y"].sel(subject_run="subject_2, run 3")[0]
    assert_allclose(np.diff(values), np.diff(expected), atol=1e-6)
    assert len(bp.predictive_check(DATA, found, draws=5, seed=0).p_value) == 2


@pytest.mark.parametrize("family", ["Beta", "Gamma", "Dirichlet"])
def test_any_continuous_model_is_sampled(family):
    with pm.Model() as model:
        x = pm.Dirichlet("x", [2, 3]) if family == "Dirichlet" else getattr(pm, family)("x", 2, 3)
    drawn = group(bp.sample_pymc(model, seed=0), "posterior")[x.name].values.reshape(8000, -1)
    assert_allclose(drawn[:, 0].mean(), 2 / 3 if family == "Gamma" else 2 / 5, atol=0.03)


def test_chains_start_where_the_density_is_finite():
    with pm.Model() as model:
        x = pm.Normal("x", 1, 0.01)
        pm.Potential("edge", pm.math.log(0.05 - abs(x - 1)))
    assert_allclose(bp.summarize(bp.sample_pymc(model, seed=0))["mean"], 1, atol=0.002)


def test_mistakes_are_named():
    with pytest.raises(TypeError, match="Call it inside"):
        bp.pymc_patterns("y", DATA, G, 1.0)
    with pytest.raises(TypeError, match="call sample"):
        bp.sample_pymc(samples.models()[2])
    with pm.Model() as model:
        pm.Potential("nowhere", pm.math.log(-pm.HalfNormal("x")))
    with pytest.raises(ValueError, match="not finite at its initial point"):
        bp.sample_pymc(model)
    with model:
        pm.Bernoulli("which", 0.5)
    with pytest.raises(ValueError, match="discrete variable 'which'"):
        bp.sample_pymc(model)
