"""Opening files with clear errors, and writing them whole or not at all."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import count
from os import PathLike
from pathlib import Path
from uuid import uuid4

FileName = str | PathLike[str]


def as_path(path: FileName) -> Path:
    """Return the path that a user means: a leading ``~`` stands for the home folder."""
    # Path.expanduser would refuse a name such as "~$scores.xlsx".
    return Path(os.path.expanduser(path))


def existing_file(path: FileName) -> Path:
    """Return the path of a file that exists and is not empty."""
    file = as_path(path)
    if not file.is_file():
        cause = "is a folder" if file.is_dir() else "does not exist"
        raise FileNotFoundError(f"{file} {cause}. Give the path of a file.")
    if not file.stat().st_size:
        raise ValueError(f"{file} is empty. Save or copy it again.")
    return file


@contextmanager
def unreadable_as(
    source: object, kind: str, remedy: str = "Save or copy it again."
) -> Iterator[None]:
    """Turn the many ways in which a parser fails on a damaged file into one message."""
    try:
        yield
    except Exception as error:
        detail = " ".join(str(error).split()) or type(error).__name__
        raise ValueError(
            f"{source} cannot be read as {kind} ({detail}). It may be cut short. {remedy}"
        ) from None


@contextmanager
def replacing(path: FileName, overwrite: bool) -> Iterator[Path]:
    """Yield a temporary path, which takes the place of `path` once the block has succeeded."""
    path = as_path(path)
    taken = FileExistsError(f"{path} exists already. Choose another name, or pass overwrite=True.")
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder. Give the path of a file.")
    if path.exists() and not overwrite:
        raise taken
    if not path.parent.is_dir():
        raise FileNotFoundError(f"The folder {path.parent} does not exist. Create it first.")
    temporary = path.with_name(f".{uuid4().hex}.part")
    try:
        try:
            yield temporary
            with temporary.open("r+b") as file:
                os.fsync(file.fileno())
        except OSError as error:
            error.add_note(f"{path} was not written. Make room, or choose another folder.")
            raise
        if path.exists() and not overwrite:
            raise taken
        if (kept := move(temporary, path)) != path:
            raise PermissionError(
                f"{path} cannot be replaced; another program may have it open. The new version is "
                f"in {kept}. Close that program, and rename the file."
            )
    finally:
        with suppress(OSError):
            temporary.unlink()


def move(source: Path, target: Path) -> Path:
    """Move a finished file, and return where it is: beside a target that cannot be replaced.

    Windows replaces no file that a program such as Excel has open.
    """
    try:
        return source.replace(target)
    except OSError:
        if not target.is_file():
            raise
    stem, dot, ending = target.name.partition(".")
    names = (target.with_name(f"{stem}-new{k if k > 1 else ''}{dot}{ending}") for k in count(1))
    return source.replace(next(name for name in names if not name.exists()))


def safe_name(label: object, taken: set[str], longest: int = 50) -> str:
    """Spell a label so that any file system takes it, unlike the names taken, and take it."""
    stem = (
        re.sub(r"[^\w+-]+", "_", str(label)).strip("_").encode()[:longest].decode(errors="ignore")
        or "label"
    )
    name, numbers = stem, count(2)
    while name.casefold() in taken:
        name = f"{stem}_{next(numbers)}"
    taken.add(name.casefold())
    return name


def natural_order(path: Path | str) -> list:
    """Return a key that sorts run-2 before run-10."""
    return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"(\d+)", str(path)))]
