"""How often do the 90% Laplace intervals of MN-RSA hold the true weights?

Every recording has five runs, AR(1) noise and uneven voxels. Some add smoothness across voxels, a
latent time course that correlates with the design, or patterns that vary from run to run.

    python case_studies/matnormal_coverage.py [--quick]
"""

import sys

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import bayespcm as bp
from bayespcm import matnormal

REPEATS = 2 if "--quick" in sys.argv else 400
RUNS, SCANS, VOXELS = 5, 40, 150
RUN = np.repeat(np.arange(RUNS), SCANS)
COMPONENTS = {"each": np.eye(4), "pairs": np.kron(np.eye(2), np.ones((2, 2)))}
TRUTH = {"weight[subject_1, each]": 0.05, "weight[subject_1, pairs]": 0.05, "rho[subject_1]": 0.4}
# Smoothness across voxels, the sizes of the latent time course and of the patterns' variation
# between runs, and the options of the analysis.
SETTINGS = {
    "independent voxels": (0.0, 0.0, 0.0, {}),
    "smooth, not tempered": (0.8, 0.0, 0.0, {"temper": False}),
    "smooth, tempered": (0.8, 0.0, 0.0, {}),
    "smooth, tempered, 10 latent series": (0.8, 0.0, 0.0, {"n_latent": 10}),
    "latent course, modelled": (0.0, 0.7, 0.0, {"n_latent": 1}),
    "patterns vary": (0.0, 0.0, 1.0, {}),
    "patterns vary, taken as constant": (0.0, 0.0, 1.0, {"noise_model": "constant"}),
}


def autoregressive(white, rho, axis):
    white = np.moveaxis(white, axis, 0).copy()
    white[1:] *= np.sqrt(1 - rho**2)
    return np.moveaxis(lfilter([1], [1, -rho], white, axis=0), 0, axis)


def recording(rng, smoothness, latent, varying):
    X = autoregressive(rng.normal(size=(len(RUN), 4)), 0.7, 0)
    root = np.linalg.cholesky(0.05 * sum(COMPONENTS.values()))
    course = latent * (rng.normal(size=(len(RUN), 1)) + 0.5 * X[:, :1])
    Y = np.c_[X @ root, course] @ rng.normal(size=(5, VOXELS))
    Y += np.vstack(X.reshape(RUNS, SCANS, 4) @ root @ rng.normal(0, varying, (RUNS, 4, VOXELS)))
    Y += np.vstack(autoregressive(rng.normal(size=(RUNS, SCANS, VOXELS)), 0.4, 1))
    variances = rng.uniform(0.5, 1.5, VOXELS)
    Y = autoregressive(Y, smoothness, 1) * np.sqrt(variances / variances.mean())
    return bp.Dataset(Y, design=X, run=RUN)


def covered(data, options):
    table = matnormal.laplace_intervals(data, bp.Component("both", COMPONENTS), prob=0.9, **options)
    truth, medians = pd.Series(TRUTH), table["median"]
    lower, upper = table.loc[truth.index, ["eti90_lower", "eti90_upper"]].to_numpy().T
    noise = medians["noise[subject_1]"]
    ratio = medians["weight[subject_1, each]"] / noise
    return {**((lower < truth) & (truth < upper)), "noise (1)": noise, "each / noise (0.05)": ratio}


rng, found = np.random.default_rng(0), {}
for name, (smoothness, latent, varying, options) in SETTINGS.items():
    hits = [covered(recording(rng, smoothness, latent, varying), options) for _ in range(REPEATS)]
    found[name] = pd.DataFrame(hits).mean()
print(f"Coverage of 90% intervals in {REPEATS} recordings each, then two mean estimates")
print(pd.DataFrame(found).T.round(2).to_string())
