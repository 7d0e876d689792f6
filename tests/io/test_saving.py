import pkgutil
import subprocess
import sys
from dataclasses import is_dataclass
from importlib import import_module
from pathlib import Path

import arviz as az
import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import bayespcm as bp
from bayespcm.io.writer import KINDS, class_of, kind_of
from tests.io.results import assert_same, everything, subjects


@pytest.fixture(scope="module")
def results():
    return everything()


def test_every_kind_of_result_loads_back_equal(results, tmp_path):
    assert set(KINDS) - set(map(kind_of, results.values())) == {
        "Likelihood",
        "LogNormal",
        "Normal",
        "Priors",
    }
    bp.io.save(results, tmp_path / "all.nc")
    found = bp.io.load(tmp_path / "all.nc")
    assert_same(found, results)
    assert (found["evidence"].seed, found["evidence"].priors.scale_sigma) == (3, 0.5)
    assert str(bp.compare(found["fit"], null="x")) == str(bp.compare(results["fit"], null="x"))


def test_no_result_class_is_forgotten():
    modules = [
        m.name for m in pkgutil.walk_packages(bp.__path__, "bayespcm.") if "__" not in m.name
    ]
    classes = {c for m in modules for c in vars(import_module(m)).values() if is_dataclass(c)}
    classes = {c for c in classes if isinstance(c, type)}
    results = {c for c in classes if c.__module__.startswith("bayespcm") and not c.__subclasses__()}
    results = {c for c in results if all(f.kw_only for f in c.__dataclass_fields__.values())}
    results = {c for c in results if c.__module__ != "bayespcm.cli.options"}
    assert results - set(map(class_of, KINDS)) == set()


def test_a_new_process_loads_subjects_of_unequal_size(tmp_path):
    bp.io.save([subjects(), bp.fit(subjects(), bp.Fixed("m", np.eye(3)))], tmp_path / "a.nc")
    script = (
        "import sys, bayespcm as bp; from tests.io.results import *\n"
        "fit = bp.fit(subjects(), bp.Fixed('m', np.eye(3)))\n"
        "assert_same(bp.io.load(sys.argv[1]), [subjects(), fit])"
    )
    subprocess.run(
        [sys.executable, "-c", script, tmp_path / "a.nc"], check=True, cwd=Path(__file__).parents[2]
    )


LABELS = st.text(max_size=4) | st.integers(-9, 2**70) | st.tuples(st.integers(0, 2), st.booleans())


@settings(max_examples=15)
@given(st.lists(LABELS, min_size=1, max_size=3, unique=True), st.sampled_from([1, 1, 1, 33]))
def test_any_labels_survive(tmp_path_factory, labels, copies):
    index, file = pd.Index(labels, tupleize_cols=False), tmp_path_factory.mktemp("a") / "a.nc"
    square = pd.DataFrame(np.eye(len(index)), index, index)
    mixed = pd.DataFrame(
        {"a": index, "b": pd.Categorical(["x"] * len(index)), "c": np.nan, "d": True}
    )
    value = {labels[0]: [square] * copies, "mixed table": mixed, "scalars": (np.inf, None, b"\0")}
    bp.io.save(value, file)
    assert_same(bp.io.load(file), value)


def test_xarray_and_arviz_open_the_files(results, tmp_path):
    bp.io.save(results["evidence"], tmp_path / "a.nc")
    with xr.open_datatree(tmp_path / "a.nc") as tree:
        assert tree.attrs == {
            "format_version": 1,
            "bayespcm_version": bp.__version__,
            "kind": "Evidence",
        }
        value = tree["result"]["log_evidence"].sel(subject="s/1", model="x")
        assert value == results["evidence"].log_evidence.loc["s/1", "x"]
    bp.io.save(results["draws"], tmp_path / "b.nc")
    opened = az.from_netcdf(tmp_path / "b.nc")
    np.testing.assert_array_equal(opened["posterior"]["G"], results["draws"]["posterior"]["G"])


def test_format_1_opens():
    found = bp.io.load(Path(__file__).parents[1] / "reference/format_1.nc")
    later = {"Population", "Timecourse", "rsa.Evaluation"}  # added after the file was written
    later |= {"Cortex", "item.Confounds", "item.Response"}
    later |= {"Plan", "RegionComparison", "TrialEffects"}
    absent = set(KINDS) - set(map(kind_of, found.values()))
    assert absent == {"Likelihood", "LogNormal", "Normal", "Priors"} | later
    assert [(d.name, d.Y.shape[1]) for d in found["data"]] == [("s/1", 5), (2, 6)]
    again = bp.fit(found["data"], bp.Free("free"), pooling="group")
    np.testing.assert_allclose(found["fit"].loglik["free"], again.loglik["free"], atol=1e-4)
    assert (
        found["searchlight"].maps["line"].get_fdata()[0, 0, 0]
        == found["searchlight"].scores["line"][0]
    )
    assert len(bp.summarize(found["draws"])) > 0
    assert all(map(repr, found.values()))


def test_the_kinds_that_were_added_to_format_1_open():
    folder = Path(__file__).parents[1] / "reference"
    first, added, last = (
        bp.io.load(folder / f"format_1{part}.nc") for part in ("", "_added", "_regions")
    )
    added |= last
    kinds = set(map(kind_of, [*first.values(), *added.values()]))
    assert set(KINDS) - kinds == {"Likelihood", "LogNormal", "Normal", "Priors"}
    assert all(map(repr, added.values()))
    assert added["population"].weights.shape[0] == added["time course"].n_people == 6
    discs = added["discs"]
    assert discs.maps["line"].darrays[0].data[0] == pytest.approx(discs.scores["line"].iloc[0])


def test_nothing_is_lost_or_overwritten(tmp_path):
    file = tmp_path / "a.nc"
    bp.io.save([1], file)
    with pytest.raises(FileExistsError, match="overwrite=True"):
        bp.io.save([2], file)
    with pytest.raises(TypeError, match="Ridge cannot be saved"):
        bp.io.save([2, bp.Ridge()], file, overwrite=True)
    assert (bp.io.load(file), list(tmp_path.iterdir())) == ([1], [file])
    bp.io.save([2], file, overwrite=True)
    assert bp.io.load(file) == [2]


def test_files_that_cannot_be_loaded(tmp_path):
    file = tmp_path / "a.nc"
    bp.io.save(np.arange(9999.0), file)
    whole = file.read_bytes()
    for change, message in [
        (lambda f: f.attrs.modify("format_version", 2), r"format 2.*Upgrade bayespcm"),
        (lambda f: f.attrs.pop("format_version"), "not saved by bayespcm"),
        (lambda f: f.create_dataset("big", (10**6, 10**6), "f8", chunks=True), "the limit is"),
        (lambda f: f.pop("result"), "cannot be read"),
    ]:
        file.write_bytes(whole)
        with h5py.File(file, "a") as opened:
            change(opened)
        with pytest.raises(ValueError, match=message):
            bp.io.load(file)
    file.write_text("condition,run\nface,1")
    with pytest.raises(ValueError, match="not a result that bayespcm saved"):
        bp.io.load(file)
    for size, message in [(0, "is empty"), (len(whole) // 2, "cut short")]:
        file.write_bytes(whole[:size])
        with pytest.raises(ValueError, match=message):
            bp.io.load(file)
