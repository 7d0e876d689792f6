"""How often does each RSA criterion select the true model, and how near does it come to PCM?

These are the simulations of figures 3 to 7 in Diedrichsen, Berlot, Mur, Schütt &
Kriegeskorte, "Comparing representational geometries using the unbiased distance correlation".
The finger models are the paper's. Its other model matrices are not at hand, so the pairs of figure
4 follow its description, the 31 chords are sums of fingers, and the 92 images have the eight models
of Kriegeskorte et al. (2008). Finger models: Ejaz, Hamada & Diedrichsen (2015).

Part 4b varies a distance that the description leaves open. A full run saves each part as
papers_rsa_PART.png in the current folder.

    BAYESPCM_DATA=... python case_studies/rsa_selection.py [3 4 4b 5 6 7]
"""

import argparse
import os
from itertools import combinations, product
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib import pyplot
from scipy.io import loadmat
from scipy.spatial.distance import squareform

import bayespcm as bp
from bayespcm import rsa

# The method, and whether its distances are crossvalidated.
CRITERIA = {"pearson": False, "whitened_pearson": False, "cosine": True, "whitened_cosine": True}
# Two categories of two conditions, as upper triangles. A to C follow the paper's panels. In D both
# models have the same distances in other places, so the zero point is of no help at all.
PAIRS_OF_MODELS = {
    "A: ratio only": ([1, 2, 2, 2, 2, 1], [1, 4, 4, 4, 4, 1]),
    "B: a third level": ([1, 2, 2, 2, 2, 1], [0.6, 2, 2, 2, 2, 1]),
    "C: wide range": ([1, 2, 2, 2, 2, 1], [0.3, 1.6, 2.6, 0.7, 1.4, 0.2]),
    "D: other categories": ([1, 2, 2, 2, 2, 1], [2, 1, 2, 2, 1, 2]),
}
BATCH = 50
STYLES = {
    "pearson": ("C0o-", "Pearson, biased"),
    "whitened_pearson": ("C0o--", "whitened Pearson, biased"),
    "cosine": ("C1s-", "cosine, crossvalidated"),
    "whitened_cosine": ("C1s--", "whitened cosine, crossvalidated"),
    "PCM": ("k:", "PCM"),
}


def design(conditions, runs):
    return {
        "condition": np.tile(np.arange(conditions), runs),
        "run": np.repeat(np.arange(runs), conditions),
    }


def normalised_G(G):
    return G / (np.linalg.norm(bp.G_to_distances(G)) / np.sqrt(2))


def normalised(matrices):
    """Return fixed models whose vectors of distances have a length of 1."""
    return [bp.Fixed(str(i), normalised_G(G)) for i, G in enumerate(matrices)]


def finger_matrices():
    file = Path(os.environ["BAYESPCM_DATA"], "pcm", "data_recipe_finger7T.mat")
    return [bp.io.read_matrix(file, variable=f"Model({i}).G_cent") for i in (1, 2)]


def image_matrices():
    file = Path(os.environ["BAYESPCM_DATA"], "rsa92", "92_modelRDMs.mat")
    models = loadmat(file, simplify_cells=True)["Models"]
    return [bp.nearest_psd(bp.distances_to_G(model["RDM"])) for model in models]


def scores(subjects, models, with_pcm):
    rdms = {kind: rsa.distances(subjects, crossvalidated=kind) for kind in (False, True)}
    found = {m: rsa.similarity(rdms[kind], models, method=m) for m, kind in CRITERIA.items()}
    return found | ({"PCM": bp.fit(subjects, models).loglik} if with_pcm else {})


def wins(subjects, models, true, with_pcm=True):
    """Per dataset and criterion, the share of the other models that the true one beats."""
    found = {}
    for name, table in scores(subjects, models, with_pcm).items():
        lead = -table.drop(columns=true.name).sub(table[true.name], axis=0)
        found[name] = (0.5 + np.sign(lead.round(9)) / 2).mean(axis=1)
    return pd.DataFrame(found)


