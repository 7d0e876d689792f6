"""Finding the header of a table, and bringing the rows below it to its length."""

import re
from collections.abc import Sequence
from pathlib import Path

from bayespcm.io.text import Row
from bayespcm.messages import listed

SESSION = ("session", "session_id", "ses", "sess", "session_number", "day", "visit")


def key(name: str) -> str:
    """Return a heading without its letter case, and with one spelling of its separators."""
    return "_".join(name.casefold().replace("-", " ").split())


def header_and_rows(
    rows: list[Row], required: Sequence[str], path: Path
) -> tuple[list[str], list[Row]]:
    """Take the first row with the required columns as the header, skipping any title."""
    first = next((i for i, r in enumerate(rows) if {*required} <= {*map(key, r.cells)}), -1)
    if first < 0:
        _refuse_events(rows, path)
        raise ValueError(
            f"{path} has no header with the columns {' and '.join(map(repr, required))}; it starts "
            f"with {listed(rows[0].cells)}. Name the columns in a row above the data, "
            "and transpose the table if its observations run across."
        )
    header = rows[first].cells
    body = [row for row in rows[first + 1 :] if row.cells != header]
    if not body:
        raise ValueError(f"{path} has a header but no rows. Add a row per observation.")
    if all(len(row.cells) == len(header) + 1 for row in body) and any(r.cells[-1] for r in body):
        header = ["", *header]  # R writes row names without a heading
    used = max(j for j, name in enumerate(header) if name) + 1
    for row in body:
        if len(row.cells) < used or any(row.cells[len(header) :]):
            raise ValueError(
                f"{path}, line {row.line} has {len(row.cells)} cells but the header has {used}. "
                "Complete or remove that line, and check that the file is not cut short."
            )
    return header, [Row(r.line, (r.cells + [""] * len(header))[: len(header)]) for r in body]


def _refuse_events(rows: list[Row], path: Path) -> None:
    """Recognise a BIDS events table, FSL's three columns, or AFNI's times on one line."""
    lines = [" ".join(row.cells).split() for row in rows]
    timed = all(re.fullmatch(r"[\d.*:]+", word) for line in lines for word in line)
    is_fsl = all(len(line) == 3 for line in lines) and len({line[2] for line in lines}) == 1
    if {"onset", "duration"} <= {*map(key, rows[0].cells)} or (
        timed and (is_fsl or len(lines) == 1)
    ):
        raise ValueError(
            f"{path} holds the times of events, and no estimates or labels. Give the runs as data, "
            "and this file as their events (--events on the command line)."
        )
