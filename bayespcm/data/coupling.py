"""Noise that couples conditions, estimated from the variation between runs, on bare arrays.

Let s be a channel's mean pattern, in coordinates where white noise would have the covariance σ² I.
Over the channels its second moment is ``S = G + Σ``, and Σ, the noise across conditions, may be any
matrix. Products of different runs give the unbiased estimate Ĝ, and so ``Σ̂ = S − Ĝ``. The usual
likelihood is then applied to

    B / P = Ĝ + N,    V = G + N

where N is a denoised estimate of Σ, raised to allow for the error of Σ̂. Its score is linear in Ĝ,
so N only has to get the variance right. The manual's page on the mathematics gives the reasons.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, null_space

from bayespcm.data.channel_sets import ChannelSets
from bayespcm.data.effective_channels import Splits
from bayespcm.data.projection import Contrasts, column_space, inverse_root, residual
from bayespcm.data.second_moment import Pooling

# A run that holds more than this proportion of a contrast is the only one to measure it.
_WHOLE = 1 - 1e-6
# No contrast is taken to have less noise than this proportion of a typical one.
_QUIETEST = 0.02
# Signal above this multiple of the noise is scaled down where it would leak into Σ̂.
_STRONG = 10.0
# The weight of a contrast without signal in the kurtosis, where strong signal has the weight 1.
_LEAST_WEIGHT = 0.02
# Each turn cuts the error from regressors that span runs by about their proportion of the rows.
_TURNS = 4


class CoupledNoise(NamedTuple):
    """The noise of some sets of channels, which are the first axis of every field.

    Of the r contrasts, the first q are replicated over runs.
    """

    covariance: np.ndarray  # (q, q): the estimate of Σ / σ²
    within: np.ndarray  # the variance of repeats within a run, over σ²
    whiten: np.ndarray  # (r, r): takes N to σ² I, and leaves the other contrasts as they are
    spectrum: np.ndarray  # (r,): the eigenvalues of N / σ², then ones
    within_runs: np.ndarray  # (r, r): the part of B that products within runs have added
    kurtosis: np.ndarray  # how unevenly the channels share the signal; 0 if evenly


class Coupling:
    """How a design's runs measure its contrasts. One serves any number of sets of channels.

    Parameters
    ----------
    found : Contrasts
        Of the whole model, with any random run effects in its design.
    conditions : Contrasts
        Of the conditions alone, with such run effects removed.
    runs : (n_rows, n_runs) bool array

    Attributes
    ----------
    size : int
        q, the number of contrasts that two or more runs measure. If it is 0, nothing can be done.
    unreplicated : bool
        Whether the design has other contrasts between conditions, or no such ones.
    rotation : (r, r) array
        Takes the coordinates of `found` to those in which the q contrasts come first.
    has_repeats : bool
        Whether there are residuals within runs, beside the deviations of the runs from their mean.
    """

    def __init__(self, found: Contrasts, conditions: Contrasts, runs: np.ndarray) -> None:
        Q = _replicated(conditions.Q, runs)
        self.size = Q.shape[1] * (conditions.n > conditions.Q.shape[1])
        self.unreplicated = self.size < max(conditions.Q.shape[1], 1)
        if not self.size:
            return
        self._pooling = Pooling([Q[rows].T @ Q[rows] for rows in runs.T])
        Q, shares = Q @ self._pooling.whiten, self._pooling.shares
        # Contrasts that lie outside the design stay last, where the residuals are expected.
        inside = found.Q[:, : found.rank]
        own = Q.T @ inside
        outside = np.eye(found.Q.shape[1] - inside.shape[1])
        self.rotation = block_diag(np.vstack([own, null_space(own).T]), outside)
        self._contrasts, self._removed = found.Q, conditions.removed
        self._own = _RunScores(Q, runs)
        self._rest = _RunScores(found.Q @ self.rotation[self.size :].T, runs)
        self._n_deviations = self._own.loadings.shape[1] - self.size
        self._n_residuals = found.n - found.rank
        self.has_repeats = self._n_residuals > self._n_deviations
        if len(self.rotation) > self.size:
            self._signal = found.Q @ column_space(found.R[:, : conditions.R.shape[1]])
        self._passing = _Passing(Q, conditions, runs)
        overlap, axes = np.linalg.eigh((shares @ shares).sum(axis=0))
        self._share = overlap.mean()  # 1 / M in a balanced design of M runs
        self._unbias, self._allow = (axes * (1 - overlap) ** -p @ axes.T for p in (0.5, 0.25))

    def scores(self, Y: np.ndarray) -> np.ndarray:
        """Return each channel's scores in each run, as (n_channels, n_scores), from white rows."""
        own = self._own(residual(Y, self._removed))
        if len(self.rotation) == self.size:
            return own
        return np.hstack([own, self._rest(residual(Y, self._signal))])

    def splits(self, scores: np.ndarray) -> tuple[Splits, np.ndarray]:
        """Return the splits and residuals that count channels from the variation between runs."""
        loadings, sizes = (
            self._own.loadings,
            [place.stop - place.start for place in self._own.places],
        )
        runs = np.repeat(np.eye(len(sizes), dtype=bool), sizes, axis=0)
        return Splits.of_rows(scores.T[: len(runs)], loadings.T, runs[:, runs.any(axis=0)])

    def estimate(
        self,
        scores: np.ndarray,
        sets: ChannelSets,
        P: np.ndarray,
        effective: np.ndarray,
        unit: np.ndarray,
    ) -> CoupledNoise:
        """Estimate the noise in each set of channels.

        Parameters
        ----------
        scores : (n_channels, n_scores) array
        sets : ChannelSets
        P, effective, unit : (n_sets,) arrays
            The number of channels, their effective number, and the residual variance σ².
        """
        size = (P * unit)[:, None, None]
        sums, q = _SetSums(self._own, scores, sets, size), self.size
        power, even = sums.by_run / sums.by_run.sum(axis=1, keepdims=True), self._pooling.fractions
        uneven = np.vecdot(power, power)
        dof = (1 / self._share - 1) * (even @ even) / uneven
        own, within = np.vecdot(sums.left, sums.left), np.ones(len(P))
        deviations, squares = sets.sums(np.c_[own, own**2]).T
        if self.has_repeats:
            left = self._n_residuals - deviations / (P * unit)
            within = np.maximum(left / (self._n_residuals - self._n_deviations), 1e-3)
        passed = self._passing(within, np.zeros((q, q)))
        total, scatter = sums.total + passed, self._unbias @ (sums.scatter + passed) @ self._unbias
        ratios = q / (dof * effective), q / effective
        values, axes, signal = self._noise(sums.S, total, scatter, *ratios)
        covariance = axes * values[:, None] @ axes.mT
        # Ĝ varies as much as the mean pattern would under this much noise.
        factor = np.sqrt(np.maximum((1 - uneven) / (1 - even @ even), 1 - self._share))
        spectrum, axes = np.linalg.eigh(
            factor[:, None, None] * self._allow @ covariance @ self._allow
        )
        whiten = np.tile(np.eye(len(self.rotation)), (len(P), 1, 1))
        whiten[:, :q, :q] = axes.mT / np.sqrt(spectrum)[..., None]
        damp = signal.scaled(np.sqrt(np.minimum(_STRONG / (1 + signal.g), 1)))
        # Channels that differ in their noise have a kurtosis too, which P_eff has allowed for.
        spread = 2 * np.vecdot(values, values) / (dof * values.sum(axis=1) ** 2)
        of_noise = P * squares / np.maximum(deviations**2, 1e-300) / (1 + spread)
        return CoupledNoise(
            covariance,
            within,
            whiten,
            np.pad(spectrum, [(0, 0), (0, whiten.shape[1] - q)], constant_values=1),
            size * self._within_runs(sums, scores, damp, within),
            signal.kurtosis(sums, P, np.maximum(of_noise, 1)),
        )

    def within_runs(self, covariance: np.ndarray) -> np.ndarray:
        """Return what noise with this covariance of all contrasts adds to B within runs."""
        values, axes = np.linalg.eigh(covariance)
        scores = self.scores(self._contrasts @ axes * np.sqrt(np.maximum(values, 0)))
        sums = _SetSums(self._own, scores, ChannelSets.whole(len(scores)), np.ones((1, 1, 1)))
        return self._within_runs(sums, scores, np.eye(self.size), np.zeros(1))[0]

    def recoloured(
        self, Y: np.ndarray, noise: np.ndarray, within: float, power: float
    ) -> np.ndarray:
        """Multiply white rows by a power of a covariance under which s has the given `noise`.

        In it each run's scores have that noise too, and repeats within a run the variance `within`.
        """
        own, left = self._own, residual(Y, self._removed)
        found = Y + (within**power - 1) * left
        for rows, basis, axes in zip(own.rows, own.bases, own.axes, strict=True):
            values, turn = np.linalg.eigh(axes.T @ noise @ axes)
            change = turn * (values**power - within**power) @ turn.T
            found[rows] += basis @ (change @ (basis.T @ left[rows]))
        return found

    def _noise(
        self,
        S: np.ndarray,
        total: np.ndarray,
        scatter: np.ndarray,
        ratio: np.ndarray,
        of_S: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray, "_Signal"]:
        """Return the eigenvalues and axes of the denoised Σ, and the signal beside it.

        The errors of `scatter` are those of Ĝ reversed, so weights from it would find signal in any
        noise. Those of `total` cannot be: reversing one run's sign leaves it as it is. But it also
        holds G / M. So take the blend whose errors do not correlate with Ĝ's, given the signal.
        """
        signal = _Signal(S, *_denoised(scatter, ratio), of_S)
        keep = signal.scaled(np.minimum(_STRONG / (1 + signal.g), 1))
        noise = scatter + keep @ (total - scatter) @ keep.mT
        for _ in range(2):
            signal = _Signal(S, *_denoised(noise, ratio), of_S)
            keep = signal.scaled((self._share + (1 - self._share) * (1 + signal.g) ** 2) ** -0.5)
            noise = scatter + keep @ (total - scatter - self._share * signal.G) @ keep.mT
        return *_denoised(noise, ratio), signal

    def _within_runs(
        self, sums: "_SetSums", scores: np.ndarray, damp: np.ndarray, within: np.ndarray
    ) -> np.ndarray:
        """Return S less its crossvalidated version: Σ̂, and its like for the other contrasts."""
        own, rest, q, r = self._own, self._rest, self.size, len(self.rotation)
        found, target = np.zeros((len(sums.S), r, r)), sums.scatter.copy()
        if not self._pooling.proportional:
            products = damp @ sums.products(sums.mean, sums.left)
            for F, place in zip(own.each, own.places, strict=True):
                part = F @ (F.T @ products[..., place]) @ F.T
                target += part + part.mT
        found[:, :q, :q] = self._passing.solve(self._pooling, target, within)
        if r > q:
            others = scores[:, own.loadings.shape[1] :]
            for F, place, H, where in zip(
                own.each, own.places, rest.each, rest.places, strict=True
            ):
                products = sums.products(sums.left[:, place], others[:, where])
                found[:, :q, q:] += F / (1 - np.vecdot(F.T, F.T)) @ products @ H.T
            found[:, q:, :q] = found[:, :q, q:].mT
        return found


