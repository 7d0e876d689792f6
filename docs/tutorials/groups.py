# %%
# # A factorial design with two groups
#
# Patients and controls see faces and houses at three sizes. Does a region represent the category,
# the size or their interaction, and do the groups differ? We simulate the study, so that we know
# the truth: category and size are represented, their interaction is not, and the patients'
# category signal is half as strong.
#
# ## From factors to hypotheses
#
# `factorial` turns a table of conditions by factors into one
# [matrix G](../concepts.md#the-second-moment-g) for each main effect and interaction. Each is
# scaled so that its weight is the variance of one contrast of that effect, of length 1.
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import bayespcm as bp

levels = pd.DataFrame({"category": np.repeat(["face", "house"], 3), "size": [1, 2, 3] * 2})
levels.index = ["face1", "face2", "face3", "house1", "house2", "house3"]
terms = bp.factorial(levels)
full = bp.Component("full", terms)

_, axes = plt.subplots(1, 3, num="Terms", figsize=(10, 3), layout="constrained")
for ax, (name, G) in zip(axes, terms.items()):
    bp.plot.second_moment(G, ax=ax).set_title(name)

# %%
# ## Simulate a table
#
# With a study of your own, skip this step, and export your betas in [this layout](../index.md).
# Each simulated person has 6 runs, 120 voxels, and weights that vary around those of their group.
rng = np.random.default_rng(2)
group = np.repeat(["control", "patient"], 16)
design = {"condition": np.tile(levels.index, 6), "run": np.repeat(range(1, 7), 6)}
tables = []
for k, own in enumerate(group):
    weights = [0.30 if own == "control" else 0.15, 0.10, 0] * rng.gamma(20, 1 / 20, size=3)
    (data,) = bp.simulate(full, weights, n_channels=120, seed=rng, **design)
    labels = pd.DataFrame({"subject": f"s{k + 1:02}", **design})
    tables.append(labels.join(pd.DataFrame(data.Y).add_prefix("v")))
pd.concat(tables).to_csv("study.csv", index=False)

# %%
# ## Fit, with the group as a predictor
#
# `predictors` takes a value for each subject. It can also hold ages or scores. If people were
# measured twice, add [`person=`](../population.md#groups-covariates-and-sessions).
subjects = bp.io.read_datasets("study.csv")
found = bp.population(subjects, full, predictors={"group": group})
print(found)

# %%
# The components are those of the two groups on average. An effect is the patients' weight less the
# controls'. Fractions add up to 1, so that of size rises where that of category falls.
# A [log Bayes factor](../concepts.md#reading-a-bayes-factor) can speak for absence,
# which a p value cannot, but it seldom speaks loudly. Read it with the interval, which says how
# large the weight could still be.
_, axes = plt.subplots(1, 2, num="Weights", figsize=(9, 3.4), layout="constrained")
bp.plot.weights(found, ax=axes[0])
axes[1].plot(group, found.weights["full", "category"], "o", alpha=0.4)
axes[1].set(xlim=(-0.5, 1.5), ylim=0, ylabel="each person's category weight")
plt.show()

# %%
# The [command line](../command-line.md#compare) does the same from a table of factors and one of
# participants, and writes a report.
#
# ## For a paper
#
# > We decomposed each participant's crossvalidated second moment matrix into category, size and
# > their interaction, with participants as a random effect and group as a predictor (bayespcm).
# > The region represented category (log Bayes factor 42.7) and size (37.4). There was moderate
# > evidence against their interaction (-1.4). The category weight, 0.218 on average, was lower in
# > patients than in controls (difference -0.141, 95% credible interval -0.178 to -0.103; log Bayes
# > factor 13.2). Whether the groups differed in the size weight remained undecided (-1.1).
