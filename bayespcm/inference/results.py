"""What every result that scores models has, with the notes on what would make it mislead."""

from abc import abstractmethod
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayespcm.data.dataset import Dataset, condition_codes, derived, fixed_effects, indicator
from bayespcm.data.labels import Labels, as_index
from bayespcm.data.projection import column_space, inverse_root, residual
from bayespcm.data.study import Study
from bayespcm.likelihood.options import Likelihood
from bayespcm.likelihood.subjects import Subjects, couple, reduced
from bayespcm.models.base import Model, formula_of, free_models, span_of, whole_of
from bayespcm.support.display import Summarised, Summary, Table, unconverged_lines
from bayespcm.support.messages import listed, warn, warn_once

POOLINGS = ("individual", "group")


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Scored(Summarised):
    """Scores of models, with what `compare` needs for a noise ceiling.

    Attributes
    ----------
    max_loglik : DataFrame
        The maximum of each model's likelihood, tempered if the scores are.
    converged : DataFrame
        Whether every fit behind a score reached a maximum.
    free_models : tuple of str
        The names of the `Free` models.
    effective_channels : Series
        The number of channels that each subject counted for.
    run_effect, noise_model : str
        The options of the call. The noise model is the one that was used, so never "auto".
    condition_noise : DataArray or None
        Under coupled noise, its covariance in each subject's mean patterns, in the units of G: dims
        (subject, condition, condition_2). It is NaN for a subject whose design cannot show it.
        It is None where many conditions were fitted in the space of their features.
    temper : bool
        Whether the scores count only the effective number of channels.
    noise_gain : dict or None
        Under white noise, by subject: about how much a score could gain from noise that couples
        conditions, without any signal. `compare` warns if that could explain its result.
    notes : tuple of str
        What makes these scores misleading, in sentences.
    """

    max_loglik: pd.DataFrame
    converged: pd.DataFrame
    free_models: tuple[str, ...]
    effective_channels: pd.Series
    run_effect: str
    noise_model: str
    temper: bool
    condition_noise: xr.DataArray | None = None
    noise_gain: Mapping[Any, float] | None = None
    notes: tuple[str, ...] = ()

    @property
    @abstractmethod
    def scores(self) -> pd.DataFrame:
        """The numbers by which models are compared, subject by model."""

    @property
    @abstractmethod
    def criterion(self) -> str:
        """What the scores are, in words."""

    @property
    def likelihood(self) -> Likelihood:
        """The options of the likelihood, together."""
        return Likelihood(self.run_effect, self.noise_model, self.temper)

    def _penalised(self) -> pd.DataFrame | None:
        """Return AIC on the scale of the scores, if those are plain likelihoods."""
        return None

    def _cautions(self, log_bf: float) -> tuple[str, ...]:
        """Return the notes for a comparison, given its best log Bayes factor over all subjects."""
        if not log_bf > 3 or self.noise_gain is None:
            return self.notes
        # Chance adds to the gain several times over, since channels are not independent.
        if (gain := sum(self.noise_gain.values())) < max(log_bf / 5, 5):
            return self.notes
        note = (
            "These scores take the noise as white, but it clearly couples the conditions. That "
            f"alone could give a log Bayes factor of the order of {gain:.0f} over all subjects, "
            f"and the best model has {log_bf:.0f}. So they do not show signal. Compare the models "
            "with `evidence`, or pass temper=True, which allows for such noise."
        )
        warn(note)
        return (*self.notes, note)

    def _summary(self) -> Summary:
        relative = self.scores.sub(self.scores.iloc[:, 0], axis=0)
        return [
            f"{type(self).__name__}: {self.criterion}",
            str(self.likelihood),
            f"Scores relative to {self.scores.columns[0]!r}:",
            Table(relative, ".2f", max_rows=20, max_cols=10),
            *unconverged_lines(self.converged),
            *self.notes,
        ]


class Tables:
    """Builds subject-by-model tables that share their labels."""

    def __init__(self, index: pd.Index, names: Sequence[str]) -> None:
        self.index = index
        self.columns = pd.Index(names, name="model")

    def __call__(self, per_model: Sequence[np.ndarray]) -> pd.DataFrame:
        """Return a table with one column per model."""
        values = np.array([column.ravel() for column in per_model]).T
        return pd.DataFrame(values, index=self.index, columns=self.columns, copy=False)


