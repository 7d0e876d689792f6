"""What a model is, how to define one of your own, and what a call asks of its models."""

from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from copy import copy
from dataclasses import replace
from math import isfinite
from numbers import Real
from typing import Any, Self

import numpy as np

from bayespcm.data.checks import check_unique, one_or_many
from bayespcm.data.dataset import Dataset
from bayespcm.data.labels import Labels, plain
from bayespcm.data.projection import column_space, fewest_columns
from bayespcm.data.study import Data, Study
from bayespcm.likelihood.options import Likelihood
from bayespcm.likelihood.subjects import Subjects
from bayespcm.models.formula import (
    CORRELATION,
    KINDS,
    VARIANCE,
    Formula,
    is_tensor,
    parameter_vector,
)
from bayespcm.models.matrix import (
    MANY_CONDITIONS,
    Matrix,
    Part,
    ScaledEye,
    aligned,
    check_order,
    second_moment,
    symmetric,
)
from bayespcm.models.terms import TermsFormula
from bayespcm.support.messages import check_choice, listed

Hold = Mapping[Any, float] | None
Term = tuple[Any, Mapping[Any, float]]  # a matrix, and the power of each parameter in its weight

# Up to this many, that space is still within reach of a fit with coupled noise.
MOST_COUPLED = 1000
# Members of a family per batch, which bounds the memory of a large family.
_MOST_VARIANTS = 1024
_USE_LABELS = "Let `terms` look up each condition by its label, or return labelled DataFrames."


