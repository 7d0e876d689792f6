"""One subject's trials over time, from arrays or from MNE."""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence
from copy import copy
from dataclasses import dataclass
from itertools import compress
from os import PathLike
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayespcm.data.checks import as_floats, as_matrix, one_or_many, refuse_copies, sketches
from bayespcm.data.dataset import Dataset, run_indicator, with_channels
from bayespcm.data.labels import Labels, encode, number_or_text, plain, usable_channels
from bayespcm.data.pairing import runs_within
from bayespcm.data.prewhitening import Whitener
from bayespcm.data.second_moment import Estimator, UnreplicatedError
from bayespcm.data.study import Study
from bayespcm.support.messages import listed, warn

# A fold loses two trials' worth to its mean and its trend, so it should have this many.
_LEAST_IN_FOLD = 20
_USUAL_FOLDS, _MOST_FOLDS = 10, 40
# Times agree if they differ by less than this proportion of the step between them.
_SAME_TIME = 1e-3


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Epochs:
    """One subject's trials over time, as in EEG, MEG or binned spike counts.

    The array is copied. Channels that never vary, or are zero throughout a run, are dropped with a
    warning.

    Parameters
    ----------
    Y : (n_trials, n_channels, n_times) array, mne.Epochs or mne.time_frequency.EpochsTFR
        MNE's epochs bring their times, event names and sensor types. Only their good data channels
        are used. Of time-frequency epochs, each frequency of each sensor is a channel.
    times : (n_times,) array
        The time of each sample: increasing, and usually in seconds from the stimulus.
    condition : (n_trials,) labels
        The condition of each trial. With MNE's epochs it may also name a column of their metadata,
        and defaults to their event names.
    run : (n_trials,) labels, optional
        The run of each trial, or a column of MNE's metadata; one called "run" is the default.
        A column "session" then tells apart the runs that have one number in several sessions.
        Without runs, the trials must be in the order of recording. They are cut into stretches of
        consecutive trials, and each stretch loses its own mean and linear trend, so that slow drift
        cannot pass for signal.
    onset : (n_trials,) numbers, optional
        Each trial's time or position within its run, so that `timecourse` can warn if the
        conditions follow the order of the trials. MNE's epochs bring it.
    name : str or int, optional
        The subject's label in results and messages.
    channel_types : (n_channels,) labels, optional
        The type of each channel, where those of one type share a unit. If there are several types,
        each is divided by its standard deviation over the trials of a run, pooled over channels and
        times.
    seed : int or Generator
        Only for trials without runs that are sorted by condition. Stretches cannot compare those,
        so they are dealt into folds at random, with a warning.

    Attributes
    ----------
    conditions, runs : tuple
        The distinct labels in sorted order. Folds are numbered from 1.
    channels : (n_kept,) int array
        The channels of the given Y that were kept.
    scales : dict
        What each type of channel was divided by.

    Examples
    --------
    >>> import numpy as np
    >>> import bayespcm as bp
    >>> Y = np.random.default_rng(0).normal(size=(80, 32, 50))
    >>> bp.Epochs(Y, times=np.arange(50) / 100, condition=["face", "house"] * 40)
    <Epochs: 80 trials, 32 channels, 50 times from 0 to 0.49, 2 conditions, 4 runs>
    """

    times: np.ndarray
    conditions: Labels
    runs: Labels
    name: Hashable | None
    channels: np.ndarray
    scales: dict[Hashable, float]
    _by_time: np.ndarray  # (n_times, n_trials, n_channels)
    _design: Dataset  # with a stand-in for the channels
    _given_runs: np.ndarray  # a neuron may well be silent throughout one of our own folds

    def __init__(
        self,
        Y: Any,
        *,
        times: Any = None,
        condition: Any = None,
        run: Any = None,
        onset: Any = None,
        name: Hashable | None = None,
        channel_types: Any = None,
        seed: int | np.random.Generator | None = 0,
    ) -> None:
        name = plain(name)
        owner = "Epochs" if name is None else f"Subject {name!r}"
        if is_mne(Y):
            Y, own_times, condition, run, onset, types, _ = from_mne(
                Y, condition, run, onset, owner
            )
            times = own_times if times is None else times
            channel_types = types if channel_types is None else channel_types
        elif isinstance(Y, str | PathLike):
            raise TypeError(
                f"{owner}: {Y} is a path. Read it first, with MNE's read_epochs, "
                "read_epochs_eeglab or read_epochs_fieldtrip."
            )
        elif times is None or condition is None:
            raise TypeError(f"{owner}: give `times` and `condition` with an array.")
        times, by_time = _checked(Y, times, owner)
        stand_in = np.arange(1.0, 2 + by_time.shape[1])[1:, None]
        design = Dataset(stand_in, condition=condition, run=run, onset=onset, name=name)
        given_runs = design._run_codes
        if run is None:
            design = _in_folds(design, np.random.default_rng(seed), owner)
        # A weighted sum over time is constant, zero or NaN where the whole course is.
        sums = np.einsum("t,tnp->np", np.sqrt(2 + np.arange(len(times))), by_time)
        kept = usable_channels(as_matrix(sums, f"{owner}: Y"), given_runs, owner)
        if len(kept) < sums.shape[1]:
            by_time = by_time.take(kept, axis=2)
        scales = {}
        if channel_types is not None:
            if len(types := list(channel_types)) != sums.shape[1]:
                raise ValueError(
                    f"{owner}: channel_types has {len(types)} labels, but Y has {sums.shape[1]} "
                    "channels. Give one for each."
                )
            scales = _even_out(by_time, design, [types[k] for k in kept], owner)
            if len(scales) > 1:
                vars(design).update(
                    _types=np.array([str(plain(types[k])) for k in kept]),
                    _scales={str(kind): scale or 1.0 for kind, scale in scales.items()},
                )
        for array in (by_time, times, kept):
            array.flags.writeable = False
        vars(self).update(
            times=times,
            conditions=design.conditions,
            runs=design.runs,
            name=name,
            channels=kept,
            scales=scales,
            _by_time=by_time,
            _design=design,
            _given_runs=given_runs,
        )

    @property
    def Y(self) -> np.ndarray:
        """The (n_trials, n_channels, n_times) values, without dropped channels and on one scale."""
        return self._by_time.transpose(1, 2, 0)

    @property
    def run(self) -> list:
        """The run or fold of each trial."""
        return [self.runs[code] for code in self._design._run_codes]

    def at(self, start: float, stop: float | None = None) -> Dataset:
        """Return one time, or a window with both its ends, as a `Dataset` for any other analysis.

        Each channel at each time of a window is a channel of the dataset.
        """
        inside = within(self.times, np.array([[start, start if stop is None else stop]]))[0]
        if stop is None and self.times[0] <= start <= self.times[-1]:
            inside[np.abs(self.times - start).argmin()] = True
        if not inside.any():
            raise ValueError(f"No time lies there. The epochs have {_described(self.times)}.")
        design, Y = self._design, np.hstack(list(self._by_time[inside]))
        kept = usable_channels(Y, self._given_runs, "Epochs")
        found = with_channels(design, as_matrix(Y[:, kept], "Y"))
        vars(found).update(channels=kept, _n_given=Y.shape[1])
        if design._types is not None:
            types = np.tile(design._types, inside.sum())[kept]
            vars(found).update(_types=types, _scales=design._scales)
        return found

    def __repr__(self) -> str:
        name = "" if self.name is None else f" {self.name!r}"
        return (
            f"<Epochs{name}: {len(self.Y)} trials, {len(self.channels)} channels, "
            f"{_described(self.times)}, {len(self.conditions)} conditions, {len(self.runs)} runs>"
        )


