"""What a call asks about a population, and each dataset's numbers from which it is answered."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from copy import copy
from functools import cached_property, partial
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from bayespcm.data.labels import Labels
from bayespcm.data.predictors import groups_of, person_codes, predictor_table
from bayespcm.data.prewhitening import in_given_units
from bayespcm.data.study import RUN_EFFECTS, Study
from bayespcm.models.base import Models, as_models
from bayespcm.populations import checks
from bayespcm.populations.geometry import Geometry, ModelWeights, of_others
from bayespcm.populations.moments import Reduction, SubjectMoments
from bayespcm.populations.people import Coefficients, over_people, person_weights, plain_means
from bayespcm.populations.shares import Shares
from bayespcm.populations.shuffles import Shuffles
from bayespcm.populations.weights import (
    Regressors,
    SubjectWeights,
    correlated,
    readouts,
    stacked,
    tested_scale,
)
from bayespcm.support.messages import check_choice, check_probability, listed, recorded_seed

CHAINS, DRAWS = 4, 1000
BELOW_ONE = "r<1"

# Yields each subject's number and `ReducedSubject`, of the data as analysed or in the units given.
# The latter is None if they are the same.
Reader = Callable[[Reduction, bool], Iterator | None]


class Asked:
    """The models, predictors and options of a call, and the people whom it is about."""

    # The models that are about only some of the conditions.
    partial: Sequence[str] = ()
    over, fewest = "subjects", 2
    # What the models' shares need, if the study lacks it.
    shares_need = ""

    def __init__(
        self,
        study: Study,
        models: Models,
        predictors: Any,
        person: Any,
        prob: float,
        run_effect: str,
        seed: Any,
        interactions: Any = None,
    ) -> None:
        check_probability("prob", prob)
        check_choice("run_effect", run_effect, RUN_EFFECTS)
        self.study, self.models, self.prob = study, as_models(models), prob
        self.people = person_codes(person, study)
        self.design = predictor_table(predictors, study, interactions)
        self.count = _count_people(self.people, self.design, self.fewest)
        self.groups, self.rng = groups_of(predictors, study), np.random.default_rng(seed)
        self.options: dict[str, Any] = {
            "prob": prob,
            "run_effect": run_effect,
            "seed": recorded_seed(seed),
        }
        self._by_name = person is None

    def regressed(self, values: list[np.ndarray], rows: np.ndarray | None = None) -> Coefficients:
        """Regress (n_datasets, n_sets) arrays on the predictors; or take the means of some rows."""
        if rows is None:
            return over_people(np.hstack(values), self.design.to_numpy(), self.people)
        return plain_means(np.hstack(values)[rows], self.people[rows])

    @cached_property
    def measures(self) -> "Measures":
        """The numbers of the study's own data, with their geometry."""
        raise NotImplementedError

    def share_draws(self) -> np.ndarray:
        """Return each model's share of the reliable G, and then its draws."""
        raise NotImplementedError

    def of_others(self, count: int) -> Self:
        """Return the same questions about so many other people, without predictors."""
        other = copy(self)
        other.count, other.people = count, np.arange(count)
        other.design, other.groups = pd.DataFrame(index=other.people), {}
        return other

    def on_names(self) -> Iterator[checks.Note]:
        """Say so if names alone made some datasets one person's."""
        return checks.on_names(len(self.people), self.count if self._by_name else None)


