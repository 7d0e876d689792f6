"""Nuisance time courses, learnt from the channels that do not respond."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from bayespcm.data.ar1 import ScanNoise
from bayespcm.data.projection import column_space, residual
from bayespcm.item.design import Hrf, ImpulseResponse, Schedule, kernel_of
from bayespcm.item.marginal import Frequencies, checked_runs, sampled
from bayespcm.support.display import Headlined, Summary, Table
from bayespcm.support.messages import check_count, warn
from bayespcm.support.workers import one_blas_thread

# Each time course takes at least so many channels of the pool, and of the scans' residuals.
_CHANNELS_EACH, _RESIDUALS_EACH = 5, 3
# The fewest time courses are kept that give this part of the best gain, if that gain is worth it.
_ENOUGH, _LEAST_GAIN = 0.95, 0.01


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Confounds(Headlined):
    """Nuisance time courses that were learnt from the data.

    Attributes
    ----------
    tables : tuple of DataFrame
        For each run the confounds that were given, and then those learnt. Pass one as
        ``confounds`` to `estimate_trials`.
    n_series : int
        How many were learnt per run. It is 0 if none helped.
    errors : Series
        By the number of time courses, the error on held-out runs, as a part of that with none.
    pool : (n_channels,) bool array
        The channels that they were learnt from.
    """

    tables: tuple[pd.DataFrame, ...]
    n_series: int
    errors: pd.Series
    pool: np.ndarray

    def _summary(self) -> Summary:
        return [
            f"Confounds: {self.n_series} time courses per run, from {self.pool.sum()} of "
            f"{len(self.pool)} channels; the held-out error falls by "
            f"{1 - self.errors[self.n_series]:.0%}",
            Table(self.errors.to_frame("error"), ".3f"),
        ]


@one_blas_thread()
def fit_confounds(
    bolds: Any,
    events: Any,
    *,
    tr: float,
    confounds: Any = None,
    hrf: Hrf = "spm",
    max_series: int = 20,
    drift: str = "cosine",
    high_pass: float = 1 / 128,
    slice_time_ref: float = 0.0,
    scan_times: Any = None,
) -> Confounds:
    """Learn the noise that channels share from those that do not respond to the events.

    The time courses are the principal components of those channels, in each run. Their number is
    chosen by cross-validation: it is the one with which the other runs' mean response best predicts
    each run's trials, in the channels that respond. No label is read, so nothing about the targets
    can reach a decoder's test folds.

    Parameters
    ----------
    bolds : list of (n_scans, n_channels) arrays
        The time series of each run. Include channels outside the region of interest, such as the
        whole brain, so that some do not respond.
    events : list of DataFrame
        The events of each run, with ``onset`` and ``duration`` in seconds.
    tr : float
        The repetition time in seconds.
    confounds : list of (n_scans, n_confounds) arrays or DataFrames, optional
        The known confounds of each run, such as motion.
    hrf : "spm", "glover", Response or function
        The haemodynamic response, best that of `fit_response`.
    max_series : int
        The most time courses to try.
    drift : {"cosine", "linear", "quadratic", "constant", "none"}
        The regressors for slow drift. Give `estimate_trials` the same drift and timing.
    high_pass : float
        The cut-off of the cosine drifts, in Hz.
    slice_time_ref : float
        Where in the TR the reference slice was taken, from 0 to 1.
    scan_times : list of (n_scans,) arrays, optional
        The second at which each scan of each run starts, if they are not evenly spaced.

    Returns
    -------
    Confounds
        Pass each of its ``.tables`` to `estimate_trials`, as the `confounds` of that run.

    References
    ----------
    Adapted from Kay et al. (2013), https://doi.org/10.3389/fnins.2013.00247

    Examples
    --------
    >>> import numpy as np
    >>> from bayespcm import item
    >>> rng, events = np.random.default_rng(0), {"onset": [9, 30, 44, 71, 90], "duration": 2}
    >>> signal = item.trial_design(events, n_scans=60, tr=2).trials @ np.tile([9, 0], (5, 30))
    >>> bolds = signal + rng.normal(size=(3, 60, 60)) + rng.normal(size=(3, 60, 1))
    >>> learnt = item.fit_confounds(bolds, [events] * 3, tr=2)
    >>> print(*learnt.tables[0].columns)
    learnt 1
    """
    check_count("max_series", max_series)
    options = {"tr": tr, "drift": drift, "high_pass": high_pass, "slice_time_ref": slice_time_ref}
    schedules, bolds, given = checked_runs(bolds, events, confounds, scan_times, **options)
    frequencies, kernel = Frequencies(schedules), kernel_of(hrf, tr)
    (evidence,), varies = frequencies.evidence([frequencies.regressors(kernel)], bolds)
    pool, responding = varies & (evidence < 0), varies & (evidence >= 0)
    most = min(max_series, pool.sum() // _CHANNELS_EACH) * responding.any()
    series = [_components(s, bold[:, pool], most) for s, bold in zip(schedules, bolds, strict=True)]
    errors = np.ones(1)
    if most:
        errors = held_out_errors(schedules, sampled(bolds, responding), series, kernel)
    else:
        warn(
            f"{responding.sum()} channels respond to the events and {pool.sum()} do not. It takes "
            "both kinds to learn confounds, so none are added. Give a larger mask."
        )
    gain = 1 - errors
    count = int(np.argmax(gain >= _ENOUGH * gain.max())) if gain.max() > _LEAST_GAIN else 0
    names = [f"learnt {k + 1}" for k in range(count)]
    tables = [
        pd.concat(
            [pd.DataFrame(X).reset_index(drop=True), pd.DataFrame(F[:, :count], columns=names)],
            axis=1,
        )
        for X, F in zip(given, series, strict=True)
    ]
    return Confounds(
        tables=tuple(tables),
        n_series=count,
        errors=pd.Series(errors, name="error").rename_axis("n_series"),
        pool=pool,
    )


def _components(schedule: Schedule, bold: np.ndarray, count: int) -> np.ndarray:
    """Return the first principal components of what the nuisance leaves of equalised channels."""
    Y = residual(bold, column_space(schedule.nuisance.to_numpy()))
    Y /= np.linalg.norm(Y, axis=0)
    return np.linalg.eigh(Y @ Y.T)[1][:, ::-1][:, :count]


def held_out_errors(
    schedules: Sequence[Schedule],
    bolds: Sequence[np.ndarray],
    series: Sequence[np.ndarray],
    kernel: ImpulseResponse,
) -> np.ndarray:
    """Return the error with 0, 1, ... time courses: a geometric mean over channels, starting at 1.

    The error is the gap between a run's fitted trials and the other runs' mean response, as
    whitened time series. The true differences between trials add the same to it for any number. The
    weights of the time courses come from what the trials leave, so too many of them raise it.
    """
    runs = [_WhitenedRun(*parts, kernel) for parts in zip(schedules, bolds, series, strict=True)]
    # A single run has only its own mean to go by.
    others, errors = 1 - np.eye(len(runs)) * (len(runs) > 1), []
    others /= (others @ [run.mean @ run.mean for run in runs])[:, None]
    for k in range(min(len(run.weights) for run in runs) + 1):
        fitted = [run.fitted - run.series[:, :k] @ run.weights[:k] for run in runs]
        means = others @ [run.mean @ each for run, each in zip(runs, fitted, strict=True)]
        gaps = (y - np.outer(run.mean, mu) for run, y, mu in zip(runs, fitted, means, strict=True))
        errors.append(np.log(sum(np.square(gap).sum(axis=0) for gap in gaps)).mean())
    return np.exp(np.array(errors) - errors[0])


class _WhitenedRun:
    """One whitened run, in an orthonormal basis of its trials' regressors.

    The time courses are made orthonormal in what the trials leave, each to those before it. So the
    first k of them remove ``series[:, :k] @ weights[:k]`` from `fitted`.
    """

    def __init__(
        self, schedule: Schedule, Y: np.ndarray, F: np.ndarray, kernel: ImpulseResponse
    ) -> None:
        X, nuisance = schedule.regressors(kernel), schedule.nuisance.to_numpy()
        basis = column_space(nuisance)
        # Where trials are nearly as many as scans, their weakest combinations count as residuals.
        room = len(Y) - basis.shape[1]
        left, values, _ = np.linalg.svd(residual(X, basis), full_matrices=False)
        trials = left[:, values > 1e-6 * values[0]][:, : 3 * room // 4]
        noise = ScanNoise("ar1", Y, np.hstack([trials, basis]), schedule.owner)
        basis = column_space(noise.whiten(basis))
        X, trials, Y, F = (residual(noise.whiten(each), basis) for each in (X, trials, Y, F))
        trials = column_space(trials)
        F = F[:, : (room - trials.shape[1]) // _RESIDUALS_EACH]
        Q, R = np.linalg.qr(residual(F, trials))
        self.mean, self.fitted, self.weights = trials.T @ X.sum(axis=1), trials.T @ Y, Q.T @ Y
        self.series = linalg.solve_triangular(R, F.T @ trials, trans="T").T
