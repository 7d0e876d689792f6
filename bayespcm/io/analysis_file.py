"""The netCDF file in which the command line saves an analysis."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
import xarray as xr

from bayespcm import __version__

FORMAT_VERSION = 1


def write_groups(path: Path, groups: Mapping[str, xr.Dataset], settings: Mapping) -> None:
    """Write datasets as the groups of one file, with the settings and versions at its root."""
    root = xr.Dataset(
        attrs={"format_version": FORMAT_VERSION, "bayespcm_version": __version__, **settings}
    )
    tree = xr.DataTree.from_dict({k: _storable(v) for k, v in {"/": root, **groups}.items()})
    tree.to_netcdf(path, engine="h5netcdf")


def _storable(dataset: xr.Dataset) -> xr.Dataset:
    """Turn labels and messages of other types into text, which is all that netCDF takes."""
    changed = {
        name: (variable.dims, np.asarray(variable.values).astype(str).astype(object))
        for name, variable in dataset.variables.items()
        if np.asarray(variable.values).dtype.kind == "O"
    }
    dataset = dataset.assign(changed)
    dataset.attrs = {
        key: value if isinstance(value, str | float) or type(value) is int else str(value)
        for key, value in dataset.attrs.items()
    }
    return dataset
