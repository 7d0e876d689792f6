"""Which voxels lie within a radius of each centre, a chunk of centres at a time."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import nibabel as nib
import numpy as np

from bayespcm.brain.images import as_sources, check_same_grid, open_image, single_map
from bayespcm.brain.regions import Regions
from bayespcm.data.channel_sets import ChannelSets
from bayespcm.support.messages import check_limit, check_positive, warn

MOST_IN_SPHERE = 20_000
# Centres are ordered by cubes of this side, so that a chunk needs few voxels beside its own.
_CUBE = 16


class Chunk(ChannelSets):
    """Some spheres, with all that is known of their voxels.

    Parameters
    ----------
    values : (n_voxels + 1, n_features) array
        The last row is 0.
    members : (n_spheres, most voxels) int array
        Rows of `values`, padded with the last.
    """

    def __init__(self, values: np.ndarray, members: np.ndarray) -> None:
        super().__init__(members, len(values))
        self.values = values

    @cached_property
    def sizes(self) -> np.ndarray:
        """The number of voxels in each sphere."""
        return np.count_nonzero(self.members != len(self.values) - 1, axis=1)

    def of(self, sphere: int) -> np.ndarray:
        """Return the (n_features, size) values of one sphere, with voxels in the mask's order."""
        own = self.members[sphere]
        return np.ascontiguousarray(self.values[own[own != len(self.values) - 1]].T)

    def take(self, spheres: np.ndarray) -> "Chunk":
        """Return some of the spheres, which are given in order."""
        return self if len(spheres) == len(self) else Chunk(self.values, self.members[spheres])


class Spheres:
    """The neighbourhoods of some centres among the usable voxels of a mask.

    Attributes
    ----------
    centres : (n_centres, 3) int array
        In C order.
    order : (n_centres,) int array
        The order in which they are worked through.
    grid : dict
        The fields of a result that say where its centres lie.
    """

    def __init__(
        self, mask: Regions, usable: np.ndarray, radius: float, centres: Any, resample: bool
    ) -> None:
        image = mask.image
        offsets = _offsets(image.affine, image.shape, radius)
        self.centres, reach = _centres(mask, centres, resample), offsets.max(axis=0)
        self.order = np.lexsort((self.centres // _CUBE).T[::-1])
        number = np.full(image.shape, -1, dtype=np.int32)
        number.flat[mask.places[usable]] = np.arange(len(usable))
        number = np.pad(number, np.column_stack([reach, reach]), constant_values=-1)
        strides = np.array(number.strides) // number.itemsize
        self._number, self._steps = number.ravel(), offsets @ strides
        self._places, self.width = (self.centres + reach) @ strides, len(offsets)
        header = image.image.header
        space = int(header["sform_code"]) if isinstance(header, nib.Nifti1Header) else 0
        self.grid = {"shape": image.shape, "affine": image.affine, "space": space or 2}

    def chunk(self, centres: np.ndarray, values: np.ndarray) -> Chunk:
        """Cut the (n_usable, n_features) values down to what these centres need."""
        places = self._places[centres]
        first = places.min() + self._steps[0]
        window = self._number[first : places.max() + self._steps[-1] + 1]
        near, needed = (places - first)[:, None] + self._steps, np.zeros(len(window), dtype=bool)
        needed[near] = True
        rows = np.flatnonzero(needed & (window >= 0))
        local = np.full(len(window), len(rows), dtype=np.int32)
        local[rows] = np.arange(len(rows))
        return Chunk(np.vstack([values[window[rows]], np.zeros(values.shape[1])]), local[near])


class Chunks(Sequence):
    """Builds each of some chunks when it is asked for."""

    def __init__(self, spheres: Any, values: np.ndarray, parts: list[np.ndarray]) -> None:
        self._spheres, self._values, self._parts = spheres, values, parts

    def __len__(self) -> int:
        return len(self._parts)

    def __getitem__(self, i: Any) -> Any:
        return self._spheres.chunk(self._parts[i], self._values)


def volume_mask(mask: Any, onto: Any = None) -> Regions:
    """Open the mask of a searchlight in a volume, on the grid of the data `onto` if given."""
    if mask is None:
        raise ValueError("Give a `mask` for a searchlight in a volume, or a mesh as `surface`.")
    found = Regions.of(mask, onto=onto)
    if len(found.image.shape) != 3:
        raise ValueError(
            f"{found.image.name} is {found.image.kind}, and spheres are for volumes only. Pass the "
            "mesh that the data lie on as `surface`, for discs along it."
        )
    return found


def _offsets(affine: np.ndarray, shape: tuple, radius: float) -> np.ndarray:
    """Return, in C order, the steps in voxels that are at most `radius` mm long."""
    check_positive("radius", radius, "mm")
    axes = affine[:3, :3]
    if not abs(np.linalg.det(axes)) > 0:
        raise ValueError("The mask's affine gives its voxels no size. Correct its header.")
    # A voxel at exactly the radius belongs to the sphere, also under a rounded affine.
    limit = radius * (1 + 1e-6)
    reach = np.minimum(limit * np.linalg.norm(np.linalg.inv(axes), axis=1), np.array(shape) - 1)
    sides, remedy = 2 * reach.astype(int) + 1, "Give a smaller radius, in mm."
    check_limit(int(sides.prod()) // 2, MOST_IN_SPHERE, "A sphere has about {} voxels", remedy)
    steps = np.indices(sides).reshape(3, -1).T - sides // 2
    steps = steps[np.linalg.norm(steps @ axes.T, axis=1) <= limit]
    if len(steps) == 1:
        sizes = " × ".join(f"{size:g}" for size in np.linalg.norm(axes, axis=0))
        warn(f"A radius of {radius:g} mm holds a single voxel of {sizes} mm. Give it in mm.")
    return steps


def _centres(mask: Regions, centres: Any, resample: bool) -> np.ndarray:
    shape = mask.image.shape
    if centres is None:
        places = mask.places
    elif resample and not isinstance(centres, list | tuple | np.ndarray):
        places = Regions.of(centres, onto=mask.image.image).places
    elif not isinstance(centres, list | tuple | np.ndarray):
        image = open_image(as_sources(centres)[0], "the centres")
        check_same_grid(image, mask.image)
        places = np.flatnonzero(single_map(image))
    elif (given := np.asarray(centres)).shape == shape and given.dtype == bool and given.any():
        places = np.flatnonzero(given)
    else:
        given = np.atleast_2d(given)
        whole = given.dtype.kind in "iu" and given.shape[1:] == (3,) and len(given)
        if not whole or (given < 0).any() or (given >= shape).any():
            raise ValueError(
                f"centres must be an image, or rows of three voxel indices within {shape}. "
                "For coordinates in mm, apply the inverse of the affine and round."
            )
        places = np.unique(np.ravel_multi_index(given.T, shape))
    return np.column_stack(np.unravel_index(places, shape))
