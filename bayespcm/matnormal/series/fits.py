"""Fits, evidence and quick credible intervals for hypotheses about time series."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from bayespcm.data.study import Data, Study
from bayespcm.inference.evidence import (
    CRITERIA,
    Evidence,
    estimate,
    evidence_result,
    priors_for,
    seed_of_targets,
)
from bayespcm.inference.fit import Fit
from bayespcm.inference.posterior import normal_intervals
from bayespcm.inference.results import Tables, free_models, labelled_frame
from bayespcm.likelihood.coupled import across_conditions
from bayespcm.likelihood.options import Likelihood, noted
from bayespcm.matnormal.climbing import warn_unsettled
from bayespcm.matnormal.series.recordings import (
    NoiseOptions,
    Recordings,
    channel_counts,
    latent_counts,
    reduce_study,
    warn_understated,
)
from bayespcm.matnormal.series.target import SeriesPosterior
from bayespcm.models.base import Model, Models, as_models, one_model
from bayespcm.models.priors import Priors, check_priors
from bayespcm.support.messages import check_choice, check_probability, listed, recorded_seed
from bayespcm.support.workers import one_blas_thread, with_progress

_TABLES = ["converged", "n_parameters", "iterations", "loglik", "max_loglik"]
_TABLES += ["noise", "rho", "scale", "run_variance"]


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class NoiseRecord:
    """How the noise was modelled."""

    latent_series: pd.Series
    time_cov: str
    space_cov: str
    n_latent: int


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class SeriesFit(NoiseRecord, Fit):
    """Models fitted to time series. It has all the fields of what `bayespcm.fit` returns.

    Attributes
    ----------
    noise : DataFrame
        The noise variance σ² of an average channel, without the latent time courses.
    rho : DataFrame
        The AR(1) coefficient; 0 for other kinds of noise.
    iterations : DataFrame
        The number of evaluations of the likelihood.
    n_parameters : DataFrame
        Those of G, with σ² and ρ. What all models share is not counted.
    latent_series : Series
        How many latent time courses each subject has.
    time_cov, space_cov, n_latent
        The options. `noise_model` is "coupled" if patterns could vary between runs, and otherwise
        repeats `time_cov`.
    """

    rho: pd.DataFrame

    @property
    def criterion(self) -> str:
        """What the scores are, in words."""
        return f"{super().criterion} (MN-RSA)"


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class SeriesEvidence(NoiseRecord, Evidence):
    """Evidence from time series. It has all the fields of what `bayespcm.evidence` returns.

    Attributes
    ----------
    n_parameters : DataFrame
        The number of parameters of G, with σ² and ρ. What all models share is not counted.
    latent_series : Series
        How many latent time courses each subject has.
    time_cov, space_cov, n_latent
        The options of the call.
    """

    @property
    def criterion(self) -> str:
        """What the scores are, in words."""
        return f"{super().criterion} (MN-RSA)"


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
    """Fit hypotheses about G to raw time series, without estimating betas first.

    The model is ``Y ~ MN(X B, Z G(θ) Z' + σ² (Σ_time + F F'), Σ_space)``. Z holds the conditions'
    regressors, X the nuisance, and F unknown time courses of noise that channels share.

    Parameters
    ----------
    data : Dataset or sequence of Dataset
        Scans in rows, with the convolved regressors as `design`, and drifts and confounds as
        `nuisance`.
    models : model or sequence of models
        The hypotheses about G, such as `Fixed` or `Component` models, or a `Family`.
    pooling : {"individual", "group"}
        "group" shares θ between subjects, and gives each a scale and its own noise.
    priors : Priors, optional
        If given, maximise the posterior density instead: the one that `sample` draws from under the
        same `temper`.
    time_cov : "ar1", "identity", Covariance or array
        The covariance of the noise across scans. The coefficient of "ar1" is fitted with each
        model. The parameters of any other Covariance are estimated from the residuals and then
        held. An array is known. A dict by subject name gives each subject its own.
    space_cov : "diagonal", "isotropic", "unconstrained", Covariance or array
        The covariance across the channels that the dataset kept, with a mean variance of 1. The
        variances of "diagonal" are fitted with each model; the rest is treated like `time_cov`.
    n_latent : int
        The largest number of time courses F. They are estimated once, for all models, and those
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
        With the fields of `bayespcm.fit`, and the AR(1) coefficient ``.rho``.

    Warns
    -----
    ConvergenceWarning
        If a fit stops short of a maximum.

    References
    ----------
    Shvartsman et al. (2018), https://arxiv.org/abs/1711.03058

    Examples
    --------
    >>> import numpy as np
    >>> import bayespcm as bp
    >>> X = np.random.default_rng(0).normal(size=(200, 3))  # 200 scans by 3 regressors
    >>> model = bp.Fixed("distinct", np.eye(3))
    >>> data = bp.simulate(model, [0.5], design=X, run=np.arange(200) // 50, seed=1)
    >>> bp.matnormal.fit(data, model).params["distinct"].round(1)
    parameter  distinct
    subject
    subject_1       0.4
    """
    chosen = as_models(models)
    priors = None if priors is None else check_priors(priors, chosen)
    options = NoiseOptions(time_cov, space_cov, n_latent, run_effect, temper, noise_model)
    study, sets = reduce_study(data, options, pooling)
    found = {m.name: fit_model(sets, m, priors) for m in with_progress(chosen, "Models")}
    table = Tables(study.index, list(found))
    return SeriesFit(
        **{name: table([each[name] for each in found.values()]) for name in _TABLES},
        params={k: labelled_frame(study.index, e["params"], e["labels"]) for k, e in found.items()},
        noise_params={
            name: labelled_frame(study.index, np.c_[each["rho"], each["noise"]], ("rho", "noise"))
            for name, each in found.items()
        },
        G={name: study.label(each["G"]) for name, each in found.items()},
        **record(study, sets, options, pooling, priors),
        free_models=free_models(chosen),
    )


def fit_model(sets: Sequence[Recordings], model: Model, priors: Priors | None) -> dict[str, Any]:
    """Return arrays by name, each with a first axis of subjects, and the parameters' ``labels``."""
    best = SeriesPosterior(sets, model, None)
    posterior = best if priors is None else SeriesPosterior(sets, model, priors)
    converged, targets = best.converged & posterior.converged, posterior.targets()
    warn_of_sets(model, sets, converged)
    modes = posterior.variables([target.best[None] for target in targets], with_G=True).isel(draw=0)
    (labels, params), ones = posterior.params(), np.ones(modes.sizes["subject"])
    by_set: tuple = converged, best.n_parameters, [target.evaluations for target in targets]
    return {
        **{key: np.repeat(x, len(sets[0].each)) for key, x in zip(_TABLES, by_set, strict=False)},
        "loglik": np.concatenate([target.at(target.best).loglik for target in targets]),
        "max_loglik": np.concatenate([target.at(target.best).loglik for target in best.targets()]),
        **{"rho": 0 * ones, "run_variance": 0 * ones, "scale": ones},
        **{str(name): values.to_numpy() for name, values in modes.items()},
        "params": params.reshape(len(ones), len(labels)),
        "labels": labels,
    }


def warn_of_sets(model: Model, sets: Sequence[Recordings], converged: np.ndarray) -> None:
    """Warn of the subjects whose fit did not converge."""
    failed = [name for one in compress(sets, ~converged) for name in one.subjects.study.names]
    what = f"Model {model.name!r}: the fit of subject {listed(failed)}"
    warn_unsettled(what, not failed, "Try a model with fewer parameters, or simpler noise.")


def record(
    study: Study,
    sets: Sequence[Recordings],
    options: NoiseOptions,
    pooling: str,
    priors: Priors | None,
) -> dict[str, Any]:
    """Return the fields that fits and evidence have in common."""
    return options.recorded(sets) | {
        "effective_channels": channel_counts(study, sets),
        "latent_series": latent_counts(study, sets),
        "condition_noise": across_conditions(study, [e.coupled for one in sets for e in one.each]),
        "pooling": pooling,
        "priors": priors,
    }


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
    data : Dataset or sequence of Dataset
        One per subject, with scans in rows and the convolved regressors as `design`.
    models : model or sequence of models
        The hypotheses about G, such as `Fixed` or `Component` models, or a `Family`.
    method : {"importance", "laplace", "bic", "aic", "ml"}
        Importance sampling, a normal approximation, or a maximum likelihood with or without a
        penalty; see `bayespcm.evidence`.
    pooling : {"individual", "group"}
        Whether each subject has parameters of its own, or all share one G up to a scale.
    priors : Priors, optional
        The priors on the parameters, for "importance" and "laplace". Default: ``Priors()``.
    time_cov : "ar1", "identity", Covariance or array
        The covariance of the noise across scans. An array is taken as known; see `matnormal.fit`.
    space_cov : "diagonal", "isotropic", "unconstrained", Covariance or array
        The covariance across channels: a variance for each, one for all, or any matrix.
    n_latent : int
        The largest number of unknown time courses of noise, shared by channels, to estimate.
    run_effect : {"fixed", "none"}
        Whether to remove each run's mean.
    temper : bool
        Count only the effective number of channels, since correlated ones repeat each other.
    noise_model : {"auto", "coupled", "constant"}
        "coupled" lets patterns vary from run to run, and "constant" does not. "auto" is "coupled"
        with `temper`.
    seed : int or Generator, optional
        The seed of the importance sampling.

    Returns
    -------
    SeriesEvidence
        With ``.log_evidence``, subject by model.

    Warns
    -----
    ConvergenceWarning
        If a fit stops short of a maximum, or an estimate has a large or unreliable error.

    References
    ----------
    Shvartsman et al. (2018), https://arxiv.org/abs/1711.03058

    Examples
    --------
    >>> import numpy as np
    >>> import bayespcm as bp
    >>> X = np.random.default_rng(0).normal(size=(200, 3))  # 200 scans by 3 regressors
    >>> model = bp.Fixed("distinct", np.eye(3))
    >>> data = bp.simulate(model, [0.5], design=X, run=np.arange(200) // 50, seed=1)
    >>> result = bp.matnormal.evidence(data, [bp.Fixed("none", np.zeros((3, 3))), model])
    >>> result.log_evidence.idxmax(axis=1).tolist()
    ['distinct']
    """
    check_choice("method", method, CRITERIA)
    chosen = as_models(models)
    priors = priors_for(method, priors, chosen)
    options = NoiseOptions(time_cov, space_cov, n_latent, run_effect, temper, noise_model)
    study, sets = reduce_study(data, options, pooling)
    root, found = seed_of_targets(seed), {}
    for model in with_progress(chosen, "Models"):
        found[model.name] = estimate(partial(SeriesPosterior, sets, model), priors, method, root)
        warn_of_sets(model, sets, found[model.name].converged)
    return evidence_result(
        SeriesEvidence,
        study.index,
        found,
        **record(study, sets, options, pooling, priors),
        free_models=free_models(chosen),
        method=method,
        seed=recorded_seed(seed),
    )


@one_blas_thread()
def laplace_intervals(
    data: Data,
    model: Model,
    *,
    prob: float = 0.95,
    pooling: str = "individual",
    priors: Priors | None = None,
    time_cov: Any = "ar1",
    space_cov: Any = "diagonal",
    n_latent: int = 0,
    run_effect: str = "fixed",
    temper: bool = True,
    noise_model: str = "auto",
) -> pd.DataFrame:
    """Approximate the intervals of `matnormal.sample` by a normal density at the mode.

    For a weight near 0 or a correlation near 1 they are only a rough guide.

    Parameters
    ----------
    data : Dataset or sequence of Dataset
        One per subject, with scans in rows and the convolved regressors as `design`.
    model : model
        The hypothesis about G, such as a `Component` model.
    prob : float
        The probability inside each equal-tailed interval.
    pooling : {"individual", "group"}
        Whether each subject has parameters of its own, or all share one G up to a scale.
    priors : Priors, optional
        The priors on the parameters. Default: ``Priors()``.
    time_cov : "ar1", "identity", Covariance or array
        The covariance of the noise across scans. An array is taken as known; see `matnormal.fit`.
    space_cov : "diagonal", "isotropic", "unconstrained", Covariance or array
        The covariance across channels: a variance for each, one for all, or any matrix.
    n_latent : int
        The largest number of unknown time courses of noise, shared by channels, to estimate.
    run_effect : {"fixed", "none"}
        Whether to remove each run's mean.
    temper : bool
        Count only the effective number of channels, since correlated ones repeat each other.
    noise_model : {"auto", "coupled", "constant"}
        "coupled" lets patterns vary from run to run, and "constant" does not. "auto" is "coupled"
        with `temper`.

    Returns
    -------
    DataFrame
        A row per parameter, with ``mean``, ``sd``, ``median`` and the ends of the interval.

    Examples
    --------
    >>> import numpy as np
    >>> import bayespcm as bp
    >>> X = np.random.default_rng(0).normal(size=(200, 3))  # 200 scans by 3 regressors
    >>> model = bp.Fixed("distinct", np.eye(3))
    >>> data = bp.simulate(model, [0.5], design=X, run=np.arange(200) // 50, seed=1)
    >>> bp.matnormal.laplace_intervals(data, model).iloc[:1].round(2)
                                 mean    sd  median  eti95_lower  eti95_upper
    weight[subject_1, distinct]  0.43  0.04    0.43         0.36         0.51
    """
    check_probability("prob", prob)
    model = one_model(model)
    priors = check_priors(priors, [model])
    options = NoiseOptions(time_cov, space_cov, n_latent, run_effect, temper, noise_model)
    sets = reduce_study(data, options, pooling)[1]
    posterior = SeriesPosterior(sets, model, priors)
    warn_of_sets(model, sets, posterior.converged & np.isfinite(posterior.laplace()))
    warn_understated(sets)
    return noted(normal_intervals(posterior, prob), Likelihood.recorded_in(options.recorded(sets)))
