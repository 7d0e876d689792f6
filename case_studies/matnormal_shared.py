"""Recovering a shared response, and shared connectivity, from simulated subjects.

A full run saves its first simulation as papers_matnormal_shared.png in the current folder.

    python case_studies/matnormal_shared.py [--quick]
"""

import sys

import numpy as np
import pandas as pd
from matplotlib import pyplot
from scipy.linalg import subspace_angles
from scipy.signal import lfilter

from bayespcm import matnormal

QUICK = "--quick" in sys.argv
REPEATS = 1 if QUICK else 30
SCANS, RHO = 200, 0.5
NOISE, VOXELS = np.array([0.5, 1, 2, 4, 8, 2]), [100, 120, 80, 110, 90, 100]


def series(rng, columns, scans=SCANS):
    return lfilter([np.sqrt(1 - RHO**2)], [1, -RHO], rng.normal(size=(scans + 50, columns)), 0)[50:]


def agreement(found, truth):
    """The mean canonical correlation, which ignores rotations."""
    return np.cos(subspace_angles(found - found.mean(0), truth - truth.mean(0))).mean()


def shared_response(rng):
    """Five subjects are fitted on the first half, and a sixth is added. The second half is new."""
    S, data = series(rng, 3, 2 * SCANS), []
    for noise, voxels in zip(NOISE, VOXELS, strict=True):
        spread = np.exp(0.5 * rng.normal(size=voxels))
        spread /= np.sqrt(np.mean(spread**2))
        own = 0.3 * S @ rng.normal(size=(3, voxels)) + np.sqrt(noise) * series(
            rng, voxels, 2 * SCANS
        )
        data.append(own * spread + rng.normal(0, 50))
    old, new = [X[:SCANS] for X in data], [X[SCANS:] for X in data]
    model = matnormal.SRM(3, space_cov="diagonal").fit(old[:5]).add_subject(old[5])
    projected, stacked = model.transform(new), np.hstack(old[:5])
    components = np.linalg.svd(stacked - stacked.mean(axis=0), full_matrices=False)[0][:, :3]
    courses = {"truth": S[:SCANS], "MN-SRM": model.shared_response_, "PCA": components}
    return courses, {
        "agreement with the truth: MN-SRM": agreement(model.shared_response_, S[:SCANS]),
        "agreement with the truth: PCA of all voxels": agreement(components, S[:SCANS]),
        "new data of a fitted subject (noise 2)": agreement(projected[2], S[SCANS:]),
        "new data of the added subject (noise 2)": agreement(projected[5], S[SCANS:]),
        "largest relative error of a noise level": np.abs(model.noise_ / NOISE - 1).max(),
        f"rho (true {RHO})": model.time_cov_.rho,
        "cycles": model.n_iter_,
        "cycles in which the objective fell": (np.diff(model.objective_) < 0).sum(),
    }


def shared_connectivity(rng, subjects=8):
    """The stimulus couples regions 0 to 3. Each person's own activity couples regions 4 to 7."""
    driven, private = np.arange(12) < 4, np.arange(12) // 4 == 1
    C = 0.3 * np.outer(driven, driven)
    R = (
        np.eye(12)
        - C.diagonal() * np.eye(12)
        + 0.6 * (np.outer(private, private) - np.diag(1.0 * private))
    )
    stimulus = np.sqrt(0.3) * series(rng, 1) * driven
    data = [stimulus + series(rng, 12) @ np.linalg.cholesky(R).T for _ in range(subjects)]
    found, pairs = matnormal.isfc(data), np.triu_indices(12, 1)
    estimates = {
        "within subjects": np.mean([np.corrcoef(X.T) for X in data], axis=0),
        "classical ISFC": found.classical.to_numpy(),
        "matrix-normal ISFC": found.isfc.to_numpy(),
    }
    return {"truth": C} | estimates, pd.DataFrame(
        {
            "driven pairs (true 0.3)": [
                M[:4, :4][np.triu_indices(4, 1)].mean() for M in estimates.values()
            ],
            "private pairs (true 0)": [
                M[4:8, 4:8][np.triu_indices(4, 1)].mean() for M in estimates.values()
            ],
            "RMS error": [np.sqrt(np.mean((M - C)[pairs] ** 2)) for M in estimates.values()],
        },
        index=list(estimates),
    )


def draw(courses, matrices):
    figure, axes = pyplot.subplot_mosaic(
        [["course"] * 4, list(matrices)], figsize=(9, 4.8), layout="constrained"
    )
    truth, ax = courses["truth"][:, 0], axes["course"]
    for (name, found), style in zip(courses.items(), ["k", "C1--", "C0:"], strict=True):
        # A shared response is known only up to a rotation, so each is regressed onto the truth.
        X = np.c_[found, np.ones(SCANS)]
        ax.plot((X @ np.linalg.lstsq(X, truth)[0])[:80], style, label=name, linewidth=1.2)
    ax.set(xlabel="scan", ylabel="first shared response")
    ax.legend(frameon=False, ncols=3, loc="lower left", bbox_to_anchor=(0, 1))
    for name, M in matrices.items():
        between = np.where(np.eye(len(M)), np.nan, M)
        image = axes[name].imshow(between, cmap="RdBu_r", vmin=-0.7, vmax=0.7)
        axes[name].set(title=name, xticks=[], yticks=[], xlabel="region")
    figure.colorbar(image, ax=axes[name], label="connectivity", shrink=0.8)
    return figure


rng = np.random.default_rng(0)
print(f"Shared response, means of {REPEATS} simulations")
courses, rows = zip(*[shared_response(rng) for _ in range(REPEATS)], strict=True)
response = pd.DataFrame(rows).mean()
print(response.round(3).to_string())
print(f"\nShared connectivity, means of {REPEATS} simulations")
matrices, tables = zip(*[shared_connectivity(rng) for _ in range(REPEATS)], strict=True)
connectivity = sum(tables) / REPEATS
print(connectivity.round(3).to_string())
figure = draw(courses[0], matrices[0])
if not QUICK:
    figure.savefig("papers_matnormal_shared.png", dpi=90)
