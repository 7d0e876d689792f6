"""RDMs and condition covariances in every form that users give them, matched by label."""

from collections.abc import Hashable, Iterable, Iterator, Mapping
from numbers import Number
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial.distance import squareform

from bayespcm.data.checks import as_matrix, as_symmetric, check_unique, refuse_copies, sketch
from bayespcm.data.geometry import pairs
from bayespcm.data.labels import Labels, align_square, in_order, is_numbered, is_reordered, plain
from bayespcm.data.pairing import warn_of_sessions
from bayespcm.data.prewhitening import is_single
from bayespcm.data.study import Study
from bayespcm.models.matrix import Matrix, check_order, row_labels
from bayespcm.rsa.estimates import Distances, distances
from bayespcm.rsa.measures import n_conditions


class RDMs(NamedTuple):
    """The data RDMs of one call."""

    vectors: np.ndarray  # (n_subjects, n_pairs), with NaN for a condition that a subject lacks
    present: np.ndarray  # (n_subjects, n_conditions)
    study: Study  # names and conditions, without datasets
    single: bool

    def check_people(self, what: str) -> None:
        """Check that the subjects are different people, where `what` takes them for that."""
        sketches = (sketch(np.nan_to_num(vector)[None]) for vector in self.vectors)
        # RDMs that are all the same are a model's own, and have no noise to share.
        if np.ptp(np.nan_to_num(self.vectors), axis=0).any():
            refuse_copies(zip(map(repr, self.study.names), sketches, strict=True), "subjects")
        warn_of_sessions(self.study.names, what)


def read_data(data: Any, fallback: Labels | None = None) -> RDMs:
    """Collect datasets or RDMs. If none has labels, they follow the sorted `fallback` labels."""
    data = list(data) if isinstance(data, Iterator) else data
    single, named = _named(data)
    if not named:
        raise ValueError("There are no data RDMs. Pass at least one.")
    names = tuple(name for name, _ in named)
    check_unique(names, "subject names")
    given = [_distances_of(item, name) for name, item in named]
    matrices = [read_rdm(d, f"Subject {name!r}") for name, d in zip(names, given, strict=True)]
    conditions = _conditions(matrices, all(isinstance(d, Distances) for d in given), fallback)
    present = np.ones((len(names), len(conditions)), dtype=bool)
    vectors = np.full((len(names), len(pairs(len(conditions))[0])), np.nan)
    for s, matrix in enumerate(matrices):
        if matrix.labels is not None:
            known = set(matrix.labels)
            present[s] = [label in known for label in conditions]
        own = tuple(label for label, has in zip(conditions, present[s], strict=True) if has)
        vectors[s, measured(present[s])] = matrix.over(own)[pairs(len(own))]
    reordered = any(
        d.reordered if isinstance(d, Distances) else is_reordered(matrix.labels or ())
        for d, matrix in zip(given, matrices, strict=True)
    )
    if all(matrix.labels is None for matrix in matrices):
        reordered = is_reordered(label for label in fallback or () if label in conditions)
    study = Study((), names, conditions, tuple(range(len(names))), len(names), reordered)
    check_order("The data RDMs", matrices, study)
    return RDMs(vectors, present, study, single)


def read_rdm(rdm: Any, owner: str) -> Matrix:
    """Check one RDM: a result, an upper triangle by rows, or a square matrix."""
    what = f"{owner}: the RDM"
    rdm = _as_frame(rdm.matrix if isinstance(rdm, Distances) else rdm, what)
    if isinstance(rdm, pd.Series) and rdm.index.nlevels == 2:
        rdm = _from_pairs(rdm)
    if not isinstance(rdm, pd.DataFrame) and _depth(rdm) == 1:
        vector = as_matrix(rdm, what, allow_vector=True)[:, 0]
        size = n_conditions(len(vector))
        if size * (size - 1) != 2 * len(vector):
            raise ValueError(
                f"{what} has {len(vector)} entries, which is no upper triangle. Give K(K − 1)/2 "
                "distances by rows, without the diagonal, or a square matrix."
            )
        return Matrix(squareform(vector), None, True, owner, noun="the RDM")
    D = as_symmetric(rdm, what)
    if len(D) < 2 or np.abs(D.diagonal()).max() > 1e-6 * np.abs(D).max():
        raise ValueError(
            f"{what} needs two or more conditions and a diagonal of 0. Pass dissimilarities; "
            "bayespcm.G_to_distances converts a second moment G."
        )
    return Matrix(D, row_labels(rdm, owner), True, owner, is_numbered(rdm), "the RDM")


