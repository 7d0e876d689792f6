"""Whose a thing is, and which things belong together: the one place where two lists are paired.

A name, such as that of a file or a dataset, may say its person, session and run. Two lists are
paired by label, or else by what their names share. Position counts only where one of the lists has
no names at all, or names that say nothing about each other.
"""

import os
import re
from collections import defaultdict
from collections.abc import Hashable, Sequence
from pathlib import PurePath
from typing import Any, NamedTuple

from bayespcm.data.labels import plain, positions
from bayespcm.messages import listed

# The words by which names say whose they are. A number or a hyphen must follow them.
_WORDS = {
    "person": ("sub", "subj", "subject", "participant", "s", "p"),
    "session": ("ses", "sess", "session", "day", "visit"),
    "run": ("run", "r", "block"),
}
_ROLES = {word: role for role, words in _WORDS.items() for word in words}
_BIDS = {"sub": "person", "ses": "session", "run": "run"}
_ENTITY = re.compile(r"(?:(?<![a-z0-9])|(?=sub-))(sub|ses|run)-([a-z0-9+]+)", re.IGNORECASE)
_NUMBERED = re.compile(r"([a-z]+)[-_ ]?(\d+)", re.IGNORECASE)
_TOKEN = re.compile(r"[^\W\d_]+|\d+")
_SUFFIX = re.compile(r"(\.[a-z][a-z0-9]{0,7}|\.1d)+$", re.IGNORECASE)


class Identity(NamedTuple):
    """What a name says of its person, session and run. Numbers have lost their leading zeros."""

    person: str | None = None
    session: str | None = None
    run: str | None = None


def identify(name: object) -> Identity:
    """Read ``sub-01_ses-pre_run-2``, ``s01_run2`` and the like. Later parts override earlier ones."""
    found = {}
    for part in re.split(r"[/\\:]", str(name)):
        loose = _NUMBERED.findall(_ENTITY.sub("_", part))
        found |= {_ROLES[k.lower()]: bare(x) for k, x in loose if k.lower() in _ROLES}
        found |= {_BIDS[k.lower()]: bare(x) for k, x in _ENTITY.findall(part)}
    return Identity(**found)


def bare(label: object) -> str:
    """Return a label without the word before it, and without leading zeros: 1 for "sub-01"."""
    text = str(plain(label))
    if found := re.fullmatch(r"(?:sub|ses|run)-(.+)|([a-z]+)[-_ ]?(\d+)", text, re.IGNORECASE):
        text = found[1] or (found[3] if found[2].lower() in _ROLES else text)
    return str(int(text)) if text.isdecimal() else text


def runs_within(sessions: Sequence | None, runs: Sequence) -> list:
    """Return labels that tell the runs of different sessions apart, if their own do not."""
    runs = [plain(run) for run in runs]
    pairs = list(zip(map(plain, sessions), runs, strict=True)) if sessions is not None else []
    if len(set(pairs)) <= len(set(runs)):
        return runs
    return [f"ses-{bare(session)}_run-{bare(run)}" for session, run in pairs]
