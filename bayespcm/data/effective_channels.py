"""How many independent channels a set of correlated channels is worth."""

from collections.abc import Iterator
from functools import cached_property
from itertools import combinations
from math import comb
from typing import Any, Literal, overload

import numpy as np
from scipy.linalg import null_space

from bayespcm.data.channel_sets import ChannelSets
from bayespcm.data.dataset import (
    Dataset,
    condition_codes,
    derived,
    fixed_effects,
    indicator,
    is_wide,
    run_indicator,
    runs_are_independent,
)
from bayespcm.data.projection import column_space, inverse_root, residual
from bayespcm.data.second_moment import has_plain_labels, within
from bayespcm.data.study import Study
from bayespcm.support.messages import MOST_PAIRED_ROWS, check_limit, listed, warn

# Enough for every split of eight runs.
_MOST_SPLITS = 35
# With this many rows a few splits give as precise an estimate, at a fraction of the cost.
_MANY_ROWS, _FEW_SPLITS = 200, 4
# And with this many, one split does.
_ONE_SPLIT = 1000
# With fewer contrasts than this, an antisymmetric matrix has too few entries to count from.
_LEAST_PAIRED = 4
# The residuals of a design may have this many dimensions, or runs, for `_SplitForm`.
_MOST_RESIDUALS, _MOST_GROUPS = 400, 40

TOO_FEW_RUNS = "It takes three runs with conditions in common, or two in which conditions repeat."


def effective_channels(study: Study) -> np.ndarray:
    """Return ``P_eff = tr(Σ)² / tr(Σ²)`` per subject, where Σ is the noise across channels.

    A value given in the dataset comes first. Where there is none and it cannot be estimated, the
    number of channels stands in, with a warning.
    """
    found = [count_channels(dataset) for dataset in study.datasets]
    unknown = [name for name, value in zip(study.names, found, strict=True) if value is None]
    if unknown:
        warn(
            f"Subject {listed(unknown)}: the effective number of channels cannot be estimated. "
            f"{TOO_FEW_RUNS} Channels are taken as independent, so intervals may be too narrow and "
            "Bayes factors too large; conclusions about the population are not affected. Give "
            "Dataset(effective_channels=...), or pass temper=False (--no-temper) to accept this."
        )
    return np.array(
        [value or d.Y.shape[1] for value, d in zip(found, study.datasets, strict=True)], dtype=float
    )


@overload
def count_channels(dataset: Dataset) -> float | None: ...
@overload
def count_channels(dataset: Dataset, roughly: Literal[True]) -> float: ...
def count_channels(dataset: Dataset, roughly: bool = False) -> float | None:
    """Return one dataset's P_eff as given, or else from disjoint runs; None if those cannot tell.

    Counting `roughly` takes a single split of many rows. It also never fails, since it falls back
    on all the residuals at once.
    """
    if dataset.effective_channels:
        return dataset.effective_channels
    if is_wide(dataset) and has_plain_labels(dataset):
        found = derived(dataset, _from_repeats)
        return found or (float(dataset.Y.shape[1]) if roughly else None)
    if not roughly:
        return derived(dataset, _from_disjoint_runs, True)
    from_runs = _from_disjoint_runs if len(dataset.Y) < _ONE_SPLIT else _from_one_split
    return derived(dataset, from_runs) or _from_all_residuals(dataset)


def in_series(Y: np.ndarray, run: np.ndarray, **design: Any) -> float:
    """Return `effective_channels` of rows in time, where halves of a single run serve as runs."""
    parts = run if np.ptp(run) else 2 * np.arange(len(Y)) // len(Y)
    return float(effective_channels(Study.of(Dataset(Y, run=parts, **design)))[0])


