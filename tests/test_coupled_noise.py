"""Coupled noise through every route: nothing is found in noise, and what is there is found."""

import numpy as np
import pandas as pd
import pytensor
import pytensor.tensor as pt
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import bayespcm as bp
from bayespcm import item, matnormal
from bayespcm.graph.by_run import Parameters, RunDensities
from bayespcm.graph.draws import from_groups, group
from bayespcm.graph.model import pooling_of
from bayespcm.likelihood.covariance import loglik_of_draws
from bayespcm.likelihood.noise import NoiseBlock
from tests import oracle, samples
from tests.matnormal import dense
from tests.samples import DESIGNS, HALVES, LINE, TRUTH, coupled

NOTHING, CONTRAST = bp.Fixed("nothing", 0 * HALVES), bp.Fixed("halves", HALVES)
BOTH = bp.Component("both", {"line": LINE, "halves": HALVES})


def study(G, design="balanced", count=40, channels=200):
    return [bp.Dataset(**coupled(seed, G, design, channels)) for seed in range(count)]


def log_bf(data, models=(NOTHING, CONTRAST), route=bp.evidence, **options):
    scores = route(data, list(models), method="laplace", **options).scores
    return scores.iloc[:, 1] - scores.iloc[:, 0]


@pytest.mark.parametrize("design", DESIGNS)
def test_noise_is_no_component_and_signal_is(design):
    noise = study(0 * HALVES, design)
    assert (log_bf(noise) > 3).mean() <= 0.05
    assert (log_bf(noise, noise_model="constant") > 3).mean() > 0.9
    assert (log_bf(study(1.5 * HALVES, design, 10)) > 3).all()


@pytest.mark.parametrize("run_effect", ["random", "none"])
def test_other_run_effects(run_effect):
    assert (log_bf(study(0 * HALVES, "missing"), run_effect=run_effect) > 3).mean() <= 0.05


