"""Files, subjects and rows go together by their names, or the command refuses."""

import json
import shutil
from pathlib import Path
from tempfile import mkdtemp

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import bayespcm as bp
from bayespcm.cli.models import read_models
from bayespcm.io.descriptions import read_participants
from tests import samples
from tests.cli.test_commands import invoke
from tests.io.layouts import AFFINE, MASK, SHAPE, bold, events, motion, noise, study, write

CONDITIONS = ["L1", "L2", "R1", "R2"]
LEVELS = pd.DataFrame({"hand": list("LLRR"), "finger": [1, 2, 1, 2]}, CONDITIONS)
LABELS = pd.DataFrame({"run": np.repeat([1, 2, 3, 4], 4), "condition": CONDITIONS * 4})
QUICK = ["--factors=factors.csv", "--posterior=none", "--score=ml", "--overwrite", "--out=out"]


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    LEVELS.to_csv("factors.csv")
    MASK.to_filename("mask.nii")


def patterns(seed, hand=1.0):
    return samples.arrays(seed, hand * bp.factorial(LEVELS)["hand"].to_numpy(), 4, 18)["Y"]


def image(Y):
    return nib.Nifti1Image(Y.T.reshape(*SHAPE, -1), AFFINE)


def said(result):
    assert result.exit_code == 0, result.stderr
    return " ".join(result.stdout.split())


def numbered(spelling, count=12):
    return sorted(spelling.format(k) for k in range(1, count + 1))


def write_runs(spelling="run{}"):
    for k in range(1, 13):
        name = spelling.format(k)
        write(f"{name}.nii", bold(noise(k)))
        write(f"{name}.tsv", events(np.roll(list("abc"), k), k / 4))
        write(f"motion_{k:02}.tsv", motion(k))
        write(f"face_{k}.txt", f"{10 + k} 2 1\n60 2 1")


@pytest.mark.parametrize("spelling", ["run{}", "scan_{}", "{}/bold"])
def test_runs_in_the_order_of_a_shell_get_their_own_files(spelling):
    write_runs(spelling)
    options = {"mask": MASK, "scan_cov": "white", "check_timing": False}
    runs, tables = numbered(f"{spelling}.nii"), spelling.format("*") + ".tsv"
    found = bp.io.read_runs(runs, events=tables, confounds="motion_*.tsv", **options)
    timed = bp.io.read_runs(runs, events={"face": "face_*.txt"}, **options)
    for file, run, other in zip(runs, found, timed, strict=True):
        k = int("".join(filter(str.isdigit, file)))
        assert run.events["onset"].iloc[0] == 6 + k / 4
        assert run.settings["files"]["confounds"] == f"motion_{k:02}.tsv"
        assert other.events["onset"].iloc[0] == 10 + k


def test_what_was_read_shows_the_pairs():
    write_runs()
    arguments = *numbered("run{}.nii"), "--events=run*.tsv", "--mask=mask.nii", "--dry-run"
    text = said(invoke("decode", *arguments))
    assert "Pairs: run1.nii with run1.tsv; run10.nii with run10.tsv;" in text


def test_runs_whose_order_is_in_doubt_are_refused():
    write_runs()
    runs = numbered("run{}.nii")
    write("all.1D", "\n".join(f"{10 + k} 60" for k in range(12)))
    with pytest.raises(ValueError, match="sorted as text, with 10 before 2"):
        bp.io.read_runs(runs, events={"face": "all.1D"}, duration=2, mask=MASK)
    Path("run12.tsv").rename("run0.tsv")
    with pytest.raises(ValueError, match=r"no single partner for 'run12\.nii'"):
        bp.io.read_runs(runs, events="run*.tsv", mask=MASK)


