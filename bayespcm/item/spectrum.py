"""The variance components ``σ_γ² I + σ_t² U`` as a problem for the shared likelihood.

They are a fixed model with Z = I, X = T and S = U. In the eigenvectors of that model every error
contrast is independent, with variance ``σ_γ² λ + σ_t²``. Each contrast therefore enters the kernel
as a member of its own with a 1 × 1 covariance, and a step costs O(trials).
"""

from collections.abc import Sequence
from functools import cached_property
from math import log, pi
from typing import Any, NamedTuple

import numpy as np

from bayespcm.data.projection import column_space, complement, residual
from bayespcm.inference.solve import Optimum, climb
from bayespcm.kernels.draws import DiagonalModel
from bayespcm.kernels.objective import evaluate
from bayespcm.kernels.problem import IDENTITY, ROOT_EXP, Problem
from bayespcm.likelihood.statistics import Statistics
from bayespcm.models.priors import Priors

# Proportions of the variance that the trials start with.
_STARTS = (0.5, 0.02, 0.98)
# The search over ln(σ_γ² / σ_t²): a grid, and then Newton's method. It takes about so many passes.
_GRID_STEP, _NEWTON_STEPS, _PASSES = 0.7, 5, 100


class Spectrum(NamedTuple):
    """The independent contrasts of a design."""

    rows: np.ndarray  # (n, n_trials): takes estimates to contrasts
    gains: np.ndarray  # (n,): λ
    log_det: float

    @classmethod
    def of(cls, U: np.ndarray, T: np.ndarray, run_codes: np.ndarray) -> "Spectrum":
        """Remove T and each run's mean."""
        X = np.hstack([T, run_codes[:, None] == np.unique(run_codes)])
        free = complement(column_space(X))
        values, vectors = np.linalg.eigh(free @ U @ free.T)
        return cls((vectors / np.sqrt(values)).T @ free, 1 / values, np.log(values).sum())

    @property
    def separates(self) -> bool:
        """Whether the two components differ at all."""
        return len(self.gains) > 1 and np.ptp(self.gains) > 1e-6 * self.gains.max()


class Components:
    """The data of a spectrum, in units of their mean square and with gains of mean 1.

    Attributes
    ----------
    statistics : Statistics
        With one "subject" per contrast.
    units : (2,) array
        The σ_γ² and σ_t² that a variance of 1 stands for.
    """

    def __init__(self, spectrum: Spectrum, patterns: np.ndarray, power: float = 1.0) -> None:
        squares, n = np.square(spectrum.rows @ patterns).sum(axis=1), len(spectrum.gains)
        P, gain = patterns.shape[1], spectrum.gains.mean()
        self.unit = squares.mean() / P
        self.units, ones = np.array([self.unit / gain, self.unit]), np.ones(n)
        constant = -P * (log(2 * pi) + spectrum.log_det / n) / 2
        R = np.sqrt(spectrum.gains / gain)[:, None, None]
        whole = Statistics(R, squares[:, None, None], 0 * ones, ones, P * ones, constant * ones)
        self.statistics = whole.tempered(power * ones).in_units(self.unit * ones)

    def problem(self, variable: bool, priors: Priors | None, copies: int = 1) -> Problem:
        """Pose the model with or without σ_γ², which comes first among the parameters."""
        stats, size = self.statistics, 1 + variable
        chosen = [priors.signal, priors.noise][-size:] if priors else []
        normal = np.array([(p.mu, p.sigma**-2) for p in chosen] or [(0.0, 0.0)] * size)
        return Problem(
            stats.B,
            stats.rss,
            stats.n,
            stats.P,
            terms=np.ascontiguousarray(np.square(stats.R)[:, None][:, : size - 1]),
            loadings=np.empty((len(stats.n), 1, 0)),
            members=np.tile(np.arange(len(stats.n)), (copies, 1)),
            links=np.array([ROOT_EXP if priors else IDENTITY, ROOT_EXP][-size:]),
            factors=np.repeat(np.arange(size), 2).reshape(size, 2),
            n_shared=size,
            balanced=-1,
            held=np.zeros((copies, size), dtype=bool),
            prior_mean=np.tile(normal[:, 0], (copies, 1)),
            prior_precision=np.tile(normal[:, 1], (copies, 1)),
            shape_rank=np.zeros(copies, dtype=np.int64),
        )

    def climb(
        self, variable: bool, priors: Priors | None, method: str = "newton"
    ) -> tuple[Problem, Optimum, int]:
        """Maximise from several starts. Return the problem, where each ended, and the best."""
        shares = np.array(_STARTS if variable else _STARTS[:1])
        x = np.column_stack([np.log(shares) if priors else np.sqrt(shares), np.log1p(-shares)])
        problem = self.problem(variable, priors, len(shares))
        ends = climb(evaluate, problem, x if variable else np.zeros((1, 1)), method)
        return problem, ends, int(np.argmax(ends.objective + 1e-6 * ends.converged))

    def variances(self, x: np.ndarray, priors: Priors | None) -> np.ndarray:
        """Return (..., 2) values of σ_γ² and σ_t² for the solvers' (..., 1 or 2) vectors."""
        trial = np.exp(x[..., 0]) if priors else np.square(x[..., 0])
        return np.stack([trial * (x.shape[-1] - 1), np.exp(x[..., -1])], axis=-1) * self.units


