"""Labels never change an answer in silence."""

import pickle
import warnings
from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from typer.testing import CliRunner

import bayespcm as bp
from bayespcm import rsa
from bayespcm.cli.app import app
from bayespcm.support.checkpoints import Fingerprint
from tests import samples
from tests.brain import volumes
from tests.catalogue import SETS, tuning
from tests.samples import LINE, PAIRS

FINGERS = ["thumb", "index", "middle", "ring", "little"]
NAMES = FINGERS[:4]
ORDER = r"sorted order \('index', 'middle', 'ring', 'thumb'\)"
PARTS = {"line": LINE, "pairs": PAIRS}
RDM = bp.G_to_distances(LINE)
VECTOR = RDM[np.triu_indices(4, 1)]


def named(labels=NAMES, count=3):
    G = samples.semidefinite(np.random.default_rng(0), len(labels))
    many = [samples.arrays(seed, G) for seed in range(count)]
    return [bp.Dataset(**a | {"condition": [labels[k] for k in a["condition"]]}) for a in many]


def renamed(data, labels):
    return [
        bp.Dataset(d.Y, condition=np.array(labels)[d.design.argmax(axis=1)], run=d._run_codes)
        for d in data
    ]


def frame(G, labels=NAMES):
    return pd.DataFrame(G, labels, labels)


def once(match, function, *arguments, **options):
    with pytest.warns(UserWarning, match=match) as raised:
        result = function(*arguments, **options)
    assert len(raised) == 1
    return result


DATA = named()
LAYOUT = {"condition": NAMES * 6, "run": np.repeat(np.arange(6), 4)}
BARE = {
    "fixed": bp.Fixed("m", LINE),
    "stack": bp.Fixed("m", [np.eye(4), LINE, PAIRS]),
    "component": bp.Component("m", PARTS | {"labelled": frame(np.eye(4))}),
    "from features": bp.Component.from_features("m", {"a": LINE[:, :2], "b": PAIRS}),
    "from RDMs": bp.Component.from_rdms("m", {"a": VECTOR}),
    "feature": bp.Feature("m", SETS),
    "family": bp.Family(PARTS),
    "nonlinear": bp.Nonlinear("m", tuning, [0.5]),
}
ROUTES = {
    "group fit": lambda m: bp.fit(DATA, m, pooling="group", priors=bp.Priors()),
    "over subjects": lambda m: bp.crossvalidate(DATA, m),
    "over runs": lambda m: bp.crossvalidate(DATA, m, over="runs"),
    "sensitivity": lambda m: bp.prior_sensitivity(DATA, m, null="null", method="laplace"),
    "time series": lambda m: bp.matnormal.fit(DATA[:2], m, n_latent=0),
    "searchlight": lambda m: volumes.search(volumes.brain(), m, score="aic", **LAYOUT),
    "searchlight over runs": lambda m: volumes.search(
        volumes.brain(), m, score="crossval", centres=[[1, 1, 1], [2, 2, 2]], **LAYOUT
    ),
    "RSA": lambda m: rsa.crossvalidate(DATA, m, bootstraps=20, seed=0),
}


def test_the_fingers_by_name(finger):
    data, (null, muscle, *_) = finger
    G = muscle._parts["muscle"].matrices[0].values
    by_name, order = renamed(data, FINGERS), np.argsort(FINGERS)
    right = bp.fit(data, [null, muscle]).loglik
    assert_allclose(bp.fit(by_name, [null, bp.Fixed("m", frame(G, FINGERS))]).loglik, right)
    match = r"'muscle'.*'index', 'little', 'middle', 'ring', 'thumb'.*DataFrame"
    bare = once(match, bp.fit, by_name, [null, muscle]).loglik
    as_sorted = bp.Fixed("m", frame(G, np.array(FINGERS)[order]))
    assert_allclose(bare, bp.fit(by_name, [null, as_sorted]).loglik)
    assert (bare["muscle"] - bare["null"]).mean() < 0 < (right["muscle"] - right["null"]).mean()


@pytest.mark.parametrize("kind", BARE)
def test_each_kind_of_bare_model_warns_once_in_every_call(kind):
    for function in (bp.fit, bp.fit, rsa.fit):
        once(ORDER, function, DATA, BARE[kind])


@pytest.mark.parametrize("route", ROUTES)
def test_folds_spheres_members_and_subjects_do_not_repeat_the_warning(route):
    once(ORDER, ROUTES[route], BARE["family"])


