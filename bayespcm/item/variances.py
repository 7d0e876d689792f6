"""How much amplitudes vary from trial to trial: ReML estimates and evidence."""

from dataclasses import dataclass
from math import log, pi

import numpy as np
import pandas as pd
from scipy.special import softmax

from bayespcm.bayes.evidence import Evidence, warn_imprecise
from bayespcm.bayes.importance import integrate
from bayespcm.bayes.target import Target
from bayespcm.data.dataset import Dataset
from bayespcm.data.effective_channels import effective_channels
from bayespcm.data.study import Study
from bayespcm.fitting.solve import METHODS, Solution
from bayespcm.fitting.solvers.objective import evaluate
from bayespcm.item.spectrum import Components, Spectrum
from bayespcm.item.trials import AnyRuns, Runs
from bayespcm.messages import ConvergenceWarning, check_choice, recorded_seed, warn
from bayespcm.models.priors import Priors, check_priors
from bayespcm.threads import one_blas_thread

NAMES = ("trial_variance", "scan_variance")
_MODELS = {"constant": False, "variable": True}


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class VarianceFit:
    """The ReML estimate of ``σ_γ² I + σ_t² U``, pooled over channels and runs.

    Attributes
    ----------
    trial_variance, scan_variance : float
        σ_γ² and σ_t².
    loglik : float
        The log density of the error contrasts, with its constants.
    converged : bool
    method : str
    """

    trial_variance: float
    scan_variance: float
    loglik: float
    converged: bool
    method: str

    def __repr__(self) -> str:
        return (
            f"<VarianceFit: trial variance {self.trial_variance:.4g}, scan variance "
            f"{self.scan_variance:.4g}{'' if self.converged else '; NOT CONVERGED'}>"
        )


@one_blas_thread()
def fit_variances(runs: AnyRuns, *, method: str = "auto") -> VarianceFit:
    """Split the noise of trial estimates into trial variability σ_γ² I and scan noise σ_t² U.

    T, shared by the runs, and each run's mean are removed by restricted maximum likelihood.

    Parameters
    ----------
    runs : Trials or sequence of Trials
    method : {"auto", "newton", "cg"}

    Returns
    -------
    VarianceFit
    """
    check_choice("method", method, METHODS)
    components = components_of(runs, temper=False)
    _, ends, best = components.climb(True, None, method)
    trial, scan = components.variances(ends.x[best], None).tolist()
    _warn_unconverged(ends.converged[best])
    return VarianceFit(
        trial_variance=trial if trial > 1e-12 * components.units[0] else 0.0,
        scan_variance=scan,
        loglik=float(ends.objective[best] + components.statistics.constant.sum()),
        converged=bool(ends.converged[best]),
        method=method,
    )


@one_blas_thread()
def variance_evidence(
    runs: AnyRuns,
    *,
    priors: Priors | None = None,
    temper: bool = True,
    seed: int | np.random.Generator | None = 0,
) -> Evidence:
    """Weigh "variable" amplitudes against "constant" ones, by importance sampling.

    ``bayespcm.compare(result, null="constant")`` gives the log Bayes factor.

    Parameters
    ----------
    runs : Trials or sequence of Trials
    priors : Priors, optional
        ``signal`` is the prior on the trial variance and ``noise`` that on the scan variance, both
        as shares of the variance that T leaves.
    temper, seed
        As in `bayespcm.evidence`.

    Returns
    -------
    Evidence
    """
    priors, components = check_priors(priors, ()), components_of(runs, temper)
    rng = np.random.default_rng(seed)
    found = {name: _integrate(components, kind, priors, rng) for name, kind in _MODELS.items()}
    index, models = pd.Index(["subject_1"], name="subject"), pd.Index(list(found), name="model")
    params = {name: each.pop("params") for name, each in found.items()}
    result = Evidence(
        **{
            field: pd.DataFrame(
                {name: [each[field]] for name, each in found.items()}, index, models
            )
            for field in found["constant"]
        },
        params={name: pd.DataFrame([mean], index, list(NAMES)) for name, mean in params.items()},
        effective_channels=pd.Series(components.statistics.P[:1], index, name="effective_channels"),
        free_models=(),
        run_effect="fixed",
        noise_model="constant",
        method="importance",
        pooling="individual",
        priors=priors,
        temper=temper,
        seed=recorded_seed(seed),
    )
    _warn_unconverged(result.converged.all(axis=None))
    warn_imprecise(result)
    return result


def components_of(runs: AnyRuns, temper: bool) -> Components:
    """Reduce the runs, refusing those that cannot tell the two variances apart."""
    joined = Runs(runs, unbiased_for="the variance components")
    # The effective number of channels needs two sets of rows; a single run is cut in half.
    halves = np.arange(len(joined.codes)) < len(joined.codes) // 2
    parts = joined.codes if len(joined.each) > 1 else halves
    data = Dataset(joined.patterns, design=joined.T.to_numpy(), run=parts, noise_cov=joined.U)
    spectrum = Spectrum.of(joined.U, data.design, joined.codes)
    if not spectrum.separates:
        raise ValueError(
            "Trial variability cannot be told from scan noise: U is a multiple of the identity, or "
            "conditions do not repeat. It takes a design in which responses overlap."
        )
    if np.square(spectrum.rows @ data.Y).sum() <= 1e-20 * np.square(data.Y).sum() / joined.U.max():
        raise ValueError("T explains the estimates exactly. Add noise to a simulation.")
    power = effective_channels(Study.of(data))[0] / data.Y.shape[1] if temper else 1.0
    return Components(spectrum, data.Y, power)


def _integrate(
    components: Components, variable: bool, priors: Priors, rng: np.random.Generator
) -> dict:
    constant = components.statistics.constant.sum()
    _, plain, top = components.climb(variable, None)
    problem, ends, best = components.climb(variable, priors)
    rivals = [
        (np.full(len(ends.x), v), np.tile(x, (len(ends.x), 1)))
        for x, v in zip(*ends[:2], strict=True)
    ]
    solution = Solution(problem, ends.x, *ends[1:], rivals)
    normaliser = (np.log(problem.prior_precision[0]) - log(2 * pi)).sum() / 2
    target = Target(evaluate, solution, best, ends.x[best], constant + normaliser)
    found = integrate(target, rng)
    return {
        "log_evidence": found.log_mass,
        "error": found.error,
        "pareto_k": found.pareto_k,
        "annealed": found.annealed,
        "max_loglik": plain.objective[top] + constant,
        "converged": bool(ends.converged[best] & plain.converged[top]),
        "n_parameters": 1 + variable,
        "params": _mean(
            components.variances(np.minimum(target.x(found.y), 300), priors), found.log_weights
        ),
    }


def _mean(draws: np.ndarray, log_weights: np.ndarray) -> np.ndarray:
    return softmax(log_weights) @ draws


def _warn_unconverged(converged: bool) -> None:
    if not converged:
        warn(
            "The variance components did not converge. Try the other optimiser ('newton' or 'cg').",
            ConvergenceWarning,
        )
