"""MN-RSA: its likelihood, fits, evidence and draws."""

import tracemalloc

import numpy as np
import pandas as pd
import pytensor
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import linalg, special
from sklearn.base import clone

import bayespcm as bp
from bayespcm import matnormal as mn
from bayespcm.graph.pooling import Group, Individual
from bayespcm.matnormal import climbing
from bayespcm.matnormal.series.likelihood import Reduced, Series
from bayespcm.matnormal.series.noise import excess
from bayespcm.matnormal.series.recordings import NoiseOptions, Projected, reduce_study
from bayespcm.matnormal.series.target import SeriesTarget
from tests import samples
from tests.catalogue import BOTH, SETS, tuning
from tests.matnormal import dense
from tests.samples import LINE, PAIRS

G = 0.1 * LINE + 0.05 * PAIRS + 0.02 * np.eye(4)
ARRAYS = dense.recording(0, G)
DATA = bp.Dataset(**ARRAYS)
GROUP = [
    DATA,
    bp.Dataset(**dense.recording(1, 2 * G, rows=80, space=3 * np.eye(25), runs=4, latent=0.5)),
]
PLAIN = {"time_cov": "identity", "space_cov": "isotropic"}
NULL, FIXED = bp.Fixed("null", np.zeros((4, 4))), bp.Fixed("line", LINE)
MODELS = [
    NULL,
    FIXED,
    bp.Fixed("each its own", [LINE, PAIRS]),
    bp.Component("both", BOTH),
    bp.Component("held", BOTH, hold={"pairs": 0.05}),
    bp.Component("own", BOTH, per_subject=list(BOTH)),
    bp.Feature("feature", SETS),
    bp.Correlation("correlation", 2),
    bp.Nonlinear("tuning", tuning, [0.5]),
    bp.Free("free"),
]


def rows(G, rho, arrays=ARRAYS):
    return arrays["design"] @ np.asarray(G) @ arrays["design"].T + dense.ar1(rho, arrays["run"])


@given(seed=st.integers(0, 999), rho=st.floats(-0.9, 0.9), rank=st.integers(0, 4))
def test_likelihood_matches_the_dense_density(seed, rho, rank):
    rng, Y, fixed = np.random.default_rng(seed), ARRAYS["Y"], dense.fixed_effects(ARRAYS)
    root, V, time = rng.normal(size=(4, rank)), dense.spd(rng, 30), mn.AR1(60, run=ARRAYS["run"])
    K = rows(root @ root.T, rho)

    def found(space, noise):
        reduced = Reduced(Series(Y, linalg.orth(fixed), time, space), ARRAYS["design"])
        return reduced.compressed().at(root @ root.T, rho, noise).value

    assert found(mn.Unconstrained(V), 1.7) == pytest.approx(dense.restricted(Y, fixed, 1.7 * K, V))
    variances = dense.best_variances(Y, fixed, K)
    profiled = dense.restricted(Y, fixed, K, np.diag(variances))
    assert_allclose([found(None, None), found(None, variances.mean())], profiled, rtol=1e-10)


@given(rhos=st.lists(st.floats(-0.99, 0.99), min_size=1, max_size=8), shared=st.booleans())
def test_interpolating_over_rho_changes_nothing(rhos, shared):
    fixed = linalg.orth(
        np.c_[dense.fixed_effects(ARRAYS), np.cos(np.outer(range(60), range(12)) / 4)]
    )
    series = Series(
        DATA.Y, fixed, mn.AR1(60, run=ARRAYS["run"]), mn.Identity(30) if shared else None
    )
    exact = Reduced(series, DATA.design)
    fast = Projected(exact.compressed())
    for rho in rhos:
        found, expected = fast.at(G, rho, 1.3), exact.at(G, rho, 1.3)
        assert found.value == pytest.approx(expected.value, rel=1e-11)
        for name in ("by_G", "by_rho", "by_log_noise"):
            assert_allclose(getattr(found, name), getattr(expected, name), rtol=1e-7)


