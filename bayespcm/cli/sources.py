"""From the paths on the command line to each subject's files. No voxel of the data is read here."""

from collections import Counter, defaultdict
from collections.abc import Hashable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayespcm.brain.images import is_image_file, open_image, stem
from bayespcm.cli.options import Reading
from bayespcm.data.checks import check_unique
from bayespcm.data.pairing import Whose, bare, identify, is_misordered, pair, runs_within
from bayespcm.io.bids import (
    Finder,
    entities,
    expand,
    identity,
    label_of,
    own_folders,
    selected,
    spelled,
    subjects_of,
)
from bayespcm.io.datasets import labels_of, labels_with
from bayespcm.io.events import refuse_design
from bayespcm.io.first_level import FirstLevel, is_model, models_in, open_model
from bayespcm.io.fmriprep import brain_mask, is_bids, runs_in
from bayespcm.io.glmsingle import is_glmsingle
from bayespcm.io.run_files import Run, find_runs
from bayespcm.io.spm_files import is_beta, spm_labels
from bayespcm.io.text import SESSION, to_labels
from bayespcm.io.text import key as heading
from bayespcm.support.files import as_path, natural_order
from bayespcm.support.messages import listed

RAW_OPTIONS = (
    *("events", "confounds", "confound_column", "tr", "slice_time_ref", "estimates", "duration"),
    *("hrf", "modulator", "subject", "task", "space", "select"),
)
_SPM_OPTIONS = ("normalise", "scans")


class Subject(NamedTuple):
    """One subject's images, with their `labels`, first-level `model`, or as raw `runs`."""

    name: Hashable
    files: list[Path]
    labels: pd.DataFrame | None = None
    model: FirstLevel | None = None
    runs: Sequence[Run] = ()
    mask: Any = None
    atlas: Path | None = None
    tables: Sequence[Path] = ()  # the files that the labels of its images came from

    @property
    def is_raw(self) -> bool:
        """Whether the images are time series."""
        return self.labels is None and self.model is None


class Sources(NamedTuple):
    """The subjects of a command, with where they are from and what was passed over, in words."""

    subjects: list[Subject]
    description: str
    left_out: Sequence[str] = ()

    @property
    def pairs(self) -> list[tuple]:
        """Each file that was given, with the files that went with it where there was a choice."""
        masks, atlases = (
            [own if isinstance(own := getattr(s, key), Path) else None for s in self.subjects]
            for key in ("mask", "atlas")
        )
        found: list[tuple] = []
        for subject, *regions in zip(self.subjects, masks, atlases, strict=True):
            varied = [
                x for x, each in zip(regions, (masks, atlases), strict=True) if len(set(each)) > 1
            ]
            found += [(subject.name, *varied)] if any(varied) and not subject.model else []
            found += zip(subject.files, subject.tables, strict=False)
            own = (run.files for run in subject.runs)
            found += [(x["bold"], x.get("events"), x.get("confounds")) for x in own]
        return [tuple(filter(None, each)) for each in found]


def paths(items: Sequence[Path] | None) -> list[Path]:
    """Expand the patterns that a shell has left as they are."""
    return [path for item in items or () for path in expand(item)]


def described(files: Sequence[Path]) -> str:
    """Name the data in a few words."""
    names = [file.name or str(file) for file in files]
    return ", ".join(names) if len(names) <= 3 else f"{names[0]} and {len(names) - 1} more files"


def are_images(given: Reading) -> bool:
    """Say whether the data are images, and not tables or arrays of estimates."""
    files = paths(given.data)
    for file in files:
        refuse_design(file)
    if given.mask or given.atlas or any(f.is_dir() or is_image_file(f) for f in files):
        return True
    return all(file.name == "SPM.mat" or is_glmsingle(file) for file in files)


