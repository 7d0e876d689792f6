"""How kernels are compiled and cached."""

from collections.abc import Callable
from hashlib import sha256
from pathlib import Path
from typing import TypeVar

import numba

Function = TypeVar("Function", bound=Callable)


def _digest() -> str:
    package = Path(__file__).parents[1]
    files = sorted([*package.glob("likelihood/*.py"), *package.glob("fitting/solvers/*.py")])
    sources = [source for file in files if b"@compiled" in (source := file.read_bytes())]
    return sha256(b"".join(sources)).hexdigest()[:12]


KERNEL_DIGEST = _digest()


def compiled(function: Function) -> Function:
    """Compile a function with Numba on first use, and keep the result on disk.

    Numba renews a cached function only when its own file changes, not when a function that it
    calls does. The cache is named after the function, so the name takes a digest of every file
    that uses ``@compiled``.
    """
    function.__qualname__ += f"_{KERNEL_DIGEST}"
    # These two flags let sums vectorise, and keep the meaning of inf and NaN.
    fastmath = {"reassoc", "contract"}
    return numba.njit(
        cache=True, nogil=True, error_model="numpy", fastmath=fastmath, no_cfunc_wrapper=True
    )(function)
