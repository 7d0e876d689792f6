"""Each subject's unbiased weights, by regressing its crossvalidated G, and the r that follows.

With each dataset's variances u and v of two sets, and their covariance c, the population's r is the
mean of c over the mean of ``√(u v)``. The r of the mean G would fall below 1 wherever people differ
in which set is the stronger, and the mean of their own ratios is biased by noise. Its arrays have
the axes (n_datasets, n_sets), after an axis of items if they have one.
"""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import replace
from itertools import compress
from typing import NamedTuple

import numpy as np

from bayespcm.data.labels import Labels
from bayespcm.data.study import Study
from bayespcm.models.base import Model, conditions_of, formula_of
from bayespcm.models.component import EACH
from bayespcm.models.formula import Components
from bayespcm.populations.moments import SubjectMoments
from bayespcm.populations.people import person_weights, plain_means

COMMON = "common"
# Components span a matrix if they leave less than this part of its squared size.
_SPANNED = 1e-4
# A subject whose total is further than this factor from the median may be in other units.
_ORDINARY = 4.0


class SubjectWeights(NamedTuple):
    """Arrays of subjects by sets of channels by components."""

    labels: Labels
    values: np.ndarray  # NaN where the subject's design cannot separate the component
    alone: np.ndarray  # the weight if the component were the only one
    # These two are subjects by components.
    inflation: np.ndarray  # the factor by which the others raise its variance
    signal: np.ndarray  # the signal that a weight of 1 makes


class Regressors(NamedTuple):
    """What a model's weights are the coefficients of."""

    components: Components
    kept: np.ndarray  # (K,) bool: the conditions that the model is about
    covariances: Labels = ()  # the terms that are no variance's own, whose weights are not shown
    # If r is to be inferred: its label, and where each item's two variances and covariance stand.
    r: Hashable = None
    triples: np.ndarray = np.empty((0, 3), dtype=int)

    @classmethod
    def of(cls, model: Model, moments: SubjectMoments) -> "Regressors | None":
        """Return those of a model whose variances each weigh a matrix of their own."""
        study, picked = moments.study, conditions_of(model, moments.study)
        kept = np.array([label in picked for label in study.conditions])
        formula = formula_of(model, study if kept.all() else replace(study, conditions=picked))
        if (components := formula.components) is not None:
            return cls(with_background(components, moments), kept)
        if (terms := formula.terms) is None or terms.signed.any():
            return None
        place, moments, labels = np.eye(len(kept))[kept], moments.among(kept), terms.labels
        matrices = list((place.T @ terms.matrices @ place).swapaxes(0, 1))
        found = dict(zip(compress(labels, terms.variances), matrices, strict=False))
        covariances = {("covariance", i): G for i, G in enumerate(matrices[len(found) :])}
        twins = {labels[k]: found[labels[k]] for k in terms.twins or ()}
        if twins and np.isnan(regress(twins, moments).values).all():
            found[COMMON] = np.add(*map(found.pop, twins))  # fixed run effects leave their sum
        components = with_background(found | covariances, moments)
        if (r := terms.single_correlation) is None:
            return cls(components, kept, tuple(covariances))
        order, pairs = list(components), zip(terms.mixed, covariances, strict=True)
        triples = [[labels[i], labels[j], own] for (_, (i, j), _), own in pairs]
        places = np.array([list(map(order.index, triple)) for triple in triples])
        return cls(components, kept, tuple(covariances), labels[r], places)

    @classmethod
    def by_name(
        cls, models: Mapping[str, Model], moments: SubjectMoments
    ) -> dict[str, "Regressors"]:
        """Return those of the signal, under "", and then of each model that has weights.

        The signal's first weight says whether the conditions differ at all.
        """
        size = moments.G.shape[-1]
        signal = cls(with_background({"signal": np.eye(size)[None]}, moments), np.ones(size, bool))
        return {"": signal} | {k: own for k, m in models.items() if (own := cls.of(m, moments))}

    def weights(self, moments: SubjectMoments) -> SubjectWeights:
        """Return each subject's weights."""
        return regress(self.components, moments.among(self.kept))


