"""Draws from the prior, and checks of a prior or posterior against the data."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import xarray as xr

from bayespcm.data.labels import plain
from bayespcm.data.second_moment import Estimator
from bayespcm.data.study import MATRIX_DIMS, Data, Study
from bayespcm.graph.draws import InferenceData, draws_of, group, groups_of
from bayespcm.graph.model import graph_of, pooling_of
from bayespcm.graph.nuts import labelled
from bayespcm.graph.run_patterns import unpacked
from bayespcm.graph.sampling import package
from bayespcm.likelihood.covariance import covariance_of_draws, normal_columns
from bayespcm.likelihood.noise import NoiseBlock
from bayespcm.likelihood.options import Likelihood, lines_on
from bayespcm.likelihood.subjects import Subjects
from bayespcm.models.base import Model
from bayespcm.models.priors import Priors
from bayespcm.support.display import Summarised, Summary, Table
from bayespcm.support.messages import check_count, check_draws, check_values, listed, recorded_seed
from bayespcm.support.workers import one_blas_thread, with_progress

# Ends the name of a group that holds the G and the noise of a `pymc_patterns`.
PARAMETERS = "_parameters"


def sample_prior(
    data: Data,
    model: Model,
    *,
    pooling: str = "individual",
    priors: Priors | None = None,
    predictors: Any = None,
    temper: bool = True,
    run_effect: str = "fixed",
    noise_model: str = "auto",
    draws: int = 1000,
    seed: int | np.random.Generator | None = None,
) -> InferenceData:
    """Draw from the prior of `sample`, to see what a model expects before it meets the data.

    Parameters
    ----------
    data : Dataset or sequence of Dataset
        One dataset per subject. The prior uses only their design and the size of their noise.
    model : model
        The hypothesis about G, such as a `Component` model.
    pooling : {"individual", "group", "hierarchical"}
        Whether subjects have their own parameters, share them, or draw them from a population.
    priors : Priors, optional
        The priors on the parameters. Default: ``Priors()``.
    predictors : DataFrame or dict of columns, optional
        For a hierarchical model, what may shift the population mean: a row per subject.
    temper : bool
        Count only the effective number of channels, since correlated ones repeat each other.
    run_effect : {"fixed", "random", "none"}
        Remove each run's mean pattern, model it with a variance, or assume that there is none.
    noise_model : {"auto", "coupled", "constant", "per_run", "ar1"}
        The structure of the noise. With `temper`, "auto" lets it covary over conditions; see `fit`.
    draws : int
        The number of draws.
    seed : int or Generator, optional
        Makes the random numbers repeatable.

    Returns
    -------
    InferenceData (ArviZ 0) or DataTree (ArviZ 1)
        With the group ``prior``. `summarize`, `predictive_check` and the plots take it.

    Examples
    --------
    >>> import numpy as np
    >>> import bayespcm as bp
    >>> design = {"condition": np.tile(range(3), 8), "run": np.repeat(range(8), 3)}
    >>> model = bp.Fixed("distinct", np.eye(3))
    >>> data = bp.simulate(model, [0.5], **design, seed=0)
    >>> prior = bp.sample_prior(data, model, seed=0)
    >>> bp.summarize(prior, var_names="weight")["median"].round(1).to_dict()
    {'weight[subject_1, distinct]': 0.1}
    """
    check_count("draws", draws)
    check_draws("draws", draws)
    likelihood = run_effect, noise_model, temper
    pooled = pooling_of(data, model, pooling, priors, likelihood, predictors)
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        graph = graph_of(pooled)
        variables = [*graph.free_RVs, *graph.deterministics]
        values = pm.draw(variables, max(draws, 2), random_seed=np.random.default_rng(seed))
    found = {v.name: each[:draws] for v, each in zip(variables, values, strict=True)}
    return package(pooled, {"prior": labelled(graph, found, 1)}, seed)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class PredictiveCheck(Summarised):
    """The crossvalidated G of the data, beside those of data simulated from the draws.

    Attributes
    ----------
    observed : DataArray
        Dims (subject, condition, condition_2).
    replicated : DataArray
        The same, with a leading dim of draws.
    p_value : Series
        Per subject, how often simulated data lie further from the drawn G than the real data do,
        in squared error. Values near 0 mean that the model misses structure.
    seed : int or None
        The seed of the random numbers; None if it was a generator, or left to chance.
    likelihood : Likelihood or None
        The options of the likelihood: ``run_effect``, ``noise_model`` and ``temper``.
    """

    observed: xr.DataArray
    replicated: xr.DataArray
    p_value: pd.Series
    seed: int | None = None
    likelihood: Likelihood | None = None

    def _summary(self) -> Summary:
        head = f"Predictive check of the crossvalidated G, from {len(self.replicated)} simulations"
        return [head, Table(self.p_value.to_frame(), ".3f"), *lines_on(self.likelihood)]


@one_blas_thread()
def predictive_check(
    data: Data,
    posterior: InferenceData,
    *,
    draws: int = 200,
    seed: int | np.random.Generator | None = None,
) -> PredictiveCheck:
    """Check a model by simulating the experiment from its posterior, and comparing with the data.

    Real and simulated data are both reduced to their crossvalidated G. The simulations have the
    effective number of channels and the noise model that the draws were made with. For
    `matnormal.sample`, G is estimated from the patterns of the runs, once the time series are
    whitened by the fitted noise.

    Parameters
    ----------
    data : Dataset or sequence of Dataset
        The data that `posterior` came from.
    posterior
        What `sample`, `sample_prior`, `sample_pymc` or `matnormal.sample` returns.
    draws : int
        The number of simulated experiments.
    seed : int or Generator, optional
        Makes the random numbers repeatable.

    Returns
    -------
    PredictiveCheck
        With a ``.p_value`` per subject. Values near 0 mean that the model misses structure.

    Examples
    --------
    >>> import numpy as np
    >>> import bayespcm as bp
    >>> design = {"condition": np.tile(range(3), 8), "run": np.repeat(range(8), 3)}
    >>> model = bp.Fixed("distinct", np.eye(3))
    >>> data = bp.simulate(model, [0.5], **design, seed=0)
    >>> check = bp.predictive_check(data, bp.sample(data, model, draws=500, seed=0), seed=0)
    >>> (check.p_value > 0.05).tolist()
    [True]
    """
    check_count("draws", draws)
    check_draws("draws", draws)
    study, rng = Study.of(data), np.random.default_rng(seed)
    found, constants = _parameters_in(posterior, study)
    sampled = tuple(map(plain, found["subject"].values))
    check_values((draws, *found["G"].shape[2:]), "The simulated G", "Take fewer draws.")
    if sampled != study.names or found.sizes["condition"] != len(study.conditions):
        raise ValueError(
            f"The draws are for subject {listed(sampled)}, with {found.sizes['condition']} "
            "conditions. Pass the data that were sampled, in the same order."
        )
    chosen = {
        dim: xr.DataArray(rng.integers(found.sizes[dim], size=draws)) for dim in ("chain", "draw")
    }
    G, extra = (found[k].isel(chosen).values if k in found else None for k in ("G", "extra"))
    assert G is not None
    if "time_cov" in found.attrs:
        noise_model = "coupled" if found.attrs["noise_model"] == "coupled" else "constant"
        subjects = Subjects.of(unpacked(study, constants), Likelihood("none", noise_model))
        # Coupled noise is estimated from the runs, and holds the scans' noise already.
        variance = found["noise"].isel(chosen).values / subjects.unit
        values = np.sqrt(np.where(subjects.n_coupled > 0, 1, variance))[..., None]
        block = NoiseBlock(subjects, Priors())
    else:
        subjects = Subjects.of(
            study, Likelihood(found.attrs["run_effect"], found.attrs["noise_model"])
        )
        block = NoiseBlock(subjects, Priors())
        if "raw_noise" in found:
            values = block.from_draws(found["raw_noise"].isel(chosen).values)
        else:
            values = block.from_variances({k: found[k].isel(chosen) for k, _ in block.labels})
    block, values = block.whitened(values, complete=True)
    channels = constants["effective_channels"]
    parts = [
        _replicate(
            subjects,
            block,
            s,
            G[:, s],
            values[:, s],
            None if extra is None else extra[:, s],
            round(float(channels[s])),
            rng,
        )
        for s in with_progress(range(len(subjects)), "Simulating")
    ]
    observed, replicated, p_value = map(np.array, zip(*parts, strict=True))
    real = study.label(observed)
    return PredictiveCheck(
        observed=real,
        replicated=xr.DataArray(replicated.swapaxes(0, 1), real.coords, ("draw", *MATRIX_DIMS)),
        p_value=pd.Series(p_value, study.index, name="p_value"),
        seed=recorded_seed(seed),
        likelihood=Likelihood.recorded_in(found.attrs),
    )


def _parameters_in(posterior: InferenceData, study: Study) -> tuple[xr.Dataset, xr.Dataset]:
    """Return the draws of G and the noise for these data, and the constants that go with them."""
    own = [group(posterior, name) for name in groups_of(posterior) if name.endswith(PARAMETERS)]
    for each in own:
        unit = Subjects.of(study, Likelihood(each.attrs["run_effect"])).unit
        if len(unit) == each.sizes["subject"] and np.allclose(
            unit, each["residual_variance"], 1e-9, 0
        ):
            return each, each
    if own:
        raise ValueError("These are not the data of any pymc_patterns in the model. Pass those.")
    if "G" not in (found := draws_of(posterior)) or "run_effect" not in found.attrs:
        raise ValueError(
            "These draws do not say what G and the noise were. In a PyMC model of your own, add "
            "the data with pymc_patterns, and sample it with sample_pymc. After pm.sample, check "
            "it with pm.sample_posterior_predictive."
        )
    return found, group(posterior, "constant_data")


def _replicate(
    given: Subjects,
    block: NoiseBlock,
    s: int,
    G: np.ndarray,
    values: np.ndarray,
    extra: np.ndarray | None,
    channels: int,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray, float]:
    subjects, r = block.subjects, block.subjects.rank[s]
    dataset = given.study.datasets[s]
    estimate = Estimator(given.study, s, given.run_effect, every_condition=True)
    # Any data with these contrasts will do, as the estimator sees nothing else.
    to_rows = np.linalg.pinv(subjects.row_maps[s]) * np.sqrt(subjects.unit[s])
    if coupled := given.coupled[s]:
        to_rows = coupled.recoloured(dataset, to_rows, 0.5)
    replicated = []
    for k, own in enumerate(values):
        V = covariance_of_draws(block, s, G[k][None], own[None])[0] + (
            0 if extra is None else extra[k]
        )
        scores = normal_columns(V[:r, :r] + own[-1] ** 2 * np.eye(r), channels, rng)
        replicated.append(estimate(to_rows @ scores))
    observed, expected = estimate(dataset.Y), estimate.identified(G)
    real, simulated = (
        np.nansum(np.square(x - expected), axis=(1, 2)) for x in (observed, replicated)
    )
    return observed, np.array(replicated), float(np.mean(simulated >= real))