def sources_of(given: Reading) -> Sources:
    """Sort images, folders and tables into subjects, and give each its mask and atlas."""
    data, labels, raw = paths(given.data), paths(given.labels), None
    check_unique([str(path.resolve()) for path in data], "data files")
    description = described(data)
    left_out: list[str] = []
    in_bids = any(map(is_bids, data))
    models, data = ({}, data) if in_bids else models_in(data, labelled=bool(labels))
    if in_bids:
        refuse_unused(given, ("labels",), "images of estimates")
        data, raw, folder, left_out = runs_in(
            data, _choice(given), has_events=_are_files(given.events)
        )
        shared = {key: label_of(data[0], key) for key in ("task", "space", "res", "desc")}
        shared = {key: label for key, label in shared.items() if label != "none"}
        description = f"{spelled(shared)} in {folder.resolve().name}"
    elif data and not labels and all(is_image_file(path) and not is_beta(path) for path in data):
        data = selected(data, _choice(given))
    by_session = any(heading(name) in SESSION for name in given.predictor or ())
    encoding, others = given.encoding, given.trial_covariate or ()
    found = (
        _labelled(data, labels, encoding, others)
        if labels and data
        else list(_unlabelled(data, by_session, encoding, others))
    )
    found += _modelled(models, labels, encoding)
    check_unique((subject.name for subject in found), "subject names")
    _refuse_others(found, given)
    _give_one_type(found)
    found = _with_regions(found, given)
    if series := [subject for subject in found if subject.is_raw]:
        runs = iter(_runs_of(series, given, raw))
        found = [s._replace(runs=next(runs)) if s.is_raw else s for s in found]
    return Sources(found, description, left_out)


def refuse_unused(given: Reading, options: Sequence[str], purpose: str, **changed: bool) -> None:
    """Refuse options that would have no effect. `changed` flags those that have defaults."""
    values = {key: getattr(given, key) for key in options} | changed
    if unused := [key for key, value in values.items() if value not in (None, False)]:
        flags = ", ".join(
            f"--{key.replace('_', '-').replace('classes', 'class')}" for key in unused
        )
        raise ValueError(f"{flags} applies only to {purpose}. Leave it out.")


def refuse_image_options(given: Reading) -> None:
    """Refuse what has no effect on tables and arrays of estimates."""
    _refuse_others([], given)
    refuse_unused(given, ("resample",), "images")


def _refuse_others(subjects: list[Subject], given: Reading) -> None:
    if not any(subject.is_raw for subject in subjects):
        refuse_unused(given, RAW_OPTIONS, "raw runs")
    if not any(subject.model for subject in subjects):
        refuse_unused(given, _SPM_OPTIONS, "SPM models")
    if all(subject.labels is not None for subject in subjects):
        refuse_unused(given, ("ignore",), "raw runs and first-level models")
    if not given.prewhiten:
        refuse_unused(given, ("scans",), "--prewhiten")
    if not given.atlas:
        refuse_unused(given, ("region_names",), "an --atlas")


def _choice(given: Reading) -> dict[str, list[str]]:
    """Return the labels to keep, by entity."""
    found = defaultdict(list)
    pairs = [f"{key}={label}" for key in ("subject", "task") for label in getattr(given, key) or ()]
    for choice in [
        *pairs,
        *[f"space={given.space}"] * bool(given.space),
        *(given.select or ()),
    ]:
        key, _, label = choice.partition("=" if "=" in choice else "-")
        if not key or not label:
            raise ValueError(f"--select {choice} is not ENTITY=LABEL. Write it as desc=preproc.")
        # fMRIPrep's --output-spaces spells a resolution as MNI152NLin2009cAsym:res-2.
        label, *more = label.split(":")
        found[key].append(label)
        for entity, own in entities("_".join(more)).items():
            found[entity].append(own)
    return found


def _are_files(events: Sequence[Path] | None) -> bool:
    return bool(events) and not any(path.is_dir() for path in events or ())


def _runs_of(subjects: list[Subject], given: Reading, raw: Path | None) -> list[list[Run]]:
    return find_runs(
        [subject.files for subject in subjects],
        events=_events(given.events),
        confounds=False if given.confounds == [Path("none")] else given.confounds,
        confound_columns=given.confound_column,
        duration=_duration(given.duration),
        raw=raw,
        **{key: getattr(given, key) for key in ("tr", "slice_time_ref", "condition", "encoding")},
    )


def _events(items: Sequence[Path] | None) -> Any:
    """Return the paths, or the timing files of each condition if they come as ``NAME=FILE``."""
    pairs = [str(item).partition("=") for item in items or () if not item.exists()]
    if not (pairs := [own for own in pairs if own[1] and own[0]]):
        return items
    if len(pairs) < len(items or ()):
        raise ValueError("--events takes tables, or NAME=FILE for each condition, but not both.")
    found = defaultdict(list)
    for label, (_, _, file) in zip(to_labels([own[0] for own in pairs]), pairs, strict=True):
        found[label].append(as_path(file))
    return dict(found)


def _duration(items: Sequence[str] | None) -> dict | None:
    """Return seconds by condition, with None for all others."""
    found = {}
    for item in items or ():
        label, _, seconds = item.rpartition("=")
        try:
            found[label or None] = float(seconds)
        except ValueError:
            raise ValueError(f"--duration {item} gives no seconds. Write 2, or face=2.") from None
    return found or None


