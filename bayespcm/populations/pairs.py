"""One subject's sums over pairs of rows in different runs, in time linear in the rows.

A *block* holds something for each row: a set of features, or the data. Its kernel is the product of
two rows. The normal equations of the weights need only ``Σ_ij kernel_a(i, j) kernel_b(i, j)``. That
is the sum over all pairs less that within runs, and each follows from the blocks' own cross
products. Keeping each row's part gives the same sums without any fold of stimuli, for a jackknife.
"""

from collections.abc import Iterator
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
from scipy import sparse

from bayespcm.data.dataset import Dataset, indicator
from bayespcm.data.projection import column_space, residual
from bayespcm.data.study import Sets

# The last blocks, after the identity and the sets. The probe is random, and so has a known kernel.
ONES, PROBE, MEAN, DATA = range(-4, 0)
_VALUES_AT_ONCE, _MOST_PAIRED = 2**22, 2500
# Beyond so many values single precision is taken. Its error is far below that of any estimate.
_SINGLE = 2**22
# A row whose variance is so many times the median is an artefact.
_WILD = 100.0


class Rows:
    """A subject's blocks, without each run's mean and nuisance, and scaled to a size near 1.

    Attributes
    ----------
    stimuli, runs : (n_rows,) int arrays
    units : (n_blocks,) array
        What each block's kernel is to be multiplied by. The first is for the identity.
    dof : int
        The rows, less what was removed.
    left_out : int array
        The rows that lay far from the others.
    """

    def __init__(self, dataset: Dataset, Y: np.ndarray, sets: Sets, run_effect: str) -> None:
        codes, kept = dataset._run_codes, ~_wild(Y, dataset._run_codes)
        order = np.flatnonzero(kept)[np.argsort(codes[kept], kind="stable")]
        self.left_out, self.stimuli = np.flatnonzero(~kept), sets.of_rows(dataset)[order]
        self.runs = np.unique(codes[order], return_inverse=True)[1]
        self._ends = np.r_[0, np.cumsum(np.bincount(self.runs))]
        removed = np.ones((len(order), int(run_effect == "fixed")))
        if dataset.nuisance is not None:
            removed = np.hstack([removed, dataset.nuisance[order]])
        self._bases = [column_space(removed[rows]) for rows in self._each_run()]
        self.dof, size = (
            len(order) - sum(X.shape[1] for X in self._bases),
            len(sets.whole.conditions),
        )
        probe = np.random.default_rng(0).normal(size=(size, 8))
        features = [*(F for F in sets.factors if F is not None), np.ones((size, 1)), probe]
        given = [(F, self.stimuli) for F in features] + [
            (Y.mean(axis=1)[:, None], order),
            (Y, order),
        ]
        wide = len(order) * sum(x.shape[1] for x, _ in given) > _SINGLE
        self.blocks, units = zip(*(self._block(x, rows, wide) for x, rows in given), strict=True)
        self.units = np.r_[1, units]
        self.units[DATA] /= Y.shape[1]

    def _each_run(self) -> Iterator[slice]:
        return map(slice, self._ends[:-1], self._ends[1:])

    def _block(self, values: np.ndarray, rows: np.ndarray, wide: bool) -> tuple[np.ndarray, float]:
        found = np.empty((len(rows), values.shape[1]), np.float32 if wide else float)
        largest = max(values.max(), -values.min()) or 1.0
        for own, basis in zip(self._each_run(), self._bases, strict=True):
            found[own] = residual(values[rows[own]], basis) / largest
        # Of a set that the design removes, only rounding error is left.
        length = float(np.sqrt(np.einsum("ij,ij->i", found, found).mean()))
        found *= 1 / length if length > 1e-11 else 0
        return found, (largest * length) ** 2

    def sums(
        self, groups: np.ndarray, folds: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the sums over all pairs, those over pairs of one stimulus, and each block's size.

        Their first axis has all stimuli, and then all but each fold in turn. `folds` holds the
        fold of each stimulus, and is empty if there is to be no jackknife. Different stimuli of
        one of the `groups` are not paired, since any features may be alike for them.
        """
        ones, count = np.ones((len(self.runs), 1), self.blocks[0].dtype), folds.max(initial=-1) + 1
        same = self._across(self.stimuli, [ones, *self.blocks])
        same[:, 0, 0] *= self._identity() / (same[:, 0, 0].sum() or 1)
        pairs, lost = same.copy(), same.copy()
        pairs[:, 1:, 1:] = self._across(0 * self.runs, self.blocks)
        squares = np.column_stack(
            [ones * self.dof / len(ones), *(np.vecdot(x, x) for x in self.blocks)]
        )
        by_fold = (
            indicator(folds[self.stimuli], count) if count else sparse.csr_array((0, len(ones)))
        )
        alike: Any = 0
        if groups.max() + 1 < len(groups):
            alike = self._across(groups[self.stimuli], self.blocks) - same[:, 1:, 1:]
        if count:
            own = self._across(folds[self.stimuli], self.blocks)
            lost[:, 1:, 1:] = 2 * pairs[:, 1:, 1:] - own - alike
        pairs[:, 1:, 1:] -= alike

        def without(whole: np.ndarray, gone: np.ndarray) -> np.ndarray:
            total = whole.sum(axis=0, dtype=float)
            rest = (by_fold @ gone.reshape(len(gone), -1)).reshape(count, *total.shape)
            return np.concatenate([total[None], total - rest])

        products, sizes = np.outer(self.units, self.units), without(squares, squares) * self.units
        return without(pairs, lost) * products, without(same, same) * products, sizes / sizes[:, :1]

    def _across(self, labels: np.ndarray, blocks: list | tuple) -> np.ndarray:
        """Return each row's sums over the rows that have its label, but lie in other runs."""
        return _within(blocks, labels) - _within(blocks, labels * len(self._bases) + self.runs)

    def _identity(self) -> float:
        """Return the identity's own sum. Each run has the kernel ``diag(counts) − U U'``."""
        own = np.unique(self.stimuli, return_inverse=True)[1]
        by_stimulus = indicator(own, int(own.max()) + 1)
        counts = by_stimulus @ indicator(self.runs, len(self._bases)).T
        U = by_stimulus @ sparse.block_diag(list(map(sparse.csr_array, self._bases)), "csr")
        of_run = np.repeat(range(len(self._bases)), [X.shape[1] for X in self._bases])
        to_runs = indicator(of_run, len(self._bases))
        overlaps = (
            counts.T @ (counts - 2 * (U * U) @ to_runs.T) + to_runs @ (U.T @ U).power(2) @ to_runs.T
        )
        return float(overlaps.sum() - overlaps.diagonal().sum())

    def kernels(self, chosen: np.ndarray, which: list[int]) -> np.ndarray:
        """Return some blocks' kernels among some sorted stimuli, summed over pairs of runs."""
        rows = np.flatnonzero(np.isin(self.stimuli, chosen))
        sums, runs = (
            indicator(np.searchsorted(chosen, self.stimuli[rows]), len(chosen)),
            self.runs[rows],
        )
        found = np.empty((len(which), len(chosen), len(chosen)))
        for k, b in enumerate(which):
            X = np.ones((len(rows), 1)) if b == 0 else self.blocks[b - (b > 0)][rows]
            if len(rows) <= _MOST_PAIRED:
                found[k] = sums @ (sums @ (X @ X.T * (runs[:, None] != runs))).T
            else:
                parts = (sums[:, runs == run] @ X[runs == run] for run in np.unique(runs))
                found[k] = (sums @ X) @ (sums @ X).T - sum(x @ x.T for x in parts)
            found[k] *= self.units[b] * (np.eye(len(chosen)) if b == 0 else 1)
        return found

    def half(self, side: int) -> "Rows":
        """Return the rows as `kernels` sees them in the odd or in the even runs."""
        other = object.__new__(Rows)
        vars(other).update(vars(self), stimuli=np.where(self.runs % 2 == side, self.stimuli, -1))
        return other


def _wild(Y: np.ndarray, runs: np.ndarray) -> np.ndarray:
    sizes = np.empty(len(Y))
    for run in range(runs.max() + 1):
        own = Y[runs == run]
        own -= np.median(own[:: -(-len(own) // 31)], axis=0)
        sizes[runs == run] = np.vecdot(own, own)
    # Single channels, and sparse spikes, often lie that far out.
    return (sizes > _WILD * np.quantile(sizes, 0.9)) & (Y.shape[1] > 1) & (np.median(sizes) > 0)


def _within(blocks: list | tuple, labels: np.ndarray) -> np.ndarray:
    """Return each row's (n_blocks, n_blocks) sums over the rows with its label, itself included."""
    codes, counts = np.unique(labels, return_inverse=True, return_counts=True)[1:]
    order, found = np.lexsort([codes, counts[codes]]), np.zeros((len(labels), *[len(blocks)] * 2))
    widths = np.array([x.shape[1] for x in blocks])
    # The data's sum with themselves is of no use.
    wanted = list(combinations_with_replacement(range(len(blocks)), 2))[:-1]
    by_features = 2 * sum(widths[a] * widths[b] for a, b in wanted)
    for size in np.unique(counts):
        groups = order[counts[codes[order]] == size].reshape(-1, size)
        step = max(_VALUES_AT_ONCE // (size * max(size, widths.sum())), 1)
        for rows in np.split(groups, range(step, len(groups), step)):
            run = len(rows) == 1 and np.ptp(rows) == size - 1  # which needs no copy
            X = [x[None, rows[0, 0] : rows[0, -1] + 1] if run else x[rows] for x in blocks]
            if size * widths.sum() > by_features:
                for a, b in wanted:
                    left, right = sorted((X[a], X[b]), key=lambda x: x.shape[2])
                    found[rows, a, b] = found[rows, b, a] = np.vecdot(
                        left, right @ (right.mT @ left)
                    )
                continue
            height = max(_VALUES_AT_ONCE // rows.size, 1)
            for part in (slice(first, first + height) for first in range(0, size, height)):
                kernels = np.stack([x[:, part] @ x.mT for x in X], axis=2)
                found[rows[:, part]] = kernels @ kernels.mT
    return found
