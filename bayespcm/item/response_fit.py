"""Fitting the haemodynamic response, and checking the timing of the events."""

from collections.abc import Callable, Sequence
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, stats
from scipy.integrate import cumulative_trapezoid
from scipy.interpolate import Akima1DInterpolator

from bayespcm.item.design import Hrf, Response, Schedule, Shape, kernel_of
from bayespcm.item.marginal import Frequencies, Spectra, check_varying, checked_runs, mixed, sampled
from bayespcm.support.messages import ConvergenceWarning, check_probability, warn
from bayespcm.support.workers import one_blas_thread

_FARTHEST = 12.0
_SHIFTS = np.arange(-_FARTHEST, _FARTHEST + 1)
# The prior: most shifts are normal, and a share are errors of timing, of any size. The log of the
# width and the undershoot are normal.
_SHIFT_SD, _MISTIMED, _WIDTH_SD, _UNDERSHOOT_SD = 1.5, 0.1, 0.15, 0.5
# Of the shift in seconds, and of the other two in their prior standard deviations.
_BOUNDS = np.array([(-_FARTHEST, _FARTHEST), (-4, 4), (-2, 4)])
# A log likelihood ratio that noise seldom reaches at any shift.
_CLEAR = 6.0
# People's responses differ by a second or so, which costs little and is no reason to warn.
_USUAL_SHIFT = 1.0
# Each channel's response is the common one, moved and stretched by one of these pairs.
_FAMILY = np.array(list(product([-2, -1, 0, 1, 2], [0.8, 1, 1.25])))


@one_blas_thread()
def fit_response(
    bolds: Any,
    events: Any,
    *,
    tr: float,
    confounds: Any = None,
    per_channel: bool = False,
    prob: float = 0.95,
    drift: str = "cosine",
    high_pass: float = 1 / 128,
    slice_time_ref: float = 0.0,
    scan_times: Any = None,
) -> Response:
    """Fit the delay and the shape of the haemodynamic response of a subject or a region.

    Pass the result to `estimate_trials` as `hrf`, with the same timing and drift options. It is the
    posterior mode, averaged over every trial's unknown amplitude. Only the onsets and durations of
    the events are read, so all runs can be used, those to be decoded included.

    Parameters
    ----------
    bolds : list of (n_scans, n_channels) arrays
        The time series of each run. The common response comes from up to 2000 of the channels.
    events : list of DataFrame
        The events of each run, with ``onset`` and ``duration`` in seconds.
    tr : float
        The repetition time in seconds.
    confounds : list of (n_scans, n_confounds) arrays or DataFrames, optional
        The confounds of each run, such as motion.
    per_channel : bool
        Also give each channel one of 15 responses, up to 2 s from the common one and up to a
        quarter wider or a fifth narrower.
    prob : float
        The probability that the interval of the shift holds.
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
    Response
        If the data show no response, this is the canonical one, with a warning.

    Examples
    --------
    >>> import numpy as np
    >>> from bayespcm import item
    >>> events = {"onset": np.array([9, 30, 44, 71, 90]), "duration": 2}
    >>> late = item.trial_design({**events, "onset": events["onset"] + 3}, n_scans=60, tr=2).trials
    >>> bold = late @ np.full((5, 30), 9) + np.random.default_rng(0).normal(size=(60, 30))
    >>> round(item.fit_response([bold], [events], tr=2).shift)
    3
    """
    check_probability("prob", prob)
    options = {"tr": tr, "drift": drift, "high_pass": high_pass, "slice_time_ref": slice_time_ref}
    schedules, bolds, _ = checked_runs(bolds, events, confounds, scan_times, **options)
    return response_of(schedules, bolds, per_channel=per_channel, prob=prob)


