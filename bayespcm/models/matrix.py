"""Model matrices: their checks, and their alignment with conditions and subjects."""

from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass, replace
from difflib import get_close_matches
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayespcm.data.checks import as_matrix, as_symmetric, check_unique
from bayespcm.data.geometry import nearest_psd
from bayespcm.data.labels import (
    Labels,
    align_square,
    check_not_shifted,
    is_numbered,
    plain,
    positions,
    warn_of_order,
)
from bayespcm.data.pairing import match
from bayespcm.data.projection import root_of
from bayespcm.data.study import Study
from bayespcm.support.messages import MOST_CONDITIONS, check_limit, listed

# Negative eigenvalues relative to the largest. Up to the first bound they are harmless; up to the
# second they come from single precision or printed digits, and are set to 0.
_ROUNDING, _TOLERATED = 1e-13, 1e-5

# Up to this many conditions, work in the space of the conditions is quick in any case.
MANY_CONDITIONS = 300

_USE = "With so many conditions use population, fit, evidence or sample, on few features."
ADD_LABELS = (
    "Give each matrix as a DataFrame labelled by condition, or as a file with the conditions as "
    "row and column labels; it is then matched by label."
)
_NAME_THEM = " If it comes from `factorial`, name the conditions in a column 'condition'."
NUMBER_CONDITIONS = (
    "A G that is computed cannot carry labels, so label the conditions 0, 1, 2 and so on, in the "
    "order of its rows."
)


@dataclass(frozen=True, eq=False)
class Matrix:
    """A matrix with a row per condition, and the labels of its rows if it has any."""

    values: np.ndarray
    labels: Labels | None
    square: bool  # whether the columns are conditions too
    owner: str
    numbered: bool = False  # whether the labels are only the default numbers of the rows
    noun: str = ""  # what messages call it, if it is neither a G nor features

    def over(self, conditions: Labels) -> np.ndarray:
        """Return the matrix in the order of `conditions`."""
        what = self.noun or ("G" if self.square else "the feature matrix")
        if self.labels is None:
            if len(self.values) != len(conditions):
                raise ValueError(
                    f"{self.owner}: {what} has {len(self.values)} rows but the data have "
                    f"{len(conditions)} conditions ({listed(conditions)}). Give one row per "
                    "condition in that order, or a DataFrame labelled by condition."
                )
            return self.values
        if self.labels == conditions:
            return self.values
        if self.numbered:
            check_not_shifted(conditions, len(self.labels), f"{self.owner}: {what}")
        found = positions(conditions, self.labels)
        missing = [label for label, i in zip(conditions, found, strict=True) if i is None]
        if missing:
            near = get_close_matches(str(missing[0]), list(map(str, self.labels)), n=1)
            raise ValueError(
                f"{self.owner}: {what} lacks the condition {listed(missing)}; its labels are "
                f"{listed(self.labels)}. Add or rename them, or pass a bare array, which follows "
                "the sorted conditions."
                + _NAME_THEM * (self.labels == tuple(range(len(self.labels))))
                + "".join(f" Is {missing[0]!r} in the data a slip for {each!r}?" for each in near)
            )
        order = np.array(found)
        return self.values[np.ix_(order, order)] if self.square else self.values[order]

    def within(self, study: Study) -> np.ndarray:
        """Return the matrix over a study's conditions, or in the space of features that it has."""
        if study.features is None:
            return self.over(study.conditions)
        basis, whole = study.features
        own = basis.T @ Matrix.over(self, whole.conditions)
        return own @ basis if self.square else own

    @property
    def identity(self) -> float:
        """The factor by which it is the identity, or else 0."""
        return _identity_factor(self.values) if self.square else 0.0

    def factor(self, conditions: Labels) -> np.ndarray:
        """Return few columns that span the matrix. For a G that is its pivoted Cholesky factor."""
        values = Matrix.over(self, conditions)
        return root_of(values) if self.square else values

    @property
    def is_exchangeable(self) -> bool:
        """Whether every order of the conditions gives the same matrix."""
        return is_exchangeable(self.values, self.square)


class Factored(Matrix):
    """``G = F F'``, of which only the features F are kept."""

    def over(self, conditions: Labels) -> np.ndarray:
        check_limit(len(conditions), MOST_CONDITIONS, f"{self.owner}: G would have {{}} rows", _USE)
        F = super().over(conditions)
        return F @ F.T

    @property
    def identity(self) -> float:
        return _identity_factor(self.values) ** 2

    def within(self, study: Study) -> np.ndarray:
        own = super().within(study)
        return own if study.features is None else own @ own.T

    @property
    def is_exchangeable(self) -> bool:
        F = self.values
        return super().is_exchangeable or (F.shape[1] >= len(F) - 1 and is_exchangeable(F @ F.T))


