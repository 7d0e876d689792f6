"""A simulation of the experiment that Soch, Allefeld and Haynes (2020) analysed.

Each of 8 runs has 100 trials of 3 s without gaps, between 15 s of rest, in 220 scans of 1.5 s.
In every trial each of 48 sectors, in 4 rings and 12 segments, has one of four contrasts. Each of
96 voxels responds to the sectors near its receptive field. All sectors are reconstructed.
A full run saves papers_item_experiment.png in the current folder.

    python case_studies/item_paper.py [--quick]
"""

import sys

import numpy as np
import pandas as pd
from matplotlib import pyplot
from scipy.signal import lfilter

from bayespcm import item

QUICK = "--quick" in sys.argv
SUBJECTS, RUNS = (1, 3) if QUICK else (4, 8)
TRIALS, SCANS, TR, VOXELS = 100, 220, 1.5, 96
SECTORS = [f"sector {k}" for k in range(1, 49)]
# The first noise level gives the authors' decoder about the correlation that it had on their data.
NOISE_SDS, TRIAL_SD, RHO = (0.5,) if QUICK else (0.5, 0.15), 0.3, 0.3
DECODERS = {
    "LS-A": ("lsa", {"method": "independent", "alpha": 0}),
    "LS-S": ("lss", {"method": "independent", "alpha": 0}),
    "LS-S, posterior decoder": ("lss", {}),
    "ITEM, as published": ("lsa", {"method": "item", "alpha": 0, "trial_variance": "none"}),
    "default": ("lsa", {}),
}
PUBLISHED = {"LS-A": 0.070, "LS-S": 0.247, "ITEM, as published": 0.311}


def receptive_fields(rng):
    """Return (sector, voxel) weights. Each sector has two voxels centred within it."""
    ring, segment = np.divmod(np.arange(48), 12)
    centres = np.tile([ring, segment], 2) + rng.uniform(-0.5, 0.5, (2, VOXELS))
    around = (segment[:, None] - centres[1] + 6) % 12 - 6
    return np.exp(-((ring[:, None] - centres[0]) ** 2 + around**2) / (2 * 0.5**2))


def simulated_run(rng, fields, noise_sd):
    contrasts = rng.integers(4, size=(TRIALS, 48)) / 3
    events = pd.DataFrame(contrasts, columns=SECTORS)
    events = events.assign(onset=15 + 3.0 * np.arange(TRIALS), duration=3.0)
    amplitudes = contrasts @ fields + rng.normal(0, TRIAL_SD, (TRIALS, VOXELS))
    noise = lfilter([np.sqrt(1 - RHO**2)], [1, -RHO], rng.normal(size=(SCANS, VOXELS)), axis=0)
    motion = rng.normal(0, 0.02, (SCANS, 6)).cumsum(axis=0)
    bold = 100 + item.trial_design(events, n_scans=SCANS, tr=TR).trials @ amplitudes
    bold += noise_sd * noise + motion @ rng.normal(size=(6, VOXELS))
    return {
        method: item.estimate_trials(bold, events, tr=TR, confounds=motion, method=method)
        for method in ("lsa", "lss")
    }


def subject(rng, noise_sd):
    fields = receptive_fields(rng)
    runs = [simulated_run(rng, fields, noise_sd) for _ in range(RUNS)]
    return {
        name: item.decode([run[method] for run in runs], target=SECTORS, **options).score
        for name, (method, options) in DECODERS.items()
    }


rng = np.random.default_rng(0)
figure, ax = pyplot.subplots(figsize=(7, 2.8), layout="constrained")
for noise_sd in NOISE_SDS:
    scores = pd.DataFrame([subject(rng, noise_sd) for _ in range(SUBJECTS)])
    print(f"\nNoise SD {noise_sd}: correlation with the true contrast, over {SUBJECTS} subjects")
    print(scores.agg(["mean", "min", "max"]).T.round(3).to_string())
    ax.plot(scores.mean(), scores.columns, "o", label=f"simulated, noise SD {noise_sd}")
ax.plot(list(PUBLISHED.values()), list(PUBLISHED), "kx", label="the paper's recordings")
ax.set(xlabel="correlation of true and reconstructed contrast")
ax.invert_yaxis()
ax.legend(frameon=False, fontsize="small")
if not QUICK:
    figure.savefig("papers_item_experiment.png", dpi=90)
