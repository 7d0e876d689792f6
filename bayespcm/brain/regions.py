"""Masks and atlases, and the data at their locations."""

from collections.abc import Hashable
from copy import copy
from math import prod
from os import PathLike
from typing import Any, NamedTuple

import numpy as np

from bayespcm.brain.atlases import LookUp, inside_of, names_of, numbers_of, resampled
from bayespcm.brain.images import (
    RESAMPLE,
    Grid,
    Volume,
    as_sources,
    check_same_kind,
    open_image,
    stem,
)
from bayespcm.data.dataset import Dataset
from bayespcm.data.pairing import is_misordered
from bayespcm.item.trials import Trials, to_dataset
from bayespcm.support.messages import check_values, listed, warn

REPEATS = (
    "Telling signal from noise takes several estimates of each condition, such as one per run."
)
# CIFTI data leave out the medial wall, 9% of the HCP's mesh, which many atlases cover.
_MEDIAL_WALL = 0.15


class Regions(NamedTuple):
    """The locations that a mask or an atlas selects, in the order of the image."""

    image: Volume
    places: np.ndarray
    members: dict[Hashable, np.ndarray]  # positions among `places`
    labels: dict[int, Hashable] | None = None  # by their numbers in an atlas

    @classmethod
    def of(
        cls,
        mask: Any,
        atlas: Any = None,
        names: Any = None,
        *,
        onto: Any = None,
        table: LookUp | None = None,
    ) -> "Regions":
        """Take a mask as one region, or an atlas as many, within the mask if there is one.

        Volumes are resampled to the grid of the images or trials `onto`, if there are any.
        """
        if mask is None and atlas is None:
            raise ValueError("Give a `mask` or an `atlas`, to say which voxels to take.")
        grid = None if onto is None else _grid_of(onto)
        if mask is not None:
            region = open_image(mask, "the mask")
            region, inside = _on_grid(region, inside_of(region), grid)
        if atlas is None:
            if names is not None:
                warn("region_names has no effect on a mask. Pass the image as `atlas`.")
            label = stem(mask) if isinstance(mask, str | PathLike) else "mask"
            return cls(region, np.flatnonzero(inside), {label: np.arange(inside.sum())})
        image = open_image(atlas, "the atlas")
        numbers = numbers_of(image)
        labels = names_of(np.unique(numbers[numbers != 0]).tolist(), image, names, table)
        image, numbers = _on_grid(image, numbers, grid)
        places = np.flatnonzero(numbers)
        if grid and (lost := sorted(labels.keys() - set(np.unique(numbers[places]).tolist()))):
            warn(
                f"Region {listed(labels[number] for number in lost)} of {image.name} has no voxel "
                "on the grid of the data, and is left out."
            )
        if mask is not None:
            check_same_kind(region, image)
            own = region.locate(image, places)
            places = places[inside[own] & (own >= 0)]
        if not len(places):
            raise ValueError(
                f"{image.name} has no region within the mask. Check that they overlap."
            )
        order = np.argsort(numbers[places], kind="stable")
        distinct, starts = np.unique(numbers[places][order], return_index=True)
        members = zip(distinct.tolist(), np.split(order, starts[1:]), strict=True)
        return cls(image, places, {labels[number]: own for number, own in members}, labels)

    @property
    def grid(self) -> dict[str, list] | None:
        """The grid of a volume, as the settings of trials record it."""
        if len(self.image.shape) != 3:
            return None
        return {"shape": list(self.image.shape), "affine": self.image.affine.tolist()}

    def within(self, kept: np.ndarray) -> "Regions":
        """Keep the places that a boolean vector selects. Regions may be left without members."""
        position = np.cumsum(kept) - 1
        members = {label: position[own[kept[own]]] for label, own in self.members.items()}
        return self._replace(places=self.places[kept], members=members)

    def read(self, images: Any) -> tuple[np.ndarray, list[str]]:
        """Return the (n_maps, n_places) values as they are, and what to call each map.

        Vertices of the medial wall that CIFTI data lack are 0.
        """
        maps: list[str] = []
        blocks, first = [], None
        for i, source in enumerate(as_sources(images), start=1):
            image = open_image(source, f"image {i}")
            first, own = first or image, self._locate(image, first)
            shape = (len(maps) + image.n_maps, len(own))
            check_values(shape, image.name, "Use a smaller mask, or check its header.")
            blocks.append(np.empty((image.n_maps, len(own))))
            image.read(np.maximum(own, 0), blocks[-1])
            blocks[-1][:, own < 0] = 0
            numbered = (f"volume {k + 1} of {image.name}" for k in range(image.n_maps))
            maps += numbered if image.n_maps > 1 else [image.name]
        return blocks[0] if len(blocks) == 1 else np.vstack(blocks), maps

    def values(self, images: Any) -> np.ndarray:
        """Return the (n_maps, n_places) values, with zeros at locations that are ever NaN."""
        values, maps = self.read(images)
        check_maps(values, maps, self.image.name)
        if (bad := ~np.isfinite(values).all(axis=0)).any():
            where = np.transpose(np.unravel_index(self.places[bad][:9], self.image.shape))
            warn(
                f"{bad.sum()} of {len(bad)} locations in {self.image.name} hold NaN or infinite "
                f"values, first at {tuple(where[0].tolist())}. They are dropped as constant."
            )
            values[:, bad] = 0
        return values

    def dataset(self, images: Any, **design: Any) -> Dataset:
        """Return all the locations as one dataset, whose ``channels`` count among `places`.

        `images` may also be a dataset or trial estimates, with a channel for each location.
        """
        runs, name = trials_in(images), design.pop("name", None)
        if runs is None and not isinstance(images, Dataset):
            if design.get("condition") is None and design.get("design") is None:
                raise ValueError("Give `condition` and `run`: a label for each volume.")
            return self._from_images(as_sources(images), name, design)
        if given := [option for option, value in design.items() if value is not None]:
            raise ValueError(f"The data carry their own design. Leave out {listed(given)}.")
        if runs is not None:
            self.check_width(runs[0].patterns.shape[1])
            return to_dataset(runs, name=name)
        if images._n_given != prod(self.image.shape):
            self.check_width(images._n_given)
            return images
        # Its channels count among all locations of the image, as those of `read_regions` do.
        if not np.isin(images.channels, self.places).all():
            raise ValueError(
                f"The data have channels outside {self.image.name}. Use the same mask."
            )
        moved = copy(images)
        vars(moved)["channels"] = np.searchsorted(self.places, images.channels)
        return moved

    def check_width(self, n_channels: int) -> None:
        """Refuse data that were not read with this mask."""
        if n_channels != len(self.places):
            raise ValueError(
                f"The data have {n_channels} channels but {self.image.name} selects "
                f"{len(self.places)}. Read them with the same mask. If it was resampled for them, "
                "give a searchlight the images or trials themselves, with resample=True."
            )

    def _from_images(self, images: list, name: Hashable | None, design: dict) -> Dataset:
        present = np.ones(len(self.places), dtype=bool)
        if self.image.kind == "CIFTI":
            present = self._locate(open_image(images[0], "image 1"), None) >= 0
        if is_misordered(images):
            warn(
                "The images come sorted as text, with 10 before 2, and get their labels in that "
                "order. If the labels follow the images' numbers, sort the images by those."
            )
        values = self.within(present).values(images)
        if len(values) == 1:
            raise ValueError(
                f"There is only one volume of estimates. {REPEATS} List the volumes of all runs."
            )
        data = Dataset(values, name=name, **design)
        channels = np.flatnonzero(present)[data.channels]
        vars(data).update(channels=channels, _n_given=len(self.places))
        return data

    def _locate(self, image: Volume, first: Volume | None) -> np.ndarray:
        """Find the places in an image. It must match the first too, which resampling relies on."""
        check_same_kind(image, self.image)
        if first is not None and image.kind != "CIFTI":
            image.locate(first, self.places, "Bring all the images of a subject onto one grid.")
        own = image.locate(self.image, self.places, RESAMPLE)
        if (own < 0).any():
            absent = self.image.axis[self.places[own < 0]]  # type: ignore[attr-defined]
            for structure, count in zip(*np.unique(absent.name, return_counts=True), strict=True):
                if count > _MEDIAL_WALL * image.axis.nvertices.get(structure, 0):  # type: ignore[attr-defined]
                    raise ValueError(
                        f"{image.name} lacks {count} of the grayordinates of {structure} in "
                        f"{self.image.name}. Use an atlas made for these data, or give a mask of "
                        "the grayordinates that they have beside it."
                    )
        return own


