"""Several subjects, with names and one shared order of conditions."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Union

import numpy as np
import pandas as pd
import xarray as xr

from bayespcm.data.checks import check_unique, one_or_many
from bayespcm.data.copies import copies_among, refuse_copies
from bayespcm.data.dataset import Dataset, derived, run_sketches, was_reordered, with_design
from bayespcm.data.foreign import convert, is_foreign
from bayespcm.data.labels import Labels, as_index, in_order

RUN_EFFECTS = ("fixed", "random", "none")
MATRIX_DIMS = ("subject", "condition", "condition_2")

Data = Union[Dataset, Iterable[Dataset], "Study"]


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
        if len(set(self.names)) < len(self.names):  # parts of one subject may well overlap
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

    def parts_of(self, s: int, parts: Sequence[Dataset]) -> "Study":
        """Return a study of datasets that were cut from subject `s`."""
        names, sources = (self.names[s],) * len(parts), (self.sources[s],) * len(parts)
        return replace(self, datasets=tuple(parts), names=names, sources=sources)

    def in_features(self, basis: np.ndarray) -> "Study":
        """Return the study whose conditions are the columns of an (n_conditions, n) basis."""
        datasets = tuple(with_design(d, d.design @ basis[self.columns(d)]) for d in self.datasets)
        changed: dict = {"conditions": datasets[0].conditions, "reordered": False}
        return replace(
            self, datasets=datasets, features=(basis, replace(self, datasets=())), **changed
        )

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
        return as_index((self.features[1] if self.features else self).conditions, "condition")

    def expanded(self, rows: np.ndarray) -> np.ndarray:
        """Take (..., n_conditions, n) arrays from any space of features to the conditions."""
        return rows if self.features is None else self.features[0] @ rows

    def label(self, matrices: np.ndarray) -> xr.DataArray:
        """Label an (n_subjects, n_conditions, n_conditions) array."""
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
