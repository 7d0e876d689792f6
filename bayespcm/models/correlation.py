"""The correlation between the true patterns of the same items in two settings."""

from collections import Counter
from collections.abc import Iterable, Mapping, Set
from copy import copy
from numbers import Integral
from os.path import commonprefix
from typing import Any, Self

import numpy as np

from bayespcm.data.labels import Labels, is_text, number_or_text, plain, positions
from bayespcm.data.study import Study
from bayespcm.models.base import Hold, Model
from bayespcm.models.formula import CORRELATION, VARIANCE
from bayespcm.models.terms import TermsFormula
from bayespcm.support.messages import check_choice, listed, warn_once

_EXAMPLE = "sets=(['left_a', 'left_b'], ['right_a', 'right_b'])"


class Correlation(Model):
    """A model of how the true patterns of the same items correlate between two settings.

    The items might be the fingers, and the two sets the left and the right hand. Noise pulls the
    correlation of measured patterns towards 0; the model's r allows for that. Item i has the
    variances ``u_i`` and ``v_i`` in the two sets, and the covariance ``r √(u_i v_i)``.

    Parameters
    ----------
    name : str
        The model's label in results.
    n_items : int, optional
        The number of conditions per set. Without `sets`, the first `n_items` conditions in sorted
        order are set 1, and the next are the same items in set 2. Text labels then bring a
        warning, unless their spelling confirms the pairs.
    sets : pair of lists of labels, or dict of two such lists, optional
        The conditions of set 1 and of set 2. Those at the same position are the same item. The
        data may have further conditions, which are left out. Likelihoods are then comparable only
        with those of models of the same conditions, and a call that mixes them is refused.
    within : {"shared", "per_item"}
        One variance per set (``variance_1``, ``variance_2``), or one per set and item
        (``variance_1[1]`` and so on).
    r : float, optional
        Hold the correlation at this value. Default: fit it.
    common : bool
        Give each set a pattern that all its items share (``common_1``, ``common_2``), so that a
        difference between the sets does not distort r. Fixed run effects leave only the sum of
        these two variances, and they are then fitted as equal. A single item has none.
    per_subject : sequence of labels
        The parameters that each subject has for itself in a group fit. The others are shared.
    hold : dict, optional
        Parameters that are not fitted, with their values.

    References
    ----------
    Diedrichsen et al. (2018), https://doi.org/10.1016/j.neuroimage.2017.08.051

    Examples
    --------
    >>> import numpy as np
    >>> import bayespcm as bp
    >>> model = bp.Correlation("hands", sets=([0, 1, 2], [3, 4, 5]), common=False)
    >>> design = {"condition": np.tile(range(6), 8), "run": np.repeat(range(8), 6)}
    >>> data = bp.simulate(model, {"variance_1": 1, "variance_2": 0.5, "r": 0.6}, **design, seed=0)
    >>> bp.fit(data, model).params["hands"].round(2)
    parameter  variance_1  variance_2     r
    subject
    subject_1        1.01        0.43  0.65
    """

    n_items: int
    sets: tuple[Labels, Labels] | None = None
    within: str
    common: bool

    def __init__(
        self,
        name: str,
        n_items: int | None = None,
        *,
        sets: Iterable[Iterable] | Mapping[Any, Iterable] | None = None,
        within: str = "shared",
        r: float | None = None,
        common: bool = True,
        per_subject: Iterable = (),
        hold: Hold = None,
    ) -> None:
        super().__init__(name)
        check_choice("within", within, ("shared", "per_item"))
        named = None if sets is None else _checked_sets(sets, f"Model {name!r}")
        if named and n_items is None:
            n_items = len(named[0])
        if not isinstance(n_items, Integral) or n_items < 1:
            raise ValueError(
                f"Model {name!r}: n_items is {n_items!r}. Give the number of conditions per set, "
                f"or name them, as {_EXAMPLE}."
            )
        if named and n_items != len(named[0]):
            raise ValueError(
                f"Model {name!r}: n_items is {n_items}, but each set has {len(named[0])} labels. "
                "Leave out n_items."
            )
        items = [f"[{i + 1}]" for i in range(n_items)] if within == "per_item" else [""]
        variances = [f"variance_{side}{item}" for side in (1, 2) for item in items]
        commons = ["common_1", "common_2"] if common and n_items > 1 else []
        self.n_items, self.sets, self.within = int(n_items), named, within
        self.common = bool(commons)
        kinds = dict.fromkeys([*variances, *commons], VARIANCE) | {"r": CORRELATION}
        self._describe(kinds, per_subject, dict(hold or {}) | ({} if r is None else {"r": r}))

    @property
    def _conditions(self) -> Labels | None:
        return self.sets[0] + self.sets[1] if self.sets else None

    def _picked(self, study: Study) -> Labels:
        named = set(self._named_in(study) if self.sets else study.conditions)
        return tuple(label for label in study.conditions if label in named)

    def _copy(self, study: Study) -> Self:
        vars(own := copy(self))["sets"] = self._sets_in(study)
        return own

    def _named_in(self, study: Study) -> Labels:
        """Return the labels of both sets, as the data spell them."""
        labels, conditions = self._conditions or (), study.conditions
        places = positions(labels, conditions)
        if unknown := [label for label, i in zip(labels, places, strict=True) if i is None]:
            raise ValueError(
                f"Model {self.name!r}: `sets` names {listed(unknown)}, but the data have the "
                f"conditions {listed(conditions)}. Correct the labels."
            )
        return tuple(conditions[i] for i in places if i is not None)

    def _sets_in(self, study: Study) -> tuple[Labels, Labels]:
        """Return the two sets, which must be all the conditions of the study."""
        if self.sets is None:
            return self._guessed_sets(study.conditions)
        found = self._named_in(study)
        if left := [label for label in study.conditions if label not in found]:
            raise ValueError(
                f"Model {self.name!r}: the condition {listed(left)} is in neither set, and here "
                "the model must describe all the data. Add it to `sets`, or keep only the "
                "conditions of the sets, with data.select(conditions=...)."
            )
        return found[: self.n_items], found[self.n_items :]

    def _guessed_sets(self, conditions: Labels) -> tuple[Labels, Labels]:
        n = self.n_items
        if len(conditions) != 2 * n:
            raise ValueError(
                f"Model {self.name!r} has 2 sets of {n} items, but the data have "
                f"{len(conditions)} conditions ({listed(conditions)}). Correct n_items, or name "
                f"the conditions of each set, as {_EXAMPLE}."
            )
        sets = conditions[:n], conditions[n:]
        # In face_1, face_2, house_1, house_2 either part of the label could name the sets.
        confirmed = _same_items(*sets) and not _same_items(conditions[::2], conditions[1::2])
        if n > 1 and any(map(is_text, conditions)) and not confirmed:
            warn_once(
                f"Model {self.name!r} had to guess its two sets from the order of the conditions, "
                f"and takes these pairs for the same item: {listed(zip(*sets, strict=True))}. If "
                f"they are not, r is wrong. Name the conditions of each set, as {_EXAMPLE}."
            )
        return sets

    def _formula(self, study: Study) -> TermsFormula:
        n, r = self.n_items, len(self.parameters) - 1
        first, second = self._sets_in(study)
        order = np.array(positions(study.conditions, first + second))
        items = [np.eye(n)] if self.within == "shared" else list(map(np.diag, np.eye(n)))
        sides = list(map(np.diag, np.eye(2)))
        matrices = [np.kron(side, item) for side in sides for item in items]
        matrices += [np.kron(side, np.ones((n, n))) for side in sides if self.common]
        products: list[tuple[int, ...]] = [(k, k) for k in range(len(matrices))]
        matrices += [np.kron(1 - np.eye(2), item) for item in items]
        products += [(i, len(items) + i, r) for i in range(len(items))]
        ordered = np.array([[M[np.ix_(order, order)] for M in matrices]])
        formula = TermsFormula(self, study, ordered, products)
        formula.twins = (r - 2, r - 1) if self.common else None
        return formula


