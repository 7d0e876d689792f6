"""Models fitted to RDMs by the whitened loss."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayespcm.data.labels import as_index
from bayespcm.inference.results import POOLINGS, warn_of_ties
from bayespcm.models.base import Model, formula_of, named_conditions
from bayespcm.models.formula import Formula
from bayespcm.models.least_squares import BestValues, LeastSquaresFitter, View
from bayespcm.rsa.estimates import pair_index
from bayespcm.rsa.inputs import RDMs, covariance_over, is_many, read_data
from bayespcm.rsa.measures import LINEAR, Measure, unit
from bayespcm.rsa.scoring import model_distances, read_models
from bayespcm.support.display import Summarised, Summary, Table, unconverged_lines
from bayespcm.support.messages import ConvergenceWarning, check_choice, listed, one_call, warn


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class FitOfDistances(Summarised):
    """Models fitted to RDMs. A subject's prediction is its `scale` times that of its `params`.

    Attributes
    ----------
    params : dict of DataFrames
        Per model, subject by parameter. In a group fit all rows are the same.
    scale : DataFrame
        Subject by model. It is 1 in an individual fit, unless a nonlinear model needs a factor.
    loss : DataFrame
        ``(d − m)' V⁻¹ (d − m)``, or the squared error in the space of another method.
    similarity : DataFrame
        Of each RDM to its fit. It favours flexible models; `crossvalidate` does not.
    converged : DataFrame
        Whether each fit reached a maximum.
    observed : DataFrame
        Pair of conditions by subject.
    predicted : dict of DataFrames
        Per model, pair of conditions by subject. The Pearson methods leave a constant open.
    method, pooling, condition_cov
        The options of the call.
    """

    params: dict[Hashable, pd.DataFrame]
    scale: pd.DataFrame
    loss: pd.DataFrame
    similarity: pd.DataFrame
    converged: pd.DataFrame
    observed: pd.DataFrame
    predicted: dict[Hashable, pd.DataFrame]
    method: str
    pooling: str
    condition_cov: np.ndarray | None

    def _summary(self) -> Summary:
        return [
            f"RSA fit, {self.pooling}: {self.method} of each RDM to its own fit",
            Table(self.similarity, ".3f", max_rows=20, max_cols=10),
            *unconverged_lines(self.converged),
        ]


class TargetDistances(NamedTuple):
    """The data of a fit."""

    vectors: np.ndarray  # (n_subjects, n_pairs)
    directions: np.ndarray  # (n_subjects, n_features), of length 1
    lengths: np.ndarray  # (n_subjects,) of the features
    measure: Measure

    @classmethod
    def of(cls, vectors: np.ndarray, measure: Measure) -> "TargetDistances":
        """Compute the features."""
        features = measure.features(vectors)
        return cls(vectors, unit(features), np.linalg.norm(features, axis=1), measure)

    def size(self, weights: np.ndarray) -> float:
        """Return the geometric mean length of the weighted subjects, which sets a fit's unit."""
        used = (weights > 0) & (self.lengths > 0)
        if not used.any():
            return 1.0
        return float(np.exp(weights[used] @ np.log(self.lengths[used]) / weights[used].sum()))


class Average:
    """The fit of a free model: the mean of the subjects' distances, each scaled to length 1."""

    def __init__(self, targets: TargetDistances) -> None:
        self.targets, self._cosines = targets, targets.directions @ targets.directions.T

    def solve(self, weights: np.ndarray) -> BestValues:
        """Fit the subjects with these weights, whose sum is 1."""
        return BestValues(weights, scale=self.targets.size(weights))

    def vector(self, solution: BestValues, s: int) -> np.ndarray:
        """Return the distances that are predicted for subject s."""
        lengths = np.where(self.targets.lengths > 0, self.targets.lengths, np.inf)
        return solution.scale * (solution.values / lengths) @ self.targets.vectors

    def cosine(self, solution: BestValues, s: int) -> float:
        """Return the cosine between the features of subject s and those of its prediction."""
        overlaps = self._cosines @ solution.values
        square = solution.values @ overlaps
        return float(overlaps[s] / np.sqrt(square)) if square > 1e-14 else 0.0

    def reported(self, solution: BestValues) -> BestValues:
        """Return no parameters."""
        return BestValues(np.empty(0))


