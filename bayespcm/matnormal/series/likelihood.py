"""The likelihood of time series with their coefficients integrated out, on bare arrays.

With N the fixed effects, the model is ``Y ~ MN(N B, σ² (Σ_t + X Γ X'), Σ_s)``. The precision of
AR(1) noise is a weighted sum of three fixed matrices, so once the data are reduced an evaluation
does not depend on the number of rows.
"""

from copy import copy
from math import inf, log, pi
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from bayespcm.data.ar1 import precision_weights
from bayespcm.data.projection import residual
from bayespcm.matnormal.covariances.base import Covariance
from bayespcm.matnormal.covariances.structured import AR1, MOST_RHO

# Negative eigenvalues of Γ down to this proportion of the largest count as rounding.
_ROUNDING = 1e-4
_CONSTANT = np.array([[1.0], [0.0]])


class Point(NamedTuple):
    """The likelihood at one point. Coefficients are those of N, then of X."""

    value: float
    by_G: np.ndarray  # the gradient by Γ
    by_rho: float
    by_log_noise: float  # with Γ held
    level: float  # the σ² that is best for this Γ and ρ
    distances: np.ndarray  # y' K⁻¹ y per channel; their sum where channels share a variance
    weights: np.ndarray  # minus twice the slope of the value by those
    coef: np.ndarray  # posterior means
    spread: np.ndarray  # their covariance within a channel is this times its transpose
    scores: np.ndarray  # X' K⁻¹ Y
    information: np.ndarray  # X' K⁻¹ X
    rho: float


class Sums(NamedTuple):
    """Sums of products under the precision of the noise. Each pairs a value with its slope by ρ."""

    gram: np.ndarray  # of the columns of N and X
    cross: np.ndarray  # of those with the data
    squares: np.ndarray  # of the data
    logdet: np.ndarray

    @classmethod
    def mixed(cls, mix: np.ndarray, *terms: np.ndarray) -> "Sums":
        """Combine terms along their first axis, with a row of weights and a row of slopes."""
        return cls(*[(mix @ t.reshape(len(t), -1)).reshape(2, *t.shape[1:]) for t in terms])