def _with_regions(subjects: list[Subject], given: Reading) -> list[Subject]:
    """Without a mask or an atlas, take the voxels that SPM or fMRIPrep has found in the brain."""
    masks, atlases = (per_subject(subjects, paths(getattr(given, k)), k) for k in ("mask", "atlas"))
    found, finder = [], Finder()
    for subject, mask, atlas in zip(subjects, masks, atlases, strict=True):
        own: Any = mask
        if subject.model is not None:
            own = subject.model.selection(mask, atlas, False)["mask"]
        elif subject.is_raw and not (mask or atlas):
            own = brain_mask(subject.files, finder)
        if own is None and atlas is None and not (given.surface or given.white):
            raise ValueError(
                "Images need --mask or --atlas, to say which voxels to take."
                + f" Some run of {subject.name} has no brain mask by fMRIPrep." * subject.is_raw
            )
        found.append(subject._replace(mask=own, atlas=atlas))
    return found


def _give_one_type(subjects: list[Subject]) -> None:
    """Make conditions text in all tables of labels if they are in some, so that 1 is "1"."""
    tables = [s.model.labels if s.model else s.labels for s in subjects]
    columns = [(table, table["condition"]) for table in tables if table is not None]
    if any(isinstance(label, str) for _, labels in columns for label in labels):
        for table, labels in columns:
            table["condition"] = labels.map(str)


def names_of(files: Sequence[Path]) -> list[str]:
    """Name each path by its sub- and if need be ses-, or by the last part that sets it apart."""
    parts = [file.absolute().parts for file in files]
    inside = ([*own_folders(file.absolute().parent), file.name] for file in files)
    owners = [{k: v for part in own for k, v in entities(part).items()} for own in inside]
    subjects = Counter(own.get("sub") for own in owners)
    if len(subjects) == 1 < len({identify(file).person for file in files}):
        owners = [{} for _ in files]  # a folder above them all cannot be whose they are
    places = Counter(place for own in parts for place in enumerate(reversed(own)))

    def name(file: Path, steps: tuple[str, ...], own: dict[str, str]) -> str:
        if "sub" in own:
            keys = ("sub", "ses")[: 1 + (subjects[own["sub"]] > 1)]
            return spelled({key: own[key] for key in keys if key in own})
        unique = (place for place in enumerate(reversed(steps[1:])) if places[place] == 1)
        back, part = next(unique, (1, str(file)))
        return part if back else stem(part)

    return list(map(name, files, parts, owners))


def _unlabelled(
    data: list[Path], by_session: bool, encoding: str | None, others: Sequence[str]
) -> Iterator[Subject]:
    betas, runs = defaultdict(list), defaultdict(list)
    for path, name, person in zip(data, names_of(data), subjects_of(data), strict=True):
        refuse_design(path)
        if is_beta(path):
            betas[path.parent].append(path)
        elif is_image_file(path):
            own = identity(path) | ({"sub": person} if person else {})
            keys = [key for key in ("sub", "ses")[: 1 + by_session] if key in own]
            runs[spelled({key: own[key] for key in keys}) or "subject_1"].append(path)
        elif is_model(path):
            model = open_model(path)
            name = path.absolute().parent.name if name == stem(path.name) == "SPM" else name
            yield Subject(name, list(map(Path, model.labels["file"])), model=model)
        else:
            yield from _listed(labels_with(path, encoding, others), name, path)
    for (folder, files), name in zip(betas.items(), names_of(list(betas)), strict=True):
        yield from _listed(spm_labels(files, folder), name, folder)
    for label, files in runs.items():
        yield Subject(label, files)


def _modelled(models: dict, labels: list[Path], encoding: str | None) -> Iterator[Subject]:
    """Name the models of FSL, AFNI and GLMsingle, and give each any table of labels."""
    places = list(models)
    order = pair(places, labels, "--labels") if labels[1:] and places else [0] * len(places)
    for model, name, k in zip(models.values(), names_of(places), order, strict=True):
        if labels:
            table = labels_of(labels_with(labels[k], encoding), name, labels[k])
            model = model.labelled(table["condition"], table["run"])
        yield Subject(name, model.files, model=model, tables=[labels[k]] if labels[1:] else ())


