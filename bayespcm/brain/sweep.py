"""Applying an analysis to every sphere: chunks, workers, checkpoints and failures."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayespcm.brain.discs import CorticalMask, Discs
from bayespcm.brain.regions import Regions
from bayespcm.brain.spheres import Chunk, Chunks, Spheres, volume_mask
from bayespcm.support.checkpoints import Checkpoint, resumed
from bayespcm.support.files import FileName
from bayespcm.support.messages import (
    ConvergenceWarning,
    check_positive,
    check_values,
    collected_warnings,
    listed,
    warn,
)
from bayespcm.support.workers import run_tasks

# The working memory of one chunk.
_BYTES = 2**27
_EMPTY = "no usable voxel"


class Analysis(NamedTuple):
    """What to do with each sphere. `score` travels to the workers, so it holds no voxels."""

    values: np.ndarray  # (n_usable, n_features)
    score: Callable[[Chunk], np.ndarray]  # gives (n_spheres, n_outputs)
    n_outputs: int
    most_spheres: int  # per chunk: enough to repay the overhead, and done within about a minute
    values_per_sphere: int  # in memory, beside the voxels, which spheres share
    copies_voxels: bool = False  # whether each sphere holds its own copy of them


class Sweep(NamedTuple):
    """Where and how to run."""

    mask: Regions
    on_cortex: CorticalMask | None
    radius: float
    centres: Any
    resample: bool
    n_jobs: int | None
    checkpoint: FileName | None

    @classmethod
    def of(
        cls,
        images: Any,
        mask: Any,
        surface: Any,
        radius: float,
        centres: Any,
        resample: bool,
        n_jobs: int | None,
        checkpoint: FileName | None,
    ) -> "Sweep":
        """Open the mask, and any meshes. With those, every sphere is a disc along the surface."""
        check_positive("radius", radius, "mm")
        placed = None if surface is None else CorticalMask.of(images, mask, surface, resample)
        found = placed.mask if placed else volume_mask(mask, images if resample else None)
        return cls(found, placed, radius, centres, resample, n_jobs, checkpoint)

    def run(
        self, usable: np.ndarray, analysis: Analysis, identity: dict[str, Any], settings: dict
    ) -> tuple[np.ndarray, dict[str, Any]]:
        """Return the (n_centres, n_outputs) values, and the fields that all results share.

        `identity` and `settings` hold all that the values depend on, apart from the geometry.
        """
        where = usable, self.radius, self.centres
        spheres = (
            Discs(self.on_cortex, *where)
            if self.on_cortex
            else Spheres(self.mask, *where, self.resample)
        )
        count, settings = len(spheres.centres), settings | {"radius": float(self.radius)}
        check_values((count, analysis.n_outputs), "The maps", "Choose fewer models or centres.")
        each = analysis.values_per_sphere + 4 * (spheres.width + 2 * analysis.values.shape[1])
        each += analysis.copies_voxels * spheres.width * analysis.values.shape[1]
        size = int(np.clip(_BYTES // (8 * each), 1, analysis.most_spheres))
        parts = [spheres.order[start : start + size] for start in range(0, count, size)]
        geometry: tuple = self.mask.places, usable, spheres.grid, spheres.centres, size
        geometry += (self.on_cortex.vertices,) if self.on_cortex else ()
        store = Checkpoint.open(
            self.checkpoint, identity | {"options": settings, "mask or centres": geometry}
        )
        values = np.empty((count, analysis.n_outputs))
        sizes, reasons = np.empty(count, dtype=int), np.empty(count, dtype=object)
        task = partial(_score_chunk, analysis.score, analysis.n_outputs)

        def compute(left: list[int]) -> Any:
            chunks = Chunks(spheres, analysis.values, [parts[k] for k in left])
            return run_tasks(task, chunks, self.n_jobs, "Spheres")

        for k, found in resumed(store, range(len(parts)), compute):
            values[parts[k]], sizes[parts[k]], reasons[parts[k]] = found
        return values, {
            "centres": spheres.centres,
            **spheres.grid,
            "sizes": sizes,
            "failed": _failures(spheres.centres, reasons),
            "settings": settings,
        }


def _score_chunk(score: Callable, n_outputs: int, chunk: Chunk) -> tuple[np.ndarray, ...]:
    """Score all spheres at once and, if that fails, halves of them until the causes are alone."""
    sizes = chunk.sizes
    values, reasons = (
        np.full((len(sizes), n_outputs), np.nan),
        np.where(sizes, "", _EMPTY).astype(object),
    )
    pending = [np.flatnonzero(sizes)] if sizes.any() else []
    while pending:
        rows = pending.pop()
        try:
            with collected_warnings() as raised:
                values[rows] = score(chunk.take(rows))
            # The result flags each sphere that did not converge, and one warning counts them.
            for message, category in raised:
                if category is not ConvergenceWarning:
                    warn(message, category)
        except ValueError as error:
            if len(rows) > 1:
                pending += np.array_split(rows, 2)
            else:
                reasons[rows] = str(error)
    return values, sizes, reasons.astype(str)


def _failures(centres: np.ndarray, reasons: np.ndarray) -> pd.DataFrame:
    rows = np.flatnonzero(reasons != "")
    places = centres[rows].tolist() if centres.ndim == 1 else map(tuple, centres[rows].tolist())
    failed = pd.DataFrame(
        centres[rows], rows, ["vertex"] if centres.ndim == 1 else list("ijk")
    ).assign(reason=reasons[rows].astype(str))
    if len(rows) == len(centres):
        raise ValueError(f"Every sphere failed, the first with: {reasons[0]}")
    if len(rows):
        warn(
            f"{len(rows)} of {len(centres)} spheres failed and are NaN in the maps: "
            f"{listed(places)}. "
            f"The first: {reasons[rows[0]].rstrip('.')}. See .failed."
        )
    return failed
