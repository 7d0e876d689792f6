"""Estimates from GLMsingle, FSL and AFNI, in files that are laid out as those programs do."""

import gzip
import os
import pickle
import shutil
from pathlib import Path

import h5py
import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from numpy.lib import format as npy
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import savemat
from scipy.linalg import block_diag

import bayespcm as bp
from bayespcm.io.parts import by_subject
from tests.brain.test_surfaces import MESH
from tests.cli.test_commands import invoke
from tests.cli.test_time_and_surfaces import succeed, write_mesh

SHAPE, AFFINE = (4, 3, 5), np.diag([2.0, 2, 2, 1])
NAMES = ["tool", "face", "house"]
ORDER = np.array([2, 0, 1, 0, 1, 2, 1, 2, 0, 0, 2, 1])
RUNS = np.repeat([1, 2, 3], [3, 3, 6])
INSIDE = np.arange(60).reshape(SHAPE) % 7 > 0


def betas(count=12, seed=0, shape=SHAPE):
    return np.random.default_rng(seed).normal(size=(*shape, count)).astype("f4")


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    nib.Nifti1Image(INSIDE.astype("u1"), AFFINE).to_filename("mask.nii")
    np.save("G.npy", np.diag([1.0, 2, 3]))


def read(source, **options):
    return bp.io.read_regions(source, **{"mask": "mask.nii"} | options)["mask"]


def labels(data):
    conditions = [data.conditions[k] for k in data.design.argmax(axis=1)]
    return conditions, [data.runs[k] for k in data._run_codes]


def glmsingle(folder, kind, values):
    (folder := Path(folder)).mkdir(parents=True)
    design = [np.zeros((20, 3)) for _ in range(3)]
    for run, own in enumerate(design, start=1):
        own[2 * np.arange((run == RUNS).sum()) + 1, ORDER[run == RUNS]] = 1
    file, info = (
        folder / f"TYPED_FITHRF_GLMDENOISE_RR.{kind}",
        {"numtrialrun": [3, 3, 6], "tr": 1.5},
    )
    if kind == "mat":
        cells = np.fromiter(design, object, 3)
        savemat(folder / "DESIGNINFO.mat", info | {"stimorder": ORDER + 1.0, "design": cells})
        savemat(file, {"modelmd": values, "R2": values[..., 0]})
        return file
    info |= {"stimorder": list(ORDER), "design": design, "params": {"a": [False], "b": {1}}}
    np.save(folder / "DESIGNINFO.npy", info)
    np.save(folder / "TYPEB_FITHRF.npy", {"betasmd": values + 1})
    if kind == "npy":
        np.save(file, {"R2": values[..., 0], "pcnum": None, "betasmd": np.asfortranarray(values)})
    else:
        with h5py.File(file, "w") as own:
            own["betasmd"], own["pcvoxels"] = values, h5py.Empty("f")
    return file


@pytest.mark.parametrize("kind", ["mat", "npy", "hdf5"])
def test_glmsingle_gives_each_trial_its_condition_run_and_onset(kind):
    file = glmsingle("anna", kind, values := betas(shape=(4, 3, 50))[:, :, :5].copy())
    for data in (read(file), read("anna")):
        assert_array_equal(data.Y, values[INSIDE].T)
        assert labels(data) == (list(ORDER + (kind == "mat")), list(RUNS))
        assert_allclose(data.onset[:4], [1.5, 4.5, 7.5, 1.5])
    (whole,) = bp.io.read_datasets(file)
    assert whole.name == "anna"
    assert_array_equal(whole.Y, values.reshape(60, 12).T)
    assert bp.io.read_labels(file)["run"].tolist() == list(RUNS)


