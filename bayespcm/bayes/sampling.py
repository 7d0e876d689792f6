"""Posterior draws by NUTS."""

import sys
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
from bayespcm.bayes.summary import warn_unmixed
from bayespcm.data.labels import as_index
from bayespcm.data.study import Data
from bayespcm.likelihood.compiling import one_blas_thread
from bayespcm.models.base import Model
from bayespcm.models.priors import Priors

# Compiled graphs by structure and shapes, each with the names of its free variables.
_COMPILED: dict[Hashable, tuple[Any, list[str]]] = {}


@one_blas_thread()
def sample(
    data: Data,
    model: Model,
    *,
    pooling: str = "individual",
    priors: Priors | None = None,
    temper: bool = True,
    run_effect: str = "fixed",
    noise_model: str = "constant",
    draws: int = 1000,
    tune: int = 1000,
    chains: int = 4,
    target_accept: float = 0.9,
    seed: int | np.random.Generator | None = None,
) -> Posterior:
    """Draw from the posterior of one model with NUTS.

    Parameters
    ----------
    data : Dataset or sequence of Dataset
    model : model
    pooling : {"individual", "group"}
        "group" shares θ between subjects, and gives each a scale and a noise variance.
    priors : Priors, optional
    temper : bool
        Count each subject's effective number of channels. Without it, correlated channels make
        intervals too narrow.
    run_effect, noise_model
        As in `fit`.
    draws, tune, chains : int
        Kept and warm-up draws per chain, and the number of chains.
    target_accept : float
        Raise it towards 1 if there are divergences.
    seed : int or Generator, optional

    Returns
    -------
    InferenceData (ArviZ 0) or DataTree (ArviZ 1)
        The posterior holds ``theta``, ``weight`` (if the model has components), ``noise``, ``G``
        and, where they apply, ``r``, ``scale``, ``run_variance``, ``noise_weight``, ``run_noise``
        and ``rho``, in the units of the data. Shared parameters have no subject dim.

    Warns
    -----
    ConvergenceWarning
        On divergences, a high R-hat or few effective draws.
    """
    _check_settings({"draws": draws, "tune": tune, "chains": chains}, target_accept)
    plan = Plan.of(data, model, pooling, priors, temper, run_effect, noise_model)
    layout, (compiled, free) = plan.layout, _compile(plan)
    trace = nutpie.sample(
        replace(compiled, initial_point_func=_starting_points(plan, free)),
        draws=int(draws),
        tune=int(tune),
        chains=int(chains),
        target_accept=target_accept,
        seed=int(np.random.default_rng(seed).integers(2**63)),
        save_warmup=False,
        progress_bar=sys.stderr.isatty(),
    )
    settings = {
        "model": layout.form.model.name,
        "pooling": pooling,
        "run_effect": run_effect,
        "noise_model": noise_model,
    }
    settings |= {"priors": str(layout.setting.priors), "bayespcm_version": __version__}
    posterior = _labelled(trace, plan, settings | {"temper": int(temper)})
    warn_unmixed(posterior, layout.form.model.name)
    return posterior


def _check_settings(counts: dict[str, int], target_accept: float) -> None:
    for name, count in counts.items():
        if not isinstance(count, Integral) or count < 1:
            raise ValueError(f"{name} is {count!r}. Give a whole number of at least 1.")
    if not 0 < target_accept < 1:
        raise ValueError(f"target_accept is {target_accept!r}. Give a number between 0 and 1.")


def _compile(plan: Plan) -> tuple[Any, list[str]]:
    """Return the compiled graph with this plan's data, compiling it only if its shape is new."""
    inputs = plan.inputs()
    key = (plan.structure, tuple((name, value.shape) for name, value in inputs.items()))
    if key not in _COMPILED:
        # Labels are put on afterwards; nutpie takes only some types, and they are not shapes.
        coords = {dim: range(len(labels)) for dim, labels in plan.coords.items()}
        # nutpie also builds helpers in the default mode. They run once, so need no compiler.
        with pytensor.config.change_flags(mode="FAST_COMPILE"), warnings.catch_warnings():
            # The first concerns the C backend. The others are how a user's NumPy code must run.
            for message in ("PyTensor could not link", "Numba will use object mode to run NumPyF"):
                warnings.filterwarnings("ignore", message)
            graph = plan.build(inputs, coords)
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


def _labelled(trace: Posterior, plan: Plan, settings: dict) -> Posterior:
    draws = group(trace, "posterior")
    draws = draws.drop_vars([name for name in draws.data_vars if str(name).endswith("__")])
    layout, labels = plan.layout, plan.coords
    coords = {dim: as_index(labels[dim], dim) for dim in labels if dim in draws.dims}
    channels = ("subject", layout.setting.subjects.statistics.P)
    return from_groups(
        {
            "posterior": draws.assign_coords(coords).assign_attrs(settings),
            "sample_stats": group(trace, "sample_stats"),
            "constant_data": xr.Dataset(
                {"effective_channels": channels}, coords={"subject": coords["subject"]}
            ),
        }
    )
