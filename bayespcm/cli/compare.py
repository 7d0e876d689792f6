"""The library calls behind `compare` and `demo`."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from itertools import product
from pathlib import Path
from textwrap import fill
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import typer
from pandas.api.types import is_numeric_dtype

import bayespcm as bp
from bayespcm.cli.compare_page import WEIGHTS, Context, page_of_region, page_of_regions
from bayespcm.cli.conclusions import (
    JUDGED,
    LABELS,
    NUMBERS,
    Finding,
    People,
    conclude,
    findings,
    findings_by_region,
)
from bayespcm.cli.estimates import VoxelEstimates, check_ignored
from bayespcm.cli.further import between_regions, over_trials
from bayespcm.cli.models import CEILING, NULL, Hypotheses, Matrix, read_models
from bayespcm.cli.options import CompareOptions, Reading
from bayespcm.cli.output import CONCLUSIONS, SCORES, Outcome, checkpoint_in, say
from bayespcm.cli.overview import announce, entry_of_dataset
from bayespcm.cli.sources import (
    are_images,
    described,
    paths,
    refuse_image_options,
    refuse_unused,
    sources_of,
)
from bayespcm.cli.timecourse import are_epochs, over_time, read_epochs
from bayespcm.data.dataset import Dataset
from bayespcm.data.pairing import pair
from bayespcm.data.predictors import predictor_table
from bayespcm.data.study import Study
from bayespcm.inference.simulation import simulate
from bayespcm.io.datasets import datasets_in, read_covariates
from bayespcm.io.descriptions import read_participants
from bayespcm.models.base import Model
from bayespcm.models.component import Component, Fixed
from bayespcm.models.matrix import MANY_CONDITIONS, Part
from bayespcm.populations.verdicts import MARKS
from bayespcm.support.messages import collected_warnings, listed, warn
from bayespcm.support.workers import with_progress

# Beyond so many conditions, a free G has too many parameters for its evidence.
_MOST_FOR_EVIDENCE = 109


class Options(NamedTuple):
    """The options of an analysis, as the command line names them."""

    score: str = "evidence"
    run_effect: str = "fixed"
    posterior: str = "group"
    temper: bool = True
    noise_model: str = "auto"
    prewhiten: bool = False
    draws: int = 1000
    seed: int = 0
    over: str = "subjects"


def from_files(given: CompareOptions) -> Outcome | None:
    """Read the models and the data, and analyse each region."""
    if not (given.model or given.factors or given.dry_run):
        raise ValueError("Give at least one --model NAME=FILE, or a table of --factors.")
    hypotheses = read_models(given.model, given.factors, given.family, given.encoding)
    if are_epochs(given):
        return _of_epochs(given, hypotheses)
    refuse_unused(given, ("window",), "MNE's epochs")
    posterior = given.posterior or ("none" if given.atlas else "group")
    options = Options._make(getattr(given, key) for key in Options._fields)._replace(
        posterior=posterior
    )
    regions, read, first_level, covariates = read_regions(given)
    people = _people(given, regions)
    conditions = Study.of(max(regions.values(), key=len)).conditions
    hypotheses = hypotheses.matched(conditions)
    if (
        len(conditions) > MANY_CONDITIONS
        and people.person.nunique() == 1
        and given.over == "subjects"
    ):
        say("With one person and so many stimuli, the conclusions are for new stimuli.")
        options = options._replace(over="conditions")
    if given.dry_run:
        hypotheses.check(next(iter(regions.values())))
        return None
    context = Context(read["lines"]["Data"], options._asdict(), first_level)
    if given.atlas:
        outcome = _of_atlas(regions, read, hypotheses, options, context, people, given)
        outcome = between_regions(outcome, regions, hypotheses, people, given)
    else:
        outcome = one_region(regions["mask"], read, hypotheses, options, context, people)
    return (
        over_trials(outcome, regions, covariates, hypotheses, people, given)
        if covariates
        else outcome
    )


def _of_epochs(given: CompareOptions, hypotheses: Hypotheses) -> Outcome | None:
    epochs, study, read, covariates = read_epochs(given)
    people = _people(given, {"": list(study.datasets)})
    hypotheses = hypotheses.matched(study.conditions)
    hypotheses.check(study.datasets)
    if given.dry_run:
        return None
    outcome = over_time(epochs, study, read, hypotheses, people, given)
    if not covariates:
        return outcome
    later = {"from time 0": [own.at(min(0, own.times[-1]), own.times[-1]) for own in epochs]}
    return over_trials(outcome, later, covariates, hypotheses, people, given)  # type: ignore[arg-type]


def _of_atlas(
    regions: dict,
    read: dict[str, Any],
    hypotheses: Hypotheses,
    options: Options,
    context: Context,
    people: People,
    given: CompareOptions,
) -> Outcome:
    checkpoint = checkpoint_in(given.out)
    each_region = partial(_each_region, regions, given.jobs, checkpoint)
    found = each_region(_conclude_region, hypotheses, people, options)
    table = pd.concat(
        [each["conclusions"].assign(region=label) for label, each in found.items()],
        ignore_index=True,
    )
    stated = findings_by_region(table, hypotheses)
    notes = [each["notes"] for each in found.values()]
    _print(stated, [note for note in notes[0] if all(note in own for own in notes)])
    tables = {CONCLUSIONS: table.set_index(LABELS)[NUMBERS + JUDGED]}
    if scored := _has_scores(next(iter(regions.values())), options):
        found = {
            k: each | found[k] for k, each in each_region(analyse, hypotheses, options).items()
        }
        scores = pd.concat(
            {k: each["scores"].scores for k, each in found.items()}, names=["region"]
        )
        tables[SCORES] = scores.swaplevel()
    page = page_of_regions(found, regions, context, hypotheses, table)
    page["findings"] = stated
    results = {"regions": found, "settings": context._asdict()}
    overview = page["overview"].to_string(float_format="{:.2f}".format, max_rows=60)
    summary = f"Single subjects' evidence\n{overview}" * scored
    return Outcome(read, summary, "regions.html", page, results, tables, {}, checkpoint)


def _has_scores(data: list[Dataset], options: Options) -> bool:
    """Single subjects are scored beside a free G, which many stimuli do not allow."""
    most = _MOST_FOR_EVIDENCE if options.score == "evidence" else MANY_CONDITIONS
    return options.over == "subjects" and len(Study.of(data).conditions) <= most


def one_region(
    data: list[Dataset],
    read: dict[str, Any],
    hypotheses: Hypotheses,
    options: Options,
    context: Context,
    people: People | None = None,
) -> Outcome:
    """Analyse the subjects of one region."""
    found = conclude(data, hypotheses, people, options)
    stated = findings(found["conclusions"], hypotheses, people)
    _print(stated, found["notes"])
    tables = {CONCLUSIONS: found["conclusions"].set_index(LABELS)[NUMBERS + JUDGED]}
    if _has_scores(data, options):
        say("\nFitting each subject.")
        found |= analyse(data, hypotheses, options)
        tables[SCORES] = found["scores"].scores
    page = page_of_region(found, data, context, hypotheses) | {"findings": stated}
    results = found | {"settings": context._asdict()}
    summary = _summary(found) if "scores" in found else str(found.get("population", ""))
    return Outcome(read, summary, "compare.html", page, results, tables)


def analyse(data: list[Dataset], hypotheses: Hypotheses, options: Options) -> dict[str, Any]:
    """Score the models with a null model and a ceiling, and sample the weights of all matrices."""
    conditions, run_effect = Study.of(data).conditions, options.run_effect
    family = hypotheses.family(conditions)
    models = (
        [bp.Fixed(NULL, np.eye(len(conditions))), *hypotheses.models]
        if family is None
        else list(family)
    )
    models.append(bp.Free(CEILING))
    fit = bp.fit(data, models, run_effect=run_effect, noise_model=options.noise_model)
    scores = fit if options.score == "ml" else _score(data, models, options)
    found: dict[str, Any] = {
        "scores": scores,
        "fit": fit,
        "comparison": bp.compare(scores, null=models[0].name, ceiling=CEILING),
    }
    if scores.noise_model != fit.noise_model:
        found["coupled_fit"] = bp.fit(data, models, run_effect=run_effect, noise_model="coupled")
    if family is not None:
        found["inclusion"] = family.inclusion(scores)
    return found | _weights(data, hypotheses, options)


def _weights(data: list[Dataset], hypotheses: Hypotheses, options: Options) -> dict[str, Any]:
    matrices = {
        label: G for label, G in hypotheses.matrices.items() if isinstance(G, Part) or np.any(G)
    }
    if options.posterior == "none" or not matrices:
        return {}
    posterior = bp.sample(
        data,
        bp.Component("+".join(matrices), matrices),
        pooling=options.posterior,
        temper=options.temper,
        run_effect=options.run_effect,
        noise_model=options.noise_model,
        draws=options.draws,
        log_likelihood=False,
        seed=options.seed,
    )
    found = {"posterior": posterior, "summary": bp.summarize(posterior)}
    if (name := WEIGHTS[options.posterior]) != "weight":
        found["summary"] = pd.concat([bp.summarize(posterior, var_names=name), found["summary"]])
    if hypotheses.truth is not None:
        truth = {f"{name}[{label}]": value for label, value in hypotheses.truth.items()}
        found["summary"].insert(0, "truth", pd.Series(truth))
        tables: dict = dict(matrices)  # the demo's, which are labelled
        found["true_G"] = sum(w * tables[label] for label, w in hypotheses.truth.items())
    return found


def _each_region(
    regions: dict, jobs: int, checkpoint: Path, task: Callable, *arguments: Any
) -> dict[Hashable, dict]:
    call, folder = partial(_with_warnings, task, arguments), checkpoint / task.__name__
    found = bp.run_each(call, regions, n_jobs=jobs, checkpoint=folder)
    for label, each in found.items():
        for note in each.pop("warnings"):
            warn(f"Region {label!r}: {note}")
    return found


def _with_warnings(task: Callable, arguments: tuple, data: list) -> dict[str, Any]:
    """Keep the warnings with the result, so that a resumed run reports them too."""
    with collected_warnings() as raised:
        found = task(data, *arguments)
    notes = [message for message, _ in raised]
    return found | {"warnings": list(dict.fromkeys(notes))}


def _conclude_region(data: list, hypotheses: Hypotheses, people: People, options: Options) -> dict:
    """A region that some subjects lack may lose a predictor. Its draws would swell the results."""
    if not (varies := people.predictors.loc[Study.of(data).index].nunique() > 1).all():
        warn(f"The predictor {listed(varies.index[~varies])} does not vary among its subjects.")
        people = people._replace(predictors=people.predictors.loc[:, varies])
    found = conclude(data, hypotheses, people, options)
    return {key: each for key, each in found.items() if key != "population"}


def _people(given: CompareOptions, regions: dict[Hashable, list[Dataset]]) -> People:
    studies = list(map(Study.of, regions.values()))
    study = Study.of(
        {n: d for s in studies for n, d in zip(s.names, s.datasets, strict=True)}.values()
    )
    terms = [name.split(":") for name in given.predictor or ()]
    read = partial(read_participants, given.participants, study.names, encoding=given.encoding)
    crossed = tuple(tuple(read(names)[0]) for names in terms if len(names) > 1)
    people = People(*read([name for names in terms for name in names]), crossed)
    if given.trial_covariate and people.person.nunique() == 1:
        raise ValueError("Trial effects are tested over people. Leave out --trial-covariate.")
    if given.predictor and people.person.nunique() == 1:
        raise ValueError("Effects need data from several people. Leave out --predictor.")
    predictor_table(
        people.predictors, study, crossed
    )  # refuses what is missing, constant or collinear
    for name, column in people.predictors.items():
        counts = ", ".join(f"{level} ({n})" for level, n in column.value_counts(sort=False).items())
        spread = is_numeric_dtype(column) and column.nunique() > 2
        say(f"Predictor {name}: {f'{column.min():g} to {column.max():g}' if spread else counts}")
    if given.participants and not given.predictor:
        say("No column of --participants is tested. To compare groups, name one as --predictor.")
    return people


def _print(stated: list[Finding], notes: Sequence[str]) -> None:
    lines = [*(f"{head} {body}" for head, body in stated), *notes, MARKS]
    typer.echo("\nConclusions")
    for line in lines:
        typer.echo(fill(line, 100, initial_indent="- ", subsequent_indent="  "))


def read_regions(given: Reading) -> tuple[dict, dict, dict | None, dict]:
    """Return the regions' datasets, what was read, any first-level model, and any covariates."""
    return _read_images(given) if are_images(given) else _read_arrays(given)