def _checked_sets(sets: Any, owner: str) -> tuple[Labels, Labels]:
    def is_list(value: Any) -> bool:
        return np.iterable(value) and not isinstance(value, str | bytes | Set)

    given = list(sets.values() if isinstance(sets, Mapping) else sets if is_list(sets) else ())
    if len(given) != 2 or not all(map(is_list, given)):
        raise ValueError(f"{owner}: `sets` must hold two lists of labels, as {_EXAMPLE}.")
    first, second = (tuple(map(plain, labels)) for labels in given)
    if not first or len(first) != len(second):
        raise ValueError(
            f"{owner}: the sets have {len(first)} and {len(second)} labels. They are paired by "
            "position, so give each set one label for every item."
        )
    counts = Counter(map(number_or_text, first + second))
    if repeated := [label for label, count in counts.items() if count > 1]:
        raise ValueError(f"{owner}: `sets` repeats {listed(repeated)}. Name each condition once.")
    return first, second


def _same_items(first: Labels, second: Labels) -> bool:
    """Say whether two sets are spelled alike, apart from the start and end that each shares."""

    def items(labels: Labels) -> list[str]:
        words = list(map(str, labels))
        for _ in range(2):  # the start, and once reversed the end
            shared = len(commonprefix(words))  # noqa: RUF071 (these are not paths)
            words = [word[shared:][::-1] for word in words]
        return words

    return items(first) == items(second)