def is_sum(model: Model, study: Study) -> bool:
    """Say whether a model is a weighted sum of matrices over all the conditions."""
    whole = conditions_of(model, study) == study.conditions
    return whole and formula_of(model, study).components is not None


def with_background(components: Components, moments: SubjectMoments) -> Components:
    """Add the identity, and the pattern that all conditions share where the design measures it.

    Nearly all real data hold both, and a component that resembles either would take its credit.
    Neither is added if the components span it.
    """
    size = moments.G.shape[-1]
    background = np.ones((1, size, size)), np.eye(size)[None]
    return completed(components, background, lambda each: moments.gram(stacked(each)))


def completed(components: Components, background: tuple, gram_of: Callable) -> Components:
    """Do that for any form of matrices, given each subject's inner products of a list of them."""
    found = dict(components)
    for label, G in zip((COMMON, EACH), background, strict=True):
        inverse, separable = pseudoinverse(gram := gram_of([*found.values(), G]))
        if (separable[:, -1] & (inverse[:, -1, -1] * gram[:, -1, -1] < 1 / _SPANNED)).any():
            while label in found:
                label += "_"
            found[label] = G
    return found


def regress(components: Components, moments: SubjectMoments) -> SubjectWeights:
    """Return the least-squares weights, which may be negative.

    Contrasts count by their precision in the design. A metric from a subject's own residuals would
    be more efficient, but is correlated with the errors of Ĝ, and gives false findings.
    """
    count, flat = len(components), moments.G.reshape(*moments.G.shape[:2], -1)
    gram, pull = np.empty((len(flat), count, count)), np.empty((*flat.shape[:2], count))
    signal, A = np.empty((len(flat), count)), moments.precision
    for rows, seen, shared in moments.weighted(stacked(list(components.values()))):
        signal[rows] = seen[:, :: moments.G.shape[-1] + 1].sum(axis=1)
        gram[rows], pull[rows] = shared, (flat if len(rows) == len(flat) else flat[rows]) @ seen.T
    inverse, separable = pseudoinverse(gram)
    sizes, values = np.einsum("shh->sh", gram)[:, None], pull @ inverse
    # Data without noise leave rounding error, which must not pass for a consistent weight.
    values[np.abs(values) * np.sqrt(sizes) < 1e-11 * moments.total[..., None]] = 0.0
    return SubjectWeights(
        tuple(components),
        np.where(separable[:, None], values, np.nan),
        pull / np.where(sizes > 0, sizes, np.nan),
        np.einsum("shh->sh", inverse) * sizes[:, 0],
        signal / np.square(A.matrices).sum(axis=(1, 2)).clip(1e-300)[A.of, None],
    )


def readouts(components: Components, moments: SubjectMoments) -> np.ndarray:
    """Return each subject's (K, K) matrices L, whose ``tr(L Ĝ)`` are the weights of `regress`."""
    found = np.empty((len(moments.G), len(components), moments.G[0, 0].size))
    for rows, seen, gram in moments.weighted(stacked(list(components.values()))):
        (inverse,), (separable,) = pseudoinverse(gram[None])
        found[rows] = np.where(separable[:, None], inverse @ seen, np.nan)
    return found.reshape(*found.shape[:2], *moments.G.shape[2:])


def stacked(matrices: list[np.ndarray]) -> np.ndarray:
    """Join (1 or n_subjects, K, K) matrices along a new second axis."""
    return np.stack(np.broadcast_arrays(*matrices), axis=1)


