"""Distances, cosines and bootstraps at 92 conditions, 8 runs and 160 channels; then at 1,000."""

import subprocess
import sys

import numpy as np

import bayespcm as bp
from bayespcm import rsa

from .common import check_close, components, race, simulated, timed

LARGE = "from case_studies.benchmarks.rsa import large; large()"


def inputs(conditions):
    """Return one subject's arrays, 8 model RDMs and a general condition covariance."""
    rng = np.random.default_rng(0)
    matrices = components(rng, 8, conditions, 10)
    models = bp.G_to_distances(matrices)[:, *np.triu_indices(conditions, 1)]
    covariance = np.eye(conditions) + components(rng, 1, conditions, conditions)[0]
    return simulated(rng, 0.1 * matrices[:3].sum(axis=0), 8, 160), models, covariance


def race_distances(Y, condition, run):
    from rsatoolbox.data import Dataset
    from rsatoolbox.rdm import calc_rdm

    def peer():
        data = Dataset(Y, obs_descriptors={"condition": condition, "run": run})
        return calc_rdm(data, "crossnobis", "condition", cv_descriptor="run").dissimilarities[0]

    def ours():
        return rsa.distances(bp.Dataset(Y, condition=condition, run=run)).vector

    print("  Crossvalidated distances, from arrays:")
    theirs, own = race(peer, ours, rounds=51, name="rsatoolbox")
    check_close("largest gap in a distance", np.abs(theirs - own).max(), 1e-10)
    return own


def race_cosines(vector, models, covariance):
    from rsatoolbox.rdm import RDMs, compare

    def peer():
        return compare(RDMs(vector[None]), RDMs(models), "cosine_cov", sigma_k=covariance)[0]

    def ours():
        return rsa.similarity(vector, dict(enumerate(models)), condition_cov=covariance).to_numpy()

    print("  Whitened cosine with 8 models and a general condition covariance:")
    theirs, own = race(peer, ours, rounds=1, name="rsatoolbox")
    check_close("largest gap in a cosine", np.abs(theirs - own).max(), 1e-4)


def race_bootstraps(vector, models):
    from rsatoolbox.inference import eval_dual_bootstrap
    from rsatoolbox.model import ModelFixed
    from rsatoolbox.rdm import RDMs

    data = vector + np.random.default_rng(0).normal(0, vector.std(), (4, len(vector)))
    fixed, named = [ModelFixed(str(i), m) for i, m in enumerate(models)], dict(enumerate(models))

    def race_one(method, their_method, samples):
        def peer():
            return eval_dual_bootstrap(fixed, RDMs(data), method=their_method, N=samples).get_sem()

        def ours():
            return rsa.evaluate(data, named, method=method, bootstraps=samples).table["se"]

        print(f"  Two-factor bootstrap of 4 subjects and 8 models, {method}, {samples} samples:")
        theirs, own = race(peer, ours, rounds=1, name="rsatoolbox")
        gap = abs(np.log(theirs / own).mean())
        check_close("mean log ratio of standard errors", gap, round(3 / samples**0.5, 2))

    race_one("pearson", "corr", 1000)
    race_one("spearman", "spearman", 100)
    race_one("kendall_tau_a", "tau-a", 100)
    race_one("whitened_cosine", "cosine_cov", 20)


def large():
    """Run in a process of its own, whose peak memory includes the imports and the inputs."""
    (Y, condition, run), models, covariance = inputs(1000)
    named = dict(enumerate(models))
    data = bp.Dataset(Y, condition=condition, run=run)
    gaps = bp.Dataset(Y[1:], condition=condition[1:], run=run[1:])
    rdm = rsa.distances(data)
    jobs = {
        "prewhitening": lambda: bp.prewhiten(data),
        "distances": lambda: rsa.distances(data),
        "distances with a missing row": lambda: rsa.distances(gaps),
        "standard errors": lambda: rsa.distance_test(data),
        "8 whitened cosines": lambda: rsa.similarity(rdm, named, condition_cov=covariance),
        "a fit of 8 components": lambda: rsa.fit(rdm, {"all": named}, condition_cov=covariance),
    }
    for name, job in jobs.items():
        print(f"  1,000 conditions, {name}: {timed(job)[0]:.2g} s")
    differences = (Y[condition == 0] - Y[condition == 1]).reshape(8, -1)
    direct = np.triu(differences @ differences.T, 1).sum() / 28 / 160
    check_close("gap from the definition in the first distance", abs(direct - rdm.vector[0]), 1e-10)
    print(f"  peak memory of the process: {peak_memory() / 1e9:.2f} GB")


def peak_memory():
    """Linux's figure for this program alone; `getrusage` would include its parent's peak."""
    with open("/proc/self/status") as status:
        return 1024 * next(int(line.split()[1]) for line in status if line.startswith("VmHWM"))


def main():
    arrays, models, covariance = inputs(92)
    vector = race_distances(*arrays)
    race_cosines(vector, models, covariance)
    race_bootstraps(vector, models)
    sys.stdout.flush()
    limited = f"import scipy.linalg, threadpoolctl; threadpoolctl.threadpool_limits(1); {LARGE}"
    subprocess.run([sys.executable, "-c", limited], check=True)
