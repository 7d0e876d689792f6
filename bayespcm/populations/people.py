"""People as a random effect: the mean of a measure and the effects on it, in closed form.

A measure, such as a component's weight, is normal over people with an unknown spread. Under a flat
prior on the mean and on the log of the spread, the mean has a t distribution.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.interpolate import make_interp_spline
from scipy.special import chdtri, logsumexp, softmax, stdtr, stdtrit

# The scale of the Cauchy prior on a mean or an effect, in standard deviations over people.
PRIOR_SCALE = 0.5**0.5
# A change within a person counts this many times as much as a difference between people. So what
# varies within people is estimated within them, and people with a missing session do not blur it.
_WITHIN = 100.0
# Between values of asinh t. A quintic spline through them gives log Bayes factors to 1e-9.
_KNOT_STEP = 0.03


class TTest(NamedTuple):
    """Means with their standard errors: the one t statistic, with its p and its interval."""

    mean: np.ndarray
    se: np.ndarray
    dof: np.ndarray | float

    @classmethod
    def of(cls, values: np.ndarray) -> "TTest":
        """Test each column of (n_people, n_columns) independent values against 0."""
        n = len(values)
        return cls(values.mean(axis=0), values.std(axis=0, ddof=1) / np.sqrt(n), n - 1)

    @property
    def t(self) -> np.ndarray:
        """``mean / se``, which is 0 or infinite where there is no error."""
        with np.errstate(all="ignore"):
            return np.where((self.mean == 0) & (self.se == 0), 0.0, self.mean / self.se)

    def p(self, side: int = 0) -> np.ndarray:
        """Return the p of a mean above 0 (`side` 1), below it (-1), or on either side."""
        return stdtr(self.dof, -side * self.t) if side else 2 * stdtr(self.dof, -np.abs(self.t))

    def interval(self, prob: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the ends of the equal-tailed intervals."""
        reach = self.se * stdtrit(self.dof, (1 + prob) / 2)
        return self.mean - reach, self.mean + reach


