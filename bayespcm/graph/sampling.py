"""Posterior draws by NUTS, with the shares of variance that follow."""

from typing import Any

import numpy as np
import xarray as xr

from bayespcm.data.study import Data
from bayespcm.graph.by_run import Parameters, pointwise
from bayespcm.graph.draws import InferenceData, in_features, warn_unmixed
from bayespcm.graph.model import graph_of, pooling_of
from bayespcm.graph.nuts import Chains, Nuts, labelled_posterior
from bayespcm.graph.pooling import Individual
from bayespcm.inference.parameterisation import Parameterisation
from bayespcm.models.base import Model
from bayespcm.models.priors import Priors
from bayespcm.support.workers import one_blas_thread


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
) -> InferenceData:
    """Draw from the posterior of one model's parameters, with the No-U-Turn sampler (NUTS).

    The draws show which values the data allow. `summarize` turns them into credible intervals.

    Parameters
    ----------
    data : Dataset or sequence of Dataset
        One dataset per subject.
    model : model
        The hypothesis about G, such as a `Component` model.
    pooling : {"individual", "group", "hierarchical"}
        "individual" gives each subject its own parameters θ. "group" shares θ, and gives each a
        scale and a noise variance. "hierarchical" draws each subject's θ from a population.
    priors : Priors, optional
        The priors on the parameters. Default: ``Priors()``.
    predictors : DataFrame or dict of columns, optional
        For a hierarchical model, what may shift the population mean, such as age or diagnosis:
        a row per subject, by name or in order. Text is contrasted with its first level.
    temper : bool
        Count each subject's effective number of channels. Without it, correlated channels make
        intervals too narrow.
    run_effect : {"fixed", "random", "none"}
        Remove each run's mean pattern, model it with a variance, or assume that there is none.
    noise_model : {"auto", "coupled", "constant", "per_run", "ar1"}
        The structure of the noise. With `temper`, "auto" lets it covary over conditions; see `fit`.
    draws : int
        The number of draws that each chain keeps.
    tune : int
        The number of warm-up draws before those.
    chains : int
        The number of independent chains.
    target_accept : float
        The sampler's acceptance rate. Raise it towards 1 if there are divergences.
    log_likelihood : bool
        Add the log density of each run given the others, for ``az.loo`` and ``az.compare``. It
        is computed when it is first read or saved, and warns then if they cannot be trusted. Many
        stimuli with the identity have none; crossvalidate those over conditions.
    seed : int or Generator, optional
        Makes the random numbers repeatable.

    Returns
    -------
    InferenceData (ArviZ 0) or DataTree (ArviZ 1)
        The posterior holds ``theta``, ``weight`` (if the model has components), ``noise``, ``G``
        and, where they apply, ``r``, ``scale``, ``run_variance``, ``noise_weight``, ``run_noise``
        and ``rho``, in the units of the data. Shared parameters have no subject dim.
        ``snr`` is the ratio of signal to noise variance, and ``share`` each component's part of
        the signal. A hierarchical model adds ``population_theta``, ``population_weight`` or
        ``population_r``, ``population_sd`` and ``effect``. Those are of the median person, and
        ``population_mean_weight`` is the mean over people. Where many conditions are fitted in
        the space of their features, ``G`` is computed when you read it, so select from it first.

    Warns
    -----
    ConvergenceWarning
        On divergences, a high R-hat or few effective draws.

    References
    ----------
    Hoffman & Gelman (2014), Journal of Machine Learning Research 15, 1593

    Examples
    --------
    >>> import numpy as np
    >>> import bayespcm as bp
    >>> design = {"condition": np.tile(range(3), 8), "run": np.repeat(range(8), 3)}
    >>> model = bp.Fixed("distinct", np.eye(3))
    >>> data = bp.simulate(model, [0.5], **design, seed=0)
    >>> posterior = bp.sample(data, model, seed=0)
    >>> bp.summarize(posterior, var_names="weight")["mean"].round(1).to_dict()
    {'weight[subject_1, distinct]': 0.5}
    """
    nuts = Nuts(draws, tune, chains, target_accept, seed)
    likelihood = run_effect, noise_model, temper
    pooled = pooling_of(data, model, pooling, priors, likelihood, predictors)
    found = Chains(nuts, graph := graph_of(pooled), pooled.starts())
    groups, block = found.groups, pooled.parameters.noise_block
    if log_likelihood and not block.subjects.repeats:
        evaluate = found.function({name: graph[name] for name in ("G", "raw_noise")})

        def at(points: np.ndarray) -> Parameters:
            G, raw = evaluate(points).values()
            return Parameters(G, block.from_draws(raw))

        groups["log_likelihood"] = pointwise("Y", block, found, at)
    posterior = package(pooled, groups, seed)
    warn_unmixed(posterior, pooled.block.name)
    return posterior


def package(pooled: Individual, groups: dict[str, xr.Dataset], seed: Any) -> InferenceData:
    """Complete the draws, which are the first group, and record how they were made."""
    (name, draws), parameters = next(iter(groups.items())), pooled.parameters
    draws = with_ratios(draws, parameters)
    draws, basis = in_features(draws, parameters.subjects.study)
    constant = xr.Dataset({"effective_channels": parameters.subjects.channels, **basis})
    groups = groups | {name: draws, "constant_data": constant}
    likelihood = parameters.subjects.likelihood
    settings = {
        "model": pooled.block.name,
        "pooling": pooled.name,
        "priors": str(parameters.priors),
    }
    record = settings | vars(likelihood) | {"temper": int(likelihood.temper)}
    return labelled_posterior(groups, record, seed)


def with_ratios(draws: xr.Dataset, parameters: Parameterisation) -> xr.Dataset:
    """Add ``snr``, the ``share`` of components that add up to G, and a population's means."""
    subjects, components = parameters.subjects, parameters.signal_block.components
    R = subjects.plain_design
    reach = R.mT @ R / subjects.statistics.n[:, None, None]
    added = {"snr": np.einsum("cdsij,sij->cds", draws["G"].values, reach) / draws["noise"]}
    if components is not None and "weight" in draws:
        size = xr.DataArray(
            (components * reach[:, None]).sum(axis=(2, 3)), dims=("subject", "component")
        )
        variance = draws["weight"] * (
            size if "subject" in draws["weight"].dims else size.mean("subject")
        )
        total = variance.sum("component")
        added["share"] = variance / total.where(total > 0, 1)
    if "population_weight" in draws:
        spread = draws["population_sd"].sel(parameter=draws["component"]).drop_vars("parameter")
        added["population_mean_weight"] = draws["population_weight"] * np.exp(spread**2 / 2)
    return draws.assign(added)
