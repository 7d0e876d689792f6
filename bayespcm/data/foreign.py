"""The dataset objects of PcmPy and rsatoolbox, read without importing either."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from bayespcm.data.dataset import Dataset
from bayespcm.data.labels import plain
from bayespcm.data.pairing import runs_within
from bayespcm.messages import listed

# In order of preference; the names in one group are equally likely.
_CONDITION = [
    ("cond_vec",),
    ("condition", "conditions", "cond", "conds"),
    ("stimulus", "stimuli", "stim", "trial_type"),
]
_RUN = [
    ("part_vec",),
    ("run", "runs", "partition", "partitions"),
    ("session", "sessions", "fold", "folds"),
]
_NAME = ("subject", "subj", "participant", "name")


def is_foreign(item: object) -> bool:
    """Say whether an object has the attributes that both packages give their datasets."""
    return hasattr(item, "measurements") and hasattr(item, "obs_descriptors")


def convert(items: tuple) -> tuple[Dataset, ...]:
    """Return the items as Datasets. Subject names carry over if they are distinct."""
    names = [_name(item) if is_foreign(item) else item.name for item in items]
    return tuple(
        _dataset(item, name if names.count(name) == 1 else None, i) if is_foreign(item) else item
        for i, (item, name) in enumerate(zip(items, names, strict=True), start=1)
    )


def _name(item: Any) -> Hashable:
    descriptors = getattr(item, "descriptors", None) or {}
    found = next((descriptors[key] for key in _NAME if key in descriptors), None)
    return plain(found) if np.isscalar(found) else None


def _dataset(item: Any, name: Hashable, number: int) -> Dataset:
    name = f"subject_{number}" if name is None else name
    descriptors = item.obs_descriptors or {}
    condition = _descriptor(descriptors, _CONDITION, "condition", name)
    run = _descriptor(descriptors, _RUN, "run", name)
    sessions = (x for key, x in descriptors.items() if str(key).lower() in ("session", "sessions"))
    if np.ndim(run) == 1 and (session := next(sessions, run)) is not run:
        run = runs_within(session, run)
    if np.ndim(condition) == 2 and np.shape(condition)[1] > 1:
        return Dataset(item.measurements, design=condition, run=run, name=name)
    return Dataset(item.measurements, condition=condition, run=run, name=name)


def _descriptor(descriptors: Mapping, groups: list, role: str, name: Hashable) -> Any:
    for group in groups:
        found = [key for key in descriptors if str(key).lower() in group]
        if len(found) == 1:
            return descriptors[found[0]]
        if found:
            break
    raise ValueError(
        f"Subject {name!r}: cannot tell which obs_descriptor ({listed(descriptors)}) is the "
        f"{role}. Name it {role!r}, or pass Dataset(x.measurements, condition=..., run=...)."
    )