def check_maps(values: np.ndarray, maps: list[str], mask: str) -> None:
    """Name the volumes that hold nothing where the others do."""
    finite = np.isfinite(values)
    if not finite.all(axis=0).any():
        empty = [maps[i] for i in np.flatnonzero(~finite.any(axis=1))]
        raise ValueError(
            f"There are only NaN in {listed(empty)}. Remove each such volume and its label."
            if 0 < len(empty) < len(maps)
            else f"Every location in {mask} is NaN in some image. Check that it overlaps the data."
        )
    filled = np.logical_and(finite, values != 0, out=finite)
    blank = ~filled.any(axis=1)
    # Counts in a few voxels may all be 0 by chance.
    if 0 < blank.sum() < len(blank) and np.prod(1 - filled[~blank].mean(axis=0)) < 1e-4:
        warn(
            f"There are only zeros in {listed(maps[i] for i in np.flatnonzero(blank))}, within "
            f"{mask}. Software writes that for a condition without trials, but here it counts as "
            "a measurement. Remove each such volume and its label."
        )


def trials_in(images: Any) -> list[Trials] | None:
    """Return the runs, if these are trial estimates and not images."""
    found: list = [images] if isinstance(images, Trials | Dataset) else as_sources(images)
    return found if isinstance(found[0], Trials) else None


def residuals_in(images: Any) -> np.ndarray | None:
    """Return the residuals of all runs, if these are trial estimates that kept them."""
    kept = [run.residuals for run in trials_in(images) or ()]
    return None if not kept or any(r is None for r in kept) else np.vstack(kept)  # type: ignore[arg-type]


def _grid_of(data: Any) -> Grid | None:
    """Return the grid of volumes, or the one that trials were read on. Other data have none."""
    if isinstance(data, Dataset):
        return None
    if runs := trials_in(data):
        grid = runs[0].settings.get("grid")
        return grid and Grid(tuple(grid["shape"]), np.array(grid["affine"]), "the data")
    first = open_image(as_sources(data)[0], "image 1")
    return Grid(first.shape, first.affine, first.name) if len(first.shape) == 3 else None


def _on_grid(image: Volume, values: np.ndarray, grid: Grid | None) -> tuple[Volume, np.ndarray]:
    if grid is None or len(image.shape) != 3:
        return image, values
    same = image.shape == grid.shape and np.array_equal(image.affine, grid.affine)
    return (image, values) if same else resampled(image, values, grid)
