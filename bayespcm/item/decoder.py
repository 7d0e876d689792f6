"""Training one decoder, and its fitted mapping from patterns to targets, on bare arrays.

Arrays may have a leading axis of sets of channels, such as spheres, which are fitted apart.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from math import log, pi
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from scipy.special import gammaln, logsumexp, softmax

from bayespcm.item.encoding import TRIAL_VARIANCES, Targets
from bayespcm.item.spectrum import Spectrum, TrialShare
from bayespcm.support.messages import MOST_PAIRED_ROWS, check_choice, check_count, check_limit

METHODS = ("posterior", "item", "independent", "iem")
# A single training run is cut into this many stretches for tuning.
_STRETCHES = 5

# Penalties to try, relative to the mean variance along a direction of the data.
PENALTIES = 10.0 ** np.arange(2, -3.1, -0.5)
_LONG_RUN = 500


class Forward(NamedTuple):
    """``scores = T B + offset + noise``, in coordinates where the noise of a row is white.

    Rows of the noise have the covariance C. Rows of T are independent draws.
    """

    offset: np.ndarray  # (n_scores,)
    axes: np.ndarray  # (n_scores, d): to coordinates in which T B is uncorrelated as well
    B: np.ndarray  # (n_outputs, d)
    mean: np.ndarray  # (n_outputs,): of a row of T
    cov: np.ndarray  # (n_outputs, n_outputs)

    @classmethod
    def fit(
        cls, scores: np.ndarray, T: np.ndarray, one: np.ndarray, raw: np.ndarray, *, shrink: bool
    ) -> "Forward":
        """Regress whitened scores on whitened targets; `raw` holds the targets as they are.

        With `shrink`, each score is a prediction of its own target, and the fit is drawn towards
        one gain and one variance for all. That spares accuracy when classes are many.
        """
        mean, cov = raw.mean(axis=0), np.atleast_2d(np.cov(raw.T, bias=True))
        spread = np.sqrt(np.where(cov.diagonal() > 0, cov.diagonal(), 1))
        # Indicators of classes sum to 1, so one direction of the targets is empty.
        values, vectors = np.linalg.eigh(cov / np.outer(spread, spread))
        to_plain = vectors[:, values > 1e-10] / np.sqrt(values[values > 1e-10]) / spread[:, None]
        span = to_plain if shrink else _span(scores - np.outer(one, one @ scores / (one @ one)))
        design = np.concatenate([one[..., None], (T - one[..., None] * mean) @ to_plain], axis=-1)
        inverse, freedom = np.linalg.pinv(design), max(len(raw) - design.shape[-1], 1)
        coef = inverse @ scores
        B, left = coef[..., 1:, :] @ span, (scores - design @ coef) @ span
        noise = left.mT @ left / freedom
        if shrink and B.shape[-2] > 1:
            B, noise = _shrunk(B, noise, _squares(inverse[..., 1:, :]) * _trace(noise), freedom)
        values, vectors = np.linalg.eigh(noise)
        white = vectors / np.sqrt(np.maximum(values, 1e-12))[..., None, :]
        axes = white @ np.linalg.eigh((B @ white).mT @ B @ white)[1]
        return cls(coef[..., 0, :], span @ axes, to_plain @ B @ axes, mean, cov)

    def evidence(self, scores: np.ndarray, precision: tuple) -> tuple[np.ndarray, np.ndarray]:
        """Return each trial's estimate of its own ``(t − mean) B``, and the precision of that.

        The other trials' signals are integrated out as normal, with the moments of the targets.
        `precision` holds the eigenvalues and eigenvectors of C.
        """
        values, vectors = precision
        y = (scores - self.offset[..., None, :]) @ self.axes
        inverse = 1 / (values[..., None] + self._signal)
        diagonal = np.square(vectors) @ inverse
        # 1 − signal · diagonal, without the cancellation that a strong signal would cause.
        rest = np.square(vectors) @ (values[..., None] * inverse)
        return vectors @ (inverse * (vectors.T @ y)) / diagonal, diagonal / rest

    def probabilities(self, scores: np.ndarray, precision: tuple) -> np.ndarray:
        """Return the (n_trials, n_classes) posterior, with the training shares as the prior."""
        estimate, weight = self.evidence(scores, precision)
        gaps = estimate[..., None, :] - (self.B - self.mean[None] @ self.B)[..., None, :, :]
        with np.errstate(divide="ignore"):
            prior = np.log(self.mean)
        return softmax(prior - np.vecdot(np.square(gaps), weight[..., None, :]) / 2, axis=-1)

    def expectations(self, scores: np.ndarray, precision: tuple) -> np.ndarray:
        """Return the (n_trials, n_outputs) posterior means of continuous targets."""
        estimate, weight = self.evidence(scores, precision)
        shrunk = estimate * weight / (1 + self._signal * weight)
        return self.mean + shrunk @ (self.cov @ self.B).mT

    @property
    def _signal(self) -> np.ndarray:
        return ((self.cov @ self.B) * self.B).sum(axis=-2, keepdims=True)


def _squares(matrices: np.ndarray) -> np.ndarray:
    return np.square(matrices).sum(axis=(-2, -1), keepdims=True)


def _trace(matrices: np.ndarray) -> np.ndarray:
    return np.einsum("...ii", matrices)[..., None, None]


def _span(centred: np.ndarray) -> np.ndarray:
    """Return coordinates of unit variance for the directions in which the scores vary."""
    lengths = np.linalg.norm(centred, axis=0)
    lengths[lengths == 0] = np.inf
    values, vectors = np.linalg.eigh((centred / lengths).T @ (centred / lengths))
    kept = values > 1e-10
    return vectors[:, kept] * np.sqrt(len(centred) / values[kept]) / lengths[:, None]


def _shrunk(B: np.ndarray, noise: np.ndarray, error: np.ndarray, freedom: int) -> list[np.ndarray]:
    """Move both towards multiples of the identity, by the proportion of their spread that is error.

    `error` is the expected sum of squared errors of B; that of the noise is a Wishart's.
    """
    errors = error, (_trace(noise) ** 2 + _squares(noise)) / freedom
    result = []
    for matrix, expected in zip((B, noise), errors, strict=True):
        target = np.eye(matrix.shape[-1]) * _trace(matrix) / matrix.shape[-1]
        share = expected / np.maximum(_squares(matrix - target), expected + 1e-300)
        result.append(matrix + share * (target - matrix))
    return result


class Backward:
    """One decomposition that serves every penalty. The intercept `one` is never penalised.

    Channels are scaled to equal variance, and the penalty is `alpha` times the mean of the squared
    singular values, so neither the units nor the number of channels change its meaning.
    """

    def __init__(self, X: np.ndarray, T: np.ndarray, one: np.ndarray) -> None:
        one, length = one[..., None], np.linalg.norm(one, axis=-1)[..., None, None]
        self.T, self._unit = T, one / length
        self._means = one.mT @ X / length**2, one.mT @ T / length**2
        centred = X - one * self._means[0]
        squares = np.einsum("...ij,...ij->...j", centred, centred)[..., None, :]
        varies = squares > 1e-24 * (squares + np.square(self._means[0] * length))
        self._scale = np.where(varies, np.sqrt(squares), np.inf)
        self._X = centred = np.divide(centred, self._scale, out=centred)
        wide = X.shape[-1] >= X.shape[-2]
        values, vectors = np.linalg.eigh(centred @ centred.mT if wide else centred.mT @ centred)
        # Directions without variance keep their place, with vectors of 0.
        kept = values > 1e-11 * values[..., -1:]
        self._values, vectors = np.where(kept, values, 1.0), vectors * kept[..., None, :]
        self._left = vectors if wide else centred @ vectors / np.sqrt(self._values)[..., None, :]
        self._size = (values * kept).sum(-1, keepdims=True) / kept.sum(-1, keepdims=True).clip(1)
        self._projected = self._left.mT @ (T - one * self._means[1])

    def weights(self, alpha: float | np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return W for the channels, and for the intercept."""
        penalised = self._values + np.asarray(alpha)[..., None] * self._size
        W = self._X.mT @ (self._left @ (self._projected / penalised[..., None])) / self._scale.mT
        return W, (self._means[1] - self._means[0] @ W)[..., 0, :]

    def out_of_fold(self, alphas: np.ndarray, folds: np.ndarray) -> np.ndarray:
        """Return (..., n_alphas, n_rows, n_outputs) predictions of each fold from the others.

        With the hat matrix H, the held-out error of a block is ``(I − H_jj)⁻¹`` times its residual.
        """
        unit = np.broadcast_to(self._unit, (*self._left.shape[:-1], 1))
        basis, values = np.concatenate([unit, self._left], axis=-1), self._values[..., None, :]
        kept = values / (values + alphas[:, None] * self._size[..., None])
        kept = np.concatenate([np.ones_like(kept[..., :1]), kept], axis=-1)
        projected, T = basis.mT @ self.T, self.T[..., None, :, :]
        predicted = np.empty((*kept.shape[:-1], *T.shape[-2:]))
        # Runs of thousands of trials leave room for only one penalty at a time.
        step = len(alphas) if np.bincount(folds).max() <= _LONG_RUN else 1
        for fold, first in product(np.unique(folds), range(0, len(alphas), step)):
            rows, some = np.flatnonzero(folds == fold), slice(first, first + step)
            own, truth = basis[..., rows, :], T[..., rows, :]
            # One product serves all penalties, and gives both H_jj and the fitted values.
            weighted = (own[..., None, :, :] * kept[..., some, None, :]).reshape(
                *own.shape[:-2], -1, own.shape[-1]
            )
            both = weighted @ np.concatenate([own.mT, projected], axis=-1)
            hat, fitted = np.split(
                both.reshape(*own.shape[:-2], step, len(rows), -1), [len(rows)], axis=-1
            )
            predicted[..., some, rows, :] = truth - np.linalg.solve(
                np.eye(len(rows)) - hat, truth - fitted
            )
        return predicted


