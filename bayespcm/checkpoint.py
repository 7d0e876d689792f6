"""A folder of finished chunks, which knows the inputs that they belong to."""

import json
from collections.abc import Iterator, Mapping
from enum import Enum
from functools import partial
from hashlib import sha256
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
import pandas as pd

from bayespcm import __version__
from bayespcm.files import FileName, replacing, unreadable_as

_MANIFEST = "checkpoint.json"
# Attributes that fill as an object is used, and say nothing about it.
_CACHES = ("_derived", "_compiled")


class Checkpoint:
    """The place of each chunk's file."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    @classmethod
    def open(cls, folder: FileName | None, inputs: Mapping[str, Any]) -> "Checkpoint | None":
        """Start in a new or empty folder, or resume in one that was started with equal inputs."""
        if folder is None:
            return None
        path, found = Path(folder), {name: digest(value) for name, value in inputs.items()}
        manifest, found = path / _MANIFEST, found | {"version of bayespcm": __version__}
        if manifest.exists():
            with unreadable_as(manifest, "a checkpoint", "Delete the folder to start again."):
                before = dict(json.loads(manifest.read_text()))
            if changed := [name for name in found if before.get(name) != found[name]]:
                raise ValueError(
                    f"Cannot resume from {path}: since it was started, there is a change in the "
                    f"{', '.join(changed)}. Restore that, or delete the folder to start again."
                )
            return cls(path)
        path.mkdir(parents=True, exist_ok=True)
        if any(not file.name.startswith(".") for file in path.iterdir()):
            raise ValueError(f"{path} holds other files. Give the checkpoint a folder of its own.")
        with replacing(manifest, overwrite=False) as temporary:
            temporary.write_text(json.dumps(found, indent=1))
        return cls(path)

    def file(self, number: int, suffix: str) -> Path:
        """Return the path of one chunk."""
        return self.folder / f"chunk-{number:06}{suffix}"


def digest(value: Any) -> str:
    """Hash data, models and functions by their content, the same in every process."""
    state = sha256()
    for piece in _pieces(value, ()):
        state.update(piece.data if isinstance(piece, np.ndarray) else f"{piece}\0".encode())
    return state.hexdigest()


def _pieces(value: Any, above: tuple[int, ...]) -> Iterator[Any]:
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        yield from (value.dtype, value.shape, np.ascontiguousarray(value))
    elif isinstance(value, Path) and value.is_file():
        yield value.name, value.stat().st_size, value.stat().st_mtime_ns
    elif (parts := _parts(value)) is None:
        yield repr(value).partition(" at 0x")[0]
    elif id(value) not in above:
        yield type(value).__name__, len(parts)
        for part in parts:
            yield from _pieces(part, (*above, id(value)))


def _parts(value: Any) -> list | None:
    """Return what a value is made of, or None if its repr says it all."""
    if isinstance(value, pd.DataFrame | pd.Series):
        return [*map(list, value.axes), value.to_numpy()]
    if isinstance(value, np.ndarray | pd.Index):
        return value.ravel().tolist()
    if isinstance(value, Mapping):
        return list(value.items())
    if isinstance(value, list | tuple):
        return list(value)
    if isinstance(value, set | frozenset):
        return sorted(map(digest, value))
    if isinstance(value, partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, CodeType):
        return [value.co_code, value.co_consts, value.co_names]
    if isinstance(value, FunctionType):
        return _function_parts(value)
    if hasattr(value, "__array__") and not isinstance(value, np.generic | type):
        return [np.asarray(value)]
    if hasattr(value, "__dict__") and not isinstance(value, type | ModuleType | Enum):
        own = type(value).__module__.partition(".")[0] in ("bayespcm", "__main__")
        return [item for item in vars(value).items() if item[0] not in _CACHES] if own else None
    return None


def _function_parts(function: FunctionType) -> list:
    """Follow a user's function to its variables, and to the functions of its own module."""
    if str(function.__module__).partition(".")[0] == "bayespcm":
        return [function.__qualname__]
    known, names = function.__globals__, sorted(_names(function.__code__))
    used = [known[name] for name in names if name in known]
    foreign = [
        v for v in used if isinstance(v, FunctionType) and v.__module__ != function.__module__
    ]
    cells = [cell.cell_contents for cell in function.__closure__ or ()]
    own = [value for value in used if not any(value is other for other in foreign)]
    return [function.__code__, function.__defaults__, function.__kwdefaults__, cells, own]


def _names(code: CodeType) -> set[str]:
    inner = (_names(each) for each in code.co_consts if isinstance(each, CodeType))
    return set(code.co_names).union(*inner)
