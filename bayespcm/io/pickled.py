"""The arrays in a dict that ``numpy.save`` has pickled, read without unpickling it.

A pickle is a list of instructions, some of which call functions. Here those calls are only noted.
The few that describe an array or a number are then turned into values, and nothing is ever called
or imported because a file names it.
"""

import mmap
import pickletools
import re
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from bayespcm.files import unreadable_as
from bayespcm.io.arrays import npy_header

_CONSTANTS = {"NONE": None, "NEWTRUE": True, "NEWFALSE": False}
_TUPLES = {"EMPTY_TUPLE": 0, "TUPLE1": 1, "TUPLE2": 2, "TUPLE3": 3}
_LITERAL = re.compile(r"(SHORT_)?(BIN)?(INT|LONG|FLOAT|UNICODE|BYTES|BYTEARRAY)\d?")


@dataclass(eq=False)
class _Call:
    function: Any
    arguments: Any = ()
    state: Any = None


class _Mapped:
    """Hands out long stretches of a file without copying them, so unwanted arrays cost nothing."""

    def __init__(self, content: mmap.mmap) -> None:
        self._content, self.readline = content, content.readline

    def read(self, count: int) -> Any:
        if count < 2**12:
            return self._content.read(count)
        start = self._content.tell()
        self._content.seek(count, 1)
        return memoryview(self._content)[start : start + count]


def read_dict(path: Path, names: Collection[str]) -> dict[str, Any]:
    """Return those of the named entries that an NPY file has. Any but numbers are None."""
    with unreadable_as(path, "a dict of arrays"), path.open("rb") as file:
        shape, dtype = npy_header(file)
        if shape != () or not dtype.hasobject:
            return {}
        content = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
        content.seek(file.tell())
        (whole,) = _noted(_Mapped(content)).state[-1]
        entries = whole if isinstance(whole, dict) else {}
        return {name: _value(entries[name]) for name in names if name in entries}


def _noted(file: Any) -> Any:
    """Follow the instructions that build lists, tuples and dicts, and note the calls."""
    stack: list = []
    marks: list[int] = []
    memo: dict[Any, Any] = {}

    def taken(count: int | None = None) -> list:
        start = marks.pop() if count is None else len(stack) - count
        items, stack[start:] = stack[start:], []
        return items

    for code, argument, _ in pickletools.genops(file):
        name = code.name
        if _LITERAL.fullmatch(name):
            stack.append(argument)
        elif name in _CONSTANTS:
            stack.append(_CONSTANTS[name])
        elif name in ("EMPTY_LIST", "EMPTY_SET", "EMPTY_DICT"):
            stack.append({} if name == "EMPTY_DICT" else [])
        elif name in _TUPLES or name in ("TUPLE", "FROZENSET"):
            stack.append(tuple(taken(_TUPLES.get(name))))
        elif name == "MARK":
            marks.append(len(stack))
        elif name == "MEMOIZE" or name.endswith("PUT"):
            memo[len(memo) if argument is None else argument] = stack[-1]
        elif name.endswith("GET"):
            stack.append(memo[argument])
        elif name in ("APPEND", "APPENDS", "ADDITEMS"):
            items = taken(1 if name == "APPEND" else None)
            if isinstance(stack[-1], list):
                stack[-1] += items
        elif name in ("SETITEM", "SETITEMS"):
            items = taken(2 if name == "SETITEM" else None)
            if isinstance(stack[-1], dict):
                pairs = zip(items[::2], items[1::2], strict=True)
                stack[-1] |= {key: value for key, value in pairs if isinstance(key, str)}
        elif name in ("GLOBAL", "STACK_GLOBAL"):
            stack.append(argument or " ".join(taken(2)))
        elif name in ("REDUCE", "NEWOBJ"):
            stack.append(_Call(*taken(2)))
        elif name == "BUILD":
            stack[-2].state = stack[-1]
            stack.pop()
        elif name not in ("PROTO", "FRAME", "STOP"):
            raise ValueError(f"it holds the instruction {name}, which arrays do not need")
    return stack.pop()


def _value(item: Any) -> Any:
    return list(map(_numbers, item)) if isinstance(item, list | tuple) else _numbers(item)


def _numbers(item: Any) -> Any:
    if not isinstance(item, _Call) or not isinstance(item.function, str):
        return item if isinstance(item, int | float) else None
    match item.function.replace("._core.", ".core."):
        case "numpy.core.multiarray _reconstruct":
            _, shape, kind, by_column, content = item.state
        case "numpy.core.multiarray scalar":
            (kind, content), shape, by_column = item.arguments, (), False
        case "numpy.core.numeric _frombuffer":
            content, kind, shape, order = item.arguments
            by_column = order == "F"
        case _:
            return None
    code, byte_order = kind.arguments[0], kind.state[1]
    if code not in {letter + size for letter in "biuf" for size in "1248"}:
        return None
    values = np.frombuffer(content, np.dtype(code).newbyteorder(byte_order))
    return values.reshape(shape, order="F" if by_column else "C")