def test_profiling_a_variance_is_integrating_over_its_logarithm():
    Y, fixed, logs = ARRAYS["Y"][:, :1], dense.fixed_effects(ARRAYS), np.linspace(-2, 6, 81)
    reduced = Reduced(
        Series(Y, linalg.orth(fixed), mn.AR1(60, run=ARRAYS["run"]), None), DATA.design
    )
    gaps = [
        special.logsumexp([dense.restricted(Y, fixed, rows(H, rho), np.exp([[v]])) for v in logs])
        - reduced.at(H, rho).value
        for H, rho in [(G, 0.4), (0 * G, -0.2)]
    ]
    assert gaps[0] == pytest.approx(gaps[1], abs=1e-8)


@pytest.mark.parametrize("pooling", ["individual", "group"])
def test_with_identity_covariances_it_is_pcm(pooling):
    for options in [{}, {"priors": bp.Priors(), "temper": True}]:
        ours = mn.fit(GROUP, MODELS, pooling=pooling, **PLAIN, **options)
        theirs = bp.fit(GROUP, MODELS, pooling=pooling, **options)
        assert_allclose(ours.max_loglik.sum(), theirs.max_loglik.sum(), atol=1e-5, rtol=0)
        assert_allclose(ours.loglik, theirs.loglik, atol=1e-3, rtol=0)
        assert_allclose(ours.noise, theirs.noise, rtol=1e-4)
        assert_allclose(ours.n_parameters, theirs.n_parameters)
        for model in MODELS:
            assert_allclose(ours.G[model.name], theirs.G[model.name], atol=1e-4)
    for method, models in [("laplace", MODELS), ("bic", MODELS[:2])]:
        ours = mn.evidence(GROUP, models, method=method, pooling=pooling, **PLAIN)
        theirs = bp.evidence(GROUP, models, method=method, pooling=pooling)
        assert_allclose(ours.log_evidence, theirs.log_evidence, atol=1e-3, rtol=0)


@pytest.mark.parametrize("pooling", ["individual", "group"])
def test_laplace_intervals_are_those_of_pcm(pooling):
    ours = mn.laplace_intervals(GROUP, MODELS[3], prob=0.8, pooling=pooling, **PLAIN)
    theirs = bp.laplace_intervals(GROUP, MODELS[3], prob=0.8, pooling=pooling)
    pd.testing.assert_frame_equal(ours, theirs, check_like=True, rtol=1e-3)


def test_it_is_pcm_also_where_subjects_lack_conditions():
    full, part = samples.arrays(0), samples.arrays(1, runs=6, channels=30)
    part = {key: value[part["condition"] != 2] for key, value in part.items()}
    data, models = [bp.Dataset(**full), bp.Dataset(**part)], [MODELS[3], MODELS[9]]
    for pooling in ("individual", "group"):
        ours, theirs = (
            mn.fit(data, models, pooling=pooling, **PLAIN),
            bp.fit(data, models, pooling=pooling),
        )
        assert_allclose(ours.loglik, theirs.loglik, atol=1e-3, rtol=0)
        assert_allclose(ours.G["free"], theirs.G["free"], atol=1e-4)


def test_a_known_covariance_over_time_is_pcm_with_that_noise_cov():
    S = 3 * dense.ar1(0.3, ARRAYS["run"])
    known = bp.Dataset(**ARRAYS, noise_cov=S)
    options = {"method": "laplace", "run_effect": "none", "temper": False}
    expected = bp.evidence(known, MODELS[3], **options).scores
    assert_allclose(
        mn.evidence(known, MODELS[3], **PLAIN, **options).scores, expected, atol=1e-4, rtol=0
    )
    given = mn.evidence(DATA, MODELS[3], time_cov=S, space_cov=np.eye(30), **options)
    assert_allclose(given.scores, expected, atol=1e-4, rtol=0)


@pytest.mark.parametrize("model", MODELS, ids=lambda model: model.name)
def test_gradient_of_the_posterior_density(model):
    _, (data,) = reduce_study(GROUP, NoiseOptions("ar1", "diagonal", 1, "fixed", True), "group")
    target = SeriesTarget(data, model, bp.Priors())
    y = 0.2 * np.random.default_rng(0).normal(size=target.size)
    numeric = dense.slope(lambda y: target.at(y).value, y, 1e-5)
    assert_allclose(target.at(y).gradient, numeric, atol=1e-5)