class _RunScores:
    """The scores of orthonormal contrasts Q, run by run.

    Run m has the scores ``t = basis' Y[rows]``, and adds ``F t`` to Q'Y. Its part of the contrasts
    is ``F F'``, and the columns of F are orthogonal; `axes` holds them at unit length.
    """

    def __init__(self, Q: np.ndarray, runs: np.ndarray) -> None:
        self.rows, self.bases, self.each = list(map(np.flatnonzero, runs.T)), [], []
        for rows in self.rows:
            basis, roots, axes = np.linalg.svd(Q[rows], full_matrices=False)
            self.bases.append(basis[:, roots > 1e-7])
            self.each.append((axes.T * roots)[:, roots > 1e-7])
        self.loadings = np.hstack(self.each)
        self.axes = [F / np.linalg.norm(F, axis=0) for F in self.each]
        stops = np.cumsum([F.shape[1] for F in self.each])
        self.places = list(map(slice, [0, *stops[:-1]], stops))

    def __call__(self, Y: np.ndarray) -> np.ndarray:
        scores = np.empty((self.loadings.shape[1], Y.shape[1]))
        for rows, basis, place in zip(self.rows, self.bases, self.places, strict=True):
            np.matmul(basis.T, Y[rows], out=scores[place])
        return scores.T


