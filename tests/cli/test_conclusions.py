from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.io import savemat
from scipy.spatial.distance import squareform

import bayespcm as bp
from bayespcm.cli.models import read_models
from bayespcm.data.predictors import predictor_table
from bayespcm.data.study import Study
from bayespcm.io.descriptions import read_factors, read_participants
from tests import samples
from tests.brain.volumes import SHAPE, image
from tests.cli.test_commands import invoke

CONDITIONS = ["L1", "L2", "R1", "R2"]
LEVELS = pd.DataFrame({"hand": list("LLRR"), "finger": [1, 2, 1, 2]}, CONDITIONS)
TERMS = bp.factorial(LEVELS)
DESIGN = {"condition": CONDITIONS * 5, "run": np.repeat(range(5), 4)}
COLUMNS = (
    "question,region,model,component,other,predictor,mean,eti95_lower,eti95_upper,log_bf,"
    "verdict,p_shuffled,reason"
)
FEATURES = np.array(
    [[1, 0, 2, 0, 1, 3], [1, 1, 0, 0, 2, 0], [0, 1, 1, 4, 0, 0], [2, 0, 0, 1, 1, 1.5]]
)


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    LEVELS.to_csv("factors.csv")


def patterns(seed, hand, finger=0.5, channels=120):
    G = (hand * TERMS["hand"] + finger * TERMS["finger"]).to_numpy()
    return samples.arrays(seed, G, 5, channels)["Y"]


def write(subjects):
    index = pd.MultiIndex.from_frame(pd.DataFrame(DESIGN))
    tables = {name: pd.DataFrame(Y, index) for name, Y in subjects.items()}
    pd.concat(tables, names=["subject"]).to_csv("data.csv")
    return [bp.Dataset(Y, name=name, **DESIGN) for name, Y in subjects.items()]


def compare(*arguments, data=("data.csv",)):
    options = ["--factors=factors.csv", "--posterior=none", "--score=ml", "--out=out"]
    result = invoke("compare", *data, *options, *arguments)
    assert result.exit_code == 0, result.stderr
    assert Path("out/conclusions.csv").read_text().splitlines()[0] == COLUMNS
    table = pd.read_csv("out/conclusions.csv")
    full = table[table["model"] == "full factorial"]
    return " ".join(result.stdout.split()), full, Path("out/report.html").read_text("utf-8")


def test_groups_from_a_participants_table():
    data = write({f"sub-{s:02}": patterns(s, 0.3 + s % 2) for s in range(16)})
    group = ["control", "patient"] * 8
    table = pd.DataFrame({"participant_id": [d.name for d in data], "group": group, "iq": "n/a"})
    table[::-1].to_csv("participants.tsv", sep="\t", index=False)
    said, found, page = compare("--participants=participants.tsv", "--predictor=group")
    expected = bp.population(data, bp.Component("m", TERMS), predictors={"group": group})
    for question, rows in [("component", expected.components), ("effect", expected.effects)]:
        assert_allclose(found[found["question"] == question].iloc[:, 6:10], rows)
    for sentence in [
        "Signal is present.",
        "The component hand is present.",
        "An effect of group on hand is present.",
        f"From control to patient, its weight changes by {expected.effects.iloc[0, 0]:.3g}",
    ]:
        assert sentence in said
        assert page.index(sentence) < page.index("<h2>")
    assert "hand:finger is present" not in said
    assert bp.io.load("out/results.nc")["population"].n_people == 16


def test_sessions_are_repeated_measures():
    names = [(f"sub-{p}_ses-{s}", p, k) for p in range(8) for k, s in enumerate(["a", "b"])]
    data = write({name: patterns(2 * p + k, 0.2 + p / 2 + k) for name, p, k in names})
    said, found, _ = compare("--predictor=session")
    _, person, session = zip(*names, strict=True)
    model = bp.Component("m", TERMS)
    expected = bp.population(data, model, predictors={"s": session}, person=person).effects
    assert_allclose(found[found["question"] == "effect"].iloc[:, 6:10], expected)
    assert "From ses-a to ses-b" in said
    assert "16 datasets come from 8 people" in said


def test_one_subject_is_judged_by_its_own_evidence():
    data = write({"only": patterns(0, 1.0, channels=400)})
    said, found, _ = compare()
    family = bp.Family(TERMS)
    expected = -family.inclusion(bp.evidence(data, family)).knock_out.iloc[0]
    assert_allclose(found["log_bf"], expected, atol=0.1)
    assert found["eti95_lower"].iloc[0] < 1 < found["eti95_upper"].iloc[0]
    assert "about one person" in said
    assert "Signal is present." in said


