"""The commands. Heavy imports wait until a command runs, so help is instant."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import Field, fields
from inspect import Signature, getdoc, signature
from pathlib import Path
from typing import Annotated, Any, get_args

import typer
from typer import Option
from typer.core import TyperGroup

from bayespcm import __version__
from bayespcm.cli import options as o
from bayespcm.support.files import as_path


class _Commands(TyperGroup):
    """The commands, as they start on every system."""

    def main(self, *args: Any, **kwargs: Any) -> Any:
        # Redirected output on Windows has no Greek letters, which must not end an analysis.
        if hasattr(sys.stdout, "reconfigure") and "utf" not in sys.stdout.encoding.lower():
            sys.stdout.reconfigure(errors="backslashreplace")
        # There Typer would also expand a quoted pattern, and spill an option's files into the data.
        kwargs["windows_expand_args"] = False
        return super().main(*args, **kwargs)


app = typer.Typer(
    cls=_Commands, no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False
)


def _show_version(wanted: bool) -> None:
    if wanted:
        typer.echo(f"bayespcm {__version__}")
        raise typer.Exit


@app.callback()
def main(
    version: Annotated[
        bool, Option("--version", metavar="", callback=_show_version, help="Print the version.")
    ] = False,
) -> None:
    """Bayesian pattern component modelling: test what a brain region represents.

    Start with "bayespcm demo". "bayespcm COMMAND --help" lists a command's options.
    """


def _command(options: type[o.Running]) -> Callable:
    """Make a command of a function that takes these options, and returns what is to be written."""

    def panel(field: Field) -> int:
        title = getattr(get_args(field.type)[1], "rich_help_panel", None)
        return o.PANELS.index(title) if title else -1

    def register(analyse: Callable) -> None:
        def run(**values: Any) -> None:
            given = options(**{name: _at_home(value) for name, value in values.items()})
            with _plain_errors():
                from bayespcm.cli.output import deliver

                deliver(lambda: analyse(given), given.out, given.overwrite, given.dry_run)

        # Typer reads a command's options from the signature of its function.
        own, ordered = signature(options).parameters, sorted(fields(options), key=panel)
        run.__signature__ = Signature([own[field.name] for field in ordered])  # type: ignore[attr-defined]
        run.__annotations__ = {field.name: field.type for field in ordered}
        app.command(analyse.__name__, help=getdoc(analyse))(run)

    return register


@_command(o.CompareOptions)
def compare(given: o.CompareOptions) -> Any:
    """Say if there is signal, which components are present, and what each model explains.

    Example: bayespcm compare study.csv --model usage=usage.csv --out results
    """
    from bayespcm.cli.compare import from_files

    return from_files(given)


@_command(o.SearchlightOptions)
def searchlight(given: o.SearchlightOptions) -> Any:
    """Map models or decoding over the brain. If it is stopped, the same command resumes.

    Example: bayespcm searchlight bids --model usage=usage.csv --out maps
    """
    from bayespcm.cli.searchlight import from_files

    return from_files(given)


@_command(o.DecodeOptions)
def decode(given: o.DecodeOptions) -> Any:
    """Decode conditions or variables from a mask, or from each region of an atlas.

    Example: bayespcm decode bids --atlas atlas.nii.gz --permutations 1000
    """
    from bayespcm.cli.decode import from_files

    return from_files(given)


@_command(o.EncodeOptions)
def encode(given: o.EncodeOptions) -> Any:
    """Fit features to each voxel, and map what predicts new stimuli beside the noise ceiling.

    Example: bayespcm encode betas.nii.gz --labels labels.csv --features layer3=layer3.npy
    """
    from bayespcm.cli.encode import from_files

    return from_files(given)


@_command(o.PlanOptions)
def plan(given: o.PlanOptions) -> Any:
    """Say how many people and runs a study needs, from a pilot or from a guess.

    Example: bayespcm plan pilot.csv --model usage=usage.csv --people 10,20,30 --runs 6,12
    """
    from bayespcm.cli.plan import from_files

    return from_files(given)


@_command(o.DemoOptions)
def demo(given: o.DemoOptions) -> Any:
    """Analyse a built-in simulation, and show the truth beside the estimates."""
    from bayespcm.cli.compare import from_simulation

    return from_simulation(given.draws, given.seed, given.dry_run)


def _at_home(value: Any) -> Any:
    """Take ``~`` in paths as the home folder, which shells leave undone in quotes or on Windows."""
    if isinstance(value, list):
        return list(map(_at_home, value))
    return as_path(value) if isinstance(value, Path) else value


@contextmanager
def _plain_errors() -> Iterator[None]:
    """Show bad input as a message and an exit code, without a traceback."""
    try:
        yield
    except (ValueError, OSError, MemoryError) as error:
        lines = [str(error) or "not enough memory.", *getattr(error, "__notes__", ())]
        typer.echo(f"Error: {' '.join(lines)}", err=True)
        raise typer.Exit(1) from None
