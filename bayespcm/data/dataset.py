"""One subject's activity estimates, with their design."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from copy import copy
from dataclasses import dataclass
from itertools import compress
from numbers import Real
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse

from bayespcm.data.checks import (
    as_floats,
    as_matrix,
    as_symmetric,
    check_unique,
    copies_among,
    refuse_copies,
    sketches,
)
from bayespcm.data.labels import (
    Labels,
    columns_among,
    encode,
    is_reordered,
    labels_among,
    plain,
    usable_channels,
)
from bayespcm.data.pairing import check_same_rows
from bayespcm.data.projection import column_space, diagonal_blocks, residual
from bayespcm.support.messages import (
    MOST_CONDITIONS,
    MOST_ROWS,
    check_limit,
    check_values,
    listed,
    warn_once,
)

Derived = TypeVar("Derived")
# Labels whose design would have more entries than this are kept as codes.
_WIDE = 2**22


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Dataset:
    """One subject's activity estimates, such as the betas of a region, with their labels.

    The model is ``Y = Z U + X B + E``: the design Z assigns each row its true pattern in U, X holds
    effects of no interest, and E is noise. The arrays are copied, so later changes to them do not
    reach the dataset. Channels that are constant, or zero throughout a run, are dropped with a
    warning.

    Parameters
    ----------
    Y : (n_rows, n_channels) array
        Observations in rows; voxels, sensors or neurons in columns.
    condition : (n_rows,) labels, optional
        The condition of each row, of any type. Give this or `design`.
    design : (n_rows, n_conditions) array or DataFrame, optional
        The matrix Z of an encoding model. Its columns take the place of conditions.
    run : (n_rows,) labels, optional
        The run of each row. Without it all rows belong to one run.
    onset : (n_rows,) numbers, optional
        When each row was measured within its run: its time, or its position among the trials. For
        an estimate of several trials, their mean. It changes no estimate, and lets `population`
        warn if the conditions follow the order of the trials.
    nuisance : (n_rows, n_regressors) array, optional
        Regressors of no interest, X. They are removed by restricted maximum likelihood.
    noise_cov : (n_rows, n_rows) array, optional
        The covariance S of the noise across rows, known up to a factor. Default: identity.
    noise_components : dict of (n_rows, n_rows) arrays, optional
        Further covariances across rows, by label. Each gets a variance of its own, per subject.
    name : str or int, optional
        The subject's label in results and messages.
    effective_channels : float, optional
        How many independent channels the data are worth. Default: estimated from the residuals.

    Attributes
    ----------
    conditions, runs : tuple
        The distinct labels in sorted order; for a `design`, its columns in their own order.
    design : (n_rows, n_conditions) array
        Z, also when it was built from condition labels.
    channels : (n_kept,) int array
        The columns of the given Y that were kept.

    Examples
    --------
    >>> import numpy as np
    >>> import bayespcm as bp
    >>> betas = np.random.default_rng(0).normal(size=(6, 50))  # 6 estimates of 50 voxels
    >>> bp.Dataset(betas, condition=["face", "house"] * 3, run=[1, 1, 2, 2, 3, 3], name="s01")
    <Dataset 's01': 6 rows, 50 channels, 2 conditions, 3 runs>
    """

    Y: np.ndarray
    design: np.ndarray
    conditions: Labels
    runs: Labels
    nuisance: np.ndarray | None
    noise_cov: np.ndarray | None
    noise_components: dict[Hashable, np.ndarray]
    name: Hashable | None
    effective_channels: float | None
    channels: np.ndarray
    _run_codes: np.ndarray
    _from_labels: bool
    _n_given: int
    _derived: dict
    onset: np.ndarray | None = None
    _codes: np.ndarray | None = None  # each row's condition, in the place of a wide design
    _counted: bool = False  # whether `effective_channels` is our estimate, and not the user's word
    # What `in_given_units` needs: Y before we whitened it, and each channel's type and divisor.
    _unwhitened: np.ndarray | None = None
    _types: np.ndarray | None = None
    _scales: dict[str, float] | None = None

    def __init__(
        self,
        Y: ArrayLike,
        *,
        condition: Any = None,
        design: ArrayLike | None = None,
        run: Any = None,
        onset: ArrayLike | None = None,
        nuisance: ArrayLike | None = None,
        noise_cov: ArrayLike | None = None,
        noise_components: Mapping[Any, ArrayLike] | None = None,
        name: Hashable | None = None,
        effective_channels: float | None = None,
    ) -> None:
        name = plain(name)
        owner = "Dataset" if name is None else f"Subject {name!r}"
        rows = {"Y": Y, "condition": condition, "design": design, "run": run, "nuisance": nuisance}
        check_same_rows(rows | {"onset": onset}, owner)
        Y = as_matrix(Y, f"{owner}: Y")
        n_rows = len(Y)
        check_limit(
            n_rows, MOST_ROWS, f"{owner}: Y has {{}} rows", "Check that channels are columns."
        )
        conditions, Z = _design(condition, design, n_rows, owner)
        wide = Z.ndim == 1
        runs, run_codes = encode([1] * n_rows if run is None else run, n_rows, f"{owner}: run")
        check_values((n_rows, len(runs)), f"{owner}, runs", "Check that the labels name runs.")
        if nuisance is not None:
            nuisance = _regressors(nuisance, n_rows, f"{owner}: nuisance")
        if noise_cov is not None:
            noise_cov = _noise_cov(noise_cov, n_rows, f"{owner}: noise_cov")
        channels, n_given = usable_channels(Y, run_codes, owner), Y.shape[1]
        if len(channels) < Y.shape[1]:
            Y = np.ascontiguousarray(Y[:, channels])
        for array in (Y, Z, channels):
            array.flags.writeable = False
        vars(self).update(
            Y=Y,
            **{"_codes" if wide else "design": Z},
            conditions=conditions,
            runs=runs,
            onset=None if onset is None else _onsets(onset, n_rows, f"{owner}: onset"),
            nuisance=nuisance,
            noise_cov=noise_cov,
            noise_components=_noise_components(noise_components, n_rows, owner),
            name=name,
            effective_channels=_effective_channels(effective_channels, len(channels), owner),
            channels=channels,
            _run_codes=run_codes,
            _from_labels=design is None,
            _n_given=n_given,
            _derived={},
        )

    def select(
        self, *, conditions: Any = None, runs: Any = None, channels: Any = None
    ) -> "Dataset":
        """Return a dataset with only some of the conditions, runs or channels.

        Parameters
        ----------
        conditions, runs : label or sequence of labels, optional
            Those to keep; they stay in sorted order. The rows of a `design` mix its columns, so
            all rows stay, and the other columns become nuisance regressors.
        channels : sequence of int, boolean mask or slice, optional
            The columns to keep, counted from 0 in the Y that was given, as in `channels`.

        Examples
        --------
        >>> import numpy as np
        >>> import bayespcm as bp
        >>> betas = np.random.default_rng(0).normal(size=(12, 50))
        >>> data = bp.Dataset(betas, condition=list("abc") * 4, run=sorted([1, 2, 3, 4] * 3))
        >>> data.select(conditions=["a", "c"], runs=[1, 2, 4], channels=range(20))
        <Dataset: 6 rows, 20 channels, 2 conditions, 3 runs>
        """
        owner = "Dataset" if self.name is None else f"Subject {self.name!r}"
        wanted = labels_among(conditions, self.conditions, "condition", owner)
        rows = labels_among(runs, self.runs, "run", owner)[self._run_codes]
        if self._from_labels and not (rows := rows & wanted[condition_codes(self)]).any():
            raise ValueError(f"{owner}: those runs have none of those conditions. Choose others.")
        part = with_rows(self, rows)
        if self._from_labels:
            places, codes = np.unique(condition_codes(part), return_inverse=True)
            wanted = np.isin(np.arange(len(wanted)), places)
            Z = _of_codes(codes, len(places))
        else:
            Z = np.ascontiguousarray(part.design[:, wanted])
            if not wanted.all():
                nuisance = [] if part.nuisance is None else [part.nuisance]
                vars(part)["nuisance"] = np.hstack([part.design[:, ~wanted], *nuisance])
        vars(part).update(conditions=tuple(compress(self.conditions, wanted)), _codes=None)
        vars(part)["_codes" if Z.ndim == 1 else "design"] = Z
        columns = columns_among(channels, self.channels, self._n_given, owner)
        part = with_columns(
            part, columns[usable_channels(part.Y[:, columns], part._run_codes, owner)]
        )
        for array in vars(part).values():
            if isinstance(array, np.ndarray):
                array.flags.writeable = False
        return part

    def __getattr__(self, name: str) -> np.ndarray:
        if name != "design" or self._codes is None:
            raise AttributeError(f"A Dataset has no attribute {name!r}.")
        return derived(self, _written_out)

    def __repr__(self) -> str:
        name = "" if self.name is None else f" {self.name!r}"
        return (
            f"<Dataset{name}: {len(self.Y)} rows, {self.Y.shape[1]} channels, "
            f"{len(self.conditions)} conditions, {len(self.runs)} runs>"
        )


def derived(dataset: Dataset, compute: Callable[..., Derived], *options: Hashable) -> Derived:
    """Return ``compute(dataset, *options)``, computed once in the life of the dataset."""
    key = (compute, options)
    if key not in dataset._derived:
        dataset._derived[key] = compute(dataset, *options)
    return dataset._derived[key]


def with_rows(dataset: Dataset, rows: np.ndarray) -> Dataset:
    """Return the rows that a boolean mask selects, with all the channels and conditions."""
    kept, codes = np.unique(dataset._run_codes[rows], return_inverse=True)
    block, part = np.ix_(rows, rows), copy(dataset)
    labels = "_codes" if is_wide(dataset) else "design"
    vars(part).update(
        Y=dataset.Y[rows],
        runs=tuple(dataset.runs[run] for run in kept),
        **_parts(dataset, ("onset", "nuisance", "_unwhitened", labels), rows),
        noise_cov=None if dataset.noise_cov is None else dataset.noise_cov[block],
        noise_components={label: S[block] for label, S in dataset.noise_components.items()},
        _run_codes=codes,
        _derived={},
    )
    return part


def with_columns(dataset: Dataset, columns: np.ndarray) -> Dataset:
    """Return some of the columns of Y. They count for their part of the effective channels."""
    part, counted = copy(dataset), dataset.effective_channels
    vars(part).update(
        **_parts(dataset, ("Y", "_unwhitened", "channels", "_types"), (..., columns)),
        effective_channels=counted and max(counted * (len(columns) / dataset.Y.shape[1]), 1.0),
        _derived={},
    )
    return part


def _parts(dataset: Dataset, names: Sequence[str], index: Any) -> dict[str, np.ndarray]:
    arrays = {name: getattr(dataset, name) for name in names}
    return {k: np.ascontiguousarray(x[index]) for k, x in arrays.items() if x is not None}


def with_channels(dataset: Dataset, Y: np.ndarray) -> Dataset:
    """Return the same design with other channels, which are known to be usable."""
    part = copy(dataset)
    vars(part).update(
        Y=Y,
        channels=np.arange(Y.shape[1]),
        effective_channels=None,
        _n_given=Y.shape[1],
        _derived={},
        **dict.fromkeys(["_unwhitened", "_types", "_scales"]),
    )
    return part


def with_design(dataset: Dataset, design: np.ndarray) -> Dataset:
    """Return the same rows with another design, whose columns are numbered."""
    other, columns = copy(dataset), tuple(range(design.shape[1]))
    vars(other).update(design=design, conditions=columns, _from_labels=False, _derived={})
    return other


def is_wide(dataset: Dataset) -> bool:
    """Say whether the conditions are so many that the design is best not written out."""
    return dataset._from_labels and dataset._codes is not None


def condition_codes(dataset: Dataset) -> np.ndarray:
    """Return the place of each row's label among the conditions."""
    return np.asarray(dataset._codes) if is_wide(dataset) else dataset.design.argmax(axis=1)


