"""Every use of another library's internals, each with a fallback on its public interface."""

from importlib import import_module
from typing import Any


def internal(module: str, name: str) -> Any:
    """Return what a library does not promise to keep, or None if it has gone."""
    try:
        return getattr(import_module(module), name, None)
    except ImportError:
        return None
