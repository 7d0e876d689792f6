"""A dataset for each region of an atlas."""

from collections.abc import Hashable, Mapping
from math import prod
from typing import Any

import numpy as np

from bayespcm.brain.regions import Regions
from bayespcm.data.dataset import Dataset, with_channels
from bayespcm.messages import listed, warn


def read_regions(
    images: Any,
    *,
    condition: Any = None,
    run: Any = None,
    mask: Any = None,
    atlas: Any = None,
    region_names: Mapping[int, Hashable] | None = None,
    name: Hashable | None = None,
) -> dict[Hashable, Dataset]:
    """Read one subject's estimates within a mask, or within each region of an atlas.

    A grid, affine or mesh that differs is an error. Locations that are NaN, constant, or zero
    throughout a run are dropped with a warning, and so are regions that have no other.

    Parameters
    ----------
    images : image, path, or sequence of them; or Dataset; or sequence of item.Trials
        NIfTI (3D or 4D), dense CIFTI or GIFTI, with a map per row. Trials are those that
        `read_runs` gives for the same mask and atlas.
    condition, run : (n_maps,) labels
        For images; see `read_labels`.
    mask : image or path, optional
        One region, named after its file. Beside an atlas, it restricts every region.
    atlas : image or path, optional
        A whole number per region, and 0 elsewhere. CIFTI and GIFTI atlases name their regions.
    region_names : dict, optional
        Names for the numbers of the atlas.
    name : str or int, optional
        The subject's label.

    Returns
    -------
    dict of Dataset
        By region. ``channels`` holds each column's flat index in the mask or atlas, in C order.
    """
    regions = Regions.of(mask, atlas, region_names)
    return split(regions.dataset(images, condition=condition, run=run, name=name), regions)


def split(whole: Dataset, regions: Regions) -> dict[Hashable, Dataset]:
    """Cut the dataset of all locations into one for each region."""
    column = np.full(len(regions.places), -1)
    column[whole.channels] = np.arange(len(whole.channels))
    found = {}
    for label, members in regions.members.items():
        if len(kept := members[column[members] >= 0]):
            Y = np.ascontiguousarray(whole.Y[:, column[kept]])
            Y.flags.writeable = False
            found[label] = with_channels(whole, Y)
            vars(found[label]).update(
                channels=regions.places[kept], _n_given=prod(regions.image.shape)
            )
    if empty := [label for label in regions.members if label not in found]:
        subject = "" if whole.name is None else f"Subject {whole.name!r}: "
        warn(f"{subject}Region {listed(empty)} holds no usable voxel, and is left out.")
    return found
