"""Models made of known matrices, and the matrices of a factorial design."""

from collections.abc import Hashable, Iterable, Mapping
from functools import reduce
from itertools import combinations
from typing import Any, Self

import numpy as np
import pandas as pd

from bayespcm.data.checks import check_unique
from bayespcm.data.geometry import distances_to_G
from bayespcm.data.labels import Labels, as_index, encode, is_numbered, plain
from bayespcm.data.study import Study
from bayespcm.models.base import Hold, Model, labelled_parts
from bayespcm.models.formula import AMPLITUDE, VARIANCE
from bayespcm.models.matrix import (
    Matrix,
    Part,
    aligned,
    check_order,
    factored,
    features,
    identity,
    is_exchangeable,
    second_moment,
)
from bayespcm.models.terms import TermsFormula
from bayespcm.support.messages import listed

_EXAMPLE = "{'muscle': G_muscle, 'usage': G_usage}"
_LEVELS = "pd.DataFrame({'hand': ['L', 'L', 'R', 'R'], 'finger': [1, 2, 1, 2]}, index=conditions)"
_MOST_TERMS = 5000
EACH = "each"


class WeightedSum(Model):
    """``G = Σ_h w_h G_h`` with weights ``w_h ≥ 0``."""

    _parts: dict[Hashable, Part]
    _is_sum = True

    def __init__(
        self, name: str, parts: dict[Hashable, Part], per_subject: Iterable = (), hold: Hold = None
    ) -> None:
        super().__init__(name, dict.fromkeys(parts, VARIANCE), per_subject=per_subject, hold=hold)
        self._parts = parts

    def _formula(self, study: Study) -> TermsFormula:
        size, count = len(study.conditions), len(self.parameters)
        matrices = aligned(self._parts, study) if self._parts else np.empty((1, 0, size, size))
        # The members of a family speak as one.
        check_order(f"Model {(self._family or self).name!r}", self._parts.values(), study)
        return TermsFormula(self, study, matrices[:, :count], [(h, h) for h in range(count)])


class Fixed(WeightedSum):
    """A hypothesis that gives G, the second moment of the patterns, up to its size: ``G = w G_0``.

    Entry (i, j) of G is the mean product, over channels, of the true patterns of conditions i and
    j. The identity says that all conditions differ equally, and ``G_0 = 0`` that there is no
    signal.

    Parameters
    ----------
    name : str
        The model's label in results, and the label of its one weight.
    G : (n_conditions, n_conditions) array or DataFrame
        The predicted G_0, symmetric and positive semidefinite. A DataFrame is matched to the
        conditions by label; a bare array follows the sorted conditions, with a warning if text
        labels come in another order. For a different G per subject, give a dict by subject name, or
        a stack in the order of the data.

    References
    ----------
    Diedrichsen et al. (2018), https://doi.org/10.1016/j.neuroimage.2017.08.051

    Examples
    --------
    The first two conditions share a pattern, and the third has its own.

    >>> import bayespcm as bp
    >>> bp.Fixed("pair", [[1, 1, 0], [1, 1, 0], [0, 0, 1]])
    <Fixed 'pair': 'pair'>
    """

    def __init__(self, name: str, G: Any) -> None:
        Model.__init__(self, name)
        self._parts = {name: Part.of(G, f"Model {name!r}")}
        self._describe({} if self._parts[name].is_zero else {name: VARIANCE}, (), None)


