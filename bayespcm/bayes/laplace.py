"""Credible intervals from the Laplace approximation: no compiling, and no PyMC."""

import numpy as np
import pandas as pd
from scipy.special import ndtri

from bayespcm.bayes.tables import interval_table
from bayespcm.bayes.target import Target, laplace
from bayespcm.data.study import Data
from bayespcm.fitting.estimates import Estimates
from bayespcm.fitting.forms.base import Setting
from bayespcm.fitting.forms.polynomial import PolynomialForm
from bayespcm.fitting.jobs import Job
from bayespcm.fitting.layout import Layout
from bayespcm.fitting.results import POOLINGS
from bayespcm.fitting.solve import solve, warn_unconverged
from bayespcm.fitting.subjects import Subjects
from bayespcm.messages import check_choice
from bayespcm.models.base import Model, one_model
from bayespcm.models.priors import Priors, check_priors
from bayespcm.threads import one_blas_thread

_DRAWS = 4000


@one_blas_thread()
def laplace_intervals(
    data: Data,
    model: Model,
    *,
    prob: float = 0.95,
    pooling: str = "individual",
    priors: Priors | None = None,
    temper: bool = True,
    run_effect: str = "fixed",
    noise_model: str = "auto",
) -> pd.DataFrame:
    """Approximate credible intervals by a normal density at the mode, on the log scale of weights.

    They are close to those of `sample` for parameters that the data pin down. For a weight near 0
    or a correlation near 1 the posterior is skewed, and they are only a rough guide.

    Parameters
    ----------
    data, model, pooling, priors, temper, run_effect, noise_model
        As in `sample`, without hierarchical pooling.
    prob : float
        The mass of the equal-tailed interval.

    Returns
    -------
    DataFrame
        The rows and columns of `summarize`, without the diagnostics of chains.
    """
    check_choice("pooling", pooling, POOLINGS)
    job, subjects = Job([one_model(model)]), Subjects.of(data, run_effect, noise_model, temper)
    layout = job.layout(Setting(subjects, pooling == "group", check_priors(priors, job.models)))
    solution = solve(layout, "auto")
    targets = list(Target.each(layout, solution))
    warn_unconverged(
        layout, job.models, solution.converged & np.isfinite(laplace(layout, solution))
    )
    x = np.stack([target.x(normal_points(target.modes()[0].covariance)) for target in targets], 1)
    values = layout.from_x(x.reshape(-1, x.shape[2]))
    draws = named_draws(layout, Estimates(layout, values))
    return interval_table(np.column_stack(list(draws.values())), list(draws), prob)


def normal_points(covariance: np.ndarray) -> np.ndarray:
    """Return a fixed Latin hypercube of normal points, whose quantiles have little noise."""
    quantiles = np.tile(ndtri((np.arange(_DRAWS) + 0.5) / _DRAWS), (len(covariance), 1))
    points = np.random.default_rng(0).permuted(quantiles, axis=1).T
    return points @ np.linalg.cholesky(covariance).T


def named_draws(layout: Layout, found: Estimates) -> dict[str, np.ndarray]:
    """Return the draws of each reported entry, under the name that `summarize` gives it."""
    form, names = layout.form, layout.setting.subjects.study.names
    labels, params = form.params(found.signal)
    shared = layout.setting.pooled and not form.private.any()
    draws = {}
    for s, subject in enumerate(names[:1] if shared else names):
        for k, label in enumerate(labels):
            variable, entry = "theta", [label]
            if str(label).startswith("G[") and not form.model.parameters:
                variable, entry = "G", [str(label)[2:-1]]
            elif isinstance(form, PolynomialForm) and form.variances[k]:
                variable = "weight"
            elif isinstance(form, PolynomialForm) and not form.amplitudes[k]:
                variable, entry = "r", []
            where = ", ".join(map(str, entry if shared else [subject, *entry]))
            draws[f"{variable}[{where}]" if where else variable] = params[:, s, k]
    if layout.scaled:
        draws |= {f"scale[{name}]": found.scale[:, s] for s, name in enumerate(names)}
    noise = layout.noise_block.variances(found.noise)[0]
    return draws | {f"noise[{name}]": noise[:, s] for s, name in enumerate(names)}
