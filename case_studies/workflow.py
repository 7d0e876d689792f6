"""Can ArviZ's comparison of models be trusted, and do the demo's intervals hold the truth?

Data: Ejaz, Hamada & Diedrichsen (2015), Nature Neuroscience 18, 1034.

    BAYESPCM_DATA=... python case_studies/workflow.py [--quick] [--demo]
"""

import os
import sys
import warnings
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd

import bayespcm as bp
from bayespcm.cli.compare import demo_study

QUICK = "--quick" in sys.argv
file = Path(os.environ["BAYESPCM_DATA"], "pcm", "data_recipe_finger7T.mat")
subjects = bp.io.read_datasets(file)[: 2 if QUICK else None]
models = [
    bp.Fixed(name, bp.io.read_matrix(file, variable=f"Model({k}).G_cent"))
    for k, name in enumerate(["muscle", "usage"], start=1)
] + [bp.Fixed("null", np.eye(5))]
warnings.filterwarnings("ignore", "The inplace keyword")


def compared(data):
    return az.compare({m.name: bp.sample(data, m, seed=0) for m in models})


real = compared(subjects)["weight"].to_frame("stacking weight")
held_out = bp.crossvalidate(subjects, models, over="runs", temper=True).loglik.sum()
print(real.assign(crossvalidated=held_out - held_out.max()).round(2))

# Simulations with the design, the signal-to-noise ratio and the effective channels of those data.
fitted, won = bp.fit(subjects, models, temper=True), []
design = {"condition": np.tile(range(1, 6), 8), "run": np.repeat(range(8), 5)}
sizes = {"n_subjects": len(subjects), "n_channels": round(fitted.effective_channels.mean())}
for seed in range(0 if QUICK else 10):
    true = models[seed % 2]
    snr = (fitted.params[true.name][true.name] / fitted.noise[true.name]).to_numpy()
    won.append(
        compared(bp.simulate(true, scale=snr, seed=seed, **design, **sizes))["weight"][true.name]
    )
print("The true model's weight in simulations:", np.round(won, 3), flush=True)

covered = []
for seed in range(100 * ("--demo" in sys.argv)):
    data, demo = demo_study(seed)
    options = {"pooling": "hierarchical", "draws": 1000, "log_likelihood": False, "seed": seed}
    table = bp.summarize(
        bp.sample(data, demo.models[-1], **options), var_names="population_mean_weight"
    )
    truth = pd.Series(demo.truth)
    covered.append((truth > table["eti95_lower"].values) & (truth < table["eti95_upper"].values))
if covered:
    print("Coverage of the demo's weights:", pd.DataFrame(covered).mean().to_dict())