def by_row(dataset: Dataset, by_condition: np.ndarray) -> np.ndarray:
    """Return ``design @ by_condition``."""
    return by_condition[dataset._codes] if is_wide(dataset) else dataset.design @ by_condition


def indicator(codes: np.ndarray, size: int) -> sparse.csr_array:
    """Return the (size, n_rows) matrix that sums the rows of each code."""
    return sparse.csr_array((np.ones(len(codes)), (codes, range(len(codes)))), (size, len(codes)))


def _written_out(dataset: Dataset) -> np.ndarray:
    owner, size = (
        "Dataset" if dataset.name is None else f"Subject {dataset.name!r}",
        len(dataset.conditions),
    )
    _check_size(len(dataset.Y), size, owner)
    design = 1.0 * (condition_codes(dataset)[:, None] == np.arange(size))
    design.flags.writeable = False
    return design


def _of_codes(codes: np.ndarray, size: int) -> np.ndarray:
    """Return the design, or the codes themselves if it would be wide."""
    return codes if len(codes) * size > _WIDE else 1.0 * (codes[:, None] == np.arange(size))


def was_reordered(dataset: Dataset) -> bool:
    """Say whether the rows bring text labels in another order than that of `conditions`."""
    if not dataset._from_labels:
        return False
    codes = condition_codes(dataset)
    runs = [list(dict.fromkeys(codes[rows].tolist())) for rows in run_indicator(dataset).T]
    # Runs that are each in sorted order confirm it, also if the first lacks a condition.
    confirmed = all(run == sorted(run) for run in runs) and max(map(len, runs)) > codes.max()
    return not confirmed and is_reordered(dataset.conditions[k] for k in codes.tolist())


