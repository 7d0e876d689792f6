"""A dataset for each region of an atlas."""

from collections.abc import Hashable
from math import prod
from os import PathLike
from typing import Any

import numpy as np

from bayespcm.brain.images import as_sources, is_image_file, open_image
from bayespcm.brain.regions import Regions, residuals_in
from bayespcm.data.dataset import Dataset, with_columns
from bayespcm.data.prewhitening import prewhiten
from bayespcm.files import FileName, as_path
from bayespcm.io.betas import Betas
from bayespcm.io.first_level import Model, is_model, open_model
from bayespcm.io.lookup import read_lookup, table_beside
from bayespcm.messages import listed, warn


def read_regions(
    images: Any,
    *,
    condition: Any = None,
    run: Any = None,
    mask: Any = None,
    atlas: Any = None,
    region_names: Any = None,
    resample: bool = False,
    shrinkage: float | str | None = None,
    scans: FileName | None = None,
    name: Hashable | None = None,
    encoding: str | None = None,
) -> dict[Hashable, Dataset]:
    """Read one subject's estimates within a mask, or within each region of an atlas.

    A grid, affine or mesh that differs is an error. Locations that are NaN, constant, or zero
    throughout a run are dropped with a warning, and so are regions that have no other.

    Parameters
    ----------
    images : image, path, or sequence of them; or a model; or Dataset; or sequence of item.Trials
        NIfTI, AFNI or MGH (3D or 4D), dense CIFTI or GIFTI, with a map per row. A first-level model
        brings the labels: an ``SPM.mat`` or its folder, one subject's FEAT folders or AFNI buckets,
        or GLMsingle's betas or their folder. Those of SPM and FEAT also bring the covariance of the
        betas as ``noise_cov``. Trials are those that `read_runs` gives for the same mask and atlas.
    condition, run : (n_maps,) labels
        The condition and the run of each map, for images. `read_labels` reads them from a table.
        For FEAT, AFNI and GLMsingle they replace the model's own, with a label per estimate.
    mask : image or path, optional
        One region, named after its file. Beside an atlas, it restricts every region.
    atlas : image or path, optional
        A whole number per region, and 0 elsewhere. The regions are named by the file itself, or by
        the look-up table beside it.
    region_names : dict, list or path, optional
        Other names: by number, in the order of the numbers, or in a look-up table.
    resample : bool
        Bring a mask or atlas on another grid of voxels onto that of the data.
    shrinkage : float or "auto", optional
        Prewhiten each region as `prewhiten` does, by the residuals if trials bring them. For an SPM
        model, 1 divides by the root of ``ResMS.nii``, and any other value reads its scans.
    scans : path, optional
        For an SPM model whose scans have moved, a folder that holds them at any depth.
    name : str or int, optional
        The subject's label.
    encoding : str, optional
        The encoding of a look-up table that is neither UTF-8 nor UTF-16, such as "cp1251".

    Returns
    -------
    dict of Dataset
        By region. ``channels`` holds each column's flat index in the mask or atlas, in C order.

    Examples
    --------
    >>> import nibabel as nib
    >>> import numpy as np
    >>> import bayespcm as bp
    >>> betas = nib.Nifti1Image(np.random.default_rng(0).normal(size=(4, 4, 4, 6)), np.eye(4))
    >>> atlas = nib.Nifti1Image(np.repeat([1.0, 2.0], 32).reshape(4, 4, 4), np.eye(4))
    >>> labels = {"condition": ["face", "house"] * 3, "run": [1, 1, 2, 2, 3, 3]}
    >>> bp.io.read_regions(betas, **labels, atlas=atlas, region_names=["V1", "FFA"])["FFA"]
    <Dataset: 6 rows, 32 channels, 2 conditions, 3 runs>
    """
    naming = {"names": region_names, "encoding": encoding}
    if is_model(images) and not _is_labelled_by_volume(images, condition):
        model = open_model(images)
        if isinstance(model, Betas):
            model, condition, run = model.labelled(condition, run), None, None
        regions = analysed_by(
            open_regions(**model.selection(mask, atlas, resample), **naming), model
        )
        has_noise = model.software == "SPM"
        normalise = has_noise and shrinkage == 1
        shrinkage = None if normalise else shrinkage
        residuals = has_noise and shrinkage is not None
        images = model.trials(regions, normalise=normalise, residuals=residuals, scans=scans)
    elif isinstance(images, list | tuple) and any(is_model(x) and not _is_image(x) for x in images):
        raise ValueError(
            "Read each subject's SPM model, or other first-level model, in a call of its own, as "
            "in "
            "[read_regions(folder, atlas=atlas, name=folder.name) for folder in folders]."
        )
    elif scans is not None:
        raise ValueError("`scans` applies only to an SPM model. Give its SPM.mat as the images.")
    else:
        regions = open_regions(mask, atlas, onto=images if resample else None, **naming)
    found = split(regions.dataset(images, condition=condition, run=run, name=name), regions)
    named = _ByRegion(
        found if shrinkage is None else prewhitened(found, regions, images, shrinkage)
    )
    named.labels = regions.labels or {}
    return named


