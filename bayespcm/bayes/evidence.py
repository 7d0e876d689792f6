"""Model evidence: the probability of the data, averaged over a model's parameters."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayespcm.bayes.importance import MOST_ERROR, MOST_PARETO_K, Weighted, integrate
from bayespcm.bayes.target import Target, laplace
from bayespcm.data.study import Data
from bayespcm.fitting.estimates import Estimates, params_of_variants
from bayespcm.fitting.forms.base import Setting
from bayespcm.fitting.jobs import Job, per_model
from bayespcm.fitting.layout import Layout
from bayespcm.fitting.results import POOLINGS, PerModel, Scored, Tables, labelled_frame
from bayespcm.fitting.solve import n_parameters, solve, warn_unconverged
from bayespcm.fitting.subjects import Subjects
from bayespcm.messages import ConvergenceWarning, check_choice, listed, recorded_seed, warn
from bayespcm.models.base import Model, Models, as_models
from bayespcm.models.priors import Priors, check_priors
from bayespcm.progress import with_progress
from bayespcm.threads import one_blas_thread

CRITERIA = {
    "importance": "log evidence by importance sampling",
    "laplace": "log evidence by the Laplace approximation",
    "bic": "log evidence by BIC",
    "aic": "log evidence by AIC",
    "ml": "maximum log-likelihood",
}
# Parameters of G. A Hessian of the first size takes 290 MB, which a free model of 110 conditions
# needs. The second is that of 35 conditions.
_MOST_FOR_LAPLACE, _MOST_FOR_SAMPLING = 6000, 650


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Evidence(Scored):
    """Model evidence. Tables are subject by model, with the single row "group" when pooled.

    Attributes
    ----------
    log_evidence : DataFrame
        In nats; larger is better. BIC and AIC are on this scale, so −½ of their usual values.
    error : DataFrame
        The Monte Carlo standard error. It is 0 for methods that draw nothing, and then says
        nothing of how good the approximation is. It is NaN where sampling was out of reach.
    pareto_k : DataFrame
        The tail shape of the importance weights, or NaN. Above 0.7 the error is unreliable.
    annealed : DataFrame
        Whether plain importance sampling failed, and the stronger estimator was used.
    params : dict of DataFrame
        As in `Fit`: posterior means for "importance", the mode for "laplace", and otherwise
        maximum-likelihood estimates.
    max_loglik, converged, n_parameters : DataFrame
    effective_channels : Series
        The number of channels that each subject counted for.
    method, pooling : str
    priors : Priors or None
    temper : bool
    seed : int or None
        None if it was a generator, or left to chance.
    """

    log_evidence: pd.DataFrame
    error: pd.DataFrame
    pareto_k: pd.DataFrame
    annealed: pd.DataFrame
    params: Mapping[str, pd.DataFrame]
    n_parameters: pd.DataFrame
    method: str
    pooling: str
    priors: Priors | None
    seed: int | None = None

    @property
    def scores(self) -> pd.DataFrame:
        """The same table as `log_evidence`."""
        return self.log_evidence

    @property
    def criterion(self) -> str:
        """What the scores are, in words."""
        return f"{'tempered ' if self.temper else ''}{CRITERIA[self.method]}"

    def _penalised(self) -> pd.DataFrame | None:
        return self.max_loglik - self.n_parameters if self.method == "ml" else None


@one_blas_thread()
def evidence(
    data: Data,
    models: Models,
    *,
    method: str = "importance",
    pooling: str = "individual",
    priors: Priors | None = None,
    temper: bool = True,
    run_effect: str = "fixed",
    noise_model: str = "auto",
    seed: int | np.random.Generator | None = 0,
) -> Evidence:
    """Estimate ``ln p(Y | model) = ln ∫ p(Y | θ) p(θ) dθ`` for each model.

    Parameters
    ----------
    data : Dataset or sequence of Dataset
    models : model or sequence of models
    method : {"importance", "laplace", "bic", "aic", "ml"}
        "laplace" fits a normal density at the posterior mode, with the observed Hessian.
        "importance" corrects that by sampling, and states its error. The others take the maximum
        log-likelihood less ``k ln(n) / 2``, less k, or as it is; k counts the parameters, and n
        the error contrasts of all channels.
    pooling, priors, temper, run_effect, noise_model
        As in `sample`, without hierarchical pooling. Only the first two methods use priors.
    seed : int or Generator, optional
        For importance sampling. Every subject and model starts from the same random numbers, so
        a result does not depend on what else is in the call.

    Returns
    -------
    Evidence

    Warns
    -----
    ConvergenceWarning
        If a fit stops short of a maximum, or an estimate has a large or unreliable error.
    """
    check_choice("method", method, CRITERIA)
    check_choice("pooling", pooling, POOLINGS)
    chosen = as_models(models)
    priors = priors_for(method, priors, chosen)
    subjects = Subjects.of(data, run_effect, noise_model, temper)
    setting = Setting(subjects, pooling == "group", priors)
    root = int(np.random.default_rng(seed).integers(2**63))
    found = per_model(chosen, setting.pooled, lambda job: estimate(job, setting, method, root))
    index = pd.Index(["group"], name="subject") if setting.pooled else subjects.study.index
    table = Tables(index, chosen)
    params = {model.name: each.params for model, each in zip(chosen, found, strict=True)}
    result = Evidence(
        **{
            field: table([getattr(each, field) for each in found])
            for field in Estimate._fields[:-1]
        },
        params=PerModel(partial(labelled_frame, subjects.study.index), params),
        effective_channels=subjects.channels,
        free_models=table.free_models,
        run_effect=run_effect,
        noise_model=subjects.noise_model,
        condition_noise=subjects.condition_noise,
        method=method,
        pooling=pooling,
        priors=priors,
        temper=temper,
        seed=recorded_seed(seed),
    )
    warn_imprecise(result)
    return result


class Estimate(NamedTuple):
    """One model's share of an `Evidence`."""

    log_evidence: np.ndarray
    error: np.ndarray
    pareto_k: np.ndarray
    annealed: np.ndarray
    max_loglik: np.ndarray
    converged: np.ndarray
    n_parameters: np.ndarray
    params: tuple

    @property
    def is_precise(self) -> np.ndarray:
        """Whether the error is small and can be trusted."""
        return (self.error <= MOST_ERROR) & ~(self.pareto_k > MOST_PARETO_K)


