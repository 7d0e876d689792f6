"""A posterior over the variances of each target of a regression, without any folds.

The features' kernel is diagonalised once for each of some weightings of the sets. Every target's
marginal likelihood over a grid of signal-to-noise ratios is then a matrix product, with its noise
variance integrated out. All that is reported is a mean under that posterior.
"""

from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh

# The signal-to-noise ratios, whose logs have a flat prior.
RATIOS = np.exp(np.arange(np.log(0.002), np.log(2000), 0.2))
_MOST_WEIGHTINGS = 32
# A weighting whose probability for a target is below this adds nothing to its coefficients.
_NEGLIGIBLE = 1e-3


class OfTargets(NamedTuple):
    """Posterior means, with a first axis of targets."""

    coef: np.ndarray
    noise: np.ndarray
    signal: np.ndarray  # (n_targets, n_sets): the variance that each set explains
    probability: np.ndarray  # (n_targets, n_sets)
    log_bf: np.ndarray  # against a target without signal
    best: np.ndarray  # (n_targets, 2): the likeliest weighting and ratio


def weightings(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return rows of shares for the sets, and their prior. Each subset of sets is as likely."""
    own = np.eye(count)
    rows = np.vstack([own, 1 - own, 1 + 4 * own, np.ones(count)])
    for levels in ([0, 1], [0, 1, 5], [0, 1, 3, 10, 30]) if count <= 6 else ():
        grid = np.array(list(product(levels, repeat=count)))[1:]
        if len(grid) <= _MOST_WEIGHTINGS * (1 + (len(levels) == 2)):
            rows = np.vstack([grid, 1 + 4 * own])
    rows = rows[rows.any(axis=1)]
    rows = np.unique((rows / rows.sum(axis=1, keepdims=True)).round(12), axis=0)
    subset, counts = np.unique(rows > 0, axis=0, return_inverse=True, return_counts=True)[1:]
    return rows, 1 / counts[subset.ravel()] / (len(counts) + 1)


class Weightings:
    """Centred features, with the eigenvalues and eigenvectors of their kernel in each weighting.

    Attributes
    ----------
    sizes : (n_sets,) array
        The variance that each set explains, per unit of its coefficients' variance.
    """

    def __init__(self, X: np.ndarray, codes: np.ndarray, dof: int) -> None:
        self._codes, self._dof = codes, dof
        self.sizes = np.bincount(codes, np.vecdot(X.T, X.T)) / dof
        self._scale = np.where(self.sizes > 0, self.sizes, np.inf)[codes] ** -0.5
        X = X * self._scale
        values, vectors = eigh(X.T @ X if X.shape[1] < len(X) else X @ X.T, driver="evd")
        kept = values > 1e-10 * values[-1]
        roots, vectors = np.sqrt(values[kept]), vectors[:, kept]
        # The features are ``basis @ R``, with an orthonormal basis.
        basis = X @ (vectors / roots) if X.shape[1] < len(X) else vectors
        R = vectors.T * roots[:, None] if X.shape[1] < len(X) else basis.T @ X
        self._basis, self._R = basis.astype(np.float32), R.astype(np.float32)
        kernels = [own @ own.T for own in (self._R[:, codes == h] for h in range(len(self.sizes)))]
        self.shares, self._prior = weightings(len(kernels))
        self._spectra = []
        for shares in self.shares.astype(np.float32):
            own = self._R[:, shares[codes] > 0] * np.sqrt(shares[codes][shares[codes] > 0])
            narrow = own.shape[1] < len(own)
            parts = (w * K for w, K in zip(shares, kernels, strict=True))
            kernel = own.T @ own if narrow else np.asarray(sum(parts))
            values, vectors = (
                eigh(kernel, driver="evd", check_finite=False)
                if kernel.size
                else (kernel[:0, 0:1].ravel(), kernel)
            )
            kept = values > 1e-6 * values.max(initial=0)
            values, vectors = values[kept], vectors[:, kept]
            self._spectra.append(
                (values.astype(float), own @ (vectors / np.sqrt(values)) if narrow else vectors)
            )

    def __call__(self, Y: np.ndarray) -> OfTargets:
        """Fit centred targets."""
        squares = np.einsum("ij,ij->j", Y, Y, dtype=float)
        lengths = np.sqrt(np.where(squares > 0, squares, 1))
        seen = self._basis.T @ (Y / lengths.astype(Y.dtype)).astype(np.float32, copy=False)
        scores, logs, left = [], np.empty((len(self.shares), len(RATIOS), len(squares))), []
        for log, prior, (values, vectors) in zip(logs, self._prior, self._spectra, strict=True):
            gains = np.outer(RATIOS, values)
            scores.append(vectors.T @ seen)
            left.append(
                (1 - (gains / (1 + gains)).astype(np.float32) @ np.square(scores[-1])).clip(1e-7)
            )
            log[:] = -self._dof / 2 * np.log(left[-1])
            log += (np.log(prior / len(RATIOS)) - np.log1p(gains).sum(axis=1) / 2)[:, None]
        flat, nothing = logs.reshape(-1, len(squares)), 1 - self._prior.sum()
        top = np.maximum(flat.max(axis=0), np.log(nothing))
        mass = np.exp((logs - top).clip(-60).astype(np.float32))
        some, none = mass.sum(axis=(0, 1), dtype=float), np.exp(np.log(nothing) - top)
        mass /= (some + none).astype(np.float32)
        chances, noises = mass.sum(axis=1), mass * np.array(left)
        duals = np.zeros((len(self.sizes), *seen.T.shape), np.float32)
        for k, (values, vectors) in enumerate(self._spectra):
            own = np.flatnonzero(chances[k] > _NEGLIGIBLE)
            shrunk = (RATIOS[:, None] / (1 + np.outer(RATIOS, values))).astype(np.float32)
            dual = (mass[k].T[own] @ shrunk * scores[k].T[own]) @ vectors.T
            for h in np.flatnonzero(self.shares[k]).tolist():
                duals[h, own] += np.float32(self.shares[k, h]) * dual
        coef = np.empty((len(squares), len(self._codes)))
        for h, dual in enumerate(duals):
            coef[:, self._codes == h] = dual @ self._R[:, self._codes == h]
        unit, used = squares / max(self._dof - 2, 1), self.shares > 0
        # With many sets only some subsets are tried, so the odds are taken back to even ones.
        odds = (1 - self._prior @ used) / (self._prior @ used)
        there, absent = chances.T @ used * odds, chances.T @ ~used + (none / (some + none))[:, None]
        return OfTargets(
            coef * self._scale * lengths[:, None],
            unit * (noises.sum(axis=(0, 1)) + none / (some + none)),
            unit[:, None] * (np.einsum("kjt,j->tk", noises, RATIOS) @ self.shares),
            there / (there + absent),
            np.log(some) + top - np.log(1 - nothing),
            np.transpose(np.divmod(flat.argmax(axis=0), len(RATIOS))),
        )

    def leverage(self, X: np.ndarray, best: np.ndarray) -> np.ndarray:
        """Return the (n_rows, n_targets) variance of predictions, relative to the noise."""
        X, found = X * self._scale, np.empty((len(X), len(best)))
        for k in np.unique(best[:, 0]):
            (values, vectors), weighted = self._spectra[k], X * self.shares[k, self._codes]
            seen = np.square(weighted @ self._R.T @ vectors)
            table = np.outer(np.vecdot(weighted, X), RATIOS)
            table -= seen @ (RATIOS**2 / (1 + np.outer(values, RATIOS)))
            found[:, best[:, 0] == k] = table[:, best[best[:, 0] == k, 1]].clip(0)
        return found
