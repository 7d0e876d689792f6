"""Checkpoints follow content, and workers leave the caller's warnings and threads as they were."""

import importlib
import os
import signal
import subprocess
import sys
import threading
import time
import warnings
from dataclasses import dataclass
from types import SimpleNamespace

import joblib
import nibabel as nib
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import sparse
from sklearn.linear_model import Ridge
from threadpoolctl import threadpool_info, threadpool_limits

import bayespcm as bp
from bayespcm.support.checkpoints import Fingerprint


def one(_):
    return pd.Series([1.0])


def long(last):
    return np.r_[np.zeros(2999), last].astype("float32")


@dataclass(slots=True)
class Options:
    values: np.ndarray


KINDS = {
    "NIfTI": lambda x: nib.Nifti1Image(long(x).reshape(10, 10, 30), np.eye(4)),
    "affine": lambda x: nib.Nifti1Image(np.ones((2, 2, 2)), np.diag([x, 1, 1, 1])),
    "GIFTI": lambda x: nib.GiftiImage(darrays=[nib.gifti.GiftiDataArray(long(x))]),
    "CIFTI": lambda x: nib.Cifti2Image(long(x)[None], (nib.cifti2.ScalarAxis(["a"]),) * 2),
    "sparse": lambda x: sparse.csr_array(long(x)[None] + 1),
    "masked": lambda x: np.ma.masked_equal([1, 2], x),
    "coordinates": lambda x: xr.Dataset({"a": ("t", [0])}, {"t": [x]}),
    "namespace": lambda x: SimpleNamespace(a=long(x)),
    "slots": lambda x: Options(long(x)),
    "fitted estimator": lambda x: Ridge().fit([[0], [1]], [0, x]),
    "generator": np.random.default_rng,
    "closure": lambda x: np.vectorize(lambda y: x * y),
    "table": lambda x: pd.DataFrame({"a": long(x), "b": "text"}),
}


@pytest.mark.filterwarnings("ignore:Dataobj shape")
@pytest.mark.parametrize("make", KINDS.values(), ids=KINDS)
def test_other_content_is_refused_and_equal_content_resumes(make, tmp_path):
    bp.run_each(one, [make(1)], checkpoint=tmp_path)
    kept = (tmp_path / "chunk-000000.nc").stat().st_mtime_ns
    bp.run_each(one, [make(1)], checkpoint=tmp_path)
    assert (tmp_path / "chunk-000000.nc").stat().st_mtime_ns == kept
    with pytest.raises(ValueError, match="change in the inputs"):
        bp.run_each(one, [make(2)], checkpoint=tmp_path)


def test_an_image_is_the_same_once_it_has_been_read(tmp_path):
    nib.save(KINDS["NIfTI"](1), tmp_path / "a.nii.gz")
    image = nib.load(tmp_path / "a.nii.gz")
    before = Fingerprint(image).digest
    voxels = image.get_fdata()
    assert Fingerprint(image).digest == before
    voxels[0] = 7
    assert Fingerprint(image).digest != before


@pytest.mark.parametrize("name", [lambda f: f, str, lambda f: f.parent, lambda f: {"x": str(f)}])
def test_files_count_by_their_bytes(name, tmp_path):
    (file := tmp_path / "values.txt").write_text("1")
    times, options = (file.stat().st_mtime_ns,) * 2, {"checkpoint": tmp_path / "kept"}
    bp.run_each(one, [name(file)], **options)
    file.write_text("1")
    bp.run_each(one, [name(file)], **options)
    file.write_text("2")
    os.utime(file, ns=times)
    with pytest.raises(ValueError, match=r"change in the file .*values\.txt"):
        bp.run_each(one, [name(file)], **options)


def test_a_new_file_in_an_input_folder_is_named(tmp_path):
    bp.run_each(one, [tmp_path], checkpoint=tmp_path / "kept")
    (tmp_path / "run-9.txt").touch()
    with pytest.warns(UserWarning, match="gained .*run-9"):
        bp.run_each(one, [tmp_path], checkpoint=tmp_path / "kept")


