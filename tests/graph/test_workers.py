import os
import subprocess
import sys

SCRIPT = """
import numpy as np
from joblib import Parallel, delayed, parallel_config

def work(seed):
    import bayespcm as bp
    from threadpoolctl import threadpool_info, threadpool_limits

    def threads():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    distance, seen = np.abs(np.subtract.outer(np.arange(4), np.arange(4))), []

    def closure(theta):
        seen.append(threads())
        G = np.exp(-distance / np.exp(theta[0]))
        return G + np.eye(4), [G * distance / np.exp(theta[0])]

    model = bp.Nonlinear("closure", closure, [0.0])
    data = bp.simulate(model, condition=[0, 1, 2, 3] * 5, run=np.arange(20) // 4, seed=seed)
    fit = bp.fit
    with threadpool_limits(2):
        seen.clear()
        converged = fit(data, model).converged.all(axis=None)
        return bool(converged), set().union(*seen), threads()

with parallel_config("loky", inner_max_num_threads=2):
    print(Parallel(n_jobs=2)(delayed(work)(seed) for seed in range(2)))
"""


def test_closure_in_two_spawned_workers_with_an_empty_cache(tmp_path):
    """Each worker fits with one BLAS thread, and gets its own setting back."""
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path), "BAYESPCM_COMPILE": "auto"}
    output = subprocess.check_output(
        [sys.executable, "-c", SCRIPT], env=environment, text=True, timeout=600
    )
    assert output.strip() == "[(True, {1}, {2}), (True, {1}, {2})]"
