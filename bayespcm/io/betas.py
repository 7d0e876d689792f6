"""One subject's estimates from FSL, AFNI's buckets or GLMsingle, used as an `SpmModel` is.

Each volume has a label, such as ``face#0_Coef`` or ``face#0_Tstat``. The number counts the
regressors of a stimulus, which are its trials or its basis functions. The labels do not say which,
so that is taken from the command in the bucket's history, or in the design matrix beside it.
"""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from html import unescape
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from bayespcm.brain.images import afni_header, is_image_file, load_image, open_image
from bayespcm.brain.regions import REPEATS, Regions, check_maps
from bayespcm.data.labels import encode
from bayespcm.data.pairing import identify
from bayespcm.io import feat, glmsingle
from bayespcm.io.fmriprep import as_mask
from bayespcm.io.parts import Estimated, fitting, run_labels, without_run
from bayespcm.io.text import numbers_in, read_text, to_labels
from bayespcm.item.events import CONDITION
from bayespcm.item.trials import Trials
from bayespcm.support.files import FileName
from bayespcm.support.messages import listed

_GIVE_RUNS = {
    "FSL": "Give the FEAT folders of all runs, named as run1.feat and run2.feat, or the folder "
    "that holds them.",
    "AFNI": "Give a bucket for each run, named as stats.run1+tlrc.HEAD; or label the stimuli by "
    "run, as face_run1; or keep X.xmat.1D beside a bucket of single trials.",
    glmsingle.SOFTWARE: "Give GLMsingle all runs in one call.",
}

_COEFFICIENT = re.compile(r"(.+)#(\d+)(?:_Coef)?")
_NO_STIMULUS = re.compile(r"Run#\d+Pol|.*_GLT")
_EXTENSION = 4  # AFNI's code among the extensions of a NIfTI header
_BY_HAND = (
    "Or give `condition` and `run` for each coefficient. For the command line, take those that you "
    "mean with 3dbucket, and give a table of them as --labels."
)


