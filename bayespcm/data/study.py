"""Several subjects with one shared order of conditions, also from PcmPy or rsatoolbox."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Union

import numpy as np
import pandas as pd
import xarray as xr

from bayespcm.data.checks import check_unique, copies_among, one_or_many, refuse_copies
from bayespcm.data.dataset import (
    Dataset,
    by_row,
    condition_codes,
    derived,
    run_sketches,
    was_reordered,
    with_design,
)
from bayespcm.data.labels import Labels, as_index, in_order, plain
from bayespcm.data.pairing import runs_within
from bayespcm.support.messages import check_values, listed

RUN_EFFECTS = ("fixed", "random", "none")
MATRIX_DIMS = ("subject", "condition", "condition_2")

Data = Union[Dataset, Iterable[Dataset], "Study"]

# In order of preference; the names in one group are equally likely.
_CONDITION = [
    ("cond_vec",),
    ("condition", "conditions", "cond", "conds"),
    ("stimulus", "stimuli", "stim", "trial_type"),
]
_RUN = [
    ("part_vec",),
    ("run", "runs", "partition", "partitions"),
    ("session", "sessions", "fold", "folds"),
]
_NAME = ("subject", "subj", "participant", "name")


def is_foreign(item: object) -> bool:
    """Say whether an object has the attributes that both packages give their datasets."""
    return hasattr(item, "measurements") and hasattr(item, "obs_descriptors")


def convert(items: tuple) -> tuple[Dataset, ...]:
    """Return the items as Datasets. Subject names carry over if they are distinct."""
    names = [_name(item) if is_foreign(item) else item.name for item in items]
    return tuple(
        _dataset(item, name if names.count(name) == 1 else None, i) if is_foreign(item) else item
        for i, (item, name) in enumerate(zip(items, names, strict=True), start=1)
    )


def _name(item: Any) -> Hashable:
    descriptors = getattr(item, "descriptors", None) or {}
    found = next((descriptors[key] for key in _NAME if key in descriptors), None)
    return plain(found) if np.isscalar(found) else None


def _dataset(item: Any, name: Hashable, number: int) -> Dataset:
    name = f"subject_{number}" if name is None else name
    descriptors = item.obs_descriptors or {}
    condition = _descriptor(descriptors, _CONDITION, "condition", name)
    run = _descriptor(descriptors, _RUN, "run", name)
    sessions = (x for key, x in descriptors.items() if str(key).lower() in ("session", "sessions"))
    if np.ndim(run) == 1 and (session := next(sessions, run)) is not run:
        run = runs_within(session, run)
    if np.ndim(condition) == 2 and np.shape(condition)[1] > 1:
        return Dataset(item.measurements, design=condition, run=run, name=name)
    return Dataset(item.measurements, condition=condition, run=run, name=name)


def _descriptor(descriptors: Mapping, groups: list, role: str, name: Hashable) -> Any:
    for group in groups:
        found = [key for key in descriptors if str(key).lower() in group]
        if len(found) == 1:
            return descriptors[found[0]]
        if found:
            break
    raise ValueError(
        f"Subject {name!r}: cannot tell which obs_descriptor ({listed(descriptors)}) is the "
        f"{role}. Name it {role!r}, or pass Dataset(x.measurements, condition=..., run=...)."
    )


class Sets(NamedTuple):
    """The distinct matrices ``F F'`` of some models, with no matrix over the conditions."""

    factors: tuple[np.ndarray | None, ...]  # each (n_conditions, n) F; None for the identity
    places: dict[Any, tuple[int, float]]  # for each matrix of the models: its set, and its factor
    whole: "Study"  # gives the labels of the conditions

    def of_rows(self, dataset: Dataset) -> np.ndarray:
        """Return each row's place among all the conditions."""
        return np.array(self.whole.columns(dataset))[condition_codes(dataset)]

    def G(self, weights: np.ndarray) -> np.ndarray:
        """Write out the matrices that (..., n_sets) weights stand for."""
        size = len(self.whole.conditions)
        check_values((*weights.shape[:-1], size, size), "G", "Use the weights in `params`.")
        each = (np.eye(size) if F is None else F @ F.T for F in self.factors)
        return np.asarray(sum(weights[..., h, None, None] * M for h, M in enumerate(each)))


