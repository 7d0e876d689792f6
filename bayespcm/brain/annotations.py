"""FreeSurfer's annotations, which give each vertex the colour of its region."""

import re
from pathlib import Path

import nibabel as nib
import numpy as np

# What atlases call the places that belong to no region.
BACKGROUND = re.compile(
    r"[?*.0 ]*|un(known|assigned|labell?ed|classified|defined)|none|null|n/?a|bg|outside|empty"
    r"|(clear|no).?label|label.?0+|.*(background|medial.?wall|unknown|\?\?\?).*",
    re.IGNORECASE,
)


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
