"""RDMs as they are often saved: as a triangle, or in rsatoolbox's HDF5 files."""

from math import isqrt
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayespcm.data.labels import as_index, plain
from bayespcm.limits import check_values
from bayespcm.messages import listed, warn

_PAIRS = "dissimilarities"
_HEADINGS = ("condition", "conditions", "conds", "cond", "stimulus", "stimuli", "stim", "name")


def is_triangle(value: Any) -> bool:
    """Say whether this is a vector with a number for each pair of three or more conditions."""
    if not isinstance(value, np.ndarray) or value.dtype.kind not in "biuf" or value.size < 3:
        return False
    return value.size == max(value.shape) and isqrt(8 * value.size + 1) ** 2 == 8 * value.size + 1


def as_square(value: Any) -> Any:
    """Fill up an RDM that is given as one triangle. Return any other matrix as it is.

    A vector lists the upper triangle by rows, as ``squareform`` of SciPy and MATLAB does.
    """
    from scipy.spatial.distance import squareform  # slow to import

    if is_triangle(value):
        check_values((2, value.size), "The RDM")
        return squareform(value.ravel().astype(float))
    D = np.asarray(value)
    if D.ndim != 2 or not D.shape[0] == D.shape[1] > 2 or D.dtype.kind not in "iuf":
        return value
    if isinstance(value, pd.DataFrame) and list(value.index) != list(value.columns):
        return value
    for own in (D, D.T):
        upper = own[np.triu_indices(len(D), 1)]
        if not np.nan_to_num(np.tril(own)).any() and np.isfinite(upper).all() and upper.any():
            full = squareform(upper.astype(float))
            return pd.DataFrame(full, *value.axes) if isinstance(value, pd.DataFrame) else full
    return value


def are_rdms(arrays: dict[str, np.ndarray]) -> bool:
    """Say whether the arrays of an HDF5 file are those of rsatoolbox's RDMs."""
    return np.ndim(arrays.get(_PAIRS, 0)) == 2


def rdm_among(arrays: dict[str, np.ndarray], path: Path, name: str | None) -> Any:
    """Return the RDM of a name, or the only one, with the labels of its patterns if it has any."""
    rows = arrays[_PAIRS]
    names = [[f"RDM{k + 1}" for k in range(len(rows))]]
    for key, labels in _descriptors(arrays, "rdm_descriptors/", len(rows)).items():
        names.append([x if isinstance(x, str) else f"{key}{x}" for x in labels])
    chosen = {own.index(name) for own in names if name in own} if name else range(len(rows))
    if len(chosen) != 1:
        cause = f"has no single RDM {name!r}" if name else f"holds {len(rows)} RDMs"
        raise ValueError(
            f"{path} {cause}. Choose one of {listed(names[-1])} as `variable`; on the command "
            "line, write FILE:NAME."
        )
    if not is_triangle(row := rows[next(iter(chosen))]):
        raise ValueError(f"{path} has {len(row)} dissimilarities, which fill no RDM of 3 or more.")
    D = as_square(row)
    found = _descriptors(arrays, "pattern_descriptors/", len(D))
    texts = [key for key, labels in found.items() if isinstance(labels[0], str)]
    if not (keys := [key for key in found if key.lower() in _HEADINGS] or texts or list(found)):
        return D
    if len(keys) > 1:
        warn(
            f"{path}: each of {listed(keys)} could name the conditions, and {keys[0]!r} is taken. "
            "To settle it, make 'condition' the only such pattern descriptor."
        )
    return pd.DataFrame(D, *[as_index(found[keys[0]], "condition")] * 2)


def _descriptors(arrays: dict[str, np.ndarray], group: str, count: int) -> dict[str, list]:
    """Return those that tell all entries apart. The index is only their default numbering."""
    found = {
        key.removeprefix(group): list(map(plain, values.tolist()))
        for key, values in arrays.items()
        if key.startswith(group) and values.shape == (count,) and key != f"{group}index"
    }
    return {key: labels for key, labels in found.items() if len(set(labels)) == count}
