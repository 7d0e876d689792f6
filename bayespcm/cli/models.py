"""From ``--model`` and ``--factors`` to models."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias, TypeGuard

import numpy as np
import pandas as pd

from bayespcm.cli.output import say
from bayespcm.data.checks import as_matrix, as_symmetric, check_unique
from bayespcm.data.dataset import Dataset
from bayespcm.data.geometry import distances_to_G, nearest_psd
from bayespcm.data.labels import align_square, is_text, loose
from bayespcm.data.study import Study
from bayespcm.io.descriptions import read_factors, rows_named
from bayespcm.io.matrices import ArrayFile
from bayespcm.io.text import SUFFIXES
from bayespcm.models.base import Model, formula_of, in_sets, why_not_in_sets
from bayespcm.models.component import EACH, Component, Fixed, factorial
from bayespcm.models.family import Family
from bayespcm.models.matrix import MANY_CONDITIONS, Part, factored, features, identity, is_rdm
from bayespcm.support.files import as_path
from bayespcm.support.messages import listed, warn

NULL, CEILING = "null", "ceiling"
_TAKEN = (NULL, CEILING, "subject", "region")

Matrix: TypeAlias = np.ndarray | pd.DataFrame | Part  # features of many stimuli are not multiplied


class Hypotheses(NamedTuple):
    """The models of a command, without the null model and the ceiling."""

    models: list[Model]
    matrices: dict[str, Matrix]  # every matrix in those models, by label
    as_family: bool = False
    truth: dict[str, float] | None = None  # the weights that a simulation was drawn from
    levels: pd.DataFrame | None = None  # a table of factors that does not name its conditions

    def matched(self, conditions: Sequence) -> "Hypotheses":
        """Pair the rows of `levels` with the conditions whose names hold those levels."""
        if self.levels is None or not any(map(is_text, conditions)):
            return self
        if (rows := rows_named(self.levels, conditions)) is None:
            if len(conditions) == len(self.levels):
                cells = (", ".join(map(str, row)) for row in self.levels.to_numpy())
                pairs = (f"{name} = {row}" for name, row in zip(conditions, cells, strict=True))
                warn(
                    "The table of factors has no column 'condition', so its rows are paired with "
                    f"the sorted conditions: {listed(pairs)}. Add that column to settle it."
                )
            return self
        names = [
            dict(zip(rows, conditions, strict=True)).get(k, k) for k in range(len(self.levels))
        ]
        matrices: dict = self.matrices | factorial(self.levels.set_axis(names))
        # A model of one file has that file's matrix under its own name, which has not changed.
        models = [
            m
            if set(m.parameters) <= {m.name}
            else Component(m.name, {h: matrices[h] for h in m.parameters})
            for m in self.models
        ]
        return self._replace(models=models, matrices=matrices, levels=None)

    def family(self, conditions: Sequence) -> Family | None:
        """Return all combinations of the matrices, if asked for, with the null model as base."""
        return (
            Family(self.matrices, base={NULL: np.eye(len(conditions))}) if self.as_family else None
        )

    def check(self, data: Sequence[Dataset]) -> None:
        """Refuse models that do not have the conditions of the data."""
        study = Study.of(data)
        if len(study.conditions) > MANY_CONDITIONS and not why_not_in_sets(study, self.models):
            study = in_sets(study, self.models)
        for model in self.models:
            formula_of(model, study)

    @property
    def joint(self) -> str:
        """The name of the model that has all the matrices, whether or not it was given."""
        whole = (m.name for m in self.models if len(m.parameters) == len(self.matrices))
        return next(whole, "+".join(self.matrices))

    def with_references(self) -> list[Model]:
        """Add the model of all matrices and the identity, to measure the others by."""
        added = [Component(self.joint, self.matrices), Fixed(EACH, identity(EACH))]
        taken = {model.name for model in self.models} | set(self.matrices)
        return [*self.models, *(model for model in added if model.name not in taken)]


def read_models(
    specifications: Sequence[str] | None,
    factors: Path | None,
    as_family: bool,
    encoding: str | None = None,
) -> Hypotheses:
    """Read a model for each ``NAME=FILE`` or ``NAME=A+B``, and those of a factorial design."""
    opened = cache(partial(ArrayFile, encoding=encoding))  # several models may share a file
    matrices, models, levels = ({}, [], None) if factors is None else _factorial(factors, encoding)
    named = [_name_and_parts(specification) for specification in specifications or ()]
    check_unique(
        [*matrices, *(m.name for m in models), *(name for name, _ in named)], "model names"
    )
    # A lone effect of the factorial design makes a component model too, so that it is fitted once.
    files = {
        name: parts[0] for name, parts in named if len(parts) == 1 and parts[0] not in matrices
    }
    matrices |= {name: _read(name, source, opened) for name, source in files.items()}
    sources = {source: name for name, source in files.items()}
    for name, parts in named:
        if name in files:
            models.append(Fixed(name, matrices[name]))
            continue
        for part in parts:
            if part not in matrices and part not in sources:
                _, file, variable = _source(part)
                short = variable or file.stem
                sources[part] = part if short in matrices else short
                matrices[sources[part]] = _read(name, part, opened)
        labels = [part if part in matrices else sources[part] for part in parts]
        check_unique(labels, f"components in model {name!r}")
        models.append(Component(name, {label: matrices[label] for label in labels}))
    return Hypotheses(models, matrices, as_family, levels=levels)


def read_features(specifications: Sequence[str], encoding: str | None) -> dict[str, Part]:
    """Read a set of features for each ``NAME=FILE``."""
    opened, found = cache(partial(ArrayFile, encoding=encoding)), {}
    check_unique((text.partition("=")[0].strip() for text in specifications), "names of features")
    for text in specifications:
        name, _, source = (piece.strip() for piece in text.partition("="))
        if not name or not source:
            raise ValueError(f"--features {text} is not NAME=FILE. Write it as layer3=layer3.npy.")
        table = opened((where := _source(source))[1]).read(where[2], square=False)
        given = table if _is_labelled(table) else np.asarray(table)
        found[name] = Part.of(given, f"The features {name!r}", features)
    return found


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
    if _source(source)[1].is_file():
        return name, [source]
    return name, [part.strip() for part in source.split("+")]


def _source(source: str) -> tuple[str | None, Path, str | None]:
    """Split ``[KIND:]FILE[:VARIABLE]``."""
    kind, _, rest = source.partition(":")
    if not (prefixed := kind.lower() in ("rdm", "features") and not Path(source).exists()):
        rest = source
    found = re.fullmatch(r"(.*\.(?:mat|npz|hdf5|h5)):([^+]*)", rest, re.IGNORECASE)
    file, variable = found.groups() if found else (rest, None)
    return kind.lower() if prefixed else None, as_path(file), variable


def _factorial(path: Path, encoding: str | None) -> tuple[dict, list[Model], Any]:
    levels, labelled = read_factors(path, encoding=encoding)
    try:
        terms = {name: G if labelled else G.to_numpy() for name, G in factorial(levels).items()}
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    main = {str(factor): terms[str(factor)] for factor in levels}
    models = {"main effects": main} | ({"full factorial": terms} if len(terms) > len(main) else {})
    return terms, [Component(*each) for each in models.items()], None if labelled else levels


def _read(model: str, source: str, opened: Callable[[Path], ArrayFile]) -> Matrix:
    """Return the G of a file that holds G itself, an RDM or features."""
    (kind, file, variable), owner, table = _source(source), f"Model {model!r}", None
    try:
        kind = kind or ("rdm" if opened(file).holds_rdms else None)
        if kind == "features":
            return _from_features(opened(file).read(variable, square=False), owner, source)
        with suppress(ValueError):
            table = None if kind else opened(file).read(variable, square=False)
        if table is not None and _is_features(table, file):
            return _from_features(table, owner, source)
        matrix = opened(file).read(variable, square=True)
        if kind is None and not is_rdm(np.asarray(matrix)):
            as_symmetric(align_square(matrix, "G") if hasattr(matrix, "index") else matrix, "G")
            return matrix
        if kind is None:
            warn(
                f"{owner}: {source} has a diagonal of 0, so it is an RDM and not a G. It is taken "
                f"as squared distances. To confirm that, write rdm:{source}."
            )
        return _from_rdm(matrix, owner)
    except (ValueError, OSError) as error:
        hint = f" If it holds features, write features:{source}." * (table is not None)
        raise ValueError(f"{owner}: {error}{hint}") from None


def _is_features(table: Any, file: Path) -> bool:
    """Say whether a table must hold features, and cannot be a G that is damaged or mislabelled."""
    values = np.asarray(table)
    if values.ndim != 2:
        return False
    surplus = abs(len(values) - values.shape[1])
    if not surplus and np.allclose(values, values.T):
        return False
    if not _is_labelled(table):
        # Bare text may be a square matrix beside or below its row or column numbers.
        return surplus > (isinstance(table, np.ndarray) and file.suffix.lower() in SUFFIXES)
    rows, columns = ([loose(str(label)) for label in axis] for axis in table.axes)
    numbered = surplus > 0 and columns == list(map(str, range(len(columns))))
    return set(rows).isdisjoint(columns) or (numbered and rows[: len(columns)] != columns)


def _is_labelled(table: Any) -> TypeGuard[pd.DataFrame]:
    return isinstance(table, pd.DataFrame) and not isinstance(table.index, pd.RangeIndex)


def _from_features(table: Any, owner: str, source: str) -> Matrix:
    F = as_matrix(table, "The table of features", allow_vector=True)
    s = "s" * (F.shape[1] > 1)
    columns = f": the column{s} {listed(table.columns)}" if isinstance(table, pd.DataFrame) else ""
    say(f"{owner}: {source} is read as {F.shape[1]} feature{s} per condition{columns}.")
    if len(F) > MANY_CONDITIONS:
        return factored(Part.of(table if _is_labelled(table) else F, owner, features))
    return pd.DataFrame(F @ F.T, table.index, table.index) if _is_labelled(table) else F @ F.T


def _from_rdm(rdm: Any, owner: str) -> Matrix:
    G = distances_to_G(rdm)
    values = np.linalg.eigvalsh(as_symmetric(G, "The RDM"))
    if (lost := np.square(values.clip(None, 0)).sum() / np.square(values).sum()) > 1e-4:
        warn(
            f"{owner}: no patterns have exactly these squared distances. The nearest that "
            f"do are used, which leaves out {100 * lost:.2g}% of the RDM's structure."
        )
    return nearest_psd(G)
