"""Maximum-likelihood and MAP fits, and the likelihood of a correlation model along r."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from bayespcm.data.study import Data
from bayespcm.inference.parameterisation import (
    Estimates,
    Parameterisation,
    per_model,
)
from bayespcm.inference.results import (
    POOLINGS,
    PerModel,
    Scored,
    Tables,
    check_separable,
    labelled_frame,
    scored_fields,
)
from bayespcm.inference.solve import METHODS, n_parameters, solve, warn_unconverged
from bayespcm.likelihood.noise import NoiseBlock
from bayespcm.likelihood.options import Likelihood, noted
from bayespcm.likelihood.subjects import Subjects
from bayespcm.models.base import (
    Model,
    Models,
    as_models,
    formula_of,
    one_model,
    picked_for,
    subjects_for,
    with_r,
)
from bayespcm.models.priors import Priors, check_priors
from bayespcm.support.messages import check_choice
from bayespcm.support.workers import one_blas_thread


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Fit(Scored):
    """Fitted models. Tables are subject by model, and variances are in the units of the data.

    Attributes
    ----------
    loglik : DataFrame
        The restricted log-likelihood, with its constants and without any prior.
    noise : DataFrame
        The noise variance σ²; its mean if runs have their own.
    run_variance : DataFrame
        The variance of random run effects; 0 for the other kinds.
    noise_params : dict of DataFrame
        Per model, subject by parameter: all that describes noise and run effects.
    scale : DataFrame
        In a group fit, the factor on the shared G. The logs of those above 0 sum to 0.
    params : dict of DataFrame
        Per model, subject by parameter: weights, θ and r, or the entries of a free G.
    G : dict of DataArray
        Per model, each subject's G with its scale: dims (subject, condition, condition_2).
    converged, iterations : DataFrame
        Whether each fit reached a maximum, and after how many steps.
    n_parameters : DataFrame
        How many were fitted, noise included; in a group fit, for the whole group.
    effective_channels : Series
        The number of channels that each subject counted for.
    pooling, priors, temper
        The options of the call.
    """

    loglik: pd.DataFrame
    noise: pd.DataFrame
    run_variance: pd.DataFrame
    noise_params: Mapping[str, pd.DataFrame]
    scale: pd.DataFrame
    params: Mapping[str, pd.DataFrame]
    G: Mapping[str, xr.DataArray]
    iterations: pd.DataFrame
    n_parameters: pd.DataFrame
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

    def _penalised(self) -> pd.DataFrame:
        if self.pooling == "individual":
            return self.max_loglik - self.n_parameters
        total = self.max_loglik.sum() - self.n_parameters.iloc[0]
        return total.to_frame("group").T.rename_axis("subject")


@one_blas_thread()
def fit(
    data: Data,
    models: Models,
    *,
    pooling: str = "individual",
    method: str = "auto",
    priors: Priors | None = None,
    run_effect: str = "fixed",
    noise_model: str = "auto",
    temper: bool = False,
) -> Fit:
    """Find the parameters of each model under which the data are most likely.

    A GLM estimates each channel's response. PCM takes those responses as random, and estimates
    their second moment G: each channel's data have the covariance ``V = Z G(θ) Z' + σ² S``, for the
    design Z and the noise ``σ² S``. The likelihood is the restricted one (ReML), which allows for
    the run effects and nuisance that are removed.

    Parameters
    ----------
    data : Dataset or sequence of Dataset
        One dataset per subject.
    models : model or sequence of models
        The hypotheses about G, such as `Fixed` or `Component` models, or a `Family`.
    pooling : {"individual", "group"}
        "individual" fits each subject alone. "group" shares the parameters θ between subjects, and
        gives each a scale and a noise variance.
    method : {"auto", "newton", "cg"}
        "auto" takes Newton-Raphson up to 300 parameters of G, and conjugate gradient beyond.
    priors : Priors, optional
        If given, maximise the posterior density instead: the one that `sample` draws from under the
        same `temper`.
    run_effect : {"fixed", "random", "none"}
        Remove each run's mean pattern, model it with a variance, or assume that there is none.
    noise_model : {"auto", "coupled", "constant", "per_run", "ar1"}
        "coupled" estimates from the variation between runs how the noise covaries across
        conditions, so that such noise does not pass for signal. "constant" is white noise of one
        variance, as in the published toolboxes; "per_run" gives each run its own, and "ar1"
        correlates neighbouring rows of a run. "auto" is "coupled" with `temper`, else "constant".
    temper : bool
        Count only the effective number of channels, since correlated ones repeat each other.

    Returns
    -------
    Fit
        With ``.params[model]``, ``.G[model]``, ``.noise`` and ``.loglik``.

    Warns
    -----
    ConvergenceWarning
        If a fit stops short of a maximum.

    References
    ----------
    Diedrichsen et al. (2018), https://doi.org/10.1016/j.neuroimage.2017.08.051

    Examples
    --------
    >>> import bayespcm as bp
    >>> model = bp.Component("full", bp.factorial({"hand": list("LLRR"), "finger": [1, 2, 1, 2]}))
    >>> design = {"condition": [0, 1, 2, 3] * 6, "run": sorted([1, 2, 3, 4, 5, 6] * 4)}
    >>> data = bp.simulate(model, [0.5, 0.2, 0], **design, n_subjects=2, seed=0)
    >>> bp.fit(data, model).params["full"].round(2)
    parameter  hand  finger  hand:finger
    subject
    subject_1  0.52    0.25         0.03
    subject_2  0.40    0.24         0.00
    """
    check_choice("pooling", pooling, POOLINGS)
    check_choice("method", method, METHODS)
    chosen = as_models(models)
    priors = None if priors is None else check_priors(priors, chosen)
    given = picked_for(data, chosen)
    subjects = subjects_for(given, chosen, (run_effect, noise_model, temper))
    check_separable(subjects, chosen)
    noise, pooled = NoiseBlock(subjects, priors), pooling == "group"
    found = per_model(chosen, pooled, lambda together: _run(together, noise, pooled, method))
    table, study = Tables(subjects.study.index, [model.name for model in chosen]), subjects.study
    by_name = dict(zip(table.columns, found, strict=True))
    to_frame = partial(labelled_frame, study.index)
    return Fit(
        **{field: table([getattr(each, field) for each in found]) for field in _TABLES},
        params=PerModel(to_frame, {name: each.params for name, each in by_name.items()}),
        noise_params=PerModel(
            partial(_noise_frame, study.index, noise.names),
            {name: (each.noise_params,) for name, each in by_name.items()},
        ),
        G=PerModel(
            replace(study, datasets=()).label, {name: (each.G,) for name, each in by_name.items()}
        ),
        **scored_fields(given, subjects, chosen),
        pooling=pooling,
        priors=priors,
    )


class _Fitted(NamedTuple):
    """One model's share of a `Fit`."""

    loglik: np.ndarray
    max_loglik: np.ndarray
    noise: np.ndarray
    run_variance: np.ndarray
    scale: np.ndarray
    converged: np.ndarray
    iterations: np.ndarray
    n_parameters: np.ndarray
    G: np.ndarray
    params: tuple
    noise_params: np.ndarray


