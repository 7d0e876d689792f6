"""Measures of similarity between vectors of distances, on bare arrays."""

from math import isqrt

import numpy as np
from scipy.linalg import solve_triangular

from bayespcm.data.geometry import pairs
from bayespcm.messages import check_choice, listed

WHITENED = ("whitened_cosine", "whitened_pearson")
LINEAR = (*WHITENED, "cosine", "pearson", "cka")
CENTRED = ("whitened_pearson", "pearson")
PLAIN = ("cosine", "pearson")
RANKED = ("spearman", "kendall_tau_a")
METHODS = (*LINEAR, *RANKED)

# Differences below this share of the largest distance are rounding error.
ROUNDING = 1e-12
# The most features that are held for data RDMs at once.
BATCH = 2**22


class Measure:
    """A method as a map from (n, n_pairs) distances to features, whose cosine is the similarity.

    Kendall's tau-a is no such cosine. Its features are Spearman's, and serve to average RDMs.
    """

    def __init__(self, method: str, condition_cov: np.ndarray | None = None) -> None:
        check_choice("method", method, METHODS)
        if condition_cov is not None and method not in WHITENED:
            raise ValueError(
                f"method={method!r} makes no use of condition_cov. Leave that out, or choose from "
                f"{listed(WHITENED)}."
            )
        self.method = method
        self._whitening = None if condition_cov is None else whitening(condition_cov)

    def features(self, vectors: np.ndarray) -> np.ndarray:
        """Return the (n, n_features) features. They are linear, except for ranks."""
        if self.method in RANKED:
            from scipy.stats import rankdata  # slow to import

            return centred(rankdata(vectors, axis=1))
        if self.method in CENTRED:
            vectors = centred(vectors)
        if self.method in PLAIN:
            return vectors
        return self._whitened(vectors)

    def directions(self, vectors: np.ndarray) -> np.ndarray:
        """Return the features with a length of 1, or of 0 where an RDM has none."""
        return unit(self.features(vectors))

    def _whitened(self, vectors: np.ndarray) -> np.ndarray:
        """Return ``−W D W' / 2``, whose inner products are ``d' V⁻¹ m``."""
        D = as_squares(vectors / -2)
        if self._whitening is None:
            D -= D.mean(axis=1, keepdims=True)
            D -= D.mean(axis=2, keepdims=True)
        else:
            D = self._whitening @ D @ self._whitening.T
        return D.reshape(len(D), D.shape[1] ** 2)


class Scorer:
    """Holds (n_models, n_pairs) model RDMs, ready to score any number of data RDMs."""

    def __init__(self, models: np.ndarray, measure: Measure) -> None:
        self._measure = measure
        self._models = models if measure.method == "kendall_tau_a" else measure.directions(models)

    def __call__(self, vectors: np.ndarray) -> np.ndarray:
        """Return (n, n_models) similarities of (n, n_pairs) distances."""
        if self._measure.method == "kendall_tau_a":
            return np.array([[_tau_a(d, m) for m in self._models] for d in vectors])
        size = max(BATCH // self._models.shape[1], 1)
        found = [
            self._measure.directions(vectors[start : start + size]) @ self._models.T
            for start in range(0, len(vectors), size)
        ]
        return np.concatenate(found).clip(-1, 1)


def whitening(condition_cov: np.ndarray) -> np.ndarray:
    """Return the (K − 1, K) contrasts W with ``W Σ_K W' = I``."""
    S = condition_cov
    differences = S[:-1, :-1] - S[:-1, -1:] - S[-1:, :-1] + S[-1, -1]
    try:
        root = np.linalg.cholesky(differences)
    except np.linalg.LinAlgError:
        root = np.zeros_like(differences)
    if np.square(root.diagonal()).min() <= ROUNDING * np.abs(S).max():
        raise ValueError(
            "condition_cov is not positive definite for differences between conditions. If it is "
            "an estimate from few channels or runs, average it over subjects, or derive it from "
            "the design."
        )
    contrasts = np.hstack([np.eye(len(root)), -np.ones((len(root), 1))])
    return solve_triangular(root, contrasts, lower=True, check_finite=False)


def n_conditions(n_pairs: int) -> int:
    """Return the K for which ``K (K − 1) / 2`` is nearest below the number of pairs."""
    return (1 + isqrt(1 + 8 * n_pairs)) // 2


def unit(rows: np.ndarray) -> np.ndarray:
    """Scale the last axis to a length of 1, and leave zeros as they are."""
    lengths = np.sqrt(np.vecdot(rows, rows))[..., None]
    return rows / np.where(lengths > 0, lengths, 1.0)


def with_ties(vector: np.ndarray) -> np.ndarray:
    """Make distances equal that only rounding keeps apart, so that their ranks are tied."""
    order = np.argsort(vector)
    ordered = vector[order]
    new = np.diff(ordered, prepend=-np.inf) > ROUNDING * np.abs(vector).max()
    tied = np.empty_like(vector)
    tied[order] = ordered[new][np.cumsum(new) - 1]
    return tied


def centred(vectors: np.ndarray) -> np.ndarray:
    """Subtract each row's mean. A row that is constant but for rounding becomes 0."""
    deviations = vectors - vectors.mean(axis=1, keepdims=True)
    varies = np.abs(deviations).max(axis=1) > ROUNDING * np.abs(vectors).max(axis=1)
    return deviations * varies[:, None]


def as_squares(vectors: np.ndarray) -> np.ndarray:
    """Return the (n, K, K) matrices of (n, n_pairs) distances."""
    size = n_conditions(vectors.shape[1])
    first, second = pairs(size)
    D = np.zeros((len(vectors), size, size))
    D[:, first, second] = D[:, second, first] = vectors
    return D


def _tau_a(x: np.ndarray, y: np.ndarray) -> float:
    """Undo the correction for ties that SciPy's tau-b makes."""
    from scipy.stats import kendalltau  # slow to import

    untied = _untied_share(x) * _untied_share(y)
    return kendalltau(x, y).statistic * np.sqrt(untied) if untied else 0.0


def _untied_share(values: np.ndarray) -> float:
    counts = np.unique(values, return_counts=True)[1]
    return float(len(values) ** 2 - counts @ counts) / max(len(values) * (len(values) - 1), 1)
