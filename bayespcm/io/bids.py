"""BIDS file names, the versions of a run, and the files that a run inherits."""

import glob
import json
import os
import re
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from functools import lru_cache
from os import PathLike
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit
from urllib.request import url2pathname

from bayespcm.data.pairing import identify
from bayespcm.support.files import as_path, natural_order, unreadable_as
from bayespcm.support.messages import listed

# The entities that tell one acquisition from another, and those that tell its versions apart.
IDENTITY = ("sub", "ses", "task", "acq", "ce", "dir", "run")
VERSION = (
    *("echo", "part", "chunk", "rec", "proc", "hemi", "space", "cohort", "res", "den"),
    *("desc", "variant"),
)
_INDICES = ("run", "echo", "chunk")
_ENTITY = re.compile(r"(?:^[a-z]*?(?=sub-)|^|_)([a-z]+)-([a-zA-Z0-9+]+)")
LEVEL = re.compile(r"(sub|ses)-.*|func")
# A subject's folders for other kinds of data, whose events are not those of a scan.
_OTHER_DATA = ("anat", "beh", "dwi", "eeg", "fmap", "ieeg", "meg", "motion", "nirs", "perf", "pet")
_NONE, _EXTENSION, DESCRIPTION = "none", "extension", "dataset_description.json"
EVENTS = r".*events\.tsv"
_TIMING = ("RepetitionTime", "VolumeTiming")
ACQUISITION = (*_TIMING, "DelayTime", "FrameAcquisitionDuration", "AcquisitionDuration")


def is_path(source: Any) -> bool:
    """Say whether something names a file, and is not an image or table in memory."""
    return isinstance(source, str | PathLike)


def entities(path: Any) -> dict[str, str]:
    """Return the entities in a file's name. Runs 01 and 1 are the same, and SPM's prefixes go."""
    return dict(_parsed(os.path.basename(path))) if is_path(path) else {}


@lru_cache(2**14)
def _parsed(name: str) -> tuple[tuple[str, str], ...]:
    return tuple((key, _normal(key, label)) for key, label in _ENTITY.findall(name))


def _normal(key: str, label: str) -> str:
    return str(int(label)) if key in _INDICES and label.isdigit() else label


def identity(path: Any) -> dict[str, str]:
    """Return which acquisition a file belongs to. Its folders may give the subject and session."""
    folders = own_folders(Path(os.path.abspath(path)).parent) if is_path(path) else ()
    found = {k: v for part in folders for k, v in _parsed(part) if k in ("sub", "ses")}
    found |= entities(path)
    return {key: found[key] for key in IDENTITY if key in found}


def own_folders(folder: Path) -> list[str]:
    """Return the names of a folder and those above it, from the first that lies inside its study.

    The study is the nearest folder that has a description or holds other subjects, whatever it is
    called itself.
    """
    chain = [folder, *folder.parents]
    named = [k for k, each in enumerate(chain) if {"sub", "ses"} & entities(each.name).keys()]
    for k, each in enumerate(chain[: named[-1] + 1] if named else ()):
        own = entities(each.name).get("sub")
        inner = [entities(chain[j].name).get("sub") for j in named if j < k]
        inner += [entities(x.name).get("sub") for x in each.glob("sub-*/")] if own else []
        if (each / DESCRIPTION).is_file() or (own and set(inner) - {own, None}):
            return [above.name for above in chain[:k]][::-1]
    return [each.name for each in chain[::-1]]


def subjects_of(runs: Sequence) -> list[str | None]:
    """Return whose each run is: by its ``sub-``, or by names like ``s01_run2`` if those differ."""
    found = [identity(run).get("sub") for run in runs]
    # Only with a run beside it is s1 a subject, and not SPM's first session or smoothed image.
    loose = [identify("/".join(Path(run).parts[-3:])) for run in runs if is_path(run)]
    named = len(loose) == len(runs) and all(own.person and own.run for own in loose)
    if named and len(set(found)) == 1 < len({own.person for own in loose}):
        return [own.person for own in loose]
    return found


