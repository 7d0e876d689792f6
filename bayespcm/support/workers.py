"""Long work: its progress, its threads and its worker processes."""

import os
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, nullcontext
from contextvars import ContextVar
from functools import cache
from numbers import Integral
from threading import Event, Lock, Thread
from time import monotonic
from typing import Any, TypeVar
from uuid import uuid4

from threadpoolctl import ThreadpoolController

from bayespcm.support.messages import collected_warnings, one_call, warn

Item = TypeVar("Item")

_PATIENCE = 2.0  # seconds
_SILENT = ContextVar("silent", default=False)


@contextmanager
def silenced() -> Iterator[None]:
    """Show no bars for work that is part of a task with a bar of its own."""
    token = _SILENT.set(True)
    try:
        yield
    finally:
        _SILENT.reset(token)


def is_watched() -> bool:
    """Say whether output goes to a terminal or a notebook."""
    seen = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    return seen and not _SILENT.get()


def with_progress(items: Sequence[Item], description: str) -> Iterator[Item]:
    """Yield the items."""
    start = monotonic()
    for done, item in enumerate(items):
        if monotonic() - start > _PATIENCE and is_watched():
            from rich.console import Console
            from rich.progress import track

            options: dict = {"completed": done, "total": len(items), "transient": True}
            yield from track(items[done:], description, console=Console(stderr=True), **options)
            return
        yield item


@contextmanager
def waiting(description: str) -> Iterator[None]:
    """Show what is going on and for how long, if it lasts. Logs get the description as a line."""
    done = Event()

    def show(watched: bool) -> None:
        if done.wait(_PATIENCE):
            return
        if not watched:
            print(f"{description}.", file=sys.stderr)
            return
        from rich.console import Console
        from rich.progress import Progress, SpinnerColumn, TimeElapsedColumn

        columns: tuple = SpinnerColumn(), "{task.description}", TimeElapsedColumn()
        with Progress(*columns, console=Console(stderr=True), transient=True) as progress:
            progress.add_task(description, total=None)
            done.wait()

    thread = Thread(target=show, args=(is_watched(),), daemon=True)
    if not _SILENT.get():
        thread.start()
    try:
        yield
    finally:
        done.set()
        if thread.is_alive():
            thread.join()


# The setting belongs to the process, so the last thread to finish restores it.
_LOCK, _LIMIT = Lock(), ExitStack()
_USERS: list[None] = []

Result = TypeVar("Result")

# Tasks per worker and round, where the backend returns results only when all are done.
_ROUND = 4
# With the process number, this tells a thread of the caller from a worker on any machine.
_IMPORT = uuid4()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit BLAS to one thread, and restore the caller's setting afterwards.

    The matrices are small, and the thread pools of NumPy and SciPy slow each other down.
    Every function that fits runs under this, so it also marks `one_call`.
    """
    with _LOCK:
        if not _USERS:
            _LIMIT.enter_context(_thread_pools().limit(limits=1, user_api="blas"))
        _USERS.append(None)
    try:
        with one_call():
            yield
    finally:
        with _LOCK:
            _USERS.pop()
            if not _USERS:
                _LIMIT.close()


@cache
def _thread_pools() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  # it brings a BLAS of its own

    return ThreadpoolController()


def run_tasks(
    task: Callable[[Item], Result], items: Sequence[Item], n_jobs: int | None, description: str
) -> Iterator[Result]:
    """Yield ``task(item)`` in order, as results arrive, with the workers' warnings issued here.

    Every task has one BLAS thread, so results do not depend on the number of workers. `items` may
    build each item when it is asked for; only a few are then alive at a time.
    """
    if n_jobs is not None and (not isinstance(n_jobs, Integral) or n_jobs == 0):
        raise ValueError(f"n_jobs is {n_jobs!r}. Give a number of workers, or -1 for all cores.")
    results, seen = _results(task, items, n_jobs), set()
    for _ in with_progress(range(len(items)), description):
        result, raised = next(results)
        for warning in raised:
            if warning not in seen:
                seen.add(warning)
                warn(*warning)
        yield result
    next(results, None)


def _results(task: Callable, items: Sequence, n_jobs: int | None) -> Iterator[tuple[Any, list]]:
    from joblib import Parallel, delayed, effective_n_jobs  # a plain fit does without them

    def calls(start: int, stop: int) -> Iterator:
        own = range(start, min(stop, len(items)))
        return (delayed(_isolated)(task, items[i], (_IMPORT, os.getpid())) for i in own)

    try:
        stream = Parallel(n_jobs, return_as="generator", max_nbytes=None)
    except ValueError:  # the backend gives its results only all at once
        stream = None
    workers = effective_n_jobs(n_jobs)
    if stream and (workers == 1 or list(stream([delayed(os.getpid)()])) != [os.getpid()]):
        yield from stream(calls(0, len(items)))
        return
    size = _ROUND * workers
    for start in range(0, len(items), size):
        # Libraries that change the warning filters in two threads at once can leave them changed.
        with warnings.catch_warnings():
            found = Parallel(n_jobs)(calls(start, start + size))
        yield from found


def _isolated(task: Callable, item: Any, caller: tuple) -> tuple[Any, list[tuple[str, type]]]:
    """Run a task and return its warnings. In the caller's process, only ours need carrying."""
    at_home = caller == (_IMPORT, os.getpid())
    others: Any = (
        nullcontext([]) if at_home else warnings.catch_warnings(record=True, action="always")
    )
    with others as raised, collected_warnings() as ours, one_blas_thread(), silenced():
        result = task(item)
    return result, ours + [(str(each.message), each.category) for each in raised]
