"""What belongs to each run: its events, its confounds and its timing. No voxel is read here."""

from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence
from numbers import Real
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayespcm.brain.images import Volume, open_image
from bayespcm.data.checks import check_unique
from bayespcm.data.pairing import identify, is_misordered, pair
from bayespcm.io import bids
from bayespcm.io.bids import Finder, all_of, identity, is_path
from bayespcm.io.confounds import FMRIPREP_CONFOUNDS, read_confounds, side_by_side
from bayespcm.io.events import read_tables, read_timing, with_durations
from bayespcm.item.events import CENSOR, CONDITION
from bayespcm.support.messages import listed, one_call, warn_once

# These folders of a raw dataset may hold other versions of its files.
_NOT_RAW = ("derivatives", "sourcedata", "code", "stimuli")
_SECONDS = {"sec": 1.0, "msec": 1e-3, "usec": 1e-6}


class Run(NamedTuple):
    """One run, with all that its model needs but the voxels."""

    bold: Any
    name: Hashable
    events: Any
    confounds: Any
    timing: dict[str, Any]  # tr, slice_time_ref and perhaps scan_times
    files: dict[str, str]  # the names of the files that these came from


def find_runs(
    subjects: Sequence[Sequence],
    *,
    events: Any = None,
    confounds: Any = None,
    confound_columns: Sequence[str] | None = None,
    tr: float | None = None,
    slice_time_ref: float | None = None,
    duration: Any = None,
    condition: Hashable = CONDITION,
    encoding: str | None = None,
    raw: Path | None = None,
) -> list[list[Run]]:
    """Describe the runs of each subject. The options are those of `read_runs`.

    All events are read together, so that a label has the same type throughout. `raw` is the raw
    dataset of derivatives, whose events then go before any copies.
    """
    timed = isinstance(events, Mapping) and "onset" not in events
    timings = {label: _Given(files) for label, files in events.items()} if timed else {}
    given_events, given_confounds = _Given(None if timed else events), _Given(confounds)
    finder, found = Finder(raw or given_events.folder), []
    with one_call():
        for runs in subjects:
            check_unique([str(run.resolve()) for run in runs if is_path(run)], "files of runs")
            bids.refuse_versions(runs)
            tables = [] if timed else _events_of(runs, given_events, finder, raw is not None)
            sizes, times = zip(*(_timing(r, finder, tr, slice_time_ref) for r in runs), strict=True)
            sources = [[table] for table in tables]
            if timed:
                tables, sources = _from_timing_files(runs, timings, times[0]["tr"], encoding)
            nuisance = _confounds_of(
                runs, sizes, given_confounds, finder, confound_columns, encoding
            )
            for i, name in enumerate(_names(runs)):
                used = [source for source, _ in nuisance[i]]
                files = _named(bold=[runs[i]], events=sources[i], confounds=used)
                found.append(
                    Run(runs[i], name, tables[i], side_by_side(nuisance[i]), times[i], files)
                )
    paths = list(dict.fromkeys(run.events for run in found if is_path(run.events)))
    read = dict(
        zip(paths, read_tables(paths, condition, encoding, found[0].timing["tr"]), strict=True)
    )
    tables = [read[run.events] if is_path(run.events) else run.events for run in found]
    filled = zip(found, with_durations(tables, duration, condition), strict=True)
    whole = (run._replace(events=table) for run, table in filled)
    return [[next(whole) for _ in runs] for runs in subjects]


def _named(**sources: list) -> dict[str, str]:
    names = {kind: [each.name for each in own if is_path(each)] for kind, own in sources.items()}
    return {kind: ", ".join(own) for kind, own in names.items() if own}


