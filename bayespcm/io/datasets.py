"""Datasets from one or several files."""

from collections import Counter
from collections.abc import Iterable
from copy import copy
from os import PathLike
from pathlib import Path

from bayespcm.data.dataset import Dataset
from bayespcm.io.matlab import read_toolbox_file
from bayespcm.io.table import read_table
from bayespcm.io.text import SUFFIXES, FileName, read_bytes
from bayespcm.messages import listed


def read_datasets(paths: FileName | Iterable[FileName]) -> list[Dataset]:
    """Read activity estimates from MATLAB toolbox files or text tables.

    Parameters
    ----------
    paths : path or sequence of paths
        A ``.mat`` file holds ``Y`` or ``Data``, ``condVec`` and ``partVec``. A ``.csv``, ``.tsv``
        or ``.txt`` table has a row per observation: ``subject`` (optional), ``run``,
        ``condition``, then the channels.

    Returns
    -------
    list of Dataset
        One per subject. Names that occur in several files get the file's name in front.
    """
    files = [Path(path) for path in ([paths] if isinstance(paths, str | PathLike) else paths)]
    for file, count in Counter(file.resolve() for file in files).items():
        if count > 1:
            raise ValueError(f"{file} is given {count} times, which would inflate the evidence.")
    found = [(file, dataset) for file in files for dataset in _read(file)]
    names = Counter(dataset.name for _, dataset in found)
    if all(count == 1 for count in names.values()):
        return [dataset for _, dataset in found]
    short = len({file.stem for file in files}) == len(files)
    return [
        _prefixed(d, file.stem if short else str(file.with_suffix("")), file) for file, d in found
    ]


def _read(path: Path) -> list[Dataset]:
    read_bytes(path, 1)
    if path.suffix.lower() == ".mat":
        return read_toolbox_file(path)
    if path.suffix.lower() in SUFFIXES:
        return read_table(path)
    raise ValueError(f"{path} is not a known kind of data file. Use {listed(['.mat', *SUFFIXES])}.")


def _prefixed(dataset: Dataset, prefix: str, file: Path) -> Dataset:
    renamed = copy(dataset)
    vars(renamed)["name"] = prefix if dataset.name == file.stem else f"{prefix}:{dataset.name}"
    return renamed