class Coefficients(NamedTuple):
    """The t posteriors of the mean and then of each effect, as (1 + n_predictors, n_measures).

    All are NaN where the data leave a coefficient or its error undetermined.
    """

    mean: np.ndarray
    se: np.ndarray
    dof: np.ndarray
    size: np.ndarray  # the number of people whose plain mean would be as precise
    influence: np.ndarray  # (n_people, ...): each person's part in the error, with norm `se`

    @property
    def t(self) -> np.ndarray:
        """The t statistics, which stay finite where people agree exactly."""
        return TTest(*self[:3]).t.clip(-1e6, 1e6)

    def interval(self, prob: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the ends of the equal-tailed intervals."""
        return TTest(*self[:3]).interval(prob)

    def log_bf(self, scale: float = PRIOR_SCALE) -> np.ndarray:
        """Return the log Bayes factors against 0: of a positive mean, and of any effect."""
        return np.array([self.log_bf_of(k, scale) for k in range(len(self.mean))])

    def log_bf_of(self, k: int, scale: float = PRIOR_SCALE) -> np.ndarray:
        """Return row k of `log_bf`."""
        return t_log_bf(self.t[k], self.dof[k], self.size[k], scale, positive=k == 0)

    def with_effects_of(self, other: "Coefficients") -> "Coefficients":
        """Keep the means, and take the effects from a regression of other values."""
        pairs = zip(self, other, strict=True)
        return Coefficients._make(
            np.concatenate([a[..., :1, :], b[..., 1:, :]], axis=-2) for a, b in pairs
        )

    def draws(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Return joint draws, along a new first axis."""
        normal = np.tensordot(rng.normal(size=(count, len(self.influence))), self.influence, 1)
        return self.mean + normal * t_factors(self.dof, count, rng)


def t_factors(dof: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Return factors that turn normal draws into t draws, along a new first axis."""
    distinct, where = np.unique(np.round(dof, 6), return_inverse=True)
    factors = np.sqrt(distinct / chdtri(distinct, rng.uniform(size=(count, 1))))
    return factors[:, where.reshape(np.shape(dof))]


def t_log_bf(
    t: np.ndarray, dof: np.ndarray, size: np.ndarray, scale: float, positive: bool | np.ndarray
) -> np.ndarray:
    """Return the log Bayes factor of ``δ ~ Cauchy(0, scale)`` against 0, from t statistics.

    δ is the mean in standard deviations (Rouder et al., 2009). The Cauchy is a mixture of normals
    with the variance g, for each of which the Bayes factor has a closed form. `positive` keeps
    the half of the prior above 0.
    """
    t, dof, size, positive = np.broadcast_arrays(t, dof, size, positive)
    # With many people the tail of t underflows far below 0, where the Bayes factor hardly changes.
    t, found = np.where(positive & (dof > 30), np.maximum(t, -30), t), np.full(t.shape, np.nan)
    left = np.isfinite(t + dof + size)
    while left.any():
        design = dof[left][0], size[left][0], scale, positive[left][0]
        same = left & (dof == design[0]) & (size == design[1]) & (positive == design[3])
        x, left = np.arcsinh(t[same]), left & ~same
        knots = np.arange(x.min() - 3 * _KNOT_STEP, x.max() + 4 * _KNOT_STEP, _KNOT_STEP)
        if len(knots) < len(x):  # a map or a time course, which repays a table
            table = _mixed_log_bf(np.sinh(knots), *design)
            found[same] = make_interp_spline(knots, table, 5)(x)
        else:
            found[same] = _mixed_log_bf(t[same], *design)
    return found


def _mixed_log_bf(
    t: np.ndarray, dof: float, size: float, scale: float, positive: bool
) -> np.ndarray:
    step = 0.4
    x = np.arange(-5, 45, step)  # ln(g / scale²)
    log_prior = np.log(step / np.sqrt(2 * np.pi)) - x / 2 - np.exp(-x) / 2
    t, wider = t[:, None], 1 + size * scale**2 * np.exp(x)
    misfit = dof + t**2 / wider
    log_bf = -np.log(wider) / 2 - (dof + 1) / 2 * np.log(misfit / (dof + t**2))
    if positive:
        log_bf += np.log(2 * stdtr(dof + 1, t * np.sqrt((1 - 1 / wider) * (dof + 1) / misfit)))
    return logsumexp(log_bf + log_prior, axis=-1)


def person_means(person: np.ndarray) -> sparse.csr_array:
    """Return the (n_people, n_datasets) matrix that averages each person's datasets."""
    codes, counts = np.unique(person, return_inverse=True, return_counts=True)[1:]
    return sparse.csr_array((1 / counts[codes], (codes, np.arange(len(codes)))))


def person_weights(person: np.ndarray) -> np.ndarray:
    """Return each dataset's part in a mean in which all people count equally."""
    counts = np.bincount(person)
    return 1 / (counts[person] * np.count_nonzero(counts))


def over_people(values: np.ndarray, predictors: np.ndarray, person: np.ndarray) -> Coefficients:
    """Regress (n_datasets, n_measures) values on predictors, leaving out those that are NaN.

    Every person counts equally, and the mean is that at the predictors' mean. Groups may differ in
    their spread and sessions may be correlated in any way, since each error is taken from the
    residuals of the people that it rests on (Bell & McCaffrey, 2002). Without predictors, with
    two equal groups and with paired sessions, that gives the exact posterior.
    """
    shape = (1 + predictors.shape[1], values.shape[1])
    found = Coefficients._make(
        [*np.full((4, *shape), np.nan), np.zeros((person.max() + 1, *shape))]
    )
    known, left = np.isfinite(values), np.ones(shape[1], dtype=bool)
    while left.any():
        rows = known[:, left.argmax()]
        same = (known == rows[:, None]).all(axis=0)
        people, columns, left = np.unique(person[rows]), np.flatnonzero(same), left & ~same
        if len(people) > 1:
            part = _regress(values[rows][:, columns], predictors[rows], person[rows])
            for whole, piece in zip(found[:-1], part[:-1], strict=True):
                whole[:, columns] = piece
            found.influence[np.ix_(people, np.arange(shape[0]), columns)] = part.influence
    return found


def steps(predictors: np.ndarray) -> np.ndarray:
    """Return the change that an effect is judged for: between two levels, or else by two SDs."""
    two_levels = np.array([len(set(column)) <= 2 for column in predictors.T], dtype=bool)
    step = np.where(two_levels, np.ptp(predictors, axis=0), 2 * predictors.std(axis=0))
    return np.where(step > 0, step, 1)


def plain_means(values: np.ndarray, person: np.ndarray) -> Coefficients:
    """Return `over_people` without predictors."""
    return over_people(values, np.empty((len(values), 0)), person)


def _regress(values: np.ndarray, predictors: np.ndarray, person: np.ndarray) -> Coefficients:
    means = person_means(person)
    sums = means.astype(bool).astype(float)
    root_mean = means.sqrt()

    def weighted(x: np.ndarray) -> np.ndarray:
        return x - sums.T @ (means @ x) + root_mean.T @ (means @ x) / np.sqrt(_WITHIN)

    step = np.r_[1, steps(predictors)][:, None]
    X = np.c_[np.ones(len(values)), predictors - (means @ predictors).mean(axis=0)] / step.T
    Q, singular, turn = np.linalg.svd(weighted(X), full_matrices=False)
    kept = singular > 1e-9 * singular[0]
    Q, turn = Q[:, kept], turn[kept]
    solver, y = Q / singular[kept] @ turn, weighted(values)  # coefficients = solver.T @ y

    # The squared error is Σ_p (adjusted_p' residual_p)². Its two first moments give the dof.
    adjusted = _undo_leverage(solver, Q, person)
    own, shared = sums @ adjusted**2, _sum_of_outer(sums, adjusted, Q).swapaxes(0, 1)
    lost = (shared**2).sum(axis=2).T
    first = (own - lost).sum(axis=0)
    second = (own * (own - 2 * lost)).sum(axis=0) + ((shared.mT @ shared) ** 2).sum(axis=(1, 2))
    variance = (solver**2).sum(axis=0)
    known = np.isclose((turn**2).sum(axis=0), 1) & (first > 1e-9 * variance)
    first = np.where(known, first, np.nan)
    # A person who is a group alone has no residual, and borrows the spread of the others.
    influence = _sum_of_outer(sums, adjusted * np.sqrt(variance / first), y - Q @ (Q.T @ y))
    plain = weighted(solver)
    pull = (sums @ np.abs(plain) + np.abs(sums @ plain)) / 2
    return Coefficients(
        np.where(known[:, None], solver.T @ y / step, np.nan),
        np.linalg.norm(influence, axis=0) / step,
        (first**2 / second)[:, None],
        1 / np.where(known, (pull**2).sum(axis=0), np.nan)[:, None],
        influence / step,
    )


def _undo_leverage(solver: np.ndarray, Q: np.ndarray, person: np.ndarray) -> np.ndarray:
    """Multiply each person's rows by ``(I − Q_p Q_p')^(−1/2)``, since fitting shrinks residuals."""
    order, adjusted = np.argsort(person, kind="stable"), np.empty_like(solver)
    counts = np.bincount(person)[person[order]]
    for count in np.unique(counts):
        rows = order[counts == count].reshape(-1, count)
        left, vectors = np.linalg.eigh(np.eye(count) - Q[rows] @ Q[rows].mT)
        roots = np.sqrt(np.where(left > 1e-9, left, np.inf))
        adjusted[rows] = vectors / roots[:, None] @ vectors.mT @ solver[rows]
    return adjusted


def _sum_of_outer(sums: sparse.csr_array, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    outer = left[:, :, None] * right[:, None, :]
    return (sums @ outer.reshape(len(outer), -1)).reshape(-1, *outer.shape[1:])


def false_discovery_rate(log_bf: np.ndarray, called: np.ndarray) -> float:
    """Return the expected proportion of the called tests in which there is nothing.

    The part of all tests that hold an effect is learnt from them. Its prior is 0 with probability
    one half, and otherwise uniform. So one finding among hundreds of empty regions is doubted more
    than one among many like it.
    """
    share = np.r_[1e-300, (np.arange(2000) + 0.5) / 2000][:, None]
    each = np.logaddexp(np.log1p(-share), np.log(share) + np.minimum(log_bf, 100))
    posterior = softmax(each.sum(axis=1) + np.log(np.r_[2000, np.ones(2000)]))
    return float((posterior @ np.exp(np.log1p(-share) - each[:, called])).mean())
