"""Saving results to netCDF, and loading them back."""

import json
from collections.abc import Mapping
from functools import cache
from os import PathLike
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import xarray as xr

from bayespcm import __version__
from bayespcm.files import FileName, existing_file, replacing, unreadable_as
from bayespcm.io.hdf5 import check_declared_sizes
from bayespcm.io.saved.kinds import kind_of
from bayespcm.io.saved.reader import Reader
from bayespcm.io.saved.store import Store
from bayespcm.io.saved.writer import Writer

FORMAT_VERSION = 1
_KIND, _STRUCTURE = "a saved result", "structure"


def save(result: Any, path: FileName, *, overwrite: bool = False) -> None:
    """Write a result to a netCDF file, whole or not at all.

    The file keeps the result's options, priors and seed, and the versions of the format and of the
    package. xarray opens it too, and ArviZ opens a saved posterior.

    Parameters
    ----------
    result
        Any result, posterior, `Dataset`, table or array; or dicts, lists and tuples of them.
    path : path
    overwrite : bool
        Replace the file if it exists.
    """
    if not isinstance(path, str | PathLike):
        raise TypeError(f"path is a {type(path).__name__}. Call save(result, path).")
    with replacing(Path(path), overwrite) as temporary:
        store = Store()
        node = Writer(store).describe(result, () if isinstance(result, Mapping) else ("result",))
        structure = json.dumps(node, separators=(",", ":"), allow_nan=False)
        record = {"format_version": FORMAT_VERSION, "bayespcm_version": __version__}
        root = xr.Dataset(
            {_STRUCTURE: structure},
            attrs=record | {"kind": kind_of(result) or type(result).__name__},
        )
        xr.DataTree.from_dict({"/": root, **store.groups()}).to_netcdf(temporary, engine="h5netcdf")


def load(path: FileName) -> Any:
    """Return what `save` wrote, in this or any earlier version. Nothing is unpickled.

    Parameters
    ----------
    path : path
    """
    source = existing_file(path)
    check_declared_sizes(source, _KIND)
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
