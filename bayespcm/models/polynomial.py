"""Models whose G is a polynomial in amplitudes and correlations."""

from collections.abc import Hashable
from enum import Enum
from typing import Any, NamedTuple

import numpy as np

from bayespcm.data.labels import Labels
from bayespcm.data.study import Study
from bayespcm.models.base import Model


class Kind(Enum):
    """What a parameter is, and so which value of it enters the polynomial."""

    WEIGHT = "a variance that enters through products with itself; its value is its root"
    DEVIATION = "a variance whose positive root also enters products with others"
    AMPLITUDE = "a signed factor"
    CORRELATION = "a factor between -1 and 1"


class Terms(NamedTuple):
    """``G = Σ_t Π_{k in products[t]} value_k · matrices[t]``.

    Every parameter but a correlation has the term ``(k, k)``, and those terms come first.
    """

    matrices: np.ndarray  # (1 or n_subjects, n_terms, K, K)
    products: list[tuple[int, ...]]


class Polynomial(Model):
    """The base of fixed, component, feature and correlation models."""

    _kinds: tuple[Kind, ...] = ()
    # Two weights to fit as one, where the design cannot tell them apart.
    _twins: tuple[int, int] | None = None

    def _terms(self, study: Study) -> Terms:
        raise TypeError(f"{type(self).__name__} defines no terms. Use one of its subclasses.")

    def _features(self, values: np.ndarray, study: Study) -> tuple[Labels, np.ndarray] | None:
        """Return labels and (n_subjects, K, n_features) matrices M with G = M M', if it has any."""
        return None

    def _value(self, k: int, parameter: float) -> float:
        return np.sqrt(parameter) if self._kinds[k] in (Kind.WEIGHT, Kind.DEVIATION) else parameter

    def _check_value(self, label: Hashable, value: Any) -> None:
        super()._check_value(label, value)
        kind = self._kinds[self.parameters.index(label)]
        if kind is Kind.CORRELATION and abs(value) > 1:
            raise ValueError(f"Model {self.name!r}: {label} is {value}. Give a value from -1 to 1.")
        if kind in (Kind.WEIGHT, Kind.DEVIATION) and value < 0:
            raise ValueError(
                f"Model {self.name!r}: {label!r} is {value}. Give a variance, from 0 up."
            )

    def _second_moment(self, params: Any, study: Study) -> np.ndarray:
        default = np.ones(1) if len(self.parameters) == 1 else None
        values = [self._value(k, x) for k, x in enumerate(self._vector(params, default))]
        return evaluate(self._terms(study), np.array([values]))


def evaluate(terms: Terms, values: np.ndarray) -> np.ndarray:
    """Return G for (..., 1 or n_subjects, n_params) values."""
    *_, count, size, _ = terms.matrices.shape
    weights = np.empty((*values.shape[:-1], 1, count))
    for t, product in enumerate(terms.products):
        weights[..., 0, t] = values[..., product].prod(axis=-1)
    flat = weights @ terms.matrices.reshape(len(terms.matrices), count, size * size)
    return flat.reshape(*flat.shape[:-2], size, size)