class Component(WeightedSum):
    """A hypothesis that G is a weighted sum of known matrices: ``G = Σ_h w_h G_h``, ``w_h ≥ 0``.

    Each component stands for an independent source of patterns, and its weight for their variance.

    Parameters
    ----------
    name : str
        The model's label in results.
    components : dict
        Maps each component's label to its (n_conditions, n_conditions) matrix. A DataFrame is
        matched to the conditions by label, and an array follows their sorted order; see `Fixed`.
    per_subject : sequence of labels
        The weights that each subject has for itself in a group fit. The others are shared.
    hold : dict, optional
        Weights that are not fitted, with their values.

    References
    ----------
    Diedrichsen et al. (2018), https://doi.org/10.1016/j.neuroimage.2017.08.051

    Examples
    --------
    >>> import numpy as np
    >>> import bayespcm as bp
    >>> animate = np.array([1, 1, 0, 0])
    >>> bp.Component("objects", {"animacy": np.outer(animate, animate), "identity": np.eye(4)})
    <Component 'objects': 'animacy', 'identity'>
    """

    _feature_sets: Mapping[Hashable, Part] = {}

    def __init__(
        self,
        name: str,
        components: Mapping[Any, Any],
        *,
        per_subject: Iterable = (),
        hold: Hold = None,
    ) -> None:
        parts = {
            label: Part.of(G, f"Model {name!r}, component {label!r}")
            for label, G in labelled_parts(name, components, _EXAMPLE).items()
        }
        super().__init__(name, parts, per_subject, hold)

    @classmethod
    def from_features(
        cls,
        name: str,
        sets: Mapping[Any, Any],
        *,
        each: bool = False,
        per_subject: Iterable = (),
        hold: Hold = None,
    ) -> Self:
        """Build a component ``G_h = F_h F_h'`` from each set of features F_h.

        Parameters
        ----------
        name : str
            The model's label in results.
        sets : dict
            Maps each label to an (n_conditions, n_features) matrix. The sets are independent.
        each : bool
            Add the identity as the component "each": what is a condition's own, and no feature
            explains. Without it, even random features win by the likelihood.
        per_subject : sequence of labels
            The parameters that each subject has for itself in a group fit. The others are shared.
        hold : dict, optional
            Parameters that are not fitted, with their values.
        """
        found = {
            label: Part.of(F, f"Model {name!r}, feature set {label!r}", features)
            for label, F in labelled_parts(name, sets, "{'colour': F_colour}").items()
        }
        parts = {label: factored(part) for label, part in found.items()}
        if each:
            if EACH in parts:
                raise ValueError(f"Model {name!r}: a set is named {EACH!r} already. Rename it.")
            parts[EACH] = found[EACH] = identity(f"Model {name!r}")
        model = cls(name, parts, per_subject=per_subject, hold=hold)
        model._feature_sets = found
        return model

    @classmethod
    def from_rdms(
        cls, name: str, rdms: Mapping[Any, Any], *, per_subject: Iterable = (), hold: Hold = None
    ) -> Self:
        """Build a component, as a centred G, from each representational dissimilarity matrix.

        Parameters
        ----------
        name : str
            The model's label in results.
        rdms : dict
            Maps each label to squared distances: a square matrix, or its upper triangle by rows.
        per_subject : sequence of labels
            The parameters that each subject has for itself in a group fit. The others are shared.
        hold : dict, optional
            Parameters that are not fitted, with their values.
        """
        parts = {
            label: Part.of(D, f"Model {name!r}, RDM {label!r}", _from_distances)
            for label, D in labelled_parts(name, rdms, "{'muscle': D_muscle}").items()
        }
        return cls(name, parts, per_subject=per_subject, hold=hold)

    def _features(self, values: np.ndarray, study: Study) -> tuple[Labels, np.ndarray] | None:
        if not self._feature_sets:
            return None
        sets = [part.over(study) for part in self._feature_sets.values()]
        check_order(f"Model {self.name!r}", self._feature_sets.values(), study)
        labels = tuple(
            f"{label}[{j}]"
            for label, F in zip(self.parameters, sets, strict=True)
            for j in range(F.shape[2])
        )
        return labels, np.dstack([F * values[:, h, None, None] for h, F in enumerate(sets)])


def _from_distances(D: np.ndarray | pd.DataFrame, owner: str) -> Matrix:
    try:
        G = distances_to_G(D)
    except ValueError as error:
        raise ValueError(f"{owner}: {error}") from None
    return second_moment(G, owner)


