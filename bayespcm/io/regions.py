"""A dataset for each region of an atlas, named by a look-up table of BIDS, FSL or FreeSurfer."""

import re
from collections.abc import Hashable, Iterator
from contextlib import suppress
from itertools import takewhile
from math import prod
from os import PathLike
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from bayespcm.brain.atlases import LookUp
from bayespcm.brain.images import as_sources, is_image_file, open_image
from bayespcm.brain.regions import Regions, residuals_in
from bayespcm.data.dataset import Dataset, with_columns
from bayespcm.data.labels import number_or_text
from bayespcm.data.prewhitening import prewhiten
from bayespcm.io.betas import Betas
from bayespcm.io.first_level import FirstLevel, is_model, open_model
from bayespcm.io.text import Row, header_and_rows, is_number, key, read_rows
from bayespcm.support.files import FileName, as_path, existing_file, unreadable_as
from bayespcm.support.messages import listed, warn

# In order of preference.
_SUFFIXES = (".tsv", ".lut", ".ctab", ".txt", ".csv", ".xml")
# Parts of a file's name that say what kind of file it is, and not which atlas.
_GENERIC = {"nii", "gii", "gz", "lut", "label", "labels", "names", "colorlut", "lookup", "table"}
_NUMBER_HEADINGS = ("index", "id", "key", "value", "label", "number", "code", "roi", "region")
_NAME_HEADINGS = ("name", "label", "region", "roi", "structure", "abbreviation")
# A subject's table of trials may be named like the subject's atlas, and have numbered rows too.
_OF_A_STUDY = re.compile(r"(?i)\b(run|condition|onset|trial|trial_type|participant_id|trans_x)\b")
_COLOUR = re.compile("#[0-9a-fA-F]{6,8}")
_MOST_LEVELS = 4  # from a BIDS file up to the root of its dataset


def read_regions(
    images: Any,
    *,
    condition: Any = None,
    run: Any = None,
    mask: Any = None,
    atlas: Any = None,
    region_names: Any = None,
    resample: bool = False,
    shrinkage: float | str | None = None,
    scans: FileName | None = None,
    name: Hashable | None = None,
    encoding: str | None = None,
) -> dict[Hashable, Dataset]:
    """Read one subject's estimates within a mask, or within each region of an atlas.

    A grid, affine or mesh that differs is an error. Locations that are NaN, constant, or zero
    throughout a run are dropped with a warning, and so are regions that have no other.

    Parameters
    ----------
    images : image, path, or sequence of them; or a model; or Dataset; or sequence of item.Trials
        NIfTI, AFNI or MGH (3D or 4D), dense CIFTI or GIFTI, with a map per row. A first-level model
        brings the labels: an ``SPM.mat`` or its folder, one subject's FEAT folders or AFNI buckets,
        or GLMsingle's betas or their folder. Those of SPM and FEAT also bring the covariance of the
        betas as ``noise_cov``. Trials are those that `read_runs` gives for the same mask and atlas.
    condition, run : (n_maps,) labels
        The condition and the run of each map, for images. `read_labels` reads them from a table.
        For FEAT, AFNI and GLMsingle they replace the model's own, with a label per estimate.
    mask : image or path, optional
        One region, named after its file. Beside an atlas, it restricts every region.
    atlas : image or path, optional
        A whole number per region, and 0 elsewhere. The regions are named by the file itself, or by
        the look-up table beside it.
    region_names : dict, list or path, optional
        Other names: by number, in the order of the numbers, or in a look-up table.
    resample : bool
        Bring a mask or atlas on another grid of voxels onto that of the data.
    shrinkage : float or "auto", optional
        Prewhiten each region as `prewhiten` does, by the residuals if trials bring them. For an SPM
        model, 1 divides by the root of ``ResMS.nii``, and any other value reads its scans.
    scans : path, optional
        For an SPM model whose scans have moved, a folder that holds them at any depth.
    name : str or int, optional
        The subject's label.
    encoding : str, optional
        The encoding of a look-up table that is neither UTF-8 nor UTF-16, such as "cp1251".

    Returns
    -------
    dict of Dataset
        By region. ``channels`` holds each column's flat index in the mask or atlas, in C order.

    Examples
    --------
    >>> import nibabel as nib
    >>> import numpy as np
    >>> import bayespcm as bp
    >>> betas = nib.Nifti1Image(np.random.default_rng(0).normal(size=(4, 4, 4, 6)), np.eye(4))
    >>> atlas = nib.Nifti1Image(np.repeat([1.0, 2.0], 32).reshape(4, 4, 4), np.eye(4))
    >>> labels = {"condition": ["face", "house"] * 3, "run": [1, 1, 2, 2, 3, 3]}
    >>> bp.io.read_regions(betas, **labels, atlas=atlas, region_names=["V1", "FFA"])["FFA"]
    <Dataset: 6 rows, 32 channels, 2 conditions, 3 runs>
    """
    naming = {"names": region_names, "encoding": encoding}
    if is_model(images) and not _is_labelled_by_volume(images, condition):
        model = open_model(images)
        if isinstance(model, Betas):
            model, condition, run = model.labelled(condition, run), None, None
        regions = analysed_by(
            open_regions(**model.selection(mask, atlas, resample), **naming), model
        )
        has_noise = model.software == "SPM"
        normalise = has_noise and shrinkage == 1
        shrinkage = None if normalise else shrinkage
        residuals = has_noise and shrinkage is not None
        images = model.trials(regions, normalise=normalise, residuals=residuals, scans=scans)
    elif isinstance(images, list | tuple) and any(is_model(x) and not _is_image(x) for x in images):
        raise ValueError(
            "Read each subject's SPM model, or other first-level model, in a call of its own, as "
            "in "
            "[read_regions(folder, atlas=atlas, name=folder.name) for folder in folders]."
        )
    elif scans is not None:
        raise ValueError("`scans` applies only to an SPM model. Give its SPM.mat as the images.")
    else:
        regions = open_regions(mask, atlas, onto=images if resample else None, **naming)
    found = split(regions.dataset(images, condition=condition, run=run, name=name), regions)
    named = _ByRegion(
        found if shrinkage is None else prewhitened(found, regions, images, shrinkage)
    )
    named.labels = regions.labels or {}
    return named


