"""Surfaces, matrices, tables and damaged images as labs have them."""

from pathlib import Path

import h5py
import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import savemat

import bayespcm as bp
from bayespcm.brain.images import open_image
from bayespcm.brain.meshes import open_mesh
from bayespcm.cli.models import read_models
from bayespcm.io.text import read_rows
from tests.brain.test_surfaces import MESH

DESIGN = {"condition": [1, 2, 3] * 3, "run": np.repeat([1, 2, 3], 3)}
COUNT = len(MESH[0])
VALUES = np.random.default_rng(0).normal(size=(COUNT, 9)).astype("f4")
PAIRS = np.array([1.0, 4, 9, 1, 4, 1])
RDM = np.subtract.outer(range(4), range(4)) ** 2.0


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def gifti(*arrays):
    return nib.GiftiImage(darrays=[nib.gifti.GiftiDataArray(*each) for each in arrays])


def mesh(meta, space=0):
    image = gifti((MESH[0].astype("f4"), "pointset"), (MESH[1].astype("i4"), "triangle"))
    image.darrays[0].meta.update(meta)
    image.darrays[0].coordsys = nib.gifti.GiftiCoordSystem(space, 3, np.eye(4))
    return image


def search(images, surface=MESH):
    model = bp.Fixed("m", np.diag([1.0, 2, 3]))
    return bp.searchlight_rsa(images, [model], **DESIGN, surface=surface, radius=4)


@pytest.mark.parametrize(("space", "shift"), [(0, [5, -20, 10]), (1, 0), (3, 0)])
def test_the_offset_of_a_mesh_is_applied_once_and_reported(space, shift):
    stated = {"VolGeomC_R": "5", "VolGeomC_A": "-20", "VolGeomC_S": "10"}
    found = search(gifti((VALUES,)), mesh(stated, space))
    assert_allclose(found.coordinates, MESH[0] + shift, atol=1e-4)
    bp.io.save(found, "found.nc")
    assert ("moved by (5.0, -20.0, 10.0) mm" in str(bp.io.load("found.nc").cortex)) == (space == 0)


@pytest.mark.parametrize("kind", ["Spherical", "Flat", "VeryInflated"])
def test_meshes_that_distort_distances(kind):
    with pytest.warns(UserWarning, match=f"{kind}.*midthickness"):
        open_mesh(mesh({"GeometricType": kind}))
    nib.freesurfer.write_geometry(name := f"lh.{kind.lower()}", *MESH)
    with pytest.warns(UserWarning, match="midthickness"):
        open_mesh(name)


def test_surface_values_give_one_map_in_any_file():
    expected, order = search(gifti((VALUES,))), np.random.default_rng(0).permutation(COUNT)
    nib.MGHImage(VALUES[:, None, None], np.eye(4)).to_filename("lh.betas.mgz")
    indexed = gifti((order.astype("i4"), "node index"), (VALUES[order],))
    for source in ("lh.betas.mgz", indexed):
        assert_allclose(search(source).scores, expected.scores)
    assert list(search("lh.betas.mgz").cortex.hemispheres) == ["CortexLeft"]
    mask = nib.MGHImage(np.ones((COUNT, 1, 1), "f4"), np.eye(4))
    with pytest.raises(ValueError, match="surface"):
        bp.searchlight_rsa(
            "lh.betas.mgz", [bp.Fixed("m", np.eye(3))], **DESIGN, mask=mask, radius=4
        )
    with pytest.raises(ValueError, match="list of vertices only"):
        open_image(gifti((order[:9].astype("i4"), "node index"), (VALUES[:9],)))


@pytest.mark.parametrize("first", ["unknown", "V1"])
def test_annotations_name_their_regions(first):
    numbers, colours = np.arange(COUNT) % 4 - 1, np.c_[[9, 200, 30], np.ones((3, 3), int)]
    nib.freesurfer.write_annot("lh.x.annot", numbers, colours, [first, "V2", "V3"])
    found = bp.io.read_regions(gifti((VALUES,)), **DESIGN, atlas="lh.x.annot")
    assert list(found) == ["V1", "V2", "V3"][first != "V1" :]
    assert_array_equal(found["V2"].Y, VALUES[numbers == 1].T)
    nib.MGHImage(VALUES[:, None, None], np.eye(4)).to_filename("rh.betas.mgz")
    with pytest.raises(ValueError, match="one hemisphere"):
        bp.io.read_regions("rh.betas.mgz", **DESIGN, atlas="lh.x.annot")


@pytest.mark.parametrize(("kind", "name"), [(nib.Nifti1Image, "a.nii.gz"), (nib.MGHImage, "a.mgz")])
def test_no_flipped_byte_changes_the_values_in_silence(kind, name):
    values = np.random.default_rng(0).normal(size=(8, 8, 8, 9)).astype("f4")
    kind(values, np.eye(4)).to_filename(name)
    whole, mask = Path(name).read_bytes(), kind(np.ones((8, 8, 8), "f4"), np.eye(4))
    for place in np.linspace(400, len(whole) - 100, 40).astype(int):
        Path(name).write_bytes(whole[:place] + bytes([whole[place] ^ 1]) + whole[place + 1 :])
        with pytest.raises(ValueError, match="cannot be read as an image"):
            bp.io.read_regions(name, **DESIGN, mask=mask)


