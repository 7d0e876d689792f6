# %%
# # Hypotheses about fingers
#
# Each finger evokes its own pattern of activity in motor cortex. Are two fingers' patterns alike
# because the fingers share muscles, or because we move them together in daily life? Ejaz,
# Hamada and Diedrichsen (2015) scanned seven people who pressed each finger in each run. Their
# data ship with the MATLAB PCM toolbox, and the first line below downloads them.
#
# ## Read the patterns
#
# A `Dataset` holds one person's betas, with a row per run and finger and a column per voxel.
import matplotlib.pyplot as plt
import numpy as np

import bayespcm as bp

file = bp.io.fetch_example("finger")
subjects = bp.io.read_datasets(file)
print(subjects[0])

# %%
# ## State the hypotheses
#
# A hypothesis is a [matrix G](../concepts.md#the-second-moment-g) that says how much each pair of
# patterns should covary. The authors made one from muscle recordings and one from a data glove.
# The first panel shows the same matrix as measured in the brain. Finger 1 is the thumb.
muscle = bp.io.read_matrix(file, variable="Model(1).G_cent")
usage = bp.io.read_matrix(file, variable="Model(2).G_cent")
measured = bp.crossvalidated_G(subjects).mean("subject")

_, axes = plt.subplots(1, 3, num="Matrices", figsize=(10, 2.8), layout="constrained")
for ax, G, title in zip(axes, [measured, muscle, usage], ["measured", "muscle", "usage"]):
    bp.plot.second_moment(measured.copy(data=G), ax=ax).set_title(title)

# %%
# ## Ask the population
#
# A `Fixed` model is one matrix times a weight. A `Component` model adds several, each with a weight
# of its own. `equal` says that all fingers are equally distinct, which is the baseline to beat.
both = bp.Component("both", {"muscle": muscle, "usage": usage})
models = [bp.Fixed("equal", np.eye(5)), bp.Fixed("muscle", muscle), bp.Fixed("usage", usage), both]
found = bp.population(subjects, models)
print(found)

# %%
# `log_bf` is the [log Bayes factor](../concepts.md#reading-a-bayes-factor) that a weight is above
# 0 in the population. `p_shuffled` is the part of the 120 orders of the fingers in which a matrix
# fits as well. Alone, either hypothesis is present, because the two matrices resemble each
# other. The rows of `both` ask the harder question, whether one adds anything to the other. With
# seven people that stays undecided. The shares say more: usage explains more than muscle does.
print(found.differences.loc["usage"].round(3))

_, axes = plt.subplots(1, 2, num="Conclusions", figsize=(9, 3.4), layout="constrained")
bp.plot.weights(found, model="both", ax=axes[0])
bp.plot.shares(found, ax=axes[1])

# %%
# ## Look at each person
#
# `evidence` scores every model in every person, and `compare` measures the scores from a null
# model. A `Free` model may take any G, so it shows how well any hypothesis could do. That is the
# noise ceiling, the grey band in the figure. These log Bayes factors are far larger than those
# above, because they speak only of these seven people.
scores = bp.evidence(subjects, [*models, bp.Free("ceiling")])
comparison = bp.compare(scores, null="equal")
print(comparison)

plt.figure("Evidence", figsize=(5, 3.4))
bp.plot.evidence(comparison, ax=plt.gca())

# %%
# `sample` draws from the posterior of a model with PyMC, here for each person. `bp.summarize` would
# print its table. The variable `share` is each component's fraction of the signal variance.
posterior = bp.sample(subjects, both, pooling="individual", target_accept=0.99, seed=1)

plt.figure("Posterior", figsize=(6, 4))
bp.plot.intervals(posterior, var_name="share", ax=plt.gca())
plt.show()

# %%
# ## For a paper
#
# > We regressed each participant's crossvalidated second moment matrix on those predicted by
# > muscle activity and by natural hand use, with participants as a random effect (bayespcm). The
# > fingers' patterns differed (log Bayes factor 5.5). On its own, either prediction fitted
# > better than with the fingers in any other order (p = 0.008). Hand use explained a share of
# > 0.942 of the reliable structure, and muscle activity 0.828; the difference was 0.114 (95%
# > credible interval 0.030 to 0.180). With both predictions in one model, the evidence that hand
# > use adds to muscle activity fell just short of our threshold of 3 (log Bayes factor 2.7).