def suffix(path: Path) -> str:
    """Return what is left of a name without the entities of an acquisition."""
    return re.sub(rf"(^|_)({'|'.join(IDENTITY)})-[a-zA-Z0-9+]+", "", path.name).lstrip("_")


def spelled(found: Mapping[str, str]) -> str:
    """Write entities as a file's name has them."""
    return "_".join(f"{key}-{label}" for key, label in found.items())


def expand(source: Any) -> list[Path]:
    """Return the files that a pattern with ``*`` matches, in natural order, or the path itself."""
    path = as_path(source)
    if path.is_symlink() and not path.exists():
        raise FileNotFoundError(
            f"{path} is a link to a file that is not there. In a DataLad dataset, fetch it with "
            "datalad get."
        )
    if path.exists() or not glob.has_magic(str(path)):
        return [path]
    if found := sorted(map(Path, glob.glob(str(path), recursive=True)), key=natural_order):
        return found
    raise FileNotFoundError(f"No file matches {source}. Check the pattern.")


def all_of(given: Any) -> list:
    """Accept one thing or a list of them, and put the files in place of each pattern."""
    items = given if isinstance(given, list | tuple) else [given]
    return [each for item in items for each in (expand(item) if is_path(item) else [item])]


def selected(runs: Sequence, select: Mapping[str, Any] | None, *, strict: bool = True) -> list:
    """Keep the runs whose entities have the given labels. "none" stands for a lacking entity."""
    runs = list(runs)
    for key, wanted in wanted_labels(select).items():
        labels = [label_of(run, key) for run in runs]
        if strict and (lacking := [label for label in wanted if label not in labels]):
            raise ValueError(
                f"No run has the {key} {listed(lacking)}. "
                f"Choose among {listed(sorted(set(labels)))}."
            )
        runs = [run for run, label in zip(runs, labels, strict=True) if label in wanted]
    return runs


def wanted_labels(select: Mapping[str, Any] | None) -> dict[str, list[str]]:
    """Return a list of labels for each entity, however the choice was written."""
    found = {}
    for name, given in (select or {}).items():
        key = {"subject": "sub", "session": "ses"}.get(name, name)
        labels = given if isinstance(given, list | tuple | set | range) else [given]
        texts = [_NONE if label is None else str(label) for label in labels]
        found[key] = [_normal(key, text.removeprefix(f"{key}-")) for text in texts]
    return found


def label_of(run: Any, key: str) -> str:
    """Return the label of one entity in a run's name, or "none"."""
    if key == _EXTENSION and is_path(run):
        return Path(run).name.partition(".")[2]
    return (identity(run) if key in IDENTITY else entities(run)).get(key, _NONE)


def refuse_versions(runs: Sequence) -> None:
    """Refuse several versions of one acquisition. As separate runs they would share their noise."""
    groups = defaultdict(list)
    for run in filter(is_path, runs):
        groups[spelled(identity(run))].append(Path(run))
    for name, files in groups.items():
        keys = [key for key in VERSION if len({label_of(file, key) for file in files}) > 1]
        stems = {re.sub(r"\.(nii|nii\.gz|img|hdr)$", "", str(file)) for file in set(files)}
        if len(stems) < len(set(files)) and not keys:
            keys = [_EXTENSION]
        if not keys:
            continue
        usual = max(files, key=_usualness)
        choice = {key: label_of(usual, key) for key in keys}
        differences = [f"{k} ({listed(sorted({label_of(f, k) for f in files}))})" for k in keys]
        raise ValueError(
            f"There are several versions of {name or 'a run'}, which differ in "
            f"{' and '.join(differences)}: {listed(file.name for file in files)}. They hold the "
            "same scans, so as separate runs they would make noise look like signal. Choose one, "
            f"such as {how_to_choose(choice)}."
        )


def _usualness(file: Path) -> tuple[bool, ...]:
    """Rank first the version that most analyses want: a preprocessed volume of all echoes."""
    own = entities(file)
    return own.get("desc") == "preproc", "echo" not in own, own.get("part") != "phase"