class Series:
    """Time series without their fixed effects.

    Parameters
    ----------
    Y : (n_rows, n_channels) array
    fixed : (n_rows, q) array
        An orthonormal basis of N.
    time : Covariance
        For an `AR1`, ρ is an argument of the likelihood. Any other is held.
    space : Covariance or None
        Σ_s, which is held. None gives each channel its own variance, and profiles those out; that
        equals integrating over their logarithms, up to a constant. σ² is then their mean.
    """

    def __init__(
        self, Y: np.ndarray, fixed: np.ndarray, time: Covariance, space: Covariance | None
    ) -> None:
        self.fixed, self.time, self.per_channel = fixed, time, space is None
        self.n, self.P = len(Y) - fixed.shape[1], Y.shape[1]
        Y = residual(Y, fixed)
        self.Y = Y if space is None else np.ascontiguousarray(space._whiten(Y.T).T)
        self._constant = (
            -self.n * (self.P * log(2 * pi * np.e) + (space.logdet() if space else 0)) / 2
        )
        self._precisions = (
            [t.__matmul__ for t in time._rows.terms] if isinstance(time, AR1) else [time._solve]
        )
        self.squares = np.array(
            [np.einsum("ij,ij->j", self.Y, t(self.Y)) for t in self._precisions]
        )
        # How many equal channels would give as precise a mean variance (Satterthwaite).
        self._evenness = float(self.P)
        if self.per_channel:
            self._evenness = 1 / np.square(self.squares[0] / self.squares[0].sum()).sum()
        else:
            self.squares = self.squares.sum(axis=1, keepdims=True)
        self._time_logdet, self._fixed_products = time.logdet(), self.products(fixed)

    def products(self, X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each term of the precision times X, and the transpose of that times Y."""
        moved = np.array([term(X) for term in self._precisions])
        cross = np.hstack(list(moved)).T @ self.Y
        return moved, cross.reshape(len(moved), X.shape[1], self.Y.shape[1])

    def time_weights(self, rho: float) -> tuple[np.ndarray, float, float]:
        """Return the weights of the terms above their slopes, then ``ln|Σ_t|`` and its slope."""
        if not isinstance(self.time, AR1):
            return _CONSTANT, self._time_logdet, 0.0
        return precision_weights(rho), *self.time._rows.logdet(rho)

    def of_distances(
        self, distances: np.ndarray, noise: float | None
    ) -> tuple[float, np.ndarray, float, float]:
        """Return the part of the value that holds the data, the weights, a slope and the level."""
        level, count = distances.sum() / (self.n * self.P), self.n * self.P / len(distances)
        value = self._constant - count * np.log(distances / count).sum() / 2
        if noise is None:
            return value, count / distances, 0.0, level
        strength, excess = self.n * self._evenness / 2, level / noise - 1
        weights = count / distances + 2 * strength * excess / distances.sum()
        return value - strength * (excess - log(level / noise)), weights, strength * excess, level


class Reduced:
    """A series and a design X, reduced to sums of products."""

    def __init__(self, series: Series, X: np.ndarray) -> None:
        self.series, self.columns, self.q = (
            series,
            np.hstack([series.fixed, X]),
            series.fixed.shape[1],
        )
        (fixed, fixed_cross), (own, own_cross) = series._fixed_products, series.products(X)

        self._gram = self.columns.T @ np.concatenate([fixed, own], axis=2)
        self._cross = np.concatenate([fixed_cross, own_cross], axis=1)

    def compressed(self) -> "Reduced":
        """Where channels share a variance, replace them by a few with the same sums of products."""
        terms, size, width = self._cross.shape
        if self.series.per_channel or width <= terms * size:
            return self
        other, few = (
            copy(self),
            np.asarray(np.linalg.qr(self._cross.reshape(-1, width).T, mode="r")),
        )
        other._cross = np.ascontiguousarray(few.T).reshape(terms, size, -1)
        return other

    def sums(self, rho: float) -> Sums:
        """Return the sums of products at one ρ."""
        mix, *logdet = self.series.time_weights(rho)
        terms = self._gram, self._cross, self.series.squares, np.zeros(mix.shape[1])
        return Sums.mixed(mix, *terms)._replace(logdet=np.array(logdet))

    def at(self, G: np.ndarray, rho: float, noise: float | None = None) -> Point | None:
        """Evaluate at ``Γ = G``, and at σ² or its best value. None stands for a density of 0."""
        series, q = self.series, self.q
        if not (
            abs(rho) <= MOST_RHO and np.isfinite(G).all() and (noise is None or 0 < noise < inf)
        ):
            return None
        (C, dC), (b, db), (s, ds), (time_logdet, time_slope) = self.sums(rho)
        if (found := _posterior(C, G)) is None:
            return None
        spread, logdet = found
        H = spread @ spread.T
        coef = H @ b
        distances = s - np.einsum("ij,ij->j" if series.per_channel else "ij,ij->", b, coef)
        if not (distances > 0).all():
            return None
        value, weights, by_noise, level = series.of_distances(distances, noise)
        scores, information = b[q:] - C[q:] @ coef, C[q:, q:] - C[q:] @ H @ C[:, q:]
        by_rho = ds @ weights + np.vdot(coef * weights, dC @ coef - 2 * db)
        return Point(
            value - series.P * (time_logdet + logdet) / 2,
            ((scores * weights) @ scores.T - series.P * information) / 2,
            -(by_rho + series.P * (time_slope + np.vdot(H, dC))) / 2,
            by_noise, level, distances, weights, coef, spread, scores, information, rho,
        )  # fmt: skip

    def by_design(self, at: Point) -> np.ndarray:
        """Return the gradient by X. It needs all channels, so is not for a compressed series."""
        series, weighted = self.series, (at.coef[self.q :] * at.weights).T
        back = at.coef @ weighted + series.P * at.spread @ at.spread[self.q :].T
        left = series.Y @ weighted - self.columns @ back
        mix = series.time_weights(at.rho)[0][0]
        return np.tensordot(mix, [term(left) for term in series._precisions], 1)


def _posterior(C: np.ndarray, G: np.ndarray) -> tuple[np.ndarray, float] | None:
    """Return a root of the coefficients' posterior covariance, and their proportion of ``ln|K|``.

    The first are flat a priori and the last have the covariance G, which may be singular.
    """
    size, q = len(C), len(C) - len(G)
    root = np.eye(size)
    if len(G):
        values, vectors, failed = lapack.dsyevd(G + G.T)
        if failed or values[0] < -_ROUNDING * values[-1] or values[-1] > 1e100:
            return None
        root[q:, q:] = vectors * np.sqrt(np.maximum(values, 0) / 2)
    if not size:
        return root, 0.0
    precision = root.T @ C @ root
    precision.ravel()[q * (size + 1) :: size + 1] += 1
    factor, failed = lapack.dpotrf(precision, clean=True)
    if failed:
        return None
    return root @ lapack.dtrtri(factor)[0], 2 * np.log(factor.diagonal()).sum()
