"""Each internal of another library is taken away, and the package must do without it."""

import ast
import os
import pickle
import re
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import bayespcm as bp
from bayespcm.graph import draws
from bayespcm.internals import pytensor as guarded
from tests import samples
from tests.catalogue import BOTH

MODEL = bp.Component("both", BOTH)
DATA = bp.Dataset(**samples.arrays(channels=200))
SHORT = {"draws": 150, "tune": 150, "chains": 2, "seed": 0, "log_likelihood": False}
short_chains = pytest.mark.filterwarnings("ignore::bayespcm.ConvergenceWarning")


def run(code, folder):
    (folder / "script.py").write_text(code)
    environment = os.environ | {"NUMBA_CACHE_DIR": str(folder / "cache")}
    done = subprocess.run(
        [sys.executable, folder / "script.py"], capture_output=True, text=True, env=environment
    )
    assert done.returncode == 0, done.stderr


def test_no_other_module_imports_an_internal():
    hidden = r"numba\.(core|np)|nutpie\.\w|pytensor\.link|xarray\.(core|backends)|joblib\.\w|\._\w"
    root, found = Path(bp.__file__).parent, []
    for file in set(root.rglob("*.py")) - set(root.glob("internals/*.py")):
        for node in ast.walk(ast.parse(file.read_text("utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                found += [prefix + each.name for each in node.names]
    public = {"joblib.Parallel", "joblib.delayed", "joblib.effective_n_jobs"}
    outside = [name for name in set(found) - public if not name.startswith("bayespcm")]
    assert [name for name in outside if re.search(hidden, name)] == []


@pytest.mark.parametrize(
    "gone", ["caching.FunctionCache", "ccallback.CFunc", "cpu.CPUTargetOptions"]
)
def test_kernels_compile_without_numbas_internals(gone, tmp_path):
    run(
        f"""
import numba
module, name = "numba.core.{gone}".rsplit(".", 1)
import bayespcm.internals.numba as guarded
from bayespcm.internals import internal
guarded.internal = lambda *place: None if place == (module, name) else internal(*place)
from bayespcm.kernels.compiling import compiled

@compiled
def twice(x):
    return 2 * x

@compiled(seconds=lambda x: 100)
def outer(x):
    return twice(x) + 1

def half(x):
    return x / 2

assert outer(2.0) == 5 and outer.numba.signatures
assert guarded.is_on_disk(outer.numba, "*outer*") and not guarded.is_on_disk(object(), "*")
assert guarded.c_callback(half, numba.float64(numba.float64)).ctypes(3) == 1.5
""",
        tmp_path,
    )


@short_chains
def test_without_any_of_nutpies_internals_pymc_samples(monkeypatch):
    monkeypatch.delattr("nutpie.compile_pymc.CompiledPyMCModel")
    monkeypatch.delattr("nutpie.compiled_pyfunc.from_pyfunc")
    with pytest.warns(UserWarning, match="slower route"):
        found = bp.summarize(bp.sample(DATA, MODEL, **SHORT))
    expected = bp.laplace_intervals(DATA, MODEL)
    assert (abs(found["mean"] - expected["mean"]) < 0.5 * expected["sd"]).all()


def test_without_pytensors_numba_backend_the_op_runs_in_python(tmp_path):
    run(
        """
import os
os.environ["BAYESPCM_COMPILE"] = "never"
import numpy as np, pytensor, pytensor.tensor as pt, bayespcm as bp
import bayespcm.internals.pytensor as guarded
guarded.internal = lambda *place: None
design = {"condition": np.tile(range(3), 4), "run": np.repeat(range(4), 3)}
data = bp.simulate(bp.Fixed("m", np.eye(3)), **design, seed=0)
best, w = bp.fit(data, bp.Fixed("m", np.eye(3))), pt.dscalar()
term = bp.pymc_loglik(data, w * np.eye(3), np.float64(best.noise.iloc[0, 0]), temper=False)
found = pytensor.function([w], term, mode="NUMBA")(best.params["m"].iloc[0, 0])
assert np.allclose(found, best.loglik)
""",
        tmp_path,
    )


def test_an_op_that_hides_its_graph_is_not_inlined():
    assert guarded.inlined(SimpleNamespace(op=object())) is None


def test_without_xarrays_lazy_arrays_G_is_computed_if_it_fits(monkeypatch):
    rng = np.random.default_rng(0)
    small, basis = rng.normal(size=(1, 5, 1, 2, 2)), rng.normal(size=(6, 2))
    groups = {
        "posterior": xr.Dataset(
            {"feature_G": (("chain", "draw", "subject", "feature", "feature_2"), small)}
        ),
        "constant_data": xr.Dataset(
            {"feature_basis": (("condition", "feature"), basis)}, {"condition": range(6)}
        ),
    }
    lazy = pickle.loads(pickle.dumps(draws.with_G(groups)["posterior"]))["G"].values
    monkeypatch.setattr("bayespcm.internals.xarray.internal", lambda *place: None)
    for G in (lazy, draws.with_G(groups)["posterior"]["G"]):
        assert_allclose(G, basis @ small @ basis.T)
    monkeypatch.setattr(draws, "MOST_VALUES", 10)
    with pytest.warns(UserWarning, match="too large to include"):
        assert "G" not in draws.with_G(groups)["posterior"]


def test_without_xarrays_store_results_are_saved(monkeypatch, tmp_path):
    monkeypatch.setattr("bayespcm.internals.xarray.internal", lambda *place: None)
    result = bp.fit(DATA, MODEL)
    bp.io.save(result, tmp_path / "fit.nc")
    found = bp.io.load(tmp_path / "fit.nc")
    assert found.loglik.equals(result.loglik)
    assert found.G["both"].equals(result.G["both"])