def _from_disjoint_runs(dataset: Dataset, three_runs: bool = False) -> float | None:
    """Estimate P_eff from halves of the runs or, if `three_runs` allows it, from three runs."""
    if dataset.Y.shape[1] == 1:
        return 1.0
    remedy = "Give Dataset(effective_channels=...), or pass temper=False."
    check_limit(min(dataset.Y.shape), MOST_PAIRED_ROWS, "Tempering would pair {} rows", remedy)
    splits, noise = Splits.of(dataset)
    return splits.count(noise) if splits.halves or three_runs else None


def _from_all_residuals(dataset: Dataset) -> float:
    """This takes uneven or correlated rows for spatial structure, so it errs on the low side."""
    noise, dof = residuals_of(dataset, np.ones(len(dataset.Y), dtype=bool))
    products = smaller_products(noise / (np.abs(noise).max() or 1.0))
    squared_sum, squares = products.trace() ** 2, np.square(products).sum()
    if dof < 2 or squares == 0:
        return 1.0
    spread = max(dof * squares - squared_sum, 1e-12 * squares)
    return float(np.clip(((dof + 1) * squared_sum - 2 * squares) / spread, 1, noise.shape[1]))


def _from_one_split(data: Dataset) -> float | None:
    """Return ``|a|² |b|² / |a b'|²`` for the residuals a and b of two halves of the runs."""
    if len(data.runs) < 2 or not runs_are_independent(data):
        return None
    (a, dof_a), (b, dof_b) = (residuals_of(data, rows) for rows in alternate_runs(data))
    return None if min(dof_a, dof_b) < 1 else _from_two_sets(a, b)


def _from_repeats(data: Dataset) -> float | None:
    """Do the same for many stimuli, with what varies over the repeats of two halves of them."""
    codes, halves = condition_codes(data), []
    counts = np.bincount(codes)
    for side in (0, 1):
        rows = (np.cumsum(counts > 1) % 2 == side)[codes] & (counts > 1)[codes]
        means = indicator(codes[rows], len(counts)).T / counts[codes[rows], None]
        sums = indicator(codes[rows], len(counts))
        Y, runs = (x - means @ (sums @ x) for x in (data.Y[rows], 1.0 * run_indicator(data)[rows]))
        values, vectors = np.linalg.eigh(runs.T @ runs)
        halves.append(
            residual(Y, runs @ (vectors[:, values > 1e-9] / np.sqrt(values[values > 1e-9])))
        )
    return (
        _from_two_sets(*halves)
        if min(map(np.linalg.norm, halves)) > 1e-9 * np.linalg.norm(data.Y)
        else None
    )


def _from_two_sets(a: np.ndarray, b: np.ndarray) -> float | None:
    if not (a.any() and b.any()):
        return None
    a, b = a / np.linalg.norm(a), b / np.linalg.norm(b)
    together = np.square(a @ b.T).sum() if len(a) < a.shape[1] else np.vdot(a.T @ a, b.T @ b)
    return 1 / float(np.clip(together, 1 / a.shape[1], 1))


def alternate_runs(data: Dataset) -> list[np.ndarray]:
    """Return the row masks of the odd and of the even runs."""
    return [data._run_codes % 2 == side for side in (0, 1)]


def smaller_products(rows: np.ndarray) -> np.ndarray:
    """Return the products of the rows or of the columns, which have the same spectrum."""
    return rows @ rows.T if len(rows) < rows.shape[1] else rows.T @ rows


def residuals_of(data: Dataset, rows: np.ndarray) -> tuple[np.ndarray, int]:
    """Return what the conditions, runs and nuisance leave of some rows, and its dof."""
    if not has_plain_labels(data):
        found = within(data, rows, "fixed", data.Y)
        return residual(found.Y, found.Q), found.n - found.Q.shape[1]
    # Counts are well conditioned, so normal equations do, at a tenth of the cost of a pivoted QR.
    runs = column_space(run_indicator(data)[rows].astype(float))
    Z = residual(data.design[rows], runs)
    values, vectors = np.linalg.eigh(Z.T @ Z)
    kept = values > 1e-9
    Y, inverse = residual(data.Y[rows], runs), vectors[:, kept] / np.sqrt(values[kept])
    Y -= Z @ (inverse @ (inverse.T @ (Z.T @ Y)))
    return Y, len(Y) - runs.shape[1] - int(kept.sum())


