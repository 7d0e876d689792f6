import warnings
from itertools import permutations

import arviz as az
import numpy as np
import nutpie
import pandas as pd
import pymc as pm
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import optimize, stats

import bayespcm as bp
from tests import samples
from tests.samples import HALVES, LINE, PAIRS, TRUTH

BOTH = bp.Component("both", {"line": LINE, "pairs": PAIRS})
MODELS = [bp.Fixed("line", LINE), BOTH]
H = np.eye(4) - 1 / 4
BOUNDS = ["eti95_lower", "eti95_upper"]


def people(G=TRUTH, count=12, seed=0, channels=150):
    scales = np.random.default_rng(seed).uniform(0.5, 1.5, count)
    many = [samples.arrays(100 * seed + s, x * G, 5, channels) for s, x in enumerate(scales)]
    return [bp.Dataset(**each) for each in many]


def noise_free(G, seed, design="balanced"):
    """A dataset whose patterns have exactly this second moment."""
    each, rng = samples.coupled(seed, G, design), np.random.default_rng(seed)
    values, vectors = np.linalg.eigh(G)
    U = vectors * np.sqrt(values.clip(0)) @ np.linalg.qr(rng.normal(size=(40, 4)))[0].T * 40**0.5
    Z = each["design"] if "design" in each else np.eye(4)[each["condition"]]
    return bp.Dataset(**each | {"Y": Z @ U})


DATA = people()


def test_weights_are_the_regression_of_each_crossvalidated_G():
    found = bp.population(DATA, MODELS, prob=0.9)
    G = bp.crossvalidated_G(DATA).values
    X = np.array([(H @ M @ H).ravel() for M in (LINE, PAIRS, np.eye(4))]).T
    expected = np.linalg.lstsq(X, G.reshape(12, -1).T)[0].T
    assert_allclose(found.weights["both"], expected)
    assert list(found.components.loc["both"].index) == ["line", "pairs", "each"]
    interval = stats.ttest_1samp(expected, 0).confidence_interval(0.9)
    assert_allclose(found.components.loc["both", ["eti90_lower", "eti90_upper"]].T, interval)
    assert found.signal["mean"].item() == pytest.approx(np.trace(G.mean(axis=0)) / 3)
    assert_allclose(found.sensitivity.loc["component", 1.0], found.components["log_bf"])
    assert (found.sensitivity.loc["signal"].diff(axis=1).iloc[0, 1:] > 0).all()


@pytest.mark.parametrize("design", samples.DESIGNS)
@pytest.mark.parametrize("run_effect", samples.RUN_EFFECTS)
def test_every_design_gives_exact_answers_without_noise(design, run_effect):
    data = [noise_free((1 + s / 5) * TRUTH, s, design) for s in range(6)]
    found = bp.population(data, MODELS, run_effect=run_effect)
    table = found.components.loc["both"]
    assert_allclose(table["mean"], [0.9, 0.45, 0, 0][: len(table)], atol=1e-9)
    assert (table["log_bf"] > 3).tolist() == [True, True, False, False][: len(table)]
    assert ("common" in table.index) == (run_effect != "fixed" or design == "encoding")
    assert_allclose(found.explained.loc["both"], 1)


def test_subjects_may_lack_conditions_and_have_matrices_of_their_own():
    rng = np.random.default_rng(0)
    own = [samples.semidefinite(rng, 4) for _ in range(8)]
    data = [noise_free(G + 0.5 * np.eye(4), s) for s, G in enumerate(own)]
    for s, gone in [(0, [3]), (1, [0, 1])]:
        kept = ~np.isin(np.tile(range(4), 6), gone)
        design = {"condition": np.tile(range(4), 6)[kept], "run": np.repeat(range(6), 4)[kept]}
        data[s] = bp.Dataset(data[s].Y[kept], **design)
    found = bp.population(data, bp.Component("m", {"own": own, "one": np.eye(4)}))
    assert found.weights.isna().all(axis=1).tolist() == [False, True] + [False] * 6
    assert_allclose(found.components["mean"], [1, 0.5])
    assert_allclose(found.explained, 1)


