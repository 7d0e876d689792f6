"""What the values of a mask or atlas mean: inside or outside, which region, and its name."""

from collections import Counter
from collections.abc import Hashable, Iterable, Mapping
from typing import Any, NamedTuple

import nibabel as nib
import numpy as np
import pandas as pd

from bayespcm.brain.images import BACKGROUND, Grid, Volume, single_map
from bayespcm.data.checks import check_unique
from bayespcm.data.labels import number_or_text, plain
from bayespcm.support.messages import listed, warn

# Relative to a mask's largest value. Interpolation leaves such traces in the background.
_TRACE = 1e-6


class LookUp(NamedTuple):
    """The names of an atlas's numbers, and the file that holds them."""

    source: str
    names: dict[int, str]


def inside_of(mask: Volume) -> np.ndarray:
    """Return the flat map of the locations that a mask selects."""
    values = single_map(mask)
    if 0 < mask.step < 0.01 * np.ptp(values):  # Scaled integers seldom give exactly 0.
        values[np.abs(values) < mask.step] = 0
    size = np.abs(values)
    inside = size > _TRACE * size.max()
    if traces := np.count_nonzero(size[~inside]):
        warn(
            f"The mask {mask.name} has {traces} values that are nearly 0, up to "
            f"{size[~inside].max():g}. They count as background. Threshold the mask to be sure."
        )
    if np.ptp(kept := values[inside]) > 1e-3 * size.max():
        warn(
            f"The mask {mask.name} holds values from {kept.min():g} to {kept.max():g}, and every "
            "one that is not 0 counts. Threshold it, or pass it as an atlas if it numbers regions."
        )
    return inside


def numbers_of(atlas: Volume) -> np.ndarray:
    """Return the flat map of each location's region, with 0 for none."""
    values = single_map(atlas)
    distinct = pd.unique(values)
    whole = np.rint(distinct)
    # A file of scaled integers holds the value nearest to each number, and only that one.
    is_scaled = atlas.step and len(set(whole)) == len(whole)
    gaps = np.abs(distinct - whole)
    if gaps.max() > 1e-3 + is_scaled * min(atlas.step, 0.45) or not whole.any():
        raise ValueError(
            f"{atlas.name} holds fractions, such as {distinct[gaps.argmax()]:g}. An atlas has a "
            "whole number per region. If it was interpolated, give the original with "
            "resample=True (--resample on the command line); if it is a map, threshold it."
        )
    numbers, names = np.rint(values, out=values).astype(int), atlas.names()
    # Workbench calls unassigned vertices "???", and FreeSurfer gives them -1.
    unassigned = [key for key, name in names.items() if name == "???"]
    numbers[np.isin(numbers, unassigned + [-1] * bool(names and not names.get(-1)))] = 0
    return numbers


def resampled(image: Volume, values: np.ndarray, grid: Grid) -> tuple[Volume, np.ndarray]:
    """Give each voxel of a grid the value of the nearest voxel of a mask or atlas."""
    from nilearn.image import resample_img  # slow to import

    # Without a border, the outer half of the outermost voxels would be lost.
    padded = np.pad(values.reshape(image.shape).astype(np.int32), 1)
    source = nib.Nifti1Image(padded, image.affine @ nib.affines.from_matvec(np.eye(3), [-1] * 3))
    options = {"interpolation": "nearest", "force_resample": True, "copy_header": True}
    try:
        moved = np.asarray(resample_img(source, grid.affine, grid.shape, **options).dataobj)
    except ValueError as error:
        if type(error).__name__ != "BoundingBoxError":
            raise
        moved = np.zeros(grid.shape, np.int32)
    if not moved.any():
        raise ValueError(
            f"{image.name} selects no voxel of {grid.name}. Check that both are in one anatomical "
            "space; resampling does not register images."
        )
    result = nib.Nifti1Image(moved, grid.affine)
    result.header.set_xyzt_units("mm")
    if isinstance(image.image.header, nib.Nifti1Header):
        result.set_sform(grid.affine, int(image.image.header["sform_code"]) or 2)
    return Volume(result, image.name), moved.ravel().astype(values.dtype)


def names_of(
    numbers: list[int], atlas: Volume, given: Any, table: LookUp | None
) -> dict[int, Hashable]:
    """Name the regions: as the user does, or else the image or its table, or else by number."""
    own = {} if given is None else _given_names(given, numbers, atlas.name)
    table = table or LookUp(atlas.name, atlas.names())
    rest = [number for number in numbers if number not in own]
    stated = {number: name for number in rest if (name := table.names.get(number))}
    if stated and not BACKGROUND.fullmatch(zero := table.names.get(0, "")):
        warn(
            f"{table.source} gives the number 0 the name {zero!r}, but 0 is the background of an "
            "atlas. If that is a region, give it another number in the image. If the table counts "
            "from 0 and the image from 1, all names are shifted: correct the table."
        )
    if any(table.names.values()) and (unnamed := [k for k in rest if k not in stated]):
        warn(
            f"{table.source} has no name for region {listed(unnamed)}, so the number serves as "
            "the name. Check that the names belong to this atlas, or give `region_names`."
        )
    uses = Counter([*stated.values(), *own.values()])
    distinct = {k: name if uses[name] == 1 else f"{name} ({k})" for k, name in stated.items()}
    found = {number: own.get(number, distinct.get(number, number)) for number in numbers}
    check_unique(found.values(), "region names")
    return found


def _given_names(given: Any, numbers: list[int], atlas: str) -> dict[Any, Hashable]:
    if isinstance(given, pd.DataFrame) and {"index", "name"} <= set(given):
        given = given.set_index("index")["name"]
    if isinstance(given, str | pd.DataFrame) or not isinstance(given, Iterable):
        raise TypeError(
            f"region_names is a {type(given).__name__}. Pass a dict such as {{1: 'M1'}}, a list "
            "of names, or a look-up table with the columns 'index' and 'name'."
        )
    if not isinstance(given, Mapping | pd.Series):
        return _listed_names(list(map(plain, given)), numbers, atlas)
    names = {number_or_text(plain(key)): plain(name) for key, name in given.items()}
    if BACKGROUND.fullmatch(str(names.get(0, ""))):
        names.pop(0, None)
    if unused := [key for key in names if key not in numbers]:
        unnamed = [number for number in numbers if number not in names]
        rest = f", and no name for region {listed(unnamed)}" if unnamed else ""
        warn(
            f"region_names has the key {listed(unused)}, which is no region of {atlas}{rest}. "
            "Check that the keys are the numbers in the image, where 0 is the background."
        )
    return names


def _listed_names(names: list, numbers: list[int], atlas: str) -> dict[Any, Hashable]:
    """Take a name for each region, or for each number up to the last, after any background."""
    if names and BACKGROUND.fullmatch(str(names[0])) and names[0] != 0:
        names = names[1:]
    if len(names) == len(numbers):
        return dict(zip(numbers, names, strict=True))
    if names and len(names) == numbers[-1] and numbers[0] > 0:
        return dict(enumerate(names, start=1))
    raise ValueError(
        f"region_names lists {len(names)} regions, but {atlas} has {len(numbers)}, numbered "
        f"{listed(numbers)}. Pass a dict of numbers and names, such as {{{numbers[0]}: 'M1'}}."
    )
