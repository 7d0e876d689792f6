"""Posterior draws for time series, by NUTS on the NumPy density. Nothing has to compile."""

from typing import Any

import numpy as np
import xarray as xr

from bayespcm.data.study import Data
from bayespcm.graph.draws import InferenceData, from_groups, warn_unmixed
from bayespcm.graph.nuts import Nuts, labelled_posterior
from bayespcm.graph.run_patterns import packed
from bayespcm.matnormal.series.recordings import (
    NoiseOptions,
    channel_counts,
    latent_counts,
    reduce_study,
    warn_understated,
)
from bayespcm.matnormal.series.target import SeriesPosterior
from bayespcm.models.base import Model, one_model
from bayespcm.models.priors import Priors, check_priors
from bayespcm.support.workers import one_blas_thread

_RAW = ("chain", "draw", "raw_parameter")


@one_blas_thread()
def sample(
    data: Data,
    model: Model,
    *,
    pooling: str = "individual",
    priors: Priors | None = None,
    time_cov: Any = "ar1",
    space_cov: Any = "diagonal",
    n_latent: int = 0,
    run_effect: str = "fixed",
    temper: bool = True,
    noise_model: str = "auto",
    draws: int = 2000,
    tune: int = 1000,
    chains: int = 4,
    target_accept: float = 0.9,
    seed: int | np.random.Generator | None = None,
) -> InferenceData:
    """Draw from the posterior of one model, given raw time series, with NUTS.

    Parameters
    ----------
    data : Dataset or sequence of Dataset
        One per subject, with scans in rows and the convolved regressors as `design`.
    model : model
        The hypothesis about G, such as a `Component` model.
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
        For `bayespcm.summarize` and `bayespcm.predictive_check`.
        The posterior holds ``G``, ``noise`` and, where they apply,
        ``theta``, ``weight``, ``r``, ``scale`` and ``rho``. Its attributes record the options, and
        ``converged`` is 0 if there was a warning about the chains or the noise model.

    Warns
    -----
    ConvergenceWarning
        On divergences, a high R-hat or few effective draws.
    UserWarning
        If the latent series take so much of the signal that the intervals of G lie too low.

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
    >>> posterior = bp.matnormal.sample(data, model, draws=500, tune=200, chains=2, seed=0)
    """
    nuts = Nuts(draws, tune, chains, target_accept, seed)
    model = one_model(model)
    priors = check_priors(priors, [model])
    options = NoiseOptions(time_cov, space_cov, n_latent, run_effect, temper, noise_model)
    study, sets = reduce_study(data, options, pooling)
    warn_understated(sets)
    posterior = SeriesPosterior(sets, model, priors)
    points, stats = nuts.run_targets(posterior.targets())
    by_chain = [posterior.variables(list(own), with_G=True) for own in zip(*points, strict=True)]
    found = xr.concat(by_chain, "chain").assign(raw_parameters=(_RAW, np.dstack(points)))
    numbers = {"chain": np.arange(chains), "draw": np.arange(draws)}
    found = found.assign_coords(study.template.coords).assign_coords(numbers)
    groups = {"posterior": found, "sample_stats": stats}
    converged = warn_unmixed(from_groups(groups), model.name)
    converged &= all(each.noise.converged for one in sets for each in one.each)
    settings = options.recorded(sets) | {"temper": int(temper), "converged": int(converged)}
    settings |= {"model": model.name, "pooling": pooling, "priors": str(priors)}
    groups["constant_data"] = xr.Dataset(
        {c.name: c for c in (channel_counts(study, sets), latent_counts(study, sets))}
        | packed([each.run_patterns() for one in sets for each in one.each])
    )
    return labelled_posterior(groups, settings, nuts.seed)