class PerModel(Mapping[str, Any]):
    """A read-only dict that labels a model's result when asked, as a family has thousands."""

    def __init__(self, build: Callable, arguments: Mapping[Any, tuple]) -> None:
        self._build, self._arguments = build, arguments

    def __getitem__(self, model: str) -> Any:
        if model not in self._arguments:
            raise KeyError(f"There is no model {model!r}. The models are {listed(self)}.")
        return self._build(*self._arguments[model])

    def __iter__(self) -> Iterator[str]:
        return iter(self._arguments)

    def __len__(self) -> int:
        return len(self._arguments)

    def __repr__(self) -> str:
        return f"<one result for each of {listed(self)}>"


def labelled_frame(index: pd.Index, values: Any, labels: Labels | None) -> pd.DataFrame:
    """Return a subject-by-parameter table, from an array and its labels or a dict per subject."""
    columns = None if labels is None else as_index(labels, "parameter")
    return pd.DataFrame(values, index=index, columns=columns).rename_axis(columns="parameter")


def scored_fields(given: Study, subjects: Subjects, models: Sequence[Model]) -> dict[str, Any]:
    """Return the fields of `Scored` that follow from the data and the models, and warn of notes.

    `given` is the study in its own conditions, also where `subjects` is in a space of features.
    """
    notes = [_NO_OWN_PATTERNS] * _misses_own_patterns(given, subjects.run_effect, models)
    for note in notes:
        warn_once(note)
    try:
        given.check_distinct()
    except ValueError as error:  # each one's own fit is sound, and `compare` refuses their sum
        notes.append(str(error))
    study, gains = subjects.study, None
    modelled = any(dataset.noise_components for dataset in study.datasets)
    if subjects.noise_model in ("constant", "per_run") and not (modelled or study.sets):
        own = zip(study.names, study.datasets, subjects.statistics.P, strict=True)
        gains = _WhenAsked(_noise_gain, {name: (d, subjects.run_effect, P) for name, d, P in own})
    return {
        "effective_channels": subjects.channels,
        "free_models": free_models(models),
        **vars(subjects.likelihood),
        "condition_noise": subjects.condition_noise,
        "notes": tuple(notes),
        "noise_gain": gains,
    }


_NO_OWN_PATTERNS = (
    "The conditions have patterns of their own, which none of these models allows. Any matrix or "
    "any features, even random ones, then score far above a model without signal. Add the identity "
    "to every model as a component, and compare them with the identity alone."
)


def check_separable(subjects: Subjects, models: Sequence[Model]) -> None:
    """Warn of sums of components whose weights no data could tell apart."""
    # Of a family, the largest member holds all the components.
    wholes = {whole_of(m): m for m in sorted(models, key=lambda m: len(m.parameters))}
    for model in wholes.values():
        labels = [label for label in model.parameters if label not in model.hold]
        if len(labels) > 1 and (terms := formula_of(model, subjects.study).terms) and terms.is_sum:
            G = terms.matrices[:, terms.fitted]
            sizes = np.abs(G).max(axis=(2, 3), keepdims=True)
            if subjects.run_effect == "fixed" and not subjects.study.stands_in:
                G -= G.mean(axis=2, keepdims=True)
                G -= G.mean(axis=3, keepdims=True)
            G *= np.abs(G) > 1e-10 * sizes
            # A family's base is often the identity, which a whole factorial design sums to.
            warn_of_ties(model.name, labels, G, only_twins=whole_of(model) is not model)


