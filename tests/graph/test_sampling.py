from importlib.metadata import version

import arviz as az
import numpy as np
import pytest
from numba.core import event
from numpy.testing import assert_allclose, assert_array_equal

import bayespcm as bp
from bayespcm.graph.draws import from_groups, group, warn_unmixed
from tests import oracle, samples

MANY = [samples.arrays(seed, runs=4, channels=20) for seed in (0, 1)]
BOTH = samples.models()[2]
OPTIONS = {"temper": False, "draws": 5000, "seed": 1}


@pytest.fixture(scope="module")
def posterior():
    return bp.sample(samples.datasets(MANY), BOTH, **OPTIONS)


def test_means_and_spreads_agree_with_quadrature(posterior):
    axes = [np.linspace(-11, 2, 53), np.linspace(-11, 2, 53), np.linspace(-0.6, 0.6, 25)]
    draws = group(posterior, "posterior")
    for s, each in enumerate(MANY):
        matrices = [samples.LINE, samples.PAIRS]
        _, mass, values = oracle.grid_posterior(each, matrices, axes, [0.1, 0.1, 1], 2)
        mean = mass @ values
        sd = np.sqrt(mass @ (values - mean) ** 2)
        found = np.dstack([draws["weight"][:, :, s], draws["noise"][:, :, s]])
        # Four standard errors at 2,500 effective draws.
        assert_allclose((found.mean(axis=(0, 1)) - mean) / sd, 0, atol=0.08)
        assert_allclose(found.std(axis=(0, 1)), sd, rtol=0.06)


def test_result_is_labelled_for_arviz(posterior):
    draws = group(posterior, "posterior")
    assert draws["G"].dims == ("chain", "draw", "subject", "condition", "condition_2")
    assert_allclose(np.exp(draws["theta"]), draws["weight"])
    assert_allclose(draws["G"], np.tensordot(draws["weight"], [samples.LINE, samples.PAIRS], 1))
    assert "weight[subject_2, pairs]" in az.summary(posterior, var_names=["weight"]).index


def test_summary_states_its_interval(posterior):
    row = bp.summarize(posterior, var_names="weight", prob=0.9).loc["weight[subject_2, line]"]
    weight = group(posterior, "posterior")["weight"].sel(subject="subject_2", component="line")
    assert_allclose(row[["eti90_lower", "eti90_upper"]], np.quantile(weight, [0.05, 0.95]))
    assert_allclose(row["r_hat"], az.rhat(weight.values))
    with pytest.raises(ValueError, match=r"no 'wieght'.*'weight'"):
        bp.summarize(posterior, var_names="wieght")


def test_posterior_with_random_run_effects_is_near_its_laplace_fit():
    G = {h: samples.semidefinite(np.random.default_rng(h), 6, 2) for h in range(3)}
    many = [samples.arrays(seed, sum(G.values()), channels=200, run_sd=1) for seed in range(5)]
    given, options = (samples.datasets(many), bp.Component("m", G)), {"run_effect": "random"}
    found = bp.sample(*given, seed=0, log_likelihood=False, **options)
    expected = bp.laplace_intervals(*given, **options)
    table = bp.summarize(found)
    assert list(table.index) == list(expected.index)
    assert "run_variance[subject_5]" in expected.index
    assert (abs(table["median"] - expected["median"]) < 0.3 * expected["sd"]).all()


def test_a_seed_repeats_and_labels_and_units_do_not_matter(posterior):
    again = bp.sample(samples.datasets(MANY), BOTH, **OPTIONS)
    assert_array_equal(again["posterior"]["weight"], posterior["posterior"]["weight"])
    swapped = [
        bp.Dataset(
            1e-13 * each["Y"],
            condition=[("c", c) for c in each["condition"]],
            run=each["run"],
            name=i,
        )
        for i, each in enumerate(MANY[::-1])
    ]
    model = bp.Component("other", {"b": 1e6 * samples.PAIRS, "a": samples.LINE})
    other = bp.sample(swapped, model, **OPTIONS)["posterior"]["weight"].mean(("chain", "draw"))
    expected = posterior["posterior"]["weight"].mean(("chain", "draw"))
    assert_allclose(other[::-1, ::-1] * [1e26, 1e32], expected, rtol=0.06)


def test_free_group_posterior_surrounds_the_fit():
    data = samples.datasets([samples.arrays(seed, channels=400) for seed in range(3)])
    G = bp.sample(data, bp.Free("free"), pooling="group", seed=1)["posterior"]["G"]
    fitted = bp.fit(data, bp.Free("free"), pooling="group").G["free"]
    assert (abs(G.mean(("chain", "draw")) - fitted) < 0.5 * G.std(("chain", "draw"))).all()


def test_short_chains_warn():
    with pytest.warns(bp.ConvergenceWarning, match=r"'both'.*worth as few as.*raise draws"):
        bp.sample(samples.datasets(MANY), BOTH, draws=30, tune=100, seed=1)


def test_divergences_and_disagreement_are_named(posterior):
    draws, stats = (
        group(posterior, name).copy(deep=True) for name in ("posterior", "sample_stats")
    )
    draws["raw_noise"][0] += 1
    stats["diverging"][:] = False
    stats["diverging"][0, :3] = True
    with pytest.warns(bp.ConvergenceWarning, match=r"3 of 20000 draws diverged.*R-hat up to 1\.5"):
        warn_unmixed(from_groups({"posterior": draws, "sample_stats": stats}), "both")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"draws": 0}, "draws is 0"),
        ({"target_accept": 1}, "between 0 and 1"),
        ({"pooling": "x"}, "Choose"),
    ],
)
def test_bad_settings_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        bp.sample(samples.datasets(MANY), BOTH, **options)


@pytest.mark.skipif(version("nutpie") < "0.16", reason="its two routes get different seeds")
def test_the_route_through_python_gives_the_same_draws(monkeypatch):
    def draw():
        return bp.sample(samples.datasets(MANY), BOTH, seed=1, log_likelihood=False)["posterior"]

    expected = draw()
    monkeypatch.delattr("nutpie.compile_pymc.CompiledPyMCModel")
    with pytest.warns(UserWarning, match="slower route"):
        assert_array_equal(draw()["weight"], expected["weight"])


@pytest.mark.usefixtures("posterior")
def test_no_other_model_size_or_pooling_compiles_anything():
    data = samples.datasets([samples.arrays(seed, channels=200) for seed in range(3)])
    options = {"pooling": "group", "noise_model": "per_run", "log_likelihood": False, "seed": 0}
    bp.fit(data, BOTH)  # the chains start from a fit
    with event.install_recorder("numba:compile") as compiled:
        bp.sample(data, bp.Correlation("m", 2), **options)
    assert not [
        each
        for _, each in compiled.buffer
        if "arviz" not in str(each.data["dispatcher"].py_func.__module__)
    ]
