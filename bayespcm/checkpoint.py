"""A folder of finished chunks, which knows the inputs that they belong to."""

import json
import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from hashlib import file_digest
from pathlib import Path
from typing import Any

import numpy as np

from bayespcm import __version__
from bayespcm.files import FileName, as_path, replacing, unreadable_as
from bayespcm.fingerprint import Fingerprint
from bayespcm.messages import listed, warn

_MANIFEST = "checkpoint.json"
# Windows puts these hidden files into folders by itself.
_OF_WINDOWS = ("desktop.ini", "Thumbs.db")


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