class Questions(Asked):
    """Those that are answered from each subject's whole G, checked against the designs.

    Attributes
    ----------
    regressors : dict of Regressors
        By the name of each model that has weights, after those of the signal under "".
    """

    def __init__(self, *asked: Any) -> None:
        super().__init__(*asked)
        self._plain = Reduction(self.study, self.options["run_effect"])
        self.moments = moments = SubjectMoments(self.study, self._plain.run_effect)
        self.regressors = Regressors.by_name({m.name: m for m in self.models}, moments)
        self.shares = Shares(self.models, moments, self.people, CHAINS * DRAWS, self.rng)
        self.partial, self.shares_need = self.shares.partial, "three people" * (self.count < 3)

    @cached_property
    def own(self) -> "Measured":
        """The moments of the study's own data."""
        return self.measured()

    @cached_property
    def measures(self) -> "Measures":
        moments, given = self.own[:2]
        flat = (moments.G / moments.total[..., None, None]).reshape(len(moments.G), 1, -1)
        P = np.tensordot(np.bincount(moments.projector.of), moments.projector.matrices, 1) / len(
            flat
        )
        found, models = measures_of(self, self.own), {}
        for name, own in self.regressors.items():
            if own.kept.all() and not own.covariances:
                weights = own.weights(moments)
                before = weights if given is moments else own.weights(given)
                matrices = stacked(list(own.components.values()))
                seen = (P @ matrices @ P).reshape(*matrices.shape[:2], -1)
                # Of a component that the run effect removes, only rounding error is left.
                seen[np.abs(seen) < 1e-12 * np.abs(matrices).max(axis=(2, 3))[..., None]] = 0
                models[name] = ModelWeights(
                    weights.labels,
                    weights.values / moments.total[..., None],
                    before.values / given.total[..., None],
                    weights.signal[:, None],
                    (seen @ matrices.reshape(seen.shape).mT).mean(axis=0, keepdims=True),
                )
        strength = np.where(
            self.own.left_out[:, None], np.nan, models[""].given[..., 0] * given.total
        )
        norm = np.vecdot(flat, of_others(flat, self.people))
        return found._replace(
            geometry=Geometry.of(models, norm, strength, self.design.to_numpy(), self.people)
        )

    def share_draws(self) -> np.ndarray:
        return self.shares(self.own.moments.G[:, 0], self.own.moments.total[:, 0])

    def measured(self, read: Reader | None = None) -> "Measured":
        """Reduce the data, which are by default the study's own, and mend what can be mended."""
        triples = [
            readouts(own.components, self.moments.among(own.kept))[:, own.triples]
            for own in self.regressors.values()
            if len(own.triples)
        ]
        reduction = self._plain._replace(
            readouts=np.nan_to_num(np.concatenate(triples, axis=1)) if triples else None
        )

        def moments_of(reduction: Reduction, given: bool) -> SubjectMoments | None:
            found = (read or self._read)(reduction, given)
            return None if found is None else self.moments.with_reduced(found)

        moments = (moments_of(reduction, False) if read or triples else None) or self.moments
        widest = max(len(dataset.runs) for dataset in moments.study.datasets) - 2
        while (
            shared := checks.neighbours_share_noise(moments, self.people, reduction.gap > 0)
        ) and (reduction.gap < widest):
            reduction = reduction._replace(gap=reduction.gap + 1)
            moments = moments_of(reduction, False) or moments
        given = moments_of(reduction._replace(readouts=None), True) or moments
        sizes = (moments if self.design.empty else given).total
        outliers = checks.Outliers.of(moments.total, moments.levels, sizes, self.groups)
        noise = np.where(outliers.flagged, np.nan, given.levels.noise)
        notes = [
            *self.on_names(),
            *checks.on_order(moments.study),
            *checks.on_neighbours(reduction.gap, shared),
            *checks.on_single_runs(moments),
            *checks.on_wild_rows(moments.study, moments.left_out),
            *outliers.notes(moments.study.index),
            *checks.on_noise(noise, self.design, self.people),
            *checks.on_lost_units(moments.study, self.design),
        ]
        evened = moments.replaced(total=moments.total * outliers.factors[:, None])
        return Measured(evened, evened if given is moments else given, outliers.flagged, notes)

    def _read(self, reduction: Reduction, given: bool) -> Iterator | None:
        datasets = reduction.study.datasets
        values = in_given_units(datasets) if given else [dataset.Y for dataset in datasets]
        return (
            None if values is None else ((s, reduction(s, Y[None])) for s, Y in enumerate(values))
        )


def _count_people(people: np.ndarray, design: pd.DataFrame, fewest: int) -> int:
    if (count := int(people.max()) + 1) < fewest:
        raise ValueError(
            "A population needs data from at least two people. For one, compare models with "
            "bayespcm.evidence, or judge components with Family.inclusion. If the conditions are "
            "a sample of many stimuli, pass over='conditions'."
        )
    probe = over_people(np.zeros((len(people), 1)), design.to_numpy(), people)
    if np.isnan(probe.se).any() and not design.columns.empty:
        raise ValueError(
            f"The predictors {listed(design.columns)} leave nothing from which to measure how "
            f"the {count} people vary. Remove a predictor, or add people."
        )
    return count


class Measured(NamedTuple):
    """The subjects' moments as they are analysed, and in the units that the data were given in."""

    moments: SubjectMoments
    given: SubjectMoments
    left_out: np.ndarray  # which datasets lie too far from the others for a mean
    notes: list[checks.Note]


