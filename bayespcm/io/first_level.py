"""First-level models of any program: recognising them, and sorting them into subjects."""

from collections.abc import Iterable
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from bayespcm.brain.images import afni_header, is_image_file
from bayespcm.brain.regions import Regions
from bayespcm.data.pairing import identify
from bayespcm.io.betas import Betas, is_bucket, open_bucket
from bayespcm.io.feat import feats_in, is_feat, open_feat
from bayespcm.io.glmsingle import is_glmsingle, open_glmsingle
from bayespcm.io.parts import Estimated, by_subject
from bayespcm.io.spm import SpmModel, is_spm, open_spm
from bayespcm.io.spm_files import is_beta
from bayespcm.item.trials import Trials
from bayespcm.support.files import FileName, as_path, existing_file, natural_order
from bayespcm.support.messages import listed

FirstLevel = SpmModel | Betas


def read_spm(
    path: Any,
    *,
    mask: Any = None,
    atlas: Any = None,
    resample: bool = False,
    normalise: bool = False,
    residuals: bool = False,
    scans: FileName | None = None,
) -> list[Trials]:
    """Read the betas of an SPM first-level model, for searchlights and decoding.

    `read_regions` takes the same path, and gives a dataset per region. Both also take the
    estimates of FSL, AFNI and GLMsingle, but without `normalise`, `residuals` or `scans`.

    Parameters
    ----------
    path : path, or sequence of paths
        ``SPM.mat`` or its folder, with the beta images. It may have been moved. Or one subject's
        FEAT folders, AFNI buckets or GLMsingle files.
    mask, atlas : image or path, optional
        The voxels to read: those in the mask, in any region of the atlas, or in both. Default: the
        model's own ``mask.nii``.
    resample : bool
        Bring a mask or atlas on another grid of voxels onto that of the betas.
    normalise : bool
        Divide each voxel by the standard deviation of its noise, from ``ResMS.nii``.
    residuals : bool
        Compute the residuals from the scans, so that a searchlight can prewhiten by them.
    scans : path, optional
        A folder that holds the scans at any depth. Default: they are looked for where the model
        had them, as seen from its folder today.

    Returns
    -------
    list of item.Trials
        One per session, with a row per condition. U is that part of SPM's ``Bcov``.

    Examples
    --------
    With a real model, only the last call is needed. Here four betas and a mask stand in for one.

    >>> import nibabel as nib
    >>> import numpy as np
    >>> import bayespcm as bp
    >>> for k, name in enumerate(["Sn(1) face", "Sn(1) house", "Sn(2) face", "Sn(2) house"], 1):
    ...     beta = nib.Nifti1Image(np.random.default_rng(k).normal(size=(3, 3, 3)), np.eye(4))
    ...     beta.header["descrip"] = f"spm_spm:beta ({k:04}) - {name}*bf(1)"
    ...     beta.to_filename(f"beta_{k:04}.nii")
    >>> bp.io.read_spm(".", mask=nib.Nifti1Image(np.ones((3, 3, 3)), np.eye(4)))[0]
    <Trials of run 1 (condition): 2 estimates, 27 channels; T holds 'face', 'house'>
    """
    model = open_model(path)
    regions = Regions.of(**model.selection(mask, atlas, resample))
    return model.trials(regions, normalise=normalise, residuals=residuals, scans=scans)


def is_model(source: Any) -> bool:
    """Say whether this is a first-level model, or a list of those of one subject's runs."""
    if isinstance(source, list | tuple):
        return bool(source) and all(isinstance(x, str | PathLike) and _own(x) for x in source)
    if isinstance(source, str | PathLike):
        return is_spm(as_path(source)) or bool(_own(source))
    return isinstance(source, FirstLevel)


def open_model(source: Any) -> FirstLevel:
    """Read what a model says of its estimates, but no voxel."""
    if isinstance(source, FirstLevel):
        return source
    sources = list(source) if isinstance(source, list | tuple) else [source]
    if not is_model(source):
        raise ValueError(
            f"{existing_file(next(x for x in sources if not _own(x)))} is not an SPM model. Give "
            "an SPM.mat or its folder; or FEAT folders, AFNI buckets or GLMsingle's betas."
        )
    if not (paths := sorted(_each(sources), key=natural_order)):
        return open_spm(as_path(source))
    if len(sources) == 1 < len(paths) and not _is_one_folder(as_path(sources[0]), paths):
        raise ValueError(
            f"{sources[0]} holds {listed(map(str, paths))}, whose names differ in more than their "
            "run. List the folders of one subject's runs, each run once."
        )
    return Betas.of(as_path(sources[0]), list(map(_open, paths)))


def models_in(
    paths: Iterable[Path], labelled: bool = False
) -> tuple[dict[Path, Betas], list[Path]]:
    """Open the models of FSL, AFNI and GLMsingle by subject, and return the other paths too.

    Models are one subject's if their paths differ only in the run, or if one folder stands for
    them. Each subject's key is a path to name it after. Buckets that come `labelled`, by a table
    of all their volumes, are plain images.
    """
    own = {path: [] if labelled and is_image_file(path) else _own(path) for path in paths}
    groups = {path: inner for path, inner in own.items() if inner and _is_one_folder(path, inner)}
    groups |= by_subject(_each(path for path in own if path not in groups))
    found = {}
    for path, files in groups.items():
        parts = list(map(_open, files))
        name = parts[0].path if files == [path] else path
        found[path if name in found else name] = Betas.of(path, parts)
    return found, [path for path, inner in own.items() if not inner]


def labels_of_model(source: Any) -> pd.DataFrame:
    """Return the run and the condition of a model's estimates."""
    model = open_model(source)
    return model.checked_labels() if isinstance(model, Betas) else model.labels


def _own(source: FileName) -> list[Path]:
    """Return the models of FSL, AFNI or GLMsingle that a path stands for."""
    path = afni_header(as_path(source))
    if not path.is_dir():
        return [path] if is_glmsingle(path) or is_bucket(path) else []
    if (path / "SPM.mat").exists() or any(map(is_beta, path.iterdir())):
        return []
    return [path] if is_feat(path) or is_glmsingle(path) else feats_in(path)


def _each(sources: Iterable[FileName]) -> list[Path]:
    """A pattern such as ``stats*`` finds both files of a bucket, which count once."""
    paths = list(map(as_path, sources))
    once = (path for path in paths if afni_header(path) == path or afni_header(path) not in paths)
    return [inner for path in once for inner in _own(path)]


def _is_one_folder(folder: Path, inner: list[Path]) -> bool:
    """Say whether a folder holds the runs of one subject, which their names need not show."""
    if inner == [afni_header(folder)]:
        return False
    unnamed = all(path.parent == folder and not any(identify(path.name)) for path in inner)
    return unnamed or len(by_subject(inner)) == 1


def _open(path: Path) -> Estimated:
    if is_feat(path):
        return open_feat(path)
    return open_glmsingle(path) if is_glmsingle(path) else open_bucket(path)
