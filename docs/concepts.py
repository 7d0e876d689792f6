# %% picture
# # Concepts
#
# A GLM asks whether a voxel responds more to one condition than to another. Pattern component
# modelling (PCM) asks which conditions a whole region treats as alike. This page has the five ideas
# that the rest of the manual builds on. Its pictures come from one simulated study, in which people
# see two faces and two houses.
#
# ## Patterns
#
# Your first-level GLM gives a beta for each condition, run and voxel. One row of betas is a
# **pattern**. We say **channel** for a voxel, vertex, electrode or neuron. Each measured pattern is
# the condition's true pattern plus noise, which is new in every run.
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import bayespcm as bp

names = ["face 1", "face 2", "house 1", "house 2"]
parts = {"category": np.kron(np.eye(2), np.ones((2, 2))), "each": np.eye(4)}
parts = {name: pd.DataFrame(G, names, names) for name, G in parts.items()}
truth = 0.6 * parts["category"] + 0.2 * parts["each"]
rng = np.random.default_rng(3)
true = np.linalg.cholesky(truth) @ rng.normal(size=(4, 40))

_, axes = plt.subplots(1, 3, num="Patterns", figsize=(10, 1.9), sharey=True, layout="constrained")
for ax, title, noise in zip(axes, ["true", "measured in run 1", "measured in run 2"], [0, 1, 1]):
    rows = true + noise * rng.normal(size=true.shape)
    ax.imshow(rows, cmap="RdBu_r", vmin=-3, vmax=3, aspect="auto")
    ax.set(title=title, xlabel="channel", yticks=range(4), yticklabels=names)

# %% picture
# ## The second moment G
#
# Which voxel likes faces differs from brain to brain, so PCM does not model single voxels. It
# models how the true patterns covary over voxels. Multiply the true patterns of conditions i and j
# voxel by voxel, and average: that is entry (i, j) of the **second moment** G. Its diagonal says
# how strong each pattern is, and its other entries how much two patterns share. G means the same in
# everyone, without aligning their voxels.
#
# G holds all that a representational dissimilarity matrix (RDM) does. The squared distance between
# two patterns is $G_{ii} + G_{jj} - 2 G_{ij}$.
_, axes = plt.subplots(1, 3, num="Second moment", figsize=(10, 2.8), layout="constrained")
bp.plot.second_moment(truth, ax=axes[0]).set_title("G")
bp.plot.rdm(bp.G_to_distances(truth), ax=axes[1]).set_title("the same as an RDM")
axes[2].plot(true[0], true[1], ".", label="face 2")
axes[2].plot(true[0], true[2], "x", ms=4, label="house 1")
axes[2].set(title="each point is a channel", xlabel="response to face 1", ylabel="response to")
axes[2].legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))

# %% picture
# ## Components
#
# A hypothesis predicts the shape of G. "Pictures of one category share a pattern" predicts two
# blocks, and "each picture has a pattern of its own" predicts a diagonal. Each such matrix is a
# **component**, and a model adds components up, each times a **weight**.
#
# This is a regression, with the entries of G as data and the components as regressors. A weight is
# a variance: how much of that kind of pattern the region holds. That is why statisticians speak of
# variance components. And as with regressors, a component is judged beside the others in its model.
_, axes = plt.subplots(1, 3, num="Components", figsize=(10, 2.8), layout="constrained")
titles = ["G =", "0.6 × category", "+ 0.2 × each"]
for ax, G, title in zip(axes, [truth, *parts.values()], titles):
    bp.plot.second_moment(G, limit=1, ax=ax).set_title(title)

# %% picture
# ## Why noise matters
#
# Noise has a second moment too. Below, the data are **noise alone**, and the two faces share some
# of theirs, as when their trials lie close in time. The products of the mean patterns then look
# like a representation of faces. Products of patterns from *different* runs do not, because the
# noise of one run says nothing about that of another. That is the **crossvalidated** G. It is why
# bayespcm needs your runs, and why an estimated weight can be negative.
shared = np.eye(4) + 2 * np.outer([1, 1, 0, 0], [1, 1, 0, 0])
runs = np.linalg.cholesky(shared) @ rng.normal(size=(4, 4, 2000))
data = bp.Dataset(np.vstack(runs), condition=names * 4, run=np.repeat(range(4), 4))
crossed = bp.crossvalidated_G(data, run_effect="none")[0]
plain = crossed.copy(data=runs.mean(axis=0) @ runs.mean(axis=0).T / 2000)

_, axes = plt.subplots(1, 2, num="Noise", figsize=(7, 2.8), layout="constrained")
for ax, G, title in zip(axes, [plain, crossed], ["from the mean patterns", "crossvalidated"]):
    bp.plot.second_moment(G, limit=0.8, ax=ax).set_title(title)

# %% picture
# Noise is also shared between neighbouring voxels, so 500 voxels may be worth only 200 independent
# ones. Counting all 500 would overstate the evidence. bayespcm estimates the **effective number of
# channels** and weakens the evidence to match, which the manual calls **tempering**.
#
# ## Reading a Bayes factor
#
# A Bayes factor says how many times more probable the data are under one hypothesis than under
# another. We print its natural logarithm, `log_bf`. For a component, the two hypotheses are that
# its weight in the population is above 0, and that it is 0.
_, ax = plt.subplots(num="Bayes factor", figsize=(8, 1.7), layout="constrained")
bands = [
    (-3, -1.1, "absent, if small", 1),
    (-1.1, 3, "undecided", 7),
    (3, 7, "present, if specific", 0),
]
for low, high, word, colour in bands:
    ax.axvspan(low, high, color=f"C{colour}", alpha=0.25, lw=0)
    ax.text((low + high) / 2, 0.5, word, ha="center", va="center", size=13)
ax.set(xlim=(-3, 7), yticks=[], xticks=[-2.3, -1.1, 0, 3, 4.6, 6.9], xlabel="log Bayes factor")
odds = ax.secondary_xaxis("top", xlabel="how strongly the data favour the component")
odds.set_xticks(ax.get_xticks(), ["1 to 10", "1 to 3", "even", "20 to 1", "100 to 1", "1000 to 1"])

# %%
# - **Present takes more than a Bayes factor.** An arbitrary matrix often gets a large one, by
#   picking up other structure. So a component must also fit better than versions of itself with
#   the conditions shuffled. If it does not, it is called *unspecific*.
# - **Undecided is not absent.** It means that these data cannot tell. Absent also takes an
#   interval that rules out all but a small weight.
# - **A Bayes factor is not an effect size.** Report it with the weight and its 95% credible
#   interval, which holds the true weight with a probability of 95%, given the model.
# - **Mind whom it is about.** [`population`](population.md) speaks of new people, and its evidence
#   grows with their number. [`evidence`](inference.md) speaks of the people you scanned. It grows
#   with runs and voxels, and can reach hundreds.
#
# Next, see these ideas on real data in [Hypotheses about fingers](tutorials/fingers.md).
