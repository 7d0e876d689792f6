"""The shuffle test against a dense oracle, and what each word of a verdict takes."""

from itertools import permutations
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import bayespcm as bp
from bayespcm.populations.shuffles import shuffled_p
from tests import samples
from tests.cli.test_commands import invoke


def low_rank(seed, size=10, rank=2):
    F = np.random.default_rng(seed).normal(size=(size, rank))
    return F @ F.T / rank


def people(G, count=12, seed=0, runs=5, channels=150):
    scales = np.random.default_rng(seed).uniform(0.7, 1.3, count)
    many = (samples.arrays(100 * seed + s, x * G, runs, channels) for s, x in enumerate(scales))
    return [bp.Dataset(**each) for each in many]


def rows(found, model):
    table = found.verdicts.reset_index()
    return table[(table["model"] == model) & (table["predictor"] == "")].set_index("component")


TRUE = low_rank(0, rank=3)
DATA = people(TRUE)
DESIGN = {"condition": np.tile(range(10), 5), "run": np.repeat(range(5), 10)}
H = np.eye(10) - 0.1


def cosine(a, b):
    a, b = (H @ x @ H - np.trace(H @ x) / 9 * H for x in (a, b))
    return np.vdot(a, b) / np.linalg.norm(a) / np.linalg.norm(b)


# By chance it resembles the truth a little: enough for a weight that is positive in everyone.
ARBITRARY = next(G for G in map(low_rank, range(1, 99)) if 0.1 < cosine(G, TRUE) < 0.16)
MODELS = [bp.Fixed("true", TRUE), bp.Fixed("arbitrary", ARBITRARY)]


@given(st.integers(0, 99), st.booleans(), st.sampled_from(["fixed", "none"]))
def test_p_is_that_of_regressions_on_every_order(seed, own, run_effect):
    tested, other = [low_rank(seed + s * own, 5) for s in range(6)], low_rank(seed + 200, 5)
    data = people(low_rank(seed + 100, 5) + np.eye(5), 6, seed)
    model = bp.Component("m", {"x": tested if own else tested[0], "other": other})
    found = bp.population(data, model, run_effect=run_effect)
    C = np.eye(5) - (run_effect == "fixed") / 5
    totals = np.array([np.square(C @ d.Y.reshape(5, 5, -1)).mean() for d in data])
    G = bp.crossvalidated_G(data, run_effect=run_effect).values.reshape(6, -1) / totals[:, None]
    X = np.array([(C @ M @ C).ravel() for M in (other, np.eye(5), np.ones((5, 5)))]).T
    products = []
    for order in map(list, permutations(range(5))):
        x = np.array([(C @ M[np.ix_(order, order)] @ C).ravel() for M in tested])
        x = x - x @ X @ np.linalg.pinv(X, rcond=1e-9)
        products.append(np.vdot(x, G) / np.linalg.norm(x))
    expected = np.mean(np.array(products) >= products[0] - 1e-12)
    assert rows(found, "m").loc["x", "p_shuffled"] == pytest.approx(expected)


def test_an_arbitrary_matrix_with_a_reliable_weight_is_unspecific():
    found = bp.population(DATA, MODELS)
    assert found.verdicts.index.equals(found.sensitivity.index)
    assert list(found.verdicts) == ["verdict", "log_bf", "p_shuffled", "reason"]
    assert_allclose(found.verdicts["log_bf"], found.sensitivity[1.0])
    true, arbitrary = (rows(found, name).loc[name] for name in ("true", "arbitrary"))
    assert (true["verdict"], true["p_shuffled"]) == ("present", 0.001)
    assert (arbitrary["verdict"], arbitrary["log_bf"] > 3) == ("unspecific", True)
    assert "About 'arbitrary'. Its weight is reliable, but its shuffled" in repr(found)
    ax = bp.plot.weights(found, model="arbitrary", ax=Figure().subplots())
    assert [text.get_text() for text in ax.texts] == ["unspecific", "present"]


