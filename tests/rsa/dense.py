"""The paper's formulas with their full matrices, and designs to try them on."""

from itertools import combinations

import numpy as np
from scipy.linalg import block_diag
from scipy.spatial.distance import squareform
from scipy.stats import rankdata

import bayespcm as bp
from tests.samples import semidefinite


def contrast_matrix(K):
    return np.array([np.eye(K)[i] - np.eye(K)[j] for i, j in combinations(range(K), 2)])


def vector(G):
    C = contrast_matrix(len(G))
    return np.diag(C @ G @ C.T)


def null_covariance(condition_cov):
    C = contrast_matrix(len(condition_cov))
    return np.square(C @ condition_cov @ C.T)


def whitened_cosine(d, m, condition_cov):
    inverse = np.linalg.inv(null_covariance(condition_cov))
    return d @ inverse @ m / np.sqrt((d @ inverse @ d) * (m @ inverse @ m))


def resampled_score(d, m, drawn, method):
    """Build both RDMs of the drawn conditions, drop the pairs of copies, and compare the rest."""
    every = list(combinations(drawn, 2))
    kept = [k for k, (i, j) in enumerate(every) if i != j]
    if not kept:
        return 0.0
    d, m = (np.array([D[every[k]] for k in kept]) for D in (squareform(d), squareform(m)))
    if method == "kendall_tau_a":
        agreement = np.sign(d[:, None] - d) * np.sign(m[:, None] - m)
        return agreement.sum() / max(len(d) * (len(d) - 1), 1)
    if method == "spearman":
        d, m = rankdata(d), rankdata(m)
    if method.endswith(("pearson", "spearman")):
        d, m = ((x - x.mean()) * (np.ptp(x) > 0) for x in (d, m))
    if not (d.any() and m.any()):
        return 0.0
    V = np.eye(len(d))
    if method.startswith(("whitened", "cka")):
        V = null_covariance(np.eye(len(drawn)))[np.ix_(kept, kept)]
    inverse = np.linalg.inv(V)
    return d @ inverse @ m / np.sqrt((d @ inverse @ d) * (m @ inverse @ m))


def precision_weighted(runs, covariances):
    """Appendix C: the estimate from (M, K, P) patterns, and its covariance for Σ_P = I."""
    C, P = contrast_matrix(runs.shape[1]), runs.shape[2]
    total = weighted = 0
    for m, n in combinations(range(len(runs)), 2):
        precision = np.linalg.inv((C @ covariances[m] @ C.T) * (C @ covariances[n] @ C.T) / P)
        total = total + precision
        weighted = weighted + precision @ np.diag(C @ runs[m] @ runs[n].T @ C.T) / P
    return np.linalg.solve(total, weighted), np.linalg.inv(total)


def quadratic_forms(estimate, n_rows):
    """Return the (n_pairs, N, N) matrices A with d = y'Ay, by trying one channel at a time."""
    rows = np.eye(n_rows)[:, :, None]
    alone = np.array([estimate(row) for row in rows])
    both = np.array([[estimate(a + b) for b in rows] for a in rows])
    return np.moveaxis(both - alone - alone[:, None], -1, 0) / 2


def covariance(rng, size):
    return 0.3 * np.eye(size) + semidefinite(rng, size)


def smooth(size, rho):
    return rho ** np.abs(np.subtract.outer(np.arange(size), np.arange(size)))


def balanced(K, M):
    return {"condition": np.tile(np.arange(K), M), "run": np.repeat(np.arange(M), K)}


def gappy(K=5, M=8):
    """Three runs lack a condition, and one has a condition twice."""
    kept = np.delete(np.arange(K * M), [0, K, 2 * K + 1])
    return {name: labels[np.append(kept, -1)] for name, labels in balanced(K, M).items()}


def trials(rng, K=4, M=4):
    """Like trial estimates: repeats, a modulator, and noise that is correlated within runs."""
    runs = [rng.permutation(np.arange(2 * K + m) % (K - (m == 1))) for m in range(M)]
    run = np.repeat(np.arange(M), list(map(len, runs)))
    return {
        "condition": np.concatenate(runs),
        "run": run,
        "nuisance": rng.normal(size=(len(run), 1)),
        "noise_cov": block_diag(*[covariance(rng, len(each)) for each in runs]),
    }


def with_design(design):
    """Return a dataset whose data do not matter."""
    return bp.Dataset(np.arange(1.0, len(design["run"]) + 1)[:, None], **design)


def assert_mean(samples, expected=0.0, errors=3.5):
    """Each column's mean, and the mean of all, is within so many Monte Carlo errors."""
    gaps = np.asarray(samples) - expected
    gaps = np.column_stack([gaps, gaps.mean(axis=1)])
    z = gaps.mean(axis=0) / gaps.std(axis=0, ddof=1) * np.sqrt(len(gaps))
    assert np.abs(z).max() < errors, z
