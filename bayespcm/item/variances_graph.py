"""The variance components as a PyMC graph around the likelihood Op, and their posterior."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

from bayespcm.graph.draws import InferenceData, warn_unmixed
from bayespcm.graph.likelihood import LogLikelihood
from bayespcm.graph.nuts import Chains, Nuts, labelled_posterior
from bayespcm.item.spectrum import Components
from bayespcm.item.trials import AnyRuns
from bayespcm.item.variances import NAMES, VariancePosterior, components_of
from bayespcm.models.priors import Priors, check_priors
from bayespcm.support.workers import one_blas_thread


def variance_model(runs: AnyRuns, *, priors: Priors | None = None, temper: bool = True) -> pm.Model:
    """Return the PyMC model that `sample_variances` draws from, to inspect or extend.

    Parameters
    ----------
    runs : Trials or sequence of Trials
        One subject's trial estimates, a `Trials` per run.
    priors : Priors, optional
        ``signal`` is the prior on the trial variance and ``noise`` that on the scan variance.
    temper : bool
        Count only the effective number of channels, since correlated ones repeat each other.

    Examples
    --------
    >>> import numpy as np
    >>> import pandas as pd
    >>> import bayespcm as bp
    >>> rng, events = np.random.default_rng(0), pd.DataFrame({"trial_type": ["face", "house"] * 8})
    >>> U = 0.8 ** np.abs(np.subtract.outer(range(16), range(16)))  # how scan noise links trials
    >>> scan_noise = rng.multivariate_normal(np.zeros(16), U, size=100, method="cholesky").T
    >>> trials = bp.item.Trials(rng.normal(scan_noise, 0.5), U, events)  # a trial variance of 0.25
    >>> model = bp.item.variance_model(trials)
    """
    return _graph(components_of(runs, temper), check_priors(priors, ()))


@one_blas_thread()
def sample_variances(
    runs: AnyRuns,
    *,
    priors: Priors | None = None,
    temper: bool = True,
    draws: int = 2000,
    tune: int = 1000,
    chains: int = 4,
    target_accept: float = 0.9,
    seed: int | np.random.Generator | None = None,
) -> InferenceData:
    """Draw from the posterior of ``trial_variance`` and ``scan_variance``; see `fit_variances`.

    Parameters
    ----------
    runs : Trials or sequence of Trials
        One subject's trial estimates, a `Trials` per run.
    priors : Priors, optional
        ``signal`` is the prior on the trial variance and ``noise`` that on the scan variance.
    temper : bool
        Count only the effective number of channels, since correlated ones repeat each other.
    draws : int
        The number of draws that each chain keeps.
    tune : int
        The number of warm-up draws before those.
    chains : int
        The number of independent chains.
    target_accept : float
        The sampler's acceptance rate. Raise it towards 1 if there are divergences.
    seed : int or Generator, optional
        Makes the random numbers repeatable.

    Returns
    -------
    InferenceData (ArviZ 0) or DataTree (ArviZ 1)
        For `bayespcm.summarize`.

    Examples
    --------
    >>> import numpy as np
    >>> import pandas as pd
    >>> import bayespcm as bp
    >>> rng, events = np.random.default_rng(0), pd.DataFrame({"trial_type": ["face", "house"] * 8})
    >>> U = 0.8 ** np.abs(np.subtract.outer(range(16), range(16)))  # how scan noise links trials
    >>> scan_noise = rng.multivariate_normal(np.zeros(16), U, size=100, method="cholesky").T
    >>> trials = bp.item.Trials(rng.normal(scan_noise, 0.5), U, events)  # a trial variance of 0.25
    >>> table = bp.summarize(bp.item.sample_variances(trials, draws=1000, seed=0))
    """
    nuts = Nuts(draws, tune, chains, target_accept, seed)
    priors, components = check_priors(priors, ()), components_of(runs, temper)
    mode, graph = VariancePosterior(components, True, priors).mode, _graph(components, priors)
    groups = Chains(nuts, graph, lambda rng: {"raw_variances": mode + rng.normal(0, 0.3, 2)}).groups
    groups["constant_data"] = xr.Dataset({"effective_channels": components.statistics.P[0]})
    posterior = labelled_posterior(groups, {"priors": str(priors), "temper": int(temper)}, seed)
    warn_unmixed(posterior, "trial variances")
    return posterior


def _graph(components: Components, priors: Priors) -> pm.Model:
    stats, count = components.statistics, len(components.statistics.n)
    with pm.Model(check_bounds=False) as graph:
        mean, sigma = [priors.signal.mu, priors.noise.mu], [priors.signal.sigma, priors.noise.sigma]
        raw = pm.Normal("raw_variances", mean, sigma, shape=2)
        for k, name in enumerate(NAMES):
            pm.Deterministic(name, pt.exp(raw[k]) * components.units[k])
        ones = np.ones((count, 1, 1))
        G, noise = ones * pt.exp(raw[0]), ones[:, 0] * pt.exp(raw[1])
        given = np.empty((count, 0, 1, 1)), *stats
        pm.Potential("loglik", LogLikelihood()(G, noise, *given)[0].sum())
    return graph