@dataclass(frozen=True, eq=False)
class Betas:
    """The labelled estimates of one or several first-level models, before any voxel is read.

    Attributes
    ----------
    labels : DataFrame
        The ``run`` and ``condition`` of each estimate, and its ``file`` if that holds no other.
    """

    path: Path
    parts: Sequence[Estimated]
    labels: pd.DataFrame
    problem: str | None

    @classmethod
    def of(cls, path: Path, parts: Sequence[Estimated]) -> "Betas":
        """Join the models of one subject. The runs of different models are different runs."""
        if len(kinds := {part.software for part in parts}) > 1:
            raise ValueError(f"{path} mixes estimates of {listed(sorted(kinds))}. Give one kind.")
        named = {identify(part.path.absolute()) for part in parts}
        if len(named) < len(parts) and any("run" in part.rows for part in parts):
            raise ValueError(
                f"{listed(str(part.path) for part in parts)} each hold several runs. Read each "
                "subject in a call of its own. To join sessions, name them as ses-1 and ses-2."
            )
        tables = []
        for part, name in zip(parts, run_labels([part.path for part in parts]), strict=True):
            runs = part.rows.get("run", name if len(parts) > 1 else 1)
            if len(parts) > 1 and "run" in part.rows:
                runs = [f"{name}_run-{run}" for run in runs]
            tables.append(part.rows.assign(run=runs))
        labels = pd.concat(tables, ignore_index=True)
        for column in ("run", "condition"):
            if any(isinstance(label, str) for label in labels[column]):
                labels[column] = labels[column].map(str)
        columns = ["run", "condition", *["file"] * (kinds == {"FSL"})]
        problem = next((part.problem for part in parts if part.problem), None)
        return cls(path, parts, labels[columns], problem)

    @property
    def software(self) -> str:
        """The program that made the estimates."""
        return self.parts[0].software

    @property
    def files(self) -> list[Path]:
        """The files that hold the estimates."""
        return [Path(file) for part in self.parts for file in part.rows["file"].unique()]

    @property
    def has_grid(self) -> bool:
        """Whether the files say where their voxels lie."""
        return self.software != glmsingle.SOFTWARE

    def labelled(self, condition: Any, run: Any) -> "Betas":
        """Put the user's labels in place of those that the files have or lack."""
        labels = self.labels.copy()
        for column, values in {"condition": condition, "run": run}.items():
            if values is not None:
                if np.ndim(values) == 1 and len(values) != len(labels):
                    raise ValueError(
                        f"{self.path} has {len(labels)} estimates, but there are {len(values)} "
                        f"labels of the {column}. Give one for each."
                    )
                distinct, codes = encode(values, len(labels), column)
                labels[column] = [distinct[code] for code in codes]
        solved = run is not None and labels["condition"].notna().all()
        return replace(self, labels=labels, problem=None if solved else self.problem)

    def checked_labels(self) -> pd.DataFrame:
        """Return the labels, unless the files leave them open."""
        if self.problem:
            raise ValueError(self.problem)
        return self.labels

    def has_scans(self, scans: FileName | None = None) -> bool:
        """Say that residuals cannot be computed."""
        return False

    def selection(self, mask: Any, atlas: Any, resample: bool) -> dict[str, Any]:
        """Return the arguments of `Regions.of`, if the betas are there and allow an analysis."""
        if absent := [str(file) for file in self.files if not file.exists()]:
            raise FileNotFoundError(
                f"{self.path} describes a model, but {listed(absent)} is missing. Copy it there."
            )
        if self.checked_labels()["run"].nunique() < 2:
            raise ValueError(
                f"{self.path} holds only one run, or does not tell its runs apart. {REPEATS} "
                + _GIVE_RUNS[self.software]
            )
        if resample and not self.has_grid:
            raise ValueError(
                f"{self.path} does not say where its voxels lie, so nothing can be resampled to "
                "them. Give a mask or atlas on the grid of the runs that GLMsingle was given."
            )
        if self.software == "FSL":
            feat.warn_of_spaces(self.parts)
        if mask is None and atlas is None:
            first = self.files[0]
            image = open_image(first if self.has_grid else _blank(glmsingle.read_betas(first)))
            whole = Regions(image, np.arange(np.prod(image.shape)), {})
            mask = as_mask(whole.within(self.analysed(whole)))
        return {"mask": mask, "atlas": atlas, "onto": self.files if resample else None}

    def analysed(self, regions: Regions) -> np.ndarray:
        """Say which places every model has estimated. The programs write 0 or NaN at the others."""
        each = (self._read(part, regions)[0] for part in self.parts)
        return np.all([(np.isfinite(own) & (own != 0)).any(axis=0) for own in each], axis=0)

    def trials(
        self, regions: Regions, *, normalise: bool, residuals: bool, scans: FileName | None
    ) -> list[Trials]:
        """Return the estimates of each run, with zeros where some are NaN."""
        if normalise or residuals or scans is not None:
            raise ValueError(
                f"{self.path} is a model of {self.software}, and only SPM's bring their residuals "
                "and scans here. Prewhiten by the estimates themselves instead, with `shrinkage` "
                "(--prewhiten on the command line)."
            )
        values, maps = zip(*(self._read(part, regions) for part in self.parts), strict=True)
        betas = np.vstack(values)
        check_maps(betas, [name for own in maps for name in own], regions.image.name)
        betas[:, ~np.isfinite(betas).all(axis=0)] = 0
        known = [part.covariance for part in self.parts if part.covariance is not None]
        S = block_diag(*known) if len(known) == len(self.parts) else None
        events = pd.concat([part.rows for part in self.parts], ignore_index=True).filter(["onset"])
        events = events.dropna(axis=1).assign(**{CONDITION: self.labels["condition"]})
        settings = {
            "software": self.software,
            "tr": self.parts[0].tr,
            "left_out": list(dict.fromkeys(x for part in self.parts for x in part.left_out)),
            "files": {"model": self.parts[0].path.name},
            "sources": [_described(part) for part in self.parts],
            "has_covariance": S is not None,
            "grid": regions.grid,
        }
        method = "lsa" if self.labels.duplicated(["run", "condition"]).any() else "condition"
        return [
            Trials(
                betas[own],
                np.eye(len(own)) if S is None else S[np.ix_(own, own)],
                events.iloc[own].reset_index(drop=True),
                method=method,
                name=run,
                settings=settings,
            )
            for run, own in self.labels.groupby("run").indices.items()
        ]

    def _read(self, part: Estimated, regions: Regions) -> tuple[np.ndarray, list[str]]:
        """Return the (n_estimates, n_places) values of one model, and what to call each."""
        files, volumes = part.rows["file"].unique().tolist(), part.rows["volume"].to_numpy()
        if self.has_grid:
            values, maps = regions.read(files)
            return (
                (values, maps) if len(files) > 1 else (values[volumes], [*np.take(maps, volumes)])
            )
        betas, shape = glmsingle.read_betas(Path(files[0]), len(volumes)), regions.image.shape
        if betas.shape[:3] != (*shape, 1, 1)[:3]:
            raise ValueError(
                f"{files[0]} has betas of shape {betas.shape[:3]}, but {regions.image.name} has "
                f"{shape}. Give a mask or atlas on the grid or mesh of the data that GLMsingle was "
                "given. If those were the voxels of a mask, leave out the mask to take them all."
            )
        values = betas[np.unravel_index(regions.places, betas.shape[:3])].T.astype(float)
        return values, [f"trial {k + 1} of {files[0]}" for k in volumes]


