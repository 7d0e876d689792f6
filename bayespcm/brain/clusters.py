"""Threshold-free cluster enhancement (Smith & Nichols, 2009), and its test by random signs.

A centre's score is ``∫ extent(h)^E h² dh`` from 0 up to its t, where extent(h) is the size of its
cluster among the centres whose t is at least h. As h falls clusters only grow and merge, so one
pass over the centres finds them all. Labelling the clusters anew at each h takes far longer.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from bayespcm.internals.numba import jit
from bayespcm.populations.group import share_at_least, t_of_unit_sums, unit_columns
from bayespcm.support.workers import run_tasks

# A t is rounded down to a multiple of the step, and to at most the largest.
STEP, _LARGEST = 0.02, 100.0
# So many values of t make one task, of about a second.
_PER_TASK = 2**23


class Neighbours(NamedTuple):
    """Which centres touch, and what each adds to the extent of its cluster."""

    starts: np.ndarray  # (n_centres + 1,): where each centre's part of `others` begins
    others: np.ndarray
    extents: np.ndarray
    root: bool  # whether E is 1/2, as in volumes, and not 1, as on surfaces

    @classmethod
    def of(
        cls, pairs: np.ndarray, places: np.ndarray, extents: np.ndarray, root: bool
    ) -> "Neighbours":
        """Keep those of the (2, n) pairs whose locations are both among the sorted `places`."""
        rows = np.searchsorted(places, pairs[:, np.isin(pairs, places).all(axis=0)])
        both = tuple(np.c_[rows, rows[::-1]])
        graph = sparse.csr_array((np.ones(len(both[0])), both), shape=(len(places),) * 2)
        return cls(graph.indptr.astype(np.int32), graph.indices.astype(np.int32), extents, root)

    def enhanced(self, t: np.ndarray) -> np.ndarray:
        """Return the score of each centre."""
        return _compiled((t.clip(0, _LARGEST) / STEP).astype(np.int16), *self)


def enhanced_test(
    values: np.ndarray, signs: np.ndarray, neighbours: Neighbours, n_jobs: int | None
) -> tuple[np.ndarray, np.ndarray]:
    """Return the scores of (n_subjects, n_centres) values, and their corrected p."""
    unit = unit_columns(values)
    parts = np.array_split(signs[1:], -(-(len(signs) - 1) * unit.shape[1] // _PER_TASK))
    observed = neighbours.enhanced(t_of_unit_sums(unit.sum(axis=0), len(unit)))
    largest = run_tasks(partial(_largest, unit, neighbours), parts, n_jobs, "Cluster enhancement")
    return observed, share_at_least(np.concatenate([[observed.max()], *largest]), observed)


def _largest(unit: np.ndarray, neighbours: Neighbours, signs: np.ndarray) -> list[float]:
    return [neighbours.enhanced(t_of_unit_sums(sums, len(unit))).max() for sums in signs @ unit]


def _enhanced(
    levels: np.ndarray, starts: np.ndarray, others: np.ndarray, extents: np.ndarray, root: bool
) -> np.ndarray:
    # Sort by counting, from the highest level down to 1.
    top = levels.max()
    places = np.zeros(top + 2, np.int32)
    for level in levels:
        places[top - level + 1] += 1
    places = np.cumsum(places)
    order = np.empty(len(levels), np.int32)
    rank = np.empty(len(levels), np.int32)
    count = places[top]
    for centre in range(len(levels)):
        k = places[top - levels[centre]]
        order[k], rank[centre] = centre, k
        places[top - levels[centre]] += 1
    # From here centres go by their rank. Each becomes the parent of the clusters that it touches,
    # and `head` leads to the newest member of a cluster by shortcuts.
    parent, head = np.arange(count), np.arange(count)
    size, height = np.empty(count), np.empty(count)
    for k in range(count):
        centre = order[k]
        size[k], height[k] = extents[centre], (levels[centre] * STEP) ** 3 / 3
        for place in range(starts[centre], starts[centre + 1]):
            other = rank[others[place]]
            if other < k:
                while head[other] != other:
                    head[other] = head[head[other]]
                    other = head[other]
                if other != k:
                    parent[other] = head[other] = k
                    size[k] += size[other]
    scores, found = np.empty(count), np.zeros(len(levels))
    for k in range(count - 1, -1, -1):
        gain, above = np.sqrt(size[k]) if root else size[k], parent[k]
        if above == k:
            scores[k] = gain * height[k]
        else:
            scores[k] = scores[above] + gain * (height[k] - height[above])
        found[order[k]] = scores[k]
    return found


# Compiling this takes a few seconds, which even a small map repays.
_compiled = jit(_enhanced, nogil=True)
