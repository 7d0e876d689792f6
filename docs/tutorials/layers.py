# %%
# # From a network's layers to a figure
#
# Which layers of a network explain a region's responses to natural images? We simulate three people
# who saw 1,500 images one to three times each. The region follows the third layer, a little of
# the second, and something that no layer has.
#
# ## The features
#
# Each layer is an array with a row per image, from any library. Arrays of images by channels by
# positions are flattened. A DataFrame is matched to the images by its index, and an array follows
# their sorted order. Here each layer is a noisy mixture of the one before it.
import matplotlib.pyplot as plt
import numpy as np

import bayespcm as bp

rng = np.random.default_rng(0)
layers, F = {}, rng.normal(size=(1500, 40))
for name in ["layer1", "layer2", "layer3", "layer4"]:
    F = np.tanh(F @ rng.normal(size=(40, 40)) / 4) + rng.normal(0, 0.4, F.shape)
    layers[name] = F / np.sqrt(40)
network = bp.Component.from_features("network", layers, each=True)

subjects = []
for _ in range(3):
    image = rng.permutation(np.repeat(range(1500), rng.integers(1, 4, 1500)))
    design = {"condition": image, "run": np.arange(len(image)) // 150}
    subjects += bp.simulate(network, [0, 0.1, 0.3, 0, 0.1], n_channels=200, seed=rng, **design)

# %%
# ## Which layers are there?
#
# Three people say little about a population, but 1,500 images say much about other images. So we
# ask for conclusions that hold for [new stimuli](../stimuli.md) in these people. `each` is what is
# an image's own, and no layer explains.
found = bp.population(subjects, network, over="conditions")
words = found.verdicts.loc["component"]["verdict"].to_numpy()
print(found.fractions.round(2).assign(unique=found.unique["mean"].round(2), verdict=words))

# %%
# A fraction is a layer's part of the signal variance. `unique` is the share of the reliable G that
# is lost without it. Neither depends on how a layer is scaled, as its weight does.
_, ax = plt.subplots(num="Fractions", figsize=(6, 3.6), layout="constrained")
bp.plot.fractions(found, ax=ax)
plt.show()

# %%
# ## A model for each voxel
#
# `Ridge` predicts single voxels. We hold out a fifth of the images, and set the R² beside the most
# that the noise allows.
data = subjects[0]
image = data.design.argmax(axis=1)
X, test = np.hstack(list(layers.values()))[image], image % 5 == 0
ridge = bp.Ridge(np.repeat(list(layers), 40), per_target=True).fit(X[~test], data.Y[~test])
r2, ceiling = ridge.score(X[test], data.Y[test]), bp.noise_ceiling(data).mean()
print(f"The held-out R² is {r2:.2f}, and the ceiling {ceiling:.2f}.")

# %%
# ## For a paper
#
# > We regressed products of response patterns from different runs on the similarity of the images
# > in each of four layers, with errors from a jackknife over images (bayespcm). Layers 2 and 3 were
# > present, and layers 1 and 4 absent. Layer 3 carried the largest fraction of the signal variance
# > (0.54, 95% interval 0.54 to 0.55).
