"""The likelihood at many points or in many spheres at once, in NumPy.

It is `evaluate` without the information, written along an axis of draws. So it is quick without
compiling, and where the terms commute, as a fixed model's do, a draw costs O(r).

In the eigenvectors of ``R G R'`` the data are sums of squares b, one per eigenvalue λ. With the
ratio ``x = w / σ²`` the noise has the closed form ``σ² = Q / (n P)``, where
``Q = rss + Σ b / (1 + x λ)``. That leaves ``n ln Q + Σ ln(1 + x λ)`` to be minimised over x.
"""

import numpy as np

from bayespcm.kernels.density import density_of_draws, density_of_variances
from bayespcm.kernels.objective import link
from bayespcm.kernels.problem import Problem

# Entries of the matrices that are held at once, which keeps them in the processor's cache.
_CHUNK = 2**17

_GRID_STEP, _NEWTON_STEPS = 0.7, 5


class Draws:
    """One problem of a batch, ready for many points."""

    def __init__(self, problem: Problem, b: int) -> None:
        self.problem, self.b = problem, b
        self._diagonal = [_diagonalised(problem, s) for s in problem.members[b]]

    @property
    def cost(self) -> float:
        """Roughly the multiplications in a draw with its gradient."""
        terms, r, _ = self.problem.terms.shape[1:]
        full = r * r * (12 * r + 2 * terms)
        return sum(1e3 + (full if each is None else 4 * r * terms) for each in self._diagonal)

    def __call__(self, x: np.ndarray, slopes: bool) -> tuple[np.ndarray, np.ndarray]:
        """Return the value at each row of x, and its gradient or, without `slopes`, zeros."""
        r = self.problem.B.shape[1]
        size = max(_CHUNK // (r * r if None in self._diagonal else r), 1)
        with np.errstate(all="ignore"):
            values, gradients = self._prior(x.T)
            for rows in (slice(first, first + size) for first in range(0, len(x), size)):
                for u in range(len(self._diagonal)):
                    values[rows] += self._member(
                        u, x[rows].T, gradients[:, rows] if slopes else None
                    )
        return values, gradients.T * ~self.problem.held[self.b]

    def _member(self, u: int, x: np.ndarray, gradient: np.ndarray | None) -> np.ndarray:
        """Return one member's log-likelihood, and add its gradient. Draws are the last axis."""
        problem, p = self.problem, self.problem.n_shared
        places = np.arange(len(problem.links))
        places[p:] += u * (len(places) - p)
        values, rises = _linked(problem.links, x[places])
        slots = values[problem.factors]
        coefficients, s = slots.prod(axis=1), problem.members[self.b, u]
        loglik, by_coefficient = self._density(u, s, coefficients, gradient is not None)
        for i, which in enumerate(problem.factors.T if gradient is not None else ()):
            others = by_coefficient * np.delete(slots, i, axis=1).prod(axis=1)
            gradient[places] += (np.arange(len(places))[:, None] == which) @ others * rises[:-1]  # type: ignore[index]
        return loglik

    def _density(self, u: int, s: int, coefficients: np.ndarray, slopes: bool) -> tuple:
        problem, terms, E = self.problem, self.problem.terms[s], self.problem.loadings[s]
        (r, d), T, rest = E.shape, len(terms), (problem.rss[s], problem.n[s], problem.P[s])
        weights, noise, flat = coefficients[:T].T, coefficients[T], terms.reshape(T, r * r)
        if diagonal := self._diagonal[u]:
            value, by_noise, M = density_of_variances(
                weights @ diagonal[0], noise, diagonal[1], *rest
            )
            return value, np.vstack([diagonal[0] @ M.T, by_noise])
        V, (rows, columns) = (weights @ flat).reshape(-1, r, r), np.tril_indices(d)
        if d:
            At = np.zeros((len(V), d, d))
            At[:, columns, rows] = coefficients[T + 1 :].T
            Ft = (At.reshape(-1, d) @ E.T).reshape(-1, d, r)
            V += np.ascontiguousarray(Ft.mT) @ Ft
        value, by_noise, M = density_of_draws(V, noise, problem.B[s], *rest, slopes)
        if not slopes:
            return value, None
        by_factor = (
            [2 * ((Ft @ M).reshape(-1, r) @ E).reshape(At.shape)[:, columns, rows].T] if d else []
        )
        return value, np.vstack([flat @ M.reshape(len(M), -1).T, by_noise, *by_factor])

    def _prior(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return `add_prior` and its gradient."""
        problem, d = self.problem, self.problem.shape_rank[self.b]
        gap = x - problem.prior_mean[self.b, :, None]
        gap[problem.held[self.b]] = 0  # they may be infinite
        if d:
            size, diagonal = d * (d + 1) // 2, np.arange(1, d) * np.arange(4, d + 3) // 2
            entries, rises = (each[:-1] for each in _linked(problem.links[1:size], x[1:size]))
            t = 1 + np.square(entries).sum(axis=0)
            gap[0] += np.log(t / d)
        gradient = -problem.prior_precision[self.b, :, None] * gap
        value = (gradient * gap).sum(axis=0) / 2
        if d:
            powers = (d + 1 - np.arange(1, d)) / 2
            value += powers @ x[diagonal] - size * np.log(t)
            gradient[1:size] += (gradient[0] - size) * 2 * entries * rises / t
            gradient[diagonal] += powers[:, None]
        return value, gradient


def _linked(links: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Return the values and their slopes, with a last row of ones for the factors of -1."""
    found = np.ones((2, len(x) + 1, x.shape[1]))
    for kind in set(links.tolist()):
        rows = np.flatnonzero(links == kind)
        found[0, rows], found[1, rows], _ = link.python(kind, x[rows])
    return found


def _diagonalised(problem: Problem, s: int) -> tuple[np.ndarray, np.ndarray] | None:
    """Return the diagonals of a subject's terms and of B, if a basis makes all terms diagonal."""
    terms = problem.terms[s]
    if problem.loadings.shape[2]:
        return None
    sizes = np.abs(terms).max(axis=(1, 2), initial=0) + 1e-300
    # If the terms commute, almost any sum of them has their common eigenvectors.
    axes = np.linalg.eigh(np.tensordot(np.sqrt(np.arange(len(terms)) + np.pi) / sizes, terms, 1))[1]
    turned = terms @ axes
    diagonals = (axes * turned).sum(axis=1)
    if (np.abs(turned - axes * diagonals[:, None]) > 1e-12 * sizes[:, None, None]).any():
        return None
    return diagonals, (axes * (problem.B[s] @ axes)).sum(axis=0)


class DiagonalModel:
    """One model's eigenvalues in rising order, and a grid that finds the highest maximum."""

    def __init__(self, values: np.ndarray, n: float) -> None:
        self.gains, self.n = np.where(values > 1e-12 * values[-1], values, 0), n
        positive = self.gains[self.gains > 0]
        self._grid = np.arange(np.log(1e-5 / positive[-1]), np.log(1e14 / positive[0]), _GRID_STEP)
        growth = 1 + np.exp(self._grid) * self.gains[:, None]
        # The n-th root of the determinant lets the grid be searched without logarithms.
        self._penalty = np.exp(np.log(growth).sum(axis=0) / n)
        self._weights = self._penalty / growth

    def fit(self, squares: np.ndarray, rss: np.ndarray, P: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return the log-likelihood without its constant, w and σ², for (n_sets, r) squares."""
        rough = np.column_stack([squares, rss]) @ np.vstack([self._weights, self._penalty])
        start = t = self._grid[rough.argmin(axis=1)]
        b, gains = np.ascontiguousarray(squares.T), self.gains[:, None]
        for _ in range(_NEWTON_STEPS):
            kept = 1 / (1 + np.exp(t) * gains)
            share, part = 1 - kept, b * kept
            Q = rss + part.sum(axis=0)
            part *= share
            fall = part.sum(axis=0) / Q
            slope = share.sum(axis=0) - self.n * fall
            bend = (share * kept).sum(axis=0) + self.n * (
                (part * (share - kept)).sum(0) / Q - fall**2
            )
            t = np.clip(
                t - slope / np.maximum(bend, np.abs(slope) + 1e-300),
                start - _GRID_STEP,
                start + _GRID_STEP,
            )
        growth = 1 + np.exp(t) * gains
        Q, plain = rss + (b / growth).sum(axis=0), rss + b.sum(axis=0)
        gain = np.maximum(self.n * np.log(plain / Q) - np.log(growth).sum(axis=0), 0)
        loglik = -P / 2 * (self.n * (np.log(plain / (self.n * P)) + 1) - gain)
        noise = np.where(gain > 0, Q, plain) / (self.n * P)
        return loglik, np.where(gain > 0, np.exp(t) * noise, 0.0), noise
