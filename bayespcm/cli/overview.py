"""What a command has read. It is printed first, and the report and the saved results repeat it."""

from collections import Counter
from collections.abc import Hashable, Iterable, Mapping, Sequence
from pathlib import Path
from textwrap import fill
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import typer

from bayespcm.data.dataset import Dataset, condition_codes, is_wide
from bayespcm.data.labels import as_index, in_order
from bayespcm.data.pairing import people_of
from bayespcm.item.events import UNLABELLED, labels_of
from bayespcm.item.trials import Trials

_MOST_NAMED = 100


class Entry(NamedTuple):
    """What one subject's data hold."""

    name: Hashable
    runs: int
    estimates: int
    channels: int
    counts: dict[Hashable, int]  # by condition: events in raw runs, and otherwise estimates
    dropped: list[str]  # in words
    levels: Sequence[Mapping[str, Any]] = ()  # the settings of each run's first-level model
    scans: int | None = None
    regions: tuple = ()
    ignored: tuple = ()


def entry_of_dataset(data: Dataset, name: Hashable) -> Entry:
    """Describe estimates that came with labels or a design."""
    seen = np.bincount(condition_codes(data)) if is_wide(data) else (data.design != 0).sum(axis=0)
    counts = dict(zip(data.conditions, seen.tolist(), strict=True))
    dropped = _unusable(data._n_given - len(data.channels))
    return Entry(name, len(data.runs), len(data.Y), len(data.channels), counts, dropped)


def entry_of_trials(name: Hashable, runs: Sequence[Trials]) -> Entry:
    """Describe the estimates of a first-level model: ours, or that of SPM."""
    counts: Counter = Counter()
    lost: Counter = Counter()
    levels = [run.settings for run in runs]
    for run in runs:
        counts.update(run.settings.get("counts") or labels_of(run.events, run.condition, "A run"))
        lost.update(() if run.dropped is None else run.dropped["reason"])
    usable = np.all([run.patterns.any(axis=0) for run in runs], axis=0)
    ignored = in_order(label for level in levels for label in level.get("ignored", ()))
    censored = sum(len(level.get("censored", ())) for level in levels)
    dropped = [
        *_unusable(int((~usable).sum())),
        *(f"{_counted(count, 'event')} ({reason})" for reason, count in lost.items()),
        *[
            f"{_counted(n, 'event')} without a condition (n/a)"
            for n in [counts.pop(UNLABELLED, 0)]
            if n
        ],
        *(f"the condition {label} ({counts.pop(label)}), as asked" for label in ignored),
        *[f"{_counted(censored, 'scan')} (censored)"] * bool(censored),
    ]
    scans = sum(len(run.frame_times) for run in runs if run.frame_times is not None) or None
    size = sum(len(run.patterns) for run in runs)
    return Entry(
        name, len(runs), size, int(usable.sum()), dict(counts), dropped, levels, scans, (), ignored
    )


def announce(
    source: str, entries: Sequence[Entry], left_out: Sequence[str] = (), pairs: Sequence[tuple] = ()
) -> dict[str, Any]:
    """Print what was read, and return its ``lines`` and the tables ``subjects`` and ``counts``.

    Each of the `pairs` is a file or subject, and then the files that went with it.
    """
    people = len(set(people_of([entry.name for entry in entries])))
    repeated = f", which are repeated measures of {people} {'person' if people == 1 else 'people'}"
    index = as_index([entry.name for entry in entries], "subject")
    conditions = in_order(label for entry in entries for label in entry.counts)
    counts = pd.DataFrame(
        [[entry.counts.get(label, 0) for label in conditions] for entry in entries],
        index,
        as_index(conditions, "condition"),
    )
    subjects = pd.DataFrame(list(map(_row, entries)), index).dropna(axis=1, how="all")
    levels = [level for entry in entries for level in entry.levels]
    unit = "events" if entries[0].scans else "estimates"
    regions = dict.fromkeys(label for entry in entries for label in entry.regions)
    lines = {
        "Data": source,
        "Subjects": f"{len(entries)}{repeated if people < len(entries) else ''}",
        f"Conditions, with their {unit} per subject": _named(
            f"{label} ({_span(own)})" for label, own in counts.items()
        ),
        "Regions": _named(regions),
        **(_first_level(levels) if levels else {}),
        "Pairs": _pairs(pairs),
        "Dropped": "; ".join([*left_out, *_dropped(entries)]) or "nothing",
    }
    lines = {head: text for head, text in lines.items() if text}
    typer.echo("What was read")
    for head, text in lines.items():
        typer.echo(
            fill(
                f"{head}: {text}",
                100,
                subsequent_indent="  ",
                break_long_words=False,
                break_on_hyphens=False,
            )
        )
    typer.echo(subjects.reset_index().to_string(index=False, max_rows=_MOST_NAMED))
    return {"lines": lines, "subjects": subjects, "counts": counts}


