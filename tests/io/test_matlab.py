"""MATLAB's indexing and types, in files of version 5 and 7.3 alike."""

import re
import struct
from importlib.resources import files

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from scipy import sparse
from scipy.io import loadmat

from bayespcm.io import read_datasets, read_matrix
from bayespcm.io.matlab import Opaque, dense, parts, read_matlab, select
from tests.io.matfiles import cell, matlab_73, save, structs

GS = [np.arange(9.0).reshape(3, 3) + 10 * k for k in range(6)]
Y = [np.random.default_rng(k).normal(size=(6, 4)) for k in range(6)]
LABELS = {"condVec": np.tile([1.0, 2, 3], 2), "partVec": np.repeat([1.0, 2], 3)}
# Written by MATLAB itself, in several versions and byte orders.
BY_MATLAB = files("scipy.io.matlab") / "tests/data"


@pytest.fixture(params=["5", "7.3"])
def mat(request, tmp_path):
    return lambda variables: save(tmp_path / "a.mat", variables, request.param)


def test_the_rdms_of_92_images_are_indexed_down_the_columns(real_data):
    path = real_data("rsa92/92_brainRDMs.mat")
    stored = loadmat(path)["RDMs"]
    for index, place in [("2", (1, 0)), ("1,2,1", (1, 0)), ("5", (0, 1)), ("1,end", (3, 1))]:
        found = read_matrix(path, variable=f"RDMs({index}).RDM")
        assert_array_equal(found, stored[0][place]["RDM"])


def test_expressions_select_what_they_do_in_matlab(mat):
    path = mat(
        {
            "S": structs([{"G": G, "name": "a"} for G in GS], (2, 3)),
            "C": cell(GS, (3, 2)),
            "M": {"Gc": cell(GS[:2]), "one": cell([GS[4]])},
            "Ms": cell([{"G": G} for G in GS[:2]]),
            "A": np.dstack(GS),
            "B": np.stack(GS),
            "thin": sparse.csc_array(GS[3]),
        }
    )
    for k, expressions in enumerate(
        [
            ["S(1).G", "C{1}", "M(1).Gc{1}"],
            ["S(2).G", "S(2,1).G", "C{2,1}", "C(2)", "M.Gc{2}", "Ms{end}.G", "B(2,:,:)"],
            ["S(1, 2).G", "C{3}", "A(:,:,3)", "A(1:3, 1:end, 3, 1)", "A(:,7:9)"],
            ["C{1,2}", "thin", "S(end,2).G"],
            ["M.one", "M.one{1}", "S(end-1).G"],
        ]
    ):
        for expression in expressions:
            assert_array_equal(read_matrix(path, variable=expression), GS[k], expression)
    assert_array_equal(read_matrix(path, variable="C{1}([3 1], 3:-2:1)"), [[8, 6], [2, 0]])
    for expression, cause in [
        ("S(7).G", "S is a 2×3 struct, so the index 7 must lie from 1 to 6"),
        ("S(0).G", "must lie from 1 to 6"),
        ("S.G", "needs an index in ()"),
        ("S{1}.G", "takes no index in {}"),
        ("S(1).g", "with the fields 'G', 'name'"),
        ("S(1).name", "it is text"),
        ("M(2).Gc", "must lie from 1 to 1"),
        ("C{:}", "stands for 6 values"),
        ("A", "it is a 3×3×6 array"),
        ("A(:,:,k)", "'k' is not a whole number"),
        ("D", "there is no variable 'D'"),
    ]:
        with pytest.raises(ValueError, match=re.escape(cause)):
            read_matrix(path, variable=expression)
    with pytest.raises(ValueError, match="several square matrices") as raised:
        read_matrix(path)
    offered = re.search("one of (.*);", str(raised.value))[1].split(", ")
    assert len(offered) == 24
    assert all(read_matrix(path, variable=each).shape == (3, 3) for each in offered)


@given(st.lists(st.integers(1, 4), min_size=2, max_size=4), st.data())
def test_an_array_that_counts_down_its_columns_gives_back_the_linear_index(shape, data):
    A = np.arange(1.0, np.prod(shape) + 1).reshape(shape, order="F")
    n = data.draw(st.integers(1, len(shape)))
    sizes = [*shape[: n - 1], np.prod(shape[n - 1 :])]
    index = [data.draw(st.integers(1, size)) for size in sizes]
    linear = 1 + sum((i - 1) * np.prod(sizes[:k]) for k, i in enumerate(index))
    assert select({"A": A}, f"A({','.join(map(str, index))})").item() == linear


@pytest.mark.parametrize("kind", ["u1", "i2", "f4", "?"])
def test_numbers_are_floats_however_they_are_stored(mat, kind):
    found = read_matrix(mat({"D": (1 - np.eye(3)).astype(kind)}))
    assert_array_equal(-found, np.eye(3) - 1, strict=True)


