"""Progress displays that appear only when work turns out to be long and someone is watching."""

import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from threading import Event, Thread
from time import monotonic
from typing import TypeVar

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
