"""First-level folders of FSL's FEAT, each of which holds the estimates of one run.

``design.fsf`` lists the explanatory variables (EVs). Each has a column in ``design.mat``, followed
by one for its temporal derivative if it has that. Column k has its estimates in ``stats/pe<k>``.
"""

import re
from collections.abc import Sequence
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd

from bayespcm.brain.images import open_image
from bayespcm.io.parts import Estimated
from bayespcm.io.spm_files import LIST_THEM, beside
from bayespcm.io.text import numbers_in, read_text, to_labels
from bayespcm.support.messages import listed, warn

_SETTING = re.compile(r"^\W*set[\s,;]+fmri\((\w+)\)[\s,;]+(.*?)[\s,;]*$", re.I | re.M)
# FEAT's codes for the shape of an EV, and for what it is convolved with.
_INTERACTION, _VOXELWISE, _EMPTY = 4, 9, 10
_NO_CONVOLUTION, _BASIS_SETS = 0, (4, 5, 6, 7)


def is_feat(path: Path) -> bool:
    """Say whether a folder is FEAT's."""
    holds = (path / "design.fsf").is_file() and (path / "stats").is_dir()
    return holds or (path.suffix.lower() in (".feat", ".gfeat") and path.is_dir())


def feats_in(folder: Path) -> list[Path]:
    """Return the FEAT folders within a subject's folder, also if each lies in one for its run."""
    found = (sorted(folder.glob(f"{above}[!.]*.feat/")) for above in ("", "*/"))
    return [each for each in next(filter(None, found), []) if each.is_dir()]


def open_feat(folder: Path) -> Estimated:
    """Label the estimates of the EVs that are conditions."""
    if not (file := folder / "design.fsf").is_file():
        raise FileNotFoundError(f"{folder} lacks design.fsf, which names its EVs. Copy it there.")
    stated = {key.lower(): text.strip('"{} ') for key, text in _SETTING.findall(read_text(file))}

    def number(key: str, default: float | None = None) -> float:
        try:
            return float(stated.get(key, str(default)).replace(",", "."))
        except ValueError:
            raise ValueError(
                f"{file} has no number for fmri({key}). Restore the file as FEAT wrote it."
            ) from None

    if number("level", 1) != 1:
        raise ValueError(
            f"{folder} is a higher-level analysis, in which the runs are already combined. Give "
            "the first-level folder of each run."
        )
    evs = range(1, int(number("evs_orig")) + 1)
    if any(f"evtitle{k}" not in stated and f"shape{k}" not in stated for k in evs):
        raise ValueError(f"{file} describes fewer than its {len(evs)} EVs. It may be cut short.")
    titles = {k: stated.get(f"evtitle{k}") or str(k) for k in evs}
    kinds = {k: (number(f"shape{k}", 3), number(f"convolve{k}", 3)) for k in evs}
    if sets := [k for k in evs if kinds[k][1] in _BASIS_SETS and number(f"basisfnum{k}", 3) > 1]:
        raise ValueError(
            f"{folder} has several basis functions for {listed(titles[k] for k in sets)}, so no "
            f"one estimate is the response. Use a single HRF. Or, to take one bin: {LIST_THEM}"
        )
    starts = np.cumsum([0, *(1 + int(number(f"deriv_yn{k}", 0)) for k in evs)])
    if starts[-1] != number("evs_real", starts[-1]):
        raise ValueError(
            f"{file} states {stated['evs_real']} columns, but its EVs and their derivatives make "
            f"{starts[-1]}. Restore the file as FEAT wrote it. Otherwise: {LIST_THEM}"
        )
    kept = [k for k in evs if kinds[k][0] not in (_INTERACTION, _VOXELWISE, _EMPTY)]
    kept = [k for k in kept if kinds[k][1] != _NO_CONVOLUTION] or kept
    X, empty = _design(folder / "design.mat", starts[-1]), [k for k in evs if kinds[k][0] == _EMPTY]
    empty += [k for k in kept if X is not None and not X[:, starts[k - 1]].any()]
    if empty:
        warn(f"{folder}: left out {listed(titles[k] for k in empty)}, which no scan has measured.")
    if not (kept := [k for k in kept if k not in empty]):
        raise ValueError(f"{folder} has no EV that is a condition. Leave out that run.")
    columns = starts[np.array(kept) - 1]
    files = [str(beside(folder / "stats", f"pe{j + 1}.nii")) for j in columns]
    rows = pd.DataFrame({"condition": to_labels([titles[k] for k in kept]), "file": files})
    others = [titles[k] for k in evs if k not in kept]
    covariance = None if X is None else _covariance(X, columns, folder)
    return Estimated(
        folder, "FSL", rows.assign(volume=0), others, number("tr", 0) or None, covariance
    )


def warn_of_spaces(parts: Sequence[Estimated]) -> None:
    """FEAT leaves the estimates in each run's own space. Its registrations show if those differ."""
    files = [part.path / "reg" / "example_func2highres.mat" for part in parts]
    if not all(file.is_file() for file in files):
        files = [file.with_name("example_func2standard.mat") for file in files]
    if len(files) < 2 or not all(file.is_file() for file in files):
        return
    image = open_image(parts[0].rows["file"].iloc[0])
    sizes = np.linalg.norm(image.affine[:3, :3], axis=0)
    points = np.c_[np.array(list(product((0.25, 0.75), repeat=3))) * image.shape * sizes, [1] * 8]
    moved = np.array([points @ numbers_in(read_text(file), file, 4).T for file in files])
    if (gap := np.linalg.norm(moved - moved[0], axis=-1).max()) > sizes.min() / 2:
        warn(
            f"By their registrations, the runs {listed(part.path.name for part in parts)} lie up "
            f"to {gap:.1f} mm apart, so a voxel is not the same place in each. Align all runs to "
            "one image before FEAT estimates them."
        )


def _design(file: Path, n_columns: int) -> np.ndarray | None:
    """Return the design matrix, if the folder has one. Confounds follow the EVs in it."""
    if not file.is_file():
        return None
    head, *body = re.split(r"(?i)/Matrix.*", read_text(file))
    sizes = [re.search(rf"(?i)/Num{name}\W+(\d+)", head) for name in ("Points", "Waves")]
    n_scans, width = (int(size[1]) if size else 0 for size in sizes)
    X = numbers_in(body[0], file, width) if body and width >= n_columns else None
    if X is None or len(X) != n_scans:
        raise ValueError(
            f"{file} is cut short, or is not the design of the {n_columns} columns that design.fsf "
            "describes. Restore the file as FEAT wrote it."
        )
    return X


def _covariance(X: np.ndarray, columns: np.ndarray, folder: Path) -> np.ndarray:
    """Return the covariance under white noise. FEAT whitens each voxel in a way of its own."""
    inverse = np.linalg.pinv(X, 1e-6)[columns]
    if (np.einsum("ij,ji->i", inverse, X[:, columns]) < 1 - 1e-4).any():
        raise ValueError(
            f"{folder}: some conditions have EVs that others add up to, so their estimates cannot "
            "be told apart. Remove the redundant ones, and estimate it again."
        )
    return inverse @ inverse.T
