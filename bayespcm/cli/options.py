"""The options of the commands, in groups that they share.

Each has a short metavar and a panel, and names its choices in its help. Otherwise the longest list
of choices sets the width of a column, and leaves the help only a few words a line.
"""

from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Annotated, Literal

from typer import Argument, Option

# In the order of the help.
PANELS = (
    *(
        "Models",
        "The study to plan",
        "Groups and sessions",
        "Spheres and discs",
        "Noise",
        "Decoding",
    ),
    *("Images and tables", "A BIDS study", "Raw runs", "SPM models", "Running and output"),
)
_models, _planned, _people, _spheres, _noise, _decoding, _files, _bids, _raw, _spm, _running = (
    partial(Option, rich_help_panel=panel) for panel in PANELS
)

_Images = Annotated[
    list[Path],
    Argument(
        help="A BIDS folder, and its fMRIPrep folder if that lies elsewhere. Or raw runs; images "
        "of estimates with --labels; SPM.mat files or their folders; or tables with the columns "
        "file, run and condition.",
    ),
]
_Out = Annotated[Path, _running(metavar="DIR", help="The folder for the output.")]
_Draws = Annotated[
    int, _running(min=100, metavar="N", help="Posterior draws in each of four chains.")
]


@dataclass(frozen=True, kw_only=True)
class Running:
    """What every command has."""

    out: _Out = Path("bayespcm-demo")
    overwrite: Annotated[
        bool, _running("--overwrite", metavar="", help="Replace earlier output in DIR.")
    ] = False
    dry_run: Annotated[
        bool, _running("--dry-run", metavar="", help="Print what was read, and stop.")
    ] = False
    seed: Annotated[int, _running(min=0, metavar="N", help="The seed of all random numbers.")] = 0


class _Optional:
    """What `Reading` is told where a command has no such option."""

    atlas: list[Path] | None = None
    region_names: Path | None = None
    predictor: list[str] | None = None
    trial_covariate: list[str] | None = None
    prewhiten: bool = False
    scans: Path | None = None
    surface: list[Path] | None = None
    white: list[Path] | None = None
    radius: float = 0.0


