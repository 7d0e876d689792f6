"""Thousands of stimuli shown twice, three sets of 64 features and 500 channels."""

import resource
import warnings

import numpy as np
from himalaya.ridge import GroupRidgeCV

import bayespcm as bp

from .common import timed

WEIGHTS, CHANNELS = np.array([0.04, 0.01, 0.0]), 500


def study(rng, stimuli):
    sets = rng.normal(size=(3, stimuli, 64)) / 8
    patterns = (sets * np.sqrt(WEIGHTS)[:, None, None]) @ rng.normal(size=(3, 64, CHANNELS))
    Y = np.tile(patterns.sum(axis=0), (2, 1)) + rng.normal(size=(2 * stimuli, CHANNELS))
    return sets, Y, {"condition": np.tile(range(stimuli), 2), "run": np.repeat([0, 1], stimuli)}


def ours(sets, Y, design):
    data, model = bp.Dataset(Y, **design), bp.Component.from_features("m", dict(enumerate(sets)))
    return [
        timed(lambda: bp.fit(data, model)),
        timed(lambda: bp.evidence(data, model)),
        timed(lambda: bp.crossvalidate(data, model, over="runs")),
    ]


def banded_ridge(sets, Y):
    """Return the R² of each run predicted from the other, with one penalty for each set."""
    X, runs, missed = sets - sets.mean(axis=1, keepdims=True), np.split(Y, 2), 0.0
    runs = [run - run.mean(axis=0) for run in runs]
    options = {"n_iter": 20, "alphas": np.logspace(0, 4, 9), "local_alpha": False}
    for train, test in (runs, runs[::-1]):
        model = GroupRidgeCV(
            "input", solver_params=options | {"progress_bar": False}, random_state=0
        )
        missed += np.square(test - model.fit(list(X), train).predict(list(X))).sum()
    return 1 - missed / np.square(runs).sum()


def main():
    rng = np.random.default_rng(0)
    ours(*study(rng, 400))
    for stimuli in (1000, 4000):
        sets, Y, design = study(rng, stimuli)
        total, found = timed(lambda: ours(sets, Y, design))  # noqa: B023
        times, (fit, _, scores) = zip(*found, strict=True)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
        print(
            f"  {stimuli} stimuli: {total:.1f} s and {peak:.2f} GB; fit, evidence and "
            f"cross-validation {np.round(times, 1)} s; weights {fit.params['m'].values.round(4)}"
        )
        with warnings.catch_warnings(action="ignore"):
            time, r2 = timed(lambda: banded_ridge(sets, Y))  # noqa: B023
        print(f"    held-out R² {scores.r2.iloc[0, 0]:.4f}; himalaya {r2:.4f} in {time:.1f} s")
