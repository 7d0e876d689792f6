"""Two worked examples from the manual of the MATLAB pcm_toolbox, beside that toolbox's results.

The first compares models of five fingers by crossvalidation over people (data: Ejaz, Hamada &
Diedrichsen 2015). The second builds the patterns of both hands from features, and derives their
correlation from the fitted weights (data: Diedrichsen, Wiestler & Krakauer 2013). A full run saves
papers_pcm_fingers.png and papers_pcm_features.png in the current folder.

    BAYESPCM_DATA=... python case_studies/pcm_manual.py [--quick]
"""

import json
import os
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib import pyplot

import bayespcm as bp

QUICK = "--quick" in sys.argv
DATA = Path(os.environ["BAYESPCM_DATA"], "pcm")
REFERENCE = Path(__file__).parents[1] / "tests/reference"


def toolbox(study):
    return json.loads((REFERENCE / f"{study}.json").read_text())


def finger_scores():
    """Return our crossvalidated scores, and the toolbox's."""
    file = DATA / "data_recipe_finger7T.mat"
    parts = {
        name: bp.io.read_matrix(file, variable=f"Model({k}).G_cent")
        for k, name in enumerate(["muscle", "usage"], start=1)
    }
    models = [bp.Fixed(name, G) for name, G in ({"null": np.eye(5)} | parts).items()]
    models += [bp.Component("muscle+usage", parts), bp.Free("ceiling")]
    scores = bp.crossvalidate(bp.io.read_datasets(file), models)
    theirs = pd.DataFrame(toolbox("finger")["group_crossval"])
    return scores, theirs.rename(columns={"freechol": "ceiling"})


def feature_sets():
    """Rows are the contralateral fingers, then the ipsilateral ones. Columns are 12 features."""
    contra, ipsi = np.repeat(np.eye(2), 5, axis=1)[..., None]
    finger = np.tile(np.arange(5), 2)
    columns = np.eye(12)
    return {
        "contra fingers": contra * columns[finger],
        "mirrored in ipsi": ipsi * columns[finger],
        "ipsi fingers": ipsi * columns[5 + finger],
        "contra hand": contra * columns[10],
        "ipsi hand": ipsi * columns[11],
    }


def plain_correlation(data):
    """Correlate the measured patterns of matching fingers, less each hand's mean pattern."""
    hands = data.Y.reshape(-1, 2, 5, data.Y.shape[1]).mean(axis=0)
    hands -= hands.mean(axis=1, keepdims=True)
    hands -= hands.mean(axis=2, keepdims=True)
    return np.corrcoef(hands.reshape(2, -1))[0, 1]


def draw_fingers(comparison, theirs):
    figure, ax = pyplot.subplots(figsize=(5.5, 3.6), layout="constrained")
    bp.plot.evidence(comparison, subjects=False, ax=ax)
    names = [label.get_text() for label in ax.get_xticklabels()]
    ax.plot(ax.get_xticks() + 0.15, theirs[names].mean(), "kx", label="the toolbox")
    ax.legend(frameon=False, loc="lower left", bbox_to_anchor=(0, 1), ncols=2)
    return figure


def draw_features(sets, matrices, correlations):
    figure = pyplot.figure(figsize=(10, 5), layout="constrained")
    upper, lower = figure.subfigures(2, height_ratios=[2, 3])
    for ax, (name, M) in zip(upper.subplots(1, 5), sets.items(), strict=True):
        ax.imshow(M, cmap="Greys")
        ax.set(title=name, xlabel="feature", xticks=[], yticks=[])
    upper.axes[0].set_yticks([2, 7], ["contra", "ipsi"])
    *images, ax = lower.subplots(1, 3, width_ratios=[2, 2, 3])
    top = np.abs(list(matrices.values())).max()
    for panel, (name, G) in zip(images, matrices.items(), strict=True):
        image = panel.imshow(G, cmap="RdBu_r", vmin=-top, vmax=top)
        panel.set(title=name, xticks=[2, 7], xticklabels=["contra", "ipsi"], yticks=[])
    lower.colorbar(image, ax=images, shrink=0.7)
    for name, style in zip(correlations, ["C0o", "C1s"], strict=True):
        ax.plot(correlations.index + 1, correlations[name], style, label=name)
    ax.set(xlabel="hemisphere", ylabel="correlation between the hands", ylim=(0, 1.05))
    ax.legend(frameon=False, loc="center left", bbox_to_anchor=(0, 0.65))
    return figure


scores, theirs = finger_scores()
comparison = bp.compare(scores, null="null", ceiling="ceiling")
theirs = theirs.sub(theirs["null"], axis=0)
ours = scores.loglik.sub(scores.loglik["null"], axis=0)
finger_gap = np.abs(ours.to_numpy() - theirs[ours.columns].to_numpy()).max()
print(comparison)
print(f"Largest difference from the toolbox in any person: {finger_gap:.1e}")

hemispheres = bp.io.read_datasets(DATA / "data_recipe_correlation.mat")[: 3 if QUICK else None]
sets = feature_sets()
fitted = bp.fit(hemispheres, [bp.Feature("features", sets), bp.Correlation("direct", 5)])
G = fitted.G["features"].to_numpy()
contra, mirrored, own = (fitted.params["features"][name].to_numpy() for name in list(sets)[:3])
correlations = pd.DataFrame(
    {
        "feature model": np.sign(contra) * mirrored / np.hypot(mirrored, own),
        "measured patterns": [plain_correlation(data) for data in hemispheres],
    }
)
# The toolbox's model with one finger variance per hand allows the same matrices as the features.
# It leaves out the constants of the density, which are added here.
channels = np.array([data.Y.shape[1] for data in hemispheres])
constant = channels / 2 * (8 * np.log(10) - 72 * np.log(2 * np.pi))
expected = np.array(toolbox("correlation")["shared"])[: len(hemispheres)] + constant
feature_gap = np.abs(fitted.loglik["features"] - expected).max()
print(f"\n{correlations.round(3).to_string()}\n{correlations.mean().round(3).to_string()}")
print(f"Largest difference from the toolbox's log-likelihood: {feature_gap:.1e}")
print(f"From bp.Correlation's: {fitted.loglik.diff(axis=1).abs().max(axis=None):.1e}")

# Removing each hand's mean leaves the structure of the fingers.
H = np.kron(np.eye(2), np.eye(5) - 1 / 5)
measured = bp.crossvalidated_G(hemispheres).mean("subject").to_numpy()
matrices = {"measured G": H @ measured @ H, "fitted G": H @ G.mean(axis=0) @ H}
figures = {
    "fingers": draw_fingers(comparison, theirs),
    "features": draw_features(sets, matrices, correlations),
}
if not QUICK:
    for name, figure in figures.items():
        figure.savefig(f"papers_pcm_{name}.png", dpi=90)
