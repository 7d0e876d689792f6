"""The haemodynamic response, and the trial-wise design matrix of one run that it gives."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayespcm.item.events import (
    CONDITION,
    as_table,
    check_modulation,
    check_units,
    confound_table,
    labels_of,
    timing,
    transformation,
)
from bayespcm.support.display import Headlined, Summary, Table
from bayespcm.support.messages import check_choice, check_count, check_positive, listed

DRIFTS = ("cosine", "linear", "quadratic", "constant", "none")
# The design takes 8 bytes per scan and trial, and U as many per pair of trials.
MOST_SCANS, MOST_TRIALS = 20_000, 10_000

HRFS = ("spm", "glover")
_OVERSAMPLING = 50


class Shape(NamedTuple):
    """How a response differs from the one that it is derived from."""

    shift: float = 0.0  # of the peak, in seconds
    width: float = 1.0  # stretches time around the peak
    undershoot: float = 1.0  # multiplies the negative part


class ImpulseResponse(NamedTuple):
    """The response to an impulse, as areas at evenly spaced lags. Lags may be negative."""

    lags: np.ndarray
    areas: np.ndarray

    @property
    def heights(self) -> np.ndarray:
        """The response itself, per second."""
        return self.areas / (self.lags[1] - self.lags[0])

    def reshaped(self, shape: Shape) -> "ImpulseResponse":
        """Move the peak, stretch time around it, and scale the undershoot."""
        peak = self.lags[np.abs(self.areas).argmax()]
        areas = np.where(self.areas < 0, shape.undershoot * self.areas, self.areas)
        return ImpulseResponse(peak + shape.shift + shape.width * (self.lags - peak), areas)

    def at(self, delay: np.ndarray, duration: np.ndarray) -> np.ndarray:
        """Return the response `delay` seconds after the onsets of events, which are columns.

        An event is a difference of two step responses, so no onset is rounded. One without an
        onset (NaN) gives 0.
        """
        lags, rise = self.lags, self.areas.cumsum()
        found = np.interp(delay, lags, rise, 0) - np.interp(delay - duration, lags, rise, 0)
        found[:, duration == 0] = np.interp(delay[:, duration == 0], lags, self.heights, 0, 0)
        return np.where(np.isnan(delay), 0, found)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Response(Headlined):
    """A response that was fitted to time series. Pass it as ``hrf`` to `estimate_trials`.

    It is SPM's canonical response, moved and reshaped.

    Attributes
    ----------
    shift : float
        Seconds by which the peak comes later than the canonical one; negative if it is earlier.
    width : float
        The factor by which time is stretched around the peak.
    undershoot : float
        The depth of the undershoot, as a multiple of the canonical one.
    interval : tuple of float
        The equal-tailed credible interval of the shift, which holds the mass `prob`.
    prob : float
        The probability inside each interval.
    posterior : Series
        The posterior density of the shift, by shift.
    found : bool
        Whether the data show a clear response. If not, this is the canonical one.
    family : DataFrame or None
        With ``per_channel=True``, the ``shift``, ``width`` and ``undershoot`` of each response that
        some channel has, and the number of ``channels`` that have it.
    member : (n_channels,) int array or None
        Each channel's row of `family`.
    converged : bool
        Whether the fit reached a maximum.
    """

    shift: float
    width: float
    undershoot: float
    interval: tuple[float, float]
    prob: float
    posterior: pd.Series
    found: bool
    family: pd.DataFrame | None
    member: np.ndarray | None
    converged: bool

    def _summary(self) -> Summary:
        own = "" if self.family is None else f"; {len(self.family)} responses over the channels"
        own += "" if self.found else "; canonical, since the data show no response"
        shapes = {"fitted": [self.shift, self.width, self.undershoot], "canonical": [0.0, 1, 1]}
        return [
            f"Response: shift {self.shift:+.2f} s ({self.prob:.0%} interval "
            f"{self.interval[0]:+.2f} to {self.interval[1]:+.2f}), width {self.width:.2f}, "
            f"undershoot {self.undershoot:.2f}{own}{'' if self.converged else '; not converged'}",
            Table(pd.DataFrame(shapes, ["shift", "width", "undershoot"]), ".2f"),
        ]


Hrf = str | Callable[[float, int], np.ndarray] | Response | Shape


def described(hrf: Hrf) -> str:
    """Return the words that record a response in the settings of estimates."""
    if not isinstance(hrf, Response):
        return getattr(hrf, "__name__", str(hrf))
    return (
        f"spm, fitted (shift {hrf.shift:+.2f} s, width {hrf.width:.2f}, undershoot "
        f"{hrf.undershoot:.2f}{'' if hrf.member is None else ', and adapted to each channel'})"
    )


def kernel_of(hrf: Hrf, tr: float) -> ImpulseResponse:
    """Return the kernel of anything that ``hrf`` takes."""
    if isinstance(hrf, Response | Shape):
        return kernel_of("spm", tr).reshaped(Shape(hrf.shift, hrf.width, hrf.undershoot))
    if callable(hrf):
        areas = np.asarray(hrf(tr, _OVERSAMPLING), dtype=float)
        if areas.ndim != 1 or len(areas) < 2 or not np.isfinite(areas).all() or not areas.any():
            raise ValueError("hrf(tr, oversampling) must return a finite vector that is not all 0.")
    elif isinstance(hrf, str) and hrf == "fit":
        raise ValueError(
            "hrf='fit' needs all runs at once, so only io.read_runs takes it. Pass the result of "
            "item.fit_response(bolds, events, tr=tr) here."
        )
    else:
        check_choice("hrf", hrf, HRFS)
        areas = _named(hrf, float(tr))
    return ImpulseResponse(np.arange(len(areas)) * (tr / _OVERSAMPLING), areas)


@lru_cache(16)
def _named(name: str, tr: float) -> np.ndarray:
    # nilearn takes seconds to import.
    from nilearn.glm.first_level import glover_hrf, spm_hrf

    return {"spm": spm_hrf, "glover": glover_hrf}[name](tr, _OVERSAMPLING)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class TrialDesign(Headlined):
    """The regressors of one run. The usual design matrix is ``[trials @ T, nuisance]``.

    Attributes
    ----------
    trials : (n_scans, n_trials) array
        A regressor per trial.
    nuisance : DataFrame
        Scan by regressor: confounds, then drifts.
    T : DataFrame
        Trial by regressor: an indicator per condition, then the centred modulators.
    events : DataFrame
        A row per trial.
    frame_times : (n_scans,) array
        The time that each scan stands for, in seconds.
    energy : (n_trials,) array
        The proportion of each response's sum of squares that falls within the scans.
    """

    trials: np.ndarray
    nuisance: pd.DataFrame
    T: pd.DataFrame
    events: pd.DataFrame
    frame_times: np.ndarray
    energy: np.ndarray

    def _summary(self) -> Summary:
        return [
            f"TrialDesign: {len(self.trials)} scans, {len(self.T)} trials, "
            f"{self.nuisance.shape[1]} nuisance regressors; T holds {listed(self.T.columns)}",
            Table(self.events, "g", max_rows=10, max_cols=8),
        ]


def trial_design(
    events: Any,
    *,
    n_scans: int,
    tr: float,
    confounds: Any = None,
    condition: Hashable = CONDITION,
    modulators: Sequence[Hashable] = (),
    hrf: Hrf = "spm",
    drift: str = "cosine",
    high_pass: float = 1 / 128,
    slice_time_ref: float = 0.0,
    scan_times: ArrayLike | None = None,
    name: Hashable | None = None,
) -> TrialDesign:
    """Build the design of one run: a regressor per event, and the nuisance regressors.

    The result also holds T, the design at the level of trials, which adds the trials' regressors up
    to those of the conditions.

    Parameters
    ----------
    events : DataFrame
        BIDS events: ``onset`` and ``duration`` in seconds from the start of the first scan. A
        duration of 0 is an impulse with the area of a one-second event. So is one that is n/a,
        with a warning.
    n_scans : int
        The number of scans in the run.
    tr : float
        The repetition time in seconds.
    confounds : (n_scans, n_confounds) array or DataFrame, optional
        A missing value in the first row takes that of the second. Any other is an error. A column
        named "censor" is 0 for the scans to leave out and 1 for the others, as in AFNI.
    condition : str
        The column that holds the conditions.
    modulators : sequence of str
        Numeric columns to add to T. They are centred within the run, and n/a becomes 0.
    hrf : "spm", "glover", Response or function
        The haemodynamic response: one of nilearn's, one from `fit_response`, or a function of
        ``(tr, oversampling)`` as nilearn takes it.
    drift : {"cosine", "linear", "quadratic", "constant", "none"}
        The regressors for slow drift. All but "none" include a constant.
    high_pass : float
        The cut-off of the cosine drifts, in Hz.
    slice_time_ref : float
        Where in the TR the reference slice was taken, from 0 to 1. For fMRIPrep's slice-time
        correction it is 0.5.
    scan_times : (n_scans,) array, optional
        The second at which each scan starts, if they are not evenly spaced: ``VolumeTiming`` in
        BIDS. `tr` is then the time that one scan takes.
    name : str or int, optional
        The run's label in messages.

    Returns
    -------
    TrialDesign

    References
    ----------
    Soch et al. (2020), https://doi.org/10.1016/j.neuroimage.2019.116449

    Examples
    --------
    >>> import pandas as pd
    >>> import bayespcm as bp
    >>> events = pd.DataFrame({"onset": range(0, 160, 8), "duration": 1, "trial_type": [1, 2] * 10})
    >>> bp.item.trial_design(events, n_scans=90, tr=2)
    <TrialDesign: 90 scans, 20 trials, 3 nuisance regressors; T holds 1, 2>
    """
    schedule = Schedule.of(
        events,
        n_scans,
        tr=tr,
        confounds=confounds,
        drift=drift,
        high_pass=high_pass,
        slice_time_ref=slice_time_ref,
        scan_times=scan_times,
        name=name,
    )
    return schedule.design(events, condition, modulators, hrf)


class Schedule(NamedTuple):
    """The part of a design that depends neither on the response nor on the labels."""

    onset: np.ndarray
    duration: np.ndarray
    times: np.ndarray
    end: float  # of the last scan
    tr: float
    nuisance: pd.DataFrame
    owner: str

    @classmethod
    def of(
        cls,
        events: Any,
        n_scans: int,
        *,
        tr: float,
        confounds: Any = None,
        drift: str = "cosine",
        high_pass: float = 1 / 128,
        slice_time_ref: float = 0.0,
        scan_times: ArrayLike | None = None,
        name: Hashable | None = None,
    ) -> "Schedule":
        """Check the arguments, which are those of `trial_design`."""
        owner = run_name(name)
        _check_scans(n_scans, tr, slice_time_ref)
        table = as_table(events, owner)
        if n_scans > MOST_SCANS or len(table) > MOST_TRIALS:
            raise ValueError(
                f"{owner} has {n_scans} scans and {len(table)} events; the limits are {MOST_SCANS} "
                f"and {MOST_TRIALS}. Check that scans are the rows of the data, and pass one run "
                "at a time."
            )
        times = _frame_times(n_scans, tr, slice_time_ref, scan_times, owner)
        onset, duration = timing(table, owner)
        blocks = [] if confounds is None else [confound_table(confounds, n_scans, owner)]
        nuisance = pd.concat([*blocks, _drifts(times, drift, high_pass)], axis=1)
        end = times[-1] + (1 - slice_time_ref) * tr
        return cls(onset, duration, times, end, tr, nuisance, owner)

    def regressors(self, kernel: ImpulseResponse) -> np.ndarray:
        """Return the (n_scans, n_trials) responses."""
        return kernel.at(self.times[:, None] - self.onset, self.duration)

    def design(
        self, events: Any, condition: Hashable, modulators: Sequence[Hashable], hrf: Hrf
    ) -> TrialDesign:
        """Add the response and the labels."""
        events, kernel = as_table(events, self.owner), kernel_of(hrf, self.tr)
        modulators = [modulators] if isinstance(modulators, str) else modulators
        T = transformation(events, condition, modulators, self.owner)
        labels = labels_of(events, condition, self.owner)
        check_units(self.onset, self.duration, labels, len(self.times), self.end, self.owner)
        check_modulation(events, [condition, *modulators], self.owner)
        trials, start, end = (
            self.regressors(kernel),
            kernel.lags[0],
            kernel.lags[-1] + self.duration,
        )
        whole = np.square(kernel.at(np.linspace(start, end, 200), self.duration)).mean(axis=0)
        energy = np.square(trials).sum(axis=0) * np.diff(self.times).mean() / whole / (end - start)
        return TrialDesign(
            trials=trials,
            nuisance=self.nuisance,
            T=T,
            events=events,
            frame_times=self.times,
            energy=energy,
        )

    def check_room(self) -> None:
        """Refuse a run that could show no response at any timing."""
        if not ((self.onset < self.times[-1]) & (self.onset + self.duration > -10)).any():
            raise ValueError(
                f"{self.owner}: no event lies within the scans, which end at {self.times[-1]:g} s. "
                "Give onsets and tr in seconds, and bold as scans by channels."
            )
        if self.nuisance.shape[1] >= len(self.times) - 3:
            raise ValueError(
                f"{self.owner} has {self.nuisance.shape[1]} confounds, censored scans and drifts "
                f"but only {len(self.times)} scans. Choose fewer confounds."
            )


def run_name(name: Hashable | None) -> str:
    """Return the words that open a message about one run."""
    return "The run" if name is None else f"Run {name!r}"


def _check_scans(n_scans: int, tr: float, slice_time_ref: float) -> None:
    check_count("n_scans", n_scans, least=3)
    check_positive("tr", tr, "seconds")
    if tr > 60:
        raise ValueError(f"tr is {tr!r}, which looks like milliseconds. Give it in seconds.")
    if not isinstance(slice_time_ref, Real) or not 0 <= slice_time_ref <= 1:
        raise ValueError(
            f"slice_time_ref is {slice_time_ref!r}. Give a proportion of the TR, from 0 to 1."
        )


def _frame_times(
    n_scans: int, tr: float, slice_time_ref: float, scan_times: ArrayLike | None, owner: str
) -> np.ndarray:
    if scan_times is None:
        return (np.arange(n_scans) + slice_time_ref) * tr
    starts = np.asarray(scan_times, dtype=float)
    if starts.shape != (n_scans,) or not (np.isfinite(starts).all() and np.diff(starts).min() > 0):
        raise ValueError(
            f"{owner} has {n_scans} scans, and scan_times (VolumeTiming in BIDS) has {starts.size} "
            "values. Give one for each scan, in seconds and in rising order."
        )
    return starts + slice_time_ref * tr


def _drifts(frame_times: np.ndarray, drift: str, high_pass: float) -> pd.DataFrame:
    check_choice("drift", drift, DRIFTS)
    if drift in ("constant", "none"):
        return pd.DataFrame(
            {"constant": 1.0} if drift == "constant" else {}, range(len(frame_times))
        )
    check_positive("high_pass", high_pass, "Hz")
    steps = np.diff(frame_times)
    if drift == "cosine" and high_pass * steps.mean() >= 0.5:
        raise ValueError(
            f"high_pass={high_pass!r} would remove every frequency. Give it in Hz, such as 1 / 128."
        )
    from nilearn.glm.first_level import make_first_level_design_matrix

    drifts = make_first_level_design_matrix(
        frame_times,
        drift_model="cosine" if drift == "cosine" else "polynomial",
        high_pass=high_pass,
        drift_order=1 + (drift == "quadratic"),
    ).reset_index(drop=True)
    if drift == "cosine" and np.ptp(steps) > 1e-6:
        # nilearn's cosines count scans, so for uneven scans they are taken at the true times.
        phase = np.pi * ((frame_times - frame_times[0]) / steps.mean() + 0.5) / len(frame_times)
        drifts.iloc[:, :-1] = np.cos(np.outer(phase, np.arange(1, drifts.shape[1])))
    return drifts