class _Search:
    """The tempered log likelihood of shapes of one kernel, against no response at all."""

    def __init__(
        self, schedules: Sequence[Schedule], bolds: Sequence[np.ndarray], hrf: Hrf
    ) -> None:
        self.frequencies, self.kernel = Frequencies(schedules), kernel_of(hrf, schedules[0].tr)
        self.spectra = Spectra(self.frequencies, sampled(bolds))
        check_varying(self.spectra.varies)
        self._scan = np.array([self._terms(Shape(shift)) for shift in _SHIFTS])
        self.temper(Shape(_SHIFTS[self._scan.sum(axis=1).argmax()]))

    def __call__(self, shape: Shape) -> float:
        return float(self._terms(shape) @ self._powers)

    @property
    def by_shift(self) -> np.ndarray:
        """The values at `_SHIFTS`, with the kernel's own shape."""
        return self._scan @ self._powers

    def temper(self, shape: Shape) -> None:
        """Allow for the correlation of the channels, as the residuals of this shape show it."""
        self._powers = self.spectra.powers(self.regressors(shape))

    def regressors(self, shape: Shape) -> list[np.ndarray]:
        return self.frequencies.regressors(self.kernel.reshaped(shape))

    def _terms(self, shape: Shape) -> np.ndarray:
        logs = self.spectra.scores(self.regressors(shape)).log_bfs()
        return np.array([mixed(each)[0].sum() for each in logs])


@one_blas_thread()
def response_of(
    schedules: Sequence[Schedule],
    bolds: Sequence[np.ndarray],
    *,
    per_channel: bool = False,
    prob: float = 0.95,
) -> Response:
    """Do the work of `fit_response`, on checked runs."""
    search = _Search(schedules, bolds, "spm")
    found, converged = bool(search.by_shift.max() > _CLEAR), True
    shape, shifts, logs = Shape(), _SHIFTS, search.by_shift
    if found:
        x, converged = _mode(search)
        shape, (shifts, logs) = _shape(x), _profile(lambda x: _log_density(search, x), x)
    else:
        warn(
            "The time series show no clear response to the events, at any shift up to "
            f"{_FARTHEST:g} s, so the canonical response is kept. Check the onsets, tr and the "
            "mask; or add runs, or channels that respond."
        )
    if not converged:
        warn(
            f"The fit of the response did not converge within shifts of {_FARTHEST:g} s; it "
            f"stopped at {shape.shift:+.1f} s. Check the onsets, and whether scans were discarded.",
            ConvergenceWarning,
        )
    posterior, interval = _posterior(shifts, logs, prob)
    family, member = _members(search, shape, bolds) if per_channel and found else (None, None)
    return Response(
        **shape._asdict(),
        interval=interval,
        prob=prob,
        posterior=posterior,
        found=found,
        family=family,
        member=member,
        converged=converged,
    )


@one_blas_thread()
def check_timing(schedules: Sequence[Schedule], bolds: Sequence[np.ndarray], hrf: Hrf) -> None:
    """Warn if `hrf` would fit clearly better with the events moved by two seconds or more."""
    # Copies of a run would make its noise pass for a response.
    distinct = {bold.tobytes(): (one, bold) for one, bold in zip(schedules, bolds, strict=True)}
    schedules, bolds = zip(*distinct.values(), strict=True)
    try:
        logs = _Search(schedules, bolds, hrf).by_shift
    except ValueError:  # runs that hold nothing to judge by may still give estimates
        return
    if logs.max() - max(0, *logs[abs(_SHIFTS) <= _USUAL_SHIFT]) > _CLEAR:
        shift = _SHIFTS[(logs + _log_prior(_SHIFTS)).argmax()]
        warn(
            f"The responses come about {abs(shift):g} s {'earlier' if shift < 0 else 'later'} than "
            "the events and the HRF predict, which weakens every estimate. Check the onsets, and "
            "whether scans were discarded at the start. Or fit the response, with hrf='fit' "
            "(--hrf fit on the command line)."
        )


def _shape(x: np.ndarray) -> Shape:
    return Shape(float(x[0]), float(np.exp(_WIDTH_SD * x[1])), float(1 + _UNDERSHOOT_SD * x[2]))


def _log_prior(shift: Any) -> Any:
    return np.log(
        (1 - _MISTIMED) * stats.norm.pdf(shift, 0, _SHIFT_SD) + _MISTIMED / np.ptp(_SHIFTS)
    )


