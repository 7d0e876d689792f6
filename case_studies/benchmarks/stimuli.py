"""Thousands of stimuli with three sets of features, and a model for each voxel."""

import os
import tracemalloc
from pathlib import Path

import numpy as np
from sklearn.metrics import r2_score

import bayespcm as bp

from .common import timed


def study(size, people, channels=1000, width=256):
    """Each person sees each stimulus one to three times, in runs of 200 trials."""
    rng, data = np.random.default_rng(0), []
    sets = {name: rng.normal(size=(size, width)) / np.sqrt(width) for name in "abc"}
    model = bp.Component.from_features("m", sets, each=True)
    for _ in range(people):
        condition = rng.permutation(np.repeat(range(size), rng.integers(1, 4, size)))
        design = {"condition": condition, "run": np.arange(len(condition)) // 200}
        data += bp.simulate(model, [0.1, 0.05, 0, 0.1], **design, n_channels=channels, seed=rng)
    return data, model


def with_memory(call):
    tracemalloc.start()
    seconds, found = timed(call)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return seconds, peak / 1e9, found


def features():
    for size in (2500, 10_000):
        data, model = study(size, 8)
        seconds, peak, _ = with_memory(lambda: bp.population(data, model, over="both"))  # noqa: B023
        held = sum(d.Y.nbytes for d in data) / 1e9
        print(f"  population, {size} stimuli: {seconds:.1f} s, {peak:.2f} GB beside {held:.2f} GB")
        print(f"  one person's evidence: {timed(lambda: bp.evidence(data[0], model))[0]:.1f} s")  # noqa: B023


def voxels(rows, channels, width=100):
    """Voxels differ in their signal, and in which sets drive them."""
    rng = np.random.default_rng(0)
    X, shares = rng.normal(size=(rows, 3 * width)), rng.dirichlet([0.3] * 3, channels).T
    variances = np.repeat(shares * rng.lognormal(-2, 1, channels), width, axis=0) / width
    W = (rng.normal(size=variances.shape) * np.sqrt(variances)).astype(np.float32)
    Y = rng.standard_normal((rows, channels), dtype=np.float32)
    for first in range(0, rows, 500):
        Y[first : first + 500] += X[first : first + 500].astype(np.float32) @ W
    return X, Y, np.repeat(range(3), width)


def beside_himalaya(name, X, Y, sets, train):
    from himalaya.ridge import GroupRidgeCV

    options = {"n_iter": 30, "alphas": np.logspace(-2, 6, 17), "progress_bar": False}
    peer = GroupRidgeCV(sets, solver_params=options, fit_intercept=True, cv=5, random_state=0)
    for label, model in {"himalaya": peer, "ours": bp.Ridge(sets, per_target=True)}.items():
        given = [x[:train].astype(np.float32) for x in (X, Y)]
        seconds = min(timed(lambda: model.fit(*given))[0] for _ in range(1 if model is peer else 3))  # noqa: B023
        score = r2_score(Y[train:], model.predict(X[train:].astype(np.float32)))
        print(f"  {name}, {label}: {seconds:.2f} s, held-out R² {score:.4f}")


def ridge():
    beside_himalaya("1,500 stimuli, 1,000 voxels", *voxels(2500, 1000), 1500)
    with np.load(Path(os.environ["BAYESPCM_DATA"], "stimuli", "v4_scenes.npz")) as file:
        X = np.hstack([file[k] for k in ("pixels", "stage1", "stage2", "stage3", "stage4")])
        beside_himalaya("V4 scenes", X, file["mean_counts"], np.repeat(range(5), 128), 900)
    X, Y, sets = voxels(5000, 100_000)
    seconds, peak, _ = with_memory(lambda: bp.Ridge(sets, per_target=True).fit(X, Y))
    print(f"  5,000 stimuli, 100,000 voxels: {seconds:.1f} s, {peak:.2f} GB beyond the data")


def main():
    features()
    ridge()