HELPERS = """
import functools
FACTOR = {0}
def plain(): return FACTOR
@functools.cache
def cached(): return {0}
class Tool:
    @property
    def value(self): return {0}
def unused(): return {1}
"""
USES = [
    "from lab_helpers import plain\ndef task(x): return plain()",
    "from lab_helpers import cached\ndef task(x): return cached()",
    "from lab_helpers import Tool\ndef task(x): return Tool().value",
    "import lab_helpers\ndef task(x): return [lab_helpers.plain() for _ in x]",
    "def task(x):\n    from lab_helpers import plain\n    return plain()",
]


@pytest.mark.parametrize("source", USES)
def test_helpers_in_other_modules_count_as_far_as_they_are_used(source, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def digest(*numbers):
        (tmp_path / "lab_helpers.py").write_text(HELPERS.format(*numbers))
        importlib.invalidate_caches()
        exec(source, script := {"__name__": "__main__"})
        found = Fingerprint(script["task"]).digest
        del sys.modules["lab_helpers"]
        return found

    assert digest(1, 1) == digest(1, 2) != digest(2, 1)


def test_what_has_no_readable_content_is_refused(tmp_path):
    with pytest.raises(TypeError, match="change in the inputs, because of a generator"):
        bp.run_each(one, [(k for k in "ab")], checkpoint=tmp_path)
    with open(__file__) as file, pytest.raises(TypeError, match="function, because of a TextIO"):
        bp.run_each(lambda _: one(file), [1], checkpoint=tmp_path)
    assert not list(tmp_path.iterdir())


def test_threads_leave_warnings_and_blas_as_they_were():
    def task(k):
        with warnings.catch_warnings():  # as libraries do
            warnings.simplefilter("ignore", FutureWarning)
            time.sleep(0.02 * (k + 1))
        return bp.Dataset([[1, 1] + [1] * k, [1, 2] + [2] * k], condition=[0, 1])

    with warnings.catch_warnings(record=True, action="always") as seen, threadpool_limits(2):
        before = threadpool_info()
        with joblib.parallel_config(backend="threading"):
            bp.run_each(task, range(3), n_jobs=3)
        warnings.warn("later", FutureWarning, stacklevel=1)
        assert threadpool_info()[: len(before)] == before
    assert ["dropped 1 of" in str(each.message) for each in seen] == [True, True, True, False]
    assert {each.filename for each in seen} == {__file__}


def test_ctrl_c_stops_sampling_and_keeps_nothing(tmp_path, monkeypatch):
    import nutpie

    def start_and_interrupt(*arguments, start=nutpie.sample, **options):
        sampler = start(*arguments, **options)
        threading.Timer(0.05, signal.raise_signal, [signal.SIGINT]).start()
        return sampler

    model = bp.Fixed("m", np.eye(3))
    data = bp.simulate(model, [1], condition=np.arange(12) % 3, run=np.arange(12) // 3, seed=0)
    monkeypatch.setattr(nutpie, "sample", start_and_interrupt)
    # A job in the background starts with Ctrl-C ignored.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt):
        bp.run_each(lambda d: bp.sample(d, model, tune=10**6), [data], checkpoint=tmp_path)
    signal.signal(signal.SIGINT, before)
    assert not list(tmp_path.glob("chunk*"))


def test_a_home_folder_that_cannot_be_written_does_not_stop_a_posterior():
    script = """
import numpy as np, bayespcm as bp
model = bp.Fixed("m", np.eye(3))
data = bp.simulate(model, [1], condition=np.arange(12) % 3, run=np.arange(12) // 3, seed=0)
print(bp.sample(data, model, draws=1000, seed=0).posterior.sizes["draw"])
"""
    kept = {k: v for k, v in os.environ.items() if k not in ("XDG_CACHE_HOME", "PYTENSOR_FLAGS")}
    environment = kept | {"HOME": os.devnull}
    assert subprocess.check_output([sys.executable, "-c", script], env=environment) == b"1000\n"
