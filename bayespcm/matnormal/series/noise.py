"""The noise of one recording, estimated from its residuals before any hypothesis is fitted.

The joint likelihood is no guide to latent time courses. Spare ones would take over the signal that
a poor hypothesis leaves. And with more rows than channels it grows without bound as one of them
copies a single channel, whose variance falls to 0.

They are chosen to suit the residuals, so they remove more noise there than along the design. The
difference would pass for signal. Both functions take the eigenvalues of the whitened residuals'
sums of products, largest first, with one for each error contrast.
"""

from collections.abc import Hashable
from math import inf, sqrt
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import brentq

from bayespcm.data.dataset import Dataset, run_indicator
from bayespcm.data.effective_channels import in_series
from bayespcm.data.projection import residual
from bayespcm.matnormal.climbing import climb
from bayespcm.matnormal.covariances.base import Covariance
from bayespcm.matnormal.covariances.plain import Diagonal, Identity
from bayespcm.matnormal.covariances.structured import AR1, MOST_RHO
from bayespcm.matnormal.gls import LeastSquares, fit_covariances, leading_axes
from bayespcm.matnormal.inputs import space_family
from bayespcm.matnormal.series.likelihood import Point, Reduced, Series

_MOST_CYCLES, _TOLERANCE = 500, 1e-7
_NO_NOISE = (
    "The model explains some channels without any noise, so the likelihood has no maximum. Remove "
    "channels that repeat a regressor or each other, lower n_latent, or add noise to a simulation."
)

# The 99% point of the Tracy-Widom law.
_CHANCE = 2.02


class Noise(NamedTuple):
    """``σ² (time + factor factor')`` across rows, and `space` across channels."""

    time: Covariance
    latent: np.ndarray
    factor: np.ndarray  # the latent series, then the allowance for having fitted them
    space: Covariance | None  # of mean variance 1; None where each channel has its own
    converged: bool
    lost: float = 0.0  # the proportion of the signal that goes with the latent series, at least

    @property
    def rho(self) -> float:
        """The AR(1) coefficient, or 0."""
        return self.time.rho if isinstance(self.time, AR1) else 0.0


def space_start(option: Any, size: int) -> Covariance | None:
    """Return the `space` of a `Noise` for the user's option."""
    if isinstance(option, str) and option in ("diagonal", "isotropic"):
        return None if option == "diagonal" else Identity(size)
    return space_family(option, size)._unit()


def estimate(
    Y: np.ndarray,
    fixed: np.ndarray,
    design: np.ndarray,
    time: Covariance,
    space: Covariance | None,
    n_latent: int,
) -> Noise:
    """Fit the noise to what `fixed` and `design` leave. Together their columns are orthonormal.

    The covariances come first, with principal components standing in for the latent series. Those
    series and ρ then maximise the likelihood, and last they are extended into the design.
    """
    both = np.hstack([fixed, design])
    axes, variances = principal_axes(residual(Y, both), n_latent, standardize=space is None)
    fitted, held, settled = time, Diagonal(variances) if space is None and n_latent else space, True
    own_time = not isinstance(time, AR1) and len(time.parameters) > 0
    if own_time or (space is not None and len(space.parameters) > 1):
        family = Diagonal(variances) if space is None else 1.0 * space
        found, held, _, settled = fit_covariances(
            Y, np.hstack([both, axes]), time, family, _MOST_CYCLES, _TOLERANCE
        )
        fitted, held = found.time._unit() if time._has_scale else found.time, held._unit()
    series = Series(Y, both, fitted, held)
    (fitted, latent), flat = _first_guess(series, axes), True
    if n_latent:
        fitted, latent, flat = _climb(series, fitted, latent)
    noise = Noise(fitted, latent, latent, None if space is None else held, settled and flat)
    if held is None or not n_latent:
        return noise
    spectrum = _spectrum(series, fitted)
    if (count := above_noise(spectrum, series.P, n_latent)) < n_latent:
        return estimate(Y, fixed, design, time, space, count)
    noise = noise._replace(lost=lost_share(spectrum, series.P, n_latent))
    return _along_design(noise, series, held._whiten(Y.T @ design), excess(spectrum, n_latent))


def _along_design(noise: Noise, series: Series, effects: np.ndarray, share: float) -> Noise:
    """Add what the residuals cannot show, given the (n_channels, r) least-squares effects.

    The latent series' part along the design is the regression of the effects on their loadings.
    The noise along the design is raised by `share`.
    """
    q, count = series.fixed.shape[1], noise.latent.shape[1]
    own = slice(q - effects.shape[1], q)
    coef = evaluated(Reduced(series, noise.latent), np.eye(count), noise.rho).coef
    leak = np.linalg.lstsq(coef[q:].T, effects + coef[own].T)[0]
    root = np.linalg.inv(np.linalg.qr(noise.time._whiten(series.fixed)).R[own, own])
    design = series.fixed[:, own]
    latent = noise.latent + design @ leak.T
    return noise._replace(latent=latent, factor=np.hstack([latent, sqrt(share) * design @ root]))


def evaluated(reduced: Reduced, G: np.ndarray, rho: float) -> Point:
    """Evaluate where the density must be positive."""
    if (at := reduced.at(G, rho)) is None:
        raise ValueError(_NO_NOISE)
    return at