class Model:
    """A named hypothesis about G, the second moment of the patterns. It cannot be changed.

    `Fixed`, `Component` and the other models are of this class. For a model of your own, subclass
    it: name the parameters, and return the `terms` of G. It then works wherever models are taken.
    A G that is no sum of such terms is a `Nonlinear` model, which needs no class.

    Parameters
    ----------
    name : str
        The model's label in results.
    parameters : dict, optional
        Maps each parameter's label to its kind. A "variance" is 0 or more, an "amplitude" has any
        sign, and a "correlation" lies between -1 and 1. The kind also decides its default prior.
    per_subject : sequence of labels
        The parameters that each subject has for itself in a group fit. The others are shared.
    hold : dict, optional
        Parameters that are not fitted, with their values.

    Attributes
    ----------
    name, per_subject, hold
        As they were given.
    parameters : tuple
        The labels of the parameters.

    Examples
    --------
    Each condition has a pattern of its own, and one that it shares with the next.

    >>> import numpy as np
    >>> import bayespcm as bp
    >>> class Neighbours(bp.Model):
    ...     def terms(self, conditions):
    ...         own = np.eye(len(conditions))
    ...         pairs = own[:, 1:] + own[:, :-1]
    ...         return [(own, {"own": 1}), (pairs @ pairs.T, {"shared": 1})]
    >>> model = Neighbours("chain", {"own": "variance", "shared": "variance"})
    >>> model.G({"own": 1, "shared": 0.5}, conditions=["a", "b", "c"])
    array([[1.5, 0.5, 0. ],
           [0.5, 2. , 0.5],
           [0. , 0.5, 1.5]])
    """

    name: str
    parameters: Labels = ()
    per_subject: Labels = ()
    hold: Mapping[Hashable, float] = {}
    _kind_of: Mapping[Hashable, str]
    # The matrices that G is made of, if it is made of nothing else.
    _parts: Mapping[Hashable, Part] | None = None
    # For a member of a family, the model with all components. Members are fitted in one batch.
    _family: "Model | None" = None
    _is_ceiling = _is_sum = False

    def __init__(
        self,
        name: str,
        parameters: Mapping[Any, str] | None = None,
        *,
        per_subject: Iterable = (),
        hold: Hold = None,
    ) -> None:
        if not isinstance(name, str) or not name:
            raise TypeError(
                f"The first argument of {type(self).__name__} is the model's name, but it is "
                f"{'empty' if isinstance(name, str) else type(name).__name__}. "
                "Pass a non-empty string."
            )
        if not isinstance(parameters or {}, Mapping):
            raise TypeError(
                f"Model {name!r}: `parameters` must give each label its kind, as "
                "{'own': 'variance', 'r': 'correlation'}."
            )
        self.name = name
        self._describe(parameters or {}, per_subject, hold)

    def terms(self, conditions: Sequence) -> list[Term] | None:
        """Return G as a sum: a list of matrices, each with the powers of the parameters on it.

        So ``[(A, {"u": 1}), (B, {"v": 1}), (C, {"u": 0.5, "v": 0.5, "r": 1})]`` stands for
        ``G = u A + v B + √(u v) r C``. Define this method in a model of your own. `Nonlinear` and
        `Free` models have no terms, and return None.

        Powers are whole numbers, or for a variance also halves. Each variance needs a term of its
        own with the power 1, and each amplitude one with the power 2.

        Parameters
        ----------
        conditions : sequence
            The labels of the conditions. An array has its rows and columns in their order, and a
            DataFrame is matched to them by label.
        """
        if type(self)._formula is Model._formula:
            raise TypeError(
                f"{type(self).__name__} does not define a G. Give a subclass of Model the method "
                "`terms`, or use one such as Component."
            )
        if (found := self._formula(_study_of(conditions)).terms) is None:
            return None
        powers = found.powers / np.where(found.variances, 2, 1)
        return [
            (M if len(M) > 1 else M[0], {h: p for h, p in zip(found.labels, row, strict=True) if p})
            for M, row in zip(found.matrices.swapaxes(0, 1), powers.tolist(), strict=True)
        ]

    def G(self, params: Any = None, *, conditions: Any) -> Any:
        """Return G at the given parameters: an array, or a tensor if any of them is one.

        It has the shape (K, K), or (n_subjects, K, K) if the model's matrices differ by subject.

        Parameters
        ----------
        params : dict, Series or sequence, optional
            The parameters, as `fit` reports them. Variables of a PyMC model will do too.
        conditions : sequence of labels, or datasets
            The conditions of the rows and columns. Datasets stand for their sorted conditions.
        """
        G = (formula := formula_of(self, _study_of(conditions))).second_moment(params)
        return G[0] if (formula.n_versions if is_tensor(G) else len(G)) == 1 else G

    def __setattr__(self, attribute: str, value: object) -> None:
        if attribute in vars(self):
            raise AttributeError(f"Model {self.name!r} cannot be changed. Make a new one.")
        super().__setattr__(attribute, value)

    def __repr__(self) -> str:
        parameters = f": {listed(self.parameters)}" if self.parameters else ""
        return f"<{type(self).__name__} {self.name!r}{parameters}>"

    def _describe(self, kinds: Mapping[Any, str], per_subject: Iterable | str, hold: Hold) -> None:
        """Record the parameters, and which of them are each subject's own or are held."""
        labels = tuple(map(plain, kinds))
        for label, kind in kinds.items():
            if kind not in KINDS:
                check_choice(f"Model {self.name!r}: the kind of {label}", kind, KINDS)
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
        kind_of = dict(zip(labels, kinds.values(), strict=True))
        vars(self).update(parameters=labels, per_subject=own, hold=held, _kind_of=kind_of)
        for label, value in held.items():
            self._check_value(label, value)

    def _check_value(self, label: Hashable, value: Any) -> None:
        number: Any = value if isinstance(value, Real) else np.nan
        if not isfinite(number):
            raise ValueError(f"Model {self.name!r}: {label!r} is {value!r}. Give a finite number.")
        if self._kind_of[label] == CORRELATION and abs(number) > 1:
            raise ValueError(f"Model {self.name!r}: {label} is {value}. Give a value from -1 to 1.")
        if self._kind_of[label] == VARIANCE and number < 0:
            raise ValueError(
                f"Model {self.name!r}: {label!r} is {value}. Give a variance, from 0 up."
            )

    def _formula(self, study: Study) -> Formula:
        """See `formula_of`."""
        owner, given = f"Model {self.name!r}", self.terms(study.conditions)
        if not isinstance(given, Iterable) or not all(map(_is_term, given := list(given))):
            raise TypeError(
                f"{owner}: `terms` must return a list of pairs, each with a matrix and the powers "
                "of the parameters on it, as [(A, {'own': 1}), (B, {'shared': 1})]."
            )
        products, size = [self._product(powers) for _, powers in given], len(study.conditions)
        parts: dict[Hashable, Part] = {
            t: Part.of(M, f"{owner}, term {t + 1}", symmetric) for t, (M, _) in enumerate(given)
        }
        matrices = aligned(parts, study) if parts else np.empty((1, 0, size, size))
        if study.reordered and self._ignores_labels(study, parts):
            check_order(owner, parts.values(), study, _USE_LABELS)
        return self._summed(study, matrices, products)

    def _ignores_labels(self, study: Study, parts: Mapping[Hashable, Part]) -> bool:
        """Say whether the terms stay the same if the conditions come in another order."""
        others = self.terms((*study.conditions[1:], study.conditions[0])) or []
        return len(others) == len(parts) and all(
            np.array_equal(M, part.matrices[0].values)
            for (M, _), part in zip(others, parts.values(), strict=True)
        )

    def _summed(self, study: Study, matrices: np.ndarray, products: Iterable[tuple]) -> Formula:
        """Check terms, add up those of one weight, and put each parameter's own first."""
        owner, products = f"Model {self.name!r}", [tuple(sorted(each)) for each in products]
        used, own = {k for product in products for k in product}, []
        for k, (label, kind) in enumerate(self._kind_of.items()):
            own += [(k, k)] * (kind != CORRELATION)
            if k not in used or (kind != CORRELATION and (k, k) not in products):
                power = {VARIANCE: 1, CORRELATION: 0}.get(kind, 2)
                example = f" of its own, as (matrix, {{{label!r}: {power}}})" * bool(power)
                raise ValueError(
                    f"{owner}: the {kind} {label!r} needs a term{example}. Add one, or write G as "
                    "a Nonlinear model."
                )
        order = list(dict.fromkeys([*own, *products]))
        summed = np.zeros((len(matrices), len(order), *matrices.shape[2:]))
        for t, product in enumerate(products):
            summed[:, order.index(product)] += matrices[:, t]
        for t, (k, _) in enumerate(own):
            for M in summed[:, t]:
                second_moment(M, f"{owner}, the term of {self.parameters[k]!r}")
        return TermsFormula(self, study, summed, order)

    def _product(self, powers: Mapping[Any, float]) -> tuple[int, ...]:
        """Return the place of each factor in a term's weight, where a variance counts as two."""
        factors: list[int] = []
        for label, power in powers.items():
            if label not in self.parameters:
                raise ValueError(
                    f"Model {self.name!r}: a term names {label!r}, which is no parameter. "
                    f"Choose from {listed(self.parameters)}."
                )
            count = power * (1 + (self._kind_of[label] == VARIANCE))
            if not isinstance(count, Real) or count < 0 or count % 1:
                raise ValueError(
                    f"Model {self.name!r}: a term has {label!r} to the power {power!r}. Give a "
                    "whole number from 0 up, or for a variance a multiple of 0.5. For other "
                    "powers, write G as a Nonlinear model."
                )
            factors += [self.parameters.index(label)] * int(count)
        return tuple(sorted(factors))

    def _features(self, values: np.ndarray, study: Study) -> tuple[Labels, np.ndarray] | None:
        """See `TermsFormula.features`."""
        return None

    @property
    def _conditions(self) -> Labels | None:
        """The conditions, if the model names them."""
        firsts = (part.matrices[0].labels for part in (self._parts or {}).values())
        return next((labels for labels in firsts if labels is not None), None)

    def _picked(self, study: Study) -> Labels:
        """See `conditions_of`."""
        return study.conditions

    def _copy(self, study: Study) -> Self:
        """Return a copy for this study, which leaves nothing more to guess."""
        return copy(self)