class _Given:
    """What the user gave for the events or confounds: nothing, a folder, or files and tables."""

    def __init__(self, given: Any) -> None:
        self.is_off = given is False
        items = given if isinstance(given, list | tuple) else [given]
        self.patterns = [] if given is None or self.is_off else list(map(all_of, items))
        items = [item for pattern in self.patterns for item in pattern]
        self.folder = (
            items[0] if len(items) == 1 and is_path(items[0]) and items[0].is_dir() else None
        )
        self._named = bool(items) and all(map(bids.entities, items))
        self._by_run = bids.by_run(items if self._named else ())
        self._by_subject: dict[str | None, list] = defaultdict(list)
        for place, pattern in enumerate(self.patterns):
            for item in pattern:
                self._by_subject[identity(item).get("sub")].append((place, item))

    def matches_names_of(self, runs: Sequence) -> bool:
        """Say whether the files can be matched to these runs by their BIDS names."""
        alike = len({bids.spelled(identity(run)) for run in runs}) < len(runs)
        by_order = alike and sum(map(len, self.in_order(runs))) % len(runs) == 0
        return self._named and all(map(bids.entities, runs)) and not by_order

    def near(self, run: Any) -> list[Path]:
        """Return the files that name no other subject or run."""
        return bids.candidates(run, self._by_run)

    def in_order(self, runs: Sequence) -> list[list]:
        """Return what each pattern or item gives, without the files of other subjects."""
        subject, found = identity(runs[0]).get("sub"), defaultdict(list)
        keys = (None, subject) if subject else list(self._by_subject)
        own = (each for key in keys for each in self._by_subject.get(key, ()))
        for place, item in sorted(own, key=lambda each: each[0]):
            found[place].append(item)
        if self.patterns and not found:
            raise ValueError(
                f"{self.patterns[0][0]} and the files given with it are other subjects' than "
                f"{runs[0]}. Give that subject's too, or move files for all out of the sub- folder."
            )
        return list(found.values())


def _events_of(runs: Sequence, given: _Given, finder: Finder, raw_first: bool) -> list:
    """Return each run's table, or its file."""
    if not given.patterns:
        found = [_inherited_events(run, finder, raw_first) for run in runs]
        if lacking := _lacking(runs, found):
            raise ValueError(
                f"No events were found for run {lacking}. Give their files, or the raw BIDS "
                "folder, as events (--events on the command line)."
            )
        return found
    if given.folder:
        found = [_search(run, given.folder, bids.EVENTS, "events", finder) for run in runs]
    elif given.matches_names_of(runs):
        found = [bids.best_match(run, given.near(run), "events") for run in runs]
    else:
        found = [item for pattern in given.in_order(runs) for item in pattern]
        remedy = (
            "Give one per run, named after it. Timing files of FSL or AFNI go with their "
            "conditions: events={'face': FILE, ...}, or --events face=FILE."
        )
        found = [found[k] for k in _paired(runs, found, "tables of events", remedy)]
    _refuse_unmatched(runs, found, "events")
    return found


def _paired(runs: Sequence, given: Sequence, what: str, remedy: str) -> list[int]:
    """Return the place of each run's own among some files or tables."""
    if len(given) < len(runs) or (len(given) > len(runs) and not all(map(is_path, given))):
        raise ValueError(f"There are {len(runs)} runs but {len(given)} {what}. {remedy}")
    try:
        return pair(runs, given, what)
    except ValueError as error:
        count = f"There are {len(runs)} runs but {len(given)} {what}. {remedy} "
        raise ValueError(count * (len(given) > len(runs)) + str(error)) from None


def _check_order(runs: Sequence, what: str) -> None:
    """Refuse to deal out the parts of one file to runs that a shell has put in another order."""
    if is_misordered(runs):
        raise ValueError(
            f"{what} holds all runs one after the other, but the runs come sorted as text, with 10 "
            f"before 2: {listed(run.name for run in runs)}. Give them in the order of that file. "
            "A pattern in quotes, such as 'run*.nii', takes them by their numbers."
        )


def _inherited_events(run: Any, finder: Finder, raw_first: bool) -> Path | None:
    if not bids.entities(run):
        return None
    own, raw = (
        bids.best_match(run, finder.named(run, levels, bids.EVENTS), "events")
        for levels in (bids.levels_of(run), finder.raw_levels(run))
    )
    if own and raw and not raw_first and own.read_bytes() != raw.read_bytes():
        warn_once(
            "The events beside the runs differ from those of the raw dataset, and are used. To "
            "take the raw ones, give the raw BIDS folder as events (--events on the command line)."
        )
    return (raw or own) if raw_first else (own or raw)


def _search(run: Any, top: Path, pattern: str, what: str, finder: Finder) -> Path | None:
    """Look for a run's file below a folder: in the raw data first, and then everywhere."""
    for skipped in (_NOT_RAW, ()):
        files = finder.named(run, finder.below(run, top, skipped), pattern)
        if found := bids.best_match(run, files, what):
            return found
    return None


def _lacking(runs: Sequence, found: Sequence) -> str:
    names = [str(run) if bids.entities(run) else str(i) for i, run in enumerate(runs, start=1)]
    return listed(name for name, each in zip(names, found, strict=True) if each is None)


