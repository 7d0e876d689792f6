from types import SimpleNamespace

import numpy as np
import pytest

import bayespcm as bp
from tests import samples

GIVEN = samples.arrays()


def foreign(descriptors=None, **obs):
    return SimpleNamespace(
        measurements=GIVEN["Y"], obs_descriptors=obs, descriptors=descriptors or {}
    )


def test_objects_of_other_toolboxes_are_data():
    condition, run = GIVEN["condition"], GIVEN["run"]
    data = [
        bp.Dataset(**GIVEN),
        foreign({"subj": "ab"}, cond_vec=condition, part_vec=run),
        foreign(cond_vec=np.eye(4)[condition], part_vec=run),
        foreign({"subj": 7}, conds=list(condition), sessions=0 * run, runs=list(run)),
    ]
    loglik = bp.fit(data, samples.models()).loglik
    assert list(loglik.index) == ["subject_1", "ab", "subject_3", 7]
    np.testing.assert_allclose(loglik, loglik.iloc[[0] * 4])
    assert bp.fit(data[1], samples.models()).loglik.equals(loglik.iloc[[1]].set_axis(["ab"]))


@pytest.mark.parametrize(
    "obs", [{"conds": GIVEN["condition"]}, {"cond": [], "conds": [], "run": []}]
)
def test_missing_or_ambiguous_descriptors_are_not_guessed(obs):
    with pytest.raises(
        ValueError, match=r"cannot tell which obs_descriptor.*Dataset\(x.measurements"
    ):
        bp.fit(foreign(**obs), bp.Free("free"))
