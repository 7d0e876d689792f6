"""The simulation of Soch, Allefeld and Haynes (2020), beside the results of their own script.

One voxel, two conditions and two runs of 60 trials. Repetitions take the place of channels, so
the variance components are pooled over them, as the authors do. A full run saves
papers_item_design.png and papers_item_power.png in the current folder.
"""

import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib import pyplot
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


def random_design(rng, isi):
    """Return the events of one run, and its number of scans."""
    onset = 10 + np.r_[0, (DURATION + rng.uniform(*isi, TRIALS - 1)).cumsum()]
    kind = rng.permutation(TRIALS) % 2
    events = pd.DataFrame({"onset": onset, "duration": 0.0, "trial_type": kind})
    return events, int(np.ceil((60 + DURATION * TRIALS + (TRIALS - 1) * np.mean(isi)) / TR))


def simulate_run(rng, noise_sd, isi, means, repetitions):
    """Return the LS-A and the LS-S estimates of one design."""
    events, n = random_design(rng, isi)
    kind = events.trial_type.to_numpy()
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


def draw_design(rng):
    """The matrices of one run with the shortest intervals."""
    events, n = random_design(rng, (0, 4))
    options = {"tr": TR, "hrf": plateau, "drift": "none"}
    design = item.trial_design(events, n_scans=n, **options)
    U = item.estimate_trials(rng.normal(size=(n, 2)), events, scan_cov=RHO, **options).U
    T = design.T.to_numpy()
    matrices = [
        ("trial regressors", design.trials, "scan", "trial"),
        ("T", T, "trial", "condition"),
        ("their product", design.trials @ T, "scan", "condition"),
        ("U", U, "trial", "trial"),
        ("inverse of U", np.linalg.inv(U), "trial", "trial"),
    ]
    figure, axes = pyplot.subplots(
        1, 5, figsize=(11, 2.9), layout="constrained", width_ratios=[2, 1, 1, 3, 3]
    )
    for ax, (title, M, rows, columns) in zip(axes, matrices, strict=True):
        top = np.abs(M).max()
        ax.imshow(M, cmap="RdBu_r", vmin=-top, vmax=top, aspect="auto", interpolation="nearest")
        ax.set(title=title, ylabel=rows, xlabel=columns, xticks=[], yticks=[])
    neighbours = U.diagonal(1) / np.sqrt(U.diagonal()[1:] * U.diagonal()[:-1])
    print(f"\nThe errors of neighbouring trials correlate by {neighbours.mean():.2f} on average")
    return figure


def draw_results(table):
    """Our power and accuracy as lines, and those of the authors' script as crosses."""
    figure, axes = pyplot.subplots(2, 3, figsize=(9.6, 5.2), layout="constrained", sharey="row")
    measures = {"true_positive_rate": "power", "median_accuracy": "median accuracy"}
    for row, (measure, label) in zip(axes, measures.items(), strict=True):
        row[0].set_ylabel(label)
        for ax, sd in zip(row, table.index.unique(0), strict=False):
            ours = table.loc[sd, measure]
            theirs = [s[f"{measure}_mean"] for s in REFERENCE["scenarios"] if s["noise_sd"] == sd]
            x = np.arange(len(ours))
            for k, name in enumerate(["LS-A", "LS-S", "ITEM"]):
                ax.plot(x, ours[name], f"C{k}o-", markersize=4, label=name)
                ax.plot(x + 0.08, [each[name] for each in theirs[: len(x)]], f"C{k}x")
            ax.set(xticks=x, xticklabels=ours.index, title=f"noise SD {sd:g}")
    for ax in axes[1]:
        ax.set(title="", xlabel="interval between trials (s)")
    axes[0, 0].plot([], "kx", label="the authors' script")
    axes[0, 0].legend(frameon=False)
    return figure


rng, results, gaps, leads = np.random.default_rng(0), {}, {}, {}
for scenario in REFERENCE["scenarios"][: 1 if QUICK else None]:
    key = (scenario["noise_sd"], "{}-{}".format(*scenario["isi"]))
    designs = [one_design(rng, scenario["noise_sd"], scenario["isi"]) for _ in range(DESIGNS)]
    results[key] = pd.DataFrame(designs).mean().to_dict()
    each = pd.Series([d["median_accuracy", "ITEM"] - d["median_accuracy", "LS-S"] for d in designs])
    script = scenario["median_accuracy_mean"]
    leads[key] = {**each.agg(["mean", "min", "max"]), "authors": script["ITEM"] - script["LS-S"]}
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
print("\nMedian accuracy of ITEM less that of LS-S, in points, over designs")
print((100 * pd.DataFrame(leads).T).round(1).to_string())
figures = {"design": draw_design(rng), "power": draw_results(table)}
if not QUICK:
    for name, figure in figures.items():
        figure.savefig(f"papers_item_{name}.png", dpi=90)