def how_to_choose(choice: Mapping[str, str]) -> str:
    """Spell a choice of entities for Python and for the command line."""
    flags = [f"--space {v}" if k == "space" else f"--select {k}={v}" for k, v in choice.items()]
    return f"select={choice!r} ({' '.join(flags)} on the command line)"


def best_match(run: Any, files: Iterable[Path], what: str) -> Path | None:
    """Choose a run's file as BIDS does: the lowest one that has no entity which the run lacks.

    If there is none, a file will do that adds something, such as ``desc-confounds``.
    """
    own, name = identity(run), entities(run)
    fitting = [
        file
        for file in files
        if all(
            own.get(key) == label
            for key, label in identity(file).items()
            if key in own or key in entities(file)
        )
        and all(name.get(k, v) == v for k, v in entities(file).items() if k != "desc")
    ]
    fitting = [file for file in fitting if _is_inherited(run, file)] or fitting
    fitting = [file for file in fitting if not any(_is_below(f, file) for f in fitting)]
    shared = [len(entities(file).items() & name.items()) for file in fitting]
    best = [file for file, count in zip(fitting, shared, strict=True) if count == max(shared)]
    if len(best) > 1:
        raise ValueError(
            f"{listed(map(str, best))} all fit {run} as its {what}. Give a pattern that fits one "
            "of them, or remove the others."
        )
    return best[0] if best else None


def _is_inherited(run: Any, file: Path) -> bool:
    """Say whether a name is made of entities of the run, and a suffix."""
    found = entities(file)
    return found.items() <= entities(run).items() and file.name.count("_") == len(found)


def _is_below(lower: Path, upper: Path) -> bool:
    """Say whether a file lies at a lower level of the same dataset."""
    above, below = upper.parent.parts, lower.parent.parts
    steps = below[len(above) :]
    return below[: len(above)] == above and bool(steps) and all(map(LEVEL.fullmatch, steps))


def by_run(files: Iterable[Path]) -> dict[tuple, list[Path]]:
    """Sort files by subject and run, so that a run need not be held against all of them."""
    found = defaultdict(list)
    for file in files:
        own = entities(file)
        found[own.get("sub"), own.get("run")].append(file)
    return dict(found)


def candidates(run: Any, files: Mapping[tuple, list[Path]]) -> list[Path]:
    """Return those of `by_run` that name no other subject or run."""
    own = identity(run)
    keys = dict.fromkeys((s, r) for s in (own.get("sub"), None) for r in (own.get("run"), None))
    return [file for key in keys for file in files.get(key, ())]


def levels_of(run: Path) -> list[Path]:
    """Return the folders from the top of a run's dataset down to its own."""
    folders = Path(os.path.abspath(run)).parents[:4]
    for depth, folder in enumerate(folders):
        if (folder / DESCRIPTION).is_file() or (depth and folders[depth - 1].name[:4] == "sub-"):
            return list(folders[depth::-1])
    return list(folders[:1])


def raw_dataset(top: Path) -> Path | None:
    """Return the raw dataset that a folder of derivatives lies in or points to, if any."""
    top = Path(os.path.abspath(top))
    above = next((f.parent for f in (top, *top.parents[:3]) if f.name == "derivatives"), None)
    links = read_json(top / DESCRIPTION).get("DatasetLinks")
    link = str(links["raw"]) if isinstance(links, dict) and "raw" in links else None
    if link and link.startswith("file:"):
        link = url2pathname(urlsplit(link).path)
    linked = [top / link] if link else []
    near = [above, above / "rawdata", above / "sourcedata/raw"] if above else []
    folders = [*near, *linked, top / "sourcedata/raw"]
    return next((f for f in folders if any(f.glob("sub-*")) and f != top), above)


def read_json(path: Path) -> dict[str, Any]:
    """Return the content of a JSON file, or nothing if there is none."""
    if not path.is_file():
        return {}
    with unreadable_as(path, "JSON"):
        return dict(json.loads(path.read_bytes()))


