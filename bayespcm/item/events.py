"""Tables of events and confounds: their checks, and the transformation matrix T."""

from collections.abc import Hashable, Sequence
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd

from bayespcm.data.labels import as_index, encode, plain
from bayespcm.messages import listed

CONDITION = "trial_type"
# The label of events that belong to no condition, as BIDS spells it.
UNLABELLED = "n/a"


def as_table(events: Any, owner: str) -> pd.DataFrame:
    """Return a private copy of a table of events, with rows numbered from 0."""
    if isinstance(events, str | PathLike):
        raise TypeError(f"{owner}: events is a path. Read it with bayespcm.io.read_events.")
    table = pd.DataFrame(events).reset_index(drop=True).copy()
    if not len(table):
        raise ValueError(f"{owner}: the events table has no rows. Give a row per trial.")
    if table.columns.has_duplicates:
        repeated = table.columns[table.columns.duplicated()]
        raise ValueError(f"{owner}: the events have several columns {listed(repeated)}. Keep one.")
    return table


def column(events: pd.DataFrame, name: Hashable, owner: str) -> pd.Series:
    """Return one column, or say which ones there are."""
    if name not in events.columns:
        raise ValueError(
            f"{owner}: the events have no column {name!r}. They have "
            f"{', '.join(map(repr, events.columns))}; name one of those."
        )
    return events[name]


def numbers(events: pd.DataFrame, name: Hashable, owner: str) -> np.ndarray:
    """Return a column as floats, with NaN for n/a."""
    given = column(events, name, owner)
    values = pd.to_numeric(given, errors="coerce").to_numpy(float, na_value=np.nan)
    for i in np.flatnonzero(~np.isfinite(values) & ~is_missing(given)):
        raise ValueError(
            f"{owner}: column {name!r} holds {plain(given.iloc[i])!r} in row {i + 1} (counted "
            "from 1), which is not a finite number. Correct it."
        )
    return values


def is_missing(values: pd.Series) -> np.ndarray:
    """Flag the entries that are NaN, None or n/a."""
    return (values.isna() | values.astype(object).eq(UNLABELLED)).to_numpy()


def labels_of(events: pd.DataFrame, name: Hashable, owner: str) -> list[Hashable]:
    """Return a column as labels. Without a ``trial_type`` all trials are of one kind."""
    if name == CONDITION and name not in events.columns:
        return ["trial"] * len(events)
    given = column(events, name, owner)
    return [UNLABELLED if m else plain(v) for v, m in zip(given, is_missing(given), strict=True)]


def timing(events: pd.DataFrame, owner: str) -> tuple[np.ndarray, np.ndarray]:
    """Return onsets and durations in seconds."""
    onset, duration = (numbers(events, name, owner) for name in ("onset", "duration"))
    for name, bad in [("onset", np.isnan(onset)), ("duration", ~(duration >= 0))]:
        if bad.any():
            raise ValueError(
                f"{owner}: the {name} is missing{' or negative' * (name == 'duration')} in row "
                f"{listed(np.flatnonzero(bad) + 1)} of the events (counted from 1). Fill it in, "
                "with a duration of 0 for an impulse, or remove those rows."
            )
    return onset, duration


def transformation(
    events: pd.DataFrame, condition: Hashable, modulators: Sequence[Hashable], owner: str
) -> pd.DataFrame:
    """Return T: an indicator per condition, then each modulator, centred and with 0 for n/a."""
    labels, codes = encode(labels_of(events, condition, owner), len(events), f"{owner}: condition")
    columns = list(np.eye(len(labels))[codes].T)
    for name in modulators:
        values = numbers(events, name, owner)
        present = ~np.isnan(values)
        columns.append(np.where(present, values - values[present].sum() / max(present.sum(), 1), 0))
    # A modulator may share its name with the condition that it modulates.
    names = [*labels, *(f"{name} (modulator)" if name in labels else name for name in modulators)]
    return pd.DataFrame(np.column_stack(columns), events.index, as_index(names, "regressor"))


def confound_table(confounds: Any, n_scans: int, owner: str) -> pd.DataFrame:
    """Return finite confounds. A missing first value, as derivatives have, takes the second."""
    if isinstance(confounds, str | PathLike):
        raise TypeError(f"{owner}: confounds is a path. Read it with bayespcm.io.read_confounds.")
    table = pd.DataFrame(confounds).reset_index(drop=True)
    if len(table) != n_scans:
        raise ValueError(
            f"{owner}: the confounds have {len(table)} rows but there are {n_scans} scans. Give a "
            "row per scan; if scans were discarded, discard their rows too."
        )
    values = np.empty(table.shape)
    for j, name in enumerate(table.columns):
        values[:, j] = numbers(table.iloc[:, [j]], name, f"{owner}, confounds")
    values[0] = np.where(np.isnan(values[0]), values[1], values[0])
    for i, j in np.argwhere(np.isnan(values[1:])):
        raise ValueError(
            f"{owner}: confound {plain(table.columns[j])!r} is missing (n/a) in row {i + 2} "
            "(counted from 1). Only the first row may be; fill it in, or leave out that column."
        )
    return pd.DataFrame(values, columns=[f"confound {name}" for name in table.columns])
