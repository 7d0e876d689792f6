"""When kernels run as Python and when as machine code, and how that code is cached.

Compiling takes a minute or so, once on a machine, and a small analysis takes a second without it.
So kernels run as Python until their work would take long, unless the compiled code is on disk.
The environment variable ``BAYESPCM_COMPILE`` overrides that with "always" or "never".
"""

import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, update_wrapper
from hashlib import sha256
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.extending import typeof_impl

from bayespcm.internals.numba import compile_for, is_on_disk, jit
from bayespcm.support.importing import without_collecting
from bayespcm.support.messages import check_choice
from bayespcm.support.workers import waiting

# The seconds that one process may spend in Python kernels, by the kernels' own estimates.
_PATIENCE = 5.0
# Most of the compiling goes into this kernel, so the others follow where it is cached.
_LARGEST = "evaluate"


def _digest() -> str:
    files = sorted(Path(__file__).parent.glob("*.py"))
    sources = [source for file in files if b"@compiled" in (source := file.read_bytes())]
    return sha256(b"".join(sources)).hexdigest()[:12]


KERNEL_DIGEST = _digest()


@contextmanager
def while_compiling() -> Iterator[None]:
    """Tell the user why there is a wait, if there turns out to be one."""
    with waiting("Compiling, which is needed only once on this machine"), without_collecting():
        yield


def versioned(function: Callable) -> Callable:
    """Name a function after the kernels, so that its cached code is renewed when they change."""
    # Numba renews a function when its own file changes, but not when one that it calls does.
    function.__qualname__ += f"_{KERNEL_DIGEST}"
    return function


class Kernel:
    """A function that both Python and compiled code can call. See `compiled`."""

    all: dict[str, "Kernel"] = {}  # noqa: RUF012
    use_numba, spent = False, 0.0

    def __init__(self, source: Callable, python: Callable | None, seconds: Callable | None) -> None:
        update_wrapper(self, source)
        self.python, self._seconds, self._is_compiled = python or source, seconds, False
        # These two flags let sums vectorise, and keep the meaning of inf and NaN.
        options = {"fastmath": {"reassoc", "contract"}, "error_model": "numpy", "nogil": True}
        self.numba = jit(versioned(source), **options)
        Kernel.all[source.__name__] = self

    def __call__(self, *arguments: Any) -> Any:
        if self._seconds is None:
            return self.python(*arguments)
        if not Kernel.use_numba:
            if not self._repays(self._seconds(*arguments)):
                with np.errstate(all="ignore"):
                    return self.python(*arguments)
            Kernel.use_numba = True
        if not self._is_compiled:
            with while_compiling():
                compile_for(self.numba, arguments)
            self._is_compiled = True
        return self.numba(*arguments)

    def _repays(self, seconds: float) -> bool:
        if (decided := _decided()) is not None:
            return decided
        repays = Kernel.spent + seconds > _PATIENCE
        Kernel.spent += seconds * (self.__name__ == _LARGEST)  # type: ignore[attr-defined]
        return repays


# Compiled code that calls a kernel gets its compiled version.
typeof_impl.register(Kernel)(lambda kernel, _: numba.typeof(kernel.numba))


def compiled(
    source: Callable | None = None,
    *,
    python: Callable | None = None,
    seconds: Callable | None = None,
) -> Any:
    """Make a function a kernel. Use ``np.exp`` and the like in it, since ``math`` would raise.

    Parameters
    ----------
    python : callable, optional
        What to run in place of loops that NumPy has too.
    seconds : callable, optional
        Given the kernel's arguments, roughly how long it takes as Python. Without it, only
        compiled callers get the compiled code.
    """
    if source is None:
        return lambda source: Kernel(source, python, seconds)
    return Kernel(source, python, seconds)


@cache
def _decided() -> bool | None:
    """Say whether to use Numba whatever the work is, or return None if that depends on it."""
    choice = os.environ.get("BAYESPCM_COMPILE") or "auto"
    check_choice("BAYESPCM_COMPILE", choice, ("auto", "always", "never"))
    if choice != "auto" or numba.config.DISABLE_JIT:
        return choice == "always" and not numba.config.DISABLE_JIT
    pattern = "*.{}_{}-*.py{}{}*".format(_LARGEST, KERNEL_DIGEST, *sys.version_info)
    return (_LARGEST in Kernel.all and is_on_disk(Kernel.all[_LARGEST].numba, pattern)) or None