class Splits:
    """Ways to divide the residuals of a design into two independent sets, a and b.

    Independence gives ``E |a b'|² / E |a|² |b|² = tr(Σ²) / tr(Σ)²``, whatever the covariance of the
    rows within each set. The sets are the residuals of two halves of the runs.

    Three runs without repeats have no such halves. There a is the difference of two runs, and b
    that of their mean and the third. If runs differ in their noise, a and b correlate; but the mean
    of ``a b'`` is symmetric, so its antisymmetric part still serves.

    Parameters
    ----------
    regressors : (n_rows, n) array
        All that is fitted, for rows with white noise.
    runs : (n_rows, n_runs) bool array
    row_noise : (n_rows,) array
        The size of each row's residuals.

    Attributes
    ----------
    halves : list of tuple
        For each split the mask of one half's rows, and a basis of each half's regressors.
    """

    def __init__(self, regressors: np.ndarray, runs: np.ndarray, row_noise: np.ndarray) -> None:
        splits = [
            (half, column_space(regressors[half]), column_space(regressors[~half]))
            for half in _halves(runs, row_noise)
        ]
        self.halves = [split for split in splits if all(len(X) > X.shape[1] for X in split[1:])]
        self._of_three, self._paired = [], False
        if not self.halves and runs.shape[1] == 3:
            self._of_three = _three_runs(column_space(regressors), runs)
            self._paired = len(self._of_three) == 1

    def __bool__(self) -> bool:
        return bool(self.halves or self._of_three)

    @classmethod
    def of(cls, dataset: Dataset) -> tuple["Splits", np.ndarray]:
        """Return the splits of a dataset's rows, and its (n_rows, n_channels) white residuals."""
        Y, regressors = dataset.Y, np.hstack([dataset.design, fixed_effects(dataset, "fixed")])
        if dataset.noise_cov is not None:
            root, _ = inverse_root(dataset.noise_cov)
            Y, regressors = root @ Y, root @ regressors
        return cls.of_rows(Y, regressors, run_indicator(dataset))

    @classmethod
    def of_rows(
        cls, Y: np.ndarray, regressors: np.ndarray, runs: np.ndarray
    ) -> tuple["Splits", np.ndarray]:
        """Do the same for rows whose noise is white already."""
        # Each half's own residuals are unchanged by this step, which keeps the products accurate.
        noise = residual(Y, column_space(regressors))
        return cls(regressors, runs, np.vecdot(noise, noise)), noise

    def count(self, noise: np.ndarray) -> float | None:
        """Return P_eff of all channels together, or None if the residuals cannot show it."""
        width = noise.shape[1]
        if not self.halves:
            every = ChannelSets.whole(width)
            scaled = noise.T / (np.abs(noise).max() or 1.0)
            return self.count_in(scaled, every, np.array([width]))[0] if self else None
        noise, apart, together = noise / (np.linalg.norm(noise) or 1.0), 0.0, 0.0
        if len(noise) < width:  # fewer channels with the same products of rows
            values, vectors = np.linalg.eigh(noise @ noise.T)
            noise = vectors * np.sqrt(values.clip(0))
        for half, *bases in self.halves:
            a, b = (residual(noise[rows], X) for rows, X in zip((half, ~half), bases, strict=True))
            apart += np.vdot(a, a) * np.vdot(b, b)
            together += np.vdot(a.T @ a, b.T @ b) if len(a) > width else np.square(a @ b.T).sum()
        return float(np.clip(apart / together, 1, width)) if together > 0 else None

    def count_in(self, noise: np.ndarray, sets: ChannelSets, sizes: np.ndarray) -> np.ndarray:
        """Return P_eff of many sets of channels, such as spheres.

        `noise` is (n_channels, n_rows), and `sizes` are the numbers of channels in the sets.
        """
        form = self._form
        apart, together = form(noise, sets) if form else self._split_by_split(noise, sets)
        found = np.divide(apart, together, out=1.0 * sizes, where=together > 0)
        return np.clip(found, 1, sizes)

    def _split_by_split(self, noise: np.ndarray, channels: ChannelSets) -> np.ndarray:
        """Return each set's ``Σ |a|² |b|²`` and ``Σ |a b'|²``, with sums over the splits."""
        apart, together = found = np.zeros((2, len(channels)))
        for first, second in self._maps:
            both, k = noise @ np.hstack([first, second]), first.shape[1]
            squares = np.add.reduceat(np.square(both), [0, k], axis=1)
            apart += channels.sums(squares).prod(axis=1)
            for sets, own in channels.gathered(both):
                a, b = own[..., :k], own[..., k:]
                products = a.mT @ b
                if self._of_three and k > 1 and not self._paired:
                    # Runs of unequal variance make b follow a, so take that much of it out.
                    A = a.mT @ a
                    A /= np.einsum("sii->s", A)[:, None, None] + 1e-300
                    products -= _inner(a, b)[:, None, None] * A
                    products /= np.sqrt(1 - 2 * _inner(A @ A, A) + _inner(A, A) ** 2 + 1e-9)[
                        :, None, None
                    ]
                together[sets] += _inner(products, products)
                if self._paired:
                    mirrored = _inner(products, products.mT)
                    together[sets] -= mirrored
                    apart[sets] += mirrored - _inner(a, b) ** 2 - _inner(a.mT @ a, b.mT @ b)
        return found

    @cached_property
    def _form(self) -> "_SplitForm | None":
        """The shortcut over many splits, where it takes fewer operations."""
        if len(self.halves) <= _FEW_SPLITS or len(self.halves[0][0]) > _MOST_RESIDUALS:
            return None
        basis = column_space(np.hstack([each for maps in self._maps for each in maps]))
        pairs = np.array([[basis.T @ M @ M.T @ basis for M in maps] for maps in self._maps])
        turn, copies = _repeated_blocks(pairs.reshape(-1, *pairs.shape[2:]))
        size = basis.shape[1] // copies
        if size > _MOST_GROUPS:
            return None
        return _SplitForm(basis @ turn, turn[:, :size].T @ pairs @ turn[:, :size])

    @cached_property
    def _maps(self) -> list[tuple[np.ndarray, ...]]:
        """For each split, the two matrices that take rows of residuals to a and to b."""
        found = list(self._of_three)
        for half, *bases in self.halves:
            maps = [np.zeros((len(half), len(X) - X.shape[1])) for X in bases]
            maps[0][half], maps[1][~half] = (null_space(X.T) for X in bases)
            found.append(tuple(maps))
        return found


