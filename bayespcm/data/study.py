"""Several subjects, with names and one shared order of conditions."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr

from bayespcm.data.checks import check_unique, one_or_many
from bayespcm.data.dataset import Dataset
from bayespcm.data.labels import Labels, as_index, in_order

RUN_EFFECTS = ("fixed", "random", "none")
MATRIX_DIMS = ("subject", "condition", "condition_2")

Data = Dataset | Iterable[Dataset]


@dataclass(frozen=True)
class Study:
    """Datasets, their names, and the union of their conditions."""

    datasets: tuple[Dataset, ...]
    names: Labels
    conditions: Labels

    @classmethod
    def of(cls, data: Data) -> "Study":
        """Collect one or many datasets. Unnamed ones are numbered from 1."""
        datasets: tuple[Dataset, ...] = one_or_many(data, Dataset, "data")
        names = tuple(
            f"subject_{i}" if dataset.name is None else dataset.name
            for i, dataset in enumerate(datasets, start=1)
        )
        check_unique(names, "subject names")
        seen = dict.fromkeys(label for dataset in datasets for label in dataset.conditions)
        by_label = all(dataset._from_labels for dataset in datasets)
        return cls(datasets, names, in_order(seen) if by_label else tuple(seen))

    def columns(self, dataset: Dataset) -> list[int]:
        """Return where the conditions of one dataset stand among those of the study."""
        position = {label: i for i, label in enumerate(self.conditions)}
        return [position[label] for label in dataset.conditions]

    @cached_property
    def index(self) -> pd.Index:
        """The subjects, as the index of result tables."""
        return as_index(self.names, "subject")

    def label(self, matrices: np.ndarray) -> xr.DataArray:
        """Label an (n_subjects, n_conditions, n_conditions) array."""
        return self._template.copy(deep=False, data=matrices)

    @cached_property
    def _template(self) -> xr.DataArray:
        """Hold the labels, since xarray takes longer to build them than a small model to fit."""
        labels = (self.names, self.conditions, self.conditions)
        coords = [as_index(values, dim) for dim, values in zip(MATRIX_DIMS, labels, strict=True)]
        return xr.DataArray(np.broadcast_to(0.0, tuple(map(len, labels))), coords)
