"""Meshes of the cortex: reading them, distances along them, and images of the maps on them."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import groupby, product
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import nibabel as nib
import numpy as np
from nibabel.cifti2 import BrainModelAxis, ScalarAxis
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from bayespcm.brain.images import Volume, is_image_file, load_image, structure_of
from bayespcm.support.files import existing_file, unreadable_as
from bayespcm.support.messages import ignoring, warn

_KINDS = "Give a .surf.gii or FreeSurfer surface, a mesh of nilearn's, or (coordinates, faces)."
# GIFTI's types of geometry, and FreeSurfer's names, of surfaces that do not keep distances.
_DISTORTED = re.compile(r"(?i)(semi)?spher(e|ical)|flat|(very)?inflated|ellipsoid|hull")
# Distances are found for so many neighbouring centres at once, on the part of the mesh near them.
_CENTRES_AT_ONCE = 256

LEFT, RIGHT = "CortexLeft", "CortexRight"


class Mesh(NamedTuple):
    """One hemisphere's surface."""

    points: np.ndarray  # (n_vertices, 3), in mm
    faces: np.ndarray  # (n_faces, 3)
    structure: str  # "CortexLeft", "CortexRight", or "" if it is not known
    name: str
    # FreeSurfer's surfaces lie this far from their volumes. It has not been added to the points.
    offset: np.ndarray = np.zeros(3)


def is_mesh(source: Any) -> bool:
    """Say whether this is one mesh, and not a list or dict of them."""
    if isinstance(source, str | PathLike | nib.GiftiImage) or hasattr(source, "faces"):
        return True
    pair = isinstance(source, list | tuple) and len(source) == 2
    return pair and all(isinstance(each, np.ndarray) for each in source)


def open_mesh(source: Any, role: str = "the surface") -> Mesh:
    """Read a GIFTI or FreeSurfer surface, or take one that is in memory."""
    if not is_mesh(source):
        raise TypeError(f"{role} is a {type(source).__name__}. {_KINDS}")
    source = getattr(source, "file_path", source)  # nilearn's meshes may name a file
    name, offset = str(source) if isinstance(source, str | PathLike) else role, np.zeros(3)
    if isinstance(source, str | PathLike):
        if is_image_file(path := existing_file(source)):
            source = load_image(path)
        else:
            source, offset = _read_freesurfer(path)
    structure = structure_of(
        source if isinstance(source, nib.GiftiImage) else nib.GiftiImage(), name
    )
    _warn_of_shape(source, name)
    if isinstance(source, nib.filebasedimages.FileBasedImage):
        source, offset = _from_gifti(source, name)
    points, faces = (source.coordinates, source.faces) if hasattr(source, "faces") else source
    points, faces = np.array(points, dtype=float), np.asarray(faces)
    if points.shape[1:] != (3,) or faces.shape[1:] != (3,) or not np.isfinite(points).all():
        raise ValueError(
            f"{name} lacks three finite coordinates per vertex, or triangles. {_KINDS}"
        )
    if not len(faces) or (faces % 1).any() or faces.min() < 0 or faces.max() >= len(points):
        raise ValueError(
            f"The triangles of {name} must name vertices from 0 to {len(points) - 1}. "
            "If they come from MATLAB, subtract 1."
        )
    return Mesh(points, faces.astype(np.int32), structure, name, offset)


def _warn_of_shape(source: Any, name: str) -> None:
    parts = [source, *source.darrays] if isinstance(source, nib.GiftiImage) else []
    stated = [kind for part in parts if (kind := part.meta.get("GeometricType"))]
    words = stated or re.findall(r"[^\W_]+", Path(name).name)
    if kind := next(filter(_DISTORTED.fullmatch, words), None):
        warn(
            f"{name} is marked as {kind!r}, so distances along it are not those of the cortex, and "
            "the discs have the wrong size. Give the midthickness surface."
        )


