"""A real SPM.mat, with small scans and the betas that a dense version of SPM's steps gives them."""

import gzip
import shutil
from functools import cache
from types import SimpleNamespace

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import loadmat
from scipy.linalg import block_diag

import bayespcm as bp
from bayespcm.brain.regions import Regions
from bayespcm.data.prewhitening import in_given_units
from bayespcm.io import read_spm
from bayespcm.io.first_level import open_model
from tests.brain.volumes import AFFINE, SHAPE, image
from tests.io.matfiles import cell, save, structs

SCANS = [f"swarsub-01_task-flanker_run-{run}_bold.nii" for run in (1, 2)]
ANALYSED = np.indices(SHAPE)[0] > 0
ATLAS = 1 + (np.indices(SHAPE)[1] > 1)


@cache
def dense_steps(path):
    """SPM's filter from its definition: cosines with periods above the cut-off, by session."""
    spm = loadmat(path, simplify_cells=True)["SPM"]
    filters = []
    for n, each in zip(spm["nscan"].astype(int), spm["xX"]["K"], strict=True):
        orders = np.arange(1, int(2 * n * spm["xY"]["RT"] / each["HParam"] + 1))
        cosines = np.cos(np.pi * np.outer(np.arange(n) + 0.5, orders) / n)
        filters.append(np.eye(n) - cosines @ np.linalg.pinv(cosines))
    KW = block_diag(*filters) @ spm["xX"]["W"].toarray()
    return spm, KW, KW @ spm["xX"]["X"]


@pytest.fixture(scope="module")
def flanker(real_data, tmp_path_factory):
    source, root = real_data("lab/spm_flanker/SPM.mat"), tmp_path_factory.mktemp("sub-01")
    (spm, KW, X), rng = dense_steps(source), np.random.default_rng(0)
    (folder := root / "1stLevel").mkdir()
    (root / "func").mkdir()
    shutil.copyfile(source, folder / "SPM.mat")
    series = 800 + rng.normal(size=(*SHAPE, 292)) * rng.uniform(5, 20, (*SHAPE, 1))
    series += 9 * rng.normal(size=(*SHAPE, 1)) + np.linspace(0, 30, 292)
    for name, half in zip(SCANS, np.split(series, 2, axis=-1), strict=True):
        nib.Nifti1Image(half, AFFINE, dtype="i2").to_filename(root / "func" / name)
    Y = np.concatenate([nib.load(root / "func" / name).get_fdata() for name in SCANS], axis=-1)
    filtered = KW @ (spm["xGX"]["gSF"][:, None] * Y[ANALYSED].T)
    betas = np.linalg.lstsq(X, filtered, rcond=None)[0]
    residuals = filtered - X @ betas
    variance = np.square(residuals).sum(axis=0) / spm["xX"]["trRV"]
    maps = {f"beta_{j + 1:04}": row for j, row in enumerate(betas)} | {"ResMS": variance}
    for name, row in maps.items():
        volume = np.full(SHAPE, np.nan)
        volume[ANALYSED] = row
        nib.Nifti1Image(volume, AFFINE, dtype="f4").to_filename(folder / f"{name}.nii")
    image(ANALYSED).to_filename(folder / "mask.nii")
    return SimpleNamespace(
        folder=folder, spm=spm, betas=betas[:4], residuals=residuals, variance=variance
    )


@pytest.fixture
def moved(flanker, tmp_path):
    return shutil.copytree(flanker.folder.parent, tmp_path / "sub-01") / "1stLevel"


def rewrite(folder, flanker, version="5", root="/old/sub-01", names=None, **changes):
    """Save the parts of the real structure that matter again, with some changes."""
    old, slash = flanker.spm, "\\" if "\\" in root else "/"
    volumes = [
        {"fname": slash.join([root, "func", each["fname"].rpartition("/")[2]]), "n": each["n"]}
        for each in old["xY"]["VY"]
    ]
    design = {key: old["xX"][key] for key in ("W", "xKXs", "pKX", "Bcov")}
    design |= {"K": structs(old["xX"]["K"]), "name": cell(names or list(old["xX"]["name"]))}
    conditions = structs([{"name": cell([name])} for name in changes.pop("U", ["Inc", "Con"])])
    spm = {
        "swd": slash.join([root, "1stLevel"]),
        "xY": {"RT": 2.0, "VY": structs(volumes, (-1, 1))},
        "xBF": {"name": "hrf"},
        "xGX": {"gSF": old["xGX"]["gSF"][:, None]},
        "Sess": structs([{"row": each["row"], "U": conditions} for each in old["Sess"]]),
        "Vbeta": structs([{"fname": each["fname"]} for each in old["Vbeta"]]),
        "xX": design | changes.pop("xX", {}),
    }
    kept = {key: value for key, value in (spm | changes).items() if value is not None}
    return save(folder / "SPM.mat", {"SPM": kept}, version)


