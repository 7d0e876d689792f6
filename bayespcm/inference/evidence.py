"""Model evidence: the probability of the data, averaged over a model's parameters."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from bayespcm.data.study import Data
from bayespcm.inference.importance import MOST_ERROR, MOST_PARETO_K, integrate
from bayespcm.inference.parameterisation import (
    Parameterisation,
    per_model,
)
from bayespcm.inference.posterior import PcmPosterior, Posterior
from bayespcm.inference.results import (
    POOLINGS,
    PerModel,
    Scored,
    Tables,
    labelled_frame,
    scored_fields,
)
from bayespcm.inference.solve import warn_unconverged
from bayespcm.likelihood.noise import NoiseBlock
from bayespcm.models.base import Model, Models, as_models, picked_for, subjects_for
from bayespcm.models.priors import Priors, check_priors
from bayespcm.support.messages import ConvergenceWarning, check_choice, listed, recorded_seed, warn
from bayespcm.support.workers import one_blas_thread, with_progress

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
        The natural log of the evidence; larger is better. BIC and AIC are on this scale, so −½ of
        their usual values.
    error : DataFrame
        The Monte Carlo standard error. It is 0 for methods that draw nothing, and then says
        nothing of how good the approximation is. It is NaN where sampling was out of reach.
    pareto_k : DataFrame
        The tail shape of the importance weights, or NaN. Above 0.7 the error is unreliable.
    annealed : DataFrame
        Whether plain importance sampling failed, and the stronger estimator was used.
    params : dict of DataFrame
        Per model, subject by parameter: posterior means for "importance", the mode for "laplace",
        and otherwise maximum-likelihood estimates.
    max_loglik, converged, n_parameters : DataFrame
        The maximum log-likelihood, whether the fits reached a maximum, and how many parameters they
        had.
    effective_channels : Series
        The number of channels that each subject counted for.
    method, pooling, priors, temper
        The options of the call.
    seed : int or None
        The seed of the random numbers; None if it was a generator, or left to chance.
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


Result = TypeVar("Result", bound=Evidence)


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
    """Estimate each model's evidence: how probable the data are, averaged over its parameters.

    That is ``ln p(Y | model) = ln ∫ p(Y | θ) p(θ) dθ``. The average penalises a model for
    flexibility that it does not need, so models of any size can be compared.

    Parameters
    ----------
    data : Dataset or sequence of Dataset
        One dataset per subject.
    models : model or sequence of models
        The hypotheses about G, such as `Fixed` or `Component` models, or a `Family`.
    method : {"importance", "laplace", "bic", "aic", "ml"}
        "laplace" approximates the posterior by a normal density at its mode. "importance" corrects
        that by sampling, and states its error. "ml" is the maximum log-likelihood. From that "aic"
        subtracts the number of parameters k, and "bic" subtracts ``k ln(n) / 2``, where n is the
        degrees of freedom of all channels together.
    pooling : {"individual", "group"}
        Whether each subject has parameters of its own, or all share one G up to a scale.
    priors : Priors, optional
        The priors on the parameters, for "importance" and "laplace". Default: ``Priors()``.
    temper : bool
        Count only the effective number of channels, since correlated ones repeat each other.
    run_effect : {"fixed", "random", "none"}
        Remove each run's mean pattern, model it with a variance, or assume that there is none.
    noise_model : {"auto", "coupled", "constant", "per_run", "ar1"}
        The structure of the noise. With `temper`, "auto" lets it covary over conditions; see `fit`.
    seed : int or Generator, optional
        The seed of the importance sampling. Every subject and model starts from the same random
        numbers, so a result does not depend on what else is in the call.

    Returns
    -------
    Evidence
        With ``.log_evidence``, subject by model. `compare` turns it into Bayes factors.

    Warns
    -----
    ConvergenceWarning
        If a fit stops short of a maximum, or an estimate has a large or unreliable error.

    References
    ----------
    Friston et al. (2019), https://doi.org/10.1016/j.neuroimage.2019.06.064

    Examples
    --------
    >>> import numpy as np
    >>> import bayespcm as bp
    >>> design = {"condition": np.tile(range(3), 8), "run": np.repeat(range(8), 3)}
    >>> models = [bp.Fixed("null", np.eye(3)), bp.Fixed("pair", [[1, 1, 0], [1, 1, 0], [0, 0, 1]])]
    >>> data = bp.simulate(models[1], [0.3], **design, n_subjects=2, seed=0)
    >>> log_evidence = bp.evidence(data, models).log_evidence
    >>> (log_evidence["pair"] - log_evidence["null"]).round().tolist()  # log Bayes factors
    [27.0, 25.0]
    """
    check_choice("method", method, CRITERIA)
    check_choice("pooling", pooling, POOLINGS)
    chosen = as_models(models)
    priors = priors_for(method, priors, chosen)
    given = picked_for(data, chosen)
    subjects = subjects_for(given, chosen, (run_effect, noise_model, temper))
    noise, pooled = NoiseBlock(subjects, priors), pooling == "group"
    root = seed_of_targets(seed)
    found = per_model(
        chosen, pooled, lambda together: estimate_models(together, noise, pooled, method, root)
    )
    return evidence_result(
        Evidence,
        subjects.study.index,
        dict(zip((model.name for model in chosen), found, strict=True)),
        **scored_fields(given, subjects, chosen),
        method=method,
        pooling=pooling,
        priors=priors,
        seed=recorded_seed(seed),
    )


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


def seed_of_targets(seed: int | np.random.Generator | None) -> int:
    """Return the seed from which the draws of every subject and model start."""
    return int(np.random.default_rng(seed).integers(2**63))


def estimate(
    pose: Callable[[Priors | None], Posterior],
    priors: Priors | None,
    method: str,
    seed: int,
    maximum: bool = True,
) -> Estimate:
    """Score one model, which `pose` fits under the given priors or under none.

    Without `maximum`, priors spare the second fit, and ``max_loglik`` is that at their mode.
    """
    best = pose(None if maximum else priors)
    posterior = pose(priors) if maximum and priors is not None else best
    score = best.loglik - best.n_parameters * penalty(method, best.n_observations)
    (labels, params), (error, shape) = posterior.params(), np.full((2, len(score)), [[0], [np.nan]])
    annealed = np.zeros(len(score), bool)
    if method == "importance" and posterior.n_shared <= _MOST_FOR_SAMPLING:
        for b, target in enumerate(with_progress(posterior.targets(), "Importance sampling")):
            found = integrate(target, np.random.default_rng(seed))
            score[b], error[b], shape[b] = found.log_mass, found.error, found.pareto_k
            annealed[b], params[b] = found.annealed, posterior.mean_params(b, found.resampled())
    elif priors is not None:
        score, error = posterior.laplace(), error + (np.nan if method == "importance" else 0)
    converged = best.converged & posterior.converged & np.isfinite(score)
    by_subject = params.reshape(len(params) * params.shape[1], len(labels)), labels
    return Estimate(
        score, error, shape, annealed, best.loglik, converged, best.n_parameters, by_subject
    )


def estimate_models(
    together: Sequence[Model],
    noise: NoiseBlock,
    pooled: bool,
    method: str,
    seed: int,
    maximum: bool = True,
) -> list[Estimate]:
    """Score the models that are fitted together; see `estimate`."""
    plain = Parameterisation(
        together, noise.without_priors if maximum and noise.priors else noise, pooled
    )
    if noise.priors is not None and plain.n_shared > _MOST_FOR_LAPLACE:
        raise ValueError(
            f"Model {together[0].name!r} has {plain.n_shared} parameters, and {method!r} "
            f"takes at most {_MOST_FOR_LAPLACE}. Choose method='aic', or crossvalidate."
        )
    found = estimate(
        lambda priors: PcmPosterior(
            Parameterisation(together, noise, pooled) if priors and maximum else plain
        ),
        noise.priors,
        method,
        seed,
        maximum,
    )
    warn_unconverged(plain, found.converged)
    (params, labels), count = found.params, len(together)
    own = plain.params_of_variants(labels, params.reshape(count, len(params) // count, len(labels)))
    rows = [column.reshape(count, -1) for column in found[:-1]]
    return list(map(Estimate._make, zip(*rows, own, strict=True)))


def evidence_result(
    kind: type[Result], subjects: pd.Index, found: Mapping[str, Estimate], **fields: Any
) -> Result:
    """Put the models' estimates into tables, and warn of those that are imprecise."""
    pooled = fields["pooling"] == "group"
    table = Tables(pd.Index(["group"], name="subject") if pooled else subjects, list(found))
    columns = zip(Estimate._fields[:-1], zip(*found.values(), strict=True), strict=False)
    params = PerModel(
        partial(labelled_frame, subjects), {k: each.params for k, each in found.items()}
    )
    result = kind(**{name: table(values) for name, values in columns}, params=params, **fields)
    _warn_imprecise(result)
    return result


def _warn_imprecise(result: Evidence) -> None:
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
