from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayespcm as bp
from tests import samples
from tests.brain.test_surfaces import MESH, RADIUS, gifti, search, values
from tests.brain.volumes import DESIGN
from tests.cli.test_commands import invoke
from tests.populations.test_timecourse import CONDITION, MODEL, RUN, arrays, epochs, from_mne


@pytest.fixture(autouse=True)
def _files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pd.DataFrame(DESIGN).to_csv("labels.csv")
    np.save("line.npy", samples.LINE)
    pd.DataFrame({"a": list("xxyy"), "b": list("xyxy")}).to_csv("factors.csv", index=False)


def succeed(*arguments):
    result = invoke(*arguments, "--out", "out", "--overwrite")
    assert result.exit_code == 0, result.stderr
    return bp.io.load("out/results.nc"), Path("out/report.html").read_text(encoding="utf-8")


def write_mesh(name, offset=0.0):
    points = nib.gifti.GiftiDataArray((MESH[0] + [0, 0, offset]).astype("f4"), "pointset")
    faces = nib.gifti.GiftiDataArray(MESH[1].astype("i4"), "triangle")
    nib.GiftiImage(darrays=[points, faces]).to_filename(name)
    return name


def test_epochs_give_time_courses_and_onsets():
    data, files = arrays(people=6), [f"p{s}-epo.fif" for s in range(6)]
    for Y, file in zip(data, files, strict=True):
        own = from_mne(Y, metadata=pd.DataFrame({"run": RUN, "picture": CONDITION}))
        own.save(file, fmt="double", verbose=False)
    saved, page = succeed("compare", *files, "--factors", "factors.csv", "--condition", "picture")
    expected = bp.timecourse(epochs(data[:, :, 1:]), MODEL)
    table = pd.read_csv("out/conclusions.csv").query("model == 'main effects' and component == 'a'")
    assert_allclose(
        table[["time", "mean"]].T,
        [expected.times, expected.components.loc["m", "a"]["mean"]],
        atol=1e-12,
    )
    assert_allclose(table["p_fwe"], expected.corrected.loc["component", "m", "a"]["p_fwe"])
    assert saved["timecourse"].weights.index.unique("subject").tolist() == [f[:2] for f in files]
    assert pd.read_csv("out/onsets.csv").set_index(["model", "component"])["onset"][
        "main effects", "a"
    ] == pytest.approx(0.02, abs=0.011)
    assert "The component a is present at" in page
    assert page.count("<img") == 3
    for extra, message in [
        (["--mask", "m.nii"], "--mask applies only"),
        (["labels.csv"], "not named as MNE's epochs"),
        (["--ignore", "7"], "--ignore names '7'"),
    ]:
        assert message in invoke("compare", *files, "--factors", "factors.csv", *extra).stderr
    assert (
        "the condition 11 (6), as asked"
        in invoke("compare", *files, "--ignore", "11", "--dry-run").stdout
    )


def test_gifti_data_give_group_maps_on_the_mesh():
    wall, files = np.arange(72) < 5, [f"sub-{s}_betas.func.gii" for s in range(2)]
    images = [gifti(np.where(wall, np.nan, values(seed=s)), "CortexLeft") for s in range(2)]
    for image, file in zip(images, files, strict=True):
        image.to_filename(file)
    options = [
        "--labels",
        "labels.csv",
        "--model",
        "line=line.npy",
        "--radius",
        RADIUS,
        "--score",
        "ml",
    ]
    saved, page = succeed("searchlight", *files, "--surface", write_mesh("mid.surf.gii"), *options)
    expected = search(images[1]).log_bf("null")["line"].agg_data()
    assert_allclose(nib.load("out/maps/sub-1_log_bf_line.func.gii").agg_data(), expected, rtol=1e-6)
    assert saved["warnings"] == []
    assert "Components in the population" in page
    assert "along the cortical surface" in page
    write_mesh("rh.mid.surf.gii")
    assert (
        "CortexRight"
        in invoke("searchlight", *files, "--surface", "rh.mid.surf.gii", *options).stderr
    )


def test_cifti_data_and_volumes_give_maps_of_their_kind():
    axis = sum(
        (nib.cifti2.BrainModelAxis.from_mask(np.arange(72) > 4, side) for side in ["CortexRight"]),
        nib.cifti2.BrainModelAxis.from_mask(np.ones(72), "CortexLeft"),
    )
    nib.Cifti2Image(values(139), (nib.cifti2.ScalarAxis(list("a" * 24)), axis)).to_filename(
        "b.dscalar.nii"
    )
    options = ["--labels", "labels.csv", "--model", "line=line.npy", "--score", "rsa"]
    meshes = [x for side in "RL" for x in ("--surface", write_mesh(f"{side}.mid.surf.gii"))]
    succeed("searchlight", "b.dscalar.nii", *meshes, *options)
    (file,) = Path("out/maps").glob("*score_line.dscalar.nii")
    assert nib.load(file).header.get_axis(1) == axis
    assert nib.load(file).get_fdata().mean() > 0.8
    nib.Nifti1Image(values(72).T.reshape(6, 6, 2, 24), np.diag([2.0, 2, 2, 1])).to_filename("b.nii")
    layers = ["--white", write_mesh("w.surf.gii", -0.5), "--pial", write_mesh("p.surf.gii", 0.5)]
    succeed("searchlight", "b.nii", *layers, *options)
    assert {f.name.partition(".")[2] for f in Path("out/maps").iterdir()} == {"func.gii", "csv"}
    assert nib.load("out/maps/b_score_line.func.gii").agg_data().mean() > 0.8
