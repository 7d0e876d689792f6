"""The shared response model: a scikit-learn estimator, fitted by conditional maximisation.

Subject j has ``X_j ~ MN(1 b_j', Σ_t + S S', ρ_j Σ_j)`` once its weights are integrated out, and the
shared response has ``S ~ MN(0, Σ_t, I)``. No step lowers the sum of those log densities.
"""

from collections.abc import Sequence
from math import sqrt
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from bayespcm.data.checks import as_matrix
from bayespcm.matnormal import inputs
from bayespcm.matnormal.climbing import alternate, warn_unsettled
from bayespcm.matnormal.covariances.base import Covariance
from bayespcm.matnormal.covariances.plain import Identity
from bayespcm.matnormal.covariances.structured import LowRank
from bayespcm.matnormal.density import log_density
from bayespcm.matnormal.gls import leading_axes
from bayespcm.support.messages import check_count, listed, warn

# A component whose variance, summed over time, is a smaller proportion of the noise has vanished.
_VANISHED = 1e-6

Series = Sequence[np.ndarray]


class SubjectFactors(NamedTuple):
    """One subject's own parameters."""

    mean: np.ndarray
    noise: float
    space: Covariance  # of mean variance 1


class State(NamedTuple):
    """All parameters."""

    S: np.ndarray  # (n_rows, k)
    time: Covariance
    subjects: Sequence[SubjectFactors]

    @property
    def rows(self) -> Covariance:
        """The covariance across rows, with the weights integrated out."""
        return LowRank(self.time, self.S)


def objective(data: Series, state: State) -> float:
    """Return the log density of the data and the shared response."""
    rows, total = state.rows, log_density(state.S, state.time, Identity(state.S.shape[1]))
    for X, one in zip(data, state.subjects, strict=True):
        total += log_density(X - one.mean, rows, one.noise * one.space)
    return total


def first_state(data: Series, k: int, time: Covariance, spaces: Sequence[Covariance]) -> State:
    """Start from the principal components of all subjects, each scaled to unit variance."""
    subjects = [
        SubjectFactors(X.mean(axis=0), X.var(axis=0).mean(), space._unit())
        for X, space in zip(data, spaces, strict=True)
    ]
    S = leading_axes(whitened(data, subjects), k) * sqrt(time.diagonal().mean())
    return State(S, time, subjects)


def cycle(data: Series, state: State, shared_space: bool) -> tuple[State, float]:
    """Update every parameter once, and return the objective."""
    white = whitened(data, state.subjects)
    count = sum(X.shape[1] for X in data)
    S, time = expected_steps(white, count, state.S, state.time)
    state = State(best_in_span(white, count, S, time), time, state.subjects)
    state = state._replace(subjects=better_subjects(data, state, shared_space))
    return state, objective(data, state)


def whitened(data: Series, subjects: Sequence[SubjectFactors]) -> np.ndarray:
    """Return all subjects side by side, centred, and white across channels."""
    parts = zip(data, subjects, strict=True)
    return np.hstack([one.space._whiten((X - one.mean).T).T / sqrt(one.noise) for X, one in parts])


def weights(X: np.ndarray, S: np.ndarray, time: Covariance) -> tuple[np.ndarray, np.ndarray]:
    """The E step: return the (k, n_channels) mean of the weights, and their row covariance Ω."""
    solved = time._solve(S)
    spread = np.linalg.inv(np.eye(S.shape[1]) + S.T @ solved)
    return spread @ (solved.T @ X), spread


def expected_steps(
    white: np.ndarray, count: int, S: np.ndarray, time: Covariance
) -> tuple[np.ndarray, Covariance]:
    """Maximise the expected log density over S, and then over the temporal covariance."""
    (W, spread), k = weights(white, S, time), S.shape[1]
    S = np.linalg.solve(W @ W.T + count * spread + np.eye(k), W @ white.T).T
    if len(time.parameters):
        doubt = S @ np.linalg.cholesky(count * spread + np.eye(k))
        time = time._refit(np.hstack([white - S @ W, doubt]), count + k)
    return S, time