def test_one_subjects_matrices_may_have_any_name():
    write({"only": patterns(0, 1.0, 0.0, channels=400)})
    TERMS["hand"].to_csv("hand.csv"), TERMS["finger"].to_csv("finger.csv")
    options = ["--posterior=none", "--score=ml", "--out=out"]
    result = invoke(
        "compare", "data.csv", "--model=signal=finger.csv", "--model=each=hand.csv", *options
    )
    assert "The component each is present." in result.stdout
    assert "The component signal is present" not in result.stdout


def test_conclusions_are_printed_before_sampling_starts(monkeypatch):
    def stop(*_, **__):
        raise ValueError("stopped")

    write({s: patterns(s, 1.0) for s in range(6)})
    monkeypatch.setattr(bp, "sample", stop)
    result = invoke("compare", "data.csv", "--factors=factors.csv", "--score=ml")
    assert "stopped" in result.stderr
    assert "Signal is present." in result.stdout


def test_a_single_run_gives_scores_without_conclusions():
    table = pd.DataFrame(patterns(0, 1.0)).assign(condition=DESIGN["condition"], run=1)
    table.to_csv("data.csv", index=False)
    said, found, _ = compare()
    assert "No conclusions can be drawn" in said
    assert found.empty


def test_regions_of_an_atlas_with_folders_of_sessions():
    atlas = np.ones(SHAPE)
    atlas[:3] = 2
    image(atlas).to_filename("atlas.nii")
    pd.DataFrame(DESIGN).to_csv("labels.csv")
    files = [Path(f"sub-{p}/ses-{s}/betas.nii") for p in range(10) for s in (1, 2)]
    for seed, file in enumerate(files):
        volume = patterns(seed, 0, 0, atlas.size).T.reshape(*SHAPE, -1)
        volume[:3] = patterns(99 + seed, 1, 0, atlas[:3].size).T.reshape(volume[:3].shape)
        file.parent.mkdir(parents=True)
        image(volume).to_filename(file)
    said, found, page = compare("--atlas=atlas.nii", "--labels=labels.csv", data=files)
    present = found[(found["question"] == "component") & (found["log_bf"] > 3)]
    assert present[["region", "component"]].to_numpy().tolist() == [[2, "hand"]]
    assert "hand is present in 1 of 2 regions. That is region 2, and the false discovery" in said
    assert "20 datasets come from 10 people" in page
    assert "Regions by components" in page


@pytest.mark.parametrize(
    "text",
    [
        "condition,hand,finger\nR2,R,2\nL1,L,1\nL2,L,2\nR1,R,1",
        "hand;Condition;finger\nL;L1;1\nL;L2;2\nR;R1;1\nR;R2;2",
        "My design\nstimulus\thand\tfinger\nL1\tL\t1\nL2\tL\t2\nR1\tR\t1\nR2\tR\t2",
        '"hand" "finger"\n"L1" "L" 1\n"L2" "L" 2\n"R1" "R" 1\n"R2" "R" 2',
        ",condition,hand,finger\n0,L1,L,1\n1,L2,L,2\n2,R1,R,1\n3,R2,R,2",
    ],
)
def test_tables_of_factors(text):
    Path("factors.csv").write_text(text)
    levels, labelled = read_factors(Path("factors.csv"))
    assert labelled
    assert levels.sort_index().to_dict() == LEVELS.to_dict()


def test_effects_of_factors_can_be_combined_by_name():
    LEVELS.to_csv("factors.csv", index=False)
    found = read_models(["one=hand", "two=hand+hand:finger"], Path("factors.csv"), False)
    assert {model.name: model.parameters for model in found.models} == {
        "main effects": ("hand", "finger"),
        "full factorial": ("hand", "finger", "hand:finger"),
        "one": ("hand",),
        "two": ("hand", "hand:finger"),
    }
    assert isinstance(found.matrices["hand"], np.ndarray)


def matrix(source):
    return read_models([f"m={source}"], None, False).matrices["m"]


def test_tables_of_features():
    named = pd.DataFrame(FEATURES, CONDITIONS, list("abcdef"))
    named.to_csv("named.csv")
    named.to_csv("header.csv", index=False)
    named.iloc[:, :4].to_csv("square.csv")
    pd.DataFrame(FEATURES, CONDITIONS).to_csv("numbered.csv")
    np.savetxt("bare.txt", FEATURES)
    np.save("bare.npy", FEATURES)
    savemat("many.mat", {"F": FEATURES, "G": np.eye(4)})
    sources = ["named.csv", "header.csv", "numbered.csv", "bare.txt", "bare.npy", "many.mat:F"]
    for source in [*sources, *(f"features:{source}" for source in sources)]:
        assert_allclose(matrix(source), FEATURES @ FEATURES.T)
    assert list(matrix("named.csv").columns) == CONDITIONS
    assert_allclose(matrix("square.csv"), FEATURES[:, :4] @ FEATURES[:, :4].T)