def test_a_model_without_its_images_gives_labels_and_says_what_it_lacks(real_data):
    path = real_data("lab/spm_flanker/SPM.mat")
    for source in (path, path.parent):
        assert bp.io.read_labels(source).to_dict("list") == {
            "run": [1, 1, 2, 2],
            "condition": ["Inc", "Con"] * 2,
            "file": [str(path.parent / f"beta_000{j}.nii") for j in (1, 2, 3, 4)],
        }
    with pytest.raises(FileNotFoundError, match=r"lacks 'beta_0001\.nii'.*Copy the beta images"):
        bp.io.read_regions(path, atlas=image(ATLAS))


def test_a_model_brings_its_onsets_and_the_units_of_normalised_betas(flanker):
    plain, normalised = (
        bp.io.read_regions(flanker.folder, atlas=image(ATLAS), shrinkage=h)[2] for h in (None, 1)
    )
    expected = [np.mean(each["ons"]) for session in flanker.spm["Sess"] for each in session["U"]]
    assert_allclose(plain.onset, expected)
    assert not np.allclose(normalised.Y, plain.Y)
    assert_allclose(in_given_units([normalised])[0], plain.Y)


def test_design_and_covariance_agree_with_the_stored_bcov(flanker, real_data):
    spm, KW, X = dense_steps(real_data("lab/spm_flanker/SPM.mat"))
    inverse = np.linalg.pinv(X) @ KW
    assert_allclose(X, spm["xX"]["xKXs"]["X"], atol=1e-12)
    assert_allclose(inverse @ spm["xVi"]["V"] @ inverse.T, spm["xX"]["Bcov"], atol=1e-12)
    found = bp.io.read_regions(flanker.folder, atlas=image(ATLAS))
    assert_allclose(found[2].noise_cov, spm["xX"]["Bcov"][:4, :4], atol=1e-12)
    assert_allclose(found[2].Y, flanker.betas[:, ATLAS[ANALYSED] == 2], rtol=1e-6)
    assert_array_equal(found[2].channels, np.flatnonzero(ANALYSED & (ATLAS == 2)))
    assert (found[2].conditions, found[2].runs) == (("Con", "Inc"), (1, 2))
    assert_array_equal(found[2].design, [[0, 1], [1, 0]] * 2)


@pytest.mark.parametrize("version", [None, "7.3"])
def test_residuals_agree_with_the_dense_filter_and_whitening(flanker, moved, version, monkeypatch):
    monkeypatch.setattr("bayespcm.io.spm._VALUES_AT_ONCE", 292 * 30)
    if version:
        rewrite(moved, flanker, version, root="D:\\Données\\sub-01")
    model = open_model(moved)
    assert_allclose(model.residuals(Regions.of(model.mask)), flanker.residuals, atol=1e-10)
    runs = read_spm(model, residuals=True)
    assert sum(len(run.residuals) for run in runs) == round(flanker.spm["xX"]["erdf"])
    for run, own in zip(runs, np.split(flanker.residuals, 2), strict=True):
        assert_allclose(run.residuals.T @ run.residuals, own.T @ own, atol=1e-8)
    assert_allclose(
        block_diag(*[run.U for run in runs]), flanker.spm["xX"]["Bcov"][:4, :4], 0, 1e-12
    )


