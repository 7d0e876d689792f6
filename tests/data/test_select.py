"""Selecting from a dataset, and the onsets that datasets and readers keep."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import savemat

import bayespcm as bp
from tests import samples

RNG = np.random.default_rng(0)
Y, CONDITION, RUN = RNG.normal(size=(16, 6)), np.tile(list("abcd"), 4), np.repeat([1, 2, 3, 4], 4)
ROWS = {
    "condition": CONDITION,
    "run": RUN,
    "onset": RNG.random(16),
    "nuisance": RNG.random((16, 1)),
}
S = samples.semidefinite(RNG, 16) + np.eye(16)
DATA = bp.Dataset(Y, **ROWS, noise_cov=S, name="s", effective_channels=3)


@given(
    st.sets(st.sampled_from("abcd"), min_size=2),
    st.sets(st.integers(1, 4), min_size=1),
    st.sets(st.integers(0, 5), min_size=1),
)
def test_a_selection_is_the_dataset_of_those_rows_and_columns(conditions, runs, channels):
    found = DATA.select(conditions=conditions, runs=runs, channels=channels)
    rows = np.isin(CONDITION, list(conditions)) & np.isin(RUN, list(runs))
    own = {key: values[rows] for key, values in ROWS.items()}
    expected = bp.Dataset(Y[rows][:, sorted(channels)], **own, noise_cov=S[np.ix_(rows, rows)])
    for field in ("Y", "design", "conditions", "runs", "onset", "nuisance", "noise_cov"):
        assert_array_equal(getattr(found, field), getattr(expected, field))
    assert (found.name, list(found.channels)) == ("s", sorted(channels))
    assert found.effective_channels == pytest.approx(max(len(channels) / 2, 1))
    assert DATA.Y.shape == (16, 6)
    assert not found.Y.flags.writeable


def test_channels_count_as_they_were_given():
    with pytest.warns(UserWarning, match="dropped 1"):
        data = bp.Dataset(np.c_[np.zeros(16), Y], condition=CONDITION, run=RUN)
    for channels in ([0, 1, 2], slice(3), np.arange(7) < 3, np.arange(6) < 2):
        assert_array_equal(data.select(channels=channels).Y, Y[:, :2])


def test_the_other_columns_of_a_design_become_nuisance():
    Z, U = RNG.normal(size=(60, 3)), RNG.normal(size=(3, 5))
    data = bp.Dataset(Z @ U, design=pd.DataFrame(Z, columns=list("xyz")), run=np.arange(60) // 15)
    found = bp.crossvalidated_G(data.select(conditions=["z", "x"]))
    assert_allclose(found[0], (U @ U.T / 5)[::2, ::2])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"conditions": ["a", "e"]}, "there is no condition 'e'. Choose from 'a'"),
        ({"runs": 7}, "there is no run 7"),
        ({"runs": []}, "no run is selected"),
        ({"channels": [6]}, "whole numbers from 0 to 5"),
        ({"channels": [0.5]}, "whole numbers from 0 to 5"),
        ({"channels": [True, False]}, "boolean mask of 6"),
    ],
)
def test_bad_selections(options, message):
    with pytest.raises(ValueError, match=message):
        DATA.select(**options)


@pytest.mark.parametrize("onset", [range(15), [np.nan, *range(15)], list("abcdefghijklmnop")])
def test_bad_onsets(onset):
    with pytest.raises(ValueError, match="onset"):
        bp.Dataset(Y, condition=CONDITION, onset=onset)


def test_files_keep_onsets(tmp_path):
    labels = {"condition": CONDITION, "run": RUN, "onset": ROWS["onset"]}
    pd.DataFrame(labels).join(pd.DataFrame(Y).add_prefix("v")).to_csv(tmp_path / "a.csv")
    np.savez(tmp_path / "a.npz", Y=Y, **labels)
    savemat(
        tmp_path / "a.mat", {"Y": Y, "condVec": RUN % 2 + 1, "partVec": RUN, "onset": ROWS["onset"]}
    )
    bp.io.save([DATA], tmp_path / "a.nc")
    for suffix in ("csv", "npz", "mat", "nc"):
        read = bp.io.load if suffix == "nc" else bp.io.read_datasets
        assert_allclose(read(tmp_path / f"a.{suffix}")[0].onset, ROWS["onset"])


@pytest.mark.parametrize("method", ["lsa", "condition"])
def test_estimates_from_runs_have_the_onsets_of_their_trials(method):
    events = pd.DataFrame({"onset": [10, 30, 50, 90], "duration": 1, "trial_type": list("baab")})
    runs = [
        bp.item.estimate_trials(RNG.normal(size=(70, 4)), events, tr=2, method=method) for _ in "12"
    ]
    expected = [10, 30, 50, 90] if method == "lsa" else [40, 50]
    assert bp.item.to_dataset(runs).onset.tolist() == expected * 2
