"""Files of named variables (MATLAB, NPZ and HDF5), and the data, matrices and RDMs in them."""

from collections.abc import Iterator
from math import isqrt
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from bayespcm.data.dataset import Dataset
from bayespcm.data.labels import as_index, plain
from bayespcm.io import matlab
from bayespcm.io.arrays import HDF5, OBJECTS, PICKLED, read_hdf5, read_npz
from bayespcm.io.text import SPM_MODEL
from bayespcm.support.messages import check_values, listed, warn

# The PCM toolbox's names, then ours.
_NAMES = [("Y", "Data"), ("condVec", "condition"), ("partVec", "run")]
_CONVERT = "In MATLAB, convert it with cellstr, double or table2array, and save it again."
_MOST_OFFERED = 30

_PAIRS = "dissimilarities"
_HEADINGS = ("condition", "conditions", "conds", "cond", "stimulus", "stimuli", "stim", "name")


def read_variables(path: Path) -> dict[str, Any]:
    """Return the variables of a file, as `io.matlab` describes them."""
    if path.suffix.lower() in HDF5:
        return read_hdf5(path)
    return read_npz(path) if path.suffix.lower() == ".npz" else matlab.read_matlab(path)


def flattened(array: np.ndarray) -> np.ndarray:
    """Return features such as (stimuli, channels, height, width) as stimuli by features."""
    return array.reshape(len(array), -1) if _are_features(array) else array


def _are_features(value: Any) -> bool:
    """Tell an array with a stimulus along its first axis from a stack of symmetric matrices."""
    if not isinstance(value, np.ndarray) or value.ndim < 3 or value.dtype.kind not in "biuf":
        return False
    shape = value.shape

    def is_symmetric(a: int, b: int) -> bool:
        pairs = zip(np.moveaxis(value, a, 0), np.moveaxis(value.swapaxes(a, b), a, 0), strict=True)
        return shape[a] == shape[b] > 1 and all(np.allclose(*x, equal_nan=True) for x in pairs)

    return shape[0] > 1 and value.size > 0 and not (is_symmetric(0, 1) or is_symmetric(-2, -1))


def read_variables_as_datasets(path: Path) -> list[Dataset]:
    """Return a dataset per cell of `Y` or `Data`, labelled by `condVec` and `partVec`."""
    variables = read_variables(path)
    key, *labels = (next((n for n in names if n in variables), names[0]) for names in _NAMES)
    if missing := [name for name in (key, *labels) if name not in variables]:
        remedy = (
            SPM_MODEL
            if "SPM" in variables
            else "Save the data as Y or Data, with condVec and partVec, or with condition and run."
        )
        if "stimorder" in variables:
            remedy = "It is GLMsingle's design: give the betas beside it, or their folder."
        raise ValueError(
            f"{path} lacks the variable {listed(missing)}; it holds {listed(variables)}. {remedy}"
        )
    data = [_plain(each, key, path) for each in _subjects(variables[key], key, path)]
    conditions, runs = (_per_subject(variables[v], v, len(data), path) for v in labels)
    if labels[0] == "condVec" and path.suffix.lower() == ".mat":
        _warn_of_zeros(conditions, path)
    names = [path.stem] if len(data) == 1 else [f"subject_{i + 1}" for i in range(len(data))]
    onsets = _onsets(variables.get("onset"), data)
    return [_dataset(*each) for each in zip(data, conditions, runs, onsets, names, strict=True)]


def matrix_among_variables(
    variables: dict[str, Any], path: Path, variable: str | None, square: bool
) -> np.ndarray:
    """Return the matrix that a MATLAB expression selects, or the only one in the file."""
    kind = "square " * square
    if variable is None and list(variables) == ["SPM"]:
        raise ValueError(f"{path} holds no model matrix. {SPM_MODEL}")
    is_matlab = path.suffix.lower() == ".mat"

    def are_features(value: Any) -> bool:
        # The PCM toolbox stacks its matrices of features along a third axis.
        return _are_features(value) and not (is_matlab and value.ndim == 3)

    def matrix(value: Any) -> np.ndarray:
        value = flattened(value) if are_features(value) else np.squeeze(matlab.dense(value))
        return as_square(value) if square else value

    parts = [part for each in variables.items() for part in matlab.parts(*each)]
    features = {name: value for name, value in parts if are_features(value)}
    found = dict(_matrices([part for part in parts if part[0] not in features], square))
    if square:
        found = found or {name: value for name, value in parts if is_triangle(value)} or features
    elif features:  # Vectors beside them describe the stimuli.
        found = {name: x for name, x in found.items() if np.prod(x.shape) > max(x.shape)} | features
    if variable is None and len(found) == 1:
        return matrix(*found.values())
    cause = f"holds {'several' if found else 'no'} {kind}matri{'ces' if found else 'x'}"
    if variable is not None:
        try:
            value = variables.get(variable)
            value = _unwrapped(matlab.select(variables, variable) if value is None else value)
            if _is_matrix(value, square) or is_triangle(value) or are_features(value):
                return matrix(value)
            cause = f"it is {matlab.describe(value)}"
        except ValueError as error:
            cause = str(error)
        cause = f"has no {kind}matrix {variable!r}: {cause}"
    if not found:
        held = ", ".join(f"{name} is {matlab.describe(v)}" for name, v in variables.items())
        raise ValueError(f"{path} {cause}. Save the model in it as plain numbers; {held}.")
    offered = ", ".join(list(found)[:_MOST_OFFERED]) + " and so on" * (len(found) > _MOST_OFFERED)
    raise ValueError(
        f"{path} {cause}. Choose one of {offered}; on the command line, write FILE:VARIABLE."
    )