def test_glmsingle_takes_labels_and_refuses_what_does_not_fit():
    file, named = glmsingle("a", "npy", betas()), np.take(NAMES, ORDER)
    assert labels(read(file, condition=named)) == (list(named), list(RUNS))
    with pytest.raises(ValueError, match="does not say where its voxels lie"):
        read(file, resample=True)
    with pytest.raises(ValueError, match=r"betas of shape \(51, 1, 1\)"):
        read(glmsingle("b", "npy", betas()[INSIDE]))
    with pytest.raises(ValueError, match="11 trials, but there are labels for 12"):
        read(glmsingle("c", "hdf5", betas(11)))
    sessions = [glmsingle(f"ses-{k}", "npy", betas(seed=k)) for k in (1, 2)]
    assert len(read(sessions).runs) == 6
    with pytest.raises(ValueError, match="each subject in a call of its own"):
        read(["a", "b"])
    Path("a/DESIGNINFO.npy").unlink()
    with pytest.raises(ValueError, match="no DESIGNINFO"):
        read(file)
    assert labels(read(file, condition=named, run=RUNS)) == (list(named), list(RUNS))


class Trap:
    def __reduce__(self):
        return os.mkdir, ("executed",)


@pytest.mark.parametrize("protocol", [3, 4, 5])
def test_nothing_in_a_pickle_is_called(protocol):
    file, values = glmsingle("a", "npy", betas()), betas(shape=(4, 3, 50)).astype(">f8")

    def save(content):
        with file.open("wb") as own:
            npy.write_array_header_1_0(own, {"descr": "|O", "fortran_order": False, "shape": ()})
            pickle.dump(np.array(content, object), own, protocol)

    save({"trap": Trap(), "betasmd": values})
    assert_array_equal(bp.io.read_datasets(file)[0].Y, values.reshape(-1, 12).T)
    save({"betasmd": Trap()})
    with pytest.raises(ValueError, match="holds no betas"):
        read(file)
    assert not Path("executed").exists()
    save({"betasmd": values})
    file.write_bytes(file.read_bytes()[:9000])
    with pytest.raises(ValueError, match="cut short"):
        read(file)


def feat(folder, seed=0, titles=NAMES, **changes):
    """Write EVs with derivatives, less the second, then motion as an EV, and one confound."""
    (stats := Path(folder) / "stats").mkdir(parents=True)
    stated = {"level": 1, "tr": 2.0, "evs_orig": 4, "evs_real": 6}
    for k, title in enumerate([*titles, "motion"], start=1):
        stated |= {f"evtitle{k}": f'"{title}"', f"shape{k}": 3 - (k == 4)}
        stated |= {f"convolve{k}": 3 * (k < 4), f"deriv_yn{k}": k % 2}
    lines = (f"# About it\nset fmri({key}) {x}\n" for key, x in (stated | changes).items())
    (stats.parent / "design.fsf").write_text("\n".join(lines))
    X, values = np.random.default_rng(seed).normal(size=(30, 7)), betas(7, seed) * INSIDE[..., None]
    head = "/NumWaves\t7\n/NumPoints\t30\n/PPheights\t1 1 1 1 1 1 1\n\n/Matrix"
    np.savetxt(stats.parent / "design.mat", X, "%e", "\t", "\t\n", head, comments="")
    for j in range(7):
        nib.Nifti1Image(values[..., j], AFFINE).to_filename(stats / f"pe{j + 1}.nii.gz")
    return values[INSIDE].T[[0, 2, 3]], np.linalg.inv(X.T @ X)[np.ix_([0, 2, 3], [0, 2, 3])]


