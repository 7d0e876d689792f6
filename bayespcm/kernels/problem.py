"""The arrays that describe a batch of optimisation problems.

A problem joins one or more subjects. Its vector x holds the shared parameters, then each
subject's private ones. A *link* turns a parameter into its *value*, and each coefficient of the
covariance (see `likelihood.information`) is a product of values. That covers weights, scales,
correlations and Cholesky factors alike, so one compiled objective serves every model.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import erf, erfinv

# Links. An amplitude is the root of a variance, so under ROOT_EXP x is the log variance. Under ERF
# a standard normal x gives a uniform correlation. A LINEARISED parameter acts through terms that
# are renewed at each point, so the kernels see it as a displacement of 0 from there.
IDENTITY, ROOT_EXP, SQUARE, SINE, ERF, SINH, LINEARISED = range(7)

_FORWARD_AND_INVERSE: dict[int, tuple[Callable, Callable]] = {
    ROOT_EXP: (lambda x: np.exp(x / 2), lambda value: np.log(np.square(value))),
    SQUARE: (np.square, lambda value: np.sqrt(np.abs(value))),
    SINE: (np.sin, np.arcsin),
    ERF: (lambda x: erf(x / math.sqrt(2)), lambda value: math.sqrt(2) * erfinv(value)),
    SINH: (np.sinh, np.arcsinh),
}


class Problem(NamedTuple):
    """A batch of problems of equal shape. "Local" means shared parameters, then one subject's."""

    B: np.ndarray  # (n_subjects, r, r); with rss, n and P, as in `Statistics`
    rss: np.ndarray
    n: np.ndarray
    P: np.ndarray
    terms: np.ndarray  # (n_subjects, n_terms, r, r)
    loadings: np.ndarray  # (n_subjects, r, d)
    members: np.ndarray  # (n_problems, n_members): the subjects of each problem
    links: np.ndarray  # (n_local,)
    factors: np.ndarray  # (n_coefficients, n_slots): the local values to multiply, then -1s
    n_shared: int
    balanced: int  # the private parameter whose sum over members stays as it starts, or -1
    held: np.ndarray  # (n_problems, n_x): true where x stays as it starts
    prior_mean: np.ndarray  # (n_problems, n_x)
    prior_precision: np.ndarray  # (n_problems, n_x); 0 is flat
    shape_rank: np.ndarray  # (n_problems,): the size of a free G under its prior, or 0

    def seconds(self, order: int) -> float:
        """Roughly how long one evaluation takes as Python, apart from its linear algebra."""
        count, slots = self.factors.shape
        entries = count * (slots + (order > 0) * (count + len(self.links)) * slots / 2)
        return self.members.shape[1] * (1e-4 + 4e-6 * entries)

    @property
    def n_free(self) -> np.ndarray:
        """The number of parameters that each problem fits."""
        return (~self.held).sum(axis=1) - (self.balanced >= 0)

    def take(self, rows: np.ndarray) -> "Problem":
        """Return the batch of the given problems."""
        names = ("members", "held", "prior_mean", "prior_precision", "shape_rank")
        return self._replace(**{name: getattr(self, name)[rows] for name in names})


class Slopes(NamedTuple):
    """The objective at one point. Its information matrix is an arrowhead, stored in two parts."""

    value: float
    loglik: np.ndarray  # (n_members,), without constants
    gradient: np.ndarray  # (n_x,)
    shared: np.ndarray  # (n_shared, n_shared)
    private: np.ndarray  # (n_members, n_private, n_local): the rows of the private parameters


def to_values(links: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Apply the links along the last axis. Here a LINEARISED parameter is its own value."""
    return _apply(0, links, x)


def from_values(links: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Invert the links along the last axis."""
    with np.errstate(divide="ignore"):
        return _apply(1, links, values)


def _apply(direction: int, links: np.ndarray, given: np.ndarray) -> np.ndarray:
    result = given.copy()
    for kind in _FORWARD_AND_INVERSE.keys() & links.tolist():
        result[..., links == kind] = _FORWARD_AND_INVERSE[kind][direction](
            given[..., links == kind]
        )
    return result
