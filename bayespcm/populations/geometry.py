"""What does not depend on the strength of the patterns: each component's part of the whole.

Each answer is a ratio of means over people. It is turned into a value per dataset, whose mean is
that ratio and whose spread gives its error. Arrays have the axes (dataset, column, component). The
columns after the first, if there are any, each leave out some of the stimuli.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from bayespcm.data.labels import Labels
from bayespcm.populations.people import person_means, person_weights
from bayespcm.populations.weights import COMMON, pseudoinverse, ratio_of_means


class ModelWeights(NamedTuple):
    """One model's components, with each dataset's weights relative to its total."""

    labels: Labels
    weights: np.ndarray
    given: np.ndarray  # the same before any prewhitening
    sizes: np.ndarray  # the signal that a weight of 1 makes
    gram: np.ndarray  # (n_columns, H, H): their inner products, in which all entries count alike


class Geometry(NamedTuple):
    """Arrays of datasets by columns, by (model, component)."""

    fractions: dict[tuple, np.ndarray]
    compared: dict[tuple, np.ndarray]  # the same, for effects
    roots: dict[tuple, np.ndarray]  # of the unique shares; the identity's own share comes first
    strength: np.ndarray  # the signal, in the units that the data were given in

    @classmethod
    def of(
        cls,
        models: Mapping[str, ModelWeights],
        norm: np.ndarray,
        strength: np.ndarray,
        predictors: np.ndarray,
        person: np.ndarray,
    ) -> "Geometry":
        """`norm` is each dataset's product with the others' G. The model "" is the signal's."""
        found, signal = cls({}, {}, {}, strength), models[""]
        for name, own in models.items():
            keys = [(name, label) for label in own.labels]
            found.roots.update(
                zip(keys[: None if name else 1], _roots(own, norm, person), strict=False)
            )
            if name:
                plain = _fractions(own, own.weights, signal.weights, predictors[:, :0], person)
                found.fractions.update(zip(keys, plain, strict=True))
                if predictors.size:
                    plain = _fractions(own, own.given, signal.given, predictors, person)
                found.compared.update(zip(keys, plain, strict=True))
        return found


def of_others(values: np.ndarray, person: np.ndarray) -> np.ndarray:
    """Return for each dataset the mean of the other people's values; for one person, their own."""
    means = person_means(person) @ values.reshape(len(values), -1)
    others = means if len(means) == 1 else (means.sum(axis=0) - means) / (len(means) - 1)
    return others[person].reshape(values.shape)


def _fractions(
    own: ModelWeights,
    weights: np.ndarray,
    signal: np.ndarray,
    predictors: np.ndarray,
    person: np.ndarray,
) -> list[np.ndarray]:
    # What all conditions share is no part of the signal.
    parts, counted = weights * own.sizes, np.array([label != COMMON for label in own.labels])
    whole = parts[..., counted].sum(axis=2)
    whole = np.where(np.isnan(whole), signal[..., 0], whole)
    each = np.moveaxis(np.where(counted, parts, np.nan), 2, 0)
    return [ratio_of_means(part, whole, predictors, person) for part in each]


def _roots(own: ModelWeights, norm: np.ndarray, person: np.ndarray) -> np.ndarray:
    """Return the length of what each component alone adds to the fit, over that of all G."""
    inverse, separable = pseudoinverse(own.gram)
    lengths = np.where(separable, np.einsum("chh->ch", inverse), np.nan) ** -0.5
    votes, weights, count = person_weights(person), np.nan_to_num(own.weights), person.max() + 1
    # The square of a mean weight holds some variance between people, so the whole gets that too.
    gaps = weights - np.tensordot(votes, weights, 1)
    spread = votes @ np.einsum("sch,chk,sck->sc", gaps, own.gram, gaps) / max(count - 1, 1)
    whole = np.where((whole := votes @ norm + spread) > 0, whole, np.nan)[:, None]
    each = own.weights * lengths / np.sqrt(whole)
    mean = np.tensordot(votes, np.nan_to_num(each), 1)
    return np.moveaxis(each - mean * (norm - votes @ norm)[..., None] / whole, 2, 0)