def _matrices(parts: list[tuple[str, Any]], square: bool) -> Iterator[tuple[str, Any]]:
    for name, value in parts:
        if _is_matrix(value, square):
            yield name, value
        elif np.ndim(value) == 3 and _is_matrix(value[:, :, :1], square):
            yield from ((f"{name}(:,:,{i + 1})", value[:, :, i]) for i in range(value.shape[2]))


def _is_matrix(value: Any, square: bool) -> bool:
    if not (isinstance(value, np.ndarray) or sparse.issparse(value)):
        return False
    sizes = [size for size in value.shape if size != 1]
    fits = sizes == sizes[:1] * 2 if square else len(sizes) < 3
    return value.dtype.kind in "biuf" and fits and min(sizes, default=0) > 0


def _unwrapped(value: Any) -> Any:
    while matlab.is_cell(value) and value.size == 1:
        value = value.flat[0]
    return value


def _subjects(value: Any, name: str, path: Path) -> list:
    if not matlab.is_cell(value):
        return [value]
    if not value.size or value.size > max(value.shape):
        raise ValueError(
            f"{path}: {name} is {matlab.describe(value)}, so it is not clear which entries are "
            f"subjects. Save one row or column of cells, such as {name} = {name}(:,1) for the "
            "first region, in a file of its own."
        )
    return [_unwrapped(entry) for entry in matlab.entries(value)]


def _per_subject(value: Any, name: str, count: int, path: Path) -> list:
    """Return one vector per subject. A single vector serves all, as in the toolbox."""
    cells = _subjects(value, name, path)
    if len(cells) == 1 or all(map(_is_label, cells)):
        return [_labels(_unwrapped(value), name, path)] * count
    if len(cells) != count:
        raise ValueError(
            f"{path}: {name} has {len(cells)} cells but the data have {count}. "
            "Give one per subject, or a single vector for all."
        )
    return [_labels(cell, name, path) for cell in cells]


def _is_label(value: Any) -> bool:
    return isinstance(value, str) or (isinstance(value, np.ndarray) and value.shape == (1, 1))


def _labels(value: Any, name: str, path: Path) -> Any:
    if matlab.is_cell(value) and all(map(_is_label, cells := _subjects(value, name, path))):
        return [
            cell if isinstance(cell, str) else _plain(cell, name, path).item() for cell in cells
        ]
    return _plain(value, name, path)


def _plain(value: Any, name: str, path: Path) -> np.ndarray:
    """Refuse what is no ordinary array, with what it is in MATLAB's words."""
    value = matlab.dense(value)
    if value is PICKLED:
        raise ValueError(f"{path}, array {name!r} cannot be read: it holds {OBJECTS}")
    if not isinstance(value, np.ndarray) or value.dtype == object:
        remedy = _CONVERT if isinstance(value, matlab.Opaque) else "Give an array per subject."
        raise ValueError(f"{path}: {name} holds {matlab.describe(value)}. {remedy}")
    return value


def _onsets(value: Any, data: list[np.ndarray]) -> list:
    """Return the variable `onset` by subject, where it holds a number for each row."""
    cells = list(map(_unwrapped, matlab.entries(value))) if matlab.is_cell(value) else [value]
    cells = cells * len(data) if len(cells) == 1 else cells

    def fits(x: Any, Y: np.ndarray) -> bool:
        numeric = isinstance(x, np.ndarray) and x.dtype.kind in "iuf"
        return numeric and x.size == len(Y) and bool(np.isfinite(x).all())

    if len(cells) != len(data):
        return [None] * len(data)
    return [x if fits(x, Y) else None for x, Y in zip(cells, data, strict=True)]


def _is_design(condition: Any) -> bool:
    return np.ndim(condition) == 2 and min(np.shape(condition)) > 1


def _warn_of_zeros(conditions: list, path: Path) -> None:
    vectors = [c for c in conditions if isinstance(c, np.ndarray) and not _is_design(c)]
    if low := sorted({float(label) for vector in vectors for label in vector[vector <= 0]}):
        warn(
            f"{path}: condVec holds {', '.join(f'{label:g}' for label in low)}, which counts as a "
            "condition here, while the PCM toolbox gives such rows no pattern. For the toolbox's "
            "result, save the design in its place: condVec = double(condVec(:) == "
            "1:max(condVec)). To keep the condition, name the variable 'condition'."
        )


def _dataset(Y: np.ndarray, condition: Any, run: Any, onset: Any, name: str) -> Dataset:
    if Y.ndim == 1 or (Y.ndim == 2 and len(Y) == 1 < np.size(run)):
        Y = Y.reshape(-1, 1)  # a single channel
    if _is_design(condition):
        return Dataset(Y, design=condition, run=run, onset=onset, name=name)
    return Dataset(Y, condition=condition, run=run, onset=onset, name=name)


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