_TABLES = _Fitted._fields[:-3]


def _run(together: Sequence[Model], noise: NoiseBlock, pooled: bool, method: str) -> list[_Fitted]:
    parameters = Parameterisation(together, noise, pooled)
    best = solution = solve(parameters, method)
    if noise.priors is not None:
        best = solve(Parameterisation(together, noise.without_priors, pooled), method)
    converged = solution.converged & best.converged
    warn_unconverged(parameters, converged)
    found, shape = Estimates(parameters, solution.values), (len(together), len(noise.subjects))
    per_problem = converged, solution.iterations, n_parameters(parameters, best)
    arrays = [
        solution.loglik.reshape(shape),
        best.loglik.reshape(shape),
        *noise.variances(found.noise),
        found.scale,
        *[np.repeat(each, parameters.members.shape[1]).reshape(shape) for each in per_problem],
        found.G,
    ]
    own = parameters.params_of_variants(*parameters.signal_block.params(found.signal))
    return list(map(_Fitted._make, zip(*arrays, own, noise.estimates(found.noise), strict=True)))


def _noise_frame(index: pd.Index, names: list[list[str]], values: np.ndarray) -> pd.DataFrame:
    rows = [
        {name: x for name, x in zip(*each, strict=True) if name}
        for each in zip(names, values, strict=True)
    ]
    return labelled_frame(index, rows, None)


def profile_correlation(
    data: Data,
    model: Model,
    *,
    r: ArrayLike | None = None,
    pooling: str = "individual",
    run_effect: str = "fixed",
    noise_model: str = "auto",
    temper: bool = False,
) -> pd.DataFrame:
    """Return the maximum log-likelihood with r held at each of a range of values.

    Parameters
    ----------
    data : Dataset or sequence of Dataset
        One dataset per subject.
    model : Correlation
        The model whose r is varied. Its other parameters are fitted anew at each value.
    r : sequence of float, optional
        The correlations to try. Default: from -1 to 1 in steps of 0.05.
    pooling : {"individual", "group"}
        Whether each subject has parameters of its own, or all share one G up to a scale.
    run_effect : {"fixed", "random", "none"}
        Remove each run's mean pattern, model it with a variance, or assume that there is none.
    noise_model : {"auto", "coupled", "constant", "per_run", "ar1"}
        The structure of the noise. With `temper`, "auto" lets it covary over conditions; see `fit`.
    temper : bool
        Count only the effective number of channels, since correlated ones repeat each other.

    Returns
    -------
    DataFrame
        Subject by r. `compare` takes it as it is.

    References
    ----------
    Diedrichsen et al. (2018), https://doi.org/10.1016/j.neuroimage.2017.08.051

    Examples
    --------
    >>> import numpy as np
    >>> import bayespcm as bp
    >>> model = bp.Correlation("hands", sets=([0, 1, 2], [3, 4, 5]), common=False)
    >>> design = {"condition": np.tile(range(6), 8), "run": np.repeat(range(8), 6)}
    >>> data = bp.simulate(model, {"variance_1": 1, "variance_2": 0.5, "r": 0.6}, **design, seed=0)
    >>> profile = bp.profile_correlation(data, model, r=[0, 0.3, 0.6, 0.9])
    >>> (profile - profile.max(axis=None)).round(1)
    r           0.0   0.3  0.6   0.9
    subject
    subject_1 -42.9 -14.7  0.0 -22.5
    """
    grid = np.linspace(-1, 1, 41).round(2) if r is None else np.ravel(r).astype(float)
    study = picked_for(data, [model := one_model(model)])
    whole, models = with_r(model, study, grid.tolist())
    # This refuses a design that cannot give r, whose profile would mean nothing.
    subjects = Subjects.of(study, Likelihood.of(run_effect, noise_model, False))
    formula_of(whole, study).block(subjects, pooling == "group", None)
    options: dict = {"run_effect": run_effect, "noise_model": noise_model, "temper": temper}
    result = fit(study, models, pooling=pooling, **options)
    return noted(result.loglik.set_axis(pd.Index(grid, name="r"), axis=1), result.likelihood)
