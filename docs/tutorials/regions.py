# %%
# # Regions, and single trials
#
# Do two regions represent different things, or is one only weaker? And is a pattern stronger on
# trials with a quick response? We simulate 14 people who saw faces and houses on the left or right.
# V1 mostly codes the side, and FFA the category. OFA has FFA's geometry at half the strength. In
# FFA, patterns are 20% weaker for each standard deviation of reaction time.
import matplotlib.pyplot as plt
import numpy as np

import bayespcm as bp

model = bp.Component("full", bp.factorial({"category": list("FFHH"), "side": list("LRLR")}))
design = {"condition": np.tile(range(4), 24), "run": np.repeat(range(6), 16)}
truth = {"V1": [0.05, 0.3, 0], "OFA": [0.15, 0.05, 0], "FFA": [0.3, 0.1, 0]}
rng = np.random.default_rng(0)
rts = rng.normal(size=(14, 96))
regions = {}
for name, weights in truth.items():
    signal = bp.simulate(model, weights, n_subjects=14, spread=0.3, noise=0, seed=rng, **design)
    gains = 1 - 0.2 * rts[..., None] * (name == "FFA")
    regions[name] = [
        bp.Dataset(gain * own.Y + rng.normal(size=own.Y.shape), **design)
        for gain, own in zip(gains, signal)
    ]

# %%
# ## Strength or geometry?
#
# `compare_regions` takes the datasets by region, or what `io.read_regions` returns for each person.
# A weaker region has lower weights on everything. So it compares each component's fraction of the
# region's own signal.
found = bp.compare_regions(regions, model)
print(found.strength.loc["FFA"].round(2))
print(found.geometry.loc["full", "category", "FFA"].round(2))

# %%
# FFA is stronger than OFA, but has another geometry only than V1. The weights alone would not have
# told these apart.
_, axes = plt.subplots(1, 2, num="By region", figsize=(9, 3.2), layout="constrained")
bp.plot.regions(found, show="weight", ax=axes[0])
bp.plot.regions(found, ax=axes[1])
plt.show()

# %%
# ## Trial by trial
#
# `trial_effects` takes a table for each person, with a row per trial. The effect is the relative
# change of the pattern's amplitude per unit of the covariate.
tables = [{"rt": rt} for rt in rts]
trials = {name: bp.trial_effects(regions[name], model, tables) for name in ("OFA", "FFA")}
for name, each in trials.items():
    print(name, each.effects.loc["full", "category", "rt"].round(2).to_dict())

# %%
# ## For a paper
#
# > We compared regions by each component's fraction of their signal variance, with participants
# > as a random effect (bayespcm). Category had a larger fraction in FFA than in V1 (difference
# > 0.66, 95% interval 0.59 to 0.72), and about the same as in OFA, whose signal was weaker (log
# > Bayes factor 5.77). In FFA the category pattern was weaker on slower trials (relative change
# > -0.2 per standard deviation, 95% interval -0.22 to -0.18).
