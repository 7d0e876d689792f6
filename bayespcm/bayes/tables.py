"""The one form in which credible intervals are reported."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayespcm.messages import check_probability


def interval_columns(prob: float) -> tuple[str, str]:
    """Name the ends of an equal-tailed interval."""
    return f"eti{100 * prob:g}_lower", f"eti{100 * prob:g}_upper"


def interval_table(draws: np.ndarray, names: Sequence[str], prob: float) -> pd.DataFrame:
    """Summarise the columns of (n_draws, n_entries), naming the kind and mass of the interval."""
    check_probability("prob", prob)
    lower, median, upper = np.quantile(draws, [(1 - prob) / 2, 0.5, (1 + prob) / 2], axis=0)
    columns = {
        "mean": draws.mean(axis=0),
        "sd": draws.std(axis=0, ddof=min(len(draws) - 1, 1)),
        "median": median,
        **dict(zip(interval_columns(prob), (lower, upper), strict=True)),
    }
    return pd.DataFrame(columns, index=names)
