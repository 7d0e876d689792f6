"""Least-squares fits of each kind of model to the features of RDMs."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import least_squares, nnls

from bayespcm.data.geometry import pair_distances
from bayespcm.data.labels import Labels
from bayespcm.data.study import Study
from bayespcm.models.component import WeightedSum
from bayespcm.models.nonlinear import Nonlinear
from bayespcm.models.polynomial import Kind, Polynomial, identifies_correlation
from bayespcm.rsa.measures import Measure, unit
from bayespcm.rsa.scoring import Candidate, model_distances
from bayespcm.support.messages import warn_once

_TOLERANCE = 1e-12
_MOST_EVALUATIONS = 2000
# Losses are of targets of length 1 at most. Two that differ by less are the same.
_SAME_LOSS = 1e-9


class TargetDistances(NamedTuple):
    """The data of a fit."""

    vectors: np.ndarray  # (n_subjects, n_pairs)
    directions: np.ndarray  # (n_subjects, n_features), of length 1
    lengths: np.ndarray  # (n_subjects,) of the features
    measure: Measure
    study: Study

    @classmethod
    def of(cls, vectors: np.ndarray, measure: Measure, study: Study) -> "TargetDistances":
        """Compute the features."""
        features = measure.features(vectors)
        return cls(vectors, unit(features), np.linalg.norm(features, axis=1), measure, study)

    def size(self, weights: np.ndarray) -> float:
        """Return the geometric mean length of the weighted subjects, which sets a fit's unit."""
        used = (weights > 0) & (self.lengths > 0)
        if not used.any():
            return 1.0
        return float(np.exp(weights[used] @ np.log(self.lengths[used]) / weights[used].sum()))


class DistanceSolution(NamedTuple):
    """A fitted model, whose prediction is that of `values` times `scale`."""

    values: np.ndarray
    converged: bool = True
    scale: float = 1.0


class Fitter(ABC):
    """Minimises ``Σ_s w_s |size · direction_s − features(prediction)|²``, for weights of sum 1.

    For one subject that is the whitened loss. For several, each counts the same whatever the size
    of its distances, and a model that can scale itself gets the highest mean cosine.
    """

    parameters: Labels = ()

    def __init__(self, targets: TargetDistances) -> None:
        self.targets = targets

    @abstractmethod
    def solve(self, weights: np.ndarray) -> DistanceSolution:
        """Fit the subjects with these weights."""

    @abstractmethod
    def vector(self, solution: DistanceSolution, s: int) -> np.ndarray:
        """Return the distances that are predicted for subject s."""

    def cosine(self, solution: DistanceSolution, s: int) -> float:
        """Return the cosine between the features of subject s and those of its prediction."""
        predicted = self.targets.measure.directions(self.vector(solution, s)[None])[0]
        return float(predicted @ self.targets.directions[s])

    def reported(self, solution: DistanceSolution, weights: np.ndarray) -> DistanceSolution:
        """Return the solution with its values as the model's parameters."""
        return solution


def fitter_for(model: Candidate, targets: TargetDistances) -> Fitter:
    """Return the fitter that suits a model."""
    if isinstance(model, dict):
        return Weights(targets, model.vectors(targets.study)[None], tuple(model), {})
    if isinstance(model, WeightedSum):
        terms = model_distances(model._terms(targets.study).matrices)
        return Weights(targets, terms, model.parameters, model.hold)
    if isinstance(model, Polynomial):
        return Products(targets, model)
    if isinstance(model, Nonlinear):
        return Function(targets, model)
    if model._is_ceiling:
        return Average(targets)
    raise TypeError(f"Model {model.name!r} does not define a G. Use one of Model's subclasses.")


class Average(Fitter):
    """Any distances at all. The best are the mean of the subjects' scaled distances."""

    def __init__(self, targets: TargetDistances) -> None:
        super().__init__(targets)
        self._cosines = targets.directions @ targets.directions.T

    def solve(self, weights: np.ndarray) -> DistanceSolution:
        return DistanceSolution(weights, scale=self.targets.size(weights))

    def vector(self, solution: DistanceSolution, s: int) -> np.ndarray:
        lengths = np.where(self.targets.lengths > 0, self.targets.lengths, np.inf)
        return solution.scale * (solution.values / lengths) @ self.targets.vectors

    def cosine(self, solution: DistanceSolution, s: int) -> float:
        overlaps = self._cosines @ solution.values
        square = solution.values @ overlaps
        return float(overlaps[s] / np.sqrt(square)) if square > 1e-14 else 0.0

    def reported(self, solution: DistanceSolution, weights: np.ndarray) -> DistanceSolution:
        return DistanceSolution(np.empty(0))


