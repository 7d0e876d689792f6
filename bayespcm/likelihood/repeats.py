"""The likelihood of many stimuli with features and the identity, cubic only in the features.

The rows' covariance is ``Z F Λ F' Z' + D``, with ``D = w Z Z' + σ² I``. D has the eigenvalue
``σ² + n w`` for the mean of a stimulus that was shown n times, and σ² for what varies over repeats.
So sums of products of the features, fixed effects and data for each n are sufficient, and
Woodbury's identity does the rest. Fixed effects are features with an infinite variance.
"""

from math import log, pi

import numpy as np
from scipy.linalg import LinAlgError, cho_solve, cholesky, solve_triangular

from bayespcm.data.dataset import Dataset, fixed_effects, indicator, run_indicator
from bayespcm.data.projection import column_space, residual
from bayespcm.data.study import Sets
from bayespcm.likelihood.statistics import Statistics

_STEP = 1e-5


class Repeats:
    """One subject's statistics, in the unit of its residual variance.

    Its *variances* are those of the identity, of each set of features, of any random run effects,
    and of the noise.

    Attributes
    ----------
    unit : float
        The residual variance. It is 0 if no stimulus has repeats to show it.
    sizes : array
        The sum of the variances that each but the last adds to the contrasts, per unit.
    power : float
        The factor on the log-likelihood.
    cost : float
        The multiplications in one value.
    """

    def __init__(self, dataset: Dataset, sets: Sets, run_effect: str, power: float = 1.0) -> None:
        X = fixed_effects(dataset, run_effect)
        X = X / np.sqrt(X.sum(axis=0)) if dataset.nuisance is None else column_space(X)
        runs = [1.0 * run_indicator(dataset)] * (run_effect == "random")
        others, Y = np.hstack([*runs, X]), residual(dataset.Y, X)
        stimuli, codes, counts = np.unique(sets.of_rows(dataset), False, True, True)
        features = [F[stimuli] for F in sets.factors if F is not None]
        # Fixed run effects hold the features' means, which would only cost digits.
        self._centres = [F.mean(axis=0) * (run_effect == "fixed") for F in features]
        widths = [each.shape[1] for each in (*features, *runs)]
        self._set = np.repeat(np.arange(1, len(widths) + 2), [*widths, X.shape[1]])
        self._fixed = self._set > len(widths)
        sums, roots = indicator(codes, len(stimuli)), np.sqrt(counts)[:, None]
        centred = [(F - centre) * roots for F, centre in zip(features, self._centres, strict=True)]
        W, means = np.hstack([*centred, sums @ others / roots]), sums @ Y / roots
        shown, classes = np.unique(counts, return_counts=True)
        parts = [(W[counts == n], means[counts == n]) for n in shown]
        # What is left lies within the stimuli, where the features are 0.
        within = [x - (sums @ x / counts[:, None])[codes] for x in (others, Y)]
        self._shown, self._rows = np.r_[shown, 0], np.r_[classes, len(Y) - len(stimuli)]
        last = W.shape[1] - others.shape[1]
        C, b = within[0].T @ within[0], within[0].T @ within[1]
        squares = np.array([np.vdot(y, y) for _, y in (*parts, within)])
        values, vectors = np.linalg.eigh(C)
        seen = np.square(vectors.T @ b).sum(axis=1)[values > 1e-9] / values[values > 1e-9]
        spare, self._P, self.power = self._rows[-1] - len(seen), Y.shape[1], power
        self.n, self.unit = (
            len(Y) - X.shape[1],
            (squares[-1] - seen.sum()) / self._P / max(spare, 1),
        )
        self.unit *= spare > 0 and self.unit * self._P * spare > 1e-13 * squares.sum()
        self._C = np.array([*(w.T @ w for w, _ in parts), np.pad(C, (last, 0))])
        self._b = np.array([*(w.T @ y for w, y in parts), np.pad(b, [(last, 0), (0, 0)])])
        self._b, self._squares = self._b / np.sqrt(self.unit or 1), squares / (self.unit or 1)
        whole = self._C.sum(axis=0)
        left = whole.diagonal() - np.square(whole[self._fixed]).sum(axis=0)
        self.sizes = np.bincount(self._set, left, len(widths) + 2)[:-1].clip(0)
        self.sizes[0] = len(Y) - self._shown @ np.einsum("nii->ni", self._C) @ self._fixed
        self.cost = float(len(whole) ** 2 * (len(whole) + self._P))

    def stand_in(self) -> Statistics:
        """Return statistics with a row per variance, which give priors and starts their sizes."""
        member = self._set == np.arange(len(self.sizes))[:, None]
        whole, P = self._C.sum(axis=0), self._P
        gram = member @ np.square(whole) @ member.T
        gram[0] = gram[:, 0] = member @ (self._shown @ np.einsum("nii->ni", self._C))
        gram[0, 0] = self._shown**2 @ self._rows
        pull = member @ np.square(self._b.sum(axis=0)).sum(axis=1)
        pull[0] = self._shown @ self._squares
        weights = np.linalg.solve(
            gram + np.diag(1e-6 * gram.diagonal() + 1e-300), pull / P - self.sizes
        )
        B = np.diag(P * self.unit * (1 + weights.clip(0) * self.sizes))
        rss = P * self.unit * (self.n - len(B))
        rest = np.array([[rss], [self.n], [P], [-P * self.n * log(2 * pi) / 2]])
        return Statistics(np.diag(np.sqrt(self.sizes))[None], B[None], *rest)

    def __call__(self, variances: np.ndarray, slopes: bool = True) -> tuple[float, np.ndarray]:
        """Return the log-likelihood without its constant, and the gradient if it is wanted."""
        gradient, P = np.zeros(len(variances)), self._P
        if (posed := self._posed(variances)) is None:
            return -np.inf, gradient
        d, A, b, used, scale, root = posed
        white = solve_triangular(root, b[used] * scale, lower=True, check_finite=False)
        log_det = 2 * np.log(root.diagonal()).sum() - self._rows @ np.log(d)
        value = -self.power * (P * log_det + d @ self._squares - np.vdot(white, white)) / 2
        if not slopes:
            return value, gradient
        half = solve_triangular(root, np.diag(scale[:, 0]), lower=True, check_finite=False)
        T, u, near = half.T @ half, half.T @ white, A[:, used]
        spread, (rows, columns) = P * T + u @ u.T, np.ix_(used, used)
        by_class = (
            P * self._rows / d - self._squares - np.tensordot(self._C[:, rows, columns], spread)
        )
        by_class = -(by_class + 2 * np.tensordot(self._b[:, used], u)) * d**2 / 2
        left = b - near @ u
        by_column = np.vecdot(left, left) - P * (A.diagonal() - np.vecdot(near @ T, near))
        gradient += np.bincount(self._set, by_column / 2, len(gradient))
        gradient[[0, -1]] = by_class @ self._shown, by_class.sum()
        return value, self.power * gradient

    def information(
        self, variances: np.ndarray, slope: np.ndarray, wanted: np.ndarray
    ) -> np.ndarray:
        """Return minus the second derivatives by the `wanted` variances, from the gradient."""
        found, unit = np.zeros((len(slope),) * 2), np.r_[self.n / self.sizes.clip(1e-300), 1]
        for k in np.flatnonzero(wanted):
            step = _STEP * (variances[k] + 1e-3 * unit[k])
            found[k] = (slope - self(variances + step * (np.arange(len(slope)) == k))[1]) / step
        return (found + found.T) / 2 * np.outer(wanted, wanted)

    def predicted(self, variances: np.ndarray, sets: Sets, stimuli: np.ndarray) -> np.ndarray:
        """Return the expected patterns of new stimuli, in the units of the data."""
        posed = self._posed(variances)
        assert posed is not None
        _, _, b, used, scale, root = posed
        weights = np.zeros(b.shape)
        weights[used] = scale * cho_solve((root, True), b[used] * scale)
        F = np.hstack(
            [np.empty((len(stimuli), 0)), *(F[stimuli] for F in sets.factors if F is not None)]
        )
        return (
            (F - np.concatenate([[], *self._centres])) @ weights[: F.shape[1]] * np.sqrt(self.unit)
        )

    def _posed(self, variances: np.ndarray) -> tuple | None:
        """Factor ``I + S A S`` over the columns that have a variance, whose roots are S."""
        if not (np.isfinite(variances).all() and variances[-1] > 0):
            return None
        d = 1 / (variances[-1] + self._shown * variances[0])
        A, b = np.tensordot(d, self._C, 1), np.tensordot(d, self._b, 1)
        each = np.where(self._fixed, 1.0, variances[self._set])
        used = np.flatnonzero(each > 0)
        scale = np.sqrt(each[used])[:, None]
        M = A[np.ix_(used, used)] * scale * scale.T + np.diag(~self._fixed[used])
        try:
            return d, A, b, used, scale, cholesky(M, lower=True)
        except (LinAlgError, ValueError):
            return None