def best_in_span(white: np.ndarray, count: int, S: np.ndarray, time: Covariance) -> np.ndarray:
    """Maximise the objective itself over all S with these columns' span.

    EM finds the span quickly, but needs ever more cycles for the lengths as the noise falls.
    """
    lengths, axes = np.linalg.eigh(S.T @ time._solve(S))
    alive = lengths > max(1e-8, 1e-12 * lengths[-1])
    basis, vanished = S @ axes[:, alive] / np.sqrt(lengths[alive]), S @ axes[:, ~alive]
    scores = time._solve(basis).T @ white
    values, axes = np.linalg.eigh(scores @ scores.T)
    best = 2 * values / (np.sqrt(count**2 + 4 * np.abs(values)) + count) - 1
    # A direction whose best length is 0 is only shortened, so that it can still turn.
    return np.hstack([basis @ axes * np.sqrt(np.where(best > 0, best, 1e-9)), vanished])


def better_subjects(data: Series, state: State, shared_space: bool) -> list[SubjectFactors]:
    """Maximise the objective over the means, the spatial covariances and the noise levels."""
    rows, size = state.rows, state.time.size
    means = [best_mean(X, rows) for X in data]
    left = [rows._whiten(X - mean).T for X, mean in zip(data, means, strict=True)]
    scaled = [E / sqrt(one.noise) for E, one in zip(left, state.subjects, strict=True)]
    if shared_space:
        shared = state.subjects[0].space._refit(np.hstack(scaled), size * len(data))
        spaces = [shared._unit()] * len(data)
    else:
        pairs = zip(state.subjects, scaled, strict=True)
        spaces = [one.space._refit(E, size)._unit() for one, E in pairs]
    parts = zip(means, left, spaces, strict=True)
    return [SubjectFactors(mean, best_noise(E, space, size), space) for mean, E, space in parts]


def best_mean(X: np.ndarray, rows: Covariance) -> np.ndarray:
    """Return the generalised least-squares mean of each channel."""
    shares, rough = rows.solve(np.ones(rows.size)), X.mean(axis=0)
    return rough + shares @ (X - rough) / shares.sum()


def best_noise(left: np.ndarray, space: Covariance, size: int) -> float:
    """Return the noise level, from (n_channels, n_rows) deviations that are white over time."""
    return float(np.square(space._whiten(left)).sum() / (size * space.size))