class DistanceTerms(Fitter):
    """A sum of known RDMs, fitted in the few dimensions that their features span."""

    def __init__(self, targets: TargetDistances, terms: np.ndarray) -> None:
        super().__init__(targets)
        self._terms, n_subjects = terms, len(targets.vectors)
        factors = [np.linalg.qr(targets.measure.features(each).T) for each in terms]
        self._shared = len(terms) == 1
        self._designs = np.array([R for _, R in factors])
        self._reduced = np.array(
            [targets.directions[s] @ factors[self._row(s)][0] for s in range(n_subjects)]
        )

    @abstractmethod
    def coefficients(self, values: np.ndarray) -> np.ndarray:
        """Return the weight of each term."""

    def vector(self, solution: DistanceSolution, s: int) -> np.ndarray:
        return self.coefficients(solution.values) @ self._terms[self._row(s)]

    def cosine(self, solution: DistanceSolution, s: int) -> float:
        predicted = self._designs[self._row(s)] @ self.coefficients(solution.values)
        return float(unit(predicted) @ self._reduced[s])

    def _row(self, s: int) -> int:
        return 0 if self._shared else s

    def _problem(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return A and b of the loss ``|A coefficients − b|²``, where b is of length 1 at most."""
        size = self.targets.size(weights)
        if self._shared:
            return self._designs[0] / size, weights @ self._reduced
        roots = np.sqrt(weights)[:, None]
        design = np.concatenate(roots[..., None] * self._designs)
        return design / size, (roots * self._reduced).ravel()


class Weights(DistanceTerms):
    """Fixed and component models, whose weights are not negative."""

    def __init__(
        self, targets: TargetDistances, terms: np.ndarray, parameters: Labels, hold: Any
    ) -> None:
        super().__init__(targets, terms)
        self.parameters = parameters
        self._held = np.array([hold.get(label, 0.0) for label in parameters], dtype=float)
        visible = self._designs.any(axis=(0, 1))
        self._free = np.array([label not in hold for label in parameters], dtype=bool) & visible

    @property
    def fitted_terms(self) -> tuple[list, np.ndarray]:
        """The labels of the weights that are fitted, and their terms as the measure sees them."""
        labels = [label for label, free in zip(self.parameters, self._free, strict=True) if free]
        return labels, self._designs.mT[:, self._free]

    def coefficients(self, values: np.ndarray) -> np.ndarray:
        return values

    def solve(self, weights: np.ndarray) -> DistanceSolution:
        (A, b), values = self._problem(weights), self._held.copy()
        if self._free.any():
            lengths = _column_lengths(A[:, self._free])
            most = 100 * len(values)
            found, _ = nnls(A[:, self._free] / lengths, b - A @ self._held, maxiter=most)
            values[self._free] = found / lengths
        return DistanceSolution(values)


class Products(DistanceTerms):
    """Feature and correlation models, whose terms are weighted by products of parameters."""

    def __init__(self, targets: TargetDistances, model: Polynomial) -> None:
        terms = model._terms(targets.study)
        super().__init__(targets, model_distances(terms.matrices))
        self.parameters, self._kinds = model.parameters, model._kinds
        self._model, self._products = model, terms.products
        self._twins = list(model._twins or ())
        labels = range(len(self.parameters))
        self._powers = np.array([[product.count(k) for k in labels] for product in terms.products])
        self._free, self._held = model._fitted, model._held

    def coefficients(self, values: np.ndarray) -> np.ndarray:
        return (values**self._powers).prod(axis=1)

    def solve(self, weights: np.ndarray) -> DistanceSolution:
        (A, b), free = self._problem(weights), self._free
        if not free.any():
            return DistanceSolution(self._held)
        kinds = [kind for kind, fitted in zip(self._kinds, free, strict=True) if fitted]
        # In these units a parameter of 1 makes its own term as long as the target.
        sized = np.array([kind is not Kind.CORRELATION for kind in self._kinds])
        units = np.ones(len(free))
        units[sized] = _column_lengths(A[:, : sized.sum()]) ** -0.5

        def values(x: np.ndarray) -> np.ndarray:
            return _filled(self._held, free, x * units[free])

        def misfit(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            slopes = self._slopes(values(x))[:, free] * units[free]
            return A @ self.coefficients(values(x)) - b, A @ slopes

        bounds = np.transpose([kind.bounds for kind in kinds])
        fits = [_minimise(misfit, start, tuple(bounds)) for start in _starts(kinds)]
        least = min(fit.cost for fit in fits)
        best = next(fit for fit in fits if fit.cost <= least + _SAME_LOSS)
        return DistanceSolution(values(best.x), best.success)

    def reported(self, solution: DistanceSolution, weights: np.ndarray) -> DistanceSolution:
        values = solution.values
        if self._kinds[0] is Kind.AMPLITUDE and not self._held.any() and values[0] < 0:
            values = -values
        squared = [kind in (Kind.WEIGHT, Kind.DEVIATION) for kind in self._kinds]
        values = np.where(squared, np.square(values), values)
        if self._twins and self._free[self._twins].all():  # distances show only their sum
            values[self._twins] = values[self._twins].mean()
        if self._model._fits_correlation and not self._gives_correlation:
            values[-1] = np.nan
            if self._model.n_items == 1:  # type: ignore[attr-defined]
                warn_once(
                    f"Model {self._model.name!r}: these distances cannot give r, so it is NaN. "
                    "With one item, the variances make up for any change in r. Take two or more."
                )
        return solution._replace(values=values)

    @cached_property
    def _gives_correlation(self) -> bool:
        return bool(identifies_correlation(self._model, self._products, self._designs.mT).all())

    def _slopes(self, values: np.ndarray) -> np.ndarray:
        """Return the (n_terms, n_params) derivatives of the coefficients."""
        lowered = np.maximum(self._powers[:, None] - np.eye(len(values), dtype=int), 0)
        return self._powers * (values**lowered).prod(axis=2)


class Function(Fitter):
    """Nonlinear models. The best scale has a closed form, and is taken at every step."""

    def __init__(self, targets: TargetDistances, model: Nonlinear) -> None:
        super().__init__(targets)
        model._check(targets.study)
        self._model, self.parameters = model, model.parameters
        self._free = model._fitted

    def vector(self, solution: DistanceSolution, s: int) -> np.ndarray:
        return solution.scale * pair_distances(self._model._evaluate(solution.values)[0])

    def solve(self, weights: np.ndarray) -> DistanceSolution:
        target = weights @ self.targets.directions
        aim = unit(target)

        def misfit(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            predicted, slopes = self._features(x)
            direction, length = unit(predicted), np.linalg.norm(predicted) or 1.0
            return direction - aim, (slopes - np.outer(direction, direction @ slopes)) / length

        x, converged = self._model.start[self._free], True
        if self._free.any() and target.any():
            fit = _minimise(misfit, x)
            x, converged = fit.x, fit.success
        predicted = self._features(x)[0]
        scale = max(predicted @ target, 0) / (predicted @ predicted or 1.0)
        values = _filled(self._model.start, self._free, x)
        return DistanceSolution(values, converged, scale * self.targets.size(weights))

    def reported(self, solution: DistanceSolution, weights: np.ndarray) -> DistanceSolution:
        """Move the scale into the parameters, if the function can scale itself."""
        x = solution.values[self._free]
        if not self._free.any() or solution.scale == 0:
            return solution
        goal = solution.scale * self._features(x)[0]
        length = np.linalg.norm(goal)

        def misfit(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            predicted, slopes = self._features(x)
            return (predicted - goal) / length, slopes / length

        fit = _minimise(misfit, x)
        if fit.cost > _SAME_LOSS**2:
            return solution
        return DistanceSolution(_filled(solution.values, self._free, fit.x), solution.converged)

    def _features(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the features of the prediction, and their derivatives in columns."""
        G, dG = self._model._evaluate(_filled(self._model.start, self._free, x))
        matrices = np.concatenate([G[None], dG[self._free]])
        features = self.targets.measure.features(pair_distances(matrices))
        return features[0], features[1:].T


def _minimise(misfit: Callable, start: np.ndarray, bounds: tuple = (-np.inf, np.inf)) -> Any:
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
            start,
            lambda x: both(x)[1],
            bounds,
            max_nfev=_MOST_EVALUATIONS,
            **tolerances,
        )


def _starts(kinds: list[Kind]) -> list[np.ndarray]:
    """Start from equal parts without correlation, and then with each amplitude reversed."""
    start = np.array([0.0 if kind is Kind.CORRELATION else len(kinds) ** -0.5 for kind in kinds])
    signs = 1 - 2 * np.eye(len(kinds))
    return [start, *(start * signs[k] for k, kind in enumerate(kinds) if kind is Kind.AMPLITUDE)]


def _filled(held: np.ndarray, free: np.ndarray, x: np.ndarray) -> np.ndarray:
    values = held.copy()
    values[free] = x
    return values


def _column_lengths(A: np.ndarray) -> np.ndarray:
    lengths = np.linalg.norm(A, axis=0)
    return np.where(lengths > 0, lengths, 1.0)
