"""What the solvers and the PyMC graph need to know of a model."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bayespcm.data.labels import Labels
from bayespcm.fitting.subjects import Subjects
from bayespcm.models.priors import Priors


class Setting(NamedTuple):
    """How a model is being fitted."""

    subjects: Subjects
    pooled: bool
    priors: Priors | None  # None for maximum likelihood

    @property
    def unit(self) -> np.ndarray:
        """The variance that parameters count in: each subject's, or their geometric mean."""
        unit = self.subjects.unit
        return np.full(len(unit), np.exp(np.log(unit).mean())) if self.pooled else unit

    def common(self, per_subject: np.ndarray) -> np.ndarray:
        """Return per-subject numbers as they are or, when pooled, their mean in every row."""
        if not self.pooled:
            return per_subject
        return np.repeat(per_subject.mean(axis=0, keepdims=True), len(per_subject), axis=0)


class Guess(NamedTuple):
    """A moment estimate to start from: subject s has about ``strength[s]`` times the shared G."""

    moment: np.ndarray  # (n_subjects, r, r)
    strength: np.ndarray  # (n_subjects,)
    floor: np.ndarray  # (n_problems,): the least variance to start at, since 0 is stationary
    pool: Callable[[np.ndarray], np.ndarray]  # sums a per-subject array over each problem


class Block:
    """Parameters, and the part of the covariance V that they shape.

    Attributes
    ----------
    labels : tuple
        One per parameter.
    links : (n_params,) int array
    amplitudes : (n_params,) bool array
        The parameters that grow as the root of the variance that the block adds.
    held : (n_subjects, n_params) array
        The values of parameters that are not fitted, and NaN for the others.
    prior_mean, prior_sigma : (n_params,) arrays
        Normal priors on the unlinked parameters; an infinite sigma is flat.
    terms : (n_subjects, n_terms, r, r) array
    products : list of tuple of int
        For each coefficient, the parameters whose values multiply to give it.
    """

    labels: Labels
    links: np.ndarray
    amplitudes: np.ndarray
    held: np.ndarray
    prior_mean: np.ndarray
    prior_sigma: np.ndarray
    terms: np.ndarray
    products: list[tuple[int, ...]]


class Form(Block, ABC):
    """A model's G, as a block. Its products list the terms, then the entries of any factor A.

    Attributes
    ----------
    loadings : (n_subjects, r, d) array
        The matrix E of ``E A A' E'``.
    shape_rank : (n_subjects,) int array
        As in `Problem`.
    """

    def __init__(self, name: str, setting: Setting) -> None:
        self.name, self.setting = name, setting
        size, r, _ = setting.subjects.design.shape
        self.terms, self.loadings = np.empty((size, 0, r, r)), np.empty((size, r, 0))
        self.shape_rank = np.zeros(size, dtype=np.int64)

    @abstractmethod
    def start(self, guess: Guess) -> np.ndarray:
        """Return (n_problems, n_params) values to start from."""

    @abstractmethod
    def G(self, values: np.ndarray) -> np.ndarray:
        """Return each subject's G, in the units of the data, for (n_subjects, n_params) values."""

    @abstractmethod
    def params(self, values: np.ndarray) -> tuple[Labels, np.ndarray]:
        """Return the labels and per-subject values of the parameters that users see."""

    def closed_form(self) -> tuple[np.ndarray, np.ndarray] | None:
        """Return the best values and noise variances, if no search is needed."""
        return None

    def log_prior_constant(self) -> np.ndarray:
        """Return, per subject, what normalises the part of the prior that is not normal."""
        return np.zeros(len(self.shape_rank))

    def check_transfers(self) -> None:
        """Refuse cross-validation if the other subjects cannot determine one subject's G."""
        return