def test_a_run_that_is_given_twice_or_copied_is_refused():
    write_runs()
    with pytest.raises(ValueError, match=r"run1\.nii"):
        bp.io.read_runs(["run1.nii", "./run1.nii"], events=[events()] * 2, mask=MASK)
    shutil.copy("run1.nii", "run3.nii")
    with pytest.raises(ValueError, match=r"run1\.nii and run3\.nii hold the same"):
        bp.io.read_runs("run[123].nii", events="run*.tsv", mask=MASK)


def test_runs_that_are_named_after_two_people_are_two_peoples():
    for s, run in np.ndindex(2, 2):
        write(f"s0{s + 1}_run{run + 1}.nii", bold(noise(2 * s + run)))
        write(f"events/run{run + 1}_s{s + 1}.tsv", events(shift=s))
    text = said(invoke("decode", "s0*.nii", "--events=events/*", "--mask=mask.nii", "--dry-run"))
    assert "Subjects: 2" in text
    assert "s02_run1.nii with run1_s2.tsv" in text


def conclusions(folder, people, tables, rows, spellings):
    """Write a study of 11 people, each with volumes in an order of their own, and analyse it."""
    data, labels, ids = spellings
    for s in range(1, 12):
        order = np.random.default_rng([s, *rows]).permutation(16)
        write(f"{folder}/{data.format(s)}", image(patterns(s, 1 + 3 * (s > 5))[order]))
        write(f"{folder}/{labels.format(s)}", LABELS.iloc[order])
    group = pd.DataFrame({"participant_id": [ids.format(s) for s in rows], "g": np.array(rows) > 5})
    files = [f"{folder}/{data.format(s)}" for s in people]
    files += [f"--labels={folder}/{labels.format(s)}" for s in tables]
    files += [f"--participants={write(f'{folder}/participants.tsv', group)}", "--predictor=g"]
    said(invoke("compare", *files, "--mask=mask.nii", *QUICK))
    table = pd.read_csv("out/conclusions.csv").dropna(subset="verdict")
    return table[["mean", "eti95_lower", "log_bf", "verdict"]]


def test_no_order_and_no_spelling_changes_a_conclusion():
    plain = list(range(1, 12))
    expected = conclusions("plain", plain, plain, plain, ("s{}.nii", "s{}.tsv", "s{}"))
    assert (expected["verdict"] == "present").sum() >= 3

    @settings(max_examples=6)
    @given(
        st.tuples(*[st.permutations(plain)] * 3),
        st.tuples(
            st.sampled_from(["s{}_betas.nii", "sub-{:02}/betas.nii", "subject{:03}.nii"]),
            st.sampled_from(["s{}_labels.tsv", "labels/{:02}.tsv", "sub-{:02}_labels.tsv"]),
            st.sampled_from(["{}", "sub-{:02}", "S{:03}"]),
        ),
    )
    def check(orders, spellings):
        pd.testing.assert_frame_equal(conclusions(mkdtemp(dir="."), *orders, spellings), expected)

    check()


def test_one_table_for_the_images_of_many_runs():
    Y = np.vstack([patterns(s) for s in range(3)])
    write(
        "all.tsv", pd.DataFrame({"run": np.repeat(range(1, 13), 4), "condition": CONDITIONS * 12})
    )
    for k, own in enumerate(np.split(Y, 12), start=1):
        write(f"run{k}.nii", image(own))
    for k, own in enumerate(Y, start=1):
        write(f"beta{k}.nii", image(own[None]))
    options = "--labels=all.tsv", "--mask=mask.nii", *QUICK
    scores = []
    for files in (numbered("run{}.nii"), ["beta*.nii"]):
        said(invoke("compare", *files, *options))
        scores.append(pd.read_csv("out/scores.csv", index_col=0))
    assert_allclose(*scores)
    assert "10 before 2" in invoke("compare", *numbered("beta{}.nii", 48), *options).stderr