@dataclass(frozen=True, kw_only=True)
class Reading(Running, _Optional):
    """Where the data are, and how estimates are made from them."""

    data: _Images
    labels: Annotated[
        list[Path] | None,
        _files(
            metavar="FILE",
            help="A table with the run and condition of each volume. Give one for all subjects, or "
            "one for each.",
        ),
    ] = None
    mask: Annotated[
        list[Path] | None,
        _files(
            metavar="IMAGE",
            help="The voxels to analyse. Give one for all subjects, or one for each. Default: "
            "fMRIPrep's or SPM's mask.",
        ),
    ] = None
    resample: Annotated[
        bool,
        _files("--resample", metavar="", help="Bring a mask or atlas onto the grid of the data."),
    ] = False
    encoding: Annotated[
        str | None,
        _files(
            metavar="NAME",
            help="The encoding of tables that are not UTF-8 or UTF-16, such as cp1251.",
        ),
    ] = None
    subject: Annotated[
        list[str] | None,
        _bids(metavar="LABEL", help="A subject to analyse. Repeat for each. Default: all."),
    ] = None
    task: Annotated[
        list[str] | None,
        _bids(metavar="LABEL", help="The task to analyse. Default: the only one with events."),
    ] = None
    space: Annotated[
        str | None,
        _bids(metavar="LABEL", help="The space of the runs, such as T1w. Default: the only one."),
    ] = None
    select: Annotated[
        list[str] | None,
        _bids(
            metavar="ENTITY=LABEL",
            help="Keep runs by another part of their names, as in desc=preproc, ses=2 or "
            "echo=none.",
        ),
    ] = None
    events: Annotated[
        list[Path] | None,
        _raw(
            metavar="PATH",
            help="Events files, a quoted pattern or a BIDS folder. For FSL's or AFNI's timing, "
            "give NAME=FILE for each condition. Default: the events that BIDS gives each run.",
        ),
    ] = None
    duration: Annotated[
        list[str] | None,
        _raw(
            metavar="SECONDS",
            help="The duration of events that have none: 2 for all, or face=2 for one condition.",
        ),
    ] = None
    modulator: Annotated[
        list[str] | None,
        _raw(metavar="COLUMN", help="A column of the events to add as a parametric modulator."),
    ] = None
    confounds: Annotated[
        list[Path] | None,
        _raw(
            metavar="PATH",
            help="Confounds files, a quoted pattern, a folder, or none. Default: fMRIPrep's, "
            "beside the runs.",
        ),
    ] = None
    confound_column: Annotated[
        list[str] | None,
        _raw(
            metavar="NAME",
            help="A confound to use; * matches any text. Default for fMRIPrep: motion.",
        ),
    ] = None
    tr: Annotated[
        float | None,
        _raw(
            metavar="SECONDS",
            help="The repetition time. Default: from the run's JSON file or header.",
        ),
    ] = None
    slice_time_ref: Annotated[
        float | None,
        _raw(
            metavar="PART",
            help="When in each scan the reference slice was taken, from 0 to 1. Default: from the "
            "run's JSON file, or 0.",
        ),
    ] = None
    condition: Annotated[
        str,
        _raw(
            metavar="COLUMN",
            help="The column of the events, or of the metadata of epochs, that holds conditions.",
        ),
    ] = "trial_type"
    estimates: Annotated[
        Literal["condition", "lsa", "lss"] | None,
        _raw(
            metavar="METHOD",
            help="One estimate per condition and run (condition), or one per trial (lsa or lss). "
            "Default: lsa for decoding, otherwise condition.",
        ),
    ] = None
    hrf: Annotated[
        Literal["spm", "glover", "fit"] | None,
        _raw(
            metavar="NAME",
            help="The haemodynamic response: spm (the default), glover, or fit to learn each "
            "subject's delay and shape from the data.",
        ),
    ] = None
    ignore: Annotated[
        list[str] | None,
        _raw(
            metavar="CONDITION",
            help="A condition to keep in the first-level model, but not to analyse. Repeat for "
            "each. It works for SPM models and epochs too.",
        ),
    ] = None
    normalise: Annotated[
        bool,
        _spm(
            "--normalise",
            metavar="",
            help="Divide each voxel by the standard deviation of its noise, from ResMS.nii.",
        ),
    ] = False
    jobs: Annotated[
        int, _running(metavar="N", help="The number of worker processes; -1 takes all cores.")
    ] = 1


@dataclass(frozen=True, kw_only=True)
class InRegions(Reading):
    """An analysis of each region of an atlas."""

    atlas: Annotated[
        list[Path] | None,
        _files(
            metavar="IMAGE",
            help="An image with a number for each region. Give one for all subjects, or one for "
            "each.",
        ),
    ] = None
    region_names: Annotated[
        Path | None,
        _files(metavar="FILE", help="The atlas's look-up table. Default: the one beside it."),
    ] = None


@dataclass(frozen=True, kw_only=True)
class Hypothesising(Reading):
    """The hypotheses, and what is done to the patterns first."""

    model: Annotated[
        list[str] | None,
        _models(
            metavar="NAME=FILE",
            help="A hypothesis: a matrix G, an RDM or a table of features, in a table or an NPY, "
            "NPZ or MAT file. Repeat for each model. NAME=A+B is a weighted sum of other models or "
            "files. FILE:VARIABLE picks one matrix of a file, and rdm:FILE or features:FILE says "
            "what it holds.",
        ),
    ] = None
    factors: Annotated[
        Path | None,
        _models(
            metavar="FILE",
            help="A table of conditions by factors. Its main effects and interactions are tested.",
        ),
    ] = None
    run_effect: Annotated[
        Literal["fixed", "random", "none"],
        _noise(
            metavar="KIND",
            help="What to do with each run's mean pattern: remove it (fixed), fit its variance "
            "(random), or assume there is none (none).",
        ),
    ] = "fixed"
    prewhiten: Annotated[
        bool,
        _noise(
            "--prewhiten",
            metavar="",
            help="Whiten each region or sphere by its noise across voxels. Use it unless your "
            "estimates are noise-normalised.",
        ),
    ] = False
    scans: Annotated[
        Path | None,
        _spm(
            metavar="DIR", help="Where the model's scans are now. --prewhiten uses their residuals."
        ),
    ] = None


