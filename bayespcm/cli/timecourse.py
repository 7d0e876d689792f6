"""The library calls behind `compare` for epochs, and its report."""

import re
from collections import Counter
from collections.abc import Iterator
from itertools import compress
from pathlib import Path
from textwrap import fill
from typing import Any

import numpy as np
import pandas as pd

import bayespcm as bp
from bayespcm.cli.conclusions import JUDGED, LABELS, NUMBERS, Finding, People, conclusions_of
from bayespcm.cli.estimates import check_ignored
from bayespcm.cli.models import Hypotheses
from bayespcm.cli.options import CompareOptions
from bayespcm.cli.output import CONCLUSIONS, ONSETS, Outcome, cells, checkpoint_in, drawn
from bayespcm.cli.overview import Entry, announce, entry_of_dataset
from bayespcm.cli.sources import RAW_OPTIONS, described, names_of, paths, refuse_unused
from bayespcm.data.checks import check_unique
from bayespcm.data.epochs import Epochs, from_mne, study_of
from bayespcm.data.labels import positions
from bayespcm.data.study import Study
from bayespcm.io.bids import entities
from bayespcm.io.datasets import columns_of
from bayespcm.io.epoch_files import ENDING, is_epochs_file, joined, read_epochs_file
from bayespcm.io.parts import by_subject
from bayespcm.item.events import CONDITION
from bayespcm.populations.timecourse import Timecourse
from bayespcm.populations.verdicts import remark
from bayespcm.support.messages import listed
from bayespcm.support.workers import with_progress

_ONLY_REGIONS = ("family", "labels", "mask", "atlas", "region_names", "resample")


def are_epochs(given: CompareOptions) -> bool:
    """Say whether the data are files of EEG or MEG."""
    return any(map(is_epochs_file, paths(given.data)))


def read_epochs(given: CompareOptions) -> tuple[list[Epochs], Study, dict[str, Any], dict]:
    """Return each subject's epochs, their designs, what was read, and any covariates."""
    changed = {"score": given.score != "evidence", "noise_model": given.noise_model != "auto"}
    changed["posterior"] = given.posterior not in (None, "none")
    changed["over"] = given.over != "subjects"
    others = (*_ONLY_REGIONS, *RAW_OPTIONS, "normalise", "scans")
    refuse_unused(given, others, "data without a time axis", **changed)
    # MNE follows a file's later parts from its first.
    files = [
        f
        for f in paths(given.data)
        if not re.fullmatch(r"0*([2-9]|[1-9]\d+)", entities(f).get("split", ""))
    ]
    check_unique([str(file.resolve()) for file in files], "data files")
    if other := [f.name for f in files if not (ENDING.search(f.name) and is_epochs_file(f))]:
        raise ValueError(
            f"{listed(other)} is not named as MNE's epochs are. Give files that end in -epo.fif or "
            "-tfr.h5, or the epochs of EEGLAB or FieldTrip, and no other data."
        )
    subjects = by_subject(files)
    names = names_of([path.with_name(ENDING.sub(".fif", path.name)) for path in subjects])
    found = [
        _read(*each, given)
        for each in with_progress(list(zip(subjects.values(), names, strict=True)), "Subjects")
    ]
    entries = [entry for _, entry, _ in found]
    check_ignored(entries, given)
    epochs, study = study_of([each for each, *_ in found])
    description = described(files)
    if given.condition == CONDITION and any(file.suffix.lower() == ".mat" for file in files):
        description += ", with the first column of trialinfo as the conditions"
    runs = zip(names, subjects.values(), strict=True)
    pairs = [(name, *own) for name, own in runs if len(own) > 1]
    tables = {name: pd.concat(own) for name, (*_, own) in zip(names, found, strict=True) if own}
    return epochs, study, announce(description, entries, (), pairs), tables