class _SetSums:
    """Sums over each set of channels, divided by its `size`.

    Attributes
    ----------
    mean, left : arrays
        Each channel's mean pattern s, and what that leaves of its scores.
    S, total, scatter : (n_sets, q, q) arrays
        Products of mean patterns; of each run with itself; and of its deviations from the mean.
    by_run : (n_sets, n_runs) array
        Each run's part of the trace of `total`.
    """

    def __init__(
        self, runs: _RunScores, scores: np.ndarray, sets: ChannelSets, size: np.ndarray
    ) -> None:
        scores, self.sets, self.size = scores[:, : runs.loadings.shape[1]], sets, size
        self.mean = scores @ runs.loadings.T
        self.left = self.mean @ runs.loadings
        np.subtract(scores, self.left, out=self.left)
        self.S = self.products(self.mean)
        self.total, self.scatter = self._over_runs(runs, scores), self._over_runs(runs, self.left)
        # A run's loadings are orthogonal, so each of its scores adds to the trace on its own.
        traces = np.empty((len(scores), len(runs.each)))
        for m, (F, place) in enumerate(zip(runs.each, runs.places, strict=True)):
            traces[:, m] = np.square(scores[:, place]) @ np.vecdot(F.T, F.T)
        self.by_run = sets.sums(traces) / size[:, 0]

    def products(self, a: np.ndarray, b: np.ndarray | None = None) -> np.ndarray:
        """Return ``a' b`` or ``a' a``, for values of each channel."""
        return self.sets.products(a, b) / self.size

    def _over_runs(self, runs: _RunScores, scores: np.ndarray) -> np.ndarray:
        """Return ``Σ_m F_m t_m t_m' F_m'``, where t holds each run's part of the scores."""
        parts = [(F, scores[:, place]) for F, place in zip(runs.each, runs.places, strict=True)]
        if self.sets.shares_work(self.S[0].size):
            added = np.stack([t @ F.T for F, t in parts], axis=1)
            return self.sets.sums(added.mT @ added.copy()) / self.size
        return sum((F @ self.products(t) @ F.T for F, t in parts), np.zeros_like(self.S))