def test_conditions_that_some_people_lack_make_no_structure():
    """Their entries of G are 0, which a mean over people would take for a weaker pattern."""
    data = people(np.eye(10), 16)
    data[:12] = [each.select(conditions=range(2, 10)) for each in data[:12]]
    shared = np.diag([0.0, 0, *[1] * 8])
    draws = [bp.Component(str(k), {"x": shared + 0.3 * low_rank(k)}) for k in range(20)]
    p = bp.population(data, draws).verdicts.xs("x", level="component")["p_shuffled"]
    assert 0.15 < p.median() < 0.85


def test_where_there_is_no_shuffle_test_the_reason_says_why():
    terms = bp.factorial({"a": [0, 0, 0, 1, 1, 1], "b": [0, 1, 2] * 2})
    models = [bp.Component("full", terms), bp.Fixed("a", terms["a"])]
    found = bp.population(people(sum(terms.values()).to_numpy()), models)
    full, alone = rows(found, "full"), rows(found, "a").loc["a"]
    assert set(full["verdict"]) == {"present"}
    assert full["reason"].str.contains("is a variance").all()
    assert full["p_shuffled"].isna().all()
    assert np.isnan(alone["p_shuffled"])
    found = bp.population(people(terms["a"].to_numpy()), models[1])
    assert "fewer than 20 distinct shuffles" in rows(found, "a").loc["a", "reason"]
    assert "fewer than 20 distinct shuffles" in repr(found)


def test_the_identity_among_the_components_spares_no_other_the_test():
    found = bp.population(DATA, bp.Component("m", {"x": ARBITRARY, "one": np.eye(10)}))
    assert rows(found, "m")["verdict"].tolist() == ["unspecific", "present"]


def test_many_chances_to_fit_keep_the_rate_of_one():
    rng, structured = np.random.default_rng(0), np.ones(30, dtype=bool)
    least = [shuffled_p(rng.normal(size=(100, 30)), structured).min() for _ in range(600)]
    assert 0.03 < np.mean(np.array(least) <= 0.05) < 0.07


@pytest.mark.filterwarnings("ignore:The models' shares are withheld")
def test_absence_needs_data_that_could_have_shown_it():
    terms = bp.factorial({"a": [0, 0, 1, 1], "b": [0, 1, 0, 1]})
    model, words = bp.Component("m", terms), {}
    for name, G in [("good", terms["a"] + terms["b"]), ("poor", 1e-3 * sum(terms.values()))]:
        results = [bp.population(people(G.to_numpy(), 24, seed), model) for seed in range(12)]
        low = [r for r in results if rows(r, "m").loc["a:b", "log_bf"] < -1.1]
        words[name] = {rows(r, "m").loc["a:b", "verdict"] for r in low}
        assert {("m", "a:b") in r.doubtful for r in low} == {name == "poor"}
        assert "absent" not in {r.verdicts["verdict"].iloc[0] for r in results}
    assert words == {"good": {"absent"}, "poor": {"undecided"}}


def test_an_effect_is_absent_only_if_a_fifth_is_ruled_out():
    group, model = {"g": [0] * 30 + [1] * 30}, bp.Fixed("true", TRUE)
    for channels, word in [(150, "absent"), (2, "undecided")]:
        same = people(TRUE, 30, channels=channels)
        same += [bp.Dataset(each.Y[:, ::-1], **DESIGN) for each in same]
        row = bp.population(same, model, predictors=group).verdicts.iloc[3]
        assert (row.name[0], row["log_bf"] < -1.1, row["verdict"]) == ("effect", True, word)


