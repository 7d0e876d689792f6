"""Running an analysis from the command line: messages, printed tables and output files."""

import os
import tempfile
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import pandas as pd
import typer
import xarray as xr

from bayespcm.cli.analysis import Analysis, Options, analyse
from bayespcm.cli.inputs import Inputs
from bayespcm.cli.report import render
from bayespcm.io.analysis_file import write_groups
from bayespcm.messages import listed

FILES = REPORT, SCORES, RESULTS = "report.html", "scores.csv", "results.nc"


def run(read: Callable[[], Inputs], options: Options, out: Path, overwrite: bool) -> None:
    """Read, analyse, print and write. Nothing reaches `out` until all three files are complete."""
    _check_destination(out, overwrite)
    with _collected_warnings() as notes:
        inputs = read()
        channels = sorted({len(dataset.channels) for dataset in inputs.datasets})
        span = f"{channels[0]}" + (f" to {channels[-1]}" if len(channels) > 1 else "")
        _say(f"Data: {inputs.source}; subjects: {len(inputs.datasets)}; channels: {span}.")
        analysis = analyse(inputs, options, _say)
        _print(analysis)
        with tempfile.TemporaryDirectory(prefix=".bayespcm-", dir=_nearest_folder(out)) as folder:
            _write(analysis, notes, Path(folder))
            out.mkdir(parents=True, exist_ok=True)
            for name in FILES:
                Path(folder, name).replace(out / name)
    typer.echo(f"\nWrote {', '.join(FILES)} to {out}")


def _say(message: str) -> None:
    typer.echo(message, err=True)


def _nearest_folder(out: Path) -> Path:
    return next(folder for folder in (out, *out.absolute().parents) if folder.exists())


def _check_destination(out: Path, overwrite: bool) -> None:
    folder = _nearest_folder(out)
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        raise ValueError(f"{folder} is not a folder that can be written to. Choose another --out.")
    if folders := [name for name in FILES if (out / name).is_dir()]:
        raise ValueError(f"{out} holds a folder named {listed(folders)}. Choose another --out.")
    existing = [name for name in FILES if (out / name).exists()]
    if existing and not overwrite:
        raise ValueError(
            f"{out} holds {listed(existing)} already. Choose another --out, or add --overwrite."
        )


@contextmanager
def _collected_warnings() -> Iterator[list[str]]:
    """Print each warning once as a plain line, and keep it for the report."""
    notes: list[str] = []

    def show(message: Warning | str, *_: object) -> None:
        if str(message) not in notes:
            notes.append(str(message))
            _say(f"Warning: {message}")

    with warnings.catch_warnings():
        warnings.simplefilter("always", UserWarning)
        # Announcements between libraries say nothing about the analysis.
        warnings.simplefilter("ignore", FutureWarning)
        warnings.simplefilter("ignore", DeprecationWarning)
        warnings.showwarning = show  # type: ignore[assignment]
        yield notes


def _print(analysis: Analysis) -> None:
    typer.echo(f"\n{analysis.comparison}")
    if analysis.summary is not None:
        weights = analysis.summary[analysis.summary.index.str.startswith("weight")]
        formats = {"r_hat": "{:.3f}".format, "ess_bulk": "{:.0f}".format}
        typer.echo("\nWeights of all matrices fitted together, with 95% equal-tailed intervals")
        shown = weights.drop(columns=["sd", "median", "ess_tail"])
        typer.echo(shown.to_string(float_format="{:.4g}".format, formatters=formats))


def _write(analysis: Analysis, notes: list[str], folder: Path) -> None:
    scores = analysis.result.scores
    scores.rename(index=_inert, columns=_inert).to_csv(folder / SCORES, index_label="subject")
    (folder / REPORT).write_text(render(analysis, notes), encoding="utf-8")
    settings = analysis.options._asdict() | {"source": analysis.inputs.source}
    settings |= {"criterion": analysis.result.criterion, "warnings": "\n".join(notes)}
    write_groups(folder / RESULTS, _groups(analysis), settings)


def _inert(label: object) -> object:
    """Keep a spreadsheet from running a label as a formula."""
    return f"'{label}" if isinstance(label, str) and label.startswith(tuple("=+-@")) else label


def _groups(analysis: Analysis) -> dict[str, xr.Dataset]:
    result, comparison, fit = analysis.result, analysis.comparison, analysis.fit
    scores = {"score": result.scores, "log_bf": comparison.log_bf, "converged": result.converged}
    ceilings = {
        "lower_ceiling": comparison.lower_ceiling,
        "upper_ceiling": comparison.upper_ceiling,
    }
    G = xr.concat(list(fit.G.values()), pd.Index(list(fit.G), name="model"))
    observed = {} if analysis.observed is None else {"crossvalidated_G": analysis.observed}
    groups = {
        "comparison": xr.Dataset(scores | ceilings | dict(comparison.table.items())),
        "fit": xr.Dataset({"loglik": fit.loglik, "noise": fit.noise, "G": G} | observed),
    }
    if analysis.posterior is not None:
        from bayespcm.bayes.compat import group

        for name in ("posterior", "sample_stats", "constant_data"):
            groups[name] = group(analysis.posterior, name)
    return groups
