"""Volumes, CIFTI, surface files and annotations as maps over locations, never resampled."""

import gzip
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from math import prod
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import nibabel as nib
import numpy as np
from nibabel.arrayproxy import ArrayProxy
from nibabel.filebasedimages import FileBasedImage

from bayespcm.support.files import as_path, existing_file, unreadable_as
from bayespcm.support.messages import MOST_VOXELS, check_limit, ignoring, warn

SUFFIXES = (
    *(".nii", ".nii.gz", ".img", ".hdr", ".mgz", ".mgh", ".gii", ".gii.gz", ".annot"),
    *(".head", ".brik", ".brik.gz"),
)
RESAMPLE = (
    "If both are in one anatomical space, pass resample=True (--resample on the command line), "
    "which brings the mask or atlas onto the grid of the data."
)
_ONE_GRID = "Bring them onto one grid first, for example with nilearn.image.resample_to_img."
# What to give instead of a file that is no image of ours, by the end of its name.
_INSTEAD = {
    r"\.(dset|brik\.bz2)": "Convert it with AFNI's ConvertDset -o_gii or 3dAFNItoNIFTI.",
    r"type[b-d]_fithrf.*": "Give GLMsingle's betas to io.read_regions, and its dataset to a "
    "searchlight.",
    r"\.(lut|ctab|tsv|xml)": "If it is a look-up table, give the atlas image that it belongs to.",
    r"^spm\.mat": "Give an SPM model to io.read_regions, or to io.read_spm for a searchlight.",
    r"\.1d": "It is a table of AFNI's. For estimates, give the bucket of the model.",
}
# In mm at any corner of the grid. Headers store the affine in single precision.
_TOLERANCE = 0.01
_MILLIMETRES = {1: 1000.0, 2: 1.0, 3: 0.001}  # by NIfTI's codes for metres, mm and microns
_VALUES_AT_ONCE = 2**20
# No volume is a single row of so many voxels. It is the size of the coarsest usual mesh.
_FEWEST_VERTICES = 642
_ENDING = r"(?i)((\.\w+)?\.[ng]ii(\.gz)?|\+(orig|acpc|tlrc)(\.head|\.brik(\.gz)?)?|\.\w+)$"
_STRUCTURE = "AnatomicalStructurePrimary"
# As BIDS, the HCP and FreeSurfer name hemispheres. A bare "left" may as well be a hand.
_SIDE = re.compile(r"hemi-([LR])|(?:^|\.)([LR])\.|(?:^|\.)([lr])h\.")

# What atlases call the places that belong to no region.
BACKGROUND = re.compile(
    r"[?*.0 ]*|un(known|assigned|labell?ed|classified|defined)|none|null|n/?a|bg|outside|empty"
    r"|(clear|no).?label|label.?0+|.*(background|medial.?wall|unknown|\?\?\?).*",
    re.IGNORECASE,
)


