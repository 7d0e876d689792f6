"""How many threads linear algebra uses."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController

from bayespcm.messages import one_call


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit BLAS to one thread, and restore the caller's setting afterwards.

    The matrices are small, and the thread pools of NumPy and SciPy slow each other down.
    Every function that fits runs under this, so it also marks `one_call`.
    """
    with _thread_pools().limit(limits=1, user_api="blas"), one_call():
        yield


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()
