"""Models in which weighted sets of features may share their patterns."""

from collections.abc import Iterable, Mapping
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from bayespcm.data.labels import Labels, plain
from bayespcm.data.study import Study
from bayespcm.models.base import Hold, labelled_parts
from bayespcm.models.matrix import Part, aligned, check_order, features, is_exchangeable
from bayespcm.models.polynomial import Kind, Polynomial, Terms
from bayespcm.support.messages import listed


class Feature(Polynomial):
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

    _columns: Labels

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
        columns = columns or tuple(range(widths[0]))
        vars(self).update(_parts=parts, _columns=columns, _kinds=(Kind.AMPLITUDE,) * len(parts))
        self._declare(parts, per_subject, hold)

    def _terms(self, study: Study) -> Terms:
        M = aligned(self._parts, study)
        matrices = list((M @ M.mT).swapaxes(0, 1))
        products: list[tuple[int, ...]] = [(h, h) for h in range(len(matrices))]
        for i, j in combinations(range(len(products)), 2):
            cross = M[:, i] @ M[:, j].mT
            cross = cross + cross.mT
            if np.abs(cross).max() > 1e-12 * np.sqrt(matrices[i].max() * matrices[j].max()):
                matrices.append(cross)
                products.append((i, j))
        terms = Terms(np.stack(matrices, axis=1), products)
        if study.reordered and not is_exchangeable(terms.matrices):
            check_order(f"Model {self.name!r}", self._parts.values(), study)
        return terms

    def _features(self, values: np.ndarray, study: Study) -> tuple[Labels, np.ndarray]:
        check_order(f"Model {self.name!r}", self._parts.values(), study)
        return self._columns, (values[:, :, None, None] * aligned(self._parts, study)).sum(axis=1)