@pytest.mark.parametrize(
    "options",
    [
        {"n_latent": 1},
        {"space_cov": mn.Kronecker([mn.AR1(5), mn.Diagonal(np.ones(6))]), "n_latent": 1},
        {"time_cov": mn.Kronecker([mn.Diagonal([1, 1]), mn.AR1(30)])},
    ],
)
def test_the_estimator_reports_the_model_whose_dense_density_it_maximises(options):
    arrays = dense.recording(2, G, latent=1.0)
    Y, Z, fixed = arrays["Y"], arrays["design"], dense.fixed_effects(arrays)
    model = clone(mn.RSA(bp.Component("both", BOTH), **options))
    model.fit(Z, Y, run=arrays["run"], nuisance=arrays["nuisance"])

    def covariance(x):
        noise = x[2] * model.noise_cov_.dense()
        return Z @ (x[0] * LINE + x[1] * PAIRS) @ Z.T + noise

    def value(x):
        return dense.restricted(Y, fixed, covariance(x), model.space_cov_.dense())

    best = np.r_[model.params_, model.noise_]
    assert model.loglik_ == pytest.approx(value(best), rel=1e-10)
    assert_allclose(dense.slope(lambda x: value(np.exp(x)), np.log(best)), 0, atol=1e-3)
    K = linalg.null_space(fixed.T)
    patterns = model.G_.to_numpy() @ Z.T @ K @ np.linalg.solve(K.T @ covariance(best) @ K, K.T @ Y)
    assert_allclose(model.coef_, patterns.T, atol=1e-9)
    assert_allclose(model.predict(Z).mean(axis=0), Y.mean(axis=0))


@pytest.mark.parametrize(
    ("space", "n_latent"),
    [("diagonal", 0), ("isotropic", 1), (mn.Kronecker([mn.AR1(5), mn.AR1(6)]), 0)],
)
def test_the_noise_maximises_the_likelihood_of_the_residuals(space, n_latent):
    arrays = dense.recording(3, G, latent=1.0, rows=30)
    Y, full = arrays["Y"], np.c_[arrays["design"], dense.fixed_effects(arrays)]
    options = NoiseOptions("ar1", space, n_latent, "fixed", False)
    noise = reduce_study(bp.Dataset(**arrays), options, "individual")[1][0].each[0].noise
    own = np.empty(0) if noise.space is None else noise.space.parameters

    def value(x):
        rho, latent, own = np.split(x, [1, 1 + 30 * n_latent])
        K = dense.ar1(rho, arrays["run"]) + latent.reshape(30, -1) @ latent.reshape(30, -1).T
        if noise.space is None:
            return dense.restricted(Y, full, K, np.diag(dense.best_variances(Y, full, K)))
        V = noise.space.with_parameters(own).dense()
        level = dense.best_variances(Y @ np.linalg.cholesky(np.linalg.inv(V)), full, K).mean()
        return dense.restricted(Y, full, K, level * V)

    assert_allclose(dense.slope(value, np.r_[noise.rho, noise.latent.ravel(), own]), 0, atol=1e-2)


def test_series_that_only_fit_noise_are_left_out():
    data = [bp.Dataset(**dense.recording(3, G, space=np.eye(30), latent=size)) for size in (0, 0.7)]
    found, expected = (
        mn.fit(data, FIXED, space_cov="isotropic", n_latent=count) for count in (4, 0)
    )
    assert list(found.latent_series) == [0, 1]
    assert found.loglik.iloc[0, 0] == expected.loglik.iloc[0, 0]


def test_the_allowance_for_fitted_series_matches_new_rows():
    """Monte Carlo: what eight fitted patterns leave of rows that they have not seen."""
    rng, root, found = np.random.default_rng(0), np.linalg.cholesky(dense.ar1(0.7, [0] * 100)), []
    for _ in range(20):
        old, new = np.split(rng.normal(size=(580, 100)) @ root.T, [80])
        _, singular, patterns = np.linalg.svd(old, full_matrices=False)
        values = singular**2
        level, captured = values[8:].mean(), np.square(new @ patterns[:8].T).mean(axis=0)
        left = np.square(new).sum(axis=1).mean() - captured @ (values[:8] / (values[:8] - level))
        found.append([left / level - 1, excess(values, 8)])
    observed, predicted = np.mean(found, axis=0)
    assert observed > 0.1
    assert predicted == pytest.approx(observed, rel=0.1)