def _read_arrays(given: Reading) -> tuple[dict, dict, None, dict]:
    refuse_image_options(given)
    files, labels = paths(given.data), paths(given.labels)
    names = given.trial_covariate or ()
    data = datasets_in(files, labels, given.encoding, names)
    places = pair(files, labels, "tables of labels") if len(labels) > 1 else []
    pairs = [(file, labels[k]) for file, k in zip(files, places, strict=False)]
    sources = dict.fromkeys(files, next(iter(labels), None)) | dict(pairs)
    tables = [
        own
        for file in files
        if names
        for own in read_covariates(file, names, given.encoding, sources[file])
    ]
    (study := Study.of(data)).check_distinct()
    read = announce(described(files), list(map(entry_of_dataset, data, study.names)), (), pairs)
    return (
        {"mask": bp.prewhiten(data) if given.prewhiten else data},
        read,
        None,
        dict(zip(study.names, tables, strict=False)),
    )


def _read_images(given: Reading) -> tuple[dict, dict, dict | None, dict]:
    covariates, names = {}, given.trial_covariate
    sources, regions, entries, first_level = sources_of(given), defaultdict(list), [], None
    for subject in with_progress(sources.subjects, "Subjects"):
        found = VoxelEstimates.of(subject, given, "lsa" if names else "condition")
        if names:
            covariates[subject.name] = found.covariates(names)
        entries.append(found.entry())
        first_level = first_level or found.first_level()
        for label, dataset in found.by_region(given.prewhiten).items():
            regions[label].append(dataset)
    check_ignored(entries, given)
    return (
        dict(regions),
        announce(sources.description, entries, sources.left_out, sources.pairs),
        first_level,
        covariates,
    )


