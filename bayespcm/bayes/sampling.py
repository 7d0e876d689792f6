"""Posterior draws by NUTS."""

import warnings
from collections.abc import Callable, Hashable
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
import nutpie
import pytensor
import xarray as xr

from bayespcm import __version__
from bayespcm.bayes.compat import Posterior, from_groups, group
from bayespcm.bayes.graph import Plan
from bayespcm.bayes.graphs.packing import PACKED, pack
from bayespcm.bayes.reported import loglik_by_run, with_ratios
from bayespcm.bayes.summary import warn_unmixed
from bayespcm.data.labels import as_index
from bayespcm.data.study import Data
from bayespcm.likelihood.compiling import one_blas_thread
from bayespcm.models.base import Model
from bayespcm.models.priors import Priors
from bayespcm.progress import is_watched

_HARMLESS = (
    "PyTensor could not link to a BLAS",  # concerns the C backend
    "Numba will use object mode to run NumPyFunction",  # is how a user's NumPy code must run
    r".*np\.dot\(\) is faster on contiguous arrays",  # is wrong, and PyTensor hides it too
)
# Compiled graphs by structure and shapes, each with the names of its free variables.
_COMPILED: dict[Hashable, tuple[Any, list[str]]] = {}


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
    noise_model: str = "constant",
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
    check_counts({"draws": draws, "tune": tune, "chains": chains})
    if not 0 < target_accept < 1:
        raise ValueError(f"target_accept is {target_accept!r}. Give a number between 0 and 1.")
    plan = Plan.of(data, model, pooling, priors, temper, run_effect, noise_model, predictors)
    compiled, free = _compile(plan)
    trace = nutpie.sample(
        replace(compiled, initial_point_func=_starting_points(plan, free)),
        draws=int(draws),
        tune=int(tune),
        chains=int(chains),
        target_accept=target_accept,
        seed=int(np.random.default_rng(seed).integers(2**63)),
        save_warmup=False,
        progress_bar=is_watched(),
    )
    found = group(trace, "posterior")
    groups = {"posterior": found, "sample_stats": _storable(group(trace, "sample_stats"))}
    if log_likelihood:
        groups["log_likelihood"] = loglik_by_run(found, plan.layout.noise_block)
    posterior = package(plan, groups)
    warn_unmixed(posterior, plan.model.name)
    return posterior


def check_counts(counts: dict[str, int]) -> None:
    """Refuse numbers of draws or chains that are not positive whole numbers."""
    for name, count in counts.items():
        if not isinstance(count, Integral) or count < 1:
            raise ValueError(f"{name} is {count!r}. Give a whole number of at least 1.")


def package(plan: Plan, groups: dict[str, xr.Dataset]) -> Posterior:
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
    settings = plan.settings | {"bayespcm_version": __version__}
    return from_groups(groups | {name: draws.assign_attrs(settings), "constant_data": channels})


def _storable(stats: xr.Dataset) -> xr.Dataset:
    """Leave out messages, which netCDF cannot take beside the missing values of other draws."""
    return stats.drop_vars([name for name in stats if stats[name].dtype.kind == "O"])


def _compile(plan: Plan) -> tuple[Any, list[str]]:
    """Return the compiled graph with this plan's data, compiling it only if its shape is new."""
    inputs = plan.inputs()
    key = (plan.structure, tuple((name, value.shape) for name, value in inputs.items()))
    if key not in _COMPILED:
        # nutpie also builds helpers in the default mode. They run once, so need no compiler.
        with pytensor.config.change_flags(mode="FAST_COMPILE"), warnings.catch_warnings():
            for message in _HARMLESS:
                warnings.filterwarnings("ignore", message)
            graph = plan.build(inputs, plan.places)
            _COMPILED[key] = nutpie.compile_pymc_model(graph), [v.name for v in graph.free_RVs]
    compiled, free = _COMPILED[key]
    return compiled.with_data(**{PACKED: pack(inputs)}), free


def _starting_points(plan: Plan, free: list[str]) -> Callable[[int], np.ndarray]:
    """Return a function from a seed to nutpie's flat vector."""
    draw = plan.pooling.starts()

    def start(seed: int) -> np.ndarray:
        point = draw(np.random.default_rng(seed))
        return np.concatenate([point[name].ravel() for name in free])

    return start