def principal_axes(
    left: np.ndarray, count: int, standardize: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Return the leading orthonormal time courses, and each channel's mean square without them."""
    before = np.einsum("ij,ij->j", left, left)
    if not count:
        return left[:, :0], before / len(left)
    scaled = left / np.sqrt(before) if standardize else left
    axes = leading_axes(scaled, count)
    after = before - np.square(axes.T @ left).sum(axis=0)
    if (np.any if standardize else np.all)(after <= 1e-12 * before):
        raise ValueError(_NO_NOISE)
    return axes, after / len(left)


def worth(white: np.ndarray, like: Dataset, latent: np.ndarray, name: Hashable) -> float:
    """Return how many independent channels the data are worth after spatial whitening."""
    if like.effective_channels:
        return like.effective_channels
    nuisance = latent if like.nuisance is None else np.hstack([like.nuisance, latent])
    count = in_series(
        white[:, white.any(axis=0)],
        run_indicator(like).argmax(axis=1),
        design=like.design,
        nuisance=nuisance if nuisance.size else None,
        noise_cov=like.noise_cov,
        name=name,
    )
    return min(count, like.Y.shape[1])


def _spectrum(series: Series, time: Covariance) -> np.ndarray:
    """Return the eigenvalues of the whitened residuals' sums of products, one per contrast."""
    white = LeastSquares(series.Y, series.fixed, time).white
    values = np.linalg.eigvalsh(white @ white.T if len(white) < white.shape[1] else white.T @ white)
    return np.r_[np.maximum(values[::-1], 0), np.zeros(series.n)][: series.n]


def _first_guess(series: Series, axes: np.ndarray) -> tuple[Covariance, np.ndarray]:
    """Scale the principal components, and take ρ from what they leave. Without any, it is final."""
    time, latent = series.time, axes
    if axes.size:
        white = series.Y / np.sqrt(series.squares[0])
        strength, size = (
            np.linalg.norm(axes.T @ white, axis=1),
            np.linalg.norm(residual(white, axes)),
        )
        latent = axes * strength * sqrt(series.n * time.diagonal().mean()) / size
    if isinstance(time, AR1):
        X, pooled = np.hstack([series.fixed, axes]), not series.per_channel
        time = time._at(time._rows.estimate(series.Y, X, MOST_RHO, 1e-7, pooled))
    return time, latent


def _climb(
    series: Series, time: Covariance, latent: np.ndarray
) -> tuple[Covariance, np.ndarray, bool]:
    """Maximise over ρ and the latent series."""
    count, prior = int(isinstance(time, AR1)), np.eye(latent.shape[1])
    steps = np.full(count + latent.size, sqrt(time.diagonal().mean() / series.P))
    steps[:count] = 1 / sqrt(series.n * series.P)
    start = np.r_[time.parameters[:count], latent.ravel()]

    def objective(move: np.ndarray) -> tuple[float, np.ndarray]:
        x = start + steps * move
        rho, reduced = np.tanh(x[:count].sum()), Reduced(series, x[count:].reshape(latent.shape))
        if (at := reduced.at(prior, rho)) is None:
            return -inf, move
        slope = np.r_[[at.by_rho * (1 - rho**2)] * count, reduced.by_design(at).ravel()]
        return at.value, steps * slope

    move, flat = climb(objective, np.zeros(len(start)))
    x = start + steps * move
    return time._with(x[:count]) if count else time, x[count:].reshape(latent.shape), flat


def above_noise(spectrum: np.ndarray, n_channels: int, most: int) -> int:
    """Count the components that are stronger than the strongest of white noise would be."""
    rows, channels = len(spectrum) - np.arange(most), n_channels - np.arange(most)
    level = spectrum[::-1].cumsum()[::-1][:most] / (rows * channels)
    reach = np.sqrt(rows) + np.sqrt(channels)
    limit = reach * (reach + _CHANCE * np.cbrt(rows**-0.5 + channels**-0.5)) * level
    return int(np.flatnonzero(spectrum[:most] > limit).max(initial=-1)) + 1


def lost_share(spectrum: np.ndarray, n_channels: int, count: int) -> float:
    """Return the least part of the signal that lies in the spatial patterns of `count` series.

    The model gives the signal the spatial covariance of the noise. Each removed pattern held at
    least as much of that noise as the strongest one that is left, which is the mean if it is white.
    """
    left, strength = n_channels - count, 1.0
    if (
        min(len(spectrum), n_channels) > count
        and above_noise(spectrum, n_channels, count + 1) > count
    ):
        # Sampling raises an eigenvalue by about the ratio of channels to rows.
        strength = max(left * spectrum[count] / spectrum[count:].sum() - left / len(spectrum), 1)
    return count * strength / (count * strength + left)


def excess(spectrum: np.ndarray, count: int) -> float:
    """Return by what share the noise of a new row exceeds that which the fit predicts.

    This is leave-one-out cross-validation, of a row that lies equally along all eigenvectors. The
    eigenvalues of the other rows are then the roots of ``Σ 1 / (λ − μ)``.
    """
    values, n = spectrum / spectrum.mean(), len(spectrum)
    others, captured = values[1 : count + 1].copy(), np.zeros(count)
    for j, gap in enumerate(values[:count] - values[1 : count + 1]):
        if gap > 1e-6 * values[j]:
            ends = values[j + 1] + 1e-7 * gap, values[j] - 1e-7 * gap
            others[j] = brentq(lambda mu: (1 / (values - mu)).sum(), *ends, xtol=1e-14)
            captured[j] = 1 / (others[j] * np.mean((values - others[j]) ** -2.0))
    level = (n - 1 - others.sum()) / (n - 1 - count)
    # The model itself expects a little more than the level, as the loadings are uncertain.
    left = 1 - captured @ (others / np.maximum(others - level, 1e-2 * level))
    return max(left / level - 1, 0.0)
