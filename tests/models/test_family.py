import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayespcm as bp
from tests import samples
from tests.catalogue import BOTH

PARTS = BOTH | {"ends": np.outer([1, 0, 0, -1], [1, 0, 0, -1])}
DATA = samples.datasets(samples.study())
FAMILY = bp.Family({"a": np.eye(2), "b": np.eye(2)})
LIKELIHOODS = pd.DataFrame([[1.0, 8, 2, 4]], columns=["null", "a", "b", "a+b"])


@pytest.mark.parametrize("base", [None, np.eye(4)])
@pytest.mark.parametrize(
    "route",
    [
        bp.fit,
        lambda *given: bp.fit(*given, pooling="group", method="cg"),
        bp.crossvalidate,
        lambda *given: bp.crossvalidate(*given, over="runs"),
        lambda *given: bp.evidence(*given, method="laplace"),
        lambda *given: bp.evidence(*given, method="laplace", pooling="group"),
        lambda *given: bp.evidence(*given, method="bic", pooling="group"),
    ],
)
def test_batch_equals_separate_models(route, base):
    family, separate = bp.Family(PARTS, base=base), []
    for name, has in family.membership.iterrows():
        parts = ({} if base is None else {"base": base}) | {h: PARTS[h] for h in has.index[has]}
        separate.append(bp.Component(name, parts) if parts else bp.Fixed(name, np.zeros((4, 4))))
    batch, expected = route(DATA, [family, bp.Free("free")]), route(DATA, separate)
    assert len(family) == 8
    assert_allclose(batch.scores[expected.scores.columns], expected.scores, atol=1e-3, rtol=0)
    if hasattr(batch, "params") and base is None:
        pd.testing.assert_frame_equal(
            batch.params["line+ends"], expected.params["line+ends"], atol=1e-4
        )


def test_inclusion_by_hand():
    result = FAMILY.inclusion(np.log(LIKELIHOODS))
    assert_allclose(result.probability, [[12 / 15, 6 / 15]])
    assert_allclose(np.exp(result.log_bf), [[12 / 3, 6 / 9]])
    assert_allclose(np.exp(result.knock_in), [[8, 2]])
    assert_allclose(np.exp(result.knock_out), [[2 / 4, 8 / 4]])
    assert_allclose(result.model_probability, LIKELIHOODS / 15)


@pytest.mark.parametrize(
    "prior", [0.2, {"a": 0.2, "b": 0.2}, pd.Series([16, 4, 4, 1], LIKELIHOODS.columns)]
)
def test_bayes_factor_is_posterior_odds_over_prior_odds(prior):
    result = FAMILY.inclusion(np.log(LIKELIHOODS) - 1e5, prior=prior)
    assert_allclose(result.probability["a"], (32 + 4) / (16 + 32 + 8 + 4))
    assert_allclose(np.exp(result.log_bf["a"]), (36 / 24) / (0.2 / 0.8))


@pytest.mark.parametrize("pooling", ["individual", "group"])
def test_plain_likelihoods_get_aic_and_say_so(pooling):
    family, options = bp.Family(PARTS), {"pooling": pooling, "temper": False}
    expected = family.inclusion(bp.evidence(DATA, family, method="aic", **options))
    for plain in (
        bp.fit(DATA, family, **options),
        bp.evidence(DATA, family, method="ml", **options),
    ):
        with pytest.warns(UserWarning, match="AIC was applied"):
            result = family.inclusion(plain)
        assert "AIC" in repr(result)
        pd.testing.assert_frame_equal(result.log_bf, expected.log_bf)


def test_present_components_are_found():
    rng = np.random.default_rng(0)
    parts = {label: samples.semidefinite(rng, 8, 2) for label in "abcd"}
    design = {"condition": np.tile(np.arange(8), 8), "run": np.repeat(np.arange(8), 8)}
    data = bp.simulate(bp.Component("m", parts), [0.3, 0, 0.15, 0], n_subjects=8, seed=1, **design)
    family = bp.Family(parts)
    probability = family.inclusion(bp.evidence(data, family, seed=0)).probability
    assert (probability[["a", "c"]] > 0.99).all(axis=None)
    assert (probability[["b", "d"]].mean() < 0.35).all()


def test_bad_input():
    with pytest.raises(ValueError, match=r"40 components.*limit is 16"):
        bp.Family(dict.fromkeys(range(40), "never looked at"))
    with pytest.raises(ValueError, match="lack the model 'b'"):
        FAMILY.inclusion(LIKELIHOODS.drop(columns="b"))
    with pytest.raises(ValueError, match="strictly between 0 and 1"):
        FAMILY.inclusion(LIKELIHOODS, prior=1)
    with pytest.raises(KeyError, match="no model 'c'"):
        FAMILY["c"]


def test_group_inclusion_and_averaged_weights():
    assert_allclose(
        np.exp(FAMILY.inclusion(np.log(LIKELIHOODS.iloc[[0, 0]])).group["log_bf"]),
        [80 / 5, 20 / 65],
    )
    family = bp.Family(BOTH)
    scored = bp.evidence(DATA, family)
    result = family.inclusion(scored)
    expected = sum(
        result.model_probability[m] * scored.params[m]["line"] for m in ("line", "line+pairs")
    )
    assert_allclose(result.weights["line"], expected)
