"""What a command prints and writes, with its report. Nothing is written until all is ready."""

import base64
import io
import os
import re
import shutil
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from numbers import Integral, Real
from pathlib import Path
from typing import Any, NamedTuple
from uuid import uuid4

import pandas as pd
import typer
from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib.figure import Figure

from bayespcm import __version__
from bayespcm.io.saving import save
from bayespcm.support.files import as_path, move, safe_name
from bayespcm.support.messages import listed

FILES = REPORT, SCORES, RESULTS = "report.html", "scores.csv", "results.nc"
CONCLUSIONS, ONSETS, PREDICTIONS = "conclusions.csv", "onsets.csv", "predictions.csv"
POWER, CONFUSION = "power.csv", "confusion.csv"
GEOMETRY, SIMILARITY, TRIALS = "geometry.csv", "similarity.csv", "trial_effects.csv"
_WRITTEN = (
    *FILES,
    CONCLUSIONS,
    ONSETS,
    PREDICTIONS,
    POWER,
    CONFUSION,
    GEOMETRY,
    SIMILARITY,
    TRIALS,
)
MAPS, CHECKPOINT = "maps", "checkpoint"
_INDEX = "index.csv"
_SUFFIXES = {"Nifti1Image": ".nii.gz", "GiftiImage": ".func.gii", "Cifti2Image": ".dscalar.nii"}

_FORMATS = {
    "r_hat": ".3f",
    "ess_bulk": ".0f",
    "ess_tail": ".0f",
    "pseudo-R²": ".3f",
    "p": ".3g",
    "log BF": ".1f",
}


class Outcome(NamedTuple):
    """All that a command has found."""

    read: dict[str, Any]  # as `overview.announce` returns it
    summary: str
    template: str
    page: dict[str, Any]  # the template's variables
    results: dict[str, Any]
    tables: Mapping[str, pd.DataFrame]  # by file name, with labels in the index
    maps: Mapping[tuple, Callable[[], Any]] = {}  # by subject, statistic and label
    checkpoint: Path | None = None  # to be removed once the output is complete


def say(message: str) -> None:
    """Print a line that is not part of the result."""
    typer.echo(message, err=True)


def deliver(
    analyse: Callable[[], Outcome | None], out: Path, overwrite: bool, dry_run: bool
) -> None:
    """Check the destination, run the analysis, print its summary and write its files."""
    out = as_path(out)
    if not dry_run:
        _check_destination(out, overwrite)
    with _collected_warnings() as notes:
        if (outcome := analyse()) is None:
            typer.echo("\nThis was a dry run, so nothing was analysed or written.")
            return
        typer.echo(f"\n{outcome.summary}")
        # On Windows, files from a folder of `tempfile` would stay closed to the rest of a lab.
        (folder := _nearest_folder(out) / f".bayespcm-{uuid4().hex[:8]}").mkdir()
        try:
            _write(outcome, notes, folder)
        except BaseException:
            shutil.rmtree(folder, ignore_errors=True)
            raise
        try:
            written = _hand_over(folder, out)
        except OSError as error:
            error.add_note(f"The results that did not reach {out} are in {folder}.")
            raise
        shutil.rmtree(folder, ignore_errors=True)
    if outcome.checkpoint is not None:
        shutil.rmtree(outcome.checkpoint, ignore_errors=True)
    typer.echo(f"\nWrote {', '.join(written)} to {out}")


def checkpoint_in(out: Path) -> Path:
    """Return the folder for finished chunks, which is removed afterwards."""
    folder = as_path(out) / f".bayespcm-{CHECKPOINT}"
    if folder.exists():
        say(f"Resuming from {folder}.")
    return folder


def _nearest_folder(out: Path) -> Path:
    return next(folder for folder in (out, *out.absolute().parents) if folder.exists())


def _check_destination(out: Path, overwrite: bool) -> None:
    folder, files = _nearest_folder(out), _WRITTEN
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        raise ValueError(f"{folder} is not a folder that can be written to. Choose another --out.")
    if odd := [name for name in files if (out / name).is_dir()] + [MAPS] * (out / MAPS).is_file():
        raise ValueError(f"{out} holds {listed(odd)}, which is in the way. Choose another --out.")
    existing = [name for name in (*files, MAPS) if (out / name).exists()]
    if existing and not overwrite:
        raise ValueError(
            f"{out} holds {listed(existing)} already. Choose another --out, or add --overwrite."
        )
    if held := [str(file) for file in _earlier(out) if _is_held(file)]:
        raise ValueError(
            f"{', '.join(held)} cannot be replaced; another program, such as Excel, may have it "
            "open. Close it there, or choose another --out."
        )


def _is_held(file: Path) -> bool:
    """Renaming a file to itself changes nothing, but Windows refuses it while the file is open."""
    try:
        file.replace(file)
    except OSError:
        return True
    return False


def _earlier(out: Path) -> list[Path]:
    """Return the files that an earlier command wrote, and nothing else."""
    found = [out / name for name in _WRITTEN]
    if (index := out / MAPS / _INDEX).is_file():
        lines = index.read_text("utf-8-sig", errors="replace").splitlines()
        names = {line.partition(",")[0] for line in lines}
        maps = (file for end in _SUFFIXES.values() for file in index.parent.glob(f"*{end}"))
        found += [index, *(file for file in maps if file.name in names)]
    return [file for file in found if file.is_file()]


