"""What all models share."""

from collections.abc import Callable, Hashable, Iterable, Mapping
from math import isfinite
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from bayespcm.data.checks import check_unique, one_or_many
from bayespcm.data.labels import Labels, plain
from bayespcm.data.projection import column_space
from bayespcm.data.study import Data, Study
from bayespcm.models.matrix import Part, check_order
from bayespcm.support.messages import listed

Hold = Mapping[Any, float] | None

# Up to this many conditions, work in the space of the conditions is quick in any case.
MANY_CONDITIONS = 300


class Curve(NamedTuple):
    """G as a function of the fitted parameters x, for least squares."""

    G: Callable[[np.ndarray], np.ndarray]  # gives (1 or n_subjects, K, K)
    starts: np.ndarray  # (n_starts, n_x)
    bounds: np.ndarray  # (2, n_x)


class Model:
    """A named hypothesis about the second moment G of the activity patterns. It cannot be changed.

    Attributes
    ----------
    name : str
        The model's label in results.
    parameters : tuple
        The labels of the parameters.
    per_subject : tuple
        Those that each subject has for itself in a group fit.
    hold : dict
        Those that are not fitted, with their values.
    """

    name: str
    parameters: Labels = ()
    per_subject: Labels = ()
    hold: Mapping[Hashable, float] = {}
    # The matrices that G is made of, if it is made of nothing else.
    _parts: Mapping[Hashable, Part]
    # For a member of a family, the model with all components. Members are fitted in one batch.
    _family: "Model | None" = None
    # Whether G is unconstrained, so that the model gives a noise ceiling and has no weights.
    _is_ceiling = False

    def __init__(self, name: str) -> None:
        if not isinstance(name, str) or not name:
            raise TypeError(
                f"The first argument of {type(self).__name__} is the model's name, but it is "
                f"{'empty' if isinstance(name, str) else type(name).__name__}. "
                "Pass a non-empty string."
            )
        vars(self)["name"] = name

    def __setattr__(self, attribute: str, value: object) -> None:
        raise AttributeError(f"Model {self.name!r} cannot be changed. Make a new one.")

    def __repr__(self) -> str:
        parameters = f": {listed(self.parameters)}" if self.parameters else ""
        return f"<{type(self).__name__} {self.name!r}{parameters}>"

    def _declare(self, parameters: Iterable, per_subject: Iterable | str, hold: Hold) -> None:
        """Record the parameters, and which of them are each subject's own or are held."""
        labels = tuple(map(plain, parameters))
        own = (per_subject,) if isinstance(per_subject, str) else tuple(per_subject)
        held = dict(hold or {})
        if unknown := [label for label in (*own, *held) if label not in labels]:
            raise ValueError(
                f"Model {self.name!r} has no parameter {listed(unknown)}. "
                f"Choose from {listed(labels)}."
            )
        if both := [label for label in own if label in held]:
            raise ValueError(
                f"Model {self.name!r}: {listed(both)} is both held and per subject. Choose one."
            )
        vars(self).update(parameters=labels, per_subject=own, hold=held)
        for label, value in held.items():
            self._check_value(label, value)

    def _check_value(self, label: Hashable, value: Any) -> None:
        if not isinstance(value, Real) or not isfinite(value):
            raise ValueError(f"Model {self.name!r}: {label!r} is {value!r}. Give a finite number.")

    def _vector(self, params: Any, default: np.ndarray | None = None) -> np.ndarray:
        """Return parameters given by label or in order, with the held ones filled in."""
        given = {} if default is None else dict(zip(self.parameters, default, strict=True))
        given |= self.hold
        if hasattr(params, "keys"):
            given |= dict(params)
        elif params is not None and np.size(params) == len(self.parameters):
            given |= dict(zip(self.parameters, np.ravel(params), strict=True))
        elif params is not None:
            given = {None: 0.0}
        if set(given) != set(self.parameters):
            raise ValueError(
                f"Model {self.name!r} has the parameters {listed(self.parameters)}. "
                "Give a value for each, as a dict or in that order."
            )
        for label, value in given.items():
            self._check_value(label, value)
        return np.array([given[label] for label in self.parameters], dtype=float)

    @property
    def _fitted(self) -> np.ndarray:
        """Which parameters are not held."""
        return np.array([label not in self.hold for label in self.parameters], dtype=bool)

    @property
    def _conditions(self) -> Labels | None:
        """The conditions, if the model names them."""
        firsts = (part.matrices[0].labels for part in getattr(self, "_parts", {}).values())
        return next((labels for labels in firsts if labels is not None), None)

    def _picked(self, study: Study) -> Labels:
        """Return the conditions of a study that the model is about."""
        return study.conditions

    def _check(self, study: Study) -> None:
        """Refuse data whose conditions do not fit the model."""

    def _curve(self, study: Study) -> Curve:
        raise TypeError(f"{type(self).__name__} does not define a G. Use one of its subclasses.")

    def _second_moment(self, params: Any, study: Study) -> np.ndarray:
        """Return G for the given parameters: (1 or n_subjects, K, K)."""
        raise TypeError(f"{type(self).__name__} does not define a G. Use one of its subclasses.")


