"""The evidence for hypotheses about time series."""

from typing import Any, cast

import numpy as np
import pandas as pd

from bayespcm.bayes.evidence import CRITERIA, penalty, priors_for, warn_imprecise
from bayespcm.bayes.importance import integrate
from bayespcm.bayes.target import Target
from bayespcm.data.study import Data
from bayespcm.fitting.results import Tables
from bayespcm.matnormal.series.fits import Found, for_all, record
from bayespcm.matnormal.series.recordings import Options, Recordings, reduce_study
from bayespcm.matnormal.series.results import SeriesEvidence
from bayespcm.matnormal.series.target import SeriesTarget
from bayespcm.messages import check_choice, recorded_seed
from bayespcm.models.base import Model, Models, as_models
from bayespcm.models.priors import Priors
from bayespcm.threads import one_blas_thread

_COLUMNS = (
    "log_evidence",
    "error",
    "pareto_k",
    "annealed",
    "max_loglik",
    "converged",
    "n_parameters",
)


@one_blas_thread()
def evidence(
    data: Data,
    models: Models,
    *,
    method: str = "importance",
    pooling: str = "individual",
    priors: Priors | None = None,
    time_cov: Any = "ar1",
    space_cov: Any = "diagonal",
    n_latent: int = 0,
    run_effect: str = "fixed",
    temper: bool = True,
    noise_model: str = "auto",
    seed: int | np.random.Generator | None = 0,
) -> SeriesEvidence:
    """Estimate the log evidence of each model from raw time series, for `bayespcm.compare`.

    The integral runs over θ, σ², ρ and the variances of single channels. Latent time courses and
    the parameters of other covariances are held at estimates that all models share, so compare
    only scores that were computed with the same noise options.

    Parameters
    ----------
    data, models, pooling, time_cov, space_cov, n_latent, run_effect, temper, noise_model
        As in `matnormal.fit`.
    method : {"importance", "laplace", "bic", "aic", "ml"}
        As in `bayespcm.evidence`.
    priors : Priors, optional
        For the first two methods.
    seed : int or Generator, optional
        For importance sampling.

    Returns
    -------
    SeriesEvidence

    Warns
    -----
    ConvergenceWarning
        If a fit stops short of a maximum, or an estimate has a large or unreliable error.
    """
    check_choice("method", method, CRITERIA)
    chosen = as_models(models)
    priors = priors_for(method, priors, chosen)
    options = Options(time_cov, space_cov, n_latent, run_effect, temper, noise_model)
    study, sets = reduce_study(data, options, pooling)
    root = int(np.random.default_rng(seed).integers(2**63))
    found = for_all(chosen, sets, lambda one, m: _estimate(one, m, priors, method, root))
    table = Tables(
        pd.Index(["group"], name="subject") if pooling == "group" else study.index, chosen
    )
    result = SeriesEvidence(
        **{name: table([each[name] for each in found.values()]) for name in _COLUMNS},
        **record(study, sets, found, options, pooling, priors),
        free_models=table.free_models,
        method=method,
        seed=recorded_seed(seed),
    )
    warn_imprecise(result)
    return result


def _estimate(
    data: Recordings, model: Model, priors: Priors | None, method: str, seed: int
) -> Found:
    best = target = SeriesTarget(data, model, None)
    max_loglik, count = best.at(best.best).value, best.n_parameters
    cost = penalty(method, best.problem.P @ best.problem.n)

    score, error, shape, annealed = max_loglik - count * cost, 0.0, np.nan, False
    if priors is not None:
        target = SeriesTarget(data, model, priors)
    points = target.best[None]
    if method == "laplace":
        score = target.laplace()
    elif method == "importance":
        draws = integrate(cast(Target, target), np.random.default_rng(seed))
        score, error, shape, annealed = draws.log_mass, draws.error, draws.pareto_k, draws.annealed
        points = draws.resampled()
    labels, params = target.layout.form.params(target.estimates(points)[0].signal)
    converged = best.converged and target.converged and bool(np.isfinite(score))
    values = score, error, shape, annealed, max_loglik, converged, count
    found = {name: np.array([value]) for name, value in zip(_COLUMNS, values, strict=True)}
    return found | {"params": params.mean(axis=0), "labels": labels}
