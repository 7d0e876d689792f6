# %%
# # A model of your own in PyMC
#
# Suppose that a region mixes two geometries, and that the mixture shifts with practice. No built-in
# model says that. Here we write it in plain PyMC, with bayespcm as the likelihood, and go through
# the Bayesian workflow. It runs on PyMC 5 and 6 alike.
#
# ## Simulate a study
#
# Twelve people have practised for different times. The longer they have, the more their patterns
# follow chunks of fingers, and the less they follow which fingers are neighbours.
import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
from scipy.special import expit

import bayespcm as bp

near = np.exp(-np.abs(np.subtract.outer(range(6), range(6))) / 2)
chunks = np.kron(np.eye(2), np.ones((3, 3)))
practice = np.linspace(-1.5, 1.5, 12)  # in standard deviations
mixed = expit(1.0 * practice)[:, None, None]  # the true slope is 1
truth = bp.Fixed("truth", mixed * chunks + (1 - mixed) * near)
design = {"condition": np.tile(range(6), 8), "run": np.repeat(range(8), 6)}
subjects = bp.simulate(truth, [0.4], n_subjects=12, n_channels=150, spread=0.3, seed=0, **design)


# %%
# ## Write the model
#
# `pymc_patterns` adds the data as an observed variable. Its [G](../concepts.md#the-second-moment-g)
# and its noise variance can be any expressions, with one G for each subject.
def mixture(changes):
    with pm.Model() as model:
        slope = pm.Normal("slope", 0, 1) if changes else 0
        share = pm.math.sigmoid(pm.Normal("level", 0, 1) + slope * practice)[:, None, None]
        strength = pm.LogNormal("strength", -1, 1, shape=12)[:, None, None]
        noise = pm.LogNormal("noise", 0, 0.5, shape=12)
        G = strength * (share * chunks + (1 - share) * near)
        bp.pymc_patterns("patterns", subjects, G, noise)
    return model


model = mixture(changes=True)

# %%
# ## Check the prior
#
# The variable's values are each subject's unbiased estimate of G, and of the noise. The prior
# should expect values of the size that such data have.
prior = pm.sample_prior_predictive(200, model, random_seed=0)
entry = {"statistic": "G[0, 0]"}
expected = prior["prior_predictive"]["patterns"].sel(entry).quantile([0.05, 0.95]).values
seen = prior["observed_data"]["patterns"].sel(entry).mean().item()
print(f"The prior expects {expected[0]:.1f} to {expected[1]:.0f}, and the data have {seen:.1f}.")

# %%
# ## Sample, and check the chains
#
# `sample_pymc` takes the place of `pm.sample`, which would first compile for half a minute. It
# warns if the chains have not mixed.
posterior = bp.sample_pymc(model, draws=1000, seed=0)
table = bp.summarize(posterior, var_names=["slope", "level"])
print(table[["mean", "eti95_lower", "eti95_upper"]].round(1))
print("The chains agree:", bool(az.rhat(posterior, var_names="slope")["slope"] < 1.01))

# %%
# ## Check the posterior
#
# Data that are simulated from the posterior should look like the real ones. PyMC's own function
# draws them. `predictive_check` sums that up, and draws each entry of G against its interval.
some = posterior["posterior"].isel(draw=slice(50))
some = some.to_dataset() if hasattr(some, "to_dataset") else some  # ArviZ 1 has trees
again = pm.sample_posterior_predictive(some, model, random_seed=0, progressbar=False)
drawn = again["posterior_predictive"]["patterns"]
lower, upper = drawn.quantile([0.025, 0.975], ["chain", "draw"]).values
real = posterior["observed_data"]["patterns"].values
print(f"Inside their 95% intervals: {np.mean((lower < real) & (real < upper)):.2f}")

_, axes = plt.subplots(1, 2, num="Checks", figsize=(9, 3.2), layout="constrained")
bp.plot.rank(posterior, entry="slope", ax=axes[0])
bp.plot.predictive(bp.predictive_check(subjects, posterior, seed=0), ax=axes[1])
plt.show()

# %%
# ## Compare models
#
# ArviZ asks how well each model predicts a run that is left out. That speaks of these people; for
# a claim about others, let `share` vary between people too.
constant = bp.sample_pymc(mixture(changes=False), draws=1000, seed=0)
ranking = az.compare({"changes with practice": posterior, "constant": constant})
print(ranking["weight"].round(1).to_string())

# %%
# ## For a paper
#
# > We modelled each participant's second moment as a mixture of a neighbourhood and a chunk
# > geometry, whose log odds depended on practice (PyMC, with the likelihood of bayespcm). The
# > slope was 1.0 per standard deviation (95% credible interval 0.7 to 1.2), and this model
# > predicted left-out runs better than a constant mixture.
