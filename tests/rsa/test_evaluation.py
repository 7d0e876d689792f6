from itertools import permutations

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.spatial.distance import squareform

import bayespcm as bp
from bayespcm import rsa
from bayespcm.rsa.measures import METHODS
from case_studies.rsa_generalisation import rates, study
from tests import samples
from tests.io.results import assert_same
from tests.rsa import dense

DATA, MODELS = study(np.random.default_rng(0), stimuli=8, subjects=5)
OVER = ["subjects", "conditions", "both"]


def frame(vector):
    names = list("abcdefgh")
    return pd.DataFrame(squareform(vector), names, names)


def test_standard_errors_equal_those_of_three_explicit_bootstraps():
    rng, S, K, draws = np.random.default_rng(1), 10, 12, 3000
    data, models = study(rng, K, S, spread=0.6, noise=2.5)
    pair = {name: models[name] for name in ("first", "second")}
    matrices = np.array([squareform(v) for v in [*data, *pair.values()]])

    def difference(subjects, conditions):
        i, j = (conditions[k] for k in np.triu_indices(K, 1))
        r = np.corrcoef(matrices[:, i[i != j], j[i != j]])
        return np.mean([r[s, -2] - r[s, -1] for s in subjects])

    def variance(new_subjects, new_conditions):
        def draw(n, new):
            return rng.integers(n, size=n) if new else np.arange(n)

        found = [difference(draw(S, new_subjects), draw(K, new_conditions)) for _ in range(draws)]
        return np.var(found)

    s, c, b = variance(True, False), variance(False, True), variance(True, True)
    f_S, f_K = S / (S - 1), K / (K - 1)
    corrected = f_S * s + f_K * c - f_S * f_K * (b - s - c)
    assert 1.2 * max(f_S * s, f_K * c) < corrected < b / 1.2  # so no bound could pass for it
    for over, expected in zip(OVER, [f_S * s, f_K * c, corrected], strict=True):
        found = rsa.evaluate(data, pair, method="pearson", over=over, bootstraps=draws)
        assert_allclose(found.differences["se"], np.sqrt(expected), rtol=0.06)


@pytest.mark.parametrize("method", METHODS)
def test_over_subjects_is_the_paired_t_test_of_compare(method):
    found = rsa.evaluate(DATA, MODELS, method=method, over="subjects", prob=0.8)
    scores = rsa.similarity(DATA, MODELS, method=method)
    pd.testing.assert_frame_equal(found.similarity, scores)
    expected, shared = rsa.compare(scores, null="weak", prob=0.8).table, ["mean", "se", "lower"]
    assert_allclose(found.table[shared], expected[shared])
    assert_allclose(
        found.differences.xs("weak", level="other")[["mean", "lower", "upper", "t", "p"]],
        expected.drop("weak")[["gain", "gain_lower", "gain_upper", "t", "p_t"]],
    )
    assert_allclose(found.upper_ceiling, rsa.noise_ceiling(DATA, method=method)["upper_ceiling"])
    if "cosine" not in method and method != "cka":
        assert_allclose(found.table["p"], stats.ttest_1samp(scores, 0).pvalue)


@pytest.mark.parametrize("method", METHODS)
def test_chance_is_the_mean_over_all_shuffles(method):
    data, models = study(np.random.default_rng(0), stimuli=5, subjects=2)
    D = squareform(models["first"])
    shuffles = {order: D[np.ix_(order, order)] for order in permutations(range(5))}
    expected = rsa.similarity(data, shuffles, method=method).to_numpy().mean()
    assert_allclose(
        rsa.evaluate(data, {"m": D}, method=method).table["chance"], expected, atol=1e-12
    )


@given(st.integers(0, 10**6), st.integers(5, 9), st.integers(2, 6), st.sampled_from(METHODS))
def test_properties(seed, K, S, method):
    rng = np.random.default_rng(seed)
    data, models = study(rng, K, S)
    options = {"method": method, "bootstraps": 50, "seed": seed}
    found = {over: rsa.evaluate(data, models, over=over, **options) for over in OVER}
    assert [each.dof for each in found.values()] == [S - 1, K - 1, min(S, K) - 1]
    both, differences = found["both"], found["both"].differences
    for each in found.values():
        assert (each.table["se"] <= both.table["se"]).all()
        assert (each.differences["p"] <= differences["p"]).all()
    excludes = (differences["lower"] > 0) | (differences["upper"] < 0)
    assert_array_equal(excludes, differences["p"] < 0.05)
    mirrored = differences.swaplevel().loc[differences.index]
    assert_allclose(mirrored[["mean", "lower"]], -differences[["mean", "upper"]])
    # Neither the order of subjects and models matters, nor their units.
    scaled = {name: 2.0**20 * models[name] for name in reversed(models)}
    again = rsa.evaluate([d * 2.0 ** -rng.integers(40) for d in data[::-1]], scaled, **options)
    assert_allclose(again.table.loc[both.table.index], both.table, atol=1e-8)


