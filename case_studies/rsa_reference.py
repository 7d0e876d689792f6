"""Print rsatoolbox's answers on the public data, as tests/reference/rsatoolbox.json holds them.

It needs rsatoolbox, whose bootstraps take about 20 minutes.

    BAYESPCM_DATA=... python case_studies/rsa_reference.py > tests/reference/rsatoolbox.json
"""

import argparse
import json
import os
from importlib.metadata import version
from pathlib import Path

import numpy as np
from rsatoolbox.data import Dataset
from rsatoolbox.inference import boot_noise_ceiling, eval_dual_bootstrap
from rsatoolbox.model import ModelFixed, ModelWeighted, fit_regress_nn
from rsatoolbox.rdm import RDMs, calc_rdm, compare
from scipy.io import loadmat

METHODS = {
    "whitened_cosine": "cosine_cov",
    "whitened_pearson": "corr_cov",
    "cosine": "cosine",
    "pearson": "corr",
    "spearman": "spearman",
    "kendall_tau_a": "tau-a",
}
# The whitened measures take it most of a second for each sample.
BOOTSTRAPS = dict(zip(METHODS, [1000, 200, 1000, 1000, 500, 500], strict=True))


def read(name):
    return loadmat(Path(os.environ["BAYESPCM_DATA"], name), simplify_cells=True)


def general_cov(size):
    lags = np.abs(np.subtract.outer(np.arange(size), np.arange(size)))
    return 0.5**lags + np.diag(np.linspace(0, 1, size))


def comparisons(data, models):
    return {
        "similarity": {ours: compare(data, models, theirs) for ours, theirs in METHODS.items()},
        "ceiling": {ours: boot_noise_ceiling(data, theirs) for ours, theirs in METHODS.items()},
    }


def finger():
    file = read("pcm/data_recipe_finger7T.mat")
    subjects = [
        Dataset(Y, obs_descriptors={"finger": condition, "run": run})
        for Y, condition, run in zip(file["Y"], file["condVec"], file["partVec"], strict=True)
    ]

    def distances(data, method, **options):
        return calc_rdm(data, method, "finger", **options).dissimilarities[0]

    unbiased = np.array([distances(s, "crossnobis", cv_descriptor="run") for s in subjects])
    models = RDMs(np.array([model["RDM"] for model in file["Model"]], dtype=float))
    # The second subject's rows stand in for residuals, in the first 200 channels of each.
    noise = np.cov(file["Y"][1][:, :200].T, bias=True)
    precision = np.linalg.inv(0.4 * np.diag(noise.diagonal()) + 0.6 * noise)
    cut = Dataset(file["Y"][0][:, :200], obs_descriptors=subjects[0].obs_descriptors)
    return {
        "crossvalidated": unbiased,
        "biased": [distances(s, "euclidean") for s in subjects],
        "mahalanobis": distances(cut, "crossnobis", cv_descriptor="run", noise=precision),
        "weights": fit_regress_nn(ModelWeighted("all", models), RDMs(unbiased), "cosine"),
        "general_cov": {
            ours: compare(RDMs(unbiased), models, METHODS[ours], sigma_k=general_cov(5))
            for ours in ("whitened_cosine", "whitened_pearson")
        },
        **comparisons(RDMs(unbiased), models),
    }


def dual_bootstrap(data, models, method):
    """Infer to new people and images, and score one known sample of the images."""
    np.random.seed(0)  # noqa: NPY002 (rsatoolbox draws from the global generator)
    fixed = [ModelFixed(str(i), models[i]) for i in range(models.n_rdm)]
    found = eval_dual_bootstrap(fixed, data, method=METHODS[method], N=BOOTSTRAPS[method])
    drawn = np.sort(np.random.default_rng(0).integers(data.n_cond, size=data.n_cond))
    sample = [rdms.subsample_pattern("index", drawn) for rdms in (data, models)]
    return {
        "bootstraps": BOOTSTRAPS[method],
        "dof": found.dof,
        "se": found.get_sem(),
        "difference_se": np.sqrt(found.diff_var),
        "drawn": drawn,
        "drawn_similarity": compare(*sample, METHODS[method]),
    }


def images():
    scans = [[scan.RDM for scan in person] for person in read("rsa92/92_brainRDMs.mat")["RDMs"]]
    data = RDMs(np.array(scans, dtype=float).mean(axis=1))
    models = RDMs(np.array([m["RDM"] for m in read("rsa92/92_modelRDMs.mat")["Models"]], float))
    general = compare(data[0], models, "cosine_cov", sigma_k=general_cov(92))
    return {
        "general_cov": {"whitened_cosine": general},
        **comparisons(data, models),
        "dual_bootstrap": {method: dual_bootstrap(data, models, method) for method in METHODS},
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="the finger data only")
    found = {
        "source": f"rsatoolbox {version('rsatoolbox')}, run by case_studies/rsa_reference.py",
        "credit": "Ejaz, Hamada & Diedrichsen (2015); Kriegeskorte et al. (2008)",
        "finger": finger(),
    }
    if not parser.parse_args().quick:
        found["images"] = images()
    print(json.dumps(found, default=np.ndarray.tolist))