@dataclass(frozen=True)
class Study:
    """Datasets, their names, and the union of their conditions."""

    datasets: tuple[Dataset, ...]
    names: Labels
    conditions: Labels
    sources: tuple[int, ...]  # for each dataset, which of the user's it is or was cut from
    n_given: int
    reordered: bool = False  # whether any subject's text labels came in another order than sorted
    # If the conditions stand for a basis of features: that basis, and the labels of its rows.
    features: "tuple[np.ndarray, Study] | None" = None
    # If they stand for sets of features. A G is then diagonal, and holds the weights of the sets.
    sets: Sets | None = None
    _found_distinct = False  # every model of a group fit asks

    @classmethod
    def of(cls, data: Data) -> "Study":
        """Collect one or many datasets. Unnamed ones are numbered from 1."""
        if isinstance(data, Study):
            return data
        datasets = convert(one_or_many(data, Dataset, "data", is_foreign))
        names = tuple(
            f"subject_{i}" if dataset.name is None else dataset.name
            for i, dataset in enumerate(datasets, start=1)
        )
        check_unique(names, "subject names")
        for dataset in datasets:
            derived(dataset, run_sketches)
        seen = dict.fromkeys(label for dataset in datasets for label in dataset.conditions)
        by_label = all(dataset._from_labels for dataset in datasets)
        conditions = in_order(seen) if by_label else tuple(seen)
        reordered = by_label and any(derived(dataset, was_reordered) for dataset in datasets)
        return cls(datasets, names, conditions, tuple(range(len(names))), len(names), reordered)

    def check_distinct(self, by_run: Sequence[Sequence] | None = None) -> None:
        """Refuse subjects that share a run, where an analysis takes them as independent.

        `by_run` holds the `sketch` of each one's runs, if the datasets only stand in for the data.
        """
        # Parts of one subject may well overlap.
        if len(set(self.names)) < len(self.names) or (by_run is None and self._found_distinct):
            return
        own = by_run or [derived(dataset, run_sketches) for dataset in self.datasets]
        named = (((s, k), each) for s, runs in enumerate(own) for k, each in enumerate(runs))
        for pair in copies_among(named):
            # Runs of one subject that are all the same have no noise to share.
            if not any(any(copies_among(enumerate(own[s]))) for s, _ in pair):
                runs = [
                    (f"{self.names[s]!r} (run {self.datasets[s].runs[k]!r})", own[s][k])
                    for s, k in pair
                ]
                refuse_copies(runs, "subjects")
        vars(self)["_found_distinct"] = by_run is None

    def parts_of(self, s: int, parts: Sequence[Dataset]) -> "Study":
        """Return a study of datasets that were cut from subject `s`."""
        names, sources = (self.names[s],) * len(parts), (self.sources[s],) * len(parts)
        return replace(self, datasets=tuple(parts), names=names, sources=sources)

    def in_features(self, basis: np.ndarray) -> "Study":
        """Return the study whose conditions are the columns of an (n_conditions, n) basis."""
        datasets = tuple(with_design(d, by_row(d, basis[self.columns(d)])) for d in self.datasets)
        changed: dict = {"conditions": datasets[0].conditions, "reordered": False}
        return replace(
            self, datasets=datasets, features=(basis, replace(self, datasets=())), **changed
        )

    def in_sets(self, factors: Sequence[np.ndarray | None], places: dict) -> "Study":
        """Return the study whose conditions are sets of features. Its datasets stay as they are."""
        sets = Sets(tuple(factors), places, replace(self, datasets=()))
        return replace(self, conditions=tuple(range(len(factors))), reordered=False, sets=sets)

    @property
    def stands_in(self) -> "Study | None":
        """The labels of the user's conditions, if this study's own stand for something else."""
        return self.sets.whole if self.sets else self.features[1] if self.features else None

    def columns(self, dataset: Dataset) -> list[int]:
        """Return where the conditions of one dataset stand among those of the study."""
        position = {label: i for i, label in enumerate(self.conditions)}
        return [position[label] for label in dataset.conditions]

    @cached_property
    def index(self) -> pd.Index:
        """The subjects, as the index of result tables."""
        return as_index(self.names, "subject")

    @property
    def condition_index(self) -> pd.Index:
        """The user's conditions, also where this study's own stand for features."""
        return as_index((self.stands_in or self).conditions, "condition")

    def expanded(self, rows: np.ndarray) -> np.ndarray:
        """Take (..., n_conditions, n) arrays from any space of features to the conditions."""
        return rows if self.features is None else self.features[0] @ rows

    def label(self, matrices: np.ndarray) -> xr.DataArray:
        """Label an (n_subjects, n_conditions, n_conditions) array."""
        if self.sets is not None:
            return self.sets.whole.label(self.sets.G(np.einsum("shh->sh", matrices)))
        if self.features is not None:
            basis, whole = self.features
            return whole.label(basis @ matrices @ basis.T)
        return self.template.copy(deep=False, data=matrices)

    @cached_property
    def template(self) -> xr.DataArray:
        """A labelled array to copy, since building xarray's labels is slower than a small fit."""
        labels = (self.names, self.conditions, self.conditions)
        coords = [as_index(values, dim) for dim, values in zip(MATRIX_DIMS, labels, strict=True)]
        return xr.DataArray(np.broadcast_to(0.0, tuple(map(len, labels))), coords)