def covariance_over(given: Any, conditions: Labels, study: Study | None = None) -> np.ndarray:
    """Check one Σ_K, and return it in the order of `conditions`, which are among the study's."""
    owner = "condition_cov"
    given = _as_frame(given, owner)
    values = as_symmetric(given, owner)
    matrix = Matrix(values, row_labels(given, owner), True, owner, is_numbered(given), "the matrix")
    values = matrix.over(conditions)
    if study is not None:
        check_order(owner, [matrix], study)
    return values


def measured(present: np.ndarray) -> np.ndarray:
    """Return which pairs have both their conditions present."""
    first, second = pairs(len(present))
    return present[first] & present[second]


def is_many(matrices: Any) -> bool:
    """Say whether this is a sequence or stack of matrices, and not one."""
    return _depth(matrices) == 3


def _depth(values: Any) -> int:
    if isinstance(values, list | tuple):
        return 1 + (_depth(values[0]) if values else 0)
    return np.ndim(values)


def _named(data: Any) -> tuple[bool, list[tuple[Hashable, Any]]]:
    """Say whether the data are one subject's, and list each subject's name and data."""
    if isinstance(data, xr.DataArray) and "subject" in data.dims:
        frames = (each.to_pandas() for each in data.transpose("subject", ...))
        kept = (f.dropna(how="all").dropna(axis=-1 + f.ndim, how="all") for f in frames)
        data = dict(zip(data["subject"].to_index(), kept, strict=True))
    if isinstance(data, Mapping):
        return False, [(plain(name), item) for name, item in data.items()]
    single = _is_one(data)
    items = [data] if single else list(data)
    if all(map(is_single, items)) and items:
        (study := Study.of(items)).check_distinct()
        return single, list(zip(study.names, study.datasets, strict=True))
    names = [item.name if isinstance(item, Distances) else None for item in items]
    return single, [
        (f"subject_{s + 1}" if name is None else name, item)
        for s, (name, item) in enumerate(zip(names, items, strict=True))
    ]


def _is_one(data: Any) -> bool:
    """A square array, or square nested lists of numbers, are one matrix and not many vectors."""
    if isinstance(data, list | tuple):
        rows = all(isinstance(row, list | tuple) and len(row) == len(data) for row in data)
        return bool(data) and (isinstance(data[0], Number) or (rows and _depth(data) == 2))
    if isinstance(data, np.ndarray):
        return data.ndim < 2 or data.shape == (len(data),) * 2
    return isinstance(data, pd.DataFrame | pd.Series | xr.DataArray | str) or not isinstance(
        data, Iterable
    )


def _distances_of(item: Any, name: Hashable) -> Any:
    if not is_single(item):
        return item
    study = Study.of(item)
    return distances(Study(study.datasets, (name,), study.conditions, (0,), 1))[0]


def _conditions(matrices: list[Matrix], results: bool, fallback: Labels | None) -> Labels:
    """Results keep their order, which for an encoding model is that of its columns."""
    orders = list(dict.fromkeys(m.labels for m in matrices if m.labels is not None))
    if orders:
        union = in_order(label for order in orders for label in order)
        return orders[0] if results and len(orders[0]) == len(union) else union
    size = len(matrices[0].values)
    return in_order(fallback) if fallback and len(fallback) == size else tuple(range(size))


def _as_frame(matrix: Any, what: str) -> Any:
    if isinstance(matrix, xr.DataArray) and matrix.ndim == len(matrix.indexes) == 2:
        matrix = matrix.to_pandas()
    return align_square(matrix, what) if isinstance(matrix, pd.DataFrame) else matrix


def _from_pairs(values: pd.Series) -> pd.DataFrame:
    """Build the matrix of distances that are labelled by pair."""
    labels = pd.Index(list(dict.fromkeys(label for pair in values.index for label in pair)))
    rows, columns = (labels.get_indexer(values.index.get_level_values(i)) for i in (0, 1))
    D = np.where(np.eye(len(labels)), 0.0, np.nan)
    D[rows, columns] = D[columns, rows] = values.to_numpy()
    return pd.DataFrame(D, labels, labels)
