"""Datasets from one or several files."""

from collections import Counter
from collections.abc import Iterable
from copy import copy
from os import PathLike
from pathlib import Path

import pandas as pd

from bayespcm.data.dataset import Dataset
from bayespcm.data.pairing import pair
from bayespcm.files import FileName, as_path, existing_file
from bayespcm.io.arrays import read_npy
from bayespcm.io.glmsingle import glmsingle_dataset, is_glmsingle
from bayespcm.io.table import read_table
from bayespcm.io.text import SUFFIXES, use_of
from bayespcm.io.variables import read_variables_as_datasets
from bayespcm.messages import listed


def read_datasets(
    paths: FileName | Iterable[FileName],
    *,
    labels: FileName | Iterable[FileName] | None = None,
    encoding: str | None = None,
) -> list[Dataset]:
    r"""Read activity estimates from tables, MATLAB or NumPy files.

    Parameters
    ----------
    paths : path or sequence of paths
        A ``.mat`` or ``.npz`` file holds ``Y`` or ``Data``, with ``condVec`` and ``partVec`` or
        with ``condition`` and ``run``. A ``.csv``, ``.tsv``, ``.txt`` or ``.xlsx`` table has a row
        per observation: ``subject`` (optional), ``run``, ``condition``, then the channels. A
        ``.npy`` file holds one subject's Y alone. GLMsingle's betas, or their folder, are one
        subject.
    labels : path or sequence of paths, optional
        For ``.npy`` files, a table with the ``run`` and ``condition`` of each row. Several tables
        go to the files whose names they share.
    encoding : str, optional
        The encoding of text tables that are neither UTF-8 nor UTF-16, such as "cp1251".

    Returns
    -------
    list of Dataset
        One per subject. Names that occur in several files get the file's name in front.

    Examples
    --------
    >>> from pathlib import Path
    >>> import bayespcm as bp
    >>> rows = ["run,condition,v1,v2", "1,a,0.3,1.2", "1,b,0.9,0.1", "2,a,0.4,1.0", "2,b,1.1,0.2"]
    >>> _ = Path("s01.csv").write_text("\n".join(rows))
    >>> bp.io.read_datasets("s01.csv")
    [<Dataset 's01': 4 rows, 2 channels, 2 conditions, 2 runs>]
    """
    files, tables = _paths(paths), _paths(labels)
    for file, count in Counter(file.resolve() for file in files).items():
        if count > 1:
            raise ValueError(f"{file} is given {count} times, which would inflate the evidence.")
    own: list = [next(iter(tables), None)] * len(files)
    if len(tables) > 1:
        own = [tables[k] for k in pair(files, tables, "tables of labels")]
    found = [
        (file, dataset)
        for file, table in zip(files, own, strict=True)
        for dataset in _read(file, table, encoding)
    ]
    datasets = [dataset for _, dataset in found]
    if len({dataset.name for dataset in datasets}) < len(datasets):
        short = len({file.stem for file in files}) == len(files)
        datasets = [
            _prefixed(d, file.stem if short else str(file.with_suffix("")), file)
            for file, d in found
        ]
    return datasets


def _paths(given: FileName | Iterable[FileName] | None) -> list[Path]:
    items = [given] if isinstance(given, str | PathLike) else () if given is None else given
    return [as_path(item) for item in items]


def _read(path: Path, labels: FileName | None, encoding: str | None) -> list[Dataset]:
    if is_glmsingle(path):
        return [glmsingle_dataset(path, labels and _labels(labels, path.parent.name, encoding))]
    suffix = existing_file(path).suffix.lower()
    if suffix not in (known := [".mat", ".npz", ".npy", *SUFFIXES]):
        remedy = use_of(path) or f"Use {listed(known)}."
        raise ValueError(f"{path} is not a known kind of data file. {remedy}")
    if (suffix == ".npy") != (labels is not None):
        cause = "has labels of its own. Leave out" if labels else "holds no labels. Give"
        raise ValueError(f"{path} {cause} the table of labels.")
    if labels is None:
        return (
            read_table(path, encoding) if suffix in SUFFIXES else read_variables_as_datasets(path)
        )
    table = _labels(labels, path.stem, encoding)
    return [Dataset(read_npy(path), condition=table["condition"], run=table["run"], name=path.stem)]


def _labels(path: FileName, subject: str, encoding: str | None) -> pd.DataFrame:
    from bayespcm.io.labels import labels_of, read_labels  # brings nibabel with it

    return labels_of(read_labels(path, encoding=encoding), subject, path)


def _prefixed(dataset: Dataset, prefix: str, file: Path) -> Dataset:
    renamed = copy(dataset)
    vars(renamed)["name"] = prefix if dataset.name == file.stem else f"{prefix}:{dataset.name}"
    return renamed
