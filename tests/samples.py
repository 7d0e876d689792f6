"""Seeded data and models for the tests."""

import numpy as np

import bayespcm as bp

RUN_EFFECTS = ["fixed", "random", "none"]

LINE = np.exp(-np.abs(np.subtract.outer(np.arange(4), np.arange(4))) / 2.0)
PAIRS = np.kron(np.eye(2), np.ones((2, 2))) + np.diag([0.5, 0, 0, 0])
TRUTH = 0.6 * LINE + 0.3 * PAIRS


def models():
    return [
        bp.Fixed("zero", np.zeros((4, 4))),
        bp.Fixed("line", LINE),
        bp.Component("both", {"line": LINE, "pairs": PAIRS}),
        bp.Free("free"),
    ]


def semidefinite(rng, size, rank=None):
    root = rng.normal(size=(size, size + 2 if rank is None else rank))
    return root @ root.T / max(root.shape[1], 1)


def arrays(seed=0, G=TRUTH, runs=5, channels=40, run_sd=0.0):
    """The arguments of a balanced Dataset."""
    rng = np.random.default_rng(seed)
    K = len(G)
    condition, run = np.tile(np.arange(K), runs), np.repeat(np.arange(runs), K)
    patterns = rng.multivariate_normal(np.zeros(K), G, channels, method="eigh").T
    Y = patterns[condition] + rng.normal(size=(K * runs, channels))
    Y += run_sd * rng.normal(size=(runs, channels))[run]
    return {"Y": Y, "condition": condition, "run": run}


def awkward(seed, K=4, noise_cov=True, nuisance=True, encoding=False):
    """The arguments of a Dataset with missing rows, correlated noise and nuisance."""
    rng = np.random.default_rng(seed)
    full = arrays(seed, semidefinite(rng, K), rng.integers(6, 9), rng.integers(25, 50), 0.7)
    kept = np.ones(len(full["Y"]), dtype=bool)
    kept[[K, -1]] = False
    result = {name: values[kept] for name, values in full.items()}
    rows = kept.sum()
    if noise_cov:
        result["noise_cov"] = 0.5 * np.eye(rows) + semidefinite(rng, rows)
    if nuisance:
        result["nuisance"] = rng.normal(size=(rows, 2))
    if encoding:
        result["design"] = np.eye(K)[result.pop("condition")] + 0.3 * rng.normal(size=(rows, K))
    return result


def study(count=3, **options):
    """Subjects with unequal runs, channels and signal."""
    return [
        arrays(seed, TRUTH * (0.6 + 0.4 * seed), 4 + seed, 40 + 5 * seed, **options)
        for seed in range(count)
    ]


def datasets(many):
    # Noise that is correlated across runs leaves too few residuals to count channels from.
    return [
        bp.Dataset(**each, effective_channels=20 if "noise_cov" in each else None) for each in many
    ]