@pytest.mark.parametrize("spans_runs", [False, True])
def test_noise_components(spans_runs):
    """A course that follows the halves over all runs looks like signal, unless it is modelled."""
    rng, data = np.random.default_rng(0), []
    course = 0.5 * np.tile([1, 1, -1, -1], 6) + np.cos(np.arange(24))
    roots = course[:, None] * (1 if spans_runs else oracle.indicator(np.arange(24) // 4))
    for seed in range(100):
        arrays = coupled(seed, 0 * HALVES, channels=200)
        arrays["Y"] = arrays["Y"] + roots @ rng.normal(size=(roots.shape[1], 200))
        given = {"noise_components": {"course": roots @ roots.T}, "effective_channels": 200}
        data.append(bp.Dataset(**arrays, **given))
    assert (log_bf(data) > 3).mean() <= 0.05
    assert (log_bf(data[:10], noise_model="constant") > 3).mean() > 0.5


@pytest.mark.parametrize("trial_variance", ["none", "reml", "component"])
def test_trial_estimates(trial_variance):
    data, U = [], 0.4 ** np.abs(np.subtract.outer(range(12), range(12)))
    for seed in range(20):
        rng = np.random.default_rng(seed)
        runs = []
        for _ in range(5):
            labels = rng.permutation(np.tile(range(4), 3))
            Y = np.linalg.cholesky(U) @ rng.normal(size=(12, 100))
            Y += 0.5 * np.outer(np.where(labels < 2, 1, -1), rng.normal(size=100))
            runs.append(item.Trials(Y, U, pd.DataFrame({"trial_type": labels})))
        data.append(item.to_dataset(runs, trial_variance=trial_variance))
    assert (log_bf(data) > 3).mean() <= 0.05
    assert (log_bf(data, noise_model="constant") > 3).all()


@pytest.mark.parametrize(
    ("K", "P", "runs", "extra", "count"),
    [(92, 160, 4, 0, 10), (92, 160, 8, 2.5, 10), (20, 10, 4, 0, 60)],
)
def test_many_conditions_and_few_channels(K, P, runs, extra, count):
    rng, sides = np.random.default_rng(0), np.repeat([1, -1], K // 2)
    contrast = np.outer(sides, sides) / K
    root = np.linalg.cholesky(np.eye(K) + extra * contrast)
    design = {"condition": np.tile(range(K), runs), "run": np.repeat(range(runs), K)}
    data = [
        bp.Dataset(np.vstack(root @ rng.normal(size=(runs, K, P))), **design) for _ in range(count)
    ]
    for G in (contrast, np.eye(K)):
        assert (log_bf(data, [bp.Fixed("0", 0 * G), bp.Fixed("G", G)]) > 3).mean() <= 0.05


def test_the_likelihood_is_bounded_when_the_crossvalidated_G_is_far_from_semidefinite():
    data = bp.Dataset(**samples.arrays(0, np.eye(30), runs=2, channels=3))
    exact = bp.fit(data, bp.Free("free"), noise_model="coupled")
    searched = bp.fit([data], bp.Free("free"), noise_model="coupled", pooling="group")
    assert_allclose(searched.loglik, exact.loglik, atol=1e-3, rtol=0)


@pytest.mark.parametrize("route", [bp.fit, bp.crossvalidate, bp.evidence])
def test_auto_follows_tempering_and_is_recorded(route):
    data = study(TRUTH, count=2, channels=40)
    for temper, name in [(True, "coupled"), (False, "constant")]:
        auto, named = (route(data, BOTH, temper=temper, noise_model=n) for n in ("auto", name))
        assert_array_equal(auto.scores, named.scores)
        assert auto.noise_model == name
        assert (auto.condition_noise is not None) == temper
        assert f"{name} noise" in repr(auto)
    assert route(data, BOTH).noise_model == ("coupled" if route is bp.evidence else "constant")


def test_a_design_without_replicates_falls_back_and_says_so_once():
    arrays = coupled(0, TRUTH, "repeats") | {"run": None, "effective_channels": 40}
    alone, other = bp.Dataset(**arrays, name="alone"), study(TRUTH, count=1)[0]
    with pytest.warns(UserWarning, match="'alone'.*cannot show.*noise_model='constant'") as said:
        found = bp.evidence(alone, [NOTHING, BOTH])
    assert (len(said), found.noise_model, found.condition_noise) == (1, "constant", None)
    white = bp.evidence(alone, [NOTHING, BOTH], noise_model="constant")
    assert_array_equal(found.scores, white.scores)
    with pytest.warns(UserWarning, match="Subject 'alone': the design") as said:
        mixed = bp.evidence([alone, other], [NOTHING, BOTH])
    assert (len(said), mixed.noise_model) == (1, "coupled")
    assert mixed.condition_noise.isnull().all(["condition", "condition_2"]).values.tolist() == [
        True,
        False,
    ]
    assert_allclose(mixed.scores.iloc[:1], white.scores, atol=1e-3, rtol=0)


def test_one_unreplicated_condition_leaves_the_others_coupled():
    data = []
    for seed in range(30):
        arrays = coupled(seed, 0 * HALVES, channels=200)
        extra = {
            "Y": np.random.default_rng(seed).normal(size=(1, 200)),
            "condition": [4],
            "run": [0],
        }
        data.append(bp.Dataset(**{key: np.r_[arrays[key], extra[key]] for key in arrays}))
    models = [bp.Fixed(str(w), w * np.pad(HALVES, (0, 1))) for w in (0, 1)]
    with pytest.warns(UserWarning, match="some of the conditions"):
        assert (log_bf(data, models) > 3).mean() <= 0.05


def test_priors_do_not_depend_on_the_noise_model():
    data = study(TRUTH, count=2, channels=40)
    for model in (BOTH, bp.Free("free")):
        white, found = (
            group(bp.sample_prior(data, model, noise_model=name, draws=300, seed=0), "prior")
            for name in ("constant", "coupled")
        )
        assert_allclose(found["snr"], white["snr"])
        sizes = [np.einsum("cdsii->cds", each["G"]) for each in (found, white)]
        assert_allclose(*sizes)


def test_crossvalidation_prefers_no_component_in_noise():
    noise, signal = study(0 * HALVES, count=8), study(1.5 * HALVES, count=8)
    for over in ("subjects", "runs"):
        gains = [
            bp.crossvalidate(data, [NOTHING, CONTRAST], over=over, noise_model="coupled")
            .loglik.diff(axis=1)["halves"]
            .mean()
            for data in (noise, signal)
        ]
        assert gains[0] < 1
        assert gains[1] > 10


def true_rows(arrays, G):
    Z, run = oracle.design(arrays), arrays["run"]
    S = arrays.get("noise_cov", np.eye(len(Z)))
    return Z @ G @ Z.T + S + (run[:, None] == run) * (Z @ (3 * HALVES) @ Z.T)


def draws_at(data, G, channels):
    """Return a posterior whose draws are these G, with the noise at its estimate."""
    dims = ("chain", "draw", "subject")
    draws = xr.Dataset(
        {
            "G": ((*dims, "condition", "condition_2"), np.array(G)[None, :, None]),
            "raw_noise": ((*dims, "noise_parameter"), np.zeros((1, len(G), 1, 1))),
        },
        {"chain": [0], "draw": range(len(G)), "subject": ["subject_1"]},
        {"run_effect": "fixed", "noise_model": "coupled"},
    )
    counts = xr.Dataset({"effective_channels": ("subject", [channels])})
    return from_groups({"posterior": draws, "constant_data": counts})


@pytest.mark.parametrize("design", ["balanced", "repeats", "noise_cov"])
def test_the_likelihood_of_a_run_is_that_under_the_true_noise(design):
    """With many channels the noise is known, so gains must be those of the dense density."""
    arrays, candidates = coupled(0, TRUTH, design, 20_000), [TRUTH, 0.2 * LINE]
    data = bp.Dataset(**arrays, effective_channels=20_000)
    pooled = pooling_of(data, BOTH, "individual", None, ("fixed", "coupled", True))
    block = pooled.parameters.noise_block
    at = Parameters(np.array(candidates)[:, None], block.from_draws(np.zeros((2, 1, 1))))
    found = RunDensities(block, NoiseBlock(block.subjects.whitened()), 0)(at, [3])[0]
    others = oracle.rows_of(arrays, arrays["run"] != 3)
    expected = [
        oracle.density(arrays, true_rows(arrays, G), "fixed")
        - oracle.density(others, true_rows(others, G), "fixed")
        for G in candidates
    ]
    assert_allclose(np.diff(found), np.diff(expected), rtol=0.1)


@pytest.mark.parametrize("design", ["balanced", "missing", "repeats", "noise_cov"])
def test_predictive_checks_pass_the_truth_and_fail_a_wrong_G(design):
    p = np.array(
        [
            [
                bp.predictive_check(data, draws_at(data, [G], 200), draws=50, seed=0).p_value.item()
                for G in (0.1 * TRUTH, 0.1 * TRUTH + HALVES)
            ]
            for data in study(0.1 * TRUTH, design, 30)
        ]
    )
    assert stats.kstest(p[:, 0], "uniform").pvalue > 0.01
    assert p[:, 1].mean() < 0.05


def test_patterns_are_shrunk_by_the_noise_of_their_own_contrast():
    arrays = coupled(0, TRUTH, channels=20_000)
    found = bp.estimate_patterns(bp.Dataset(**arrays), bp.Fixed("G", TRUTH), noise_model="coupled")
    K = oracle.contrast_basis(arrays, "fixed")
    gain = TRUTH @ oracle.design(arrays).T @ K @ np.linalg.inv(K.T @ true_rows(arrays, TRUTH) @ K)
    assert_allclose(found.U["subject_1"], gain @ K.T @ arrays["Y"], atol=0.06)


@pytest.mark.parametrize("run_effect", ["fixed", "random"])
def test_ones_own_pymc_model_has_the_density_of_the_fits(run_effect):
    data = study(TRUTH, "missing", 2, 40)
    fit = bp.fit(data, BOTH, temper=True, run_effect=run_effect, priors=bp.Priors())
    options = {"run_variance": fit.run_variance["both"].values} if run_effect == "random" else {}
    G, noise = fit.G["both"].values, fit.noise["both"].values
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        found = bp.pymc_loglik(data, G, noise, run_effect=run_effect, **options).eval()
    assert_allclose(found, fit.loglik["both"], rtol=1e-10)
    with pytest.raises(ValueError, match="estimates the covariance that `noise` gives"):
        bp.pymc_loglik(data, G, pt.eye(20), noise_model="coupled")


def test_the_graph_of_a_nearly_collinear_design_has_the_density_of_the_fits():
    arrays = coupled(0, TRUTH, "encoding")
    Z = arrays["design"]
    Z[:, 3] = Z[:, 2] + 1e-7 * np.random.default_rng(0).normal(size=len(Z))
    data, model = bp.Dataset(**arrays), bp.Fixed("line", LINE)
    pooled = pooling_of(data, model, "individual", None, ("fixed", "coupled", True))
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        graph = bp.pymc_model(data, model)
        raw = {rv: np.full((1, 1), 0.3) for rv in graph.free_RVs}
        found, G, noise = (
            graph[name].eval(raw, on_unused_input="ignore") for name in ("loglik", "G", "noise")
        )
        own = bp.pymc_loglik(data, G, noise).eval()
    expected = loglik_of_draws(pooled.parameters.noise_block, 0, G, np.exp([[0.15]]))
    assert_allclose([found, own], [expected, expected], rtol=1e-9)


def test_prewhitened_data_still_allow_for_sparse_signal(tmp_path):
    arrays = samples.arrays(0, 0 * TRUTH, 12, 200)
    arrays["Y"][:, :10] += samples.arrays(1, 20 * TRUTH, 12, 10)["Y"][:4][arrays["condition"]]
    white = bp.prewhiten(bp.Dataset(**arrays), shrinkage=1)
    bp.io.save(white, tmp_path / "white.nc")
    counts = [
        bp.fit(each, BOTH, temper=True).effective_channels.item()
        for each in (white, bp.io.load(tmp_path / "white.nc"))
    ]
    assert counts[0] == counts[1] < white.effective_channels / 3


def recordings(G, count, **options):
    """Time series whose patterns also vary between their four runs."""
    data = []
    for seed in range(count):
        arrays = dense.recording(seed, G, rows=120, channels=80, runs=4, **options)
        varying = np.random.default_rng(seed + 99).normal(size=(4, 80))[arrays["run"]]
        arrays["Y"] = arrays["Y"] + 0.4 * (arrays["design"] @ [[1], [1], [-1], [-1]]) * varying
        data.append(bp.Dataset(**arrays))
    return data


@pytest.mark.parametrize("latent", [0, 1])
def test_mn_rsa_allows_for_patterns_that_vary_between_runs(latent):
    options = {"route": matnormal.evidence, "n_latent": latent}
    noise = recordings(0 * HALVES, 10, latent=latent)
    assert (log_bf(noise, **options) < 3).all()
    assert (log_bf(noise, noise_model="constant", **options) > 3).all()
    assert (log_bf(recordings(HALVES, 3, latent=latent), **options) > 3).all()


def test_mn_rsa_records_its_noise_and_falls_back_for_one_run():
    data = recordings(HALVES, 1)
    assert matnormal.fit(data, CONTRAST).noise_model == "ar1"
    found = matnormal.fit(data, CONTRAST, temper=True)
    assert found.noise_model == "coupled"
    # The halves vary by 0.64 between the four runs, beside the noise of the scans.
    assert_allclose(np.vdot(found.condition_noise[0], HALVES), 0.64 / 4, rtol=0.3)
    single = bp.Dataset(**dense.recording(0, TRUTH, runs=1))
    with pytest.warns(UserWarning, match="cannot show how the noise couples") as said:
        assert (
            matnormal.evidence(single, [NOTHING, CONTRAST], method="laplace").noise_model == "ar1"
        )
    assert len(said) == 1


@pytest.fixture
def case_study(real_data, monkeypatch):
    real_data("pcm"), real_data("haxby")
    from case_studies import noise_only

    monkeypatch.setattr(noise_only, "QUICK", True)
    return noise_only


def test_differences_of_real_runs_hold_nothing_but_what_is_planted(case_study):
    table = case_study.on_differences(8, np.random.default_rng(0)).droplevel("n")
    planted = table.xs("planted finger", level="case").loc["correlation"]
    assert table.drop("planted finger", level="case")["coupled"].max() <= 0.07
    assert planted["coupled"]["finger"] >= 0.9
    assert table["constant"]["correlation", "all runs", "hand"] > 0.9


def test_haxbys_categories_are_found_with_the_true_labels_only(case_study):
    data, rng = case_study.haxby(), np.random.default_rng(0)
    shuffles = [case_study.shuffled(data, rng) for _ in range(5)]
    assert max(case_study.categories(each, noise_model="constant") for each in shuffles) > 3
    assert max(case_study.categories(each) for each in shuffles) < 3
    assert case_study.categories(data) > 3


def test_usage_still_beats_muscle(finger):
    gain = log_bf(finger[0], finger[1][1:3])
    assert gain.mean() > 3
    assert (gain > 0).sum() >= 5
