"""The mesh that surface maps lie on, and their GIFTI and CIFTI images."""

from dataclasses import dataclass
from itertools import groupby
from typing import Any

import nibabel as nib
import numpy as np
from nibabel.cifti2 import BrainModelAxis, ScalarAxis

from bayespcm.brain.meshes import Mesh

LEFT, RIGHT = "CortexLeft", "CortexRight"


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
