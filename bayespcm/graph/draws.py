"""Posterior draws: their container, summaries and diagnostics, the same under every ArviZ.

Over many conditions, draws hold the small ``feature_G`` and an orthonormal ``feature_basis`` N.
Their ``G`` is ``N feature_G N'``, computed only for the entries that someone reads. Beside the
identity they hold each ``set_weight`` instead, with the features as the basis.
"""

import json
from collections.abc import Mapping, Sequence
from functools import partial
from math import prod
from typing import Any

import arviz as az
import numpy as np
import pandas as pd
import xarray as xr

from bayespcm.data.geometry import G_to_correlations, G_to_distances
from bayespcm.data.study import MATRIX_DIMS, Study
from bayespcm.inference.posterior import entries, entry_names, usually_reported
from bayespcm.internals.xarray import lazy_array
from bayespcm.likelihood.options import Likelihood, noted
from bayespcm.support.display import interval_table
from bayespcm.support.messages import MOST_VALUES, ConvergenceWarning, ignoring, listed, warn

# An InferenceData under ArviZ 0, and a DataTree under ArviZ 1.
InferenceData = Any


def group(posterior: InferenceData, name: str) -> xr.Dataset:
    """Return one group of what `sample` returns, as a plain dataset."""
    found = posterior[name]
    return found.to_dataset() if isinstance(found, xr.DataTree) else found


def groups_of(posterior: InferenceData) -> list[str]:
    """Return the names of its groups."""
    return list(posterior.children if isinstance(posterior, xr.DataTree) else posterior.groups())


def draws_of(result: InferenceData) -> xr.Dataset:
    """Return the posterior draws or, of what `sample_prior` returns, those of the prior."""
    return group(result, "posterior" if "posterior" in result else "prior")


def from_groups(groups: Mapping[str, xr.Dataset]) -> InferenceData:
    """Return the container that the installed ArviZ takes."""
    groups = with_G(groups)
    if az.__version__.startswith("0."):
        return az.InferenceData(**groups)
    return xr.DataTree.from_dict(groups)


SMALL, BASIS, SETS, OWNER = "feature_G", "feature_basis", "set_weight", "feature_set"


def in_features(draws: xr.Dataset, study: Study) -> tuple[xr.Dataset, dict[str, xr.DataArray]]:
    """Rename the G of a study whose conditions are features, and return it with any basis."""
    if study.sets is not None:
        own = [F for F in study.sets.factors if F is not None]
        basis = np.hstack([np.empty((len(study.condition_index), 0)), *own])
        owners = np.repeat(np.arange(1, len(own) + 1), [F.shape[1] for F in own])
        weights = (*draws["G"].dims[:-2], "set"), np.einsum("...hh->...h", draws["G"].values)
        return draws.drop_dims(MATRIX_DIMS[1:]).assign({SETS: weights}), {
            BASIS: xr.DataArray(
                basis, {"condition": study.condition_index}, ("condition", "feature")
            ),
            OWNER: xr.DataArray(owners, dims="feature"),
        }
    if study.features is None:
        return draws, {}
    draws = draws.rename(G=SMALL, condition="feature", condition_2="feature_2")
    return draws, {
        BASIS: xr.DataArray(study.features[0], [study.condition_index, draws["feature"]])
    }


def with_G(groups: Mapping[str, xr.Dataset]) -> dict[str, xr.Dataset]:
    """Add ``G`` to each group that holds it in the space of the features."""
    found = dict(groups)
    for name, draws in groups.items():
        if (SMALL in draws or SETS in draws) and BASIS in groups.get("constant_data", ()):
            basis, owners = groups["constant_data"][BASIS], groups["constant_data"].get(OWNER)
            last = ("feature", "feature_2") if owners is None else ("set",)
            small = draws[SMALL if owners is None else SETS].transpose(..., *last)
            if (G := _expanded(small.values, basis.values, owners)) is None:
                continue
            found[name] = draws.assign(
                G=((*small.dims[: -len(last)], *MATRIX_DIMS[1:]), G)
            ).assign_coords(
                {dim: basis.indexes["condition"].rename(dim) for dim in MATRIX_DIMS[1:]}
            )
    return found


def without_G(draws: xr.Dataset) -> xr.Dataset:
    """Drop what `with_G` adds, which may not fit on any disk."""
    derived = SMALL in draws or SETS in draws
    return draws.drop_dims(MATRIX_DIMS[1:], errors="ignore") if derived else draws


def _expanded(small: np.ndarray, basis: np.ndarray, owners: Any) -> Any:
    """Return all of G, to be computed when it is read. Failing that, compute it now if it fits."""
    shape = (*small.shape[: -2 if owners is None else -1], len(basis), len(basis))
    entries = partial(_entries, small, basis, owners, shape)
    if (lazy := lazy_array(shape, entries)) is not None:
        return lazy
    if prod(shape) <= MOST_VALUES:
        return entries((slice(None),) * len(shape))
    warn(f"With this xarray, G is too large to include. It is N {SMALL} N', where N is {BASIS}.")
    return None


def _entries(
    small: np.ndarray, basis: np.ndarray, owners: Any, shape: tuple, key: tuple
) -> np.ndarray:
    places = [np.arange(size)[part] for size, part in zip(shape, key, strict=True)]
    *leading, rows, columns = map(np.atleast_1d, places)
    own = small[np.ix_(*leading)]
    if owners is None:
        G = basis[rows] @ own @ basis[columns].T
    else:
        G = basis[rows] * own[..., None, np.asarray(owners)] @ basis[columns].T
        G += own[..., :1, None] * (rows[:, None] == columns)
    return G.reshape([size for each in places for size in each.shape])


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
        What `sample`, `sample_prior` or `sample_pymc` returns.
    var_names : str or sequence of str, optional
        Any variable of the draws, or "distance" or "correlation" between conditions. Default: the
        parameters of the model and of the noise, or the free variables of your own model.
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
    likelihood = Likelihood.recorded_in(draws_of(posterior).attrs)
    return noted(table.assign(**_diagnostics(draws)), likelihood)


def select(posterior: InferenceData, var_names: str | Sequence[str] | None) -> xr.Dataset:
    """Return the draws of the named variables, or of those that are usually reported."""
    draws = draws_of(posterior)
    if var_names is None:
        free = json.loads(draws.attrs.get("free_variables", "[]"))
        var_names = free or usually_reported(draws) or list(map(str, draws))
    names = [var_names] if isinstance(var_names, str) else list(var_names)
    derived = _FROM_G if "G" in draws else {}
    if unknown := [name for name in names if name not in draws and name not in derived]:
        known = ", ".join(map(repr, [*draws, *derived]))
        raise ValueError(f"The posterior has no {listed(unknown)}. It has {known}.")
    found = {name: draws[name] if name in draws else derived[name](draws["G"]) for name in names}
    return xr.Dataset(found).transpose(*_DRAWS, ...)


def warn_unmixed(posterior: InferenceData, model: str, free: Sequence[str] = ()) -> bool:
    """Say in plain words if the draws cannot be trusted, and return whether they can."""
    draws = group(posterior, "posterior")
    found = _diagnostics(
        draws[list(free) or [name for name in map(str, draws) if name.startswith("raw_")]]
    )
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
