"""Which models explain how inferior temporal cortex represents 92 images?

Data: Kriegeskorte et al. (2008), Neuron 60, 1126, as shipped with rsatoolbox. Four people were
scanned twice. Their RDMs are correlation distances that are not crossvalidated, so 0 means nothing
and the whitened Pearson correlation applies.

    BAYESPCM_DATA=... python case_studies/rsa_images.py [--figure images.png]
"""

import argparse
import os
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.io import loadmat

import bayespcm as bp
from bayespcm import rsa

METHOD = "whitened_pearson"


def read():
    """Return each person's mean RDM over both scans, and the model RDMs."""
    folder = Path(os.environ["BAYESPCM_DATA"], "rsa92")
    people = loadmat(folder / "92_brainRDMs.mat", simplify_cells=True)["RDMs"]
    models = loadmat(folder / "92_modelRDMs.mat", simplify_cells=True)["Models"]
    data = {
        scans[0].name.split(" | ")[1]: np.mean([scan.RDM for scan in scans], axis=0, dtype=float)
        for scans in people
    }
    return data, {model["name"]: model["RDM"] for model in models}


def draw(data, comparison, fit, file):
    from matplotlib.figure import Figure

    from bayespcm.plot.scores import distance_fit, similarities

    figure = Figure((15, 4.5), layout="constrained")
    left, middle, right = figure.subplots(1, 3)
    bp.plot.rdm(np.mean(list(data.values()), axis=0), ax=left)
    similarities(comparison, ax=middle)
    distance_fit(fit, "all", ax=right)
    figure.savefig(file)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="resample less often")
    parser.add_argument("--figure", help="a file for the figure")
    options = parser.parse_args()
    data, models = read()
    methods = [METHOD, "pearson", "spearman", "kendall_tau_a"]
    means = {method: rsa.similarity(data, models, method=method).mean() for method in methods}
    print(pd.DataFrame(means).round(3).to_string(), end="\n\n")
    bootstraps = 20 if options.quick else 1000
    scores = rsa.crossvalidate(data, models | {"all": models}, method=METHOD, bootstraps=bootstraps)
    comparison = rsa.compare(scores)
    fit = rsa.fit(data, {"all": models}, pooling="group", method=METHOD)
    print(comparison, "\n\nWeights of the model with all components:")
    print(fit.params["all"].iloc[0].round(4).to_string())
    if options.figure:
        draw(data, comparison, fit, options.figure)
