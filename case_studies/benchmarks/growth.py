"""How decoding grows with the runs, and a time course with its components, in CPU seconds."""

import warnings
from functools import partial

import numpy as np
import pandas as pd

import bayespcm as bp

from .common import cpu_time


def decoding(n_runs, channels):
    """Runs of 40 trials of 4 classes, whose estimates correlate with their neighbours."""
    rng, runs = np.random.default_rng(0), []
    patterns, lags = rng.normal(0, 0.2, (4, channels)), np.abs(np.arange(40)[:, None] - range(40))
    for _ in range(n_runs):
        labels, U = rng.permutation(np.arange(40) % 4), (-rng.uniform(0.2, 0.5)) ** lags
        noise = np.linalg.cholesky(U + 0.4 * np.eye(40)) @ rng.normal(size=(40, channels))
        events = pd.DataFrame({"trial_type": labels})
        runs.append(bp.item.Trials(patterns[labels] + noise, U, events))
    return partial(bp.item.decode, runs)


def course(n_components, n_times):
    """12 people and 12 conditions. Half of the times have signal, from the first component."""
    rng, condition, run = np.random.default_rng(0), np.tile(range(12), 6), np.repeat(range(6), 12)
    roots, times = np.random.default_rng(1).normal(size=(n_components, 12, 2)), np.arange(n_times)
    signal = 0.25 * (roots[0] @ rng.normal(size=(12, 2, 30)) + rng.normal(size=(12, 12, 30)))
    arrays = rng.normal(signal[:, condition, :, None] * (times >= n_times / 2))
    epochs = [bp.Epochs(Y, times=times / 100, condition=condition, run=run) for Y in arrays]
    return partial(bp.timecourse, epochs, bp.Component("all", dict(enumerate(roots @ roots.mT))))


def report(what, build, few, many, size):
    jobs = build(few, size), build(many, size)
    jobs[0]()
    small, large = np.median([list(map(cpu_time, jobs)) for _ in range(3)], axis=0)
    job = what.format(few, many, size)
    print(f"  {job}: {small:.2g} and {large:.2g} s, {large / small:.1f} times")


def main():
    warnings.simplefilter("ignore", UserWarning)
    for sizes in [(6, 24, 50), (12, 48, 50), (6, 24, 200), (6, 24, 500), (6, 24, 2000)]:
        report("item.decode, {} and {} runs of {} channels", decoding, *sizes)
    for sizes in [(3, 15, 20), (6, 30, 20), (3, 15, 200), (4, 20, 200), (6, 30, 200)]:
        report("timecourse, {} and {} components at {} times", course, *sizes)
