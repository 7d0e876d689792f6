"""Saving results to netCDF and loading them back: singly, or as a long analysis makes them."""

import json
from collections.abc import Callable, Iterable, Mapping
from dataclasses import MISSING, fields
from functools import cache, partial
from math import prod
from os import PathLike
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import pandas as pd
import xarray as xr

from bayespcm import __version__
from bayespcm.data.dataset import Dataset
from bayespcm.data.epochs import Epochs
from bayespcm.inference.results import PerModel
from bayespcm.internals.xarray import write_groups
from bayespcm.io.writer import (
    DATASET_FIELDS,
    HIDDEN_DATASET_FIELDS,
    Store,
    Writer,
    class_of,
    kind_of,
)
from bayespcm.support.checkpoints import Checkpoint
from bayespcm.support.display import NotedFrame
from bayespcm.support.files import FileName, existing_file, replacing, unreadable_as
from bayespcm.support.messages import MOST_VALUES, check_count, check_limit
from bayespcm.support.workers import run_tasks

FORMAT_VERSION = 1
_KIND, _STRUCTURE = "a saved result", "structure"

_FROM_TEXT: dict[str, Callable] = {
    "float": float,
    "time": pd.Timestamp,
    "path": Path,
    "bytes": bytes.fromhex,
}


def save(result: Any, path: FileName, *, overwrite: bool = False) -> None:
    """Write a result to a netCDF file, whole or not at all.

    The file keeps the result's options, priors and seed, and the versions of the format and of the
    package. xarray opens it too, and ArviZ opens a saved posterior.

    Parameters
    ----------
    result
        Any result, posterior, `Dataset`, `Epochs`, table or array; or dicts, lists and tuples of
        them.
    path : path
        The file to write, usually with the ending ``.nc``.
    overwrite : bool
        Replace the file if it exists.

    Examples
    --------
    >>> import numpy as np
    >>> import bayespcm as bp
    >>> design = {"condition": np.tile(range(3), 8), "run": np.repeat(range(8), 3)}
    >>> model = bp.Fixed("distinct", np.eye(3))
    >>> data = bp.simulate(model, [0.5], **design, seed=0)
    >>> bp.io.save({"data": data, "fit": bp.fit(data, model)}, "analysis.nc")
    """
    if not isinstance(path, str | PathLike):
        raise TypeError(f"path is a {type(path).__name__}. Call save(result, path).")
    with replacing(path, overwrite) as temporary:
        store = Store()
        node = Writer(store).describe(result, () if isinstance(result, Mapping) else ("result",))
        structure = json.dumps(node, separators=(",", ":"), allow_nan=False)
        record = {"format_version": FORMAT_VERSION, "bayespcm_version": __version__}
        root = xr.Dataset(
            {_STRUCTURE: structure},
            attrs=record | {"kind": kind_of(result) or type(result).__name__},
        )
        write_groups({"": root, **store.groups()}, temporary)


def load(path: FileName) -> Any:
    """Return what `save` wrote, in this or any earlier version. Nothing is unpickled.

    Parameters
    ----------
    path : path
        The netCDF file to read.

    Examples
    --------
    >>> import bayespcm as bp
    >>> bp.io.save({"priors": bp.Priors(scale_sigma=0.5)}, "analysis.nc")
    >>> bp.io.load("analysis.nc")["priors"].scale_sigma
    0.5
    """
    source = existing_file(path)
    if not h5py.is_hdf5(source):
        raise ValueError(
            f"{source} is not a result that bayespcm saved. Read data with io.read_datasets, and "
            "a model's matrix with io.read_matrix."
        )
    _check_declared_sizes(source)
    with h5py.File(source) as file:
        version = np.ravel(file.attrs.get("format_version", 0))[0]
        if not isinstance(version, np.integer) or version < 1:
            raise ValueError(f"{source} was not saved by bayespcm. Open it with xarray or ArviZ.")
        if version > FORMAT_VERSION:
            writer = file.attrs.get("bayespcm_version")
            raise ValueError(
                f"{source} has format {version}, from bayespcm {writer}. "
                f"This is bayespcm {__version__}, which reads formats up to {FORMAT_VERSION}. "
                "Upgrade bayespcm to open it."
            )
        with unreadable_as(source, _KIND):
            reader = Reader(cache(lambda group, name: np.asarray(file[group][name][()])))
            return reader.build(json.loads(file[_STRUCTURE][()]))


