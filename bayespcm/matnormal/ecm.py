"""The matrix-normal shared response model, fitted by conditional maximisation on bare arrays.

Subject j has ``X_j ~ MN(1 b_j', Σ_t + S S', ρ_j Σ_j)`` once its weights are integrated out, and the
shared response has ``S ~ MN(0, Σ_t, I)``. No step lowers the sum of those log densities.
"""

from collections.abc import Sequence
from math import sqrt
from typing import NamedTuple

import numpy as np

from bayespcm.matnormal.covariances.base import Covariance
from bayespcm.matnormal.covariances.low_rank import LowRank
from bayespcm.matnormal.covariances.plain import Identity
from bayespcm.matnormal.density import log_density
from bayespcm.matnormal.gls import leading_axes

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