def test_posterior_equals_nuts_on_the_same_model():
    group = np.repeat([0.0, 1], 6)
    found = bp.population(DATA, BOTH, predictors={"group": group})
    with pm.Model() as model:
        weight, effect = pm.Flat("weight"), pm.Flat("effect")
        spread = pm.math.exp(pm.Flat("log_spread"))
        observed = found.weights["both", "pairs"].to_numpy()
        pm.Normal("subjects", weight + effect * (group - 0.5), spread, observed=observed)
    options = {"draws": 5000, "chains": 4, "seed": 0, "progress_bar": False}
    nuts = nutpie.sample(nutpie.compile_pymc_model(model), **options)["posterior"]
    ours = found.posterior["posterior"]
    for name, row, draws in [
        (
            "weight",
            found.components.loc["both", "pairs"],
            ours["weight"].sel(component="both: pairs"),
        ),
        ("effect", found.effects.loc["both", "pairs", "group"], ours["effect"][..., 1]),
    ]:
        expected, sd = np.quantile(nuts[name], [0.5, 0.025, 0.975]), nuts[name].std().item()
        assert_allclose(row[["mean", *BOUNDS]], expected, atol=0.12 * sd)
        assert_allclose(np.quantile(draws, [0.5, 0.025, 0.975]), expected, atol=0.2 * sd)


def test_posterior_opens_in_arviz_and_keeps_the_weights_correlation():
    found = bp.population(DATA, MODELS)
    assert len(az.summary(found.posterior)) == 1 + 5 + 2
    assert "weight[both: line]" in bp.summarize(found.posterior).index
    draws = found.draws["weight"].values.reshape(4000, -1)
    assert_allclose(np.corrcoef(draws.T), found.weights.corr(), atol=0.06)


def test_shares_equal_sums_over_pairs_of_different_people():
    person = [0, 0, 0, 1, 1, *range(2, 9)]
    apart = np.outer([1, -1, 0, 0], [1, -1, 0, 0])
    matrices = {"line": LINE, "halves": HALVES, "apart": apart, "last": apart[::-1, ::-1]}
    found = bp.population(DATA, [bp.Component("m", matrices), MODELS[0]], person=person)
    total = [np.square(H @ d.Y.reshape(5, 4, -1)).mean() * 4 / 3 for d in DATA]
    y = pd.DataFrame(bp.crossvalidated_G(DATA).values.reshape(12, -1)).div(total, axis=0)
    y = y.groupby(np.array(person)).mean().to_numpy()
    for name, parts in [("m", matrices.values()), ("line", [LINE])]:
        X = np.array([(H @ M @ H).ravel() for M in parts]).T
        X = X[:, optimize.nnls(X, y.mean(axis=0))[0] > 0]
        fitted = y @ X @ np.linalg.pinv(X)
        pairs = [(fitted[p] @ fitted[q], y[p] @ y[q]) for p, q in permutations(range(9), 2)]
        assert found.explained.loc[name, "mean"] == pytest.approx(np.divide(*np.sum(pairs, axis=0)))
    gap = found.differences.loc["m", "line"]
    assert gap["mean"] == pytest.approx(-found.explained["mean"].diff().iloc[1])
    assert_allclose(found.differences.loc["line", "m"], -gap.iloc[[0, 2, 1]])


def test_a_negative_weight_explains_nothing_and_shows_no_absence():
    other = np.outer([1, -1, 1, -1], [1, -1, 1, -1]) / 4
    models = [bp.Component("m", {"other": other, "one": np.eye(4)}), bp.Fixed("one", np.eye(4))]
    found = bp.population(people(2 * HALVES), models)
    assert found.differences.loc["m", "one"].tolist() == [0, 0, 0]
    assert found.doubtful == (("m", "other"),)
    assert "clearly negative" in repr(found)
    assert "absent" not in repr(found)


def test_feature_and_nonlinear_models_of_a_sum_get_the_share_of_the_sum():
    def summed(theta):
        parts = np.exp(theta)[:, None, None] * [LINE, PAIRS]
        return parts.sum(axis=0), parts

    roots = [np.linalg.cholesky(M + 1e-12 * np.eye(4)) for M in (LINE, PAIRS)]
    sets = {h: np.kron(np.eye(2)[h], root) for h, root in enumerate(roots)}
    models = [BOTH, bp.Feature("f", sets), bp.Nonlinear("n", summed, [0, 0]), bp.Free("free")]
    found = bp.population(people(TRUTH + 0.3 * HALVES, 10), models)
    assert_allclose(found.explained.loc[["f", "n"], "mean"], found.explained.iloc[0, 0], atol=1e-4)
    assert_allclose(found.explained.loc[["f", "n"]], found.explained.loc[["both"] * 2], atol=0.01)
    assert_allclose(found.explained.loc["free"], 1)
    assert set(found.components.index.get_level_values("model")) == {"both"}


