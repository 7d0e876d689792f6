"""Summaries and diagnostics of posterior draws, the same under every ArviZ."""

from collections.abc import Sequence

import arviz as az
import numpy as np
import pandas as pd
import xarray as xr

from bayespcm.data.geometry import G_to_correlations, G_to_distances
from bayespcm.graph.compat import InferenceData, draws_of, group
from bayespcm.inference.posterior import entries, entry_names, usually_reported
from bayespcm.support.display import interval_table
from bayespcm.support.messages import ConvergenceWarning, ignoring, listed, warn

MOST_R_HAT = 1.01
LEAST_EFFECTIVE_DRAWS = 400
_FROM_G = {"distance": G_to_distances, "correlation": G_to_correlations}
_DRAWS = ("chain", "draw")


def summarize(
    posterior: InferenceData, *, var_names: str | Sequence[str] | None = None, prob: float = 0.95
) -> pd.DataFrame:
    """Tabulate a posterior with equal-tailed credible intervals and ArviZ's diagnostics.

    ArviZ's own summary changes its kind and mass of interval between versions; this one does not.

    Parameters
    ----------
    posterior
        What `sample` or `sample_prior` returns.
    var_names : str or sequence of str, optional
        Any variable of the draws, or "distance" or "correlation" between conditions. Default: the
        parameters of the model and of the noise.
    prob : float
        The probability inside each interval.

    Returns
    -------
    DataFrame
        One row per entry, with ``mean``, ``sd``, ``median``, the bounds (``eti95_lower`` and
        ``eti95_upper`` by default), ``r_hat``, ``ess_bulk`` and ``ess_tail``.

    Examples
    --------
    >>> import numpy as np
    >>> import bayespcm as bp
    >>> design = {"condition": np.tile(range(3), 8), "run": np.repeat(range(8), 3)}
    >>> model = bp.Fixed("distinct", np.eye(3))
    >>> data = bp.simulate(model, [0.5], **design, seed=0)
    >>> table = bp.summarize(bp.sample(data, model, seed=0), var_names="weight")
    >>> table[["mean", "eti95_lower", "eti95_upper", "r_hat"]].round(1)
                                 mean  eti95_lower  eti95_upper  r_hat
    weight[subject_1, distinct]   0.5          0.4          0.7    1.0
    """
    draws = select(posterior, var_names)
    table = interval_table(np.concatenate(entries(draws)), entry_names(draws), prob)
    return table.assign(**_diagnostics(draws))


def select(posterior: InferenceData, var_names: str | Sequence[str] | None) -> xr.Dataset:
    """Return the draws of the named variables, or of those that are usually reported."""
    draws = draws_of(posterior)
    var_names = usually_reported(draws) if var_names is None else var_names
    names = [var_names] if isinstance(var_names, str) else list(var_names)
    if unknown := [name for name in names if name not in draws and name not in _FROM_G]:
        known = ", ".join(map(repr, [*draws, *_FROM_G]))
        raise ValueError(f"The posterior has no {listed(unknown)}. It has {known}.")
    found = {name: _FROM_G[name](draws["G"]) if name in _FROM_G else draws[name] for name in names}
    return xr.Dataset(found).transpose(*_DRAWS, ...)


def warn_unmixed(posterior: InferenceData, model: str) -> bool:
    """Say in plain words if the draws cannot be trusted, and return whether they can."""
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
    return not problems


def _diagnostics(draws: xr.Dataset) -> dict[str, np.ndarray]:
    # ArviZ versions differ in the labels that they accept, and warn of entries that are constant.
    bare = draws.drop_vars([name for name in draws.coords if name not in _DRAWS])
    with ignoring(RuntimeWarning):
        bulk, tail = az.ess(bare, method="bulk"), az.ess(bare, method="tail", prob=(0.05, 0.95))
        r_hat = az.rhat(bare) if draws.sizes["chain"] > 1 else bulk * np.nan
    return {
        column: np.concatenate([table[name].values.ravel() for name in draws])
        for column, table in [("r_hat", r_hat), ("ess_bulk", bulk), ("ess_tail", tail)]
    }