def test_univariate_and_full_prewhitening(flanker, moved):
    model, own = open_model(moved), ATLAS[ANALYSED] == 1
    noise = flanker.residuals[:, own]
    values, vectors = np.linalg.eigh(noise.T @ noise / 278)
    white = flanker.betas[:, own] @ vectors / np.sqrt(values)
    full = bp.io.read_regions(model, atlas=image(ATLAS), shrinkage=0)[1]
    assert_allclose(full.Y @ full.Y.T, white @ white.T, rtol=1e-5)
    shutil.move(moved.parent / "func", elsewhere := moved.parents[1] / "a/b/c")
    with pytest.raises(FileNotFoundError, match=r"need the scans.*`scans`.*shrinkage=1"):
        bp.io.read_regions(model, shrinkage="auto")
    each = bp.io.read_regions(model, shrinkage=1)["mask"]
    assert_allclose(each.Y, flanker.betas / np.sqrt(flanker.variance), rtol=1e-6)
    (elsewhere / f"{SCANS[0]}.gz").write_bytes(gzip.compress((elsewhere / SCANS[0]).read_bytes()))
    (elsewhere / SCANS[0]).unlink()
    assert not model.has_scans()
    again = bp.io.read_regions(model, atlas=image(ATLAS), shrinkage=0, scans=moved.parents[1])
    assert_array_equal(again[1].Y, full.Y)
    with pytest.raises(ValueError, match="applies only to an SPM model"):
        bp.io.read_regions(model.labels.file, mask=model.mask, scans=elsewhere)
    (moved / "ResMS.nii").unlink()
    with pytest.raises(FileNotFoundError, match=r"ResMS\.nii does not exist"):
        read_spm(model, normalise=True)


@pytest.mark.parametrize("version", ["5", "7.3"])
def test_a_model_is_known_by_its_content(flanker, moved, version):
    renamed = rewrite(moved, flanker, version).rename(moved / "first_level.mat")
    assert bp.io.read_labels(renamed).condition.tolist() == ["Inc", "Con"] * 2
    with pytest.raises(ValueError, match="is not an SPM model"):
        read_spm(save(moved / "spm_betas.mat", {"Y": flanker.betas}, version))


def test_other_scans_of_the_same_names_are_refused(moved):
    first, second = (moved.parent / "func" / name for name in SCANS)
    shutil.copyfile(first, second)
    with pytest.raises(ValueError, match="do not give the betas"):
        read_spm(moved, residuals=True)


def test_a_searchlight_gets_the_same_as_a_region(flanker):
    model, mask = open_model(flanker.folder), flanker.folder / "mask.nii"
    null, options = bp.Fixed("null", np.eye(2)), {"radius": 99, "centres": [3, 3, 3]}
    runs = read_spm(model, residuals=True)
    found = bp.searchlight(runs, null, mask=mask, shrinkage="auto", **options)
    region = bp.io.read_regions(model, shrinkage="auto")["mask"]
    assert found.scores.iloc[0, 0] == pytest.approx(bp.fit(region, null).loglik.iloc[0, 0])
    with pytest.raises(ValueError, match=r"io\.read_spm for a searchlight"):
        bp.searchlight(model.path, null, mask=mask, condition=[1, 2], **options)


def test_regions_beyond_the_mask_of_spm(flanker):
    model, atlas = open_model(flanker.folder), np.zeros(SHAPE)
    atlas[:3, 0], atlas[0, 1:3], atlas[1, 1, 0], atlas[0, 3] = 1, 2, 2, 3
    with pytest.warns(UserWarning, match="Most of region 2 lies outside|Region 3 holds no") as said:
        assert list(bp.io.read_regions(model, atlas=image(atlas))) == [1, 2]
    assert len(said) == 2
    with pytest.raises(ValueError, match="wholly outside"):
        bp.io.read_regions(model, mask=image(~ANALYSED))


def both_sessions(*names):
    return [f"Sn({run}) {name}" for run in (1, 2) for name in names]