def _described(part: Estimated) -> str:
    return part.path.name if part.software == "FSL" else Path(part.rows["file"].iloc[0]).name


def _blank(betas: np.ndarray) -> Any:
    """Return an image of the shape of betas that have no place in the head."""
    zeros = np.zeros(betas.shape[:3], np.uint8)
    if zeros.size > len(zeros):
        return nib.Nifti1Image(zeros, np.eye(4))
    return nib.GiftiImage(darrays=[nib.gifti.GiftiDataArray(zeros.ravel())])


def is_bucket(path: Path) -> bool:
    """Say whether an image has volumes that are labelled as AFNI's coefficients."""
    if is_image_file(path) and ".gii" not in path.name.lower():
        with suppress(ValueError, OSError):  # Whoever reads the file reports what is wrong with it.
            return any(map(_COEFFICIENT.fullmatch, _attributes(path)[0]))
    return False


def open_bucket(path: Path) -> Estimated:
    """Label the coefficients of the stimuli, and find their runs."""
    path = afni_header(path)
    labels, history = _attributes(path)
    found = {j: m for j, label in enumerate(labels) if (m := _COEFFICIENT.fullmatch(label))}
    rows = pd.DataFrame(
        [(j, m[1], int(m[2])) for j, m in found.items() if not _NO_STIMULUS.fullmatch(m[1])],
        columns=["volume", "name", "k"],
    )
    design = _design_of(path, rows)
    options = _options(design[1] if design else history)
    others = [name for name, own in options.items() if re.match("base|glt", own)]
    # Of the canonical response and its derivatives, the first is the response.
    derived = rows["name"].map(lambda name: "SPMG" in options.get(name, "")) & (rows["k"] > 0)
    single = rows["name"].map(lambda name: options.get(name, "").startswith("times_IM"))
    columns = rows["name"] + "#" + rows["k"].astype(str)
    kept = ~rows["name"].isin(others) & ~(derived & ~single)
    kept &= columns.isin(list(design[0])) if design else True
    by_trial = design is not None and bool(single.any())
    kept &= single | (not by_trial)  # A regressor for all trials of a kind belongs to no one run.
    left_out, rows = list(dict.fromkeys(columns[~kept])), rows[kept]
    if rows.empty:
        raise ValueError(f"{path} holds no coefficient of a stimulus. Give 3dDeconvolve's -bucket.")
    names, problem = rows["name"].tolist(), None
    runs: list = [identify(name).run for name in names]
    if None not in runs and len(set(runs)) > 1 and all(map(without_run, names)):
        names, rows = list(map(without_run, names)), rows.assign(run=to_labels(runs))
    elif design and by_trial and len(set(design[0].values())) > 1:
        rows = rows.assign(run=columns[kept].map(design[0]))
    several = rows["name"][(rows["k"] > 0) & (~single | derived)[kept]].unique()
    if len(several):
        problem = (
            f"{path} has several coefficients for {listed(several)}, and nothing says that they "
            "are single trials of one regressor each. Basis functions or modulators are no "
            f"repeats. Keep the model's X.xmat.1D beside it. {_BY_HAND}"
        )
    rows = rows.assign(condition=to_labels(names), file=str(path)).drop(columns=["name", "k"])
    return Estimated(path, "AFNI", rows.reset_index(drop=True), left_out, problem=problem)