@pytest.mark.parametrize("labelled", [True, False])
def test_a_damaged_G_is_not_taken_for_features(labelled):
    G = pd.DataFrame(samples.LINE, CONDITIONS, CONDITIONS)
    G.iloc[:, :3].to_csv("cut.csv", index=labelled, header=labelled)
    with pytest.raises(ValueError, match=r"If it holds features, write features:cut\.csv"):
        matrix("cut.csv")


def test_rdms():
    D, H = bp.G_to_distances(samples.LINE), np.eye(4) - 1 / 4
    pd.DataFrame(D, CONDITIONS, CONDITIONS).to_csv("rdm.csv")
    np.save("triangle.npy", squareform(D, checks=False))
    for source in ("rdm:rdm.csv", "rdm:triangle.npy"):
        assert_allclose(matrix(source), H @ samples.LINE @ H, atol=1e-12)
    with pytest.warns(UserWarning, match="it is an RDM and not a G.*write rdm:rdm.csv"):
        assert list(matrix("rdm.csv").index) == CONDITIONS
    np.save("bent.npy", D**4)
    with pytest.warns(UserWarning, match="no patterns have exactly these squared distances"):
        matrix("rdm:bent.npy")
    with pytest.raises(ValueError, match=r"\(an RDM\) and not a G"):
        bp.Fixed("m", D)


@pytest.mark.parametrize(
    ("text", "names", "people"),
    [
        ("participant_id,x\nsub-02,b\nsub-01,a\nsub-03,c", ["sub-01", "sub-02"], 2),
        ("Participant ID,x\nsub-02,b\nsub-01,a", [1, 2], 2),
        ("participant_id,x\n2,b\n1,a", ["subject_1", "subject_2"], 2),
        ("participant_id,session_id,x\n1,ses-2,b\n1,ses-1,a", ["sub-01_ses-1", "sub-01_ses-2"], 1),
        ("participant_id,subject,x\np,right,b\np,left,a", ["left", "right"], 1),
    ],
)
def test_participants_are_matched_to_datasets(text, names, people):
    Path("p.csv").write_text(text)
    predictors, person = read_participants(Path("p.csv"), names, ["X"])
    assert (predictors["x"].tolist(), person.nunique()) == (["a", "b"], people)


def test_rows_that_are_not_used_do_not_turn_a_covariate_into_groups():
    Path("p.csv").write_text("participant_id,age,g\nunit,years,-\n1,20,ill\n2,31.5,Ill")
    assert read_participants(Path("p.csv"), [1, 2], ["age", "g"])[0]["age"].tolist() == [20, 31.5]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("participant_id,x\n1,a", "no rows for the dataset 'sub-2'"),
        ("participant_id,x\n1,a\n1,b\n2,a", "2 rows for the dataset 'sub-1'"),
        ("participant_id,y\n" + "".join(f"{s},1\n" for s in range(1, 9)), "no column 'x'"),
        ("participant_id,x\n8,89+\n" + "".join(f"{s},{s}\n" for s in range(1, 8)), r"also '89\+'"),
        ("id,x\n1,a", "no header with the columns 'participant_id'"),
    ],
)
def test_bad_participants(text, message):
    Path("p.csv").write_text(text)
    with pytest.raises(ValueError, match=message):
        read_participants(Path("p.csv"), [f"sub-{s}" for s in range(1, 9)], ["x"])


@pytest.mark.parametrize("spelling", ["{0}_{1}", "{1}/{0}", "{0}{1}"])
def test_factors_without_conditions_go_to_those_named_after_their_levels(spelling):
    rows = [(a, b) for b in ("Low", "High") for a in ("house", "face")]
    pd.DataFrame(rows, columns=["kind", "load"]).to_csv("factors.csv", index=False)
    names = [spelling.format(*row) for row in rows]
    found = read_models(None, Path("factors.csv"), False).matched(sorted(names))
    assert list(found.matrices["kind"].loc[names[0], names] > 0) == [True, False, True, False]
    assert found.models[0]._conditions == tuple(names)
    with pytest.warns(UserWarning, match="sorted conditions: 'a = house, Low', 'b = face, Low'"):
        read_models(None, Path("factors.csv"), False).matched(list("abcd"))


def test_a_participants_table_is_matched_by_name_in_python_too():
    Y = np.random.default_rng(0).normal(size=(4, 3))
    study = Study.of([bp.Dataset(Y, condition=[0, 1, 0, 1], name=f"0{k}") for k in range(4)])
    table = pd.DataFrame({"participant_id": [f"sub-0{k}" for k in (2, 0, 3, 1)], "age": range(4)})
    assert predictor_table(table, study)["age"].tolist() == [1, 3, 0, 2]
    with pytest.warns(UserWarning, match="'group': the labels 'Ill', 'ill' look alike"):
        predictor_table({"group": ["ill", "Ill", "well", "well"]}, study)
