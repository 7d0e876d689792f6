"""From the raw runs of Haxby et al. (2001) to decoded categories and a PCM comparison."""

import os
import sys
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd

import bayespcm as bp
from bayespcm import item

FOLDER = Path(os.environ["BAYESPCM_DATA"], "haxby")
PERMUTATIONS = 2 if "--quick" in sys.argv else 200

mask = nib.load(FOLDER / "slice_mask.nii.gz").get_fdata() > 0
runs = [
    item.estimate_trials(
        nib.load(FOLDER / f"run-{run:02}_slice_bold.nii.gz").get_fdata()[mask].T,
        bp.io.read_events(FOLDER / f"run-{run:02}_events.tsv"),
        tr=2.5,
        confounds=bp.io.read_confounds(FOLDER / f"run-{run:02}_motion.txt"),
    )
    for run in range(1, 13)
]

default = item.decode(runs)
print(default, default.confusion, sep="\n")
print(f"Mean probability of the predicted class: {default.probabilities.max(axis=1).mean():.2f}")
for method in ("item", "independent", "iem"):
    print(item.decode(runs, method=method))

selected = item.decode(runs, n_channels=100, permutations=PERMUTATIONS, n_jobs=1)
null = selected.null_scores
print(f"\n100 selected voxels: {selected}")
print(f"Shuffled labels: {null.mean():.3f} ± {null.std(ddof=1) / np.sqrt(len(null)):.3f}")

data = item.to_dataset(runs)
labels = pd.Index(data.conditions)


def shared_by(*groups):
    F = np.array([labels.isin(group) for group in groups], dtype=float)
    return pd.DataFrame(F.T @ F, labels, labels)


parts = {
    "identity": np.eye(8),
    "animacy": shared_by(["face", "cat"]),
    "faces and houses": shared_by(["face"], ["house"]),
}
models = [
    bp.Fixed("null", parts["identity"]),
    *(bp.Component(name, {k: parts[k] for k in ("identity", name)}) for name in list(parts)[1:]),
    bp.Component("both", parts),
    bp.Free("ceiling"),
]
print(f"\n{bp.compare(bp.evidence(data, models), null='null')}")