def has_given_channels(dataset: Dataset) -> bool:
    """Say whether the user has stated the effective number of channels."""
    return dataset.effective_channels is not None and not dataset._counted


def run_indicator(dataset: Dataset) -> np.ndarray:
    """Return the (n_rows, n_runs) boolean matrix that assigns rows to runs."""
    return dataset._run_codes[:, None] == np.arange(len(dataset.runs))


def run_sketches(dataset: Dataset) -> list[np.ndarray | None]:
    """Return the `sketch` of each run, after refusing a run that is a copy of another.

    In data that were made without noise, three or more runs may all be the same.
    """
    found = sketches(dataset.Y, dataset._run_codes)
    named = list(zip(map(repr, dataset.runs), found, strict=True))
    if any(copies_among(named)) and (len(found) == 2 or not _is_noise_free(dataset)):
        owner = "" if dataset.name is None else f" of subject {dataset.name!r}:"
        refuse_copies(named, f"runs{owner}")
    return found


def _is_noise_free(dataset: Dataset) -> bool:
    X = np.hstack([dataset.design, fixed_effects(dataset, "fixed")])
    left = residual(dataset.Y, column_space(X))
    return bool(np.abs(left).max() <= 1e-6 * np.abs(dataset.Y).max())


def run_lags(dataset: Dataset) -> np.ndarray:
    """Return how many steps apart each two runs are: by their numbers, or else as the rows come."""
    places = np.arange(len(dataset.runs))
    if not all(isinstance(run, Real) for run in dataset.runs):
        places = np.unique(dataset._run_codes, return_index=True)[1].argsort().argsort()
    return np.abs(places[:, None] - places)


