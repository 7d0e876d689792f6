"""Arrays that are computed when they are read, and many groups written to one file at once."""

from collections.abc import Callable, Mapping
from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from bayespcm.internals import internal


def lazy_array(shape: tuple[int, ...], entries: Callable[[tuple], np.ndarray]) -> Any:
    """Return data for a DataArray, or None if xarray cannot put off computing them.

    `entries` takes a slice, a number or an array of numbers for each axis.
    """
    names = "LazilyIndexedArray", "explicit_indexing_adapter", "IndexingSupport"
    lazy, adapter, support = (internal("xarray.core.indexing", name) for name in names)
    return lazy and adapter and support and lazy(_Computed(shape, entries, adapter, support.OUTER))


def once_read(shape: tuple[int, ...], compute: Callable[[], np.ndarray]) -> Any:
    """Return data that are computed whole when first read or copied; failing that, now."""
    lazy = lazy_array(shape, _Kept(compute))
    return compute() if lazy is None else lazy


class _Kept:
    def __init__(self, source: Callable | np.ndarray) -> None:
        self.source = source

    @property
    def values(self) -> np.ndarray:
        if callable(self.source):
            self.source = self.source()
        return np.asarray(self.source)

    def __call__(self, key: tuple) -> np.ndarray:
        found = self.values
        for axis, part in reversed(list(enumerate(key))):
            found = found[(slice(None),) * axis + (part,)]
        return found

    def __reduce__(self) -> tuple:
        return _Kept, (self.values,)


class _Computed(xr.backends.BackendArray):
    def __init__(self, shape: tuple, entries: Callable, adapter: Callable, support: Any) -> None:
        self.shape, self.dtype = shape, np.dtype(float)
        self.entries, self.adapter, self.support = entries, adapter, support

    def __getitem__(self, key: Any) -> np.ndarray:
        return self.adapter(key, self.shape, self.support, self.entries)


def write_groups(groups: Mapping[str, xr.Dataset], path: Path) -> None:
    """Write netCDF groups by name, where "" is the root."""
    import h5netcdf

    store = internal("xarray.backends", "H5NetCDFStore")
    if store is None or not hasattr(xr.Dataset, "dump_to_store"):
        for k, (name, group) in enumerate(groups.items()):
            group.to_netcdf(path, "a" if k else "w", group=name or None, engine="h5netcdf")
        return
    # Build the file in memory, since HDF5 crashes the interpreter once a write to disk fails.
    buffer = BytesIO()
    with h5netcdf.File(buffer, "w") as file:
        for name, group in groups.items():
            group.dump_to_store(store(file, name or None, mode="w"))
    path.write_bytes(buffer.getbuffer())
