import numpy as np
import pandas as pd
import pytensor
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayespcm as bp
from bayespcm.graph.draws import group
from tests import samples
from tests.catalogue import CASES

BOTH = samples.models()[2]
GROUPS = ["control", "patient"] * 8


def study(channels=300):
    rng = np.random.default_rng(0)
    logs = np.log([0.6, 0.3]) + 0.2 * rng.normal(size=(16, 2))
    logs[1::2, 1] -= 1.0
    design = {"condition": np.tile(np.arange(4), 6), "run": np.repeat(np.arange(6), 4)}
    return [
        bp.simulate(BOTH, w, n_channels=channels, seed=rng, **design)[0] for w in np.exp(logs)
    ], logs


def test_patients_and_controls_are_contrasted():
    data, logs = study()
    found = bp.sample(data, BOTH, pooling="hierarchical", predictors={"group": GROUPS}, seed=1)
    table = bp.summarize(found, var_names=["effect", "population_theta", "population_sd"])
    truth = [0, -1, *logs.mean(axis=0), 0.2, 0.2]
    assert table.index[1] == "effect[group: patient, pairs]"
    assert ((table["eti95_lower"] < truth) & (truth < table["eti95_upper"])).all()
    assert table["eti95_upper"].iloc[1] < 0


def test_coordinates_leave_the_prior_as_stated():
    options = {"pooling": "hierarchical", "predictors": {"age": np.arange(16.0)}, "seed": 0}
    draws = group(bp.sample_prior(study()[0], BOTH, **options), "prior").isel(chain=0)
    expected = draws["population_theta"] + draws["effect"].isel(predictor=0) * (3 - 7.5)
    standard = (draws["theta"].isel(subject=3) - expected) / draws["population_sd"]
    assert stats.kstest(standard.values.ravel(), "norm").pvalue > 0.01
    assert stats.kstest(draws["population_sd"].values.ravel(), "halfnorm").pvalue > 0.01
    assert_allclose(draws["effect"].std(), 1 / (2 * np.arange(16).std()), rtol=0.06)


@pytest.mark.parametrize(
    "name",
    ["zero", "family member", "feature, own and held", "correlation", "nonlinear, NumPy", "free"],
)
def test_every_kind_of_model_has_a_finite_density_and_gradient(name):
    case = CASES[name]
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        graph = bp.pymc_model(
            samples.datasets(case.arrays()), case.model, pooling="hierarchical", **case.options
        )
        logp, gradient = graph.compile_fn([graph.logp(), graph.dlogp()], inputs=graph.value_vars)(
            graph.initial_point()
        )
    assert np.isfinite([logp, *gradient]).all()


@pytest.mark.parametrize(
    ("predictors", "message"),
    [
        (pd.DataFrame({"age": [1, 2]}, ["subject_1", "subject_2"]), "lack subject 'subject_3'"),
        ({"age": [1] * 16}, "'age' has missing values or never varies"),
        ({"a": GROUPS, "b": [0, 1] * 8}, "collinear"),
    ],
)
def test_bad_predictors(predictors, message):
    with pytest.raises(ValueError, match=message):
        bp.pymc_model(study(20)[0], BOTH, pooling="hierarchical", predictors=predictors)


def test_predictors_need_a_population():
    with pytest.raises(ValueError, match="pooling='hierarchical'"):
        bp.pymc_model(study(20)[0], BOTH, predictors={"group": GROUPS})