def study_of(epochs: Any) -> tuple[list[Epochs], Study]:
    """Return the subjects' epochs, which must be alike in time and units, and their designs."""

    def converted(item: Any) -> Any:
        return Epochs(item) if is_mne(item) else item

    # One at a time, so that a generator need not hold MNE's copies of all subjects.
    many = isinstance(epochs, Iterable) and not (is_mne(epochs) or isinstance(epochs, str))
    found = list(
        one_or_many(map(converted, epochs) if many else converted(epochs), Epochs, "epochs")
    )
    study, first = Study.of([each._design for each in found]), found[0]
    for name, each in zip(study.names, found, strict=True):
        gap = _slack(first.times)
        if each.times.shape != first.times.shape or np.abs(each.times - first.times).max() > gap:
            raise ValueError(
                f"Subject {name!r} has other times than subject {study.names[0]!r}: "
                f"{_described(each.times)}, against {_described(first.times)}. Crop and resample "
                "all subjects alike."
            )
        if each.scales and first.scales and set(each.scales) != set(first.scales):
            raise ValueError(
                f"Subject {name!r} has channels of the types {listed(each.scales)}, but subject "
                f"{study.names[0]!r} has {listed(first.scales)}. Pick the same types for all."
            )
    by_run = [
        sketches(each._by_time[len(each.times) // 2], each._design._run_codes) for each in found
    ]
    for name, runs, own in zip(study.names, by_run, study.datasets, strict=True):
        refuse_copies(zip(map(repr, own.runs), runs, strict=True), f"runs of subject {name!r}:")
    study.check_distinct(by_run)
    return found, study


def within(times: np.ndarray, windows: np.ndarray) -> np.ndarray:
    """Flag the times in each (start, stop) row, ends included, as (n_windows, n_times)."""
    return (times >= windows[:, :1] - _slack(times)) & (times <= windows[:, 1:] + _slack(times))


def prewhitened(epochs: Epochs, shrinkage: float | str, owner: str) -> Epochs:
    """Return the epochs whitened by the covariance of their channels, pooled over all times.

    It is taken over the trials of each run whatever their conditions. So it is the same under any
    labels and any signs of the runs, and cannot make noise look like signal.
    """
    (n_times, n_trials, n_channels), white = epochs._by_time.shape, copy(epochs)
    noise = _deviations(epochs._by_time, epochs._design).reshape(-1, n_channels)
    varies = np.abs(noise).max(axis=0) > 1e-12 * np.abs(epochs._by_time).max(axis=(0, 1))
    whiten = Whitener(noise[:, varies], n_times * (n_trials - len(epochs.runs)), shrinkage, owner)
    vars(white)["_by_time"] = whiten(epochs._by_time[..., varies])
    return white


def _slack(times: np.ndarray) -> float:
    return _SAME_TIME * (np.diff(times).min() if len(times) > 1 else abs(times[0]))


def _described(times: np.ndarray) -> str:
    return f"{len(times)} times from {times[0]:.6g} to {times[-1]:.6g}"


def _checked(Y: Any, times: Any, owner: str) -> tuple[np.ndarray, np.ndarray]:
    """Return private copies of the times, and of Y with time as its first axis."""
    times = as_floats(times, f"{owner}: times")
    if times.ndim != 1 or not (np.isfinite(times).all() and (np.diff(times) > 0).all()):
        raise ValueError(f"{owner}: times must be a list of finite numbers that increase.")
    Y = Y if isinstance(Y, np.ndarray) else as_floats(Y, f"{owner}: Y")
    if Y.ndim != 3 or Y.shape[2] != len(times) or not Y.size:
        raise ValueError(
            f"{owner}: Y has shape {Y.shape}, and there are {len(times)} times. Give an array of "
            "trials by channels by times, in that order."
        )
    # Trial by trial, the transposition stays within the processor's cache.
    by_time = np.empty((len(times), *Y.shape[:2]))
    for k, trial in enumerate(Y):
        by_time[:, k] = as_floats(trial.T, f"{owner}: Y")
    return times, by_time


def _deviations(by_time: np.ndarray, design: Dataset) -> np.ndarray:
    """Return what is left of each trial after the mean of its run."""
    runs = run_indicator(design)
    return by_time - ((runs / runs.sum(axis=0)).T @ by_time)[:, design._run_codes]


def _even_out(by_time: np.ndarray, design: Dataset, types: Sequence, owner: str) -> dict:
    """Divide each type of channel by its spread, in place. A single type keeps its unit."""
    labels, codes = encode(types, len(types), f"{owner}: channel_types")
    if len(labels) == 1:
        return {labels[0]: 1.0}
    squares = sum(np.square(_deviations(Y[None], design)).sum(axis=(0, 1)) for Y in by_time)
    dof = len(by_time) * max(len(design.Y) - len(design.runs), 1)
    spreads = np.sqrt(np.bincount(codes, squares) / np.bincount(codes) / dof)
    by_time /= np.where(spreads > 0, spreads, 1)[codes]
    return dict(zip(labels, spreads.tolist(), strict=True))


def _in_folds(design: Dataset, rng: np.random.Generator, owner: str) -> Dataset:
    """Cut the trials into stretches, more of them until every contrast is measured in two.

    Dealing trials out in turn or at random would put neighbours, which share their drift, into
    different folds. Any drift that happens to follow the order of conditions then replicates.
    """
    codes, count = design.design.argmax(axis=1), len(design.Y)
    repeats, order = np.bincount(codes), np.arange(count)
    if repeats.min() < 2:
        raise UnreplicatedError(
            f"{owner}: condition {listed(compress(design.conditions, repeats < 2))} has a single "
            "trial, so it cannot be crossvalidated. Leave that trial out."
        )
    usual = int(np.clip(count // max(2 * len(repeats), _LEAST_IN_FOLD), 2, _USUAL_FOLDS))
    for n_folds in [*range(usual, min(_MOST_FOLDS, count // 2) + 1), *range(usual - 1, 1, -1)]:
        folds = order * n_folds // count
        if pd.Series(folds).groupby(codes).nunique().min() > 1:
            for trend in ((order - order.mean())[:, None], None):
                if _is_complete(found := _with_folds(design, folds, trend)):
                    return found
    warn(
        f"{owner}: stretches of consecutive trials cannot compare all conditions, as when trials "
        "are sorted by condition. So they are dealt into folds at random, and drift between "
        "conditions can pass for signal. Give the trials in the order of recording, or give `run`."
    )
    shuffled, folds = rng.permutation(count), np.empty(count, dtype=int)
    n_folds = min(_USUAL_FOLDS, int(repeats.min()))
    folds[shuffled[np.argsort(codes[shuffled], kind="stable")]] = order % n_folds
    return _with_folds(design, folds, None)


def _with_folds(design: Dataset, folds: np.ndarray, trend: np.ndarray | None) -> Dataset:
    found, each = copy(design), np.arange(folds.max() + 1)
    if trend is not None:
        trend = as_matrix(trend * (folds[:, None] == each), "trend")
    vars(found).update(
        runs=tuple((each + 1).tolist()), _run_codes=folds, nuisance=trend, _derived={}
    )
    vars(found)["onset"] = None  # no response is tied to the start of a fold of ours
    return found


def _is_complete(design: Dataset) -> bool:
    try:
        measured = Estimator(Study.of(design), 0, "fixed").pooling.span.shape[1]
    except UnreplicatedError:
        return False
    return measured == len(design.conditions) - 1


class MneTrials(NamedTuple):
    """The good data channels of MNE's epochs, with a label of each kind for every trial."""

    Y: np.ndarray  # (n_trials, n_channels, n_times)
    times: np.ndarray
    condition: Any
    run: Any
    onset: Any
    types: list[str]
    channels: list[tuple[str, float | None]]  # the sensor, and the frequency if there are any


def is_mne(item: object) -> bool:
    """Say whether an object has the attributes of MNE's epochs, without importing MNE."""
    return all(hasattr(item, name) for name in ("event_id", "events", "info", "get_data"))


def from_mne(epochs: Any, condition: Any, run: Any, onset: Any, owner: str) -> MneTrials:
    """Take what the labels leave open from the events and the metadata."""
    given = len(epochs.events)
    # Loading applies the rules for rejection, which must not change the caller's object.
    loaded = epochs if epochs.preload else epochs.copy().load_data()
    values, types, channels = _values(loaded, owner)
    metadata = pd.DataFrame() if loaded.metadata is None else loaded.metadata
    headings = {str(name).strip().casefold(): name for name in metadata}

    def labels(values: Any, role: str) -> Any:
        if isinstance(values, str):
            if (name := values if values in metadata else headings.get(values.casefold())) is None:
                raise ValueError(
                    f"{owner}: {role}={values!r} is not a column of the epochs' metadata, which "
                    f"has {listed(metadata.columns) or 'none'}. Name one, or give the labels."
                )
            return metadata[name]
        if np.ndim(values) == 1 and len(values) == given != len(loaded.events):
            return np.asarray(values, dtype=object)[np.isin(epochs.selection, loaded.selection)]
        return values

    condition = event_names(loaded, owner) if condition is None else labels(condition, "condition")
    run = "run" if run is None and "run" in headings else run
    runs, session = labels(run, "run"), headings.get("session", headings.get("session_id"))
    if isinstance(run, str) and session is not None and runs.notna().all():
        runs = runs_within(metadata[session].tolist(), runs.tolist())
    onset = loaded.events[:, 0] / loaded.info["sfreq"] if onset is None else labels(onset, "onset")
    return MneTrials(values, loaded.times, condition, runs, onset, types, channels)


def event_names(epochs: Any, owner: str) -> list[Hashable]:
    """Return the name of each trial's event."""
    names = defaultdict(list)
    for name, code in epochs.event_id.items():
        names[code].append(name)
    for code in np.unique(epochs.events[:, 2]):
        if len(names[code]) > 1:
            raise ValueError(
                f"{owner}: the events {listed(names[code])} have the same code {code}, so their "
                "trials cannot be told apart. Give each its own code, or name a column of the "
                "metadata as the condition."
            )
    # Without names, MNE writes the event codes as text, in which "10" would come before "2".
    numbers = {name: number_or_text(name) for name in epochs.event_id}
    exact = all(str(x) == name for name, x in numbers.items() if not isinstance(x, int))
    as_numbers = exact and len(set(numbers.values())) == len(numbers)
    found = (names[code][0] for code in epochs.events[:, 2])
    return [numbers[name] if as_numbers else name for name in found]


def _values(epochs: Any, owner: str) -> tuple[np.ndarray, list[str], list[tuple]]:
    """Return the good data channels, and the type and name of each. Frequencies become channels."""
    types, names, bads = epochs.get_channel_types(), epochs.ch_names, epochs.info["bads"]
    try:
        wanted = set(epochs.get_channel_types(only_data_chs=True))
    except ValueError:
        wanted = {"misc"}  # what MNE calls channels whose type was not given
    picks = [k for k, name in enumerate(names) if types[k] in wanted and name not in bads]
    if not picks or not len(epochs.events):
        raise ValueError(f"{owner}: MNE's epochs have no good data channel, or no trial, left.")
    if not hasattr(epochs, "freqs"):
        values = epochs.get_data(picks=None if len(picks) == len(types) else picks, copy=False)
        return values, [types[k] for k in picks], [(names[k], None) for k in picks]
    values = epochs.get_data(picks=picks)
    if not hasattr(epochs, "times") or values.ndim != 4 or np.iscomplexobj(values):
        raise ValueError(
            f"{owner}: MNE's epochs do not hold one real number for each sensor, frequency and "
            "time. Compute them with compute_tfr(..., output='power')."
        )
    channels = [(k, float(frequency)) for k in picks for frequency in epochs.freqs]
    values = values.reshape(len(values), len(channels), -1)
    return values, [types[k] for k, _ in channels], [(names[k], f) for k, f in channels]