Models = Model | Iterable[Model | Iterable[Model]]


def as_models(models: Models) -> tuple[Model, ...]:
    """Collect one or many models, or families of them, with distinct names."""
    if isinstance(models, list | tuple):
        nested = [each if hasattr(each, "inclusion") else [each] for each in models]
        models = [model for each in nested for model in each]
    found: tuple[Model, ...] = one_or_many(models, Model, "models")
    check_unique((model.name for model in found), "model names")
    return found


def one_model(model: Models) -> Model:
    """Return the single model that a call takes."""
    found = as_models(model)
    if len(found) > 1:
        raise ValueError(f"This takes one model, not {len(found)}. Pass each in turn.")
    return found[0]


def picked_for(data: Data, models: Iterable[Model]) -> Study:
    """Collect the data. If all models are about the same few conditions, keep only those."""
    study = Study.of(data)
    picked = {model._picked(study) for model in models}
    if len(picked) != 1 or picked == {study.conditions}:
        return study
    wanted = picked.pop()
    # A subject who has none of them is refused by name.
    own = [[c for c in d.conditions if c in wanted] or list(wanted) for d in study.datasets]
    return Study.of([d.select(conditions=c) for d, c in zip(study.datasets, own, strict=True)])


def study_for(data: Data, models: Iterable[Model]) -> Study:
    """Collect the data; in the space of the models' features, if that is much the smaller.

    Every G then has the form ``N Γ N'`` with one orthonormal basis N. So the design ``Z N`` and the
    small Γ give the same likelihood (Woodbury), and no matrix over the conditions is formed.
    """
    whole = list(dict.fromkeys(model._family or model for model in models))
    study = picked_for(data, whole)
    size, columns = len(study.conditions), [np.empty((len(study.conditions), 0))]
    if size <= MANY_CONDITIONS or not all(hasattr(model, "_parts") for model in whole):
        return study
    for matrix in {M: None for m in whole for part in m._parts.values() for M in part.matrices}:
        columns.append(matrix.factor(study.conditions))
        if min(columns[-1].shape) == size:
            return study
    basis = column_space(np.hstack(columns))
    if not 0 < 2 * basis.shape[1] <= size:
        return study
    for model in whole:
        check_order(f"Model {model.name!r}", model._parts.values(), study)
    return study.in_features(basis)


def labelled_parts(name: str, parts: Any, example: str) -> dict[Hashable, Any]:
    """Check the dict of labels and matrices that a model is built from."""
    if not isinstance(parts, Mapping) or not parts:
        raise ValueError(
            f"Model {name!r}: pass a non-empty dict of labels and matrices, as {example}."
        )
    return {plain(label): part for label, part in parts.items()}
