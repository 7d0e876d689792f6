"""What the rest of the package knows of a model: its formula for G, and that formula's block.

A `Formula` is G(θ) for the conditions of one study, in the model's own units. A `SignalBlock`
adds what a fit by the likelihood needs: units that suit the data, links, priors and starts.
Both compute with NumPy arrays and with PyTensor's tensors alike, so G is written only once.
"""

import sys
from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterator
from copy import copy
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np

from bayespcm.data.labels import Labels
from bayespcm.data.study import Study
from bayespcm.likelihood.noise import Block
from bayespcm.likelihood.subjects import Subjects
from bayespcm.support.messages import listed

if TYPE_CHECKING:
    from bayespcm.models.base import Model
    from bayespcm.models.priors import Priors
    from bayespcm.models.terms import TermsFormula

# The kinds of parameter: from 0 up, any real number, and from -1 to 1.
VARIANCE, AMPLITUDE, CORRELATION = KINDS = ("variance", "amplitude", "correlation")

Array = Any  # of NumPy, or a tensor of PyTensor
Components = dict[Hashable, np.ndarray]  # (1 or n_subjects, K, K) matrices by label


def is_tensor(value: object) -> bool:
    """Say whether a value belongs to a PyTensor graph, without importing PyTensor."""
    tensor = sys.modules.get("pytensor.tensor")
    return tensor is not None and isinstance(value, tensor.TensorVariable)


def namespace(values: Array) -> Any:
    """Return the module whose functions take these values."""
    return sys.modules["pytensor.tensor"] if is_tensor(values) else np


class Formula(ABC):
    """One model's G over the conditions of a study.

    Its *values* are the model's parameters, with the root in the place of each variance. They have
    the shape (..., 1 or n_subjects, n_params), or (n_params,).

    Attributes
    ----------
    fitted : (n_params,) bool array
        The parameters that are not held.
    start : (n_params,) array
        The values that are held, and for the others those that the model starts from, or 0.
    terms : TermsFormula or None
        The formula itself, if G is a sum of known matrices with products of values as weights.
    is_ceiling : bool
        Whether G is unconstrained, so that the model gives a noise ceiling and has no weights.
    n_versions : int
        1, or the number of subjects if the model's matrices differ between them.
    """

    terms: "TermsFormula | None" = None
    is_ceiling, n_versions = False, 1

    def __init__(self, model: "Model", study: Study) -> None:
        self.model, self.study, self.labels = model, study, model.parameters
        self.fitted = np.array([label not in model.hold for label in self.labels], dtype=bool)
        self.start = np.zeros(len(self.labels))

    @cached_property
    def bounds(self) -> np.ndarray:
        """The (2, n_params) range of the values."""
        return np.add.outer([-np.inf, np.inf], self.start)

    def G(self, values: Array) -> Array:
        """Return the (..., 1 or n_subjects, K, K) matrices."""
        raise NotImplementedError

    def linearised(self, values: np.ndarray) -> np.ndarray:
        """Return G and then its Jacobian at one row of values: (1 or n_subjects, 1 + n, K, K)."""
        raise NotImplementedError

    @abstractmethod
    def second_moment(self, params: Any) -> Array:
        """Return the (1 or n_subjects, K, K) matrix G, for parameters as users give them."""

    @abstractmethod
    def block(self, subjects: Subjects, pooled: bool, priors: "Priors | None") -> "SignalBlock":
        """Return the parameters of G for a fit to these subjects, each alone or as a group."""

    @property
    def components(self) -> Components | None:
        """If G is a weighted sum, the matrices that have a weight of their own."""
        return None

    @property
    def fingerprint(self) -> Components:
        """Matrices by which this hypothesis can be told from another of the same name."""
        return {}


def parameter_vector(model: "Model", params: Any, default: np.ndarray | None = None) -> Array:
    """Return parameters that were given by label or in order, with the held ones filled in."""
    labels = model.parameters
    given = {} if default is None else dict(zip(labels, default, strict=True))
    given |= model.hold
    if hasattr(params, "keys"):
        given |= dict(params)
    elif is_tensor(params):
        given |= {label: params[k] for k, label in enumerate(labels)}
    elif params is not None:
        mixed = isinstance(params, list | tuple) and any(map(is_tensor, params))
        flat = params if mixed else np.ravel(params)
        given = dict(zip(labels, flat, strict=True)) if len(flat) == len(labels) else {None: 0.0}
    if set(given) != set(labels):
        raise ValueError(
            f"Model {model.name!r} has the parameters {listed(labels)}. "
            "Give a value for each, as a dict or in that order."
        )
    tensors = [value for value in given.values() if is_tensor(value)]
    for label, value in given.items():
        if not is_tensor(value):
            model._check_value(label, value)
    values = [given[label] for label in labels]
    if not tensors:
        return np.array(values, dtype=float)
    xp = namespace(tensors[0])
    return xp.stack([xp.as_tensor(v if is_tensor(v) else np.float64(v)) for v in values])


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


