"""What is derived from draws: Laplace intervals, likelihoods by run, predictive checks."""

import arviz as az
import numpy as np
import pandas as pd
import pytensor
import pytensor.tensor as pt
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats

import bayespcm as bp
from bayespcm.graph.by_run import Parameters, RunDensities
from bayespcm.graph.draws import from_groups, group
from bayespcm.graph.model import pooling_of
from bayespcm.likelihood.noise import NoiseBlock
from bayespcm.likelihood.options import Likelihood
from bayespcm.likelihood.subjects import Subjects
from tests import oracle, samples
from tests.catalogue import CASES

BOTH = samples.models()[2]
# The same shapes as in test_sampling.py, so that the graph is compiled once.
DATA = samples.datasets([samples.arrays(seed, runs=6, channels=4000) for seed in (0, 1)])


@pytest.fixture(scope="module")
def posterior():
    return bp.sample(DATA, BOTH, seed=1)


def test_laplace_intervals_match_nuts_when_the_data_are_strong(posterior):
    quick, slow = bp.laplace_intervals(DATA, BOTH), bp.summarize(posterior)
    assert list(quick.index) == list(slow.index)
    for bound in ("eti95_lower", "eti95_upper"):
        assert_allclose((quick[bound] - slow[bound]) / slow["sd"], 0, atol=0.25)


def test_derived_quantities(posterior):
    draws, H = group(posterior, "posterior"), np.eye(4) - 1 / 4
    variance = draws["weight"] * [np.trace(H @ G) / 3 for G in (samples.LINE, samples.PAIRS)]
    assert_allclose(draws["share"], variance / variance.sum("component"))
    assert_allclose(draws["snr"], variance.sum("component") / draws["noise"])
    G, table = (
        draws["G"].values[:, :, 1],
        bp.summarize(posterior, var_names=["distance", "correlation"]),
    )
    assert_allclose(
        table["mean"]["distance[subject_2, 0, 2]"],
        np.mean(G[..., 0, 0] + G[..., 2, 2] - 2 * G[..., 0, 2]),
    )
    assert_allclose(
        table["mean"]["correlation[subject_2, 0, 2]"],
        np.mean(G[..., 0, 2] / np.sqrt(G[..., 0, 0] * G[..., 2, 2])),
    )


@pytest.mark.parametrize("name", ["component", "noise per run", "AR(1) noise", "noise components"])
def test_likelihood_of_a_run_is_conditional_on_the_others(name):
    case = CASES[name]
    many, run_effect = case.arrays(), case.options.get("run_effect", "fixed")
    data = [bp.Dataset(**each, effective_channels=10) for each in many]
    draws = group(bp.sample_prior(data, case.model, draws=2, seed=0, **case.options), "prior")
    likelihood = run_effect, case.options.get("noise_model", "constant"), True
    pooled = pooling_of(data, case.model, "individual", None, likelihood)
    block = pooled.parameters.noise_block
    at = Parameters(draws["G"].values[0], block.from_draws(draws["raw_noise"].values[0]))
    found = RunDensities(block, NoiseBlock(block.subjects.whitened()), 1)(at, [3])
    one = draws.isel(chain=0, draw=1, subject=1)
    params = {key: float(one[key]) for key in ("run_variance", "rho", "noise") if key in one}
    if "run_noise" in one:
        params = {f"run_noise[{r}]": v for r, v in enumerate(one["run_noise"].values)}
    if "noise_weight" in one:
        params["noise_weight[drift]"] = one["noise_weight"].item()
    whole, rest = (
        oracle.density(
            each,
            oracle.covariance(each, one["G"], 0) + oracle.noise_covariance(each, pd.Series(params)),
            run_effect,
        )
        for each in (many[1], oracle.rows_of(many[1], many[1]["run"] != 3))
    )
    assert_allclose(found[0, 1], (whole - rest) * 10 / 40, rtol=1e-9)


@pytest.mark.filterwarnings("ignore:Estimated shape parameter", "ignore:The inplace keyword")
def test_arviz_compares_models_of_a_family(posterior):
    family = bp.Family({"line": samples.LINE, "pairs": samples.PAIRS})
    found = {model.name: bp.sample(DATA, model, seed=1) for model in family}
    assert list(found["pairs"]["posterior"]["component"].values) == ["pairs"]
    assert "weight" not in found["null"]["posterior"]
    assert_allclose(
        found["pairs"]["posterior"]["weight"].mean(("chain", "draw")),
        bp.fit(DATA, family["pairs"], temper=True).params["pairs"],
        rtol=0.01,
    )
    assert list(az.compare(found, method="pseudo-BMA").index[[0, -1]]) == ["line+pairs", "null"]
    assert az.compare(found)["weight"]["line+pairs"] > 0.95
    held_out = bp.crossvalidate(DATA, [BOTH, family["line"]], over="runs", temper=True).loglik.sum()
    assert_allclose(elpd(posterior) - elpd(found["line"]), -np.diff(held_out), atol=2, rtol=0)


def elpd(posterior):
    loo = az.loo(posterior)
    return loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo


def uneven_runs(factor):
    """Return data whose last run is noisier, so that leaving it out moves the posterior far."""
    arrays = samples.arrays(3, runs=5, channels=400)
    arrays["Y"][arrays["run"] == 4] *= factor
    return arrays, [bp.Dataset(**arrays, effective_channels=400)]


