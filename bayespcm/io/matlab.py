"""MATLAB files of version 5 and 7.3, and the PCM toolbox's layout of data in them."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
from pymatreader import read_mat

from bayespcm.data.dataset import Dataset
from bayespcm.io.text import read_bytes
from bayespcm.messages import listed


def read_variables(path: Path) -> dict[str, Any]:
    """Return the variables of a file. Cells become lists, and struct arrays dicts of lists."""
    read_bytes(path, 1)
    try:
        with warnings.catch_warnings():
            # These concern MATLAB objects, which matter only if they are asked for.
            warnings.simplefilter("ignore")
            variables = read_mat(path)
    except Exception as error:  # a damaged file fails in many ways, deep inside the parsers
        raise ValueError(
            f"{path} cannot be read as a MATLAB file ({error}). It may be cut short; "
            "save it again with save(..., '-v7')."
        ) from None
    return {name: value for name, value in variables.items() if not name.startswith("__")}


def read_toolbox_file(path: Path) -> list[Dataset]:
    """Return a dataset per cell of `Y` or `Data`, labelled by `condVec` and `partVec`."""
    variables = read_variables(path)
    key = "Y" if "Y" in variables else "Data"
    if missing := [name for name in (key, "condVec", "partVec") if name not in variables]:
        raise ValueError(
            f"{path} lacks the variable {listed(missing)}; it holds {listed(variables)}. "
            "Save the data as Y or Data, with condVec and partVec."
        )
    data = variables[key] if isinstance(variables[key], list) else [variables[key]]
    conditions, runs = (_per_subject(variables, v, len(data), path) for v in ("condVec", "partVec"))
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
    if np.ndim(condition) == 2:
        return Dataset(Y, design=condition, run=run, name=name)
    return Dataset(Y, condition=condition, run=run, name=name)
