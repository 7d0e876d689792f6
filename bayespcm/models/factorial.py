"""The main effects and interactions of a factorial design, as components."""

from collections.abc import Hashable, Mapping
from functools import reduce
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from bayespcm.data.checks import check_unique
from bayespcm.data.labels import as_index, encode, is_numbered, plain
from bayespcm.support.messages import listed

_EXAMPLE = "pd.DataFrame({'hand': ['L', 'L', 'R', 'R'], 'finger': [1, 2, 1, 2]}, index=conditions)"
_MOST_TERMS = 5000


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
            f"as {_EXAMPLE}."
        )
    try:
        table = pd.DataFrame(levels)
    except ValueError:
        raise ValueError(f"Give each factor one level per condition, as {_EXAMPLE}.") from None
    if "condition" in table:
        table = table.drop(columns="condition").set_axis(
            as_index(table["condition"].tolist(), "condition")
        )
    if table.empty:
        raise ValueError(f"The table has no factors, or no conditions. Write it as {_EXAMPLE}.")
    return table
