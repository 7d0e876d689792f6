"""AFNI's buckets: the coefficients among the statistics that 3dDeconvolve and 3dREMLfit write.

Each volume has a label, such as ``face#0_Coef`` or ``face#0_Tstat``. The number counts the
regressors of a stimulus, which are its trials or its basis functions. The labels do not say which,
so that is taken from the command in the bucket's history, or in the design matrix beside it.
"""

import re
from contextlib import suppress
from html import unescape
from pathlib import Path

import numpy as np
import pandas as pd

from bayespcm.brain.images import afni_header, is_image_file, load_image
from bayespcm.data.pairing import identify
from bayespcm.io.parts import Estimated, fitting, without_run
from bayespcm.io.text import numbers_in, read_text, to_labels
from bayespcm.messages import listed

_COEFFICIENT = re.compile(r"(.+)#(\d+)(?:_Coef)?")
_NO_STIMULUS = re.compile(r"Run#\d+Pol|.*_GLT")
_EXTENSION = 4  # AFNI's code among the extensions of a NIfTI header
_BY_HAND = (
    "Or give `condition` and `run` for each coefficient. For the command line, take those that you "
    "mean with 3dbucket, and give a table of them as --labels."
)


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
