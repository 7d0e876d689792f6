"""How much amplitudes vary from trial to trial: ReML estimates and evidence."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from math import log, pi

import numpy as np
import pandas as pd
import xarray as xr

from bayespcm.data.dataset import Dataset
from bayespcm.data.effective_channels import in_series
from bayespcm.data.labels import Labels
from bayespcm.inference.evidence import Evidence, estimate, evidence_result, seed_of_targets
from bayespcm.inference.posterior import KernelTarget, Posterior
from bayespcm.inference.solve import METHODS
from bayespcm.item.spectrum import Components, Spectrum
from bayespcm.item.trials import AnyRuns, Runs
from bayespcm.kernels.objective import evaluate
from bayespcm.models.priors import Priors, check_priors
from bayespcm.support.display import Headlined, Summary, Table
from bayespcm.support.messages import ConvergenceWarning, check_choice, recorded_seed, warn
from bayespcm.support.workers import one_blas_thread

NAMES = ("trial_variance", "scan_variance")
_MODELS = {"constant": False, "variable": True}


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class VarianceFit(Headlined):
    """The variance of trials and of scan noise, pooled over channels and runs.

    Attributes
    ----------
    trial_variance, scan_variance : float
        σ_γ² and σ_t² in the covariance ``σ_γ² I + σ_t² U`` of the trials' estimates.
    loglik : float
        The restricted log-likelihood, with its constants.
    converged : bool
        Whether the fit reached a maximum.
    method : str
        The optimiser.
    """

    trial_variance: float
    scan_variance: float
    loglik: float
    converged: bool
    method: str

    def _summary(self) -> Summary:
        variances = {"trial": self.trial_variance, "scan": self.scan_variance}
        return [
            f"VarianceFit: trial variance {self.trial_variance:.4g}, scan variance "
            f"{self.scan_variance:.4g}{'' if self.converged else '; NOT CONVERGED'}",
            Table(pd.DataFrame({"variance": variances}), ".4g"),
        ]


@one_blas_thread()
def fit_variances(runs: AnyRuns, *, method: str = "auto") -> VarianceFit:
    """Split the noise of trial estimates into variation between trials and noise of the scans.

    The estimates have the covariance ``σ_γ² I + σ_t² U``: σ_γ² is the variance of the true response
    from trial to trial, and σ_t² that of the scan noise. The conditions' means and each run's mean
    are removed by restricted maximum likelihood.

    Parameters
    ----------
    runs : Trials or sequence of Trials
        One subject's trial estimates, a `Trials` per run.
    method : {"auto", "newton", "cg"}
        The optimiser: Newton-Raphson or conjugate gradient.

    Returns
    -------
    VarianceFit
        With ``.trial_variance`` and ``.scan_variance``.

    References
    ----------
    Soch et al. (2020), https://doi.org/10.1016/j.neuroimage.2019.116449

    Examples
    --------
    >>> import numpy as np
    >>> import pandas as pd
    >>> import bayespcm as bp
    >>> rng, events = np.random.default_rng(0), pd.DataFrame({"trial_type": ["face", "house"] * 8})
    >>> U = 0.8 ** np.abs(np.subtract.outer(range(16), range(16)))  # how scan noise links trials
    >>> scan_noise = rng.multivariate_normal(np.zeros(16), U, size=100, method="cholesky").T
    >>> trials = bp.item.Trials(rng.normal(scan_noise, 0.5), U, events)  # a trial variance of 0.25
    >>> round(bp.item.fit_variances(trials).trial_variance, 2)
    0.28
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
    """Weigh the evidence that responses vary from trial to trial, beyond the noise of the scans.

    Parameters
    ----------
    runs : Trials or sequence of Trials
        One subject's trial estimates, a `Trials` per run.
    priors : Priors, optional
        ``signal`` is the prior on the trial variance and ``noise`` that on the scan variance, both
        as proportions of the variance that the conditions leave unexplained.
    temper : bool
        Count only the effective number of channels, since correlated ones repeat each other.
    seed : int or Generator, optional
        Makes the random numbers repeatable.

    Returns
    -------
    Evidence
        Of the models "variable" and "constant", by importance sampling.

    Examples
    --------
    >>> import numpy as np
    >>> import pandas as pd
    >>> import bayespcm as bp
    >>> rng, events = np.random.default_rng(0), pd.DataFrame({"trial_type": ["face", "house"] * 8})
    >>> U = 0.8 ** np.abs(np.subtract.outer(range(16), range(16)))  # how scan noise links trials
    >>> scan_noise = rng.multivariate_normal(np.zeros(16), U, size=100, method="cholesky").T
    >>> trials = bp.item.Trials(rng.normal(scan_noise, 0.5), U, events)  # a trial variance of 0.25
    >>> comparison = bp.compare(bp.item.variance_evidence(trials), null="constant")
    """
    priors, components = check_priors(priors, ()), components_of(runs, temper)
    pose = {name: partial(VariancePosterior, components, kind) for name, kind in _MODELS.items()}
    root, index = seed_of_targets(seed), pd.Index(["subject_1"], name="subject")
    found = {name: estimate(each, priors, "importance", root) for name, each in pose.items()}
    _warn_unconverged(all(each.converged.all() for each in found.values()))
    return evidence_result(
        Evidence,
        index,
        found,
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


def components_of(runs: AnyRuns, temper: bool) -> Components:
    """Reduce the runs, refusing those that cannot tell the two variances apart."""
    joined = Runs(runs, unbiased_for="the variance components")
    design = {"design": joined.T.to_numpy(), "noise_cov": joined.U}
    data = Dataset(joined.patterns, run=joined.codes, **design)
    spectrum = Spectrum.of(joined.U, data.design, joined.codes)
    if not spectrum.separates:
        raise ValueError(
            "Trial variability cannot be told from scan noise: U is a multiple of the identity, or "
            "conditions do not repeat. It takes a design in which responses overlap."
        )
    if np.square(spectrum.rows @ data.Y).sum() <= 1e-20 * np.square(data.Y).sum() / joined.U.max():
        raise ValueError("T explains the estimates exactly. Add noise to a simulation.")
    power = in_series(data.Y, joined.codes, **design) / data.Y.shape[1] if temper else 1.0
    return Components(spectrum, data.Y, power)


class VariancePosterior(Posterior):
    """The variance components, with or without σ_γ²."""

    def __init__(self, components: Components, variable: bool, priors: Priors | None) -> None:
        self._components, self._priors = components, priors
        self._problem, self._ends, best = components.climb(variable, priors)
        self.mode, stats = self._ends.x[best], components.statistics
        self.loglik = self._ends.loglik[[best]].sum(axis=1) + stats.constant.sum()
        self.converged, self.n_parameters = self._ends.converged[[best]], np.array([1 + variable])
        self.n_observations = stats.P.sum(keepdims=True)

    def targets(self) -> list[KernelTarget]:
        constant = (np.log(self._problem.prior_precision[0]) - log(2 * pi)).sum() / 2
        constant += self._components.statistics.constant.sum()
        rivals = list(zip(self._ends.objective, self._ends.x, strict=True))
        return [KernelTarget(evaluate, self._problem, 0, self.mode, constant, rivals)]

    def params(self) -> tuple[Labels, np.ndarray]:
        return NAMES, self._components.variances(self.mode, self._priors)[None, None]

    def mean_params(self, b: int, y: np.ndarray) -> np.ndarray:
        return self.variables([y]).mean().to_dataarray().to_numpy()[None]

    def variables(self, draws: Sequence[np.ndarray]) -> xr.Dataset:
        values = self._components.variances(self.mode + draws[0], self._priors)
        return xr.Dataset({name: ("draw", own) for name, own in zip(NAMES, values.T, strict=True)})


def _warn_unconverged(converged: bool) -> None:
    if not converged:
        warn(
            "The variance components did not converge. Try the other optimiser ('newton' or 'cg').",
            ConvergenceWarning,
        )