class _Passing:
    """The noise that passes between runs when regressors X that span several of them are removed.

    It is worked out for rows with the covariance ``w I + ⊕ A Ψ A'``, where A is a run's design in
    the coordinates of Q.
    """

    def __init__(self, Q: np.ndarray, found: Contrasts, runs: np.ndarray) -> None:
        met = np.vstack([Q[rows].T @ found.removed[rows] for rows in runs.T]).T
        X, self._runs = found.removed @ column_space(met, np.ones(met.shape[1])), []
        if X.size:
            A = found.Z @ np.linalg.pinv(Q.T @ found.Z, rtol=1e-9)
            self._runs = [(Q[m].T @ X[m], X[m].T @ A[m], Q[m].T @ A[m]) for m in runs.T]
            self._step, _ = inverse_root(np.sum([D @ D.T for *_, D in self._runs], axis=0))

    def __call__(self, w: np.ndarray, psi: np.ndarray) -> np.ndarray | float:
        """Return the mean of the products of different runs, without any signal."""
        common, found = sum(J @ psi @ J.T for _, J, _ in self._runs), 0.0
        for T, J, D in self._runs:
            half = T @ (w[:, None, None] * T.T / 2 + J @ psi @ D.T - common @ T.T / 2)
            found = found + half + half.mT
        return found

    def solve(self, pooling: Pooling, target: np.ndarray, w: np.ndarray) -> np.ndarray:
        """Return Σ̂, by turns with the Ψ that accounts for it."""
        psi, white = np.zeros_like(target), w[:, None, None] * np.eye(target.shape[1])
        for _ in range(_TURNS if self._runs else 0):
            modelled = white + sum(D @ psi @ D.T for *_, D in self._runs)
            psi += self._step @ (pooling.solve(target + self(w, psi)) - modelled) @ self._step
        return pooling.solve(target + self(w, psi))


class _Signal:
    """The directions in which S exceeds the noise, and the signal-to-noise ratio g of each.

    The noise is given by its eigenvalues and axes, and `ratio` is as in `denoise_spectrum`.
    """

    def __init__(
        self, S: np.ndarray, values: np.ndarray, axes: np.ndarray, ratio: np.ndarray
    ) -> None:
        roots = np.sqrt(values)[:, None]
        self._seen, turn = np.linalg.eigh((axes / roots).mT @ S @ (axes / roots))
        self._whiten, self._colour = axes / roots @ turn, axes * roots @ turn
        self.g = np.maximum(denoise_spectrum(self._seen, ratio) - 1, 0)
        self.G = self._colour * self.g[:, None] @ self._colour.mT

    def scaled(self, factors: np.ndarray) -> np.ndarray:
        """Return the matrix that multiplies each direction of a pattern by its factor."""
        return self._colour * factors[:, None] @ self._whiten.mT

    def kurtosis(self, sums: _SetSums, P: np.ndarray, of_noise: np.ndarray) -> np.ndarray:
        """Return by what share uneven signal over the channels adds to the variance of G's size.

        It is the excess multivariate kurtosis of the patterns over `of_noise`, as ratios to the
        normal value. Each direction counts by its share w of signal, so that one sparse contrast
        is not lost among many. If the channels' signal varies with the relative variance v, that
        excess is ``v [(Σw²)² + 2 Σw⁴] / [(Σw)² + 2 Σw²]``, and the share is ``v Σw⁴ / Σw²``.
        """
        real = self._seen > 1e-12 * self._seen[:, -1:]
        w = real * (self.g / (1 + self.g) + _LEAST_WEIGHT)
        gains = np.divide(w, self._seen, out=np.zeros_like(w), where=real)
        lengths, gains = np.empty(sums.sets.members.shape), gains[..., None] / sums.size
        for sets, mean in sums.sets.gathered(sums.mean):
            lengths[sets] = (np.square(mean @ self._whiten[sets]) @ gains[sets])[..., 0]
        w1, w2, w4 = (np.maximum((w**power).sum(axis=1), 1e-12) for power in (1, 2, 4))
        excess = _mean_square(lengths, P) * (1 + 2 / P) * w1**2 - of_noise * (w1**2 + 2 * w2)
        # Strong channels pull the whitening towards themselves, and so hide their own leverage.
        squares = np.vecdot(lengths, lengths) * w.max(axis=1)
        leverage = np.vecdot(lengths, lengths * lengths) / np.maximum(squares, 1e-300)
        return np.maximum(excess, 0) * (1 + leverage) / (w2**2 + 2 * w4) * w4 / w2


def denoise_spectrum(values: np.ndarray, ratio: np.ndarray) -> np.ndarray:
    """Return the true variance along each eigenvector of a sample covariance.

    `values` is (n_sets, q), and `ratio` is q over the degrees of freedom. Eigenvalues in the range
    that white noise would fill (Marchenko and Pastur) are set to their common level. The others
    keep all but the part that chance adds to a spike, so one noisy contrast is not flattened.
    """
    values, ratio = np.maximum(values, 0), ratio[:, None]
    low, high = np.maximum(1 - np.sqrt(ratio), 0) ** 2, (1 + np.sqrt(ratio)) ** 2
    level = values.mean(axis=1, keepdims=True) + 1e-12
    across = np.ascontiguousarray(values.T)  # NumPy is slow along a short last axis
    for _ in range(20):
        total = np.minimum(np.maximum(across, (low * level).T), (high * level).T).sum(axis=0)
        last, level = level, total[:, None] / len(across) + 1e-12
        if (level == last).all():
            break
    x = values / level
    centre = x + 1 - ratio
    root = np.sqrt(np.maximum(centre**2 - 4 * x, 0))
    above = root * (centre + root) / (2 * np.maximum(x, 1))
    below = np.divide(2 * root, centre + root, out=np.zeros_like(x), where=x < low)
    return level * np.maximum(1 + above * (x > high) - below, _QUIETEST)


def _denoised(covariance: np.ndarray, ratio: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    values, axes = np.linalg.eigh(covariance)
    return denoise_spectrum(values, ratio), axes


def _mean_square(values: np.ndarray, P: np.ndarray) -> np.ndarray:
    """Return the mean square over channels, relative to the squared mean."""
    return P * np.vecdot(values, values) / np.maximum(values.sum(axis=1) ** 2, 1e-300)


def _replicated(Q: np.ndarray, runs: np.ndarray) -> np.ndarray:
    """Return the part of an orthonormal basis that is left without what single runs measure."""
    alone = []
    for rows in runs.T:
        _, roots, axes = np.linalg.svd(Q[rows], full_matrices=False)
        alone.append(axes[roots**2 > _WHOLE])
    single = column_space(np.vstack(alone).T)
    return Q @ null_space(single.T) if single.size else Q
