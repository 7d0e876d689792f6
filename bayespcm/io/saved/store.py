"""The netCDF variables of a file: their names, dims and coordinates."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayespcm.files import safe_name

_POOL = "pooled"
# Each variable takes longer to write than the last, so further ones are pooled.
_MOST_IN_GROUP = 60

Axis = tuple[Any, pd.Index | None]  # a name and labels, where they are known


class Store:
    """Takes arrays, and says where each has gone."""

    def __init__(self) -> None:
        self._groups: dict[str, dict] = {}
        self._group_names: dict[Any, str] = {}
        self._taken: dict[str, set[str]] = defaultdict(set, {"": {_POOL, "structure"}})
        self._dims: dict[tuple, str] = {}
        self._pools: dict[str, list[np.ndarray]] = defaultdict(list)
        self._pooled: dict[str, int] = defaultdict(int)

    def groups(self) -> dict[str, xr.Dataset]:
        """Return all that was stored."""
        pools = {name: (f"{name}_entry", np.concatenate(p)) for name, p in self._pools.items()}
        found = self._groups | ({_POOL: pools} if pools else {})
        return {name: xr.Dataset(variables) for name, variables in found.items()}

    def pool(self, values: np.ndarray) -> dict:
        """Append the values to the one flat variable of their type."""
        name = values.dtype.name
        self._pools[name].append(values.ravel())
        self._pooled[name] += values.size
        return {"group": _POOL, "variable": name, "start": self._pooled[name] - values.size}

    def add(self, values: np.ndarray, path: tuple, axes: Sequence[Axis]) -> dict:
        """Give the values a variable. The first key of `path` names its group, and the rest it."""
        if path[0] not in self._group_names:
            self._group_names[path[0]] = self._name(path[0], "")
            self._groups[self._group_names[path[0]]] = {}
        group = self._group_names[path[0]]
        if len(self._groups[group]) >= _MOST_IN_GROUP:
            return self.pool(values)
        name = self._name("_".join(map(str, path[1:])) or "values", group)
        dims: list[str] = []
        for k, (label, index) in enumerate(axes or [(None, None)] * values.ndim):
            axis = (
                label or f"{name}_axis_{k}",
                None if isinstance(index, pd.RangeIndex) else index,
            )
            dims.append(self._dim(group, axis, values.shape[k], dims))
        self._groups[group][name] = (dims, values)
        return {"group": group, "variable": name}

    def _name(self, label: Any, within: str) -> str:
        name = safe_name(label, self._taken[within])
        return name if name[0].isalnum() else safe_name(f"x{name}", self._taken[within])

    def _dim(self, group: str, axis: Axis, size: int, used: list[str]) -> str:
        """Return a dim that the variables of one group share if its name and labels agree."""
        name, labels = axis
        key: tuple = (group, name, size, None if labels is None else repr(list(labels)))
        while self._dims.get(key) in used:
            key = (*key, "again")
        if key not in self._dims:
            self._dims[key] = dim = self._name(name, group)
            if labels is not None:
                numeric = isinstance(labels.dtype, np.dtype) and labels.dtype.kind in "iuf"
                text = np.array([str(x).replace("\0", "") for x in labels], dtype=object)
                self._groups[group][dim] = (dim, labels.to_numpy() if numeric else text)
        return self._dims[key]
