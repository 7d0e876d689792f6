"""Seeded data and models for the tests."""

import numpy as np
import pytest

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


HALVES = np.outer([1, 1, -1, -1], [1, 1, -1, -1]) / 4
DESIGNS = [
    *("balanced", "three runs", "a noisy run", "missing", "repeats"),
    *("encoding", "noise_cov", "nuisance"),
]


def coupled(seed, G, design="balanced", channels=40, coupling=3 * HALVES):
    """The arguments of a Dataset whose patterns vary between runs, by the covariance `coupling`."""
    rng, runs = np.random.default_rng(seed), 3 if design == "three runs" else 6
    rows = np.arange(4 * runs)
    if design == "missing":
        rows = np.delete(rows, [0, 6, 7, 13])
    if design == "repeats":
        rows = np.repeat(rows, np.resize([1, 3, 2, 1, 2], len(rows)))
    run, condition = np.divmod(rows, 4)
    result, Z = {"run": run, "condition": condition}, np.eye(4)[condition]
    noise = rng.normal(size=(len(run), channels))
    if design == "encoding":
        Z = Z + 0.5 * np.random.default_rng(0).normal(size=Z.shape)
        result = {"run": run, "design": Z}
    if design == "noise_cov":
        result["noise_cov"] = (run[:, None] == run) * 0.6 ** np.abs(rows[:, None] - rows)
        noise = np.linalg.cholesky(result["noise_cov"]) @ noise
    U, varying = (
        rng.multivariate_normal(np.zeros(4), cov, size, method="eigh")
        for cov, size in [(G, channels), (coupling, (runs, channels))]
    )
    noise += np.einsum("nk,npk->np", Z, varying[run])
    if design == "a noisy run":
        noise[run == 2] *= 3
    if design == "nuisance":
        result["nuisance"] = np.random.default_rng(0).normal(size=(len(run), 2))
        noise += 5 * result["nuisance"] @ rng.normal(size=(2, channels))
    return result | {"Y": Z @ U.T + noise}


def with_data_marks(scripts, word):
    """Return scripts as test cases, marked as needing the public data if they hold a word."""
    marks = {True: pytest.mark.data("pcm"), False: ()}
    return [pytest.param(s, id=s.stem, marks=marks[word in s.read_text()]) for s in scripts]
