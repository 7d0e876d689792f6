"""The run and condition of each estimate: from a table, or from an SPM model."""

import numpy as np
import pandas as pd

from bayespcm.data.pairing import identify, match, runs_within
from bayespcm.files import FileName, as_path
from bayespcm.io.first_level import is_model, labels_of_model
from bayespcm.io.frames import read_frame
from bayespcm.io.header import SESSION, key
from bayespcm.messages import listed

_COLUMNS = ("subject", "session", "run", "condition", "file")


def read_labels(path: FileName, *, encoding: str | None = None) -> pd.DataFrame:
    """Read the ``run`` and ``condition`` of each volume or row, and its ``file`` if known.

    Parameters
    ----------
    path : path
        A table with those columns, and optionally ``subject`` and ``session``. Runs that have
        one number in several sessions get labels of their own, such as "ses-2_run-1"; files count
        from its folder. Or the ``SPM.mat`` of a first-level model, or its folder: then each
        condition's beta is listed, and derivatives, modulators, nuisance regressors and constants
        are not. Or a FEAT folder, an AFNI bucket or GLMsingle's betas, or a list of one subject's.
    encoding : str, optional
        The encoding of a text table that is neither UTF-8 nor UTF-16, such as "cp1251".

    Examples
    --------
    >>> import pandas as pd
    >>> import bayespcm as bp
    >>> pd.DataFrame({"run": [1, 1, 2, 2], "condition": ["face", "house"] * 2}).to_csv("labels.csv")
    >>> bp.io.read_labels("labels.csv")["condition"].tolist()
    ['face', 'house', 'face', 'house']
    """
    if is_model(path):
        return labels_of_model(path)
    source = as_path(path)
    table = read_frame(source, ("run", "condition"), _COLUMNS, encoding=encoding)
    spellings = [name for name in table if key(name) in SESSION]
    table = table.rename(
        columns={name: "session" for name in spellings[:1] if "session" not in table}
    )
    table = table[[name for name in _COLUMNS if name in table]]
    if "session" in table and table["session"].isna().all():
        table = table.drop(columns="session")
    for i, j in np.argwhere(table.isna().to_numpy()):
        raise ValueError(
            f"{source}: the {table.columns[j]} is missing in row {i + 1} below the header. "
            "Fill it in, or remove that row and its volume."
        )
    if "session" in table:
        table["run"] = runs_within(table.pop("session"), table["run"], table.get("subject"))
    if "file" in table:
        table["file"] = [
            str(source.parent / str(name).replace("\\", "/")) for name in table["file"]
        ]
        if (repeated := table["file"].duplicated()).any():
            raise ValueError(f"{source} lists {listed(table['file'][repeated])} twice. Correct it.")
    return table


def labels_of(table: pd.DataFrame, subject: str, source: FileName) -> pd.DataFrame:
    """Return one subject's rows, if the table has those of several."""
    if "subject" not in table or table["subject"].nunique() == 1:
        return table
    known = list(table["subject"].unique())
    # A file is often named after more than its subject, as s01_betas.npy is.
    places = match([subject], known) + match([identify(subject).person], known)
    if (place := next((each for each in places if each is not None), None)) is None:
        raise ValueError(
            f"{source} has no rows for subject {subject!r}, only for {listed(known)}. Name the "
            "data files after the subjects."
        )
    return table[table["subject"] == known[place]]