def test_onsets_need_the_shuffles_to_be_beaten():
    """The weak early component keeps its onset, although far stronger structure follows."""
    rng, times, early = np.random.default_rng(0), np.arange(12), low_rank(50)
    roots = [np.linalg.cholesky(G + 1e-9 * np.eye(10)) for G in (0.1 * early, 2 * TRUE)]
    epochs = []
    for _ in range(12):
        U = [(root @ rng.normal(size=(10, 80)))[DESIGN["condition"], :, None] for root in roots]
        Y = U[0] * np.isin(times, [3, 4, 5]) + U[1] * (times > 6) + rng.normal(size=(50, 80, 12))
        epochs.append(bp.Epochs(Y, times=times, **DESIGN))
    for name, G, onset in [("early", early, 3), ("true", TRUE, 7), ("arbitrary", ARBITRARY, None)]:
        found = bp.timecourse(epochs, bp.Fixed(name, G))
        words = rows(found, name).loc[name].set_index("time")["verdict"]
        p = found.corrected.xs(name, level="component")["p_fwe"].to_numpy()
        assert ((words == "present") <= (p < 0.05)).all()
        if onset is None:
            assert set(words.iloc[7:]) == {"unspecific"}
            assert (p[7:] > 0.05).all()
        else:
            assert found.onsets.loc[(name, name), "first_significant"] == onset
            assert words[onset] == "present"


@pytest.fixture(scope="module")
def searchlights():
    mask = nib.Nifti1Image(np.ones((5, 5, 6)), np.eye(4))
    images = (nib.Nifti1Image(d.Y.T.reshape(5, 5, 6, -1), np.eye(4)) for d in DATA)
    options = DESIGN | {"mask": mask, "radius": 9, "score": "ml"}
    return [bp.searchlight(image, MODELS, **options) for image in images]


def test_maps_hold_the_test_of_the_population(searchlights):
    """Every sphere has all the voxels."""
    found, expected = bp.group_maps(searchlights, null="true"), bp.population(DATA, MODELS)
    maps = {name: table.iloc[0] for name, table in found.components.items()}
    key, p = ("arbitrary", "arbitrary"), rows(expected, "arbitrary").loc["arbitrary", "p_shuffled"]
    assert maps["log_bf"][key] > 3
    assert maps["p_shuffled"][key] == pytest.approx(p, abs=0.06)  # from a fifth of the shuffles
    assert min(maps["p_fwe"][key], maps["p_tfce"][key]) > 0.05
    assert maps["p_shuffled"]["true", "true"] == pytest.approx(1 / 200)
    assert maps["p_tfce"]["true", "true"] < 0.001


def test_maps_say_if_they_cannot_be_tested(searchlights):
    earlier = [type(each)(**vars(each) | {"shuffled": None}) for each in searchlights]
    with pytest.warns(UserWarning, match="no shuffle test.*earlier release"):
        found = bp.group_maps(earlier, null="true", tfce=False)
    assert found.components["p_shuffled"].isna().all(axis=None)
    assert "no shuffle test" in repr(found)


@pytest.mark.parametrize("count", [1, 8])
def test_the_command_line_prints_and_writes_the_verdicts(count, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("arbitrary.npy", ARBITRARY)
    for s, data in enumerate(people(TRUE, count, channels=2000)):
        np.savez(f"s{s}.npz", Y=data.Y, **DESIGN)
    options = ["--model=arbitrary=arbitrary.npy", "--posterior=none", "--score=ml", "--out=out"]
    result = invoke("compare", *Path().glob("s*.npz"), *options)
    assert "The component arbitrary is unspecific." in result.stdout, result.stderr
    assert "The component arbitrary is unspecific." in Path("out/report.html").read_text("utf-8")
    assert ",unspecific,0." in Path("out/conclusions.csv").read_text("utf-8")


def test_a_result_saved_without_verdicts_keeps_its_words_and_says_to_repeat_it():
    found = bp.population(DATA, MODELS)
    fields = {k: x for k, x in vars(found).items() if k not in ("verdicts", "groups")}
    earlier = type(found)(**fields)
    assert rows(earlier, "arbitrary").loc["arbitrary", "verdict"] == "present"
    assert "Repeat the analysis" in repr(earlier)


def test_comparisons_of_scores_say_what_they_do_not_show():
    family = bp.Family({"x": ARBITRARY}, base={"each": np.eye(10)})
    scores = bp.evidence(DATA[:3], family, method="laplace")
    tested = bp.group_test(scores, null="base")
    for result in (bp.compare(scores, null="base"), family.inclusion(scores), tested):
        assert "an arbitrary matrix" in repr(result)
        assert "an arbitrary matrix" in result._repr_html_()
    assert "arbitrary" not in repr(tested[["t"]])