def test_workers_do_not_repeat_the_warning():
    once(ORDER, volumes.search, volumes.brain(), BARE["component"], n_jobs=2, **LAYOUT)


def test_each_model_has_its_own_warning():
    with pytest.warns(UserWarning, match=ORDER) as raised:
        bp.fit(DATA, [bp.Fixed(name, G) for name, G in PARTS.items()])
    assert [str(each.message).split(":")[0] for each in raised] == ["Model 'line'", "Model 'pairs'"]


@pytest.mark.parametrize(
    "call",
    [
        lambda: bp.simulate(BARE["fixed"], n_subjects=2, **LAYOUT),
        lambda: bp.simulate(bp.Free("m"), LINE, **LAYOUT),
        lambda: bp.estimate_patterns(DATA[0], BARE["from features"]),
        lambda: bp.estimate_patterns(DATA[0], bp.Feature("m", {"each": np.eye(4)})),
        lambda: bp.pymc_loglik(DATA, pt.scalar() * LINE, 1.0),
        lambda: rsa.similarity(DATA, {"m": VECTOR}),
        lambda: rsa.similarity(rsa.distances(DATA), {"m": RDM}),
        lambda: rsa.similarity(frame(RDM), {"m": RDM}),
        lambda: rsa.similarity([VECTOR, VECTOR], {"m": frame(RDM)}),
        lambda: rsa.similarity(DATA, {"m": frame(RDM)}, condition_cov=[LINE] * 3),
        lambda: rsa.fit(DATA, {"m": {"a": VECTOR, "b": VECTOR[::-1]}}),
        lambda: rsa.noise_ceiling(DATA, condition_cov=LINE),
        lambda: rsa.distance_moments(frame(LINE), n_runs=2, condition_cov=[LINE, LINE]),
        lambda: volumes.search(volumes.brain(), {"m": RDM}, bp.searchlight_rsa, **LAYOUT),
    ],
)
def test_whatever_else_is_matched_by_position_warns_once(call):
    once(ORDER, call)


def test_sorted_runs_confirm_the_order_although_the_first_lacks_a_condition():
    given = {key: value[1:] for key, value in samples.arrays().items()}
    data = bp.Dataset(**given | {"condition": np.array(list("abcd"))[given["condition"]]})
    model = bp.Fixed("line", samples.LINE)
    assert_allclose(bp.fit(data, model).loglik, bp.fit(bp.Dataset(**given), model).loglik)


def test_the_command_line_warns_of_an_unlabelled_file_but_not_of_its_null_model(tmp_path):
    index = pd.MultiIndex.from_arrays([DATA[0]._run_codes, NAMES * 5], names=["run", "condition"])
    pd.DataFrame(DATA[0].Y, index).to_csv(tmp_path / "data.csv")
    np.save(tmp_path / "line.npy", LINE)
    arguments = ["compare", tmp_path / "data.csv", "--model", f"line={tmp_path / 'line.npy'}"]
    arguments += ["--posterior", "none", "--score", "crossval", "--out", tmp_path / "out"]
    result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == 0
    assert result.output.count("sorted order") == 1


def test_numbered_text_labels_warn_also_in_a_dataset_that_was_saved():
    data = pickle.loads(pickle.dumps(named([f"c{k}" for k in range(1, 11)])))
    once("'c1', 'c10', 'c2'", bp.fit, data, bp.Fixed("m", np.diag(np.arange(10.0))))


def test_order_that_cannot_matter_is_not_mentioned():
    alike = [np.eye(4), np.zeros((4, 4)), np.ones((4, 4)), np.eye(4) - 1 / 4, frame(LINE)]
    models = [bp.Fixed(f"m{i}", G) for i, G in enumerate(alike)]
    models += [bp.Feature("f", {"each": np.eye(4)}), bp.Free("direct", direct=True)]
    models += [bp.Component.from_features("c", {"each": np.eye(4)})]
    with warnings.catch_warnings(record=True, action="always") as raised:
        result = bp.fit(DATA, [*models, bp.Free("free")], run_effect="none")
        bp.simulate(bp.Free("m"), result.params["free"].iloc[0], **LAYOUT)
        bp.pymc_loglik(DATA, np.eye(4), 1.0)
        rsa.crossvalidate(DATA, {"m": frame(RDM)}, condition_cov=frame(LINE), bootstraps=20)
    assert raised == []