def _refuse_unmatched(runs: Sequence, found: Sequence, what: str) -> None:
    if lacking := _lacking(runs, found):
        raise ValueError(
            f"No file of {what} matches {lacking}. Its sub, ses, task and run must be those of "
            "the run's name."
        )


def _from_timing_files(
    runs: Sequence, timings: Mapping[Hashable, _Given], tr: float, encoding: str | None
) -> tuple[list[pd.DataFrame], list[list]]:
    """Return each run's events, and the files that they are from."""
    files = {}
    for label, given in timings.items():
        own: list = [item for pattern in given.in_order(runs) for item in pattern]
        if given.matches_names_of(runs) and all("run" in identity(file) for file in own):
            own = [bids.best_match(run, given.near(run), f"timing of {label!r}") for run in runs]
            _refuse_unmatched(runs, own, f"the timing of {label!r}")
        elif len(own) >= len(runs):
            own = [own[k] for k in _paired(runs, own, f"timing files of {label!r}", "")]
        else:
            _check_order(runs, f"The timing file of {label!r}")
        files[label] = own
    sources = [[own[i % len(own)] for own in files.values()] for i in range(len(runs))]
    return read_timing(files, tr, encoding, len(runs)), sources


def _confounds_of(
    runs: Sequence,
    sizes: Sequence[int],
    given: _Given,
    finder: Finder,
    columns: Sequence[str] | None,
    encoding: str | None,
) -> list[list[tuple[Any, Any]]]:
    """Return the sources of each run's confounds, each with its table."""

    def read(source: Any) -> tuple[Any, Any]:
        options: dict = {"columns": columns, "encoding": encoding}
        return source, read_confounds(source, **options) if is_path(source) else source

    if given.is_off:
        return [[] for _ in runs]
    if not given.patterns:
        files = [_confounds_beside(run, finder) for run in runs]
        if None in files and (columns is not None or any(files)):
            raise ValueError(
                f"No confounds were found for run {_lacking(runs, files)}. Give their files."
            )
        return [[read(file)] if file else [] for file in files]
    if given.folder:
        files = [_search(r, given.folder, FMRIPREP_CONFOUNDS, "confounds", finder) for r in runs]
        _refuse_unmatched(runs, files, "confounds")
        return [[read(file)] for file in files]
    if given.matches_names_of(runs):
        named = [_of_each_kind(run, given.near(run)) for run in runs]
        _refuse_unmatched(runs, [own or None for own in named], "confounds")
        # One file that fits several runs holds them one after the other.
        if len(runs) == 1 or len({tuple(own) for own in named}) > 1:
            return [list(map(read, own)) for own in named]
        return _dealt([list(map(read, named[0]))], runs, sizes)
    return _dealt([list(map(read, pattern)) for pattern in given.in_order(runs)], runs, sizes)


def _confounds_beside(run: Any, finder: Finder) -> Path | None:
    files = finder.named(run, [run.parent], FMRIPREP_CONFOUNDS) if bids.entities(run) else []
    return bids.best_match(run, files, "confounds")


def _of_each_kind(run: Any, files: list[Path]) -> list[Path]:
    """Choose a run's file among those of each suffix, such as motion.1D and censor.1D."""
    kinds = defaultdict(list)
    for file in files:
        kinds[bids.suffix(file)].append(file)
    return [best for own in kinds.values() if (best := bids.best_match(run, own, "confounds"))]


def _dealt(patterns: list[list[tuple]], runs: Sequence, sizes: Sequence[int]) -> list[list[tuple]]:
    """Deal tables out to the runs. One with the scans of all runs, as AFNI's, is cut."""
    count, starts, sets = len(sizes), np.cumsum([0, *sizes]), []
    rest: dict[bool, list] = defaultdict(list)
    whole: list[list] = []
    for pattern in patterns:
        loose: dict[bool, list] = defaultdict(list)
        for source, table in pattern:
            if is_path(source) and len(table) == starts[-1]:
                _check_order(runs, str(source))
                sets.append([(source, table[starts[i] : starts[i + 1]]) for i in range(count)])
            else:
                loose[is_path(source) and list(table) == [CENSOR]].append((source, table))
        for kind, own in loose.items():
            if len(own) >= count:
                whole.append(own)
            else:
                rest[kind] += own
    remedy = (
        f"Give one per run, named after it, or one with the {starts[-1]} scans of all runs. Give "
        "several kinds as a pattern each."
    )
    for own in (*whole, *rest.values()):
        names = [source for source, _ in own]
        sets.append([own[k] for k in _paired(runs, names, "tables of confounds", remedy)])
    return [[each for each in own if each[1] is not None] for own in zip(*sets, strict=True)]