def runs_are_independent(dataset: Dataset) -> bool:
    """Say whether the known noise covariance is 0 between runs."""
    S, codes = dataset.noise_cov, dataset._run_codes
    return S is None or np.abs(S[codes[:, None] != codes]).max(initial=0) <= 1e-9 * S.max()


def fixed_effects(dataset: Dataset, run_effect: str) -> np.ndarray:
    """Return X: the nuisance regressors and, if they are fixed, the run effects."""
    blocks = [np.empty((len(dataset.Y), 0))]
    if run_effect == "fixed":
        blocks.append(run_indicator(dataset))
    if dataset.nuisance is not None:
        blocks.append(dataset.nuisance)
    return np.hstack(blocks)


def _design(
    condition: Any, design: ArrayLike | None, n_rows: int, owner: str
) -> tuple[Labels, np.ndarray]:
    if (condition is None) == (design is None):
        raise ValueError(
            f"{owner}: give exactly one of `condition` (a label per row) and `design` (a matrix)."
        )
    if design is None:
        labels, codes = encode(condition, n_rows, f"{owner}: condition")
        _check_categories(condition, labels)
        return labels, _of_codes(codes, len(labels))
    Z = _regressors(design, n_rows, f"{owner}: design")
    _check_size(len(Z), Z.shape[1], owner)
    if not isinstance(design, pd.DataFrame):
        return tuple(range(Z.shape[1])), Z
    labels = tuple(plain(column) for column in design.columns)
    check_unique(labels, f"columns in the design of {owner}")
    return labels, Z


