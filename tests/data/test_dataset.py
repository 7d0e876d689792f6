import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse

import bayespcm as bp
from tests import samples

GIVEN = samples.arrays(channels=6)


def with_entry(index, value):
    Y = GIVEN["Y"].copy()
    Y[index] = value
    return Y


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"Y": with_entry((slice(None), 3), np.nan)}, "NaN or infinite values in column 3.*Remove"),
        ({"Y": with_entry((2, 4), np.inf)}, "column 4, first in row 2"),
        ({"Y": with_entry(7, np.nan)}, "throughout row 7"),
        ({"Y": np.ma.masked_greater(GIVEN["Y"], 2)}, "NaN"),
        ({"Y": GIVEN["Y"].T}, "20 labels but Y has 6 rows.*transpose"),
        ({"Y": GIVEN["Y"][0]}, r"shape \(6,\)"),
        ({"Y": GIVEN["Y"] * 1j}, "complex"),
        ({"Y": [["a", "b"]] * 20}, "not a matrix of real numbers"),
        ({"Y": np.ones((20, 3))}, "every channel is constant"),
        ({"run": [1, 2]}, "run has 2 labels"),
        ({"run": 1}, "single value"),
        ({"condition": [None, *range(19)]}, "condition is missing.* row 0"),
        ({"condition": np.r_[np.arange(19), np.nan]}, "condition is missing.* row 19"),
        ({"condition": np.ones((20, 4))}, "design matrix goes in `design`"),
        ({"condition": None}, "exactly one"),
        ({"design": np.ones((20, 2))}, "exactly one"),
        ({"nuisance": np.ones((19, 2))}, "nuisance has 19 rows"),
        ({"noise_cov": np.eye(6)}, "across rows"),
        ({"noise_cov": np.ones((20, 20))}, "not positive definite.*shrink"),
        ({"noise_cov": np.tri(20)}, "not symmetric"),
        ({"effective_channels": 7}, "between 1 and the 6"),
    ],
)
def test_bad_input_names_subject_and_cause(change, message):
    with pytest.raises(ValueError, match=f"Subject 's07'.*{message}"):
        bp.Dataset(**GIVEN | change, name="s07")


def test_dead_channels_are_dropped_and_counted():
    Y = with_entry((slice(None), 1), 5.0)
    Y[GIVEN["run"] == 2, 4] = 0
    with pytest.warns(UserWarning, match=r"dropped 2 of 6.*column 1\).*run \(column 4") as caught:
        data = bp.Dataset(**GIVEN | {"Y": Y})
    assert caught[0].filename == __file__
    assert_array_equal(data.channels, [0, 2, 3, 5])
    assert_array_equal(data.Y, Y[:, [0, 2, 3, 5]])


def test_sparse_counts_keep_their_channels():
    counts = np.random.default_rng(0).poisson(0.7, size=(20, 200))
    assert (counts.reshape(5, 4, -1) == 0).all(axis=1).any()
    assert len(bp.Dataset(**GIVEN | {"Y": sparse.csr_array(counts)}).channels) == 200


@pytest.mark.parametrize(
    ("labels", "order"),
    [
        ([10, 2, 1, 0], (0, 1, 2, 10)),
        (["c10", "c2", "c1", "C3"], ("C3", "c1", "c10", "c2")),
        (["rest", 10, 2.0, np.uint8(1)], (1, 2, 10, "rest")),
        ([("b", 1), ("a", 2), ("a", 1), ("b", 0)], (("a", 1), ("a", 2), ("b", 0), ("b", 1))),
    ],
)
def test_labels_of_any_type_are_sorted_and_shown(labels, order):
    data = bp.Dataset(**GIVEN | {"condition": labels * 5})
    assert data.conditions == order
    assert tuple(bp.fit(data, bp.Free("free")).G["free"].indexes["condition"]) == order


def test_column_vectors_and_series_are_labels():
    data = bp.Dataset(
        GIVEN["Y"],
        condition=GIVEN["condition"][:, None],
        run=pd.Series(GIVEN["run"], dtype="category"),
    )
    assert_array_equal(data.design, bp.Dataset(**GIVEN).design)
    assert data.runs == (0, 1, 2, 3, 4)


def test_dataset_is_a_frozen_copy_that_pickles():
    Y = GIVEN["Y"].copy()
    data = bp.Dataset(**GIVEN | {"Y": Y})
    loglik = bp.fit(data, bp.Free("free")).loglik
    Y[:] = 0
    assert_array_equal(data.Y, GIVEN["Y"])
    with pytest.raises(AttributeError):
        data.Y = Y
    with pytest.raises(ValueError, match="read-only"):
        data.Y[0] = 0
    assert bp.fit(pickle.loads(pickle.dumps(data)), bp.Free("free")).loglik.equals(loglik)


def test_design_columns_are_matched_by_label():
    first, second = (samples.awkward(seed, encoding=True) for seed in (0, 1))
    names = ["z", "y", "x", "w"]
    labelled = [
        each | {"design": pd.DataFrame(each["design"], columns=names)} for each in (first, second)
    ]
    labelled[1]["design"] = labelled[1]["design"].iloc[:, ::-1]
    expected = bp.fit(samples.datasets([first, second]), samples.models())
    found = bp.fit(samples.datasets(labelled), samples.models())
    np.testing.assert_allclose(found.loglik, expected.loglik)
    assert list(found.G["free"].condition.values) == names


def test_collections_of_datasets_are_checked():
    model, data = bp.Free("free"), bp.Dataset(**GIVEN, name="s")
    with pytest.raises(ValueError, match="Duplicate subject names: 's'"):
        bp.fit([data, data], model)
    with pytest.raises(ValueError, match="empty"):
        bp.fit([], model)
    with pytest.raises(TypeError, match=r"ndarray.*Dataset"):
        bp.fit(GIVEN["Y"], model)
