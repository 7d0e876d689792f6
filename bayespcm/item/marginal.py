"""The marginal likelihood of a haemodynamic response, which needs no trial labels.

With a regressor per trial in X, each channel of each run is

    y = X (μ 1 + γ) + drifts and confounds + stationary noise

μ is the channel's mean response, and the same in all runs. γ ~ N(0, λ I) holds all that differs
between trials, their conditions included. In a basis of frequencies the noise is diagonal, and

    y ~ N(μ m, K + λ D),    m = X 1,    D = X X' without its diagonal

K is the channel's spectrum, of noise and trials together. It is estimated once, and is the same for
every candidate response. So a response gains only by what is locked to the events. With AR(1) noise
in the place of K, it would gain by imitating any slow noise, and come out too wide and misplaced.

The log likelihood is taken to second order in λ. μ and λ are integrated over mixtures of normal
priors whose weights are fitted to all channels, so that channels which do not respond have no say.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import log_ndtr, logsumexp

from bayespcm.data.checks import as_matrix
from bayespcm.data.effective_channels import Splits
from bayespcm.data.projection import column_space, complement
from bayespcm.item.design import ImpulseResponse, Schedule, run_name
from bayespcm.support.messages import listed

# The prior variances of μ and of λ, over the squares of their standard errors.
_PRIOR_RATIOS = np.append(0, 4.0 ** np.arange(7))[:, None]
_EM_STEPS = 30
# The spectrum is constant within each of at most so many bands, of about so many frequencies.
_MOST_BANDS, _BAND_SIZE = 16, 30
# Noise that decays with this time constant, in seconds, is exactly diagonal in the basis.
_NOISE_MEMORY = 3.0
# In Hz. Above it a response has next to no power, so fast scans cost no more than slow ones.
_HIGHEST = 0.25
# So many channels stand for all, and are worked on at a time.
MOST_CHANNELS = 2000


def checked_runs(
    bolds: Any, events: Any, confounds: Any, scan_times: Any, **options: Any
) -> tuple[list[Schedule], list[np.ndarray], list]:
    """Check one run, or lists of them. Return schedules, time series and confounds."""
    if isinstance(events, pd.DataFrame | dict) and np.ndim(bolds[:1]) < 3:
        bolds, events, confounds, scan_times = [bolds], [events], [confounds], [scan_times]
    bolds = [
        as_matrix(bold, f"{run_name(i)}: bold", allow_vector=True)
        for i, bold in enumerate(bolds, 1)
    ]
    if not bolds:
        raise ValueError("`bolds` is empty. Pass a list with the time series of each run.")
    if len(set(widths := [bold.shape[1] for bold in bolds])) > 1:
        raise ValueError(
            f"The runs have different numbers of channels: {listed(widths)}. Give each as scans "
            "by channels, from the same mask."
        )
    given = {"events": events, "confounds": confounds, "scan_times": scan_times}
    for name, each in given.items():
        if each is None and name != "events":
            given[name] = [None] * len(bolds)
        elif not isinstance(each, Sequence | np.ndarray) or len(each) != len(bolds):
            raise ValueError(
                f"`bolds` holds {len(bolds)} runs, so `{name}` must be a list of {len(bolds)}, "
                "with an entry for each run."
            )
    schedules = [
        Schedule.of(table, len(bold), confounds=X, scan_times=times, name=i, **options)
        for i, (bold, table, X, times) in enumerate(zip(bolds, *given.values(), strict=True), 1)
    ]
    return schedules, bolds, given["confounds"]


def check_varying(varies: np.ndarray) -> None:
    """Refuse data in which no channel is flagged as varying."""
    if not varies.any():
        raise ValueError(
            "No channel holds more than drifts and confounds in every run. Check the mask, and "
            "that each run is scans by channels."
        )


def sampled(bolds: Sequence[np.ndarray], among: np.ndarray | None = None) -> list[np.ndarray]:
    """Return evenly spaced channels of each run, out of those flagged, or those that vary."""
    if among is None:
        among = np.all([(bold[:: max(len(bold) // 8, 1)] != bold[0]).any(0) for bold in bolds], 0)
    channels = np.flatnonzero(among)
    count = min(len(channels), MOST_CHANNELS)
    return [bold[:, channels[np.arange(count) * len(channels) // max(count, 1)]] for bold in bolds]


class Frequencies:
    """Orthonormal contrasts of each run's scans, from slow to fast, that ignore its nuisance.

    Attributes
    ----------
    rows : list of (n_contrasts, n_scans) arrays
    bands : list of (n_contrasts, n_bands) arrays
        Indicators. The bands are narrower at low frequencies, where responses lie.
    """

    def __init__(self, schedules: Sequence[Schedule]) -> None:
        self.schedules, self.rows = schedules, []
        for schedule in schedules:
            schedule.check_room()
            free = complement(column_space(schedule.nuisance.to_numpy()))
            noise = np.exp(-np.abs(schedule.times[:, None] - schedule.times) / _NOISE_MEMORY)
            kept = int(np.ceil(2 * _HIGHEST * np.diff(schedule.times).mean() * len(free)))
            self.rows.append(np.linalg.eigh(free @ noise @ free.T)[1][:, ::-1][:, :kept].T @ free)
        count = np.clip(sum(map(len, self.rows)) // _BAND_SIZE, 1, _MOST_BANDS)
        places = [(np.arange(len(rows)) + 0.5) / len(rows) for rows in self.rows]
        bands = [np.eye(count)[(place**0.75 * count).astype(int)] for place in places]
        self.bands = [each[:, np.vstack(bands).any(axis=0)] for each in bands]

    def regressors(self, kernel: ImpulseResponse) -> list[np.ndarray]:
        """Return each run's (n_contrasts, n_trials) regressors."""
        return [r @ s.regressors(kernel) for r, s in zip(self.rows, self.schedules, strict=True)]

    def evidence(
        self, candidates: Sequence[Sequence[np.ndarray]], bolds: Sequence[np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return (n_candidates, n_channels) log Bayes factors for a response, and which vary.

        Each candidate is a result of `regressors`. All share the prior that suits the middle one.
        """
        scores, varies = np.zeros((len(candidates), 2, bolds[0].shape[1])), []
        for start in range(0, scores.shape[2], MOST_CHANNELS):
            some = [bold[:, start : start + MOST_CHANNELS] for bold in bolds]
            spectra = Spectra(self, some, np.float32)
            scores[..., start + np.flatnonzero(spectra.varies)] = list(
                map(spectra.scores, candidates)
            )
            varies.append(spectra.varies)
        logs, kept = np.zeros(scores[:, 0].shape), np.concatenate(varies)
        check_varying(kept)
        each = np.array([Scores(*both[:, kept]).log_bfs() for both in scores])
        weights = np.array([mixed(term)[1] for term in each[len(each) // 2]])
        logs[:, kept] = logsumexp(each + np.log(weights)[..., None], axis=2).sum(axis=1)
        return logs, kept


class Scores(NamedTuple):
    """Each channel's estimates of μ and of λ, over their standard errors."""

    mean: np.ndarray
    spread: np.ndarray

    def log_bfs(self) -> np.ndarray:
        """Return (2, n_ratios, n_channels) log Bayes factors against 0. λ cannot be negative."""
        shrunk = np.array(self)[:, None] * np.sqrt(_PRIOR_RATIOS / (1 + _PRIOR_RATIOS))
        found = (np.square(shrunk) - np.log1p(_PRIOR_RATIOS)) / 2
        found[1] += np.log(2) + log_ndtr(shrunk[1])
        return found


class Spectra:
    """The time series of some channels, weighted by the inverse of their spectra.

    They are kept as `dtype`. Single precision is twice as fast, but too coarse for an optimiser.

    Attributes
    ----------
    varies : (n_channels,) bool array
        Which channels hold more than nuisance in every run. Only those are kept.
    """

    def __init__(
        self, frequencies: Frequencies, bolds: Sequence[np.ndarray], dtype: type = float
    ) -> None:
        self.frequencies, bands = frequencies, frequencies.bands
        runs = [rows @ bold for rows, bold in zip(frequencies.rows, bolds, strict=True)]
        lengths = np.linalg.norm
        self.varies = np.all(
            [
                (lengths(Y, axis=0) > 1e-10 * lengths(bold, axis=0)) & (np.ptp(bold, axis=0) > 0)
                for Y, bold in zip(runs, bolds, strict=True)
            ],
            axis=0,
        )
        runs = [Y.compress(self.varies, axis=1) for Y in runs]
        runs = [Y / np.sqrt(np.square(Y).mean(axis=0)) for Y in runs]
        power = sum(band.T @ np.square(Y) for band, Y in zip(bands, runs, strict=True))
        self._precision = np.vstack(bands).sum(axis=0)[:, None] / (power + 1e-12)
        self._weighted = [
            (Y * (band @ self._precision)).astype(dtype)
            for Y, band in zip(runs, bands, strict=True)
        ]
        self._cast = partial(np.asarray, dtype=dtype)

    def scores(self, regressors: Sequence[np.ndarray]) -> Scores:
        """Compare the data with the regressors of one response."""
        mean, left = self._without_mean(regressors)
        slope, squares = 0.0, 0.0
        cast, bands = map(self._cast, regressors), self.frequencies.bands
        for X, w, band in zip(cast, left, bands, strict=True):
            D, projected = X @ X.T, X.T @ w
            slope += np.einsum("tp,tp->p", projected, projected)
            slope -= D.diagonal() @ np.square(w, out=w)
            np.fill_diagonal(D, 0)
            squares += band.T @ np.square(D, out=D) @ band
        curvature = 2 * (self._precision * (squares @ self._precision)).sum(axis=0)
        return Scores(mean, slope / np.sqrt(curvature + 1e-300))

    def powers(self, regressors: Sequence[np.ndarray]) -> np.ndarray:
        """Return the proportions of the channels that count as independent, for μ and for λ.

        What matters to μ is the noise that has the spatial pattern of the mean response. Both are
        measured at the frequencies that the responses occupy.
        """
        mean, left = self._without_mean(regressors)
        noise = np.vstack(
            [w * np.linalg.norm(X, axis=1)[:, None] for X, w in zip(regressors, left, strict=True)]
        )
        noise /= np.linalg.norm(noise, axis=0) + 1e-300
        logs = Scores(mean, mean).log_bfs()[0]
        each, weights = mixed(logs)
        shrinkage = np.exp(logs - each) * weights[:, None] * _PRIOR_RATIOS / (1 + _PRIOR_RATIOS)
        pattern = mean * shrinkage.sum(axis=0)
        along = np.square(noise @ pattern).sum() / (pattern @ pattern + 1e-300)
        strongest = noise[np.argsort(-np.vecdot(noise, noise))[:400]]
        halves = np.eye(2, dtype=bool)[np.arange(len(strongest)) % 2]
        splits = Splits(np.empty((len(halves), 0)), halves, np.ones(len(halves)))
        return np.array([1 / max(along, 1), (splits.count(strongest) or 1) / len(mean)])

    def _without_mean(
        self, regressors: Sequence[np.ndarray]
    ) -> tuple[np.ndarray, list[np.ndarray]]:
        """Return μ over its standard error, and each run's ``K⁻¹ (y − μ m)``."""
        means = [X.sum(axis=1) for X in regressors]
        energy = sum(m**2 @ band for m, band in zip(means, self.frequencies.bands, strict=True))
        information = energy @ self._precision + 1e-300
        mu = (
            sum(self._cast(m) @ w for m, w in zip(means, self._weighted, strict=True)) / information
        )
        left, removed = [], self._cast(mu * self._precision)
        for m, band, w in zip(means, self.frequencies.bands, self._weighted, strict=True):
            fitted = self._cast(m[:, None] * band) @ removed
            left.append(np.subtract(w, fitted, out=fitted))
        return mu * np.sqrt(information), left


def mixed(logs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each channel's log likelihood under a mixture, and the weights that EM finds for it.

    `logs` is (n_components, n_channels). A fixed number of steps keeps the result smooth in it.
    """
    top = logs.max(axis=0)
    each, weights = np.exp(np.maximum(logs - top, -100)), np.full(len(logs), 1 / len(logs))
    for _ in range(_EM_STEPS):
        weights = np.maximum(weights * (each @ (1 / (weights @ each))) / len(top), 1e-100)
    return top + np.log(weights @ each), weights
