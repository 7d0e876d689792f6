"""The simulation of Soch, Allefeld and Haynes (2020), beside the results of their own script.

One voxel, two conditions and two runs of 60 trials. Repetitions take the place of channels, so
the variance components are pooled over them, as the authors do.
"""

import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from nilearn.glm.first_level import spm_hrf
from scipy import special, stats

from bayespcm import item

QUICK = "--quick" in sys.argv
DESIGNS, REPETITIONS = (1, 10) if QUICK else (8, 200)
TRIALS, TR, DURATION, RHO = 60, 2.0, 2.0, 0.12
REFERENCE = json.loads((Path(__file__).parents[1] / "tests/reference/item.json").read_text())


def plateau(tr, oversampling):
    """The authors' regressor: the HRF scaled to a peak of 1, and held there for the trial."""
    shape, step = spm_hrf(tr, oversampling), tr / oversampling
    return step * np.insert(shape / shape.max(), shape.argmax(), np.ones(round(DURATION / step)))


def simulate_run(rng, noise_sd, isi, means, repetitions):
    """Return the LS-A and the LS-S estimates of one design."""
    onset = 10 + np.r_[0, (DURATION + rng.uniform(*isi, TRIALS - 1)).cumsum()]
    kind = rng.permutation(TRIALS) % 2
    events = pd.DataFrame({"onset": onset, "duration": 0.0, "trial_type": kind})
    n = int(np.ceil((60 + DURATION * TRIALS + (TRIALS - 1) * np.mean(isi)) / TR))
    options = {"tr": TR, "hrf": plateau, "drift": "none"}
    V = RHO ** np.abs(np.arange(n)[:, None] - np.arange(n))
    amplitudes = rng.normal(np.array(means)[kind, None], np.sqrt(0.5), (TRIALS, repetitions))
    bold = item.trial_design(events, n_scans=n, **options).trials @ amplitudes
    bold += noise_sd * np.linalg.cholesky(V) @ rng.normal(size=bold.shape)
    return [
        item.estimate_trials(bold, events, method=method, scan_cov=RHO, **options)
        for method in ("lsa", "lss")
    ]


def rejections(lsa, lss):
    first = lsa.events.trial_type == 0
    p = [stats.ttest_ind(run.patterns[first], run.patterns[~first]).pvalue for run in (lsa, lss)]
    return np.mean(np.array([*p, item.contrast(lsa, {0: 1, 1: -1}).p_value]) < 0.05, axis=1)


def logistic_accuracy(train, test):
    """Fit one logistic regression per repetition, by Newton's method."""
    X, new = (np.stack([np.ones(r.patterns.T.shape), r.patterns.T], axis=2) for r in (train, test))
    y, w = train.events.trial_type.to_numpy()[:, None], np.zeros((len(X), 2, 1))
    for _ in range(20):
        p = special.expit(X @ w)
        w += np.linalg.solve(X.mT @ (p * (1 - p) * X) + 1e-9 * np.eye(2), X.mT @ (y - p))
    return (((new @ w)[..., 0] > 0) == test.events.trial_type.to_numpy()).mean(axis=1)


def item_accuracy(train, test, method):
    fits = [(item.fit_variances(run), run.U) for run in (train, test)]
    C = [fit.trial_variance * np.eye(TRIALS) + fit.scan_variance * U for fit, U in fits]
    decoder = item.Classifier(method=method, alpha=0, trial_variance="none")
    y, truth = (run.events.trial_type.to_numpy() for run in (train, test))
    return [
        (decoder.fit(x[:, None], y, U=C[0]).predict(new[:, None], U=C[1]) == truth).mean()
        for x, new in zip(train.patterns.T, test.patterns.T, strict=True)
    ]


def one_design(rng, noise_sd, isi):
    runs = [simulate_run(rng, noise_sd, isi, (5, 3), REPETITIONS) for _ in range(2)]
    folds = [
        [logistic_accuracy(a, b) for a, b in zip(train, test, strict=True)]
        + [item_accuracy(train[0], test[0], method) for method in ("item", "posterior")]
        for train, test in (runs, runs[::-1])
    ]
    accuracy, names = np.mean(folds, axis=0), ["LS-A", "LS-S", "ITEM", "posterior"]
    rows = {
        "median_accuracy": np.median(accuracy, axis=1),
        "mean_accuracy": accuracy.mean(axis=1),
        "true_positive_rate": np.mean([rejections(*run) for run in runs], axis=0),
        "false_positive_rate": rejections(*simulate_run(rng, noise_sd, isi, (3, 3), 1000)),
    }
    return {(k, name): v for k, row in rows.items() for name, v in zip(names, row, strict=False)}


rng, results, gaps = np.random.default_rng(0), {}, {}
for scenario in REFERENCE["scenarios"][: 1 if QUICK else None]:
    key = (scenario["noise_sd"], "{}-{}".format(*scenario["isi"]))
    designs = [one_design(rng, scenario["noise_sd"], scenario["isi"]) for _ in range(DESIGNS)]
    results[key] = pd.DataFrame(designs).mean().to_dict()
    gaps[key] = {
        (measure, name): (results[key][measure, name] - theirs)
        # A rate from 200 tests moves in steps of 0.005, so a smaller spread says nothing.
        / max(scenario[f"{measure}_sd"][name], 0.005)
        for measure in ("median_accuracy", "true_positive_rate")
        for name, theirs in scenario[f"{measure}_mean"].items()
    }
table = pd.DataFrame(results).T.rename_axis(["noise SD", "interval"])
for measure in table.columns.unique(0):
    print(f"\n{measure}\n{table[measure].round(3)}")
print("\nDifference from the authors' script, in its standard deviations over designs")
print(pd.DataFrame(gaps).T.round(1).to_string())
accuracy = table["mean_accuracy"]
lead = accuracy["posterior"] - accuracy.drop(columns="posterior").max(axis=1)
print("\nPosterior decoder less the best other, in points")
print((100 * lead).round(2).to_string())
