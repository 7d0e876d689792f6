"""Models as the distances that they predict, and the similarity of data RDMs to fixed ones."""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayespcm.data.geometry import pair_distances
from bayespcm.data.labels import as_index, plain, positions
from bayespcm.data.study import Study
from bayespcm.models.base import Model, as_models, formula_of, is_model, named_conditions
from bayespcm.models.component import WeightedSum
from bayespcm.models.formula import Formula
from bayespcm.models.matrix import Part
from bayespcm.rsa.inputs import (
    RDMs,
    covariance_over,
    is_many,
    measured,
    read_data,
    read_rdm,
)
from bayespcm.rsa.measures import ROUNDING, Measure, Scorer, with_ties
from bayespcm.support.messages import listed, one_call


def read_models(models: Any) -> dict[Hashable, Model]:
    """Collect models by name, from PCM's models or from a dict of RDMs, dicts of RDMs or models."""
    if not isinstance(models, Mapping):
        try:
            return {model.name: model for model in as_models(models)}
        except TypeError as error:
            raise TypeError(f"{error} RDMs go in a dict by name: {{'muscle': rdm}}.") from None
    if not models:
        raise ValueError("`models` is empty. Pass at least one RDM by name.")
    return {plain(name): _as_model(plain(name), given) for name, given in models.items()}


def is_fixed(formula: Formula) -> bool:
    """Say whether a model predicts the distances up to their scale, with nothing else to fit."""
    return formula.terms is not None and formula.terms.is_sum and len(formula.labels) <= 1


def fixed_vectors(formula: Formula) -> np.ndarray:
    """Return the (1 or n_subjects, n_pairs) distances of a fixed model."""
    found = model_distances(G := formula.second_moment(None))
    # Distances that were given as such have no rounding error from a diagonal.
    return np.array(list(map(with_ties, found))) if G.diagonal(0, 1, 2).any() else found


def predictions(models: Mapping[Hashable, Model], study: Study, remedy: str) -> list[np.ndarray]:
    """Return the `fixed_vectors` of each model, and refuse any that is not fixed."""
    formulas = {name: formula_of(model, study) for name, model in models.items()}
    if flexible := [name for name, formula in formulas.items() if not is_fixed(formula)]:
        raise ValueError(f"Model {listed(flexible)} has parameters to fit{remedy}")
    return [fixed_vectors(formula) for formula in formulas.values()]


def model_distances(G: np.ndarray) -> np.ndarray:
    """Return the distances of (..., K, K) model matrices, with 0 for what is rounding error.

    A pattern that all conditions share would otherwise be scaled up into a prediction.
    """
    found = pair_distances(G)
    return found * (np.abs(found) > ROUNDING * np.abs(G).max(axis=(-2, -1))[..., None])


def _as_model(name: Hashable, given: Any) -> Model:
    """Take an RDM as the G that has its distances. That need not be semidefinite here."""
    if isinstance(given, Mapping):
        if not given:
            raise ValueError(f"Model {name!r} is an empty dict. Give its component RDMs by label.")
        rdms = {plain(h): read_rdm(D, f"Model {name!r}, component {h!r}") for h, D in given.items()}
    elif is_model(given):
        return given
    else:
        rdms = {name: read_rdm(given, f"Model {name!r}")}
    halved = {
        h: replace(D, values=(D.values - np.diag(D.values.diagonal())) / -2)
        for h, D in rdms.items()
    }
    parts = {h: Part((G,), None, True, G.owner) for h, G in halved.items()}
    return WeightedSum(str(name) or repr(name), parts)


