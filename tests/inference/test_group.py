import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayespcm as bp


def scores(subjects):
    values = np.random.default_rng(0).normal([0, 0.6, -0.2], 1, (subjects, 3))
    return pd.DataFrame(values, columns=["null", "a", "b"])


@pytest.mark.parametrize("subjects", [9, 25])
def test_group_tests_agree_with_scipy(subjects):
    table = scores(subjects)
    found, gaps = (
        bp.group_test(table, null="null").loc["a"],
        (table["a"] - table["null"]).to_numpy(),
    )
    options = {"n_resamples": 20_000, "rng": 1}
    flips = stats.permutation_test((gaps,), np.mean, permutation_type="samples", **options)
    interval = stats.bootstrap((gaps,), np.mean, method="percentile", **options).confidence_interval
    assert_allclose(found[["t", "p_t"]], stats.ttest_1samp(gaps, 0)[:2])
    assert_allclose(found["p_sign_flip"], flips.pvalue, atol=1e-12 if subjects < 15 else 0.01)
    assert_allclose(found[["boot95_lower", "boot95_upper"]], interval, atol=0.03)


@pytest.mark.parametrize("prior", [1.0, 1 / 3])
def test_random_effects_agree_with_groupbmc(reference, prior):
    expected = reference("groupbmc")
    found = bp.random_effects(pd.DataFrame(expected["log_evidence"]), prior=prior)
    for column, values in expected[f"{prior:.2f}"].items():
        assert_allclose(found.table[column], values, atol=1e-4)


def test_exceedance_matches_draws_of_the_frequencies():
    table = bp.random_effects(scores(12)).table
    winners = np.random.default_rng(0).dirichlet(table["alpha"], 400_000).argmax(axis=1)
    assert_allclose(table["exceedance"], np.bincount(winners) / len(winners), atol=0.003)


def test_one_outlier_sways_fixed_effects_but_not_random_effects():
    table = pd.DataFrame({"a": [0.0] * 12, "b": [-20.0] * 11 + [1e4]})
    found = bp.random_effects(table)
    assert bp.compare(table, null="a").table["group_log_bf"].idxmax() == "b"
    assert_allclose(found.table["frequency"], [12 / 14, 2 / 14], atol=1e-6)
    # With certain assignments the evidence of both hypotheses is known exactly.
    assert_allclose(found.omnibus_risk, 1 / (1 + 2**12 / (13 * 12)), rtol=1e-5)


@pytest.mark.parametrize(
    "test", [bp.random_effects, lambda table: bp.group_test(table, null="null")]
)
def test_one_row_is_no_group(test):
    with pytest.raises(ValueError, match="two or more subjects"):
        test(scores(1))
