"""What keeps importing the package instant and safe: names that load on first use, and caches."""

import ast
import gc
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Any


@contextmanager
def without_collecting() -> Iterator[None]:
    """Pause Python's search for garbage, which takes a sixth of large imports and of compiling."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


def public_names(package: str) -> tuple[list[str], Callable[[str], Any], Callable[[], list[str]]]:
    """Return ``__all__``, ``__getattr__`` and ``__dir__`` for a package.

    Its public names are those that it imports under ``if TYPE_CHECKING``. Editors and the manual
    read that list as it stands, and here each name is imported when it is first used.
    """
    module: Any = sys.modules[package]
    source = ast.parse(module.__loader__.get_source(package))
    (block,) = (node for node in source.body if isinstance(node, ast.If))
    lines = [line for line in block.body if isinstance(line, ast.ImportFrom)]
    homes = {alias.name: str(line.module) for line in lines for alias in line.names}

    def load(name: str) -> Any:
        if name not in homes:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        if homes[name] == package:
            return import_module(f"{package}.{name}")
        with without_collecting():
            value = getattr(import_module(homes[name]), name)
        setattr(module, name, value)
        return value

    return sorted(name for name in homes if homes[name] != package), load, lambda: list(homes)


def lend_folders() -> None:
    """Point ArviZ and PyTensor elsewhere, if they cannot write where they would."""
    if not _can_write(os.environ.get("XDG_CACHE_HOME") or "~/.cache"):
        os.environ["XDG_CACHE_HOME"] = _temporary()
    flags = os.environ.get("PYTENSOR_FLAGS", "")
    if "compiledir" not in flags and not _can_write("~/.pytensor"):
        os.environ["PYTENSOR_FLAGS"] = f"base_compiledir={_temporary()},{flags}"


def _can_write(folder: str) -> bool:
    folder = os.path.abspath(os.path.expanduser(folder))
    while not os.path.exists(folder) and folder != os.path.dirname(folder):
        folder = os.path.dirname(folder)
    return os.path.isdir(folder) and os.access(folder, os.W_OK)


def _temporary() -> str:
    import atexit
    import shutil
    import tempfile

    folder = tempfile.mkdtemp(prefix="bayespcm-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder
