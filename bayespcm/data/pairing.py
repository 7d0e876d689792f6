"""Whose a thing is, and which things belong together: the one place where two lists are paired.

A name, such as that of a file or a dataset, may say its person, session and run. Two lists are
paired by label, or else by what their names share. Position counts only where one of the lists has
no names at all, or names that say nothing about each other.
"""

import os
import re
from collections import Counter, defaultdict
from collections.abc import Hashable, Mapping, Sequence
from functools import reduce
from itertools import pairwise
from operator import and_
from typing import Any, NamedTuple

import pandas as pd

from bayespcm.data.labels import is_numbered, plain, positions
from bayespcm.support.messages import listed, warn

# The words by which names say whose they are, if a number follows.
_WORDS = {
    "person": ("sub", "subj", "subject", "participant", "s", "p"),
    "session": ("ses", "sess", "session", "day", "visit"),
    "run": ("run", "r", "block"),
}
_ROLES = {word: role for role, words in _WORDS.items() for word in words}
_BIDS = {"sub": "person", "ses": "session", "run": "run"}
_ENTITY = re.compile(r"(?:(?<![a-z0-9])|(?=sub-))(sub|ses|run)-([a-z0-9+]+)", re.IGNORECASE)
_NUMBERED = re.compile(r"([a-z]+)[-_ ]?(\d+)", re.IGNORECASE)
_PHASE = re.compile(r"(?<![a-z])(pre|post|baseline|followup)(?![a-z])", re.IGNORECASE)
_TOKEN = re.compile(r"[^\W\d_]+|\d+")
_SUFFIX = re.compile(
    r"(\.(nii|gz|gii|img|hdr|mg[hz]|[ct]sv|txt|xlsx|mat|np[yz]|1d|fif))+$", re.IGNORECASE
)
_REMEDY = (
    "Name each after its partner, as run2.nii and run2.tsv, or sub-01_betas and sub-01_labels."
)


class Whose(NamedTuple):
    """What a name says of its person, session and run. Numbers have lost their leading zeros."""

    person: str | None = None
    session: str | None = None
    run: str | None = None


def identify(name: object) -> Whose:
    """Read ``sub-01_ses-pre_run-2``, ``s01_run2`` and the like. A file overrides its folders."""
    found = {}
    for part in re.split(r"[/\\:]", str(name)):
        rest = _ENTITY.sub("_", part)
        if phase := _PHASE.search(rest):
            found["session"] = phase[1].lower()
        found |= {
            _ROLES[k.lower()]: bare(x) for k, x in _NUMBERED.findall(rest) if k.lower() in _ROLES
        }
        found |= {_BIDS[k.lower()]: bare(x) for k, x in _ENTITY.findall(part)}
    return Whose(**found)


def bare(label: object) -> str:
    """Return a label without the word before it, and without leading zeros: 1 for "sub-01"."""
    text = str(plain(label))
    if found := re.fullmatch(r"(?:sub|ses|run)-([^_]+)|([a-z]+)[-_ ]?(\d+)", text, re.IGNORECASE):
        text = found[1] or (found[3] if found[2].lower() in _ROLES else text)
    return str(int(text)) if text.isdecimal() else text


def runs_within(sessions: Sequence | None, runs: Sequence, people: Sequence | None = None) -> list:
    """Return labels that tell the runs of each person's sessions apart, if their own do not."""
    runs = [plain(run) for run in runs]
    pairs = list(zip(map(plain, sessions), runs, strict=True)) if sessions is not None else []
    owners = [None] * len(runs) if people is None else list(people)
    if len(set(zip(owners, pairs, strict=False))) <= len(set(zip(owners, runs, strict=True))):
        return runs
    short = {pair: f"ses-{bare(pair[0])}_run-{bare(pair[1])}" for pair in pairs}
    distinct = len(set(short.values())) == len(short)
    return [short[pair] if distinct else "ses-{}_run-{}".format(*pair) for pair in pairs]


def people_of(names: Sequence[Hashable]) -> list[Hashable]:
    """Return a label for the person of each dataset, which is its name if it has no other.

    Datasets are one person's if they have the same ``sub-``, the same subject in different files
    (``pre:s01``, ``post:s01``), or names that differ only in their session or run.
    """

    def person(name: Hashable) -> Hashable:
        text = str(name)
        if own := [x for k, x in _ENTITY.findall(text) if k.lower() == "sub"]:
            return f"sub-{bare(own[-1])}"
        file, _, subject = text.rpartition(":")
        if file and not re.fullmatch(r"subject_\d+", subject):
            return _tokens(subject)
        rest = _PHASE.sub("_", _ENTITY.sub("_", text))
        rest = _NUMBERED.sub(
            lambda x: "_" if _ROLES.get(x[1].lower(), "person") != "person" else x[0], rest
        )
        return _tokens(rest) if rest != text and _tokens(rest) else (name, "alone")

    keys = list(map(person, names))
    firsts = dict(zip(keys[::-1], names[::-1], strict=True))
    return [firsts[key] for key in keys]


def sessions_of(names: Sequence[Hashable]) -> list[str | None]:
    """Return the session of each dataset: by its name, or else by the file that it came from."""

    def session(name: str) -> str | None:
        own = [f"ses-{x}" for k, x in _ENTITY.findall(name) if k.lower() == "ses"]
        return own[-1] if own else identify(name).session or name.rpartition(":")[0] or None

    return [session(str(name)) for name in names]


def warn_of_sessions(names: Sequence[Hashable], what: str) -> None:
    """Warn if an analysis takes datasets for different people, whose names say otherwise."""
    # The sessions of a single person can only be meant as a statement about that person.
    if 1 < (count := len(set(people_of(names)))) < len(names):
        warn(
            f"{what} takes the {len(names)} datasets for as many people, but their names "
            f"({listed(names)}) say that they come from {count}. That overstates the evidence. "
            "Give one dataset or one mean per person, or use `population`, which allows for it."
        )


def check_same_rows(parts: Mapping[str, Any], owner: str) -> None:
    """Refuse tables that are paired by position, if they name the same rows in other orders."""
    named = [
        (what, part.index)
        for what, part in parts.items()
        if isinstance(part, pd.Series | pd.DataFrame) and not is_numbered(part)
    ]
    for (first, a), (second, b) in pairwise(named):
        if len(a) == len(b) and not a.equals(b) and set(a) == set(b):
            raise ValueError(
                f"{owner}: {first} and {second} have the same row labels in different orders. Put "
                f"them in one order, as with {second}.loc[{first}.index], or pass bare arrays to "
                "pair them by position."
            )


def match(wanted: Sequence[Hashable], labels: Sequence[Hashable]) -> list[int | None]:
    """Find each subject among some labels, however they are spelled: 1, "01" or "sub-01".

    The numbers that datasets get by default are no names. They match only as a complete set.
    """
    found = positions(wanted, labels)
    numbered = list(wanted) == [f"subject_{k + 1}" for k in range(len(wanted))]
    if None not in found or (numbered and len(set(labels)) != len(wanted)):
        return found
    spellings, own = Counter(map(bare, set(labels))), Counter(map(bare, set(wanted)))
    known = {bare(label): i for i, label in enumerate(labels) if spellings[bare(label)] == 1}
    return [
        known.get(bare(name)) if i is None and own[bare(name)] == 1 else i
        for name, i in zip(wanted, found, strict=True)
    ]


def pair(wanted: Sequence, given: Sequence, what: str) -> list[int]:
    """Return the place in `given` of each wanted item's partner. Items are names or paths.

    Anything else, such as a table in memory, has no name. `given` may have items to spare, and one
    of them may serve several, as a person's mask does all sessions. `what` names them in errors.
    """
    ours, theirs = _names(wanted), _names(given)
    if ours and theirs:
        places = _by_identity(ours, theirs) or _by_tokens(ours, theirs) or _by_middle(ours, theirs)
        if places and len(theirs) > len(set(places)) < len(ours) <= len(theirs):
            # Some would share a partner while others go unused, so the names count differently.
            counts = Counter(places)
            places = [place if counts[place] == 1 else None for place in places]
        if places and None not in places:
            return [place for place in places if place is not None]
        if places:
            alone = (name for name, place in zip(ours, places, strict=True) if place is None)
            raise ValueError(
                f"The {what} ({listed(map(_short, theirs))}) hold no single partner for "
                f"{listed(map(_short, alone))}, and their names rule out going by order. {_REMEDY}"
            )
    if len(wanted) != len(given):
        raise ValueError(
            f"There are {len(given)} {what} for {len(wanted)}, and no names to pair them by. Give "
            f"one for each. {_REMEDY}"
        )
    if ours and theirs and is_misordered(ours) != is_misordered(theirs):
        raise ValueError(
            f"The names of the {what} ({listed(map(_short, theirs))}) share nothing with "
            f"{listed(map(_short, ours))}, and one list has 10 before 2 while the other has not. "
            f"So their order cannot be trusted either. {_REMEDY}"
        )
    return list(range(len(given)))


