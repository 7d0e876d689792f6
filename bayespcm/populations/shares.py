"""The share of the population's reliable G that each model explains.

The share is ``1 − |G − fit|² / |G|²``. Each square is estimated by the mean product of different
people's matrices, in which noise cancels, so a true model scores 1 however noisy the subjects are.
Dirichlet weights on people give the posterior.

Each column b of the right sides has the weights w ≥ 0 that minimise ``w' A w / 2 − b' w``. Only the
set of weights above 0 is wanted. A set is the right one if its own least-squares weights are
positive, and adding any other would not lower the loss.
"""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
from scipy.linalg import orth
from scipy.optimize import nnls

from bayespcm.models.base import Model, conditions_of, formula_of
from bayespcm.models.formula import Formula
from bayespcm.models.least_squares import LeastSquaresFitter, View
from bayespcm.populations.moments import SubjectMoments
from bayespcm.populations.people import person_means, t_factors
from bayespcm.populations.weights import stacked
from bayespcm.support.messages import ConvergenceWarning, warn

_FOLDS = 10
# A set of components gets bases of its own if about so many draws use it. So many sets are kept.
_COMMON, _MOST_KNOWN = 100, 64

# Some subjects, and the (n_entries, n_directions) space in which a model may fit them.
Span = tuple[np.ndarray, np.ndarray]

_GUESSING_STEPS, _EXCHANGES = 15, 4
_VALUES_AT_ONCE = 2**17


