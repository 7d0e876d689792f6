"""A progress bar that appears only when work turns out to be long and someone is watching."""

import sys
from collections.abc import Iterator, Sequence
from time import monotonic
from typing import TypeVar

Item = TypeVar("Item")

_PATIENCE = 2.0  # seconds


def is_watched() -> bool:
    """Say whether output goes to a terminal or a notebook."""
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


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