def _pairs(pairs: Sequence[tuple]) -> str:
    """Name each file by as much of its path as tells it from the others."""
    paths = {each for own in pairs for each in own if isinstance(each, Path)}
    depth = next(n for n in range(1, 999) if len({path.parts[-n:] for path in paths}) == len(paths))
    words = (
        [Path(*x.parts[-depth:]).as_posix() if x in paths else str(x) for x in own] for own in pairs
    )
    return _named((f"{first} with {' and '.join(rest)}" for first, *rest in words if rest), "; ")


def _row(entry: Entry) -> dict[str, Any]:
    times = sorted({level["tr"] for level in entry.levels if level["tr"] is not None})
    confounds = [len(level["confounds"]) for level in entry.levels if "confounds" in level]
    return {
        "runs": entry.runs,
        "scans": entry.scans,
        "TR (s)": ", ".join(f"{tr:g}" for tr in times) or None,
        "confounds": _span(confounds) if confounds else None,
        "conditions": len(entry.counts),
        "estimates": entry.estimates,
        "channels": entry.channels,
    }


def _first_level(levels: Sequence[Mapping[str, Any]]) -> dict[str, str]:
    def every(key: str) -> str:
        return _named(dict.fromkeys(name for level in levels for name in level.get(key, ())))

    def file(kind: str) -> str:
        names = list(dict.fromkeys(lv["files"][kind] for lv in levels if kind in lv["files"]))
        return "".join(names[:1]) + f" and {len(names) - 1} more" * (len(names) > 1)

    if software := levels[0].get("software"):
        return {
            f"Estimates of {software}": every("sources"),
            f"Regressors of {software} that are no conditions": every("left_out"),
        }
    references = sorted({round(level["slice_time_ref"], 3) for level in levels})
    return {
        "Runs": file("bold"),
        "Events": file("events"),
        "Modulators": every("modulators"),
        "Confounds": f"{every('confounds')}, from {file('confounds')}"
        if every("confounds")
        else "none",
        "Slice-time reference": _named(f"{share:g}" for share in references),
        "Shifts of the fitted responses (s)": _named(
            dict.fromkeys(f"{lv['response'].shift:+.1f}" for lv in levels if "response" in lv)
        ),
    }


def _dropped(entries: Sequence[Entry]) -> list[str]:
    """Say each loss once, with the subjects that it concerns."""
    whose: dict[str, list] = {}
    for entry in entries:
        for loss in entry.dropped:
            whose.setdefault(loss, []).append(entry.name)
    if len(entries) == 1:
        return list(whose)
    return [
        f"{loss} in {'each subject' if len(names) == len(entries) else _named(names)}"
        for loss, names in whose.items()
    ]


def _unusable(count: int) -> list[str]:
    return [f"{_counted(count, 'channel')} (constant or NaN)"] * bool(count)


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"


def _span(values: Iterable[int]) -> str:
    least, *rest = sorted(set(values))
    return f"{least} to {rest[-1]}" if rest else str(least)


def _named(items: Iterable[object], separator: str = ", ") -> str:
    words = list(map(str, items))
    if len(words) <= _MOST_NAMED:
        return separator.join(words)
    return f"{separator.join(words[:10])} and {len(words) - 10} more"