def test_feat_folders_are_runs_whose_evs_go_by_their_titles():
    (a, U), (b, V) = feat("s1/run2.feat"), feat("s1/run10.feat", 1, NAMES[::-1])
    for data in (read("s1"), read(["s1/run10.feat", "s1/run2.feat"]), read("s1", mask=None)):
        assert_array_equal(data.Y, np.vstack([a, b]))
        assert labels(data) == (NAMES + NAMES[::-1], [2] * 3 + [10] * 3)
        assert_allclose(
            data.noise_cov / data.noise_cov[0, 0], block_diag(U, V) / U[0, 0], atol=1e-5
        )
    files = bp.io.read_labels("s1/run2.feat")["file"]
    assert [Path(file).name for file in files] == ["pe1.nii.gz", "pe3.nii.gz", "pe4.nii.gz"]
    with pytest.raises(ValueError, match=r"only one run.*FEAT folders of all runs"):
        read("s1/run2.feat")
    feat("s2/run1.feat", 2)
    with pytest.raises(ValueError, match="different people"):
        read(["s1/run2.feat", "s2/run1.feat"])
    feat("s2/run1+.feat", 3)
    with pytest.raises(ValueError, match="named as the same run"):
        read(["s2/run1.feat", "s2/run1+.feat"])
    with pytest.raises(ValueError, match="differ in more than their run"):
        read(".")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"level": 2}, "higher-level"),
        ({"convolve2": 6, "basisfnum2": 4}, "several basis functions for 'face'"),
        ({"evs_real": 5}, "states 5 columns"),
        ({"evs_orig": 5}, "fewer than its 5 EVs"),
        ({"evs_orig": "x"}, r"no number for fmri\(evs_orig\)"),
    ],
)
def test_feat_models_that_are_refused(changes, message):
    feat("run1.feat", **changes)
    with pytest.raises(ValueError, match=message):
        bp.io.read_labels("run1.feat")


def test_feat_warns_of_empty_evs_and_of_runs_that_lie_apart():
    feat("a/run1.feat", shape2=10)
    with pytest.warns(UserWarning, match="left out 'face'"):
        assert bp.io.read_labels("a/run1.feat")["condition"].tolist() == ["tool", "house"]
    for run in (1, 2):
        feat(f"b/run{run}.feat", run)
        Path(f"b/run{run}.feat/reg").mkdir()
        moved = nib.affines.from_matvec(np.eye(3), [3 * run, 0, 0])
        np.savetxt(f"b/run{run}.feat/reg/example_func2highres.mat", moved)
    with pytest.warns(UserWarning, match=r"3\.0 mm apart"):
        read("b")


@pytest.mark.parametrize(
    "change",
    [
        str.upper,
        lambda text: text.replace("\n", "\r"),
        lambda text: "A title\n\n" + text.replace("\n", "\r\n\r\n"),
        lambda text: text.replace("\t", ";").replace(".", ","),
    ],
)
def test_feat_designs_as_editors_save_them(change):
    for run in (1, 2):
        feat(f"a/run{run}.feat", run, ["1", "2", "3"])
    expected = read("a")
    for file in Path("a").glob("*/design.*"):
        file.write_bytes(change(file.read_text()).encode())
    assert_array_equal(read("a").Y, expected.Y)
    assert_array_equal(read("a").noise_cov, expected.noise_cov)


def test_a_real_feat_design(real_data):
    Path("x.feat").mkdir()
    for name in ("design.fsf", "design.mat"):
        shutil.copy(real_data(f"lab/fsl/{name}"), "x.feat")
    found = bp.io.read_labels("x.feat")
    assert found["condition"].tolist() == ["tone_counting", "tone_counting_probe"]


