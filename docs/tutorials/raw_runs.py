# %%
# # From raw runs to decoding and PCM
#
# Haxby and colleagues (2001) showed blocks of faces, houses and six other kinds of picture. We take
# one slice of one person's 12 runs from the time series to two answers. Can the category be
# decoded? And which categories have something in common?
#
# ## Read the runs
#
# Each run is an array of scans by voxels, with a table of events and one of head motion. For a BIDS
# folder, [`read_runs`](../runs.md) does this and the next two steps in one call.
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from nilearn.masking import apply_mask

import bayespcm as bp

folder = bp.io.fetch_example("haxby")
stems = [f"{folder}/run-{k:02}" for k in range(1, 13)]
bolds = [apply_mask(f"{stem}_slice_bold.nii.gz", folder / "slice_mask.nii.gz") for stem in stems]
events = [bp.io.read_events(f"{stem}_events.tsv") for stem in stems]
motion = [bp.io.read_confounds(f"{stem}_motion.txt") for stem in stems]
print(bolds[0].shape, events[0].head(3), sep="\n")

# %%
# ## Check the timing
#
# A GLM is only as good as its timing. `fit_response` learns the delay and the shape of the response
# from the data. It never sees the categories, so it cannot help the decoder to cheat. Here the
# response even peaks before the event, so the onsets in these files must be late.
response = bp.item.fit_response(bolds, events, tr=2.5, confounds=motion)
print(response)

plt.figure("Response", figsize=(5, 3))
bp.plot.response(response, ax=plt.gca())

# %%
# ## Estimate each trial, and decode
#
# `estimate_trials` fits a regressor per trial, which here is a block. It keeps the covariance of
# the estimates, so that later steps know which trials overlap. `decode` leaves out each run in
# turn, and gets its p from shuffled labels. For a paper, take 1000 permutations or more.
runs = [
    bp.item.estimate_trials(bold, table, tr=2.5, confounds=regressors, hrf=response)
    for bold, table, regressors in zip(bolds, events, motion)
]
decoding = bp.item.decode(runs, permutations=99)
print(decoding)

_, axes = plt.subplots(1, 2, num="Decoding", figsize=(9, 3.8), layout="constrained")
bp.plot.confusion(decoding, ax=axes[0])
bp.plot.permutations(decoding, ax=axes[1])

# %%
# ## Ask what the categories share
#
# Decoding says that the patterns differ, but not how. PCM tests hypotheses about that. Each
# [component](../concepts.md#components) below says that a set of categories shares a pattern.
# Houses get one of their own: their pattern is far stronger than the rest, and any set that held
# them would take the credit for that. The residuals of the GLM serve to whiten the voxels.
data = bp.prewhiten(bp.item.to_dataset(runs), [run.residuals for run in runs])
sets = {"animate": ["face", "cat"], "small": ["bottle", "scissors", "shoe"], "house": ["house"]}
has = {name: 1.0 * np.isin(data.conditions, own) for name, own in sets.items()}
parts = {k: pd.DataFrame(np.outer(v, v), data.conditions, data.conditions) for k, v in has.items()}

# %%
# A `Family` holds every combination of the components. Its `base` is in all of them, and lets each
# category have a pattern of its own. `inclusion` weighs the models with a component against those
# without it, which gives `log_bf`. With one person, the conclusion is about them alone. It says
# that a component improves the fit, and not that it beats an arbitrary set of categories. The
# [command line](../command-line.md#compare) tests that too.
family = bp.Family(parts, base={"each": np.eye(8)})
inclusion = family.inclusion(bp.evidence(data, family))
print(inclusion)

_, axes = plt.subplots(1, 2, num="Components", figsize=(9, 3.6), layout="constrained")
bp.plot.second_moment(bp.crossvalidated_G(data), ax=axes[0]).set_title("crossvalidated G")
bp.plot.inclusion(inclusion, ax=axes[1])
plt.show()

# %%
# ## For a paper
#
# > We fitted the timing of the haemodynamic response without the category labels (shift -6.42 s,
# > 95% interval -6.63 to -6.19), and estimated each block with its covariance (bayespcm). Leaving
# > out one run at a time, the eight categories were decoded with an accuracy of 0.875 (chance
# > 0.125; p = 0.01 by permutation). Averaged over a family of pattern component models, the fit
# > to this participant's patterns improved with a component shared by faces and cats (log Bayes
# > factor 9.91), one shared by small objects (6.39), and one for houses (63.35). These sets were
# > not compared with other sets of categories.