class DistanceFit(LeastSquaresFitter):
    """The fit of any other model, with the same methods.

    For one subject the loss is the whitened one. For several, each counts the same whatever the
    size of its distances, and a model that can scale itself gets the highest mean cosine. The
    targets may hold only some `pairs` of the conditions.
    """

    def __init__(
        self, formula: Formula, targets: TargetDistances, pairs: Any = slice(None)
    ) -> None:
        def features(G: np.ndarray) -> np.ndarray:
            return targets.measure.features(model_distances(G)[:, pairs])

        groups = np.split(np.arange(len(targets.vectors)), formula.n_versions)
        views = [View(subjects, features, row) for row, subjects in enumerate(groups)]
        super().__init__(formula, targets.directions, views, targets.size)
        self.targets = targets

    def vector(self, solution: BestValues, s: int) -> np.ndarray:
        """Return the distances that are predicted for subject s."""
        return model_distances(self.G(solution, s))


class _FittedDistances(NamedTuple):
    """One model and one subject."""

    params: np.ndarray
    predicted: np.ndarray
    scale: float
    loss: float
    similarity: float
    converged: bool


@one_call()
def fit(
    data: Any,
    models: Any,
    *,
    pooling: str = "individual",
    method: str = "whitened_cosine",
    condition_cov: Any = None,
) -> FitOfDistances:
    """Fit models to RDMs, such as a weighted sum of several model RDMs.

    The fit minimises ``(d − m(θ))' V⁻¹ (d − m(θ))``, for the measured distances d and the predicted
    ones m. V allows for the correlation between distances that share a condition.

    Parameters
    ----------
    data : sequence of RDMs or of Datasets
        One per subject: a result of `distances`, an upper triangle by rows, or a square matrix.
        Datasets stand for their crossvalidated distances. All need the same conditions.
    models : model, sequence of models, or dict
        Any of PCM's models. A dict gives by name a model, an RDM, or a dict of RDMs whose weights
        are fitted. Weights are not negative. `Free` takes any distances.
    pooling : {"individual", "group"}
        "individual" fits each subject alone. In a "group" fit the subjects share the parameters,
        and each has a scale; they count the same, whatever the size of their distances.
    method : {"whitened_cosine", "whitened_pearson", "cosine", "pearson", "cka"}
        The similarity that the fit maximises. Take a Pearson method for biased distances.
    condition_cov : square array or DataFrame, optional
        Σ_K, for all subjects. Default: identity.

    Returns
    -------
    FitOfDistances
        With ``.params[model]``, ``.predicted[model]``, ``.loss``, ``.similarity``, ``.converged``.

    References
    ----------
    Diedrichsen et al. (2021), https://doi.org/10.51628/001c.27664

    Examples
    --------
    >>> import numpy as np
    >>> import bayespcm as bp
    >>> rng = np.random.default_rng(0)
    >>> models = {"shape": rng.uniform(size=45), "colour": rng.uniform(size=45)}  # 10 conditions
    >>> rdms = models["shape"] + rng.normal(0, 0.5, size=(8, 45))  # 8 subjects
    >>> bp.rsa.fit(rdms, {"both": models}, pooling="group").params["both"].mean().round(1).to_dict()
    {'shape': 0.8, 'colour': 0.1}
    """
    check_choice("pooling", pooling, POOLINGS)
    check_choice("method", method, LINEAR)
    candidates = read_models(models)
    rdms, S = read_group(data, candidates, condition_cov, shared=pooling == "group")
    targets = TargetDistances.of(rdms.vectors, Measure(method, S))
    formulas = {name: formula_of(model, rdms.study) for name, model in candidates.items()}
    fitters: dict[Hashable, Average | DistanceFit] = {}
    for name, formula in formulas.items():
        if formula.is_ceiling:
            fitters[name] = Average(targets)
            continue
        fitters[name] = fitter = DistanceFit(formula, targets)
        if formula.terms is not None and formula.terms.is_sum:
            labels = list(compress(formula.labels, formula.fitted))
            warn_of_ties(name, labels, fitter.designs.mT[:, formula.fitted])
    found = {name: _fit_subjects(fitter, pooling) for name, fitter in fitters.items()}
    subjects, pairs = rdms.study.index, pair_index(rdms.study.conditions)

    def column(name: Hashable, field: str) -> np.ndarray:
        return np.array([getattr(each, field) for each in found[name]])

    def table(field: str) -> pd.DataFrame:
        values = np.column_stack([column(name, field) for name in found])
        return pd.DataFrame(values, subjects, as_index(list(found), "model"))

    warn_unconverged(table("converged"))
    return FitOfDistances(
        params={
            name: pd.DataFrame(column(name, "params"), subjects, as_index(f.labels, "parameter"))
            for name, f in formulas.items()
        },
        scale=table("scale"),
        loss=table("loss"),
        similarity=table("similarity"),
        converged=table("converged"),
        observed=pd.DataFrame(rdms.vectors.T, pairs, subjects),
        predicted={n: pd.DataFrame(column(n, "predicted").T, pairs, subjects) for n in found},
        method=method,
        pooling=pooling,
        condition_cov=S,
    )