def is_misordered(items: Sequence) -> bool:
    """Say whether names are sorted as text, as a shell does, so that 10 comes before 2."""
    names = _names(items) or []
    numbers = [[int(x) for x in re.findall(r"\d+", name)] for name in names]
    if len({re.sub(r"\d+", "", name) for name in names}) != 1 or numbers == sorted(numbers):
        return False
    # Shells differ in whether punctuation counts.
    orders = (sorted(names), sorted(names, key=lambda name: re.sub(r"[\W_]", "", name)))
    return names in orders


def _names(items: Sequence) -> list[str] | None:
    named = all(isinstance(item, str | int | os.PathLike) for item in items)
    return [str(item) for item in items] if named else None


def _short(name: str) -> str:
    return "/".join(re.split(r"[/\\]", name)[-2:])


def _by_identity(ours: list[str], theirs: list[str]) -> list[int | None] | None:
    """Pair by the person, session and run that tell the given names apart, if they do."""
    wanted, given = ([identify(name) for name in names] for names in (ours, theirs))
    known = [k for k in range(3) if all(own[k] is not None for own in (*wanted, *given))]
    roles = [k for k in known if len({own[k] for own in given}) > 1]
    if len(given) == 1 and 2 in known and "run" in _tokens(os.path.basename(theirs[0])):
        roles = [2]
    places = {tuple(own[k] for k in roles): i for i, own in enumerate(given)}
    if not roles or len(places) < len(given):
        return None
    found = [places.get(tuple(own[k] for k in roles)) for own in wanted]
    # One may serve several only if those are other sessions or runs of it.
    return found if len(set(wanted)) == len(wanted) or None in found else None


def _by_tokens(ours: list[str], theirs: list[str]) -> list[int | None] | None:
    """Pair by the words and numbers that tell the names of each list apart, if any are shared."""
    given = _distinctive(theirs)
    wanted = _distinctive(ours) if len(ours) > 1 else [_tokens(_short(ours[0]))]
    if not {x for own in wanted for x in own} & {x for own in given for x in own}:
        return None
    places: dict[Any, list[int]] = defaultdict(list)
    for i, own in enumerate(given):
        places[own].append(i)

    def partner(own: tuple) -> int | None:
        # Failing an equal one, take the name whose parts are all in ours, or that has all of ours.
        fitting = places.get(own) or [
            i for i, x in enumerate(given) if x and own and (_is_in(x, own) or _is_in(own, x))
        ]
        return fitting[0] if len(fitting) == 1 else None

    found = list(map(partner, wanted))
    counts = Counter(found)
    return [i if counts[i] == 1 or len(given) < len(wanted) else None for i in found]


def _by_middle(ours: list[str], theirs: list[str]) -> list[int | None] | None:
    """Pair by what is left without each list's common start and end: betasAnn with labelsAnn."""

    def middles(names: list[str]) -> list[str]:
        for _ in range(2):  # the start, and once reversed the end
            shared = len(os.path.commonprefix(names))  # noqa: RUF071 (by letters, not by folders)
            names = [name[shared:][::-1] for name in names]
        return [name.casefold() for name in names]

    given = {
        middle: i for i, middle in enumerate(middles(theirs)) if middle and not middle.isdigit()
    }
    found = [given.get(middle) for middle in middles(ours)]
    return found if any(place is not None for place in found) else None


def _is_in(part: tuple, whole: tuple) -> bool:
    rest = iter(whole)
    return all(token in rest for token in part)


def _tokens(name: str) -> tuple[str, ...]:
    words = _TOKEN.findall(_SUFFIX.sub("", name).casefold())
    return tuple(str(int(word)) if word.isdecimal() else word for word in words)


def _distinctive(names: list[str]) -> list[tuple[str, ...]]:
    """Return each name's words and numbers, without those that all have, and without repeats."""
    rows = list(map(_tokens, names))
    if len(set(map(len, rows))) == 1:
        # A folder that repeats the file's number adds nothing.
        columns = list(dict.fromkeys(own for own in zip(*rows, strict=True) if len(set(own)) > 1))
        return [tuple(column[i] for column in columns) for i in range(len(rows))]
    common, found = reduce(and_, map(Counter, rows)), []
    for row in rows:
        left, own = common.copy(), []
        for token in row:
            left[token] -= 1
            own += [token] * (left[token] < 0)
        found.append(tuple(own))
    return found