class Shares:
    """The models' shares in any set of channels, under equal weights on people and random ones.

    Attributes
    ----------
    partial : list of str
        The models that are about only some of the conditions. Their shares are NaN.
    """

    def __init__(
        self,
        models: Sequence[Model],
        moments: SubjectMoments,
        person: np.ndarray,
        draws: int,
        rng: np.random.Generator,
    ) -> None:
        self._models, self._moments, self._person = models, moments, person
        self._means, study = person_means(person), moments.study
        self.partial = [m.name for m in models if conditions_of(m, study) != study.conditions]
        self._formulas = {
            m.name: formula_of(m, study) for m in models if m.name not in self.partial
        }
        n = self._means.shape[0]
        votes = np.vstack([np.full(n, 1 / n), rng.dirichlet(np.ones(n), draws)])
        # Dirichlet weights take the spread over people as known, and move a mean of pairs less than
        # its error. `parts` are the people's effective weights in such a mean.
        parts = votes * (1 - votes)
        moved = np.square(parts / parts.sum(axis=1, keepdims=True) - 1 / n).sum(axis=1).mean()
        self._widening = np.r_[0, t_factors(np.array(n - 1.0), draws, rng) / np.sqrt(n * moved)]
        self._votes, self._squares = np.ascontiguousarray([votes.T, votes.T**2])
        self._weight = votes[0] @ self._means
        self._sums = {
            name: _Sum(components, moments, self._weight) if components else None
            for name, formula in self._formulas.items()
            if (components := formula.components) is not None
        }

    def __call__(self, G: np.ndarray, total: np.ndarray) -> np.ndarray:
        """Return each model's share and then its draws, from (n_subjects, K, K) matrices.

        They are NaN unless people agree enough for the denominator to be clearly above 0.
        """
        y = (G / total[:, None, None]).reshape(len(G), -1)
        whole = self._products(y)
        if (whole <= 0).mean() > 0.005 or not whole[0] > 0:
            return np.full((len(self._models), len(whole)), np.nan)
        shares = np.array([self._share(model, y, whole) for model in self._models])
        return shares[:, :1] + self._widening * (shares - shares[:, :1])

    def _share(self, model: Model, y: np.ndarray, whole: np.ndarray) -> np.ndarray:
        if model.name in self.partial:
            return np.full(len(whole), np.nan)
        if model.name in self._sums:
            terms = self._sums[model.name]
            return np.zeros(len(whole)) if terms is None else self._of_sum(terms, y) / whole
        if (formula := self._formulas[model.name]).is_ceiling:
            return np.ones(len(whole))
        return self._crossvalidated(formula, y, whole)

    def _products(self, y: np.ndarray, which: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Return ``Σ_{p≠q} u_p u_q y_p·y_q`` for each draw u of the people's weights."""
        y, votes = self._means @ y, self._votes[:, which]
        own = np.vecdot(y, y)
        if len(y) < y.shape[1]:
            return np.einsum("pd,pd->d", (y @ y.T - np.diag(own)) @ votes, votes)
        return np.square(y.T @ votes).sum(axis=0) - own @ self._squares[:, which]

    def _explained(self, y: np.ndarray, bases: list[Span], which: np.ndarray | slice) -> np.ndarray:
        """Return the products that go if each subject's own fit is taken off, for some draws."""
        if len(bases) == 1:
            return self._products(y @ bases[0][1], which)
        residuals = y.copy()
        for rows, basis in bases:
            residuals[rows] -= y[rows] @ basis @ basis.T
        return self._products(y, which) - self._products(residuals, which)

    def _of_sum(self, terms: "_Sum", y: np.ndarray) -> np.ndarray:
        """Use in each draw only the components that get a positive weight."""
        y = y @ terms.basis
        pulls = (self._means @ terms.pull(y)).T @ self._votes
        common, rare, flags = terms.positive_sets(pulls)
        (used, _), *others = sorted(common, key=lambda each: -len(each[1]))
        found = self._explained(y, terms.bases(used), slice(None))
        for used, which in others:
            found[which] = self._explained(y, terms.bases(used), which)
        if len(rare):
            found[rare] = self._explained_by_each(y, terms.spans, flags, self._votes.T[rare])
        return found

    def _explained_by_each(
        self, y: np.ndarray, spans: list[Span], used: np.ndarray, votes: np.ndarray
    ) -> np.ndarray:
        """Return `_explained` for draws with a row each of components in use, and of votes."""
        found, alike, fits = np.zeros(len(used)), len(spans) == 1, []
        for rows, X in spans:
            X = X / np.where(X.any(axis=0), np.linalg.norm(X, axis=0), 1)
            people = np.flatnonzero(self._means[:, rows].sum(axis=1))
            pulls = X.T @ (self._means[:, rows] @ y[rows])[people].T
            fits.append((people, X, X.T @ X + 1e-12 * np.eye(X.shape[1]), pulls))
        y = self._means @ y
        for draws, own in by_size(used, len(y) if alike else y.size // 8):
            u, fitted = votes[draws], np.zeros((len(draws), *y.shape)) if not alike else y
            for people, X, gram, pulls in fits:
                weights = np.linalg.solve(submatrices(gram, own), left := pulls[own])
                if not alike:
                    fitted[:, people] += weights.mT @ X.T[own]
            # With one design, the product of two fits is one's pulls times the other's weights.
            left, right = (left, weights) if alike else ((2 * y - fitted).mT, fitted.mT)
            found[draws] = ((left @ u[..., None]) * (right @ u[..., None])).sum(axis=(1, 2))
            found[draws] -= np.vecdot(np.einsum("dkp,dkp->dp", left, right), u * u)
        return found

    def _crossvalidated(self, formula: Formula, y: np.ndarray, whole: np.ndarray) -> np.ndarray:
        """Score each fold of people by a fit to the others.

        For a sum of components that is the estimate above. The spread is that of the model's
        linear approximation around its fit to everyone.
        """
        weight, size = self._weight, float(np.linalg.norm(self._weight @ y))
        groups = self._moments.projector.groups(np.empty(formula.n_versions))
        views = [View(rows, partial(_seen_through, P), row) for rows, P, row in groups]
        fitter = LeastSquaresFitter(formula, y / size, views, lambda _: size, rescale=True)
        best, missed, total = fitter.solve(weight), 0.0, 0.0
        fits, folds = [best], self._person % _FOLDS
        for fold in np.unique(folds):
            training = weight * (folds != fold)
            fits.append(fit := fitter.solve(training / training.sum(), best.values))
            shares = np.array([training[view.subjects].sum() for view in views])
            fitted = fit.scale * shares @ fitter.tangents(fit.values)[..., 0]
            tested, mean = (weight - training) @ y, training @ y
            missed, total = missed + tested @ (mean - fitted), total + tested @ mean
        if not all(fit.converged for fit in fits):
            warn(
                f"Fitting model {formula.model.name!r} to the population did not converge, so its "
                "share may be too low. Give it better starting values, or fewer parameters.",
                ConvergenceWarning,
            )
        slopes = fitter.tangents(best.values)
        spans = [(view.subjects, _orthonormal(J)) for view, J in zip(views, slopes, strict=True)]
        linear = self._explained(y, spans, slice(None)) / whole
        return 1 - missed / total + linear - linear[0]


def share_summary(shares: np.ndarray, prob: float) -> np.ndarray:
    """Return the estimate and interval of each share, and then of each ordered difference."""
    count = len(shares)
    first, second = np.triu_indices(count, 1)
    rows = np.r_[shares, (shares[first] - shares[second]).round(12)]
    # NumPy sorts several times faster than it finds quantiles.
    ordered = np.sort(rows[:, 1:])
    place = np.array([1 - prob, 1 + prob]) / 2 * (ordered.shape[1] - 1)
    low, high = ordered[:, np.floor(place).astype(int)], ordered[:, np.ceil(place).astype(int)]
    found, gaps = np.c_[rows[:, 0], low + (high - low) * (place % 1)], np.empty((count, count, 3))
    gaps[first, second], gaps[second, first] = found[count:], 0 - found[count:, [0, 2, 1]]
    return np.r_[found[:count], gaps[~np.eye(count, dtype=bool)]]


class _Sum:
    """A sum of components, in the coordinates of an orthonormal `basis` of all that it can fit."""

    def __init__(self, components: dict, moments: SubjectMoments, weight: np.ndarray) -> None:
        matrices, spans = stacked(list(components.values())), []
        matrices /= np.linalg.norm(matrices, axis=(2, 3), keepdims=True).max(axis=0).clip(1e-300)
        for rows, projector, v in moments.projector.groups(matrices):
            X = _seen_through(projector, matrices[v]).T
            spans.append((rows, X * (np.linalg.norm(X, axis=0) > 1e-7)))
        # What lies outside all the spans adds nothing, and is most of a large G.
        self.basis, self._weight = np.linalg.qr(np.hstack([X for _, X in spans]))[0], weight
        self.spans = [(rows, self.basis.T @ X) for rows, X in spans]
        self._gram = np.sum([weight[rows].sum() * X.T @ X for rows, X in self.spans], axis=0)
        self._inverse = np.linalg.pinv(self._gram, hermitian=True)
        self._ridged = self._gram + 1e-12 * np.eye(len(components))
        self._root = np.linalg.cholesky(self._ridged)
        self._known: dict[bytes, tuple[np.ndarray, list[Span]]] = {}

    def pull(self, y: np.ndarray) -> np.ndarray:
        """Return the right sides of the normal equations, as if all had the average design."""
        found = np.empty((len(y), len(self._gram)))
        mean = self._inverse @ sum(self._weight[rows] @ y[rows] @ X for rows, X in self.spans)
        for rows, X in self.spans:
            found[rows] = (y[rows] - X @ mean) @ X + self._gram @ mean
        return found

    def positive_sets(self, pulls: np.ndarray) -> tuple[list[tuple], np.ndarray, np.ndarray]:
        """Find the components that non-negative least squares keeps in each draw.

        Return the common sets, each with its draws; the other draws; and a row of flags for each
        of those. With many components, nearly every draw has a set of its own.
        """
        left, slack = np.arange(pulls.shape[1]), 1e-9 * np.abs(pulls).max()
        common: list[tuple] = []
        while len(left):
            recent = sum(len(draws) for _, draws in common[-3:])
            if len(common) >= 3 and recent < _COMMON < len(left):
                return common, left, many_sets(self._ridged, pulls, slack)
            used = one_set(self._root, pulls[:, 0])
            solved = (self._of_set(used)[0] @ pulls).min(axis=0) >= -slack
            solved[0] = True
            common.append((used, left[solved]))
            left, pulls = left[~solved], pulls[:, ~solved]
        return common, left, pulls.T > 0

    def bases(self, used: np.ndarray) -> list[Span]:
        """Return the subjects' orthonormal bases for some of the components."""
        return self._of_set(used)[1]

    def _of_set(self, used: np.ndarray) -> tuple[np.ndarray, list[Span]]:
        """The matrix takes pulls to the set's weights, and to the loss from adding another."""
        if (found := self._known.get(key := used.tobytes())) is None:
            if len(self._known) >= _MOST_KNOWN:
                self._known.clear()
            solver = np.zeros_like(self._gram)
            solver[np.ix_(used, used)] = np.linalg.inv(self._ridged[np.ix_(used, used)])
            margins = np.where(used[:, None], solver, self._ridged @ solver - np.eye(len(used)))
            found = self._known[key] = (
                margins,
                [(rows, _orthonormal(X[:, used])) for rows, X in self.spans],
            )
        return found


def _seen_through(projector: np.ndarray, G: np.ndarray) -> np.ndarray:
    return (projector @ G @ projector).reshape(len(G), -1)


def _orthonormal(directions: np.ndarray) -> np.ndarray:
    sizes = np.linalg.norm(directions, axis=0)
    kept = directions[:, sizes > 0] / sizes[sizes > 0]
    return orth(kept, rcond=1e-5) if kept.size else kept


def one_set(root: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Return which weights are above 0, given the Cholesky factor of A."""
    return nnls(root.T, np.linalg.solve(root, b))[0] > 0


def many_sets(A: np.ndarray, B: np.ndarray, slack: float) -> np.ndarray:
    """Return the (n_sides, n_weights) flags of the weights above 0, for each column of B.

    The sets are guessed, and those that prove wrong exchange the weights that are at fault. Any
    that are left after a few rounds are solved one by one.
    """
    used, left = _guessed(A, B), np.arange(B.shape[1])
    for _ in range(_EXCHANGES):
        weights, sides = np.zeros((len(left), len(A))), B.T[left]
        for rows, own in by_size(used[left], 1):
            place = rows[:, None], own
            weights[place] = np.linalg.solve(submatrices(A, own), sides[place][..., None])[..., 0]
        wrong = np.where(used[left], weights, weights @ A - sides) < -slack
        used[left] ^= wrong
        if not len(left := left[wrong.any(axis=1)]):
            return used
    root = np.linalg.cholesky(A)
    used[left] = [nnls(root.T, side)[0] > 0 for side in np.linalg.solve(root, B[:, left]).T]
    return used


def by_size(used: np.ndarray, width: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield some rows of flags whose sets have one size, and the (n_rows, size) members of those.

    There are so few rows at a time that each has room for `width` values per member.
    """
    sizes = used.sum(axis=1)
    for size in np.unique(sizes[sizes > 0]):
        rows, step = np.flatnonzero(sizes == size), _VALUES_AT_ONCE // (size * (size + width)) + 1
        for some in np.split(rows, range(step, len(rows), step)):
            yield some, used[some].nonzero()[1].reshape(len(some), size)


def submatrices(A: np.ndarray, members: np.ndarray) -> np.ndarray:
    """Return the rows and columns of A that each set has."""
    return A.take(members[:, :, None] * len(A) + members[:, None])


def _guessed(A: np.ndarray, B: np.ndarray) -> np.ndarray:
    """Take some steps of coordinate descent, from the solution for the mean right side."""
    root = np.linalg.cholesky(A)
    start = nnls(root.T, np.linalg.solve(root, B.mean(axis=1)))[0]
    others = (np.eye(len(A)) - A / A.diagonal()[:, None]).astype(np.float32)
    unit = np.abs(B).max() or 1.0
    sides = (B / unit / A.diagonal()[:, None]).astype(np.float32, order="C")
    weights = np.repeat(start[:, None] / unit, B.shape[1], axis=1).astype(np.float32)
    for _ in range(_GUESSING_STEPS):
        for row, side, weight in zip(others, sides, weights, strict=True):
            np.maximum(side + row @ weights, 0, out=weight)
    return np.ascontiguousarray(weights.T > 0)
