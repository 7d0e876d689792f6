"""A folder of finished chunks, and the hashes by which it knows the inputs that they belong to."""

import copyreg
import dis
import json
import os
import sys
import sysconfig
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from enum import Enum
from functools import cached_property
from hashlib import file_digest, sha256
from importlib import import_module
from numbers import Number
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
import pandas as pd

from bayespcm import __version__
from bayespcm.support.files import FileName, as_path, replacing, unreadable_as
from bayespcm.support.messages import listed, warn

_MANIFEST = "checkpoint.json"
# Windows puts these hidden files into folders by itself.
_OF_WINDOWS = ("desktop.ini", "Thumbs.db")

# Attributes that fill as an object is used, and say nothing about it.
_CACHES = ("_derived", "_compiled", "_abc_impl", "_value2member_map_")
_PLAIN = (type(None), type(...), str, bytes, Number, np.generic, np.dtype, Enum, range, slice)
_LIBRARIES = (sysconfig.get_path("stdlib"), str(Path(__file__).parents[1]) + os.sep)


class Fingerprint:
    """A hash of all that a value is made of. Raises TypeError where that cannot be read.

    Attributes
    ----------
    digest : str
    names : set of str
        The paths in the value, and the texts that may be paths.
    """

    def __init__(self, value: Any) -> None:
        self.names: set[str] = set()
        self._followed: set[Any] = set()
        state = sha256()
        for piece in self._pieces(value, (), False):
            state.update(piece.data if isinstance(piece, np.ndarray) else f"{piece}\0".encode())
        self.digest = state.hexdigest()

    def _pieces(self, value: Any, above: tuple[int, ...], labels: bool) -> Iterator[Any]:
        if type(value) is np.ndarray and value.dtype.kind in "biufc":
            yield from (value.dtype, value.shape, np.ascontiguousarray(value).ravel())
        elif isinstance(value, (*_PLAIN, os.PathLike)):
            if isinstance(value, str | os.PathLike) and not labels:
                self.names.add(os.fspath(value))
            yield repr(value)
        elif id(value) not in above:
            # The texts in a dataset or a model are labels, even if a folder has the same name.
            ours = type(value).__module__.partition(".")[0] == "bayespcm"
            parts = self._code(value) or _parts(value)
            yield type(value).__name__, len(parts)
            for part in parts:
                yield from self._pieces(part, (*above, id(value)), labels or ours)

    def _code(self, value: Any) -> list | None:
        """Follow a user's code to all that it uses. Of a library's, take the name."""
        if isinstance(value, ModuleType):
            return [value.__name__.encode()]
        if not isinstance(value, FunctionType | type):
            return None
        name = [value.__qualname__.encode()]
        if value in self._followed:
            return name
        self._followed.add(value)
        installed = _is_installed(sys.modules.get(value.__module__))
        if isinstance(value, type):
            own = [] if installed else vars(value).items()
            kept = [(k, v) for k, v in own if k not in _CACHES and (k[:2] != "__" or callable(v))]
            return [*name, kept, *([] if installed else value.__bases__)]
        cells = []
        for cell in value.__closure__ or ():
            with suppress(ValueError):  # a variable that has no value yet
                cells.append(cell.cell_contents)
        if installed and "<locals>" not in value.__qualname__:
            return [*name, value.__module__.encode(), getattr(value, "__wrapped__", None)]
        used = [] if installed else _used(value, cells)
        return [value.__code__, value.__defaults__, value.__kwdefaults__, cells, used]


def _parts(value: Any) -> list:
    """Return what a value is made of."""
    if isinstance(value, pd.DataFrame | pd.Series):
        return [*map(list, value.axes), value.to_numpy(), getattr(value, "name", None)]
    if isinstance(value, np.ma.MaskedArray):
        return [value.data, value.mask]
    if isinstance(value, np.ndarray) and value.dtype.kind not in "biufc":
        return [value.shape, value.dtype, value.ravel().tolist()]
    if isinstance(value, Mapping):
        return list(value.items())
    if isinstance(value, list | tuple):
        return list(value)
    if isinstance(value, set | frozenset):
        return sorted(value, key=lambda each: Fingerprint(each).digest)
    if isinstance(value, MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, CodeType):
        return [value.co_code, value.co_consts, repr(value.co_names)]
    if isinstance(value, property | cached_property):
        return [value.fget if isinstance(value, property) else value.func]
    if (callable(value) and hasattr(value, "__wrapped__")) or isinstance(value, classmethod):
        return [value.__wrapped__]
    if hasattr(type(value), "get_fdata"):  # an image, whose voxels may still be on disk
        voxels = np.asarray(value.get_fdata(caching="unchanged"))
        return [voxels, getattr(value, "affine", None), value.header]
    if hasattr(type(value), "__array__"):
        axes = dict(getattr(value, "indexes", {}))
        return [np.asarray(value), getattr(value, "dims", None), axes]
    if type(value).__module__.partition(".")[0] == "bayespcm" and hasattr(value, "__dict__"):
        return [item for item in vars(value).items() if item[0] not in _CACHES]
    try:  # as pickle would take it apart
        own = copyreg.dispatch_table.get(type(value))
        found: Any = own(value) if own else value.__reduce_ex__(4)
    except Exception as error:
        raise TypeError(f"a {type(value).__name__}") from error
    if isinstance(found, str):
        return [found.encode()]
    return [list(part) if isinstance(part, Iterator) else part for part in found]


