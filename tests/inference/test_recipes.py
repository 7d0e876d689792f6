"""The toolbox's correlation and nonlinear recipes, as the case studies run them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bayespcm as bp
from case_studies import nonlinear
from tests import oracle


def test_correlation_recipe(real_data, reference):
    data = bp.io.read_datasets(real_data("pcm/data_recipe_correlation.mat"))
    expected = reference("correlation")
    constant = np.array(
        [d.Y.shape[1] / 2 * (8 * np.log(10) - 72 * np.log(2 * np.pi)) for d in data]
    )
    models = [bp.Correlation(within, 5, within=within) for within in ("per_item", "shared")]
    for method in ("newton", "cg"):
        result = bp.fit(data, models, method=method)
        for name in ("per_item", "shared"):
            assert_allclose(result.loglik[name] - constant, expected[name], atol=1e-3, rtol=0)
        assert_allclose(result.params["per_item"]["r"], expected["r"], atol=1e-3)
    profile = bp.profile_correlation(data, models[0], r=np.linspace(0, 1, 51))
    gain = profile.to_numpy() - constant[:, None] - expected["profile"]
    assert gain.min() > -0.01
    # Where the maximum is higher than the toolbox's, the dense density must confirm it.
    for s, j in np.argwhere(gain > 0.01):
        result = bp.fit(data[s], bp.Correlation("m", 5, within="per_item", r=profile.columns[j]))
        given = {"Y": data[s].Y, "design": data[s].design, "run": np.repeat(np.arange(8), 10)}
        dense = oracle.loglik(given, result.G["m"][0], result.noise.iloc[0, 0])
        assert_allclose(profile.iloc[s, j], dense, atol=1e-5, rtol=0)


@pytest.mark.parametrize("kind", ["group", "group_crossval"])
def test_nonlinear_recipe(real_data, reference, kind):
    data = nonlinear.read(real_data("pcm/data_recipe_nonlinear.mat"))
    models = nonlinear.models(data)
    if kind == "group":
        result = bp.fit(data, models, pooling="group", run_effect="random")
    else:
        result = bp.crossvalidate(data, models, run_effect="random")
    constant = np.array([-d.Y.size / 2 * np.log(2 * np.pi) for d in data])
    expected = np.array(list(reference("nonlinear")[kind].values()))
    assert_allclose(result.loglik.T - constant, expected, atol=0.01, rtol=0)