def _hand_over(folder: Path, out: Path) -> list[str]:
    """Move the finished files in place of the earlier ones, and return the names at the top."""
    out.mkdir(parents=True, exist_ok=True)
    new = {out / file.relative_to(folder): file for file in folder.rglob("*") if file.is_file()}
    written = set()
    for file in set(_earlier(out)) - set(new):
        try:
            file.unlink()
        except OSError:
            say(f"Warning: {file} is from an earlier command, and cannot be removed. Delete it.")
    for target, file in sorted(new.items()):
        target.parent.mkdir(exist_ok=True)
        if (kept := move(file, target)) != target:
            say(f"Warning: {target} cannot be replaced, and is out of date. See {kept.name}.")
        written.add(kept.relative_to(out).parts[0])
    return sorted(written)


@contextmanager
def _collected_warnings() -> Iterator[list[str]]:
    """Print each warning once as a plain line, and keep it for the report."""
    notes: list[str] = []

    def show(message: Warning | str, category: type[Warning], *_: object) -> None:
        # Announcements between libraries say nothing about the analysis.
        if str(message) not in notes and not issubclass(
            category, FutureWarning | DeprecationWarning
        ):
            notes.append(str(message))
            say(f"Warning: {message}")

    with warnings.catch_warnings():
        warnings.simplefilter("always", UserWarning)
        warnings.simplefilter("ignore", FutureWarning)
        warnings.simplefilter("ignore", DeprecationWarning)
        warnings.showwarning = show  # type: ignore[assignment]
        yield notes


def _write(outcome: Outcome, notes: list[str], folder: Path) -> None:
    for name, table in outcome.tables.items():
        _write_table(table, folder / name)
    if outcome.maps:
        (folder / MAPS).mkdir()
        taken: set[str] = set()
        names = []
        for key, build in outcome.maps.items():
            name, image = "_".join(safe_name(part, set()) for part in key).lstrip("+-"), build()
            names.append(safe_name(name, taken, 160) + _SUFFIXES[type(image).__name__])
            image.to_filename(folder / MAPS / names[-1])
        index = pd.DataFrame(
            list(outcome.maps), pd.Index(names, name="file"), ["subject", "statistic", "label"]
        )
        _write_table(index, folder / MAPS / _INDEX)
    read = {"read_lines": outcome.read["lines"], "read_table": cells(outcome.read["subjects"], "g")}
    read["alike"] = (
        len(outcome.read["subjects"].drop_duplicates()) == 1 < len(outcome.read["subjects"]) - 2
    )
    page = render(outcome.template, outcome.page | read, notes)
    (folder / REPORT).write_text(page, encoding="utf-8")
    save(outcome.results | {"read": outcome.read, "warnings": notes}, folder / RESULTS)


def _write_table(table: pd.DataFrame, path: Path) -> None:
    text = table.map(_inert).rename(index=_inert, columns=_inert).to_csv(lineterminator="\n")
    # Excel reads UTF-8 only after a byte-order mark, which other readers are spared if possible.
    path.write_text(text, encoding="utf-8" if text.isascii() else "utf-8-sig")


def _inert(label: object) -> object:
    """Keep a spreadsheet from running a label as a formula."""
    return (
        f"'{label}"
        if isinstance(label, str) and label.lstrip().startswith(tuple("=+-@"))
        else label
    )


def render(template: str, page: Mapping[str, Any], notes: Sequence[str]) -> str:
    """Return the page. Every label is escaped."""
    environment = Environment(
        loader=PackageLoader("bayespcm.cli"), autoescape=True, undefined=StrictUndefined
    )
    # Warnings that differ only in their numbers are shown once, with the others folded away.
    kinds: dict[str, list[str]] = {}
    for note in notes:
        kinds.setdefault(re.sub(r"[\d, ]+", "", note), []).append(note)
    shown = list(kinds.values())
    return environment.get_template(template).render(version=__version__, notes=shown, **page)


def cells(table: pd.DataFrame, form: str) -> dict:
    """Format a table for the templates, without the columns that are empty."""
    table = table.dropna(axis=1, how="all")
    forms = [_FORMATS.get(column, form) for column in table.columns]
    rows = [
        (_joined(label), [_cell(v, f) for v, f in zip(values, forms, strict=True)])
        for label, *values in table.itertuples(name=None)
    ]
    corner = _joined(tuple(name or "" for name in table.index.names))
    return {"corner": corner, "columns": list(table.columns), "rows": rows}


def drawn(draw: Callable, *arguments: Any, size: tuple[float, float], **options: Any) -> str:
    """Return one plot as an image."""
    figure = Figure(size, layout="constrained")
    draw(*arguments, ax=figure.subplots(), **options)
    return image(figure)


def image(figure: Figure) -> str:
    """Return a figure as a data URL."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=130)
    return "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()


def _joined(label: Any) -> Any:
    return ", ".join(filter(None, map(str, label))) if isinstance(label, tuple) else label


def _cell(value: Any, form: str) -> str:
    return (
        format(value, form)
        if isinstance(value, Real) and not isinstance(value, Integral)
        else str(value)
    )