def _read_freesurfer(path: Path) -> tuple[tuple, np.ndarray]:
    with unreadable_as(path, "a surface", _KINDS), ignoring(UserWarning):
        points, faces, volume = nib.freesurfer.read_geometry(path, read_metadata=True)
    return (points, faces), np.asarray(volume.get("cras", np.zeros(3)), dtype=float)


def _from_gifti(image: Any, name: str) -> tuple[tuple, np.ndarray]:
    gifti = image if isinstance(image, nib.GiftiImage) else nib.GiftiImage()
    points, faces = (gifti.get_arrays_from_intent(each) for each in ("pointset", "triangle"))
    if not points or not faces:
        raise ValueError(f"{name} holds no mesh. {_KINDS}")
    stated = np.array([float(points[0].meta.get(f"VolGeomC_{axis}", 0)) for axis in "RAS"])
    # FreeSurfer calls its own space unknown. Workbench and mris_convert --to-scanner name the space
    # to which they have moved a mesh, and keep the offset in the file although it has been applied.
    system, codes = points[0].coordsys, nib.nifti1.xform_codes.code
    is_final = system.dataspace != codes["unknown"] and np.allclose(system.xform, np.eye(4))
    is_moved = is_final or system.dataspace == codes["scanner"]
    return (points[0].data, faces[0].data), stated * (not is_moved)


def vertex_areas(points: np.ndarray, faces: np.ndarray) -> np.ndarray:
    """Give each vertex a third of the area of its triangles."""
    a, b, c = points[faces.T]
    areas = np.linalg.norm(np.cross(b - a, c - a), axis=1) / 6
    return np.bincount(faces.ravel(), np.repeat(areas, 3), len(points))


def edges_of(faces: np.ndarray) -> np.ndarray:
    """Return the three edges of every face as (2, 3 n_faces) vertices, the lower one first."""
    return np.sort([faces.ravel(), np.roll(faces, -1, axis=1).ravel()], axis=0)


def within_distance(
    points: np.ndarray, faces: np.ndarray, centres: np.ndarray, radius: float
) -> tuple[sparse.csr_array, np.ndarray]:
    """Flag the vertices within `radius` of each centre, along the surface.

    Also return an order of the centres in which neighbours come together.
    """
    steps, limit, rows, columns = _steps(points, faces), radius * (1 + 1e-6), [], []
    groups = list(_compact_groups(points[centres], np.arange(len(centres))))
    for group in groups:
        own = points[centres[group]]
        near = np.flatnonzero(
            ((points >= own.min(0) - limit) & (points <= own.max(0) + limit)).all(1)
        )
        sources = np.searchsorted(near, centres[group])
        reached = np.isfinite(dijkstra(steps[near][:, near], indices=sources, limit=limit))
        rows.append(reached.sum(axis=1))
        columns.append(near[np.nonzero(reached)[1]].astype(np.int32))
    order, flat = np.concatenate(groups), np.concatenate(columns)
    parts = np.ones(len(flat), dtype=bool), flat, np.r_[0, np.cumsum(np.concatenate(rows))]
    return sparse.csr_array(parts, shape=(len(centres), len(points)))[np.argsort(order)], order


def _compact_groups(points: np.ndarray, rows: np.ndarray) -> Iterator[np.ndarray]:
    if len(rows) <= _CENTRES_AT_ONCE:
        yield rows
        return
    longest = np.ptp(points[rows], axis=0).argmax()
    for half in np.array_split(rows[np.argsort(points[rows, longest], kind="stable")], 2):
        yield from _compact_groups(points, half)


