"""Which channels lie within a distance of each vertex, along the cortical surface."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import nibabel as nib
import numpy as np
from scipy import sparse

from bayespcm.brain.images import Volume, as_sources, check_same_kind, open_image
from bayespcm.brain.meshes import (
    LEFT,
    RIGHT,
    Cortex,
    Mesh,
    is_mesh,
    open_mesh,
    ribbon,
    vertex_areas,
    within_distance,
)
from bayespcm.brain.regions import Regions, trials_in
from bayespcm.brain.spheres import MOST_IN_SPHERE, Chunk
from bayespcm.data.dataset import Dataset
from bayespcm.support.messages import check_limit, check_positive, check_values, listed, warn

_SIDES = {"left": LEFT, "right": RIGHT}
# Where the white and the pial surface are closer than this part of the usual, there is no cortex.
_THINNEST = 0.2


class CorticalMask(NamedTuple):
    """A mask whose locations are placed on a mesh."""

    mask: Regions
    cortex: Cortex
    vertices: np.ndarray  # (n_places,): the vertex of each location, or -1
    middles: np.ndarray  # (n_vertices,): the location of the image at each vertex, or -1

    @classmethod
    def of(cls, images: Any, mask: Any, surface: Any, resample: bool) -> "CorticalMask":
        """Check the meshes against the data, and leave out the medial wall.

        Without `images`, the mask stands for the data.
        """
        is_read = images is None or isinstance(images, Dataset) or trials_in(images) is not None
        if isinstance(mask, np.ndarray) and mask.ndim == 1:
            mask = _as_gifti(mask)
        given = None if mask is None else Regions.of(mask, onto=images if resample else None)
        if is_read:
            given = given or _whole_mesh(images, surface)
        image = given.image if is_read and given else open_image(as_sources(images)[0], "image 1")
        cortex, owners, middles = _placed(image, _hemispheres(surface, image))
        if given and given.image.kind == "GIFTI" and len(image.shape) == 3:
            inside = np.isin(np.arange(len(middles)), _vertices_in(given, cortex))
            owners, middles = np.where(inside[owners], owners, -1), np.where(inside, middles, -1)
            given = None
        if not (is_read and given):
            given = _with_data(images, image, owners >= 0, given)
        return cls(given, cortex, owners[given.places], middles)


class Discs:
    """The neighbourhoods of some vertices among the usable channels, used as `Spheres` are."""

    def __init__(
        self, placed: CorticalMask, usable: np.ndarray, radius: float, centres: Any
    ) -> None:
        cortex, owners = placed.cortex, placed.vertices[usable]
        on_cortex = np.flatnonzero(np.isin(placed.middles, placed.mask.places[usable]))
        self.centres = np.intersect1d(
            on_cortex, on_cortex if centres is None else _centres(centres, placed)
        )
        if not len(self.centres):
            raise ValueError(
                "No centre lies on cortex that has data. Check the centres and the mask."
            )
        check_positive("radius", radius, "mm")
        areas, remedy = (
            vertex_areas(cortex.points, cortex.faces),
            "Give the radius and the mesh in mm.",
        )
        size = int(min(np.pi * radius**2 / max(areas.mean(), 1e-300), len(areas)))
        check_limit(size, MOST_IN_SPHERE, "A disc has about {} vertices", remedy)
        check_values((len(self.centres), size), "The discs", remedy)
        near, self.order = within_distance(cortex.points, cortex.faces, self.centres, radius)
        if near.nnz == len(self.centres):
            warn(f"A radius of {radius:g} mm holds a single vertex of the mesh. {remedy}")
        own = np.flatnonzero(owners >= 0)
        parts = np.ones(len(own), dtype=bool), (owners[own], own)
        self._members = near @ sparse.csr_array(parts, shape=(len(areas), len(usable)))
        self._members.sort_indices()
        self.width = max(int(np.diff(self._members.indptr).max()), 1)
        self.grid = {"shape": areas.shape, "affine": np.eye(4), "space": 0, "cortex": cortex}

    def chunk(self, centres: np.ndarray, values: np.ndarray) -> Chunk:
        """Cut the (n_usable, n_features) values down to what these centres need."""
        own = self._members[centres]
        (rows, local), sizes = np.unique(own.indices, return_inverse=True), np.diff(own.indptr)
        members = np.full((len(sizes), max(sizes.max(), 1)), len(rows), dtype=np.int32)
        members[np.arange(members.shape[1]) < sizes[:, None]] = local
        return Chunk(np.vstack([values[rows], np.zeros(values.shape[1])]), members)


def _hemispheres(surface: Any, image: Volume) -> list[list[Mesh]]:
    """Return for each hemisphere its mesh, or its white and its pial mesh."""
    if isinstance(getattr(surface, "parts", None), Mapping):  # nilearn's PolyMesh
        surface = surface.parts
    if isinstance(surface, Mapping) and surface and set(surface) <= set(_SIDES):
        sides = [
            _on_side(_layers(surface[side]), _SIDES[side]) for side in _SIDES if side in surface
        ]
    elif image.kind == "CIFTI" and _is_pair(surface):
        meshes = [_layers(each) for each in surface]
        names = (
            (RIGHT, LEFT) if [m[0].structure for m in meshes] == [RIGHT, LEFT] else (LEFT, RIGHT)
        )
        sides = sorted(map(_on_side, meshes, names), key=lambda layers: layers[0].structure)
    else:
        sides = [_layers(surface)]
    if image.kind != "CIFTI" and len(sides) > 1:
        sides = [each for each in sides if each[0].structure == getattr(image, "structure", "")]
        if not sides:
            raise ValueError(
                f"There are meshes of two hemispheres, but {image.name} does not say which it is "
                "for. A GIFTI map holds one hemisphere, so give one at a time."
            )
    return sides


def _is_pair(surface: Any) -> bool:
    return isinstance(surface, list | tuple) and len(surface) == 2 and not is_mesh(surface)


def _layers(surface: Any) -> list[Mesh]:
    if isinstance(surface, Mapping):
        if set(surface) != {"white", "pial"}:
            raise ValueError(
                f"`surface` has the keys {listed(surface)}. Give 'left' and 'right', or 'white' "
                "and 'pial'."
            )
        surface = [surface["white"], surface["pial"]]
    if not _is_pair(surface):
        return [open_mesh(surface)]
    white, pial = map(open_mesh, surface, ("the white surface", "the pial surface"))
    structure = white.structure or pial.structure
    alike = white.points.shape == pial.points.shape and np.array_equal(white.faces, pial.faces)
    if not alike or pial.structure not in ("", structure):
        raise ValueError(
            f"{white.name} and {pial.name} are not the white and the pial surface of one "
            "hemisphere: their vertices, triangles or sides differ. Give those two."
        )
    return [each._replace(structure=structure) for each in (white, pial)]


def _on_side(layers: list[Mesh], side: str) -> list[Mesh]:
    if not side.lower().startswith(layers[0].structure.lower()):
        raise ValueError(
            f"{layers[0].name} is a mesh of {layers[0].structure}, but it is used for {side}. Give "
            "the mesh of that hemisphere."
        )
    return [each._replace(structure=side) for each in layers]


def _placed(image: Any, sides: list[list[Mesh]]) -> tuple[Cortex, np.ndarray, np.ndarray]:
    """Return the cortex, each location's vertex, and each vertex's location; -1 for none."""
    first = sides[0]
    if image.kind == "CIFTI":
        cortex = Cortex.of([_in_cifti(layers, image) for layers in sides], image.axis)
        owners = cortex.vertices_of(image.axis)
    elif image.kind == "GIFTI":
        _check_count(first[0], image.shape[0], image.name)
        if len(image.structure) > len("Cortex"):
            first = _on_side(first, image.structure)
        cortex, owners = Cortex.of([first]), np.arange(image.shape[0])
    elif len(first) == 1:
        raise ValueError(
            f"{image.name} is a volume, so its voxels are taken from between two surfaces. Pass "
            "surface=(white, pial), for one hemisphere."
        )
    else:
        cortex, (owners, middles) = Cortex.of([first]), ribbon(first[0], first[1], image)
    if len(image.shape) == 1:
        middles = np.full(len(cortex.points), -1)
        middles[owners[owners >= 0]] = np.flatnonzero(owners >= 0)
    thick = np.concatenate([_is_thick(*layers) for layers in sides])
    return cortex, np.where(thick[owners], owners, -1), np.where(thick, middles, -1)


def _is_thick(inner: Mesh, outer: Mesh | None = None) -> np.ndarray:
    thickness = np.linalg.norm((outer or inner).points - inner.points, axis=1)
    return thickness >= _THINNEST * np.median(thickness)


def _in_cifti(layers: list[Mesh], image: Any) -> list[Mesh]:
    known = {Cortex.short_name(name): count for name, count in image.axis.nvertices.items()}
    side = layers[0].structure if len(known) != 1 else next(iter(known))
    if side not in known:
        raise ValueError(
            f"{image.name} has the surfaces {listed(known) or 'none'}, and {layers[0].name} is of "
            f"{side or 'no stated hemisphere'}. Pass surface={{'left': ..., 'right': ...}}."
        )
    _check_count(layers[0], known[side], f"{side} in {image.name}")
    return _on_side(layers, side)


def _check_count(mesh: Mesh, count: int, owner: str) -> None:
    if len(mesh.points) != count:
        raise ValueError(
            f"The mesh does not match the data: {mesh.name} has {len(mesh.points)} vertices, but "
            f"{owner} has {count}. Give the mesh that the data were sampled on."
        )


def _as_gifti(values: np.ndarray) -> nib.GiftiImage:
    return nib.GiftiImage(darrays=[nib.gifti.GiftiDataArray(values.astype(np.float32))])


def _whole_mesh(data: Any, surface: Any) -> Regions:
    """Return the mask of a dataset or of trials that have a channel for every vertex."""
    runs = trials_in(data)
    count = runs[0].patterns.shape[1] if runs else data._n_given
    image = open_image(
        _as_gifti(np.ones(count)), "the data, given without the mask that they were read with,"
    )
    return Regions(image, np.arange(count), {})


def _with_data(images: Any, image: Volume, on_mesh: np.ndarray, mask: Regions | None) -> Regions:
    """Return the locations on the mesh and in the mask, less those that are blank in all images."""
    places = np.flatnonzero(on_mesh)
    if mask is not None:
        check_same_kind(image, mask.image)
        places = np.intersect1d(places, image.locate(mask.image, mask.places))
    if len(places):
        values = np.nan_to_num(Regions(image, places, {}).read(images)[0], copy=False)
        places = places[(values != values[0]).any(axis=0) | (len(values) == 1)]
    if not len(places):
        raise ValueError(
            f"{image.name} has no data on the surface{' within the mask' * (mask is not None)}. "
            "Check that they are in one space."
        )
    return Regions(image, places, {})


def _vertices_in(mask: Regions, cortex: Cortex) -> np.ndarray:
    """Return the vertices that a GIFTI or CIFTI mask selects."""
    image: Any = mask.image
    if image.kind == "CIFTI":
        return cortex.vertices_of(image.axis[mask.places])
    side = getattr(image, "structure", "")
    first, *others = cortex.hemispheres
    if others or image.shape != (len(cortex.points),) or {first, side} == {LEFT, RIGHT}:
        raise ValueError(
            f"{image.name} does not match the mesh, which has {len(cortex.points)} vertices of "
            f"{listed(cortex.hemispheres)}. Give a GIFTI or CIFTI file on that mesh."
        )
    return mask.places


def _centres(centres: Any, placed: CorticalMask) -> np.ndarray:
    if not isinstance(centres, list | tuple | range | np.ndarray):
        return _vertices_in(Regions.of(centres), placed.cortex)
    given, count = np.asarray(centres), len(placed.cortex.points)
    if given.dtype == bool and given.shape == (count,):
        return np.flatnonzero(given)
    if given.dtype.kind not in "iu" or given.ndim != 1 or ((given < 0) | (given >= count)).any():
        raise ValueError(f"centres must be an image, or numbers of vertices from 0 to {count - 1}.")
    return given
