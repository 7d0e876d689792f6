"""Each subject's sufficient statistics as the value of a random variable."""

from functools import cached_property
from typing import Any

import numpy as np
import pytensor.tensor as pt

from bayespcm.graph.likelihood import LogLikelihood
from bayespcm.likelihood.covariance import normal_columns
from bayespcm.likelihood.subjects import Subjects


class Statistic:
    """Turns B and rss into an estimate of G and the residual variance s², and back.

    The estimate is ``T (B / P − N) T'``, where N is the noise that s² and any coupled noise stand
    for. The rows of T are those of the design's pseudoinverse, and then a basis of any contrasts
    that the conditions do not span. So nothing is lost.

    Attributes
    ----------
    given : Statistics
        Those of the data, in their own units.
    """

    def __init__(self, subjects: Subjects) -> None:
        self.subjects = subjects
        self.given = subjects.statistics.in_units(1 / subjects.unit)._replace(R=subjects.design)
        self._spare = self.given.n - subjects.rank
        held = 0 * subjects.identity if subjects.held_noise is None else subjects.held_noise
        self._held, self._white = held * subjects.unit[:, None, None], subjects.identity - held

    @cached_property
    def _T(self) -> np.ndarray:
        R = self.given.R
        inverse = np.linalg.pinv(R, rtol=1e-9)
        values, vectors = np.linalg.eigh(self.subjects.identity - R @ inverse)
        outside = (vectors * (values > 0.5)[:, None])[..., ::-1]
        return np.hstack([inverse, outside[..., : (values > 0.5).sum(axis=1).max()].mT])

    @cached_property
    def labels(self) -> tuple[str, ...]:
        """The name of each entry of a subject's value."""
        conditions = self.subjects.study.conditions
        names = [
            *conditions,
            *(f"other {k + 1}" for k in range(self._T.shape[1] - len(conditions))),
        ]
        return (*(f"G[{a}, {b}]" for i, a in enumerate(names) for b in names[i:]), "noise")

    @cached_property
    def observed(self) -> np.ndarray:
        """The (n_subjects, n_entries) value of the data."""
        stats = self.given
        return self._value(
            stats.B / stats.P[:, None, None], stats.rss / stats.P / self._spare.clip(1)
        )

    def logp(self, value: Any, G: Any, coefficients: Any, terms: Any, _: Any) -> Any:
        """Return each subject's log-likelihood of data that have this value."""
        size, stats, noise = self._T.shape[1], self.given, value[:, -1]
        places = np.zeros((size, size), dtype=int)
        places[np.triu_indices(size)] = np.arange(len(self.labels) - 1)
        estimate = value[:, np.maximum(places, places.T).ravel()].reshape((-1, size, size))
        back = pt.as_tensor(np.linalg.pinv(self._T, rtol=1e-12))
        seen = back @ estimate @ back.mT + noise[:, None, None] * self._white + self._held
        own = stats._replace(B=seen * stats.P[:, None, None], rss=noise * stats.P * self._spare)
        return LogLikelihood()(G, coefficients, terms, *own)[0]

    def random(
        self, G: Any, coefficients: Any, terms: Any, _: Any, *, rng: Any, size: Any
    ) -> np.ndarray:
        """Draw the values of new data."""
        stats, noise = self.given, coefficients[..., -1]
        V = stats.R @ G @ stats.R.mT + (coefficients[..., :-1, None, None] * terms).sum(axis=-3)
        V = V + noise[..., None, None] * self.subjects.identity
        V = np.broadcast_to(V, (*(V.shape[:-2] if size is None else size), *V.shape[-2:]))
        seen, channels = np.empty(V.shape), np.maximum(stats.P.round(), 1)
        for at in np.ndindex(V.shape[:-2]):
            scores = normal_columns(V[at], int(channels[at[-1]]), rng)
            seen[at] = scores @ scores.T / scores.shape[1]
        dof = channels * self._spare.clip(1)
        return self._value(seen, noise * rng.chisquare(dof, V.shape[:-2]) / dof)

    def _value(self, seen: np.ndarray, noise: np.ndarray) -> np.ndarray:
        # Without residuals there is no s², and the data's unit stands in for it.
        noise = np.where(self._spare > 0, noise, self.subjects.unit)
        estimate = self._T @ (seen - noise[..., None, None] * self._white - self._held) @ self._T.mT
        rows, columns = np.triu_indices(self._T.shape[1])
        return np.concatenate([estimate[..., rows, columns], noise[..., None]], axis=-1)
