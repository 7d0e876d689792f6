"""Regions, effects on geometry, interactions and reliability."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayespcm as bp

MODEL = bp.Component("m", bp.factorial({"a": list("LLRR"), "b": [1, 2, 1, 2]}))
DESIGN = {"condition": np.tile(range(4), 8), "run": np.repeat(range(8), 4)}


def people(weights, seed, count=14, **options):
    return bp.simulate(MODEL, weights, **DESIGN, n_subjects=count, spread=0.3, seed=seed, **options)


REGIONS = {
    "first": people([0.6, 0.3, 0.1], 0),
    "weak": people([0.6, 0.3, 0.1], 1, scale=0.4, noise=2, n_channels=60),
    "other": people([0.2, 0.7, 0.1], 2),
}


@pytest.fixture(scope="module")
def found():
    return bp.compare_regions(REGIONS, MODEL)


def test_each_region_has_the_tables_of_population(found):
    alone = bp.population(REGIONS["weak"], MODEL)
    for name in ("components", "explained", "verdicts", "fractions", "unique", "weights"):
        own = getattr(found, name).xs("weak", level="region")
        pd.testing.assert_frame_equal(own, getattr(alone, name), check_index_type=False)


def test_strength_is_told_from_geometry(found):
    assert found.strength.loc[("first", "weak"), "log_bf"] > 3
    assert found.geometry.xs(("first", "weak"), level=["region", "other"])["log_bf"].max() < 1
    row = found.geometry.loc["m", "a", "first", "other"]
    assert row["log_bf"] > 3
    assert row["eti95_lower"] < 0.4 < row["eti95_upper"]
    assert tuple(found.overall.loc["geometry", "m", "a", ""]) < (0.001,)
    assert found.overall.loc[("geometry", "m", "a:b", ""), "p"] > 0.05
    cosine = 0.34 / np.sqrt(0.46 * 0.54)
    similarity = found.similarity.loc["first"]
    assert_allclose(similarity["mean"]["weak"], 1, atol=0.05)
    assert similarity["eti95_lower"]["other"] < cosine < similarity["eti95_upper"]["other"] < 0.8
    assert "Differences in geometry" in str(found)


def test_a_difference_is_the_paired_test_of_linearised_fractions(found):
    parts = []
    for name in ("first", "other"):
        w = bp.population(REGIONS[name], MODEL).weights["m"].to_numpy()
        centred = [
            d.Y.reshape(8, 4, -1) - d.Y.reshape(8, 4, -1).mean(axis=1, keepdims=True)
            for d in REGIONS[name]
        ]
        w = w / np.array([np.square(Y).mean() for Y in centred])[:, None]
        fraction = w[:, 0].sum() / w.sum()
        parts.append(fraction + (w[:, 0] - fraction * w.sum(axis=1)) / w.sum(axis=1).mean())
    interval = stats.ttest_rel(*parts).confidence_interval()
    assert_allclose(found.geometry.loc["m", "a", "first", "other"].iloc[1:3], interval)


def test_noise_that_regions_share_adds_no_similarity():
    rng, data = np.random.default_rng(0), {}
    noise = 2 * rng.normal(size=(14, 32, 100))
    for k, weights in enumerate([[0.5, 0, 0], [0, 0.5, 0]]):
        own = people(weights, k, noise=0.1)
        data[k] = [bp.Dataset(d.Y + E, **DESIGN) for d, E in zip(own, noise, strict=True)]
    found = bp.compare_regions(data, MODEL)
    assert_allclose(
        [found.similarity["mean"].iloc[0], found.specific_similarity["mean"].iloc[0]],
        [0, -0.5],
        atol=0.1,
    )


def test_people_are_paired_by_name_and_may_lack_a_region(found):
    subjects = [{k: own[s] for k, own in REGIONS.items()} for s in range(14)]
    pd.testing.assert_frame_equal(bp.compare_regions(subjects, MODEL).geometry, found.geometry)
    named = {
        k: [bp.Dataset(d.Y, **DESIGN, name=s) for s, d in enumerate(own)]
        for k, own in REGIONS.items()
    }
    turned = bp.compare_regions(named | {"other": named["other"][::-1]}, MODEL, n_jobs=2)
    assert_allclose(turned.geometry, found.geometry, atol=1e-8)
    with pytest.warns(UserWarning, match="Region 'rare': It is left out: a single person has it"):
        fewer = bp.compare_regions(
            named | {"other": named["other"][4:], "rare": named["weak"][:1]}, MODEL
        )
    assert fewer.geometry.loc[("m", "a", "first", "other"), "log_bf"] > 3
    with pytest.raises(ValueError, match="order cannot say whose"):
        bp.compare_regions(REGIONS | {"other": REGIONS["other"][4:]}, MODEL)


def test_gain_and_noise_fake_no_effect_on_geometry_and_regions_cross_with_groups():
    group, usual = {"group": np.repeat(["a", "b"], 14)}, [0.6, 0.3, 0.1]
    data = {
        "gain": people(usual, 0) + people(usual, 1, scale=4, noise=12),
        "changed": people(usual, 2) + people([0.2, 0.7, 0.1], 3),
    }
    with pytest.warns(UserWarning, match="The noise depends"):
        found = bp.compare_regions(data, MODEL, predictors=group)
    assert found.effects.loc[("m", "a", "group: b", "gain"), "log_bf"] > 3
    effects = found.geometry_effects.loc["m", "a", "group: b"]
    assert effects["log_bf"]["gain"] < 1 < 3 < effects["log_bf"]["changed"]
    assert_allclose(effects["mean"], [0, -0.4], atol=0.1)
    assert found.interactions.loc[("m", "a", "group: b", "gain", "changed"), "log_bf"] > 3
    assert found.overall.loc[("interaction", "m", "a", "group: b"), "p"] < 0.01


def test_an_interaction_is_the_difference_of_differences():
    table = pd.DataFrame({"group": list("ab") * 7, "site": list("xxyy") * 3 + ["x", "y"]})
    found = bp.population(REGIONS["first"], MODEL, predictors=table, interactions=["group:site"])
    cells = found.weights["m", "a"].groupby([table["group"].values, table["site"].values]).mean()
    assert_allclose(
        found.effects.loc[("m", "a", "group: b × site: y"), "mean"], cells @ [1, -1, -1, 1]
    )
    with pytest.raises(ValueError, match="must name two or more of the predictors"):
        bp.population(REGIONS["first"], MODEL, predictors=table, interactions="group:age")


def test_reliability_is_the_true_share_of_the_variance():
    scale = np.random.default_rng(0).gamma(9, 1 / 9, 300)
    data = bp.simulate(
        MODEL, [0.2, 0.1, 0], **DESIGN, n_subjects=300, scale=scale, exact=True, seed=0
    )
    true = np.corrcoef(scale, bp.population(data, MODEL).weights["m", "a"])[0, 1] ** 2
    found = bp.reliability(data, MODEL)["mean"]
    assert_allclose(found["weight", "m", "a"], true, atol=0.12)
    assert found["fraction", "m", "a"] < 0.25 < true


def test_many_regions_are_drawn_with_few_names(found):
    data = {k: people([0.6, 0.3, 0.1], k, 5, n_channels=30) for k in range(35)}
    many = bp.compare_regions(data, MODEL)
    assert len(bp.plot.regions(many).get_yticks()) == 30
    assert "595 pairs" in many.notes[-1]
    assert bp.plot.regions(found, show="similarity").images[0].get_array()[0, 2] < 0.8
