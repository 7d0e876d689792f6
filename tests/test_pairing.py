"""The pairing of two lists, the people behind datasets, and copies."""

from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import bayespcm as bp
from bayespcm.data.pairing import pair, people_of
from bayespcm.data.predictors import predictor_table
from bayespcm.data.study import Study
from tests import samples

SPELLINGS = [
    "run{}.nii",
    "run-{:02}_events.tsv",
    "s3/{}/bold.nii.gz",
    "r{:03}.txt",
    "a_{0}/b{0}.1D",
]
MODEL = bp.Fixed("line", samples.LINE)


@given(
    st.sets(st.integers(0, 120), min_size=2, max_size=14).flatmap(
        lambda numbers: st.tuples(*[st.permutations(sorted(numbers))] * 2)
    ),
    st.sampled_from(SPELLINGS),
    st.sampled_from(SPELLINGS),
)
def test_files_find_the_one_with_their_number(orders, first, second):
    ours, theirs = (
        [Path(s.format(k)) for k in own] for s, own in zip((first, second), orders, strict=True)
    )
    assert [orders[1][i] for i in pair(ours, theirs, "files")] == orders[0]


@pytest.mark.parametrize(
    ("wanted", "others", "expected"),
    [
        ("alice/betas.nii bob/betas.nii", "labels/Bob.csv labels/Alice.csv", [1, 0]),
        ("s1_run2.nii s2_run1.nii", "run1_s2.tsv run2_s1.tsv", [1, 0]),
        ("sub-01_ses-1 sub-01_ses-2 sub-02_ses-1", "sub-2_mask.nii sub-1_mask.nii", [1, 1, 0]),
        ("s1.nii s3.nii", "s1.csv s2.csv s3.csv", [0, 2]),
        ("P07_ann.nii P03_ben.nii", "ben.csv ann.csv", [1, 0]),
        ("pre/s1.nii post/s1.nii", "s1_post.csv s1_pre.csv", [1, 0]),
        ("betasAnn.nii betasBob.nii", "labelsbob.csv labelsann.csv", [1, 0]),
        ("pb04.r01.scale.HEAD pb04.r02.scale.HEAD", "dfile.r02.1D dfile.r01.1D", [1, 0]),
        ("b.nii a.nii", "first.tsv second.tsv", [0, 1]),
        ("scan_0007.nii scan_0009.nii", "events1.tsv events2.tsv", [0, 1]),
    ],
)
def test_what_names_share(wanted, others, expected):
    assert pair(wanted.split(), others.split(), "files") == expected


@pytest.mark.parametrize(
    ("wanted", "others"),
    [
        ("s1.nii s2.nii s4.nii", "s1.csv s2.csv s3.csv"),
        ("scan2.nii scan4.nii", "e1.tsv e2.tsv"),
        ("ann.nii ben.nii", "ben.csv cy.csv"),
        ("sub-01 sub-02", "sub-03_mask.nii sub-04_mask.nii"),
        ("run1.nii", "run2.tsv"),
        ("ses1/run1 ses1/run2 ses2/run1 ses2/run2", "run1.tsv run2.tsv run3.tsv run4.tsv"),
        ("scan10.nii scan11.nii scan9.nii", "e1.tsv e2.tsv e3.tsv"),
        ("a.nii b.nii", "x.tsv y.tsv z.tsv"),
    ],
)
def test_names_that_disagree_with_the_order_are_refused(wanted, others):
    with pytest.raises(ValueError, match="Name each after its partner"):
        pair(wanted.split(), others.split(), "files")


@pytest.mark.parametrize(
    ("names", "count"),
    [
        ("sub-01_ses-1 sub-1_ses-2 sub-02_ses-1", 2),
        ("pre:s01 post:s1 pre:s02", 2),
        ("s01_day1 s01_day2 s01_post", 1),
        ("controls:subject_1 patients:subject_1", 2),
        ("control_s1 patient_s1 p1 s1", 4),
        ("session_1 session_2", 2),
    ],
)
def test_the_people_behind_datasets(names, count):
    assert len(set(people_of(names.split()))) == count


def named(names):
    return [bp.Dataset(**samples.arrays(s, samples.TRUTH), name=x) for s, x in enumerate(names)]


@pytest.mark.parametrize(
    "form", [dict, pd.DataFrame, lambda x: pd.DataFrame(x).sort_values("x", ascending=False)]
)
def test_names_are_not_taken_for_row_numbers(form):
    data = named(range(1, 12))
    with pytest.raises(ValueError, match="have 12 rows, but there are 11 datasets"):
        bp.population(data, MODEL, predictors=form({"x": range(12)}))
    with pytest.raises(ValueError, match="have 12 rows, but there are 11 datasets"):
        bp.population(data, MODEL, person=list(range(12)))


def test_predictors_are_found_under_any_spelling_and_serve_all_sessions():
    table = pd.DataFrame({"x": [30, 10, 20]}, [3, 1, 2])
    assert predictor_table(table, Study.of(named(["s01", "s03"])))["x"].tolist() == [10, 30]
    sessions = Study.of(named(["sub-02_ses-1", "sub-01_ses-1", "sub-02_ses-2"]))
    assert predictor_table(table, sessions)["x"].tolist() == [20, 10, 20]
    with pytest.raises(ValueError, match="order and number disagree"):
        predictor_table(pd.DataFrame({"x": [1, 2, 3]}), Study.of(named([2, 0, 1])))
    with pytest.warns(UserWarning, match="its effect is a slope"):
        predictor_table({"group": [1, 2, 3]}, Study.of(named("abc")))