def test_a_flexible_nonlinear_model_gains_nothing_from_noise():
    def any_G(theta):
        A = theta.reshape(4, 4)
        slopes = np.eye(16).reshape(16, 4, 4) @ A.T
        return A @ A.T, slopes + slopes.mT

    models = [bp.Nonlinear("any", any_G, np.eye(4).ravel()), bp.Fixed("true", TRUTH)]
    found = bp.population(people(channels=15), models)
    assert found.explained.loc["any", "mean"] == pytest.approx(1, abs=1e-3)
    assert found.differences.loc[("any", "true"), "eti95_lower"] < 0


def test_held_weights_keep_only_their_ratio():
    parts = {"line": LINE, "pairs": PAIRS, "halves": HALVES}
    held = bp.Component("held", parts, hold={"line": 2.0, "pairs": 1.0, "halves": 0.0})
    found = bp.population(DATA, [held, bp.Fixed("sum", 2 * LINE + PAIRS)])
    assert list(found.weights["held"]) == ["line+pairs", "each"]
    assert_allclose(found.weights["held"], found.weights["sum"])


def correlated(r, weak=0.3, seed=0, count=12):
    G = np.kron([[1, r * weak**0.5], [r * weak**0.5, weak]], np.eye(3))
    return people(G + np.kron(np.eye(2), np.ones((3, 3))), count, seed, 300)


def test_the_r_of_a_correlation_model():
    models = [bp.Correlation("c", 3), bp.Correlation("zero", 3, r=0.0)]
    found = bp.population(correlated(0.6), models)
    assert list(found.weights["c"]) == ["variance_1", "variance_2", "common", "r"]
    assert "r" not in found.weights["zero"]
    row = found.components.loc["c", "r"]
    assert 0.5 < row["eti95_lower"] < 0.6 < row["eti95_upper"] < 0.7
    assert found.explained.loc["c", "mean"] == pytest.approx(1, abs=0.01)
    assert found.differences.loc[("c", "zero"), "eti95_lower"] > 0
    negative = bp.population(correlated(-1), models[0]).components.loc["c", "r"]
    assert (negative["eti95_lower"], negative["log_bf"] > 3) == (-1, True)


def test_groups_that_differ_in_r():
    data = [*correlated(0.2, count=8), *correlated(0.7, seed=1, count=8)]
    found = bp.population(data, bp.Correlation("c", 3), predictors={"g": ["a"] * 8 + ["b"] * 8})
    row = found.effects.loc["c", "r", "g: b"]
    assert 0.3 < row["eti95_lower"] < 0.5 < row["eti95_upper"] < 0.7


def test_r_is_withheld_if_one_set_has_no_signal():
    with pytest.warns(UserWarning, match="'r' is withheld"):
        found = bp.population(correlated(0, weak=0), bp.Correlation("c", 3))
    assert found.components.loc[("c", "r"), ["mean", *BOUNDS]].isna().all()


def test_predictors_and_people_are_matched_by_name():
    names = [f"subject_{s + 1}" for s in range(12)]
    table = pd.DataFrame({"age": np.arange(12.0) ** 2, "who": list("abcdef") * 2}, names)
    expected = bp.population(
        DATA, BOTH, predictors={"age": table["age"].tolist()}, person=[*table["who"]]
    )
    found = bp.population(DATA, BOTH, predictors=table[::-1][["age"]], person=table["who"][::-1])
    pd.testing.assert_frame_equal(found.effects, expected.effects)
    assert found.n_people == 6
    per_month = bp.population(DATA, BOTH, predictors=12 * table[["age"]], person=table["who"])
    assert_allclose(per_month.effects, expected.effects / [12, 12, 12, 1])


@given(st.sampled_from([1e-13, 1e6]), st.sampled_from([1e-6, 1e6]), st.permutations(range(12)))
def test_units_and_order_change_no_conclusion(unit, size, order):
    design = {"condition": np.tile(range(4), 5), "run": np.repeat(range(5), 4)}
    data = [bp.Dataset(unit * DATA[s].Y, **design) for s in order]
    scaled = bp.Component("both", {"line": size * LINE, "pairs": PAIRS})
    found, expected = bp.population(data, scaled), bp.population(DATA, BOTH)
    assert_allclose(found.components["log_bf"], expected.components["log_bf"], atol=1e-7)
    assert_allclose(found.explained["mean"], expected.explained["mean"])


