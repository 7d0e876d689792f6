"""Model evidence: the probability of the data, averaged over a model's parameters."""

from dataclasses import dataclass
from math import log, pi

import numpy as np
import pandas as pd

from bayespcm.data.study import Data
from bayespcm.fitting.forms.base import Setting
from bayespcm.fitting.jobs import Job, per_model
from bayespcm.fitting.layout import Layout
from bayespcm.fitting.linearised import objective_of
from bayespcm.fitting.results import POOLINGS, Scored, Tables
from bayespcm.fitting.solve import Solution, n_parameters, solve, warn_unconverged
from bayespcm.fitting.solvers.arrowhead import solve_arrowhead
from bayespcm.fitting.solvers.objective import OBSERVED
from bayespcm.fitting.subjects import Subjects
from bayespcm.likelihood.compiling import one_blas_thread
from bayespcm.messages import check_choice
from bayespcm.models.base import Models, as_models
from bayespcm.models.priors import Priors, check_priors

_METHODS = {
    "laplace": "log evidence by the Laplace approximation",
    "bic": "log evidence by BIC",
    "aic": "log evidence by AIC",
    "ml": "maximum log-likelihood",
}
# A Hessian of this size takes 290 MB, and a free model of 110 conditions needs it.
_MOST_FOR_LAPLACE = 6000


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Evidence(Scored):
    """Model evidence. Tables are subject by model, with the single row "group" when pooled.

    Attributes
    ----------
    log_evidence : DataFrame
        In nats; larger is better. BIC and AIC are on this scale, so −½ of their usual values.
    error : DataFrame
        The Monte Carlo standard error. It is 0 for methods that draw nothing, and then says
        nothing of how good the approximation is.
    max_loglik, converged, n_parameters : DataFrame
    effective_channels : Series
        The number of channels that each subject counted for.
    method, pooling : str
    priors : Priors or None
    temper : bool
    """

    log_evidence: pd.DataFrame
    error: pd.DataFrame
    n_parameters: pd.DataFrame
    method: str
    pooling: str
    priors: Priors | None

    @property
    def scores(self) -> pd.DataFrame:
        """The same table as `log_evidence`."""
        return self.log_evidence

    @property
    def criterion(self) -> str:
        """What the scores are, in words."""
        return f"{'tempered ' if self.temper else ''}{_METHODS[self.method]}"

    def _penalised(self) -> pd.DataFrame | None:
        return self.max_loglik - self.n_parameters if self.method == "ml" else None


@one_blas_thread()
def evidence(
    data: Data,
    models: Models,
    *,
    method: str = "laplace",
    pooling: str = "individual",
    priors: Priors | None = None,
    temper: bool = True,
    run_effect: str = "fixed",
    noise_model: str = "constant",
    seed: int | np.random.Generator | None = None,
) -> Evidence:
    """Estimate ``ln p(Y | model) = ln ∫ p(Y | θ) p(θ) dθ`` for each model.

    Parameters
    ----------
    data : Dataset or sequence of Dataset
    models : model or sequence of models
    method : {"laplace", "bic", "aic", "ml"}
        "laplace" fits a normal density at the posterior mode, with the observed Hessian. The
        others take the maximum log-likelihood less ``k ln(n) / 2``, less k, or as it is; k counts
        the parameters, and n the error contrasts of all channels.
    pooling, priors, temper, run_effect, noise_model
        As in `sample`. Only "laplace" uses priors.
    seed : int or Generator, optional
        For methods that draw random numbers; the others ignore it.

    Returns
    -------
    Evidence
    """
    check_choice("method", method, _METHODS)
    check_choice("pooling", pooling, POOLINGS)
    chosen = as_models(models)
    if method == "laplace":
        priors = check_priors(priors, chosen)
    elif priors is not None:
        raise ValueError(f"method={method!r} uses no priors. Leave them out, or choose 'laplace'.")
    subjects = Subjects.of(data, run_effect, noise_model, temper)
    setting = Setting(subjects, pooling == "group", priors)
    found = per_model(chosen, lambda job: _estimate(job, setting, method))
    index = pd.Index(["group"], name="subject") if setting.pooled else subjects.study.index
    table = Tables(index, chosen)
    log_evidence, error, max_loglik, converged, counts = map(table, zip(*found, strict=True))
    return Evidence(
        log_evidence=log_evidence,
        error=error,
        max_loglik=max_loglik,
        converged=converged,
        effective_channels=subjects.channels,
        free_models=table.free_models,
        n_parameters=counts,
        run_effect=run_effect,
        noise_model=noise_model,
        method=method,
        pooling=pooling,
        priors=priors,
        temper=temper,
    )


def _estimate(job: Job, setting: Setting, method: str) -> list[tuple[np.ndarray, ...]]:
    """Return per model: score, error, maximum log-likelihood, convergence, and parameter count."""
    layout = job.layout(setting._replace(priors=None))
    if method == "laplace" and layout.n_shared > _MOST_FOR_LAPLACE:
        raise ValueError(
            f"Model {job.models[0].name!r} has {layout.n_shared} parameters, and the Laplace "
            f"approximation takes at most {_MOST_FOR_LAPLACE}. "
            "Choose method='aic', or crossvalidate."
        )
    best = solve(layout, "auto")
    score = max_loglik = best.loglik.sum(axis=1)
    converged, problem, count = best.converged, best.problem, n_parameters(layout, best)
    if method == "laplace":
        layout = job.layout(setting)
        mode = solve(layout, "auto")
        score = _laplace(layout, mode)
        converged = converged & mode.converged & np.isfinite(score)
    elif method == "aic":
        score = max_loglik - count
    elif method == "bic":
        observations = (problem.P * problem.n)[problem.members].sum(axis=1)
        score = max_loglik - count * np.log(observations) / 2
    warn_unconverged(layout, job.models, converged)
    columns = score, np.zeros(len(score)), max_loglik, converged, count
    return list(zip(*[column.reshape(len(job.models), -1) for column in columns], strict=True))


def _laplace(layout: Layout, mode: Solution) -> np.ndarray:
    """Integrate a normal density fitted at each mode; NaN where the Hessian is indefinite."""
    problem, log_dets = mode.problem, []
    for b, x in enumerate(layout.to_x(mode.values)):
        at = objective_of(layout)(problem, b, x, OBSERVED)
        log_dets.append(solve_arrowhead(at, np.zeros(len(x)), problem.balanced)[1])
    constants = layout.setting.subjects.statistics.constant[problem.members].sum(axis=1)
    peak = mode.objective + constants + layout.log_prior_constant(problem)
    return peak + (problem.n_free * log(2 * pi) - np.array(log_dets)) / 2
