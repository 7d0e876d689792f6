"""Does RSA find structure in pure noise when the design is correlated?

Conditions follow each other in a fixed order, so the regressors of neighbours overlap, and so do
the errors of their estimates. The hypothesis is that neighbours have opposite patterns, which is
what those errors look like. Naive RSA tests it on the correlations of least-squares patterns.

    python case_studies/matnormal_rsa.py [--quick]
"""

import sys

import numpy as np
import pandas as pd
from scipy import signal, stats

import bayespcm as bp
from bayespcm import matnormal

STUDIES, SUBJECTS = (1, 4) if "--quick" in sys.argv else (30, 10)
SCANS, VOXELS, K = 300, 200, 8
# The mean square of the gains of the voxels.
GAIN = 1.03
PAIRS = np.triu_indices(K, 1)
NEIGHBOURS = np.roll(np.eye(K), 1, axis=0) + np.roll(np.eye(K), -1, axis=0)
OPPOSITE = np.eye(K) - 0.45 * NEIGHBOURS
MODELS = [bp.Fixed("nothing", np.zeros((K, K))), bp.Fixed("opposite", OPPOSITE)]


def design(rng):
    """One trial every 2 or 3 scans of 2 s, with a gamma response, and some longer rests."""
    gaps = rng.integers(2, 4, SCANS) + 6 * (rng.random(SCANS) < 0.1)
    onsets = gaps.cumsum()[gaps.cumsum() < SCANS]
    sticks = np.zeros((SCANS, K))
    sticks[onsets, np.arange(len(onsets)) % K] = 1
    response = stats.gamma.pdf(np.arange(0, 24, 2), 6)
    return signal.lfilter(response / response.max(), 1, sticks, axis=0)


def subject(rng, strength):
    X, noise = design(rng), signal.lfilter([0.9], [1, -0.4], rng.normal(size=(SCANS, VOXELS)), 0)
    patterns = np.sqrt(strength) * np.linalg.cholesky(OPPOSITE) @ rng.normal(size=(K, VOXELS))
    return X, (X @ patterns + noise) * rng.uniform(0.7, 1.3, VOXELS) + 100


def neighbour_effect(G):
    """The covariance of neighbours, less that of other pairs."""
    near = NEIGHBOURS[PAIRS] > 0
    return G[PAIRS][near].mean() - G[PAIRS][~near].mean()


def study(rng, strength):
    made = [subject(rng, strength) for _ in range(SUBJECTS)]
    estimates = [np.linalg.lstsq(np.c_[X, np.ones(SCANS)], Y)[0][:K] for X, Y in made]
    agreement = [np.corrcoef(np.corrcoef(B)[PAIRS], OPPOSITE[PAIRS])[0, 1] for B in estimates]
    data = [bp.Dataset(Y, design=X) for X, Y in made]
    # A single run cannot show how patterns vary between runs.
    evidence = matnormal.evidence(data, MODELS, method="laplace", noise_model="constant")
    log_bf = bp.compare(evidence, null="nothing").log_bf["opposite"]
    free = matnormal.fit(data, bp.Free("free")).G["free"].mean("subject").values
    naive = np.mean([np.cov(B) for B in estimates], axis=0)
    return {
        "naive: correlation with the hypothesis": np.mean(agreement),
        "naive: share of studies with p < 0.05": stats.ttest_1samp(agreement, 0).pvalue < 0.05,
        "MN-RSA: log Bayes factor per subject": log_bf.mean(),
        "MN-RSA: share of subjects above 3": (log_bf > 3).mean(),
        "MN-RSA: share of studies above 3": log_bf.sum() > 3,
        "true variance": strength * GAIN,
        "naive: variance": naive.diagonal().mean(),
        "MN-RSA: variance": free.diagonal().mean(),
        "true neighbour effect": -0.45 * strength * GAIN,
        "naive: neighbour effect": neighbour_effect(naive),
        "MN-RSA: neighbour effect": neighbour_effect(free),
    }


rng = np.random.default_rng(0)
table = {
    name: pd.DataFrame([study(rng, strength) for _ in range(STUDIES)]).astype(float).mean()
    for name, strength in [("pure noise", 0.0), ("true signal", 0.05)]
}
print(f"Means of {STUDIES} studies of {SUBJECTS} subjects")
print(pd.DataFrame(table).round(3).to_string())
