"""Real data with nothing to find: how often does one subject's Bayes factor claim a component?

Half of a subject's runs are subtracted from the other half, in random pairs. The patterns cancel,
and the noise stays as it is in real data. In Haxby's raw runs the labels are shuffled instead.

Data: the three example studies of the MATLAB PCM toolbox, and Haxby et al. (2001); see
docs/citing.md.

    BAYESPCM_DATA=... python -m case_studies.noise_only [--quick]
"""

import os
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.io import loadmat

import bayespcm as bp
from bayespcm import matnormal
from case_studies import matnormal_haxby

QUICK, FOLDER = "--quick" in sys.argv, Path(os.environ["BAYESPCM_DATA"])
SAME_FINGER = np.kron(np.ones((2, 2)), np.eye(5))


def studies():
    """Yield each study's name, its subjects, and the components that one might look for."""
    file = FOLDER / "pcm/data_recipe_finger7T.mat"
    muscle, usage = (bp.io.read_matrix(file, variable=f"Model({i}).G_cent") for i in (1, 2))
    yield "fingers", bp.io.read_datasets(file), {"muscle": muscle, "usage": usage}
    yield (
        "correlation",
        bp.io.read_datasets(FOLDER / "pcm/data_recipe_correlation.mat"),
        {"hand": np.kron(np.eye(2), np.ones((5, 5))), "finger": SAME_FINGER},
    )
    people = loadmat(FOLDER / "pcm/data_recipe_nonlinear.mat", simplify_cells=True)["I"]
    yield (
        "pressing speed",
        [bp.Dataset(s["betaW"][:160], condition=s["tt"], run=s["run"]) for s in people],
        {
            "speed": np.kron(np.eye(4), np.ones((5, 5))),
            "finger": np.kron(np.ones((4, 4)), np.eye(5)),
        },
    )


def differences(data, rng, count=4, planted=0.0):
    """Return at most `count` differences of runs, with a planted share of finger signal."""
    K = len(data.conditions)
    runs = data.Y.reshape(-1, K, data.Y.shape[1])[rng.permutation(len(data.runs))]
    count = min(count, len(runs) // 2)
    noise = (runs[:count] - runs[count : 2 * count]) / np.sqrt(2)
    if planted:
        variance = (noise - noise.mean(axis=1, keepdims=True)).var() * K / (K - 1)
        fingers = rng.normal(size=(5, noise.shape[2])) * np.sqrt(planted * variance)
        noise = noise + np.tile(fingers, (2, 1))
    design = {"condition": np.tile(range(K), count), "run": np.repeat(range(count), K)}
    return bp.Dataset(noise.reshape(count * K, -1), **design)


def log_bayes_factors(data, components, noise_model):
    """Return each subject's log Bayes factor for each component, as `compare --family` does."""
    family = bp.Family(components, base={"each": np.eye(len(data[0].conditions))})
    method = "laplace" if QUICK else "importance"
    # The bare scores bring no warning of white noise, whose harm is what is measured here.
    scores = bp.evidence(data, family, method=method, noise_model=noise_model).scores
    return family.inclusion(scores).log_bf


def found(data, components):
    """Return the share of subjects with a log Bayes factor above 3, under each noise model."""
    shares = {}
    for noise_model in ("coupled", "constant"):
        above = log_bayes_factors(data, components, noise_model) > 3
        shares[noise_model] = above.mean().to_dict() | {"either": above.any(axis=1).mean()}
    return pd.DataFrame(shares)


def on_differences(repeats, rng):
    tables = {}
    for name, subjects, components in studies():
        cases = {"all runs": (4, 0.0), "3 runs": (3, 0.0)}
        cases |= {"planted finger": (4, 0.05)} if name == "correlation" else {}
        for case, options in cases.items():
            data = [differences(s, rng, *options) for s in subjects for _ in range(repeats)]
            tables[name, case, len(data)] = found(data, components)
    return pd.concat(tables, names=["study", "case", "n", "component"])


def categories(data, **options):
    """Return MN-RSA's log Bayes factor for patterns that differ between Haxby's categories."""
    common = np.ones((8, 8))
    models = [
        bp.Fixed("common", common),
        bp.Component("each", {"common": common, "each": np.eye(8)}),
    ]
    scores = matnormal.evidence(data, models, method="laplace", **options).log_evidence
    return scores["each"].item() - scores["common"].item()


def shuffled(data, rng):
    """Give the categories other labels in every run."""
    run = np.repeat(data.runs, len(data.Y) // len(data.runs))
    design = np.vstack([rng.permutation(data.design[run == r], axis=1) for r in data.runs])
    return bp.Dataset(data.Y, design=design, run=run, nuisance=data.nuisance)


def haxby():
    """The responses in these files come about 6 s before their events predict."""
    return matnormal_haxby.dataset(range(1, 13), shift=-6.0)


def on_shuffles(repeats, rng):
    data, rows = haxby(), {}
    shuffles = [shuffled(data, rng) for _ in range(repeats)]
    for n_latent in [0] if QUICK else [0, 5]:
        for noise_model in ("coupled", "constant"):
            options = {"n_latent": n_latent, "noise_model": noise_model}
            false = np.array([categories(each, **options) for each in shuffles])
            rows[n_latent, noise_model] = {
                "shuffles above 3": np.mean(false > 3),
                "largest": false.max(),
                "true labels": categories(data, **options),
            }
    return pd.DataFrame(rows).T.rename_axis(["latent series", "noise model"])


if __name__ == "__main__":
    print("Share of subjects with a log Bayes factor above 3, by noise model")
    shares = on_differences(1 if QUICK else 50, np.random.default_rng(0))
    print(shares.round(3).to_string())
    print("\nMN-RSA's log Bayes factor for Haxby's categories")
    log_bf = on_shuffles(1 if QUICK else 100, np.random.default_rng(0))
    print(log_bf.round(2).to_string())