def test_files_that_matlab_wrote_give_the_same_in_every_version(tmp_path):
    paths = sorted(BY_MATLAB.glob("test*_*.*_*.mat"))
    if not paths:
        pytest.skip("needs SciPy's test data")
    whole = read_matlab(BY_MATLAB / "testmatrix_6.5.1_GLNX86.mat")["testmatrix"]
    assert_array_equal(whole[0], np.arange(1.0, 6), strict=True)  # stored as uint8
    for path in paths:
        for name, value in read_matlab(path).items():
            assert all(select({name: value}, key) is part for key, part in parts(name, value))
    for name in ("3dmatrix", "cellnest", "emptycell", "sparse", "stringarray", "structnest"):
        path = BY_MATLAB / f"test{name}_7.4_GLNX86.mat"
        stored = loadmat(path, spmatrix=False)[f"test{name}"]
        again = save(tmp_path / "a.mat", {f"test{name}": stored}, "7.3")
        old, new = (dict(parts(*read_matlab(each).popitem())) for each in (path, again))
        assert old.keys() == new.keys()
        for key, value in old.items():
            assert_array_equal(dense(new[key]), dense(value))
    hdf5, plain = (read_matlab(BY_MATLAB / f"test{k}_7.4_GLNX86.mat") for k in ("hdf5", "double"))
    assert_array_equal(hdf5["testdouble"], plain["testdouble"], strict=True)


def test_cells_of_subjects_by_regions_are_refused(mat):
    with pytest.raises(ValueError, match=r"Y is a 3×2 cell.*Y = Y\(:,1\)"):
        read_datasets(mat({"Y": cell(Y, (3, 2)), **LABELS}))
    found = read_datasets(mat({"Y": cell(Y, (3, 2))[:, :1], **LABELS}))
    assert_array_equal([data.Y for data in found], Y[:3])
    with pytest.raises(ValueError, match="condVec is a 3×2 cell"):
        read_datasets(mat(LABELS | {"Y": cell(Y), "condVec": cell([np.ones(6)] * 6, (3, 2))}))
    with pytest.raises(ValueError, match="Y holds a 1×2 cell"):
        read_datasets(mat({"Y": cell([cell(Y[:2]), cell(Y[2:4])]), **LABELS}))


@pytest.mark.parametrize(
    "form",
    [cell, np.array, lambda words: cell([cell(words, (6, 1))] * 2), lambda w: cell([cell(w)])],
    ids=["cellstr", "char matrix", "per subject", "one for all"],
)
def test_text_labels(mat, form):
    found = read_datasets(mat(LABELS | {"Y": cell(Y[:2]), "condVec": form(["a", "été", "cc"] * 2)}))
    assert [data.conditions for data in found] == [("a", "cc", "été")] * 2
    assert_array_equal(found[1].design.argmax(axis=1), [0, 2, 1] * 2)


def test_zeros_in_condvec_and_both_remedies(mat):
    labels, rest = np.tile([0.0, 1, 2], 2), {"Y": Y[0], "partVec": LABELS["partVec"]}
    with pytest.warns(UserWarning, match=r"condVec holds 0.*1:max\(condVec\).*'condition'"):
        assert read_datasets(mat(rest | {"condVec": labels}))[0].conditions == (0, 1, 2)
    assert read_datasets(mat(rest | {"condition": labels}))[0].conditions == (0, 1, 2)
    design = 1.0 * (labels[:, None] == [1, 2])
    assert_array_equal(read_datasets(mat(rest | {"condVec": design}))[0].design, design)


def string_in_version_5(name):
    """An object as MATLAB 5 files hold it: class 17, its name, MCOS, its class, and a handle."""

    def element(kind, content):
        return struct.pack("<II", kind, len(content)) + content + bytes(-len(content) % 8)

    def matrix(kind, *content):
        return element(14, element(6, struct.pack("<II", kind, 0)) + b"".join(content))

    handle = matrix(13, element(5, struct.pack("<ii", 1, 1)), element(1, b""), element(6, bytes(4)))
    return matrix(17, *(element(1, text) for text in (name, b"MCOS", b"string")), handle)


def test_objects_matter_only_if_they_are_needed(tmp_path):
    old = save(tmp_path / "old.mat", {"Y": Y[0], "partVec": LABELS["partVec"], "G": GS[0]}, "5")
    old.write_bytes(old.read_bytes() + string_in_version_5(b"condVec"))
    with matlab_73(new := tmp_path / "new.mat") as file:
        file["Y"], file["partVec"], file["G"] = Y[0].T, LABELS["partVec"][None], GS[0].T
        file["condVec"] = np.ones((1, 6), "u4")
        file["condVec"].attrs.update(MATLAB_class=np.bytes_("string"), MATLAB_object_decode=3)
    for path in (old, new):
        assert read_matlab(path)["condVec"] == Opaque("string")
        assert_array_equal(read_matrix(path), GS[0])
        with pytest.raises(ValueError, match=r"condVec holds a MATLAB string object.*cellstr"):
            read_datasets(path)


def test_files_that_only_look_like_data(real_data):
    with pytest.raises(ValueError, match=r"is text, as FSL's design\.mat"):
        read_matrix(real_data("lab/fsl/design.mat"))
    with pytest.raises(ValueError, match=r"an SPM model.*read_regions"):
        read_datasets(real_data("lab/spm_flanker/SPM.mat"))
