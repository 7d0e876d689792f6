"""The commands and their options. Heavy imports wait until a command runs, so help is instant."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Literal

import typer

from bayespcm import __version__

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)

Out = Annotated[Path, typer.Option(metavar="DIR", help="The folder for the three output files.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace earlier output in DIR.")]
Seed = Annotated[int, typer.Option(min=0, help="The seed of all random numbers.")]
Draws = Annotated[int, typer.Option(min=100, help="Posterior draws in each of four chains.")]


def _show_version(wanted: bool) -> None:
    if wanted:
        typer.echo(f"bayespcm {__version__}")
        raise typer.Exit


@app.callback()
def main(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Print the version.")
    ] = False,
) -> None:
    """Bayesian pattern component modelling."""


@app.command()
def compare(
    data: Annotated[
        list[Path], typer.Argument(help="MATLAB toolbox files, or tables with run and condition.")
    ],
    model: Annotated[
        list[str],
        typer.Option(
            metavar="NAME=FILE",
            help="A matrix G from CSV, NPY or MAT (FILE:VARIABLE picks one of several). "
            "NAME=A+B is a component model of other models or files. Repeat for each model.",
        ),
    ],
    score: Annotated[
        Literal["evidence", "crossval", "ml"],
        typer.Option(help="Model evidence, cross-validation over subjects, or maximum likelihood."),
    ] = "evidence",
    run_effect: Annotated[
        Literal["fixed", "random", "none"], typer.Option(help="How to treat each run's mean.")
    ] = "fixed",
    posterior: Annotated[
        Literal["group", "individual", "none"],
        typer.Option(help="Sample the weights of all matrices together: shared, or per subject."),
    ] = "group",
    temper: Annotated[
        bool, typer.Option(help="Allow for correlated channels in evidence and posterior.")
    ] = True,
    draws: Draws = 1000,
    seed: Seed = 0,
    out: Out = Path("bayespcm-results"),
    overwrite: Overwrite = False,
) -> None:
    """Compare models with a null model and a noise ceiling, and estimate their weights."""
    with _plain_errors():
        from bayespcm.cli.analysis import Options
        from bayespcm.cli.inputs import read_study
        from bayespcm.cli.run import run

        options = Options(score, run_effect, posterior, temper, draws, seed)
        run(lambda: read_study(data, model), options, out, overwrite)


@app.command()
def demo(
    draws: Draws = 1000,
    seed: Seed = 0,
    out: Out = Path("bayespcm-demo"),
    overwrite: Overwrite = False,
) -> None:
    """Analyse a built-in simulation, and show the truth beside the estimates."""
    with _plain_errors():
        from bayespcm.cli.analysis import Options
        from bayespcm.cli.demo import simulated_study
        from bayespcm.cli.run import run

        run(lambda: simulated_study(seed), Options(draws=draws, seed=seed), out, overwrite)


@contextmanager
def _plain_errors() -> Iterator[None]:
    """Show bad input as a message and an exit code, without a traceback."""
    try:
        yield
    except (ValueError, OSError, MemoryError) as error:
        typer.echo(f"Error: {str(error) or 'not enough memory.'}", err=True)
        raise typer.Exit(1) from None
