"""NIfTI, CIFTI and GIFTI images as maps over locations. Nothing is ever resampled."""

import re
import warnings
from collections.abc import Iterable
from math import prod
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import nibabel as nib
import numpy as np
from nibabel.filebasedimages import FileBasedImage

from bayespcm.files import existing_file, unreadable_as
from bayespcm.limits import MOST_VOXELS, check_limit, check_values

SUFFIXES = (".nii", ".nii.gz", ".img", ".hdr", ".gii")
# In mm at any corner of the grid. Headers store the affine in single precision.
_TOLERANCE = 0.01
_VALUES_AT_ONCE = 2**24
_RESAMPLE = (
    "Nothing is resampled for you: bring them onto one grid first, for example with "
    "nilearn.image.resample_to_img, and with interpolation='nearest' for a mask or atlas."
)


class Volume:
    """A 3D or 4D image. Its locations are the voxels, in C order.

    Attributes
    ----------
    shape : tuple
        Of one map.
    n_maps : int
    """

    kind = "a volume"

    def __init__(self, image: Any, name: str) -> None:
        self.image, self.name = image, name
        shape = (*image.shape, 1, 1, 1)
        if len(image.shape) < 3 or prod(shape[4:]) != 1 or min(shape) < 1:
            raise ValueError(f"{name} has shape {image.shape}. Give a 3D or 4D image.")
        if image.get_data_dtype().kind not in "biuf":
            raise ValueError(f"{name} holds complex numbers or colours. Give real numbers.")
        self.shape, self.n_maps = shape[:3], shape[3]
        self.affine = np.eye(4) if image.affine is None else np.array(image.affine, dtype=float)
        check_limit(
            prod(self.shape), MOST_VOXELS, f"{name} declares {{}} voxels", "Check its header."
        )

    def names(self) -> dict[int, str]:
        """Return the names that the file gives to the values of an atlas."""
        return {}

    def locate(self, reference: Any, places: np.ndarray) -> np.ndarray:
        """Return where locations of `reference` lie in this image."""
        check_same_grid(self, reference)
        return places

    def read(self, places: np.ndarray, out: np.ndarray) -> None:
        """Fill (n_maps, n_places), holding only a few maps in memory at a time."""
        data, step = self.image.dataobj, max(_VALUES_AT_ONCE // prod(self.shape), 1)
        flat = np.ravel_multi_index(np.unravel_index(places, self.shape), self.shape, order="F")
        for start in range(0, self.n_maps, step):
            with unreadable_as(self.name, "an image"):
                block = data[:, :, :, start : start + step] if data.ndim > 3 else data[:]
            out[start : start + step] = block.reshape(prod(self.shape), -1, order="F").T[:, flat]


class Grayordinates(Volume):
    """A dense CIFTI file. Locations are matched by structure and by vertex or voxel."""

    kind = "CIFTI"

    def __init__(self, image: Any, name: str) -> None:
        self.image, self.name = image, name
        with unreadable_as(name, "CIFTI"):
            self._maps, self.axis = (image.header.get_axis(i) for i in (0, 1))
        if image.ndim != 2 or not isinstance(self.axis, nib.cifti2.BrainModelAxis):
            raise ValueError(f"{name} is not dense CIFTI. Give a dscalar, dtseries or dlabel file.")
        check_values(image.shape, name)
        self.n_maps, self.shape = image.shape[0], image.shape[1:]

    def names(self) -> dict[int, str]:
        table = self._maps.label[0] if isinstance(self._maps, nib.cifti2.LabelAxis) else {}
        return {int(value): str(entry[0]) for value, entry in table.items()}

    def locate(self, reference: Any, places: np.ndarray) -> np.ndarray:
        mine, theirs = self.axis, reference.axis[places]
        for structure, count in theirs.nvertices.items():
            if mine.nvertices.get(structure, count) != count:
                raise ValueError(
                    f"{structure} has {mine.nvertices[structure]} vertices in {self.name} but "
                    f"{count} in {reference.name}. Bring them onto one mesh first."
                )
        if theirs.volume_mask.any() and mine.volume_mask.any():
            grids = [
                Grid(a.volume_shape, a.affine, i.name)
                for a, i in [(mine, self), (theirs, reference)]
            ]
            check_same_grid(*grids)
        known = {key: i for i, key in enumerate(_keys(mine))}
        found = np.array([known.get(key, -1) for key in _keys(theirs)])
        if (found < 0).any():
            raise ValueError(
                f"{self.name} lacks {(found < 0).sum()} of the grayordinates in {reference.name}, "
                f"first in {theirs.name[found < 0][0]}. Use an atlas made for these data."
            )
        return found

    def read(self, places: np.ndarray, out: np.ndarray) -> None:
        with unreadable_as(self.name, "CIFTI"):
            out[:] = np.asarray(self.image.dataobj)[:, places]


class Surface(Volume):
    """A GIFTI file with values on the vertices of one hemisphere."""

    kind = "GIFTI"

    def __init__(self, image: Any, name: str) -> None:
        self.image, self.name = image, name
        geometry = {nib.nifti1.intent_codes.code[k] for k in ("pointset", "triangle")}
        arrays = [a.data for a in image.darrays if a.intent not in geometry]
        if not arrays or len({len(a) for a in arrays}) > 1:
            raise ValueError(f"{name} holds no values on vertices. Give a func or label GIFTI.")
        self._values = np.column_stack(arrays).T
        self.n_maps, self.shape = len(self._values), self._values.shape[1:]
        self.structure = image.meta.get("AnatomicalStructurePrimary")

    def names(self) -> dict[int, str]:
        return {int(k): str(v) for k, v in self.image.labeltable.get_labels_as_dict().items() if v}

    def locate(self, reference: Any, places: np.ndarray) -> np.ndarray:
        sides = {self.structure, reference.structure} - {None}
        if self.shape != reference.shape or len(sides) > 1:
            first, second = (
                f"{i.name} has {i.shape[0]} vertices of {i.structure or 'a surface'}"
                for i in (self, reference)
            )
            raise ValueError(f"{first}, but {second}. Give one hemisphere, on one mesh.")
        return places

    def read(self, places: np.ndarray, out: np.ndarray) -> None:
        out[:] = self._values[:, places]


class Grid(NamedTuple):
    """Where the voxels of a volume lie, and what messages call it."""

    shape: tuple
    affine: np.ndarray
    name: str


def check_same_grid(first: Any, second: Any) -> None:
    """Refuse two things with a `shape`, an `affine` and a `name` whose voxels do not coincide."""
    if tuple(first.shape) != tuple(second.shape):
        raise ValueError(
            f"The grids differ: {first.name} has shape {tuple(first.shape)} but {second.name} has "
            f"{tuple(second.shape)}. {_RESAMPLE}"
        )
    corners = np.indices((2, 2, 2)).reshape(3, -1).T * first.shape
    gap = np.abs(nib.affines.apply_affine(first.affine - second.affine, corners)).max()
    if not gap <= _TOLERANCE:
        affines = [each.affine[:3].round(3).tolist() for each in (first, second)]
        raise ValueError(
            f"The affines differ by up to {gap:.3g} mm: {first.name} has {affines[0]} but "
            f"{second.name} has {affines[1]}. {_RESAMPLE}"
        )


def is_image_file(path: Path) -> bool:
    """Say whether a file is named like an image."""
    return path.name.lower().endswith(SUFFIXES)


def stem(path: Any) -> str:
    """Return a file's name without its suffixes."""
    return re.sub(r"(\.\w+)?(\.nii(\.gz)?|\.gii)$|\.\w+$", "", Path(path).name, flags=re.I)


def open_image(source: Any, role: str = "the image") -> Volume:
    """Open a path or take a nibabel image. The values of volumes stay on disk."""
    name = role
    if isinstance(source, str | PathLike):
        name, source = str(source), _load(existing_file(source))
    if isinstance(source, nib.Cifti2Image):
        return Grayordinates(source, name)
    if isinstance(source, nib.GiftiImage):
        return Surface(source, name)
    if not isinstance(source, nib.spatialimages.SpatialImage):
        raise TypeError(f"{role} is a {type(source).__name__}. Pass a path or a nibabel image.")
    return Volume(source, name)


def as_sources(images: Any) -> list:
    """Accept one image or path, or a sequence of them."""
    one = isinstance(images, str | PathLike | FileBasedImage) or not isinstance(images, Iterable)
    numeric = isinstance(images, np.ndarray) and images.dtype.kind not in "OU"
    found = [images] if one or numeric else list(images)
    if not found:
        raise ValueError("There are no images. Check the paths or the pattern that lists them.")
    return found


def read_values(images: Any, reference: Volume, places: np.ndarray) -> np.ndarray:
    """Return (n_maps, n_places) values of all the images at some locations of `reference`."""
    blocks, total = [], 0
    for i, source in enumerate(as_sources(images), start=1):
        image = open_image(source, f"image {i}")
        if image.kind != reference.kind:
            raise ValueError(
                f"{image.name} is {image.kind} but {reference.name} is {reference.kind}. "
                "Give images and regions of one kind."
            )
        own, total = image.locate(reference, places), total + image.n_maps
        check_values((total, len(own)), image.name, "Use a smaller mask, or check its header.")
        blocks.append(np.empty((image.n_maps, len(own))))
        image.read(own, blocks[-1])
    return blocks[0] if len(blocks) == 1 else np.vstack(blocks)


def single_map(image: Volume) -> np.ndarray:
    """Return the flat values of a mask or atlas, with 0 for NaN."""
    if image.n_maps != 1:
        raise ValueError(
            f"{image.name} holds {image.n_maps} maps. A mask or atlas is one map, with 0 outside "
            "and a whole number for each region."
        )
    values = np.empty((1, prod(image.shape)))
    image.read(np.arange(values.size), values)
    if not np.nan_to_num(values, copy=False).any():
        raise ValueError(f"{image.name} is 0 everywhere. Give a mask that selects some voxels.")
    return values[0]


def _load(path: Path) -> Any:
    if not is_image_file(path):
        raise ValueError(f"{path} is not a known kind of image. Use {', '.join(SUFFIXES)}.")
    options = {} if path.suffix.lower() == ".gii" else {"keep_file_open": path.suffix == ".gz"}
    with unreadable_as(path, "an image"), warnings.catch_warnings():
        # An open handle spares unpacking the file from its start for every block of maps.
        warnings.simplefilter("ignore")
        return nib.load(path, **options)


def _keys(axis: Any) -> Iterable[tuple]:
    return zip(axis.name.tolist(), axis.vertex.tolist(), *axis.voxel.T.tolist(), strict=True)
