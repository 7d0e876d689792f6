"""Which variables are reported, how their entries are named, and the form of their intervals."""

from collections.abc import Sequence
from itertools import product

import numpy as np
import pandas as pd
import xarray as xr

from bayespcm.fitting.forms.noise import NOISE_TERMS
from bayespcm.messages import check_probability

_REPORTED = (
    *("population_theta", "population_weight", "population_r", "population_sd", "effect"),
    *("theta", "weight", "r", "scale", *(term.name for term in NOISE_TERMS)),
    *("trial_variance", "scan_variance"),
)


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


def usually_reported(draws: xr.Dataset) -> list[str]:
    """Return the variables that summaries show by default. Weights stand for their logs."""
    names = [name for name in _REPORTED if name in draws]
    return [name for name in names if not (name.endswith("theta") and "weight" in draws)]


def entries(draws: xr.Dataset) -> np.ndarray:
    """Return the (chain, draw, entry) array of every scalar in the draws."""
    return np.dstack([v.values.reshape(*v.shape[:2], -1) for v in draws.values()])


def entry_names(draws: xr.Dataset) -> list[str]:
    """Name each scalar in the draws as ArviZ does, such as ``weight[s1, muscle]``."""
    names = []
    for name, variable in draws.items():
        for labels in product(*[variable[dim].values for dim in variable.dims[2:]]):
            names.append(f"{name}[{', '.join(map(str, labels))}]" if labels else str(name))
    return names
