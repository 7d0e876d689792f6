"""Least squares: generalised, with its restricted likelihood, and of low rank."""

from math import log, pi, sqrt

import numpy as np
from scipy.linalg import eigh, solve_triangular

from bayespcm.matnormal.climbing import alternate
from bayespcm.matnormal.covariances.base import Covariance


class LeastSquares:
    """The fit of ``Y = X B + E`` for a given covariance of the rows. X has full column rank.

    Attributes
    ----------
    coef : (n_regressors, n_channels) array
    root : (n_regressors, n_regressors) array
        ``root @ root.T`` is ``(X' Σ⁻¹ X)⁻¹``.
    white : array
        The residuals, whitened across rows.
    n : int
        The number of error contrasts.
    """

    def __init__(self, Y: np.ndarray, X: np.ndarray, time: Covariance) -> None:
        self._Y, self._X, self.time, self.n = Y, X, time, len(X) - X.shape[1]
        Q, R = np.linalg.qr(time._whiten(X))
        self.white = time._whiten(Y)
        scores = Q.T @ self.white
        self.white -= Q @ scores
        self.root = solve_triangular(R, np.eye(len(R)))
        self.coef = self.root @ scores
        stretch = R.diagonal() / np.linalg.qr(X).R.diagonal()
        self._logdet = time.logdet() + 2 * np.log(np.abs(stretch)).sum()

    @property
    def residuals(self) -> np.ndarray:
        """The data less their fit."""
        return self._Y - self._X @ self.coef

    def loglik(self, space: Covariance) -> float:
        """Return the log density of orthonormal error contrasts."""
        distance = np.square(space._whiten(self.white.T)).sum()
        per_channel = self.n * log(2 * pi) + self._logdet
        return float(-(space.size * per_channel + self.n * space.logdet() + distance) / 2)

    def better_space(self, space: Covariance) -> Covariance:
        """Return the member of a family across channels that suits the residuals best."""
        return space._refit(self.white.T, self.n)

    def better_time(self, space: Covariance) -> Covariance:
        """Take an EM step for the covariance of the rows, with B as the missing data."""
        if not len(self.time.parameters):
            return self.time
        doubt = sqrt(space.size) * self._X @ self.root
        return self.time._refit(np.hstack([space._whiten(self.residuals.T).T, doubt]), space.size)


def leading_axes(X: np.ndarray, count: int) -> np.ndarray:
    """Return the first left singular vectors of X, from the smaller of its two Gram matrices."""
    wide, size = len(X) <= X.shape[1], min(X.shape)
    gram = X @ X.T if wide else X.T @ X
    axes = eigh(gram, subset_by_index=[size - count, size - 1])[1][:, ::-1]
    return axes if wide else np.linalg.qr(X @ axes).Q


def fit_covariances(
    Y: np.ndarray, X: np.ndarray, time: Covariance, space: Covariance, max_iter: int, tol: float
) -> tuple[LeastSquares, Covariance, np.ndarray, bool]:
    """Maximise the restricted likelihood over both covariances in turn.

    Returns the last fit, the spatial covariance, each cycle's likelihood, and whether it settled.
    """

    def cycle(state: tuple) -> tuple[tuple, float]:
        fitted = LeastSquares(Y, X, state[0].better_time(state[1]))
        space = fitted.better_space(state[1])
        return (fitted, space), fitted.loglik(space)

    first = LeastSquares(Y, X, time)
    (fitted, space), history, settled = alternate(
        cycle, (first, first.better_space(space)), max_iter, tol
    )
    return fitted, space, history, settled