def batches(models, count, rng, **options):
    """Yield each model with datasets that are drawn from it, `count` in all."""
    each = -(-count // len(models))
    for true, start in product(models, range(0, each, BATCH)):
        yield true, bp.simulate(true, n_subjects=min(BATCH, each - start), seed=rng, **options)


def beside_pcm(parts):
    """Return the accuracies, and the whitened cosine's gap to PCM with its standard error."""
    found = pd.concat(parts)
    gap = found["PCM"] - found["whitened_cosine"]
    return {**found.mean(), "gap": gap.mean(), "gap_se": gap.sem()}


def figure_3(count, rng):
    """Mean and variance of both estimators: simulated, then predicted."""
    rows = {}
    for distance in (0.0, 0.4, 0.8, 1.2):
        U = np.outer([0, np.sqrt(distance)], np.ones(50))
        Y = np.tile(U, (4, 1)) + rng.normal(size=(count, 8, 50))
        subjects = [bp.Dataset(y, **design(2, 4)) for y in Y]
        for name, kind in [("biased", False), ("crossvalidated", True)]:
            drawn = np.array([d.vector for d in rsa.distances(subjects, crossvalidated=kind)])
            exact = rsa.distance_moments(U, n_runs=4, crossvalidated=kind)
            rows[name, distance] = {
                "mean": drawn.mean(),
                "predicted mean": exact.mean.item(),
                "variance": drawn.var(ddof=1),
                "predicted variance": exact.variance.item(),
            }
    return dict(sorted(rows.items()))


def wins_of_pair(name, pair, runs, count, rng):
    """The noise grows with the runs, so that the mean pattern is always equally precise."""
    models = normalised([bp.distances_to_G(np.array(rdm)) for rdm in pair])
    scale = 3.0 if name[0] in "CD" else 6.0
    options = {"n_channels": 50, "noise": runs, "scale": scale, **design(4, runs)}
    found = [wins(d, models, true, False) for true, d in batches(models, count, rng, **options)]
    return pd.concat(found)[["pearson", "cosine"]]


def figure_4(count, rng):
    """Accuracy by the number of runs: Pearson of biased, cosine of crossvalidated distances."""
    rows = {}
    for (name, pair), runs in product(PAIRS_OF_MODELS.items(), (2, 4, 12)):
        rows[name, runs] = wins_of_pair(name, pair, runs, count, rng).mean()
    return rows


def figure_4b(count, rng):
    """The lead of biased distances in B and C, by the first model's distance within categories.

    Pearson's r discards a model's spread, the SD of its distances over their mean. The cosine uses
    it, which can pay for the noise of crossvalidation only if the two models' spreads differ.
    """
    rows, names = {}, list(PAIRS_OF_MODELS)[1:3]
    for name, runs, within in product(names, (2, 12), (0.2, 0.4, 0.6, 0.8, 1.0)):
        pair = [within, 2, 2, 2, 2, within], PAIRS_OF_MODELS[name][1]
        found = wins_of_pair(name, pair, runs, count, rng)
        lead = found["pearson"] - found["cosine"]
        first, second = np.std(pair, axis=1) / np.mean(pair, axis=1)
        rows[name, runs, within] = {
            "lead": lead.mean(),
            "lead_se": lead.sem(),
            "first spread": first,
            "second spread": second,
        }
    return rows


def patterns_of_figure_5():
    """True patterns in 50 channels. Those of the last panel follow the model of hand usage."""
    values, vectors = np.linalg.eigh(normalised_G(finger_matrices()[1]))
    usage = vectors * np.sqrt(50 * 3 * values.clip(0)) @ np.eye(5, 50)
    return {
        "5 conditions, no signal": np.zeros((5, 50)),
        "18 conditions, no signal": np.zeros((18, 50)),
        "5 fingers, with signal": usage,
    }


def figure_5(count, rng):
    """Mean correlation of two distances that share a condition, and of two that do not."""
    rows = {}
    for name, U in patterns_of_figure_5().items():
        Y = np.tile(U, (4, 1)) + rng.normal(size=(count, 4 * len(U), 50))
        subjects = [bp.Dataset(y, **design(len(U), 4)) for y in Y]
        drawn = np.corrcoef([d.vector for d in rsa.distances(subjects)], rowvar=False)
        V = rsa.distance_moments(U, n_runs=4).covariance().to_numpy()
        exact = V / np.sqrt(np.outer(V.diagonal(), V.diagonal()))
        pairs = [set(pair) for pair in combinations(range(len(U)), 2)]
        common = np.array([[len(a & b) for a in pairs] for b in pairs])
        rows[name] = {
            "sharing": drawn[common == 1].mean(),
            "predicted sharing": exact[common == 1].mean(),
            "apart": drawn[common == 0].mean(),
            "predicted apart": exact[common == 0].mean(),
        }
    return rows


def figure_6(count, rng):
    """Accuracy by the number of conditions and the signal, with 8 runs and 160 channels."""
    chords = np.array(list(product([0, 1], repeat=5))[1:])
    studies = [
        (finger_matrices(), (0.1, 0.3, 0.9), count),
        ([chords @ G @ chords.T for G in finger_matrices()], (0.1, 0.3, 0.9), count // 2),
        (image_matrices(), (0.1, 0.3, 0.9), count // 6),
    ]
    rows = {}
    for matrices, signals, n in studies:
        models, layout = normalised(matrices), design(len(matrices[0]), 8)
        for signal in signals:
            drawn = batches(models, n, rng, n_channels=160, scale=signal, **layout)
            rows[len(matrices[0]), signal] = beside_pcm(wins(d, models, true) for true, d in drawn)
    return rows


def figure_7(count, rng):
    """Accuracy when 32 runs of 5 fingers are relabelled as fewer runs of more conditions."""
    matrices, found = finger_matrices(), {copies: [] for copies in (1, 2, 4, 8)}
    models = normalised(matrices)
    for true, subjects in batches(models, count, rng, n_channels=160, scale=0.075, **design(5, 32)):
        for copies, parts in found.items():
            wider = normalised([np.tile(G, (copies, copies)) for G in matrices])
            relabelled = [bp.Dataset(d.Y, **design(5 * copies, 32 // copies)) for d in subjects]
            parts.append(wins(relabelled, wider, true))
    return {5 * copies: beside_pcm(parts) for copies, parts in found.items()}


def panels(count, **options):
    size = (max(3.2 * count, 5.5), 3.2)
    return pyplot.subplots(1, count, figsize=size, layout="constrained", **options)


def draw_accuracies(table, ax, **labels):
    for name in table.columns.intersection(STYLES):
        ax.plot(table[name], STYLES[name][0], label=STYLES[name][1], markersize=4)
    ax.set(xticks=table.index, **labels)


def draw_3(table):
    figure, ax = panels(1)
    for k, (name, rows) in enumerate(table.groupby(level=0)):
        ax.plot(
            rows["predicted mean"], rows["predicted variance"], f"C{k}-", label=f"{name}, formula"
        )
        ax.plot(rows["mean"], rows["variance"], f"C{k}o", label=f"{name}, simulated")
    ax.set(xlabel="mean estimate of the distances 0, 0.4, 0.8 and 1.2", ylabel="variance")
    ax.legend(frameon=False, fontsize="small")
    return figure


def draw_4(table):
    figure, axes = pyplot.subplots(
        2, 4, figsize=(10, 4.2), layout="constrained", sharey="row", height_ratios=[1, 2]
    )
    for (top, ax), (name, pair) in zip(axes.T, PAIRS_OF_MODELS.items(), strict=True):
        first, second = (squareform(np.divide(rdm, max(rdm))) for rdm in pair)
        top.imshow(np.c_[first, np.full(4, np.nan), second])
        top.set(title=name, xticks=[1.5, 6.5], xticklabels=["first", "second"], yticks=[])
        top.set_frame_on(False)
        draw_accuracies(table.loc[name], ax, xlabel="runs")
    axes[1, 0].set_ylabel("share of right decisions")
    axes[1, 0].legend(frameon=False, fontsize="small")
    return figure


def draw_4b(table):
    figure, axes = panels(2, sharey=True)
    for ax, name in zip(axes, table.index.unique(0), strict=True):
        for runs, colour in [(2, "C2"), (12, "C4")]:
            rows = table.loc[name, runs]
            x, lead, error = rows["first spread"], 100 * rows["lead"], 100 * rows["lead_se"]
            ax.errorbar(x, lead, error, fmt=f"{colour}o-", label=f"{runs} runs")
        ax.axvline(rows["second spread"].iloc[0], color="k", ls=":", label="equal spreads")
        ax.axhline(0, color="grey", linewidth=0.8)
        ax.set(title=name, xlabel="spread of the first model")
    axes[0].set_ylabel("lead of biased (points, ± SE)")
    axes[0].legend(frameon=False, fontsize="small")
    return figure


def draw_5(table):
    figure, axes = panels(3)
    for ax, name in zip(axes, table.index, strict=True):
        V = rsa.distance_moments(patterns_of_figure_5()[name], n_runs=4).covariance()
        figure.colorbar(ax.imshow(V, interpolation="nearest"), shrink=0.6)
        ax.set(title=name, xlabel="pair of conditions", xticks=[], yticks=[])
    return figure


def draw_6(table):
    figure, axes = panels(3, sharey=True)
    for ax, conditions in zip(axes, table.index.unique(0), strict=True):
        draw_accuracies(
            table.loc[conditions], ax, title=f"{conditions} conditions", xlabel="signal"
        )
    axes[0].set_ylabel("share of right decisions")
    axes[0].legend(frameon=False, fontsize="small", loc="lower right")
    return figure


def draw_7(table):
    figure, ax = panels(1)
    draw_accuracies(table, ax, xlabel="conditions", ylabel="share of right decisions")
    ax.legend(frameon=False, fontsize="small")
    return figure


FIGURES = {
    "3": (figure_3, draw_3),
    "4": (figure_4, draw_4),
    "4b": (figure_4b, draw_4b),
    "5": (figure_5, draw_5),
    "6": (figure_6, draw_6),
    "7": (figure_7, draw_7),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("figures", nargs="*", default=list(FIGURES), help=", ".join(FIGURES))
    parser.add_argument("--quick", action="store_true", help="12 datasets a row, not 3,000")
    options = parser.parse_args()
    tables = {}
    for number in options.figures:
        simulate, draw = FIGURES[number]
        rows = simulate(12 if options.quick else 3000, np.random.default_rng(int(number[0])))
        print(f"\nFigure {number}. {simulate.__doc__.splitlines()[0]}")
        tables[number] = pd.DataFrame(rows).T
        print(tables[number].round(4 if number == "3" else 3).to_string(), flush=True)
        figure = draw(tables[number])
        if not options.quick:
            figure.savefig(f"papers_rsa_{number}.png", dpi=90)