def _is_term(term: Any) -> bool:
    return isinstance(term, tuple | list) and len(term) == 2 and isinstance(term[1], Mapping)


def _study_of(conditions: Any) -> Study:
    given = [conditions] if isinstance(conditions, Dataset) else list(conditions)
    if given and isinstance(given[0], Dataset):
        return Study.of(given)
    check_unique(labels := tuple(map(plain, given)), "conditions")
    return Study((), ("subject_1",), labels, (0,), 1)


Models = Model | Iterable[Model | Iterable[Model]]


def as_models(models: Models) -> tuple[Model, ...]:
    """Collect one or many models, or families of them, with distinct names."""
    if isinstance(models, list | tuple):
        nested = [each if hasattr(each, "inclusion") else [each] for each in models]
        models = [model for each in nested for model in each]
    found: tuple[Model, ...] = one_or_many(models, Model, "models")
    check_unique((model.name for model in found), "model names")
    return found


def is_model(value: object) -> bool:
    """Tell a model from the matrices that some calls also take."""
    return isinstance(value, Model)


def one_model(model: Models) -> Model:
    """Return the single model that a call takes."""
    found = as_models(model)
    if len(found) > 1:
        raise ValueError(f"This takes one model, not {len(found)}. Pass each in turn.")
    return found[0]


