"""From the files of raw runs to trial estimates."""

from collections.abc import Hashable, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

from bayespcm.brain.images import as_sources, open_image
from bayespcm.brain.regions import Regions
from bayespcm.io.bids import companions, entities, expand, sidecar
from bayespcm.io.frames import read_confounds, read_events
from bayespcm.item.estimation import estimate_trials
from bayespcm.item.trials import Trials
from bayespcm.messages import listed, warn
from bayespcm.progress import with_progress

_SECONDS = {"sec": 1.0, "msec": 1e-3}


def read_runs(
    bold: Any,
    *,
    mask: Any = None,
    atlas: Any = None,
    events: Any = None,
    confounds: Any = None,
    confound_columns: Sequence[str] | None = None,
    tr: float | None = None,
    slice_time_ref: float | None = None,
    **options: Any,
) -> list[Trials]:
    """Estimate the trials of one subject's runs, one run in memory at a time.

    Parameters
    ----------
    bold : image, path or pattern, or a sequence of them
        A time series per run: NIfTI, dense CIFTI or GIFTI.
    mask, atlas : image or path
        As in `read_regions`. The channels are the locations that they select, in C order.
    events, confounds : optional
        A table or its file per run; a pattern; or a folder to search, such as the raw BIDS
        dataset. Files with BIDS names are matched to runs by name, and others by order. Default:
        ``*events.tsv`` and fMRIPrep's ``*desc-confounds*.tsv`` beside each run. For no confounds,
        pass False.
    confound_columns : sequence of str, optional
        The ``columns`` of `read_confounds`.
    tr : float, optional
        In seconds. Default: ``RepetitionTime`` in the run's JSON file, or else its header.
    slice_time_ref : float, optional
        Default: from ``StartTime`` in that file, as fMRIPrep writes it, or else 0.
    **options
        Passed to `item.estimate_trials`.

    Returns
    -------
    list of item.Trials
        Named by their ``run`` entity, or numbered from 1. ``settings`` records the files, the
        confounds and the timing.
    """
    runs = [
        r for s in as_sources(bold) for r in (expand(s) if isinstance(s, str | PathLike) else [s])
    ]
    if len(subjects := {entities(run).get("sub") for run in runs}) > 1:
        raise ValueError(f"The runs are of the subjects {listed(subjects)}. Read each in turn.")
    regions, tables = Regions.of(mask, atlas), companions(runs, events, "*events.tsv", "events")
    if lacking := [
        str(i) if not entities(r) else str(r)
        for i, (r, t) in enumerate(zip(runs, tables, strict=True), 1)
        if t is None
    ]:
        raise ValueError(
            f"No events were found for run {listed(lacking)}. Give their files or folder."
        )
    nuisance = _confound_sources(runs, confounds, confound_columns)
    names, found = _names(runs), []
    for i in with_progress(range(len(runs)), "Runs"):
        timing = _timing(runs[i], tr, slice_time_ref)
        table = read_events(tables[i]) if isinstance(tables[i], Path) else tables[i]
        X = nuisance[i]
        X = read_confounds(X, columns=confound_columns) if isinstance(X, Path) else X
        trials = estimate_trials(
            regions.values(runs[i]), table, confounds=X, name=names[i], **timing, **options
        )
        sources = {"bold": runs[i], "events": tables[i], "confounds": nuisance[i]}
        files = {kind: path.name for kind, path in sources.items() if isinstance(path, Path)}
        vars(trials)["settings"] = {**trials.settings, "files": files}
        found.append(trials)
    return found


def _confound_sources(runs: list, confounds: Any, columns: Sequence[str] | None) -> list:
    if confounds is False:
        return [None] * len(runs)
    found = companions(runs, confounds, "*desc-confounds*.tsv", "confounds")
    lacking = [i for i, table in enumerate(found, start=1) if table is None]
    if lacking and (columns is not None or len(lacking) < len(runs)):
        raise ValueError(f"No confounds were found for run {listed(lacking)}. Give their files.")
    return found


def _names(runs: list) -> list[Hashable]:
    labels = [entities(run).get("run", "") for run in runs]
    if len(set(labels)) == len(runs) and all(label.isdigit() for label in labels):
        return [int(label) for label in labels]
    return list(range(1, len(runs) + 1))


def _timing(run: Any, tr: float | None, slice_time_ref: float | None) -> dict[str, Any]:
    known = sidecar(run)
    stated = known.get("RepetitionTime")
    if tr is not None and isinstance(stated, int | float) and abs(tr - stated) > 1e-3:
        warn(f"tr is {tr:g} s, but the JSON file of a run says {stated:g} s. {tr:g} is used.")
    if tr is None:
        tr = _header_tr(run) if stated is None else stated
    if slice_time_ref is None and isinstance(tr, int | float) and tr > 0:
        # Older versions of fMRIPrep say only that they corrected, which was to the middle slice.
        middle = tr / 2 if known.get("SliceTimingCorrected") else 0.0
        slice_time_ref = known.get("StartTime", middle) / tr
    return {"tr": tr, "slice_time_ref": slice_time_ref or 0.0}


def _header_tr(run: Any) -> float:
    image = open_image(run, "a run")
    header, tr = getattr(image.image, "header", None), 0.0
    if image.kind == "CIFTI":
        tr = getattr(header.get_axis(0), "step", 0.0)  # type: ignore[union-attr]
    elif hasattr(header, "get_xyzt_units") and image.n_maps > 1:
        tr = header.get_zooms()[3] * _SECONDS.get(header.get_xyzt_units()[1], 0.0)  # type: ignore[union-attr]
    # Many tools write 1 when they do not know.
    if not tr > 0 or tr == 1:
        raise ValueError(
            f"The repetition time of {image.name} is not known: there is no JSON file beside it, "
            "and its header has none, or the placeholder 1. Give tr in seconds."
        )
    return round(float(tr), 6)