def _listed(table: pd.DataFrame, name: str, source: Path) -> Iterator[Subject]:
    if "file" not in table:
        raise ValueError(
            f"{source} has no column 'file'. Add it, or give the images as data and this table as "
            "--labels."
        )
    for label, rows in (
        table.groupby("subject", sort=False) if "subject" in table else [(name, table)]
    ):
        yield Subject(label, list(map(Path, rows["file"])), rows.copy())


def _labelled(
    data: list[Path], labels: list[Path], encoding: str | None, others: Sequence[str]
) -> list[Subject]:
    """The images are one subject's if one table covers them all, and otherwise one each."""
    tables = {file: labels_with(file, encoding, others) for file in labels}
    counts, names, first = (
        [open_image(path).n_maps for path in data],
        names_of(data),
        tables[labels[0]],
    )
    identities = [identify("/".join(path.parts[-3:])) for path in data]
    if len(labels) == 1 and sum(counts) == len(first) and len(set(first.get("subject", ()))) < 2:
        name = names[0] if len(data) == 1 else "subject_1"
        return [Subject(name, _in_order_of(first, data, counts, labels[0]), first)]
    found = []
    sources = (
        [labels[k] for k in pair(data, labels, "--labels")] if labels[1:] else labels * len(data)
    )
    for path, name, count, source in zip(data, names, counts, sources, strict=True):
        table = labels_of(tables[source], name, source)
        if len(table) != count:
            raise ValueError(
                f"{source} has {len(table)} labels, but {path} has {count} volumes and all "
                f"the images together {sum(counts)}. Give a row per volume."
            )
        found.append(Subject(name, [path], table.copy(), tables=[source] * bool(labels[1:])))
    return _with_runs_joined(found, identities)


def _in_order_of(
    table: pd.DataFrame, data: list[Path], counts: list[int], source: Path
) -> list[Path]:
    """Put one subject's images in the order of the table that labels all their volumes."""
    if "file" in table and len(table) == len(data):
        return [data[k] for k in pair(list(table["file"]), data, "images")]
    runs = table["run"].drop_duplicates().tolist()
    named = len({identify(path.name).run for path in data} - {None}) == len(data)
    if 1 < len(data) == len(runs) and (named or is_misordered(data)):
        order = pair([f"run-{bare(run)}" for run in runs], data, "images")
        if np.array_equal(np.repeat(runs, [counts[k] for k in order]), table["run"]):
            return [data[k] for k in order]
    if is_misordered(data):
        raise ValueError(
            f"The images come sorted as text, with 10 before 2: {listed(f.name for f in data)}. "
            f"The rows of {source} may well follow their numbers. Name each row's image in a "
            "column 'file', or give a pattern in quotes, which takes them by their numbers."
        )
    return data


def _with_runs_joined(found: list[Subject], identities: list[Whose]) -> list[Subject]:
    """Join the images whose names say that they are runs of one person's session."""
    if not all(own.run for own in identities) or len(set(identities)) < len(identities):
        return found
    groups: dict[tuple, dict[str, Subject]] = defaultdict(dict)
    for subject, (person, session, run) in zip(found, identities, strict=True):
        groups[person, session][str(run)] = subject
    sessions, joined = Counter(person for person, _ in groups), []
    for (person, session), members in groups.items():
        runs = sorted(members, key=natural_order)
        own = [members[run] for run in runs]
        if len(own) == 1:
            joined += own
            continue
        table = pd.concat([each.labels for each in own], keys=runs)
        table["run"] = runs_within(list(table.index.get_level_values(0)), table["run"])
        known = identity(own[0].files[0])
        name = f"sub-{known.get('sub', person)}" if person else "subject_1"
        name += f"_ses-{known.get('ses', session)}" * (sessions[person] > 1)
        files, tables = ([x for each in own for x in getattr(each, k)] for k in ("files", "tables"))
        joined.append(Subject(name, files, table.reset_index(drop=True), tables=tables))
    return joined


def per_subject(subjects: list[Subject], files: list[Path], option: str) -> Sequence[Path | None]:
    """Match an option's files to the subjects: one for all, or each to its own."""
    if len(files) <= 1:
        return [next(iter(files), None)] * len(subjects)
    # A subject that is named after its one file has the folders of that file too.
    names = [
        s.files[0] if len(s.files) == 1 and stem(s.files[0].name) == s.name else s.name
        for s in subjects
    ]
    try:
        return [files[k] for k in pair(names, files, f"files of --{option}")]
    except ValueError as error:
        raise ValueError(
            f"--{option} has {len(files)} files, which do not match the subjects "
            f"{listed(s.name for s in subjects)}. Give one for all, or one for each. {error}"
        ) from None