def test_equal_models_are_not_told_apart_and_a_better_one_is():
    found = rates(100, "whitened_cosine", stimuli=20, subjects=20)
    assert found["equal, over subjects"] > 0.3
    assert max(found["equal"], found["absent"]) <= 0.08
    assert found["power"] > 0.7
    assert min(found["covers mean"], found["covers difference"]) >= 0.9


@pytest.mark.parametrize("method", METHODS)
def test_identical_models_and_constant_rdms(method):
    flat = np.full(28, 0.1)
    models = {"a": MODELS["first"], "same": 3.3 * MODELS["first"], "flat": flat, "zero": 0 * flat}
    found = rsa.evaluate([*DATA, flat, 0 * flat], models, method=method, bootstraps=50)
    assert np.isfinite(found.table).all(axis=None)
    assert np.isfinite(found.differences).all(axis=None)
    assert found.differences.loc[("a", "same")].tolist() == [0, 0, 0, 0, 0, 1]
    assert found.table.loc[["flat", "zero"], "p"].tolist() == [1, 1]


def test_labels_are_matched_and_inputs_kept():
    rng, stack = np.random.default_rng(0), np.array(DATA)
    stack.flags.writeable = False
    data = {s: frame(d).sample(frac=1, random_state=rng) for s, d in enumerate(DATA)}
    models = {name: frame(m).iloc[::-1, ::-1] for name, m in MODELS.items()}
    assert_allclose(rsa.evaluate(data, models).table, rsa.evaluate(stack, MODELS).table)


def test_datasets_distances_and_fixed_models():
    data, models = samples.datasets(samples.study()), samples.models()[:2]
    found, same = (rsa.evaluate(d, models, over="subjects") for d in (data, rsa.distances(data)))
    pd.testing.assert_frame_equal(found.table, same.table)
    assert_allclose(found.table["mean"], rsa.similarity(data, models).mean())


@pytest.mark.parametrize("method", METHODS)
def test_subjects_that_lack_conditions(method, monkeypatch):
    counts = np.random.default_rng(0).multinomial(8, [1 / 8] * 8, 20)
    monkeypatch.setattr("bayespcm.rsa.evaluation._draw_conditions", lambda *_: counts)
    kept, model = [range(8), range(2, 8), (0, 1, 3, 4, 7)], MODELS["first"]
    data = [frame(d).iloc[list(own), list(own)] for d, own in zip(DATA, kept, strict=False)]
    found = rsa.evaluate(data, {"m": frame(model)}, method=method, over="conditions")
    scores = [
        [
            dense.resampled_score(d, model, np.repeat(own, sample[list(own)]), method)
            for d, own in zip(DATA, kept, strict=False)
        ]
        for sample in counts
    ]
    assert_allclose(found.table["se"] ** 2, np.mean(scores, axis=1).var(ddof=1) * 8 / 7)
    assert found.lower_ceiling is None


def test_one_subject():
    found = rsa.evaluate(DATA[0], MODELS, over="conditions")
    assert (found.dof, found.upper_ceiling) == (7, None)
    assert (found.table["se"] > 0).all()
    assert "of 1 subject, " in repr(found)
    for over in ("subjects", "both"):
        with pytest.raises(ValueError, match=r"only one.*over='conditions'"):
            rsa.evaluate(DATA[0], MODELS, over=over)


def test_the_seed_decides():
    first, same, other = (rsa.evaluate(DATA, MODELS, seed=seed) for seed in (0, 0, 1))
    assert_array_equal(first.table, same.table)
    assert (first.table["se"] != other.table["se"]).all()
    assert rsa.evaluate(DATA, MODELS, seed=np.random.default_rng(0)).seed is None


@pytest.mark.parametrize("names", [["only"], [("a", 1), 2, "c"]])
def test_any_names_print_and_are_saved(names, tmp_path):
    found = rsa.evaluate(DATA, dict(zip(names, MODELS.values(), strict=False)))
    assert "new subjects and new conditions" in repr(found)
    assert ("Differences" in repr(found)) == (len(names) > 1)
    assert list(found.differences.index) == list(permutations(names, 2))
    bp.io.save(found, tmp_path / "a.nc")
    assert_same(bp.io.load(tmp_path / "a.nc"), found)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"over": "stimuli"}, "Choose one of 'subjects', 'conditions', 'both'"),
        ({"method": "corr"}, "method='corr' is not known"),
        ({"prob": 95}, "between 0 and 1"),
        ({"bootstraps": 0}, "at least 20"),
        ({"models": {"both": MODELS}}, "rsa.crossvalidate"),
        (
            {"rdms": [np.arange(6.0)] * 2, "models": {"m": np.ones(6)}},
            "has 4 conditions.*'subjects'",
        ),
    ],
)
def test_bad_input(change, message):
    with pytest.raises(ValueError, match=message):
        rsa.evaluate(**{"rdms": DATA, "models": MODELS} | change)
