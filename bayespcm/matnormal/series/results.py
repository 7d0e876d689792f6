"""The results of hypotheses that were fitted to time series."""

from dataclasses import dataclass

import pandas as pd

from bayespcm.bayes.evidence import Evidence
from bayespcm.fitting.fit import Fit


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class NoiseRecord:
    """How the noise was modelled."""

    latent_series: pd.Series
    time_cov: str
    space_cov: str
    n_latent: int


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class SeriesFit(NoiseRecord, Fit):
    """Models fitted to time series. It has all the fields of what `bayespcm.fit` returns.

    Attributes
    ----------
    noise : DataFrame
        The noise variance σ² of an average channel, without the latent time courses.
    rho : DataFrame
        The AR(1) coefficient; 0 for other kinds of noise.
    iterations : DataFrame
        The number of evaluations of the likelihood.
    n_parameters : DataFrame
        Those of G, with σ² and ρ. What all models share is not counted.
    latent_series : Series
        How many latent time courses each subject has.
    time_cov, space_cov, n_latent
        The options. `noise_model` is "coupled" if patterns could vary between runs, and otherwise
        repeats `time_cov`.
    """

    rho: pd.DataFrame

    @property
    def criterion(self) -> str:
        """What the scores are, in words."""
        return f"{super().criterion} (MN-RSA)"


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class SeriesEvidence(NoiseRecord, Evidence):
    """Evidence from time series. It has all the fields of what `bayespcm.evidence` returns.

    Attributes
    ----------
    n_parameters, latent_series, time_cov, space_cov, n_latent
        As for `matnormal.fit`.
    """

    @property
    def criterion(self) -> str:
        """What the scores are, in words."""
        return f"{super().criterion} (MN-RSA)"
