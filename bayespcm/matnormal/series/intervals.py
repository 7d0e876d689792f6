"""Credible intervals for time series from the Laplace approximation, without sampling."""

from typing import Any

import numpy as np
import pandas as pd

from bayespcm.bayes.laplace import named_draws, normal_points
from bayespcm.bayes.tables import interval_table
from bayespcm.data.study import Data
from bayespcm.matnormal.climbing import warn_unsettled
from bayespcm.matnormal.series.recordings import Options, reduce_study
from bayespcm.matnormal.series.target import SeriesTarget
from bayespcm.messages import check_probability, listed
from bayespcm.models.base import Model, one_model
from bayespcm.models.priors import Priors, check_priors
from bayespcm.threads import one_blas_thread


@one_blas_thread()
def laplace_intervals(
    data: Data,
    model: Model,
    *,
    prob: float = 0.95,
    pooling: str = "individual",
    priors: Priors | None = None,
    time_cov: Any = "ar1",
    space_cov: Any = "diagonal",
    n_latent: int = 0,
    run_effect: str = "fixed",
    temper: bool = True,
    noise_model: str = "auto",
) -> pd.DataFrame:
    """Approximate the intervals of `matnormal.sample` by a normal density at the mode.

    For a weight near 0 or a correlation near 1 they are only a rough guide.

    Parameters
    ----------
    data, model, pooling, priors, time_cov, space_cov, n_latent, run_effect, temper, noise_model
        As in `matnormal.sample`.
    prob : float
        The mass of the equal-tailed interval.

    Returns
    -------
    DataFrame
        As from `bayespcm.laplace_intervals`, with ``rho`` for AR(1) noise.
    """
    check_probability("prob", prob)
    model = one_model(model)
    priors = check_priors(priors, [model])
    options = Options(time_cov, space_cov, n_latent, run_effect, temper, noise_model)
    draws: dict[str, np.ndarray] = {}
    for one in reduce_study(data, options, pooling)[1]:
        target, names = SeriesTarget(one, model, priors), one.subjects.study.names
        what = f"Model {model.name!r}: the fit of subject {listed(names)}"
        warn_unsettled(what, target.converged and np.isfinite(target.laplace()), "Sample instead.")
        mode = target.modes()[0]
        found, rho = target.estimates(mode.mean + normal_points(mode.covariance))
        draws |= named_draws(target.layout, found)
        draws |= {f"rho[{names[s]}]": rho[:, s] for s, each in enumerate(one.each) if each.has_rho}
    return interval_table(np.column_stack(list(draws.values())), list(draws), prob)