@dataclass(frozen=True, kw_only=True)
class Modelling(Hypothesising):
    """The options of the likelihood too."""

    family: Annotated[
        bool,
        _models(
            "--family",
            metavar="",
            help="Score every combination of the matrices, to find which ones each subject has.",
        ),
    ] = False
    temper: Annotated[
        bool,
        _noise(metavar="", help="Allow for correlated voxels in the evidence and the posterior."),
    ] = True
    noise_model: Annotated[
        Literal["auto", "coupled", "constant"],
        _noise(
            metavar="KIND",
            help="Noise that may correlate between conditions (coupled), or the toolboxes' white "
            "noise (constant). auto takes coupled wherever --temper applies.",
        ),
    ] = "auto"


@dataclass(frozen=True, kw_only=True)
class DecoderChoice(Reading):
    """What to decode, and how."""

    target: Annotated[
        list[str] | None,
        _decoding(
            metavar="COLUMN", help="The column of the events to decode. Default: the condition."
        ),
    ] = None
    classes: Annotated[
        list[str] | None,
        _decoding(
            "--class", metavar="LABEL", help="A condition to decode. Repeat for each. Default: all."
        ),
    ] = None
    decoder: Annotated[
        Literal["posterior", "item", "independent", "iem"],
        _decoding(
            metavar="METHOD",
            help="One of posterior (gives probabilities), item (as published), independent "
            "(ignores the overlap of trials) or iem (inverted encoding model).",
        ),
    ] = "posterior"


@dataclass(frozen=True, kw_only=True)
class CompareOptions(Modelling, InRegions):
    """Those of `compare`."""

    data: Annotated[
        list[Path],
        Argument(
            help="Tables, MATLAB or NumPy files; a BIDS folder; SPM models; images; or MNE's "
            "-epo.fif files, one for each subject.",
        ),
    ]
    participants: Annotated[
        Path | None,
        _people(metavar="FILE", help="A BIDS participants table, with groups and covariates."),
    ] = None
    predictor: Annotated[
        list[str] | None,
        _people(
            metavar="COLUMN",
            help="A column of --participants whose effect to test, or session. Repeat for each. "
            "group:session adds their interaction.",
        ),
    ] = None
    over: Annotated[
        Literal["subjects", "conditions", "both"],
        _people(
            metavar="WHAT",
            help="Draw conclusions for new people (subjects), for new stimuli in these people "
            "(conditions), or for both.",
        ),
    ] = "subjects"
    trial_covariate: Annotated[
        list[str] | None,
        _people(
            metavar="COLUMN",
            help="A column of the events, the labels, the data's table or the epochs' metadata, "
            "such as a reaction time. Tests whether patterns grow with it. Repeat for each.",
        ),
    ] = None
    score: Annotated[
        Literal["evidence", "crossval", "ml"],
        _models(
            metavar="SCORE",
            help="How each subject's models are scored: by evidence, by cross-validation "
            "(crossval) over subjects or a single one's runs, or by maximum likelihood (ml).",
        ),
    ] = "evidence"
    posterior: Annotated[
        Literal["hierarchical", "group", "individual", "none"] | None,
        _models(
            metavar="POOLING",
            help="Sample the weights of all matrices together: as drawn from a population "
            "(hierarchical), shared by the subjects (group), for each (individual), or not at all "
            "(none). Default: group, but none for an atlas.",
        ),
    ] = None
    window: Annotated[
        float | None,
        _models(
            metavar="SECONDS",
            help="For epochs, pool the samples in a window of this width around each time.",
        ),
    ] = None
    draws: _Draws = 1000
    out: _Out = Path("bayespcm-results")