def test_an_spm_condition_with_a_line_break():
    for k, name in enumerate(["Sn(1) a\nb", "Sn(1) c", "Sn(2) a\nb", "Sn(2) c"], 1):
        beta = nib.Nifti1Image(np.ones((2, 2, 2)), np.eye(4))
        beta.header["descrip"] = f"spm_spm:beta ({k:04}) - {name}*bf(1)"
        beta.to_filename(f"beta_{k:04}.nii")
    assert bp.io.read_labels(".")["condition"].tolist() == ["a\nb", "c"] * 2


@pytest.mark.parametrize(
    "triangle", [PAIRS, PAIRS[:, None], np.triu(RDM), np.where(np.tril(RDM), RDM, np.nan)]
)
def test_an_rdm_as_one_triangle(triangle):
    savemat("a.mat", {"rdm": triangle})
    np.savez("a.npz", rdm=triangle, notes=np.array({"by": "me"}))
    np.save("a.npy", triangle)
    np.savetxt("a.txt", triangle)
    for name in ("a.mat", "a.npz", "a.npy", "a.txt"):
        assert_array_equal(bp.io.read_matrix(name), RDM)


def test_objects_in_an_npz_matter_only_if_asked_for():
    np.savez("a.npz", Y=VALUES.T, **DESIGN, notes=np.array({"by": "me"}))
    assert_array_equal(bp.io.read_datasets("a.npz")[0].Y, VALUES.T)
    np.savez("a.npz", Y=VALUES.T, run=DESIGN["run"], condition=np.array([None] * 9))
    with pytest.raises(ValueError, match=r"'condition'.*unpickling"):
        bp.io.read_datasets("a.npz")


def test_rdms_of_rsatoolbox():
    with h5py.File("a.hdf5", "w") as file:  # as its version 0.3 lays them out
        file["dissimilarities"], file["dissimilarity_measure"] = (
            [PAIRS[::-1], PAIRS],
            h5py.Empty("f"),
        )
        file["rdm_descriptors/name"] = np.array([b"other", b"line"])
        for key, own in {"index": range(4), "conds": list("zyxw"), "kind": list("aabb")}.items():
            file[f"pattern_descriptors/{key}"] = np.array(own, "S1" if key != "index" else int)
    for name in ("line", "RDM2"):
        found = bp.io.read_matrix("a.hdf5", variable=name)
        assert_array_equal(found, RDM)
        assert list(found.index) == list(found.columns) == list("zyxw")
    with pytest.raises(ValueError, match=r"2 RDMs\. Choose one of 'other', 'line'"):
        bp.io.read_matrix("a.hdf5")
    G = read_models(["m=a.hdf5:line"], None, False).matrices["m"]
    assert_allclose(G, np.outer(*[np.arange(4) - 1.5] * 2), atol=1e-12)


@pytest.mark.parametrize("shape", [(5, 3, 2, 2), (4, 4, 4, 4)])
def test_features_of_a_network(shape):
    F = np.random.default_rng(0).normal(size=shape)
    np.save("a.npy", F)
    np.savez("a.npz", layer=F, number=np.arange(len(F)))
    savemat("a.mat", {"layer": F})
    for source in ("a.npy", "a.npz", "a.mat", "features:a.npz:layer"):
        G = read_models([f"m={source}"], None, False).matrices["m"]
        assert_allclose(G, np.einsum("ichw,jchw->ij", F, F))
    assert_array_equal(bp.io.read_matrix("a.npz"), F.reshape(len(F), -1))


@pytest.mark.parametrize("inner", "|;,")
@pytest.mark.parametrize("separator", ",;|\t ")
def test_separators_within_labels(separator, inner):
    names = [f"face{inner}left", f"face{inner}right", f"car{inner}left"]
    table = pd.DataFrame({"run": [1, 2, 3], "condition": names, "v": [0.5, 1.5, 2.5]})
    table.to_csv("a.csv", sep=separator, index=False)
    assert bp.io.read_labels("a.csv")["condition"].tolist() == names
    pd.DataFrame(np.eye(3) / 2, names, names).to_csv("G.csv", sep=separator, index_label="x")
    assert read_rows(Path("G.csv"))[0].cells[1:] == names


def test_the_home_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("USERPROFILE", str(tmp_path))
    gifti((VALUES,)).to_filename("a.func.gii")
    gifti((np.ones(COUNT, "i4"),)).to_filename("atlas.label.gii")
    mesh({}).to_filename("a.surf.gii")
    Path("atlas.tsv").write_text("index\tname\n1\tV1\n")
    np.savetxt("G.txt", np.eye(2))
    for names in (None, "~/atlas.tsv"):
        found = bp.io.read_regions(
            "~/a.func.gii", **DESIGN, atlas="~/atlas.label.gii", region_names=names
        )
        assert list(found) == ["V1"]
    assert len(open_mesh("~/a.surf.gii").points) == COUNT
    assert bp.io.read_matrix("~/G.txt").shape == (2, 2)
    with pytest.raises(ValueError, match="holds no beta image"):
        bp.io.read_spm("~")
