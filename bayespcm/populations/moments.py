"""Each subject's data, reduced to the crossvalidated G and to what the checks of it need."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from copy import copy
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from bayespcm.data.dataset import Dataset, run_indicator, run_lags, with_rows
from bayespcm.data.second_moment import Estimator, UnreplicatedError, have_one_design
from bayespcm.data.study import Study

# So many values of one subject are reduced at once, which keeps them in the processor's cache.
_IN_CACHE = 2**18

# Takes (n_times, n_rows, n_channels) values. Blanks their unusable channels, and counts the others.
Usable = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


class Designs(NamedTuple):
    """A matrix for each subject, stored once for those who share it."""

    matrices: np.ndarray  # (n_distinct, K, K)
    of: np.ndarray  # (n_subjects,)

    @classmethod
    def distinct(cls, matrices: list[np.ndarray], of_subject: list[int]) -> "Designs":
        """Merge the matrices that differ only by rounding. Their entries are at most 1."""
        seen: dict[bytes, int] = {}
        of = np.array([seen.setdefault((M.round(11) + 0.0).tobytes(), len(seen)) for M in matrices])
        return cls(
            np.array([matrices[s] for s in np.unique(of, return_index=True)[1]]), of[of_subject]
        )

    def groups(self, stack: np.ndarray) -> list[tuple[np.ndarray, np.ndarray, int]]:
        """List the subjects who share a design and an entry of a stack of 1 or n_subjects."""
        if len(stack) > 1:
            return [(np.array([s]), self.matrices[k], s) for s, k in enumerate(self.of)]
        order = np.argsort(self.of, kind="stable")
        members = np.split(order, np.flatnonzero(np.diff(self.of[order])) + 1)
        return [(rows, M, 0) for rows, M in zip(members, self.matrices, strict=True)]


class ReducedSubject(NamedTuple):
    """One subject's moments. A set of channels is a region, a time or a window of times."""

    G: np.ndarray  # (n_sets, K, K)
    total: np.ndarray  # (n_sets,)
    errors: np.ndarray  # (n_sets, n_triples, 3, 3): the covariance of the errors of the readouts
    # The others are pooled over all times.
    uniform: np.ndarray  # (K, K): the G of each row's mean over the channels
    levels: np.ndarray  # (5,): the fields of `Levels`
    left_out: np.ndarray  # the rows that lay far from the others


class Levels(NamedTuple):
    """What the products of whole runs say of each subject, as variances of the patterns."""

    signal: np.ndarray
    error: np.ndarray  # the standard error that noise alone would give the signal
    noise: np.ndarray  # of a single row
    excess: np.ndarray  # what the nearest runs that are multiplied add to the signal; or NaN
    excess_error: np.ndarray


