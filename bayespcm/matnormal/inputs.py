"""Checks on time series, and the covariances that the options `time_cov` and `space_cov` name."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from bayespcm.data.checks import as_matrix
from bayespcm.data.labels import encode, usable_channels
from bayespcm.matnormal.covariances.base import Covariance
from bayespcm.matnormal.covariances.plain import (
    Diagonal,
    Identity,
    Isotropic,
    Unconstrained,
    as_covariance,
)
from bayespcm.matnormal.covariances.structured import AR1
from bayespcm.support.messages import check_choice, collected_warnings, listed

_SPACE: dict[str, Callable[[int], Covariance]] = {
    "diagonal": lambda size: Diagonal(np.ones(size)),
    "isotropic": Isotropic,
    "unconstrained": lambda size: Unconstrained(np.eye(size)),
}


def run_codes(run: Any, n_rows: int) -> np.ndarray:
    """Number the run of each row. Without labels there is one run."""
    return np.zeros(n_rows, int) if run is None else encode(run, n_rows, "run")[1]


def time_family(option: Any, codes: np.ndarray) -> Covariance:
    """Return the covariance across rows from which a fit starts."""
    if isinstance(option, str):
        check_choice("time_cov", option, ("ar1", "identity"))
        return AR1(len(codes), run=codes) if option == "ar1" else Identity(len(codes))
    if isinstance(option, Unconstrained):
        raise ValueError(
            "time_cov cannot be unconstrained, since it would absorb the signal. Choose 'ar1', "
            "another structure, or an array if the covariance is known."
        )
    return as_covariance(option, "time_cov", len(codes))


def space_family(option: Any, size: int) -> Covariance:
    """Return the covariance across channels from which a fit starts. It has a free scale."""
    if isinstance(option, str):
        check_choice("space_cov", option, _SPACE)
        return _SPACE[option](size)
    return 1.0 * as_covariance(option, "space_cov", size)


def described(option: Any) -> str:
    """Name a covariance option, for the record of a result."""
    if isinstance(option, str):
        return option
    if isinstance(option, Mapping):
        return "; ".join(f"{name}: {described(each)}" for name, each in option.items())
    return repr(option) if isinstance(option, Covariance) else "given array"


def intercepts(codes: np.ndarray) -> np.ndarray:
    """Return an indicator column for each run."""
    return 1.0 * (codes[:, None] == np.arange(codes.max() + 1))


def regressors(values: Any, n_rows: int, what: str) -> np.ndarray:
    """Return a matrix with a row per observation; for None, one without columns."""
    if values is None:
        return np.empty((n_rows, 0))
    matrix = as_matrix(values, what, allow_vector=True)
    if len(matrix) != n_rows:
        raise ValueError(
            f"{what} has {len(matrix)} rows but the data have {n_rows}. Give one per observation."
        )
    return matrix


def check_channels(Y: np.ndarray, codes: np.ndarray, what: str) -> None:
    """Refuse channels without a measurement, where dropping them would shift the others."""
    with collected_warnings():
        kept = usable_channels(Y, codes, what)
    if len(bad := np.setdiff1d(np.arange(Y.shape[1]), kept)):
        raise ValueError(
            f"{what}: column {listed(bad)} (counted from 0) is constant, or zero throughout a run. "
            "Remove those columns."
        )


def check_residuals(
    left: np.ndarray, total: np.ndarray, what: str, columns: np.ndarray | None = None
) -> None:
    """Refuse channels whose sum of squares is all explained, as their variance would be 0."""
    if len(bad := np.flatnonzero(left <= 1e-24 * total)):
        bad = bad if columns is None else columns[bad]
        raise ValueError(
            f"{what}: the regressors explain column {listed(bad)} (counted from 0) exactly, so its "
            "noise cannot be estimated. Remove those columns, or add noise to a simulation."
        )


def recordings(data: Any, run: Any) -> tuple[list[np.ndarray], np.ndarray]:
    """Return two or more subjects' series of the same length, and the run of each row."""
    if isinstance(data, Mapping) or getattr(data, "ndim", 3) != 3 or len(data) < 2:
        raise ValueError(
            "Give a list of at least two subjects, each an array of time points by channels."
        )
    series = [as_matrix(Y, f"Subject {s} (counted from 0)") for s, Y in enumerate(data)]
    if len(lengths := sorted({len(Y) for Y in series})) > 1:
        raise ValueError(
            f"The subjects have {listed(lengths)} rows. Give the same time points for all, in rows."
        )
    codes = run_codes(run, lengths[0])
    for s, Y in enumerate(series):
        check_channels(Y, codes, f"Subject {s}")
    return series, codes
