"""A study as a BIDS folder: its preprocessed runs, as fMRIPrep names them, and their masks."""

import os
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import nibabel as nib
import numpy as np

from bayespcm.brain.regions import Regions
from bayespcm.io import bids
from bayespcm.io.bids import Finder, entities, identity, spelled
from bayespcm.support.files import natural_order
from bayespcm.support.messages import listed, warn

# The second form of each is that of fMRIPrep before version 1.2.
_BOLD = re.compile(r"sub-.*_(bold(\.dtseries|\.func)?|bold_.*preproc)\.(nii|nii\.gz|gii)")
_MASK = r"sub-.*_(desc-brain_mask|brainmask)\.nii(\.gz)?"
_SAME_GRID = (*bids.IDENTITY, "rec", "space", "cohort", "res")


class ChosenRuns(NamedTuple):
    """The runs that were chosen in a BIDS folder."""

    runs: list[Path]
    raw: Path | None  # the raw dataset, if the runs are derived from one
    folder: Path  # the dataset that holds the runs
    left_out: list[str]  # in words


def is_bids(folder: Path) -> bool:
    """Say whether a folder is a BIDS dataset, raw or derived, or the folder of one subject."""
    if not folder.is_dir() or (folder / "SPM.mat").exists() or any(folder.glob("beta_0*")):
        return False
    marked = (folder / bids.DESCRIPTION).is_file() or any(folder.glob("sub-*/"))
    return marked or _has_runs(folder) or bool(_pipelines(folder))


def runs_in(
    folders: Sequence[Path], select: Mapping[str, Any] | None, *, has_events: bool = False
) -> ChosenRuns:
    """Return one version of each run of one task, or list the choices.

    `folders` are a raw dataset, its derivatives, or both. A task without events, such as rest, is
    no choice, unless the user `has_events`.
    """
    sources, raw = _datasets(folders)
    wanted, everything = bids.wanted_labels(select), [r for f in sources for r in _runs_below(f)]
    acquisitions = {key: labels for key, labels in wanted.items() if key in bids.IDENTITY}
    fitting = bids.selected(everything, acquisitions)
    left_out = []
    if "task" not in wanted:
        task, others = _only_task(fitting, Finder(raw), has_events)
        acquisitions["task"], fitting = [task], bids.selected(fitting, {"task": task})
        left_out += [f"the task {listed(others)}, which has no events"] * bool(others)
    runs = bids.selected(fitting, wanted)
    bids.refuse_versions(runs)
    _refuse_mixture(runs)
    whole = all(_top(folder) == Path(os.path.abspath(folder)) for folder in sources)
    acquired = bids.selected(_runs_below(raw), acquisitions, strict=False) if raw and whole else []
    kept = {spelled(identity(run)) for run in runs}
    names = dict.fromkeys(spelled(identity(run)) for run in [*fitting, *acquired])
    if lacking := [name for name in names if name not in kept]:
        left_out.append(f"the run {listed(lacking)}, for lack of a preprocessed image")
        warn(
            f"{sources[0]} has no preprocessed image of the chosen kind for {listed(lacking)}, "
            "which is left out. Preprocess it, or choose the subjects and runs that you mean."
        )
    return ChosenRuns(bids.all_of(runs), raw, sources[0], left_out)


def brain_mask(runs: Sequence[Path], finder: Finder) -> nib.Nifti1Image | None:
    """Return the voxels that are in the brain mask of every run, if each has one beside it."""
    masks = []
    for run in runs:
        files = finder.named(run, [run.parent], _MASK)
        masks.append(next((file for file in files if _grid(file) == _grid(run)), None))
    if None in masks:
        return None
    first = Regions.of(masks[0])
    inside = np.ones(len(first.places), dtype=bool)
    for mask in masks[1:]:
        inside &= np.nan_to_num(first.read(mask)[0][0]) != 0
    if not inside.any():
        raise ValueError(f"The brain masks of {listed(map(str, runs))} share no voxel. Check them.")
    return as_mask(first.within(inside))


def as_mask(regions: Regions, own: np.ndarray | None = None) -> Any:
    """Return an image of the same kind that is 1 at the regions' locations, or has `own` values."""
    image: Any = regions.image
    values = np.zeros(image.shape, np.uint8) if own is None else np.full(image.shape, np.nan, "f4")
    values.flat[regions.places] = 1 if own is None else own
    if image.kind == "GIFTI":
        side = nib.gifti.GiftiMetaData(AnatomicalStructurePrimary=image.structure)
        return nib.GiftiImage(meta=side, darrays=[nib.gifti.GiftiDataArray(values)])
    if image.kind == "CIFTI":
        return nib.Cifti2Image(values[None], (nib.cifti2.ScalarAxis(["mask"]), image.axis))
    return nib.Nifti1Image(values, image.affine)


def _grid(path: Path) -> dict[str, str]:
    return {key: label for key, label in entities(path).items() if key in _SAME_GRID}


