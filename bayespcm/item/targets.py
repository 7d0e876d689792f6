"""What is to be decoded: classes or continuous variables, as a matrix with a row per trial."""

from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayespcm.data.labels import Labels, in_order, plain
from bayespcm.item.encoding import weight_vector
from bayespcm.item.events import CONDITION, UNLABELLED, column, is_missing, labels_of, numbers
from bayespcm.item.trials import Runs
from bayespcm.messages import check_choice, listed

TASKS = ("auto", "classify", "reconstruct")


class Targets(NamedTuple):
    """The matrix ``T C`` of the paper."""

    values: np.ndarray  # (n_trials, n_outputs); 0 in rows that are not scored
    scored: np.ndarray  # (n_trials,) bool
    labels: Labels
    classes: bool

    def take(self, rows: np.ndarray) -> "Targets":
        """Return the given trials."""
        return self._replace(values=self.values[rows], scored=self.scored[rows])


def targets_of(runs: Runs, target: Any, task: str, classes: Any, contrast: Any) -> Targets:
    """Read the targets from the events, and combine them as `classes` or `contrast` says."""
    check_choice("task", task, TASKS)
    if classes is not None and contrast is not None:
        raise ValueError("Give `classes` or `contrast`, not both.")
    names = list(target) if isinstance(target, list | tuple) else [target]
    owners = [f"Run {name!r}" for name in runs.names]
    tables = [(run.events, owner) for run, owner in zip(runs.each, owners, strict=True)]
    given = pd.concat([column(events, name, o) for events, o in tables for name in names])
    if task == "auto":
        continuous = _is_continuous(given) and names[0] not in (CONDITION, runs.each[0].condition)
        task = "reconstruct" if classes is None and (len(names) > 1 or continuous) else "classify"
    if task == "reconstruct":
        if classes is not None:
            raise ValueError("`classes` applies to classification. Use `contrast` here.")
        values = np.vstack([np.array([numbers(e, n, o) for n in names]).T for e, o in tables])
        return _variables(values, names, contrast)
    if len(names) > 1:
        raise ValueError(f"target names {listed(names)}. Classify one column at a time.")
    labels = [label for events, owner in tables for label in labels_of(events, names[0], owner)]
    return _classes(labels, classes, contrast)


def _is_continuous(values: pd.Series) -> bool:
    found = pd.to_numeric(values[~is_missing(values)], errors="coerce")
    return bool(found.notna().all()) and found.nunique() > 2


def _matrix(contrast: Any, labels: Any) -> tuple[np.ndarray, Labels]:
    """Return C, with a row per label and a column per output, and the names of the outputs."""
    if isinstance(contrast, Mapping) and all(map(np.iterable, contrast.values())):
        columns = dict(contrast)
    elif isinstance(contrast, pd.DataFrame):
        columns = dict(contrast.fillna(0).items())
    elif isinstance(contrast, Mapping | pd.Series) or np.ndim(contrast) < 2:
        columns = {"contrast": contrast}
    else:
        columns = dict(enumerate(np.transpose(contrast)))
    if not columns:
        raise ValueError("Nothing is left to decode. Name at least one class or variable.")
    C = np.column_stack([weight_vector(w, labels, "The contrast") for w in columns.values()])
    return C, tuple(map(plain, columns))


def _classes(labels: list[Hashable], classes: Any, contrast: Any) -> Targets:
    levels = in_order(label for label in labels if label != UNLABELLED)
    if contrast is None:
        chosen = levels if classes is None else [classes] if isinstance(classes, str) else classes
        groups = chosen if isinstance(chosen, Mapping) else {label: [label] for label in chosen}
        contrast = {
            name: dict.fromkeys(
                members if isinstance(members, list | tuple | set) else [members], 1
            )
            for name, members in groups.items()
        }
    C, names = _matrix(contrast, levels)
    if C.shape[1] == 1 and C.min() < 0:
        C = np.hstack([C > 0, C < 0]).astype(float)
        names = tuple("+".join(str(levels[i]) for i in np.flatnonzero(c)) for c in C.T)
    if C.shape[1] < 2 or not np.isin(C, (0, 1)).all() or C.sum(1).max() > 1 or C.sum(0).min() < 1:
        raise ValueError(
            f"Classification needs two or more classes that share no label; the labels are "
            f"{listed(levels)}. A contrast holds a 1 where a label belongs to a class, or is one "
            "column of +1 and -1."
        )
    row = dict(zip(levels, C, strict=True))
    values = np.array([row.get(label, 0 * C[0]) for label in labels])
    return Targets(values, values.sum(axis=1) > 0, names, classes=True)


def _variables(values: np.ndarray, names: list, contrast: Any) -> Targets:
    missing = np.isnan(values)
    if (missing.any(axis=1) != missing.all(axis=1)).any():
        raise ValueError(
            f"The columns {listed(names)} are n/a in different trials. Reconstruct them one by one."
        )
    C, labels = (np.eye(len(names)), tuple(names)) if contrast is None else _matrix(contrast, names)
    values, scored = np.nan_to_num(values) @ C, ~missing[:, 0]
    for label, each in zip(labels, values[scored].T, strict=True):
        if len(set(each)) < 2:
            raise ValueError(f"{label!r} does not vary over trials, so cannot be reconstructed.")
    return Targets(values, scored, labels, classes=False)
