"""The covariance of the data at known parameters, for one subject and many draws of them."""

import numpy as np

from bayespcm.kernels.density import density_of_draws
from bayespcm.likelihood.noise import NoiseBlock

# Entries of the matrices that are held at once.
_CHUNK = 2**21


def covariance_of_draws(block: NoiseBlock, s: int, G: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return V without its plain noise, in the subject's unit. G is in the units of the data."""
    R = block.subjects.design[s]
    V = np.tensordot(np.tensordot(G, R / block.subjects.unit[s], (1, 1)), R, (1, 1))
    return V + block.covariance(s, values) if block.terms.shape[1] else V


def loglik_of_draws(
    block: NoiseBlock, s: int, G: np.ndarray, values: np.ndarray, extra: np.ndarray | None = None
) -> np.ndarray:
    """Return the log-likelihood for each G, row of noise values, and `extra` part of V."""
    _, B, rss, n, P, constant = (field[s] for field in block.subjects.statistics)
    size = max(_CHUNK // (B.size * (1 + block.terms.shape[1])), 1)
    parts = []
    for rows in (slice(first, first + size) for first in range(0, len(G), size)):
        V = np.ascontiguousarray(covariance_of_draws(block, s, G[rows], values[rows]))
        V += 0 if extra is None else extra[rows]
        with np.errstate(all="ignore"):
            parts.append(density_of_draws(V, np.square(values[rows, -1]), B, rss, n, P, False)[0])
    return np.concatenate(parts) + constant


def precision_design(block: NoiseBlock, s: int, G: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return ``R' V⁻¹`` in the units of the data: (n_draws, n_conditions, r)."""
    V = covariance_of_draws(block, s, G, values)
    V = V + np.square(values[:, -1, None, None]) * np.eye(V.shape[1])
    return np.linalg.solve(V * block.subjects.unit[s], block.subjects.design[s]).mT


def normal_columns(V: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Draw columns with the covariance V."""
    spectrum, vectors = np.linalg.eigh(V)
    return vectors * np.sqrt(np.maximum(spectrum, 0)) @ rng.normal(size=(len(V), count))