def test_default_row_numbers_are_no_labels():
    data = bp.Dataset(
        **samples.arrays(0, np.eye(5))
        | {
            "condition": np.tile(range(1, 6), 4),
            "run": np.arange(20) // 5,
            "Y": np.random.default_rng(0).normal(size=(20, 9)),
        }
    )
    levels, D = {"a": list("xxxyyy"), "b": list("pqrpqr")}, pd.DataFrame(1 - np.eye(6))
    for call in (
        lambda: bp.fit(data, bp.Component("m", bp.factorial(levels))),
        lambda: bp.fit(data, bp.Component.from_features("m", {"f": pd.DataFrame(np.eye(6))})),
        lambda: bp.fit(data, bp.Component.from_rdms("m", {"d": D})),
        lambda: bp.rsa.evaluate([data], {"d": D}),
    ):
        with pytest.raises(ValueError, match="Row numbers are no labels"):
            call()
    labelled = bp.factorial(levels | {"condition": range(6)})
    assert bp.fit(data, bp.Fixed("a", labelled["a"])).converged.all(axis=None)


def test_tables_whose_rows_are_named_in_other_orders_are_refused():
    Y = pd.DataFrame(np.random.default_rng(0).normal(size=(4, 3)), list("wxyz"))
    labels = pd.Series([1, 1, 2, 2], list("zxyw"))
    with pytest.raises(ValueError, match="Y and condition have the same row labels"):
        bp.Dataset(Y, condition=labels)
    assert bp.Dataset(Y, condition=labels[Y.index]).design[0].tolist() == [0, 1]


def test_a_toolboxs_runs_are_those_within_its_sessions():
    own = {"conds": [1, 2] * 4, "sessions": [1] * 4 + [2] * 4, "runs": [1, 1, 2, 2] * 2}
    item = SimpleNamespace(
        measurements=np.random.default_rng(0).normal(size=(8, 5)), obs_descriptors=own
    )
    assert len(Study.of(item).datasets[0].runs) == 4


ROUTES = [
    lambda data: bp.population(data, MODEL),
    lambda data: bp.compare(bp.evidence(data, [MODEL, bp.Fixed("null", np.eye(4))]), null="null"),
    lambda data: bp.fit(data, MODEL, pooling="group"),
    lambda data: bp.crossvalidate(data, MODEL),
    lambda data: bp.rsa.evaluate(data, [MODEL], over="subjects"),
]


@pytest.mark.parametrize("route", ROUTES)
def test_copies_of_runs_and_of_subjects_are_refused(route):
    each = [samples.arrays(s, 0 * samples.TRUTH) for s in range(6)]
    with pytest.raises(ValueError, match=r"subjects 'subject_1'.* 'subject_7'.*the same patterns"):
        route([bp.Dataset(**own) for own in (*each, each[0] | {"Y": each[0]["Y"].astype("f4")})])
    each[2]["Y"][4:8] = each[2]["Y"][3::-1]
    with pytest.raises(ValueError, match=r"runs 0 and 1 hold the same patterns"):
        route([bp.Dataset(**own) for own in each])


def test_copies_among_epochs_and_among_rdms():
    Y, design = np.random.default_rng(0).normal(size=(3, 12, 8, 4)), {"condition": [0, 1, 2, 3] * 3}
    epochs = [bp.Epochs(y, times=range(4), run=np.arange(12) // 4, **design) for y in (*Y, Y[1])]
    with pytest.raises(ValueError, match=r"subjects 'subject_2'.* 'subject_4'"):
        bp.timecourse(epochs, MODEL)
    rdms = list(np.random.default_rng(0).random((4, 6)))
    with pytest.raises(ValueError, match=r"subjects 'subject_1' and 'subject_5'"):
        bp.rsa.evaluate([*rdms, rdms[0]], [MODEL], over="subjects")


@pytest.mark.parametrize(
    "route",
    [
        lambda data: bp.crossvalidate(data, MODEL),
        lambda data: bp.group_test(bp.fit(data, samples.models()), null="zero"),
        lambda data: bp.random_effects(bp.evidence(data, samples.models(), method="laplace")),
        lambda data: bp.rsa.evaluate(data, [MODEL], over="subjects"),
    ],
)
def test_what_takes_sessions_for_people_says_so(route):
    with pytest.warns(UserWarning, match="takes the 6 datasets for as many people.*come from 3"):
        route(named([f"sub-{p}_ses-{s}" for p in "abc" for s in "12"]))


def test_runs_that_only_share_a_large_baseline_or_their_few_counts_are_no_copies():
    rng, design = np.random.default_rng(0), {"condition": [0, 1] * 200, "run": np.arange(400) // 2}
    for Y in (1e9 + rng.normal(size=(400, 10)), 1 + rng.poisson(0.5, (400, 3))):
        assert np.isfinite(bp.crossvalidated_G(bp.Dataset(Y, **design))).all()