class Feature(Model):
    """A hypothesis that patterns are made of weighted features: ``G = M M'``, ``M = Σ_h θ_h M_h``.

    Each column of M is a feature with a pattern of its own. Sets that use the same columns share a
    pattern, and so predict correlations. G does not change if all the θ that are linked in this way
    change sign, so the first of them is kept positive.

    Parameters
    ----------
    name : str
        The model's label in results.
    sets : dict
        Maps each label to an (n_conditions, n_features) matrix. Arrays need equal shapes;
        DataFrames are matched by condition and by column name, and are 0 in columns that they lack.
    per_subject : sequence of labels
        The parameters that each subject has for itself in a group fit. The others are shared.
    hold : dict, optional
        Parameters that are not fitted, with their values.

    References
    ----------
    Diedrichsen et al. (2018), https://doi.org/10.1016/j.neuroimage.2017.08.051

    Examples
    --------
    The second condition has some of the first one's pattern, and some of its own.

    >>> import bayespcm as bp
    >>> sets = {"first": [[1, 0], [0, 0]], "shared": [[0, 0], [1, 0]], "own": [[0, 0], [0, 1]]}
    >>> bp.Feature("overlap", sets)
    <Feature 'overlap': 'first', 'shared', 'own'>
    """

    _parts: dict[Hashable, Part]

    def __init__(
        self, name: str, sets: Mapping[Any, Any], *, per_subject: Iterable = (), hold: Hold = None
    ) -> None:
        super().__init__(name)
        given = labelled_parts(name, sets, "{'contra': M_contra, 'ipsi': M_ipsi}")
        columns: Labels = ()
        if all(isinstance(M, pd.DataFrame) for M in given.values()):
            columns = tuple(dict.fromkeys(plain(c) for M in given.values() for c in M.columns))
            given = {h: M.reindex(columns=list(columns), fill_value=0.0) for h, M in given.items()}
        parts = {h: Part.of(M, f"Model {name!r}, set {h!r}", features) for h, M in given.items()}
        widths = sorted({M.values.shape[1] for part in parts.values() for M in part.matrices})
        if len(widths) > 1:
            raise ValueError(
                f"Model {name!r}: the sets have {listed(widths)} columns, but they are added, so "
                "need the same. Pad them with zeros; "
                "for independent sets use Component.from_features."
            )
        self._parts, self._columns = parts, columns or tuple(range(widths[0]))
        self._describe(dict.fromkeys(parts, AMPLITUDE), per_subject, hold)

    def _formula(self, study: Study) -> TermsFormula:
        M = aligned(self._parts, study)
        matrices = list((M @ M.mT).swapaxes(0, 1))
        products: list[tuple[int, ...]] = [(h, h) for h in range(len(matrices))]
        for i, j in combinations(range(len(products)), 2):
            cross = M[:, i] @ M[:, j].mT
            cross = cross + cross.mT
            if np.abs(cross).max() > 1e-12 * np.sqrt(matrices[i].max() * matrices[j].max()):
                matrices.append(cross)
                products.append((i, j))
        terms = TermsFormula(self, study, np.stack(matrices, axis=1), products)
        if study.reordered and not is_exchangeable(terms.matrices):
            check_order(f"Model {self.name!r}", self._parts.values(), study)
        return terms

    def _features(self, values: np.ndarray, study: Study) -> tuple[Labels, np.ndarray]:
        check_order(f"Model {self.name!r}", self._parts.values(), study)
        return self._columns, (values[:, :, None, None] * aligned(self._parts, study)).sum(axis=1)


class ColumnSets(Model):
    """Each component is the identity on some columns of the design, and is never written out.

    `widths` gives the number of columns of each. The weights can be fitted, but there is no G.
    """

    def __init__(self, name: str, widths: Mapping[Hashable, int]) -> None:
        super().__init__(name, dict.fromkeys(widths, VARIANCE))
        self.widths = list(widths.values())

    def _formula(self, study: Study) -> TermsFormula:
        own: list[tuple] = [(h, h) for h in range(len(self.widths))]
        return _ColumnFormula(self, study, np.empty((1, 0, 0, 0)), own)


