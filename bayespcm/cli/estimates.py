"""One subject's voxels, read from raw runs, a first-level model or labelled images."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayespcm.brain.regions import Regions
from bayespcm.cli.options import Reading
from bayespcm.cli.output import say
from bayespcm.cli.overview import Entry, entry_of_dataset, entry_of_trials
from bayespcm.cli.sources import Subject
from bayespcm.data.dataset import Dataset
from bayespcm.data.labels import positions
from bayespcm.io.datasets import columns_of
from bayespcm.io.regions import analysed_by, open_regions, prewhitened, split
from bayespcm.io.runs import estimate_runs
from bayespcm.item.events import UNLABELLED, labels_of
from bayespcm.item.trials import Trials, to_dataset, trial_table
from bayespcm.support.messages import listed
from bayespcm.support.workers import with_progress

# All subjects are read before any is analysed. Beyond this many bytes they are read again later.
_MOST_KEPT = 2**30


class VoxelEstimates(NamedTuple):
    """The estimates at all the locations of a mask or atlas."""

    subject: Subject
    regions: Regions
    runs: list[Trials]  # of raw runs or a first-level model
    labelled: Dataset | None = None  # of other images

    @classmethod
    def of(cls, subject: Subject, given: Reading, default: str) -> "VoxelEstimates":
        """Read a subject. Raw runs are estimated by the `default` method, unless one is given."""
        if subject.model is not None and not subject.model.has_grid:
            _check_placed(subject, given)
        regions = open_regions(
            subject.mask,
            subject.atlas,
            names=given.region_names,
            onto=subject.files if given.resample else None,
            encoding=given.encoding,
        )
        residuals = given.prewhiten
        if subject.labels is not None:
            design = {key: subject.labels[key] for key in ("condition", "run")}
            return cls(
                subject, regions, [], regions.dataset(subject.files, name=subject.name, **design)
            )
        if (model := subject.model) is None:
            runs = estimate_runs(
                subject.runs,
                regions,
                condition=given.condition,
                modulators=given.modulator or (),
                method=given.estimates or default,
                residuals=residuals,
                hrf=given.hrf or "spm",
            )
        else:
            regions, scans = analysed_by(regions, model), given.scans
            residuals = residuals and (scans is not None or model.has_scans())
            runs = model.trials(
                regions, normalise=given.normalise, residuals=residuals, scans=scans
            )
            if given.prewhiten and not residuals and model.software == "SPM":
                say(
                    f"The scans of {model.path} were not found, so the noise is estimated from the "
                    "betas. Name their folder as --scans to use their residuals."
                )
        return cls(subject, regions, [_without(run, given.ignore or []) for run in runs])

    def dataset(self) -> Dataset:
        """Return all locations as one dataset."""
        if self.labelled is not None:
            return self.labelled
        # How much trials vary shows only if the covariance of their estimates is known.
        variance = "reml" if self.runs[0].method == "lsa" and self.subject.is_raw else "none"
        return to_dataset(self.runs, trial_variance=variance, name=self.subject.name)

    def by_region(self, prewhiten: bool) -> dict[Hashable, Dataset]:
        """Return a dataset for each region of the atlas, or one called "mask"."""
        found = split(self.dataset(), self.regions)
        if prewhiten:
            try:
                found = prewhitened(found, self.regions, self.labelled or self.runs, "auto")
            except ValueError as error:
                if self.subject.model is None or self.subject.model.software != "SPM":
                    raise
                raise ValueError(
                    f"{error} For an SPM model, name the folder of its scans as --scans, or "
                    "replace --prewhiten by --normalise, which needs only ResMS."
                ) from None
        return found if self.subject.atlas else {"mask": next(iter(found.values()))}

    def covariates(self, names: Sequence[str]) -> pd.DataFrame:
        """Return some columns of the events, with a row for each of the dataset's."""
        if self.subject.labels is not None:
            return columns_of(self.subject.labels, names, f"The labels of {self.subject.name}")
        if not self.subject.is_raw or self.runs[0].method == "condition":
            raise ValueError(
                "--trial-covariate needs a value for each trial. Give images of the trials with "
                "--labels, or raw runs without --estimates condition."
            )
        events, kept = trial_table(self.runs)
        return columns_of(events, names, f"The events of {self.subject.name}")[kept]

    def entry(self) -> Entry:
        """Say what has been read."""
        if self.labelled is None:
            entry = entry_of_trials(self.subject.name, self.runs)
        else:
            entry = entry_of_dataset(self.labelled, self.subject.name)
        return entry._replace(regions=tuple(self.regions.members) if self.subject.atlas else ())

    def first_level(self) -> dict[str, Any] | None:
        """Return what the methods paragraph says of the first-level model."""
        if not self.runs:
            return None
        first, files = self.runs[0], [run.settings["files"] for run in self.runs]
        censors = any(run.settings.get("censored") for run in self.runs)
        return {
            **first.settings,
            "method": first.method,
            "files": files,
            "censors": censors,
            "has_residuals": first.residuals is not None,
        }


