import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayespcm as bp
from tests import samples

SCORES = pd.DataFrame({"null": [-10.0, -20, -30], "a": [-9.0, -17, -25], "top": [-6.0, -14, -22]})
DATA = samples.datasets(samples.study())


def test_table_from_scores():
    result = bp.compare(SCORES, null="null", ceiling="top")
    assert result.log_bf["a"].tolist() == [1, 3, 5]
    assert_allclose(result.table.loc["a"], [9, 3, 2 / np.sqrt(3), 3 / 6])
    assert "lower 6.00, upper 6.00" in repr(result)


def test_without_a_ceiling_there_is_no_pseudo_r2():
    result = bp.compare(SCORES, null="null")
    assert result.upper_ceiling is None
    assert result.table["pseudo_r2"].isna().all()
    assert "pseudo_r2" not in repr(result)


@pytest.mark.parametrize(
    ("score", "best"),
    [
        (lambda *given: bp.evidence(*given, seed=0), {"temper": True}),
        (bp.crossvalidate, {"pooling": "group"}),
    ],
)
def test_ceilings_are_the_free_model_at_its_score_and_its_maximum(score, best):
    scored = score(DATA, samples.models())
    result = bp.compare(scored, null="zero")
    maximum = bp.fit(DATA, bp.Free("free"), **best).loglik["free"]
    assert result.ceiling == "free"
    assert_allclose(result.upper_ceiling, maximum - scored.scores["zero"])
    assert_allclose(result.lower_ceiling, scored.scores["free"] - scored.scores["zero"])
    assert result.table["mean_log_bf"].max() < result.upper_ceiling.mean()


def test_bad_input():
    with pytest.raises(ValueError, match=r"null='nul'.*'null', 'a', 'top'"):
        bp.compare(SCORES, null="nul")
    with pytest.raises(ValueError, match="'a' has no finite score for subject 1"):
        bp.compare(SCORES.replace(-17, np.nan), null="null")
    with pytest.raises(TypeError, match="Cannot compare a ndarray"):
        bp.compare(SCORES.to_numpy(), null="null")
