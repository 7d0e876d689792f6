"""Each subject's unbiased weights: its crossvalidated G, regressed on a model's components."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from itertools import compress
from typing import NamedTuple

import numpy as np

from bayespcm.data.labels import Labels
from bayespcm.data.study import Study
from bayespcm.models.base import Model, conditions_of, formula_of
from bayespcm.models.formula import Components
from bayespcm.populations.moments import SubjectMoments

EACH, COMMON = "each", "common"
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
    size, found = moments.G.shape[-1], dict(components)
    for label, G in [(COMMON, np.ones((size, size))), (EACH, np.eye(size))]:
        gram = moments.gram(stacked([*found.values(), G[None]]))
        inverse, separable = pseudoinverse(gram)
        if (separable[:, -1] & (inverse[:, -1, -1] * gram[:, -1, -1] < 1 / _SPANNED)).any():
            while label in found:
                label += "_"
            found[label] = G[None]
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
