"""The correlation between the true patterns of the same items in two settings."""

from collections.abc import Iterable
from numbers import Integral

import numpy as np

from bayespcm.data.study import Study
from bayespcm.messages import check_choice, listed
from bayespcm.models.base import Hold
from bayespcm.models.polynomial import Kind, Polynomial, Terms


class Correlation(Polynomial):
    """Two sets of the same items, such as the fingers of each hand, whose patterns correlate by r.

    In sorted order the first `n_items` conditions are set 1, and the next are the same items in
    set 2. Item i has the variances ``u_i`` and ``v_i``, and the covariance ``r √(u_i v_i)``.

    Parameters
    ----------
    name : str
        The model's label in results.
    n_items : int
    within : {"shared", "per_item"}
        One variance per set (``variance_1``, ``variance_2``), or one per set and item
        (``variance_1[1]`` and so on).
    r : float, optional
        Hold the correlation at this value. Default: fit it.
    common : bool
        Give each set a pattern that all its items share (``common_1``, ``common_2``), so that a
        difference between the sets does not distort r. Fixed run effects leave only the sum of
        these two variances, and they are then fitted as equal. A single item has none.
    per_subject, hold
        As for `Component`.
    """

    n_items: int
    within: str
    common: bool

    def __init__(
        self,
        name: str,
        n_items: int,
        *,
        within: str = "shared",
        r: float | None = None,
        common: bool = True,
        per_subject: Iterable = (),
        hold: Hold = None,
    ) -> None:
        super().__init__(name)
        check_choice("within", within, ("shared", "per_item"))
        if not isinstance(n_items, Integral) or n_items < 1:
            raise ValueError(
                f"Model {name!r}: n_items is {n_items!r}. Give the number of conditions per set."
            )
        items = [f"[{i + 1}]" for i in range(n_items)] if within == "per_item" else [""]
        variances = [f"variance_{side}{item}" for side in (1, 2) for item in items]
        commons = ["common_1", "common_2"] if common and n_items > 1 else []
        vars(self).update(
            n_items=int(n_items),
            within=within,
            common=bool(commons),
            _kinds=(
                *[Kind.DEVIATION] * len(variances),
                *[Kind.WEIGHT] * len(commons),
                Kind.CORRELATION,
            ),
            _twins=(len(variances), len(variances) + 1) if commons else None,
        )
        held = dict(hold or {}) | ({} if r is None else {"r": r})
        self._declare([*variances, *commons, "r"], per_subject, held)

    def _terms(self, study: Study) -> Terms:
        n, r = self.n_items, len(self.parameters) - 1
        if len(study.conditions) != 2 * n:
            raise ValueError(
                f"Model {self.name!r} has 2 sets of {n} items, but the data have "
                f"{len(study.conditions)} conditions ({listed(study.conditions)}). Correct n_items."
            )
        items = [np.eye(n)] if self.within == "shared" else list(map(np.diag, np.eye(n)))
        sides = list(map(np.diag, np.eye(2)))
        matrices = [np.kron(side, item) for side in sides for item in items]
        matrices += [np.kron(side, np.ones((n, n))) for side in sides if self.common]
        products: list[tuple[int, ...]] = [(k, k) for k in range(len(matrices))]
        matrices += [np.kron(1 - np.eye(2), item) for item in items]
        products += [(i, len(items) + i, r) for i in range(len(items))]
        return Terms(np.array([matrices]), products)
