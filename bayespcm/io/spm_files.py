"""The images of an SPM model: which betas are conditions, and where its files lie today."""

import re
from collections.abc import Collection, Sequence
from itertools import takewhile
from pathlib import Path, PureWindowsPath

import pandas as pd

from bayespcm.brain.images import open_image
from bayespcm.io.text import is_utf8, to_labels
from bayespcm.support.files import FileName, as_path, natural_order
from bayespcm.support.messages import listed, warn

LIST_THEM = (
    "List the beta images that you mean in a table with the columns file, run and condition."
)

_BETA = re.compile(r"beta_\d+\.(nii|nii\.gz|img|gii)", re.IGNORECASE)
# A name that was read from a text file may hold a line break.
_REGRESSOR = re.compile(r"(?s)Sn\((\d+)\) (.*)\*bf\((\d+)\)")
_MODULATED, _VOLTERRA = re.compile(r"(?s).*x.*\^\d+"), re.compile(r"(?s).*\*bf\(\d+\)x.*")
# The canonical response, and its derivatives by time and by dispersion.
_MOST_CANONICAL = 3
# A NIfTI description holds 80 bytes, of which writers may keep one for the end mark.
_LONGEST = 79


def is_beta(path: Path) -> bool:
    """Say whether a file is named as SPM names its estimates."""
    return bool(_BETA.fullmatch(path.name))


def conditions_among(
    names: Sequence[str], source: Path, declared: Collection[str] = (), basis: str | None = None
) -> pd.DataFrame:
    """Return the ``run`` and ``condition`` of names such as ``Sn(2) face*bf(1)``, by position.

    `declared` are names that the model gives as conditions, and `basis` names its basis set.
    """
    found = {
        j: match for j, name in enumerate(names) if (match := _REGRESSOR.fullmatch(name.strip()))
    }
    order = max((int(match[3]) for match in found.values()), default=0)
    is_canonical = basis is None or basis.lower().startswith("hrf")
    if order > (_MOST_CANONICAL if is_canonical else 1):
        raise ValueError(
            f"{source} has {order} basis functions for each condition "
            f"({'as an FIR model does' if is_canonical else basis}), so no one beta is the "
            f"response. Estimate the model with the canonical HRF. Or, to take one bin: "
            + LIST_THEM
        )
    first = {j: match for j, match in found.items() if match[3] == "1"}
    for kind, pattern in [("Volterra terms", _VOLTERRA), ("parametric modulators", _MODULATED)]:
        others = {
            j: m[2] for j, m in first.items() if pattern.fullmatch(m[2]) and m[2] not in declared
        }
        first = {j: match for j, match in first.items() if j not in others}
        if others:
            warn(f"{source}: left out the {kind} {listed(dict.fromkeys(others.values()))}.")
    if not first:
        held = f"only {listed(names)}" if names else "such as beta_0001.nii"
        raise ValueError(
            f"{source} holds no beta image of a condition, {held}. Give the folder of an SPM "
            f"first-level model. Otherwise: {LIST_THEM}"
        )
    runs, conditions = zip(*[(int(match[1]), match[2]) for match in first.values()], strict=True)
    return pd.DataFrame({"run": runs, "condition": to_labels(conditions)}, list(first))


def spm_labels(files: list[Path], folder: Path) -> pd.DataFrame:
    """Label beta images by descriptions such as ``spm_spm:beta (0001) - Sn(1) face*bf(1)``."""
    files = sorted(files, key=natural_order)
    numbers = {int(file.name.partition(".")[0][5:]) for file in files}
    if len(numbers) < len(files):
        raise ValueError(f"{folder} holds some betas in two formats. Keep one of each.")
    table = conditions_among(list(map(_regressor_of, files)), folder)
    if missing := sorted(set(range(1, max(numbers))) - numbers):
        warn(f"{folder} lacks beta image {listed(missing)}. Restore it, unless it is nuisance.")
    return table.assign(file=[str(files[j]) for j in table.index]).reset_index(drop=True)


def _regressor_of(file: Path) -> str:
    image = open_image(file)
    raw = image.image.header["descrip"].item() if len(image.shape) == 3 else b""
    text = raw.decode("utf-8" if is_utf8(raw) else "cp1252", errors="replace")
    found = re.search(r"(?s)Sn\(\d+\) .*", text)
    if not found or (len(raw) >= _LONGEST and not _REGRESSOR.fullmatch(found[0])):
        cause = "is cut off, as the name is too long" if found else "names no session"
        raise ValueError(
            f"{file}: the description {text!r} {cause}. Put the model's SPM.mat beside it. "
            f"Otherwise: {LIST_THEM}"
        )
    return found[0]


def beside(folder: Path, name: str) -> Path:
    """Find an image of the model, also if it has been compressed or converted since."""
    stated = folder / PureWindowsPath(name.strip()).name
    others = (stated.with_suffix(suffix) for suffix in (".nii", ".nii.gz", ".img"))
    return next((file for file in (stated, *others) if file.exists()), stated)


def _in_common(first: Sequence[str], second: Sequence[str]) -> int:
    """Count the folders with which two paths start alike."""
    return len(list(takewhile(bool, map(str.__eq__, first, second))))


class ScanFinder:
    """Finds scans by the paths that they had on the machine that estimated the model."""

    def __init__(self, folder: Path, old_folder: str, scans: FileName | None) -> None:
        # Windows paths take both kinds of slash, so they serve to split any path.
        self._folder, self._old = folder.absolute(), PureWindowsPath(old_folder).parts
        self._scans = None if scans is None else as_path(scans)
        self._below: dict[str, list[Path]] = {}
        for file in self._scans.rglob("*") if self._scans else ():
            self._below.setdefault(file.name.removesuffix(".gz"), []).append(file)

    def find(self, name: str) -> Path:
        """Prefer the scans that were moved with the model to those that may have stayed."""
        parts = PureWindowsPath(name).parts
        for place in self._places(name, parts):
            if (file := beside(place, name)).is_file():
                return file
        where = f"within {self._scans}" if self._scans else f"there or near {self._folder}"
        raise FileNotFoundError(
            f"The residuals need the scans, and {name} is not {where}. Name the folder that holds "
            "them as `scans` (--scans on the command line). Or do without: shrinkage=1 in "
            "read_regions, or normalise=True in read_spm, needs only ResMS."
        )

    def _places(self, name: str, parts: tuple[str, ...]) -> list[Path]:
        if self._scans:
            alike = self._below.get(parts[-1], [])
            # Among files of one name, take the one whose folders end most like the old ones.
            fit = [_in_common(file.parts[-2::-1], parts[-2::-1]) for file in alike]
            if fit.count(max(fit, default=0)) > 1:
                raise ValueError(
                    f"{listed(map(str, alike))} all fit the scan {name}. Name a folder as `scans` "
                    "that holds only this subject's."
                )
            return [alike[fit.index(max(fit))].parent] if alike else []
        shared = _in_common(parts[:-1], self._old)
        above = [self._folder, *self._folder.parents]
        along = [up.joinpath(*parts[shared:-1]) for up in above[len(self._old) - shared :][:1]]
        tails = [parts[k:-1] for k in range(1, len(parts))]
        near = [up.joinpath(*tail) for tail in tails for up in above[:3]]
        return [*along * bool(shared), Path(name.replace("\\", "/")).parent, *near]
