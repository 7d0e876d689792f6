"""MATLAB files of every version as one kind of value, and MATLAB's expressions for their parts.

Every array keeps the shape that it has in MATLAB, so that indices mean what they mean there.

=====================  ==========================================================
In MATLAB              Here
=====================  ==========================================================
numbers and logicals   An array of floats, or a sparse one
char                   A str, or a cell column of them if it has several rows
cell                   An array of objects
struct                 An array of dicts
string, table, ...     `Opaque`, since their format is not published
=====================  ==========================================================
"""

import re
from collections.abc import Callable, Collection, Iterator
from contextlib import suppress
from dataclasses import dataclass
from math import prod
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from bayespcm.support.files import existing_file, unreadable_as
from bayespcm.support.messages import MOST_VALUES, check_limit, check_values, ignoring, listed

_KIND, _REMEDY = "a MATLAB file", "Save it again with save(..., '-v7')."
_STEP = re.compile(r"\.\s*(\w+)\s*|\(([^(){}]*)\)\s*|\{([^(){}]*)\}\s*")
_NUMBERS = re.compile(r"double|single|logical|u?int\d+|canonical empty")


@dataclass(frozen=True)
class Opaque:
    """Stands for an object that only the program that wrote it can read."""

    kind: str
    program: str = "MATLAB"


def read_matlab(path: Path, names: Collection[str] | None = None) -> dict[str, Any]:
    """Return the variables of a file. With `names`, only variables and fields of those names."""
    from scipy.io import matlab  # slow to import

    path = existing_file(path)
    with path.open("rb") as file:
        start = file.read(128)
    if b"\0" not in start and not start.startswith(b"MATLAB"):
        raise ValueError(
            f"{path} is text, as FSL's design.mat and the files of save -ascii or Octave are, and "
            "not a MATLAB file. Name a table of numbers .txt, or save it with save(..., '-v7')."
        )

    def wanted(name: str) -> bool:
        return not name.startswith(("__", "#")) and (names is None or name in names)

    with unreadable_as(path, _KIND, _REMEDY):
        is_hdf5 = matlab.matfile_version(str(path))[0] == 2
    if is_hdf5:
        return _Version73(path, wanted).variables()
    declared = []
    with suppress(Exception):  # It fails on objects. Damage shows when the file is read.
        declared = matlab.whosmat(str(path))
    for name, shape, kind in declared:
        check_values(shape if kind != "sparse" else (), f"{path}, variable {name}")
    # SciPy warns of MATLAB objects, which matter only if they are asked for.
    with unreadable_as(path, _KIND, _REMEDY), ignoring():
        found = matlab.loadmat(str(path), spmatrix=False)
        # SciPy lists an object as "None", and keeps its name in the first field.
        if isinstance(unnamed := found.get("None"), matlab.MatlabOpaque):
            found[unnamed.item()[0].decode()] = found.pop("None")
        return {name: _from_scipy(value, wanted) for name, value in found.items() if wanted(name)}


def has_variable(path: Path, name: str) -> bool:
    """Say whether a MATLAB or HDF5 file holds a variable, without reading any values."""
    import h5py  # slow to import
    from scipy.io import whosmat

    with suppress(Exception):  # Whoever reads the file reports what is wrong with it.
        if not h5py.is_hdf5(path):
            return any(each[0] == name for each in whosmat(str(path)))
        with h5py.File(path) as file:
            return name in file
    return False


def structs_with(path: Path, fields: Collection[str]) -> list[str]:
    """Return the names of the structs that have some fields. Other variables are not read."""
    import h5py  # slow to import
    from scipy.io import loadmat, whosmat

    with suppress(Exception), ignoring():  # Whoever reads the file reports what is wrong with it.
        if h5py.is_hdf5(path):
            with h5py.File(path) as file:
                groups = {k: x for k, x in file.items() if isinstance(x, h5py.Group)}
                return [name for name, group in groups.items() if {*fields} <= {*group}]
        names = [name for name, *rest in whosmat(str(path)) if rest == [(1, 1), "struct"]]
        found = loadmat(str(path), variable_names=names, spmatrix=False) if names else {}
        return [name for name in names if {*fields} <= {*(found[name].dtype.names or ())}]
    return []


def is_cell(value: Any) -> bool:
    """Say whether a value is a cell array."""
    return isinstance(value, np.ndarray) and value.dtype == object and not is_struct(value)


def is_struct(value: Any) -> bool:
    """Say whether a value is a struct, or an array of them."""
    return isinstance(value, np.ndarray) and value.size > 0 and isinstance(value.flat[0], dict)


def entries(value: np.ndarray) -> list:
    """Return the entries of a cell or struct array in MATLAB's order, down the columns."""
    return list(value.ravel(order="F"))