class _SplitForm:
    """The sums over all splits at once, from each set's products C of residuals.

    With the projectors A and B on a split's halves, ``|a b'|² = tr(C A C B)``. Summed over the
    splits, that is one quadratic form in C. In a balanced design A and B act alike on each contrast
    between conditions, so the form needs only the dimensions of the runs.

    Parameters
    ----------
    basis : (n_rows, n_copies × size) array
        In it, every projector repeats one block along its diagonal.
    blocks : (n_splits, 2, size, size) array
    """

    def __init__(self, basis: np.ndarray, blocks: np.ndarray) -> None:
        self._basis, self._size = basis, blocks.shape[-1]
        self._traces = blocks.reshape(2 * len(blocks), -1).T
        self._form = np.einsum("sik,sjl->ijkl", *blocks.swapaxes(0, 1)).reshape(self._size**2, -1)

    def __call__(self, noise: np.ndarray, channels: ChannelSets) -> np.ndarray:
        """Return what `Splits._split_by_split` does."""
        size, found = self._size, np.empty((2, len(channels)))
        copies = self._basis.shape[1] // size
        for sets, own in channels.gathered(noise @ self._basis):
            C = (own.mT @ own).reshape(-1, copies, size, copies, size).swapaxes(2, 3)
            C = C.reshape(len(C), copies**2, size**2)
            squares = C[:, :: copies + 1].sum(axis=1) @ self._traces
            found[0, sets] = np.vecdot(squares[:, ::2], squares[:, 1::2])
            found[1, sets] = _inner((C.reshape(-1, size**2) @ self._form).reshape(C.shape), C)
        return found