def _log_density(search: _Search, x: np.ndarray) -> float:
    """Return the log posterior, but for the prior of the shift."""
    return search(_shape(x)) - x[1:] @ x[1:] / 2


def _mode(search: _Search) -> tuple[np.ndarray, bool]:
    """Climb from the best shift, and again after the channels' correlation is measured there."""
    x = np.array([_SHIFTS[(search.by_shift + _log_prior(_SHIFTS)).argmax()], 0, 0])
    for tolerance in (1e-2, 1e-5):
        search.temper(_shape(x))
        result = optimize.minimize(
            lambda x: -_log_density(search, x) - _log_prior(x[0]),
            x,
            method="SLSQP",
            bounds=_BOUNDS,
            options={"ftol": tolerance, "eps": 1e-4},
        )
        x = result.x
    return x, bool(result.success and abs(x[0]) < _FARTHEST - 0.01)


def _profile(density: Callable, mode: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return shifts and their log densities. Near the mode, the shape follows each shift."""
    steps, top = np.diag([0.1, 0.2, 0.2]), density(mode)
    curvature = np.zeros((3, 3))
    for i, j in zip(*np.triu_indices(3), strict=True):
        step = steps[i] + steps[j] * (i != j)
        curvature[i, j] = 2 * top - density(mode + step) - density(mode - step)
    own = curvature.diagonal()
    curvature = np.triu(curvature - own - own[:, None], 1) / 2
    curvature = (curvature + curvature.T + np.diag(own)) / np.outer(*[steps.diagonal()] * 2)
    follows, sd = np.array([1.0, 0, 0]), 1.0
    if np.linalg.eigvalsh(curvature)[0] > 0:
        cov = np.linalg.inv(curvature)
        follows, sd = cov[0] / cov[0, 0], min(np.sqrt(cov[0, 0]), 1)
    near = sd * np.array([-5, -3, -2, -1, 0, 1, 2, 3, 5])
    far = _SHIFTS - mode[0]
    offsets = np.sort(np.r_[near, far[abs(far) > 6 * sd]])
    points = mode + np.outer(offsets.clip(-3 * sd, 3 * sd), follows)
    points = points.clip(*_BOUNDS.T)
    points[:, 0] = mode[0] + offsets
    return points[:, 0], np.array([density(x) for x in points])


def _posterior(shifts: np.ndarray, logs: np.ndarray, prob: float) -> tuple[pd.Series, tuple]:
    """Interpolate the log densities, and return the posterior of the shift and its interval."""
    fine = np.interp(np.arange(16 * len(shifts) - 15) / 16, np.arange(len(shifts)), shifts)
    logs = Akima1DInterpolator(shifts, logs)(fine) + _log_prior(fine)
    density = np.exp(logs - logs.max())
    mass = cumulative_trapezoid(density, fine, initial=0)
    ends = np.interp([(1 - prob) / 2, (1 + prob) / 2], mass / mass[-1], fine)
    return pd.Series(density / mass[-1], pd.Index(fine, name="shift")), tuple(ends.tolist())


def _members(
    search: _Search, common: Shape, bolds: Sequence[np.ndarray]
) -> tuple[pd.DataFrame, np.ndarray]:
    """Give each channel the member nearest to its posterior mean, under a prior fitted to all."""
    shapes = [Shape(common.shift + a, common.width * b, common.undershoot) for a, b in _FAMILY]
    logs, _ = search.frequencies.evidence([search.regressors(shape) for shape in shapes], bolds)
    each, weights = mixed(logs)
    places = np.column_stack([_FAMILY[:, 0], np.log(_FAMILY[:, 1])])
    means = (np.exp(logs - each) * weights[:, None]).T @ places
    nearest = np.square(means[:, None] - places).sum(axis=2).argmin(axis=1)
    used, member, counts = np.unique(nearest, return_inverse=True, return_counts=True)
    return pd.DataFrame([shapes[k] for k in used]).assign(channels=counts), member