class Quantity(NamedTuple):
    """One number per dataset and set of channels, in the forms that its answers need."""

    key: tuple[str, Hashable]  # the model and the component
    kind: str  # as in `Case`
    own: np.ndarray  # as it is reported
    estimated: np.ndarray  # for its mean
    tested: np.ndarray  # for the test of that mean
    compared: np.ndarray  # for effects, and for the means of groups
    shuffles: Any = None  # `Shuffles`, or those of many stimuli
    # Means of those in `SubjectWeights`.
    alone: np.ndarray | float = np.nan
    inflation: float = np.inf
    signal: float = np.nan
    among: int = 1  # the number of components in its model


class Measures(NamedTuple):
    """All that answers are made of."""

    quantities: list[Quantity]  # the signal first
    total: np.ndarray  # (n_datasets, n_sets): what each G is divided by in their mean
    notes: Sequence[checks.Note] = ()
    # Gives the further notes on the (model, component) that are present.
    on_present: Callable[[list[tuple]], Iterable[checks.Note]] = lambda _: ()
    geometry: Geometry | None = None


def measures_of(asked: Questions, measured: Measured) -> Measures:
    """List the signal, and then the weights and the r of each model that has them."""
    moments, given, left_out, notes = measured
    scale, seen = tested_scale(moments.total, asked.count), 0
    found: list[Quantity] = []
    for name, own in asked.regressors.items():
        weights = own.weights(moments)
        compared = weights if given is moments or asked.design.empty else own.weights(given)
        shuffles = partial(Shuffles.of, own, moments=moments)
        found += of_weights(name, weights, scale, compared, left_out, shuffles, own.covariances)
        if count := len(own.triples):
            errors, seen = moments.errors[:, :, seen : seen + count], seen + count
            found += of_r(name, asked, own, weights, errors, scale, shuffles(own.covariances))
    on_present = partial(
        checks.on_mean_activity, checks.with_means(asked.regressors, given), person=asked.people
    )
    return Measures(found, moments.total, notes, on_present)


def of_weights(
    name: str,
    weights: SubjectWeights,
    scale: np.ndarray,
    compared: SubjectWeights | None = None,
    left_out: np.ndarray | bool = False,
    shuffles: Callable[[list], Any] = lambda _: None,
    hidden: Labels = (),
) -> Iterator[Quantity]:
    """Yield a model's weights, or under the name "" the signal. `scale` divides them for tests."""
    for h, label in enumerate(weights.labels[: None if name else 1]):
        if label in hidden:
            continue
        own, known = weights.values[..., h], np.isfinite(weights.values[..., h]).any(axis=1)
        estimated, between = (
            np.where(np.reshape(left_out, (len(own), -1) if np.ndim(left_out) else ()), np.nan, x)
            for x in (own, (compared or weights).values[..., h])
        )
        found = Quantity(
            (name, label), "weight" if name else "signal", own, estimated, own / scale, between
        )
        if known.any():
            spread: Any = weights.alone, weights.inflation, weights.signal
            alone, inflation, signal = (x[known, ..., h].mean(axis=0) for x in spread)
            found = found._replace(
                shuffles=shuffles([label]), alone=alone, inflation=inflation, signal=signal
            )
        yield found._replace(among=len(weights.labels))


def of_r(
    name: str,
    asked: Asked,
    regressors: Regressors,
    weights: SubjectWeights,
    errors: np.ndarray,
    scale: np.ndarray,
    shuffles: Shuffles | None = None,
) -> list[Quantity]:
    """Return r, and the measure by which it is told from 1."""
    triples = weights.values[..., regressors.triples].transpose(3, 2, 0, 1) / scale
    errors = errors / scale[..., None, None, None] ** 2
    found = correlated(
        triples, errors.transpose(3, 4, 2, 0, 1), asked.design.to_numpy(), asked.people
    )
    r, nothing = (
        person_weights(asked.people) @ np.nan_to_num(found.parts),
        np.full(scale.shape, np.nan),
    )
    # Nothing is unshared at r = -1 either, but there the covariance itself shows that r < 1.
    below = np.where(r < -0.5, -found.covariance, found.unshared) + 0 * found.parts
    return [
        Quantity(
            (name, regressors.r),
            "r",
            found.own,
            found.parts,
            found.covariance,
            found.compared,
            shuffles,
        ),
        Quantity((name, BELOW_ONE), BELOW_ONE, nothing, nothing, below, nothing),
    ]