def test_a_spatial_covariance_with_too_many_parameters_is_flagged():
    with pytest.warns(UserWarning, match="465 parameters.* pass for signal"):
        mn.fit(DATA, NULL, space_cov="unconstrained")
    given, named = (
        mn.fit(DATA, FIXED, space_cov=s) for s in (mn.Diagonal(np.ones(30)), "diagonal")
    )
    assert given.loglik.equals(named.loglik)


def test_latent_series_remove_shared_noise_and_spare_ones_take_no_signal():
    arrays = dense.recording(4, G, rows=80, channels=1000)
    rng, Z = np.random.default_rng(0), arrays["design"]
    leak = np.outer(rng.normal(size=80) + 0.8 * Z[:, 0], rng.normal(size=1000))

    def error(Y, n_latent):
        model = mn.RSA(n_latent=n_latent).fit(Z, Y, run=arrays["run"], nuisance=arrays["nuisance"])
        return np.linalg.norm(model.G_ / 1.25 - G) / np.linalg.norm(G)

    assert error(arrays["Y"] + leak, 0) > 0.4
    assert error(arrays["Y"] + leak, 1) < 0.15
    assert error(arrays["Y"], 3) < 0.15


@pytest.fixture(scope="module")
def quadrature():
    """The evidence, and the posterior means of a weight, σ² and ρ, from a dense grid."""
    arrays = dense.recording(5, G, rows=24, channels=6)
    K, Z = linalg.null_space(dense.fixed_effects(arrays).T), arrays["design"]
    data, options = bp.Dataset(**arrays), {"space_cov": "isotropic", "temper": False}
    # The priors are relative to the residual variance, under the AR(1) fit of the residuals.
    plain = mn.Regression(space_cov="isotropic", tol=1e-10)
    plain.fit(Z, arrays["Y"], run=arrays["run"], nuisance=arrays["nuisance"])
    unit, signal = plain.space_cov_.variance, K.T @ Z @ LINE @ Z.T @ K
    size = np.trace(np.linalg.solve(K.T @ plain.time_cov_.dense() @ K, signal)) / 21
    w, v, z = axes = np.linspace(-10, 4, 57), np.linspace(-1.5, 2, 57), np.linspace(-0.8, 2, 57)
    rho, joint = special.erf(z / 2**0.5), np.empty((57, 57, 57))
    for i, each in enumerate(rho):
        values, vectors = linalg.eigh(signal, K.T @ dense.ar1(each, arrays["run"]) @ K)
        V = unit * (np.exp(w)[:, None, None] * values / size + np.exp(v)[:, None])
        squares = np.square(vectors.T @ K.T @ arrays["Y"]).sum(axis=1)
        joint[..., i] = (
            6 * np.linalg.slogdet(vectors)[1] - (6 * np.log(2 * np.pi * V) + squares / V).sum(2) / 2
        )
    W, V, Zs = np.meshgrid(*axes, indexing="ij")
    joint -= (W - np.log(0.1)) ** 2 / 8 + V**2 / 8 + Zs**2 / 2 + np.log(4 * (2 * np.pi) ** 1.5)
    mass = special.logsumexp(joint) + sum(np.log(axis[1] - axis[0]) for axis in axes)
    values = np.exp(W) * unit / size, np.exp(V) * unit, rho
    means, squares = ([(special.softmax(joint) * v**p).sum() for v in values] for p in (1, 2))
    return data, options, mass, means, np.sqrt(squares - np.square(means))


