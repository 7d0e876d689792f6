"""Posterior draws by NUTS."""

from typing import Any

import numpy as np
import xarray as xr

from bayespcm.bayes.compat import Posterior
from bayespcm.bayes.compiled_graph import sample_graph
from bayespcm.bayes.graph import Plan
from bayespcm.bayes.nuts import Nuts, labelled_posterior
from bayespcm.bayes.reported import loglik_by_run, with_ratios
from bayespcm.bayes.summary import warn_unmixed
from bayespcm.data.labels import as_index
from bayespcm.data.study import Data
from bayespcm.models.base import Model
from bayespcm.models.priors import Priors
from bayespcm.threads import one_blas_thread


@one_blas_thread()
def sample(
    data: Data,
    model: Model,
    *,
    pooling: str = "individual",
    priors: Priors | None = None,
    predictors: Any = None,
    temper: bool = True,
    run_effect: str = "fixed",
    noise_model: str = "auto",
    draws: int = 2000,
    tune: int = 1000,
    chains: int = 4,
    target_accept: float = 0.9,
    log_likelihood: bool = True,
    seed: int | np.random.Generator | None = None,
) -> Posterior:
    """Draw from the posterior of one model with NUTS.

    Parameters
    ----------
    data : Dataset or sequence of Dataset
    model : model
    pooling : {"individual", "group", "hierarchical"}
        "group" shares θ between subjects, and gives each a scale and a noise variance.
        "hierarchical" draws each subject's θ from a population.
    priors : Priors, optional
    predictors : DataFrame or dict of columns, optional
        For a hierarchical model, what may shift the population mean, such as age or diagnosis:
        a row per subject, by name or in order. Text is contrasted with its first level.
    temper : bool
        Count each subject's effective number of channels. Without it, correlated channels make
        intervals too narrow.
    run_effect, noise_model
        As in `fit`.
    draws, tune, chains : int
        Kept and warm-up draws per chain, and the number of chains.
    target_accept : float
        Raise it towards 1 if there are divergences.
    log_likelihood : bool
        Add the log density of each run given the others, for ``az.loo`` and ``az.compare``.
    seed : int or Generator, optional

    Returns
    -------
    InferenceData (ArviZ 0) or DataTree (ArviZ 1)
        The posterior holds ``theta``, ``weight`` (if the model has components), ``noise``, ``G``
        and, where they apply, ``r``, ``scale``, ``run_variance``, ``noise_weight``, ``run_noise``
        and ``rho``, in the units of the data. Shared parameters have no subject dim.
        ``snr`` is the ratio of signal to noise variance, and ``share`` each component's part of
        the signal. A hierarchical model adds ``population_theta``, ``population_weight`` or
        ``population_r``, ``population_sd`` and ``effect``.

    Warns
    -----
    ConvergenceWarning
        On divergences, a high R-hat or few effective draws.
    """
    nuts = Nuts(draws, tune, chains, target_accept, seed)
    plan = Plan.of(data, model, pooling, priors, temper, run_effect, noise_model, predictors)
    groups = sample_graph(
        nuts,
        plan.structure,
        plan.inputs(),
        lambda inputs: plan.build(inputs, plan.places),
        plan.pooling.starts(),
    )
    if log_likelihood:
        groups["log_likelihood"] = loglik_by_run(groups["posterior"], plan.layout.noise_block)
    posterior = package(plan, groups, seed)
    warn_unmixed(posterior, plan.model.name)
    return posterior


def package(plan: Plan, groups: dict[str, xr.Dataset], seed: Any) -> Posterior:
    """Label the draws, which are the first group, and record how they were made."""
    (name, draws), labels, layout = next(iter(groups.items())), plan.coords, plan.layout
    draws = with_ratios(draws.drop_vars([v for v in draws if str(v).endswith("__")]), layout)
    draws = draws.assign_coords(
        {dim: as_index(labels[dim], dim) for dim in labels if dim in draws.dims}
    )
    if layout.absent.any():
        present = np.flatnonzero(~layout.absent[0])
        dims = ["parameter", "component"]
        draws = draws.isel(dict.fromkeys(dims, present)) if len(present) else draws.drop_dims(dims)
    channels = xr.Dataset({"effective_channels": layout.setting.subjects.channels})
    return labelled_posterior(
        groups | {name: draws, "constant_data": channels}, plan.settings, seed
    )