def _check_categories(condition: Any, labels: Labels) -> None:
    """Speak of a Categorical's own order now, if the rows will keep no trace of a second order."""
    if not isinstance(getattr(condition, "dtype", None), pd.CategoricalDtype):
        return
    own = [label for label in map(plain, condition.dtype.categories) if label in labels]
    if is_reordered(own) and not is_reordered(map(plain, condition)):
        warn_once(
            f"The order of the categories ({listed(own)}) is not used: results, and matrices "
            f"without labels, follow the sorted conditions ({listed(labels)}). Pass "
            "list(condition) to accept that, or the categories' codes to keep their order."
        )


def _check_size(n_rows: int, n_conditions: int, owner: str) -> None:
    remedy = (
        "Check that the labels name conditions, and not trials or times. More stimuli than this "
        "can be analysed only with Component.from_features."
    )
    check_limit(n_conditions, MOST_CONDITIONS, f"{owner} has {{}} conditions", remedy)
    check_values((n_rows, n_conditions), f"{owner}, design", remedy)


def _regressors(values: ArrayLike, n_rows: int, what: str) -> np.ndarray:
    matrix = as_matrix(values, what, allow_vector=True)
    if len(matrix) != n_rows:
        raise ValueError(
            f"{what} has {len(matrix)} rows but Y has {n_rows}. Give one row per observation."
        )
    return matrix


def _onsets(values: ArrayLike, n_rows: int, what: str) -> np.ndarray:
    onsets = as_floats(values, what).ravel()
    if len(onsets) != n_rows or not np.isfinite(onsets).all():
        raise ValueError(
            f"{what} has {np.isfinite(onsets).sum()} finite numbers but Y has {n_rows} rows. Give "
            "each row's time, or its position, within its run."
        )
    onsets.flags.writeable = False
    return onsets


def _noise_cov(values: ArrayLike, n_rows: int, what: str, least: float = 1e-13) -> np.ndarray:
    """Check a covariance whose eigenvalues must exceed `least`, relative to the largest."""
    S = as_symmetric(values, what)
    if len(S) != n_rows:
        raise ValueError(
            f"{what} has shape {S.shape} but Y has {n_rows} rows. "
            "Give the covariance across rows, not across channels or conditions."
        )
    spectrum = np.sort(np.concatenate([np.linalg.eigvalsh(S[b, b]) for b in diagonal_blocks(S)]))
    if spectrum[0] <= least * abs(spectrum[-1]):
        raise ValueError(
            f"{what} is not positive {'definite' if least > 0 else 'semidefinite'}: its "
            f"eigenvalues run from {spectrum[0]:.3g} to {spectrum[-1]:.3g}. Remove redundant rows, "
            "or shrink it towards its diagonal."
        )
    return S


def _noise_components(parts: Any, n_rows: int, owner: str) -> dict[Hashable, np.ndarray]:
    if parts is not None and not isinstance(parts, Mapping):
        raise ValueError(f"{owner}: noise_components must be a dict of labels and matrices.")
    return {
        plain(label): _noise_cov(S, n_rows, f"{owner}: noise component {label!r}", least=-1e-8)
        for label, S in (parts or {}).items()
    }


def _effective_channels(value: Any, n_channels: int, owner: str) -> float | None:
    if value is None:
        return None
    if not isinstance(value, Real) or not 1 <= float(value) <= n_channels:
        raise ValueError(
            f"{owner}: effective_channels is {value!r}. Give a number between 1 and the "
            f"{n_channels} usable channels, or leave it out to have it estimated."
        )
    return float(value)
