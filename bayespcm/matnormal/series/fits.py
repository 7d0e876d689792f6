"""Maximum-likelihood and MAP fits of hypotheses to time series."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayespcm.data.study import Data, Study
from bayespcm.fitting.coupled import across_conditions
from bayespcm.fitting.results import Tables, labelled_frame
from bayespcm.matnormal.climbing import warn_unsettled
from bayespcm.matnormal.series.recordings import (
    Options,
    Recordings,
    channel_counts,
    latent_counts,
    reduce_study,
)
from bayespcm.matnormal.series.results import SeriesFit
from bayespcm.matnormal.series.target import SeriesTarget
from bayespcm.messages import listed
from bayespcm.models.base import Model, Models, as_models
from bayespcm.models.priors import Priors, check_priors
from bayespcm.progress import with_progress
from bayespcm.threads import one_blas_thread

# Arrays by name, each with a first axis of subjects or of sets of them.
Found = dict[str, Any]


@one_blas_thread()
def fit(
    data: Data,
    models: Models,
    *,
    pooling: str = "individual",
    priors: Priors | None = None,
    time_cov: Any = "ar1",
    space_cov: Any = "diagonal",
    n_latent: int = 0,
    run_effect: str = "fixed",
    temper: bool = False,
    noise_model: str = "auto",
) -> SeriesFit:
    """Fit ``Y ~ MN(X B, Z G(θ) Z' + σ² (Σ_time + F F'), Σ_space)`` to raw time series.

    Parameters
    ----------
    data : Dataset or sequence of Dataset
        Scans in rows, with the convolved regressors as `design`, and drifts and confounds as
        `nuisance`.
    models : model or sequence of models
    pooling : {"individual", "group"}
        "group" shares θ between subjects, and gives each a scale and its own noise.
    priors : Priors, optional
        If given, find the mode of the density that `sample` draws from under the same `temper`.
    time_cov : {"ar1", "identity"}, Covariance or array
        The coefficient of "ar1" is fitted with each model. The parameters of any other Covariance
        are estimated from the residuals and then held. An array is known. A dict by subject name
        gives each subject its own.
    space_cov : {"diagonal", "isotropic", "unconstrained"}, Covariance or array
        The variances of "diagonal" are profiled out for each model. Otherwise as for `time_cov`,
        over the channels that the dataset kept. Σ_space has a mean variance of 1.
    n_latent : int
        The most latent nuisance time courses F. They are estimated once, for all models, and those
        that do not stand out from the noise are left out.
    run_effect : {"fixed", "none"}
        Whether to remove each run's mean.
    temper : bool
        Count the effective number of channels that `space_cov` and F leave, instead of all.
    noise_model : {"auto", "coupled", "constant"}
        "coupled" allows for patterns that vary from run to run, so that only what the runs share
        counts as signal. "constant" takes the patterns to be the same in every run. "auto" is
        "coupled" with `temper`, else "constant".

    Returns
    -------
    SeriesFit

    Warns
    -----
    ConvergenceWarning
        If a fit stops short of a maximum.
    """
    chosen = as_models(models)
    priors = None if priors is None else check_priors(priors, chosen)
    options = Options(time_cov, space_cov, n_latent, run_effect, temper, noise_model)
    study, sets = reduce_study(data, options, pooling)
    found = for_all(chosen, sets, lambda one, model: fit_one(one, model, priors))
    table = Tables(study.index, chosen)
    columns: tuple[str, ...] = (
        "loglik",
        "max_loglik",
        "noise",
        "rho",
        "scale",
        "converged",
        "n_parameters",
    )
    columns += ("run_variance", "iterations")
    return SeriesFit(
        **{name: table([each[name] for each in found.values()]) for name in columns},
        noise_params={
            name: labelled_frame(study.index, np.c_[each["rho"], each["noise"]], ("rho", "noise"))
            for name, each in found.items()
        },
        G={name: study.label(each["G"]) for name, each in found.items()},
        **record(study, sets, found, options, pooling, priors),
        free_models=table.free_models,
    )


def fit_one(data: Recordings, model: Model, priors: Priors | None) -> Found:
    """Fit one model to one set of subjects."""
    best = target = SeriesTarget(data, model, None)
    if priors is not None:
        target = SeriesTarget(data, model, priors)
    found, rho = target.estimates(target.best[None])
    labels, params = target.layout.form.params(found.signal)
    return {
        "loglik": target.at(target.best).loglik,
        "max_loglik": best.at(best.best).loglik,
        "noise": target.layout.noise_block.variances(found.noise)[0][0],
        "rho": rho[0],
        "run_variance": np.zeros(len(data.each)),
        "iterations": np.full(len(data.each), target.evaluations),
        "scale": found.scale[0],
        "converged": np.full(len(data.each), target.converged and best.converged),
        "n_parameters": np.full(len(data.each), best.n_parameters),
        "G": found.G[0],
        "params": params[0],
        "labels": labels,
    }


def for_all(
    models: Sequence[Model], sets: Sequence[Recordings], run: Callable[[Recordings, Model], Found]
) -> dict[str, Found]:
    """Run each model on each set, join the sets, and warn of those that did not converge."""
    found = {}
    for model in with_progress(models, "Models"):
        parts = [run(one, model) for one in sets]
        failed = [
            name
            for one, part in zip(sets, parts, strict=True)
            for name in one.subjects.study.names
            if not part["converged"].all()
        ]
        what = f"Model {model.name!r}: the fit of subject {listed(failed)}"
        warn_unsettled(what, not failed, "Try a model with fewer parameters, or simpler noise.")
        arrays = [key for key in parts[0] if key != "labels"]
        joined = {key: np.concatenate([part[key] for part in parts]) for key in arrays}
        found[model.name] = parts[0] | joined
    return found


def record(
    study: Study,
    sets: Sequence[Recordings],
    found: dict[str, Found],
    options: Options,
    pooling: str,
    priors: Priors | None,
) -> dict[str, Any]:
    """Return the fields that fits and evidence have in common."""
    params: dict[str, pd.DataFrame] = {
        name: labelled_frame(study.index, each["params"], each["labels"])
        for name, each in found.items()
    }
    return options.recorded(sets) | {
        "params": params,
        "effective_channels": channel_counts(study, sets),
        "latent_series": latent_counts(study, sets),
        "condition_noise": across_conditions(study, [e.coupled for one in sets for e in one.each]),
        "pooling": pooling,
        "priors": priors,
    }