def read_group(
    data: Any, models: Mapping[Hashable, Model], condition_cov: Any, shared: bool
) -> tuple[RDMs, np.ndarray | None]:
    """Collect RDMs that have all their conditions and Σ_K in common."""
    rdms = read_data(data, named_conditions(models.values()))
    for s in np.flatnonzero(~rdms.present.all(axis=1)):
        lacking = [rdms.study.conditions[i] for i in np.flatnonzero(~rdms.present[s])]
        raise ValueError(
            f"Subject {rdms.study.names[s]!r} lacks the condition {listed(lacking)}. Keep the "
            "conditions that all subjects have, or score fixed models with rsa.similarity."
        )
    if isinstance(condition_cov, Mapping) or is_many(condition_cov):
        raise ValueError("This takes one condition_cov for all subjects. Pass their average.")
    if shared and (own := [n for n, m in models.items() if m.per_subject]):
        raise ValueError(
            f"Model {listed(own)} has per_subject parameters, but across subjects RSA fits only "
            "a scale for each. Build it without them."
        )
    if condition_cov is None:
        return rdms, None
    return rdms, covariance_over(condition_cov, rdms.study.conditions, rdms.study)


def warn_unconverged(converged: pd.DataFrame) -> None:
    """Warn of the models that have a fit that did not converge."""
    if len(failed := converged.columns[~converged.all()]):
        warn(
            f"A fit of {listed(failed)} did not converge; see .converged. Try other starting "
            "values, or hold parameters that the distances do not determine.",
            ConvergenceWarning,
        )


def _fit_subjects(fitter: Average | DistanceFit, pooling: str) -> list[_FittedDistances]:
    targets, found = fitter.targets, []
    count = len(targets.vectors)
    for weights in np.eye(count) if pooling == "individual" else [np.full(count, 1 / count)]:
        solution = fitter.solve(weights)
        shown = fitter.reported(solution)
        for s in np.flatnonzero(weights).tolist():
            vector = fitter.vector(solution, s)
            predicted = targets.measure.features(vector[None])[0]
            observed, scale = targets.lengths[s] * targets.directions[s], 1.0
            if pooling == "group" and predicted.any():
                scale = max(predicted @ observed, 0) / (predicted @ predicted)
            loss = float(np.square(observed - scale * predicted).sum())
            cosine = float(np.clip(unit(predicted) @ targets.directions[s], -1, 1))
            found.append(
                _FittedDistances(
                    shown.values, scale * vector, scale * shown.scale, loss, cosine, shown.converged
                )
            )
    return found
