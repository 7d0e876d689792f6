"""The variance components as a PyMC graph around the likelihood Op, and their posterior."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

from bayespcm.bayes.compat import Posterior
from bayespcm.bayes.compiled_graph import sample_graph
from bayespcm.bayes.graphs.packing import Inputs, declare
from bayespcm.bayes.nuts import Nuts, labelled_posterior
from bayespcm.bayes.op import LogLikelihood
from bayespcm.bayes.summary import warn_unmixed
from bayespcm.item.spectrum import Components
from bayespcm.item.trials import AnyRuns
from bayespcm.item.variances import NAMES, components_of
from bayespcm.likelihood.statistics import Statistics
from bayespcm.models.priors import Priors, check_priors
from bayespcm.threads import one_blas_thread


def variance_model(runs: AnyRuns, *, priors: Priors | None = None, temper: bool = True) -> pm.Model:
    """Return the PyMC model that `sample_variances` draws from, to inspect or extend.

    Parameters
    ----------
    runs, priors, temper
        As in `variance_evidence`.
    """
    return _graph(_inputs(components_of(runs, temper), check_priors(priors, ())))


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
) -> Posterior:
    """Draw ``trial_variance`` and ``scan_variance`` with NUTS, for `bayespcm.summarize`.

    Parameters
    ----------
    runs, priors, temper
        As in `variance_evidence`.
    draws, tune, chains, target_accept, seed
        As in `bayespcm.sample`.

    Returns
    -------
    InferenceData (ArviZ 0) or DataTree (ArviZ 1)
    """
    nuts = Nuts(draws, tune, chains, target_accept, seed)
    priors, components = check_priors(priors, ()), components_of(runs, temper)
    _, ends, best = components.climb(True, priors)
    groups = sample_graph(
        nuts,
        "trial variances",
        _inputs(components, priors),
        _graph,
        lambda rng: {"raw_variances": ends.x[best] + rng.normal(0, 0.3, 2)},
    )
    groups["constant_data"] = xr.Dataset({"effective_channels": components.statistics.P[0]})
    posterior = labelled_posterior(groups, {"priors": str(priors), "temper": int(temper)}, seed)
    warn_unmixed(posterior, "trial variances")
    return posterior


def _inputs(components: Components, priors: Priors) -> Inputs:
    return components.statistics._asdict() | {
        "mean": np.array([priors.signal.mu, priors.noise.mu]),
        "sigma": np.array([priors.signal.sigma, priors.noise.sigma]),
        "units": components.units,
    }


def _graph(inputs: Inputs) -> pm.Model:
    count = len(inputs["n"])
    with pm.Model(check_bounds=False) as graph:
        data = declare(inputs)
        raw = pm.Normal("raw_variances", data["mean"], data["sigma"], shape=2)
        for k, name in enumerate(NAMES):
            pm.Deterministic(name, pt.exp(raw[k]) * data["units"][k])
        G, log_noise = pt.full((count, 1, 1), pt.exp(raw[0])), pt.full((count,), raw[1])
        each = LogLikelihood()(G, log_noise, *[data[name] for name in Statistics._fields])[0]
        pm.Potential("loglik", each.sum())
    return graph
