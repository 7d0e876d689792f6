"""NPY, NPZ and HDF5 files. Sizes are checked before any allocation, and nothing is unpickled.

A pickle is a list of instructions, some of which call functions. Here those calls are only noted.
The few that describe an array or a number are then turned into values, and nothing is ever called
or imported because a file names it.
"""

import mmap
import pickletools
import re
from collections.abc import Collection
from dataclasses import dataclass
from math import prod
from pathlib import Path
from typing import IO, Any
from zipfile import ZipFile

import numpy as np
from numpy.lib import format as npy

from bayespcm.io.matlab import Opaque
from bayespcm.support.files import unreadable_as
from bayespcm.support.messages import check_values

HDF5 = (".hdf5", ".h5")
_KIND, _REMEDY = "an array of numbers or text", "Save plain arrays again with numpy.save or savez."
PICKLED = Opaque("pickled", "Python")
OBJECTS = (
    "Python objects, and unpickling them could run any code. Save labels with .astype(str), and "
    "numbers with .astype(float)."
)

_CONSTANTS = {"NONE": None, "NEWTRUE": True, "NEWFALSE": False}
_TUPLES = {"EMPTY_TUPLE": 0, "TUPLE1": 1, "TUPLE2": 2, "TUPLE3": 3}
_LITERAL = re.compile(r"(SHORT_)?(BIN)?(INT|LONG|FLOAT|UNICODE|BYTES|BYTEARRAY)\d?")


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


@dataclass(eq=False)
class _Call:
    function: Any
    arguments: Any = ()
    state: Any = None


class _Mapped:
    """Hands out long stretches of a file without copying them, so unwanted arrays cost nothing."""

    def __init__(self, content: mmap.mmap) -> None:
        self._content, self.readline = content, content.readline

    def read(self, count: int) -> Any:
        if count < 2**12:
            return self._content.read(count)
        start = self._content.tell()
        self._content.seek(count, 1)
        return memoryview(self._content)[start : start + count]


def read_dict(path: Path, names: Collection[str]) -> dict[str, Any]:
    """Return those of the named entries that an NPY file has. Any but numbers are None."""
    with unreadable_as(path, "a dict of arrays"), path.open("rb") as file:
        shape, dtype = npy_header(file)
        if shape != () or not dtype.hasobject:
            return {}
        content = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
        content.seek(file.tell())
        (whole,) = _noted(_Mapped(content)).state[-1]
        entries = whole if isinstance(whole, dict) else {}
        return {name: _value(entries[name]) for name in names if name in entries}


def _noted(file: Any) -> Any:
    """Follow the instructions that build lists, tuples and dicts, and note the calls."""
    stack: list = []
    marks: list[int] = []
    memo: dict[Any, Any] = {}

    def taken(count: int | None = None) -> list:
        start = marks.pop() if count is None else len(stack) - count
        items, stack[start:] = stack[start:], []
        return items

    for code, argument, _ in pickletools.genops(file):
        name = code.name
        if _LITERAL.fullmatch(name):
            stack.append(argument)
        elif name in _CONSTANTS:
            stack.append(_CONSTANTS[name])
        elif name in ("EMPTY_LIST", "EMPTY_SET", "EMPTY_DICT"):
            stack.append({} if name == "EMPTY_DICT" else [])
        elif name in _TUPLES or name in ("TUPLE", "FROZENSET"):
            stack.append(tuple(taken(_TUPLES.get(name))))
        elif name == "MARK":
            marks.append(len(stack))
        elif name == "MEMOIZE" or name.endswith("PUT"):
            memo[len(memo) if argument is None else argument] = stack[-1]
        elif name.endswith("GET"):
            stack.append(memo[argument])
        elif name in ("APPEND", "APPENDS", "ADDITEMS"):
            items = taken(1 if name == "APPEND" else None)
            if isinstance(stack[-1], list):
                stack[-1] += items
        elif name in ("SETITEM", "SETITEMS"):
            items = taken(2 if name == "SETITEM" else None)
            if isinstance(stack[-1], dict):
                pairs = zip(items[::2], items[1::2], strict=True)
                stack[-1] |= {key: value for key, value in pairs if isinstance(key, str)}
        elif name in ("GLOBAL", "STACK_GLOBAL"):
            stack.append(argument or " ".join(taken(2)))
        elif name in ("REDUCE", "NEWOBJ"):
            stack.append(_Call(*taken(2)))
        elif name == "BUILD":
            stack[-2].state = stack[-1]
            stack.pop()
        elif name not in ("PROTO", "FRAME", "STOP"):
            raise ValueError(f"it holds the instruction {name}, which arrays do not need")
    return stack.pop()


def _value(item: Any) -> Any:
    return list(map(_numbers, item)) if isinstance(item, list | tuple) else _numbers(item)


def _numbers(item: Any) -> Any:
    if not isinstance(item, _Call) or not isinstance(item.function, str):
        return item if isinstance(item, int | float) else None
    match item.function.replace("._core.", ".core."):
        case "numpy.core.multiarray _reconstruct":
            _, shape, kind, by_column, content = item.state
        case "numpy.core.multiarray scalar":
            (kind, content), shape, by_column = item.arguments, (), False
        case "numpy.core.numeric _frombuffer":
            content, kind, shape, order = item.arguments
            by_column = order == "F"
        case _:
            return None
    code, byte_order = kind.arguments[0], kind.state[1]
    if code not in {letter + size for letter in "biuf" for size in "1248"}:
        return None
    values = np.frombuffer(content, np.dtype(code).newbyteorder(byte_order))
    return values.reshape(shape, order="F" if by_column else "C")
