"""From the files on the command line to each subject's images or trial estimates."""

from collections import defaultdict
from collections.abc import Hashable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayespcm.brain.images import is_image_file, open_image, stem
from bayespcm.brain.regions import Regions, residuals_in
from bayespcm.data.checks import check_unique
from bayespcm.data.dataset import Dataset
from bayespcm.data.prewhitening import prewhiten
from bayespcm.io.bids import entities, expand
from bayespcm.io.descriptions import SESSION
from bayespcm.io.header import key as heading
from bayespcm.io.labels import is_beta, labels_of, read_labels, spm_labels
from bayespcm.io.regions import split
from bayespcm.io.runs import read_runs
from bayespcm.item.dataset import to_dataset
from bayespcm.item.trials import Trials
from bayespcm.messages import listed

Given = Mapping[str, Any]

RAW_OPTIONS = ("events", "confounds", "confound_column", "tr", "slice_time_ref", "estimates")


class Subject(NamedTuple):
    """One subject's files, not yet read."""

    name: Hashable
    files: list[Path]
    labels: pd.DataFrame | None  # None for raw runs
    mask: Path | None = None
    atlas: Path | None = None

    def trials(self, given: Given, default: str) -> list[Trials]:
        """Estimate the trials of raw runs."""
        return read_runs(
            self.files,
            mask=self.mask,
            atlas=self.atlas,
            events=given["events"],
            confounds=given["confounds"],
            confound_columns=given["confound_column"],
            tr=given["tr"],
            slice_time_ref=given["slice_time_ref"],
            condition=given["condition"],
            method=given["estimates"] or default,
            residuals=given.get("prewhiten", False),
        )

    def dataset(self, given: Given) -> tuple[Dataset, list[Trials]]:
        """Return all locations as one dataset, and the trials behind it if the runs are raw."""
        if self.labels is not None:
            design = {key: self.labels[key] for key in ("condition", "run")}
            return Regions.of(self.mask, self.atlas).dataset(
                self.files, name=self.name, **design
            ), []
        runs = self.trials(given, "condition")
        variance = "reml" if runs[0].method == "lsa" else "none"
        return to_dataset(runs, trial_variance=variance, name=self.name), runs

    def regions(self, given: Given) -> tuple[dict[Hashable, Dataset], dict | None]:
        """Return a dataset per region, and how its estimates were made if the runs are raw."""
        (whole, runs), regions = self.dataset(given), Regions.of(self.mask, self.atlas)
        found, noise = split(whole, regions), residuals_in(runs) if runs else None
        for label, data in found.items() if given["prewhiten"] else ():
            own = (
                None if noise is None else noise[:, np.searchsorted(regions.places, data.channels)]
            )
            found[label] = prewhiten(data, own)
        return (found if self.atlas else {"mask": next(iter(found.values()))}), first_level(runs)


def first_level(runs: Sequence[Trials]) -> dict | None:
    """Return what the methods paragraph says of the first-level model."""
    if not runs:
        return None
    files = [run.settings["files"] for run in runs]
    return {**runs[0].settings, "method": runs[0].method, "files": files}


def paths(items: Sequence[Path] | None) -> list[Path]:
    """Expand the patterns that a shell has left as they are."""
    return [path for item in items or () for path in expand(item)]


def described(files: Sequence[Path]) -> str:
    """Name the data in a few words."""
    names = [file.name or str(file) for file in files]
    return ", ".join(names) if len(names) <= 3 else f"{names[0]} and {len(names) - 1} more files"


def subjects_of(given: Given) -> list[Subject]:
    """Sort images, folders and tables into subjects, and give each its mask and atlas."""
    if not given["mask"] and not given.get("atlas"):
        raise ValueError("Images need --mask or --atlas, to say which voxels to take.")
    data, labels = paths(given["data"]), paths(given["labels"])
    check_unique([str(path.resolve()) for path in data], "data files")
    by_session = any(heading(name) in SESSION for name in given.get("predictor") or ())
    found = _labelled(data, labels) if labels else list(_unlabelled(data, by_session))
    check_unique((subject.name for subject in found), "subject names")
    if all(subject.labels is not None for subject in found):
        refuse_unused(given, RAW_OPTIONS, "raw runs")
    masks, atlases = (_per_subject(found, paths(given.get(key)), key) for key in ("mask", "atlas"))
    return [s._replace(mask=m, atlas=a) for s, m, a in zip(found, masks, atlases, strict=True)]