def test_images_of_a_persons_runs_are_one_subject():
    for s, run in np.ndindex(2, 4):
        write(f"s{s + 1}_run{run + 1}.nii", image(patterns(s)[4 * run : 4 * run + 4]))
        write(f"s{s + 1}_run{run + 1}.tsv", LABELS[:4])
    text = said(invoke("compare", "s*.nii", "--labels=s*.tsv", "--mask=mask.nii", "--dry-run"))
    assert "sub-1 4 4 16 18 sub-2 4 4 16 18" in text


def test_masks_go_to_the_subjects_whose_names_they_share():
    write("labels.tsv", LABELS)
    for s in range(1, 12):
        write(f"p{s}_betas.nii", image(patterns(s)))
        write(f"masks/{s:02}.nii", image(1.0 * (np.arange(18) <= s)[None]))
    arguments = *numbered("p{}_betas.nii", 11), "--labels=labels.tsv", "--dry-run"
    text = said(invoke("compare", *arguments, "--mask=masks/*"))
    assert all(f"p{s}_betas 4 4 16 {s + 1}" in text for s in range(1, 12))
    Path("masks/04.nii").rename("masks/12.nii")
    assert "no single partner" in invoke("compare", *arguments, "--mask=masks/*").stderr


def table_of(subjects):
    index = pd.MultiIndex.from_frame(LABELS)
    return pd.concat({k: pd.DataFrame(Y, index) for k, Y in subjects.items()}, names=["subject"])


def test_the_same_subjects_in_two_files_are_repeated_measures():
    for k, name in enumerate(["pre", "post"]):
        table_of({f"s{s}": patterns(2 * s + k) for s in range(6)}).to_csv(f"{name}.csv")
    text = said(invoke("compare", "pre.csv", "post.csv", "--predictor=session", *QUICK))
    assert "Subjects: 12, which are repeated measures of 6 people" in text
    assert "From post to pre" in text
    data = bp.io.read_datasets(["pre.csv", "post.csv"])
    found = bp.population(data, bp.Component("m", bp.factorial(LEVELS)))
    assert found.n_people == 6
    assert "By their names, the 12 datasets" in found.notes[0]


def test_runs_of_different_sessions_are_different_runs():
    table = pd.DataFrame(
        {"Session": np.repeat([1, 2], 12), "run": np.tile(np.repeat([1, 2, 3], 4), 2)}
    )
    table["condition"] = CONDITIONS * 6
    assert bp.io.read_labels(write("labels.tsv", table))["run"].nunique() == 6
    Y = pd.DataFrame(np.random.default_rng(0).normal(size=(24, 5))).add_prefix("v")
    (data,) = bp.io.read_datasets(write("data.tsv", table.join(Y)))
    assert (len(data.runs), data.Y.shape[1]) == (6, 5)
    table["run"] = np.repeat(range(6), 4)
    assert bp.io.read_labels(write("labels.tsv", table))["run"].tolist() == table["run"].tolist()


def test_numbers_that_the_description_lists_as_levels_are_groups():
    names = [f"sub-{s}" for s in range(6)]
    table = pd.DataFrame({"participant_id": names, "group": [1, 2, 3] * 2, "age": range(6)})
    path, levels = write("participants.tsv", table), {"1": "control", "2": "mild", "3": "severe"}
    Path("participants.json").write_text(json.dumps({"group": {"Levels": levels}, "age": {}}))
    found = read_participants(path, names, ["group", "age"])[0]
    assert (found["group"].tolist(), found["age"].tolist()) == (list("123123"), list(range(6)))


def test_the_numbers_of_unnamed_subjects_match_only_as_a_whole_set():
    path = write("p.tsv", pd.DataFrame({"participant_id": range(1, 13), "x": range(12)}))
    with pytest.raises(ValueError, match="no rows for the dataset 'subject_1'"):
        read_participants(path, [f"subject_{s}" for s in range(1, 12)], ["x"])