def _is_image(source: Any) -> bool:
    return isinstance(source, str | PathLike) and is_image_file(as_path(source))


def _is_labelled_by_volume(images: Any, condition: Any) -> bool:
    """Say whether buckets come with a label for every volume, which makes them plain images."""
    if np.ndim(condition) != 1 or not all(map(_is_image, sources := as_sources(images))):
        return False
    return len(condition) == sum(open_image(source).n_maps for source in sources)


class _ByRegion(dict):
    """Datasets by the names of their regions. A region's number in the atlas finds it too."""

    labels: dict[int, Hashable]

    def __missing__(self, key: Any) -> Dataset:
        if self.labels.get(key) not in self:
            raise KeyError(key)
        return self[self.labels[key]]


def prewhitened(
    datasets: dict[Hashable, Dataset], regions: Regions, source: Any, shrinkage: float | str
) -> dict[Hashable, Dataset]:
    """Prewhiten each region, by the residuals if its `source` is trials that bring them."""
    found, noise = dict(datasets), residuals_in(source)
    for label, data in found.items():
        own = None if noise is None else noise[:, np.searchsorted(regions.places, data.channels)]
        found[label] = prewhiten(data, own, shrinkage=shrinkage)
    return found


def open_regions(
    mask: Any, atlas: Any, *, names: Any = None, onto: Any = None, encoding: str | None = None
) -> Regions:
    """Do as `Regions.of`, with the look-up table that `names` is, or that lies beside the atlas."""
    table = None
    if isinstance(names, str | PathLike):
        names, table = None, read_lookup(as_path(names), encoding)
    elif atlas is not None:
        image = open_image(atlas, "the atlas")
        file = atlas if isinstance(atlas, str | PathLike) else atlas.get_filename()
        if file and not any(image.names().values()):
            table = table_beside(as_path(file), encoding)
    return Regions.of(mask, atlas, names, onto=onto, table=table)