def _is_image(source: Any) -> bool:
    return isinstance(source, str | PathLike) and is_image_file(as_path(source))


def _is_labelled_by_volume(images: Any, condition: Any) -> bool:
    """Say whether buckets come with a label for every volume, which makes them plain images."""
    if np.ndim(condition) != 1 or not all(map(_is_image, sources := as_sources(images))):
        return False
    return len(condition) == sum(open_image(source).n_maps for source in sources)


class _ByRegion(dict):
    """Datasets by the names of their regions. A region's number in the atlas finds it too."""

    labels: dict[int, Hashable]

    def __missing__(self, key: Any) -> Dataset:
        if self.labels.get(key) not in self:
            raise KeyError(key)
        return self[self.labels[key]]


def prewhitened(
    datasets: dict[Hashable, Dataset], regions: Regions, source: Any, shrinkage: float | str
) -> dict[Hashable, Dataset]:
    """Prewhiten each region, by the residuals if its `source` is trials that bring them."""
    found, noise = dict(datasets), residuals_in(source)
    for label, data in found.items():
        own = None if noise is None else noise[:, np.searchsorted(regions.places, data.channels)]
        found[label] = prewhiten(data, own, shrinkage=shrinkage)
    return found


def open_regions(
    mask: Any, atlas: Any, *, names: Any = None, onto: Any = None, encoding: str | None = None
) -> Regions:
    """Do as `Regions.of`, with the look-up table that `names` is, or that lies beside the atlas."""
    table = None
    if isinstance(names, str | PathLike):
        names, table = None, read_lookup(as_path(names), encoding)
    elif atlas is not None:
        image = open_image(atlas, "the atlas")
        file = atlas if isinstance(atlas, str | PathLike) else atlas.get_filename()
        if file and not any(image.names().values()):
            table = table_beside(as_path(file), encoding)
    return Regions.of(mask, atlas, names, onto=onto, table=table)


def analysed_by(regions: Regions, model: Model) -> Regions:
    """Keep to the model's own mask. That regions reach a little beyond it is usual."""
    kept = model.analysed(regions)
    if not kept.any():
        raise ValueError(
            f"{regions.image.name} lies wholly outside the voxels that {model.path} has analysed. "
            "Check that both are in one anatomical space."
        )
    if most := [label for label, own in regions.members.items() if 0 < kept[own].mean() < 0.5]:
        warn(
            f"Most of region {listed(most)} lies outside the voxels that {model.path} has "
            f"analysed, and is left out. A lower masking threshold in {model.software} would "
            "keep more."
        )
    return regions.within(kept)


def split(whole: Dataset, regions: Regions) -> dict[Hashable, Dataset]:
    """Cut the dataset of all locations into one for each region."""
    column = np.full(len(regions.places), -1)
    column[whole.channels] = np.arange(len(whole.channels))
    found = {}
    for label, members in regions.members.items():
        if len(kept := members[column[members] >= 0]):
            found[label] = part = with_columns(whole, column[kept])
            part.Y.flags.writeable = False
            size = prod(regions.image.shape)
            vars(part).update(channels=regions.places[kept], effective_channels=None, _n_given=size)
    if empty := [label for label in regions.members if label not in found]:
        subject = "" if whole.name is None else f"Subject {whole.name!r}: "
        warn(f"{subject}Region {listed(empty)} holds no usable voxel, and is left out.")
    return found