def test_data_with_one_possible_order_are_not_warned_of():
    design = pd.DataFrame(DATA[0].design, columns=NAMES)
    encoding = bp.Dataset(DATA[0].Y, design=design, run=DATA[0]._run_codes)
    lacking = named(["b", "c", "d"], 1) + named(list("abcd"), 1)
    with warnings.catch_warnings(record=True, action="always") as raised:
        for data in (named([3, 1, 2, 0]), named(list("abcd")), encoding, lacking):
            bp.fit(data, BARE["fixed"])
            rsa.similarity(rsa.distances(data), {"m": VECTOR})
    assert raised == []


def test_a_labelled_G_in_ones_own_model_is_matched_by_label():
    found = bp.pymc_loglik(DATA, frame(LINE), 1.0).eval()
    assert_allclose(found, bp.pymc_loglik(named(range(4)), LINE, 1.0).eval())


def test_a_default_index_is_not_taken_for_text_labels():
    with pytest.raises(ValueError, match=r"lacks the condition 'index'.*labels are 0, 1, 2, 3"):
        bp.fit(DATA, bp.Fixed("m", pd.DataFrame(LINE)))


def test_the_order_of_categories_is_not_dropped_in_silence():
    Y, run = DATA[0].Y, DATA[0]._run_codes
    in_sorted_rows = pd.Series(pd.Categorical(sorted(NAMES) * 5, NAMES))
    once("order of the categories", bp.Dataset, Y, condition=in_sorted_rows, run=run)
    data = bp.Dataset(Y, condition=pd.Categorical(NAMES * 5, NAMES), run=run)
    once(ORDER, bp.fit, data, BARE["fixed"])


def test_the_correlation_study_by_name(real_data):
    data = bp.io.read_datasets(real_data("pcm/data_recipe_correlation.mat"))[:3]
    sets = {hand: [f"d{k}_{hand}" for k in range(5)] for hand in ("contra", "ipsi")}
    by_name = renamed(data, sets["contra"] + sets["ipsi"])
    right = bp.fit(data, bp.Correlation("c", 5)).params["c"]
    assert_allclose(bp.fit(by_name, bp.Correlation("c", sets=sets)).params["c"], right, atol=1e-5)
    guessed = once(r"\('d0_contra', 'd2_ipsi'\).*sets=", bp.fit, by_name, bp.Correlation("c", 5))
    assert (guessed.params["c"]["r"] - right["r"]).abs().max() > 1


def test_named_sets_are_carried_everywhere():
    labels = ["z", "a", "m", "y", "b", "c"]
    model = bp.Correlation("c", 3, sets=(labels[:3], labels[3:]), within="per_item")
    plain = bp.Correlation("c", 3, within="per_item")
    data, numbered = named(labels), named(range(6))
    params = bp.fit(numbered, plain).params["c"]
    assert_allclose(bp.fit(data, pickle.loads(pickle.dumps(model))).params["c"], params, atol=1e-4)
    assert_allclose(
        bp.profile_correlation(data, model, r=[0, 0.5]),
        bp.profile_correlation(numbered, plain, r=[0, 0.5]),
    )
    assert_allclose(rsa.fit(data, model).similarity, rsa.fit(numbered, plain).similarity)
    made = [
        bp.simulate(m, params.iloc[0], condition=list(c), noise=0, exact=True, seed=0)[0].Y
        for m, c in [(model, labels), (plain, range(6))]
    ]
    assert_allclose(made[0] @ made[0].T, made[1] @ made[1].T, atol=1e-6)
    other = bp.Correlation("c", sets=(labels[:3], labels[:2:-1]), within="per_item")
    assert Fingerprint(other).digest != Fingerprint(model).digest
    once("had to guess", bp.profile_correlation, data, plain, r=[0, 0.5])


@pytest.mark.parametrize(
    ("labels", "guessed"),
    [
        ("left_1 left_2 left_3 right_1 right_2 right_3", False),
        ("1_cat_x 1_dog_x 1_owl_x 2_cat_y 2_dog_y 2_owl_y", False),
        ("plan move", False),
        ("d0_contra d0_ipsi d1_contra d1_ipsi d2_contra d2_ipsi", True),
        ("d0_contra d0_ipsi d1_contra d1_ipsi", True),
        ("left_1 left_2 left_3 right_1 right_2 right_4", True),
        ("a b c d e f", True),
    ],
)
def test_sets_are_guessed_aloud_unless_the_spelling_confirms_them(labels, guessed):
    data, model = named(labels.split()), bp.Correlation("c", len(labels.split()) // 2)
    with warnings.catch_warnings(record=True, action="always") as raised:
        bp.crossvalidate(data, model, over="runs", run_effect="none")
    assert ["had to guess" in str(each.message) for each in raised] == [True] * guessed


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "n_items is None"),
        ({"sets": NAMES}, "two lists"),
        ({"sets": ("ab", "cd")}, "two lists"),
        ({"sets": ({"thumb", "index"}, {"middle", "ring"})}, "two lists"),
        ({"sets": (NAMES[:1], NAMES[1:])}, "1 and 3 labels"),
        ({"sets": (NAMES[:2], NAMES[1:3])}, "repeats 'index'"),
        ({"sets": (NAMES[:2], FINGERS[3:])}, "names 'little'"),
        ({"sets": (NAMES[:2], NAMES[2:]), "n_items": 3}, "n_items is 3, but each set has 2"),
    ],
)
def test_wrong_sets_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        bp.fit(DATA, bp.Correlation("c", **options))


