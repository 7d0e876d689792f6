"""The sequence of library calls behind `compare` and `demo`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

import bayespcm as bp
from bayespcm.cli.inputs import CEILING, NULL, Inputs
from bayespcm.comparison.bayes_factors import Comparison
from bayespcm.data.study import Study
from bayespcm.fitting.fit import Fit
from bayespcm.fitting.results import Scored
from bayespcm.messages import warn
from bayespcm.models.base import Model


class Options(NamedTuple):
    """The options of an analysis, as the command line names them."""

    score: str = "evidence"
    run_effect: str = "fixed"
    posterior: str = "group"
    temper: bool = True
    draws: int = 1000
    seed: int = 0


class Analysis(NamedTuple):
    """All that the output files are made from."""

    inputs: Inputs
    options: Options
    result: Scored
    comparison: Comparison
    fit: Fit  # individual, by maximum likelihood
    observed: xr.DataArray | None  # the crossvalidated G
    posterior: Any  # None if it was not asked for
    summary: pd.DataFrame | None


def analyse(inputs: Inputs, options: Options, announce: Callable[[str], None]) -> Analysis:
    """Score the models with a null model and a ceiling, and sample the weights of all matrices."""
    data, run_effect = inputs.datasets, options.run_effect
    null = bp.Fixed(NULL, np.eye(len(Study.of(data).conditions)))
    models = [null, *inputs.models, bp.Free(CEILING)]
    announce("Fitting the models. The first run on a machine compiles for about half a minute.")
    fit = bp.fit(data, models, run_effect=run_effect)
    result = fit if options.score == "ml" else _score(inputs, models, options)
    try:
        observed = bp.crossvalidated_G(data, run_effect=run_effect)
    except ValueError as error:
        observed = None
        warn(f"The report shows no crossvalidated G. {error}")
    posterior = summary = None
    matrices = {label: G for label, G in inputs.matrices.items() if np.any(G)}
    if options.posterior != "none" and matrices:
        announce("Compiling the sampler and drawing from the posterior.")
        posterior = bp.sample(
            data,
            bp.Component("+".join(matrices), matrices),
            pooling=options.posterior,
            temper=options.temper,
            run_effect=run_effect,
            draws=options.draws,
            log_likelihood=False,
            seed=options.seed,
        )
        summary = bp.summarize(posterior)
        if inputs.truth is not None:
            truth = {f"weight[{label}]": value for label, value in inputs.truth.weights.items()}
            summary.insert(0, "truth", pd.Series(truth))
    comparison = bp.compare(result, null=NULL, ceiling=CEILING)
    return Analysis(inputs, options, result, comparison, fit, observed, posterior, summary)


def _score(inputs: Inputs, models: list[Model], options: Options) -> Scored:
    if options.score == "crossval":
        return bp.crossvalidate(inputs.datasets, models, run_effect=options.run_effect)
    return bp.evidence(
        inputs.datasets,
        models,
        run_effect=options.run_effect,
        temper=options.temper,
        seed=options.seed,
    )