def _repeated_blocks(matrices: np.ndarray) -> tuple[np.ndarray, int]:
    """Return a basis in which symmetric matrices repeat one block each, and how many times.

    A random sum of such matrices has each eigenvalue once per block, and a second sum shows which
    eigenvectors belong to one block. Matrices without such a basis are their own single block.
    """
    first, second = np.tensordot(
        np.random.default_rng(0).normal(size=(2, len(matrices))), matrices, 1
    )
    values, vectors = np.linalg.eigh(first)
    size = 1 + int(np.count_nonzero(np.diff(values) > 1e-8))
    if len(values) % size == 0:
        spaces = np.array(np.split(vectors, size, axis=1))
        left, _, right = np.linalg.svd(spaces.mT @ second @ spaces[0])
        turn = (spaces @ left @ right).transpose(1, 2, 0).reshape(len(values), -1)
        turned, copies = turn.T @ matrices @ turn, len(values) // size
        if np.allclose(turned, np.kron(np.eye(copies), turned[:, :size, :size]), 0, 1e-9):
            return turn, copies
    return np.eye(len(values)), 1


def _inner(A: np.ndarray, B: np.ndarray) -> np.ndarray:
    return np.einsum("sij,sij->s", A, B)


def _three_runs(basis: np.ndarray, runs: np.ndarray) -> list[tuple[np.ndarray, ...]]:
    """Return the maps to a and b, for the contrasts that all three runs measure.

    One split is enough if its rows can be paired. Otherwise each run takes the third place in turn.
    """
    parts = [basis * rows[:, None] for rows in runs.T]
    inverses = [np.linalg.pinv(part, rtol=1e-9) for part in parts]
    seen, axes = np.linalg.eigh(sum(map(np.matmul, inverses, parts)))
    estimates = [inverse.T @ axes[:, seen > 3 - 1e-9] for inverse in inverses]
    count = estimates[0].shape[1]
    found: list[tuple[np.ndarray, ...]] = []
    for k in range(3 * (count > 0)):
        first, second, third = estimates[k:] + estimates[:k]
        a, b = first - second, first + second - 2 * third
        if count >= _LEAST_PAIRED:
            return [(a, b)]
        found.append((a, residual(b, column_space(a))))
    return found


def _halves(runs: np.ndarray, row_noise: np.ndarray) -> Iterator[np.ndarray]:
    """Yield row masks that split the runs in two: every even split, or a fixed sample of them."""
    n_rows, n_runs = runs.shape
    if n_runs < 2:
        return
    # Ordering the runs by their noise makes the sample independent of how they are labelled.
    runs = runs[:, np.argsort(row_noise @ runs)]
    size, most = n_runs // 2, _MOST_SPLITS if n_rows < _MANY_ROWS else _FEW_SPLITS
    # With an even number of runs, keeping one run out of the first half avoids mirror images.
    candidates = n_runs - (n_runs % 2 == 0)
    if comb(candidates, size) <= most:
        choices = [list(choice) for choice in combinations(range(candidates), size)]
    else:
        rng = np.random.default_rng(0)
        choices = [list(rng.permutation(n_runs)[:size]) for _ in range(most)]
    for choice in choices:
        yield runs[:, choice].sum(axis=1) > 0
