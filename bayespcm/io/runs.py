"""From the files of raw runs to trial estimates."""

import re
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from bayespcm.brain.images import as_sources, stem
from bayespcm.brain.regions import Regions
from bayespcm.data.checks import refuse_copies, sketch
from bayespcm.io.bids import all_of, identity, is_path, selected, spelled, subjects_of
from bayespcm.io.fmriprep import runs_in
from bayespcm.io.run_files import Run, find_runs
from bayespcm.item.design import Hrf, Response, Schedule
from bayespcm.item.estimation import estimate_trials
from bayespcm.item.events import CONDITION
from bayespcm.item.marginal import sampled
from bayespcm.item.response_fit import check_timing as check_responses
from bayespcm.item.response_fit import response_of
from bayespcm.item.trials import Trials
from bayespcm.support.messages import collected_warnings, listed, warn
from bayespcm.support.workers import with_progress

# So many voxels are compared between runs. Separate runs stay well below this correlation.
_COMPARED, _SHARED_NOISE = 200, 0.25
_TIMING = ("tr", "drift", "high_pass", "slice_time_ref", "scan_times")
# The check of the timing costs the cube of a run's scans.
_MOST_CHECKED_SCANS = 3000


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
    resample: bool = False,
    select: Mapping[str, Any] | None = None,
    duration: Any = None,
    encoding: str | None = None,
    hrf: Hrf = "spm",
    check_timing: bool = True,
    **options: Any,
) -> list[Trials]:
    """Estimate the trials of one subject's runs, one run in memory at a time.

    Parameters
    ----------
    bold : image, path or pattern, or a sequence of them
        A time series per run: NIfTI, dense CIFTI or GIFTI. Or a BIDS folder, whose fMRIPrep
        derivatives are then read. Several versions of one run are an error.
    mask, atlas : image or path
        The locations to read: those in the mask, in any region of the atlas, or in both. They
        become the channels, in C order.
    events : optional
        A table or its file per run; a pattern; or a folder to search, such as the raw BIDS dataset.
        Files go to the runs whose names they share, and tables in memory by order. Or a dict of FSL
        or AFNI timing files by condition. Default: the ``*events.tsv`` that BIDS gives each run,
        beside or above it or in its raw dataset.
    confounds : optional
        The confounds, given in the same ways as `events`. There may be several kinds, such as
        motion and censor files, and a file may hold all runs one after the other, as AFNI's do.
        Default: fMRIPrep's table beside each run. For no confounds, pass False.
    confound_columns : sequence of str, optional
        The confounds to take; ``*`` matches any text. Default: of fMRIPrep's table the motion
        parameters and non-steady-state outliers, and of any other all columns.
    tr : float, optional
        The repetition time in seconds. Default: ``RepetitionTime`` in the JSON files that apply to
        the run, or else its header. ``VolumeTiming`` gives the times of scans that are not evenly
        spaced.
    slice_time_ref : float, optional
        Where in the TR the reference slice was taken, from 0 to 1. Default: from ``StartTime`` in
        the JSON files, as fMRIPrep writes it, or else 0.
    resample : bool
        Bring a mask or atlas on another grid of voxels onto that of the runs.
    select : dict, optional
        The runs to keep, by the entities in their names: ``{"sub": "01", "space": "T1w"}``. A
        value may be a list, or None for a name that lacks the entity.
    duration : float, or dict of condition to float, optional
        Seconds for the events that have no duration.
    encoding : str, optional
        The encoding of text files that are neither UTF-8 nor UTF-16, such as "cp1251".
    hrf : "spm", "glover", "fit", Response or function
        The haemodynamic response. "fit" reads the runs twice, and fits one response to the voxels
        of the whole mask or atlas, as `item.fit_response` does. ``settings["response"]`` holds it.
    check_timing : bool
        Warn if a response that was not fitted would suit the data clearly better at another time.
    **options
        Further options of `item.estimate_trials`, such as ``hrf``.

    Returns
    -------
    list of item.Trials
        Named by their ``run`` entity, or numbered from 1. ``settings`` records the files, the
        confounds and the timing.

    Examples
    --------
    >>> import nibabel as nib
    >>> import numpy as np
    >>> import pandas as pd
    >>> import bayespcm as bp
    >>> events = pd.DataFrame({"onset": range(0, 160, 8), "duration": 1, "trial_type": [1, 2] * 10})
    >>> bold = nib.Nifti1Image(np.random.default_rng(0).normal(100, size=(3, 3, 3, 90)), np.eye(4))
    >>> mask = nib.Nifti1Image(np.ones((3, 3, 3)), np.eye(4))
    >>> bp.io.read_runs([bold], mask=mask, events=[events], tr=2)
    [<Trials of run 1 (lsa): 20 estimates, 27 channels; T holds 1, 2>]
    """
    sources, raw = all_of(as_sources(bold)), None
    if all(is_path(source) and source.is_dir() for source in sources):
        sources, raw, *_ = runs_in(sources, select, has_events=events is not None)
    else:
        sources = selected(sources, select)
    if len(subjects := sorted({subject or "none" for subject in subjects_of(sources)})) > 1:
        raise ValueError(
            f"The runs are of the subjects {listed(subjects)}. Read each in turn, as with "
            f"select={{'sub': {subjects[0]!r}}}."
        )
    regions = Regions.of(mask, atlas, onto=sources if resample else None)
    (runs,) = find_runs(
        [sources],
        events=events,
        confounds=confounds,
        confound_columns=confound_columns,
        tr=tr,
        slice_time_ref=slice_time_ref,
        duration=duration,
        condition=options.get("condition", CONDITION),
        encoding=encoding,
        raw=raw,
    )
    return estimate_runs(runs, regions, hrf=hrf, check_timing=check_timing, **options)