def _names(runs: Sequence) -> list[Hashable]:
    labels = [identity(run).get("run") or (is_path(run) and identify(run.name).run) for run in runs]
    if len(set(labels)) == len(runs) and all(str(label).isdigit() for label in labels):
        return [int(str(label)) for label in labels]
    return list(range(1, len(runs) + 1))


def _timing(
    run: Any, finder: Finder, tr: float | None, slice_time_ref: float | None
) -> tuple[int, dict[str, Any]]:
    """Return the number of scans, and when they were taken."""
    image, known, timing = open_image(run, "a run"), _checked(finder.sidecar(run), run), {}
    stated = known.get("RepetitionTime")
    if "VolumeTiming" in known:
        timing["scan_times"] = times = np.array(known["VolumeTiming"], dtype=float)
        lasts = known.get("FrameAcquisitionDuration", known.get("AcquisitionDuration"))
        tr = tr or lasts or float(np.diff(times).min())
    elif tr is None:
        tr = _header_tr(image) if stated is None else _against_header(stated, image)
    elif stated is not None and isinstance(tr, Real) and abs(tr - stated) > 1e-3:
        warn_once(f"tr is {tr:g} s, but the JSON file of a run says {stated:g} s. {tr:g} is used.")
    if slice_time_ref is None and isinstance(tr, Real) and float(tr) > 0:
        # Older versions of fMRIPrep say only that they corrected, which was to the middle slice.
        middle = (tr - known.get("DelayTime", 0)) / 2 if known.get("SliceTimingCorrected") else 0.0
        slice_time_ref = known.get("StartTime", middle) / tr
    return image.n_maps, timing | {"tr": tr, "slice_time_ref": slice_time_ref or 0.0}


def _checked(sidecar: dict[str, Any], run: Any) -> dict[str, Any]:
    """Refuse times that are not numbers. Those that are n/a count as not given."""
    known = {key: value for key, value in sidecar.items() if value not in (None, "n/a")}
    for key in known.keys() & {*bids.ACQUISITION, "StartTime"}:
        value, several = known[key], key == "VolumeTiming"
        values = value if several and isinstance(value, list) else [value]
        if not (all(isinstance(each, Real) for each in values) and (len(values) > 1) == several):
            raise ValueError(
                f"The JSON file of {run} gives {key} as {value!r:.60}. Write seconds as "
                f"{'a list with a number per scan' if several else 'a number'}, without quotes."
            )
    if {"RepetitionTime", "VolumeTiming"} <= known.keys():
        raise ValueError(
            f"The JSON file of {run} gives both RepetitionTime and VolumeTiming, which BIDS does "
            "not allow. Remove the one that is wrong."
        )
    return known


def _header_step(image: Volume) -> tuple[float, float | None]:
    """Return the step between scans in a header, and the seconds of its unit if it names one."""
    header: Any = getattr(image.image, "header", None)
    if image.kind == "CIFTI":
        return float(getattr(header.get_axis(0), "step", 0.0)), 1.0
    if hasattr(header, "get_xyzt_units") and image.n_maps > 1:
        return float(header.get_zooms()[3]), _SECONDS.get(header.get_xyzt_units()[1])
    return 0.0, None


def _header_tr(image: Volume) -> float:
    step, unit = _header_step(image)
    # Many tools write 1 when they do not know.
    if not (tr := step * (unit or 0)) > 0 or tr == 1:
        raise ValueError(
            f"The repetition time of {image.name} is not known: no JSON file gives it, and its "
            "header has none, or the placeholder 1. Give tr in seconds (--tr on the command line)."
        )
    return round(tr, 6)


def _against_header(stated: float, image: Volume) -> float:
    """Warn if the header has another TR. Writers often get only its unit wrong."""
    step, unit = _header_step(image)
    if step not in (0, 1) and not np.isclose(stated, step * np.array([1, 1e-3, 1e-6]), 1e-3).any():
        warn_once(
            f"The JSON file of a run gives a repetition time of {stated:g} s, and the header of "
            f"its image {step * (unit or 1):g} s. {stated:g} is used. Correct the wrong one, or "
            "give tr (--tr on the command line)."
        )
    return stated
