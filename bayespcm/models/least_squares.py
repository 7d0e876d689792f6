"""A model's G fitted by least squares to any linear summary of it, such as its distances."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import least_squares, nnls

from bayespcm.models.formula import Formula
from bayespcm.models.terms import anchored
from bayespcm.support.messages import warn_once

_TOLERANCE, _MOST_EVALUATIONS = 1e-12, 2000
# Losses are of targets of length 1 at most. Two that differ by less are the same.
_SAME_LOSS = 1e-9


class View(NamedTuple):
    """Subjects whose data show G in the same way."""

    subjects: np.ndarray
    features: Callable[[np.ndarray], np.ndarray]  # linear, from (n, K, K) to (n, n_features)
    row: int = 0  # which of the model's matrices is theirs, if those differ by subject


class BestValues(NamedTuple):
    """A fitted model, whose prediction is that of the formula's `values` times `scale`."""

    values: np.ndarray
    converged: bool = True
    scale: float = 1.0


class LeastSquaresFitter:
    """Minimises ``Σ_s w_s |size · y_s − features_s(scale · G)|²``, for weights of sum 1.

    A sum of terms is fitted in the few dimensions that their features span. Where the parameters
    cannot scale G, the best scale has a closed form, and is taken at every step.

    Parameters
    ----------
    formula : Formula
    y : (n_subjects, n_features) array
        Their mean should be of length 1 or somewhat less, since the tolerances take it so.
    views : sequence of View
    size : callable
        Gives the size, from the weights.
    rescale : bool
        Whether to fit a scale also to terms whose held parameters would otherwise set it.
    """

    def __init__(
        self,
        formula: Formula,
        y: np.ndarray,
        views: Sequence[View],
        size: Callable[[np.ndarray], float] = lambda weights: 1.0,
        rescale: bool = False,
    ) -> None:
        self.formula, self.views, self._terms = formula, views, formula.terms
        self._view_of, self._y = np.empty(len(y), dtype=int), y
        for g, view in enumerate(views):
            self._view_of[view.subjects] = g
        self._in_view = self._view_of == np.arange(len(views))[:, None]
        terms, self._size = self._terms, size
        self._scaled = terms is None or (rescale and not terms.scales_freely)
        if terms is not None:
            factors = [np.linalg.qr(view.features(terms.matrices[view.row]).T) for view in views]
            self.designs = np.array([R for _, R in factors])  # (n_views, d, n_terms)
            self._y = np.empty((len(y), self.designs.shape[1]))
            for view, (Q, _) in zip(views, factors, strict=True):
                self._y[view.subjects] = y[view.subjects] @ Q

    def solve(self, weights: np.ndarray, start: np.ndarray | None = None) -> BestValues:
        """Fit the subjects with these weights, from the given values or from several."""
        roots, target = np.ones((1, 1)), weights @ self._y
        if len(self.views) > 1:
            shares = self._in_view * weights
            roots = np.sqrt(shares.sum(axis=1, keepdims=True))
            target = (shares @ self._y / np.where(roots > 0, roots, 1)).ravel()
        terms, free, roots = (
            self._terms,
            self.formula.fitted,
            roots[..., None] / self._size(weights),
        )
        values, units = self.formula.start.copy(), np.ones(len(free))
        if terms is not None:
            A = (roots * self.designs).reshape(len(target), self.designs.shape[2])
            if terms.is_sum and not self._scaled:
                return BestValues(
                    np.sqrt(_non_negative(A, target, values**2, free & self._visible))
                )
            # In these units a value of 1 makes its own term as long as the target, or a held term.
            units[terms.sized] = _column_lengths(A[:, : terms.sized.sum()]) ** -0.5
            if self._scaled:
                units[terms.sized] *= np.abs(values / units)[terms.sized].max(initial=0) or 1

        def predicted(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            values[free] = x * units[free]
            if terms is not None:
                slopes = terms.slopes(values)[:, free] * units[free]
                return A @ terms.coefficients(values), A @ slopes
            found = np.concatenate(roots * self.tangents(values))
            return found[:, 0], found[:, 1:]

        def misfit(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            found, slopes = predicted(x)
            if not self._scaled:
                return found - target, slopes
            direction = found / (length := np.linalg.norm(found) or 1.0)
            aim = target / np.linalg.norm(target)
            return direction - aim, (slopes - np.outer(direction, direction @ slopes)) / length

        starts = self._starts() if start is None else [(start / units)[free]]
        x, converged = starts[0], True
        if free.any() and (target.any() or not self._scaled):
            fits = [_minimise(misfit, each, self.formula.bounds[:, free]) for each in starts]
            least = min(fit.cost for fit in fits)
            best = next(fit for fit in fits if fit.cost <= least + _SAME_LOSS)
            x, converged = best.x, best.success
        found = predicted(x)[0]
        scale = max(found @ target, 0) / (found @ found or 1.0) if self._scaled else 1.0
        return BestValues(values, converged, scale)

    def G(self, solution: BestValues, s: int) -> np.ndarray:
        """Return the G that is predicted for subject s."""
        G = self.formula.G(solution.values[None])
        return solution.scale * G[self.views[self._view_of[s]].row]

    def cosine(self, solution: BestValues, s: int) -> float:
        """Return the cosine between a subject's y, of length 1, and its prediction."""
        g = self._view_of[s]
        if self._terms is None:
            found = self.views[g].features(self.G(solution, s)[None])[0]
        else:
            terms, values = self._terms, solution.values
            found = self.designs[g] @ (values**2 if terms.convex else terms.coefficients(values))
        return float(found @ self._y[s] / (np.linalg.norm(found) or 1.0))

    def tangents(self, values: np.ndarray) -> np.ndarray:
        """Return each view's (n_features, 1 + n_fitted) prediction at a scale of 1, and slopes."""
        both = self.formula.linearised(values)[:, np.r_[True, self.formula.fitted]]
        return np.array([view.features(both[view.row]).T for view in self.views])

    def reported(self, solution: BestValues) -> BestValues:
        """Return the solution with the parameters as users see them in the place of its values."""
        if (terms := self._terms) is None:
            return self._without_scale(solution)
        params = terms.params(anchored(solution.values, terms.anchors()))
        if (twins := list(terms.twins or ())) and terms.fitted[twins].all():
            params[twins] = params[twins].mean()  # distances show only their sum
        params[self._unidentified] = np.nan
        return solution._replace(values=params)

    @cached_property
    def _visible(self) -> np.ndarray:
        return np.asarray(self.designs.any(axis=(0, 1)))

    @cached_property
    def _unidentified(self) -> list[int]:
        """The correlations that the features cannot give."""
        terms, seen = self._terms, self.designs.mT
        assert terms is not None
        lost = [
            k
            for k in terms.fitted_correlations
            if not terms.identifies(k, terms.powers, seen).all()
        ]
        for k in lost if terms.matrices.shape[-1] == 2 else ():
            r = terms.labels[k]
            warn_once(
                f"Model {terms.model.name!r}: these distances cannot give {r}, so it is NaN. With "
                f"one item, the variances make up for any change in {r}. Take two or more."
            )
        return lost

    def _starts(self) -> list[np.ndarray]:
        """Start from equal parts without correlation, and then with each amplitude reversed."""
        terms, free = self._terms, self.formula.fitted
        if terms is None or not free.any():
            return [self.formula.start[free]]
        start, signs = terms.sized[free] * free.sum() ** -0.5, 1 - 2 * np.eye(free.sum())
        # A correlation that enters only with others could not leave 0.
        start[(terms.powers[terms.powers @ ~terms.sized > 1].any(axis=0) & ~terms.sized)[free]] = (
            0.5
        )
        return [start, *(start * signs[terms.signed[free]])]

    def _without_scale(self, solution: BestValues) -> BestValues:
        """Move the scale into the parameters, if the function can scale itself."""
        values, free = solution.values.copy(), self.formula.fitted
        if not free.any() or solution.scale == 0:
            return solution
        goal = solution.scale * self.tangents(values)[0, :, 0]
        length = np.linalg.norm(goal)

        def misfit(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            values[free] = x
            found = self.tangents(values)[0]
            return (found[:, 0] - goal) / length, found[:, 1:] / length

        fit = _minimise(misfit, values[free], self.formula.bounds[:, free])
        values[free] = fit.x
        return solution if fit.cost > _SAME_LOSS**2 else BestValues(values, solution.converged)


def _non_negative(A: np.ndarray, b: np.ndarray, held: np.ndarray, free: np.ndarray) -> np.ndarray:
    """Return the weights from 0 up that minimise ``|A weights − b|²``."""
    if free.any():
        lengths = _column_lengths(A[:, free])
        held[free] = nnls(A[:, free] / lengths, b - A @ held, maxiter=100 * len(held))[0] / lengths
    return held


def _minimise(misfit: Callable, start: np.ndarray, bounds: np.ndarray) -> Any:
    """Run SciPy's least squares on a function that returns residuals and their Jacobian."""
    last: dict[bytes, tuple] = {}

    def both(x: np.ndarray) -> tuple:
        if (key := x.tobytes()) not in last:
            last.clear()
            last[key] = misfit(x)
        return last[key]

    tolerances = dict.fromkeys(["ftol", "xtol", "gtol"], _TOLERANCE)
    # Steps may probe values that overflow, which the solver takes as a refusal.
    with np.errstate(all="ignore"):
        return least_squares(
            lambda x: both(x)[0],
            start.clip(*bounds),
            lambda x: both(x)[1],
            tuple(bounds),
            max_nfev=_MOST_EVALUATIONS,
            **tolerances,
        )


def _column_lengths(A: np.ndarray) -> np.ndarray:
    lengths = np.linalg.norm(A, axis=0)
    return np.where(lengths > 0, lengths, 1.0)
