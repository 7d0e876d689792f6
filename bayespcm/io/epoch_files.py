"""Files of EEG and MEG epochs from MNE, EEGLAB and FieldTrip, as MNE's epochs."""

import re
from collections.abc import Hashable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayespcm.data.epochs import Epochs, MneTrials
from bayespcm.data.labels import plain
from bayespcm.data.pairing import runs_within
from bayespcm.io import matlab
from bayespcm.io.parts import run_labels
from bayespcm.support.files import existing_file, unreadable_as
from bayespcm.support.messages import ignoring, listed

ENDING = re.compile(r"(?i)([-_]epo\.fif(\.gz)?|[-_]tfr\.(h5|hdf5)|\.set|\.mat)$")
_FIELDTRIP = {"trial", "time", "label"}
# The types of MNE's sensors, by FieldTrip's type or else by the start of the channel's name.
_TYPES = {"megplanar|meggrad|megaxial": "grad", "meg(mag)?$": "mag", "eeg$|lfp$": "eeg"}
_NO_BRAIN = re.compile(r"(?i)[hvlr]?eog|e[ckm]g|sti\d|stim|status|trig|misc|ref(mag|grad)|eye")
# What h5io may have written for it to be read without a pickle or an import.
_PLAIN = re.compile(
    r"|dict|list|tuple|ndarray|u?(int|float|bool|str)\w*|np_\w+|unicode|ascii|None|json"
    r"|date(time)?|timezone|void|cs[cr]_(matrix|array)|multiarray"
)


def is_epochs_file(path: Path) -> bool:
    """Say whether a file holds EEG or MEG."""
    if path.suffix.lower() == ".mat":
        return path.name != "SPM.mat" and bool(matlab.structs_with(path, _FIELDTRIP))
    return bool(ENDING.search(path.name) or re.search(r"(?i)\.fif(\.gz)?$", path.name))


def read_epochs_file(file: Path) -> Any:
    """Return MNE's epochs, whose event names are the conditions."""
    try:
        import mne
    except ImportError:
        raise ValueError(f"Reading {file} takes MNE. Install it with: pip install mne") from None
    path = existing_file(file)
    if (suffix := path.suffix.lower()) == ".mat":
        return _fieldtrip(path, mne)
    if suffix == ".set":
        return _eeglab(path, mne)
    with unreadable_as(file, "MNE's epochs"), ignoring(DeprecationWarning):
        if suffix in (".fif", ".gz"):
            return mne.read_epochs(path, verbose="error")
        _check_plain(path)
        found = mne.time_frequency.read_tfrs(path, verbose="error")
    if not hasattr(found, "events"):
        raise ValueError(f"{file} holds no single trials. Compute them with average=False.")
    return found


def joined(recordings: Sequence[MneTrials], files: Sequence[Path], name: Hashable) -> Epochs:
    """Join one subject's runs, by the channels that are good in all of them."""
    first = recordings[0]
    Y, _, condition, run, onset, types, channels = first
    if len(recordings) > 1:
        places = [{channel: k for k, channel in enumerate(own.channels)} for own in recordings]
        shared = [channel for channel in channels if all(channel in own for own in places)]
        for own, file in zip(recordings, files, strict=True):
            alike = own.times.shape == first.times.shape and np.allclose(own.times, first.times)
            if not (alike and shared):
                raise ValueError(
                    f"{file} and {files[0]} are runs of one subject, but have other times or no "
                    "channel in common. Crop, resample and name them alike."
                )
        columns = [[own[channel] for channel in shared] for own in places]
        Y = np.concatenate([own.Y[:, k] for own, k in zip(recordings, columns, strict=True)])
        types = [types[k] for k in columns[0]]
        condition = [plain(label) for own in recordings for label in own.condition]
        if any(isinstance(label, str) for label in condition):
            condition = [label if pd.isna(label) else str(label) for label in condition]
        onset = np.concatenate([own.onset for own in recordings])
        run = [x for x, own in zip(run_labels(files), recordings, strict=True) for _ in own.Y]
        if all(own.run is not None for own in recordings):
            run = runs_within(run, [label for own in recordings for label in own.run])
    labels = {"condition": condition, "run": run, "onset": onset}
    return Epochs(Y, times=first.times, **labels, name=name, channel_types=types)


def _check_plain(path: Path) -> None:
    import h5py  # slow to import

    def odd(_: str, item: Any) -> str | None:
        kind = str(plain(item.attrs.get("TITLE", "")))
        return None if _PLAIN.fullmatch(kind) else kind

    with h5py.File(path) as file:
        if kind := file.visititems(odd):
            raise ValueError(f"it holds an object of the kind {kind!r}, which could run any code")