def describe(value: Any) -> str:
    """Say what a value is, in MATLAB's words."""
    if isinstance(value, str | Opaque):
        return "text" if isinstance(value, str) else f"a {value.program} {value.kind} object"
    kind = "cell" if is_cell(value) else "struct" if is_struct(value) else "array"
    return f"a {'×'.join(map(str, value.shape))} {'complex ' * np.iscomplexobj(value)}{kind}"


def select(variables: dict[str, Any], expression: str) -> Any:
    """Evaluate an expression such as ``RDMs(1,2,end).RDM``, ``M.Gc{2}`` or ``G(1:3,1:3,2)``."""
    text = expression.strip()
    at = len(name := re.split(r"[.({]", text)[0])
    if name.strip() not in variables:
        raise ValueError(f"there is no variable {name!r}")
    value = variables[name.strip()]
    while at < len(text):
        if not (step := _STEP.match(text, at)):
            raise ValueError(f"{text[at:]!r} is not a field, nor an index in () or {{}}")
        (field, round_, curly), owner = step.groups(), f"{text[:at]} is {describe(value)}"
        if field is not None:
            value = _field(value, field, owner)
        elif isinstance(value, str | Opaque) or (curly is not None and not is_cell(value)):
            raise ValueError(f"{owner}, which takes no index in {'()' if curly is None else '{}'}")
        else:
            value = _indexed(dense(value), round_ if curly is None else curly, owner)
        if curly is not None:
            if value.size != 1:
                raise ValueError(f"{text[: step.end()]} stands for {value.size} values")
            value = value.flat[0]
        at = step.end()
    return value