def formula_of(model: Model, study: Study) -> Formula:
    """Return a model's G over the conditions of a study, or refuse data that do not fit it."""
    return model._formula(study)


def conditions_of(model: Model, study: Study) -> Labels:
    """Return the conditions of a study that a model is about."""
    return model._picked(study)


def named_conditions(models: Iterable[Model]) -> Labels | None:
    """Return the conditions of the first model that names any."""
    return next((labels for model in models if (labels := model._conditions) is not None), None)


def size_of(model: Model) -> int | None:
    """Return the number of conditions that a model's matrices have, if it is made of any."""
    return max((len(M.values) for M in _matrices([model])), default=None)


def free_models(models: Iterable[Model]) -> tuple[str, ...]:
    """Return the names of the models that can serve as a noise ceiling."""
    return tuple(model.name for model in models if model._is_ceiling)


def is_shared(model: Model) -> bool:
    """Say whether a model's matrices were given once for all subjects."""
    return all(part.shared for part in (model._parts or {}).values())


def whole_of(model: Model) -> Model:
    """Return the model with all components of a member's family, and any other model itself."""
    return model._family or model


def in_batches(models: Sequence[Model], pooled: bool) -> Iterator[Sequence[Model]]:
    """Yield each model alone, but the members of a family together, as they can be fitted so."""
    families: dict[int, list[Model]] = {}
    for model in models:
        # Members with one weight or none share nothing in a group, which takes other parameters.
        if model._family is not None and (len(model.parameters) > 1 or not pooled):
            families.setdefault(id(model._family), []).append(model)
        else:
            yield [model]
    for members in families.values():
        for first in range(0, len(members), _MOST_VARIANTS):
            yield members[first : first + _MOST_VARIANTS]


def with_r(model: Model, study: Study, values: Sequence[float]) -> tuple[Model, list[Model]]:
    """Return a model with its correlation fitted, and then with it held at each of the values."""
    labels = [label for label, kind in model._kind_of.items() if kind == CORRELATION]
    if len(labels) != 1:
        raise TypeError(f"{model!r} has no single correlation to vary. Pass a Correlation model.")
    (r,), whole = labels, model._copy(study)
    own = [label for label in model.per_subject if label != r]
    others = {label: value for label, value in model.hold.items() if label != r}
    whole._describe(model._kind_of, own, others)
    held = [copy(whole) for _ in values]
    for each, value in zip(held, values, strict=True):
        vars(each)["name"] = f"{model.name}, {r} = {value}"
        each._describe(model._kind_of, own, others | {r: value})
    return whole, held