def test_the_model_tells_conditions_from_other_regressors(flanker, moved):
    long = "x^1 " * 30 + "x^1"
    path = rewrite(moved, flanker, names=both_sessions(f"{long}*bf(1)", "b*bf(1)", "R1"), U=[long])
    assert bp.io.read_labels(path).condition.tolist() == [long, "b"] * 2
    X = flanker.spm["xX"]["xKXs"]["X"] * [1, 0, 1, 1, 1, 1]
    path = rewrite(moved, flanker, xX={"xKXs": {"X": X}, "pKX": np.linalg.pinv(X)})
    with pytest.warns(UserWarning, match=r"left out 'Sn\(1\) Con\*bf\(1\)', which no scan"):
        assert bp.io.read_labels(path).run.tolist() == [1, 2, 2]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"Vbeta": None}, "not estimated"),
        ({"Sess": None}, "not a first-level fMRI model"),
        ({"names": both_sessions("R1", "R2", "constant")}, r"only 'Sn\(1\) R1'"),
        ({"xX": {"Bcov": np.eye(6) + 0.1}}, "sessions share regressors"),
        ({"xX": {"Bcov": np.ones((6, 6))}}, "cannot be told apart"),
        (
            {
                "xBF": {"name": "Finite Impulse Response"},
                "names": both_sessions("a*bf(1)", "a*bf(2)", "constant"),
            },
            r"2 basis functions for each condition \(Finite Impulse Response\)",
        ),
    ],
    ids=lambda value: value[:12] if isinstance(value, str) else "",
)
def test_models_that_give_no_patterns(flanker, moved, changes, message):
    with pytest.raises(ValueError, match=message):
        bp.io.read_regions(rewrite(moved, flanker, **changes))


def write_betas(folder, names):
    for j, name in enumerate(names, start=1):
        beta = image(np.random.default_rng(j).normal(size=SHAPE))
        beta.header["descrip"] = f"spm_spm:beta ({j:04}) - {name}".encode()[:80]
        beta.to_filename(folder / f"beta_{j:04}.nii")
    return folder


def test_betas_without_a_model_are_labelled_by_their_headers(tmp_path):
    each = ["box*bf(1)", "box*bf(2)", "boxxRT^1*bf(1)", "Gesicht ä*bf(1)", "a*bf(1)xb*bf(1)", "R1"]
    write_betas(tmp_path, [f"Sn({r}) {n}" for r in (1, 10) for n in each] + ["Sn(1) constant"])
    (tmp_path / "SPM.mat").write_bytes(b"MATLAB 5.0")
    expected = r"modulators 'boxxRT\^1'|Volterra terms 'a\*bf\(1\)xb'|labelled by their headers"
    with pytest.warns(UserWarning, match=expected) as said:
        table = bp.io.read_labels(tmp_path)
    assert len(said) == 3
    assert table.run.tolist() == [1, 1, 10, 10]
    assert table.condition.tolist() == ["box", "Gesicht ä"] * 2
    assert [file[-6:-4] for file in table.file] == ["01", "04", "07", "10"]
    (tmp_path / "SPM.mat").unlink()
    with pytest.raises(ValueError, match=r"beta_0001.*cut off"):
        bp.io.read_labels(write_betas(tmp_path, [f"Sn(1) {'long' * 15}*bf(1)"]))


def test_an_fir_model_is_refused_and_a_table_takes_one_bin(tmp_path):
    write_betas(tmp_path, both_sessions(*(f"{c}*bf({k})" for c in "ab" for k in range(1, 11))))
    with pytest.raises(ValueError, match=r"10 basis functions.*FIR.*columns file, run and cond"):
        bp.io.read_labels(tmp_path)
    files = [f"beta_00{j}3.nii" for j in range(4)]
    table = pd.DataFrame({"file": files, "run": [1, 1, 2, 2], "condition": list("abab")})
    table.to_csv(tmp_path / "bin.csv")
    labels = bp.io.read_labels(tmp_path / "bin.csv")
    found = bp.io.read_regions(labels.file, condition=labels.condition, mask=image(ANALYSED))
    assert_array_equal(found["mask"].Y[1], np.random.default_rng(13).normal(size=SHAPE)[ANALYSED])


@pytest.mark.parametrize("conditions", ["a", "abc"])
def test_one_beta_per_condition(tmp_path, conditions):
    write_betas(tmp_path, [*(f"Sn(1) {c}*bf(1)" for c in conditions), "Sn(1) constant"])
    with pytest.raises(ValueError, match=r"only one beta per condition.*each run as a session"):
        bp.io.read_regions(tmp_path, mask=image(ANALYSED))
    with pytest.raises(ValueError, match="only one volume"):
        bp.io.read_regions(tmp_path / "beta_0001.nii", condition=["a"], mask=image(ANALYSED))
