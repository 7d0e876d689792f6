"""The library calls behind `compare` and `demo`."""

import warnings
from collections import defaultdict
from collections.abc import Hashable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import logsumexp

import bayespcm as bp
from bayespcm.brain.images import is_image_file
from bayespcm.cli.compare_page import Context, lack_of_signal, page_of_region, page_of_regions
from bayespcm.cli.models import CEILING, NULL, Hypotheses, read_models
from bayespcm.cli.output import SCORES, Outcome, checkpoint_in, say
from bayespcm.cli.sources import RAW_OPTIONS, Given, described, paths, refuse_unused, subjects_of
from bayespcm.data.dataset import Dataset
from bayespcm.data.study import Study
from bayespcm.messages import warn
from bayespcm.progress import with_progress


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


def from_files(given: Given) -> Outcome:
    """Read the models and the data, and analyse each region."""
    hypotheses = read_models(given["model"], given["family"])
    posterior = given["posterior"] or ("none" if given["atlas"] else "group")
    options = Options._make(given[key] for key in Options._fields)._replace(posterior=posterior)
    regions, first_level = _read(given)
    context = Context(described(paths(given["data"])), options._asdict(), first_level)
    if not given["atlas"]:
        return one_region(regions["mask"], hypotheses, options, context)
    say(f"Data: {context.source}; regions: {len(regions)}.")
    checkpoint = checkpoint_in(Path(given["out"]))
    task = partial(_analyse_region, hypotheses, options)
    found = bp.run_each(task, regions, n_jobs=given["jobs"], checkpoint=checkpoint)
    for label, each in found.items():
        for note in each.pop("warnings"):
            warn(f"Region {label!r}: {note}")
    scores = pd.concat({k: each["scores"].scores for k, each in found.items()}, names=["region"])
    page = page_of_regions(found, regions, context)
    results = {"regions": found, "settings": context._asdict()}
    summary = page["overview"].to_string(float_format="{:.2f}".format, max_rows=60)
    return Outcome(
        summary, "regions.html", page, results, {SCORES: scores.swaplevel()}, {}, checkpoint
    )


def one_region(
    data: list[Dataset], hypotheses: Hypotheses, options: Options, context: Context
) -> Outcome:
    """Analyse the subjects of one region."""
    channels = sorted({len(dataset.channels) for dataset in data})
    span = f"{channels[0]}" + (f" to {channels[-1]}" if len(channels) > 1 else "")
    say(f"Data: {context.source}; subjects: {len(data)}; channels: {span}.")
    say("Fitting. The first run on a machine compiles for a minute or two.")
    found = analyse(data, hypotheses, options)
    page = page_of_region(found, data, context)
    results = found | {"settings": context._asdict()}
    return Outcome(_summary(found), "compare.html", page, results, {SCORES: found["scores"].scores})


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
    if options.score == "evidence":
        nothing = _score(data, [bp.Fixed("noise", np.zeros((len(conditions),) * 2))], options)
        gains = scores.scores.drop(columns=CEILING).sub(nothing.scores["noise"], axis=0)
        found["signal"] = pd.Series(logsumexp(gains, axis=1, b=1 / gains.shape[1]), gains.index)
    if family is not None:
        found["inclusion"] = family.inclusion(scores)
    try:
        found["crossvalidated_G"] = bp.crossvalidated_G(data, run_effect=run_effect)
    except ValueError as error:
        warn(f"The report shows no crossvalidated G. {error}")
    return found | _weights(data, hypotheses, options)


def _weights(data: list[Dataset], hypotheses: Hypotheses, options: Options) -> dict[str, Any]:
    matrices = {label: G for label, G in hypotheses.matrices.items() if np.any(G)}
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
    if hypotheses.truth is not None:
        truth = {f"weight[{label}]": value for label, value in hypotheses.truth.items()}
        found["summary"].insert(0, "truth", pd.Series(truth))
        found["true_G"] = sum(w * matrices[label] for label, w in hypotheses.truth.items())
    return found


def _analyse_region(hypotheses: Hypotheses, options: Options, data: list) -> dict[str, Any]:
    """Keep the warnings with the result, so that a resumed run reports them too."""
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always")
        found = analyse(data, hypotheses, options)
    notes = [str(each.message) for each in raised if issubclass(each.category, UserWarning)]
    return found | {"warnings": list(dict.fromkeys(notes))}


def _read(given: Given) -> tuple[dict[Hashable, list[Dataset]], dict | None]:
    files, labels = paths(given["data"]), paths(given["labels"])
    if not (given["mask"] or given["atlas"] or any(f.is_dir() or is_image_file(f) for f in files)):
        refuse_unused(given, RAW_OPTIONS, "raw runs")
        if len(labels) > 1:
            raise ValueError(
                "NPY files take one --labels table, with a subject column if they differ."
            )
        data = bp.io.read_datasets(files, labels=labels[0] if labels else None)
        return {"mask": bp.prewhiten(data) if given["prewhiten"] else data}, None
    regions, first_level = defaultdict(list), None
    for subject in with_progress(subjects_of(given), "Subjects"):
        own, first_level = subject.regions(given)
        for label, dataset in own.items():
            regions[label].append(dataset)
    return dict(regions), first_level


def _score(data: list[Dataset], models: list, options: Options) -> Any:
    shared: dict = {"run_effect": options.run_effect, "noise_model": options.noise_model}
    if options.score == "crossval":
        over = "subjects" if len(data) > 1 else "runs"
        return bp.crossvalidate(data, models, over=over, **shared)
    return bp.evidence(data, models, temper=options.temper, seed=options.seed, **shared)


def _summary(found: dict[str, Any]) -> str:
    parts = [str(found[key]) for key in ("comparison", "inclusion") if key in found]
    if lacking := lack_of_signal(found):
        parts.insert(0, lacking)
    if "summary" in found:
        weights = found["summary"][found["summary"].index.str.startswith("weight")]
        formats = {"r_hat": "{:.3f}".format, "ess_bulk": "{:.0f}".format}
        shown = weights.drop(columns=["sd", "median", "ess_tail"])
        parts.append(
            "Weights of all matrices fitted together, with 95% equal-tailed intervals\n"
            + shown.to_string(float_format="{:.4g}".format, formatters=formats)
        )
    return "\n\n".join(parts)