def warn_of_ties(
    name: Hashable, labels: Sequence[Hashable], terms: np.ndarray, only_twins: bool = False
) -> None:
    """Warn if some of the (n_subjects, n_components, ...) terms are weighted sums of others."""
    if len(labels) < 2:
        return
    flat = terms.reshape(*terms.shape[:2], -1)
    gram = (flat @ flat.mT).sum(axis=0)
    seen = np.flatnonzero(gram.diagonal() > 0)
    sizes = np.sqrt(gram.diagonal()[seen])
    cosines = gram[np.ix_(seen, seen)] / sizes / sizes[:, None]
    if only_twins:
        tied = seen[(cosines > 1 - 1e-11).sum(axis=1) > 1]
    else:
        values, vectors = np.linalg.eigh(cosines)
        tied = seen[np.square(vectors[:, values < 1e-11]).sum(axis=1) > 1e-8]
    if len(tied):
        warn_once(
            f"Model {name!r}: the components {listed(labels[h] for h in tied)} cannot be told "
            "apart, since one predicts the same as another, or as a weighted sum of others. How "
            "the fit splits their weights is arbitrary. Remove one of them, or interpret only G."
        )


def _misses_own_patterns(study: Study, run_effect: str, models: Sequence[Model]) -> bool:
    """Say whether several models all leave out contrasts in which the data have signal."""
    whole, size = list(dict.fromkeys(map(whole_of, models))), len(study.conditions)
    spans = []
    for model in whole:
        if len(models) < 2 or (span := span_of(model, study.conditions)) is None:
            return False
        spans.append(column_space(np.c_[np.ones((size, int(run_effect != "none"))), span]))
        if spans[-1].shape[1] == size:
            return False
    basis = column_space(np.hstack(spans))
    if len(whole) == len(models) and all(span.shape == basis.shape for span in spans):
        return False  # all of them miss the same, which favours none
    if basis.shape[1] == size:
        basis = max(spans, key=lambda span: span.shape[1])
    found = [_ratio_outside(d, basis[study.columns(d)], run_effect) for d in study.datasets]
    if not (found := [each for each in found if each]):
        return False
    ratio, variance = np.mean(found, axis=0)
    return bool(ratio - 1 > max(0.1, 3 * np.sqrt(variance / len(found))))


def _ratio_outside(dataset: Dataset, basis: np.ndarray, run_effect: str) -> tuple | None:
    """Return the F ratio of the conditions beyond a basis of them, and its variance under noise."""
    Y = dataset.Y
    X = fixed_effects(dataset, "none" if run_effect == "none" else "fixed")
    if dataset._from_labels and dataset.noise_cov is None:
        labels = indicator(condition_codes(dataset), len(dataset.conditions)).T
        X, means = np.hstack([X, labels @ basis]), (labels * labels.sum(axis=0) ** -0.5).T
    else:
        root = np.eye(len(Y)) if dataset.noise_cov is None else inverse_root(dataset.noise_cov)[0]
        Z = dataset.design
        Y, X, means = root @ Y, root @ np.hstack([X, Z @ basis]), column_space(root @ Z).T
    left = residual(Y, X := column_space(X))
    between, dof = np.square(means @ left).sum(), means.shape[0] - np.square(means @ X).sum()
    within, rest = np.vdot(left, left) - between, len(Y) - X.shape[1] - dof
    if min(dof, rest) < 0.5 or not within > 0:
        return None
    # Channels are seldom independent, so they count for a quarter.
    return between / dof / (within / rest), 2 * (1 / dof + 1 / rest) / max(Y.shape[1] / 4, 1)


class _WhenAsked(PerModel):
    """Most fits are never compared, and this takes longer than many a fit."""

    def __reduce__(self) -> tuple:
        return dict, (dict(self),)


def _noise_gain(dataset: Dataset, run_effect: str, channels: float) -> float:
    """Return the log-likelihood that a G could gain by fitting the noise's coupling.

    The estimate of the coupling is white unless it stands out from chance, and the gain then 0.
    """
    coupling, coupled = derived(dataset, couple, run_effect, False)
    if coupled is None:
        return 0.0
    plain, turn = (
        derived(dataset, reduced, run_effect, False)[0],
        coupling.rotation[: coupling.size],
    )
    seen, white = turn @ plain.B[0] @ turn.T / (plain.P[0] * coupled.unit), np.eye(coupling.size)
    # The second order of the gain, around the midpoint of white noise and what is seen.
    gap = np.linalg.solve((seen + white) / 2, coupled.noise.covariance[0] - white)
    return float(channels / 4 * np.vdot(gap, gap.T))