def test_leaving_out_an_odd_run_equals_an_exact_refit():
    (arrays, data), options = uneven_runs(1.3), {"noise_model": "constant"}
    posterior = bp.sample(data, BOTH, seed=0, **options)
    loo = az.loo(posterior, pointwise=True)
    assert loo.pareto_k.max() < 0.7
    block = NoiseBlock(Subjects.of(data, Likelihood("fixed", "constant", True)))
    found = (loo.elpd_i if hasattr(loo, "elpd_i") else loo.loo_i).values
    parts = [arrays, *(oracle.rows_of(arrays, arrays["run"] != m) for m in range(5))]
    whole, *rest = (
        bp.evidence(bp.Dataset(**each, effective_channels=400), BOTH, **options).log_evidence
        for each in parts
    )
    exact = whole.values.item() - np.ravel(rest)
    assert_allclose(found + RunDensities(block, block, 0).reference(), exact, atol=0.5, rtol=0)


def test_a_run_that_cannot_be_left_out_is_named(monkeypatch):
    posterior = bp.sample(uneven_runs(1.3)[1], BOTH, seed=0, noise_model="constant")
    monkeypatch.setattr("bayespcm.graph.by_run._DOUBTFUL_K", np.inf)  # so no draw is moved
    with pytest.warns(UserWarning, match=r"subject_1, run 4.*crossvalidate\(data, models, over="):
        group(posterior, "log_likelihood").load()


def test_predictive_check_passes_the_true_model_and_fails_a_wrong_one(posterior):
    check = bp.predictive_check(DATA, posterior, seed=0)
    assert check.observed.equals(bp.crossvalidated_G(DATA))
    error = check.replicated.mean("draw") - check.observed
    assert (abs(error) < 3 * check.replicated.std("draw")).all()
    assert (check.p_value > 0.05).all()
    wrong = bp.Component("wrong", {"each": np.eye(4), "ends": np.diag([1, 0, 0, 1])})
    assert (bp.predictive_check(DATA, bp.sample(DATA, wrong, seed=1), seed=0).p_value < 0.01).all()
    with pytest.raises(ValueError, match="Pass the data that were sampled"):
        bp.predictive_check(DATA[:1], posterior)


def test_prior_draws_follow_the_stated_prior():
    priors = bp.Priors(parameters={"pairs": bp.LogNormal(0.5, 0.3)})
    found = bp.sample_prior(DATA, BOTH, priors=priors, seed=0)
    draws = group(found, "prior").isel(chain=0, subject=0)
    ratios = draws["share"] * draws["snr"] * np.exp(draws["raw_noise"][:, 0])
    for label, median, sigma in [("line", 0.1, 2), ("pairs", 0.5, 0.3)]:
        assert (
            stats.kstest(ratios.sel(component=label), stats.lognorm(sigma, scale=median).cdf).pvalue
            > 0.01
        )
    assert bp.predictive_check(DATA, found, draws=5).replicated.shape == (5, 2, 4, 4)


@pytest.mark.filterwarnings("ignore:az.loo and az.compare")
def test_run_with_divergences_saves_and_reloads(tmp_path):
    weak = samples.datasets([samples.arrays(seed) for seed in (0, 1)])
    with pytest.warns(bp.ConvergenceWarning, match="draws diverged"):
        found = bp.sample(weak, BOTH, target_accept=0.05, draws=200, seed=1)
    found.to_netcdf(tmp_path / "draws.nc")
    with xr.open_datatree(tmp_path / "draws.nc") as saved:
        again = from_groups(
            {name: node.to_dataset().load() for name, node in saved.children.items()}
        )
    assert again["sample_stats"]["diverging"].sum() == found["sample_stats"]["diverging"].sum() > 0
    pd.testing.assert_frame_equal(bp.summarize(again), bp.summarize(found))


@pytest.mark.parametrize("run_effect", ["fixed", "random"])
@pytest.mark.parametrize("whole_covariance", [False, True])
def test_likelihood_for_ones_own_model(run_effect, whole_covariance):
    many, x = [samples.awkward(seed) for seed in range(2)], pt.dvector("x")
    rows = [samples.semidefinite(np.random.default_rng(0), len(each["Y"])) for each in many]
    noise = [x[1] * S for S in rows] if whole_covariance else x[1]
    run = {"run_variance": x[2]} if run_effect == "random" else {}
    term = bp.pymc_loglik(
        samples.datasets(many),
        x[0] * samples.LINE,
        noise,
        run_effect=run_effect,
        temper=False,
        **run,
    ).sum()
    function = pytensor.function([x], [term, pytensor.grad(term, x)], mode="FAST_COMPILE")
    given = (
        [e | {"noise_cov": S} for e, S in zip(many, rows, strict=True)]
        if whole_covariance
        else many
    )

    def dense(x):
        return sum(
            oracle.loglik(e, x[0] * samples.LINE, x[1], run_effect, x[2] * bool(run)) for e in given
        )

    value, gradient = function([0.5, 1.5, 0.3])
    assert_allclose(value, dense([0.5, 1.5, 0.3]), rtol=1e-10)
    assert_allclose(gradient, oracle.slope(dense, [0.5, 1.5, 0.3]), rtol=1e-6, atol=1e-6)