@pytest.mark.parametrize(("heading", "last"), [("stimulus", 0), ("Image ID", 0), ("item", 1)])
def test_a_column_that_numbers_the_stimuli_is_no_feature(heading, last, capsys):
    table = pd.DataFrame({heading: [3, 1, 4, 2], "size": [0.5, 1, 2, 4], "hue": [1, 0, 0, 1]})
    write("features.tsv", table.iloc[:, ::-1] if last else table)
    G = read_models(["m=features.tsv"], None, False).matrices["m"]
    assert_allclose(G.loc[3, [3, 2]], [1.25, 3])
    assert "'size'" in "".join(capsys.readouterr())


def test_factors_with_the_row_numbers_of_pandas_are_not_shifted():
    pd.DataFrame({"a": list("xxxyyy"), "b": list("pqrpqr")}).to_csv("factors.csv")
    np.savez("s.npz", Y=patterns(0)[:15], condition=np.tile(range(1, 6), 3), run=np.arange(15) // 5)
    assert "Row numbers are no labels" in invoke("compare", "s.npz", *QUICK).stderr


def test_many_descriptors_of_few_objects_give_main_effects():
    table = pd.DataFrame(np.random.default_rng(0).integers(2, size=(12, 24))).add_prefix("f")
    table.iloc[1] = table.iloc[0]
    table.to_csv("factors.csv", index=False)
    assert len(read_models(None, Path("factors.csv"), False).matrices) == 24


@pytest.mark.parametrize("folder", ["sub-study2/work", "ses-2024"])
def test_folders_above_a_study_do_not_name_its_subjects(folder, monkeypatch):
    Path(folder).mkdir(parents=True)
    monkeypatch.chdir(folder)
    study(subjects=("01", "02"), runs=2)
    for file in Path("ds").rglob("*_events.tsv"):
        file.rename("ds/task-a_events.tsv")
    assert "sub-01 2 140" in said(invoke("decode", "ds", "--dry-run"))
    write("labels.tsv", LABELS), write("mask.nii", MASK)
    for s in (1, 2):
        write(f"s{s}.nii", image(patterns(s)))
    text = said(invoke("compare", "s?.nii", "--labels=labels.tsv", "--mask=mask.nii", "--dry-run"))
    assert "s1 4 4 16 18 s2 4" in text


@pytest.mark.parametrize("source", ["study", "study/sourcedata/raw", "elsewhere"])
def test_a_study_with_its_raw_data_under_sourcedata(source):
    study(derived="elsewhere" if source == "elsewhere" else "study/derivatives/fmriprep")
    Path("study/sourcedata").mkdir(parents=True)
    raw = Path("ds").rename("study/sourcedata/raw")
    write("elsewhere/dataset_description.json", {"DatasetLinks": {"raw": raw.absolute().as_uri()}})
    files = bp.io.read_runs(source, mask=MASK)[0].settings["files"]
    assert "desc-preproc" in files["bold"]
    assert files["events"] == "sub-01_task-a_run-1_events.tsv"


def test_sessions_are_not_people_in_group_maps():
    write("labels.tsv", LABELS)
    for person, session in np.ndindex(2, 4):
        write(f"sub-0{person}_ses-{session}_betas.nii", image(patterns(4 * person + session)))
    options = "--labels=labels.tsv", "--mask=mask.nii", "--factors=factors.csv", "--score=ml"
    said(invoke("searchlight", "sub-*.nii", *options, "--radius=9", "--out=out"))
    found = bp.io.load("out/results.nc")
    assert found["group"].n_subjects == 2
    assert "repeated measures of 2 people" in Path("out/report.html").read_text("utf-8")
    data = [bp.Dataset(patterns(k), **LABELS) for k in range(8)]
    with pytest.warns(UserWarning, match="too few|withheld"):
        expected = bp.population(
            data, bp.Component("m", bp.factorial(LEVELS)), person=np.arange(8) // 4
        )
    for column in ("mean", "log_bf"):
        own = found["group"].components[column]["full factorial"].iloc[0]
        assert_allclose(own, expected.components[column], atol=1e-7)
