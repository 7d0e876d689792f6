import re
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest

import bayespcm as bp


def modules_after(code):
    script = f"import sys\n{code}\nprint(*sys.modules)"
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    return set(done.stdout.split())


def test_import_loads_no_dependency():
    assert not {"numpy", "pandas", "numba"} & modules_after("import bayespcm")


def test_a_fit_loads_neither_pymc_nor_matplotlib():
    loaded = modules_after(
        "import numpy as np, bayespcm as bp\n"
        "Y = np.random.default_rng(0).normal(size=(12, 30))\n"
        "data = bp.Dataset(Y, condition=[0, 1, 2] * 4, run=np.arange(12) // 3)\n"
        "bp.compare(bp.fit(data, [bp.Fixed('a', np.eye(3)), bp.Free('b')]), null='a')"
    )
    assert "numba" in loaded
    assert not {"pymc", "pytensor", "arviz", "matplotlib"} & loaded


def test_a_population_needs_no_sampler_and_no_compiler():
    loaded = modules_after(
        "import numpy as np, bayespcm as bp\n"
        "Y = np.random.default_rng(0).normal(size=(6, 12, 30)) + np.tile(np.eye(3), (4, 10))\n"
        "data = [bp.Dataset(y, condition=[0, 1, 2] * 4, run=np.arange(12) // 3) for y in Y]\n"
        "repr(bp.population(data, bp.Fixed('a', np.eye(3))))"
    )
    assert "bayespcm.populations.shares" in loaded
    assert not {"pymc", "pytensor", "arviz", "matplotlib", "numba"} & loaded


@pytest.mark.parametrize("package", [bp, bp.io, bp.item, bp.matnormal, bp.plot, bp.rsa])
def test_every_public_name_loads_and_is_documented(package):
    for name in package.__all__:
        assert getattr(package, name).__doc__


def test_no_two_classes_share_a_name():
    source = "".join(file.read_text("utf-8") for file in Path(bp.__file__).parent.rglob("*.py"))
    counts = Counter(re.findall(r"^class _?(\w+)", source, re.MULTILINE))
    assert [name for name, count in counts.items() if count > 1] == []


def test_unknown_name():
    with pytest.raises(AttributeError, match="fitt"):
        _ = bp.fitt
