"""What the solvers and the PyMC graph need to know of a model."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from bayespcm.data.labels import Labels
from bayespcm.likelihood.noise import Block, NoiseBlock
from bayespcm.likelihood.subjects import Subjects
from bayespcm.models.base import Model
from bayespcm.models.priors import Priors


@dataclass(frozen=True)
class Setting:
    """What all models of a call share: the subjects' statistics, the pooling and the priors."""

    subjects: Subjects
    pooled: bool
    priors: Priors | None  # None for maximum likelihood
    # Chains cross the low ridges between modes that only a prior makes, so need just one of them.
    for_sampling: bool = False

    def __post_init__(self) -> None:
        if self.pooled:
            self.subjects.study.check_distinct()

    @cached_property
    def without_priors(self) -> "Setting":
        """This setting for a fit by maximum likelihood."""
        return replace(self, priors=None)

    @cached_property
    def noise_block(self) -> NoiseBlock:
        """The parameters of the noise."""
        return NoiseBlock(self.subjects, self.priors)

    @cached_property
    def unit(self) -> np.ndarray:
        """The unit of variances: each subject's residual variance, or their geometric mean."""
        unit = self.subjects.unit
        return np.full(len(unit), np.exp(np.log(unit).mean())) if self.pooled else unit

    def common(self, per_subject: np.ndarray) -> np.ndarray:
        """Return per-subject numbers as they are or, when pooled, their mean in every row."""
        if not self.pooled:
            return per_subject
        return np.repeat(per_subject.mean(axis=0, keepdims=True), len(per_subject), axis=0)

    def size(self, terms: np.ndarray) -> np.ndarray:
        """Return the variance that (n_subjects, n_terms, r, r) terms add to an average contrast."""
        traces = np.einsum("shii,si->sh", terms, self.subjects.spectrum)
        return self.common(traces / self.subjects.statistics.n[:, None])


class MomentEstimate(NamedTuple):
    """A moment estimate to start from: subject s has about ``strength[s]`` times the shared G."""

    members: np.ndarray  # (n_problems, n_members)
    moment: np.ndarray  # (n_subjects, r, r)
    strength: np.ndarray  # (n_subjects,)
    floor: np.ndarray  # (n_problems,): the least variance to start at, since 0 is stationary
    absent: np.ndarray  # (n_problems, n_params): the parameters that are held at 0

    def pool(self, per_subject: np.ndarray) -> np.ndarray:
        """Sum a per-subject array over the members of each problem."""
        return per_subject[self.members].sum(axis=1)


class Form(Block, ABC):
    """The parameterisation of G: how parameter values give the signal's part of the covariance V.

    That part is ``Σ_t c_t terms[t] + E A A' E'``. Each coefficient c_t, and then each entry of the
    factor A of a free model, is a product of values, which `products` lists.

    Methods take values of shape (..., n_subjects, n_params), unless they also take members.

    Attributes
    ----------
    amplitudes : (n_params,) bool array
        The parameters that grow as the root of G.
    private : (n_params,) bool array
        Those that each subject has for itself.
    loadings : (n_subjects, r, d) array
        The matrix E of ``E A A' E'``.
    shape_rank : (n_subjects,) int array
        As in `Problem`.
    unfitted : (n_subjects,) int array
        How many parameters were taken from the data without being fitted.
    """

    # The attributes with a leading axis of subjects that `params` reads.
    per_subject_arrays: tuple[str, ...] = ()
    # Whether other starts can be made up for it.
    restartable = True

    def __init__(self, model: Model, setting: Setting) -> None:
        self.model, self.setting = model, setting
        size, r, _ = setting.subjects.design.shape
        self.terms, self.loadings = np.empty((size, 0, r, r)), np.empty((size, r, 0))
        self.shape_rank, self.unfitted = np.zeros((2, size), dtype=np.int64)

    def declare(self, labels: Labels, n_subjects: int) -> None:
        super().declare(labels, n_subjects)
        own = self.model.per_subject if self.setting.pooled else ()
        self.private = np.array([label in own for label in labels], dtype=bool)
        self.amplitudes = np.zeros(len(labels), dtype=bool)

    @property
    def shares_size(self) -> bool:
        """Whether subjects share something of the size of G, and so each need a scale."""
        return bool((self.amplitudes & ~self.private).any())

    @cached_property
    def scalable(self) -> bool:
        """Whether the parameters can multiply G by any factor."""
        return not np.nan_to_num(self.held[:, self.amplitudes]).any()

    @property
    def convex(self) -> bool:
        """Whether the possible G form a convex set, so that a good fit has no rival."""
        return True

    @property
    def components(self) -> np.ndarray | None:
        """The (1 or n_subjects, n_params, K, K) matrices, if G is their weighted sum."""
        return None

    @abstractmethod
    def start(self, guess: MomentEstimate) -> np.ndarray:
        """Return (n_problems, n_params) values to start from."""

    @abstractmethod
    def G(self, values: np.ndarray) -> np.ndarray:
        """Return each subject's G, in the units of the data."""

    @abstractmethod
    def params(self, values: np.ndarray) -> tuple[Labels, np.ndarray]:
        """Return the labels and per-subject values of the parameters that users see."""

    def variables(self, values: np.ndarray) -> dict[str, tuple]:
        """Return what posteriors report, by name: the values, then any dim with its labels."""
        params = self.params(values)[1]
        with np.errstate(divide="ignore"):
            return self.named(np.log(params, out=params.copy(), where=self.variances), params)

    def named(self, theta: Any, params: Any) -> dict[str, tuple]:
        """Name arrays or tensors: the parameters with variances as logs, and as they are."""
        return {"theta": (theta, ("parameter", self.labels))} if self.labels else {}

    @property
    def variances(self) -> np.ndarray:
        """Which parameters users see as variances."""
        return self.amplitudes

    def mean_params(self, values: np.ndarray, members: np.ndarray) -> np.ndarray:
        """Return the mean of `params` over (n_draws, n_members, n_params) values."""
        own = copy(self)
        for name in self.per_subject_arrays:
            setattr(own, name, getattr(self, name)[members])
        return own.params(values)[1].mean(axis=0)

    def features(self, values: np.ndarray) -> tuple[Labels, np.ndarray] | None:
        """Return labels and matrices M with ``G = M M'``, if the model is made of features."""
        return None

    def rescaled(self, values: np.ndarray, factor: np.ndarray, members: np.ndarray) -> np.ndarray:
        """Multiply the root of G by (n_problems, 1, 1) factors, given the members' values."""
        return values * np.where(self.amplitudes, factor, 1.0)

    def other_starts(self, start: np.ndarray) -> Iterator[np.ndarray]:
        """Yield variants of the starting values that may lead to other maxima."""
        yield from ()

    def closed_form(self) -> tuple[np.ndarray, np.ndarray] | None:
        """Return the best values and noise variances, if no search is needed."""
        return None

    def log_prior_constant(self) -> np.ndarray:
        """Return, per subject, what normalises the part of the prior that is not normal."""
        return np.zeros(len(self.shape_rank))

    def held_out(self) -> "Form":
        """Return the form for held-out subjects, or refuse if others cannot predict them."""
        return self


def noise_not_separate(model: str, subject: object) -> ValueError:
    """Return the error for a model that can imitate the noise."""
    return ValueError(
        f"Model {model!r} cannot be told from noise in subject {subject!r}, because no condition "
        "is measured twice. Give one row per condition and run, not averages over runs."
    )
