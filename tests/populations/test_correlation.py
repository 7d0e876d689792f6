"""The population's r: against 0 and 1, between groups, and among further conditions."""

from itertools import permutations

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayespcm as bp
from bayespcm.data.study import Study
from bayespcm.populations.moments import Reduction
from tests import samples

MODEL = bp.Correlation("c", sets=([0, 1, 2, 3], [4, 5, 6, 7]))


def people(r, count=16, signal=1.0, spread=0.8, seed=0, runs=6, extra=0):
    """The two sets' strengths vary independently. Further conditions are far stronger."""
    found = []
    for s, (u, v) in enumerate(
        signal * np.random.default_rng(seed).lognormal(0, spread, (count, 2))
    ):
        G = np.pad(
            np.kron([[u, r * (u * v) ** 0.5], [r * (u * v) ** 0.5, v]], np.eye(4)), (0, extra)
        )
        G[8:, 8:] = 3
        found.append(bp.Dataset(**samples.arrays(100 * seed + s, G, runs, 200)))
    return found


def words(found):
    table = found.verdicts.reset_index()
    return table[table["question"] == "component"].set_index("component")["verdict"][["r", "r<1"]]


@pytest.mark.parametrize(
    ("r", "expected"),
    [(0.7, ["present"] * 2), (-0.6, ["negative", "present"]), (-1, ["negative", "present"])],
)
def test_r_is_told_from_0_on_both_sides_and_from_1(r, expected):
    found = bp.population(people(r), MODEL)
    assert words(found).tolist() == expected
    assert found.components.loc[("c", "r"), "mean"] == pytest.approx(r, abs=0.03)
    assert found.verdicts.index.equals(found.sensitivity.index)
    assert "r<1" in repr(found)
    assert "r<1" not in found.components.loc["c"].index


@pytest.mark.parametrize("within", ["shared", "per_item"])
def test_an_r_of_1_stays_1_while_the_strengths_vary(within):
    model = bp.Correlation("c", 4, within=within, common=False)
    results = [bp.population(people(1, seed=seed), model) for seed in range(12)]
    table = pd.DataFrame([found.components.loc["c", "r"] for found in results])
    assert table["mean"].mean() == pytest.approx(1, abs=0.01)
    assert (table["eti95_upper"] == 1).sum() >= 10
    assert {words(found)["r<1"] for found in results} == {"absent", "undecided"}


def test_the_errors_of_the_readouts_follow_from_disjoint_pairs_of_runs():
    rng, data = np.random.default_rng(0), bp.Dataset(**samples.arrays(0, samples.TRUTH, 5, 7))
    L = np.array([samples.semidefinite(rng, 4) for _ in range(3)])
    found = Reduction(Study.of(data), "none", readouts=L[None, None])(0, data.Y[None])
    runs = data.Y.reshape(5, 4, -1)
    h = np.einsum("mip,kij,njp->kmn", runs, L, runs) / 7
    disjoint = np.mean(
        [np.outer(h[:, m, n], h[:, p, q]) for m, n, p, q in permutations(range(5), 4)], 0
    )
    estimates = np.tensordot(L, found.G[0])
    assert_allclose(found.errors[0, 0], np.outer(estimates, estimates) - disjoint)


def test_unbalanced_runs_do_not_make_r_less_than_1():
    rng, data = np.random.default_rng(0), []
    for each in people(1, 30, signal=30, runs=8):
        kept = rng.random(64) > 0.2
        design = {"condition": np.tile(range(8), 8)[kept], "run": np.repeat(range(8), 8)[kept]}
        data.append(bp.Dataset(each.Y[kept], **design))
    assert words(bp.population(data, MODEL))["r<1"] != "present"


def test_three_runs_cannot_test_r_against_1():
    found = bp.population(people(0.7, runs=3), MODEL)
    assert words(found).tolist() == ["present", "undecided"]
    assert "takes four runs" in " ".join(found.notes)


@pytest.mark.parametrize("ratio", [1 / 4, 16])
def test_each_group_has_its_own_denominator(ratio):
    first, second = people(0.5, 12, spread=0.3), people(0.9, 12, ratio, 0.3, seed=1)
    found = bp.population(first + second, MODEL, predictors={"g": ["a"] * 12 + ["b"] * 12})
    alone = [bp.population(x, MODEL).components.loc[("c", "r"), "mean"] for x in (first, second)]
    assert_allclose(found.groups.loc[("c", "r", "g"), "mean"], alone, atol=0.003)
    effect = found.effects.loc["c", "r", "g: b"]
    assert effect["mean"] == pytest.approx(alone[1] - alone[0], abs=0.003)
    assert effect["eti95_lower"] < 0.4 < effect["eti95_upper"]


def test_a_covariate_that_only_scales_the_signal_has_no_effect_on_r():
    x = np.linspace(-1.5, 1.5, 24)
    data = [people(0.6, 1, np.exp(each), 0, seed=s)[0] for s, each in enumerate(x)]
    effect = bp.population(data, MODEL, predictors={"x": x}).effects.loc["c", "r", "x"]
    assert -0.05 < effect["eti95_lower"] < 0 < effect["eti95_upper"] < 0.05


def test_an_effect_on_r_is_withheld_if_a_group_has_no_signal():
    data = people(0.5, 14, spread=0.2) + people(0.5, 6, 0.0, seed=1)
    with pytest.warns(UserWarning, match="effects on 'r' are withheld"):
        found = bp.population(data, MODEL, predictors={"g": [0] * 14 + [1] * 6})
    assert found.effects.loc["c", "r", "g"].isna().all()
    assert found.components.loc[("c", "r"), "mean"] == pytest.approx(0.5, abs=0.06)


def test_two_sets_are_picked_from_more_conditions():
    data = people(0.6, extra=2)
    picked = [each.select(conditions=range(8)) for each in data]
    expected = bp.population(picked, MODEL)
    pd.testing.assert_frame_equal(bp.population(data, MODEL).components, expected.components)
    assert_allclose(bp.fit(data[:2], MODEL).loglik, bp.fit(picked[:2], MODEL).loglik)
    assert_allclose(*(bp.profile_correlation(x[0], MODEL, r=[0.5]) for x in (data, picked)))
    both = [MODEL, bp.Fixed("all", np.eye(10))]
    found = bp.population(data, both)
    assert_allclose(found.weights["c"], expected.weights["c"])
    assert found.explained["mean"].isna().tolist() == [True, False]
    assert "only some of the conditions" in found.notes[0]
    with pytest.raises(ValueError, match=r"8, 9 is in neither set.*select"):
        bp.fit(data, both)


def test_r_over_time_is_that_of_each_time():
    design = {"condition": np.tile(range(8), 6), "run": np.repeat(range(6), 8)}
    pairs = zip(people(0.7), people(-0.7, seed=1), strict=True)
    epochs = [bp.Epochs(np.stack([a.Y, b.Y], -1), times=[0, 1], **design) for a, b in pairs]
    found = bp.timecourse(epochs, MODEL).verdicts.xs(1, level="time")
    expected = bp.population([each.at(1) for each in epochs], MODEL).verdicts
    pd.testing.assert_frame_equal(found[["verdict", "log_bf"]], expected[["verdict", "log_bf"]])