def test_evidence_matches_quadrature(quadrature):
    data, options, mass, means, sd = quadrature
    found = mn.evidence(data, FIXED, **options)
    assert found.error.iloc[0, 0] < 0.02
    assert abs(found.log_evidence.iloc[0, 0] - mass) < 3 * found.error.iloc[0, 0]
    assert found.params["line"].iloc[0, 0] == pytest.approx(means[0], rel=0.05)
    laplace = mn.evidence(data, FIXED, method="laplace", **options)
    assert laplace.log_evidence.iloc[0, 0] == pytest.approx(mass, abs=0.1)
    rho = mn.laplace_intervals(data, FIXED, **options).loc["rho[subject_1]"]
    assert_allclose(rho[["mean", "sd"]], [means[2], sd[2]], atol=0.2 * sd[2])


def test_nuts_matches_quadrature(quadrature):
    data, options, _, means, sd = quadrature
    posterior = mn.sample(
        data, FIXED, draws=1200, tune=100, chains=2, target_accept=0.8, seed=1, **options
    )
    table = bp.summarize(posterior, var_names=["weight", "noise", "rho"])
    assert (abs(table["mean"] - means) < 4 * table["sd"] / np.sqrt(table["ess_bulk"])).all()
    assert_allclose(table["sd"][1:], sd[1:], rtol=0.15)
    assert posterior["posterior"].attrs["converged"] == 1


@pytest.mark.parametrize(("model", "pooling"), [(MODELS[7], "group"), (MODELS[9], "individual")])
def test_short_chains_are_flagged_labelled_and_repeatable(model, pooling, tmp_path):
    options = {
        "pooling": pooling,
        "draws": 4,
        "tune": 5,
        "chains": 2,
        "target_accept": 0.6,
        "seed": 3,
    }
    with pytest.warns(bp.ConvergenceWarning, match="raise"):
        first, again = (mn.sample(GROUP, model, **options) for _ in range(2))
    draws = first["posterior"]
    assert draws.attrs["converged"] == 0
    assert draws["G"].dims == ("chain", "draw", "subject", "condition", "condition_2")
    assert_allclose(draws["G"], again["posterior"]["G"], rtol=0)
    assert ("r" in bp.summarize(first).index) == (pooling == "group")
    first.to_netcdf(tmp_path / "draws.nc")


@pytest.mark.filterwarnings("ignore::bayespcm.ConvergenceWarning")
@pytest.mark.parametrize(
    ("runs", "options"),
    [
        (4, {"n_latent": 1}),
        (4, {"temper": False, "space_cov": 2 * np.eye(150)}),
        (1, {"noise_model": "constant"}),
    ],
)
def test_predictive_check_rejects_only_the_wrong_model(runs, options):
    arrays = dense.recording(
        2, G, rows=120, channels=150, runs=runs, latent=0.5 * ("n_latent" in options)
    )
    data = [
        bp.Dataset(**arrays),
        bp.Dataset(**dense.recording(1, G, rows=100, channels=150, runs=runs)),
    ]
    short = {"draws": 15, "tune": 15, "chains": 1, "seed": 0, "target_accept": 0.6}
    right, wrong = (
        bp.predictive_check(
            data, mn.sample(data, bp.Fixed("m", matrix), **short, **options), draws=100, seed=0
        )
        for matrix in (G, np.eye(4))
    )
    assert (right.p_value > 0.01).all()
    assert (wrong.p_value == 0).all()
    if runs > 1:
        expected = bp.crossvalidated_G(
            bp.Dataset(**arrays, noise_cov=dense.ar1(0.4, arrays["run"]))
        )
        # That estimate weighs the channels by their size, and leaves the latent series in.
        assert_allclose(right.observed[0], expected[0], atol=0.03)


def test_intervals_warn_if_latent_series_take_smooth_signal():
    smooth = bp.Dataset(
        **dense.recording(0, G, rows=120, channels=80, space=dense.ar1(0.8, [0] * 80))
    )
    with pytest.warns(UserWarning, match=r"latent series take .* with them [34]\d% or more"):
        table = mn.laplace_intervals(smooth, FIXED, n_latent=6)
    assert table.loc["noise[subject_1]", "median"] < 0.7
    mn.laplace_intervals(
        bp.Dataset(**dense.recording(0, G, channels=80, latent=1)), FIXED, n_latent=6
    )


