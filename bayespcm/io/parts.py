"""Subjects whose data come in several files or folders, such as one for each run."""

import re
from collections.abc import Hashable, Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayespcm.data.labels import number_or_text
from bayespcm.data.pairing import identify, runs_within
from bayespcm.support.files import natural_order
from bayespcm.support.messages import listed

# The label of a subject or session is taken whole, since that of sub-R1001 is no run.
_NUMBERED = re.compile(r"(sub|ses)-[a-z0-9+]+|[-_. ]?[a-z]+[-_ ]?\d+", re.IGNORECASE)


class Estimated(NamedTuple):
    """What one first-level model of FSL, AFNI or GLMsingle says of its estimates.

    `rows` has the ``condition``, ``file`` and ``volume`` of each estimate. It may have the ``run``
    and the ``onset`` too. A `problem` says why those labels will not do, and what to do about it.
    """

    path: Path
    software: str
    rows: pd.DataFrame
    left_out: Sequence[str] = ()
    tr: float | None = None
    covariance: np.ndarray | None = None
    problem: str | None = None


def without_run(name: str) -> str:
    """Take the run out of a name: ``face`` for ``face_run1``, and for ``r01.face``."""
    rest = _NUMBERED.sub(lambda found: "" if identify(found[0]).run else found[0], name)
    return rest if rest == name else rest.strip("-_. ")


def by_subject(paths: Iterable[Path]) -> dict[Path, list[Path]]:
    """Join paths that differ only in their run, under a path that names what they share."""
    groups: dict[str, tuple[Path, list[Path]]] = {}
    for path in paths:
        *folders, name = path.absolute().parts
        start, ending = re.fullmatch(r"(.*?)((?:\.[A-Za-z]+\d?)?(?:\.gz)?)", name).groups()  # type: ignore[union-attr]
        start, ending = (name, "") if identify(ending).run else (start, ending)
        shared = Path(*map(without_run, folders), (own := without_run(start)) and own + ending)
        key = re.sub(r"\d+", lambda number: str(int(number[0])), str(shared))
        # Without a run to tell them apart, names that differ in their zeros are different subjects.
        key = key if identify(path.absolute()).run else str(path)
        groups.setdefault(key, (shared, []))[1].append(path)
    return {
        shared if len(own) > 1 else own[0]: sorted(own, key=natural_order)
        for shared, own in groups.values()
    }


def run_labels(paths: Sequence[Path]) -> list[Hashable]:
    """Label each of a subject's files by the session and run in its name, or else by that name."""
    persons, sessions, runs = zip(*(identify(path.absolute()) for path in paths), strict=True)
    if len(set(persons)) > 1:
        raise ValueError(
            f"{listed(map(str, paths))} are named after different people. Read each subject's "
            "runs in a call of its own."
        )
    if None in runs or (len(set(runs)) == 1 and len(set(sessions)) > 1):
        steps = [path.resolve().parts[::-1] for path in paths]
        differing = (own for own in zip(*steps, strict=False) if len(set(own)) == len(own))
        labels: list = list(next(differing, map(str, map(Path.resolve, paths))))
    else:
        labels = runs_within(sessions, list(map(number_or_text, runs)))
    if same := [str(p) for p, own in zip(paths, labels, strict=True) if labels.count(own) > 1]:
        raise ValueError(f"{listed(same)} are named as the same run. Give each run once.")
    return labels


def fitting(path: Path, others: Iterable[Path]) -> list[Path]:
    """Keep the files whose names state no other person, session or run than `path` does."""
    own = identify(path.absolute())
    return [
        other
        for other in sorted(others)
        if all(a == b or b is None for a, b in zip(own, identify(other.absolute()), strict=True))
    ]