def only(conditions, seed=0):
    given = samples.arrays(seed, LINE + np.eye(4))
    return bp.Dataset(**{k: v[np.isin(given["condition"], conditions)] for k, v in given.items()})


PAIR, ONE = [only([0, 1], seed) for seed in range(2)], bp.Correlation("c", 1)


@pytest.mark.parametrize(
    "call",
    [
        lambda: bp.fit(PAIR, ONE),
        lambda: bp.fit(PAIR, ONE, pooling="group"),
        lambda: bp.fit(PAIR, bp.Correlation("c", 1, per_subject="r"), pooling="group"),
        lambda: bp.evidence(PAIR, ONE),
        lambda: bp.profile_correlation(PAIR, ONE),
        lambda: bp.fit([only([0, 3]), only([1, 2])], bp.Correlation("c", 2), run_effect="none"),
        lambda: bp.fit(
            bp.Dataset(PAIR[0].Y, condition=[0, 1] * 5, run=[0, 1] * 5), ONE, run_effect="random"
        ),
    ],
)
def test_a_design_that_cannot_give_r_is_refused(call):
    with pytest.raises(ValueError, match=r"cannot give r.*hold r"):
        call()


@pytest.mark.parametrize(("n_items", "method"), [(1, "cosine"), (3, "pearson")])
def test_distances_that_cannot_give_r_report_none(n_items, method):
    data, model = named(range(2 * n_items)), bp.Correlation("c", n_items)
    with pytest.warns(UserWarning, match="cannot give r") if n_items == 1 else nullcontext():
        result = rsa.fit(data, model, method=method)
    assert result.params["c"]["r"].isna().all()
    assert result.similarity.notna().all(axis=None)


def test_designs_that_give_r_are_fitted():
    whole = samples.arrays(0)
    apart = bp.Dataset(**whole | {"run": 2 * whole["run"] + whole["condition"] // 2})
    for data, model, options in [
        (PAIR, ONE, {"run_effect": "random"}),
        (PAIR, ONE, {"run_effect": "none", "pooling": "group"}),
        (PAIR, bp.Correlation("c", 1, r=0.5), {}),
        (PAIR, bp.Correlation("c", 1, hold={"variance_1": 1, "variance_2": 1}), {}),
        (apart, bp.Correlation("c", 2, common=False), {}),
        (only(range(4)), bp.Correlation("c", 2, within="per_item"), {}),
        ([only(range(4)), only([0, 2])], bp.Correlation("c", 2), {"pooling": "group"}),
    ]:
        assert bp.fit(data, model, **options).params["c"]["r"].between(-1, 1).all()


def test_one_subject_who_cannot_give_r_is_named():
    data, model = [only(range(4)), only([0, 2])], bp.Correlation("c", 2)
    match = "cannot give r for subject 'subject_2'"
    found = once(match, bp.fit, data, model).params["c"]
    assert_allclose(found.iloc[:1], bp.fit(data[0], model).params["c"], atol=1e-6)
    once(match, bp.crossvalidate, data, model, over="runs")


def test_a_label_that_is_both_a_number_and_text_is_refused():
    Y = np.random.default_rng(0).normal(size=(6, 4))
    with pytest.raises(ValueError, match="label 1, 2 occurs both as a number and as text"):
        bp.Dataset(Y, condition=[1, 2, 3, "1", "2", "error"])
    kinds = [1, 2, 3], ["1", "2", "error"]
    subjects = [bp.Dataset(Y, condition=own * 2, run=[0, 0, 0, 1, 1, 1]) for own in kinds]
    with pytest.raises(ValueError, match="both as a number and as text"):
        bp.crossvalidated_G(subjects)