class ScaledEye(Matrix):
    """A multiple of the identity, of which only the diagonal is kept. One entry fits any size."""

    def over(self, conditions: Labels) -> np.ndarray:
        check_limit(len(conditions), MOST_CONDITIONS, f"{self.owner}: G would have {{}} rows", _USE)
        self.check(conditions)
        return self.identity * np.eye(len(conditions))

    def check(self, conditions: Labels) -> None:
        """Refuse conditions that it was not made for."""
        if len(self.values) > 1:
            Matrix.over(replace(self, square=False, noun="G"), conditions)

    def factor(self, conditions: Labels) -> np.ndarray:
        return np.sqrt(self.over(conditions))

    @property
    def identity(self) -> float:
        return float(self.values[0, 0])

    @property
    def is_exchangeable(self) -> bool:
        return True


def _identity_factor(values: np.ndarray) -> float:
    diagonal = values.diagonal()
    alike = values.shape == (len(values),) * 2 and (diagonal == diagonal[0]).all()
    return float(diagonal[0]) if alike and np.count_nonzero(values) == len(values) else 0.0


def is_exchangeable(values: np.ndarray, square: bool = True) -> bool:
    """Say whether every order of the conditions leaves (..., K, K) or feature matrices the same."""
    # One swap and one rotation generate all permutations.
    order = np.arange(values.shape[-2])
    for moved in (np.r_[order[:2][::-1], order[2:]], np.roll(order, 1)):
        other = values[..., moved[:, None], moved] if square else values[..., moved, :]
        if (np.abs(other - values) > 1e-10 * np.abs(values).max((-2, -1), keepdims=True)).any():
            return False
    return True


def is_rdm(values: np.ndarray) -> bool:
    """Say whether a square matrix has entries but a diagonal of 0, which no G can have."""
    is_square = values.ndim == 2 and len(values) == values.shape[1]
    return is_square and bool(np.abs(values.diagonal()).max() < 1e-6 * np.abs(values).max())


def check_order(
    owner: str, given: Iterable["Matrix | Part"], study: Study, remedy: str = ADD_LABELS
) -> None:
    """Warn if a matrix without labels may have been meant in another order than the sorted one."""
    matrices = (M for each in given for M in (each.matrices if isinstance(each, Part) else [each]))
    if study.reordered and any(M.labels is None and not M.is_exchangeable for M in matrices):
        warn_of_order(owner, study.conditions, remedy)


def symmetric(G: Any, owner: str) -> Matrix:
    """Check a symmetric matrix over the conditions. `owner` opens every message."""
    if isinstance(G, pd.DataFrame):
        G = align_square(G, f"{owner}: G")
    return Matrix(as_symmetric(G, f"{owner}: G"), row_labels(G, owner), True, owner, is_numbered(G))


def second_moment(G: Any, owner: str) -> Matrix:
    """Check a matrix that must also be positive semidefinite."""
    if isinstance(G, np.ndarray | pd.DataFrame) and G.ndim == 2 and len(G) > MANY_CONDITIONS:
        labelled = isinstance(G, pd.DataFrame)
        values = np.asarray(align_square(G, f"{owner}: G") if labelled else G)
        if values.dtype.kind in "fiub" and 0 < (size := _identity_factor(values)) < np.inf:
            diagonal = np.full((len(G), 1), size)
            return ScaledEye(diagonal, row_labels(G, owner), True, owner, is_numbered(G))
    found = symmetric(G, owner)
    return replace(found, values=_semidefinite(found.values, owner))


def features(M: Any, owner: str) -> Matrix:
    """Check a matrix of conditions by features."""
    values = as_matrix(M, f"{owner}: the feature matrix", allow_vector=True)
    return Matrix(values, row_labels(M, owner), False, owner, is_numbered(M))