@dataclass(frozen=True)
class DecoderOptions:
    """How to decode; see `decode`."""

    method: str = "posterior"
    alpha: float | str = "auto"
    n_channels: int | None = None
    trial_variance: str = "reml"

    def __post_init__(self) -> None:
        check_choice("method", self.method, METHODS)
        check_choice("trial_variance", self.trial_variance, TRIAL_VARIANCES)
        if self.n_channels is not None:
            check_count("n_channels", self.n_channels)
        alpha = self.alpha
        if not (0 <= alpha < np.inf if isinstance(alpha, Real) else str(alpha) == "auto"):
            raise ValueError(f"alpha is {alpha!r}. Give 'auto', or a number from 0 up.")

    @property
    def uses_U(self) -> bool:
        """Whether the method allows for the covariance of trials."""
        return self.method in ("posterior", "item")


def check_trials(count: int) -> None:
    """Refuse more trials than there is room for in the matrices of trials by trials."""
    remedy = "Average the repetitions within each run, or decode each session by itself."
    check_limit(count, MOST_PAIRED_ROWS, "Decoding would take {} trials", remedy)


class TrialBlock:
    """The U of one run, diagonalised once for every mixture with the identity."""

    def __init__(self, U: np.ndarray) -> None:
        self.U = U
        self._values, self._vectors = np.linalg.eigh(U)
        self._spectra: dict[bytes, Spectrum] = {}

    def spectrum(self, rows: np.ndarray) -> Spectrum:
        """Return the independent contrasts among the flagged trials, which all folds share."""
        if (key := rows.tobytes()) not in self._spectra:
            U = self.U[np.ix_(rows, rows)]
            self._spectra[key] = Spectrum.of(U, U[:, :0], np.zeros(len(U)))
        return self._spectra[key]

    def mixed(self, share: float | np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the eigenvalues and eigenvectors of ``share I + (1 − share) U``."""
        share = np.asarray(share)[..., None]
        return share + (1 - share) * self._values, self._vectors

    def whiten(self, X: np.ndarray, share: float | np.ndarray) -> np.ndarray:
        """Multiply by the symmetric inverse root of that mixture."""
        values, vectors = self.mixed(share)
        return vectors / np.sqrt(values)[..., None, :] @ vectors.T @ X


class Decoder(NamedTuple):
    """A trained decoder, or one for each of some sets of channels, along a leading axis."""

    method: str
    channels: np.ndarray
    W: np.ndarray  # (n_selected, n_scores)
    intercept: np.ndarray
    alpha: Any
    share: Any
    offset: np.ndarray  # (n_outputs,): taken from the targets before training
    forward: Forward | None
    classes: bool

    def predict(self, X: np.ndarray, block: TrialBlock) -> np.ndarray:
        """Return class probabilities, class scores or values for the trials of one run."""
        scores = X[..., self.channels] @ self.W + self.intercept[..., None, :]
        if self.forward is not None:
            posterior = self.forward.probabilities if self.classes else self.forward.expectations
            scores = posterior(scores, block.mixed(self.share))
        elif self.method == "item":
            scores = block.whiten(scores, self.share)
        return scores + self.offset


class Training:
    """All about a training set that does not depend on the patterns, so that spheres share it."""

    def __init__(
        self, blocks: Sequence[TrialBlock], targets: Targets, options: DecoderOptions
    ) -> None:
        self.blocks, self.targets, self.options = blocks, targets, options
        sizes = [len(block.U) for block in blocks]
        self._runs, self._cuts = np.repeat(np.arange(len(sizes)), sizes), np.cumsum(sizes)[:-1]
        mean = targets.values[targets.scored].mean(axis=0)
        self.offset = 0 * mean if targets.classes else mean
        self._T = (targets.values - self.offset) * targets.scored[:, None]

    def takes_many(self, sizes: np.ndarray) -> np.ndarray:
        """Flag the sets of channels, by their sizes, that `fit` can take together."""
        options, least = self.options, self._T.shape[1] + 1
        plain = options.method != "iem" and options.alpha != 0 and options.n_channels is None
        return plain & (sizes >= least)

    def fit(self, X: np.ndarray) -> Decoder:
        """Estimate the trial variance, select channels, tune the penalty and fit, in that order.

        X is (n_trials, n_channels), or a stack of such sets, padded with channels of zeros.
        """
        options, share = self.options, 0.0
        if options.uses_U and options.trial_variance == "reml":
            share = self._share(X[..., self.targets.scored, :])
        design, X = (self._whitened(x, share) for x in (np.c_[np.ones(len(self._T)), self._T], X))
        one, T = design[..., 0], design[..., 1:]
        channels, forward = self._select(X, T, one, self._runs), None
        if options.method == "iem":
            alpha, (W, intercept) = 0.0, self._inverted(X[:, channels], T)
        elif options.method == "posterior" and X.shape[-1] < T.shape[-1] + (
            not self.targets.classes
        ):
            # So few channels need no reduction to scores.
            alpha, W, intercept = 0.0, np.eye(len(channels)), np.zeros(len(channels))
            forward = Forward.fit(X[:, channels], T, one, self._T, shrink=False)
        else:
            backward = Backward(X if len(channels) == X.shape[-1] else X[:, channels], T, one)
            alpha, held_out = self._tune(backward, X, T, one)
            W, intercept = backward.weights(alpha)
            if options.method == "posterior":
                forward = Forward.fit(held_out, T, one, self._T, shrink=True)
        classes = self.targets.classes
        return Decoder(
            options.method, channels, W, intercept, alpha, share, self.offset, forward, classes
        )

    def _whitened(self, X: np.ndarray, share: float | np.ndarray) -> np.ndarray:
        parts = zip(self.blocks, np.split(X, self._cuts, axis=-2), strict=True)
        return np.concatenate([block.whiten(part, share) for block, part in parts], axis=-2)

    @cached_property
    def _share(self) -> TrialShare:
        scored = zip(self.blocks, np.split(self.targets.scored, self._cuts), strict=True)
        runs = [block.spectrum(rows) for block, rows in scored if rows.any()]
        return TrialShare(runs, self._T[self.targets.scored])

    def _select(
        self, X: np.ndarray, T: np.ndarray, one: np.ndarray, runs: np.ndarray
    ) -> np.ndarray:
        return best_channels(X, T, one, _folds(runs), self.options.n_channels or X.shape[-1])

    def _tune(
        self, backward: Backward, X: np.ndarray, T: np.ndarray, one: np.ndarray
    ) -> tuple[Any, np.ndarray]:
        """Return the penalty, and the scores that it gives each fold when trained on the others."""
        alpha, folds = self.options.alpha, _folds(self._runs)
        if alpha == 0 and min(X.shape[1], self.options.n_channels or np.inf) >= len(X):
            raise ValueError(
                f"alpha=0 needs more training trials than channels, but there are {len(X)} and "
                f"{X.shape[1]}. Choose alpha='auto', or select fewer with n_channels."
            )
        if alpha != "auto" and self.options.method != "posterior":
            return float(alpha), T
        alphas = PENALTIES if alpha == "auto" else np.array([max(float(alpha), 1e-9)])
        if (self.options.n_channels or np.inf) >= X.shape[-1]:
            predicted = backward.out_of_fold(alphas, folds)
        else:
            # Channels chosen with a fold's help would flatter that fold.
            predicted = np.empty((len(alphas), *T.shape))
            for out in (folds == fold for fold in np.unique(folds)):
                chosen = self._select(X[~out], T[~out], one[~out], self._runs[~out])
                inner = Backward(X[np.ix_(~out, chosen)], T[~out], one[~out])
                for target, (W, intercept) in zip(
                    predicted, map(inner.weights, alphas), strict=True
                ):
                    target[out] = X[np.ix_(out, chosen)] @ W + np.outer(one[out], intercept)
        T = T[..., None, :, :]
        spread = 1.0 if self.targets.classes else np.square(T).sum(-2, keepdims=True) + 1e-300
        best = (np.square(predicted - T) / spread).sum(axis=(-2, -1)).argmin(axis=-1)
        scores = np.take_along_axis(predicted, best[..., None, None, None], axis=-3)[..., 0, :, :]
        return alphas[best].tolist() if alpha == "auto" else float(alpha), scores

    def _inverted(self, X: np.ndarray, T: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Fit the forward model by least squares, and invert it: ``W = B' (B B')⁻¹``."""
        mean = X.mean(axis=0) * (not self.targets.classes)
        W = np.linalg.pinv(np.linalg.lstsq(T, X - mean)[0], rtol=1e-10)
        return W, -mean @ W


def _folds(runs: np.ndarray) -> np.ndarray:
    return runs if runs[0] != runs[-1] else np.arange(len(runs)) * _STRETCHES // len(runs)


def best_channels(
    X: np.ndarray, T: np.ndarray, one: np.ndarray, folds: np.ndarray, count: int
) -> np.ndarray:
    """Return the `count` channels with most evidence for any single column of T, in order."""
    if count >= X.shape[-1]:
        return np.arange(X.shape[-1])
    null, *single = crossvalidated_evidence(X, T, one, folds)
    family = logsumexp(single, axis=0) - log(len(single)) - null
    return np.sort(np.argsort(-family, kind="stable")[:count])


def crossvalidated_evidence(
    X: np.ndarray, T: np.ndarray, one: np.ndarray, folds: np.ndarray
) -> np.ndarray:
    """Sum, over folds, the log predictive density of each channel given the other folds.

    The (1 + n_columns, n_channels) result is for `one` alone, then for `one` with each column of
    T. A model is ``x = T β + white noise``, with a flat prior on β and Jeffreys' prior on the
    precision. A regressor that the other folds lack is left out for that fold.
    """
    D = np.column_stack([one, T])
    D = D / np.where(D.any(axis=0), np.linalg.norm(D, axis=0), 1)
    rows = [folds == fold for fold in np.unique(folds)]
    parts = [(D[r].T @ D[r], D[r].T @ X[r], np.square(X[r]).sum(axis=0), r.sum()) for r in rows]
    each = [np.array(part) for part in zip(*parts, strict=True)]
    whole = [part.sum(axis=0, keepdims=True) for part in each]
    (after, _), (before, known) = _log_masses(*whole), _log_masses(*map(np.subtract, whole, each))
    predictive = after - before
    return np.where(known, predictive, predictive[:, :1]).sum(axis=0) - len(X) / 2 * log(2 * pi)


def _log_masses(
    gram: np.ndarray, cross: np.ndarray, squares: np.ndarray, n: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return (n_sets, n_models, n_channels) log masses, and which models the rows determine."""
    first, slope = gram[:, :1, :1], gram[:, :, :1] / gram[:, :1, :1]
    spread = np.einsum("fii->fi", gram)[:, :, None] - slope**2 * first
    known = spread > 1e-10
    spread = np.where(known, spread, 1.0)
    explained = (
        np.square(cross[:, :1]) / first + known * np.square(cross - slope * cross[:, :1]) / spread
    )
    rate = np.maximum(squares[:, None] - explained, 1e-14 * squares[:, None] + 1e-300) / 2
    half = n[:, None, None] / 2
    return gammaln(half) - half * np.log(rate) - np.log(first * spread) / 2, known
