"""Spatial prewhitening, which turns Euclidean distances into Mahalanobis distances."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from copy import copy
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from bayespcm.data.checks import as_matrix
from bayespcm.data.dataset import Dataset, runs_are_independent, with_rows
from bayespcm.data.effective_channels import (
    alternate_runs,
    count_channels,
    residuals_of,
    smaller_products,
)
from bayespcm.data.study import Data, Study, is_foreign
from bayespcm.support.messages import listed, warn

# Below the first number of degrees of freedom an inverse variance has no mean. Below the second it
# is so uncertain that dividing by it costs more than it usually gains.
_FEWEST_DOF, _FEW_DOF = 3, 10
# A standard deviation below this proportion of the channel's own size is rounding error.
_ROUNDING = 1e-12
# It keeps the covariance invertible when channels are copies of one another.
_LEAST_SHRINKAGE = 1e-6


def prewhiten(
    data: Data, residuals: Any = None, *, dof: Any = None, shrinkage: float | str = "auto"
) -> Any:
    """Even out the noise over channels, and remove its correlations between them.

    The patterns are multiplied by an inverse root of ``h diag(Σ) + (1 − h) Σ``, where Σ is the
    covariance of the noise across channels. Distances between the patterns that result are
    Mahalanobis distances, and PCM's channels are nearer to being independent and equally noisy. No
    matrix of channels by channels is formed when the residuals have fewer rows than that.

    Whitened patterns are in units of their own noise, so a noisier subject's look weaker. The
    result therefore remembers the data as they were, and `population` compares groups on those.

    Parameters
    ----------
    data : Dataset or sequence of Dataset
        One dataset per subject.
    residuals : (n_scans, n_channels) array, or a sequence of them per run, optional
        The residuals of the first-level model, with the columns of the Y that the dataset was
        given. For a sequence of datasets, a sequence with one such entry for each.
        Without them, Σ comes from the repeats of each condition. Alternate runs then form two
        halves, and each is whitened by the other's Σ, so that noise is never weighted by its own
        estimate. That takes four runs, or two in which conditions repeat.
    dof : float, or a sequence with one per run, optional
        The degrees of freedom of `residuals`: scans less the rank of the first-level design,
        nuisance included. Default: the number of scans, which understates the noise. For a
        sequence of datasets, one number for all or an entry for each.
    shrinkage : float or "auto"
        h, from 0 (the full covariance) to 1 (univariate: each channel's variance only). "auto"
        estimates the h that brings the channels' correlations nearest to the true ones.

    Returns
    -------
    Dataset, or a list of them for a sequence

    References
    ----------
    Walther et al. (2016), https://doi.org/10.1016/j.neuroimage.2015.12.012

    Examples
    --------
    >>> import numpy as np
    >>> import bayespcm as bp
    >>> rng, sd = np.random.default_rng(0), np.array([1, 5, 20])  # 3 unequally noisy voxels
    >>> data = bp.Dataset(rng.normal(0, sd, size=(200, 3)), condition=[1, 2] * 100)
    >>> residuals = rng.normal(0, sd, size=(500, 3))  # of the first-level model
    >>> bp.prewhiten(data, residuals).Y.std(axis=0).round(1)
    array([1. , 1. , 0.9])
    """
    check_shrinkage(shrinkage)
    if residuals is None and dof is not None:
        raise ValueError("`dof` belongs to `residuals`. Give both, or leave out both.")
    study = Study.of(data)
    if is_single(data):
        return _prewhiten(study.datasets[0], study.names[0], residuals, dof, shrinkage)
    count = len(study.names)
    given = _per_dataset(residuals, "residuals", count), _per_dataset(dof, "dof", count)
    return [
        _prewhiten(each, name, noise, n, shrinkage)
        for each, name, noise, n in zip(study.datasets, study.names, *given, strict=True)
    ]


def check_shrinkage(shrinkage: object) -> None:
    """Refuse what is neither "auto" nor a number from 0 to 1."""
    if not (shrinkage == "auto" if isinstance(shrinkage, str) else _is_share(shrinkage)):
        raise ValueError(
            f"shrinkage is {shrinkage!r}. Give 'auto', or a number from 0 (the full covariance) "
            "to 1 (univariate)."
        )


def is_single(data: object) -> bool:
    """Say whether data are one dataset, and not a sequence."""
    return isinstance(data, Dataset) or is_foreign(data)


def in_given_units(datasets: Sequence[Dataset]) -> list[np.ndarray] | None:
    """Return each Y without any scaling of ours by its own noise, or None if there was none.

    No factor per subject could undo whitening, since what it does to the signal depends on how
    noise and signal are spread over the channels.
    """
    factors = common_scales(datasets)
    if all(d._unwhitened is None and f is None for d, f in zip(datasets, factors, strict=True)):
        return None
    given = [d.Y if d._unwhitened is None else d._unwhitened for d in datasets]
    return [Y if f is None else Y * f for Y, f in zip(given, factors, strict=True)]


def common_scales(datasets: Sequence[Dataset]) -> list[np.ndarray | None]:
    """Return factors that replace each subject's divisors of channel types by their typical one.

    Magnetometers and gradiometers share no unit to go back to, so all subjects get the same scales.
    """
    scales = pd.DataFrame([d._scales for d in datasets if d._scales])
    typical = np.exp(np.log(scales).mean()) if len(scales) else {}
    return [
        None
        if d._scales is None or d._types is None
        else np.array([d._scales[kind] / typical[kind] for kind in d._types])
        for d in datasets
    ]


class Whitener:
    """``x → x D^(−1/2) R^(−1/2)``, with the variances D and the shrunk correlations R of noise.

    It takes over the array of residuals, and overwrites it.
    """

    def __init__(self, noise: np.ndarray, dof: float, shrinkage: float | str, owner: str) -> None:
        lengths = np.sqrt(np.einsum("ij,ij->j", noise, noise))
        self.deviations = lengths / np.sqrt(dof)
        self.shrinkage, self._vectors = 1.0, np.empty((0, len(lengths)))
        self._gains, self._rest = np.empty(0), 1.0
        if shrinkage != 1 and len(lengths) > 1:
            self._decorrelate(np.divide(noise, lengths, out=noise), dof, shrinkage, owner)

    def __call__(self, Y: np.ndarray) -> np.ndarray:
        """Return the whitened rows."""
        Y = Y / self.deviations
        change = (Y @ self._vectors.T * self._gains) @ self._vectors
        Y *= self._rest
        return np.add(Y, change, out=Y)

    def _decorrelate(self, noise: np.ndarray, dof: float, shrinkage: Any, owner: str) -> None:
        channels = noise.shape[1]
        values, vectors = np.linalg.eigh(smaller_products(noise))
        kept = values > 1e-12 * values[-1]
        values, vectors = values[kept], vectors[:, kept]
        h = _best_shrinkage(values, channels, dof) if shrinkage == "auto" else float(shrinkage)
        if h == 0 and len(values) < channels:
            raise ValueError(
                f"{owner}: the noise has rank {len(values)} in {channels} channels, so its full "
                "covariance has no inverse. Pass shrinkage='auto', or a number above 0."
            )
        self._vectors = (
            (vectors / np.sqrt(values)).T @ noise if len(noise) < channels else vectors.T
        )
        self.shrinkage, self._rest = h, h**-0.5 if len(values) < channels else 0.0
        self._gains = (h + (1 - h) * values) ** -0.5 - self._rest


def _best_shrinkage(spectrum: np.ndarray, channels: int, dof: float) -> float:
    """Return ``Σ var(r) / Σ r²`` over pairs of channels, taking var(r) as (1 − r²) / (dof − 1)."""
    squares = spectrum @ spectrum - channels
    variance = (channels * (channels - 1) - squares) / (dof - 1)
    return max(float(variance / max(squares, variance)), _LEAST_SHRINKAGE)


def _prewhiten(data: Dataset, name: Hashable, residuals: Any, dof: Any, h: float | str) -> Dataset:
    owner = f"Subject {name!r}"
    if residuals is None:
        return _from_repeats(data, h, owner)
    noise, n_runs = _stacked(residuals, data, f"{owner}: residuals")
    dof = _total_dof(dof, len(noise), n_runs, owner)
    _check_dof(dof, owner)
    _check_noise(noise, data, owner)
    return _replaced(data, Whitener(noise, dof, h, owner)(data.Y))


def _from_repeats(data: Dataset, shrinkage: float | str, owner: str) -> Dataset:
    """Whiten each half of the runs by the noise of the other.

    Within a half the weights are independent of the noise. Across halves, reversing the sign of one
    half's noise leaves all weights as they are, so products with that noise average to 0.
    """
    if len(data.runs) < 2 or not runs_are_independent(data):
        raise ValueError(
            f"{owner}: estimating the noise from repeats takes two or more independent runs. "
            "Give `run` labels, or pass the first-level `residuals`."
        )
    halves = alternate_runs(data)
    found = [residuals_of(data, rows) for rows in halves]
    _check_dof(min(dof for _, dof in found), f"{owner}, half of the runs")
    for noise, _ in found:
        _check_noise(noise, data, f"{owner}, half of the runs")
    whiteners = [Whitener(noise, dof, shrinkage, owner) for noise, dof in found]
    # One unit for both halves, or a noisy half would turn down the quiet one.
    levels = np.array([np.log(each.deviations).mean() for each in whiteners])
    Y = np.empty_like(data.Y)
    for rows, whiten, level in zip(halves[::-1], whiteners, levels, strict=True):
        Y[rows] = whiten(data.Y[rows]) * np.exp(level - levels.mean())
    white = _replaced(data, Y)
    # Across halves, residuals meet their own estimate and look more independent than they are.
    counts = np.array([count_channels(with_rows(white, rows), roughly=True) for rows in halves])
    return _replaced(data, Y, 1 / np.mean(1 / counts), _split(data.nuisance, halves))


def _split(nuisance: np.ndarray | None, halves: list[np.ndarray]) -> np.ndarray | None:
    """Give each half its own regressors, since their patterns are whitened differently."""
    if nuisance is None:
        return None
    columns = np.hstack([nuisance * rows[:, None] for rows in halves])
    return as_matrix(columns[:, columns.any(axis=0)], "nuisance") if columns.any() else None


def _replaced(
    data: Dataset, Y: np.ndarray, channels: float | None = None, nuisance: np.ndarray | None = None
) -> Dataset:
    Y.flags.writeable = False
    white = copy(data)
    vars(white).update(Y=Y, effective_channels=channels, _counted=True, _derived={})
    vars(white)["_unwhitened"] = data.Y if data._unwhitened is None else data._unwhitened
    if nuisance is not None:
        vars(white)["nuisance"] = nuisance
    return white


def _check_dof(dof: float, owner: str) -> None:
    if dof < _FEWEST_DOF:
        raise ValueError(
            f"{owner}: the noise has {dof:g} degrees of freedom, too few to estimate it. Pass the "
            "first-level `residuals` of all runs, or do without prewhitening."
        )
    if dof < _FEW_DOF:
        warn(
            f"{owner}: the noise has only {dof:g} degrees of freedom, so prewhitening may add more "
            "error than it removes. Pass the first-level `residuals` of all runs, if there are any."
        )


def _check_noise(noise: np.ndarray, data: Dataset, owner: str) -> None:
    size = np.abs(data.Y).max(axis=0)
    if data.noise_cov is not None:
        size = size / np.sqrt(data.noise_cov.max())
    if (silent := np.abs(noise).max(axis=0) <= _ROUNDING * size).any():
        raise ValueError(
            f"{owner}: there is no noise to divide by in column {listed(data.channels[silent])} "
            "(counted from 0). Remove those channels."
        )


def _stacked(residuals: Any, data: Dataset, what: str) -> tuple[np.ndarray, int]:
    """Return a copy of the residuals of the dataset's channels, and how many runs they came in."""
    residuals = list(residuals) if isinstance(residuals, Iterator) else residuals
    many = isinstance(residuals, Sequence | np.ndarray) and len(residuals) > 0
    runs = list(residuals) if many and np.ndim(residuals[0]) == 2 else [residuals]
    blocks = [as_matrix(run, what) for run in runs]
    if len(widths := {block.shape[1] for block in blocks}) > 1:
        raise ValueError(
            f"{what} have {listed(sorted(widths))} columns in different runs. Give each run as "
            "scans by channels."
        )
    if widths == {len(data.channels)}:
        return np.vstack(blocks), len(blocks)
    if widths != {data._n_given}:
        raise ValueError(
            f"{what} have {listed(widths)} columns, but Y had {data._n_given}. Give scans by "
            "channels, with the columns of Y or only those in `dataset.channels`."
        )
    return np.vstack([block[:, data.channels] for block in blocks]), len(blocks)


def _total_dof(dof: Any, n_scans: int, n_runs: int, owner: str) -> float:
    values = np.atleast_1d(n_scans if dof is None else dof)
    numeric = values.dtype.kind in "iuf" and values.ndim == 1
    fits = numeric and (n_runs == 1 or len(values) in (1, n_runs))
    if not (fits and (values > 0).all() and values.sum() <= n_scans):
        raise ValueError(
            f"{owner}: dof is {dof!r}, for {n_scans} scans. Give the scans less the rank of the "
            "first-level design, as a total or as a sequence with one number per run."
        )
    return float(values.sum())


def _per_dataset(values: Any, argument: str, count: int) -> list:
    if values is None or isinstance(values, Real):
        return [values] * count
    if isinstance(values, Mapping) or len(found := list(values)) != count:
        raise ValueError(f"`{argument}` needs a list with an entry for each of {count} datasets.")
    return found


def _is_share(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and 0 <= float(value) <= 1
