"""GLMsingle's estimates of single trials, as its MATLAB and Python versions save them.

The betas are X by Y by Z by trials, or units by trials, with the trials in the order of time.
A file DESIGNINFO beside them has the condition of each trial, and the number of trials in each run.
"""

import re
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayespcm.data.dataset import Dataset
from bayespcm.data.pairing import pair
from bayespcm.io import matlab
from bayespcm.io.arrays import HDF5, read_dict, read_hdf5
from bayespcm.io.parts import Estimated, fitting
from bayespcm.support.files import existing_file
from bayespcm.support.messages import listed

SOFTWARE = "GLMsingle"
_BETAS = ("betasmd", "modelmd")
_SUFFIXES = (".mat", ".npy", *HDF5)
# Type D is the complete model, and type A has no single trials.
_TYPE = re.compile(r"TYPE([B-D])_FITHRF", re.IGNORECASE)
_DESIGN = re.compile("DESIGNINFO", re.IGNORECASE)


def is_glmsingle(path: Path) -> bool:
    """Say whether a file holds GLMsingle's betas, or a folder such a file."""
    if path.is_dir():
        return bool(_named(path, _TYPE))
    if (suffix := path.suffix.lower()) not in _SUFFIXES:
        return False
    if _TYPE.search(path.name) and path.is_file() and suffix != ".npy":
        return True
    with suppress(ValueError):  # Whoever reads the file reports what is wrong with it.
        if suffix == ".npy":
            return bool(read_dict(path, _BETAS))
        return any(matlab.has_variable(path, name) for name in _BETAS)
    return bool(_TYPE.search(path.name)) and path.is_file()


def open_glmsingle(path: Path) -> Estimated:
    """Find the betas, and label their trials."""
    file = _fullest(path) if path.is_dir() else path
    place = file.absolute().parent if _TYPE.match(file.name) else file
    designs = fitting(file, _named(file.parent, _DESIGN))
    designs = [d for d in designs if (d.suffix == ".mat") == (file.suffix == ".mat")] or designs
    if not designs:
        rows = pd.DataFrame({"condition": None, "volume": range(read_betas(file).shape[-1])})
        problem = (
            f"{file} has no DESIGNINFO file beside it, which says what its trials are. Copy that "
            "there, or give the condition and the run of each trial (--labels on the command line)."
        )
        return Estimated(place, SOFTWARE, rows.assign(file=str(file)), problem=problem)
    design = designs[pair([file], designs, "DESIGNINFO files")[0] if len(designs) > 1 else 0]
    rows, tr = _trials(design)
    return Estimated(place, SOFTWARE, rows.assign(file=str(file), volume=rows.index), tr=tr)


def read_betas(file: Path, n_trials: int | None = None) -> np.ndarray:
    """Return the (X, Y, Z, n_trials) betas. Data without a grid have all their units along X."""
    betas = next(iter(_variables(file, _BETAS).values()), None)
    is_array = isinstance(betas, np.ndarray) and betas.dtype.kind in "iuf"
    if betas is None or not is_array or betas.ndim not in (2, 4) or betas.shape[-1] < 2:
        raise ValueError(
            f"{file} holds no betas of single trials, as modelmd or betasmd. Give GLMsingle's "
            "file of type B, C or D, such as TYPED_FITHRF_GLMDENOISE_RR."
        )
    if n_trials not in (None, betas.shape[-1]):
        raise ValueError(
            f"{file} has {betas.shape[-1]} trials, but there are labels for {n_trials}. Give the "
            "DESIGNINFO file, or the labels, of the same call of GLMsingle."
        )
    return betas if betas.ndim == 4 else betas[:, None, None]


def glmsingle_dataset(path: Path, labels: pd.DataFrame | None) -> Dataset:
    """Return all voxels or vertices that have betas as one dataset, named after its folder."""
    part = open_glmsingle(path)
    if labels is None and part.problem:
        raise ValueError(part.problem)
    rows = part.rows if labels is None else labels
    betas = read_betas(Path(part.rows["file"][0]), len(rows))
    inside = (np.isfinite(betas) & (betas != 0)).any(axis=-1)
    design = {key: rows.get(key) for key in ("condition", "run", "onset")}
    name = part.path.name if part.path.is_dir() else part.path.stem
    data = Dataset(betas[inside].T, **design, name=name)
    vars(data).update(channels=np.flatnonzero(inside)[data.channels], _n_given=inside.size)
    return data


def _named(folder: Path, pattern: re.Pattern) -> list[Path]:
    files = (file for file in folder.glob("[!.]*") if file.suffix.lower() in _SUFFIXES)
    return sorted(file for file in files if pattern.search(file.name))


def _fullest(folder: Path) -> Path:
    types = {file: _TYPE.findall(file.name)[0].upper() for file in _named(folder, _TYPE)}
    files = [file for file, own in types.items() if own == max(types.values())]
    if len({file.stem for file in files}) > 1:
        raise ValueError(f"{folder} holds {listed(f.name for f in files)}. Give one of the files.")
    return files[0]


def _variables(file: Path, names: Collection[str]) -> dict[str, Any]:
    suffix = existing_file(file).suffix.lower()
    read = {".mat": matlab.read_matlab, ".npy": read_dict}.get(suffix, read_hdf5)
    return read(file, names)


def _trials(file: Path) -> tuple[pd.DataFrame, float | None]:
    """Return the condition, the run and perhaps the onset of each trial, and the TR."""
    found = _variables(file, ("stimorder", "numtrialrun", "design", "tr"))
    order, counts, tr = (
        np.array(found.get(name, ()), float).ravel() for name in ("stimorder", "numtrialrun", "tr")
    )
    if not len(order) or counts.sum() != len(order) or (np.r_[order, counts] % 1 != 0).any():
        raise ValueError(
            f"{file} does not list the trials as stimorder and numtrialrun. Give the file as "
            "GLMsingle wrote it."
        )
    runs = np.repeat(np.arange(len(counts)) + 1, counts.astype(int))
    rows = pd.DataFrame({"run": runs, "condition": order.astype(int)})
    design = found.get("design", [])
    design = matlab.entries(design) if matlab.is_cell(design) else design
    matrices = list(map(matlab.dense, design if isinstance(design, list) else [design]))
    scans = [np.nonzero(each)[0] for each in matrices if np.ndim(each) == 2]
    if len(tr) == 1 and list(map(len, scans)) == counts.tolist():
        rows["onset"] = np.concatenate(scans) * tr[0]
    return rows, float(tr[0]) if len(tr) == 1 else None