def refuse_unused(given: Given, options: Sequence[str], purpose: str) -> None:
    """Refuse options that would have no effect."""
    if unused := [key for key in options if given.get(key) not in (None, False)]:
        flags = ", ".join(
            f"--{key.replace('_', '-').replace('classes', 'class')}" for key in unused
        )
        raise ValueError(f"{flags} applies only to {purpose}. Leave it out.")


def _name(path: Path, others: Sequence[Path]) -> str:
    """Take the sub- and if need be ses- of a path, or else the last part that sets it apart."""
    parts, own = path.absolute().parts, _entities_in(path)
    if "sub" in own:
        alike = sum(_entities_in(other).get("sub") == own["sub"] for other in others)
        return f"sub-{own['sub']}" + (f"_ses-{own['ses']}" if alike > 1 and "ses" in own else "")
    for back in range(1, len(parts)):
        if sum(other.absolute().parts[-back:][0] == parts[-back] for other in others) == 1:
            return stem(parts[-back]) if back == 1 else parts[-back]
    return str(path)


def _entities_in(path: Path) -> dict[str, str]:
    return {k: label for part in path.absolute().parts for k, label in entities(part).items()}


def _unlabelled(data: list[Path], by_session: bool) -> Iterator[Subject]:
    betas, runs = defaultdict(list), defaultdict(list)
    for path in data:
        if is_beta(path):
            betas[path.parent].append(path)
        elif is_image_file(path):
            own = entities(path)
            parts = [f"{k}-{own[k]}" for k in ("sub", "ses")[: 1 + by_session] if k in own]
            runs["_".join(parts) or "subject_1"].append(path)
        else:
            yield from _listed(read_labels(path), _name(path, data), path)
    for folder, files in betas.items():
        yield from _listed(spm_labels(files, folder), _name(folder, list(betas)), folder)
    for label, files in runs.items():
        yield Subject(label, files, None)


def _listed(table: pd.DataFrame, name: str, source: Path) -> Iterator[Subject]:
    if "file" not in table:
        raise ValueError(
            f"{source} has no column 'file'. Add it, or give the images as data and this table as "
            "--labels."
        )
    for label, rows in (
        table.groupby("subject", sort=False) if "subject" in table else [(name, table)]
    ):
        yield Subject(label, list(map(Path, rows["file"])), rows)


def _labelled(data: list[Path], labels: list[Path]) -> list[Subject]:
    """The images are one subject's if one table covers them all, and otherwise one each."""
    tables, counts = list(map(read_labels, labels)), [open_image(path).n_maps for path in data]
    if (
        len(tables) == 1
        and sum(counts) == len(tables[0])
        and len(set(tables[0].get("subject", ()))) < 2
    ):
        return [Subject(_name(data[0], data) if len(data) == 1 else "subject_1", data, tables[0])]
    found = [Subject(_name(path, data), [path], None) for path in data]
    for s, source in enumerate(_per_subject(found, labels, "labels")):
        assert source is not None
        table = labels_of(tables[labels.index(source)], str(found[s].name), source)
        if len(table) != counts[s]:
            raise ValueError(
                f"{source} has {len(table)} labels, but {data[s]} has {counts[s]} volumes and all "
                f"the images together {sum(counts)}. Give a row per volume."
            )
        found[s] = found[s]._replace(labels=table)
    return found


def _per_subject(subjects: list[Subject], files: list[Path], option: str) -> Sequence[Path | None]:
    if len(files) <= 1:
        return [next(iter(files), None)] * len(subjects)
    by_name = {_name(file, files): file for file in files}
    names = [str(subject.name) for subject in subjects]
    # A person's file serves all of that person's sessions.
    own = [name if name in by_name else name.partition("_ses-")[0] for name in names]
    if len(by_name) == len(files) and all(name in by_name for name in own):
        return [by_name[name] for name in own]
    if len(files) != len(subjects) or all(name.startswith("sub-") for name in [*names, *by_name]):
        raise ValueError(
            f"--{option} has {len(files)} files, which do not match the subjects {listed(names)}. "
            "Give one for all, or one for each."
        )
    return files