def _datasets(folders: Sequence[Path]) -> tuple[list[Path], Path | None]:
    """Return the folders that hold the runs to read, and the raw dataset if that is another."""
    usable = any(_has_runs(f) or _pipelines(_top(f)) for f in folders if f.is_dir())
    if odd := [str(folder) for folder in folders if not (usable and is_bids(folder))]:
        raise ValueError(
            f"{listed(odd)} holds no runs named as in BIDS, such as "
            "sub-01/func/sub-01_task-x_bold.nii.gz. Give the dataset's top folder, and fMRIPrep's "
            "if that lies elsewhere; or the images; or each subject's SPM model."
        )
    derived = [folder for folder in folders if _is_derived(folder)]
    others = [folder for folder in folders if folder not in derived]
    if len({_top(f) for f in derived}) > 1 or len({_top(f) for f in others}) > 1:
        raise ValueError(
            f"{listed(map(str, folders))} are several datasets. Give one raw dataset, its "
            "derivatives, or both."
        )
    if derived:
        return derived, _top(others[0]) if others else bids.raw_dataset(_top(derived[0]))
    top = _top(others[0])
    pipelines = _pipelines(top)
    pipelines = [folder for folder in pipelines if _is_fmriprep(folder)] or pipelines
    if len(pipelines) > 1:
        raise ValueError(
            f"{others[0]} has several sets of preprocessed runs: {listed(map(str, pipelines))}. "
            "Give one of these folders beside it."
        )
    if not pipelines:
        warn(
            f"{others[0]} has no preprocessed runs under derivatives/, so its own are used as they "
            "are, with no motion correction. If fMRIPrep's folder is elsewhere, give it too."
        )
        return others, None
    parts = [pipelines[0] / Path(os.path.abspath(f)).relative_to(top) for f in others]
    if lacking := [str(part) for part in parts if not part.is_dir()]:
        raise ValueError(f"{listed(lacking)} does not exist. Preprocess it, or leave it out.")
    return parts, bids.raw_dataset(pipelines[0]) or top


def _top(folder: Path) -> Path:
    """Return the dataset that a subject's or session's folder is part of, or the folder itself."""
    top = Path(os.path.abspath(folder))
    while bids.LEVEL.fullmatch(top.name) and bids.own_folders(top):
        top = top.parent
    return top


def _runs_below(folder: Path) -> list[Path]:
    return sorted(_walk(folder), key=natural_order)


def _walk(folder: Path) -> Iterator[Path]:
    """Yield the runs in the folders of subjects, sessions and functional data."""
    for entry in list(os.scandir(folder)):
        if entry.is_dir():
            yield from _walk(folder / entry.name) if bids.LEVEL.fullmatch(entry.name) else ()
        elif _BOLD.fullmatch(entry.name):
            yield folder / entry.name


def _has_runs(folder: Path) -> bool:
    return next(_walk(folder), None) is not None


def _is_derived(folder: Path) -> bool:
    if not (first := next(_walk(folder), None)):
        return False
    stated = bids.read_json(_top(folder) / bids.DESCRIPTION).get("DatasetType") == "derivative"
    return stated or bool({"desc", "space"} & entities(first).keys()) or "preproc" in first.name


def _pipelines(top: Path) -> list[Path]:
    """Return the derived datasets with runs. Older fMRIPrep writes one folder further down."""
    inner = [top / "derivatives", *top.glob("derivatives/*"), *top.glob("derivatives/*/fmriprep")]
    # A study may keep its raw data in rawdata/ or sourcedata/, next to derivatives/.
    if top.name in ("rawdata", "sourcedata") or top.parent.name == "sourcedata":
        study = top.parents[top.parent.name == "sourcedata"]
        inner += [*study.glob("derivatives/*"), *study.glob("derivatives/*/fmriprep")]
    named = (f for f in [*inner, top / "fmriprep"] if not re.match(r"\.|sub-", f.name))
    return sorted(folder for folder in named if folder.is_dir() and _has_runs(folder))


def _is_fmriprep(folder: Path) -> bool:
    made_by = bids.read_json(folder / bids.DESCRIPTION).get("GeneratedBy") or [{}]
    first = made_by[0] if isinstance(made_by, list) else made_by
    return "fmriprep" in f"{folder.name} {first}".lower()


def _only_task(runs: list[Path], finder: Finder, has_events: bool) -> tuple[str, list[str]]:
    """Return the one task that can be analysed, and the others."""
    tasks: dict[str, bool] = {}
    for run in runs:
        if not tasks.get(task := bids.label_of(run, "task")):
            files = finder.named(run, bids.levels_of(run) + finder.raw_levels(run), bids.EVENTS)
            tasks[task] = has_events or any(entities(f).get("task", task) == task for f in files)
    usable = sorted(task for task in tasks if tasks[task]) or sorted(tasks)
    if len(usable) > 1:
        raise ValueError(
            f"There are runs of the tasks {listed(usable)}. Choose one, such as "
            f"select={{'task': {usable[0]!r}}} (--task {usable[0]} on the command line)."
        )
    return usable[0], sorted(tasks.keys() - set(usable))


def _refuse_mixture(runs: list[Path]) -> None:
    """Refuse runs that each have one version, but not the same one."""
    for key in ("space", "res", "den", "desc", "variant"):
        if len(labels := sorted({bids.label_of(run, key) for run in runs})) > 1:
            raise ValueError(
                f"The runs were not preprocessed alike: they differ in {key} ({listed(labels)}). "
                f"Choose one, such as {bids.how_to_choose({key: labels[0]})}."
            )
