# %%
# # A time course
#
# When does the EEG tell faces from cars, and when does it tell the side on which they appear? We
# simulate 15 people, so that we know the truth. The side rises from 0 at 80 ms, and
# the category at 160 ms. [Validation](../validation.md#time-courses) has the same analysis on
# real neurons and real EEG.
#
# ## Make the epochs
#
# `Epochs` takes trials by channels by times, in the order of recording. With MNE, skip this step
# and pass a list of [its own epochs](../time.md#mnes-epochs) below.
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import bayespcm as bp

levels = pd.DataFrame({"category": ["face", "face", "car", "car"], "side": ["left", "right"] * 2})
levels.index = levels["category"] + "/" + levels["side"]

rng, times = np.random.default_rng(1), np.arange(-10, 51) / 100
epochs = []
for _ in range(15):
    trials = levels.iloc[rng.permutation(np.arange(160) % 4)]
    Y = rng.normal(size=(160, 32, len(times)))
    for factor, onset, size in [("side", 0.08, 0.3), ("category", 0.16, 0.4)]:
        after = np.clip(times - onset, 0, None) / 0.06
        patterns = size * rng.normal(size=(2, 32, 1))
        Y += patterns[pd.factorize(trials[factor])[0]] * np.sqrt(after) * np.exp(0.5 - after / 2)
    epochs.append(bp.Epochs(Y, times=times, condition=trials.index))
print(epochs[0])

# %%
# ## Ask the population at every time
#
# The hypotheses are those of a [factorial design](groups.md). At each time, the 32 electrodes play
# the part that voxels play in fMRI.
full = bp.Component("full", bp.factorial(levels))
found = bp.timecourse(epochs, full)
print(found)

_, axes = plt.subplots(1, 2, num="Courses", figsize=(10, 3.6), layout="constrained")
bp.plot.timecourse(found, show="weight", ax=axes[0])
bp.plot.timecourse(found, show="log_bf", ax=axes[1])
plt.show()

# %%
# Among 61 times, a log Bayes factor can pass 3 by chance. So claim a time only where `verdicts`
# says present, which takes a small p corrected for the whole course. The first such time comes late
# when the signal is weak. `onset` therefore follows the rise back to where it leaves 0, and has
# an interval.

# %%
# ## Look at one time
#
# `at` cuts out a `Dataset`, which every other function takes. At 110 ms the conditions differ by
# side alone, and at 300 ms mostly by category.
_, axes = plt.subplots(1, 2, num="Matrices", figsize=(8.5, 3.3), layout="constrained")
for ax, time in zip(axes, [0.11, 0.30]):
    G = bp.crossvalidated_G([person.at(time) for person in epochs]).mean("subject")
    bp.plot.second_moment(G, ax=ax).set_title(f"{1000 * time:.0f} ms")
plt.show()

# %%
# ## For a paper
#
# > At each time we decomposed each participant's crossvalidated second moment matrix over
# > electrodes into side, category and their interaction (bayespcm). We corrected for all 61 times
# > by the largest t under random signs of the participants. Side was represented from 0.09 s after
# > the picture (95% interval 0.08 to 0.09 s; largest log Bayes factor 21.2), and category from
# > 0.17 s (0.15 to 0.17 s; 21.5). The interaction was significant at no time.
