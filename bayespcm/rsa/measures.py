"""Measures of similarity between vectors of distances, also on bootstrap samples of conditions.

A sample holds condition i ``c_i`` times. Its RDM has the distance between i and j ``c_i c_j``
times, and none between two copies of one condition: those zeros would agree with every model. So
each measure is a weighted one on the original distances, and no resampled RDM is ever built.
"""

from collections.abc import Callable
from functools import partial
from math import isqrt

import numpy as np
from scipy.linalg import solve_triangular

from bayespcm.data.geometry import pairs
from bayespcm.kernels.compiling import compiled
from bayespcm.support.messages import check_choice, listed
from bayespcm.support.workers import with_progress

WHITENED = ("whitened_cosine", "whitened_pearson")
LINEAR = (*WHITENED, "cosine", "pearson", "cka")
CENTRED = ("whitened_pearson", "pearson")
PLAIN = ("cosine", "pearson")
RANKED = ("spearman", "kendall_tau_a")
METHODS = (*LINEAR, *RANKED)

# Differences below this proportion of the largest distance are rounding error.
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


def resampled_scores(
    vectors: np.ndarray, models: np.ndarray, method: str, counts: np.ndarray
) -> np.ndarray:
    """Return (n_samples, n, n_models) similarities, from (n_samples, K) counts of the conditions.

    `vectors` and `models` are (n, n_pairs) and (n_models, n_pairs) distances. As in `Scorer`, a
    similarity that has no definition is 0.
    """
    rows, n = np.concatenate([vectors, models]), len(vectors)
    score: Callable[[np.ndarray], np.ndarray]
    if method in RANKED:
        ranked = _spearman if method == "spearman" else _resampled_tau_a
        score, held = partial(ranked, [_Order(row) for row in rows], n), rows.size
    else:
        score, held = _Linear(rows, n, method), rows.shape[1] + len(rows) * counts.shape[1]
    size = max(BATCH // held, 1)
    starts = with_progress(range(0, len(counts), size), "Resampling conditions")
    return np.concatenate([score(counts[start : start + size]) for start in starts]).clip(-1, 1)


class _Linear:
    """The cosines and Pearson correlations of the first n rows with the others."""

    def __init__(self, rows: np.ndarray, n: int, method: str) -> None:
        self._n, self._centre = n, method in CENTRED
        # Each sample's mean is then small, and little is lost to rounding when it is subtracted.
        self._rows = centred(rows) if self._centre else rows
        self._squared = np.square(self._rows)
        self._matrices = None if method in PLAIN else as_squares(self._rows)

    def __call__(self, counts: np.ndarray) -> np.ndarray:
        n, rows, weights = self._n, self._rows, _pair_counts(counts).astype(float)
        products = np.stack([(weights * model) @ rows[:n].T for model in rows[n:]], axis=2)
        squares = weights @ self._squared.T
        rounding, means = ROUNDING * squares, np.zeros_like(squares)
        if self._centre:
            sums = weights @ rows.T
            means = sums / np.maximum(weights.sum(axis=1, keepdims=True), 1)
            products -= sums[:, :n, None] * means[:, None, n:]
            squares -= sums * means
        if self._matrices is not None:
            partners = counts.sum(axis=1, keepdims=True) - counts
            totals = (counts @ self._matrices).swapaxes(0, 1) - means[..., None] * partners[:, None]
            effects = _condition_effects(totals, counts)
            products -= (totals[:, :n] * counts[:, None]) @ effects[:, n:].mT
            squares -= np.vecdot(totals * counts[:, None], effects)
        return _cosines(products, squares * (squares > rounding))


def _condition_effects(totals: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Fit ``D_ij = a_i + a_j`` to the entries that a sample has, its diagonal of zeros included.

    The residuals are the doubly centred matrix if no entry is missing. In general, their inner
    product is ``d'V⁻¹m`` with V restricted to the distances that are there, up to a factor. For
    row totals r of shape (n_samples, n, K), and N conditions in the sample, the effects solve

        g_i a_i + t = r_i,    g_i = N + 2 − 2 c_i,    t = Σ_j c_j a_j
    """
    g = counts.sum(axis=1, keepdims=True) + 2 - 2 * counts
    # A condition that fills more than half of a sample may have g = 0. Its equation then gives t.
    pivot = g == 0
    inverse = ~pivot / np.where(pivot, 1, g)
    shares = np.where(pivot.any(axis=1, keepdims=True), pivot, counts * inverse)
    shares /= shares.sum(axis=1, keepdims=True) + ~pivot.any(axis=1, keepdims=True)
    t = totals @ shares[..., None]
    effects = (totals - t) * inverse[:, None]
    return effects + (t - effects @ counts[..., None]) * (pivot / np.maximum(counts, 1))[:, None]


class _Order:
    """How one RDM's distances sort: how many lie `below` each, and how many `up_to` it."""

    def __init__(self, vector: np.ndarray) -> None:
        self.order = np.argsort(vector)
        self.below = np.searchsorted(vector[self.order], vector, "left")
        self.up_to = np.searchsorted(vector[self.order], vector, "right")

    def ranks(self, weights: np.ndarray) -> np.ndarray:
        """Return twice the centred ranks in each sample. Ties share their mean rank."""
        sums = np.zeros((len(weights), len(self.order) + 1))
        np.cumsum(weights.take(self.order, axis=1), axis=1, out=sums[:, 1:])
        return sums.take(self.below, axis=1) + sums.take(self.up_to, axis=1) - sums[:, -1:]


def _spearman(orders: list[_Order], n: int, counts: np.ndarray) -> np.ndarray:
    weights = _pair_counts(counts).astype(float)
    roots = np.sqrt(weights)
    ranks = np.stack([roots * each.ranks(weights) for each in orders], axis=1)
    return _cosines(ranks[:, :n] @ ranks[:, n:].mT, np.vecdot(ranks, ranks))


def _resampled_tau_a(orders: list[_Order], n: int, counts: np.ndarray) -> np.ndarray:

    weights = np.ascontiguousarray(_pair_counts(counts).T, dtype=np.int32)
    found = [
        [concordance.numba(d.order, d.up_to, m.below, m.up_to, weights) for d in orders[:n]]
        for m in orders[n:]
    ]
    total = weights.sum(axis=0, dtype=float)
    return (np.array(found) / np.maximum(total * (total - 1) / 2, 1)).T


def _pair_counts(counts: np.ndarray) -> np.ndarray:
    first, second = pairs(counts.shape[1])
    return counts.take(first, axis=1) * counts.take(second, axis=1)


def _cosines(products: np.ndarray, squares: np.ndarray) -> np.ndarray:
    """Divide (n_samples, n, n_models) products by the lengths of the n + n_models rows."""
    n, lengths = products.shape[1], np.sqrt(np.where(squares > 0, squares, np.inf))
    return products / lengths[:, :n, None] / lengths[:, None, n:]


@compiled
def concordance(
    x_order: np.ndarray,
    x_up_to: np.ndarray,
    y_below: np.ndarray,
    y_up_to: np.ndarray,
    weights: np.ndarray,
) -> np.ndarray:
    """Return ``Σ_{p<q} w_p w_q sign(x_p − x_q) sign(y_p − y_q)`` for each column of weights.

    `x_order` sorts x. The other arrays say how many values lie below each value, or up to and
    including it. The values are visited in the order of x, and a Fenwick tree over the ranks of y
    holds the weights of those with a smaller x. So n values take O(n log n) steps.
    """
    n, columns = weights.shape
    tree = np.zeros((n + 1, columns), np.int32)
    seen, balance = np.zeros(columns, np.int32), np.zeros(columns, np.int32)
    found, start = np.zeros(columns), 0
    while start < n:
        tied = x_order[start : x_up_to[x_order[start]]]
        for p in tied:
            # The weight below y_p less that above it is: below + up to − all that was seen.
            balance[:] = 0
            for node in (y_below[p], y_up_to[p]):
                while node > 0:
                    for b in range(columns):
                        balance[b] += tree[node, b]
                    node -= node & -node
            for b in range(columns):
                found[b] += weights[p, b] * (balance[b] - seen[b])
        for p in tied:
            for b in range(columns):
                seen[b] += weights[p, b]
            node = y_up_to[p]
            while node <= n:
                for b in range(columns):
                    tree[node, b] += weights[p, b]
                node += node & -node
        start += len(tied)
    return found
