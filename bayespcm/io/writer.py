"""From a result of a known kind to a description of its structure, with its arrays in a store."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import fields
from importlib import import_module
from pathlib import PurePath
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayespcm.data.dataset import Dataset, is_wide
from bayespcm.data.epochs import Epochs
from bayespcm.inference.results import PerModel
from bayespcm.support.display import NotedFrame
from bayespcm.support.files import safe_name

# Past this many entries, the arrays of a dict or list share one variable: each has a fixed cost.
_MOST_NAMED = 32

Trail = tuple[Any, ...] | None  # the keys that lead to a value, or None if it is to be pooled

_POOL = "pooled"
# Each variable takes longer to write than the last, so further ones are pooled.
_MOST_IN_GROUP = 60

Axis = tuple[Any, pd.Index | None]  # a name and labels, where they are known
# The classes that a file may name. The names are part of the format, and never change.
KINDS = {
    "Comparison": "inference.comparison:Comparison",
    "Cortex": "brain.meshes:Cortex",
    "Crossvalidation": "inference.crossvalidation:Crossvalidation",
    "Evidence": "inference.evidence:Evidence",
    "Fit": "inference.fit:Fit",
    "GroupMaps": "brain.group:GroupMaps",
    "Inclusion": "models.family:Inclusion",
    "Likelihood": "likelihood.options:Likelihood",
    "LogNormal": "models.priors:LogNormal",
    "Normal": "models.priors:Normal",
    "Patterns": "inference.patterns:Patterns",
    "Plan": "populations.plan:Plan",
    "Population": "populations.population:Population",
    "PredictiveCheck": "graph.predictive:PredictiveCheck",
    "Priors": "models.priors:Priors",
    "RandomEffects": "inference.comparison:RandomEffects",
    "RegionComparison": "populations.regions:RegionComparison",
    "Searchlight": "brain.results:Searchlight",
    "Timecourse": "populations.timecourse:Timecourse",
    "TrialEffects": "populations.trials:TrialEffects",
    "item.Confounds": "item.confounds:Confounds",
    "item.Contrast": "item.encoding:Contrast",
    "item.Decoding": "item.decoding:Decoding",
    "item.Response": "item.design:Response",
    "item.TrialDesign": "item.design:TrialDesign",
    "item.Trials": "item.trials:Trials",
    "item.VarianceFit": "item.variances:VarianceFit",
    "matnormal.Connectivity": "matnormal.connectivity:Connectivity",
    "matnormal.Evidence": "matnormal.series.fits:SeriesEvidence",
    "matnormal.Fit": "matnormal.series.fits:SeriesFit",
    "rsa.Comparison": "rsa.comparison:SimilarityComparison",
    "rsa.Crossvalidation": "rsa.crossvalidation:SimilarityCrossvalidation",
    "rsa.Distances": "rsa.estimates:Distances",
    "rsa.Evaluation": "rsa.evaluation:Evaluation",
    "rsa.Fit": "rsa.fitting:FitOfDistances",
    "rsa.Moments": "rsa.moments:Moments",
}
_NAMES = {f"bayespcm.{place}": name for name, place in KINDS.items()}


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


class Writer:
    """Describes a value as JSON, in which each array points to a variable.

    Labels are exact in the JSON. The variables also carry them as coordinates, for other readers.
    """

    def __init__(self, store: Store) -> None:
        self._store = store

    def describe(self, value: Any, trail: Trail) -> Any:
        """Return the JSON for any supported value."""
        if isinstance(value, np.generic) and value.dtype.kind in "biufU":
            value = value.item()
        if isinstance(value, float) and not math.isfinite(value):
            return {"type": "float", "text": repr(value)}
        if value is None or isinstance(value, bool | int | float | str):
            return value
        if kind := kind_of(value):
            parts = {f.name: getattr(value, f.name) for f in fields(value)}
            return {"type": "result", "kind": kind, "fields": self._named(parts, trail)}
        if type(value).__name__ in ("InferenceData", "DataTree"):
            return self._posterior(value, trail)
        for kinds, method in _METHODS:
            if isinstance(value, kinds):
                return method(self, value, trail)
        raise TypeError(
            f"A {type(value).__name__} cannot be saved. Save results, datasets, epochs, tables and "
            "arrays, or dicts and lists of them; of an estimator, save the fitted attributes."
        )

    def _named(self, parts: Mapping[str, Any], trail: Trail) -> dict[str, Any]:
        return {name: self.describe(part, _then(trail, name)) for name, part in parts.items()}

    def _mapping(self, value: Mapping, trail: Trail) -> dict:
        trail = trail if len(value) <= _MOST_NAMED else None
        items = [
            [self.describe(k, None), self.describe(v, _then(trail, k))] for k, v in value.items()
        ]
        per_model = {"per_model": True} if isinstance(value, PerModel) else {}
        return {"type": "dict", "items": items} | per_model

    def _sequence(self, value: Sequence, trail: Trail) -> dict:
        trail = trail if len(value) <= _MOST_NAMED else None
        items = [self.describe(item, _then(trail, i)) for i, item in enumerate(value)]
        return {"type": "tuple" if isinstance(value, tuple) else "list", "items": items}

    def _array(self, value: np.ndarray, trail: Trail, axes: Sequence = ()) -> dict:
        """`axes` holds each axis's name and labels, where they are known."""
        node = {"type": "array", "dtype": value.dtype.str, "shape": list(value.shape)}
        if value.dtype.kind in "OUS" or not value.size:
            return node | {"items": [self.describe(item, None) for item in value.ravel().tolist()]}
        if value.dtype.kind not in "biufmM":
            raise TypeError(f"An array of {value.dtype} cannot be saved. Save real numbers.")
        stored = {"b": "i1", "m": "i8", "M": "i8"}.get(value.dtype.kind, value.dtype)
        plain = value.astype(stored, copy=False)
        plain = plain.astype("f4") if plain.dtype == "f2" else plain
        if trail is None:
            return node | self._store.pool(plain)
        return node | self._store.add(plain, trail or ("result",), axes)

    def _index(self, value: pd.Index, trail: Trail = None) -> dict:
        names = self.describe(list(value.names), None)
        if isinstance(value, pd.RangeIndex):
            return {"type": "index", "names": names, "range": [value.start, value.stop, value.step]}
        levels = [self._column(value.get_level_values(k), None) for k in range(value.nlevels)]
        return {
            "type": "index",
            "names": names,
            "levels": levels,
            "multi": isinstance(value, pd.MultiIndex),
        }

    def _column(self, value: pd.Series | pd.Index, trail: Trail, axes: Sequence = ()) -> dict:
        if isinstance(value.dtype, pd.CategoricalDtype):
            codes, dtype = self._array(np.asarray(value.array.codes), trail, axes), value.dtype
            return {
                "type": "categorical",
                "codes": codes,
                "categories": self._index(dtype.categories),
                "ordered": dtype.ordered,
            }
        if isinstance(value.dtype, np.dtype):
            return self._array(value.to_numpy(), trail, axes)
        items = self._array(value.to_numpy(object, na_value=None), None)
        return {"type": "column", "dtype": str(value.dtype), "values": items}

    def _series(self, value: pd.Series, trail: Trail) -> dict:
        values = self._column(value, trail, [(value.index.name, value.index)])
        return {
            "type": "series",
            "name": self.describe(value.name, None),
            "index": self._index(value.index),
            "values": values,
        }

    def _frame(self, value: pd.DataFrame, trail: Trail) -> dict:
        node = {
            "type": "frame",
            "index": self._index(value.index),
            "columns": self._index(value.columns),
        }
        axes, dtypes = [(axis.name, axis) for axis in value.axes], set(value.dtypes)
        if len(dtypes) == 1 and all(isinstance(dtype, np.dtype) for dtype in dtypes):
            return node | {"values": self._array(value.to_numpy(), trail, axes)}
        trail = trail if value.shape[1] <= _MOST_NAMED else None
        return node | {
            "each": [self._column(c, _then(trail, k), axes[:1]) for k, c in value.items()]
        }

    def _noted(self, value: NotedFrame, trail: Trail) -> dict:
        attrs = self.describe(value.attrs, None)
        return {"type": "noted", "table": self._frame(value, trail), "attrs": attrs}

    def _labelled(self, value: xr.DataArray, trail: Trail) -> dict:
        axes = [(dim, value.indexes.get(dim)) for dim in value.dims]
        values = self._array(value.to_numpy(), trail, axes)
        node = {"type": "dataarray", "name": self.describe(value.name, None), "values": values}
        return node | {"dims": self.describe(value.dims, None)} | self._coordinates(value)

    def _coordinates(self, value: xr.DataArray | xr.Dataset) -> dict:
        coords = {
            name: value.indexes[name] if name in value.dims else (coord.dims, coord.to_numpy())
            for name, coord in value.coords.items()
        }
        return {"coords": self.describe(coords, None), "attrs": self.describe(value.attrs, None)}

    def _variables(self, value: xr.Dataset, trail: Trail) -> dict:
        variables = [
            [
                self.describe((name, each.dims, each.attrs), None),
                self._array(
                    each.to_numpy(),
                    _then(trail, name),
                    [(d, value.indexes.get(d)) for d in each.dims],
                ),
            ]
            for name, each in value.items()
        ]
        return {"type": "variables", "items": variables} | self._coordinates(value)

    def _posterior(self, value: Any, trail: Trail) -> dict:
        """Give each group the name that ArviZ knows it by, unless it lies deep within the file."""
        from bayespcm.graph.draws import group, without_G

        names = value.children if isinstance(value, xr.DataTree) else value.groups()
        within = () if trail is not None and len(trail) <= 1 else trail
        groups = {
            name: self._variables(without_G(group(value, name)), _then(within, name))
            for name in names
        }
        return {"type": "posterior", "groups": groups}

    def _dataset(self, value: Dataset, trail: Trail) -> dict:
        wide = {"design": None, "codes": value._codes} if is_wide(value) else {}
        parts = {name: getattr(value, name) for name in DATASET_FIELDS if name not in wide} | wide
        parts |= {name: getattr(value, f"_{name}") for name in HIDDEN_DATASET_FIELDS}
        return {"type": "dataset", "fields": self._named(parts, trail)}

    def _epochs(self, value: Epochs, trail: Trail) -> dict:
        parts = {field.name: getattr(value, field.name) for field in fields(value)}
        return {"type": "epochs", "fields": self._named(parts, trail)}