class SRM(TransformerMixin, BaseEstimator, auto_wrap_output_keys=None):  # type: ignore[call-arg]
    """The shared response model: time courses that subjects share, each in its own voxels.

    Subject j has ``X_j = S W_j' + b_j + E_j``, for the shared response S, the weights W_j and the
    noise ``E_j ~ MN(0, Σ_time, ρ_j Σ_space)``. The weights have the spatial covariance of the noise
    and are integrated out, and S has its temporal covariance. The fit is by expectation conditional
    maximisation.

    Parameters
    ----------
    n_components : int
        The number of shared time courses.
    time_cov : "ar1", "identity", Covariance or array
        The covariance across scans. The parameters of a Covariance are fitted. It must have no free
        scale.
    space_cov : "isotropic", "diagonal", "unconstrained", Covariance or array
        The covariance across channels: one variance for all, one for each, or any matrix.
    share_space_cov : bool
        Whether all subjects have the same Σ_space, which needs channels that correspond.
    max_iter : int
        The largest number of cycles of the fit.
    tol : float
        Stop when a cycle raises the log density by less than this.

    Attributes
    ----------
    shared_response_ : (n_rows, n_components) array
        S, strongest component first. Any rotation of it fits equally well.
    weights_ : list of (n_channels, n_components) arrays
        The posterior means. They are not orthonormal.
    means_ : list of (n_channels,) arrays
        Each subject's baseline b_j.
    noise_ : (n_subjects,) array
        The variances ρ_j.
    time_cov_ : Covariance
        The fitted covariance across scans.
    space_cov_ : list of Covariance
        Each has a mean variance of 1.
    objective_ : (n_iter,) array
        The log density of the data and S after each cycle.
    n_iter_ : int
        The number of cycles that the fit took.
    converged_ : bool
        Whether the fit reached a maximum.

    References
    ----------
    Shvartsman et al. (2018), https://arxiv.org/abs/1711.03058

    Examples
    --------
    >>> import numpy as np
    >>> from bayespcm import matnormal
    >>> rng = np.random.default_rng(0)
    >>> shared = rng.normal(size=(100, 2))
    >>> subjects = [rng.normal(shared @ rng.normal(size=(2, 30))) for _ in range(4)]
    >>> matnormal.SRM(n_components=2).fit(subjects).shared_response_.shape
    (100, 2)
    """

    def __init__(
        self,
        n_components: int = 10,
        *,
        time_cov: Any = "ar1",
        space_cov: Any = "isotropic",
        share_space_cov: bool = False,
        max_iter: int = 1000,
        tol: float = 1e-4,
    ) -> None:
        self.n_components = n_components
        self.time_cov = time_cov
        self.space_cov = space_cov
        self.share_space_cov = share_space_cov
        self.max_iter = max_iter
        self.tol = tol

    def fit(self, X: Sequence[ArrayLike], y: None = None, *, run: Any = None) -> Self:
        """Find the shared response.

        Parameters
        ----------
        X : list of (n_rows, n_channels) arrays
            One per subject, over the same time points. The numbers of channels may differ.
        y : ignored
        run : (n_rows,) labels, optional
            Where AR(1) noise starts afresh. Each channel has one mean for all runs.
        """
        data, self._codes = inputs.recordings(X, run)
        state, self.objective_, self.converged_ = alternate(
            lambda state: cycle(data, state, self.share_space_cov),
            self._first_state(data),
            self.max_iter,
            self.tol,
        )
        warn_unsettled(
            "The shared response", self.converged_, "Raise max_iter or lower n_components."
        )
        S, self.time_cov_, self.n_iter_ = state.S, state.time, len(self.objective_)
        lengths, axes = np.linalg.eigh(S.T @ self.time_cov_._solve(S))
        S = (S @ axes * (lengths > _VANISHED))[:, ::-1]
        self.shared_response_ = S * np.sign(S[np.abs(S).argmax(axis=0), np.arange(S.shape[1])])
        if lost := int((lengths <= _VANISHED).sum()):
            warn(
                f"The data do not support {lost} of the components. They are 0; lower n_components."
            )
        self.weights_: list[np.ndarray] = []
        self.means_: list[np.ndarray] = []
        self.space_cov_: list[Covariance] = []
        self.noise_ = np.empty(0)
        for Y, subject in zip(data, state.subjects, strict=True):
            self._append(Y, subject)
        return self

    def add_subject(self, X: ArrayLike) -> Self:
        """Learn one more subject from its data at the time points of the fit. It comes last.

        The shared response and the other subjects stay as they are.
        """
        check_is_fitted(self)
        Y = inputs.regressors(X, len(self.shared_response_), "The new subject")
        inputs.check_channels(Y, self._codes, "The new subject")
        self._check_widths([len(self.means_[0]), Y.shape[1]])
        state = State(self.shared_response_, self.time_cov_, ())
        mean = best_mean(Y, state.rows)
        left = state.rows._whiten(Y - mean).T
        space = self.space_cov_[0] if self.share_space_cov else self._own_space(left)
        self._append(Y, SubjectFactors(mean, best_noise(left, space, len(Y)), space))
        return self

    def transform(self, X: Sequence[ArrayLike | None]) -> list[Any]:
        """Project each subject's data into the shared space, by generalised least squares.

        X lists an (n_rows, n_channels) array per subject, of any length, or None for a subject
        without data. The result lists (n_rows, n_components) arrays, and None in the same places.
        """
        projections: list[Any] = []
        for s, Y in enumerate(self._per_subject(X, [len(mean) for mean in self._fitted_means()])):
            if Y is not None:
                whiten = self.space_cov_[s]._whiten
                Y = np.linalg.lstsq(whiten(self.weights_[s]), whiten((Y - self.means_[s]).T))[0].T
            projections.append(Y)
        return projections

    def inverse_transform(self, X: Any) -> list[Any]:
        """Return to each subject's channels, from one shared response or from a list of them."""
        count = len(self._fitted_means())
        shared = [X] * count if getattr(X, "ndim", None) == 2 else X
        found = self._per_subject(shared, [self.shared_response_.shape[1]] * count)
        parts = zip(found, self.weights_, self.means_, strict=True)
        return [None if S is None else S @ W.T + mean for S, W, mean in parts]

    def _own_space(self, left: np.ndarray) -> Covariance:
        """Fit a spatial covariance to (n_channels, n_rows) deviations that are white over time."""
        size, count = left.shape

        def cycle(space: Covariance) -> tuple[Covariance, float]:
            space = space._refit(left, count)
            return space, -(count * space.logdet() + np.square(space._whiten(left)).sum()) / 2

        start = inputs.space_family(self.space_cov, size)
        space, _, converged = alternate(cycle, start, self.max_iter, self.tol)
        warn_unsettled("The new subject's covariance", converged, "Raise max_iter.")
        self.converged_ &= converged
        return space._unit()

    def _fitted_means(self) -> list[np.ndarray]:
        check_is_fitted(self)
        return self.means_

    def _first_state(self, data: list[np.ndarray]) -> State:
        check_count("n_components", self.n_components)
        time, k = inputs.time_family(self.time_cov, self._codes), int(self.n_components)
        if time._has_scale:
            raise ValueError(
                "time_cov has a free scale, with which the objective has no maximum. Choose 'ar1', "
                "'identity', another family of unit variance, or a known array."
            )
        if k >= time.size:
            raise ValueError(f"n_components is {k}. Choose fewer than the {time.size} time points.")
        self._check_widths([Y.shape[1] for Y in data])
        spaces = [inputs.space_family(self.space_cov, Y.shape[1]) for Y in data]
        return first_state(data, k, time, spaces)

    def _check_widths(self, widths: list[int]) -> None:
        if min(widths) < self.n_components:
            raise ValueError(
                f"A subject has {min(widths)} channels, too few to project on {self.n_components} "
                "components. Lower n_components."
            )
        if self.share_space_cov and len(set(widths)) > 1:
            raise ValueError(
                f"The subjects have {listed(sorted(set(widths)))} channels, so they cannot share a "
                "spatial covariance. Choose share_space_cov=False."
            )

    def _append(self, Y: np.ndarray, subject: SubjectFactors) -> None:

        self.weights_.append(weights(Y - subject.mean, self.shared_response_, self.time_cov_)[0].T)
        self.means_.append(subject.mean)
        self.space_cov_.append(subject.space)
        self.noise_ = np.append(self.noise_, subject.noise)

    @staticmethod
    def _per_subject(X: Any, widths: list[int]) -> list[np.ndarray | None]:
        if getattr(X, "ndim", 3) != 3 or len(X) != len(widths):
            raise ValueError(
                f"Give a list with an array for each of the {len(widths)} subjects, in the order "
                "of the fit, and None for those without data."
            )
        found = [None if Y is None else as_matrix(Y, f"Subject {s}") for s, Y in enumerate(X)]
        for s, (Y, width) in enumerate(zip(found, widths, strict=True)):
            if Y is not None and Y.shape[1] != width:
                raise ValueError(
                    f"Subject {s} has {Y.shape[1]} columns. Give {width}, as in the fit."
                )
        return found
