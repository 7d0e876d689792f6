"""Many stimuli: sums over pairs of rows against the whole G, and the jackknife by brute force."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import bayespcm as bp
from bayespcm.data.study import Study
from bayespcm.models.base import in_sets
from bayespcm.populations import pairs

SIZE = 30
RNG = np.random.default_rng(0)
SETS = {
    "a": RNG.normal(1, 1, size=(SIZE, 3)),
    "b": RNG.normal(size=(SIZE, 4)),
    "wide": RNG.normal(size=(SIZE, 45)) / 5,
}
MODEL = bp.Component.from_features("m", SETS, each=True)
TRUTH = [0.2, 0, 0.1, 0.3]


def uneven(seed, people=1, most=3, runs=4, channels=40, model=MODEL, truth=TRUTH, size=SIZE):
    rng, data = np.random.default_rng(seed), []
    for _ in range(people):
        condition = rng.permutation(np.repeat(range(size), rng.integers(1, most + 1, size)))
        design = {"condition": condition, "run": rng.integers(runs, size=len(condition))}
        data += bp.simulate(model, truth, **design, n_channels=channels, run_variance=2, seed=rng)
    return data


@given(st.integers(0, 99), st.integers(2, 9), st.booleans(), st.sampled_from([3, SIZE]))
def test_sums_are_those_of_the_written_out_kernels(seed, runs, nuisance, n_folds):
    (data,), rng = uneven(seed, runs=runs), np.random.default_rng(seed)
    codes, run = data.design.argmax(axis=1), data._run_codes
    extra = rng.normal(size=(len(run), int(nuisance)))
    data = bp.Dataset(data.Y, condition=codes, run=run, nuisance=extra if nuisance else None)
    sets, folds = in_sets(Study.of(data), [MODEL]).sets, np.arange(SIZE) % n_folds
    found = pairs.Rows(data, data.Y, sets, "fixed").sums(np.arange(SIZE), folds)[0]
    X = np.hstack([(run == r)[:, None] * np.c_[np.ones(len(run)), extra] for r in set(run)])
    H, apart = np.eye(len(run)) - X @ np.linalg.pinv(X), run[:, None] != run
    blocks = [data.design, *(F[codes] for F in SETS.values()), data.Y / np.sqrt(40)]
    K = np.array([H @ B @ B.T @ H * apart for B in blocks])
    assert_allclose(
        found[0][np.ix_([0, 1, 2, 3, -1], range(4))],
        np.tensordot(K, K[:4], ((1, 2), (1, 2))),
        atol=1e-7,
    )
    K = K[1:, folds[codes] != 1][..., folds[codes] != 1]
    assert_allclose(
        found[2][np.ix_([1, 2, 3, -1], range(1, 4))],
        np.tensordot(K, K[:3], ((1, 2), (1, 2))),
        atol=1e-7,
    )


@pytest.mark.parametrize("run_effect", ["fixed", "none"])
def test_a_balanced_study_gets_the_answers_of_its_whole_G(run_effect, monkeypatch):
    design = {"condition": np.tile(range(SIZE), 4), "run": np.repeat(range(4), SIZE)}
    data = bp.simulate(MODEL, TRUTH, **design, n_subjects=8, spread=0.4, seed=0)
    models = [MODEL, bp.Fixed("a", SETS["a"] @ SETS["a"].T), bp.Free("ceiling")]
    options = {"predictors": {"group": list("abababab")}, "run_effect": run_effect}
    dense = bp.population(data, models, **options)
    monkeypatch.setattr("bayespcm.populations.population.MANY_CONDITIONS", 20)
    monkeypatch.setattr("bayespcm.populations.population.Questions", None)
    small = bp.population(data, models, **options)
    for name in (
        "signal",
        "components",
        "effects",
        "weights",
        "groups",
        "fractions",
        "unique",
        "geometry_effects",
    ):
        pd.testing.assert_frame_equal(getattr(small, name), getattr(dense, name), atol=1e-8)
    assert_allclose(small.explained["mean"], dense.explained["mean"])
    assert_allclose(small.explained, dense.explained, atol=0.03)
    assert_allclose(small.verdicts["p_shuffled"], dense.verdicts["p_shuffled"], atol=0.1)


def test_fractions_and_unique_shares_mean_what_they_say():
    design = {"condition": np.tile(range(SIZE), 4), "run": np.repeat(range(4), SIZE)}
    data = bp.simulate(MODEL, TRUTH, **design, n_subjects=6, exact=True, noise=0.01, seed=0)
    H, matrices = np.eye(SIZE) - 1 / SIZE, [*(F @ F.T for F in SETS.values()), np.eye(SIZE)]
    parts = np.array([w * np.trace(H @ G) for w, G in zip(TRUTH, matrices, strict=True)])
    rest = bp.Component.from_features("rest", {"wide": SETS["wide"]}, each=True)
    found = bp.population(
        data,
        [
            bp.Component.from_features("m", {"a": 150 * SETS["a"], "wide": SETS["wide"]}),
            rest,
            bp.Fixed("each", np.eye(SIZE)),
        ],
    )
    assert_allclose(found.fractions.loc["m", "mean"], (parts / parts.sum())[[0, 2, 3]], atol=0.01)
    shares = found.explained["mean"]
    assert_allclose(found.unique.loc[("m", "a"), "mean"], 1 - shares["rest"], atol=0.005)
    assert_allclose(found.identity["mean"], shares["each"], atol=0.005)


def test_one_person_has_conclusions_and_a_true_share():
    rng, size = np.random.default_rng(1), 600
    sets = {name: rng.normal(size=(size, 6)) / 2 for name in ("true", "random")}
    model = bp.Component.from_features("m", sets, each=True)
    (data,) = uneven(0, runs=8, channels=300, model=model, truth=[0.3, 0, 0.2], size=size)
    found = bp.population(data, model, over="conditions")
    assert found.verdicts["verdict"].tolist() == ["present", "present", "absent", "present"]
    assert_allclose(found.explained["mean"], 1, atol=0.1)
    assert not found.notes
    tiny = bp.Dataset(1e-13 * data.Y, condition=data.design.argmax(axis=1), run=data._run_codes)
    assert_allclose(
        bp.population(tiny, model, over="conditions").fractions, found.fractions, atol=1e-4
    )


def test_people_may_see_different_stimuli_once_each():
    rng = np.random.default_rng(0)
    model = bp.Component.from_features("m", {k: rng.normal(size=(600, 5)) for k in "ab"})
    (whole,) = bp.simulate(
        model, [0.2, 0], condition=range(600), run=np.arange(600) // 6 % 5, seed=0
    )
    data = [whole.select(conditions=range(k, 600, 6)) for k in range(6)]
    found = bp.population(data, model, over="both")
    assert list(found.components.index.get_level_values(1)) == ["a", "b"]
    assert_allclose(found.components["mean"], [0.2, 0], atol=0.04)
    assert found.verdicts["verdict"].tolist() == ["undecided", "present", "undecided"]
    assert "No stimulus is shown in two runs" in found.notes[0]
    assert "they need people who saw the same stimuli" in found.notes[1]


def test_stimuli_that_are_alike_count_once_if_grouped():
    rng = np.random.default_rng(0)
    F, own = (np.repeat(rng.normal(size=(25, width)), 8, axis=0) for width in (4, 50))
    design = {"condition": np.tile(range(200), 4), "run": np.repeat(range(4), 200)}
    data = bp.simulate(bp.Component.from_features("own", {"own": own}), [0.02], **design, seed=0)
    model, scenes = bp.Component.from_features("m", {"F": F}), {k: k // 8 for k in range(200)}
    naive, grouped = (
        bp.population(data, model, over="conditions", stimulus_groups=groups).components.iloc[0]
        for groups in (None, scenes)
    )
    assert naive["log_bf"] > 3 > grouped["log_bf"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"over": "both"}, "at least two people"),
        ({"stimulus_groups": [0, 1] * 15}, "takes 20 independent ones, and there are 2"),
        ({"stimulus_groups": {0: 1}}, "lacks the condition 1"),
        ({"over": "subjects", "stimulus_groups": range(SIZE)}, "for a claim about new stimuli"),
        ({"models": bp.Correlation("r", 15)}, "not a Fixed or Component model"),
        ({"data": uneven(0, runs=1)}, "number of the repeat will do"),
    ],
)
def test_mistakes_are_named(change, message):
    with pytest.raises(ValueError, match=message):
        bp.population(**{"data": uneven(0), "models": MODEL, "over": "conditions"} | change)