def scattered(
    formula: Formula, params: Any, spread: Any, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Return the (count, K, K) matrices of people whose parameters vary; see `simulate`."""
    model, G = formula.model, formula.second_moment(params)
    kinds = np.array([model._kind_of[label] for label in model.parameters], dtype=str)
    given = dict(spread) if hasattr(spread, "keys") else None
    if unknown := [label for label in given or () if label not in model.parameters]:
        raise ValueError(
            f"spread names {listed(unknown)}. Model {model.name!r} has {listed(model.parameters)}."
        )
    each = [spread] if given is None else list(given.values())
    if not all(isinstance(x, Real) and 0 <= float(x) < np.inf for x in each):
        raise ValueError(
            f"spread is {spread!r}. Give a number from 0 up, or a dict of them by parameter."
        )
    if not any(each):
        return np.broadcast_to(G, (count, *G.shape[1:]))
    if (terms := formula.terms) is None:
        raise ValueError(
            f"Model {model.name!r} has no weights that could vary by `spread`. Simulate each "
            "person with parameters of their own."
        )
    widths = (
        spread * (kinds != CORRELATION) * formula.fitted
        if given is None
        else np.array([given.get(label, 0) for label in model.parameters])
    )
    default = np.ones(1) if len(kinds) == 1 else None
    values = terms.values(parameter_vector(model, params, default))
    shifts = widths * rng.normal(size=(count, len(kinds)))
    with np.errstate(all="ignore"):
        turned = np.tanh(np.arctanh(values) + shifts)
    return terms.G(
        np.where(kinds == CORRELATION, turned, values * np.exp(shifts / 2 - widths**2 / 4))
    )


def span_of(model: Model, conditions: Labels) -> np.ndarray | None:
    """Return columns that span every G of a model, if it is made of matrices of low rank."""
    if model._parts is None or any(M.identity for M in _matrices([model])):
        return None
    columns = [np.empty((len(conditions), 0))]
    for matrix in _matrices([model]):
        columns.append(matrix.factor(conditions))
        if matrix.square and columns[-1].shape == (len(conditions),) * 2:
            return None
    return np.hstack(columns)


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
    whole = list(dict.fromkeys(map(whole_of, models)))
    study = picked_for(data, whole)
    size, columns = len(study.conditions), [np.empty((len(study.conditions), 0))]
    if size <= MANY_CONDITIONS or any(model._parts is None for model in whole):
        return study
    if any(matrix.identity for matrix in _matrices(whole)):
        return study
    for matrix in _matrices(whole):
        columns.append(matrix.factor(study.conditions))
        if min(columns[-1].shape) == size:
            return study
    basis = column_space(np.hstack(columns))
    if not 0 < 2 * basis.shape[1] <= size:
        return study
    for model in whole:
        check_order(f"Model {model.name!r}", (model._parts or {}).values(), study)
    return study.in_features(basis)


def _matrices(models: Iterable[Model]) -> list[Matrix]:
    parts = (part for model in models for part in (model._parts or {}).values())
    return list(dict.fromkeys(M for part in parts for M in part.matrices))


def why_not_in_sets(study: Study, models: Iterable[Model]) -> str:
    """Say what keeps an analysis from working on sets of features, if anything does."""
    if others := [m.name for m in models if not (m._is_sum and is_shared(m))]:
        return (
            f"Model {listed(others)} is not a Fixed or Component model with the same matrices for "
            "everyone. Leave it out."
        )
    if not all(dataset._from_labels for dataset in study.datasets):
        return "The data have a `design`, and so no stimulus in each row. Give `condition` labels."
    return ""


def in_sets(study: Study, models: Iterable[Model]) -> Study:
    """Return the study whose conditions are the models' distinct matrices, the identity first."""
    whole = list(dict.fromkeys(map(whole_of, models)))
    factors: list[np.ndarray | None] = [None]
    places: dict[Matrix, tuple[int, float]] = {}
    for matrix in _matrices(whole):
        if isinstance(matrix, ScaledEye):
            matrix.check(study.conditions)
        else:
            F = matrix.factor(study.conditions)
        if matrix.identity or not matrix.values.any():
            places[matrix] = 0, matrix.identity
            continue
        same = (h for h, each in enumerate(factors) if np.array_equal(each, F))  # type: ignore[arg-type]
        places[matrix] = next(same, len(factors)), 1.0
        factors += [F] * (places[matrix][0] == len(factors))
    for model in whole:
        check_order(f"Model {model.name!r}", (model._parts or {}).values(), study)
    return study.in_sets([F if F is None else fewest_columns(F) for F in factors], places)


def with_identity(study: Study, models: Sequence[Model], least: int) -> Study | None:
    """Return `in_sets`, if more than so many conditions have the identity and few features."""
    size, whole = len(study.conditions), list(map(whole_of, models))
    plain = all(d.noise_cov is None and not d.noise_components for d in study.datasets)
    if size <= least or not plain or why_not_in_sets(study, whole):
        return None
    if not any(matrix.identity for matrix in _matrices(whole)):
        return None
    found = in_sets(study, whole)
    assert found.sets is not None
    few = sum(F.shape[1] for F in found.sets.factors if F is not None) < size
    return found if few or size > MOST_COUPLED else None


def subjects_for(
    data: Data, models: Sequence[Model], options: tuple[str, str, bool], least: int = MOST_COUPLED
) -> Subjects:
    """Reduce the data in the smallest space that is exact. `options` are those of `Likelihood`.

    Beside the identity that space cannot hold coupled noise. So it is taken where the noise is to
    be white, or where "auto" has more than the `least` conditions.
    """
    likelihood, study = Likelihood.of(*options), picked_for(data, map(whole_of, models))
    white = likelihood.noise_model == "constant"
    if (white or options[1] == "auto") and (
        small := with_identity(study, models, MANY_CONDITIONS if white else least)
    ):
        return Subjects.of(small, replace(likelihood, noise_model="constant"))
    return Subjects.of(study_for(study, models), likelihood)


def labelled_parts(name: str, parts: Any, example: str) -> dict[Hashable, Any]:
    """Check the dict of labels and matrices that a model is built from."""
    if not isinstance(parts, Mapping) or not parts:
        raise ValueError(
            f"Model {name!r}: pass a non-empty dict of labels and matrices, as {example}."
        )
    return {plain(label): part for label, part in parts.items()}