def _eeglab(path: Path, mne: Any) -> Any:
    """MNE names an epoch after all its events, responses included. Take the one at time 0."""
    with unreadable_as(path, "EEGLAB's epochs", "Give a set that pop_epoch has cut."), ignoring():
        epochs = mne.read_epochs_eeglab(path, verbose="error")
    found = matlab.read_matlab(path)
    whole = found["EEG"].flat[0] if matlab.is_struct(found.get("EEG")) else found
    listing: Any = whole.get("epoch")
    if not matlab.is_struct(listing) or listing.size != len(epochs):
        raise ValueError(f"{path} does not list the events of its epochs. Run eeg_checkset on it.")
    rows = []
    for number, epoch in enumerate(matlab.entries(listing), start=1):
        events = {key.removeprefix("event"): _listed(value) for key, value in epoch.items()}
        types, times = events["type"], np.array(events.pop("latency", [0]), float)  # in ms
        at = np.flatnonzero(np.abs(times) < 1000 / epochs.info["sfreq"]) if types[1:] else [0]
        if len({types[k] for k in at}) != 1:
            raise ValueError(
                f"{path}: epoch {number} has the events {listed(types)}, and not just one of them "
                "is at time 0. Keep only the events that are conditions, with pop_selectevent."
            )
        rows.append({k: own[at[0]] for k, own in events.items() if k and len(own) == len(types)})
    table = pd.DataFrame(rows)
    return _labelled(epochs, table.pop("type"), table.dropna(axis=1, how="all"))


def _listed(value: Any) -> list:
    """Return the text or the numbers in a MATLAB value, with None for what is empty."""
    if matlab.is_cell(value):
        return [next(iter(_listed(each)), None) for each in matlab.entries(value)]
    return list(map(plain, value.ravel())) if isinstance(value, np.ndarray) else [value]


def _labelled(epochs: Any, names: pd.Series, table: pd.DataFrame) -> Any:
    codes, distinct = pd.factorize(names.map(plain).map(str))
    epochs.events[:, 2] = codes + 1
    epochs.event_id = {name: k for k, name in enumerate(distinct, start=1)}
    if table.shape[1]:
        from mne import use_log_level

        with use_log_level("error"):
            epochs.metadata = table
    return epochs


def _fieldtrip(path: Path, mne: Any) -> Any:
    """Read the structure here, since MNE needs the original recording to know its sensors."""
    if len(names := matlab.structs_with(path, _FIELDTRIP)) != 1:
        raise ValueError(f"{path} holds the data {listed(names)}. Save one in a file of its own.")
    fields = ("trialinfo", "sampleinfo", "grad", "elec", "hdr", "chantype")
    data = matlab.read_matlab(path, {*names, *_FIELDTRIP, *fields})[names[0]].flat[0]
    trials, times = (
        matlab.entries(data[key]) if matlab.is_cell(data[key]) else own
        for key, own in [("trial", list(data["trial"])), ("time", [data["time"]])]
    )
    labels, first = _listed(data["label"]), np.ravel(times[0])
    step = np.diff(first).mean() if len(first) > 1 else 1.0
    alike = all(np.shape(trial) == (len(labels), len(first)) for trial in trials)
    if not alike or any(np.abs(np.ravel(own) - first).max() > step / 100 for own in times):
        raise ValueError(
            f"{path}: the trials differ in their times, or are not channels by times. Cut them "
            "alike with ft_redefinetrial."
        )
    info = data.get("trialinfo")
    if not isinstance(info, np.ndarray) or info.dtype != float or len(info) != len(trials):
        raise ValueError(
            f"{path} has no trialinfo with a row of numbers for each trial. Put the conditions in "
            "its first column; if it is a table, convert it with table2array."
        )
    if np.isnan(info[:, 0]).any():
        raise ValueError(f"{path}: the first column of trialinfo holds NaN. Remove those trials.")
    stated: dict = {}
    for part in (data.get(key) for key in ("hdr", "elec", "grad")):
        if matlab.is_struct(part) and {"label", "chantype"} <= set(own := part.flat[0]):
            stated |= dict(zip(_listed(own["label"]), _listed(own["chantype"]), strict=False))
    types = [_type_of(label, str(stated.get(label, "unknown"))) for label in labels]
    sensors = mne.create_info(list(map(str, labels)), 1 / step, types)
    epochs = mne.EpochsArray(np.array(trials), sensors, tmin=first[0], verbose="error")
    if np.shape(samples := data.get("sampleinfo")) == (len(trials), 2):
        epochs.events[:, 0] = samples[:, 0]
    table = pd.DataFrame(info, columns=[f"trialinfo{j + 1}" for j in range(info.shape[1])])
    return _labelled(epochs, table["trialinfo1"], table)


def _type_of(label: str, stated: str) -> str:
    if _NO_BRAIN.match(str(label)):
        return "stim"
    # Neuromag's magnetometers end in 1, and have another unit than its gradiometers.
    if stated == "unknown" and (meg := re.fullmatch(r"MEG ?\d{3}([123])", str(label))):
        return "mag" if meg[1] == "1" else "grad"
    known = (kind for pattern, kind in _TYPES.items() if re.match(pattern, stated))
    return next(known, "eeg" if stated == "unknown" else "misc")