def _read(files: list[Path], name: str, given: CompareOptions) -> tuple[Epochs, Entry, list]:
    recordings, covariates, owner = [], [], f"Subject {name!r}"
    bads: dict[str, None] = {}
    ignored: Counter = Counter()
    for file in files:
        own = read_epochs_file(file)
        column: str | None = given.condition
        if column == CONDITION and (own.metadata is None or column not in own.metadata):
            column = None
        found = from_mne(own, column, None, None, owner)
        gone = np.array([x is not None for x in positions(found.condition, given.ignore or [])])
        ignored.update(compress(found.condition, gone))
        if gone.any():
            found = from_mne(own[np.flatnonzero(~gone)], column, None, None, owner)
        recordings.append(found)
        if names := given.trial_covariate:
            covariates.append(columns_of(own.metadata, names, f"The metadata of {file}")[~gone])
        bads |= dict.fromkeys(own.info["bads"])
    epochs = joined(recordings, files, name)
    dropped = [f"the condition {label} ({count}), as asked" for label, count in ignored.items()]
    dropped += [f"the bad channels {', '.join(bads)}"] * bool(bads)
    sensors = [{sensor for sensor, _ in own.channels} for own in recordings]
    if absent := sorted(set.union(*sensors) - set.intersection(*sensors) - set(bads)):
        dropped.append(f"the channels {', '.join(absent)}, which some run lacks")
    entry = entry_of_dataset(epochs._design, name)
    return (
        epochs,
        entry._replace(channels=len(epochs.channels), dropped=dropped, ignored=tuple(ignored)),
        covariates,
    )


def over_time(
    epochs: list[Epochs],
    study: Study,
    read: dict,
    hypotheses: Hypotheses,
    people: People,
    given: CompareOptions,
) -> Outcome:
    """Infer the time course of every model and component."""
    checkpoint = checkpoint_in(given.out)
    settings = {key: getattr(given, key) for key in ("window", "run_effect", "seed")}
    settings["shrinkage"] = "auto" if given.prewhiten else None
    models = hypotheses.with_references()
    found = bp.timecourse(
        epochs,
        models,
        **people.of(study),
        **settings,
        n_jobs=given.jobs,
        checkpoint=checkpoint,
    )
    stated, model = list(_findings(found, hypotheses.joint)), hypotheses.joint
    figures = {
        show: drawn(bp.plot.timecourse, found, show=show, model=own, size=(8, 3.8))
        for show, own in [("weight", model), ("log_bf", model), ("share", None)]
        if show != "share" or found.explained["mean"].notna().any()
    }
    page = {
        "source": read["lines"]["Data"],
        "count": len(epochs),
        "findings": stated,
        "found": found,
        "figures": figures,
        "onsets": cells(found.onsets, ".4g"),
        "settings": settings,
        "in_folds": any(len(each.runs) > 1 and not each._given_runs.any() for each in epochs),
        "types": list(epochs[0].scales),
    }
    lines = (
        fill(" ".join(each), 100, initial_indent="- ", subsequent_indent="  ") for each in stated
    )
    summary = "\n".join([str(found), "", "Conclusions", *lines])
    tables = {CONCLUSIONS: _conclusions(found), ONSETS: found.onsets}
    results = {"timecourse": found, "settings": settings}
    return Outcome(read, summary, "timecourse.html", page, results, tables, {}, checkpoint)


def _findings(found: Timecourse, model: str) -> Iterator[Finding]:
    """State when there is signal, each component of the model of all matrices, and each effect."""
    times, onsets = found.times, dict(found.onsets.iterrows())
    for start in range(0, len(found.verdicts), len(times)):
        course = found.verdicts.iloc[start : start + len(times)]
        (question, own, component, predictor, _), log_bf = (
            course.index[0],
            course["log_bf"].to_numpy(),
        )
        if (question != "signal" and own != model) or np.isnan(log_bf).all():
            continue
        what = {"signal": "Signal", "component": f"The component {component}"}.get(
            question, f"An effect of {predictor} on {component}"
        )
        best, present = np.nanargmax(log_bf), (course["verdict"] == "present").to_numpy()
        peak = f"Its largest log Bayes factor is {log_bf[best]:.1f}, at {times[best]:.3g} s."
        limit = remark(course["reason"].iloc[present.argmax() if present.any() else best])
        peak = f"{peak} {limit}".strip()
        if not len(shown := times[present]):
            yield Finding(f"{what} is not shown at any time.", peak)
            continue
        head = (
            f"{what} is present at {len(shown)} of {len(times)} times, first at {shown[0]:.3g} s."
        )
        if question != "effect":
            onset, lower, upper, _ = onsets[(own, component) if own else ("", "signal")]
            first = f"{lower:.3g}" if np.isfinite(lower) else "before the first time"
            peak = f"Its onset is at {onset:.3g} s (95% interval {first} to {upper:.3g}). {peak}"
        yield Finding(head, peak)


def _conclusions(found: Timecourse) -> pd.DataFrame:
    """Return the rows of a region's conclusions for each time, with their corrected p."""
    table = conclusions_of(found)
    table.loc[table["verdict"].notna(), "p_fwe"] = found.corrected["p_fwe"].to_numpy()
    return table.set_index([*LABELS, "time"])[[*NUMBERS, "p_fwe", *JUDGED]]