def _check_declared_sizes(path: Path) -> None:
    """Refuse a file whose arrays would not fit. A small file can declare arrays of any size."""
    sizes: list[int] = []

    def note(_: str, item: object) -> None:
        if isinstance(item, h5py.Dataset):
            sizes.append(max(item.size or 0, (item.nbytes if item.shape is not None else 0) // 8))

    with unreadable_as(path, _KIND), h5py.File(path) as file:
        file.visititems(note)
    remedy = "Check that the file is not damaged, or split it."
    check_limit(sum(sizes), MOST_VALUES, f"{path} declares {{}} values", remedy)


class Reader:
    """Takes a function that returns a variable's values, given its group and name."""

    def __init__(self, variable: Callable[[str, str], np.ndarray]) -> None:
        self._variable = variable

    def build(self, node: Any) -> Any:
        """Return the value that some JSON describes."""
        if not isinstance(node, dict):
            return node
        if node["type"] in _FROM_TEXT:
            return _FROM_TEXT[node["type"]](node["text"])
        return getattr(self, f"_build_{node['type']}")(node)

    def _fields(self, nodes: dict) -> dict[str, Any]:
        return {name: self.build(node) for name, node in nodes.items()}

    def _read_only(self, nodes: dict) -> dict[str, Any]:
        for value in (parts := self._fields(nodes)).values():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False
        return parts

    def _build_result(self, node: dict) -> Any:
        return class_of(node["kind"])(**self._fields(node["fields"]))

    def _build_dict(self, node: dict) -> Mapping:
        found = {self.build(key): self.build(value) for key, value in node["items"]}
        if not node.get("per_model"):
            return found
        return PerModel(found.get, {name: (name,) for name in found})

    def _build_list(self, node: dict) -> list:
        return [self.build(item) for item in node["items"]]

    def _build_tuple(self, node: dict) -> tuple:
        return tuple(self._build_list(node))

    def _build_array(self, node: dict) -> np.ndarray:
        if "items" in node:
            flat = np.fromiter(self._build_list(node), dtype=object)
        else:
            start = node.get("start", 0)
            flat = self._variable(node["group"], node["variable"]).ravel()
            flat = flat[start : start + prod(node["shape"])]
        return flat.astype(node["dtype"]).reshape(node["shape"])

    def _build_column(self, node: dict) -> Any:
        values = self.build(node["values"])
        # Before pandas 3 there is no dtype "str", and text is held as objects.
        known = node["dtype"] != "str" or pd.Series([""]).dtype == "str"
        return (
            pd.array(values, dtype=node["dtype"])
            if known
            else np.where(pd.isna(values), np.nan, values)
        )

    def _build_categorical(self, node: dict) -> pd.Categorical:
        codes, categories = self.build(node["codes"]), self.build(node["categories"])
        return pd.Categorical.from_codes(codes, categories, node["ordered"])

    def _build_index(self, node: dict) -> pd.Index:
        names = self.build(node["names"])
        if "range" in node:
            return pd.RangeIndex(*node["range"], name=names[0])
        levels = [
            pd.Index(v, dtype=v.dtype, tupleize_cols=False) for v in map(self.build, node["levels"])
        ]
        return (
            pd.MultiIndex.from_arrays(levels, names=names)
            if node["multi"]
            else levels[0].rename(names[0])
        )

    def _build_series(self, node: dict) -> pd.Series:
        values = self.build(node["values"])
        return pd.Series(values, self.build(node["index"]), values.dtype, self.build(node["name"]))

    def _build_frame(self, node: dict) -> pd.DataFrame:
        index, columns = self.build(node["index"]), self.build(node["columns"])
        if "values" in node:
            values = self.build(node["values"])
            return pd.DataFrame(values, index, columns, values.dtype)
        each = [pd.Series(values, dtype=values.dtype) for values in map(self.build, node["each"])]
        frame = pd.DataFrame(dict(enumerate(each)), range(len(index)))
        return frame.set_axis(index, axis=0).set_axis(columns, axis=1)

    def _build_noted(self, node: dict) -> NotedFrame:
        table = NotedFrame(self.build(node["table"]))
        table.attrs.update(self.build(node["attrs"]))
        return table

    def _build_dataarray(self, node: dict) -> xr.DataArray:
        parts = {key: self.build(node[key]) for key in ("dims", "name", "coords", "attrs")}
        return xr.DataArray(self.build(node["values"]), **parts)

    def _build_variables(self, node: dict) -> xr.Dataset:
        described = [(self.build(head), self.build(values)) for head, values in node["items"]]
        variables = {name: (dims, values, attrs) for (name, dims, attrs), values in described}
        return xr.Dataset(variables, self.build(node["coords"]), self.build(node["attrs"]))

    def _build_posterior(self, node: dict) -> Any:
        from bayespcm.graph.draws import from_groups

        return from_groups(self._fields(node["groups"]))

    def _build_dataset(self, node: dict) -> Dataset:
        """Restore it as it was: screening its channels again could drop some."""
        parts, data = self._read_only(node["fields"]), object.__new__(Dataset)
        parts.setdefault("onset", None)
        vars(data).update({name: parts[name] for name in DATASET_FIELDS}, _derived={})
        vars(data).update({f"_{k}": parts[k] for k in HIDDEN_DATASET_FIELDS if k in parts})
        if "codes" in parts:  # they stand for a wide design
            vars(data)["_codes"] = parts["codes"]
            del vars(data)["design"]
        return data

    def _build_epochs(self, node: dict) -> Epochs:
        """Restore them as they were, with their folds and the scales of their channels."""
        parts, epochs = self._read_only(node["fields"]), object.__new__(Epochs)
        for field in fields(Epochs):
            if field.name in parts or field.default is MISSING:
                vars(epochs)[field.name] = parts[field.name]
        return epochs


def run_each(
    function: Callable,
    inputs: Mapping | Iterable,
    *,
    seed: int | None = None,
    n_jobs: int | None = None,
    checkpoint: FileName | None = None,
) -> dict:
    """Apply a function to each input. Results do not depend on the number of workers.

    Parameters
    ----------
    function : callable
        Takes one input, such as a region's datasets. With `seed`, it takes a generator as well.
    inputs : dict or sequence
        The inputs, such as each region's datasets by the region's name.
    seed : int, optional
        Gives each input its own stream of random numbers.
    n_jobs : int, optional
        The number of workers, or -1 for all cores. Default: 1, or what joblib is configured to.
    checkpoint : path, optional
        A folder in which each result is kept with `io.save`. The same call resumes from it. It
        refuses if the inputs, the files that they name, or the function's code, variables and
        helpers have changed. It cannot see a file whose name the function puts together.

    Returns
    -------
    dict
        By the keys of `inputs`, or by position.

    Examples
    --------
    >>> import numpy as np
    >>> import bayespcm as bp
    >>> design = {"condition": np.tile(range(3), 8), "run": np.repeat(range(8), 3)}
    >>> model = bp.Fixed("distinct", np.eye(3))
    >>> data = bp.simulate(model, [0.5], **design, seed=0)
    >>> regions = {"M1": data, "S1": bp.simulate(model, [0.1], **design, seed=1)}
    >>> fits = bp.run_each(lambda region: bp.fit(region, model), regions)
    """
    if not callable(function):
        raise TypeError(
            f"function is a {type(function).__name__}. Call run_each(function, inputs)."
        )
    named = dict(inputs) if isinstance(inputs, Mapping) else dict(enumerate(inputs))
    if seed is not None:
        check_count("seed", seed, least=0)
    streams = (
        [()] * len(named)
        if seed is None
        else [(g,) for g in np.random.default_rng(seed).spawn(len(named))]
    )
    calls = [(key, item, *extra) for (key, item), extra in zip(named.items(), streams, strict=True)]
    store = Checkpoint.open(checkpoint, {"function": function, "inputs": named, "seed": seed})
    files = [store.file(i, ".nc") for i in range(len(calls))] if store else []
    found = {i: load(file) for i, file in enumerate(files) if file.exists()}
    left = [i for i in range(len(calls)) if i not in found]
    results = run_tasks(partial(_call, function), [calls[i] for i in left], n_jobs, "Inputs")
    for i, result in zip(left, results, strict=True):
        found[i] = result
        if store:
            save(result, files[i], overwrite=True)
    return {key: found[i] for i, key in enumerate(named)}


def _call(function: Callable, call: tuple) -> Any:
    try:
        return function(*call[1:])
    except Exception as error:
        error.add_note(f"This happened for the input {call[0]!r}.")
        raise
