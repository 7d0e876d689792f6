"""What would make the scores of a call mislead: the models' blind spot, and coupled noise."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from bayespcm.data.dataset import Dataset, derived, fixed_effects
from bayespcm.data.projection import column_space, inverse_root, residual
from bayespcm.data.study import Study
from bayespcm.fitting.results import PerModel
from bayespcm.fitting.subjects import Subjects, couple, reduced
from bayespcm.messages import listed, warn_once
from bayespcm.models.base import Model
from bayespcm.models.component import WeightedSum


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
    if subjects.noise_model in ("constant", "per_run") and not modelled:
        own = zip(study.names, study.datasets, subjects.statistics.P, strict=True)
        gains = _WhenAsked(_noise_gain, {name: (d, subjects.run_effect, P) for name, d, P in own})
    return {
        "effective_channels": subjects.channels,
        "free_models": tuple(model.name for model in models if model._is_ceiling),
        "run_effect": subjects.run_effect,
        "noise_model": subjects.noise_model,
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
    wholes = {m._family or m: m for m in sorted(models, key=lambda m: len(m.parameters))}
    for model in wholes.values():
        if isinstance(model, WeightedSum) and model._fitted.sum() > 1:
            G = model._terms(subjects.study).matrices[:, model._fitted]
            sizes = np.abs(G).max(axis=(2, 3), keepdims=True)
            if subjects.run_effect == "fixed" and subjects.study.features is None:
                G -= G.mean(axis=2, keepdims=True)
                G -= G.mean(axis=3, keepdims=True)
            labels = [label for label in model.parameters if label not in model.hold]
            G *= np.abs(G) > 1e-10 * sizes
            # A family's base is often the identity, which a whole factorial design sums to.
            warn_of_ties(model.name, labels, G, only_twins=model._family is not None)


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
    whole, size = list(dict.fromkeys(m._family or m for m in models)), len(study.conditions)
    if len(models) < 2 or not all(hasattr(model, "_parts") for model in whole):
        return False
    spans = []
    for model in whole:
        columns = [np.ones((size, int(run_effect != "none")))]
        for matrix in (M for part in model._parts.values() for M in part.matrices):
            columns.append(matrix.factor(study.conditions))
            if matrix.square and columns[-1].shape == (size, size):
                return False
        spans.append(column_space(np.hstack(columns)))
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
    Y, Z = dataset.Y, dataset.design
    X = fixed_effects(dataset, "none" if run_effect == "none" else "fixed")
    if dataset._from_labels and dataset.noise_cov is None:
        labels = sparse.csr_array(Z)
        X, means = np.hstack([X, labels @ basis]), (labels * labels.sum(axis=0) ** -0.5).T
    else:
        root = np.eye(len(Y)) if dataset.noise_cov is None else inverse_root(dataset.noise_cov)[0]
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