def _score(data: list[Dataset], models: list, options: Options) -> Any:
    shared: dict = {"run_effect": options.run_effect, "noise_model": options.noise_model}
    if options.score == "crossval":
        over = "subjects" if len(data) > 1 else "runs"
        return bp.crossvalidate(data, models, over=over, **shared)
    return bp.evidence(data, models, temper=options.temper, seed=options.seed, **shared)


def _summary(found: dict[str, Any]) -> str:
    parts = [str(found[key]) for key in ("comparison", "inclusion") if key in found]
    parts[0] = f"Single subjects' evidence\n{parts[0]}"
    if "summary" in found:
        name = WEIGHTS[found["posterior"]["posterior"].attrs["pooling"]]
        weights = found["summary"][found["summary"].index.str.startswith(f"{name}[")]
        formats = {"r_hat": "{:.3f}".format, "ess_bulk": "{:.0f}".format}
        shown = weights.drop(columns=["sd", "median", "ess_tail"])
        whom = "these subjects only" if name == "weight" else "the population"
        parts.append(
            "Weights of all matrices fitted together, with 95% equal-tailed intervals that hold "
            f"for {whom}\n" + shown.to_string(float_format="{:.4g}".format, formatters=formats)
        )
    return "\n\n".join(parts)


_WEIGHTS = {"shape": 0.2, "colour": 0.08, "size": 0.0, "identity": 0.03}
_SUBJECTS, _RUNS, _CHANNELS, _SPREAD = 20, 8, 200, 0.3