def _steps(points: np.ndarray, faces: np.ndarray) -> sparse.csr_array:
    """Return the lengths of the edges, and of the straight lines across each pair of triangles.

    Along edges alone, paths zigzag, and are up to two fifths too long.
    """
    ends, opposite = edges_of(faces).astype(np.int64), np.roll(faces, -2, axis=1).ravel()
    order = np.lexsort(ends)
    ends, opposite = ends[:, order], opposite[order]
    edge, apex = (points[each] - points[ends[0]] for each in (ends[1], opposite))
    length = np.linalg.norm(edge, axis=1).clip(1e-9)
    # Each triangle, laid flat with its edge along x.
    x, y = np.vecdot(edge, apex) / length, np.linalg.norm(np.cross(edge, apex), axis=1) / length
    i = np.flatnonzero((ends[:, 1:] == ends[:, :-1]).all(axis=0))
    crossing = (x[i] * y[i + 1] + x[i + 1] * y[i]) / (y[i] + y[i + 1] + 1e-300)
    i = i[(crossing > 0) & (crossing < length[i])]
    pairs = np.c_[ends, [opposite[i], opposite[i + 1]]]
    lengths = np.tile(np.r_[length, np.hypot(x[i] - x[i + 1], y[i] + y[i + 1])], 2)
    pairs, shortest = np.c_[pairs, pairs[::-1]], np.argsort(lengths)
    kept = shortest[np.unique((pairs[0] * len(points) + pairs[1])[shortest], return_index=True)[1]]
    indices = tuple(pairs[:, kept].astype(np.int32))
    return sparse.csr_array((lengths[kept], indices), shape=(len(points),) * 2)