DATASET_FIELDS = (
    *("Y", "design", "conditions", "runs", "nuisance", "noise_cov", "noise_components"),
    *("name", "effective_channels", "channels", "onset"),
)
HIDDEN_DATASET_FIELDS = (
    *("run_codes", "from_labels", "n_given", "counted"),
    *("unwhitened", "types", "scales"),
)

_METHODS: list[tuple[Any, Any]] = [
    (np.ndarray, Writer._array),
    (NotedFrame, Writer._noted),
    (pd.DataFrame, Writer._frame),
    (pd.Series, Writer._series),
    (pd.Index, Writer._index),
    (xr.DataArray, Writer._labelled),
    (xr.Dataset, Writer._variables),
    (Dataset, Writer._dataset),
    (Epochs, Writer._epochs),
    (Mapping, Writer._mapping),
    (list | tuple, Writer._sequence),
    (pd.Timestamp, lambda _, value, trail: {"type": "time", "text": value.isoformat()}),
    (PurePath, lambda _, value, trail: {"type": "path", "text": str(value)}),
    (bytes, lambda _, value, trail: {"type": "bytes", "text": value.hex()}),
]


def _then(trail: Trail, key: Any) -> Trail:
    return None if trail is None else (*trail, key)


def kind_of(value: Any) -> str | None:
    """Return the name under which a value's class is saved, if it has one."""
    return _NAMES.get(f"{type(value).__module__}:{type(value).__qualname__}")


def class_of(kind: str) -> type:
    """Return the class that a name stands for."""
    module, _, name = KINDS[kind].partition(":")
    return getattr(import_module(f"bayespcm.{module}"), name)
