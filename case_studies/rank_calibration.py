"""Simulation-based calibration: is the truth's rank among the posterior draws uniform?

Parameters come from the prior, as written out here, and data from `simulate`. The priors count
variances relative to the residual variance, so the simulations set that to 1.

    python case_studies/rank_calibration.py [--quick] [STUDY ...]
"""

import sys
import warnings

import numpy as np
import pandas as pd
import pymc as pm
from scipy import stats
from scipy.special import expit

import bayespcm as bp

DESIGN = {
    "condition": np.tile(np.arange(6), 6),
    "run": np.repeat(np.arange(6), 6),
    "n_channels": 50,
}
OPTIONS = {"temper": False, "chains": 2, "tune": 400, "draws": 500, "log_likelihood": False}
MATRICES = {"each": np.eye(6), "halves": np.kron(np.eye(2), np.ones((3, 3)))}
COMPONENT, CORRELATION = bp.Component("m", MATRICES), bp.Correlation("m", 3, common=False)
BATCH, SUBJECTS, QUICK = 10, 6, "--quick" in sys.argv


def weights(rng, matrices):
    """Draw from the default prior on the variance that each matrix adds to a contrast."""
    H = np.eye(6) - 1 / 6
    return np.array([rng.lognormal(np.log(0.1), 2) * 5 / np.trace(H @ G) for G in matrices])


def ranks(draws, truth):
    """Return the rank among 99 thinned draws."""
    return (np.concatenate(draws.values)[::10][:99] < truth).sum(axis=0)


def component(rng):
    truth = np.array([weights(rng, MATRICES.values()) for _ in range(BATCH)])
    data = [bp.simulate(COMPONENT, each, seed=rng, **DESIGN)[0] for each in truth]
    found = bp.sample(data, COMPONENT, seed=rng, **OPTIONS)
    return found, pd.DataFrame(ranks(found["posterior"]["weight"], truth), columns=list(MATRICES))


def correlation(rng):
    sides = [np.diag(np.arange(6) // 3 == side) for side in (0, 1)]
    truth = np.array([[*weights(rng, sides), rng.uniform(-1, 1)] for _ in range(BATCH)])
    data = [bp.simulate(CORRELATION, each, seed=rng, **DESIGN)[0] for each in truth]
    found = bp.sample(data, CORRELATION, seed=rng, **OPTIONS)
    truth[:, :2] = np.log(truth[:, :2])
    return found, pd.DataFrame(
        ranks(found["posterior"]["theta"], truth), columns=CORRELATION.parameters
    )


def hierarchical(rng):
    typical, spread = weights(rng, MATRICES.values()), np.abs(rng.normal(size=2))
    own = typical * np.exp(spread * rng.normal(size=(SUBJECTS, 2)))
    data = [bp.simulate(COMPONENT, each, seed=rng, **DESIGN)[0] for each in own]
    found = bp.sample(data, COMPONENT, pooling="hierarchical", seed=rng, **OPTIONS)
    truth = {"population_weight": typical, "population_sd": spread, "weight": own}
    row = {
        f"{name}[{label}]": rank
        for name, value in truth.items()
        for label, rank in zip(MATRICES, ranks(found["posterior"][name], value).flat, strict=False)
    }
    return found, pd.DataFrame([row])


def own_model(rng):
    """The tutorial's mixture of two hypotheses, which depends on a covariate."""
    covariate, (each, halves) = np.linspace(-1, 1, SUBJECTS), MATRICES.values()
    truth = {name: rng.normal() for name in ("level", "slope")}
    truth |= {"strength": rng.lognormal(-1, 1, SUBJECTS), "noise": rng.lognormal(0, 0.5, SUBJECTS)}
    share = expit(truth["level"] + truth["slope"] * covariate)[:, None, None]
    sizes = {"scale": truth["strength"], "noise": truth["noise"], "n_subjects": SUBJECTS}
    G = bp.Fixed("truth", share * halves + (1 - share) * each)
    data = bp.simulate(G, seed=rng, **sizes, **DESIGN)
    with pm.Model() as model:
        share = pm.math.sigmoid(pm.Normal("level") + pm.Normal("slope") * covariate)[:, None, None]
        strength = pm.LogNormal("strength", -1, 1, shape=SUBJECTS)[:, None, None]
        noise = pm.LogNormal("noise", 0, 0.5, shape=SUBJECTS)
        G = strength * (share * halves + (1 - share) * each)
        bp.pymc_patterns("patterns", data, G, noise, temper=False)
    found = bp.sample_pymc(model, seed=rng, **{k: x for k, x in OPTIONS.items() if k != "temper"})
    row = {name: np.ravel(ranks(found["posterior"][name], x))[0] for name, x in truth.items()}
    return found, pd.DataFrame([row])


if __name__ == "__main__":
    count, rng = BATCH if QUICK else 200, np.random.default_rng(0)
    # The chains are short on purpose. Every simulation counts, and divergences are reported below.
    warnings.simplefilter("ignore", bp.ConvergenceWarning)
    studies = [(component, BATCH), (correlation, BATCH), (hierarchical, 1), (own_model, 1)]
    studies = [each for each in studies if each[0].__name__ in sys.argv] or studies
    for study, size in studies[: 1 if QUICK else None]:
        runs = [study(rng) for _ in range(count // size)]
        table = pd.concat([ranked for _, ranked in runs])
        diverged = np.mean([found["sample_stats"]["diverging"].mean() for found, _ in runs])
        print(f"\n{study.__name__}: {len(table)} simulations, {diverged:.2%} of draws diverged")
        for name, column in table.items():
            bins = np.bincount(column // 10, minlength=10)
            print(
                f"  {name:28} {bins}  p of uniformity {stats.chisquare(bins).pvalue:.2f}",
                flush=True,
            )
