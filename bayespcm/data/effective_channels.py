"""How many independent channels a set of correlated channels is worth."""

from collections.abc import Iterator
from itertools import combinations
from math import comb

import numpy as np

from bayespcm.data.dataset import Dataset, derived, fixed_effects, run_indicator
from bayespcm.data.projection import column_space, inverse_root, residual
from bayespcm.data.study import Study
from bayespcm.limits import MOST_PAIRED_ROWS, check_limit
from bayespcm.messages import listed, warn

# Enough for every split of eight runs.
_MOST_SPLITS = 35
# With this many rows a few splits give as precise an estimate, at a fraction of the cost.
_MANY_ROWS, _FEW_SPLITS = 200, 4


def effective_channels(study: Study) -> np.ndarray:
    """Return ``P_eff = tr(Σ)² / tr(Σ²)`` per subject, where Σ is the noise across channels.

    A value given in the dataset comes first. Where there is none and it cannot be estimated, the
    number of channels stands in, with a warning.
    """
    found = [d.effective_channels or derived(d, from_disjoint_runs) for d in study.datasets]
    unknown = [name for name, value in zip(study.names, found, strict=True) if value is None]
    if unknown:
        warn(
            f"Subject {listed(unknown)}: the effective number of channels cannot be estimated. "
            "Each half of the runs must leave residuals, which takes at least four runs, or two in "
            "which conditions repeat. Channels are taken as independent, so intervals may be too "
            "narrow and Bayes factors too large. Give "
            "Dataset(effective_channels=...), or pass temper=False to accept this."
        )
    return np.array(
        [value or d.Y.shape[1] for value, d in zip(found, study.datasets, strict=True)], dtype=float
    )


def from_disjoint_runs(dataset: Dataset) -> float | None:
    """Compare residuals a and b that were fitted to disjoint halves of the runs.

    They are independent, so ``E |a b'|² / E |a|² |b|² = tr(Σ²) / tr(Σ)²`` whatever the covariance
    of the rows within each half.
    """
    if dataset.Y.shape[1] == 1:
        return 1.0
    remedy = "Give Dataset(effective_channels=...), or pass temper=False."
    check_limit(len(dataset.Y), MOST_PAIRED_ROWS, "Tempering would pair {} rows", remedy)
    noise, splits = noise_and_splits(dataset)
    products = noise @ noise.T
    products /= products.trace() or 1.0
    apart = together = 0.0
    for half, a, b in splits:
        apart += (
            residual(products[half][:, half], a).trace()
            * residual(products[~half][:, ~half], b).trace()
        )
        together += np.square(residual(residual(products[half][:, ~half], a).T, b)).sum()
    return float(np.clip(apart / together, 1, noise.shape[1])) if together > 0 else None


def noise_and_splits(dataset: Dataset) -> tuple[np.ndarray, list[tuple[np.ndarray, ...]]]:
    """Return white residuals, and each usable split: its rows, and both halves' regressors."""
    Y, regressors = dataset.Y, np.hstack([dataset.design, fixed_effects(dataset, "fixed")])
    if dataset.noise_cov is not None:
        root, _ = inverse_root(dataset.noise_cov)
        Y, regressors = root @ Y, root @ regressors
    # Each half's own residuals are unchanged by this step, which keeps the products accurate.
    noise = residual(Y, column_space(regressors))
    splits = [
        (half, column_space(regressors[half]), column_space(regressors[~half]))
        for half in _halves(run_indicator(dataset), np.vecdot(noise, noise))
    ]
    return noise, [split for split in splits if all(len(X) > X.shape[1] for X in split[1:])]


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
