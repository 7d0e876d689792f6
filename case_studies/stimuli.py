"""Layers of a network in monkey V4, and the calibration of claims about new stimuli.

Data: Cowley, Stan, Pillow & Smith (2023), bioRxiv; see docs/citing.md.

    BAYESPCM_DATA=... python case_studies/stimuli.py [--quick]
"""

import os
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import bayespcm as bp

QUICK = "--quick" in sys.argv
LAYERS = ["pixels", "stage1", "stage2", "stage3", "stage4"]
rng = np.random.default_rng(0)
with np.load(Path(os.environ["BAYESPCM_DATA"], "stimuli", "v4_objects.npz")) as file:
    counts, image, repeat = (file[key] for key in ("counts", "image", "repeat"))
    layers = {name: file[name] for name in LAYERS}


def recording(kept=slice(None), Y=counts):
    """The source gives no runs, so each round of repeats stands for one."""
    return bp.Dataset(Y[kept], condition=image[kept], run=repeat[kept])


def answers(data, sets):
    return bp.population(data, bp.Component.from_features("net", sets), over="conditions")


def false_rates(data, count):
    """Return how often a shuffled layer is present, alone and beside the true layers."""
    found = []
    for k in range(count):
        wrong = {"shuffled": rng.permutation(layers[LAYERS[k % 5]])}
        models = [
            bp.Component.from_features(*each)
            for each in [("alone", wrong), ("beside", layers | wrong)]
        ]
        words = bp.population(data, models, over="conditions").verdicts["verdict"]
        found.append(words.xs("shuffled", level="component").to_numpy() == "present")
    return np.mean(found, axis=0)


# Each image keeps one to three of its showings, at random.
rank = pd.Series(rng.random(len(image))).groupby(image).rank().to_numpy()
thinned = rank <= rng.integers(1, 4, image.max() + 1)[image]
results, rates = {}, {}
for name, data in {"all repeats": recording(), "one to three": recording(thinned)}.items():
    results[name] = found = answers(data, layers)
    rates[name] = false_rates(data, 1 if QUICK else 100)
    print(f"\n{name}\n{found}\nShuffled layers that are present, alone and beside: {rates[name]}")

# Nothing to find: the differences of successive showings.
pairs = pd.DataFrame(counts.astype(float)).groupby([image, repeat // 2]).diff().to_numpy()
warnings.simplefilter("ignore", UserWarning)  # of no signal, and of few people
empty = []
for _ in range(1 if QUICK else 40):
    signs = rng.choice([-1, 1], (len(image), 1))
    empty.append(
        answers(recording(~np.isnan(pairs[:, 0]), pairs * signs), layers).verdicts["verdict"]
        == "present"
    )
print(f"\nIn differences of showings, {np.mean(empty):.1%} of all verdicts are present.")

models = [bp.Fixed("null", np.eye(len(layers["pixels"])))] + [
    bp.Component.from_features(name, {name: F}, each=True)
    for name, F in {"stage3": layers["stage3"], "random": rng.normal(size=(640, 128))}.items()
]
held_out = bp.crossvalidate(recording(), models, over="conditions", temper=True)
print(f"\n{held_out}\nHeld-out R²\n{held_out.r2.round(4)}")

WEIGHTS = np.array([0.3, 0.1, 0, 0.2])


def study(people, size, channels):
    """Draw new stimuli, and people who differ and saw each of them one to three times."""
    shared = rng.standard_t(8, size=(size, 20)) * np.sqrt(0.75 / 20)
    sets = {k: 0.6 * shared + rng.normal(size=shared.shape) * 0.8 / np.sqrt(20) for k in "abc"}
    model, data = bp.Component.from_features("m", sets, each=True), []
    own = rng.normal(size=(size, 10)) / np.sqrt(10)  # what no feature explains, in everyone
    for _ in range(people):
        weights = WEIGHTS * rng.gamma(8, 1 / 8, 4) if people > 1 else WEIGHTS
        # Each person's channels have exactly these weights.
        mixing = np.linalg.qr(rng.normal(size=(channels, 70)))[0].T * np.sqrt(channels)
        U = (
            np.hstack([F * w**0.5 for F, w in zip([*sets.values(), own], weights, strict=True)])
            @ mixing
        )
        condition = rng.permutation(np.repeat(range(size), rng.integers(1, 4, size)))
        Y = U[condition] + rng.normal(size=(len(condition), channels))
        data.append(bp.Dataset(Y, condition=condition, run=np.arange(len(Y)) * 8 // len(Y)))
    return data, model


coverage = {}
for people, size, over in [(1, 300, "conditions"), (3, 300, "both"), (8, 100, "both")][
    : 1 if QUICK else 3
]:
    rows = []
    for _ in range(10 if QUICK else 300):
        found = bp.population(*study(people, size, 80), over=over)
        tables = {
            "weight": (found.components, WEIGHTS),
            "fraction": (found.fractions, WEIGHTS / WEIGHTS.sum()),
        }
        rows.append(
            pd.concat(
                {k: (t["eti95_lower"] < x) & (x < t["eti95_upper"]) for k, (t, x) in tables.items()}
            )
        )
    coverage[people, size, over] = pd.concat(rows, axis=1).mean(axis=1).droplevel(1)
coverage = pd.DataFrame(coverage).rename_axis(columns=["people", "stimuli", "over"])
print(f"\nCoverage of 95% intervals\n{coverage.round(3)}")