def demo_study(seed: int) -> tuple[list[Dataset], Hypotheses]:
    """Simulate a region that codes objects' shape, colour and identity, but not their size."""
    objects = list(product(["big", "small"], ["blue", "red"], ["circle", "star"]))
    labels = [" ".join(features) for features in objects]
    size, colour, shape = np.array(objects).T
    matrices: dict[str, Matrix] = {
        name: pd.DataFrame(1.0 * (feature[:, None] == feature), index=labels, columns=labels)
        for name, feature in zip(_WEIGHTS, (shape, colour, size, np.array(labels)), strict=True)
    }
    everything = Component("all four", matrices)
    datasets = simulate(
        everything,
        _WEIGHTS,
        condition=labels * _RUNS,
        run=np.repeat(np.arange(_RUNS), len(labels)),
        n_channels=_CHANNELS,
        n_subjects=_SUBJECTS,
        spread=_SPREAD,
        run_variance=1.0,
        seed=seed,
    )
    models: list[Model] = [
        Fixed("shape", matrices["shape"]),
        Component("shape+colour", {name: matrices[name] for name in ("shape", "colour")}),
        Component("all three", {name: G for name, G in matrices.items() if _WEIGHTS[name]}),
        everything,
    ]
    return datasets, Hypotheses(models, matrices, truth=_WEIGHTS)


def from_simulation(draws: int, seed: int, dry_run: bool) -> Outcome | None:
    """Analyse the `demo_study`."""
    datasets, hypotheses = demo_study(seed)
    options = Options(posterior="hierarchical", draws=draws, seed=seed)
    context = Context(f"a simulation with seed {seed}", options._asdict())
    read = announce(context.source, list(map(entry_of_dataset, datasets, Study.of(datasets).names)))
    return None if dry_run else one_region(datasets, read, hypotheses, options, context)