def test_evidence_finds_the_component_that_is_present(tmp_path):
    data, family = bp.Dataset(**dense.recording(6, 0.1 * PAIRS, channels=80)), bp.Family(BOTH)
    found = mn.evidence(
        data, [family, bp.Free("ceiling")], method="laplace", n_latent=1, noise_model="constant"
    )
    comparison = bp.compare(found, null="null")
    assert comparison.table["group_log_bf"].idxmax() == "pairs"
    assert comparison.upper_ceiling.item() > comparison.table["group_log_bf"].max()
    assert list(family.inclusion(found).probability.iloc[0] > 0.5) == [False, True]
    assert "MN-RSA" in repr(found)
    results = [found, mn.fit(data, FIXED, priors=bp.Priors())]
    bp.io.save(results, tmp_path / "results.nc")
    for loaded, saved in zip(bp.io.load(tmp_path / "results.nc"), results, strict=True):
        assert (repr(loaded), loaded.priors, loaded.n_latent) == (
            repr(saved),
            saved.priors,
            saved.n_latent,
        )


def test_a_weight_at_its_boundary_is_exactly_zero():
    data = bp.Dataset(**dense.recording(6, np.outer([1, -1, -1, 1], [1, -1, -1, 1]) / 100))
    Y = (
        data.Y
        - 0.5
        * data.design
        @ np.linalg.lstsq(
            np.c_[data.design, data.nuisance, dense.indicator(data._run_codes)], data.Y
        )[0][:4]
    )
    weak = bp.Dataset(Y, design=data.design, run=data._run_codes, nuisance=data.nuisance)
    found = mn.fit(weak, [NULL, FIXED])
    assert found.params["line"].iloc[0, 0] == 0
    assert found.loglik.iloc[0, 1] == pytest.approx(found.loglik.iloc[0, 0], abs=1e-6)


def test_tempering_counts_what_the_spatial_model_leaves():
    twins = np.kron(np.eye(30), dense.ar1(0.9, [0, 0]))
    data = bp.Dataset(**dense.recording(7, G, rows=200, space=twins, runs=1))
    family = mn.Kronecker([mn.Identity(30), mn.AR1(2)])
    counts = [
        mn.fit(
            data, NULL, temper=True, noise_model="constant", space_cov=s
        ).effective_channels.item()
        for s in ("diagonal", family)
    ]
    assert_allclose(counts, [60 / 1.81, 60], rtol=0.1)


def test_units_labels_and_formats_do_not_matter():
    def log_bf(data, matrix=LINE, **options):
        found = mn.evidence(
            data, [NULL, bp.Fixed("line", matrix)], method="laplace", n_latent=1, **options
        )
        return bp.compare(found, null="null").log_bf.iloc[0, 1]

    Y, names = np.round(20 * ARRAYS["Y"]), ["c10", "c2", "c1", "c0"]
    expected = log_bf(bp.Dataset(**ARRAYS | {"Y": Y}))
    for change in [
        {"Y": Y * 1e-13},
        {"Y": Y[:, ::-1] * 1e6, "run": np.array(["b", "a"])[ARRAYS["run"]]},
        {"Y": np.asfortranarray(Y.astype(np.int16)), "run": ARRAYS["run"].astype(np.uint8)},
        {"Y": Y + 1e4 * ARRAYS["run"][:, None] * Y[0]},
    ]:
        assert log_bf(bp.Dataset(**ARRAYS | change), 1e6 * LINE) == pytest.approx(
            expected, abs=1e-3
        )
    labelled = bp.Dataset(**ARRAYS | {"Y": Y, "design": pd.DataFrame(DATA.design, columns=names)})
    matrix = pd.DataFrame(LINE, names, names).iloc[[2, 0, 3, 1], [1, 2, 3, 0]]
    assert log_bf(labelled, matrix) == pytest.approx(expected, abs=1e-3)