def priors_for(method: str, priors: Priors | None, models: Sequence[Model]) -> Priors | None:
    """Return the checked priors of a method that integrates, and refuse them for any other."""
    if method in ("importance", "laplace"):
        return check_priors(priors, models)
    if priors is not None:
        raise ValueError(f"{method!r} uses no priors. Leave them out, or choose 'importance'.")
    return None


def penalty(method: str, observations: np.ndarray) -> np.ndarray | int:
    """Return what each parameter costs under an information criterion, in nats."""
    return np.log(observations) / 2 if method == "bic" else int(method == "aic")


def estimate(job: Job, setting: Setting, method: str, seed: int) -> list[Estimate]:
    """Score the models of one job."""
    layout = job.layout(setting._replace(priors=None))
    if setting.priors is not None and layout.n_shared > _MOST_FOR_LAPLACE:
        raise ValueError(
            f"Model {job.models[0].name!r} has {layout.n_shared} parameters, and {method!r} "
            f"takes at most {_MOST_FOR_LAPLACE}. Choose method='aic', or crossvalidate."
        )
    best = mode = solve(layout, "auto")
    max_loglik, count, problem = best.loglik.sum(axis=1), n_parameters(layout, best), best.problem
    observations = (problem.P * problem.n)[problem.members].sum(axis=1)
    score = max_loglik - count * penalty(method, observations)
    if setting.priors is not None:
        layout = job.layout(setting)
        mode = solve(layout, "auto")
        score = laplace(layout, mode)
    labels, params = layout.form.params(Estimates(layout, mode.values).signal)
    error, shape, annealed = (
        np.zeros(len(score)),
        np.full(len(score), np.nan),
        np.zeros(len(score), bool),
    )
    if method == "importance" and layout.n_shared > _MOST_FOR_SAMPLING:
        error += np.nan
    elif method == "importance":
        targets = list(Target.each(layout, mode))
        for b, target in enumerate(with_progress(targets, "Importance sampling")):
            found = integrate(target, np.random.default_rng(seed))
            score[b], error[b], shape[b] = found.log_mass, found.error, found.pareto_k
            annealed[b], members = found.annealed, problem.members[b]
            params[b // len(layout.members), members] = _mean_params(layout, target, found)
    converged = best.converged & mode.converged & np.isfinite(score)
    warn_unconverged(layout, job.models, converged)
    columns = score, error, shape, annealed, max_loglik, converged, count
    rows = [column.reshape(len(job.models), -1) for column in columns]
    return list(
        map(Estimate._make, zip(*rows, params_of_variants(layout, labels, params), strict=True))
    )


def _mean_params(layout: Layout, target: Target, found: Weighted) -> np.ndarray:
    """Return the posterior means of the parameters, with a row per member."""
    values = layout.from_x(target.x(found.resampled()))[..., layout.signal]
    return layout.form.mean_params(values, target.problem.members[target.b])


def warn_imprecise(result: Evidence) -> None:
    """Warn of estimates whose error is large, unreliable or unknown."""
    if len(beyond := result.error.columns[result.error.isna().any()]):
        warn(
            f"Model {listed(beyond)} has too many parameters for importance sampling. Its score is "
            "the Laplace approximation, which may then be off by many nats. For a lower noise "
            "ceiling that you can rely on, crossvalidate.",
            ConvergenceWarning,
        )
    poor = (result.error > MOST_ERROR) | (result.pareto_k > MOST_PARETO_K)
    for model in poor.columns[poor.any()]:
        warn(
            f"Model {model!r}: the evidence is imprecise for subject "
            f"{listed(poor.index[poor[model]])}, with errors up to {result.error[model].max():.2f} "
            f"and Pareto k up to {result.pareto_k[model].max():.2f}; above {MOST_PARETO_K} the "
            "true error is larger still. Compare several seeds, or crossvalidate.",
            ConvergenceWarning,
        )
