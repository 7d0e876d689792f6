"""The results of hypotheses that were fitted to time series."""

from dataclasses import dataclass
from typing import Any

import pandas as pd
import xarray as xr

from bayespcm.fitting.results import Scored

METHODS = {
    "importance": "log evidence by importance sampling",
    "laplace": "log evidence by the Laplace approximation",
    "bic": "log evidence by BIC",
    "aic": "log evidence by AIC",
    "ml": "maximum log-likelihood",
}


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class SeriesScored(Scored):
    """What fits and evidence of time series both record. `noise_model` repeats `time_cov`."""

    params: dict[str, pd.DataFrame]
    n_parameters: pd.DataFrame
    latent_series: pd.Series
    time_cov: str
    space_cov: str
    n_latent: int
    pooling: str
    priors: dict[str, Any] | None


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class SeriesFit(SeriesScored):
    """Models fitted to time series. Tables are subject by model, in the units of the data.

    Attributes
    ----------
    loglik : DataFrame
        The log density of the error contrasts, with its constants and without any prior.
    noise : DataFrame
        The noise variance σ² of an average channel, without the latent time courses.
    rho : DataFrame
        The AR(1) coefficient; 0 for other kinds of noise.
    scale, params, G, converged, effective_channels
        As for `bayespcm.fit`.
    n_parameters : DataFrame
        Those of G, with σ² and ρ. What all models share is not counted.
    latent_series : Series
        How many latent time courses each subject has.
    time_cov, space_cov, n_latent, pooling, run_effect, temper
        The options.
    priors : dict or None
        The fields of the `Priors`.
    """

    loglik: pd.DataFrame
    noise: pd.DataFrame
    rho: pd.DataFrame
    scale: pd.DataFrame
    G: dict[str, xr.DataArray]

    @property
    def scores(self) -> pd.DataFrame:
        """The same table as `loglik`."""
        return self.loglik

    @property
    def criterion(self) -> str:
        """What the scores are, in words."""
        point = "maximum log-likelihood" if self.priors is None else "log-likelihood at the MAP"
        return f"{'tempered ' if self.temper else ''}{point} of {self.pooling} MN-RSA fits"

    def _penalised(self) -> pd.DataFrame:
        if self.pooling == "individual":
            return self.max_loglik - self.n_parameters
        total = self.max_loglik.sum() - self.n_parameters.iloc[0]
        return total.to_frame("group").T.rename_axis("subject")


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class SeriesEvidence(SeriesScored):
    """Evidence from time series. Tables are subject by model, with one row "group" when pooled.

    Attributes
    ----------
    log_evidence, error, pareto_k, annealed, params, max_loglik, converged, effective_channels
        As for `bayespcm.evidence`.
    n_parameters, latent_series, time_cov, space_cov, n_latent, pooling, run_effect, temper, priors
        As for `matnormal.fit`.
    method : str
    seed : int or None
        A seed that repeats the result; None for methods that draw nothing.
    """

    log_evidence: pd.DataFrame
    error: pd.DataFrame
    pareto_k: pd.DataFrame
    annealed: pd.DataFrame
    method: str
    seed: int | None

    @property
    def scores(self) -> pd.DataFrame:
        """The same table as `log_evidence`."""
        return self.log_evidence

    @property
    def criterion(self) -> str:
        """What the scores are, in words."""
        return f"{'tempered ' if self.temper else ''}{METHODS[self.method]} of MN-RSA"

    def _penalised(self) -> pd.DataFrame | None:
        return self.max_loglik - self.n_parameters if self.method == "ml" else None