def analysed_by(regions: Regions, model: FirstLevel) -> Regions:
    """Keep to the model's own mask. That regions reach a little beyond it is usual."""
    kept = model.analysed(regions)
    if not kept.any():
        raise ValueError(
            f"{regions.image.name} lies wholly outside the voxels that {model.path} has analysed. "
            "Check that both are in one anatomical space."
        )
    if most := [label for label, own in regions.members.items() if 0 < kept[own].mean() < 0.5]:
        warn(
            f"Most of region {listed(most)} lies outside the voxels that {model.path} has "
            f"analysed, and is left out. A lower masking threshold in {model.software} would "
            "keep more."
        )
    return regions.within(kept)


def split(whole: Dataset, regions: Regions) -> dict[Hashable, Dataset]:
    """Cut the dataset of all locations into one for each region."""
    column = np.full(len(regions.places), -1)
    column[whole.channels] = np.arange(len(whole.channels))
    found = {}
    for label, members in regions.members.items():
        if len(kept := members[column[members] >= 0]):
            found[label] = part = with_columns(whole, column[kept])
            part.Y.flags.writeable = False
            size = prod(regions.image.shape)
            vars(part).update(channels=regions.places[kept], effective_channels=None, _n_given=size)
    if empty := [label for label in regions.members if label not in found]:
        subject = "" if whole.name is None else f"Subject {whole.name!r}: "
        warn(f"{subject}Region {listed(empty)} holds no usable voxel, and is left out.")
    return found


def table_beside(atlas: Path, encoding: str | None) -> LookUp | None:
    """Return the look-up table that fits an atlas's name best, if there is one."""
    for path in _candidates(atlas):
        if _OF_A_STUDY.search(_start_of(path).partition("\n")[0]):
            continue
        try:
            return read_lookup(path, encoding)
        except ValueError as error:
            # Other files of such a name may be notes, or MRIcron's binary table of colours.
            if path.suffix.lower() in (".tsv", ".lut", ".ctab") and path.stat().st_size != 768:
                warn(f"The regions of {atlas.name} are not named by the table beside it. {error}")
    return None


def read_lookup(path: Path, encoding: str | None) -> LookUp:
    """Read a table with a number and a name per region, and perhaps a colour and a header."""
    if path.suffix.lower() == ".xml":
        pairs = _from_xml(path)
    else:
        rows = read_rows(path, encoding=encoding)
        pairs = _by_heading(rows, path) or _by_position(rows)
    if not any(name and not _COLOUR.fullmatch(name) for _, name in pairs):
        raise ValueError(
            f"{path} is not a look-up table. Give a line per region, with its number and its name, "
            "under the headings 'index' and 'name'."
        )
    names = dict(pairs)
    for number, name in pairs:
        if names[number] != name:
            raise ValueError(
                f"{path} names region {number} both {name!r} and {names[number]!r}. Keep one."
            )
    return LookUp(str(path), names)


def _candidates(atlas: Path) -> Iterator[Path]:
    """Yield tables whose name has no part that the atlas's lacks, the most specific first."""
    own, above = _parts(atlas), list(atlas.absolute().parents[:_MOST_LEVELS])
    roots = [i for i, folder in enumerate(above) if (folder / "dataset_description.json").exists()]
    folders = above[: roots[0] + 1] if roots else above[:1]
    fitting = [p for folder in folders for p in _tables_in(folder) if set() < _parts(p) <= own]
    yield from sorted(fitting, key=lambda path: -len(_parts(path)))
    if re.search("aseg|aparc|wmparc", atlas.name):
        yield from atlas.parent.glob("FreeSurferColorLUT.txt")
    # FSL keeps its descriptions one folder up, and lists the images in them.
    for path in (p for folder in above[:2] for p in _tables_in(folder) if p.suffix == ".xml"):
        images = re.findall(r"<summaryimagefile>(.*?)<", _start_of(path))
        if _fsl_name(atlas.name) in map(_fsl_name, images):
            yield path


def _start_of(path: Path) -> str:
    """Return the first lines of a file well enough to find ASCII words, also in UTF-16."""
    with suppress(OSError), path.open("rb") as file:
        return file.read(2**16).replace(b"\0", b"").decode("ascii", errors="ignore")
    return ""