class _ColumnFormula(TermsFormula):
    model: ColumnSets

    def projected(self, R: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        blocks = np.split(R, np.cumsum(self.model.widths)[:-1], axis=2)
        terms = np.stack([own @ own.mT for own in blocks], axis=1)
        return terms, np.einsum("shii->sh", terms)


def factorial(levels: pd.DataFrame | Mapping[Hashable, Any]) -> dict[str, pd.DataFrame]:
    """Return a G for each main effect and interaction, to pass to `Component` or `Family`.

    In a main effect, each level of the factor has a pattern of its own. In an interaction each
    combination of levels has one, beyond the sum of the main effects. The patterns sum to 0 over
    levels, and every G has a largest eigenvalue of 1. So in a complete design the components are
    orthogonal, and each weight is the variance of one contrast of that effect. An interaction that
    adds no contrast, as when one factor is nested in another, is left out.

    Parameters
    ----------
    levels : DataFrame or dict
        A row per condition and a column per factor. The conditions are the index, or the column
        ``condition``; without either they are 0, 1, 2 and so on. Numbers are taken as categories.

    Returns
    -------
    dict of DataFrame
        By name: ``"a"``, ``"b"``, ``"a:b"`` and so on.

    Examples
    --------
    >>> import bayespcm as bp
    >>> list(bp.factorial({"hand": list("LLRR"), "finger": [1, 2, 1, 2]}))
    ['hand', 'finger', 'hand:finger']
    """
    table = _checked(levels)
    conditions = as_index(list(map(plain, table.index)), "condition")
    if is_numbered(table):
        conditions = table.index.rename("condition")
    check_unique(conditions, "conditions in the table of factors")
    check_unique(map(str, table.columns), "factors")
    effects = {}
    for factor, column in table.items():
        found, codes = encode(column.to_numpy(), len(table), f"The factor {factor!r}")
        if len(found) < 2:
            raise ValueError(
                f"The factor {factor!r} has only the level {listed(found)}. Remove it."
            )
        effects[str(factor)] = (codes[:, None] == codes) - 1 / len(found)
    terms: dict[str, pd.DataFrame] = {}
    spanned, rank = np.full((len(table),) * 2, 1 / len(table)), 1
    # No term can tell apart conditions that have the same levels.
    most, tried = len(table.drop_duplicates()), 0
    for order in range(1, len(effects) + 1):
        for factors in combinations(effects, order):
            if order > 1 and rank == most:
                return terms
            if (tried := tried + 1) > _MOST_TERMS:
                raise ValueError(
                    f"The {len(effects)} factors have more than {_MOST_TERMS} interactions to try. "
                    "If the columns describe the conditions, and are no crossed design, give them "
                    "as features."
                )
            G = reduce(np.multiply, (effects[factor] for factor in factors))
            G = G / np.linalg.eigvalsh(G)[-1]
            before, rank = rank, np.linalg.matrix_rank(spanned + G, 1e-9, hermitian=True)
            if order == 1 or rank > before:
                terms[":".join(factors)] = pd.DataFrame(G, conditions, conditions.rename(None))
                spanned = spanned + G
    return terms


def _checked(levels: Any) -> pd.DataFrame:
    if not isinstance(levels, pd.DataFrame | pd.Series | Mapping):
        raise TypeError(
            f"`levels` is a {type(levels).__name__}. Pass a table of conditions by factors, "
            f"as {_LEVELS}."
        )
    try:
        table = pd.DataFrame(levels)
    except ValueError:
        raise ValueError(f"Give each factor one level per condition, as {_LEVELS}.") from None
    if "condition" in table:
        table = table.drop(columns="condition").set_axis(
            as_index(table["condition"].tolist(), "condition")
        )
    if table.empty:
        raise ValueError(f"The table has no factors, or no conditions. Write it as {_LEVELS}.")
    return table
