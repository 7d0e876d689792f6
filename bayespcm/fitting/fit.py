"""Maximum-likelihood and MAP fits."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bayespcm.data.labels import as_index
from bayespcm.data.study import Data
from bayespcm.fitting.forms.base import Setting
from bayespcm.fitting.layout import Layout
from bayespcm.fitting.results import POOLINGS, Scored, Tables
from bayespcm.fitting.solve import METHODS, Solution, solve, warn_unconverged
from bayespcm.fitting.subjects import Subjects
from bayespcm.likelihood.compiling import one_blas_thread
from bayespcm.messages import check_choice
from bayespcm.models.base import Model, Models, as_models
from bayespcm.models.priors import Priors, check_priors


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Fit(Scored):
    """Fitted models. Tables are subject by model, and variances are in the units of the data.

    Attributes
    ----------
    loglik : DataFrame
        The log density of the error contrasts, with its constants and without any prior.
    noise : DataFrame
        The noise variance σ².
    run_variance : DataFrame
        The variance of random run effects; 0 for the other kinds.
    scale : DataFrame
        In a group fit, the factor on the shared G. The logs of those above 0 sum to 0.
    params : dict of DataFrame
        Per model, subject by parameter: the weights of the components, or the entries of a free G.
    G : dict of DataArray
        Per model, each subject's G with its scale: dims (subject, condition, condition_2).
    converged, iterations : DataFrame
    effective_channels : Series
        The number of channels that each subject counted for.
    pooling : str
    priors : Priors or None
    temper : bool
    """

    loglik: pd.DataFrame
    noise: pd.DataFrame
    run_variance: pd.DataFrame
    scale: pd.DataFrame
    params: dict[str, pd.DataFrame]
    G: dict[str, xr.DataArray]
    iterations: pd.DataFrame
    pooling: str
    priors: Priors | None

    @property
    def scores(self) -> pd.DataFrame:
        """The same table as `loglik`."""
        return self.loglik

    @property
    def criterion(self) -> str:
        """What the scores are, in words."""
        point = "maximum log-likelihood" if self.priors is None else "log-likelihood at the MAP"
        return f"{'tempered ' if self.temper else ''}{point} of {self.pooling} fits"


@one_blas_thread()
def fit(
    data: Data,
    models: Models,
    *,
    pooling: str = "individual",
    method: str = "auto",
    priors: Priors | None = None,
    run_effect: str = "fixed",
    temper: bool = False,
) -> Fit:
    """Maximise the restricted likelihood of ``V = Z G(θ) Z' + σ² S``, or the posterior.

    Parameters
    ----------
    data : Dataset or sequence of Dataset
    models : model or sequence of models
    pooling : {"individual", "group"}
        "group" shares θ between subjects, and gives each a scale and a noise variance.
    method : {"auto", "newton", "cg"}
        "auto" takes Newton-Raphson up to 300 parameters of G, and conjugate gradient beyond.
    priors : Priors, optional
        If given, find the mode of the density that `sample` draws from under the same `temper`.
    run_effect : {"fixed", "random", "none"}
        Remove each run's mean pattern, model it with a variance, or assume that there is none.
    temper : bool
        Count each subject's effective number of channels instead of all of them.

    Returns
    -------
    Fit

    Warns
    -----
    ConvergenceWarning
        If a fit stops short of a maximum.
    """
    check_choice("pooling", pooling, POOLINGS)
    check_choice("method", method, METHODS)
    chosen = as_models(models)
    priors = None if priors is None else check_priors(priors, chosen)
    subjects = Subjects.of(data, run_effect, temper)
    setting = Setting(subjects, pooling == "group", priors)
    found = [_estimates(model, setting, method) for model in chosen]
    table = Tables(subjects.study.index, chosen)
    return Fit(
        loglik=table([e.loglik for e in found]),
        max_loglik=table([e.max_loglik for e in found]),
        noise=table([e.noise for e in found]),
        run_variance=table([e.run_variance for e in found]),
        scale=table([e.scale for e in found]),
        params={model.name: e.params for model, e in zip(chosen, found, strict=True)},
        G={model.name: e.G for model, e in zip(chosen, found, strict=True)},
        converged=table([e.converged for e in found]),
        iterations=table([e.iterations for e in found]),
        effective_channels=subjects.channels,
        free_models=table.free_models,
        run_effect=run_effect,
        pooling=pooling,
        priors=priors,
        temper=temper,
    )


class _Estimates(NamedTuple):
    loglik: np.ndarray
    max_loglik: np.ndarray
    noise: np.ndarray
    run_variance: np.ndarray
    scale: np.ndarray
    params: pd.DataFrame
    G: xr.DataArray
    converged: np.ndarray
    iterations: np.ndarray


def _estimates(model: Model, setting: Setting, method: str) -> _Estimates:
    """Fit one model, and translate its values into the units of the data."""
    layout, study = Layout(model, setting), setting.subjects.study
    best = solution = solve(layout, method)
    if setting.priors is not None:
        best = solve(Layout(model, setting._replace(priors=None)), method)
    members = layout.members.shape[1]
    converged = np.repeat(solution.converged & best.converged, members)
    warn_unconverged(layout, converged)
    values, scale = _values_and_scale(layout, solution)
    variances = np.square(values[:, layout.noise]) * layout.noise_block.variance_unit
    labels, params = layout.form.params(values[:, layout.signal])
    return _Estimates(
        loglik=solution.loglik,
        max_loglik=best.loglik,
        noise=variances[:, -1],
        run_variance=variances[:, :-1].sum(axis=1),
        scale=scale,
        params=pd.DataFrame(params, index=study.index, columns=as_index(labels, "parameter")),
        G=study.label(layout.form.G(values[:, layout.signal]) * scale[:, None, None]),
        converged=converged,
        iterations=np.repeat(solution.iterations, members),
    )


def _values_and_scale(layout: Layout, solution: Solution) -> tuple[np.ndarray, np.ndarray]:
    """Return a row of values per subject, and the factor that takes the shared G to theirs."""
    setting, values = layout.setting, solution.values
    if layout.scale.start == layout.scale.stop:
        return values.reshape(len(setting.subjects), -1), np.ones(len(setting.subjects))
    values = values.copy()
    values[0, :, layout.scale] *= np.sqrt(setting.subjects.unit / setting.unit)[:, None]
    values = layout.with_typical_scale(values)[0]
    return values, np.square(values[:, layout.scale.start])