def share_of(spectrum: Spectrum, patterns: np.ndarray) -> Any:
    """Return the ReML estimate of ``σ_γ² / (σ_γ² + σ_t²)``, or 0 where the data cannot tell.

    With leading axes on the (..., n_trials, n_channels) patterns, there is one for each set.
    """
    if not spectrum.separates:
        return 0.0
    scores = spectrum.rows @ patterns
    squares = np.atleast_2d(np.vecdot(scores, scores))
    found, own = np.zeros(len(squares)), squares.any(axis=1)
    ones, model = np.ones(own.sum()), DiagonalModel(spectrum.gains, len(spectrum.gains))
    _, trial, scan = model.fit(squares[own], 0 * ones, ones)
    found[own] = trial / (trial + scan)
    return found if patterns.ndim > 2 else float(found[0])


class TrialShare:
    """`share_of` for the runs of one design, at a cost that is linear in their number.

    Removing T joins the runs, so the spectrum of all trials costs the cube of their number. But
    each run's own contrasts z are independent, with the variances ``σ_t² / w``, where
    ``w = 1 / (1 + x λ)`` and ``x = σ_γ² / σ_t²``. T is then a small design D for them. With the
    weighted residual sum of squares Q, ReML minimises ``n ln Q − Σ ln w + ln|D' diag(w) D|``.
    """

    def __init__(self, runs: Sequence[Spectrum], T: np.ndarray) -> None:
        self._runs, self._cuts = runs, np.cumsum([run.rows.shape[1] for run in runs])[:-1]
        self._gains = np.concatenate([run.gains for run in runs])
        centred = np.vstack([own - own.mean(axis=0) for own in np.split(T, self._cuts)])
        basis = column_space(centred, np.where(T.any(axis=0), np.linalg.norm(T, axis=0), 1))
        self._D = np.linalg.qr(self._contrasts(basis))[0]

    def __call__(self, patterns: np.ndarray) -> Any:
        """Return the share for (..., n_trials, n_channels) patterns, by the quicker way."""
        (n, k), width, z = self._D.shape, patterns.shape[-1], self._contrasts(patterns)
        if n - k < 2 or np.ptp(self._gains) <= 1e-6 * self._gains.max():
            return 0.0
        # Sets of channels share the spectrum, so for them only its product with the data counts.
        if n < _PASSES or _PASSES * k * (k + width) > n * (width + 5 * n * (z.ndim == 2)):
            return share_of(self._spectrum, z)
        found = [self._search(own) for own in residual(z, self._D).reshape(-1, n, width)]
        return np.array(found) if z.ndim > 2 else found[0]

    def _contrasts(self, X: np.ndarray) -> np.ndarray:
        parts = zip(self._runs, np.split(X, self._cuts, axis=-2), strict=True)
        return np.concatenate([run.rows @ part for run, part in parts], axis=-2)

    @cached_property
    def _spectrum(self) -> Spectrum:
        """The spectrum of all runs together, whose rows take the runs' own contrasts."""
        free = complement(self._D)
        gains, vectors = np.linalg.eigh(free * self._gains @ free.T)
        return Spectrum(vectors.T @ free, gains, np.nan)

    def _search(self, z: np.ndarray) -> float:
        if not z.any():
            return 0.0
        D, gains, n = self._D, self._gains, len(z) - self._D.shape[1]
        grid = np.arange(log(1e-5 / gains.max()), log(1e14 / gains.min()), _GRID_STEP)
        parts = np.array_split(np.exp(grid), min(-(-D.size // 2**11), len(grid)) or 1)
        t = start = grid[np.concatenate([self._costs(z, x) for x in parts]).argmin()]
        for _ in range(_NEWTON_STEPS):
            w = 1 / (1 + np.exp(t) * gains)
            fall = w * (1 - w)  # −dw/dt
            turn = fall * (1 - 2 * w)  # d²w/dt²
            E = D @ np.linalg.inv(np.linalg.cholesky(D.T * w @ D)).T
            left = z - E @ (E.T * w @ z)
            squares, leverage = np.vecdot(left, left), np.vecdot(E, E)
            Q, moved = w @ squares, E.T * fall
            slope = (1 - w).sum() - fall @ leverage - n * fall @ squares / Q
            bend = fall.sum() + turn @ leverage - np.square(moved @ E).sum()
            bend += n * (turn @ squares - 2 * np.square(moved @ left).sum()) / Q
            bend -= n * (fall @ squares / Q) ** 2
            t -= slope / max(bend, abs(slope) + 1e-300)
            t = min(max(t, start - _GRID_STEP), start + _GRID_STEP)
        without, best = self._costs(z, np.array([0, x := np.exp(t)]))
        return float(x / (1 + x)) if without - best > 1e-12 * n else 0.0

    def _costs(self, z: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Return what ReML minimises, for each ratio x."""
        (n, k), w = self._D.shape, 1 / (1 + x[:, None] * self._gains)
        weighted = (self._D.T * w[:, None]).reshape(-1, n)
        root = np.linalg.cholesky((weighted @ self._D).reshape(len(x), k, k))
        fitted = np.linalg.inv(root) @ (weighted @ z).reshape(len(x), k, z.shape[1])
        Q = w @ np.vecdot(z, z) - np.square(fitted).sum(axis=(1, 2))
        log_det = 2 * np.log(np.einsum("xii->xi", root)).sum(axis=1)
        return (n - k) * np.log(Q) - np.log(w).sum(axis=1) + log_det


def trial_share(patterns: np.ndarray, U: np.ndarray, T: np.ndarray, run_codes: np.ndarray) -> float:
    """Return that share for a design that is used once."""
    return share_of(Spectrum.of(U, T, run_codes), patterns)
