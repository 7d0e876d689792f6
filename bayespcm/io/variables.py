"""Files of named variables (MATLAB 5 and 7.3, NPZ), and the layout of data in them."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np

from bayespcm.data.dataset import Dataset
from bayespcm.files import unreadable_as
from bayespcm.io.arrays import read_npz
from bayespcm.limits import check_values
from bayespcm.messages import listed

_KIND, _REMEDY = "a MATLAB file", "Save it again with save(..., '-v7')."
# The PCM toolbox's names, then ours.
_NAMES = [("Y", "Data"), ("condVec", "condition"), ("partVec", "run")]


def read_variables(path: Path) -> dict[str, Any]:
    """Return the variables of a file. Cells become lists, and struct arrays dicts of lists."""
    if path.suffix.lower() == ".npz":
        return dict(read_npz(path))
    from pymatreader import read_mat  # slow to import

    _check_sizes(path)
    with unreadable_as(path, _KIND, _REMEDY), warnings.catch_warnings():
        # These concern MATLAB objects, which matter only if they are asked for.
        warnings.simplefilter("ignore")
        variables = read_mat(path)
    return {name: value for name, value in variables.items() if not name.startswith("__")}


def _check_sizes(path: Path) -> None:
    from scipy.io import matlab

    from bayespcm.io.hdf5 import check_declared_sizes

    with unreadable_as(path, _KIND, _REMEDY):
        is_hdf5 = matlab.matfile_version(str(path))[0] == 2
        declared = [] if is_hdf5 else matlab.whosmat(str(path))
    if is_hdf5:
        check_declared_sizes(path, _KIND)
    for name, shape, _ in declared:
        check_values(shape, f"{path}, variable {name}")


def read_variables_as_datasets(path: Path) -> list[Dataset]:
    """Return a dataset per cell of `Y` or `Data`, labelled by `condVec` and `partVec`."""
    variables = read_variables(path)
    key, *labels = (next((n for n in names if n in variables), names[0]) for names in _NAMES)
    if missing := [name for name in (key, *labels) if name not in variables]:
        raise ValueError(
            f"{path} lacks the variable {listed(missing)}; it holds {listed(variables)}. "
            "Save the data as Y or Data, with condVec and partVec, or with condition and run."
        )
    data = variables[key] if isinstance(variables[key], list) else [variables[key]]
    conditions, runs = (_per_subject(variables, v, len(data), path) for v in labels)
    names = [path.stem] if len(data) == 1 else [f"subject_{i + 1}" for i in range(len(data))]
    return [_dataset(*each) for each in zip(data, conditions, runs, names, strict=True)]


def _per_subject(variables: dict[str, Any], name: str, count: int, path: Path) -> list:
    """Return one vector per subject. A single vector serves all, as in the toolbox."""
    value = variables[name]
    if not isinstance(value, list) or all(np.ndim(entry) == 0 for entry in value):
        return [value] * count
    if len(value) != count:
        raise ValueError(
            f"{path}: {name} has {len(value)} cells but the data have {count}. "
            "Give one per subject, or a single vector for all."
        )
    return value


def _dataset(Y: Any, condition: Any, run: Any, name: str) -> Dataset:
    if isinstance(Y, np.ndarray) and Y.ndim == 1:
        Y = Y[:, None]  # the reader squeezes a single channel
    if np.ndim(condition) == 2 and min(np.shape(condition)) > 1:
        return Dataset(Y, design=condition, run=run, name=name)
    return Dataset(Y, condition=condition, run=run, name=name)
