"""From ``--model`` arguments to models."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from bayespcm.data.checks import check_unique
from bayespcm.io.matrices import read_matrix
from bayespcm.models.base import Model
from bayespcm.models.component import Component, Fixed
from bayespcm.models.family import Family

NULL, CEILING = "null", "ceiling"
_TAKEN = (NULL, CEILING, "subject", "region")

Matrix: TypeAlias = np.ndarray | pd.DataFrame


class Hypotheses(NamedTuple):
    """The models of a command, without the null model and the ceiling."""

    models: list[Model]
    matrices: dict[str, Matrix]  # every matrix in those models, by label
    as_family: bool = False
    truth: dict[str, float] | None = None  # the weights that a simulation was drawn from

    def family(self, conditions: Sequence) -> Family | None:
        """Return all combinations of the matrices, if asked for, with the null model as base."""
        return (
            Family(self.matrices, base={NULL: np.eye(len(conditions))}) if self.as_family else None
        )


def read_models(specifications: Sequence[str], as_family: bool) -> Hypotheses:
    """Read a model for each ``NAME=FILE`` or ``NAME=A+B``."""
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
    return Hypotheses(models, matrices, as_family)


def _name_and_parts(specification: str) -> tuple[str, list[str]]:
    name, _, source = (piece.strip() for piece in specification.partition("="))
    if not name or not source:
        raise ValueError(
            f"--model {specification} is not NAME=FILE. Write it as muscle=muscle.csv."
        )
    if name in _TAKEN:
        raise ValueError(
            f"The model name {name!r} is taken by a column of the output. Choose another."
        )
    if _file_and_variable(source)[0].is_file():
        return name, [source]
    return name, [part.strip() for part in source.split("+")]


def _file_and_variable(source: str) -> tuple[Path, str | None]:
    found = re.fullmatch(r"(.*\.(?:mat|npz)):([^+]*)", source, re.IGNORECASE)
    return (Path(found[1]).expanduser(), found[2]) if found else (Path(source).expanduser(), None)


def _read(model: str, source: str) -> Matrix:
    file, variable = _file_and_variable(source)
    try:
        return read_matrix(file, variable=variable)
    except (ValueError, OSError) as error:
        raise ValueError(f"Model {model!r}: {error}") from None