def bucket(name, stimuli, seed=0, history="", kind="HEAD"):
    """Write an F statistic, and then a coefficient and a t statistic for each regressor."""
    names = ["Full_Fstat", *(f"{each}_{what}" for each in stimuli for what in ("Coef", "Tstat"))]
    whole, scales = (1000 * betas(len(names), seed)).astype("<i2"), 1 / (1 + np.arange(len(names)))
    if kind == "nii":
        text = "~".join(names)
        pieces = {"BRICK_LABS": f'"{text[:20]}"\n "{text[20:]}"', "HISTORY_NOTE": f'"{history}"'}
        each = (
            f'<AFNI_atr ni_type="String"\n atr_name="{k}" >\n {x}\n</AFNI_atr>'
            for k, x in pieces.items()
        )
        image = nib.Nifti1Image((whole * scales)[:, :, :, None], AFFINE)
        image.header.extensions.append(nib.nifti1.Nifti1Extension(4, "\n".join(each).encode()))
        image.to_filename(f"{name}.nii.gz")
    else:
        stated = {
            "DATASET_RANK": [3, len(names)],
            "DATASET_DIMENSIONS": SHAPE,
            "BRICK_TYPES": [1] * len(names),
            "BRICK_FLOAT_FACS": scales,
            "DELTA": [-2.0, -2, 2],
            "IJK_TO_DICOM_REAL": np.diag([-2.0, -2, 2, 1])[:3].ravel(),
            "BYTEORDER_STRING": "LSB_FIRST",
            "BRICK_LABS": "~".join(names),
            "HISTORY_NOTE": history or "none",
        }
        with open(f"{name}+tlrc.HEAD", "w") as file:
            for key, x in stated.items():
                kind = (
                    "string"
                    if isinstance(x, str)
                    else "float"
                    if isinstance(x[0], float)
                    else "integer"
                )
                text = f"'{x}~" if kind == "string" else " ".join(map(str, x))
                print(
                    f"\ntype = {kind}-attribute\nname = {key}\ncount = {len(x)}\n{text}", file=file
                )
        Path(f"{name}+tlrc.BRIK.gz").write_bytes(gzip.compress(whole.tobytes("F")))
    return (whole * scales)[INSIDE].T[1::2]


@pytest.mark.parametrize(("kind", "ending"), [("HEAD", "+tlrc"), ("nii", ".nii.gz")])
def test_buckets_give_their_coefficients(kind, ending):
    stimuli = [f"{name}#0" for name in NAMES] + ["a-b_GLT#0", "Run#1Pol#0", "roll#0", "b-a#0"]
    history = "3dDeconvolve -stim_base 4 -stim_label 4 roll -glt_label 1 b-a"
    values = [bucket(f"stats.r0{run}", stimuli, run, history, kind)[:3] for run in (1, 2)]
    data = read(sorted(Path().glob("stats*"), reverse=True))
    assert_allclose(data.Y, np.vstack(values))
    assert labels(data) == (NAMES * 2, [1, 1, 1, 2, 2, 2])
    values = bucket("all", [f"{name}_run{run}#0" for name in NAMES for run in (1, 2)], kind=kind)
    assert_allclose(read(f"all{ending}").Y, values[[0, 2, 4, 1, 3, 5]])
    assert labels(read(f"all{ending}")) == labels(data)
    # With a label for every volume, it is an image like any other.
    assert len(read(f"all{ending}", condition=[1, 2] * 6 + [1], run=[1] * 6 + [2] * 7).Y) == 13


def xmat(columns, scans, basis):
    X = np.c_[np.ones(10), np.eye(10)[:, scans]]
    options = (
        f"-stim_times{basis[0]} {k} t.1D {basis[1]} -stim_label {k} {x}"
        for k, x in enumerate("ab", 1)
    )
    head = (
        f'<matrix\n ColumnLabels = "Run#1Pol#0 ; {" ; ".join(columns)}"\n'
        ' ColumnGroups = "-1,2@1,2@2"\n GoodList = "0..2,6..12"\n RunStart = "0,7"\n'
        f' CommandLine = "3dDeconvolve {" ".join(options)}"\n>'
    )
    np.savetxt("X.xmat.1D", X, "%g", header=head, footer="</matrix>")


