"""The commands. Heavy imports wait until a command runs, so help is instant."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any, Literal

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


@app.command()
def compare(
    data: Annotated[
        list[Path],
        typer.Argument(
            help="Tables, MATLAB or NumPy files; a BIDS folder; SPM models; images; or "
            "MNE's -epo.fif files, one for each subject.",
        ),
    ],
    model: o.Model = None,
    factors: o.Factors = None,
    participants: Annotated[
        Path | None,
        Option(
            metavar="FILE",
            help="A BIDS participants table, with groups and covariates.",
            rich_help_panel=o.PEOPLE,
        ),
    ] = None,
    predictor: Annotated[
        list[str] | None,
        Option(
            metavar="COLUMN",
            help="A column of --participants whose effect to test, or session. Repeat for each.",
            rich_help_panel=o.PEOPLE,
        ),
    ] = None,
    score: Annotated[
        Literal["evidence", "crossval", "ml"],
        Option(
            metavar="SCORE",
            help="How each subject's models are scored: by evidence, by cross-validation "
            "(crossval) over subjects or a single one's runs, or by maximum likelihood (ml).",
            rich_help_panel=o.MODELS,
        ),
    ] = "evidence",
    family: o.Family = False,
    run_effect: o.RunEffect = "fixed",
    posterior: Annotated[
        Literal["group", "individual", "none"] | None,
        Option(
            metavar="POOLING",
            help="Sample the weights of all matrices together: shared by the subjects (group), "
            "for each (individual), or not at all (none). Default: group, but none for an "
            "atlas.",
            rich_help_panel=o.MODELS,
        ),
    ] = None,
    window: Annotated[
        float | None,
        Option(
            metavar="SECONDS",
            help="For epochs, pool the samples in a window of this width around each time.",
            rich_help_panel=o.MODELS,
        ),
    ] = None,
    temper: o.Temper = True,
    noise_model: o.NoiseModel = "auto",
    prewhiten: o.Prewhiten = False,
    scans: o.Scans = None,
    labels: o.Labels = None,
    mask: o.Mask = None,
    atlas: o.Atlas = None,
    region_names: o.RegionNames = None,
    resample: o.Resample = False,
    subject: o.Subjects = None,
    task: o.Task = None,
    space: o.Space = None,
    select: o.Select = None,
    events: o.Events = None,
    duration: o.Duration = None,
    modulator: o.Modulator = None,
    confounds: o.Confounds = None,
    confound_column: o.ConfoundColumn = None,
    tr: o.Tr = None,
    slice_time_ref: o.SliceTimeRef = None,
    condition: o.Condition = "trial_type",
    estimates: o.Estimates = None,
    hrf: o.Hrf = None,
    normalise: o.Normalise = False,
    ignore: o.Ignore = None,
    encoding: o.Encoding = None,
    draws: o.Draws = 1000,
    seed: o.Seed = 0,
    jobs: o.Jobs = 1,
    out: o.Out = Path("bayespcm-results"),
    overwrite: o.Overwrite = False,
    dry_run: o.DryRun = False,
) -> None:
    """Say if there is signal, which components are present, and what each model explains.

    Example: bayespcm compare study.csv --model usage=usage.csv --out results
    """
    given = _at_home(locals())
    with _plain_errors():
        from bayespcm.cli import compare as command
        from bayespcm.cli.output import deliver

        deliver(lambda: command.from_files(given), out, overwrite, dry_run)


@app.command()
def searchlight(
    data: o.Images,
    mask: o.Mask = None,
    model: o.Model = None,
    factors: o.Factors = None,
    radius: Annotated[
        float,
        Option(metavar="MM", help="The radius of a sphere or a disc.", rich_help_panel=o.SPHERES),
    ] = 6.0,
    score: Annotated[
        Literal["evidence", "crossval", "ml", "rsa", "decode"],
        Option(
            metavar="SCORE",
            help="What to map: PCM's evidence, its cross-validation over runs (crossval) or its "
            "maximum likelihood (ml); whitened RSA (rsa); or decoding (decode).",
            rich_help_panel=o.SPHERES,
        ),
    ] = "evidence",
    centres: Annotated[
        Path | None,
        Option(
            metavar="IMAGE",
            help="Search only around these voxels or vertices.",
            rich_help_panel=o.SPHERES,
        ),
    ] = None,
    surface: o.Surface = None,
    white: o.White = None,
    pial: o.Pial = None,
    family: o.Family = False,
    run_effect: o.RunEffect = "fixed",
    temper: o.Temper = True,
    noise_model: o.NoiseModel = "auto",
    prewhiten: o.Prewhiten = False,
    scans: o.Scans = None,
    target: o.Target = None,
    classes: o.Classes = None,
    decoder: o.Decoder = "posterior",
    labels: o.Labels = None,
    resample: o.Resample = False,
    subject: o.Subjects = None,
    task: o.Task = None,
    space: o.Space = None,
    select: o.Select = None,
    events: o.Events = None,
    duration: o.Duration = None,
    modulator: o.Modulator = None,
    confounds: o.Confounds = None,
    confound_column: o.ConfoundColumn = None,
    tr: o.Tr = None,
    slice_time_ref: o.SliceTimeRef = None,
    condition: o.Condition = "trial_type",
    estimates: o.Estimates = None,
    hrf: o.Hrf = None,
    normalise: o.Normalise = False,
    ignore: o.Ignore = None,
    encoding: o.Encoding = None,
    seed: o.Seed = 0,
    jobs: o.Jobs = 1,
    out: o.Out = Path("bayespcm-maps"),
    overwrite: o.Overwrite = False,
    dry_run: o.DryRun = False,
) -> None:
    """Map models or decoding over the brain. If it is stopped, the same command resumes.

    Example: bayespcm searchlight bids --model usage=usage.csv --out maps
    """
    given = _at_home(locals())
    with _plain_errors():
        from bayespcm.cli import searchlight as command
        from bayespcm.cli.output import deliver

        deliver(lambda: command.from_files(given), out, overwrite, dry_run)


@app.command()
def decode(
    data: o.Images,
    target: o.Target = None,
    classes: o.Classes = None,
    decoder: o.Decoder = "posterior",
    voxels: Annotated[
        int | None,
        Option(
            min=1,
            metavar="N",
            help="Select this many voxels within each training fold.",
            rich_help_panel=o.DECODING,
        ),
    ] = None,
    permutations: Annotated[
        int,
        Option(
            min=0,
            metavar="N",
            help="The number of shuffles for a permutation test. Use 1000 for a paper.",
            rich_help_panel=o.DECODING,
        ),
    ] = 0,
    labels: o.Labels = None,
    mask: o.Mask = None,
    atlas: o.Atlas = None,
    region_names: o.RegionNames = None,
    resample: o.Resample = False,
    subject: o.Subjects = None,
    task: o.Task = None,
    space: o.Space = None,
    select: o.Select = None,
    events: o.Events = None,
    duration: o.Duration = None,
    modulator: o.Modulator = None,
    confounds: o.Confounds = None,
    confound_column: o.ConfoundColumn = None,
    tr: o.Tr = None,
    slice_time_ref: o.SliceTimeRef = None,
    condition: o.Condition = "trial_type",
    estimates: o.Estimates = None,
    hrf: o.Hrf = None,
    normalise: o.Normalise = False,
    ignore: o.Ignore = None,
    encoding: o.Encoding = None,
    seed: o.Seed = 0,
    jobs: o.Jobs = 1,
    out: o.Out = Path("bayespcm-decoding"),
    overwrite: o.Overwrite = False,
    dry_run: o.DryRun = False,
) -> None:
    """Decode conditions or variables from a mask, or from each region of an atlas.

    Example: bayespcm decode bids --atlas atlas.nii.gz --permutations 1000
    """
    given = _at_home(locals())
    with _plain_errors():
        from bayespcm.cli import decode as command
        from bayespcm.cli.output import deliver

        deliver(lambda: command.from_files(given), out, overwrite, dry_run)


@app.command()
def demo(
    draws: o.Draws = 1000,
    seed: o.Seed = 0,
    out: o.Out = Path("bayespcm-demo"),
    overwrite: o.Overwrite = False,
    dry_run: o.DryRun = False,
) -> None:
    """Analyse a built-in simulation, and show the truth beside the estimates."""
    with _plain_errors():
        from bayespcm.cli.demo import from_simulation
        from bayespcm.cli.output import deliver

        deliver(lambda: from_simulation(draws, seed, dry_run), out, overwrite, dry_run)


def _at_home(value: Any) -> Any:
    """Take ``~`` in paths as the home folder, which shells leave undone in quotes or on Windows."""
    if isinstance(value, dict):
        return {name: _at_home(each) for name, each in value.items()}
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