class Volume:
    """A 3D or 4D image. Its locations are the voxels, in C order.

    Attributes
    ----------
    shape : tuple
        Of one map.
    n_maps : int
    affine : (4, 4) array
        From voxel indices to mm, whatever the unit of the file.
    """

    kind = "a volume"

    def __init__(self, image: Any, name: str) -> None:
        self.image, self.name = image, name
        # AFNI puts maps that are no time series on the fifth axis.
        further = [size for size in image.shape[3:] if size != 1]
        if len(image.shape) < 3 or len(further) > 1 or min(image.shape) < 1:
            raise ValueError(f"{name} has shape {image.shape}. Give a 3D or 4D image.")
        if image.get_data_dtype().kind not in "biuf":
            raise ValueError(f"{name} holds complex numbers or colours. Give real numbers.")
        self.shape, self.n_maps = tuple(map(int, image.shape[:3])), int(prod(further))
        stored = np.eye(4) if image.affine is None else np.array(image.affine, dtype=float)
        self._unit = _unit_of(image, stored)
        self.affine = np.diag([self._unit or 1.0] * 3 + [1.0]) @ stored
        check_limit(
            prod(self.shape), MOST_VOXELS, f"{name} declares {{}} voxels", "Check its header."
        )

    @property
    def step(self) -> float:
        """The gap between the values that the file can hold, if it stores scaled integers."""
        data = getattr(self.image, "dataobj", None)
        slope, offset = getattr(data, "slope", 1), getattr(data, "inter", 0)
        return abs(slope) if (slope, offset) != (1, 0) and data.dtype.kind in "iu" else 0.0  # type: ignore[union-attr]

    def names(self) -> dict[int, str]:
        """Return the names that the file gives to the values of an atlas."""
        return {}

    def locate(self, reference: Any, places: np.ndarray, remedy: str = RESAMPLE) -> np.ndarray:
        """Return where locations of `reference` lie in this image, or -1 if it lacks them."""
        known, other = (self, reference) if self._unit else (reference, self)
        if known._unit not in (None, 1) and other._unit is None:
            as_stored = Grid(known.shape, known.image.affine, known.name)
            if known.shape == other.shape and _gap(as_stored, other) <= _TOLERANCE:
                warn(
                    f"The grids agree only if {other.name}, whose header states no unit, is in "
                    f"units of {known._unit:g} mm too. A searchlight takes a mask without a unit "
                    "to be in mm, so state it with header.set_xyzt_units."
                )
                return places
        check_same_grid(self, reference, remedy)
        return places

    def read(self, places: np.ndarray, out: np.ndarray) -> None:
        """Fill (n_maps, n_places), holding only a few maps in memory at a time."""
        count = max(_VALUES_AT_ONCE // prod(self.shape), 1)
        voxels = np.unravel_index(places, self.image.shape[:3])
        with unreadable_as(self.name, "an image"), _kept_open(self.image.dataobj) as data:
            for start in range(0, self.n_maps, count):
                maps = [slice(start, start + count) if size > 1 else 0 for size in data.shape[3:]]
                out[start : start + count] = data[(slice(None),) * 3 + tuple(maps)][voxels].T


class Grayordinates(Volume):
    """A dense CIFTI file. Locations are matched by structure and by vertex or voxel."""

    kind = "CIFTI"

    def __init__(self, image: Any, name: str) -> None:
        self.image, self.name = image, name
        with unreadable_as(name, "CIFTI"):
            self._maps, self.axis = (image.header.get_axis(i) for i in (0, 1))
        if image.ndim != 2 or not isinstance(self.axis, nib.cifti2.BrainModelAxis):
            raise ValueError(f"{name} is not dense CIFTI. Give a dscalar, dtseries or dlabel file.")
        self.n_maps, self.shape = image.shape[0], image.shape[1:]

    def names(self) -> dict[int, str]:
        table = self._maps.label[0] if isinstance(self._maps, nib.cifti2.LabelAxis) else {}
        return {int(value): str(entry[0]) for value, entry in table.items()}

    def locate(self, reference: Any, places: np.ndarray, remedy: str = RESAMPLE) -> np.ndarray:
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
            check_same_grid(grids[0], grids[1])
        known = {key: i for i, key in enumerate(_keys(mine))}
        return np.array([known.get(key, -1) for key in _keys(theirs)])

    def read(self, places: np.ndarray, out: np.ndarray) -> None:
        """The file holds all maps of one location together, so it is read by location."""
        count = max(_VALUES_AT_ONCE // self.n_maps, 1)
        with unreadable_as(self.name, "CIFTI"), _kept_open(self.image.dataobj) as data:
            for start in np.unique(places // count) * count:
                own = np.flatnonzero((places >= start) & (places < start + count))
                out[:, own] = data[:, int(start) : int(start) + count][:, places[own] - start]


class Surface(Volume):
    """A GIFTI file with values on the vertices of one hemisphere."""

    kind = "GIFTI"

    def __init__(self, image: Any, name: str) -> None:
        self.image, self.name = image, name
        code = nib.nifti1.intent_codes.code
        arrays = [a for a in image.darrays if a.intent not in (code["pointset"], code["triangle"])]
        nodes = [a.data.ravel() for a in arrays if a.intent == code["node index"]]
        if any((np.sort(each) != np.arange(len(each))).any() for each in nodes):
            raise ValueError(
                f"{name} has values for a list of vertices only. Fill it up to the whole mesh, "
                "for example with AFNI's ConvertDset -pad_to_node."
            )
        if len(arrays) == len(nodes) or len({len(a.data) for a in arrays}) > 1:
            raise ValueError(f"{name} holds no values on vertices. Give a func or label GIFTI.")
        order = np.argsort(nodes[0]) if nodes else slice(None)
        values = [a.data[order] for a in arrays if a.intent != code["node index"]]
        self._maps = [each for own in values for each in own.reshape(len(own), -1).T]
        self.n_maps, self.shape = len(self._maps), self._maps[0].shape
        self.structure = structure_of(image, name)

    def names(self) -> dict[int, str]:
        labels = self.image.labeltable.labels
        return {int(each.key): getattr(each, "label", None) or "" for each in labels}

    def locate(self, reference: Any, places: np.ndarray, remedy: str = RESAMPLE) -> np.ndarray:
        # "Cortex" says nothing against "CortexLeft".
        short, long = sorted((i.structure.lower() for i in (self, reference)), key=len)
        if self.shape != reference.shape or not long.startswith(short):
            first, second = (
                f"{i.name} has {i.shape[0]} vertices of {i.structure or 'a surface'}"
                for i in (self, reference)
            )
            raise ValueError(f"{first}, but {second}. Give one hemisphere, on one mesh.")
        return places

    def read(self, places: np.ndarray, out: np.ndarray) -> None:
        for row, values in zip(out, self._maps, strict=True):
            row[:] = values[places]


class Overlay(Surface):
    """Values on vertices in a file for volumes, of shape (n_vertices, 1, 1, n_maps).

    FreeSurfer writes those. They are matched with GIFTI files as if they were such.
    """

    def __init__(self, image: Any, name: str) -> None:
        Volume.__init__(self, image, name)
        self.shape, self.structure = self.shape[:1], structure_of(nib.GiftiImage(), name)

    names, read = Volume.names, Volume.read


class Grid(NamedTuple):
    """Where the voxels of a volume lie, and what messages call it."""

    shape: tuple
    affine: np.ndarray
    name: str


def check_same_grid(first: Any, second: Any, remedy: str = _ONE_GRID) -> None:
    """Refuse two things with a `shape`, an `affine` and a `name` whose voxels do not coincide."""
    if tuple(first.shape) != tuple(second.shape):
        raise ValueError(
            f"The grids differ: {first.name} has shape {tuple(first.shape)} but {second.name} has "
            f"{tuple(second.shape)}. {remedy}"
        )
    gap, voxel = _gap(first, second), nib.affines.voxel_sizes(first.affine).min()
    if not gap <= _TOLERANCE * min(voxel, 1):
        affines = [each.affine[:3].round(3).tolist() for each in (first, second)]
        raise ValueError(
            f"The affines differ by up to {gap:.3g} mm: {first.name} has {affines[0]} but "
            f"{second.name} has {affines[1]}. {remedy}"
        )


def check_same_kind(first: Volume, second: Volume) -> None:
    """Refuse to match volumes, CIFTI and GIFTI with one another."""
    if first.kind != second.kind:
        tool = " Workbench's -cifti-separate and -cifti-create-label convert between the two."
        kinds = ["on a surface" if isinstance(i, Overlay) else i.kind for i in (first, second)]
        raise ValueError(
            f"{first.name} is {kinds[0]} but {second.name} is {kinds[1]}. "
            f"Give images and regions of one kind.{tool * ('CIFTI' in (first.kind, second.kind))}"
        )


def is_image_file(path: Path) -> bool:
    """Say whether a file is named like an image."""
    return afni_header(path).name.lower().endswith(SUFFIXES)


def afni_header(path: Path) -> Path:
    """Return the .HEAD file for a .BRIK file or a name such as ``stats+tlrc``, or else the path."""
    name = re.sub(r"(?<=\+orig|\+acpc|\+tlrc)\.?$|\.BRIK(\.gz)?$", ".HEAD", path.name)
    return path if name == path.name or path.is_dir() else path.with_name(name)


def stem(path: Any) -> str:
    """Return a file's name without its suffixes."""
    return re.sub(_ENDING, "", Path(path).name)


def open_image(source: Any, role: str = "the image") -> Volume:
    """Open a path or take a nibabel image. The values of volumes stay on disk."""
    name = role
    if isinstance(source, str | PathLike):
        name, source = str(source), load_image(existing_file(afni_header(as_path(source))))
    if isinstance(source, nib.Cifti2Image):
        return Grayordinates(source, name)
    if isinstance(source, nib.GiftiImage):
        return Surface(source, name)
    if not isinstance(source, nib.spatialimages.SpatialImage):
        raise TypeError(f"{role} is a {type(source).__name__}. Pass a path or a nibabel image.")
    is_long = isinstance(source, nib.MGHImage) or source.shape[0] >= _FEWEST_VERTICES
    return (Overlay if is_long and source.shape[1:3] == (1, 1) else Volume)(source, name)


def as_sources(images: Any) -> list:
    """Accept one image or path, or a sequence of them."""
    one = isinstance(images, str | PathLike | FileBasedImage) or not isinstance(images, Iterable)
    numeric = isinstance(images, np.ndarray) and images.dtype.kind not in "OU"
    found = [images] if one or numeric else list(images)
    if not found:
        raise ValueError("There are no images. Check the paths or the pattern that lists them.")
    return found


def single_map(image: Volume) -> np.ndarray:
    """Return the flat values of a mask or atlas, with 0 for NaN."""
    if image.n_maps != 1:
        raise ValueError(
            f"{image.name} holds {image.n_maps} maps. A mask or atlas is one map, with 0 outside "
            "and a whole number for each region. Take one map, or the likeliest region of each "
            "location if these are probabilities."
        )
    values = np.empty((1, prod(image.shape)))
    image.read(np.arange(values.size), values)
    if not np.nan_to_num(values, copy=False).any():
        raise ValueError(f"{image.name} is 0 everywhere. Give a mask that selects some voxels.")
    return values[0]


def load_image(path: Path) -> Any:
    """Open an image file with nibabel, or say what to give in its place."""
    if not is_image_file(path):
        remedies = (v for k, v in _INSTEAD.items() if re.search(f"{k}$", path.name, re.I))
        remedy = next(remedies, f"Use {', '.join(SUFFIXES)}.")
        raise ValueError(f"{path} is not a known kind of image. {remedy}")
    if path.suffix.lower() == ".annot":
        with unreadable_as(path, "an annotation"):
            return read_annotation(path)
    with unreadable_as(path, "an image"), nib.openers.ImageOpener(str(path)) as file:
        cifti = re.search(rb"<CIFTI\s[^>]*Version\s*=\s*.(\d)", file.read(2**13))
    if cifti and cifti[1] == b"1":
        raise ValueError(
            f"{path} is CIFTI-1, which CIFTI-2 has replaced. Convert it with Connectome Workbench: "
            "wb_command -file-convert -cifti-version-convert OLD 2 NEW"
        )
    with unreadable_as(path, "an image"), ignoring():
        return _load_cifti(path) if cifti else nib.load(path)


def _load_cifti(path: Path) -> nib.Cifti2Image:
    """Take only what CIFTI uses of the NIfTI header. nibabel refuses HCP's voxel sizes of 0."""
    with nib.openers.ImageOpener(str(path)) as file:
        header = nib.Nifti2Header.from_fileobj(file, check=False)
    axes = next(each.get_content() for each in header.extensions if each.get_code() == 32)
    data = ArrayProxy(str(path), header)
    return nib.Cifti2Image(data.reshape(data.shape[4:]), axes)


@contextmanager
def _kept_open(data: Any) -> Iterator[Any]:
    """An open handle spares unpacking a file from its start for every block.

    A gzipped file is then read to its end, because only there is its checksum tested.
    """
    if not isinstance(name := getattr(data, "file_like", None), str | PathLike):
        yield data
        return
    is_packed = str(name).lower().endswith((".gz", ".mgz"))
    opener: Any = gzip.open if is_packed else nib.openers.ImageOpener
    # Damaged bytes may be any number, and the checksum gives the better message.
    with opener(str(name), "rb") as file, np.errstate(invalid="ignore", over="ignore"):
        layout = (data.shape, data.dtype, data.offset, data.slope, data.inter)
        proxy = ArrayProxy(file, layout, mmap=False, order=data.order)
        scales = getattr(data, "scaling", None)  # AFNI has one for each map
        yield proxy if scales is None else _ScaledMaps(proxy, np.broadcast_to(scales, data.shape))
        while is_packed and file.read(2**20):
            pass


class _ScaledMaps:
    def __init__(self, values: ArrayProxy, scales: np.ndarray) -> None:
        self.shape, self._values, self._scales = values.shape, values, scales

    def __getitem__(self, part: tuple) -> np.ndarray:
        return self._values[part] * self._scales[part]


def _unit_of(image: Any, affine: np.ndarray) -> float | None:
    """Return the unit of the affine in mm. One that makes voxels larger than a head is a slip."""
    if not isinstance(image.header, nib.Nifti1Header):
        return None
    unit = _MILLIMETRES.get(int(image.header["xyzt_units"]) % 8)
    return unit if unit and unit * nib.affines.voxel_sizes(affine).min() < 100 else None


def structure_of(image: Any, name: str) -> str:
    """Return the hemisphere that the file states, or one of its arrays, or else its name."""
    for part in (image, *image.darrays):
        stated = re.sub(r"(?i)cifti_structure|[\W_]", "", part.meta.get(_STRUCTURE) or "")
        if stated.lower() not in ("", "invalid", "unknown", "other"):
            return stated
    side = _SIDE.search(Path(name).name)
    return f"Cortex{'Left' if ''.join(side.groups('')) in 'Ll' else 'Right'}" if side else ""


def _gap(first: Any, second: Any) -> float:
    corners = np.indices((2, 2, 2)).reshape(3, -1).T * first.shape
    return np.abs(nib.affines.apply_affine(first.affine - second.affine, corners)).max()


def _keys(axis: Any) -> Iterable[tuple]:
    return zip(axis.name.tolist(), axis.vertex.tolist(), *axis.voxel.T.tolist(), strict=True)


def read_annotation(path: Path) -> nib.GiftiImage:
    """Return the regions as a label file, numbered as in the table of colours.

    If the first entry of that table is a region, all count from 1, since 0 stands for none.
    """
    colours, table, names = nib.freesurfer.read_annot(path, orig_ids=True)
    # The table may skip numbers, for which nibabel lists no name.
    rows = np.flatnonzero(table[:, 4]) if len(table) > len(names) else np.arange(len(table))
    rows = np.r_[[0] * (len(names) - len(rows)), rows].astype(int)
    names = [bytes(name).decode(errors="replace") for name in names]
    shift = int(rows[0] == 0 and not BACKGROUND.fullmatch(names[0]))
    numbers: dict[int, int] = {}
    labels = nib.gifti.GiftiLabelTable()
    for row, name in zip(rows.tolist(), names, strict=True):
        colour = int(table[row, 4])
        if colour and numbers.setdefault(colour, row + shift) != row + shift and colour in colours:
            raise ValueError(f"the region {name!r} has the colour of another, so they are merged")
        labels.labels.append(nib.gifti.GiftiLabel(row + shift))
        labels.labels[-1].label = name
    values = np.array([numbers.get(colour, 0) for colour in colours.tolist()], np.int32)
    return nib.GiftiImage(labeltable=labels, darrays=[nib.gifti.GiftiDataArray(values, "label")])
