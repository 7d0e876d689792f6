"""Does RSA find structure in pure noise when the design is correlated?

Conditions follow each other in a fixed order, so the regressors of neighbours overlap, and so do
the errors of their estimates. The hypothesis is that neighbours have opposite patterns, which is
what those errors look like. Naive RSA tests it on the correlations of least-squares patterns.
A full run saves papers_matnormal_rsa.png in the current folder.

    python case_studies/matnormal_rsa.py [--quick]
"""

import sys

import numpy as np
import pandas as pd
from matplotlib import pyplot
from scipy import signal, stats

import bayespcm as bp
from bayespcm import matnormal

QUICK = "--quick" in sys.argv
STUDIES, SUBJECTS = (1, 4) if QUICK else (30, 10)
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
    each = matnormal.fit(data, bp.Free("free")).G["free"].transpose("subject", ...).values
    free, values = each.mean(axis=0), np.linalg.eigvalsh(each)
    naive = np.mean([np.cov(B) for B in estimates], axis=0)
    matrices = {"truth": strength * GAIN * OPPOSITE, "naive RSA": naive, "MN-RSA": free}
    return matrices, {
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
        "MN-RSA: rank of a subject's matrix": (values > 1e-3 * values[:, -1:]).sum(axis=1).mean(),
    }


rng = np.random.default_rng(0)
table, means = {}, {}
for name, strength in [("pure noise", 0.0), ("true signal", 0.05)]:
    matrices, rows = zip(*[study(rng, strength) for _ in range(STUDIES)], strict=True)
    table[name] = pd.DataFrame(rows).astype(float).mean()
    means |= {(name, kind): np.mean([m[kind] for m in matrices], axis=0) for kind in matrices[0]}
print(f"Means of {STUDIES} studies of {SUBJECTS} subjects")
print(pd.DataFrame(table).round(3).to_string())

figure, axes = pyplot.subplots(2, 3, figsize=(7.5, 4.6), layout="constrained")
top = np.abs(list(means.values())).max()
for ax, ((name, kind), G) in zip(axes.flat, means.items(), strict=True):
    image = ax.imshow(G, cmap="RdBu_r", vmin=-top, vmax=top)
    ax.set(title=f"{name}: {kind}", xticks=[], yticks=[])
figure.colorbar(image, ax=axes, label="covariance of two conditions' patterns", shrink=0.8)
if not QUICK:
    figure.savefig("papers_matnormal_rsa.png", dpi=90)
