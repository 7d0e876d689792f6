"""Timing and inputs that the benchmarks share."""

import os
import warnings
from pathlib import Path
from time import perf_counter, process_time

import numpy as np
from scipy.io import loadmat


def timed(job):
    start = perf_counter()
    result = job()
    return perf_counter() - start, result


def cpu_time(job):
    start = process_time()
    job()
    return process_time() - start


def race(peer, ours, rounds=5, name="PcmPy"):
    """Run both in turn after a warm-up, print the ratio of medians, and return both answers."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        answers = peer(), ours()
        times = np.array([(timed(peer)[0], timed(ours)[0]) for _ in range(rounds)])
    theirs, own = np.median(times, axis=0)
    print(f"  {name} {theirs:.3g} s, bayespcm {1000 * own:.3g} ms: {theirs / own:.0f} times faster")
    return answers


def check_close(what, gap, limit):
    print(f"  {what}: {gap:.2g} (limit {limit})")
    if not gap <= limit:
        raise SystemExit("The answers differ, so the timing is void.")


def finger():
    """Return (Y, condition, run) per subject, and the muscle and usage matrices."""
    file = Path(os.environ["BAYESPCM_DATA"], "pcm", "data_recipe_finger7T.mat")
    found = loadmat(file, simplify_cells=True)
    arrays = list(zip(found["Y"], found["condVec"], found["partVec"], strict=True))
    return arrays, found["Model"][0]["G_cent"], found["Model"][1]["G_cent"]


def components(rng, count, conditions, rank):
    roots = rng.normal(size=(count, conditions, rank))
    return roots @ roots.mT / rank


def simulated(rng, G, runs, channels):
    """Return (Y, condition, run) of one subject, with a noise variance of 1."""
    condition, run = np.tile(np.arange(len(G)), runs), np.repeat(np.arange(runs), len(G))
    patterns = rng.multivariate_normal(np.zeros(len(G)), G, channels, method="eigh").T
    return patterns[condition] + rng.normal(size=(len(run), channels)), condition, run


def peer_datasets(arrays):
    from PcmPy.dataset import Dataset

    return [Dataset(Y, obs_descriptors={"cond_vec": c, "part_vec": r}) for Y, c, r in arrays]


def own_datasets(arrays):
    from bayespcm import Dataset

    return [Dataset(Y, condition=c, run=r) for Y, c, r in arrays]
