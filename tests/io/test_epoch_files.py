"""Epochs from MNE, EEGLAB and FieldTrip, and whose they are."""

from pathlib import Path

import mne
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.io import savemat

import bayespcm as bp
from bayespcm.cli.options import CompareOptions
from bayespcm.cli.timecourse import _read
from tests.cli.test_commands import invoke

CODES, TIMES = np.tile([1, 2, 3], 12), np.arange(-2, 8) / 100
pytestmark = pytest.mark.filterwarnings("ignore:The inplace keyword")  # from within MNE


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def values(seed=0):
    return np.random.default_rng(seed).normal(size=(36, 4, 10))


def made(seed=0, **options):
    events, info = np.c_[np.arange(36) * 50, 0 * CODES, CODES], mne.create_info(4, 100, "eeg")
    return mne.EpochsArray(values(seed), info, events, TIMES[0], verbose=False, **options)


def read(*files, **given):
    return _read(list(map(Path, files)), "s", CompareOptions(data=[], **given))[0]


def conditions(epochs):
    return [epochs.conditions[k] for k in epochs._design.design.argmax(axis=1)]


def cells(items):
    return np.fromiter(items, object)


@pytest.mark.parametrize("headings", [("session", "run"), ("Session", "Run")])
def test_runs_count_within_their_session(headings):
    table = np.c_[np.repeat([1, 2], 18), np.tile(np.repeat([1, 2, 3], 6), 2)]
    found = bp.Epochs(made(metadata=pd.DataFrame(table, columns=headings)))
    assert pd.factorize(np.array(found.run))[0].tolist() == np.repeat(range(6), 6).tolist()


def test_event_names_are_never_merged():
    names = ["1.1", "1.10", "2.1"]
    assert (
        conditions(bp.Epochs(made(event_id=dict(zip(names, [1, 2, 3], strict=True))))) == names * 12
    )
    twice = made(event_id={"face": 1, "tool": 1, "car": 2, "house": 3})
    with pytest.raises(ValueError, match="'face', 'tool' have the same code 1"):
        bp.Epochs(twice)
    assert bp.Epochs(twice, condition=CODES).conditions == (1, 2, 3)


def test_frequencies_become_channels():
    options = {"method": "morlet", "freqs": [30, 40], "n_cycles": 0.5, "verbose": False}
    power = made().compute_tfr(**options)
    power.info["bads"] = ["1"]
    found = bp.Epochs(power)
    assert_allclose(found.Y, power.data[:, [0, 2, 3]].reshape(36, 6, 10))
    assert conditions(found) == list(CODES)
    with pytest.raises(ValueError, match="output='power'"):
        bp.Epochs(made().compute_tfr(**options, output="complex"))


def test_files_of_runs_are_one_subject_with_the_channels_that_all_have():
    for k, name in enumerate(["s01_run-1", "s02_run-1", "s01_run-2", "s02_run-2"]):
        own = made(k).reorder_channels(list("3210" if k > 1 else "0123"))
        own.info["bads"] = ["1"] * (k == 0)
        own.save(f"{name}-epo.fif", fmt="double", verbose=False)
    found = read("s01_run-1-epo.fif", "s01_run-2-epo.fif", ignore=["3"])
    assert_allclose(found.Y, np.vstack([values(0), values(2)])[np.tile(CODES, 2) < 3][:, [0, 2, 3]])
    assert found.run == [1] * 24 + [2] * 24
    table = invoke("compare", "*-epo.fif", "--dry-run").stdout.splitlines()
    assert [line.split()[:2] for line in table if line.strip()[:2] == "s0"][-2:] == [
        ["s01", "2"],
        ["s02", "2"],
    ]


def test_sessions_are_repeated_measures():
    for k in range(4):
        made(k).save(f"s0{k // 2}_ses-{k % 2}-epo.fif", verbose=False)
    assert "2 people" in invoke("compare", "*-epo.fif", "--dry-run").stdout


def eeglab(name, latency=0.0):
    """Every other epoch also holds a cue before its stimulus."""
    each = [[("cue", -20.0)] * (k % 2) + [(f"S{code}", latency)] for k, code in enumerate(CODES)]
    fields = [(key, object) for key in ("eventtype", "eventlatency", "eventrun")]
    epochs = [
        (cells(x for x, _ in own), cells(t for _, t in own), cells([k // 12 + 1.0] * len(own)))
        for k, own in enumerate(each)
    ]
    events = [(x, 10 * k + 3 + t / 10, k + 1) for k, own in enumerate(each) for x, t in own]
    EEG = {
        "data": values().transpose(1, 2, 0),
        "nbchan": 4,
        "pnts": 10,
        "trials": 36,
        "srate": 100.0,
    }
    EEG |= {"xmin": TIMES[0], "xmax": TIMES[-1], "epoch": np.array(epochs, fields)}
    EEG["event"] = np.array(events, [(key, object) for key in ("type", "latency", "epoch")])
    EEG["chanlocs"] = np.array([(x,) for x in ("Fz", "Cz", "Pz", "Oz")], [("labels", object)])
    savemat(name, {"EEG": EEG}, appendmat=False)
    return name


def test_eeglab_epochs_are_named_after_the_event_at_time_zero():
    found = read(eeglab("s1.set"))
    assert_allclose(found.Y, values() * 1e-6)
    assert_allclose(found.times, TIMES)
    assert conditions(found) == [f"S{code}" for code in CODES]
    assert found.run == list(np.repeat([1, 2, 3], 12))
    assert "S1 (12)" in invoke("compare", "s1.set", "--dry-run").stdout
    with pytest.raises(ValueError, match="epoch 2 has the events 'cue', 'S2'"):
        read(eeglab("s2.set", 50.0))


def test_fieldtrip_epochs_take_their_conditions_from_trialinfo():
    data = {"label": cells(["Fz", "Cz", "HEOG", "Oz"]), "trialinfo": np.c_[CODES, CODES > 1.0]}
    savemat("s1.mat", {"clean": data | {"trial": cells(values()), "time": cells([TIMES] * 36)}})
    savemat("s2.mat", {"timelock": data | {"trial": values(), "time": TIMES}})
    for found in (read("s1.mat"), read("s2.mat")):
        assert_allclose(found.Y, values()[:, [0, 1, 3]])
        assert_allclose(found.times, TIMES)
        assert conditions(found) == list(CODES)
    assert read("s1.mat", condition="trialinfo2").conditions == (0, 1)
    assert "first column of trialinfo" in invoke("compare", "s1.mat", "--dry-run").stdout
    shifted = cells(TIMES + k for k in range(36))
    savemat("s3.mat", {"data": data | {"trial": cells(values()), "time": shifted}})
    with pytest.raises(ValueError, match="differ in their times"):
        read("s3.mat")
