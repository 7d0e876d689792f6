"""NPY and NPZ files. Sizes are checked before anything is allocated, and nothing is unpickled."""

from math import prod
from pathlib import Path
from typing import IO
from zipfile import ZipFile

import numpy as np
from numpy.lib import format as npy

from bayespcm.files import unreadable_as
from bayespcm.limits import check_values

_KIND, _REMEDY = "an array of numbers or text", "Save plain arrays again with numpy.save or savez."


def read_npy(path: Path) -> np.ndarray:
    """Return the array of an NPY file."""
    with path.open("rb") as file:
        return _read(file, path.stat().st_size, str(path))


def read_npz(path: Path) -> dict[str, np.ndarray]:
    """Return the arrays of an NPZ file by name."""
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


def _read(file: IO[bytes], size: int, owner: str) -> np.ndarray:
    with unreadable_as(owner, _KIND, _REMEDY):
        first = npy.read_magic(file) == (1, 0)
        shape, _, dtype = (npy.read_array_header_1_0 if first else npy.read_array_header_2_0)(file)
    if dtype.hasobject:
        raise ValueError(
            f"{owner} cannot be read as {_KIND}: it holds Python objects, and unpickling them "
            "could run any code. Save labels with .astype(str), and numbers with .astype(float)."
        )
    check_values(shape, owner)
    with unreadable_as(owner, _KIND, _REMEDY):
        if prod(shape) * dtype.itemsize > size:
            raise EOFError(f"it declares the shape {shape} but has {size} bytes")
        file.seek(0)
        return npy.read_array(file, allow_pickle=False)