class Finder:
    """Finds the files of many runs, and lists each folder only once. Hidden files do not count.

    `raw` is the raw dataset of derivatives. Default: the one that they lie in or point to.
    """

    def __init__(self, raw: Path | None = None) -> None:
        self._raw = raw
        self._raw_of = lru_cache(None)(raw_dataset)
        self._listing = lru_cache(None)(self._list)
        self._subject_folders = lru_cache(None)(self._walk)

    def named(self, run: Any, folders: Iterable[Path], pattern: str) -> list[Path]:
        """Return the files in some folders that match a regular expression, and may be a run's."""
        files = (file for f in folders for file in candidates(run, self._listing(f)[0]))
        # A name without entities is inherited only if it is the bare suffix, as in events.tsv.
        return [
            file
            for file in files
            if re.fullmatch(pattern, file.name) and (entities(file) or "_" not in file.name)
        ]

    def below(self, run: Any, top: Path, skipped: tuple[str, ...] = ()) -> list[Path]:
        """Return a folder and those in it, without the `skipped` ones and other subjects'."""
        return self._subject_folders(top, identity(run).get("sub"), skipped)

    def raw_levels(self, run: Path) -> list[Path]:
        """Return the levels of the raw dataset that a derivative was made from."""
        top, own = levels_of(run)[0], identity(run)
        if (raw := self._raw or self._raw_of(top)) is None:
            return []
        steps = [*(f"{key}-{own[key]}" for key in ("sub", "ses") if key in own), "func"]
        return [Path(os.path.abspath(raw), *steps[:depth]) for depth in range(len(steps) + 1)]

    def sidecar(self, run: Any) -> dict[str, Any]:
        """Merge a run's JSON files from the top down. A derivative takes its raw run's timing."""
        if not is_path(run):
            return {}
        found: dict[str, Any] = {}
        if entities(run):
            raw = self._inherited(run, self.raw_levels(run), {})
            found = self._inherited(
                run, levels_of(run), {k: raw[k] for k in ACQUISITION if k in raw}
            )
        own = re.sub(r"(\.(dtseries|func))?\.(nii(\.gz)?|gii|img|hdr)$", "", str(run)) + ".json"
        return _overridden(found, read_json(Path(own)))

    def _inherited(self, run: Path, levels: list[Path], found: dict) -> dict[str, Any]:
        for folder in levels:
            files = [
                f for f in self.named(run, [folder], r"(.*_)?bold\.json") if _is_inherited(run, f)
            ]
            stated: dict[tuple, tuple] = {}
            for file in sorted(files, key=lambda file: len(entities(file))):
                content = read_json(file)
                for key in content.keys() & _TIMING:
                    other, value = stated.setdefault(
                        (key, len(entities(file))), (file, content[key])
                    )
                    if value != content[key]:
                        raise ValueError(
                            f"{other} and {file} give {run} different {key}. Correct one."
                        )
                found = _overridden(found, content)
        return found

    @staticmethod
    def _list(folder: Path) -> tuple[dict[tuple, list[Path]], dict[str | None, list[Path]]]:
        """Return a folder's files by subject and run, and its folders by subject."""
        files, folders = [], defaultdict(list)
        for entry in sorted(os.scandir(folder), key=lambda e: e.name) if folder.is_dir() else ():
            if entry.name.startswith("."):
                continue
            if entry.is_dir():
                folders[entities(entry.name).get("sub")].append(folder / entry.name)
            else:
                files.append(folder / entry.name)
        return by_run(files), dict(folders)

    def _walk(self, top: Path, subject: str | None, skipped: tuple[str, ...]) -> list[Path]:
        found, seen = [top], {top.resolve()}
        for folder in found:
            inner = self._listing(folder)[1]
            unwanted = (*skipped, *_OTHER_DATA * bool(LEVEL.fullmatch(folder.name)))
            for each in (
                f for key in ((None, subject) if subject else inner) for f in inner.get(key, ())
            ):
                if each.name not in unwanted and (real := each.resolve()) not in seen:
                    seen.add(real)
                    found.append(each)
        return found


def _overridden(upper: dict[str, Any], lower: dict[str, Any]) -> dict[str, Any]:
    """A TR and a list of times exclude each other, so either one replaces both."""
    replaced = _TIMING if lower.keys() & _TIMING else ()
    return {key: value for key, value in upper.items() if key not in replaced} | lower