def ribbon(white: Mesh, pial: Mesh, grid: Volume) -> tuple[np.ndarray, np.ndarray]:
    """Return each voxel's vertex, and the voxel halfway through the cortex at each vertex; or -1.

    Points are spread through the cortex about half a voxel apart. A voxel that holds some belongs
    to the vertex nearest to its most central point, so the banks of a sulcus share no voxel.
    """
    inverse, faces = np.linalg.inv(grid.affine), white.faces
    inner, outer = (nib.affines.apply_affine(inverse, m.points + m.offset) for m in (white, pial))

    def voxels(points: np.ndarray) -> np.ndarray:
        nearest = np.rint(points).astype(int)
        flat = np.ravel_multi_index(nearest.T, grid.shape, mode="clip")
        return np.where(((nearest >= 0) & (nearest < grid.shape)).all(axis=1), flat, -1)

    spans = np.diff(outer[edges_of(faces)], axis=0)[0], outer - inner
    across, deep = (int(2 * np.quantile(np.linalg.norm(s, axis=1), 0.9)) + 1 for s in spans)
    across, deep = min(across, 16), min(deep, 16)
    owner, least = np.full(np.prod(grid.shape), -1), np.full(np.prod(grid.shape), np.inf)
    for depth in (np.arange(deep) + 0.5) / deep:
        corners = (inner + depth * (outer - inner))[faces.T]
        for i, j in product(range(across + 1), repeat=2):
            if i + j <= across:
                weights = np.array([i, j, across - i - j]) / across
                points = np.tensordot(weights, corners, 1)
                hit = np.flatnonzero((own := voxels(points)) >= 0)
                gaps = points[hit] - np.rint(points[hit])
                own, gaps = own[hit], np.vecdot(gaps, gaps)
                np.minimum.at(least, own, gaps)
                best = gaps == least[own]
                owner[own[best]] = faces[hit[best], weights.argmax()]
    return owner, voxels((inner + outer) / 2)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Cortex:
    """One or both hemispheres as one mesh, in which the right's vertices follow the left's.

    Attributes
    ----------
    points : (n_vertices, 3) array
        In mm. Of a white and a pial surface, the points halfway between them.
    faces : (n_faces, 3) int array
    hemispheres : dict
        The number of vertices of "CortexLeft" and "CortexRight"; or of "" if the side is not known.
    grayordinates : dict or None
        For CIFTI data, their locations.
    offsets : dict or None
        By hemisphere, the mm in x, y and z that were added to the points of a mesh from FreeSurfer,
        to bring it into the scanner's space. None if no mesh was moved.
    """

    points: np.ndarray
    faces: np.ndarray
    hemispheres: dict[str, int]
    grayordinates: dict[str, Any] | None
    offsets: dict[str, list[float]] | None = None

    @classmethod
    def of(cls, sides: list[list[Mesh]], axis: BrainModelAxis | None = None) -> "Cortex":
        """Join hemispheres, each of one or two layers."""
        counts = {layers[0].structure: len(layers[0].points) for layers in sides}
        starts = np.cumsum([0, *counts.values()], dtype=np.int32)
        moved = {m.structure: m.offset.tolist() for own in sides for m in own if m.offset.any()}
        return cls(
            points=np.vstack(
                [np.mean([m.points + m.offset for m in own], axis=0) for own in sides]
            ),
            faces=np.vstack([own[0].faces + k for own, k in zip(sides, starts, strict=False)]),
            hemispheres=counts,
            grayordinates=None if axis is None else _described(axis),
            offsets=moved or None,
        )

    @property
    def _moved(self) -> str:
        """A sentence on the offsets, or nothing if there are none."""
        shifts = {", ".join(f"{x:.1f}" for x in own) for own in (self.offsets or {}).values()}
        return " ".join(
            f"The mesh was moved by ({shift}) mm, from FreeSurfer's space into the scanner's."
            for shift in sorted(shifts)
        )

    @staticmethod
    def short_name(structure: str) -> str:
        """Spell a CIFTI structure as GIFTI does."""
        return structure.removeprefix("CIFTI_STRUCTURE_").title().replace("_", "")

    def vertices_of(self, axis: BrainModelAxis) -> np.ndarray:
        """Return the vertex of each grayordinate, or -1 if it is not on this mesh."""
        found, start = np.full(len(axis), -1), 0
        names = {self.short_name(name): name for name in axis.nvertices}
        for side, count in self.hemispheres.items():
            if side in names:
                if axis.nvertices[names[side]] != count:
                    raise ValueError(
                        f"A CIFTI file has {axis.nvertices[names[side]]} vertices of {side}, but "
                        f"the mesh has {count}. Bring them onto one mesh first."
                    )
                own = axis.name == names[side]
                found[own] = start + axis.vertex[own]
            start += count
        return found

    def image(self, values: np.ndarray, name: str, blank: float) -> Any:
        """Return a value per vertex as CIFTI if the data were, and otherwise as GIFTI."""
        values = values.astype(np.float32)
        if self.grayordinates is None:
            (side,) = self.hemispheres
            meta = nib.gifti.GiftiMetaData({"AnatomicalStructurePrimary": side} if side else {})
            array = nib.gifti.GiftiDataArray(values, meta={"Name": name})
            return nib.GiftiImage(meta=meta, darrays=[array])
        own = dict(self.grayordinates)
        names = np.repeat(own.pop("structures"), own.pop("counts"))
        axis = BrainModelAxis(names, **own)
        values = np.append(values, np.float32(blank))[self.vertices_of(axis)]
        image = nib.Cifti2Image(values[None], (ScalarAxis([name]), axis))
        image.nifti_header.set_intent("ConnDenseScalar", name="ConnDenseScalar")
        return image

    def __repr__(self) -> str:
        sides = ", ".join(
            f"{n} of {side or 'a hemisphere'}" for side, n in self.hemispheres.items()
        )
        return f"<Cortex, with vertices: {sides}{f'. {self._moved}' * bool(self._moved)}>"


def _described(axis: BrainModelAxis) -> dict[str, Any]:
    """Return the axis as plain values, which can be saved."""
    runs = [(name, len(list(same))) for name, same in groupby(axis.name.tolist())]
    fields = ("voxel", "vertex", "affine", "volume_shape", "nvertices")
    names, counts = map(list, zip(*runs, strict=True))
    return {"structures": names, "counts": counts} | {f: getattr(axis, f) for f in fields}