class SignalBlock(Block, ABC):
    """The parameters of G, and how their values give the signal's part of the covariance V.

    That part is ``Σ_t c_t terms[t] + E A A' E'``. Each coefficient c_t, and then each entry of the
    factor A of a free model, is a product of values, which `products` lists.

    Values are free of the units of the data. Methods take them with the shape
    (..., n_subjects, n_params), unless they also take members.

    Attributes
    ----------
    priors : Priors or None
        None stands for maximum likelihood.
    unit : (n_subjects,) array
        The unit of variances: each subject's residual variance or, when pooled, their geometric
        mean.
    amplitudes : (n_params,) bool array
        The parameters that grow as the root of G.
    private : (n_params,) bool array
        Those that each subject has for itself.
    theta_unit : (n_subjects, n_params) array
        What takes a difference in the unlinked parameters to one in the reported ``theta``.
    loadings : (n_subjects, r, d) array
        The matrix E of ``E A A' E'``.
    shape_rank : (n_subjects,) int array
        As in `Problem`.
    unfitted : (n_subjects,) int array
        How many parameters were taken from the data without being fitted.
    """

    # The attributes with a leading axis of subjects that `G` and `params` read.
    per_subject_arrays: tuple[str, ...] = ()
    # Whether other starts can be made up for it.
    restartable = True
    # Whether users get the entries of G, because the parameters mean little.
    reports_entries = False

    def __init__(
        self, formula: Formula, subjects: Subjects, pooled: bool, priors: "Priors | None"
    ) -> None:
        self.formula, self.name = formula, formula.model.name
        self.subjects, self.pooled, self.priors = subjects, pooled, priors
        self.unit = np.exp(self.common(np.log(subjects.unit))) if pooled else subjects.unit
        size, r, _ = subjects.design.shape
        self.terms, self.loadings = np.empty((size, 0, r, r)), np.empty((size, r, 0))
        self.shape_rank, self.unfitted = np.zeros((2, size), dtype=np.int64)

    def declare(self, labels: Labels, n_subjects: int) -> None:
        super().declare(labels, n_subjects)
        own = self.formula.model.per_subject if self.pooled else ()
        self.private = np.array([label in own for label in labels], dtype=bool)
        self.amplitudes, self.theta_unit = np.zeros(len(labels), bool), np.ones(self.held.shape)

    def common(self, per_subject: np.ndarray) -> np.ndarray:
        """Return per-subject numbers as they are or, when pooled, their mean in every row."""
        if not self.pooled:
            return per_subject
        return np.repeat(per_subject.mean(axis=0, keepdims=True), len(per_subject), axis=0)

    def size(self, terms: np.ndarray) -> np.ndarray:
        """Return the variance that (n_subjects, n_terms, r, r) terms add to an average contrast."""
        traces = np.einsum("shii,si->sh", terms, self.subjects.spectrum)
        return self.common(traces / self.subjects.statistics.n[:, None])

    def of_subjects(self, rows: np.ndarray | slice | int) -> Self:
        """Return a block whose `G`, `params` and `variables` take the values of these subjects."""
        own = copy(self)
        for name in self.per_subject_arrays:
            setattr(own, name, getattr(self, name)[rows])
        return own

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
    def G(self, values: Array) -> Array:
        """Return each subject's G, in the units of the data."""

    @abstractmethod
    def params(self, values: np.ndarray) -> tuple[Labels, np.ndarray]:
        """Return the labels and per-subject values of the parameters that users see."""

    def variables(self, values: Array) -> dict[str, tuple]:
        """Return what posteriors report, by name: the values, then any dim with its labels."""
        return {}

    def theta(self, params: Array, variances: np.ndarray) -> dict[str, tuple]:
        """Return the variable ``theta``: the parameters, with the log of each variance above 0."""
        xp = namespace(params)
        logs = xp.log(xp.where(params > 0, params, 1))
        return {"theta": (xp.where(variances, logs, params), ("parameter", self.labels))}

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

    def held_out(self) -> "SignalBlock":
        """Return the block for held-out subjects, or refuse if others cannot predict them."""
        return self

    def noise_not_separate(self, s: int) -> ValueError:
        """Return the error for a model that can imitate the noise of subject s."""
        return ValueError(
            f"Model {self.name!r} cannot be told from noise in subject "
            f"{self.subjects.study.names[s]!r}, because no condition is measured twice. Give one "
            "row per condition and run, not averages over runs."
        )