@one_call()
def similarity(
    rdm: Any, models: Any, *, method: str = "whitened_cosine", condition_cov: Any = None
) -> Any:
    """Say how well each model RDM matches each data RDM, on a scale from −1 to 1.

    Distances that share a condition share its noise. The whitened cosine allows for that: it is
    ``d'V⁻¹m / √(d'V⁻¹d · m'V⁻¹m)``, for the data d, the model m, and the covariance V that the
    distances would have without signal. A similarity that has no definition, such as a correlation
    with equal distances, is 0.

    Parameters
    ----------
    rdm : RDM or Dataset, or a sequence, stack or dict by subject of them
        An RDM is a result of `distances`, an upper triangle by rows, or a square matrix. Datasets
        stand for their crossvalidated distances. Subjects with labels may lack conditions.
    models : dict of RDMs by name, or `Fixed` models
        Labelled RDMs are matched by condition, and bare ones follow the sorted conditions, with
        a warning if text labels come in another order.
    method : str
        "whitened_cosine", "whitened_pearson", "cosine", "pearson", "spearman", "kendall_tau_a" or
        "cka". Linear CKA is the whitened cosine without a `condition_cov`.
    condition_cov : square array or DataFrame, or a sequence or dict with one per subject, optional
        The covariance of the noise across conditions, for the whitened methods. Default: identity.

    Returns
    -------
    Series by model, or for many RDMs a DataFrame of subject by model

    References
    ----------
    Diedrichsen et al. (2021), https://doi.org/10.51628/001c.27664

    Examples
    --------
    >>> import bayespcm as bp
    >>> rdm = [0.1, 1.2, 0.9, 1.1, 1.0, 0.2]  # the pairs 1-2, 1-3, 1-4, 2-3, 2-4 and 3-4
    >>> models = {"hand": [0, 1, 1, 1, 1, 0], "finger": [1, 0, 1, 1, 0, 1]}
    >>> bp.rsa.similarity(rdm, models).round(2).to_dict()
    {'hand': 0.99, 'finger': 0.03}
    """
    data, predicted, names = read_fixed(rdm, models)
    scores = fixed_scores(data, predicted, method, condition_cov)
    if data.single:
        return pd.Series(scores[0], names, name=method)
    return pd.DataFrame(scores, data.study.index, names)


def read_fixed(rdm: Any, models: Any) -> tuple[RDMs, list[np.ndarray], pd.Index]:
    """Return the data, each model's (1 or n_subjects, n_pairs) distances, and the models' names."""
    candidates = read_models(models)
    data = read_data(rdm, named_conditions(candidates.values()))
    remedy = ". Score it with rsa.crossvalidate, or fit it with rsa.fit."
    predicted = predictions(candidates, data.study, remedy)
    return data, predicted, as_index(list(candidates), "model")


def fixed_scores(
    data: RDMs, predicted: list[np.ndarray], method: str, condition_cov: Any
) -> np.ndarray:
    """Return the (n_subjects, n_models) similarities to fixed predictions."""
    own_cov = isinstance(condition_cov, Mapping) or is_many(condition_cov)
    covariances = _per_subject(condition_cov, data) if own_cov else None
    scores = []
    for s, (present, vectors, models) in enumerate(subject_groups(data, predicted, own_cov)):
        S = _subject_cov(condition_cov if covariances is None else covariances[s], data, present)
        scores.append(Scorer(models, Measure(method, S))(vectors))
    return np.concatenate(scores)


def subject_groups(
    data: RDMs, predicted: list[np.ndarray], singly: bool = False
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Yield the conditions present, and the distances of data and models among them.

    Subjects come all at once if they share their conditions and models, and otherwise one by one.
    """
    if not singly and data.present.all() and all(len(each) == 1 for each in predicted):
        yield data.present[0], data.vectors, np.concatenate(predicted)
        return
    for s, present in enumerate(data.present):
        kept = measured(present)
        own = np.array([each[s if len(each) > 1 else 0, kept] for each in predicted])
        yield present, data.vectors[s, kept][None], own


def _subject_cov(given: Any, data: RDMs, present: np.ndarray) -> np.ndarray | None:
    """Take a Σ_K over all the conditions, or over those of one subject."""
    if given is None:
        return None
    conditions = data.study.conditions
    if not isinstance(given, pd.DataFrame) and np.shape(given) == (len(conditions),) * 2:
        return covariance_over(given, conditions, data.study)[np.ix_(present, present)]
    return covariance_over(given, tuple(conditions[i] for i in np.flatnonzero(present)), data.study)


def _per_subject(given: Any, data: RDMs) -> list:
    names = data.study.names
    if isinstance(given, Mapping):
        places, matrices = positions(names, list(map(plain, given))), list(given.values())
        found = [matrices[i] for i in places if i is not None]
    else:
        found = list(given)
    if len(found) != len(names):
        raise ValueError(
            f"condition_cov has {len(found)} matrices for the {len(names)} subjects "
            f"({listed(names)}). Give one for all, or one for each."
        )
    return found
