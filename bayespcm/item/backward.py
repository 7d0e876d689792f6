"""The inverse model ``T = [X, 1] W + noise`` on whitened rows, with a ridge penalty on W."""

import numpy as np

# Penalties to try, relative to the mean variance along a direction of the data.
PENALTIES = 10.0 ** np.arange(2, -3.1, -0.5)


class Backward:
    """One decomposition that serves every penalty. The intercept `one` is never penalised.

    Channels are scaled to equal variance, and the penalty is `alpha` times the mean of the squared
    singular values, so neither the units nor the number of channels change its meaning.
    """

    def __init__(self, X: np.ndarray, T: np.ndarray, one: np.ndarray) -> None:
        self.T, self._unit = T, one / np.linalg.norm(one)
        self._means = one @ X / (one @ one), one @ T / (one @ one)
        centred = X - np.outer(one, self._means[0])
        lengths = np.linalg.norm(centred, axis=0)
        self._scale = np.where(lengths > 1e-12 * np.linalg.norm(X, axis=0), lengths, np.inf)
        self._X = centred = centred / self._scale
        wide = X.shape[1] >= len(X)
        values, vectors = np.linalg.eigh(centred @ centred.T if wide else centred.T @ centred)
        kept = values > 1e-11 * values[-1]
        self._values, vectors = values[kept], vectors[:, kept]
        self._left = vectors if wide else centred @ vectors / np.sqrt(self._values)
        self._size = self._values.mean() if kept.any() else 1.0
        self._projected = self._left.T @ (T - np.outer(one, self._means[1]))

    def weights(self, alpha: float) -> tuple[np.ndarray, np.ndarray]:
        """Return W for the channels, and for the intercept."""
        dual = self._left @ (self._projected / (self._values + alpha * self._size)[:, None])
        W = self._X.T @ dual / self._scale[:, None]
        return W, self._means[1] - self._means[0] @ W

    def out_of_fold(self, alphas: np.ndarray, folds: np.ndarray) -> np.ndarray:
        """Return (n_alphas, n_rows, n_outputs) predictions of each fold from the others.

        With the hat matrix H, the held-out error of a block is ``(I − H_jj)⁻¹`` times its residual.
        """
        basis = np.column_stack([self._unit, self._left])
        kept = self._values / (self._values + alphas[:, None] * self._size)
        kept = np.column_stack([np.ones(len(alphas)), kept])
        left = self.T - basis @ (kept[:, :, None] * (basis.T @ self.T))
        predicted = np.empty(left.shape)
        for fold in np.unique(folds):
            rows = folds == fold
            hat = basis[rows] * kept[:, None] @ basis[rows].T
            predicted[:, rows] = self.T[rows] - np.linalg.solve(
                np.eye(rows.sum()) - hat, left[:, rows]
            )
        return predicted
