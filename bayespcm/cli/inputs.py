"""From command-line arguments to datasets and models."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from bayespcm.data.checks import check_unique
from bayespcm.data.dataset import Dataset
from bayespcm.io import read_datasets, read_matrix
from bayespcm.models.base import Model
from bayespcm.models.component import Component, Fixed

NULL, CEILING = "null", "ceiling"

Matrix: TypeAlias = np.ndarray | pd.DataFrame


class Truth(NamedTuple):
    """What a simulation was drawn from."""

    weights: dict[str, float]
    G: pd.DataFrame


class Inputs(NamedTuple):
    """What a command analyses."""

    datasets: list[Dataset]
    models: list[Model]  # without the null model and the ceiling
    matrices: dict[str, Matrix]  # every matrix in those models, by label
    source: str
    truth: Truth | None = None


def read_study(data: Sequence[Path], specifications: Sequence[str]) -> Inputs:
    """Read the data files, and a model for each ``NAME=FILE`` or ``NAME=A+B``."""
    named = [_name_and_parts(specification) for specification in specifications]
    check_unique((name for name, _ in named), "model names")
    matrices = {name: _read(name, parts[0]) for name, parts in named if len(parts) == 1}
    sources = {parts[0]: name for name, parts in named if len(parts) == 1}
    models: list[Model] = []
    for name, parts in named:
        if len(parts) == 1:
            models.append(Fixed(name, matrices[name]))
            continue
        for part in parts:
            if part not in matrices and part not in sources:
                file, variable = _file_and_variable(part)
                short = variable or file.stem
                sources[part] = part if short in matrices else short
                matrices[sources[part]] = _read(name, part)
        labels = [part if part in matrices else sources[part] for part in parts]
        check_unique(labels, f"components in model {name!r}")
        models.append(Component(name, {label: matrices[label] for label in labels}))
    return Inputs(read_datasets(data), models, matrices, ", ".join(file.name for file in data))


def _name_and_parts(specification: str) -> tuple[str, list[str]]:
    name, _, source = (piece.strip() for piece in specification.partition("="))
    if not name or not source:
        raise ValueError(
            f"--model {specification} is not NAME=FILE. Write it as muscle=muscle.csv."
        )
    if name in (NULL, CEILING, "subject"):
        raise ValueError(
            f"The model name {name!r} is taken: the output has the columns 'subject', {NULL!r} and "
            f"{CEILING!r} already. Choose another."
        )
    if _file_and_variable(source)[0].is_file():
        return name, [source]
    return name, [part.strip() for part in source.split("+")]


def _file_and_variable(source: str) -> tuple[Path, str | None]:
    split = source.lower().rfind(".mat:")
    if split < 0 or "+" in source[split:]:
        return Path(source).expanduser(), None
    return Path(source[: split + 4]).expanduser(), source[split + 5 :]


def _read(model: str, source: str) -> Matrix:
    file, variable = _file_and_variable(source)
    try:
        return read_matrix(file, variable=variable)
    except (ValueError, OSError) as error:
        raise ValueError(f"Model {model!r}: {error}") from None