@dataclass(frozen=True, eq=False)
class Part:
    """One matrix for all subjects, or one for each."""

    matrices: tuple[Matrix, ...]
    subjects: Labels | None  # their names, if they were given by name
    shared: bool
    owner: str

    @classmethod
    def of(
        cls, given: Any, owner: str, check: Callable[[Any, str], Matrix] = second_moment
    ) -> "Part":
        """Take a matrix, a dict of them by subject name, or a stack in the order of the data."""
        if isinstance(given, Part):
            return given
        if check is features and isinstance(given, np.ndarray) and given.ndim > 3:
            given = given.reshape(len(given), -1)  # a layer of a network, with a map per channel
        if isinstance(given, xr.DataArray) and given.ndim == 3 and "subject" in given.indexes:
            given = dict(
                zip(given.indexes["subject"], given.transpose("subject", ...), strict=True)
            )
        if isinstance(given, Mapping):
            each, names = dict(given), tuple(map(plain, given))
        elif isinstance(given, list | tuple | np.ndarray) and np.ndim(given[:1]) == 3:
            each, names = dict(enumerate(given, start=1)), None
        else:
            return cls((check(_as_pandas(given), owner),), None, True, owner)
        checked = (check(_as_pandas(M), f"{owner}, subject {key!r}") for key, M in each.items())
        return cls(tuple(checked), names, False, owner)

    @property
    def is_zero(self) -> bool:
        """Whether every entry is 0."""
        return not any(matrix.values.any() for matrix in self.matrices)

    def over(self, study: Study) -> np.ndarray:
        """Return the aligned matrices, with a leading axis of length 1 or n_subjects."""
        if study.sets is not None:
            place, size = study.sets.places[self.matrices[0]]
            return np.diag(size * np.eye(len(study.conditions))[place])[None]
        return np.array([self.matrices[i].within(study) for i in self._rows(study)])

    def _rows(self, study: Study) -> list[Any]:
        if self.shared:
            return [0]
        if self.subjects is None:
            if len(self.matrices) != study.n_given:
                raise ValueError(
                    f"{self.owner}: there are {len(self.matrices)} matrices but {study.n_given} "
                    "subjects. Give one for each along the first axis, or a dict by subject name."
                )
            return list(study.sources)
        found = match(study.names, self.subjects)
        missing: list[Hashable] = [n for n, i in zip(study.names, found, strict=True) if i is None]
        if missing:
            raise ValueError(
                f"{self.owner}: there is no matrix for subject {listed(missing)}, only for "
                f"{listed(self.subjects)}. Add it, or name the datasets to match."
            )
        return found


def factored(given: Part) -> Part:
    """Return the ``F F'`` of features, without writing it out."""
    return replace(given, matrices=tuple(Factored(**vars(F)) for F in given.matrices))


def identity(owner: str) -> Part:
    """Return the identity over any conditions."""
    return Part((ScaledEye(np.ones((1, 1)), None, True, owner),), None, True, owner)


def aligned(parts: Mapping[Hashable, Part], study: Study) -> np.ndarray:
    """Stack parts of one shape as (1 or n_subjects, n_parts, ...)."""
    return np.stack(np.broadcast_arrays(*[part.over(study) for part in parts.values()]), axis=1)


def _as_pandas(matrix: Any) -> Any:
    labelled = isinstance(matrix, xr.DataArray) and matrix.ndim == len(matrix.indexes) == 2
    return matrix.to_pandas() if labelled else matrix


def row_labels(matrix: Any, owner: str) -> Labels | None:
    """Return the labels of a table's rows, which must differ, and None for an array."""
    if not isinstance(matrix, pd.DataFrame | pd.Series):
        return None
    labels = tuple(map(plain, matrix.index))
    check_unique(labels, f"row labels in {owner}")
    return labels


def _semidefinite(G: np.ndarray, owner: str) -> np.ndarray:
    if not G.any():
        return G
    try:
        # A factorisation proves the usual case several times faster than eigenvalues do.
        np.linalg.cholesky(G + _ROUNDING * G.trace() * np.eye(len(G)))
    except np.linalg.LinAlgError:
        values = np.linalg.eigvalsh(G)
    else:
        return G
    if values[0] < -_TOLERATED * values[-1]:
        remedy = (
            "Its diagonal is 0, so it looks like a dissimilarity matrix (an RDM) and not a G. Use "
            "Component.from_rdms, or bayespcm.distances_to_G, which gives -H @ D @ H / 2."
            if is_rdm(G)
            else "Check the matrix. If it is a noisy or rounded estimate, set its negative "
            "eigenvalues to 0 with bayespcm.nearest_psd."
        )
        raise ValueError(
            f"{owner}: G is not positive semidefinite; its eigenvalues run from {values[0]:.3g} "
            f"to {values[-1]:.3g}. {remedy}"
        )
    return as_symmetric(nearest_psd(G), owner)
