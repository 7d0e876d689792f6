"""The library calls behind `compare` for MNE's epochs, and its report."""

import re
from collections.abc import Iterator
from pathlib import Path
from textwrap import fill
from typing import Any

import numpy as np
import pandas as pd

import bayespcm as bp
from bayespcm.cli.conclusions import JUDGED, LABELS, NUMBERS, Finding, People, conclusions_of
from bayespcm.cli.estimates import check_ignored
from bayespcm.cli.models import Hypotheses
from bayespcm.cli.output import CONCLUSIONS, ONSETS, Outcome, checkpoint_in
from bayespcm.cli.overview import Entry, announce, entry_of_dataset
from bayespcm.cli.report import cells, drawn
from bayespcm.cli.sources import RAW_OPTIONS, Given, described, names_of, paths, refuse_unused
from bayespcm.comparison.timecourse import Timecourse
from bayespcm.comparison.verdicts import remark
from bayespcm.data.checks import check_unique
from bayespcm.data.epochs import Epochs, study_of
from bayespcm.data.labels import positions
from bayespcm.data.study import Study
from bayespcm.files import existing_file, unreadable_as
from bayespcm.io.bids import entities
from bayespcm.item.events import CONDITION
from bayespcm.messages import ignoring, listed
from bayespcm.progress import with_progress

_FIF, _EPOCHS = r"\.fif(\.gz)?$", r"[-_]epo\.fif(\.gz)?$"
_ONLY_REGIONS = ("family", "labels", "mask", "atlas", "region_names", "resample")


def are_epochs(given: Given) -> bool:
    """Say whether the data are MNE's files."""
    return any(re.search(_FIF, path.name) for path in paths(given["data"]))


def read_epochs(given: Given) -> tuple[list[Epochs], Study, dict[str, Any]]:
    """Return each subject's epochs, their designs, and what was read."""
    changed = {"score": given["score"] != "evidence", "noise_model": given["noise_model"] != "auto"}
    changed["posterior"] = given["posterior"] not in (None, "none")
    others = (*_ONLY_REGIONS, *RAW_OPTIONS, "normalise", "scans", *changed)
    refuse_unused({**given, **changed}, others, "data without a time axis")
    # MNE follows a file's later parts from its first.
    files = [
        f
        for f in paths(given["data"])
        if not re.fullmatch(r"0*([2-9]|[1-9]\d+)", entities(f).get("split", ""))
    ]
    check_unique([str(file.resolve()) for file in files], "data files")
    if other := [file.name for file in files if not re.search(_EPOCHS, file.name)]:
        raise ValueError(
            f"{listed(other)} is not named as MNE's epochs are. Give one file that ends in "
            "-epo.fif for each subject, and no other data."
        )
    names = names_of([file.with_name(re.sub(_EPOCHS, ".fif", file.name)) for file in files])
    found = [
        _read(*each, given)
        for each in with_progress(list(zip(files, names, strict=True)), "Subjects")
    ]
    entries = [entry for _, entry in found]
    check_ignored(entries, given)
    epochs, study = study_of([each for each, _ in found])
    return epochs, study, announce(described(files), entries)


def _read(file: Path, name: str, given: Given) -> tuple[Epochs, Entry]:
    try:
        import mne
    except ImportError:
        raise ValueError(f"Reading {file} takes MNE. Install it with: pip install mne") from None
    path, column = existing_file(file), given["condition"]
    with unreadable_as(file, "MNE's epochs"), ignoring(DeprecationWarning):
        own = mne.read_epochs(path, verbose="error")
    if column == CONDITION and (own.metadata is None or column not in own.metadata):
        column = None
    events = {code: label for label, code in own.event_id.items()}
    has_column = column is not None and own.metadata is not None and column in own.metadata
    labels = own.metadata[column].tolist() if has_column else [events[k] for k in own.events[:, 2]]
    gone = [at is not None for at in positions(labels, given["ignore"] or [])]
    ignored = pd.Series(labels)[gone].value_counts()
    dropped = [f"the condition {label} ({count}), as asked" for label, count in ignored.items()]
    dropped += [f"the bad channels {', '.join(own.info['bads'])}"] * bool(own.info["bads"])
    epochs = Epochs(own.drop(np.flatnonzero(gone), verbose="error"), condition=column, name=name)
    entry = entry_of_dataset(epochs._design, name)
    return epochs, entry._replace(
        channels=len(epochs.channels), dropped=dropped, ignored=tuple(ignored.index)
    )


def over_time(
    epochs: list[Epochs],
    study: Study,
    read: dict,
    hypotheses: Hypotheses,
    people: People,
    given: Given,
) -> Outcome:
    """Infer the time course of every model and component."""
    checkpoint = checkpoint_in(Path(given["out"]))
    settings = {key: given[key] for key in ("window", "run_effect", "seed")}
    settings["shrinkage"] = "auto" if given["prewhiten"] else None
    predictors, person = (each.loc[study.index] for each in people)
    models = hypotheses.with_references(study.conditions)
    found = bp.timecourse(
        epochs,
        models,
        predictors=predictors,
        person=person,
        **settings,
        n_jobs=given["jobs"],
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