def _tables_in(folder: Path) -> list[Path]:
    found = [p for p in folder.glob("[!.]*") if p.suffix.lower() in _SUFFIXES and p.is_file()]
    return sorted(found, key=lambda path: (_SUFFIXES.index(path.suffix.lower()), path.name))


def _parts(path: Path) -> set[str]:
    return set(re.split(r"[_. ]+", path.stem.lower())) - _GENERIC


def _fsl_name(image: str) -> str:
    """One description serves the images of every threshold and resolution."""
    return re.sub(r"-thr\d+|-[\d.]+mm|\.nii(\.gz)?$", "", image.strip().rpartition("/")[2])


def _whole(cell: str | None) -> int | None:
    number = number_or_text((cell or "").strip().replace(",", "."))
    return number if isinstance(number, int) else None


def _by_heading(rows: list[Row], path: Path) -> list[tuple[int, str]]:
    def columns(header: list[str], headings: tuple[str, ...]) -> list[int]:
        """A heading such as "ROI name" counts by its last word, after the exact ones."""
        keys = [key(name).strip("#:") for name in header]
        words = [keys, [name.rpartition("_")[2] for name in keys]]
        return [j for h in headings for each in words for j, word in enumerate(each) if word == h]

    above = takewhile(lambda row: _whole(row.cells[0]) is None, rows[:10])
    for start, row in enumerate(above):
        if row.cells[0].startswith("#") or not columns(row.cells, _NAME_HEADINGS):
            continue
        header, body = header_and_rows(rows[start:], (), path)
        whole = [all(_whole(r.cells[j]) is not None for r in body) for j in range(len(header))]
        numbers = [j for j in columns(header, _NUMBER_HEADINGS) if whole[j]]
        names = [j for j in columns(header, _NAME_HEADINGS) if not whole[j]]
        if numbers and names:
            pairs = [(_whole(r.cells[numbers[0]]), r.cells[names[0]]) for r in body]
            return [(number or 0, "" if name == "n/a" else name) for number, name in pairs]
    return []


def _by_position(rows: list[Row]) -> list[tuple[int, str]]:
    """The colour precedes the name for FSL and ITK-SNAP, and follows it for FreeSurfer."""
    lines = [" ".join(row.cells).split() for row in rows if not row.cells[0].startswith("#")]
    # Workbench puts each name on a line of its own, above the number and the colour.
    if len(lines) % 2 == 0 and all(len(x) == 5 and all(map(is_number, x)) for x in lines[1::2]):
        lines = [[x[0], *name, *x[1:]] for name, x in zip(lines[::2], lines[1::2], strict=True)]
    numbers = [_whole(line[0]) for line in lines]
    first = next((i for i, number in enumerate(numbers) if number is not None), 0)
    if None in numbers[first:] or not lines:
        return []
    words = [line[1:] for line in lines[first:]]
    before, after = (min(_count_values(each[::way]) for each in words) for way in (1, -1))
    names = [each[before if before >= 3 else 0 :] for each in words]
    cut = [each[: len(each) - after] for each in names]
    # One or two final numbers belong to the names if these need them, as in "Area 4".
    if before < 3 and (after >= 3 or len(set(map(tuple, cut))) == len(cut)):
        names = cut
    return [
        (number or 0, " ".join(name)) for number, name in zip(numbers[first:], names, strict=True)
    ]


def _count_values(words: list[str]) -> int:
    """Count the numbers and colours that the words start with, but leave one word for the name."""
    values = takewhile(lambda w: is_number(w) or _COLOUR.fullmatch(w), words[:-1])
    return len(list(values))


def _from_xml(path: Path) -> list[tuple[int, str]]:
    """FSL's probabilistic atlases count their maps from 0, and their regions from 1."""
    with unreadable_as(path := existing_file(path), "XML"):
        root = ElementTree.parse(path).getroot()
    shift = root.findtext("header/type", "").strip().lower().startswith(("prob", "stat"))
    pairs = []
    for label in root.iter("label"):
        # AAL and SPM write the number and the name as elements.
        number = _whole(label.get("index") or label.findtext("index"))
        if number is not None:
            name = label.findtext("name") or label.text or ""
            pairs.append((number + (shift and "index" in label.attrib), name.strip()))
    return pairs
