"""The kernels as Python and as machine code, and caches that cannot be used."""

import os
import subprocess
import sys
from contextlib import contextmanager

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bayespcm as bp
from bayespcm.inference.parameterisation import Parameterisation
from bayespcm.inference.solve import solve
from bayespcm.kernels import compiling, linalg
from bayespcm.kernels.draws import Draws
from bayespcm.kernels.objective import GRADIENT, evaluate
from bayespcm.likelihood.noise import NoiseBlock
from bayespcm.likelihood.options import Likelihood
from bayespcm.likelihood.subjects import Subjects
from tests import samples
from tests.catalogue import CASES

pytestmark = pytest.mark.filterwarnings("ignore:Model 'm' takes the shape of G from the data")


@contextmanager
def as_python():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(compiling.Kernel, "use_numba", False)
        patch.setattr(compiling, "_decided", lambda: False)
        yield


@pytest.mark.parametrize("name", CASES)
def test_python_and_compiled_kernels_agree(name):
    case = CASES[name]
    data, options = samples.datasets(case.arrays()), case.options

    def scores():
        group = bp.fit(data, case.model, pooling="group", **options)
        laplace = bp.evidence(data, case.model, method="laplace", **options)
        return np.r_[group.loglik.sum(), laplace.log_evidence.sum()]

    with as_python():
        found = scores()
    assert_allclose(found, scores(), atol=1e-4, rtol=0)


@pytest.mark.parametrize("pooled", [False, True])
@pytest.mark.parametrize("name", CASES)
def test_many_draws_equal_single_evaluations(name, pooled):
    case = CASES[name]
    options = [
        case.options.get(*each) for each in [("run_effect", "fixed"), ("noise_model", "auto")]
    ]
    subjects = Subjects.of(samples.datasets(case.arrays()), Likelihood.of(*options, True))
    parameters = Parameterisation([case.model], NoiseBlock(subjects, bp.Priors()), pooled)
    mode = solve(parameters, "auto")
    x, held = parameters.to_x(mode.values)[0], mode.problem.held[0]
    x = x + np.random.default_rng(0).normal(0, 0.5, (5, len(x))) * ~held
    expected = [evaluate(mode.problem, 0, row, GRADIENT) for row in x]
    with as_python():
        python = Draws(mode.problem, 0)(x, True)
    for values, gradients in (python, Draws(mode.problem, 0)(x, True)):
        assert_allclose(values, [at.value for at in expected], rtol=1e-10)
        assert_allclose(gradients, [at.gradient for at in expected], rtol=1e-7, atol=1e-7)
    assert_allclose(Draws(mode.problem, 0)(x, False)[0], values)


@pytest.mark.parametrize("invert", [linalg.invert_each, linalg.invert_each.python])
def test_a_matrix_that_fails_spares_the_rest_of_its_stack(invert):
    V = np.array([samples.LINE, -samples.LINE, 2 * samples.LINE])
    assert_allclose(invert(V), np.linalg.slogdet(samples.LINE)[1] + np.log([1, np.nan, 16]))
    assert_allclose(V[2], np.linalg.inv(2 * samples.LINE), atol=1e-12)


def run(script, folder, mode):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(folder), "BAYESPCM_COMPILE": mode}
    return subprocess.check_output([sys.executable, "-c", script], env=environment, text=True)


def test_small_jobs_do_not_compile_and_large_ones_would(tmp_path):
    script = """
import numpy as np, bayespcm as bp
from bayespcm.kernels.compiling import Kernel
from tests import samples
data, models = samples.datasets(samples.study()), samples.models()
bp.crossvalidate(data, models), bp.evidence(data, models), bp.laplace_intervals(data, models[2])
print(Kernel.use_numba)
for kernel in Kernel.all.values():
    kernel.numba = None
try:
    bp.fit(data, bp.Family({h: samples.LINE + np.diag(np.arange(4) == h % 4) for h in range(11)}))
except TypeError:  # from calling the compiled version, which was taken away
    print(Kernel.use_numba)
"""
    assert run(script, tmp_path, "auto").split() == ["False", "True"]
    assert not list(tmp_path.rglob("*.nbc"))


def test_a_damaged_or_unusable_cache_only_costs_time(tmp_path):
    script = """
import numpy as np
from bayespcm.kernels.linalg import inner
print(inner.numba(np.eye(2), np.eye(2)))
"""
    assert run(script, tmp_path, "always") == "2.0\n"
    files = list(tmp_path.rglob("*.nb?"))
    assert len(files) == 2
    for file in files:
        file.write_bytes(file.read_bytes()[:40])
        assert run(script, tmp_path, "always") == "2.0\n"
    nowhere = "import numba; numba.core.caching.CacheImpl._locator_classes = []"
    assert run(nowhere + script, tmp_path, "always") == "2.0\n"
