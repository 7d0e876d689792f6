"""The one form in which credible intervals are reported."""

from collections.abc import Sequence

import numpy as np
import pandas as pd


def interval_table(draws: np.ndarray, names: Sequence[str], prob: float) -> pd.DataFrame:
    """Summarise the columns of (n_draws, n_entries), naming the kind and mass of the interval."""
    if not 0 < prob < 1:
        raise ValueError(f"prob is {prob!r}. Give a number between 0 and 1, such as 0.95.")
    lower, median, upper = np.quantile(draws, [(1 - prob) / 2, 0.5, (1 + prob) / 2], axis=0)
    columns = {
        "mean": draws.mean(axis=0),
        "sd": draws.std(axis=0, ddof=min(len(draws) - 1, 1)),
        "median": median,
        f"eti{100 * prob:g}_lower": lower,
        f"eti{100 * prob:g}_upper": upper,
    }
    return pd.DataFrame(columns, index=names)
