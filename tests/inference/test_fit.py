import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import bayespcm as bp
from bayespcm.kernels import conjugate, newton
from tests import oracle, samples

METHODS = ["newton", "cg"]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("kind", ["individual", "group", "group_crossval"])
def test_finger_data_agree_with_the_toolbox(finger, reference, kind, method):
    if kind == "group_crossval":
        result = bp.crossvalidate(*finger, method=method)
    else:
        result = bp.fit(*finger, pooling=kind, method=method)
    expected = np.array([reference("finger")[kind][model] for model in result.loglik]).T
    # The toolbox leaves out the constants of the density.
    rows, P, runs = np.array([(*data.Y.shape, len(data.runs)) for data in finger[0]]).T
    constant = P / 2 * (runs * np.log(5) - (rows - runs) * np.log(2 * np.pi))
    assert_allclose(result.loglik, expected + constant[:, None], atol=1e-3, rtol=0)
    assert result.converged.all(axis=None)
    if kind == "individual":
        assert_allclose(result.noise.T, list(reference("finger")["noise"].values()), rtol=1e-6)


@pytest.mark.parametrize("run_effect", samples.RUN_EFFECTS)
@pytest.mark.parametrize("pooling", ["individual", "group"])
@pytest.mark.parametrize("priors", [None, bp.Priors()], ids=["ml", "map"])
def test_reported_estimates_have_the_reported_density(run_effect, pooling, priors):
    many = [samples.awkward(seed, encoding=seed == 1) for seed in range(3)]
    many[2]["Y"] = 50 * many[2]["Y"]
    options = {"run_effect": run_effect, "pooling": pooling, "priors": priors}
    result = bp.fit(samples.datasets(many), samples.models(), **options)
    for name in result.loglik:
        estimates = zip(
            many, result.G[name], result.noise[name], result.run_variance[name], strict=True
        )
        dense = [
            oracle.loglik(each, G, noise, run_effect, run) for each, G, noise, run in estimates
        ]
        assert_allclose(result.loglik[name], dense, rtol=1e-10)
    weights = result.params["both"].mul(result.scale["both"], axis=0)
    assert_allclose(np.tensordot(weights, [samples.LINE, samples.PAIRS], 1), result.G["both"])
    assert_allclose(np.log(result.scale).sum(), 0, atol=1e-10)
    other = bp.fit(samples.datasets(many), samples.models(), method="cg", **options)
    assert_allclose(other.loglik, result.loglik, atol=1e-3, rtol=0)


@pytest.mark.parametrize("run_effect", samples.RUN_EFFECTS)
def test_group_maximum_equals_that_of_a_general_optimiser(run_effect):
    many = [samples.awkward(seed, nuisance=False) for seed in range(2)]

    def loss(x):
        G, own = x[0] ** 2 * samples.LINE + x[1] ** 2 * samples.PAIRS, x[2:].reshape(2, 3) ** 2
        return -sum(
            oracle.loglik(each, scale * G, noise, run_effect, run * (run_effect == "random"))
            for each, (scale, noise, run) in zip(many, own, strict=True)
        )

    result = bp.fit(
        samples.datasets(many), samples.models()[2], pooling="group", run_effect=run_effect
    )
    assert_allclose(result.loglik.sum(), -minimize(loss, np.ones(8)).fun, atol=1e-5, rtol=0)


@pytest.mark.parametrize("signal", [0.0, 0.05, 1.0])
def test_closed_form_of_the_free_model_equals_the_search(signal):
    for seed in range(5):
        data = bp.Dataset(**samples.arrays(seed, signal * samples.PAIRS))
        exact, searched = (bp.fit(data, bp.Free("f"), pooling=p) for p in ("individual", "group"))
        assert exact.iterations.iloc[0, 0] == 0 < searched.iterations.iloc[0, 0]
        assert_allclose(exact.loglik, searched.loglik, atol=1e-6, rtol=0)
        assert_allclose(exact.G["f"], searched.G["f"], atol=1e-5)
        assert_allclose(exact.G["f"].sum("condition"), 0, atol=1e-12)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("pooling", ["individual", "group"])
def test_maximum_on_the_boundary_is_reached(method, pooling):
    first, second = np.outer(*[[1, -1, 0, 0]] * 2), np.outer(*[[0, 0, 1, -1]] * 2)
    many = [samples.arrays(seed, first) for seed in range(2)]
    for each in many:
        # With equal means for the last two conditions, any weight on their difference costs.
        patterns = each["Y"].reshape(5, 4, -1)
        patterns[:, 3] += (patterns[:, 2] - patterns[:, 3]).mean(axis=0)
    models = [
        bp.Fixed("one", first),
        bp.Component("two", {"a": first, "b": second}),
        bp.Fixed("b", second),
    ]
    result = bp.fit(samples.datasets(many), models, method=method, pooling=pooling)
    assert (result.params["two"]["b"] == 0).all()
    assert_allclose(result.loglik["two"], result.loglik["one"], atol=1e-6, rtol=0)
    assert not result.G["b"].any()
    assert result.converged.all(axis=None)