def test_single_trials_of_a_bucket_get_their_runs_from_the_design():
    values = bucket("stats", columns := ["a#0", "a#1", "b#0", "b#1"])
    with pytest.raises(ValueError, match=r"several coefficients for 'a', 'b'.*X\.xmat\.1D"):
        read("stats+tlrc.HEAD")
    expected = (list("abab"), [1, 1, 2, 2])
    assert labels(read("stats+tlrc.HEAD", run=[1, 2, 1, 2])) == expected
    xmat(columns, [1, 4, 3, 8], ("_IM", "GAM"))  # With the censored scans, row 4 is scan 7.
    data = read("stats+tlrc.BRIK.gz")
    assert_allclose(data.Y, values[[0, 2, 1, 3]])
    assert labels(data) == expected
    xmat(columns, [1, 4, 3, 8], ("", "&apos;TENT(0,4,2)&apos;"))
    with pytest.raises(ValueError, match="Basis functions"):
        read("stats+tlrc.HEAD")


def test_a_real_afni_design_and_image(real_data):
    shutil.copy(real_data("lab/afni/X.xmat.1D"), ".")
    bucket("stats", ["tone_counting#0", "probe#0", "contrast#0", "roll#0"])
    assert bp.io.read_labels("stats+tlrc")["condition"].tolist() == ["tone_counting", "probe"]


@pytest.mark.parametrize(
    ("names", "sizes"),
    [
        ("s1_run-1-epo.fif s01_run-2-epo.fif s2_run-1-epo.fif", [2, 1]),
        ("anna/run1/x.feat anna/run2/x.feat bob/run1/x.feat", [2, 1]),
        ("s1_ses-1_r1.set s1_ses-2_r1.set s1_ses-2_r2.set", [1, 2]),
        ("sub-R10_run-1.set sub-R10_run-2.set sub-R11_run-1.set", [2, 1]),
        ("anna.feat bob.feat s1.feat s01.feat", [1, 1, 1, 1]),
    ],
)
def test_paths_that_differ_in_their_run_are_one_subject(names, sizes):
    assert list(map(len, by_subject(map(Path, names.split())).values())) == sizes


@pytest.mark.parametrize("program", ["FSL", "AFNI", "GLMsingle"])
def test_commands_take_each_program(program):
    for s, person in enumerate(["anna", "bob", "cleo"]):
        if program == "GLMsingle":
            glmsingle(f"study/{person}", "hdf5", betas(seed=s))
        for run in (1, 2, 3) if program != "GLMsingle" else ():
            feat(f"study/{person}/run{run}.feat", 3 * s + run, ["1", "2", "3"])
            bucket(f"study/{person}/stats.run{run}", ["1#0", "2#0", "3#0"], 3 * s + run)
    pattern = {"FSL": "study/*/*.feat", "AFNI": "study/*/stats*", "GLMsingle": "study/*/TYPED*"}
    given = [pattern[program], "--mask", "mask.nii"]
    saved, page = succeed("decode", *given, "--permutations", "0")
    assert [name for name, _ in saved["decoding"]] == ["anna", "bob", "cleo"]
    assert f" in {program}" in page
    own = sorted(Path().glob(pattern[program].replace("*", "bob", 1)))
    model = bp.Fixed("m", np.load("G.npy"))
    saved, _ = succeed(
        "searchlight", *given, "--model", "m=G.npy", "--score", "rsa", "--radius", "4"
    )
    expected = bp.searchlight_rsa(read(own), [model], mask="mask.nii", radius=4)
    assert_allclose(saved["subjects"]["bob"].scores, expected.scores)
    result = invoke("compare", pattern[program], "--dry-run")
    assert "Subjects: 3" in result.stdout, result.stderr


def test_glmsingle_on_a_surface_with_a_table_of_labels():
    file = glmsingle("a", "npy", betas(shape=(len(MESH[0]),)))
    pd.DataFrame({"run": RUNS, "condition": ORDER + 5}).to_csv("labels.csv")
    given = [file, "--labels", "labels.csv", "--model", "m=G.npy", "--score", "rsa"]
    assert "Give a --mask" in " ".join(invoke("searchlight", *given).stderr.split())
    saved, page = succeed("searchlight", *given, "--surface", write_mesh("m.surf.gii"))
    assert len(saved["subjects"]["a"].centres) == len(MESH[0])
    assert "7 (4)" in page
