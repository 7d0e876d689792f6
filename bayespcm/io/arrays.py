"""NPY, NPZ and HDF5 files. Sizes are checked before any allocation, and nothing is unpickled."""

from collections.abc import Collection
from math import prod
from pathlib import Path
from typing import IO, Any
from zipfile import ZipFile

import numpy as np
from numpy.lib import format as npy

from bayespcm.files import unreadable_as
from bayespcm.io.matlab import Opaque
from bayespcm.limits import check_values

HDF5 = (".hdf5", ".h5")
_KIND, _REMEDY = "an array of numbers or text", "Save plain arrays again with numpy.save or savez."
PICKLED = Opaque("pickled", "Python")
OBJECTS = (
    "Python objects, and unpickling them could run any code. Save labels with .astype(str), and "
    "numbers with .astype(float)."
)


def read_npy(path: Path) -> np.ndarray:
    """Return the array of an NPY file."""
    with path.open("rb") as file:
        found = _read(file, path.stat().st_size, str(path))
    if isinstance(found, Opaque):
        raise ValueError(f"{path} cannot be read as {_KIND}: it holds {OBJECTS}")
    return found


def read_npz(path: Path) -> dict[str, np.ndarray | Opaque]:
    """Return the arrays of an NPZ file by name. Those of Python objects are left unread."""
    with unreadable_as(path, _KIND, _REMEDY):
        archive = ZipFile(path)
    found = {}
    with archive:
        for entry in archive.infolist():
            name = entry.filename.removesuffix(".npy")
            with unreadable_as(path, _KIND, _REMEDY):
                file = archive.open(entry)
            with file:
                found[name] = _read(file, entry.file_size, f"{path}, array {name!r}")
    return found


def read_hdf5(path: Path, names: Collection[str] | None = None) -> dict[str, np.ndarray]:
    """Return the arrays of an HDF5 file, or those of some names, by their paths within it."""
    import h5py  # slow to import

    items: dict[str, Any] = {}
    with unreadable_as(path, "HDF5"):
        file = h5py.File(path)
    with file:
        with unreadable_as(path, "HDF5"):
            file.visititems(items.__setitem__)
        wanted = {k: x for k, x in items.items() if names is None or k in names}
        arrays = {k: x for k, x in wanted.items() if getattr(x, "shape", None) is not None}
        check_values([sum(max(x.size, x.nbytes // 8) for x in arrays.values())], path)
        with unreadable_as(path, "HDF5"):
            return {name: np.asarray(array[()]) for name, array in arrays.items()}


def npy_header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    """Return the shape and type that an NPY file declares, and leave it at its first value."""
    first = npy.read_magic(file) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if first else npy.read_array_header_2_0)(file)
    return shape, dtype


def _read(file: IO[bytes], size: int, owner: str) -> np.ndarray | Opaque:
    with unreadable_as(owner, _KIND, _REMEDY):
        shape, dtype = npy_header(file)
    if dtype.hasobject:
        return PICKLED
    check_values(shape, owner)
    with unreadable_as(owner, _KIND, _REMEDY):
        if prod(shape) * dtype.itemsize > size:
            raise EOFError(f"it declares the shape {shape} but has {size} bytes")
        file.seek(0)
        return npy.read_array(file, allow_pickle=False)
