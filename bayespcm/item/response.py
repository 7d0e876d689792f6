"""The haemodynamic response: a kernel that can be moved and reshaped, and a fitted one."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayespcm.display import Headlined, Summary, Table
from bayespcm.messages import check_choice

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