def _attributes(path: Path) -> tuple[list[str], str]:
    """Return the labels of the volumes, and the commands that made the file."""
    header = load_image(afni_header(path)).header
    stated = dict(getattr(header, "info", {}))
    for extension in getattr(header, "extensions", ()):
        if extension.get_code() == _EXTENSION:
            content = extension.get_content().decode(errors="replace")
            for name, text in re.findall(r'atr_name="(\w+)"[^>]*>([^<]*)<', content):
                # A long text is cut into several quoted pieces.
                stated[name] = unescape("".join(re.findall('"([^"]*)"', text)) or text.strip())
    labels, history = (str(stated.get(name, "")) for name in ("BRICK_LABS", "HISTORY_NOTE"))
    return labels.split("~"), history


def _options(command: str) -> dict[str, str]:
    """Return what the command says of each stimulus or contrast, as ``times_IM FILE GAM``."""
    command = re.sub(r"\\+[n'\"]?|['\"]", " ", command)
    names = dict(re.findall(r"-stim_label\s+(\d+)\s+(\S+)", command))
    stimuli = re.findall(r"-stim_(times\w*)\s+(\d+)\s+(.*?)(?=\s-[a-z]|$)", command, re.DOTALL)
    found = {names[k]: f"{kind} {rest}" for kind, k, rest in stimuli if k in names}
    found |= {names[k]: "base" for k in re.findall(r"-stim_base\s+(\d+)", command) if k in names}
    return dict.fromkeys(re.findall(r"-glt_label\s+\d+\s+(\S+)", command), "glt") | found


def _design_of(bucket: Path, rows: pd.DataFrame) -> tuple[dict[str, int], str] | None:
    """Return the run of each regressor and the command, from the matrix that has these labels."""
    columns, found = set(rows["name"] + "#" + rows["k"].astype(str)), {}
    for file in fitting(bucket, bucket.parent.glob("[!.]*xmat.1D")):
        text = read_text(file)
        stated = {k.lower(): unescape(x) for k, x in re.findall(r'(\w+)\s*=\s*"([^"]*)"', text)}
        names = [name.strip() for name in stated.get("columnlabels", "").split(";")]
        groups = _expanded(stated.get("columngroups", ""), file)
        groups = groups or [int(name in columns) for name in names]
        own = [j for j, group in enumerate(groups[: len(names)]) if group > 0]
        if not own or not {names[j] for j in own} <= columns:
            continue
        X = numbers_in(re.sub(r"(?m)^\W*#.*", "", text), file, len(names))
        scans = _expanded(stated.get("goodlist", f"0..{len(X) - 1}"), file)
        if len(scans) != len(X):
            raise ValueError(f"{file} has {len(X)} rows for {len(scans)} scans. Copy it again.")
        starts = _expanded(stated.get("runstart", "0"), file)
        runs = np.searchsorted(starts, scans, side="right")[np.abs(X).argmax(axis=0)]
        measured = {names[j]: int(runs[j]) for j in own if X[:, j].any()}
        found[file] = measured, stated.get("commandline", "")
    # afni_proc.py writes the same design again without censoring, and for the stimuli alone.
    final = [own for file, own in found.items() if not re.search("nocensor|stim", file.name)]
    if any(own[0] != final[0][0] for own in final):
        raise ValueError(
            f"{listed(file.name for file in found)} all fit {bucket}, but they differ. Keep only "
            "its own design matrix beside it."
        )
    return next(iter(final or found.values()), None)


def _expanded(text: str, file: Path) -> list[int]:
    """Spell out lists such as ``0..19,25`` and ``3@-1,1,2``."""
    found: list[int] = []
    for item in filter(None, text.replace(" ", "").split(",")):
        if not (m := re.fullmatch(r"(?:(\d{1,6})@)?(-?\d+)(?:\.\.(\d{1,6}))?", item)):
            raise ValueError(f"{file} has {item!r} in a list of numbers. Copy it again.")
        found += list(range(int(m[2]), int(m[3] or m[2]) + 1)) * int(m[1] or 1)
    return found