class Reduction(NamedTuple):
    """How each subject is reduced."""

    study: Study
    run_effect: str
    gap: int = 0  # runs that are no further apart than this are not multiplied
    readouts: np.ndarray | None = (
        None  # (n_subjects, n_triples, 3, K, K), for `ReducedSubject.errors`
    )
    windows: sparse.csr_array | None = None  # (n_sets, n_times): the samples in each set

    def __call__(
        self, s: int, Y: np.ndarray, usable: Usable | None = None, made: Estimator | None = None
    ) -> ReducedSubject:
        """Reduce subject s's (n_times, n_rows, n_channels) values, without any wild rows."""
        dataset = self.study.datasets[s]
        estimator = made or self._estimator(self.study, s)
        found, sizes = self._reduce(s, estimator, dataset, Y, usable)
        if (wild := _wild_rows(sizes, estimator, dataset, Y)).any():
            with suppress(UnreplicatedError):
                rest = with_rows(dataset, ~wild)
                mended = self._estimator(self.study.parts_of(s, [rest]), 0)
                if mended.pooling.span.shape == estimator.pooling.span.shape:
                    found = self._reduce(s, mended, rest, Y, usable, ~wild)[0]
                    return found._replace(left_out=np.flatnonzero(wild))
        return found

    def _estimator(self, study: Study, s: int) -> Estimator:
        """A subject with few runs gets the widest gap that still measures every contrast."""
        for gap in range(self.gap, 0, -1):
            with suppress(UnreplicatedError):
                return Estimator(study, s, self.run_effect, gap=gap)
        return Estimator(study, s, self.run_effect)

    def _reduce(
        self,
        s: int,
        estimator: Estimator,
        dataset: Dataset,
        Y: np.ndarray,
        usable: Usable | None,
        rows: np.ndarray | slice = slice(None),
    ) -> tuple[ReducedSubject, np.ndarray]:
        """Return the moments, and the sum of squares of each run's scores."""
        (n_times, _, width), size = Y.shape, len(self.study.conditions)
        forms: Any = [] if self.readouts is None else estimator.forms(self.readouts[s])
        n_runs, step = len(dataset.runs), max(_IN_CACHE // Y[0].size, 1)
        G, counts = np.empty((n_times, size, size)), np.full(n_times, float(width))
        by_run = np.empty((n_times, 1 + 3 * len(forms), n_runs, n_runs))
        sums = np.empty((n_runs, n_times, estimator.pooling.span.shape[1]))
        for part in (slice(start, start + step) for start in range(0, n_times, step)):
            values, counts[part] = usable(Y[part]) if usable else (Y[part], width)
            scores = estimator.scores(values[:, rows])
            G[part], by_run[part, 0] = estimator.of_scores(scores), _products(scores, scores)
            sums[:, part] = scores @ np.ones(width)
            if len(forms):
                even = _as_if_balanced(scores, estimator)
                for k, W in enumerate(np.concatenate(forms), start=1):
                    by_run[part, k] = _products(W @ even, even)
        pooled = by_run[:, 0].sum(axis=0) / max(counts.sum(), 1)
        mean = G.sum(axis=0) * width / max(counts.sum(), 1)
        uniform = estimator.of_scores(sums.mT / np.maximum(counts, 1))
        if self.windows is not None:
            G, by_run, counts = (_summed(self.windows, each) for each in (G, by_run, counts))
        counts = np.maximum(counts, 1)
        G *= (width / counts)[:, None, None]
        total = np.einsum("tmm->t", by_run[:, 0]) * total_factor(estimator) / counts
        errors = _errors(by_run[:, 1:] / counts[:, None, None, None], estimator)
        levels = np.array(_levels(pooled, mean, estimator, dataset))
        return ReducedSubject(
            G, total, errors, uniform, levels, np.empty(0, int)
        ), pooled.diagonal()


def total_factor(estimator: Estimator) -> float:
    """Return what turns a channel's sum of squared scores into its total second moment."""
    return len(estimator.pooling.fractions) / np.square(estimator.pooling.colour).sum()


def _products(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Return the (n_times, n_runs, n_runs) products of whole runs' scores."""
    left, right = (x.reshape(*x.shape[:2], -1).swapaxes(0, 1) for x in (left, right))
    return left @ right.mT


def _summed(windows: sparse.csr_array, by_time: np.ndarray) -> np.ndarray:
    return (windows @ by_time.reshape(len(by_time), -1)).reshape(-1, *by_time.shape[1:])


def _as_if_balanced(scores: np.ndarray, estimator: Estimator) -> np.ndarray:
    """Give each run the same signal, in proportion to its size, and keep its noise."""
    if (pooling := estimator.pooling).proportional:
        return scores
    change = pooling.fractions[:, None, None] * np.eye(scores.shape[-2]) - pooling.shares
    return scores + change[:, None] @ scores.sum(axis=0)


def _errors(products: np.ndarray, estimator: Estimator) -> np.ndarray:
    """Return the covariance of the errors within each triple of readouts; NaN below four runs.

    The product of two estimates exceeds that of their true values by this covariance. The product
    of estimates from four different runs does not, and so the difference is unbiased.
    """
    if not products.shape[1]:
        return np.empty((len(products), 0, 3, 3))
    pooling = estimator.pooling

    def pairs(h: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Multiply (..., n, M, M) terms: for any two pairs of runs, and for disjoint pairs."""
        rows, flat = h.sum(axis=-1), h.reshape(*h.shape[:-2], -1)
        whole = rows.sum(axis=-1)[..., None] * rows.sum(axis=-1)[..., None, :]
        return whole, whole - 4 * rows @ rows.mT + 2 * flat @ flat.mT

    whole, disjoint = pairs(
        (products * ~pooling.near).reshape(len(products), -1, 3, *pooling.near.shape)
    )
    any_two, apart = pairs((np.outer(pooling.fractions, pooling.fractions) * ~pooling.near)[None])
    return whole - disjoint * (any_two / apart if apart > 1e-9 * any_two else np.nan)


def _levels(products: np.ndarray, G: np.ndarray, estimator: Estimator, dataset: Dataset) -> tuple:
    """Return the fields of `Levels`, from G and the (n_runs, n_runs) products per channel."""
    pooling, lags = estimator.pooling, run_lags(dataset)
    overlaps, used, rank = pooling.overlaps, ~pooling.near, pooling.span.shape[1]
    nearest = lags == lags[used].min()
    further, unit = used & ~nearest, rank / np.vdot(pooling.colour, pooling.colour)
    seen, far = np.vdot(overlaps, used), np.vdot(overlaps, further)
    signal = np.vdot(products, used) / seen
    misfit = products - (signal * overlaps if pooling.proportional else estimator.run_products(G))
    noise = misfit.trace() / rank
    if dataset.noise_cov is not None:
        noise *= dataset.noise_cov.diagonal().mean()
    error = np.sqrt(2 * np.vdot(products * used, products)) / seen
    if not 1e-9 * seen < far < (1 - 1e-9) * seen:
        return unit * signal, unit * error, noise, np.nan, np.nan
    excess = -np.vdot(misfit, further) / far
    spread = np.sqrt(2 * np.vdot(misfit * used, misfit) / seen * (1 / far - 1 / seen))
    return unit * signal, unit * error, noise, unit * excess, unit * spread


def _wild_rows(
    sizes: np.ndarray, estimator: Estimator, dataset: Dataset, Y: np.ndarray
) -> np.ndarray:
    """Flag the rows that make their run many times as large as a typical one."""
    # With few contrasts, and noise that all channels share, runs differ much by chance.
    factor, fractions = 5 + 40 / estimator.pooling.span.shape[1], estimator.pooling.fractions
    sizes = sizes / np.maximum(fractions, 1e-9)
    typical, wild = np.sort(sizes)[(len(sizes) - 1) // 2], np.zeros(len(dataset.Y), dtype=bool)
    if not 0 < factor * typical < sizes.max():
        return wild
    squares = np.empty(len(wild))
    for rows in run_indicator(dataset).T:
        own = Y[:, rows]
        squares[rows] = np.square(own - np.median(own, axis=1, keepdims=True)).sum(axis=(0, 2))
    if dataset.noise_cov is not None:
        squares /= dataset.noise_cov.diagonal()
    suspect = (sizes > factor * typical)[dataset._run_codes]
    return suspect & (squares > factor * np.median(squares[~suspect]))


class SubjectMoments:
    """What the population is inferred from, for one or more sets of channels, such as times.

    Attributes
    ----------
    G : (n_subjects, n_sets, K, K) array
        The crossvalidated G, which is 0 in what a subject's design does not measure.
    total : (n_subjects, n_sets) array
        The second moment of single runs' patterns, signal and noise together. It does not change
        with the signs of the runs, so without signal ``G / total`` has the mean 0 exactly.
    precision, projector : Designs
        How well each contrast is measured, and whether it is. Both follow from the design alone.
    errors, uniform, levels, left_out
        Those of `ReducedSubject`, by subject.
    """

    def __init__(self, study: Study, run_effect: str) -> None:
        self.study, reduction = study, Reduction(study, run_effect)
        datasets, precisions, projectors, kinds = study.datasets, [], [], []

        def reduced() -> Iterator[ReducedSubject]:
            for s, dataset in enumerate(datasets):
                if not s or not have_one_design(dataset, datasets[s - 1]):
                    estimator = Estimator(study, s, run_effect)
                    span, colour = estimator.pooling.span, estimator.pooling.colour
                    A = colour @ colour.T
                    precisions.append(estimator.placed(A / A.max()))
                    projectors.append(estimator.placed(span @ span.T))
                kinds.append(len(precisions) - 1)
                yield reduction(s, dataset.Y[None], made=estimator)

        self._take(enumerate(reduced()))
        self.precision, self.projector = (
            Designs.distinct(x, kinds) for x in (precisions, projectors)
        )

    def _take(self, reduced: Iterator[tuple[int, Sequence[np.ndarray]]]) -> None:
        count = len(self.study.datasets)
        arrays: list[np.ndarray] = []
        self.left_out = [np.empty(0, int)] * count
        for s, (*own, left_out) in reduced:
            arrays = arrays or [np.empty((count, *each.shape)) for each in own]
            for whole, each in zip(arrays, own, strict=True):
                whole[s] = each
            self.left_out[s] = left_out
        self.G, total, self.errors, self.uniform, levels = arrays
        self.total, self.levels = np.where(total == 0, 1.0, total), Levels(*levels.T)

    def with_reduced(self, reduced: Iterator[tuple[int, Sequence[np.ndarray]]]) -> "SubjectMoments":
        """Return the moments of other data with the same designs, from the subjects by number."""
        (other := self.replaced())._take(reduced)
        return other

    def replaced(self, **changes: object) -> "SubjectMoments":
        """Return a copy with some attributes changed."""
        other = copy(self)
        vars(other).update(changes)
        return other

    def among(self, kept: np.ndarray) -> "SubjectMoments":
        """Return the moments as they tell of some conditions, whatever the others' patterns are."""
        if kept.all():
            return self
        A = self.precision.matrices
        own = A - A[:, :, ~kept] @ np.linalg.pinv(A[:, ~kept][:, :, ~kept], rtol=1e-9) @ A[:, ~kept]
        return self.replaced(precision=Designs(own * np.outer(kept, kept), self.precision.of))

    def weighted(self, matrices: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Yield subjects with one precision A, each flat ``A G_h A``, and ``tr(A G_h A G_k)``."""
        count = matrices.shape[1]
        for rows, A, v in self.precision.groups(matrices):
            flat, seen = matrices[v].reshape(count, -1), (A @ matrices[v] @ A).reshape(count, -1)
            # Of a component that the design removes, only rounding error is left.
            left = np.vecdot(seen, flat) > 1e-13 * np.vecdot(flat, flat)
            yield rows, seen * left[:, None], seen @ flat.T * np.outer(left, left)

    def gram(self, matrices: np.ndarray) -> np.ndarray:
        """Return each subject's ``tr(A G_h A G_k)``."""
        found = np.empty((len(self.G), matrices.shape[1], matrices.shape[1]))
        for rows, _, gram in self.weighted(matrices):
            found[rows] = gram
        return found
