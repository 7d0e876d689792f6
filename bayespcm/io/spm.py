"""First-level models of SPM: their estimates, the covariance of those, and their residuals.

SPM scales each scan by ``xGX.gSF``, whitens by ``W = xX.W``, and removes the cosines ``xX.K.X0``
of each session by the filter K. With the design ``xX.xKXs.X = K W X`` and its inverse ``xX.pKX``,

    beta = pKX K W Y,    residuals = K W Y − K W X beta,    Cov(beta) = ResMS · xX.Bcov
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayespcm.brain.images import open_image
from bayespcm.brain.regions import REPEATS, Regions, check_maps
from bayespcm.data.labels import positions
from bayespcm.io import matlab
from bayespcm.io.spm_files import (
    LIST_THEM,
    ScanFinder,
    beside,
    conditions_among,
    is_beta,
    spm_labels,
)
from bayespcm.item.events import CONDITION
from bayespcm.item.trials import Trials
from bayespcm.support.files import FileName
from bayespcm.support.messages import check_values, listed, warn

# The rest of the structure is large, and slow to read from a file of version 7.3.
_FIELDS = {
    *("SPM", "SPMid", "swd", "xY", "RT", "VY", "fname", "n", "xBF", "name", "xVi", "form", "xGX"),
    *("gSF", "Sess", "U", "Vbeta", "VResMS", "VM", "xX", "K", "HParam", "row", "X0", "W", "xKXs"),
    *("X", "pKX", "Bcov", "ons"),
}
_VALUES_AT_ONCE = 2**20


@dataclass(frozen=True, eq=False)
class SpmModel:
    """What a folder says of a first-level model, before any voxel is read.

    Attributes
    ----------
    labels : DataFrame
        The ``run``, ``condition`` and ``file`` of each beta of a condition.
    spm : dict or None
        The structure in SPM.mat. Without that file, the labels come from the betas' headers.
    columns : (n_betas,) int array
        The columns of the design that the labels stand for.
    """

    path: Path
    labels: pd.DataFrame
    spm: dict[str, Any] | None = None
    columns: Any = None
    software, has_grid = "SPM", True

    @property
    def files(self) -> list[Path]:
        """The images of the betas."""
        return list(map(Path, self.labels["file"]))

    @property
    def settings(self) -> dict[str, Any]:
        """How the model was estimated, with None for what is not known."""
        tr, cutoff = self._get("xY.RT"), self._get("xX.K(1).HParam")
        names = matlab.entries(self._get("xX.name")) if self.spm else []
        return {
            "software": "SPM",
            "version": self._get("SPMid"),
            "tr": None if tr is None else tr.item(),
            "basis": self._get("xBF.name"),
            "high_pass": None if cutoff is None else cutoff.item(),
            "noise": form if isinstance(form := self._get("xVi.form"), str) else None,
            "left_out": [name for j, name in enumerate(names) if j not in self.columns],
            "files": {"model": self.path.name},
        }

    @property
    def mask(self) -> Path:
        """The image of the voxels that SPM analysed."""
        return self._image("VM", "mask.nii")

    def has_scans(self, scans: FileName | None = None) -> bool:
        """Say whether all the scans can be found."""
        try:
            return bool(self._scans(scans))
        except (ValueError, FileNotFoundError):
            return False

    def selection(self, mask: Any, atlas: Any, resample: bool) -> dict[str, Any]:
        """Return the arguments of `Regions.of`, if the betas are there and allow an analysis."""
        if absent := [file for file in self.files if not file.exists()]:
            raise FileNotFoundError(
                f"{self.path} describes a model but holds no estimates, and its folder lacks "
                f"{listed(file.name for file in absent)}. Copy the beta images there."
            )
        if not self.labels["condition"].duplicated().any():
            raise ValueError(
                f"{self.path} has only one beta per condition. {REPEATS} Model each run as a "
                f"session of its own. If the runs are in other models, or in the names: {LIST_THEM}"
            )
        mask = self.mask if mask is None and atlas is None else mask
        return {"mask": mask, "atlas": atlas, "onto": self.labels["file"] if resample else None}

    def analysed(self, regions: Regions) -> np.ndarray:
        """Say which places SPM has estimated. It writes NaN at the others."""
        return np.isfinite(regions.read(self.labels["file"].iloc[0])[0][0])

    def covariance(self) -> np.ndarray:
        """Return the covariance of the betas, in units of a voxel's residual variance."""
        if self.spm is None:
            return np.eye(len(self.labels))
        stored = self._needed("xX.Bcov")[np.ix_(self.columns, self.columns)]
        S, run = (stored + stored.T) / 2, self.labels["run"].to_numpy()
        spectrum, apart = np.linalg.eigvalsh(S), run[:, None] != run
        if spectrum[0] <= 1e-12 * spectrum[-1]:
            raise ValueError(
                f"{self.path}: some conditions have regressors that others add up to, so their "
                "betas cannot be told apart. Remove the redundant ones, and estimate it again."
            )
        if np.abs(S[apart]).max(initial=0) > 1e-6 * spectrum[-1]:
            raise ValueError(
                f"{self.path}: the sessions share regressors, so their betas are not independent. "
                f"Give each session its own. To ignore the covariance instead: {LIST_THEM}"
            )
        return S

    def trials(
        self, regions: Regions, *, normalise: bool, residuals: bool, scans: FileName | None
    ) -> list[Trials]:
        """Return the estimates of each session, with zeros where SPM has none."""
        (betas, maps), S = regions.read(self.labels["file"]), self.covariance()
        check_maps(betas, maps, regions.image.name)
        usable = np.isfinite(betas).all(axis=0)
        scale = self._deviations(regions) if normalise else np.ones(len(usable))
        usable &= scale > 0
        noise = self.residuals(regions, scans) if residuals else None
        for values in (betas, noise) if noise is not None else (betas,):
            values[:, ~usable] = 0
            values /= np.where(usable, scale, 1)
        settings, found = self.settings | {"normalised": normalise, "grid": regions.grid}, []
        for run, own in self.labels.groupby("run").indices.items():
            events = pd.DataFrame({CONDITION: self.labels["condition"].iloc[own].tolist()})
            rest = None if noise is None else self._independent(noise, int(run))
            options: dict = {"method": "condition", "residuals": rest, "settings": settings}
            options["onsets"] = self._onsets(int(run), events[CONDITION])
            options["deviations"] = scale if normalise else None
            found.append(Trials(betas[own], S[np.ix_(own, own)], events, name=run, **options))
        return found

    def residuals(self, regions: Regions, scans: FileName | None = None) -> np.ndarray:
        """Return the (n_scans, n_places) residuals, scaled, whitened and filtered as SPM did."""
        sources, betas = self._scans(scans), regions.read(self.labels["file"])[0]
        check_values((len(sources), len(regions.places)), self.path, "Use a smaller mask.")
        Y, start = np.empty((len(sources), len(regions.places))), 0
        for file, group in groupby(sources, key=lambda source: source[0]):
            volumes = [volume for _, volume in group]
            Y[start : start + len(volumes)] = self._volumes(file, regions, volumes)
            start += len(volumes)
        Y[:, ~np.isfinite(betas).all(axis=0)] = 0
        Y *= self._needed("xGX.gSF").reshape(-1, 1)
        W, X, inverse = (self._needed(f"xX.{name}") for name in ("W", "xKXs.X", "pKX"))
        count, errors = max(_VALUES_AT_ONCE // len(Y), 1), np.nan_to_num(betas)
        size = np.linalg.norm(errors)
        for block in (slice(start, start + count) for start in range(0, Y.shape[1], count)):
            filtered = W @ Y[:, block]
            for rows, cosines in self._filters():
                filtered[rows] -= cosines @ (cosines.T @ filtered[rows])
            estimates = inverse @ filtered
            errors[:, block] -= estimates[self.columns]
            Y[:, block] = filtered - X @ estimates
        # The betas are stored in single precision. Other scans of the same name miss by far more.
        if not np.linalg.norm(errors) <= 1e-3 * size:
            raise ValueError(
                f"The scans in {sources[0][0].parent} do not give the betas of {self.path}, so "
                "they are not those that it was estimated from. Name the folder of the right ones "
                "as `scans` (--scans on the command line)."
            )
        return Y

    def _onsets(self, run: int, conditions: pd.Series) -> np.ndarray | None:
        """Return the mean onset of each condition of a session, if the model states them all."""
        inputs, means = self._get(f"Sess({run}).U"), {}
        for k in range(len(matlab.entries(inputs)) if matlab.is_struct(inputs) else 0):
            name, own = (self._get(f"Sess({run}).U({k + 1}).{x}") for x in ("name{1}", "ons"))
            if name is not None and own is not None:
                means[name] = float(np.mean(own))
        places, values = positions(conditions.tolist(), list(means)), list(means.values())
        return None if None in places else np.take(values, np.array(places))

    def _independent(self, residuals: np.ndarray, run: int) -> np.ndarray:
        """Rotate a session's residuals into one row per degree of freedom, as `Trials` has them."""
        rows = _indices(self._needed(f"Sess({run}).row"))
        fitted = [self._needed("xX.xKXs.X")[rows]]
        for own, cosines in self._filters():
            fitted.append(np.zeros((len(residuals), cosines.shape[1])))
            fitted[-1][own] = cosines
            fitted[-1] = fitted[-1][rows]
        basis, sizes, _ = np.linalg.svd(np.hstack(fitted))
        return basis[:, np.count_nonzero(sizes > 1e-10 * sizes[0]) :].T @ residuals[rows]

    def _filters(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield the rows of each high-pass filter, and the orthonormal cosines that it removes."""
        filters = self._get("xX.K")
        for each in matlab.entries(filters) if matlab.is_struct(filters) else ():
            if each["X0"].size:
                yield _indices(each["row"]), matlab.dense(each["X0"])

    def _deviations(self, regions: Regions) -> np.ndarray:
        if not (file := self._image("VResMS", "ResMS.nii")).exists():
            raise FileNotFoundError(
                f"{file} does not exist, and normalising by the noise needs it. Copy it there."
            )
        return np.sqrt(np.nan_to_num(regions.read(file)[0][0]).clip(0))

    def _volumes(self, file: Path, regions: Regions, volumes: list[int]) -> np.ndarray:
        """Read by voxel, as SPM does. It keeps the affines of realigned scans in another file."""
        image = open_image(file)
        if image.shape != regions.image.shape or max(volumes) >= image.n_maps:
            raise ValueError(
                f"{file} has {image.n_maps} volumes of shape {image.shape}, but {self.path} was "
                f"estimated from {max(volumes) + 1} of shape {regions.image.shape}. Name the "
                "folder of the right scans as `scans` (--scans on the command line)."
            )
        values = np.empty((image.n_maps, len(regions.places)))
        image.read(regions.places, values)
        return values[volumes]

    def _scans(self, folder: FileName | None) -> list[tuple[Path, int]]:
        """Return the file of each scan as it is found here, and the volume in it."""
        volumes = matlab.entries(self._needed("xY.VY"))
        names = [volume["fname"].strip() for volume in volumes]
        finder = ScanFinder(self.path.parent, self._get("swd") or "", folder)
        files = {name: finder.find(name) for name in dict.fromkeys(names)}
        numbers = [int(volume["n"].flat[0]) - 1 if "n" in volume else 0 for volume in volumes]
        return [(files[name], number) for name, number in zip(names, numbers, strict=True)]

    def _image(self, field: str, default: str) -> Path:
        folder = self.path if self.path.is_dir() else self.path.parent
        return beside(folder, self._get(f"{field}.fname") or default)

    def _get(self, expression: str) -> Any:
        return _get(self.spm, expression)

    def _needed(self, expression: str) -> Any:
        if (value := self._get(expression)) is None:
            raise ValueError(
                f"{self.path} has no SPM.{expression}, which this needs. Give the SPM.mat that "
                "the classical estimation of the model has left."
            )
        return value


def is_spm(path: Path) -> bool:
    """Say whether a path is to be read as an SPM model, as any folder is."""
    if path.is_dir() or path.name == "SPM.mat":
        return True
    return path.suffix.lower() == ".mat" and matlab.has_variable(path, "SPM")


def open_spm(source: Path) -> SpmModel:
    """Read SPM.mat, or the headers of the betas if a folder has no such file that can be read."""
    path = source / "SPM.mat" if source.is_dir() else source
    betas = [file for file in path.parent.glob("*") if is_beta(file)]
    try:
        spm = matlab.select(matlab.read_matlab(path, _FIELDS), "SPM")
    except (ValueError, FileNotFoundError) as error:
        if not betas and not source.is_dir():
            raise type(error)(f"{path} is not an SPM model: {error}") from None
        if path.exists():
            warn(
                f"{path} is not an SPM model ({error}) The betas are labelled by their headers, "
                "and their covariance is not known."
            )
        return SpmModel(path.parent, spm_labels(betas, path.parent))
    return _described(path, {"SPM": spm})


def _described(path: Path, spm: dict[str, Any]) -> SpmModel:
    if not matlab.is_struct(sessions := _get(spm, "Sess")):
        raise ValueError(
            f"{path} has no sessions, so it is not a first-level fMRI model. Give each subject's "
            f"own model. Otherwise: {LIST_THEM}"
        )
    if not matlab.is_struct(images := _get(spm, "Vbeta")):
        raise ValueError(
            f"{path} lists no betas, so the model is specified but not estimated by the classical "
            "method. Run SPM's model estimation, and give the SPM.mat that it leaves."
        )
    names = matlab.entries(_get(spm, "xX.name"))
    declared = {
        _get(spm, f"Sess({s + 1}).U({k + 1}).name{{1}}")
        for s, session in enumerate(matlab.entries(sessions))
        for k in range(np.size(session.get("U", ())))
    }
    labels = conditions_among(names, path, declared - {None}, _get(spm, "xBF.name"))
    labels = labels.loc[_estimable(spm, labels.index.to_numpy(), names, path)]
    files = [str(beside(path.parent, matlab.entries(images)[j]["fname"])) for j in labels.index]
    return SpmModel(
        path, labels.assign(file=files).reset_index(drop=True), spm, labels.index.values
    )


def _estimable(spm: dict[str, Any], columns: np.ndarray, names: list, path: Path) -> np.ndarray:
    """Leave out the regressors of conditions without trials, for which SPM writes zeros."""
    X, inverse = _get(spm, "xX.xKXs.X"), _get(spm, "xX.pKX")
    if X is None or inverse is None:
        return columns
    share = np.einsum("ij,ji->i", inverse[columns], X[:, columns])
    if len(empty := columns[share < 1e-6]):
        warn(f"{path}: left out {listed(names[j] for j in empty)}, which no scan has measured.")
    if len(mixed := columns[(share >= 1e-6) & (share < 1 - 1e-6)]):
        warn(
            f"{path}: the betas of {listed(names[j] for j in mixed)} are not unique, since other "
            "regressors add up to theirs. Remove the redundant ones, and estimate it again."
        )
    return columns[share >= 1e-6]


def _get(spm: dict[str, Any] | None, expression: str) -> Any:
    """Return a part of the structure, or None if it is absent or empty."""
    try:
        value = matlab.select(spm or {}, f"SPM.{expression}")
    except ValueError:
        return None
    return None if 0 in getattr(value, "shape", ()) else value


def _indices(values: np.ndarray) -> np.ndarray:
    return values.ravel().astype(int) - 1
