"""Many conditions in the space of their features, beside the route through the whole G."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import bayespcm as bp
from bayespcm.models import base

K = 30
RNG = np.random.default_rng(0)
SETS = {"a": RNG.normal(size=(K, 3)), "b": RNG.normal(size=(K, 3))}
MODEL = bp.Component.from_features("m", SETS)
DENSE = {label: F @ F.T for label, F in SETS.items()}
MODELS = [
    MODEL,
    bp.Feature("feature", SETS),
    bp.Fixed("dense", pd.DataFrame(DENSE["a"]).iloc[::-1, ::-1]),
    bp.Fixed("own", [DENSE["a"], DENSE["b"]]),
    bp.Family(DENSE),
]
SLOWLY = {"mode": "FAST_COMPILE", "on_unused_input": "ignore"}
DESIGN = {"condition": np.tile(range(K), 3), "run": np.repeat(range(3), K)}
DATA = bp.simulate(MODEL, [0.1, 0.03], n_subjects=2, n_channels=200, seed=0, **DESIGN)
DATA[1] = bp.Dataset(DATA[1].Y[:-40], **{key: values[:-40] for key, values in DESIGN.items()})


def both_ways(call):
    dense = call()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(base, "MANY_CONDITIONS", 0)
        return call(), dense


@pytest.mark.parametrize("run_effect", ["fixed", "random"])
@pytest.mark.parametrize("pooling", ["individual", "group"])
def test_fits_are_the_same(pooling, run_effect):
    found, dense = both_ways(lambda: bp.fit(DATA, MODELS, pooling=pooling, run_effect=run_effect))
    assert_allclose(found.loglik, dense.loglik, atol=1e-5, rtol=0)
    for name in dense.G:
        assert_allclose(found.G[name], dense.G[name], atol=1e-4)
        assert found.G[name].coords.equals(dense.G[name].coords)


def test_crossvalidation_is_the_same():
    for options in ({"over": "runs"}, {}):
        found, dense = both_ways(lambda o=options: bp.crossvalidate(DATA, MODELS[:3], **o))
        assert_allclose(found.loglik, dense.loglik, atol=2e-3, rtol=0)
        assert dense.r2 is None or np.allclose(found.r2, dense.r2, atol=1e-5)


def test_evidence_and_intervals_are_close():
    """They are not the same, since the noise is estimated in the space of the features."""
    found, dense = both_ways(lambda: bp.evidence(DATA[0], bp.Family(DENSE), temper=False))
    assert_allclose(found.log_evidence, dense.log_evidence, atol=0.1, rtol=0)
    found, dense = both_ways(lambda: bp.laplace_intervals(DATA[0], MODEL))
    assert_allclose(found.iloc[:2, 2:], dense.iloc[:2, 2:], rtol=0.05)


def test_a_posterior_holds_G_over_the_conditions_and_saves_only_its_factors(tmp_path):
    found, dense = both_ways(lambda: bp.sample(DATA[0], MODEL, draws=300, tune=300, seed=0))
    G, weights = found.posterior["G"], found.posterior["weight"]
    assert G.dims == dense.posterior["G"].dims
    assert G.coords.equals(dense.posterior["G"].coords)
    expected = np.tensordot(weights.squeeze()[1, 7], list(DENSE.values()), 1)
    assert_allclose(G.squeeze()[1, 7], expected, atol=1e-12)
    assert_allclose(G.squeeze().sel(condition=[3, 1], condition_2=2)[1, 7], expected[[3, 1], 2])
    bp.io.save(found, tmp_path / "posterior.nc")
    assert (tmp_path / "posterior.nc").stat().st_size < G.nbytes / 4
    assert bp.io.load(tmp_path / "posterior.nc").posterior["G"].equals(G)


@pytest.mark.parametrize("model", MODELS[:3], ids=lambda model: model.name)
def test_patterns_are_the_same(model):
    found, dense = both_ways(lambda: bp.estimate_patterns(DATA, model))
    for field in ["U", "W"][: 1 + (dense.W is not None)]:
        for name, expected in getattr(dense, field).items():
            pd.testing.assert_frame_equal(getattr(found, field)[name], expected, atol=1e-5)
    for field in ["U_covariance", "W_covariance", "M"][: 3 if dense.W else 1]:
        xr.testing.assert_allclose(getattr(found, field), getattr(dense, field), atol=1e-5)


def test_the_pymc_model_has_G_over_the_conditions_and_the_density_of_that():
    graph, dense = both_ways(lambda: bp.pymc_model(DATA, MODEL, temper=False))
    point = {graph["raw_theta"]: [[-1, -2], [-3, 0.0]], graph["raw_noise"]: [[0.1], [0.0]]}
    G, weight, noise, loglik = (
        graph[name].eval(point, **SLOWLY) for name in ("G", "weight", "noise", "loglik")
    )
    assert graph.coords["condition"] == dense.coords["condition"]
    assert_allclose(G, np.tensordot(weight, list(DENSE.values()), 1), atol=1e-12)
    assert_allclose(loglik, bp.pymc_loglik(DATA, G, noise, temper=False).eval(**SLOWLY))


def test_averaging_the_repeats_stands_in_for_an_identity_component():
    own = np.tile(RNG.normal(size=(K, 200)), (3, 1))
    data = bp.Dataset(DATA[0].Y + own, **DESIGN)
    means = bp.Dataset(data.Y.reshape(3, K, -1).mean(axis=0), condition=range(K))
    whole = bp.fit(data, bp.Component("m", DENSE | {"each": np.eye(K)})).params["m"]
    found = both_ways(lambda: bp.fit(means, MODEL))[0].params["m"]
    assert_allclose(found, whole[["a", "b"]], rtol=1e-4)
    assert (bp.fit(data, MODEL).params["m"] > 1.1 * found).all(axis=None)


def test_a_model_of_full_rank_keeps_the_conditions():
    found, dense = both_ways(lambda: bp.evidence(DATA[0], [MODEL, bp.Fixed("null", np.eye(K))]))
    assert found.log_evidence.equals(dense.log_evidence)


def test_no_matrix_of_conditions_by_conditions_is_formed():
    size, rng = 1500, np.random.default_rng(1)
    model = bp.Component.from_features("m", {h: rng.normal(size=(size, 4)) for h in "ab"})
    design = {"condition": np.tile(range(size), 2), "run": np.arange(2 * size) // 750}
    data = bp.simulate(model, [0.02, 0.005], n_channels=60, exact=True, seed=0, **design)
    bp.evidence(DATA[0], MODEL), bp.pymc_model(DATA[0], MODEL)
    tracemalloc.start()
    weights = bp.fit(data, model).params["m"], bp.evidence(data, model).params["m"]
    bp.crossvalidate(data, model, over="runs")
    bp.pymc_model(data, model)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * size**2
    assert_allclose(np.vstack(weights), [[0.02, 0.005]] * 2, rtol=0.15)