def read_each(
    subjects: Sequence[Subject], given: Reading, default: str
) -> tuple[list[Entry], Iterator[VoxelEstimates]]:
    """Read all subjects, and return what they hold and a way through their estimates."""
    entries, size = [], 0
    kept: dict[int, VoxelEstimates] = {}
    for s, subject in enumerate(with_progress(subjects, "Subjects")):
        found = VoxelEstimates.of(subject, given, default)
        entries.append(found.entry())
        arrays = [x for run in found.runs for x in (run.patterns, run.residuals) if x is not None]
        size += found.labelled.Y.nbytes if found.labelled else sum(x.nbytes for x in arrays)
        if not kept or size <= _MOST_KEPT:
            kept[s] = found
    check_ignored(entries, given)
    return entries, (
        kept.pop(s) if s in kept else VoxelEstimates.of(subject, given, default)
        for s, subject in enumerate(subjects)
    )


def check_ignored(entries: Sequence[Entry], given: Reading) -> None:
    """Refuse to ignore a condition that no subject has."""
    ignored = [label for entry in entries for label in entry.ignored]
    asked = given.ignore or []
    if unknown := [a for a, at in zip(asked, positions(asked, ignored), strict=True) if at is None]:
        known = dict.fromkeys(label for entry in entries for label in entry.counts)
        raise ValueError(f"--ignore names {listed(unknown)}; the conditions are {listed(known)}.")


def _check_placed(subject: Subject, given: Reading) -> None:
    """Refuse what needs to know where the voxels lie, for estimates that do not say."""
    in_volume = given.radius > 0 and not given.surface
    if given.resample or (in_volume and not given.mask):
        raise ValueError(
            f"The estimates of {subject.name} do not say where their voxels lie. Give a --mask on "
            "the grid of the runs that they were estimated from, and leave out --resample."
        )


def _without(run: Trials, ignored: list[str]) -> Trials:
    """Drop the estimates of some conditions. They stay in the model, so the rest is unchanged."""
    if not ignored:
        return run
    labels = labels_of(run.events, run.condition, f"Run {run.name!r}")
    gone = {x for x, at in zip(labels, positions(labels, ignored), strict=True) if at is not None}
    kept = np.array([label not in gone for label in labels])
    if not (kept & [label != UNLABELLED for label in labels]).any():
        raise ValueError(f"--ignore leaves run {run.name!r} no condition. Leave out that run too.")
    return replace(
        run,
        patterns=run.patterns[kept],
        U=run.U[np.ix_(kept, kept)],
        events=run.events[kept],
        onsets=None if run.onsets is None else run.onsets[kept],
        T=run.T.loc[kept, [column not in gone for column in run.T]],
        settings={**run.settings, "ignored": tuple(gone)},
    )