def pseudoinverse(gram: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return pseudoinverses, and which coefficients they determine."""
    sizes = np.sqrt(np.einsum("shh->sh", gram))
    scaling = np.divide(1, sizes, out=np.zeros_like(sizes), where=sizes > 0)
    values, vectors = np.linalg.eigh(gram * scaling[:, :, None] * scaling[:, None, :])
    kept = (values > 1e-11)[:, None, :]
    scaled = vectors * scaling[:, :, None]
    inverse = scaled / np.where(kept, values[:, None, :], np.inf) @ scaled.mT
    return inverse, (vectors**2 * kept).sum(axis=2) > 1 - 1e-8


def tested_scale(total: np.ndarray, n_people: int) -> np.ndarray:
    """Return what weights are divided by for their tests, so that subjects' scales add no spread.

    A ratio has a slight bias, which a root keeps from outgrowing the error in a large study. What
    lies beyond the ordinary range of the (n_subjects, n_sets) totals is divided out in any study.
    """
    if n_people <= 25:
        return total
    middle = np.median(total, axis=0)
    ordinary = total.clip(middle / _ORDINARY, middle * _ORDINARY)
    return total / ordinary * ordinary ** np.sqrt(25 / n_people)


# A group's signal is too uncertain to divide by if its relative standard error is above this.
_UNCERTAIN = 0.35


class Correlated(NamedTuple):
    """What each dataset adds to the answers about r. NaN where the data cannot tell."""

    own: np.ndarray  # the plain ratio, which noise biases
    parts: np.ndarray  # their mean over people is r
    compared: np.ndarray  # the same, if every group has signal enough for effects on r
    covariance: np.ndarray
    unshared: np.ndarray  # has the mean 0 if r is 1 or -1 in everyone, and otherwise above it


def correlated(
    triples: np.ndarray, errors: np.ndarray, predictors: np.ndarray, person: np.ndarray
) -> Correlated:
    """Infer r from u, v and c, as (3, n_items, ...), and their (3, 3, n_items, ...) errors."""
    triples = np.where(np.isnan(triples).any(axis=(0, 1)), np.nan, triples)
    u, v, c = triples
    own = c.sum(axis=0) / np.sqrt(np.where((u > 0) & (v > 0), u * v, np.nan)).sum(axis=0)
    columns = np.array([u.sum(axis=0), v.sum(axis=0), *u, *v])
    means = plain_means(np.hstack(list(columns)), person)
    mean, lower = (x.reshape(len(columns), -1) for x in (means.mean, means.interval(0.99)[0]))
    shown = (lower[:2] > 0).all(axis=0) & (mean[2:] > 0).all(axis=0)
    mean = np.where(shown, mean, np.nan)

    groups = _Groups(predictors, person, np.isfinite(u[0, :, 0]))
    (U, sure_u), (V, sure_v) = (groups.relative(columns[k] / mean[k]) for k in range(2))
    sure = sure_u & sure_v
    balance = np.sqrt(mean[2 + len(u) :] / mean[2 : 2 + len(u)])[:, None]
    size = _sizes(u, v, errors, balance * np.where(sure, np.sqrt(V / U), 1)).sum(axis=0)
    typical = groups.mean(size)
    relative, sure_size = groups.relative(size / np.where(typical > 0, typical, np.nan))
    sure &= sure_size
    expected = np.where(typical > 0, typical, np.nan) * np.where(sure, relative, 1)
    parts = groups.ratio_parts(c.sum(axis=0) / expected, size / expected, sure)
    compared = np.where(sure, parts, np.nan)
    return Correlated(own.clip(-1, 1), parts, compared, c.sum(axis=0), _unshared(triples, errors))


def ratio_of_means(
    above: np.ndarray, below: np.ndarray, predictors: np.ndarray, person: np.ndarray
) -> np.ndarray:
    """Return values whose regression on the predictors is the ratio of two measures' means.

    Each group has its own denominator. Where one is too uncertain for that, the values are NaN.
    """
    if not (known := np.isfinite(above[:, 0] + below[:, 0])).any():
        return above + below
    groups = _Groups(predictors, person, known)
    typical = np.where((typical := groups.mean(below)) > 0, typical, np.nan)
    relative, sure = groups.relative(below / typical)
    expected = typical * np.where(sure, relative, np.nan)
    return groups.ratio_parts(above / expected, below / expected, sure)


def _sizes(u: np.ndarray, v: np.ndarray, errors: np.ndarray, balance: np.ndarray) -> np.ndarray:
    """Estimate ``√(u v)`` so that noise cancels in its mean. `balance` is a typical ``√(v / u)``.

    It equals ``√(s² − d²)``, with the mean s and half the difference d of the balanced variances.
    s is unbiased, and so is d² once its error variance is taken off. Where s is little more than
    its own error the root would be biased, and d counts for less.
    """
    s, d = (u * balance + v / balance) / 2, (u * balance - v / balance) / 2
    apart, shared = (errors[0, 0] * balance**2 + errors[1, 1] / balance**2) / 4, errors[0, 1] / 2
    uneven = np.nan_to_num(d**2 - (apart - shared))
    square = np.maximum(s, 0) ** 2 + 2 * _typical(apart + shared)
    return s - np.sqrt(square) + np.sqrt(np.maximum(square - uneven, 0))


def _unshared(triples: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """Return the unbiased ``u v − c²``, relative to the dataset's own size."""
    u, v, c = triples
    found = (u * v - c**2 - errors[0, 1] + errors[2, 2]).sum(axis=0)
    # Dividing by sizes that are mostly noise would cost power, so small ones are raised well.
    sizes = [np.maximum(x, 0) ** 2 + 30 * _typical(errors[k, k]) for k, x in enumerate((u, v))]
    size = np.sqrt(sizes[0] * sizes[1]).sum(axis=0)
    # Data without noise leave rounding error, which must not pass for a consistent gap.
    return np.where(np.abs(found) < 1e-9 * size, 0, found) / np.where(size > 0, size, 1)


def _typical(variances: np.ndarray) -> np.ndarray:
    """Average error variances over the datasets, since each one's own estimate is noisy."""
    known = np.isfinite(variances)
    sums = np.where(known, variances, 0).sum(axis=-2, keepdims=True)
    return np.maximum(sums, 0) / np.maximum(known.sum(axis=-2, keepdims=True), 1)


class _Groups:
    """Regressions on the predictors, in which the people who have values count equally."""

    def __init__(self, predictors: np.ndarray, person: np.ndarray, known: np.ndarray) -> None:
        self._known, self._weights = known[:, None], np.zeros(len(known))
        self._weights[known] = person_weights(person[known])
        # Columns that are orthonormal under those weights, of which the first is constant.
        X = predictors - self._weights @ predictors
        X = X / np.abs(X).max(axis=0).clip(1e-300)
        values, vectors = np.linalg.eigh(X.T * self._weights @ X)
        kept = values > 1e-12
        self._X = np.c_[np.ones(len(X)), X @ vectors[:, kept] / np.sqrt(values[kept])]

    def mean(self, values: np.ndarray) -> np.ndarray:
        return self._weights @ np.where(self._known, values, 0)

    def relative(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Fit values with the mean 1 by a positive curve, and say in which sets it is precise."""
        X, logs = self._X, np.zeros(values.shape)
        if X.shape[1] == 1:
            return np.exp(logs), np.ones(values.shape[1], dtype=bool)
        values, solver = np.nan_to_num(values, nan=1.0), X.T * self._weights
        for _ in range(30):
            misfit = values * np.exp(-logs) - 1
            step = X @ (solver @ misfit)
            largest = np.abs(step).max(axis=0)
            logs = (logs + step / np.maximum(largest, 1)).clip(-20, 20)
            if largest.max() < 1e-8:
                break
        spread = np.einsum("ps,qs,st->tpq", solver, solver, misfit**2)
        errors = np.einsum("sp,tpq,sq->st", X, spread, X).max(axis=0)
        return np.exp(logs), (largest < 1e-3) & (errors < _UNCERTAIN**2)

    def ratio_parts(self, above: np.ndarray, below: np.ndarray, sure: np.ndarray) -> np.ndarray:
        """Return each dataset's fitted ratio plus its error, so that their regression is that fit.

        Both arrays are relative to the fitted `below`. Where that is not `sure`, one ratio is
        fitted.
        """
        X, solver = self._X, self._X.T * self._weights
        ratio = np.tile(self.mean(above) / self.mean(below), (len(X), 1))
        if X.shape[1] > 1 and (sets := sure & np.isfinite(ratio[0])).any():
            a, b = (np.nan_to_num(each[:, sets]) for each in (above, below))
            matrices = np.einsum("ps,st,sq->tpq", solver, b, X)
            ratio[:, sets] = X @ (np.linalg.pinv(matrices) @ (solver @ a).T[..., None])[..., 0].T
        return ratio + above - ratio * below
