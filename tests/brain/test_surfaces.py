from pathlib import Path

import nibabel as nib
import nilearn
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from nilearn.datasets import load_fsaverage
from nilearn.surface import load_surf_data

import bayespcm as bp
from bayespcm.brain.meshes import open_mesh, within_distance
from bayespcm.item.trials import from_dataset
from tests import samples
from tests.brain.volumes import DESIGN, MODELS
from tests.io.results import assert_same

FSAVERAGE = Path(nilearn.__file__).parent / "datasets/data/fsaverage5"
WHITE, PIAL = (FSAVERAGE / f"{name}_left.gii.gz" for name in ("white", "pial"))


def folded(rows=6, columns=12):
    """A sheet of 2 mm squares that is folded in the middle, so that its banks lie 2 mm apart."""
    i, j = np.indices((rows, columns)).reshape(2, -1)
    points = 2.0 * np.c_[i, np.minimum(j, columns - 1 - j), j >= columns // 2]
    first = (i * columns + j)[(i < rows - 1) & (j < columns - 1)][:, None]
    faces = np.vstack(
        [first + np.array([0, 1, columns]), first + np.array([1, columns + 1, columns])]
    )
    return points, faces


MESH, FLAT = folded(), 2.0 * np.indices((6, 12)).reshape(2, -1).T
RADIUS = 4.1  # which takes steps of (0, 2), (2, 2) and (0, 4)


def disc(vertex):
    return np.linalg.norm(FLAT - FLAT[vertex], axis=1) <= RADIUS


def values(count=72, seed=0, signal=slice(None)):
    rng = np.random.default_rng(seed)
    found, patterns = rng.normal(size=(24, count)), np.zeros((4, count))
    patterns[:, signal] = rng.multivariate_normal(np.zeros(4), samples.LINE, count).T[:, signal]
    return (found + patterns[DESIGN["condition"]]).astype(np.float32)


def gifti(rows, side=None):
    meta = nib.gifti.GiftiMetaData({"AnatomicalStructurePrimary": side} if side else {})
    rows = np.atleast_2d(rows).astype(np.float32)
    return nib.GiftiImage(meta=meta, darrays=list(map(nib.gifti.GiftiDataArray, rows)))


def search(images, surface=MESH, **options):
    return bp.searchlight(images, MODELS, surface=surface, **{"radius": RADIUS} | DESIGN | options)


@pytest.mark.parametrize("vertex", [0, 29, 42])
def test_a_disc_scores_as_the_same_vertices_do_as_a_region(vertex):
    Y, where = values(), {"surface": MESH, "radius": RADIUS, "centres": [vertex], **DESIGN}
    region = bp.Dataset(Y[:, disc(vertex)], **DESIGN)
    found = bp.searchlight(gifti(Y), MODELS, score="laplace", **where)
    assert found.sizes.tolist() == [disc(vertex).sum()]
    expected = bp.evidence(region, MODELS, method="laplace").scores
    np.testing.assert_allclose(found.scores, expected, atol=1e-3)
    similarity = bp.rsa.similarity(bp.rsa.distances(region), MODELS[:2])
    np.testing.assert_allclose(
        bp.searchlight_rsa(gifti(Y), MODELS[:2], **where).scores.iloc[0], similarity
    )
    alone = where | {"mask": gifti(disc(vertex)), "radius": 100}
    decoded = (bp.searchlight_decode(gifti(Y), **each).scores.iloc[0, 0] for each in (where, alone))
    assert list(decoded) == pytest.approx([bp.item.decode(from_dataset(region)).score] * 2)


def test_distances_on_a_sphere_are_those_of_great_circles():
    with pytest.warns(UserWarning, match="marked as 'Sphere'"):
        mesh = open_mesh(FSAVERAGE / "sphere_left.gii.gz")
    centres = np.arange(0, 10242, 17)
    inside = within_distance(mesh.points, mesh.faces, centres, 20)[0].toarray()
    unit = mesh.points / np.linalg.norm(mesh.points, axis=1, keepdims=True)
    arcs = 100 * np.arccos((unit[centres] @ unit.T).clip(-1, 1))
    assert arcs[inside].max() < 20.01
    assert arcs[~inside].min() > 20 / 1.06


@pytest.mark.parametrize("blank", [np.nan, 0.0])
def test_the_medial_wall_is_left_out_without_a_word(blank, tmp_path):
    Y, wall = values(), np.arange(72) < 14
    masked = search(gifti(np.where(wall, 1e6 * Y, Y)), mask=~wall)
    found = search(gifti(np.where(wall, blank, Y), "CortexLeft"))
    assert found.centres.tolist() == list(range(14, 72))
    assert found.sizes.tolist() == [(disc(v) & ~wall).sum() for v in found.centres]
    pd.testing.assert_frame_equal(found.scores, masked.scores)
    found.maps["line"].to_filename(tmp_path / "line.func.gii")
    assert nib.load(tmp_path / "line.func.gii").meta["AnatomicalStructurePrimary"] == "CortexLeft"
    opened = load_surf_data(tmp_path / "line.func.gii")
    assert np.isnan(opened[wall]).all()
    np.testing.assert_allclose(opened[~wall], found.scores["line"], rtol=1e-6)


def test_a_dataset_needs_no_mask_if_it_has_every_vertex():
    data = bp.Dataset(values(), **DESIGN)
    found = bp.searchlight(data, MODELS, surface=MESH, radius=RADIUS)
    pd.testing.assert_frame_equal(found.scores, search(gifti(values())).scores)


def test_cifti_gives_each_hemisphere_its_own_map(tmp_path):
    Axis, kept = nib.cifti2.BrainModelAxis, np.arange(72) >= 14
    axis = Axis.from_mask(kept, "CortexRight") + Axis.from_mask(np.ones(72), "CortexLeft")
    axis += Axis.from_mask(np.ones((2, 1, 1)), "ThalamusLeft", np.eye(4))
    left, right = values(), values(seed=1)
    rows = np.c_[right[:, kept], left, values(2)]
    image = nib.Cifti2Image(rows, (nib.cifti2.ScalarAxis(list("a" * 24)), axis))
    found = search(image, (MESH, MESH))
    bp.io.save(found, tmp_path / "maps.nc")
    assert_same(loaded := bp.io.load(tmp_path / "maps.nc"), found)
    loaded.maps["line"].to_filename(tmp_path / "line.dscalar.nii")
    written = nib.load(tmp_path / "line.dscalar.nii")
    assert written.header.get_axis(1) == axis
    assert written.nifti_header.get_intent()[0] == "ConnDenseScalar"
    each = search(gifti(right), mask=gifti(kept)), search(gifti(left))
    expected = np.r_[each[0].scores["line"], each[1].scores["line"], np.nan, np.nan]
    np.testing.assert_allclose(written.get_fdata()[0], expected, rtol=1e-6)
    pd.testing.assert_frame_equal(search(image, {"right": MESH}).scores, each[0].scores)
    with pytest.raises(ValueError, match="no stated hemisphere"):
        search(image)
    with pytest.raises(ValueError, match="10242 vertices, but CortexLeft in image 1 has 72"):
        search(image, load_fsaverage()["pial"])


@pytest.fixture(scope="module")
def sulcus():
    """Vertices of fsaverage5 that are under 6 mm apart, but over 30 along the cortex."""
    white, pial = open_mesh(WHITE), open_mesh(PIAL)
    middle, tried = (white.points + pial.points) / 2, np.arange(0, 10242, 20)
    tried = tried[np.linalg.norm(white.points - pial.points, axis=1)[tried] > 2]
    along = within_distance(middle, white.faces, tried, 30)[0].toarray()
    gaps = np.where(along, np.inf, np.linalg.norm(middle[tried, None] - middle, axis=2))
    k, other = np.unravel_index(np.abs(gaps - 5.5).argmin(), gaps.shape)
    assert gaps[k, other] < 6
    patch = within_distance(middle, white.faces, tried[[k]], 8)[0].toarray()[0]
    return white, pial, patch, [tried[k], other]


def test_a_patch_on_one_bank_is_not_found_on_the_other(sulcus):
    *_, patch, banks = sulcus
    found = search(gifti(values(10242, signal=patch)), (WHITE, PIAL), radius=8, centres=banks)
    weights = found.components["line", "line"].set_axis(found.centres)
    assert weights[banks[0]] > 0.5
    assert abs(weights[banks[1]]) < 0.2  # the patch has the weight 1


def test_in_a_volume_discs_keep_the_banks_apart_where_spheres_do_not(sulcus, tmp_path):
    white, pial, patch, banks = sulcus
    middle, affine = (white.points + pial.points) / 2, np.diag([1.5, 1.5, 1.5, 1])
    affine[:3, 3] = middle[banks[0]] - 18

    def voxels(points):
        return np.rint(nib.affines.apply_affine(np.linalg.inv(affine), points)).astype(int)

    signal = np.zeros((25, 25, 25), dtype=bool)
    for depth in (0.3, 0.5, 0.7):
        signal[*voxels((white.points + depth * (pial.points - white.points))[patch]).T] = True
    volume = nib.Nifti1Image(values(25**3, signal=signal.ravel()).T.reshape(25, 25, 25, 24), affine)
    # FreeSurfer's own files lie apart from the scanner's space by the centre of their volume.
    geometry = dict.fromkeys(("volume", "voxelsize", "xras", "yras", "zras"), np.ones(3, int))
    geometry |= {"head": [20], "valid": "1", "filename": "T1.mgz", "cras": np.array([9.0, -20, 5])}
    for name, mesh in [("lh.white", white), ("lh.pial", pial)]:
        shifted = mesh.points - geometry["cras"]
        nib.freesurfer.write_geometry(tmp_path / name, shifted, mesh.faces, volume_info=geometry)
    meshes = {name: tmp_path / f"lh.{name}" for name in ("white", "pial")}
    discs = search(volume, meshes, radius=8, centres=banks)
    assert discs.maps["line"].meta["AnatomicalStructurePrimary"] == "CortexLeft"
    mask = nib.Nifti1Image(np.ones(signal.shape), affine)
    spheres = search(volume, None, mask=mask, radius=8, centres=voxels(middle[banks[1:]]))
    weights = discs.components["line", "line"].set_axis(discs.centres)
    assert weights[banks[0]] > 0.15
    assert abs(weights[banks[1]]) < 0.03 < spheres.components["line", "line"].item()


def test_no_disc_is_centred_where_the_white_and_pial_surfaces_meet():
    thickness = load_surf_data(FSAVERAGE / "thick_left.gii.gz")
    tried = np.r_[np.flatnonzero(thickness <= 0)[:5], np.flatnonzero(thickness > 1)[:5]]
    found = search(gifti(values(10242)), (WHITE, PIAL), radius=8, centres=tried)
    assert found.centres.tolist() == tried[5:].tolist()


@pytest.mark.parametrize(
    ("images", "options", "message"),
    [
        (gifti(values(71)), {}, "72 vertices, but image 1 has 71"),
        (gifti(values(10242), "CortexRight"), {"surface": PIAL}, "CortexLeft, but it is used for"),
        (gifti(values()), {"surface": (MESH[0], MESH[1] + 1)}, "subtract 1"),
        (gifti(values()), {"surface": FSAVERAGE / "thick_left.gii.gz"}, "holds no mesh"),
        (gifti(values()), {"surface": (MESH, PIAL)}, "not the white and the pial"),
        (gifti(values()), {"surface": {"left": MESH, "right": MESH}}, "one at a time"),
        (gifti(values()), {"surface": {"lh": MESH}}, "keys 'lh'"),
        (gifti(values()), {"surface": None, "mask": gifti(np.ones(72))}, "as `surface`"),
        (gifti(values()), {"mask": gifti(np.ones(70))}, "72 vertices.*70"),
        (gifti(values()), {"centres": [72]}, "from 0 to 71"),
        (nib.Nifti1Image(values(8).T.reshape(2, 2, 2, 24), np.eye(4)), {}, r"\(white, pial\)"),
        (
            nib.Nifti1Image(values(8).T.reshape(2, 2, 2, 24), np.eye(4)),
            {"surface": [(MESH[0] + k, MESH[1]) for k in (50, 51)]},
            "no data on the surface",
        ),
    ],
)
def test_meshes_that_do_not_match_are_refused_before_any_work(
    images, options, message, monkeypatch
):
    monkeypatch.setattr("bayespcm.brain.sweep.run_tasks", None)
    with pytest.raises(ValueError, match=message):
        search(images, **options)


def test_a_checkpoint_notices_another_mesh(tmp_path):
    first = search(gifti(values()), checkpoint=tmp_path)
    assert_same(search(gifti(values()), checkpoint=tmp_path).scores, first.scores)
    with pytest.raises(ValueError, match="change in the mask"):
        search(gifti(values()), (MESH[0] * 0.9, MESH[1]), checkpoint=tmp_path)


def test_group_maps_on_a_mesh_are_drawn_and_refuse_another():
    bank = np.arange(72) % 12 < 3
    people = [search(gifti(values(seed=s, signal=bank)), (MESH[0] + s, MESH[1])) for s in range(7)]
    group = bp.group_maps(people, null="null")
    p = group.component_maps["p_tfce"]["line", "line"].agg_data()
    assert (p[bank] < 0.05).mean() > 0.5
    assert (p[np.arange(72) % 12 > 6] > 0.05).all()
    ax = bp.plot.surface(group, group.components["log_bf"]["line", "line"], ax=Figure().subplots())
    assert [len(each.get_paths()) for each in ax.collections] == [len(MESH[1])] * 4
    with pytest.raises(ValueError, match="meshes differ"):
        bp.group_maps([people[0], search(gifti(values()), folded(12, 6))], null="null")
