"""Summaries and diagnostics of posterior draws, the same under every ArviZ."""

import warnings
from collections.abc import Sequence
from itertools import product

import arviz as az
import numpy as np
import pandas as pd
import xarray as xr

from bayespcm.bayes.compat import Posterior, group
from bayespcm.messages import ConvergenceWarning, listed, warn

MOST_R_HAT = 1.01
LEAST_EFFECTIVE_DRAWS = 400
_REPORTED = ("weight", "r", "scale", "run_variance", "noise_weight", "rho", "noise")
_DRAWS = ("chain", "draw")


def summarize(
    posterior: Posterior, *, var_names: str | Sequence[str] | None = None, prob: float = 0.95
) -> pd.DataFrame:
    """Tabulate a posterior with equal-tailed credible intervals and ArviZ's diagnostics.

    ArviZ's own summary changes its kind and mass of interval between versions; this one does not.

    Parameters
    ----------
    posterior
        What `sample` returns.
    var_names : str or sequence of str, optional
        Default: the weights, scales and variances.
    prob : float
        The mass of the interval.

    Returns
    -------
    DataFrame
        One row per entry, with ``mean``, ``sd``, ``median``, the bounds (``eti95_lower`` and
        ``eti95_upper`` by default), ``r_hat``, ``ess_bulk`` and ``ess_tail``.
    """
    if not 0 < prob < 1:
        raise ValueError(f"prob is {prob!r}. Give a number between 0 and 1, such as 0.95.")
    draws = select(posterior, var_names)
    flat = np.concatenate(entries(draws))
    lower, median, upper = np.quantile(flat, [(1 - prob) / 2, 0.5, (1 + prob) / 2], axis=0)
    columns = {
        "mean": flat.mean(axis=0),
        "sd": flat.std(axis=0, ddof=min(len(flat) - 1, 1)),
        "median": median,
        f"eti{100 * prob:g}_lower": lower,
        f"eti{100 * prob:g}_upper": upper,
    }
    return pd.DataFrame(columns | _diagnostics(draws), index=entry_names(draws))


def select(posterior: Posterior, var_names: str | Sequence[str] | None) -> xr.Dataset:
    """Return the draws of the named variables, or of the weights, scales and variances."""
    draws = group(posterior, "posterior")
    if var_names is None:
        var_names = [name for name in _REPORTED if name in draws]
        if "theta" in draws and "weight" not in draws:
            var_names.insert(0, "theta")
    names = [var_names] if isinstance(var_names, str) else list(var_names)
    if unknown := [name for name in names if name not in draws.data_vars]:
        raise ValueError(
            f"The posterior has no {listed(unknown)}. It has {listed(draws.data_vars)}."
        )
    return draws[names].transpose(*_DRAWS, ...)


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


def warn_unmixed(posterior: Posterior, model: str) -> None:
    """Say in plain words if the draws cannot be trusted."""
    draws = group(posterior, "posterior")
    found = _diagnostics(draws[[name for name in draws if str(name).startswith("raw_")]])
    r_hat = np.nan_to_num(found["r_hat"], nan=np.inf).max() if draws.sizes["chain"] > 1 else 1.0
    effective = np.nan_to_num(np.minimum(found["ess_bulk"], found["ess_tail"])).min()
    diverging = group(posterior, "sample_stats")["diverging"]
    problems = []
    if diverging.any():
        problems.append(
            f"{int(diverging.sum())} of {diverging.size} draws diverged, so part of the posterior "
            "may be missing (raise target_accept)"
        )
    if r_hat > MOST_R_HAT:
        problems.append(
            f"the chains disagree, with R-hat up to {r_hat:.3f} where {MOST_R_HAT} is the limit "
            "(raise tune and draws)"
        )
    if effective < LEAST_EFFECTIVE_DRAWS:
        problems.append(
            f"the draws are worth as few as {effective:.0f} independent ones, where intervals "
            f"need {LEAST_EFFECTIVE_DRAWS} (raise draws)"
        )
    if problems:
        warn(f"Model {model!r}: {'; '.join(problems)}.", ConvergenceWarning)


def _diagnostics(draws: xr.Dataset) -> dict[str, np.ndarray]:
    # ArviZ versions differ in the labels that they accept, and warn of entries that are constant.
    bare = draws.drop_vars([name for name in draws.coords if name not in _DRAWS])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        bulk, tail = az.ess(bare, method="bulk"), az.ess(bare, method="tail", prob=(0.05, 0.95))
        r_hat = az.rhat(bare) if draws.sizes["chain"] > 1 else bulk * np.nan
    return {
        column: np.concatenate([table[name].values.ravel() for name in draws])
        for column, table in [("r_hat", r_hat), ("ess_bulk", bulk), ("ess_tail", tail)]
    }
