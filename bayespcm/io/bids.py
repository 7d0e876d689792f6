"""BIDS file names, and the files that belong to a run."""

import glob
import json
import re
from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import Any

from bayespcm.files import natural_order, unreadable_as
from bayespcm.messages import listed

# The entities that tell one run from another.
_ENTITIES = ("sub", "ses", "task", "acq", "dir", "run")


def entities(path: Any) -> dict[str, str]:
    """Return the entities in a file's name. Runs 01 and 1 are the same."""
    name = Path(path).name if isinstance(path, str | PathLike) else ""
    found = dict(re.findall(r"(?:^|_)([a-z]+)-([a-zA-Z0-9+]+)", name))
    if found.get("run", "").isdigit():
        found["run"] = str(int(found["run"]))
    return {key: found[key] for key in _ENTITIES if key in found}


def expand(source: Any) -> list[Path]:
    """Return the files that a pattern with ``*`` matches, in natural order, or the path itself."""
    path = Path(source).expanduser()
    if path.exists() or not glob.has_magic(str(path)):
        return [path]
    if found := sorted(map(Path, glob.glob(str(path))), key=natural_order):
        return found
    raise FileNotFoundError(f"No file matches {source}. Check the pattern.")


def companions(runs: Sequence[Any], given: Any, pattern: str, what: str) -> list[Any]:
    """Return each run's table: as given, or the file that matches its name, or None.

    `given` is None, to look beside the runs; a folder to search; or tables and their files.
    """
    if given is None:
        beside = [Path(r).parent.glob(pattern) if entities(r) else () for r in runs]
        return [_match(run, sorted(files), what) for run, files in zip(runs, beside, strict=True)]
    items = list(given) if isinstance(given, list | tuple) else [given]
    tables = [
        t for item in items for t in (expand(item) if isinstance(item, str | PathLike) else [item])
    ]
    if len(tables) == 1 and isinstance(tables[0], Path) and tables[0].is_dir():
        tables = sorted(tables[0].rglob(pattern))
    elif not (all(map(entities, tables)) and all(map(entities, runs))):
        if len(tables) != len(runs):
            raise ValueError(
                f"There are {len(runs)} runs but {len(tables)} tables of {what}. Give one per run, "
                "in the same order, or name them as BIDS does."
            )
        return tables
    found = [_match(run, tables, what) for run in runs]
    if lacking := [str(run) for run, table in zip(runs, found, strict=True) if table is None]:
        raise ValueError(
            f"No file of {what} matches {listed(lacking)}. Its sub, ses, task and run must be "
            "those of the run's name."
        )
    return found


def sidecar(run: Any) -> dict[str, Any]:
    """Return the content of the JSON file that has a run's name, if there is one."""
    if not isinstance(run, str | PathLike):
        return {}
    path = Path(re.sub(r"(\.(dtseries|func))?\.(nii(\.gz)?|gii)$", "", str(run)) + ".json")
    if not path.is_file():
        return {}
    with unreadable_as(path, "JSON"):
        return dict(json.loads(path.read_bytes()))


def _match(run: Any, files: Sequence[Path], what: str) -> Path | None:
    """Choose the most specific file whose entities are all the run's."""
    own = entities(run).items()
    fitting = [file for file in files if entities(file) and entities(file).items() <= own]
    most = max((len(entities(file)) for file in fitting), default=0)
    best = [file for file in fitting if len(entities(file)) == most]
    if len(best) > 1:
        raise ValueError(f"{listed(map(str, best))} all fit {run} as its {what}. Name one.")
    return best[0] if best else None