def estimate_runs(
    runs: Sequence[Run],
    regions: Regions,
    *,
    hrf: Hrf = "spm",
    check_timing: bool = True,
    **options: Any,
) -> list[Trials]:
    """Read the voxels of each run in turn, and estimate its trials."""
    found, samples, fitted, sketches = [], [], {}, []
    earlier: dict[tuple, list] = defaultdict(list)
    if isinstance(hrf, str) and hrf == "fit":
        with collected_warnings():  # the second reading gives the same ones
            each = [_sample(r, regions.values(r.bold), options) for r in with_progress(runs, "HRF")]
        hrf = fitted["response"] = _naming(runs, response_of, *zip(*each, strict=True))
    for run in with_progress(runs, "Runs"):
        Y = regions.values(run.bold)
        sketches.append((run.bold if is_path(run.bold) else run.name, sketch(Y)))
        if is_path(run.bold):
            _check_separate(run.bold, Y, earlier[spelled(identity(run.bold)), len(Y)])
        trials = estimate_trials(
            Y, run.events, confounds=run.confounds, hrf=hrf, name=run.name, **run.timing | options
        )
        record = {"files": run.files, "grid": regions.grid}
        vars(trials)["settings"] = {**trials.settings, **record, **fitted}
        found.append(trials)
        if check_timing and not isinstance(hrf, Response) and len(Y) <= _MOST_CHECKED_SCANS:
            samples.append(_sample(run, Y, options))
    # Estimates that are all the same can still be looked at. Every analysis refuses them.
    if len(runs) < 3 or any(not np.array_equal(x.patterns, found[0].patterns) for x in found):
        refuse_copies(sketches, "runs")
    if samples:
        _naming(runs, check_responses, *zip(*samples, strict=True), hrf)
    return found


def _sample(run: Run, Y: np.ndarray, options: dict[str, Any]) -> tuple[Schedule, np.ndarray]:
    """Keep what the fit of a response needs of one run: its timing, and some of its voxels."""
    timing = {key: value for key, value in (run.timing | options).items() if key in _TIMING}
    with collected_warnings():  # `estimate_trials` gives the same ones
        schedule = Schedule.of(run.events, len(Y), confounds=run.confounds, name=run.name, **timing)
    (some,) = sampled([Y], np.ones(Y.shape[1], dtype=bool))
    return schedule, some.astype(float)


def _naming(runs: Sequence[Run], job: Callable, *arguments: Any) -> Any:
    """Let the warnings of a job say whose runs they concern."""
    with collected_warnings() as caught:
        result = job(*arguments)
    first, others = runs[0].bold, " and the other runs" * (len(runs) > 1)
    for message, category in caught:
        warn(f"{first.name}{others}: {message}" if is_path(first) else message, category)
    return result


def _check_separate(path: Path, Y: np.ndarray, earlier: list[tuple[Path, np.ndarray]]) -> None:
    """Find versions of a run that no entity tells apart, as SPM's ``s`` and ``w`` make them.

    If the names are alike, the noise decides: second differences in time leave little else.
    """
    noise = np.diff(Y[:, :: -(-Y.shape[1] // _COMPARED)], 2, axis=0)
    noise /= np.linalg.norm(noise, axis=0) + np.finfo(float).tiny
    noise /= np.linalg.norm(noise) or 1
    numbered = "run" in identity(path)
    for other, theirs in earlier:
        short, long = sorted((stem(path), stem(other)), key=len)
        alike = numbered or re.search(rf"{re.escape(short)}(?!\d)", long)
        if alike and noise.size > 1000 and (r := np.vdot(noise, theirs)) > _SHARED_NOISE:
            message = (
                f"{other} and {path} seem to be two versions of one run: their noise correlates at "
                f"{r:.2f}. As separate runs they make noise look like signal. Give only one."
            )
            if numbered:
                raise ValueError(message)
            warn(message)
    earlier.append((path, noise))