def _used(function: FunctionType, cells: list) -> list:
    """Return the variables that a function reads, in its own module and in the user's others."""
    steps = list(_instructions(function.__code__))
    known, names = function.__globals__, sorted({name for _, name in steps})
    read = {name for step, name in steps if step in ("LOAD_GLOBAL", "LOAD_NAME")}
    used = [known[name] for name in sorted(read) if name in known]
    for name in (name for step, name in steps if step == "IMPORT_NAME"):
        for home in dict.fromkeys([name, name.partition(".")[0], f".{name}"]):
            with suppress(ImportError, TypeError, ValueError):
                used.append(import_module(home, known.get("__package__")))
    modules = [each for each in used + cells if isinstance(each, ModuleType)]
    for module in modules:  # the list grows by their submodules
        if not _is_installed(module):
            found = [vars(module)[name] for name in names if name in vars(module)]
            modules += [v for v in found if isinstance(v, ModuleType) and v not in modules]
            used += found
    return used


def _instructions(code: CodeType) -> Iterator[tuple[str, str]]:
    yield from ((i.opname, i.argval) for i in dis.get_instructions(code) if i.opcode in dis.hasname)
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _instructions(inner)


def _is_installed(module: ModuleType | None) -> bool:
    if module is None or module.__name__ in ("__main__", "__mp_main__"):
        return False
    file = getattr(module, "__file__", None) or ""
    if {"site-packages", "dist-packages"} & set(Path(file).parts):
        return True
    return file.startswith(_LIBRARIES) or module.__name__ in sys.builtin_module_names


class Checkpoint:
    """The place of each chunk's file."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    @classmethod
    def open(cls, folder: FileName | None, inputs: Mapping[str, Any]) -> "Checkpoint | None":
        """Start in a new or empty folder, or resume in one that was started with equal inputs.

        The files that the inputs name count too. So do the folders named under "inputs"; those
        that a function names are as likely to take its output.
        """
        if folder is None:
            return None
        path = as_path(folder)
        prints = {name: _fingerprint(name, value) for name, value in inputs.items()}
        found = {name: each.digest for name, each in prints.items()}
        manifest, found = path / _MANIFEST, found | {"version of bayespcm": __version__}
        given = _contents(_within(_paths(prints["inputs"]) if "inputs" in prints else ()))
        named = {name for each in prints.values() for name in _paths(each)}
        files = given | _contents(filter(os.path.isfile, named - set(given)))
        if manifest.exists():
            with unreadable_as(manifest, "a checkpoint", "Delete the folder to start again."):
                before = dict(json.loads(manifest.read_text()))
                read = dict(before.get("files", {}))
            changed = [name for name in found if before.get(name) != found[name]]
            if stale := [name for name in read if files.get(name) != read[name]]:
                changed.append(f"file {listed(stale)}")
            if changed:
                raise ValueError(
                    f"Cannot resume from {path}: since it was started, there is a change in the "
                    f"{', '.join(changed)}. Restore that, or delete the folder to start again."
                )
            if new := sorted(given.keys() - read.keys()):
                warn(
                    f"The inputs have gained {listed(new)} since {path} was started. If the "
                    "function reads those files, delete that folder to start again."
                )
            return cls(path)
        path.mkdir(parents=True, exist_ok=True)
        if any(file.name[0] != "." and file.name not in _OF_WINDOWS for file in path.iterdir()):
            raise ValueError(f"{path} holds other files. Give the checkpoint a folder of its own.")
        with replacing(manifest, overwrite=False) as temporary:
            temporary.write_text(json.dumps(found | {"files": files}, indent=1))
        return cls(path)

    def file(self, number: int, suffix: str) -> Path:
        """Return the path of one chunk."""
        return self.folder / f"chunk-{number:06}{suffix}"


def resumed(
    store: Checkpoint | None, numbers: Sequence[int], compute: Callable[[list[int]], Iterator]
) -> Iterator[tuple[int, tuple[np.ndarray, ...]]]:
    """Yield each chunk's number and arrays: first those on disk, then what `compute` gives."""
    files = {k: store.file(k, ".npz") for k in numbers} if store else {}
    done = {k for k, file in files.items() if file.exists()}
    for k in done:
        remedy = "Delete it, and its part is computed again."
        with unreadable_as(files[k], "a checkpoint", remedy), files[k].open("rb") as file:
            found = tuple(np.load(file, allow_pickle=False).values())
        yield k, found
    left = [k for k in numbers if k not in done]
    for k, found in zip(left, compute(left), strict=True):
        if store:
            with replacing(files[k], overwrite=True) as path, path.open("wb") as out:
                np.savez(out, *found)
        yield k, found


def _fingerprint(name: str, value: Any) -> Fingerprint:
    try:
        return Fingerprint(value)
    except TypeError as error:
        raise TypeError(
            f"A checkpoint cannot tell whether there is a change in the {name}, because of {error} "
            "in it or among the variables that it uses. Give the path or the values in its place, "
            "make it inside the function, or leave out `checkpoint`."
        ) from None


def _paths(found: Fingerprint) -> list[str]:
    """A lone "~" is more likely a label than the whole home folder."""
    return [os.path.expanduser(n) if n.startswith(("~/", f"~{os.sep}")) else n for n in found.names]


def _within(names: Iterable[str]) -> Iterator[str]:
    """Yield the files among the names and in the folders among them, but no checkpoints."""
    for name in names:
        if os.path.isfile(name):
            yield name
        elif os.path.isdir(name):
            for folder, folders, files in os.walk(name, followlinks=True):
                visible = [] if _MANIFEST in files else [*folders, *files]
                paths = {each: os.path.join(folder, each) for each in visible if each[0] != "."}
                paths = {each: path for each, path in paths.items() if each not in _OF_WINDOWS}
                folders[:] = [each for each in folders if each in paths]
                yield from filter(os.path.isfile, paths.values())


def _contents(files: Iterable[str]) -> dict[str, str]:
    found = {}
    for name in sorted(files):
        with open(name, "rb") as file:
            found[name] = file_digest(file, "sha256").hexdigest()
    return found