@given(
    seed=st.integers(0, 10**6),
    signal=st.sampled_from([0, 0.01, 1, 1e4]),
    channels=st.sampled_from([1, 5, 100]),
    runs=st.sampled_from([2, 6]),
    run_effect=st.sampled_from(samples.RUN_EFFECTS),
)
def test_larger_models_fit_at_least_as_well(seed, signal, channels, runs, run_effect):
    G = signal * samples.semidefinite(np.random.default_rng(seed), 4)
    data = bp.Dataset(**samples.arrays(seed, G, runs, channels))
    result = bp.fit(data, samples.models(), run_effect=run_effect)
    assert (np.diff(result.loglik) > -1e-5).all()


def test_higher_of_two_maxima_is_found():
    # Either noise or the small eigenvalue of the model must explain the second contrast.
    given, G = samples.arrays(0, np.diag([0.0, 10.0]), 2, 500), np.diag([1, 1e-3])
    result = bp.fit(bp.Dataset(**given), bp.Fixed("m", G), run_effect="none")

    def loss(x):
        return -oracle.loglik(given, np.exp(x[0]) * G, np.exp(x[1]), "none")

    summits = [-minimize(loss, start, method="Nelder-Mead").fun for start in ([-3, 2], [8, 0])]
    assert np.ptp(summits) > 10
    assert_allclose(result.loglik, max(summits), atol=1e-3, rtol=0)


def test_collinear_components_share_one_weight():
    twice = bp.Component("twice", {"a": samples.LINE, "b": 2 * samples.LINE})
    with pytest.warns(UserWarning, match="cannot be told apart"):
        result = bp.fit(samples.datasets(samples.study()), [twice, bp.Fixed("once", samples.LINE)])
    assert_allclose(result.G["twice"], result.G["once"], rtol=1e-5)


def test_many_conditions_take_the_large_kernels():
    G = samples.semidefinite(np.random.default_rng(0), 26)
    data = samples.datasets([samples.arrays(seed, G, 3, 80) for seed in range(3)])
    auto, exact = (
        bp.fit(data, bp.Free("f"), pooling="group", method=m) for m in ("auto", "newton")
    )
    assert auto.iterations.iloc[0, 0] != exact.iterations.iloc[0, 0]
    assert_allclose(auto.loglik.sum(), exact.loglik.sum(), atol=1e-5, rtol=0)


@pytest.mark.parametrize(("method", "module"), [("newton", newton), ("cg", conjugate)])
def test_fit_that_stops_early_says_so(method, module, monkeypatch):
    monkeypatch.setattr(module, "MAX_ITERATIONS", 1)
    with pytest.warns(bp.ConvergenceWarning, match=r"'both'.*did not converge.*subject_1"):
        result = bp.fit(bp.Dataset(**samples.awkward(0)), samples.models()[2], method=method)
    assert not result.converged.iloc[0, 0]
    assert "NOT CONVERGED: 'both'" in repr(result)
    with pytest.warns(bp.ConvergenceWarning, match="did not converge"):
        bp.compare(result, null="both")


def test_component_that_run_effects_hide_is_held_at_zero():
    model = bp.Component("m", {"line": samples.LINE, "common": np.ones((4, 4))})
    with pytest.warns(UserWarning, match=r"'common' cannot be estimated.*run_effect='random'"):
        result = bp.evidence(
            bp.Dataset(**samples.arrays()), [model, samples.models()[1]], method="laplace"
        )
    assert_allclose(result.log_evidence["m"], result.log_evidence["line"], atol=1e-5, rtol=0)


GIVEN = samples.arrays()


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"run": GIVEN["condition"]}, {}, "nothing is left to estimate"),
        ({"condition": [1] * 20}, {}, "nothing is left to estimate"),
        ({"nuisance": np.eye(4)[GIVEN["condition"]]}, {"run_effect": "random"}, "nothing is left"),
        ({"run": None}, {"run_effect": "random"}, "at least two runs"),
        ({"Y": GIVEN["Y"][GIVEN["condition"]]}, {}, "no noise"),
        ({"condition": range(20), "run": None}, {}, "no condition is measured twice"),
    ],
)
def test_design_without_an_answer_is_refused(change, options, message):
    with pytest.raises(ValueError, match=f"'s07'.*{message}"):
        bp.fit(bp.Dataset(**GIVEN | change, name="s07"), bp.Free("free"), **options)


def test_single_measurements_need_a_model_unlike_the_noise():
    given = samples.arrays(runs=1, channels=3000)
    result = bp.fit(bp.Dataset(**given), bp.Fixed("true", samples.TRUTH), run_effect="none")
    assert_allclose([result.params["true"].iloc[0, 0], result.noise.iloc[0, 0]], 1, atol=0.1)
    with pytest.raises(ValueError, match="'null' cannot be told from noise"):
        bp.fit(bp.Dataset(**given), bp.Fixed("null", np.eye(4)))


@pytest.mark.parametrize("option", ["pooling", "method", "run_effect"])
def test_unknown_option_lists_the_choices(option):
    with pytest.raises(ValueError, match=f"{option}='block' is not known. Choose one of '"):
        bp.fit(bp.Dataset(**GIVEN), bp.Free("free"), **{option: "block"})
