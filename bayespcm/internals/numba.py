"""Numba's cache on disk, made forgiving, and compiling ahead of a call."""

from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba

from bayespcm.internals import internal


def jit(function: Callable, **options: Any) -> Any:
    """Return ``numba.njit(function)``, which keeps its code on disk if there is a place for it."""
    # No C code calls these functions, and each wrapper takes time to compile.
    if hasattr(internal("numba.core.cpu", "CPUTargetOptions"), "no_cfunc_wrapper"):
        options["no_cfunc_wrapper"] = True
    if _keeps_on_disk(compiler := numba.njit(function, **options), function):
        return compiler
    with suppress(RuntimeError):
        return numba.njit(function, cache=True, **options)
    return compiler


def c_callback(function: Callable, signature: Any) -> Any:
    """Return ``numba.cfunc(signature)(function)``, likewise."""
    if kind := internal("numba.core.ccallback", "CFunc"):
        with suppress(TypeError, AttributeError):
            callback = kind(function, (signature.args, signature.return_type), {}, {})
            _keeps_on_disk(callback, function)
            callback.compile()
            return callback
    return numba.cfunc(signature)(function)


def compile_for(compiler: Any, arguments: tuple) -> None:
    """Compile a function without running it. Failing that, its first call will."""
    if hasattr(compiler, "compile"):
        compiler.compile(tuple(map(numba.typeof, arguments)))


def is_on_disk(compiler: Any, pattern: str) -> bool:
    """Say whether the folder of a function's cache is known to have an index of such a name."""
    with suppress(OSError, AttributeError, TypeError):
        return any(Path(compiler.stats.cache_path).glob(f"{pattern}.nbi"))
    return False


def _keeps_on_disk(compiler: Any, function: Callable) -> bool:
    """Give it a cache that only costs time if it is damaged, full or read-only."""
    plain = internal("numba.core.caching", "FunctionCache")
    methods = ("load_overload", "save_overload", "flush")
    if not hasattr(compiler, "_cache") or not all(hasattr(plain, name) for name in methods):
        return False

    class Forgiving(plain):  # type: ignore[valid-type, misc]
        def load_overload(self, *arguments: Any) -> Any:
            try:
                return super().load_overload(*arguments)
            except Exception:
                with suppress(OSError):
                    self.flush()
                return None

        def save_overload(self, *arguments: Any) -> None:
            with suppress(Exception):
                super().save_overload(*arguments)

    with suppress(RuntimeError, TypeError):
        compiler._cache = Forgiving(function)
        return True
    return False
