"""Tables of events and confounds: their checks, and the transformation matrix T."""

import re
from collections.abc import Hashable, Sequence
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd

from bayespcm.data.labels import as_index, encode, plain
from bayespcm.support.messages import listed, warn

CONDITION = "trial_type"
# The label of events that belong to no condition, as BIDS spells it.
UNLABELLED = "n/a"
# nilearn's name for the height of an event, and the name of a confound that is 0 for bad scans.
MODULATION, CENSOR = "modulation", "censor"
# In seconds. Shorter events overlap in ordinary designs, and few last under 10 milliseconds.
_LONG = 10.0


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
    """Return onsets and durations in seconds. An onset that is n/a stays NaN, as BIDS allows it."""
    onset, duration = (numbers(events, name, owner) for name in ("onset", "duration"))
    if (duration < 0).any():
        raise ValueError(
            f"{owner}: the duration is missing or negative in row "
            f"{listed(np.flatnonzero(duration < 0) + 1)} of the events (counted from 1). Give "
            "seconds, 0 for an impulse, or n/a if it is not known."
        )
    if (unknown := np.isnan(duration) & ~np.isnan(onset)).any():
        warn(
            f"{owner}: {unknown.sum()} of {len(onset)} events have no duration (n/a), and are "
            "taken as impulses. Fill in their seconds, or 0 to confirm it: the readers take "
            "duration=, and the command line --duration."
        )
    if "run" in events:
        _check_one_run(events["run"], onset, owner)
    return onset, np.nan_to_num(duration)


def _check_one_run(run: pd.Series, onset: np.ndarray, owner: str) -> None:
    """Refuse the events of several runs, whose clocks each start at 0."""
    spans = pd.Series(onset).groupby(run.to_numpy()).agg(["min", "max"]).sort_values("min")
    if (spans["min"].to_numpy()[1:] <= spans["max"].to_numpy()[:-1]).any():
        raise ValueError(
            f"{owner}: the events are those of the runs {listed(run.unique())}. Take one run's "
            "rows, as in events[events.run == 1], or rename the column if it means something else."
        )


def check_units(
    onset: np.ndarray, duration: np.ndarray, labels: list, n_scans: int, end: float, owner: str
) -> None:
    """Warn of times that fit a run of `end` seconds badly, and another unit well."""
    known = ~np.isnan(onset)
    onset, duration, starts = onset[known], duration[known], np.unique(onset[known])
    unused = end - (onset + duration).max(initial=0)
    if len(starts) > 3 and unused > max(40, 0.3 * end):
        for unit, seconds in [("minutes", 60), ("scans", end / n_scans)]:
            if seconds > 1.2 and 0.5 * end < seconds * starts[-1] <= end:
                warn(
                    f"{owner}: the last event starts at {starts[-1]:g} s, but the {n_scans} scans "
                    f"last {end:g} s. If the onsets count {unit}, multiply them by {seconds:g} to "
                    "get seconds. Also check tr."
                )
    if _are_too_long(onset, duration, pd.factorize(pd.Series(labels)[known])[0], end):
        warn(
            f"{owner}: events last up to {duration.max():g} s, in a run of {end:g} s, and run into "
            "those that follow. If the durations are in milliseconds, divide them by 1000. If they "
            "are the times at which events end, subtract the onsets."
        )


def _are_too_long(onset: np.ndarray, duration: np.ndarray, kind: np.ndarray, end: float) -> bool:
    """A few long events that span others are ordinary: they are the blocks of a mixed design."""
    if len(onset) < 2 or onset.max() > 2 * end:  # then the onsets are wrong, which is said later
        return False

    def spanned(rows: np.ndarray) -> np.ndarray:
        """Count the later onsets that fall well within each long event."""
        starts, own = np.unique(onset[rows]), onset[rows]
        count = starts.searchsorted(own + 0.75 * duration[rows]) - starts.searchsorted(own, "right")
        return count * (duration[rows] >= _LONG)

    overall = (spanned(np.full(len(onset), True)) > 1) | (duration > end / 2)
    alike = (spanned(kind == k) > 0 for k in np.unique(kind[duration >= _LONG]))
    return bool(
        overall.mean() > 0.5 or duration.max() > 2 * end or any(own.mean() > 0.5 for own in alike)
    )


def check_modulation(events: pd.DataFrame, used: Sequence[Hashable], owner: str) -> None:
    """Warn of heights that nilearn, FSL or AFNI would give the events, unless they are used."""
    for name in events.columns.difference(pd.Index(used, dtype=object), sort=False):
        if re.fullmatch(rf"{MODULATION}(_\d+)?", str(name).lower()) and (
            pd.to_numeric(events[name], errors="coerce").dropna().ne(1).any()
        ):
            warn(
                f"{owner}: the column {name!r} of the events is not used, so every event has the "
                f"height 1. To add it as a parametric modulator, pass modulators=[{name!r}] "
                f"(--modulator {name} on the command line)."
            )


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
    """Return finite confounds, with a regressor per censored scan in place of a censor column.

    A missing first value, as derivatives have, takes the second.
    """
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
    found = pd.DataFrame(values, columns=[f"confound {name}" for name in table.columns])
    censors = np.array(
        [_is_censor(*each, owner) for each in zip(table, values.T, strict=True)], bool
    )
    bad = np.flatnonzero((values[:, censors] == 0).any(axis=1))
    # A regressor for one scan fits it exactly, which gives the estimates of leaving it out.
    spikes = pd.DataFrame(np.arange(n_scans)[:, None] == bad, columns=bad + 1, dtype=float)
    return pd.concat([found.loc[:, ~censors], spikes.add_prefix("censored scan ")], axis=1)


def _is_censor(name: Hashable, values: np.ndarray, owner: str) -> bool:
    """Recognise AFNI's censor column, and warn of one that seems to lack its name."""
    if not np.isin(values, (0, 1)).all():
        return False
    named, zeros = str(name).lower() == CENSOR, int((values == 0).sum())
    if named and 2 * zeros > len(values):
        warn(
            f"{owner}: the confound {name!r} leaves out {zeros} of {len(values)} scans, since 0 "
            "marks a bad scan, as in AFNI. If 1 marks the bad scans, swap the zeros and ones."
        )
    elif not named and 1 < zeros <= len(values) / 4:
        warn(
            f"{owner}: the confound {plain(name)!r} is 1 except in {zeros} scans, and is used as "
            f"one regressor. To leave those scans out, name the column {CENSOR!r}, or give it as a "
            "file of its own."
        )
    return named