def test_the_estimator_drops_dead_channels_and_leaves_its_input():
    Y, design = np.c_[np.zeros(60), ARRAYS["Y"]], pd.DataFrame(DATA.design, columns=list("abcd"))
    Y.flags.writeable, V = False, dense.spd(np.random.default_rng(0), 31)
    rest = {key: ARRAYS[key] for key in ("run", "nuisance")}
    with pytest.warns(UserWarning, match="dropped 1 of 31"):
        model = mn.RSA(space_cov=V).fit(design, Y, **rest)
    expected = mn.RSA(space_cov=V[1:, 1:]).fit(design, Y[:, 1:], **rest)
    assert_allclose(model.G_, expected.G_, atol=1e-6)
    assert_allclose(model.predict(design), np.c_[np.zeros(60), expected.predict(design)], atol=1e-5)
    assert model.correlation_.loc["b", "b"] == pytest.approx(1)


def test_memory_is_a_small_multiple_of_the_input():
    Y = np.random.default_rng(0).normal(size=(60, 20_000)) + np.outer(
        DATA.nuisance, np.sin(range(20_000))
    )
    mn.RSA(FIXED).fit(DATA.design, Y[:, :30])
    tracemalloc.start()
    model = mn.RSA(FIXED, n_latent=1).fit(DATA.design, Y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert model.converged_
    assert peak < 8 * Y.nbytes


def test_a_fit_that_stops_short_says_so(monkeypatch):
    monkeypatch.setattr(climbing, "MOST_STEPS", 1)
    with pytest.warns(bp.ConvergenceWarning, match="did not converge"):
        found = mn.fit(bp.Dataset(**dense.recording(0, G, latent=1.0)), FIXED, n_latent=1)
    assert "NOT CONVERGED" in repr(found)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({}, {"n_latent": 30}, "lower n_latent"),
        ({}, {"n_latent": -1}, "whole number"),
        ({}, {"run_effect": "random"}, "'fixed', 'none'"),
        ({}, {"space_cov": np.eye(4)}, "need 30"),
        ({}, {"space_cov": {"other": "diagonal"}}, "no entry for subject"),
        ({}, {"method": "aic", "priors": bp.Priors()}, "uses no priors"),
        ({"noise_cov": np.eye(60)}, {}, "time_cov='identity'"),
        ({"noise_components": {"a": np.eye(60)}}, {}, "no noise_components"),
        ({"Y": np.c_[ARRAYS["Y"], ARRAYS["nuisance"]]}, {}, "explain column 30"),
    ],
)
def test_bad_input(change, options, message):
    with pytest.raises(ValueError, match=message):
        mn.evidence(bp.Dataset(**ARRAYS | change), FIXED, **options)


@pytest.mark.parametrize(
    ("pooling", "options"),
    [
        ("individual", {}),
        ("group", {}),
        ("group", {"temper": False, "n_latent": 1}),
        ("individual", PLAIN),
    ],
)
def test_the_graph_has_the_density_that_is_sampled(pooling, options):
    defaults = {"time_cov": "ar1", "space_cov": "diagonal", "n_latent": 0, "run_effect": "fixed"}
    noise = NoiseOptions(**defaults | {"temper": True, "noise_model": "auto"} | options)
    model, rng, points, expected = MODELS[3], np.random.default_rng(0), [], np.zeros(2)
    for one in reduce_study(GROUP, noise, pooling)[1]:
        target = SeriesTarget(one, model, bp.Priors())
        y, move = target.best + 0.05 * rng.normal(size=target.size), rng.normal(size=target.size)
        pooled = (Group if one.pooled else Individual)(target.parameters, pooling)
        size = target._plain.size
        points.append(
            [
                pooled.point(target._plain.x(at[None, :size])) | {"raw_rho": at[size:]}
                for at in (y, y + move)
            ]
        )
        expected += target.at(y).value, target.at(y).gradient @ move
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        graph = mn.pymc_model(GROUP, model, pooling=pooling, **options)
        slopes = pytensor.grad(logp := graph.logp(), graph.value_vars)
        function = pytensor.function(graph.value_vars, [logp, *slopes])
    here, there = (
        [np.concatenate([own[k][rv.name] for own in points]) for rv in graph.free_RVs]
        for k in (0, 1)
    )
    value, *gradient = function(*here)
    along = sum(np.vdot(slope, b - a) for slope, a, b in zip(gradient, here, there, strict=True))
    assert_allclose([value, along], expected, rtol=1e-8)
