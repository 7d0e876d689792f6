from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayespcm as bp
from tests import samples
from tests.brain.volumes import DESIGN, MODELS, SHAPE, brain, image, search
from tests.cli.test_commands import invoke

ATLAS = np.ones(SHAPE)
ATLAS[:3, :3, :2] = 5
SUBJECTS = ["sub-a_betas.nii.gz", "sub-b_betas.nii.gz"]


@pytest.fixture(autouse=True)
def _files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for seed, name in enumerate(SUBJECTS):
        image(brain(seed)).to_filename(name)
    image(ATLAS).to_filename("atlas.nii")
    image(ATLAS > 0).to_filename("mask.nii")
    pd.DataFrame(DESIGN).to_csv("labels.tsv", sep="\t")
    np.save("line.npy", samples.LINE)
    np.save("pairs.npy", samples.PAIRS)


def succeed(command, *arguments, data=SUBJECTS):
    labels = ["--labels", "labels.tsv"] if data is SUBJECTS else []
    result = invoke(command, *data, *labels, "--out", "out", *arguments)
    assert result.exit_code == 0, result.stderr
    return bp.io.load("out/results.nc"), Path("out/report.html").read_text(encoding="utf-8")


def test_a_family_in_each_region_of_an_atlas():
    saved, page = succeed(
        "compare",
        "--atlas=atlas.nii",
        "--model=line=line.npy",
        "--model=pairs=pairs.npy",
        "--family",
    )
    data = [bp.Dataset(brain(seed)[ATLAS == 5].T, **DESIGN) for seed in (0, 1)]
    family = bp.Family({"line": samples.LINE, "pairs": samples.PAIRS}, base=np.eye(4))
    expected = bp.evidence(data, family)
    scores = pd.read_csv("out/scores.csv", index_col=["region", "subject"]).loc[5]
    assert list(scores.index) == ["sub-a", "sub-b"]
    assert_allclose(scores.iloc[:, :4], expected.scores, atol=1e-4)
    assert_allclose(
        saved["regions"][5]["inclusion"].log_bf, family.inclusion(expected).log_bf, atol=1e-4
    )
    assert "2 people are too few" in page
    assert {path.name for path in Path("out").iterdir()} == {
        "conclusions.csv",
        "geometry.csv",
        "report.html",
        "results.nc",
        "scores.csv",
        "similarity.csv",
    }


def test_spm_folders_and_tables_of_files_give_the_same_scores():
    Path("sub-a/glm").mkdir(parents=True)
    names = [f"sub-a/glm/beta_{i + 1:04}.nii" for i in range(24)]
    for i, name in enumerate(names):
        beta = image(brain()[..., i])
        beta.header["descrip"] = f"spm_spm:beta ({i + 1:04}) - Sn({i // 4 + 1}) {i % 4}*bf(1)"
        beta.to_filename(name)
    pd.DataFrame(DESIGN).assign(file=names).to_csv("files.csv")
    expected = bp.fit(bp.Dataset(brain().reshape(-1, 24).T, **DESIGN), MODELS[1]).loglik.iloc[0, 0]
    options = [
        "--mask=mask.nii",
        "--model=line=line.npy",
        "--score=ml",
        "--posterior=none",
        "--overwrite",
    ]
    for data in (["sub-a/glm"], ["files.csv"]):
        saved, _ = succeed("compare", *options, data=data)
        assert saved["scores"].loglik["line"].iloc[0] == pytest.approx(expected)


def test_maps_of_subjects_and_group_keep_labels_as_text():
    label = "@../<b>$x^$"
    saved, page = succeed(
        "searchlight", "--mask=mask.nii", f"--model={label}=line.npy", "--radius=4.5"
    )
    index = pd.read_csv("out/maps/index.csv", index_col=["subject", "statistic", "label"])["file"]
    assert {path.name for path in Path("out/maps").iterdir()} == {*index, "index.csv"}
    expected = search(brain(1), MODELS[:2], score="laplace").log_bf("null")["line"].get_fdata()
    assert_allclose(
        nib.load(Path("out/maps", index["sub-b", "log_bf", f"'{label}"])).get_fdata(), expected
    )
    assert saved["group"].n_subjects == 2
    assert "<b>" not in page
    assert "&lt;b&gt;" in page
    Path("out/maps/mine.nii.gz").touch()
    succeed("searchlight", "--mask=mask.nii", "--model=m=line.npy", "--score=rsa", "--overwrite")
    left = {path.name for path in Path("out/maps").iterdir()}
    assert "mine.nii.gz" in left
    assert not any("log_bf" in name for name in left)


def test_decoding_of_estimates():
    saved, page = succeed(
        "decode", "--atlas=atlas.nii", "--class=0", "--class=3", "--permutations=3"
    )
    assert saved["decoding"]["sub-a", 5].score == 1
    assert len(pd.read_csv("out/predictions.csv")) == 4 * 12
    assert "shuffled within runs" in page


def test_raw_runs_of_haxby_to_categories_and_maps(real_data):
    folder = real_data("haxby")
    options = ["--mask", folder / "slice_mask.nii.gz", "--confounds", folder / "run-*_motion.txt"]
    data = [folder / "run-*_slice_bold.nii.gz"]
    saved, page = succeed("decode", *options, data=data)
    assert saved["decoding"]["subject_1", "slice_mask"].score >= 0.5
    assert "repetition time of 2.5 s" in page
    assert "6 confounds" in page
    assert "run-01_slice_bold.nii.gz and the other runs: The responses come about 7 s ear" in page
    saved, page = succeed("decode", *options, "--hrf=fit", "--overwrite", data=data)
    assert saved["decoding"]["subject_1", "slice_mask"].score >= 0.85
    assert saved["read"]["lines"]["Shifts of the fitted responses (s)"] == "-6.4"
    assert "undershoot were fitted to each subject" in page
    assert "The responses come" not in page
    np.save("house.npy", np.diag(np.arange(8) == 4) + 0.1 * np.eye(8))
    saved, _ = succeed("searchlight", *options, "--model=house=house.npy", "--overwrite", data=data)
    assert np.nanmax(saved["subjects"]["subject_1"].log_bf("null")["house"].get_fdata()) > 10


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["compare", "--model=m=line.npy", "--labels=labels.tsv"], "need --mask or --atlas"),
        (["decode", "--mask=mask.nii"], "No events were found"),
        (
            ["decode", "--mask=mask.nii", "--labels=labels.tsv", "--tr=2"],
            "--tr applies only to raw",
        ),
        (["decode", "--mask=line.npy", "--labels=labels.tsv"], "not a known kind of image"),
        (["searchlight", "--mask=mask.nii", "--labels=labels.tsv"], "at least one --model"),
    ],
)
def test_bad_requests(arguments, message):
    result = invoke(*arguments, *SUBJECTS, "--out", "out")
    assert (result.exit_code, Path("out").exists()) == (1, False)
    assert message in result.stderr
