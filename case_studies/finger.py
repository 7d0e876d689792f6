"""Which model explains finger representations in motor cortex: muscles, or everyday hand use?

Data: Ejaz, Hamada & Diedrichsen (2015), Nature Neuroscience 18, 1034, as shipped with the MATLAB
pcm_toolbox (Diedrichsen, Yokoi & Arbuckle 2018, NeuroImage 180, 119).

    BAYESPCM_DATA=... python case_studies/finger.py
"""

import os
from pathlib import Path

import numpy as np

import bayespcm as bp

file = Path(os.environ["BAYESPCM_DATA"], "pcm", "data_recipe_finger7T.mat")
subjects = bp.io.read_datasets(file)
muscle = bp.io.read_matrix(file, variable="Model(1).G_cent")
usage = bp.io.read_matrix(file, variable="Model(2).G_cent")

both = bp.Component("both", {"muscle": muscle, "usage": usage})
models = [
    bp.Fixed("null", np.eye(5)),
    bp.Fixed("muscle", muscle),
    bp.Fixed("usage", usage),
    both,
    bp.Free("ceiling"),
]

print(bp.compare(bp.crossvalidate(subjects, models), null="null"), end="\n\n")
print(bp.compare(bp.evidence(subjects, models, seed=1), null="null"), end="\n\n")

posterior = bp.sample(subjects, both, pooling="group", seed=1)
print(bp.summarize(posterior).round(3).to_string())