def parts(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    """Yield all within a value that is no cell or struct, with the expression that selects it."""
    if not (is_cell(value) or is_struct(value)):
        yield name, value
        return
    for i, entry in enumerate(entries(value)):
        place = (
            np.unravel_index(i, value.shape, order="F") if value.size > max(value.shape) else [i]
        )
        index = ",".join(str(k + 1) for k in place)
        if not isinstance(entry, dict):
            yield from parts(f"{name}{{{index}}}", entry)
            continue
        for field, content in entry.items():
            yield from parts(f"{name}{f'({index})' * (value.size > 1)}.{field}", content)


def dense(value: Any) -> Any:
    """Return a sparse matrix as an ordinary one, and any other value as it is."""
    if not sparse.issparse(value):
        return value
    check_values(value.shape, "A sparse matrix")
    return value.toarray()


def _field(value: Any, field: str, owner: str) -> Any:
    if not is_struct(value) or value.size > 1:
        need = "()" if is_struct(value) else "{}" if is_cell(value) else None
        raise ValueError(f"{owner}, so {f'needs an index in {need}' if need else 'has no fields'}")
    if field not in value.flat[0]:
        raise ValueError(f"{owner} with the fields {listed(value.flat[0])}")
    return value.flat[0][field]


def _indexed(array: np.ndarray, indices: str, owner: str) -> np.ndarray:
    """Index as MATLAB does: from 1, with the last index running on through all further axes."""
    each = re.split(r",(?![^\[]*\])", indices)
    sizes = (*array.shape, *[1] * len(each))
    shape = (*sizes[: len(each) - 1], prod(sizes[len(each) - 1 :]))
    chosen = [_positions(index, size, owner) for index, size in zip(each, shape, strict=True)]
    found = array.reshape(shape, order="F")[np.ix_(*chosen)]
    while found.ndim > 2 and found.shape[-1] == 1:
        found = found[..., 0]
    return found if found.ndim > 1 else found[:, None]


def _positions(index: str, size: int, owner: str) -> np.ndarray:
    """Return what ``2``, ``end-1``, ``:``, ``1:2:5`` or ``[3 1]`` selects, counted from 0."""
    text = re.sub(r"end(?:\s*-\s*(\d+))?", lambda m: str(size - int(m[1] or 0)), index)
    text = re.sub(r"\s*:\s*", ":", text).strip("[] ")
    found: list[int] = []
    for item in re.split(r"[\s,;]+", f"1:{size}" if text == ":" else text):
        if not (match := re.fullmatch(r"(-?\d+)(?::(-?[1-9]\d*))??(?::(-?\d+))?", item)):
            raise ValueError(f"the index {index.strip()!r} is not a whole number or a range")
        step = int(match[2] or 1)
        run = range(int(match[1]), int(match[3] or match[1]) + (1 if step > 0 else -1), step)
        if not run or not (1 <= run[0] <= size and 1 <= run[-1] <= size):
            raise ValueError(f"{owner}, so the index {index.strip()} must lie from 1 to {size}")
        found += run
    return np.array(found) - 1


def _objects(items: list, shape: tuple[int, ...]) -> np.ndarray:
    return np.fromiter(items, object, len(items)).reshape(shape)


def _text(rows: list[str]) -> Any:
    """MATLAB pads the rows of a char matrix with spaces."""
    if len(rows) <= 1:
        return "".join(rows)
    return _objects([row.rstrip(" \0") for row in rows], (len(rows), 1))


def _floats(array: Any) -> Any:
    """MATLAB stores a double of small whole numbers as integers, whose arithmetic would wrap."""
    return array.astype(complex if array.dtype.kind == "c" else float, copy=False)


def _from_scipy(value: Any, wanted: Callable[[str], bool]) -> Any:
    if sparse.issparse(value):
        return _floats(sparse.csc_array(value))
    if value is None:  # of a struct without fields
        return {}
    if (kind := type(value).__name__) in ("MatlabOpaque", "MatlabFunction"):
        if kind == "MatlabFunction":
            return Opaque("function_handle")
        name = value.item()[-2]
        return Opaque(name.decode() if isinstance(name, bytes) else str(name))
    if value.dtype.kind == "U":
        return _text(value.ravel().tolist())
    if value.dtype.names:
        fields = list(filter(wanted, value.dtype.names))
        records = [{f: _from_scipy(each[f], wanted) for f in fields} for each in value.flat]
        return _objects(records, value.shape)
    if value.dtype == object:
        return _objects([_from_scipy(each, wanted) for each in value.flat], value.shape)
    return _floats(value)


class _Version73:
    """Reads HDF5 as MATLAB writes it: axes reversed, and cells as references to other arrays."""

    def __init__(self, path: Path, wanted: Callable[[str], bool]) -> None:
        self._path, self._wanted, self._count = path, wanted, 0

    def variables(self) -> dict[str, Any]:
        import h5py  # slow to import

        with unreadable_as(self._path, _KIND, _REMEDY), h5py.File(self._path) as self._file:
            self._group = h5py.Group
            with suppress(OverflowError):
                return {
                    key: self._value(self._file[key]) for key in self._file if self._wanted(key)
                }
        remedy = "Check that the file is not damaged, or split it."
        check_limit(self._count, MOST_VALUES, f"{self._path} declares {{}} values", remedy)
        raise ValueError(f"{self._path} declares sizes that no array can have. {remedy}")

    def _read(self, dataset: Any) -> np.ndarray:
        """Count the values first, since a small file can declare arrays of any size."""
        self._count += max(dataset.size, dataset.nbytes // 8)
        if self._count > MOST_VALUES:
            raise OverflowError
        values = np.atleast_2d(dataset[()]).T
        return values["real"] + 1j * values["imag"] if values.dtype.names else values

    def _value(self, item: Any) -> Any:
        attributes = item.attrs
        kind = attributes.get("MATLAB_class", "double")
        kind = kind.decode() if isinstance(kind, bytes) else str(kind)
        is_group = isinstance(item, self._group)
        if is_group and "MATLAB_sparse" in attributes:
            return self._sparse(item)
        if kind not in ("struct", "cell", "char") and not _NUMBERS.fullmatch(kind):
            return Opaque(kind)
        if is_group:
            return self._struct(item)
        if attributes.get("MATLAB_empty", 0):  # The values are then the shape.
            return "" if kind == "char" else np.empty((0, 0), float if kind != "cell" else object)
        values = self._read(item)
        if kind == "char":
            rows = values.astype("<u2").reshape(len(values), -1)
            return _text([row.tobytes().decode("utf-16-le", "replace") for row in rows])
        return self._referred(values) if kind == "cell" else _floats(values)

    def _referred(self, references: np.ndarray) -> np.ndarray:
        found = [self._value(self._file[each]) for each in references.flat]
        return _objects(found, references.shape)

    def _struct(self, group: Any) -> np.ndarray:
        """In an array of structs, each field is an array of references that has no class."""
        first = next(iter(group.values()), group)
        names = list(filter(self._wanted, group))
        if isinstance(first, self._group) or "MATLAB_class" in first.attrs or first.dtype != object:
            return _objects([{name: self._value(group[name]) for name in names}], (1, 1))
        shape = self._read(first).shape
        fields = {name: self._referred(self._read(group[name])).ravel() for name in names}
        return _objects([{k: v[i] for k, v in fields.items()} for i in range(prod(shape))], shape)

    def _sparse(self, group: Any) -> sparse.csc_array:
        """A matrix of zeros has the starts of its columns, but no values or rows."""
        values, rows, starts = (
            self._read(group[key]).ravel() if key in group else np.empty(0)
            for key in ("data", "ir", "jc")
        )
        shape = (int(np.ravel(group.attrs["MATLAB_sparse"])[0]), len(starts) - 1)
        matrix = sparse.csc_array((_floats(values), rows.astype(int), starts.astype(int)), shape)
        matrix.check_format(full_check=True)
        return matrix
