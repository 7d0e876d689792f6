"""The earlier recipe for a model of one's own, which is kept working. New ones subclass `Model`."""

from collections.abc import Iterable
from enum import Enum
from typing import NamedTuple

import numpy as np

from bayespcm.data.study import Study
from bayespcm.models.base import Hold, Model
from bayespcm.models.formula import AMPLITUDE, CORRELATION, VARIANCE, Formula


class Kind(Enum):
    """What a parameter is, and so which value of it enters the polynomial."""

    WEIGHT = "a variance that enters through products with itself; its value is its root"
    DEVIATION = "a variance whose positive root also enters products with others"
    AMPLITUDE = "a signed factor"
    CORRELATION = "a factor between -1 and 1"


class Terms(NamedTuple):
    """``G = Σ_t Π_{k in products[t]} value_k · matrices[t]``."""

    matrices: np.ndarray  # (1 or n_subjects, n_terms, K, K)
    products: list[tuple[int, ...]]


class Polynomial(Model):
    """A model that sets `_kinds`, calls `_declare`, and returns its `_terms` for a study."""

    _kinds: tuple[Kind, ...] = ()

    def _declare(self, parameters: Iterable, per_subject: Iterable | str, hold: Hold) -> None:
        names = {Kind.AMPLITUDE: AMPLITUDE, Kind.CORRELATION: CORRELATION}
        kinds = (names.get(kind, VARIANCE) for kind in self._kinds)
        self._describe(dict(zip(parameters, kinds, strict=True)), per_subject, hold)

    def _terms(self, study: Study) -> Terms:
        raise TypeError(f"{type(self).__name__} defines no terms. Use one of its subclasses.")

    def _formula(self, study: Study) -> Formula:
        matrices, products = self._terms(study)
        return self._summed(study, np.asarray(matrices, dtype=float), products)
