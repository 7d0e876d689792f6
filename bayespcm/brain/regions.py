"""Masks and atlases, and the data at their locations."""

from collections.abc import Hashable, Mapping
from copy import copy
from math import prod
from os import PathLike
from typing import Any, NamedTuple

import numpy as np

from bayespcm.brain.images import Volume, as_sources, open_image, read_values, single_map, stem
from bayespcm.data.checks import check_unique
from bayespcm.data.dataset import Dataset
from bayespcm.item.dataset import to_dataset
from bayespcm.item.trials import Trials
from bayespcm.messages import listed, warn


class Regions(NamedTuple):
    """The locations that a mask or an atlas selects, in the order of the image."""

    image: Volume
    places: np.ndarray
    members: dict[Hashable, np.ndarray]  # positions among `places`

    @classmethod
    def of(cls, mask: Any, atlas: Any = None, names: Mapping | None = None) -> "Regions":
        """Take a mask as one region, or an atlas as many, within the mask if there is one."""
        if mask is None and atlas is None:
            raise ValueError("Give a `mask` or an `atlas`, to say which voxels to take.")
        image = open_image(mask, "the mask") if atlas is None else open_image(atlas, "the atlas")
        values = single_map(image)
        places = np.flatnonzero(values)
        if atlas is None:
            _check_binary(values[places], image.name)
            label = stem(mask) if isinstance(mask, str | PathLike) else "mask"
            return cls(image, places, {label: np.arange(len(places))})
        if mask is not None:
            single_map(open_image(mask, "the mask"))
            places = places[np.nan_to_num(read_values(mask, image, places)[0]) != 0]
        codes = np.rint(values[places])
        if not len(places) or np.abs(codes - values[places]).max() > 1e-3:
            raise ValueError(
                f"{image.name} has no region within the mask, or holds fractions. An atlas has a "
                "whole number per region; resample it with nearest-neighbour interpolation."
            )
        known, order = image.names() | dict(names or {}), np.argsort(codes, kind="stable")
        distinct, starts = np.unique(codes[order].astype(int), return_index=True)
        labels = [known.get(code, code) for code in distinct.tolist()]
        check_unique(labels, "region names")
        return cls(image, places, dict(zip(labels, np.split(order, starts[1:]), strict=True)))

    def values(self, images: Any) -> np.ndarray:
        """Return the (n_maps, n_places) values, with zeros at locations that are ever NaN."""
        values = read_values(images, self.image, self.places)
        if (bad := ~np.isfinite(values).all(axis=0)).any():
            where = np.transpose(np.unravel_index(self.places[bad][:9], self.image.shape))
            if bad.all():
                raise ValueError(
                    f"Every location in {self.image.name} is NaN in some image. Remove images "
                    "that are all NaN, and check that the mask overlaps the data."
                )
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
            return Dataset(self.values(images), name=name, **design)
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
                f"{len(self.places)}. Read them with the same mask."
            )


def trials_in(images: Any) -> list[Trials] | None:
    """Return the runs, if these are trial estimates and not images."""
    found: list = [images] if isinstance(images, Trials | Dataset) else as_sources(images)
    return found if isinstance(found[0], Trials) else None


def residuals_in(images: Any) -> np.ndarray | None:
    """Return the residuals of all runs, if these are trial estimates that kept them."""
    kept = [run.residuals for run in trials_in(images) or ()]
    return None if not kept or any(r is None for r in kept) else np.vstack(kept)  # type: ignore[arg-type]


def _check_binary(values: np.ndarray, name: str) -> None:
    if np.ptp(values) > 1e-3 * np.abs(values).max():
        warn(
            f"The mask {name} holds values from {values.min():g} to {values.max():g}, and every "
            "one that is not 0 counts. Threshold it, or pass it as an atlas if it numbers regions."
        )