@dataclass(frozen=True, kw_only=True)
class SearchlightOptions(Modelling, DecoderChoice):
    """Those of `searchlight`."""

    radius: Annotated[float, _spheres(metavar="MM", help="The radius of a sphere or a disc.")] = 6.0
    score: Annotated[
        Literal["evidence", "crossval", "ml", "rsa", "decode"],
        _spheres(
            metavar="SCORE",
            help="What to map: PCM's evidence, its cross-validation over runs (crossval) or its "
            "maximum likelihood (ml); whitened RSA (rsa); or decoding (decode).",
        ),
    ] = "evidence"
    centres: Annotated[
        Path | None, _spheres(metavar="IMAGE", help="Search only around these voxels or vertices.")
    ] = None
    surface: Annotated[
        list[Path] | None,
        _spheres(
            metavar="MESH",
            help="Search in discs along this midthickness mesh, for GIFTI or CIFTI data. Give one "
            "for all subjects or one for each, and for CIFTI also one for each hemisphere.",
        ),
    ] = None
    white: Annotated[
        list[Path] | None,
        _spheres(
            metavar="MESH",
            help="For volumes, search in discs of the voxels between this white surface and "
            "--pial. Give one for all subjects, or one for each.",
        ),
    ] = None
    pial: Annotated[
        list[Path] | None, _spheres(metavar="MESH", help="The pial surface that goes with --white.")
    ] = None
    out: _Out = Path("bayespcm-maps")


@dataclass(frozen=True, kw_only=True)
class DecodeOptions(DecoderChoice, InRegions):
    """Those of `decode`."""

    voxels: Annotated[
        int | None,
        _decoding(min=1, metavar="N", help="Select this many voxels within each training fold."),
    ] = None
    permutations: Annotated[
        int,
        _decoding(
            min=0,
            metavar="N",
            help="The number of shuffles for a permutation test. Use 1000 for a paper.",
        ),
    ] = 0
    out: _Out = Path("bayespcm-decoding")


@dataclass(frozen=True, kw_only=True)
class PlanOptions(Hypothesising):
    """Those of `plan`."""

    data: Annotated[
        list[Path] | None,
        Argument(help="The pilot, as for compare. Without one, give a guess as --weight."),
    ] = None  # type: ignore[assignment]
    people: Annotated[str, _planned(metavar="N,N", help="The numbers of people to try.")] = (
        "8,12,16,24,40"
    )
    runs: Annotated[
        str | None,
        _planned(metavar="N,N", help="The numbers of runs to try. Default: as in the pilot."),
    ] = None
    weight: Annotated[
        list[str] | None,
        _planned(
            metavar="NAME=VALUE",
            help="A guess at a matrix's mean weight. Repeat for each; the others are 0. Without a "
            "pilot, the noise of a pattern in one run has the variance 1.",
        ),
    ] = None
    spread: Annotated[
        float | None,
        _planned(
            metavar="SD",
            help="With --weight, the standard deviation of the log weights over people. Default: "
            "0.5.",
        ),
    ] = None
    channels: Annotated[
        int | None,
        _planned(
            metavar="N", help="Without a pilot, the number of independent voxels. Default: 100."
        ),
    ] = None
    out: _Out = Path("bayespcm-plan")


@dataclass(frozen=True, kw_only=True)
class EncodeOptions(Reading):
    """Those of `encode`."""

    data: Annotated[list[Path], Argument(help="Tables, arrays or images, as for compare.")]
    features: Annotated[
        list[str] | None,
        _models(
            metavar="NAME=FILE",
            help="A set of features, such as a layer of a network, with a row per stimulus. Repeat "
            "for each set. FILE:VARIABLE picks one array of a file.",
        ),
    ] = None
    out: _Out = Path("bayespcm-encoding")


@dataclass(frozen=True, kw_only=True)
class DemoOptions(Running):
    """Those of `demo`."""

    draws: _Draws = 1000
