"""The values and labels in MNE's epochs, over time or over frequency and time."""

from collections import defaultdict
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayespcm.data.labels import number_or_text
from bayespcm.data.pairing import runs_within
from bayespcm.messages import listed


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
