"""What a fitted response and learnt confounds add to decoding, and what they cost if not needed.

A subject has 6 runs of 48 trials in four conditions, at a TR of 2 s. Half of 300 voxels respond.
Each voxel has AR(1) noise with a coefficient of its own, and all share six slower noise sources,
whose weights change from run to run. The varied responses are differences of two gamma densities,
which is not the family that is fitted.

    python case_studies/item_response.py [--quick]
"""

import sys
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
from nilearn.glm.first_level import make_first_level_design_matrix, run_glm
from scipy import stats

from bayespcm import item
from bayespcm.item.design import Shape
from bayespcm.item.marginal import checked_runs
from bayespcm.item.response_fit import check_timing

QUICK = "--quick" in sys.argv
(SUBJECTS, REPEATS), (RUNS, TRIALS, VOXELS) = (
    ((1, 1), (2, 16, 60)) if QUICK else ((20, 100), (6, 48, 300))
)
TR = 2.0
# The seconds between onsets, and the SDs of each voxel's own noise and of the shared noise.
DESIGNS = {"3-6 s, noisy": ((3, 6), 0.3, 0.3), "4-8 s, clean": ((4, 8), 0.15, 0.1)}


def two_gammas(peak, dispersion, undershoot):
    def hrf(tr, oversampling):
        t = np.arange(0, 36, tr / oversampling)
        first = stats.gamma.pdf(t, peak / dispersion + 1, scale=dispersion)
        both = first - undershoot * stats.gamma.pdf(t, peak + 11)
        return both / both.sum()

    return hrf


def varied(rng):
    """Peaks have an SD of 1.5 s between subjects, and of 1 s between a subject's voxels."""
    peaks = np.clip(5 + rng.normal(0, 1.5) + rng.normal(0, 1, 15), 2, None)
    return [two_gammas(p, rng.lognormal(0, 0.25), rng.uniform(0.05, 0.3)) for p in peaks]


def autoregressive(rng, rho, shape):
    series = rng.normal(size=shape)
    for t in range(1, len(series)):
        series[t] = rho * series[t - 1] + np.sqrt(1 - rho**2) * series[t]
    return series


def subject(rng, design, responses):
    gaps, own, shared = design
    responds, member = np.arange(VOXELS) % 2, rng.integers(len(responses), size=VOXELS)
    patterns = rng.gamma(2, 1, VOXELS) + rng.normal(0, 0.2, (4, VOXELS))
    rho, weights = rng.uniform(0.05, 0.55, VOXELS), rng.normal(0.5, 1, (6, VOXELS)) / np.sqrt(7.5)
    bolds, events = [], []
    for _ in range(RUNS):
        kind, onset = rng.permutation(TRIALS) % 4, 8 + rng.uniform(*gaps, TRIALS).cumsum()
        table = pd.DataFrame({"onset": onset, "duration": 1.0, "trial_type": kind})
        n = int(onset[-1] / TR) + 10
        amplitudes = responds * (patterns[kind] + rng.normal(0, 0.5, (TRIALS, VOXELS)))
        bold = 100 + own * autoregressive(rng, rho, (n, VOXELS))
        bold += (
            shared
            * autoregressive(rng, 0.7, (n, 6))
            @ (weights * rng.normal(1, 0.5, weights.shape))
        )
        for k, hrf in enumerate(responses):
            X = item.trial_design(table, n_scans=n, tr=TR, hrf=hrf, drift="none").trials
            bold[:, member == k] += X @ amplitudes[:, member == k]
        bolds.append(bold)
        events.append(table)
    return bolds, events


def accuracy(bolds, events, hrf="spm", confounds=(None,) * RUNS):
    runs = [
        item.estimate_trials(bold, table, tr=TR, hrf=hrf, confounds=X, residuals=False)
        for bold, table, X in zip(bolds, events, confounds, strict=True)
    ]
    return 100 * item.decode(runs).score


def nilearn_lss(bold, table):
    def one(i):
        own = table.assign(trial_type=np.where(table.index == i, "a", "b"))
        X = make_first_level_design_matrix(TR * np.arange(len(bold)), own, "spm", high_pass=1 / 128)
        return run_glm(bold, X.to_numpy(), "ols")[1][0.0].theta[0]

    return item.Trials([one(i) for i in table.index], np.eye(TRIALS), table, method="lss")


def steps(bolds, events):
    each = item.fit_response(bolds, events, tr=TR, per_channel=True)
    common = replace(each, family=None, member=None)
    learnt = item.fit_confounds(bolds, events, tr=TR, hrf=common)
    return {
        "nilearn's LS-S": 100 * item.decode(list(map(nilearn_lss, bolds, events))).score,
        "ITEM, canonical response": accuracy(bolds, events),
        "with a fitted response": accuracy(bolds, events, common),
        "and learnt confounds": accuracy(bolds, events, common, learnt.tables),
        "and a response per voxel": accuracy(bolds, events, each, learnt.tables),
    }


def warns(bolds, events):
    """Run the check of `io.read_runs`, without writing images."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        check_timing(*checked_runs(bolds, events, None, None, tr=TR)[:2], "spm")
    return 100 * bool(caught)


def when_canonical(bolds, events):
    response = item.fit_response(bolds, events, tr=TR)
    return {
        "gain from fitting, in points": accuracy(bolds, events, response) - accuracy(bolds, events),
        "timing warning, %": warns(bolds, events),
        "timing warning with onsets 3 s late, %": warns(
            bolds, [table.assign(onset=table.onset + 3) for table in events]
        ),
    }


def covers(rng, design):
    truth = Shape(rng.uniform(-3, 3), rng.lognormal(0, 0.15), rng.uniform(0.3, 1.7))
    response = item.fit_response(*subject(rng, design, [truth]), tr=TR, prob=0.9)
    return {
        "90% interval holds the shift, %": 100
        * (response.interval[0] < truth.shift < response.interval[1]),
        "absolute error of the shift, s": abs(response.shift - truth.shift),
    }


def summary(rows):
    return pd.DataFrame(rows).agg(["mean", "sem"]).T.round(2)


rng = np.random.default_rng(0)
for name, design in list(DESIGNS.items())[QUICK:]:
    table = pd.DataFrame([steps(*subject(rng, design, varied(rng))) for _ in range(SUBJECTS)])
    print(f"\n{name}: accuracy in %, and each step's gain, over {SUBJECTS} subjects")
    print(summary(table.diff(axis=1)).assign(accuracy=table.mean().round(1)).to_string())
    if not QUICK and name != "3-6 s, noisy":
        continue  # a needless fit can cost most where it is least precise
    rows = [
        when_canonical(*subject(rng, design, ["spm"])) | covers(rng, design) for _ in range(REPEATS)
    ]
    print(f"Over {REPEATS} subjects with one response\n{summary(rows).to_string()}", flush=True)