def test_noise_has_no_shares():
    noise = [bp.Dataset(**samples.coupled(s, np.zeros((4, 4)), channels=200)) for s in range(12)]
    with pytest.warns(UserWarning, match="shares are withheld, because the data show no signal"):
        found = bp.population(noise, [bp.Fixed("halves", HALVES), BOTH])
    assert found.explained.isna().all(axis=None)
    assert found.differences.isna().all(axis=None)
    assert max(found.signal["log_bf"].item(), found.components["log_bf"].max()) < 1
    assert "explained" not in found.draws
    with pytest.raises(ValueError, match="withheld"):
        bp.plot.shares(found)


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (2 * PAIRS, "weight of 'pairs', 'other' is withheld"),
        (np.ones((4, 4)), "weight of 'other' is withheld"),
        (PAIRS + 1e-3 * HALVES, "cannot separate 'pairs', 'other'"),
    ],
)
def test_collinear_components_are_named_and_spare_the_rest(other, message):
    model = bp.Component("m", {"line": LINE, "pairs": PAIRS, "other": other})
    with pytest.warns(UserWarning, match=message):
        found = bp.population(DATA, model)
    assert ("m", "other") in found.doubtful
    assert found.weights["m", "line"].notna().all()
    assert found.explained["mean"].item() == pytest.approx(1, abs=0.02)


def test_few_people_are_said_to_be_few():
    with pytest.warns(UserWarning, match="3 people are too few for strong evidence"):
        bp.population(DATA[:3], MODELS[0])
    assert "what is truly absent will often stay undecided" in repr(
        bp.population(DATA[:6], MODELS[0])
    )
    assert bp.population(DATA, MODELS[0]).notes == ()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"person": [1] * 12}, "at least two people"),
        ({"person": [1, 2]}, "have 2 rows, but there are 12 datasets"),
        ({"person": [None, *range(11)]}, "missing for subject 'subject_1'"),
        ({"predictors": {"age": [np.nan, *range(11)]}}, "Fill it in for subject 'subject_1'"),
        ({"predictors": {"age": 3}}, "do not form a table"),
        ({"predictors": {"id": list("abcdefghijkl")}}, "leave nothing from which to measure"),
        ({"prob": 95}, "between 0 and 1"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        bp.population(DATA, BOTH, **options)


def test_figures_show_the_tables():
    found = bp.population(DATA, MODELS)
    ax = bp.plot.weights(found, model="both", ax=Figure().subplots())
    assert_allclose(ax.collections[0].get_offsets()[:, 0], found.weights["both"].to_numpy().ravel())
    assert_allclose(ax.lines[1].get_xdata(), found.components.loc["both", "mean"])
    assert len(bp.plot.weights(found, ax=Figure().subplots()).get_yticks()) == 5
    ax = bp.plot.shares(found, ax=Figure().subplots())
    assert_allclose(
        np.array(ax.collections[0].get_segments())[..., 0], 100 * found.explained[BOUNDS]
    )
    with pytest.raises(ValueError, match="no weights to draw for 'lime'"):
        bp.plot.weights(found, model="lime")


def test_real_studies_and_their_noise(finger, real_data):
    data, models = finger
    found = bp.population(data, models)
    assert found.components.loc[("usage", "usage"), "log_bf"] > 3
    assert found.differences.loc[("usage", "muscle"), "eti95_lower"] > 0
    hands = bp.io.read_datasets(real_data("pcm/data_recipe_correlation.mat"))
    terms = bp.factorial({"hand": np.repeat([0, 1], 5), "finger": np.tile(range(5), 2)})
    model = bp.Component("m", {name: G.to_numpy() for name, G in terms.items()})
    assert (bp.population(hands, model).components["log_bf"] > 3).all()
    design = {"condition": np.tile(range(10), 4), "run": np.repeat(range(4), 10)}
    rng, false = np.random.default_rng(0), []
    for _ in range(30):
        runs = [rng.permutation(each.Y.reshape(8, 10, -1)).reshape(2, 40, -1) for each in hands]
        with warnings.catch_warnings(action="ignore"):
            noise = bp.population([bp.Dataset(a - b, **design) for a, b in runs], model)
        false.append(noise.components["log_bf"] > 3)
    assert np.mean(false) <= 0.02
